"""Drawing many hyperparameters by short chains, which run until their draws are worth enough independent ones.

Each state of a chain comes with a factorisation, from which the fields and coefficients are drawn.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_blocknngp.adapters.bridge.compat import effective_sizes
from pymc_blocknngp.inference.engines.completion import DerivedVariables, LatentVariables, Values
from pymc_blocknngp.inference.engines.hyperposterior import LOOSE_TOLERANCE, HyperPosterior
from pymc_blocknngp.inference.engines.mode import Mode
from pymc_blocknngp.inference.engines.multimodal import loading_entries
from pymc_blocknngp.inference.engines.split_hmc import Chain, SplitHMC
from pymc_blocknngp.notices import warn
from pymc_blocknngp.process.distribution.draws import Draws

_BUDGET = 60.0  # for the gradients of the first round of states, in about seconds
_ROW_COST = 6e-6  # of an evaluation and its gradient, for each observation
_LIKELIHOOD_COST = 4e-3  # the same for each observed variable
_STATES = (50, 250)  # the fewest and the most in a chain's round
_ROUGH_STATES = 25
_MOST_ROUNDS = 13
_LATER_ROUND_SHARE = 0.25  # of the first round's length
_WANTED_EFFECTIVE_SIZE = 200  # with fewer effective draws there is another round; a mean then errs by 0.07 sds
_WHOLE_BUDGET = 300.0  # once all the rounds have cost this much, the next number will do
_ENOUGH_EFFECTIVE_SIZE = 60  # a mean then errs by 0.13 sds
_LEAST_EFFECTIVE_SIZE = 40  # with fewer at the end there is a warning
_WORST_SHARE = 0.1  # of the monitored quantities, which may fall short. Among hundreds, some always seem to
_MOST_MONITORED = 300


class ChainDraws(NamedTuple):
    """The wanted variables and the log posterior at each draw, chain after chain, and the trace's attributes."""

    values: Values
    logp: np.ndarray
    attrs: dict[str, str | float]


