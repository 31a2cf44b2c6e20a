"""Leaving one observation out of a latent model, by taking its term out of its predictor's normal marginal."""

import collections
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.traversal import ancestors
from scipy import special

from pymc_blocknngp.adapters.bridge.interpreter import interpreted
from pymc_blocknngp.adapters.bridge.symbolic import is_input, shape_of, substitute
from pymc_blocknngp.inference.diagnostics.trend import add_trend
from pymc_blocknngp.inference.engines.given import FieldsGivenDraws
from pymc_blocknngp.inference.marginal.latent import LatentState
from pymc_blocknngp.inference.marginal.likelihood import LikelihoodPart, entries_of_observations
from pymc_blocknngp.inference.structure.observations import Observation
from pymc_blocknngp.process.distribution.clustering import cluster_draws
from pymc_blocknngp.process.distribution.draws import Draws

LEAVE_ONE_OUT_BUDGET, LEAVE_ONE_OUT_GROUPS = 8.0, 8  # the same for a latent model's pointwise log-likelihood

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
_WEIGHTS /= np.sqrt(2 * np.pi)


def normal_logp(residual: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return -0.5 * (residual**2 / variance + np.log(2 * np.pi * variance))


class Pointwise(NamedTuple):
    """An observed variable's values, each of shape (draws, observations). The replicates are made only if asked for."""

    log_likelihood: np.ndarray
    replicates: np.ndarray | None = None


class Marginals(NamedTuple):
    """Each predictor's normal posterior, and the slope and curvature of its own log-likelihood at the mean."""

    mean: np.ndarray
    variance: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray

    def rows(self, rows: slice | np.ndarray) -> "Marginals":
        return Marginals(*(array[rows] for array in self))

    def cavity(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance once the predictor's own term is taken out: v' = 1 / (1/v − W) and m' = m − v'g."""
        variance = self.variance / np.maximum(1 - self.variance * self.curvature, 1e-12)
        return self.mean - variance * self.slope, variance


def _marginals(
    given: FieldsGivenDraws, state: LatentState, variance: np.ndarray, draws: np.ndarray
) -> Iterator[Marginals]:
    """For each draw, the marginals at its own coefficients and the state's hyperparameters."""
    derivatives = state.point.derivatives
    design = given.marginal.structure.predictor.matrix(state.inputs.predictor)
    for some in np.array_split(draws, -(-len(draws) // 16)):
        moved, shifts = given.shifts(state, some)
        for change in (moved + design @ shifts).T:
            slope = derivatives.slope - derivatives.curvature * change
            yield Marginals(state.point.eta + change, variance, slope, derivatives.curvature)


def _entries(name: str, part: LikelihoodPart, eta: np.ndarray, psi: Any, with_replicates: bool) -> np.ndarray:
    entries = entries_of_observations(part, eta, psi)
    if entries is None:
        raise ValueError(f"the log-likelihood needs one predictor an observation, and '{name}' has several")
    if with_replicates and np.bincount(entries).max() > 1:
        raise ValueError(
            f"replicates=True needs a predictor for each observation of '{name}'. Put the index inside the link, as "
            "in exp(w[index]) and not exp(w)[index]"
        )
    return entries


def latent_values(
    given: FieldsGivenDraws, kind: str, with_replicates: bool, advance: Callable[..., None]
) -> dict[str, Pointwise]:
    """The pointwise values of the variables that the fields reach."""
    marginal, count = given.marginal, given.draws.count
    rng = np.random.default_rng(0)
    features = given.features()
    most = max(LEAVE_ONE_OUT_GROUPS, int(LEAVE_ONE_OUT_BUDGET / marginal.conditional_cost))
    groups = cluster_draws(features, most)
    is_shared = kind == "loo" and any(np.ptp(features[group.members], axis=0).any() for group in groups)
    reference = np.array([groups[len(groups) // 2].representative])
    entries, values, predictors, at_leaders = {}, {}, {}, collections.defaultdict(list)

    states = given.states([group.representative for group in groups], lambda state: (state, marginal.variances(state)))
    for group, (state, variance) in zip(groups, states, strict=True):
        variance = np.maximum(variance, 1e-300)
        parts = dict(zip(given.parsed_model.observed, marginal.likelihood.each(state.inputs.psi), strict=True))
        for name, (part, rows, psi) in parts.items():
            if name not in entries:
                entries[name] = _entries(name, part, state.point.eta[rows], psi, with_replicates)
                values[name] = np.empty((count, len(entries[name])))
                predictors[name] = np.empty((count, part.size * with_replicates))
        for draw, marginals in zip(group.members, _marginals(given, state, variance, group.members), strict=True):
            for name, (part, rows, psi) in parts.items():
                own = marginals.rows(rows)
                if kind == "loo":
                    values[name][draw] = _left_out(part, psi, entries[name], own)
                else:  # the field is not in the trace, and each observation needs only its own marginal of it
                    values[name][draw] = part.pointwise(rng.normal(own.mean, np.sqrt(own.variance)), psi)
                if with_replicates:
                    cavity_mean, cavity_variance = own.cavity()
                    predictors[name][draw] = rng.normal(cavity_mean, np.sqrt(cavity_variance))
            advance(1)
        if is_shared:
            (marginals,) = _marginals(given, state, variance, reference)
            for name, (part, rows, psi) in parts.items():
                at_leaders[name].append(_left_out(part, psi, entries[name], marginals.rows(rows)))

    for name, leaders_values in at_leaders.items():
        add_trend(values[name], features, groups, np.array(leaders_values))
    result = {}
    for name, observation in zip(given.parsed_model.observed, given.parsed_model.observations, strict=True):
        replicates = _simulate(observation, given.draws, predictors[name]) if with_replicates else None
        result[name] = Pointwise(values[name], replicates)
    return result


def _simulate(observation: Observation, draws: Draws, predictors: np.ndarray) -> np.ndarray:
    """New observations, given a row of predictors for each draw and the draw's own hyperparameters."""
    eta = observation.predictor.type()
    (distribution,) = substitute([observation.distribution], {observation.predictor: eta})
    stand_ins = [each for each in ancestors([distribution]) if is_input(each) and each is not eta]
    simulate = interpreted([eta, *stand_ins], [distribution], seed=0)
    parameters = draws.evaluator([draws.model[stand_in.name] for stand_in in stand_ins])
    shape = shape_of(observation.predictor)
    replicates = []
    for draw, predictor in enumerate(predictors):
        own = [value[0] for value in parameters([draw])]
        replicates.append(simulate(predictor.reshape(shape).astype(eta.dtype), *own)[0])
    return np.array(replicates)


def _left_out(part: LikelihoodPart, psi: Any, entries: np.ndarray, marginals: Marginals) -> np.ndarray:
    """log ∫ p(y_i | η) q(η) dη, where q is η_i's marginal with observation i's term taken out."""
    if part.quadratic:
        without = marginals.cavity()[1]
        residual = marginals.slope / marginals.curvature + without * marginals.slope
        return normal_logp(residual, without + 1 / marginals.curvature)
    sds = np.sqrt(marginals.variance)
    terms = np.array([part.pointwise(marginals.mean + node * sds, psi) for node in _NODES])  # where the integrand is
    _, variance, slope, curvature = marginals.rows(entries)
    if np.bincount(entries).max() > 1:  # each one's own share of an entry's terms comes from Stein's identity
        level = np.nan_to_num(terms - terms[len(terms) // 2], neginf=0)
        slope = (_WEIGHTS * _NODES) @ level / np.sqrt(variance)
        curvature = (_WEIGHTS * (1 - _NODES**2)) @ level / variance
    shift, without = Marginals(np.zeros(len(entries)), variance, slope, curvature).cavity()
    steps = _NODES[:, None] * np.sqrt(variance)
    terms += np.log(_WEIGHTS)[:, None] + normal_logp(steps - shift, without) - normal_logp(steps, variance)
    return special.logsumexp(np.nan_to_num(terms, nan=-np.inf, neginf=-np.inf), axis=0)
