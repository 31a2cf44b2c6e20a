"""Quasi-random points that stand in for a random generator, so that a simulation is a fixed function of each row.

A "level" is a probability in (0, 1) at which a quantile is taken. Its "score" is the standard normal quantile there.
"""

import functools
import math

import numpy as np
from scipy import special
from scipy.stats import qmc

from pymc_blocknngp.process.numerics.compiled import Matrix, Vector, kernel

# The dimensions of the Sobol sequence, and so the most random variables that one simulation can use.
_DIMENSIONS = 8
# From this mean on, a count's quantile comes from the Cornish–Fisher expansion. Below it, probabilities are added up.
_CORNISH_FISHER_MEAN = 60.0

# The log shapes at which Gamma quantiles are tabulated. Beyond them, a quantile has all but reached its limiting form.
_LOG_SHAPES = np.linspace(-7, 12, 96)
# The furthest position in that table. It is just short of the last row, so that there is a next row to interpolate to.
_LAST_POSITION = len(_LOG_SHAPES) - 1.001
# A Gamma quantile with a log below this comes from the leading term of the distribution function at zero.
_SMALL_LOG_QUANTILE = -40
# Shapes and quantiles are raised to this, so that their logs are finite.
_TINY = 1e-300

# The `size` that NumPy's generators take. `SharedPoints` ignores it, since its results broadcast.
_Size = int | tuple[int, ...] | None


