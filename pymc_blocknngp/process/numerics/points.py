"""Quasi-random points that stand in for a random generator, so that a simulation is a fixed function of each row."""

import functools
import math
from typing import Any

import numpy as np
from scipy import special
from scipy.stats import qmc

from pymc_blocknngp.process.numerics.compiled import Matrix, Vector, kernel

_DIMENSIONS = 8
_LOG_SHAPES = np.linspace(-7, 12, 96)  # beyond these, a Gamma quantile has all but reached its limiting form
_SEARCHED = 60.0  # the mean count from which a quantile comes from the Cornish–Fisher expansion


@functools.cache
def _levels(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Sobol's points, moved to the centres of their cells, and their normal scores."""
    points = qmc.Sobol(_DIMENSIONS, seed=0).random(count).T
    levels = np.ascontiguousarray((np.floor(points * count) + 0.5) / count)
    return levels, special.ndtri(levels)


def _gamma_spread(shape: np.ndarray) -> np.ndarray:
    return 1 / shape + 1 / np.sqrt(shape)


@functools.cache
def _gamma_row(count: int, row: int) -> np.ndarray:
    """log(quantile / shape) over its spread, at each level. Looking it up is 30 times faster than inverting."""
    shape, levels = np.exp(_LOG_SHAPES[row]), (np.arange(count) + 0.5) / count
    small = (np.log(levels) + special.gammaln(shape + 1)) / shape
    logs = np.where(small < -40, small, np.log(np.maximum(special.gammaincinv(shape, levels), 1e-300)))
    return (logs - np.log(shape)) / _gamma_spread(shape)


@kernel
def count_quantiles(means: Matrix, inverse_trials: Vector, levels: Vector, scores: Vector) -> np.ndarray:
    """Binomial quantiles, with one level for each column and one 1/n for each row. 1/n = 0 gives Poisson's."""
    result = np.empty(means.shape)
    for i in range(means.shape[0]):
        r = inverse_trials[i]
        for j in range(means.shape[1]):
            flip = means[i, j] * r > 0.5
            mean = max(1 / r - means[i, j], 0.0) if flip else means[i, j]
            level, z, q = 1 - levels[j] if flip else levels[j], -scores[j] if flip else scores[j], 1 - mean * r
            if mean < _SEARCHED:
                mass = math.exp(math.log(q) / r if r > 0 else -mean)
                k, total, odds = 0.0, mass, mean / q
                while total < level and mass > 0:
                    mass *= odds * (1 - k * r) / (k + 1)
                    k, total = k + 1, total + mass
            else:
                k = np.floor(mean + math.sqrt(mean * q) * z + (2 * q - 1) * (z * z - 1) / 6 + 0.5)
            result[i, j] = np.floor(1 / r + 0.5) - k if flip else k
    return result


class SharedPoints:
    """Some methods of `np.random.Generator`, for arrays of shape (rows, count). Each call uses up a dimension.

    All rows get the same levels, and go through inverse cdfs: a small change in a parameter moves a result little.
    """

    def __init__(self, count: int) -> None:
        self.count, self.dimensions = count, zip(*_levels(count), strict=True)

    def random(self, size: Any = None) -> np.ndarray:
        return next(self.dimensions)[0]

    def standard_normal(self, size: Any = None) -> np.ndarray:
        return next(self.dimensions)[1]

    def _log_gamma(self, shape: np.ndarray) -> np.ndarray:
        shape = np.maximum(shape, 1e-300)
        log_shape = np.log(shape)
        place = np.clip((log_shape - _LOG_SHAPES[0]) / (_LOG_SHAPES[1] - _LOG_SHAPES[0]), 0, len(_LOG_SHAPES) - 1.001)
        cell = place.astype(np.intp)
        first, last = cell.min(initial=len(_LOG_SHAPES) - 2), cell.max(initial=0)
        table = np.ravel([_gamma_row(self.count, row) for row in range(first, last + 2)])  # most fits need few rows
        levels = self.random()
        index = (cell - first) * self.count + (levels * self.count).astype(np.intp)
        low = table[index]
        found = log_shape + (low + (place - cell) * (table[index + self.count] - low)) * _gamma_spread(shape)
        return np.where(log_shape < _LOG_SHAPES[0], np.log(levels) / shape - np.euler_gamma, found)

    def standard_gamma(self, shape: np.ndarray, size: Any = None) -> np.ndarray:
        return np.exp(self._log_gamma(shape))

    def beta(self, a: np.ndarray, b: np.ndarray, size: Any = None) -> np.ndarray:
        return special.expit(self._log_gamma(a) - self._log_gamma(b))

    def poisson(self, mean: np.ndarray, size: Any = None) -> np.ndarray:
        return count_quantiles(np.ascontiguousarray(mean), np.zeros(len(mean)), *next(self.dimensions))

    def binomial(self, trials: np.ndarray, p: np.ndarray) -> np.ndarray:
        return count_quantiles(
            np.ascontiguousarray(trials * p), 1 / np.maximum(trials[:, 0], 1), *next(self.dimensions)
        )