class _History:
    """The chains' states so far, each with `per_state` draws of the `entries` of z. Lists run over the states."""

    def __init__(self, sampler: SplitHMC, entries: slice | np.ndarray, per_state: int) -> None:
        self.sampler = sampler
        self.entries = entries
        self.per_state = per_state
        self._thetas: list[list[np.ndarray]] = []
        self._logp: list[list[float]] = []
        self._unknowns: list[list[np.ndarray]] = []

    @property
    def length(self) -> int:
        return len(self._thetas)

    def extend(self) -> None:
        """Move the chains on, and record their new states."""
        posterior = self.sampler.posterior

        def draw_unknowns(chain: Chain) -> np.ndarray:
            return posterior.marginal.sampler(chain.at.state, chain.rng)(self.per_state, None, self.entries)

        self.sampler.advance()
        self._thetas.append([chain.at.theta for chain in self.sampler.chains])
        self._logp.append([chain.at.logp for chain in self.sampler.chains])
        self._unknowns.append(list(posterior.map(draw_unknowns, self.sampler.chains)))

    def thetas(self) -> np.ndarray:
        """Return an array of shape (chains, states, d)."""
        return np.swapaxes(self._thetas, 0, 1)

    def logp(self) -> np.ndarray:
        return np.transpose(self._logp)

    def spread(self, draws: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return θ, the log posterior and z for so many draws of each chain, spread evenly over its states."""
        states, repeats = np.divmod(np.arange(draws) * self.length * self.per_state // draws, self.per_state)
        chains = range(len(self.sampler.chains))
        places = list(zip(states, repeats, strict=True))
        z = np.array([self._unknowns[state][chain][repeat] for chain in chains for state, repeat in places])
        return self.thetas()[:, states].reshape(len(z), -1), self.logp()[:, states].ravel(), z


def draw_by_chains(
    posterior: HyperPosterior, mode: Mode, shape: tuple[int, int], wanted: list[pt.TensorVariable],
    rng: np.random.Generator, advance: Callable[[], None], is_rough: bool = False,
) -> ChainDraws:  # fmt: skip
    """Run chains from the normal approximation. `shape` is (chains, draws). A rough run is short and unchecked."""
    chain_count, draws = shape
    posterior.tolerance = LOOSE_TOLERANCE  # under a looser one, the gradient strays from the density and steps shrink
    sampler = SplitHMC(posterior, mode, chain_count, rng)
    sampler.warm_up(is_brief=is_rough)
    state_cost = sampler.steps * chain_count * _gradient_cost(posterior)
    round_length = _ROUGH_STATES if is_rough else int(np.clip(min(_BUDGET / state_cost, draws), *_STATES))
    latent_variables = LatentVariables(posterior.parsed_model, wanted)
    history = _History(sampler, latent_variables.entries, per_state=math.ceil(draws / round_length))

    later_round_length = math.ceil(_LATER_ROUND_SHARE * round_length)
    effective_size = np.inf
    for _ in range(_MOST_ROUNDS):
        for _ in range(round_length):
            history.extend()
            advance()
        if not is_rough:
            effective_size = _effective_size(posterior, history)
        has_budget = history.length < min(_WHOLE_BUDGET / state_cost, draws)
        if effective_size >= (_WANTED_EFFECTIVE_SIZE if has_budget else _ENOUGH_EFFECTIVE_SIZE):
            break
        round_length = later_round_length
    if not effective_size >= _LEAST_EFFECTIVE_SIZE:
        warn(
            f"the hyperparameters are far from normal, and their draws are worth only about {effective_size:.0f} "
            'independent ones. Use fewer factors or narrower priors, or sample by NUTS (method="nuts", or pm.sample)'
        )

    thetas, logp, z = history.spread(draws)
    add_derived = DerivedVariables(posterior.parsed_model.model, wanted, latent_variables.names, rng)
    values = add_derived(latent_variables(posterior.constrained(thetas), z), len(z))
    attrs = _importance_record(sampler, history) | {"effective_size": effective_size}
    return ChainDraws({variable.name: values[variable.name] for variable in wanted}, logp, attrs)


def _gradient_cost(posterior: HyperPosterior) -> float:
    """Return the cost of one evaluation with its gradient, in about seconds."""
    structure = posterior.marginal.structure
    of_likelihoods = _ROW_COST * structure.predictor.shape[0] + _LIKELIHOOD_COST * len(structure.likelihood.parts)
    return 2 * posterior.marginal.cost + of_likelihoods


def _effective_size(posterior: HyperPosterior, history: _History) -> float:
    """Return the effective sample size that all but the worst few of the identified quantities reach."""
    thetas = history.thetas()
    quantities = _identified(posterior, thetas.reshape(-1, thetas.shape[-1]))
    quantities = quantities[:, :: math.ceil(quantities.shape[1] / _MOST_MONITORED)]
    quantities = np.column_stack([history.logp().ravel(), quantities[:, np.ptp(quantities, axis=0) > 0]])
    return float(np.quantile(effective_sizes(quantities.reshape(*thetas.shape[:2], -1)), _WORST_SHARE))


def _identified(posterior: HyperPosterior, thetas: np.ndarray) -> np.ndarray:
    """Return a row for each θ, in which a matrix Λ of loadings gives way to ΛΛᵀ, which no rotation changes."""
    model = posterior.parsed_model.model
    points = posterior.point(np.arange(thetas.shape[1]))
    is_kept = np.ones(thetas.shape[1], bool)
    matrices = []
    for name, entries in points.items():
        is_matrix = entries.ndim == 2 and any(entries.flat[0] in loading for loading in loading_entries(posterior))
        if is_matrix:
            matrices.append(thetas[:, entries if len(entries) >= entries.shape[1] else entries.T])
        if is_matrix or (name in model.named_vars and getattr(model[name].tag, "has_one_mode", False)):
            is_kept[entries] = False
    tagged = [variable for variable in model.deterministics if getattr(variable.tag, "is_loadings", False)]
    matrices += Draws(model, posterior.constrained(thetas), (1, len(thetas))).evaluator(tagged)(range(len(thetas)))

    columns = [thetas[:, is_kept]]
    for loadings in matrices:
        first, second = np.triu_indices(loadings.shape[1])
        step = math.ceil(len(first) / _MOST_MONITORED)
        columns.append((loadings[:, first[::step]] * loadings[:, second[::step]]).sum(axis=-1))
    return np.hstack(columns)


def _importance_record(sampler: SplitHMC, history: _History) -> dict[str, str | float]:
    """Return the sd of the first normal's log importance weights, and the log marginal likelihood.

    A typical log weight lies below the latter under the normal, and as far above it under the posterior, if the log
    weights are normal themselves. So the two are averaged.
    """
    logp = history.logp().ravel()
    under_posterior = logp - sampler.first_normal.log_density(history.thetas().reshape(len(logp), -1))
    under_normal = sampler.first_log_weights[np.isfinite(sampler.first_log_weights)]
    return {
        "log_marginal_likelihood": float(np.median(under_posterior) + np.median(under_normal)) / 2,
        "importance_sd": float(under_normal.std()),
    }
