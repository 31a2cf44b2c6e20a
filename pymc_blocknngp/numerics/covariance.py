"""One block's covariance matrix, and the contraction of a gradient with its derivatives.

A covariance is a `program` with a flat vector of `parameters`:

    C(x, x') = Σ_terms Π_factors variance · ρ(|A (x − x')|²).

Row f of the program is (term, kind, rotated, time, scaling) for factor f, whose parameters are the record
(variance, ν, a, α, β, τ, A row by row). A is diagonal unless `rotated`. If `time` is a column, the factor is
Gneiting's ψ^−τ ρ(r² / ψ^β), with ψ = 1 + |a Δt|^2α. With an empty program the parameters are the blocks'
matrices themselves, computed elsewhere: the general path.
"""

import math

import numpy as np
from numba.extending import register_jitable

from pymc_blocknngp.numerics import tiles
from pymc_blocknngp.numerics.compiled import Index, Matrix, OutVector, Table, Vector, kernel
from pymc_blocknngp.numerics.dense import tile_count, upper, workspace
from pymc_blocknngp.numerics.matern import TABLE_SIZE, tabulate

MATERN12, MATERN32, MATERN52, EXPQUAD, WHITE, SPHERICAL, MATERN = range(7)
METRIC = 6  # where A starts in a record
_TINY = 1e-280  # added to r², so that 1/r is finite where it multiplies a distance of zero
_ROOT3, _ROOT5 = math.sqrt(3), math.sqrt(5)


@register_jitable
def record_size(d: int) -> int:
    return METRIC + d * d


@kernel
def _kept_tiles(program: Table) -> int:
    """Tiles kept a factor for the gradient: ρ, dρ/dr², and, where some factor has them, dρ/d(ν, a, α, β, τ)."""
    count = 2
    for f in range(len(program)):
        count = max(count, 7 if program[f, 3] >= 0 else 3 if program[f, 1] == MATERN else 2)
    return count


@kernel
def covariance_workspace(
    program: Table, parameters: Vector, d: int, t: int, keep: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Scratch for the coordinates and, if `keep`, for what the gradient needs again; and the Matérn tables."""
    factors, kept = len(program), _kept_tiles(program)
    tables = workspace(2 * TABLE_SIZE * factors if kept > 2 else 0)
    for f in range(factors):
        if program[f, 1] == MATERN:
            tabulate(parameters[f * record_size(d) + 1], tables[2 * TABLE_SIZE * f :])
    return workspace(8 * t * d * (factors + 1)), workspace(factors * kept * upper(0, 8 * t) if keep else 0), tables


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
                weight = parameters[f * record_size(d) + METRIC + c * d + e]
                source = points[e * m :]
                for i in range(m):
                    mapped[i] += weight * source[i]


@kernel
def fill(
    sites: Matrix, rows: Index, program: Table, parameters: Vector, tables: Vector, points: OutVector,
    kept: OutVector, out: OutVector,
) -> None:  # fmt: skip
    """Write the covariance of `sites[rows]` to `out`. Entries in the padding are arbitrary."""
    t, d, factors = tile_count(len(rows)), sites.shape[1], len(program)
    keep, slots = len(kept) > 0, _kept_tiles(program)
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

                saved, record, time = slots * (offset * factors + 64 * f), f * record_size(d), program[f, 3]
                log_lag = lag = log_psi = by_nu = tiles.full(0.0)
                if time >= 0:
                    step = parameters[record + 2] * tiles.differences(points, 8 * (time * t + i), 8 * (time * t + j))
                    log_lag = tiles.log(step * step + _TINY)
                    lag = tiles.decay(-parameters[record + 3] * log_lag)
                    log_psi = tiles.log(1.0 + lag)
                    r2 = r2 * tiles.decay(parameters[record + 4] * log_psi) + _TINY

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
                elif kind == SPHERICAL:
                    r = tiles.sqrt(tiles.minimum(r2, 1.0))
                    rho = 1.0 + r * (0.5 * r * r - 1.5)
                    slope = 0.75 * (r - 1.0 / r) if keep else rho
                elif kind == MATERN:
                    slope = rho = tiles.look_up(tables, 2 * TABLE_SIZE * f, r2)
                    if keep:
                        slope = tiles.look_up_slope(tables, 2 * TABLE_SIZE * f, r2)
                        by_nu = tiles.look_up(tables, (2 * f + 1) * TABLE_SIZE, r2)
                else:
                    r = _ROOT5 * tiles.sqrt(r2)
                    falling = tiles.decay(r)
                    rho, slope = (1.0 + r + (5 / 3) * r2) * falling, (-5 / 6) * (1.0 + r) * falling

                if time >= 0:
                    alpha, beta, tau = parameters[record + 3], parameters[record + 4], parameters[record + 5]
                    fading = tiles.decay(tau * log_psi)
                    rho, by_nu, by_log_r2 = fading * rho, fading * by_nu, fading * slope * r2
                    if keep:
                        slope = fading * slope * tiles.decay(beta * log_psi)
                        by_log_lag = (-tau * rho - beta * by_log_r2) * lag / (1.0 + lag)
                        tiles.store(kept, saved + 192, by_log_lag * (2 * alpha / parameters[record + 2]))
                        tiles.store(kept, saved + 256, by_log_lag * log_lag)
                        tiles.store(kept, saved + 320, -1.0 * log_psi * by_log_r2)
                        tiles.store(kept, saved + 384, -1.0 * log_psi * rho)
                if keep:
                    tiles.store(kept, saved, rho)
                    tiles.store(kept, saved + 64, slope)
                    if slots > 2:
                        tiles.store(kept, saved + 128, by_nu)

                # A term's running product waits in the spare tile after the matrix.
                value = rho * parameters[record]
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
    slots = _kept_tiles(program)
    stride = 64 * slots * factors
    for f in range(factors):
        variance, by_variance = parameters[f * size], tiles.full(0.0)
        for index in range(t * (t + 1) // 2):
            weight = tiles.load(gradient, 64 * index)
            for g in range(factors):
                if g != f and program[g, 0] == program[f, 0]:
                    weight *= parameters[g * size] * tiles.load(kept, index * stride + 64 * slots * g)
            saved = index * stride + 64 * slots * f
            by_variance += weight * tiles.load(kept, saved)
            for slot in range(2, slots):
                out[f * size + slot - 1] += variance * tiles.total(weight * tiles.load(kept, saved + 64 * slot))
            tiles.store(kept, saved + 64, weight * tiles.load(kept, saved + 64))
        out[f * size] += tiles.total(by_variance)

        # ∂r²/∂A = 2AΔΔᵀ
        metric = f * size + METRIC
        for c in range(d):
            for e in range(d):
                if program[f, 2] or (c == e and parameters[metric + c * d + c] != 0):
                    moment = _moment(points, t, c, e, kept, 64 * slots * f + 64, stride)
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
