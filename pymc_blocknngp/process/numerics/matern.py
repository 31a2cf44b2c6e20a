"""The Matérn correlation for any smoothness ν, as a table of polynomials in the squared distance s = r².

The table covers s by octaves, and each octave by eight polynomial pieces of degree seven; `strips.look_up` reads it.

The correlation is a scale mixture of Gaussians, ρ(s) = E exp(−s / 2t) with t ~ Gamma(ν, rate ν). The trapezoidal rule
in log t gives this mean to rounding. With six values of t to an octave, each Gaussian's polynomials are those of
another, some octaves along. So the table for a new ν is a weighted sum of rows that are made once. Bessel's K takes a
hundred times as long an entry, and has no derivative in ν.
"""

import math

import numpy as np
from numba.extending import register_jitable

from pymc_blocknngp.process.numerics import strips
from pymc_blocknngp.process.numerics.compiled import OutVector, Vector, kernel
from pymc_blocknngp.process.numerics.dense import workspace

SMOOTHNESS = (0.05, 25.0)  # the least and the greatest ν that may be tabulated

_OCTAVES = strips.LAST_OCTAVE - strips.FIRST_OCTAVE + 1
_OCTAVE_SIZE = 64  # an octave has eight pieces of eight coefficients
TABLE_SIZE = _OCTAVE_SIZE * _OCTAVES

# The trapezoidal rule has the nodes t = 2^(k/6), for k from _FIRST_NODE up to but not including _END_NODE.
_NODES_PER_OCTAVE = 6
_FIRST_NODE = _NODES_PER_OCTAVE * (strips.FIRST_OCTAVE - 8)
_END_NODE = _NODES_PER_OCTAVE * 11
_LEAST_WEIGHT = 1e-22  # a node with no more weight than this is skipped

# The Gaussians exp(−2^(m/6) x / 2) are tabulated for m from _FIRST_GAUSSIAN up to but not including _END_GAUSSIAN.
# Those beyond are under exp(−128), and count as zero.
_FIRST_GAUSSIAN = _NODES_PER_OCTAVE * strips.FIRST_OCTAVE - _END_NODE
_END_GAUSSIAN = _NODES_PER_OCTAVE * 8

_ASYMPTOTIC_FROM = 20  # the argument from which the digamma function is taken from its asymptotic series


def _gaussian_rows() -> np.ndarray:
    """Return a matrix whose row m − _FIRST_GAUSSIAN holds the pieces of exp(−2^(m/6) x / 2), for x in [1, 2).

    Each piece interpolates at eight Chebyshev nodes, and has its coefficients in increasing order.
    """
    nodes = np.cos(np.pi * (np.arange(8) + 0.5) / 8)
    x = 1 + (np.arange(8)[:, None] + (nodes + 1) / 2) / 8  # (pieces, nodes)
    rates = np.exp2(np.arange(_FIRST_GAUSSIAN, _END_GAUSSIAN) / _NODES_PER_OCTAVE)
    exponents = -0.5 * rates[:, None, None] * x

    # Where a Gaussian is near one, fitting exp − 1 and adding the one afterwards keeps its digits.
    is_near_one = exponents[:, :1, :1] > -1
    values = np.where(is_near_one, np.expm1(exponents), np.exp(exponents))
    pieces = np.linalg.solve(np.vander(nodes, increasing=True), values[..., None])[..., 0]
    pieces[..., :1] += np.where(is_near_one, 1.0, 0.0)
    return pieces.reshape(-1, _OCTAVE_SIZE)


_GAUSSIAN_ROWS = _gaussian_rows()


@register_jitable
def _digamma_minus_log(nu: float) -> float:
    """Return ψ(ν) − log ν, by the recurrence ψ(y) = ψ(y + 1) − 1/y and then the asymptotic series of ψ(y)."""
    total = -math.log(nu)
    y = nu
    while y < _ASYMPTOTIC_FROM:
        total = total - 1 / y
        y = y + 1
    series = (1 / 12 - (1 / 120 - (1 / 252 - 1 / (240 * y * y)) / (y * y)) / (y * y)) / (y * y)
    total += math.log(y) - 0.5 / y - series
    return total


@kernel
def tabulate(nu: float, out: OutVector) -> None:
    """Write the table of ρ, and after it that of dρ/dν, to `out`, which must hold 2 · TABLE_SIZE zeros.

    A node t has the weight w = h exp(ν (log ν + log t − t)) / Γ(ν), which is the density of log t times the rule's
    step h. So dw/dν = w (log t − t + 1 − ψ(ν) + log ν).
    """
    digamma_minus_log = _digamma_minus_log(nu)
    step = math.log(2) / _NODES_PER_OCTAVE
    for node in range(_FIRST_NODE, _END_NODE):
        log_shape = node * step - math.expm1(node * step)  # log t − t + 1
        weight = step * math.exp(nu * (math.log(nu) - 1 + log_shape) - math.lgamma(nu))
        if weight > _LEAST_WEIGHT:
            weight_by_nu = weight * (log_shape - digamma_minus_log)
            # From this octave on, the node's Gaussian counts as zero.
            end_octave = (_END_GAUSSIAN + node - 1) // _NODES_PER_OCTAVE + 1 - strips.FIRST_OCTAVE
            for octave in range(1, min(_OCTAVES - 1, end_octave)):
                gaussian = _NODES_PER_OCTAVE * (octave + strips.FIRST_OCTAVE) - node
                row = _GAUSSIAN_ROWS[gaussian - _FIRST_GAUSSIAN]
                rho = out[_OCTAVE_SIZE * octave :]
                rho_by_nu = out[TABLE_SIZE + _OCTAVE_SIZE * octave :]
                for i in range(_OCTAVE_SIZE):
                    rho[i] += weight * row[i]
                    rho_by_nu[i] += weight_by_nu * row[i]
    # The first octave stands for a distance of zero, where ρ is one. The last stands for an infinite one, and stays 0.
    out[:_OCTAVE_SIZE:8] = 1.0


@kernel
def correlations(squared: Vector, nu: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return ρ, dρ/ds and dρ/dν at each `squared` distance s. All are NaN for a smoothness that is out of range."""
    count = len(squared)
    padded_count = 64 * ((count + 63) // 64)  # whole tiles
    rho = np.full(padded_count, np.nan)
    slope = np.full(padded_count, np.nan)
    by_nu = np.full(padded_count, np.nan)
    if SMOOTHNESS[0] <= nu <= SMOOTHNESS[1]:
        table = workspace(2 * TABLE_SIZE)
        tabulate(nu, table)
        # `rho` holds the padded distances, until each strip is overwritten by its correlations.
        for i in range(padded_count):
            rho[i] = squared[i] if i < count else 0.0
        for offset in range(0, padded_count, 8 * strips.HEIGHT):
            s = strips.load(rho, offset)
            strips.store(rho, offset, strips.look_up(table, 0, s) + 0.0 * s)  # adding 0 · s passes a NaN on
            strips.store(slope, offset, strips.look_up_slope(table, 0, s))
            strips.store(by_nu, offset, strips.look_up(table, TABLE_SIZE, s))
    return rho[:count].copy(), slope[:count].copy(), by_nu[:count].copy()
