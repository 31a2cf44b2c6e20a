"""The softplus link: mean = exp(offset) · k · softplus(η − offset − log k), for an estimated knee k.

It is the log link for rates well below k, and is linear in η above k. So a field's upper tail does not promise
responses that never occur. Every family's formulas take the logarithm of the mean, which the functions here compute.
In them, `log_knee` is log k + offset.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.inference.prediction.mixture import Mixture
from pymc_blocknngp.process.numerics.exponentials import softplus
from pymc_blocknngp.regression.families.averaging import gauss_hermite, log_sum
from pymc_blocknngp.regression.priors import Prior

KNEE = "knee"

_HIGH_RATE = 0.95  # the quantile of the positive rates that gives the prior its scale; one huge catch does not move it
_EXPONENTIAL_BELOW = -30.0  # softplus(x) is exp(x) to thirteen digits below this, and its derivatives would underflow

_STRATA = 12  # of the draws, in each of which the knee is taken as constant
# A normal is written as a mixture of narrower ones, with this share of its sd, over which the link bends little.
_NARROWING = 0.5
_CENTRES = gauss_hermite(11)
_WITHIN = gauss_hermite(5)
_CHUNK = 128  # rows that are worked on at once, so that their arrays stay in the cache


def knee_prior(y: np.ndarray, offset: np.ndarray | float) -> Prior:
    """Return HalfNormal(1) on √(r / k), where r is a high observed rate. Zero there is the log link."""
    rates = y * np.exp(-offset)
    high_rate = np.quantile(rates[y > 0], _HIGH_RATE) if y.any() else 1.0
    return Prior("InverseGamma", {"alpha": 0.5, "beta": 0.5 * float(high_rate)})


def log_mean(eta: np.ndarray, log_knee: np.ndarray) -> np.ndarray:
    """Return the logarithm of the mean that a predictor gives."""
    excess = eta - log_knee
    kept = np.maximum(excess, _EXPONENTIAL_BELOW)
    return eta + (np.log(softplus(kept)) - kept)


def symbolic_log_mean(eta: Tensor, log_knee: Tensor) -> Tensor:
    """Return `log_mean` as a graph."""
    kept = pt.maximum(eta - log_knee, _EXPONENTIAL_BELOW)
    return eta + (pt.log(pt.softplus(kept)) - kept)


class Strata(NamedTuple):
    """The stratum of each draw, and the knee that stands for each stratum."""

    labels: np.ndarray
    knees: np.ndarray


def knee_strata(knees: np.ndarray) -> Strata:
    """Sort draws into equal strata by their knee.

    A lower knee goes with a larger predictor, so predictions may not treat the two as independent. Far below the knee
    the mean is linear in 1 / k, so a stratum takes its harmonic mean.
    """
    ranks = np.argsort(np.argsort(knees))
    labels = ranks * min(_STRATA, len(knees)) // len(knees)
    return Strata(labels, np.bincount(labels) / np.bincount(labels, weights=1 / knees))


def log_mean_mixture(predictor: Mixture, knees: np.ndarray, offset: np.ndarray) -> Mixture:
    """Return the distribution of the log mean, from that of a predictor whose components each have one of the `knees`.

    Each component is split into narrow normals. The j-th of all the components together become one normal, which has
    the variance of their log mean, and the expectation of their mean. The axes are (rows, j, components, nodes).
    """
    scores = np.sqrt(1 - _NARROWING**2) * _CENTRES.nodes[:, None, None] + _NARROWING * _WITHIN.nodes
    weights = np.outer(predictor.weights, _WITHIN.weights).ravel()
    means, variances = np.empty((2, len(offset), len(_CENTRES.nodes)))
    for start in range(0, len(offset), _CHUNK):
        rows = slice(start, start + _CHUNK)
        eta = predictor.means[rows, None, :, None] + np.sqrt(predictor.variances[rows, None, :, None]) * scores
        values = log_mean(eta, offset[rows, None, None, None] + np.log(knees)[:, None]).reshape(*eta.shape[:2], -1)
        variances[rows] = (values - (values @ weights)[..., None]) ** 2 @ weights
        means[rows] = log_sum(values, weights) - variances[rows] / 2
    return Mixture(_CENTRES.weights, means, variances)
