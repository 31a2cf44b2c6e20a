"""Moments of exp(η) when the predictor η is capped at a ceiling. results/ceiling.py says why it is."""

import numpy as np
from scipy import special

from pymc_blocknngp.inference.prediction.mixture import Mixture

ROW_SHARE = 0.25  # a row rests on the ceiling if values there make up more than this share of its mean


@np.errstate(all="ignore")
def _log_moment_parts(predictor: Mixture, ceiling: np.ndarray, power: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the logarithms of the two parts of E min(e^η, c)^k: from below the ceiling, and from the ceiling itself.

    For η ~ N(m, s²) and a = (log c − m) / s they are exp(km + k²s²/2) Φ(a − ks) and c^k Φ(−a). Where ks > a the first
    is written as c^k exp(−a²/2) erfcx((ks − a) / √2) / 2, in which nothing overflows.
    """
    ceiling = ceiling[:, None]
    sds = np.sqrt(predictor.variances)
    distance = np.clip((ceiling - predictor.means) / (sds + 1e-300), -1e100, 1e100)
    excess = power * sds - distance
    mostly_below = power * predictor.means + 0.5 * power**2 * predictor.variances + special.log_ndtr(-excess)
    mostly_above = power * ceiling - 0.5 * distance**2 + np.log(0.5 * special.erfcx(excess / np.sqrt(2)))
    below = np.where(excess > 0, mostly_above, mostly_below)
    at_ceiling = np.where(np.isfinite(ceiling), power * ceiling + special.log_ndtr(-distance), -np.inf)
    log_weights = np.log(predictor.weights)
    return special.logsumexp(below + log_weights, axis=1), special.logsumexp(at_ceiling + log_weights, axis=1)


def log_moment(predictor: Mixture, ceiling: np.ndarray, power: int) -> np.ndarray:
    """Return log E min(e^η, c)^k at each row, for log c = `ceiling` and k = `power`."""
    return np.logaddexp(*_log_moment_parts(predictor, ceiling, power))


def rests_on_ceiling(predictor: Mixture, ceiling: np.ndarray) -> np.ndarray:
    """Return which rows owe much of their mean to the ceiling."""
    if not np.isfinite(ceiling).any():
        return np.zeros(len(ceiling), bool)
    below, at_ceiling = _log_moment_parts(predictor, ceiling, 1)
    return special.expit(at_ceiling - below) > ROW_SHARE
