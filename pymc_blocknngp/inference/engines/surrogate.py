"""An interpolant of the hyperparameters' log posterior, which is cheap to evaluate and to draw from.

At a point u of `Coordinates`, let D(u) be the difference in log density: the mode's less the point's. A Gaussian
process interpolates the residual

    r(u) = log(1 + D/c) − log(1 + |u|²/2c),

where c is the softness. The first term is the warped difference, whose logarithm tames steep walls. The second is its
value for a standard normal, so r is zero for a Gaussian posterior. The process has a Matérn 5/2 correlation, and can be
given gradients as well as values (Rasmussen and Williams 2006, sections 4.2 and 9.4).

A smooth interpolant carries a slight trend on, far past its points, and would raise a false mode there. So r may not go
much under the least value that was seen, which keeps the tails Gaussian.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

# How far r may go under the least value that was seen.
_FLOOR_MARGIN = 0.1
# The lengthscales of which the likeliest is taken: without gradients, and with them in units of √d.
_LENGTHSCALES = (1.5, 2.5, 4.0, 6.5, 10.0, 16.0)
_LENGTHSCALES_WITH_GRADIENTS = (1.5, 3.0, 6.0)
# The nuggets of which the likeliest is taken if the values are noisy, as shares of the process's variance.
_NUGGETS = (0.0, 1e-5, 1e-4, 1e-3, 1e-2)
# What is added to the correlation matrix's diagonal so that it can be factored: always, and also if it has gradients.
_JITTER = 1e-8
_GRADIENT_JITTER = 1e-7
# D is clipped to lie between this multiple of c and the greatest difference, so that its warped value is finite.
_LEAST_RELATIVE_DIFFERENCE = -0.9
_GREATEST_DIFFERENCE = 1e3
# Floors that keep logarithms finite: under the process's variance, and under the share of it that is left at a point.
_LEAST_VARIANCE = 1e-12
_LEAST_VARIANCE_SHARE = 1e-14
# The number of points that are predicted at once, which bounds the memory.
_CHUNK_SIZE = 2048
# The power of the density in a candidate's score. Under one, it gives the tails more points than their mass would.
_DENSITY_POWER = 0.7


class _ProcessFit(NamedTuple):
    """A Gaussian process with the likeliest variance for its lengthscale.

    `lower` is the Cholesky factor of the observations' correlation matrix, and `misfit` is the negative log-likelihood
    up to a constant.
    """

    misfit: float
    lengthscale: float
    variance: float
    lower: np.ndarray


class Surrogate:
    """The interpolant of D, fitted with the likeliest of a few lengthscales.

    Parameters
    ----------
    points, differences : (n, d) and (n,), the values of u at which D is known, and D there.
    log_jacobian : the function that gives log|dθ/du| at each row of u.
    gradients : (m, d), the gradients of D at the last m points, if any are known.
    is_noisy : whether D comes from iterations that were cut short. The likeliest of a few nuggets then keeps the
        interpolant from following the noise, unless it has gradients.
    """

    def __init__(
        self,
        points: np.ndarray,
        differences: np.ndarray,
        log_jacobian: Callable[[np.ndarray], np.ndarray],
        gradients: np.ndarray | None = None,
        is_noisy: bool = False,
    ) -> None:
        dimension = points.shape[1]
        self.log_jacobian = log_jacobian
        self.points = points
        self.gradient_points = points[:0]
        self.softness = _softness(dimension)

        differences = np.clip(differences, _LEAST_RELATIVE_DIFFERENCE * self.softness, _GREATEST_DIFFERENCE)
        residuals = np.log1p(differences / self.softness) - self._warped_gaussian(points)
        noise = _JITTER + _wall_noise(differences, dimension)
        if gradients is not None and len(gradients):
            last = slice(-len(gradients), None)
            self.gradient_points = points[last]
            observations = np.append(residuals, self._residual_gradients(differences[last], gradients))
            noise = np.append(noise, np.repeat(noise[last], dimension)) + _GRADIENT_JITTER
            lengthscales = [np.sqrt(dimension) * multiple for multiple in _LENGTHSCALES_WITH_GRADIENTS]
            self.process = self._likeliest_process(observations, noise, lengthscales, nuggets=(0.0,))
        else:
            observations = residuals
            nuggets = _NUGGETS if is_noisy else (0.0,)
            self.process = self._likeliest_process(observations, noise, _LENGTHSCALES, nuggets)
        self.weights = linalg.cho_solve((self.process.lower, True), observations)
        self.floor = residuals.min() - _FLOOR_MARGIN

    def difference(self, u: np.ndarray) -> np.ndarray:
        """Predict D at each row of u."""
        return self.softness * np.expm1(self._warped_difference(u))

    def log_density(self, u: np.ndarray) -> np.ndarray:
        """Predict the log posterior density of u at each row, less the log density of θ at the mode."""
        return self.log_jacobian(u) - self.difference(u)

    def most_useful(self, candidates: np.ndarray, count: int) -> np.ndarray:
        """Choose `count` candidates at which the density may be both high and wrong. There must be no gradients.

        A candidate's score is the logarithm of a product: the variance of D, a power of the density if D is one sd
        lower than predicted, and the Jacobian. The choice is greedy, as in a pivoted Cholesky factorisation: each
        candidate that is chosen lowers the variances of the others.
        """
        lengthscale = self.process.lengthscale
        explained = linalg.solve_triangular(
            self.process.lower, _value_correlation(self.points, candidates, lengthscale), lower=True
        )
        variance_shares = np.maximum(1 - (explained**2).sum(axis=0), _LEAST_VARIANCE_SHARE)
        warped = self._warped_difference(candidates)
        sds = np.sqrt(self.process.variance * variance_shares)
        optimistic_differences = self.softness * np.expm1(np.maximum(warped - sds, 0))
        log_jacobians = self.log_jacobian(candidates)
        chosen = []
        for _ in range(count):
            log_variances = np.log(variance_shares) + 2 * warped  # of D, by the delta method and up to a constant
            scores = log_variances - _DENSITY_POWER * optimistic_differences + log_jacobians
            best = int(scores.argmax())
            chosen.append(best)
            correlations = _value_correlation(candidates, candidates[[best]], lengthscale)[:, 0]
            covariances = correlations - explained[:, best] @ explained
            explained = np.vstack([explained, covariances / np.sqrt(variance_shares[best])])
            variance_shares = np.maximum(variance_shares - explained[-1] ** 2, _LEAST_VARIANCE_SHARE)
        return candidates[chosen]

    def _warped_gaussian(self, u: np.ndarray) -> np.ndarray:
        """Return log(1 + |u|²/2c) at each row of u."""
        return np.log1p(0.5 * (u**2).sum(axis=1) / self.softness)

    def _residual_gradients(self, differences: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """Return ∇r = ∇D / (c + D) − u / (c + |u|²/2) at the points that have gradients, with the shape (m, d)."""
        u = self.gradient_points
        of_gaussian = u / (self.softness + 0.5 * (u**2).sum(axis=1, keepdims=True))
        return gradients / (self.softness + differences[:, None]) - of_gaussian

    def _likeliest_process(
        self, observations: np.ndarray, noise: np.ndarray, lengthscales: Sequence[float], nuggets: Sequence[float]
    ) -> _ProcessFit:
        """Return the process with the greatest likelihood among these lengthscales and nuggets.

        With n observations y and the correlation matrix LLᵀ, the likeliest variance is σ² = |L⁻¹y|²/n. The negative
        log-likelihood is then (n/2) log σ² + log|L|, up to a constant.
        """
        best = None
        for lengthscale in lengthscales:
            correlation = self._correlation_matrix(lengthscale)
            for nugget in nuggets:
                lower = linalg.cholesky(correlation + np.diag(noise + nugget), lower=True, check_finite=False)
                white = linalg.solve_triangular(lower, observations, lower=True, check_finite=False)
                variance = white @ white / len(white) + _LEAST_VARIANCE
                misfit = 0.5 * len(white) * np.log(variance) + np.log(np.diag(lower)).sum()
                if best is None or misfit < best.misfit:
                    best = _ProcessFit(misfit, lengthscale, variance, lower)
        assert best is not None
        return best

    def _correlation_matrix(self, lengthscale: float) -> np.ndarray:
        """Return the covariance, over σ², of the observations: the n values, and then the m gradients in turn."""
        values = _value_correlation(self.points, self.points, lengthscale)
        if not len(self.gradient_points):
            return values
        steps = self.points[:, None] - self.gradient_points
        cross = _gradient_factor(self.points, self.gradient_points, lengthscale)[..., None] * steps
        cross = cross.reshape(len(values), -1)
        return np.block([[values, cross], [cross.T, _gradient_correlation(self.gradient_points, lengthscale)]])

    def _predicted_residuals(self, u: np.ndarray) -> np.ndarray:
        """Return the process's conditional mean of r at each row of u."""
        lengthscale = self.process.lengthscale
        value_weights = self.weights[: len(self.points)]
        gradient_weights = self.weights[len(self.points) :].reshape(self.gradient_points.shape)
        # Entry (i, j) is the product of u_i − (gradient point j) with that point's weights.
        projections = u @ gradient_weights.T - (self.gradient_points * gradient_weights).sum(axis=1)
        from_values = _value_correlation(u, self.points, lengthscale) @ value_weights
        from_gradients = (_gradient_factor(u, self.gradient_points, lengthscale) * projections).sum(axis=1)
        return from_values + from_gradients

    def _warped_difference(self, u: np.ndarray) -> np.ndarray:
        """Predict log(1 + D/c) at each row of u, with r held above its floor."""
        chunks = np.array_split(u, 1 + len(u) // _CHUNK_SIZE)
        residuals = np.concatenate([self._predicted_residuals(chunk) for chunk in chunks])
        return self._warped_gaussian(u) + np.maximum(residuals, self.floor)


def _softness(dimension: int) -> float:
    """Return c. In d dimensions the bulk lies about d/2 under the mode, where the logarithm should still be mild."""
    return max(5.0, 2.0 * dimension - 5)


def _wall_noise(differences: np.ndarray, dimension: int) -> np.ndarray:
    """Return a noise variance for each point, as a share of the process's, that grows as D⁴ up to D = 300.

    Far down a wall the exact value hardly matters, and fitting it would ripple into the bulk.
    """
    wall_depth = max(30, 3 * dimension)
    return 1e-4 * (np.clip(differences, 0, 300) / wall_depth) ** 4


def _value_correlation(a: np.ndarray, b: np.ndarray, lengthscale: float) -> np.ndarray:
    """Return the Matérn 5/2 correlation (1 + s + s²/3) e⁻ˢ between the rows of a and b, with s = √5 |a − b| / ℓ."""
    s = np.sqrt(5) / lengthscale * cdist(a, b)
    return (1 + s + s**2 / 3) * np.exp(-s)


def _gradient_factor(a: np.ndarray, b: np.ndarray, lengthscale: float) -> np.ndarray:
    """Return f = 5 (1 + s) e⁻ˢ / 3ℓ², with s = √5 |a − b| / ℓ, between the rows of a and b.

    The covariance of the value at a with the gradient at b is σ² f · (a − b).
    """
    s = np.sqrt(5) / lengthscale * cdist(a, b)
    return 5 / 3 / lengthscale**2 * (1 + s) * np.exp(-s)


def _gradient_correlation(points: np.ndarray, lengthscale: float) -> np.ndarray:
    """Return the covariance, over σ², of the gradients at m points, with the shape (md, md).

    The block for the points a and b is f I − 25 e⁻ˢ (a − b)(a − b)ᵀ / 3ℓ⁴, with f and s as in `_gradient_factor`.
    """
    m, d = points.shape
    steps = points[:, None] - points
    outer_factor = -25 / 3 / lengthscale**4 * np.exp(-np.sqrt(5) / lengthscale * cdist(points, points))
    blocks = np.einsum("abi,abj->aibj", outer_factor[..., None] * steps, steps)
    blocks[:, np.arange(d), :, np.arange(d)] += _gradient_factor(points, points, lengthscale)
    return blocks.reshape(m * d, m * d)