@functools.cache
def _levels_and_scores(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return `count` Sobol points and their normal scores, both of shape (dimensions, count).

    Each coordinate is moved to the centre of its cell, among `count` equal cells of (0, 1).
    """
    points = qmc.Sobol(_DIMENSIONS, seed=0).random(count).T
    levels = np.ascontiguousarray((np.floor(points * count) + 0.5) / count)
    return levels, special.ndtri(levels)


def _log_gamma_spread(shape: np.ndarray) -> np.ndarray:
    """Return roughly the sd of the log of a Gamma variable: 1 / shape for a small shape, 1 / √shape for a large one."""
    return 1 / shape + 1 / np.sqrt(shape)


@functools.cache
def _gamma_table_row(count: int, row: int) -> np.ndarray:
    """Return log(quantile / shape) / spread at `count` equally spaced levels, for one of the tabulated shapes.

    Standardised like this, a quantile changes slowly with the shape. Looking it up is 30 times faster than inverting
    the distribution function. A tiny quantile x solves level = x^shape / Γ(shape + 1).
    """
    shape = np.exp(_LOG_SHAPES[row])
    levels = (np.arange(count) + 0.5) / count
    near_zero = (np.log(levels) + special.gammaln(shape + 1)) / shape
    inverted = np.log(np.maximum(special.gammaincinv(shape, levels), _TINY))
    log_quantiles = np.where(near_zero < _SMALL_LOG_QUANTILE, near_zero, inverted)
    return (log_quantiles - np.log(shape)) / _log_gamma_spread(shape)


@kernel
def count_quantiles(means: Matrix, inverse_trials: Vector, levels: Vector, scores: Vector) -> np.ndarray:
    """Return quantiles of binomial counts with the given means, of shape (rows, columns).

    Each column has one level, with its normal score z. Each row has one r = 1 / trials, and r = 0 gives the Poisson
    distribution. With q = 1 − mean r the probability of a failure, a small count k is found by adding up probabilities,
    from P(0) = q^(1/r) and P(k + 1) = P(k) (mean / q) (1 − kr) / (k + 1). A large one is the Cornish–Fisher expansion
    mean + z √(mean q) + (2q − 1)(z² − 1) / 6, rounded.
    """
    quantiles = np.empty(means.shape)
    for row in range(means.shape[0]):
        r = inverse_trials[row]
        for column in range(means.shape[1]):
            mean = means[row, column]
            level = levels[column]
            z = scores[column]
            counts_failures = mean * r > 0.5  # the rarer outcome is the one that is counted
            if counts_failures:
                mean = max(1 / r - mean, 0.0)
                level = 1 - level
                z = -z
            q = 1 - mean * r

            if mean < _CORNISH_FISHER_MEAN:
                k = 0.0
                probability = math.exp(math.log(q) / r if r > 0 else -mean)
                cumulative = probability
                odds = mean / q
                while cumulative < level and probability > 0:
                    probability *= odds * (1 - k * r) / (k + 1)
                    k += 1
                    cumulative += probability
            else:
                k = np.floor(mean + math.sqrt(mean * q) * z + (2 * q - 1) * (z * z - 1) / 6 + 0.5)

            if counts_failures:
                trials = np.floor(1 / r + 0.5)
                quantiles[row, column] = trials - k
            else:
                quantiles[row, column] = k
    return quantiles


class SharedPoints:
    """Imitates some methods of `np.random.Generator`, for arrays of shape (rows, count).

    Each variable that is drawn uses up one dimension of a Sobol sequence. All rows get the same levels, which go
    through inverse distribution functions. So a small change in a parameter moves a result little.
    """

    def __init__(self, count: int) -> None:
        self.count = count
        levels, scores = _levels_and_scores(count)
        self.dimensions = zip(levels, scores, strict=True)  # an iterator over those that are not used up

    def random(self, size: _Size = None) -> np.ndarray:
        """Return uniform values of shape (count,), which all rows share."""
        levels, _ = next(self.dimensions)
        return levels

    def standard_normal(self, size: _Size = None) -> np.ndarray:
        """Return standard normal values of shape (count,), which all rows share."""
        _, scores = next(self.dimensions)
        return scores

    def _log_gamma(self, shape: np.ndarray) -> np.ndarray:
        """Return the logs of Gamma values of scale 1, by linear interpolation of the table in the log of the shape.

        Below the tabulated shapes, the log quantile has its limiting form log(level) / shape − γ, with Euler's γ.
        """
        shape = np.maximum(shape, _TINY)
        log_shape = np.log(shape)
        position = np.clip((log_shape - _LOG_SHAPES[0]) / (_LOG_SHAPES[1] - _LOG_SHAPES[0]), 0, _LAST_POSITION)
        row_below = position.astype(np.intp)

        # Most fits need few rows of the table, so only those are computed.
        first_row = row_below.min(initial=len(_LOG_SHAPES) - 2)
        last_row = row_below.max(initial=0) + 1
        table = np.ravel([_gamma_table_row(self.count, row) for row in range(first_row, last_row + 1)])

        levels = self.random()
        index = (row_below - first_row) * self.count + (levels * self.count).astype(np.intp)
        standardised = table[index]
        standardised += (position - row_below) * (table[index + self.count] - standardised)
        interpolated = log_shape + standardised * _log_gamma_spread(shape)
        return np.where(log_shape < _LOG_SHAPES[0], np.log(levels) / shape - np.euler_gamma, interpolated)

    def standard_gamma(self, shape: np.ndarray, size: _Size = None) -> np.ndarray:
        """Return Gamma values of scale 1."""
        return np.exp(self._log_gamma(shape))

    def beta(self, a: np.ndarray, b: np.ndarray, size: _Size = None) -> np.ndarray:
        """Return Beta values, as X / (X + Y) for Gamma variables of shapes a and b. This uses up two dimensions."""
        return special.expit(self._log_gamma(a) - self._log_gamma(b))

    def poisson(self, mean: np.ndarray, size: _Size = None) -> np.ndarray:
        """Return Poisson counts, as floats, for means of shape (rows, count)."""
        levels, scores = next(self.dimensions)
        inverse_trials = np.zeros(len(mean))
        return count_quantiles(np.ascontiguousarray(mean), inverse_trials, levels, scores)

    def binomial(self, trials: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Return binomial counts, as floats, for trials of shape (rows, 1) and probabilities of shape (rows, count)."""
        levels, scores = next(self.dimensions)
        inverse_trials = 1 / np.maximum(trials[:, 0], 1)
        return count_quantiles(np.ascontiguousarray(trials * p), inverse_trials, levels, scores)
