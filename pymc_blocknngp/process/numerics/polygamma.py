"""The derivatives of the digamma function. SciPy's go through Hurwitz's zeta, and are three times slower."""

import math

import numpy as np
from scipy import special

from pymc_blocknngp.process.numerics.compiled import Vector, kernel

# From _SERIES_START on, _SERIES_TERMS terms of the asymptotic series are exact, for orders up to _HIGHEST_ORDER.
_SERIES_START = 12.0
_SERIES_TERMS = 9
_HIGHEST_ORDER = 4
_FEWEST_VALUES = 64  # a smaller array is left to SciPy
_EVEN_BERNOULLI_NUMBERS = special.bernoulli(2 * _SERIES_TERMS)[2::2]  # B₂, B₄, …


@kernel
def _hurwitz_zeta(n: int, coefficients: Vector, values: Vector) -> np.ndarray:
    """Return ζ(n + 1, x) = Σⱼ (x + j)^−(n + 1), over j = 0, 1, …, for each positive value x.

    Terms are added one by one until x reaches `_SERIES_START`. The Euler–Maclaurin formula gives the rest, as
    x⁻ⁿ (1/n + 1/(2x) + Σₖ cₖ x⁻²ᵏ), with the `coefficients` c₁, c₂, ….
    """
    result = np.empty(len(values))
    for i, x in enumerate(values):
        first_terms = 0.0
        while x < _SERIES_START:
            first_terms += (1 / x) ** (n + 1)
            x += 1
        reciprocal = 1 / x
        series = 0.0
        for coefficient in coefficients[::-1]:
            series = (series + coefficient) * reciprocal * reciprocal
        result[i] = first_terms + reciprocal**n * (1 / n + 0.5 * reciprocal + series)
    return result


def polygamma(order: int | np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return ψ⁽ⁿ⁾(x) = (−1)ⁿ⁺¹ n! ζ(n + 1, x) for the order n, as `scipy.special.polygamma` does.

    SciPy still serves small arrays and the rare cases: several orders, an order of zero or a high one, and any x that
    is not positive.
    """
    if np.size(order) != 1:
        return special.polygamma(order, x)
    n = int(np.ravel(order)[0])
    if not 1 <= n <= _HIGHEST_ORDER or x.size < _FEWEST_VALUES or not (x > 0).all():
        return special.polygamma(order, x)
    weights = [math.comb(2 * k + n - 1, n) / (2 * k) for k in range(1, _SERIES_TERMS + 1)]
    coefficients = _EVEN_BERNOULLI_NUMBERS * weights
    signed_factorial = (-1) ** (n + 1) * math.factorial(n)
    return signed_factorial * _hurwitz_zeta(n, coefficients, x.astype(float).ravel()).reshape(x.shape)
