"""Scores of predictions against held-out data. Gneiting and Raftery (2007) define the CRPS and the interval score."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import stats

from pymc_blocknngp.arguments import as_floats, check_prob, first_rows
from pymc_blocknngp.inference.diagnostics.alignment import aligned
from pymc_blocknngp.notices import keeps_warning_filters

_TINY_SD = 1e-150  # added to each sd, so that a prediction without variance causes no division by zero
_LARGEST_Z = 40  # z-scores are clipped here, where the normal density has already underflowed to zero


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
    sorted_draws = None
    if isinstance(prediction, xr.DataArray):
        sorted_draws = _sorted_draws(prediction)
        prediction = _summary_of_draws(sorted_draws, prob, index=prediction.get_index("row"))
    if isinstance(prediction, pd.DataFrame):
        observed = aligned(observed, prediction.index, "observed")

    y = as_floats(observed, "observed")
    columns = np.array([as_floats(prediction[name], name) for name in ("mean", "sd", "lower", "upper")])
    mean, sd, lower, upper = columns
    if y.shape != mean.shape or y.size == 0:
        raise ValueError(f"observed must have a value for each of the {mean.size} predictions; got shape {y.shape}")
    is_missing = ~np.isfinite(y + columns.sum(axis=0))
    if is_missing.any():
        raise ValueError(f"observed or the prediction is missing in {first_rows(is_missing)}; drop those rows")

    error = y - mean
    crps = _normal_crps(error, sd) if sorted_draws is None else _sample_crps(y, sorted_draws)
    distance_outside = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
    by_name = {
        "rmse": np.sqrt(np.mean(error**2)),
        "mae": np.mean(np.abs(error)),
        "crps": np.mean(crps),
        "interval_score": np.mean(upper - lower + 2 / (1 - prob) * distance_outside),
        "coverage": np.mean(distance_outside == 0),
    }
    if "log_density" in prediction:
        by_name["log_score"] = -np.mean(prediction["log_density"])
    return pd.Series(by_name)


def _sorted_draws(draws: xr.DataArray) -> np.ndarray:
    """Check that these are draws of new observations, and return them with shape (draws, rows), sorted for each row."""
    if set(draws.dims) != {"draw", "row"} or draws.name in ("mean", "link") or draws.sizes["draw"] < 2:
        raise ValueError('draws must be of new observations at the rows of a table: Fit.draws(table, scale="response")')
    return np.sort(draws.transpose("draw", "row").to_numpy(), axis=0)


def _summary_of_draws(draws: np.ndarray, prob: float, index: pd.Index) -> pd.DataFrame:
    """Return each row's mean, sd and central interval. The interval ends at draws, so for counts at whole numbers."""
    lower, upper = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0, method="inverted_cdf")
    columns = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0), "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index=index)


def _normal_crps(error: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Return the continuous ranked probability score of normal predictions.

    With z = error / sd, it is error (2Φ(z) − 1) + sd (2φ(z) − 1/√π).
    """
    z = np.clip(error / (sd + _TINY_SD), -_LARGEST_Z, _LARGEST_Z)
    return error * (2 * stats.norm.cdf(z) - 1) + sd * (2 * stats.norm.pdf(z) - np.pi**-0.5)


def _sample_crps(y: np.ndarray, sorted_draws: np.ndarray) -> np.ndarray:
    """Return an unbiased estimate of each row's CRPS, E|X − y| − ½ E|X − X'|, from draws of shape (n, rows).

    For sorted draws x_0 ≤ x_1 ≤ ..., the second term is Σ_i (2i − n + 1) x_i / (n (n − 1)), which needs no pairs.
    """
    n = len(sorted_draws)
    mean_error = np.abs(sorted_draws - y).mean(axis=0)
    half_mean_difference = (2 * np.arange(n) - n + 1) @ sorted_draws / (n * (n - 1))
    return mean_error - half_mean_difference
