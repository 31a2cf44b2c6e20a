"""The derivatives of the digamma function. SciPy's go through Hurwitz's zeta, and are three times slower."""

import math
from typing import Any

import numpy as np
from scipy import special

from pymc_blocknngp.process.numerics.compiled import Vector, kernel

_FAR, _TERMS, _HIGHEST = 12.0, 9, 4  # from there so many terms of the asymptotic series are exact, up to this order
_BERNOULLI = special.bernoulli(2 * _TERMS)[2::2]


@kernel
def _zeta(order: int, series: Vector, values: Vector) -> np.ndarray:
    """Σₖ (x + k)^−(order + 1) for each positive x."""
    result = np.empty(len(values))
    for i, x in enumerate(values):
        total = tail = 0.0
        while x < _FAR:
            total, x = total + (1 / x) ** (order + 1), x + 1
        step = 1 / x
        for term in series[::-1]:
            tail = (tail + term) * step * step
        result[i] = total + step**order * (1 / order + 0.5 * step + tail)
    return result


def polygamma(order: Any, x: np.ndarray) -> np.ndarray:
    """As `scipy.special.polygamma`, which serves the rare cases and a few values."""
    if np.size(order) != 1 or not 1 <= (n := int(np.ravel(order)[0])) <= _HIGHEST or x.size < 64 or not (x > 0).all():
        return special.polygamma(order, x)
    series = _BERNOULLI * [math.comb(2 * k + n - 1, n) / (2 * k) for k in range(1, _TERMS + 1)]
    return (-1) ** (n + 1) * math.factorial(n) * _zeta(n, series, x.astype(float).ravel()).reshape(x.shape)
