"""Averages over the predictor's mixture and over the draws of a family's own parameters, one row at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from pymc_blocknngp.inference.prediction.mixture import Mixture
from pymc_blocknngp.process.numerics.quadrature import gauss_rule, log_integral
from pymc_blocknngp.regression.families.family import Family
from pymc_blocknngp.regression.results.ceiling import log_moment

# The scales on which a likelihood is nearly a polynomial in a parameter; the rest use the logarithm.
# With the power as it is, a change of units moves log φ along a straight line, which the rule follows exactly.
_SCALES: dict[str, Any] = {"nugget": (np.sqrt, np.square), "psi": (np.sqrt, np.square), "power": (np.array, np.array)}
_CACHED_VALUES = 1 << 15  # so many are worked on at once, so that the passes over them stay in the processor's cache
_BREAKS = np.array([-38, -9, -5, -3, -1.5, 0, 1.5, 3, 5, 9, 38])


def _hermite(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


_EVEN = np.linspace(-9, 9, 361)
_LOG_RULE = _hermite(48)
_LOGIT_RULES = {0.7: _hermite(8), 1.8: _hermite(24), np.inf: (_EVEN, special.softmax(-(_EVEN**2) / 2))}  # by largest sd


def take(array: np.ndarray, rows: Any) -> np.ndarray:
    """Some rows of an array that may have one row for all."""
    return array if len(array) == 1 else array[rows]


def own_rule(family: Family, own: dict[str, np.ndarray], counts: tuple[int, int]) -> tuple[dict[str, Any], np.ndarray]:
    """A few weighted values (1 or m, nodes) that stand for the draws.

    Of two parameters, the second gets counts[0] nodes, and what it leaves unexplained of the first gets counts[1].
    """
    if not family.parameters:
        return {}, np.ones((1, 1))
    draws = np.broadcast_arrays(*(np.asarray(own[name], float) for name in family.parameters))
    if (size := draws[0].shape[1]) <= counts[0] * counts[1]:
        return dict(zip(family.parameters, draws, strict=True)), np.full((1, size), 1 / size)
    scales = [_SCALES.get(name, (np.log, np.exp)) for name in family.parameters]
    x = [forward(each) for (forward, _), each in zip(scales, draws, strict=True)]
    if len(x) == 1:
        nodes, weights = gauss_rule(x[0], sum(counts))
        return {family.parameters[0]: scales[0][1](nodes)}, weights
    centre = x[1].mean(axis=1, keepdims=True)
    shift = x[1] - centre
    slope = ((x[0] - x[0][:, :1]) * shift).mean(axis=1, keepdims=True) / (shift.var(axis=1, keepdims=True) + 1e-20)
    (outer, first), (inner, second) = gauss_rule(x[1], counts[0]), gauss_rule(x[0] - slope * shift, counts[1])
    outer = np.repeat(outer, counts[1], axis=1)
    values = scales[0][1](np.tile(inner, counts[0]) + slope * (outer - centre)), scales[1][1](outer)
    return dict(zip(family.parameters, values, strict=True)), np.repeat(first, counts[1], 1) * np.tile(
        second, counts[0]
    )


def logistic_moments(link: Mixture) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of expit(η)."""
    sds, flip = np.sqrt(link.variances), link.mean() > 0  # the smaller of p and 1 − p keeps its digits
    means, tiers = np.where(flip[:, None], -link.means, link.means), np.digitize(sds.max(axis=1), list(_LOGIT_RULES))
    mean, variance = np.full((2, len(means)), np.nan)
    for tier, (nodes, weights) in enumerate(_LOGIT_RULES.values()):
        in_tier, weights = np.flatnonzero(tiers == tier), np.outer(weights, link.weights).ravel()
        for rows in np.array_split(in_tier, 1 + len(in_tier) * len(weights) // _CACHED_VALUES):
            with np.errstate(over="ignore"):
                odds_against = np.exp(-means[rows, None] - sds[rows, None] * nodes[:, None])
            p = 1 / (1 + odds_against.reshape(len(rows), len(weights)))
            mean[rows] = np.einsum("ij,j->i", p, weights)
            p -= mean[rows, None]
            variance[rows] = np.einsum("ij,ij,j->i", p, p, weights)
    return np.where(flip, 1 - mean, mean), variance


def link_rule(name: str, link: Mixture, ceiling: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values of η (m, nodes) and their weights, under which the inverse link keeps its mean and variance."""
    if name == "identity":
        return link.mean()[:, None] + link.sd()[:, None] * [-1, 1], np.full((1, 2), 0.5)
    if name == "logit":
        mean, variance = logistic_moments(link)
        r = np.sqrt(np.minimum(variance / np.maximum(mean * (1 - mean), 1e-300), 1))
        p = np.column_stack([mean * (1 - r), mean + r * (1 - mean)])
        return special.logit(np.clip(p, 0, 1)), np.column_stack([1 - mean, mean])
    log_mean = log_moment(link, ceiling, 1)[:, None]
    variance = np.clip(log_moment(link, ceiling, 2)[:, None] - 2 * log_mean, 0, 100)  # of the matching lognormal's log
    # An even rule, stretched to reach the tail that holds a wide lognormal's variance.
    sd = np.sqrt(variance)
    z = -6.5 + (13 + 2 * sd) * np.linspace(0, 1, 40)
    return log_mean - variance / 2 + sd * z, special.softmax(-(z**2) / 2, axis=1)


def hermite_rule(link: Mixture, ceiling: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values of η, up to the ceiling, and their weights, for a smooth function that grows no faster than exp(2η)."""
    nodes, weights = _LOG_RULE if len(link.weights) <= 8 else _LOGIT_RULES[1.8]
    eta = link.means[..., None] + np.sqrt(link.variances)[..., None] * nodes
    return np.minimum(eta.reshape(len(eta), -1), ceiling[:, None]), np.outer(link.weights, weights).reshape(1, -1)


def log_average(
    link: Mixture, log_h: Callable[[np.ndarray, np.ndarray], np.ndarray], peak: np.ndarray, floor: np.ndarray
) -> np.ndarray:
    """log E h(η), for an h(rows, η) that may be sharp near `peak`. Errors under exp(floor) do not matter."""
    centre, sd, (m, count) = link.mean(), link.sd(), link.means.shape
    sd = np.maximum(sd, 1e-12 * np.abs(centre) + 1e-150)
    means, sds = (link.means - centre[:, None]) / sd[:, None], np.sqrt(link.variances) / sd[:, None]
    if count == 1:
        means, sds = np.zeros((m, 1)), np.ones((m, 1))
    is_smooth, result = ((sds > 0.25) & (sds < 3) & (np.abs(means) < 6)).all(axis=1), np.empty(m)
    if count > 1 and len(rough := np.flatnonzero(~is_smooth)):  # one grid could miss a component: each gets its own
        source = np.repeat(rough, count)
        apart = Mixture(np.ones(1), link.means[rough].reshape(-1, 1), link.variances[rough].reshape(-1, 1))
        logs = log_average(apart, lambda rows, eta: log_h(source[rows], eta), peak[source], floor[source])
        result[rough] = log_sum(logs.reshape(-1, count), link.weights)
    if len(smooth := np.flatnonzero(is_smooth)):

        def log_f(rows: np.ndarray, z: np.ndarray) -> np.ndarray:
            rows = smooth[rows]
            scores = (z[..., None] - means[rows, None]) / sds[rows, None]
            prior = log_sum(-0.5 * scores**2, link.weights / (np.sqrt(2 * np.pi) * sds[rows, None]))
            return prior + log_h(rows, centre[rows, None] + sd[rows, None] * z)

        sharp = np.clip(np.nan_to_num((peak - centre)[smooth], posinf=0, neginf=0) / sd[smooth], -1e4, 1e4)
        breaks = np.sort(np.column_stack([np.tile(_BREAKS, (len(smooth), 1)), sharp]), axis=1)
        result[smooth] = log_integral(log_f, breaks, floor[smooth])
    return result


@np.errstate(divide="ignore")
def log_sum(logs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """log Σ weights exp(logs), over the last axis."""
    logs = logs + np.log(weights)
    top = np.maximum(logs.max(axis=-1), -1e300)
    return top + np.log(np.exp(logs - top[..., None]).sum(axis=-1))
