"""eˣ and log(1 + eˣ) on vector registers. Without AVX-512, NumPy's `exp` and `log1p` take one entry at a time.

The first is most of the work of a log link, and the second most of a logit's likelihood.
"""

import math

import numpy as np

from pymc_blocknngp.process.numerics import strips
from pymc_blocknngp.process.numerics.compiled import Vector, kernel

_STRIP = 8 * strips.HEIGHT
_FEWEST = 4096  # entries; fewer do not pay for loading the kernel
_FEWEST_EXPONENTIALS = 100_000  # the same for eˣ, which is called less often


@kernel
def _softplus(x: Vector) -> np.ndarray:
    """max(x, 0) + log(1 + exp(−|x|))."""
    padded = np.zeros(-(-len(x) // _STRIP) * _STRIP)
    for i in range(len(x)):
        padded[i] = abs(x[i])
    for start in range(0, len(padded), _STRIP):
        strips.store(padded, start, strips.log1p(strips.decay(strips.load(padded, start))))
    for i in range(len(x)):
        padded[i] += max(x[i], 0.0)
    for i in range(len(x)):
        if not x[i] > -100:  # `decay` gives zero from there on, and for NaN
            padded[i] = math.exp(x[i])
    return padded[: len(x)]


@kernel
def _exponential(x: Vector) -> np.ndarray:
    """exp(−|x|), or its reciprocal where x is positive."""
    result, strip = np.empty(len(x)), np.zeros(_STRIP)
    for start in range(0, len(x), _STRIP):
        first, count = np.uint64(start), np.uint64(min(_STRIP, len(x) - start))
        for i in range(count):
            strip[i] = abs(x[first + i])
        strips.store(strip, 0, strips.decay(strips.load(strip, 0)))
        for i in range(count):
            result[first + i] = 1 / strip[i] if x[first + i] > 0 else strip[i]
    for i in range(len(x)):
        if not abs(x[i]) < 100:  # `decay` gives zero from there on, and for NaN
            result[i] = math.exp(x[i])
    return result


def exponential(x: np.ndarray | float) -> np.ndarray:
    if not isinstance(x, np.ndarray) or x.size < _FEWEST_EXPONENTIALS or x.dtype != np.float64:
        return np.exp(x)
    return _exponential(np.ravel(x)).reshape(x.shape)


def softplus(x: np.ndarray) -> np.ndarray:
    if x.size < _FEWEST or x.dtype != np.float64:
        return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))  # faster than np.logaddexp
    return _softplus(np.ravel(x)).reshape(x.shape)
