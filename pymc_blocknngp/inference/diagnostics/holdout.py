"""Scores of predictions against held-out data."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import stats

from pymc_blocknngp.arguments import as_floats, check_prob, first_rows
from pymc_blocknngp.inference.diagnostics.alignment import aligned
from pymc_blocknngp.notices import keeps_warning_filters


@keeps_warning_filters
def scores(observed: ArrayLike, prediction: Any, *, prob: float = 0.95) -> pd.Series:
    """Score predictions: ``rmse``, ``mae``, ``crps``, ``interval_score`` (lower is better) and ``coverage``.

    Given draws, the CRPS is that of their own distribution. A table has only a mean and an sd, so its CRPS is a
    normal distribution's, which is rough for skewed predictions and for counts. A table with ``log_density``, from
    `Fit.cross_validate`, adds ``log_score``: minus its mean.

    Parameters
    ----------
    observed : array of shape (m,)
        In the order of the prediction's rows. A Series is matched to a DataFrame's rows by its index.
    prediction : what `predict`, `Fit.predict` or `Fit.cross_validate` returned, or ``Fit.draws(scale="response")``
    prob : float
        The probability that the prediction's intervals were made for.
    """
    check_prob(prob)
    draws = None
    if isinstance(prediction, xr.DataArray):
        if (
            set(prediction.dims) != {"draw", "row"}
            or prediction.name in ("mean", "link")
            or prediction.sizes["draw"] < 2
        ):
            raise ValueError(
                'draws must be of new observations at the rows of a table: Fit.draws(table, scale="response")'
            )
        draws = np.sort(prediction.transpose("draw", "row").to_numpy(), axis=0)
        ends = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0, method="inverted_cdf")
        summary = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0), "lower": ends[0], "upper": ends[1]}
        prediction = pd.DataFrame(summary, prediction.get_index("row"))
    if isinstance(prediction, pd.DataFrame):
        observed = aligned(observed, prediction.index, "observed")
    y = as_floats(observed, "observed")
    mean, sd, lower, upper = columns = np.array(
        [as_floats(prediction[name], name) for name in ("mean", "sd", "lower", "upper")]
    )
    if y.shape != mean.shape or not y.size:
        raise ValueError(f"observed must have a value for each of the {mean.size} predictions; got shape {y.shape}")
    if (missing := ~np.isfinite(y + columns.sum(axis=0))).any():
        raise ValueError(f"observed or the prediction is missing in {first_rows(missing)}; drop those rows")
    outside = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
    found = {
        "rmse": np.sqrt(np.mean((y - mean) ** 2)),
        "mae": np.mean(np.abs(y - mean)),
        "crps": np.mean(_normal_crps(y - mean, sd) if draws is None else _sample_crps(y, draws)),
        "interval_score": np.mean(upper - lower + 2 / (1 - prob) * outside),
        "coverage": np.mean(outside == 0),
    }
    return pd.Series(
        found | ({"log_score": -np.mean(prediction["log_density"])} if "log_density" in prediction else {})
    )


def _normal_crps(error: np.ndarray, sd: np.ndarray) -> np.ndarray:
    z = np.clip(error / (sd + 1e-150), -40, 40)
    return error * (2 * stats.norm.cdf(z) - 1) + sd * (2 * stats.norm.pdf(z) - np.pi**-0.5)


def _sample_crps(y: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    """E|X − y| − ½E|X − X'|, without bias."""
    count = len(ordered)
    return np.abs(ordered - y).mean(axis=0) - (2 * np.arange(count) - count + 1) @ ordered / (count * (count - 1))
