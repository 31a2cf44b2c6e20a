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

_DEGREES = 4  # of the Student t from which candidates come
_MARGIN = 0.1  # how far under
_LENGTHSCALES = (1.5, 2.5, 4.0, 6.5, 10.0, 16.0)
_NUGGETS = (0.0, 1e-5, 1e-4, 1e-3, 1e-2)  # as shares of the process's variance


def _correlation(a: np.ndarray, b: np.ndarray, lengthscale: float) -> np.ndarray:
    r = np.sqrt(5) / lengthscale * cdist(a, b)
    return (1 + r + r**2 / 3) * np.exp(-r)


def _softness(z: np.ndarray) -> float:
    """c. In d dimensions the bulk lies about d/2 under the peak, where the logarithm should still be mild."""
    return max(5.0, 2.0 * z.shape[1] - 5)


def _gaussian(z: np.ndarray) -> np.ndarray:
    return np.log1p(0.5 * (z**2).sum(axis=1) / _softness(z))


def _slope_factor(a: np.ndarray, b: np.ndarray, lengthscale: float) -> np.ndarray:
    """Times a − b, the correlation of the value at a with the gradient at b."""
    r = np.sqrt(5) / lengthscale * cdist(a, b)
    return 5 / 3 / lengthscale**2 * (1 + r) * np.exp(-r)


def _slope_correlation(points: np.ndarray, lengthscale: float) -> np.ndarray:
    """That of the gradients at the points, point by point."""
    (n, d), steps = points.shape, points[:, None] - points
    falling = -25 / 3 / lengthscale**4 * np.exp(-np.sqrt(5) / lengthscale * cdist(points, points))
    result = np.einsum("abi,abj->aibj", falling[..., None] * steps, steps)
    result[:, np.arange(d), :, np.arange(d)] += _slope_factor(points, points, lengthscale)
    return result.reshape(n * d, n * d)


class Surrogate:
    """Fitted to the falls `drops` at `points`, with the likeliest of a few lengthscales.

    `slopes` has the gradients of the falls at the last of the points, if any are known. If the falls come from
    iterations that were cut short, it `is_noisy`, and the likeliest of a few nuggets keeps it from following the noise.
    """

    def __init__(
        self, points: np.ndarray, drops: np.ndarray, log_jacobian: Callable[[np.ndarray], np.ndarray],
        slopes: np.ndarray | None = None, is_noisy: bool = False,
    ) -> None:  # fmt: skip
        self.log_jacobian, self.points, self.sloped = log_jacobian, points, points[:0]
        self.softness = _softness(points)
        drops = np.clip(drops, -0.9 * self.softness, 1e3)
        known = residuals = np.log1p(drops / self.softness) - _gaussian(points)
        # Far down a wall the exact value hardly matters, and fitting it would ripple into the bulk.
        noise = 1e-8 + 1e-4 * (np.clip(drops, 0, 300) / max(30, 3 * points.shape[1])) ** 4
        lengthscales: tuple[float, ...] = _LENGTHSCALES
        if slopes is not None and len(slopes):
            self.sloped, last = points[-len(slopes) :], slice(-len(slopes), None)
            normal = self.sloped / (self.softness + 0.5 * (self.sloped**2).sum(axis=1, keepdims=True))
            known = np.append(residuals, slopes / (self.softness + drops[last, None]) - normal)
            noise = np.append(noise, np.repeat(noise[last], points.shape[1])) + 1e-7
            lengthscales = tuple(np.sqrt(points.shape[1]) * np.array([1.5, 3.0, 6.0]))
        fits: list[tuple[float, float, float, np.ndarray]] = []
        nuggets = _NUGGETS if is_noisy and not len(self.sloped) else (0.0,)
        for lengthscale in lengthscales:
            correlation = self._matrix(lengthscale)
            for nugget in nuggets:
                lower = linalg.cholesky(correlation + np.diag(noise + nugget), lower=True, check_finite=False)
                white = linalg.solve_triangular(lower, known, lower=True, check_finite=False)
                variance = white @ white / len(white) + 1e-12
                misfit = 0.5 * len(white) * np.log(variance) + np.log(np.diag(lower)).sum()
                fits = [min([*fits, (misfit, lengthscale, variance, lower)], key=lambda each: each[0])]
        _, self.lengthscale, self.variance, self.lower = fits[0]
        self.weights, self.floor = linalg.cho_solve((self.lower, True), known), residuals.min() - _MARGIN

    def _matrix(self, lengthscale: float) -> np.ndarray:
        values = _correlation(self.points, self.points, lengthscale)
        if not len(self.sloped):
            return values
        steps = self.points[:, None] - self.sloped
        cross = (_slope_factor(self.points, self.sloped, lengthscale)[..., None] * steps).reshape(len(values), -1)
        return np.block([[values, cross], [cross.T, _slope_correlation(self.sloped, lengthscale)]])

    def _residuals(self, z: np.ndarray) -> np.ndarray:
        by_values, by_slopes = (
            self.weights[: len(self.points)],
            self.weights[len(self.points) :].reshape(self.sloped.shape),
        )
        along = z @ by_slopes.T - (self.sloped * by_slopes).sum(axis=1)
        found = _correlation(z, self.points, self.lengthscale) @ by_values
        return found + (_slope_factor(z, self.sloped, self.lengthscale) * along).sum(axis=1)

    def _warped(self, z: np.ndarray) -> np.ndarray:
        residuals = np.concatenate([self._residuals(part) for part in np.array_split(z, 1 + len(z) // 2048)])
        return _gaussian(z) + np.maximum(residuals, self.floor)

    def drop(self, z: np.ndarray) -> np.ndarray:
        return self.softness * np.expm1(self._warped(z))

    def log_density(self, z: np.ndarray) -> np.ndarray:
        """The posterior's, of z, up to the peak's value."""
        return self.log_jacobian(z) - self.drop(z)

    def most_useful(self, candidates: np.ndarray, count: int) -> np.ndarray:
        """The candidates at which the density may be both high and wrong, each chosen given those before."""
        known = linalg.solve_triangular(self.lower, _correlation(self.points, candidates, self.lengthscale), lower=True)
        left, warped, chosen = np.maximum(1 - (known**2).sum(axis=0), 1e-14), self._warped(candidates), []
        hopeful = self.softness * np.expm1(np.maximum(warped - np.sqrt(self.variance * left), 0))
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
        z, density = self.sample(max(2048, 8 * len(self.centre) ** 2), rng)
        weights = special.softmax(surrogate.log_density(z) - density)
        centre, effective = weights @ z, 1 / (weights @ weights)
        scatter = (weights * (z - centre).T) @ (z - centre)
        covariance = (effective * 1.3 * scatter + 5 * self.root @ self.root.T) / (effective + 5)
        return Proposal(centre, np.linalg.cholesky(covariance))


def draw(surrogate: Surrogate, proposal: Proposal, count: int, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """Distinct draws in random order, and the logarithm of the surrogate's integral."""
    z, density = proposal.sample(max(4 * count, 8192, 16 * len(proposal.centre) ** 2), rng)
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
