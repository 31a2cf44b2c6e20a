"""One block's covariance matrix, and the contraction of a gradient with its derivatives.

A covariance is a `program` with a flat vector of `parameters`:

    C(x, x') = Σ_terms Π_factors variance · ρ(|A (x − x')|²).

Row f of the program is (term, kind, rotated) for factor f, and the factor's parameters are the record
(variance, A row by row). A is diagonal unless `rotated`. With an empty program the parameters are the
blocks' matrices themselves, computed elsewhere: the general path.
"""

import math

import numpy as np
from numba.extending import register_jitable

from pymc_blocknngp.numerics import tiles
from pymc_blocknngp.numerics.compiled import Index, Matrix, OutVector, Table, Vector, kernel
from pymc_blocknngp.numerics.dense import tile_count, upper, workspace

MATERN12, MATERN32, MATERN52, EXPQUAD, WHITE = range(5)
_METRIC = 1  # where A starts in a record
_KEPT = 2  # tiles kept a factor for the gradient: ρ and dρ/dr²
_TINY = 1e-280  # added to r², so that 1/r is finite where it multiplies a distance of zero
_ROOT3, _ROOT5 = math.sqrt(3), math.sqrt(5)


@register_jitable
def record_size(d: int) -> int:
    return _METRIC + d * d


@kernel
def covariance_workspace(program: Table, d: int, t: int, keep: bool) -> tuple[np.ndarray, np.ndarray]:
    """Scratch for the coordinates and, if `keep`, for what the gradient needs again."""
    factors = len(program)
    return workspace(8 * t * d * (factors + 1)), workspace(factors * _KEPT * upper(0, 8 * t) if keep else 0)


@kernel
def _place(sites: Matrix, rows: Index, parameters: Vector, factors: int, points: OutVector) -> None:
    """Write x, then each factor's Ax, one coordinate after another. Centring keeps far origins exact."""
    m, d = 8 * tile_count(len(rows)), sites.shape[1]
    for c in range(d):
        origin = sites[rows[0], c]
        for i in range(m):
            points[c * m + i] = sites[rows[i], c] - origin if i < len(rows) else 0.0
    for f in range(factors):
        for c in range(d):
            mapped = points[((f + 1) * d + c) * m :]
            for i in range(m):
                mapped[i] = 0.0
            for e in range(d):
                weight = parameters[f * record_size(d) + _METRIC + c * d + e]
                source = points[e * m :]
                for i in range(m):
                    mapped[i] += weight * source[i]


@kernel
def fill(
    sites: Matrix, rows: Index, program: Table, parameters: Vector, points: OutVector, kept: OutVector,
    out: OutVector,
) -> None:  # fmt: skip
    """Write the covariance of `sites[rows]` to `out`. Entries in the padding are arbitrary."""
    t, d, factors = tile_count(len(rows)), sites.shape[1], len(program)
    keep = len(kept) > 0
    _place(sites, rows, parameters, factors, points)
    for j in range(t):
        for i in range(j + 1):
            offset = upper(8 * i, 8 * j)
            for f in range(factors):
                kind = program[f, 1]
                r2 = tiles.full(_TINY)
                for c in range(d):
                    start = ((f + 1) * d + c) * 8 * t
                    step = tiles.differences(points, start + 8 * i, start + 8 * j)
                    r2 += step * step

                saved = _KEPT * (offset * factors + 64 * f)
                if kind == WHITE:
                    rho, slope = tiles.identity(1.0 if i == j else 0.0), tiles.full(0.0)
                elif kind == EXPQUAD:
                    rho = tiles.decay(0.5 * r2)
                    slope = -0.5 * rho
                elif kind == MATERN12:
                    r = tiles.sqrt(r2)
                    rho = tiles.decay(r)
                    slope = -0.5 * rho / r if keep else rho
                elif kind == MATERN32:
                    r = _ROOT3 * tiles.sqrt(r2)
                    falling = tiles.decay(r)
                    rho, slope = (1.0 + r) * falling, -1.5 * falling
                else:
                    r = _ROOT5 * tiles.sqrt(r2)
                    falling = tiles.decay(r)
                    rho, slope = (1.0 + r + (5 / 3) * r2) * falling, (-5 / 6) * (1.0 + r) * falling
                if keep:
                    tiles.store(kept, saved, rho)
                    tiles.store(kept, saved + 64, slope)

                # A term's running product waits in the spare tile after the matrix.
                value = rho * parameters[f * record_size(d)]
                spare = upper(0, 8 * t)
                if f > 0 and program[f - 1, 0] == program[f, 0]:
                    value *= tiles.load(out, spare)
                if f + 1 < factors and program[f + 1, 0] == program[f, 0]:
                    tiles.store(out, spare, value)
                elif program[f, 0] == 0:
                    tiles.store(out, offset, value)
                else:
                    tiles.store(out, offset, value + tiles.load(out, offset))


@kernel
def _moment(points: Vector, t: int, c: int, e: int, weights: Vector, start: int, stride: int) -> float:
    """Σ_ij W_ij (x_ic − x_jc)(x_ie − x_je), where W's tiles lie `stride` apart."""
    result = tiles.full(0.0)
    for j in range(t):
        for i in range(j + 1):
            first = tiles.differences(points, 8 * (c * t + i), 8 * (c * t + j))
            second = first if c == e else tiles.differences(points, 8 * (e * t + i), 8 * (e * t + j))
            result += tiles.load(weights, start) * first * second
            start += stride
    return tiles.total(result)


@kernel
def contract(
    t: int, d: int, program: Table, parameters: Vector, points: Vector, kept: OutVector, gradient: Vector,
    out: OutVector,
) -> None:  # fmt: skip
    """Add Σ_ij G_ij ∂C_ij/∂parameters to `out`, from what `fill` left in `points` and `kept`."""
    factors, size = len(program), record_size(d)
    stride = 64 * _KEPT * factors
    for f in range(factors):
        variance, by_variance = parameters[f * size], tiles.full(0.0)
        for index in range(t * (t + 1) // 2):
            weight = tiles.load(gradient, 64 * index)
            for g in range(factors):
                if g != f and program[g, 0] == program[f, 0]:
                    weight *= parameters[g * size] * tiles.load(kept, index * stride + 64 * _KEPT * g)
            saved = index * stride + 64 * _KEPT * f
            by_variance += weight * tiles.load(kept, saved)
            tiles.store(kept, saved + 64, weight * tiles.load(kept, saved + 64))
        out[f * size] += tiles.total(by_variance)

        # ∂r²/∂A = 2AΔΔᵀ
        metric = f * size + _METRIC
        for c in range(d):
            for e in range(d):
                if program[f, 2] or (c == e and parameters[metric + c * d + c] != 0):
                    moment = _moment(points, t, c, e, kept, 64 * _KEPT * f + 64, stride)
                    for a in range(d):
                        out[metric + a * d + e] += 2 * variance * parameters[metric + a * d + c] * moment


@kernel
def copy_given(matrix: Vector, stride: int, size: int, out: OutVector) -> None:
    """The general path's `fill`: copy a row-major matrix into tiles."""
    for column in range(size):
        for row in range(min(size, 8 * tile_count(column + 1))):
            out[upper(row, column)] = matrix[row * stride + column]


@kernel
def return_given(gradient: Vector, stride: int, size: int, out: OutVector) -> None:
    """The general path's `contract`: the transpose of `copy_given`."""
    for column in range(size):
        for row in range(min(size, 8 * tile_count(column + 1))):
            out[row * stride + column] = gradient[upper(row, column)]
