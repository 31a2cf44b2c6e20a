"""log(1 + eˣ) on vector registers. It is most of a logit's likelihood, and NumPy's `exp` and `log1p` are scalar."""

import math

import numpy as np

from pymc_blocknngp.numerics import strips
from pymc_blocknngp.numerics.compiled import Vector, kernel

_STRIP = 8 * strips.HEIGHT
_FEWEST = 4096  # entries; fewer do not pay for loading the kernel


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


def softplus(x: np.ndarray) -> np.ndarray:
    if x.size < _FEWEST or x.dtype != np.float64:
        return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))  # faster than np.logaddexp
    return _softplus(np.ravel(x)).reshape(x.shape)
