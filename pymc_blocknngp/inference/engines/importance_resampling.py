"""Drawing from the surrogate of the hyperparameters' posterior, by importance resampling from a Student t."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from pymc_blocknngp.inference.engines.surrogate import Surrogate

# The degrees of freedom of the Student t from which candidates come.
_DEGREES = 4
# The scale of the first proposal. In `Coordinates` the posterior is nearly a standard normal.
_FIRST_SCALE = 1.2
# Uniform numbers are kept this far from 0 and 1, where the quantiles are infinite.
_UNIFORM_MARGIN = 1e-10

# An adapted proposal's scale matrix is the surrogate's covariance times this, so that it covers the surrogate.
_INFLATION = 1.3
# The number of effective candidates that the old scale matrix counts for, when a proposal is adapted.
_OLD_SCALE_WEIGHT = 5
# The candidates that adapt a proposal: at least so many, and so many for each entry of the covariance.
_LEAST_ADAPTING_CANDIDATES = 2048
_ADAPTING_CANDIDATES_PER_ENTRY = 8
# The candidates that are resampled: at least so many, so many for each entry of the covariance, and for each draw.
_LEAST_CANDIDATES = 8192
_CANDIDATES_PER_ENTRY = 16
_CANDIDATES_PER_DRAW = 4

# The scales of the Metropolis steps that part repeated draws. They shrink, so that some step is likely to be accepted.
_PARTING_SCALES = np.geomspace(1, 0.01, 12)


class ImportanceProposal(NamedTuple):
    """A multivariate Student t that covers the surrogate. Its scale matrix is root rootᵀ, with a triangular root."""

    centre: np.ndarray
    root: np.ndarray

    @classmethod
    def first(cls, dimension: int) -> "ImportanceProposal":
        """Return the proposal to start with, which is a little wider than a standard normal."""
        return cls(centre=np.zeros(dimension), root=_FIRST_SCALE * np.eye(dimension))

    def sample(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return at least `count` evenly spread points, a row each, and the proposal's log density at each.

        A scrambled Sobol sequence in d + 1 dimensions gives d normals x and a χ², and t = x / √(χ² / degrees).
        """
        d = len(self.centre)
        log2_count = int(np.ceil(np.log2(count)))
        uniform = stats.qmc.Sobol(d + 1, rng=rng).random_base2(log2_count)
        uniform = uniform.clip(_UNIFORM_MARGIN, 1 - _UNIFORM_MARGIN)
        chi_squared = special.chdtri(_DEGREES, uniform[:, d:])
        t = special.ndtri(uniform[:, :d]) / np.sqrt(chi_squared / _DEGREES)
        log_density = stats.multivariate_t(np.zeros(d), df=_DEGREES).logpdf(t)
        return self.centre + t @ self.root.T, log_density - np.log(np.diag(self.root)).sum()

    def adapted(self, surrogate: Surrogate, rng: np.random.Generator) -> "ImportanceProposal":
        """Return a proposal that has the surrogate's mean, and is a little wider than its covariance.

        Importance sampling estimates both. The old scale matrix steadies the estimate if few candidates carry weight.
        """
        count = max(_LEAST_ADAPTING_CANDIDATES, _ADAPTING_CANDIDATES_PER_ENTRY * len(self.centre) ** 2)
        candidates, log_proposal = self.sample(count, rng)
        weights = special.softmax(surrogate.log_density(candidates) - log_proposal)
        effective_count = 1 / (weights @ weights)
        centre = weights @ candidates
        covariance = (weights * (candidates - centre).T) @ (candidates - centre)
        pooled = effective_count * _INFLATION * covariance + _OLD_SCALE_WEIGHT * self.root @ self.root.T
        return ImportanceProposal(centre, root=np.linalg.cholesky(pooled / (effective_count + _OLD_SCALE_WEIGHT)))


def importance_resample(
    surrogate: Surrogate, proposal: ImportanceProposal, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Return `count` distinct draws of u from the surrogate, in random order, and the logarithm of its integral.

    The candidates are resampled systematically by their importance weights, whose mean estimates the integral.
    """
    n_entries = len(proposal.centre) ** 2
    n_candidates = max(_CANDIDATES_PER_DRAW * count, _LEAST_CANDIDATES, _CANDIDATES_PER_ENTRY * n_entries)
    candidates, log_proposal = proposal.sample(n_candidates, rng)
    log_weights = surrogate.log_density(candidates) - log_proposal
    log_integral = float(special.logsumexp(log_weights) - np.log(len(candidates)))

    order = np.argsort(candidates[:, 0])  # resampling along an axis keeps some of the candidates' even spread
    cumulative_weights = np.cumsum(special.softmax(log_weights)[order])
    levels = (np.arange(count) + rng.random()) / count
    picked = order[np.searchsorted(cumulative_weights, levels).clip(max=len(candidates) - 1)]
    draws = candidates[picked]

    repeated = np.flatnonzero(np.diff(picked, prepend=-1) == 0)
    if len(repeated):
        draws[repeated] = _parted(surrogate, draws[repeated], rng)
    return rng.permutation(draws), log_integral


def _parted(surrogate: Surrogate, draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Move repeated draws apart, in place, by random-walk Metropolis steps, which keep their distribution."""
    logp = surrogate.log_density(draws)
    for scale in _PARTING_SCALES:
        trials = draws + scale * rng.normal(size=draws.shape)
        trial_logp = surrogate.log_density(trials)
        is_accepted = rng.exponential(size=len(trials)) > logp - trial_logp
        draws[is_accepted] = trials[is_accepted]
        logp[is_accepted] = trial_logp[is_accepted]
    return draws
