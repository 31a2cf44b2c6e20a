"""Quadrature over a predictor's normal mixture, and over the draws of a family's parameters, one row at a time."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_blocknngp.inference.prediction.mixture import Mixture
from pymc_blocknngp.process.numerics.quadrature import gauss_rule, log_integral

_CACHED_VALUES = 1 << 15  # so many are worked on at once, so that the passes over them stay in the processor's cache
_BREAKS = np.array([-38, -9, -5, -3, -1.5, 0, 1.5, 3, 5, 9, 38])  # in sds; the first intervals of an integral
_STEEPNESS = 2.5  # the probit and cloglog links turn from 0 to 1 up to so many times faster than the logit
_SMOOTH_SDS = (0.25, 3)  # one grid serves a mixture whose components' sds lie within these multiples of its own,
_SMOOTH_MEANS = 6  # and whose means lie within so many of its sds


class Rule(NamedTuple):
    """A quadrature rule. The nodes lie along the last axis; a first axis, if there is one, is for the rows."""

    nodes: np.ndarray
    weights: np.ndarray


class ParameterRule(NamedTuple):
    """A few weighted `values` of each parameter, of shape (1 or rows, nodes), that stand for its draws."""

    values: dict[str, np.ndarray]
    weights: np.ndarray


class Transformation(NamedTuple):
    """A scale on which a likelihood is nearly a polynomial in a parameter, so that a Gauss rule needs few nodes."""

    forward: Callable[[np.ndarray], np.ndarray]
    inverse: Callable[[np.ndarray], np.ndarray]


LOGARITHM = Transformation(np.log, np.exp)
SQUARE_ROOT = Transformation(np.sqrt, np.square)
UNCHANGED = Transformation(np.array, np.array)


def gauss_hermite(count: int) -> Rule:
    """Return the Gauss–Hermite rule for a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return Rule(nodes, weights / weights.sum())


_EVEN_NODES = np.linspace(-9, 9, 361)
_FINE_RULE = gauss_hermite(48)
_COARSE_RULE = gauss_hermite(24)
# Rules for the logistic function of a standard normal, by the largest sd of the predictor that each serves.
_LOGIT_RULES = {
    0.7: gauss_hermite(8),
    1.8: _COARSE_RULE,
    np.inf: Rule(_EVEN_NODES, special.softmax(-(_EVEN_NODES**2) / 2)),
}


def rows_of(array: np.ndarray, rows: slice | np.ndarray) -> np.ndarray:
    """Return some rows of an array that may have one row for all."""
    return array if len(array) == 1 else array[rows]


