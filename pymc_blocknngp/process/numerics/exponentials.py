"""eˣ and log(1 + eˣ) on vector registers. Without AVX-512, NumPy's `exp` and `log1p` take one entry at a time.

The first is most of the work of a log link, and the second most of a logit's likelihood.
"""

import math

import numpy as np

from pymc_blocknngp.process.numerics import strips
from pymc_blocknngp.process.numerics.compiled import Vector, kernel
from pymc_blocknngp.process.numerics.strips import DECAY_CUTOFF

_STRIP_SIZE = 8 * strips.HEIGHT
_FEWEST_FOR_SOFTPLUS = 4096  # entries; fewer do not pay for loading the kernel
_FEWEST_FOR_EXPONENTIAL = 100_000  # entries; eˣ is called less often, so it takes more to pay for loading its kernel


@kernel
def _softplus(x: Vector) -> np.ndarray:
    """Return log(1 + eˣ) = max(x, 0) + log(1 + exp(−|x|)) for each entry, in which nothing overflows."""
    n_strips = (len(x) + _STRIP_SIZE - 1) // _STRIP_SIZE
    padded = np.zeros(n_strips * _STRIP_SIZE)
    for i in range(len(x)):
        padded[i] = abs(x[i])
    for start in range(0, len(padded), _STRIP_SIZE):
        decayed = strips.decay(strips.load(padded, start))
        strips.store(padded, start, strips.log1p(decayed))
    for i in range(len(x)):
        padded[i] += max(x[i], 0.0)
    # `decay` gives zero beyond its cutoff, and for NaN. So far below zero, log(1 + eˣ) rounds to eˣ.
    for i in range(len(x)):
        if not x[i] > -DECAY_CUTOFF:
            padded[i] = math.exp(x[i])
    return padded[: len(x)]


@kernel
def _exponential(x: Vector) -> np.ndarray:
    """Return eˣ for each entry, as exp(−|x|), or as its reciprocal where x is positive."""
    result = np.empty(len(x))
    buffer = np.zeros(_STRIP_SIZE)
    for start in range(0, len(x), _STRIP_SIZE):
        first = np.uint64(start)
        count = np.uint64(min(_STRIP_SIZE, len(x) - start))
        for i in range(count):
            buffer[i] = abs(x[first + i])
        strips.store(buffer, 0, strips.decay(strips.load(buffer, 0)))
        for i in range(count):
            result[first + i] = 1 / buffer[i] if x[first + i] > 0 else buffer[i]
    # `decay` gives zero beyond its cutoff, and for NaN.
    for i in range(len(x)):
        if not abs(x[i]) < DECAY_CUTOFF:
            result[i] = math.exp(x[i])
    return result


def exponential(x: np.ndarray | float) -> np.ndarray:
    """Return eˣ, in the shape of x. Only a large array of doubles goes to the kernel, and all else to NumPy."""
    if not isinstance(x, np.ndarray) or x.size < _FEWEST_FOR_EXPONENTIAL or x.dtype != np.float64:
        return np.exp(x)
    return _exponential(np.ravel(x)).reshape(x.shape)


def softplus(x: np.ndarray) -> np.ndarray:
    """Return log(1 + eˣ), in the shape of x. Only a large array of doubles goes to the kernel."""
    if x.size < _FEWEST_FOR_SOFTPLUS or x.dtype != np.float64:
        return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))  # faster than np.logaddexp
    return _softplus(np.ravel(x)).reshape(x.shape)
