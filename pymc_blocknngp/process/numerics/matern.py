"""The Matérn correlation for any smoothness, as a table of polynomials in s = r².

It is a scale mixture, ρ(s) = E exp(−s / 2t) with t ~ Gamma(ν, rate ν), which the trapezoidal rule in log t
gives to rounding. With six values of t to an octave, each Gaussian's polynomials are those of another,
some octaves along, so the table for a new ν is a weighted sum of rows made once. Bessel's K takes a hundred
times as long an entry, and has no derivative in ν.
"""

import math

import numpy as np

from pymc_blocknngp.process.numerics import strips
from pymc_blocknngp.process.numerics.compiled import OutVector, Vector, kernel
from pymc_blocknngp.process.numerics.dense import workspace

SMOOTHNESS = (0.05, 25.0)
_OCTAVES = strips.LAST_OCTAVE - strips.FIRST_OCTAVE + 1
TABLE_SIZE = 64 * _OCTAVES  # an octave has eight pieces of eight coefficients
_STEPS = 6
_LOWEST, _HIGHEST = _STEPS * (strips.FIRST_OCTAVE - 8), _STEPS * 11  # t = 2^(k/6) for k in this range
_SHIFT = _STEPS * strips.FIRST_OCTAVE - _HIGHEST


def _gaussian_rows() -> np.ndarray:
    """Row m − _SHIFT holds the pieces of exp(−2^(m/6) x / 2) for x in [1, 2)."""
    nodes = np.cos(np.pi * (np.arange(8) + 0.5) / 8)
    x = 1 + (np.arange(8)[:, None] + (nodes + 1) / 2) / 8
    exponents = -0.5 * np.exp2(np.arange(_SHIFT, _STEPS * 8) / _STEPS)[:, None, None] * x
    near_one = exponents[:, :1, :1] > -1  # fitting exp − 1 there keeps the digits of a correlation near one
    values = np.where(near_one, np.expm1(exponents), np.exp(exponents))
    pieces = np.linalg.solve(np.vander(nodes, increasing=True), values[..., None])[..., 0]
    pieces[..., :1] += near_one
    return pieces.reshape(-1, 64)


_ROWS = _gaussian_rows()


@kernel
def tabulate(nu: float, out: OutVector) -> None:
    """Add the table of ρ, and after it that of dρ/dν, to zeros."""
    digamma, y = -math.log(nu), nu  # ψ(ν) − log ν, by recurrence and then its asymptotic series
    while y < 20:
        digamma, y = digamma - 1 / y, y + 1
    digamma += (
        math.log(y) - 0.5 / y - (1 / 12 - (1 / 120 - (1 / 252 - 1 / (240 * y * y)) / (y * y)) / (y * y)) / (y * y)
    )
    step = math.log(2) / _STEPS
    for k in range(_LOWEST, _HIGHEST):
        shape = k * step - math.expm1(k * step)
        weight = step * math.exp(nu * (math.log(nu) - 1 + shape) - math.lgamma(nu))
        if weight > 1e-22:
            by_nu = weight * (shape - digamma)
            for octave in range(
                1, min(_OCTAVES - 1, (len(_ROWS) + _SHIFT + k - 1) // _STEPS + 1 - strips.FIRST_OCTAVE)
            ):
                row = _ROWS[_STEPS * (octave + strips.FIRST_OCTAVE) - k - _SHIFT]
                values, slopes = out[64 * octave :], out[TABLE_SIZE + 64 * octave :]
                for i in range(64):
                    values[i] += weight * row[i]
                    slopes[i] += by_nu * row[i]
    out[:64:8] = 1.0  # the first octave stands for a distance of zero, and the last for an infinite one


@kernel
def correlations(squared: Vector, nu: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """ρ, dρ/ds and dρ/dν at each s; NaN for a smoothness that is out of range."""
    n, size = len(squared), 64 * ((len(squared) + 63) // 64)
    rho, slope, by_nu = np.full(size, np.nan), np.full(size, np.nan), np.full(size, np.nan)
    if SMOOTHNESS[0] <= nu <= SMOOTHNESS[1]:
        table = workspace(2 * TABLE_SIZE)
        tabulate(nu, table)
        for i in range(size):
            rho[i] = squared[i] if i < n else 0.0
        for offset in range(0, size, 8 * strips.HEIGHT):
            s = strips.load(rho, offset)
            strips.store(rho, offset, strips.look_up(table, 0, s) + 0.0 * s)  # a NaN stays one
            strips.store(slope, offset, strips.look_up_slope(table, 0, s))
            strips.store(by_nu, offset, strips.look_up(table, TABLE_SIZE, s))
    return rho[:n].copy(), slope[:n].copy(), by_nu[:n].copy()
