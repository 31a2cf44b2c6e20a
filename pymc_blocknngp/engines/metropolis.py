"""Adaptive Metropolis moves for a few hyperparameters."""

import numpy as np

from pymc_blocknngp.engines.hyperposterior import Evaluation, HyperPosterior

_DEGREES = 3  # of the independent proposal's Student t, whose tails must cover the ridge of variance and range


class AdaptiveProposals:
    """An independent proposal, then the paper's random walk. Both start from the mode and learn while tuning."""

    def __init__(self, centre: np.ndarray, root: np.ndarray) -> None:
        self.centre, self.root, self.scale = centre, root, 2.4 / np.sqrt(max(len(centre), 1))
        self.guess, self.history = root @ root.T, [centre]

    def _log_density(self, theta: np.ndarray) -> float:
        z = np.linalg.solve(self.root, theta - self.centre)
        return -0.5 * (_DEGREES + len(z)) * np.log1p(z @ z / _DEGREES)

    def sweep(
        self, posterior: HyperPosterior, current: Evaluation, rng: np.random.Generator, tune: bool
    ) -> tuple[Evaluation, float]:
        """The point after both moves, and their mean chance of acceptance."""
        chances = []
        for independent in (True, False):
            step, correction = self.root @ rng.normal(size=len(self.centre)), 0.0
            if independent:
                theta = self.centre + step / np.sqrt(rng.chisquare(_DEGREES) / _DEGREES)
                correction = self._log_density(current.theta) - self._log_density(theta)
            else:
                theta = current.theta + self.scale * step
            proposal = posterior.evaluate(theta, current)
            chances.append(np.exp(min(0.0, proposal.logp - current.logp + correction)))
            if rng.random() < chances[-1]:
                current = proposal
        if tune:
            self._learn(current.theta, chances[1])
        return current, float(np.mean(chances))

    def _learn(self, theta: np.ndarray, chance: float) -> None:
        self.history.append(theta)
        self.scale *= np.exp((chance - 0.3) / np.sqrt(10 + len(self.history)))
        if len(self.history) % 50 == 0:
            recent, weight = np.array(self.history[len(self.history) // 5 :]), 10 * len(theta) + 1
            self.centre = recent.mean(axis=0)
            scatter = (recent - self.centre).T @ (recent - self.centre)
            self.root = np.linalg.cholesky((scatter + weight * self.guess) / (len(recent) + weight))