def parameter_rule(
    draws: Mapping[str, np.ndarray], scales: Mapping[str, Transformation], counts: tuple[int, int]
) -> ParameterRule:
    """Replace the draws, of shape (1 or rows, draws), of the parameters that `scales` names by a Gauss rule.

    One parameter gets sum(counts) nodes. Of two, the second gets counts[0] nodes, and the residual of the first, after
    a linear regression on the second, gets counts[1]. More parameters than two keep evenly spaced draws.
    """
    if not scales:
        return ParameterRule({}, np.ones((1, 1)))
    columns = np.broadcast_arrays(*(np.asarray(draws[name], float) for name in scales))
    if len(scales) > 2:
        step = max(1, columns[0].shape[1] // (counts[0] * counts[1]) ** 2)
        columns = tuple(column[:, ::step] for column in columns)
    draw_count = columns[0].shape[1]
    if draw_count <= counts[0] * counts[1] or len(scales) > 2:
        return ParameterRule(dict(zip(scales, columns, strict=True)), np.full((1, draw_count), 1 / draw_count))
    transformed = [scale.forward(column) for scale, column in zip(scales.values(), columns, strict=True)]
    if len(transformed) == 1:
        single, weights = gauss_rule(transformed[0], sum(counts))
        nodes = [single]
    else:
        nodes, weights = _product_rule(transformed[0], transformed[1], counts)
    values = {name: scale.inverse(column) for (name, scale), column in zip(scales.items(), nodes, strict=True)}
    return ParameterRule(values, weights)


def _product_rule(
    first: np.ndarray, second: np.ndarray, counts: tuple[int, int]
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return both parameters' nodes, and the weights, of the product of rules for `second` and the residual."""
    second_count, residual_count = counts
    centre = second.mean(axis=1, keepdims=True)
    centred = second - centre
    covariance = ((first - first[:, :1]) * centred).mean(axis=1, keepdims=True)
    slope = covariance / (centred.var(axis=1, keepdims=True) + 1e-20)
    second_nodes, second_weights = gauss_rule(second, second_count)
    residual_nodes, residual_weights = gauss_rule(first - slope * centred, residual_count)
    second_nodes = np.repeat(second_nodes, residual_count, axis=1)
    first_nodes = np.tile(residual_nodes, second_count) + slope * (second_nodes - centre)
    weights = np.repeat(second_weights, residual_count, axis=1) * np.tile(residual_weights, second_count)
    return [first_nodes, second_nodes], weights


def logistic_moments(
    predictor: Mixture, log_odds: Callable[[np.ndarray], np.ndarray] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and variance of expit(η) at each row, by Gauss–Hermite quadrature in each component.

    Under another link than the logit, they are those of expit(`log_odds`(η)).
    """
    sds = np.sqrt(predictor.variances)
    is_flipped = predictor.mean() > 0  # the smaller of p and 1 − p keeps its digits
    signs = np.where(is_flipped, 1, -1)[:, None, None]
    steepness = 1 if log_odds is None else _STEEPNESS
    tiers = np.digitize(steepness * sds.max(axis=1), list(_LOGIT_RULES))
    mean, variance = np.full((2, len(sds)), np.nan)
    for tier, rule in enumerate(_LOGIT_RULES.values()):
        in_tier = np.flatnonzero(tiers == tier)
        weights = np.outer(rule.weights, predictor.weights).ravel()
        for rows in np.array_split(in_tier, 1 + len(in_tier) * len(weights) // _CACHED_VALUES):
            eta = predictor.means[rows, None] + sds[rows, None] * rule.nodes[:, None]
            with np.errstate(over="ignore"):
                odds_against = np.exp(signs[rows] * (eta if log_odds is None else log_odds(eta)))
            probabilities = 1 / (1 + odds_against.reshape(len(rows), len(weights)))
            mean[rows] = np.einsum("ij,j->i", probabilities, weights)
            deviations = probabilities - mean[rows, None]
            variance[rows] = np.einsum("ij,ij,j->i", deviations, deviations, weights)
    return np.where(is_flipped, 1 - mean, mean), variance


def hermite_rule(predictor: Mixture, ceiling: np.ndarray) -> Rule:
    """Return a rule in η, capped at the ceiling, for a smooth function that grows no faster than exp(2η)."""
    has_few_components = len(predictor.weights) <= 8
    standard = _FINE_RULE if has_few_components else _COARSE_RULE
    eta = predictor.means[..., None] + np.sqrt(predictor.variances)[..., None] * standard.nodes
    nodes = np.minimum(eta.reshape(len(eta), -1), ceiling[:, None])
    return Rule(nodes, np.outer(predictor.weights, standard.weights).reshape(1, -1))


LogFunction = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from rows, and values of η in each, to log h(η)


def log_average(predictor: Mixture, log_h: LogFunction, peak: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Return log E h(η) at each row, by adaptive quadrature.

    h may be sharp near `peak`, where the range of integration is cut. Errors under exp(`floor`) do not matter.
    """
    row_count, component_count = predictor.means.shape
    centre = predictor.mean()
    sd = np.maximum(predictor.sd(), 1e-12 * np.abs(centre) + 1e-150)
    if component_count == 1:
        means = np.zeros((row_count, 1))
        sds = np.ones((row_count, 1))
    else:
        means = (predictor.means - centre[:, None]) / sd[:, None]
        sds = np.sqrt(predictor.variances) / sd[:, None]
    is_smooth = ((sds > _SMOOTH_SDS[0]) & (sds < _SMOOTH_SDS[1]) & (np.abs(means) < _SMOOTH_MEANS)).all(axis=1)
    smooth = np.flatnonzero(is_smooth)
    rough = np.flatnonzero(~is_smooth)

    def log_integrand(among_smooth: np.ndarray, standardised: np.ndarray) -> np.ndarray:
        rows = smooth[among_smooth]
        scores = (standardised[..., None] - means[rows, None]) / sds[rows, None]
        log_mixture = log_sum(-0.5 * scores**2, predictor.weights / (np.sqrt(2 * np.pi) * sds[rows, None]))
        return log_mixture + log_h(rows, centre[rows, None] + sd[rows, None] * standardised)

    result = np.empty(row_count)
    if len(rough):
        result[rough] = _log_average_by_component(predictor, rough, log_h, peak, floor)
    if len(smooth):
        to_peak = np.nan_to_num((peak - centre)[smooth], posinf=0, neginf=0) / sd[smooth]
        breaks = np.column_stack([np.tile(_BREAKS, (len(smooth), 1)), np.clip(to_peak, -1e4, 1e4)])
        result[smooth] = log_integral(log_integrand, np.sort(breaks, axis=1), floor[smooth])
    return result


def _log_average_by_component(
    predictor: Mixture, rows: np.ndarray, log_h: LogFunction, peak: np.ndarray, floor: np.ndarray
) -> np.ndarray:
    """Return `log_average` at rows where one grid could miss a component, by giving each component its own."""
    component_count = len(predictor.weights)
    source = np.repeat(rows, component_count)
    components = Mixture(np.ones(1), predictor.means[rows].reshape(-1, 1), predictor.variances[rows].reshape(-1, 1))
    logs = log_average(components, lambda among, eta: log_h(source[among], eta), peak[source], floor[source])
    return log_sum(logs.reshape(-1, component_count), predictor.weights)


@np.errstate(divide="ignore")
def log_sum(logs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return log Σ weights exp(logs), over the last axis."""
    logs = logs + np.log(weights)
    largest = np.maximum(logs.max(axis=-1), -1e300)
    return largest + np.log(np.exp(logs - largest[..., None]).sum(axis=-1))
