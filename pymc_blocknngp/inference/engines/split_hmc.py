"""Hamiltonian Monte Carlo for a posterior that is nearly normal (Shahbaba et al. 2014; Beskos et al. 2011).

In coordinates u that make a normal approximation standard, the log posterior is −½|u|² + r(u). The motion under the
first part is a rotation of position and momentum, which is exact. Only the remainder r needs kicks. A quarter turn
gives an independent draw if r is zero, so a state costs a few gradients however many hyperparameters there are.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_blocknngp.inference.engines.hyperposterior import Evaluation, HyperPosterior
from pymc_blocknngp.inference.engines.mode import Mode

_QUARTER_TURN = math.pi / 2
_TURN = 1.8  # of a trajectory, before its steps are scaled at random
_MOST_STEPS = (
    8  # in a trajectory, which is shorter than a quarter turn if the steps have to be smaller than that allows
)
_WIDEST_ANGLE = 0.9  # of a step. With one long step, a chain sticks wherever the normal's tail is too thin
_TARGET_ACCEPTANCE = 0.8
_CAUTION = 0.9  # the final share of the adapted angle, since a short warm-up sees few of the tight spots
_JITTER = (0.6, 1.1)  # each trajectory's steps are scaled at random, so that a chain can leave a tight spot
_WINDOWS = (6, 10, 8)  # transitions in warming up. The normal is fitted anew after each window but the last
_BRIEF_WINDOWS = (4, 3)
_IMPORTANCE_DRAWS = 24  # from the first normal
_PRIOR_DRAWS = 20  # when the normal is fitted anew, the earlier one counts as so many draws
_DIVERGENCE = 50.0  # a trajectory stops if the remainder falls by this much


class Normal(NamedTuple):
    """N(centre, root rootᵀ), for θ."""

    centre: np.ndarray
    root: np.ndarray

    def whitened(self, thetas: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.root, (thetas - self.centre).T).T

    def log_density(self, thetas: np.ndarray) -> np.ndarray:
        log_volume = np.linalg.slogdet(self.root).logabsdet + 0.5 * len(self.centre) * np.log(2 * np.pi)
        return -0.5 * (self.whitened(thetas) ** 2).sum(axis=-1) - log_volume

    def refitted(self, thetas: np.ndarray, gradients: np.ndarray) -> "Normal":
        """Return the normal that best matches the posterior's gradients at some of its draws, a row each.

        Its covariance C solves C B C = A, where A and B are the covariances of the draws and of the gradients. That
        minimises the Fisher divergence, and is exact for a normal posterior once the draws span the space.
        """
        u = self.whitened(thetas)
        slopes = gradients @ self.root
        prior = _PRIOR_DRAWS * np.eye(len(self.centre))
        draws_scatter = prior + (u - u.mean(axis=0)).T @ (u - u.mean(axis=0))
        slopes_scatter = prior + (slopes - slopes.mean(axis=0)).T @ (slopes - slopes.mean(axis=0))
        half = _power(slopes_scatter, 0.5)
        inverse_half = _power(slopes_scatter, -0.5)
        covariance = inverse_half @ _power(half @ draws_scatter @ half, 0.5) @ inverse_half
        mean = u.mean(axis=0) + covariance @ slopes.mean(axis=0)
        return Normal(self.centre + self.root @ mean, self.root @ _power(covariance, 0.5))


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """Return a power of a symmetric, positive definite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-12) ** exponent @ vectors.T


class Chain(NamedTuple):
    """A chain's present state, the gradient there, its generator, and its latest probability of acceptance."""

    at: Evaluation
    gradient: np.ndarray
    rng: np.random.Generator
    acceptance: float = 1.0


class SplitHMC:
    """A few chains that move in step, and share the `normal` and the `angle` of one step.

    They start at draws from the `first_normal`, that of the mode, where they have the `first_log_weights`.
    """

    def __init__(self, posterior: HyperPosterior, mode: Mode, chain_count: int, rng: np.random.Generator) -> None:
        self.posterior = posterior
        self.mode = mode
        self.normal = self.first_normal = Normal(mode.at.theta, mode.root)
        self.angle = _QUARTER_TURN / 2

        thetas = mode.at.theta + rng.standard_normal((_IMPORTANCE_DRAWS, len(mode.root))) @ mode.root.T
        logp = np.array(list(posterior.map(lambda theta: self._evaluate(theta).logp, thetas)))
        self.first_log_weights = logp - self.normal.log_density(thetas)
        self.chains = []
        for best, chain_rng in zip(np.argsort(-self.first_log_weights), rng.spawn(chain_count), strict=False):
            start = self._evaluate(thetas[best]) if np.isfinite(logp[best]) else mode.at
            self.chains.append(Chain(start, posterior.gradient(start), chain_rng))

    @property
    def steps(self) -> int:
        return int(np.clip(round(_TURN / self.angle), 2, _MOST_STEPS))

    def _evaluate(self, theta: np.ndarray) -> Evaluation:
        """Evaluate from the mode's state, so that the result does not depend on a chain's past."""
        return self.posterior.evaluate(theta, near=self.mode.at)

    def advance(self) -> None:
        """Move each chain by one transition."""
        self.chains = list(self.posterior.map(self._transition, self.chains))

    def warm_up(self, is_brief: bool) -> None:
        """Adapt the angle to the target rate of acceptance, and the normal to the chains' states."""
        windows = _BRIEF_WINDOWS if is_brief else _WINDOWS
        thetas = []
        gradients = []
        angles = []
        for number, length in enumerate(windows):
            for iteration in range(length):
                self.advance()
                excess = np.mean([chain.acceptance for chain in self.chains]) - _TARGET_ACCEPTANCE
                self.angle = min(self.angle * math.exp(excess / math.sqrt(1 + iteration)), _WIDEST_ANGLE)
                angles.append(self.angle)
                thetas += [chain.at.theta for chain in self.chains]
                gradients += [chain.gradient for chain in self.chains]
            if number < len(windows) - 1:
                self.normal = self.first_normal.refitted(np.array(thetas), np.array(gradients))
        self.angle = _CAUTION * float(np.exp(np.mean(np.log(angles[-windows[-1] :]))))

    def _transition(self, chain: Chain) -> Chain:
        """Follow one trajectory, and accept its end by Metropolis's rule.

        A kick of tan(angle / 2), in place of angle / 2, makes the motion exact if the normal errs only in its centre.
        """
        centre, root = self.normal
        angle = self.angle * chain.rng.uniform(*_JITTER)
        kick = math.tan(angle / 2)
        at, gradient = chain.at, chain.gradient
        u = self.normal.whitened(at.theta)
        momentum = chain.rng.standard_normal(len(u))
        first_energy = 0.5 * momentum @ momentum - at.logp
        threshold = chain.rng.random()
        for _ in range(self.steps):
            momentum = momentum + kick * (gradient @ root + u)
            u, momentum = (
                math.cos(angle) * u + math.sin(angle) * momentum,
                math.cos(angle) * momentum - math.sin(angle) * u,
            )
            at = self._evaluate(centre + root @ u)
            if at.state is None:
                return chain._replace(acceptance=0.0)
            gradient = self.posterior.gradient(at)
            momentum = momentum + kick * (gradient @ root + u)
            error = 0.5 * momentum @ momentum - at.logp - first_energy
            if not error < _DIVERGENCE:
                return chain._replace(acceptance=0.0)
        acceptance = math.exp(min(-error, 0))
        if threshold < acceptance:
            return Chain(at, gradient, chain.rng, acceptance)
        return chain._replace(acceptance=acceptance)
