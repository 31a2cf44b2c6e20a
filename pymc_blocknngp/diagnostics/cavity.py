"""Leaving one observation out of a latent model, by taking its term out of its predictor's normal marginal."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from pymc_blocknngp import budgets
from pymc_blocknngp.distribution.groups import group_draws
from pymc_blocknngp.engines.given import FieldsGivenDraws
from pymc_blocknngp.marginal.likelihood import Part, entries_of_observations

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
_WEIGHTS /= np.sqrt(2 * np.pi)


def normal_logp(residual: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return -0.5 * (residual**2 / variance + np.log(2 * np.pi * variance))


def latent_values(given: FieldsGivenDraws, kind: str, advance: Callable[..., None]) -> dict[str, np.ndarray]:
    """The log-likelihoods of the variables that the fields reach, with shape (draws, observations)."""
    marginal, names, rng = given.marginal, given.reading.observed, np.random.default_rng(0)
    most = max(budgets.LEAVE_ONE_OUT_GROUPS, int(budgets.LEAVE_ONE_OUT / marginal.conditional_cost))
    result, entries = {}, {}
    groups = group_draws(given.features(), most)
    states = given.states([each.leader for each in groups], lambda state: (state, marginal.variances(state)))
    for (_, members), (state, variance) in zip(groups, states, strict=True):
        (_, slope, curvature, _), eta = state.point.derivatives, state.point.eta
        variance = np.maximum(variance, 1e-300)
        design, parts = (
            marginal.form.predictor.matrix(state.inputs.predictor),
            marginal.likelihood.each(state.inputs.psi),
        )
        parts = dict(zip(names, parts, strict=True))
        for name, (part, rows, psi) in parts.items():
            if name not in result:
                if (found := entries_of_observations(part, eta[rows], psi)) is None:
                    raise ValueError(f"the log-likelihood needs one predictor an observation, and '{name}' has several")
                entries[name], result[name] = found, np.empty((given.draws.count, len(found)))
        for some in np.array_split(members, -(-len(members) // 16)):
            moved, shifts = given.shifts(state, some)
            for draw, change in zip(some, (moved + design @ shifts).T, strict=True):
                normal = eta + change, variance, slope - curvature * change, curvature
                for name, (part, rows, psi) in parts.items():
                    if kind == "loo":
                        result[name][draw] = _left_out(part, psi, entries[name], *(each[rows] for each in normal))
                    else:  # the field is not in the trace, and each observation needs only its own marginal of it
                        result[name][draw] = part.pointwise(rng.normal(normal[0][rows], variance[rows] ** 0.5), psi)
            advance(len(some))
    return result


def _left_out(
    part: Part, psi: Any, entries: np.ndarray, mean: np.ndarray, variance: np.ndarray, slope: np.ndarray,
    curvature: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """log ∫ p(y_i | η) q(η) dη, where q is η_i's marginal N(mean, variance) with observation i's term taken out."""
    if part.quadratic:
        without = variance / np.maximum(1 - variance * curvature, 1e-12)
        return normal_logp(slope / curvature + without * slope, without + 1 / curvature)
    terms = np.array([part.pointwise(mean + x * np.sqrt(variance), psi) for x in _NODES])  # where the integrand is
    variance, slope, curvature = variance[entries], slope[entries], curvature[entries]
    if np.bincount(entries).max() > 1:  # each one's own share of an entry's terms comes from Stein's identity
        level = np.nan_to_num(terms - terms[len(terms) // 2], neginf=0)
        slope, curvature = (
            (_WEIGHTS * _NODES) @ level / np.sqrt(variance),
            (_WEIGHTS * (1 - _NODES**2)) @ level / variance,
        )
    without, steps = variance / np.maximum(1 - variance * curvature, 1e-12), _NODES[:, None] * np.sqrt(variance)
    terms += np.log(_WEIGHTS)[:, None] + normal_logp(steps + without * slope, without) - normal_logp(steps, variance)
    return special.logsumexp(np.nan_to_num(terms, nan=-np.inf, neginf=-np.inf), axis=0)
