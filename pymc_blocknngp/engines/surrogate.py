"""An interpolant of the hyperparameters' log posterior, from which draws are cheap.

In `Coordinates` z, the posterior's fall from its peak is D(z). A Gaussian
process interpolates log(1 + D/c) − log(1 + |z|²/2c). That is zero for a Gaussian posterior, and the logarithm
tames steep walls. A smooth interpolant carries a slight trend on, far past its points, and would raise a false
hill there. So it may not go much under the least value that was seen, which keeps the tails Gaussian.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats
from scipy.spatial.distance import cdist

_SOFTNESS = 5.0  # c
_DEGREES = 4  # of the Student t from which candidates come
_MARGIN = 0.1  # how far under
_LENGTHSCALES = (1.5, 2.5, 4.0, 6.5, 10.0, 16.0)


def _correlation(a: np.ndarray, b: np.ndarray, lengthscale: float) -> np.ndarray:
    r = np.sqrt(5) / lengthscale * cdist(a, b)
    return (1 + r + r**2 / 3) * np.exp(-r)


def _gaussian(z: np.ndarray) -> np.ndarray:
    return np.log1p(0.5 * (z**2).sum(axis=1) / _SOFTNESS)


class Surrogate:
    """Fitted to the falls `drops` at `points`, with the likeliest of a few lengthscales."""

    def __init__(self, points: np.ndarray, drops: np.ndarray, log_jacobian: Callable[[np.ndarray], np.ndarray]) -> None:
        self.log_jacobian = log_jacobian
        residuals = np.log1p(np.clip(drops, -0.9 * _SOFTNESS, 1e3) / _SOFTNESS) - _gaussian(points)
        # Far down a wall the exact value hardly matters, and fitting it would ripple into the bulk.
        noise = np.diag(1e-8 + 1e-4 * (np.clip(drops, 0, 300) / 30) ** 4)
        fits = []
        for lengthscale in _LENGTHSCALES:
            lower = linalg.cholesky(_correlation(points, points, lengthscale) + noise, lower=True)
            white = linalg.solve_triangular(lower, residuals, lower=True)
            variance = white @ white / len(white) + 1e-12
            fits.append(
                (0.5 * len(white) * np.log(variance) + np.log(np.diag(lower)).sum(), lengthscale, variance, lower)
            )
        _, self.lengthscale, self.variance, self.lower = min(fits, key=lambda fit: fit[0])
        self.points, self.weights = points, linalg.cho_solve((self.lower, True), residuals)
        self.floor = residuals.min() - _MARGIN

    def _warped(self, z: np.ndarray) -> np.ndarray:
        parts = np.array_split(z, 1 + len(z) // 2048)
        residuals = np.concatenate([_correlation(part, self.points, self.lengthscale) @ self.weights for part in parts])
        return _gaussian(z) + np.maximum(residuals, self.floor)

    def drop(self, z: np.ndarray) -> np.ndarray:
        return _SOFTNESS * np.expm1(self._warped(z))

    def log_density(self, z: np.ndarray) -> np.ndarray:
        """The posterior's, of z, up to the peak's value."""
        return self.log_jacobian(z) - self.drop(z)

    def most_useful(self, candidates: np.ndarray, count: int) -> np.ndarray:
        """The candidates at which the density may be both high and wrong, each chosen given those before."""
        known = linalg.solve_triangular(self.lower, _correlation(self.points, candidates, self.lengthscale), lower=True)
        left, warped, chosen = np.maximum(1 - (known**2).sum(axis=0), 1e-14), self._warped(candidates), []
        hopeful = _SOFTNESS * np.expm1(np.maximum(warped - np.sqrt(self.variance * left), 0))
        volume = self.log_jacobian(candidates)
        for _ in range(count):
            chosen.append(best := int((np.log(left) + 2 * warped - 0.7 * hopeful + volume).argmax()))
            column = _correlation(candidates, candidates[[best]], self.lengthscale)[:, 0] - known[:, best] @ known
            known = np.vstack([known, column / np.sqrt(left[best])])
            left = np.maximum(left - known[-1] ** 2, 1e-14)
        return candidates[chosen]


class Proposal(NamedTuple):
    """A Student t that covers the surrogate."""

    centre: np.ndarray
    root: np.ndarray

    def sample(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """At least `count` evenly spread points, and the log density at each."""
        d = len(self.centre)
        uniform = stats.qmc.Sobol(d + 1, rng=rng).random_base2(int(np.ceil(np.log2(count)))).clip(1e-10, 1 - 1e-10)
        t = special.ndtri(uniform[:, :d]) / np.sqrt(special.chdtri(_DEGREES, uniform[:, d:]) / _DEGREES)
        density = stats.multivariate_t(np.zeros(d), df=_DEGREES).logpdf(t)
        return self.centre + t @ self.root.T, density - np.log(np.diag(self.root)).sum()

    def refined(self, surrogate: Surrogate, rng: np.random.Generator) -> "Proposal":
        """Matched to the surrogate's mean and covariance, and then a little wider."""
        z, density = self.sample(2048, rng)
        weights = special.softmax(surrogate.log_density(z) - density)
        centre, effective = weights @ z, 1 / (weights @ weights)
        scatter = (weights * (z - centre).T) @ (z - centre)
        covariance = (effective * 1.3 * scatter + 5 * self.root @ self.root.T) / (effective + 5)
        return Proposal(centre, np.linalg.cholesky(covariance))


def draw(surrogate: Surrogate, proposal: Proposal, count: int, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """Distinct draws in random order, and the logarithm of the surrogate's integral."""
    z, density = proposal.sample(max(4 * count, 8192), rng)
    log_weights = surrogate.log_density(z) - density
    order = np.argsort(z[:, 0])  # resampling along an axis keeps some of the points' even spread
    cumulative = np.cumsum(special.softmax(log_weights)[order])
    picked = order[np.searchsorted(cumulative, (np.arange(count) + rng.random()) / count).clip(max=len(z) - 1)]
    draws, repeated = z[picked], np.flatnonzero(np.diff(picked, prepend=-1) == 0)
    if len(repeated):  # Metropolis steps part the copies, and keep their distribution
        current, logp = draws[repeated], surrogate.log_density(draws[repeated])
        for scale in np.geomspace(1, 0.01, 12):
            trial = current + scale * rng.normal(size=current.shape)
            accept = rng.exponential(size=len(trial)) > logp - (trial_logp := surrogate.log_density(trial))
            current[accept], logp[accept] = trial[accept], trial_logp[accept]
        draws[repeated] = current
    return rng.permutation(draws), float(special.logsumexp(log_weights) - np.log(len(z)))
