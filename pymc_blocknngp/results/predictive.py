"""From the predictor's distribution at new rows to that of a new observation."""

import numpy as np
from scipy import special

from pymc_blocknngp.families.catalogue import FAMILIES, Family
from pymc_blocknngp.prediction.mixture import Mixture

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_SIMULATIONS = 4000
_CHUNK = 512


def observation_summary(
    family: Family, link: Mixture, own: np.ndarray, trials: np.ndarray, prob: float, threshold: np.ndarray | None
) -> dict[str, np.ndarray]:
    """Mean and sd by quadrature; the interval and exceedance by seeded simulation, or exactly for 0/1 data.

    `own` holds draws of the family's parameter, which is taken as independent of the predictor.
    """
    levels = (np.arange(_SIMULATIONS) + 0.5) / _SIMULATIONS
    rng, tails = np.random.default_rng(0), [(1 - prob) / 2, (1 + prob) / 2]
    normals, owns = special.ndtri(levels), rng.permutation(np.quantile(own, levels))
    components = np.searchsorted(np.cumsum(link.weights), np.arange(_SIMULATIONS) * 0.6180339887 % 1)
    typical = np.quantile(own, (np.arange(8) + 0.5) / 8) if np.ptp(own) else own[:1]
    weights = np.outer(link.weights, _WEIGHTS / _WEIGHTS.sum()).ravel()
    result = np.zeros((5, len(trials)))
    for start in range(0, len(trials), _CHUNK):
        rows = slice(start, start + _CHUNK)
        means, sds, counts = link.means[rows], np.sqrt(link.variances[rows]), trials[rows, None]
        mu = family.inverse_link(means[..., None] + sds[..., None] * _NODES).reshape(len(means), -1)
        moments = [family.moments(mu, a, counts) for a in typical]
        mean = np.mean([first @ weights for first, _ in moments], axis=0)
        variance = np.mean([(second + (first - mean[:, None]) ** 2) @ weights for first, second in moments], axis=0)
        cut = np.zeros(len(mean)) if threshold is None else threshold[rows]
        if family is FAMILIES["bernoulli"]:
            interval, above = np.less.outer(1 - mean, tails).T, (cut < 0) * (1 - mean) + (cut < 1) * mean
        else:
            mu = family.inverse_link(means[:, components] + sds[:, components] * normals)
            y = family.simulate(np.random.default_rng(1), mu, owns, counts)
            interval, above = np.quantile(y, tails, axis=1, method="inverted_cdf"), (y > cut[:, None]).mean(axis=1)
        result[:, rows] = mean, np.sqrt(variance), *interval, above
    names = ("mean", "sd", "lower", "upper", "exceedance")[: 4 + (threshold is not None)]
    return dict(zip(names, result, strict=False))
