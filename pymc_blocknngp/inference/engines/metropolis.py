"""Adaptive Metropolis moves for a few hyperparameters, in coordinates that make their posterior nearly normal."""

import numpy as np

from pymc_blocknngp.inference.engines.coordinates import REACH, Coordinates
from pymc_blocknngp.inference.engines.hyperposterior import Evaluation, HyperPosterior

_ENOUGH, _RARELY = 0.65, 8  # while the independent proposal is accepted so often, one sweep in so many walks too
_CLOSE, _WARY = 20, 7  # degrees of freedom of its Student t, then and otherwise


class AdaptiveProposals:
    """An independent proposal, then the paper's random walk. Both start as standard normals, and learn while tuning."""

    def __init__(self, coordinates: Coordinates) -> None:
        d = len(coordinates.root)
        self.coordinates, self.centre, self.root, self.scale = coordinates, np.zeros(d), np.eye(d), 2.4 / np.sqrt(d)
        self.history, self.chances, self.sweeps, self.walks_always = [self.centre], [1.0], 0, False

    @property
    def degrees(self) -> int:
        return _WARY if self.walks_always else _CLOSE

    def _log_proposal(self, u: np.ndarray) -> float:
        z = np.linalg.solve(self.root, u - self.centre)
        return -0.5 * (self.degrees + len(z)) * np.log1p(z @ z / self.degrees)

    def sweep(
        self, posterior: HyperPosterior, current: Evaluation, rng: np.random.Generator, tune: bool
    ) -> tuple[Evaluation, float]:
        """The point after the moves, and their mean chance of acceptance."""
        self.sweeps += 1
        u, chances = self.coordinates.straightened(current.theta), []
        for independent in (True, False) if self.walks_always or not self.sweeps % _RARELY else (True,):
            step, correction = self.root @ rng.normal(size=len(u)), 0.0
            if independent:
                new = self.centre + step / np.sqrt(rng.chisquare(self.degrees) / self.degrees)
                correction = self._log_proposal(u) - self._log_proposal(new)
            else:
                new = u + self.scale * step
            if np.abs(new).max() >= REACH:
                chances.append(0.0)
                continue
            proposal = posterior.evaluate(self.coordinates.theta(new[None])[0], current)
            correction += np.diff(self.coordinates.log_jacobian(np.array([u, new])))[0]
            chances.append(np.exp(min(0.0, proposal.logp - current.logp + correction)))
            if rng.random() < chances[-1]:
                current, u = proposal, new
        if tune:
            self._learn(u, chances)
        return current, float(np.mean(chances))

    def _learn(self, u: np.ndarray, chances: list[float]) -> None:
        self.history.append(u)
        self.chances.append(chances[0])
        self.scale *= np.exp(sum(each - 0.3 for each in chances[1:]) / np.sqrt(10 + len(self.history)))
        self.walks_always = bool(np.mean(self.chances[-200:]) < _ENOUGH)
        if len(self.history) % 50 == 0:
            recent, weight = np.array(self.history[len(self.history) // 5 :]), 20 * len(u)
            self.centre = recent.sum(axis=0) / (len(recent) + weight)
            scatter = (recent - self.centre).T @ (recent - self.centre)
            self.root = np.linalg.cholesky((scatter + weight * np.eye(len(u))) / (len(recent) + weight))
