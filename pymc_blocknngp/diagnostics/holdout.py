"""Scores of predictions against held-out data."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from pymc_blocknngp.arguments import as_floats, check_prob, first_rows
from pymc_blocknngp.diagnostics.alignment import aligned


def scores(observed: ArrayLike, prediction: Any, *, prob: float = 0.95) -> pd.Series:
    """Score predictions: ``rmse``, ``mae``, ``crps``, ``interval_score`` (lower is better) and ``coverage``.

    The CRPS is that of a normal distribution with the predicted mean and sd, so it is approximate for
    skewed predictions and for counts.

    Parameters
    ----------
    observed : array of shape (m,)
        In the order of the prediction's rows. A Series is matched to a DataFrame's rows by its index.
    prediction : what `predict` or `Fit.predict` returned
    prob : float
        The probability that the prediction's intervals were made for.
    """
    check_prob(prob)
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
    z = np.clip((y - mean) / (sd + 1e-150), -40, 40)
    outside = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
    return pd.Series(
        {
            "rmse": np.sqrt(np.mean((y - mean) ** 2)),
            "mae": np.mean(np.abs(y - mean)),
            "crps": np.mean((y - mean) * (2 * stats.norm.cdf(z) - 1) + sd * (2 * stats.norm.pdf(z) - np.pi**-0.5)),
            "interval_score": np.mean(upper - lower + 2 / (1 - prob) * outside),
            "coverage": np.mean(outside == 0),
        }
    )
