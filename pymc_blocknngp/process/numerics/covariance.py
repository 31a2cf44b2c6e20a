"""One block's covariance matrix, and the contraction of a gradient with its derivatives.

A covariance is a `program` with a flat vector of `parameters`:

    C(x, x') = Σ_terms Π_factors variance · ρ(|A (x − x')|²).

Row f of the program is (term, kind, rotated, time, scaling) for factor f, whose parameters are the record
(variance, ν, a, α, β, τ, A row by row). A is diagonal unless `rotated`. If `time` is a column, the factor is
Gneiting's ψ^−τ ρ(r² / ψ^β), with ψ = 1 + |a Δt|^2α. With an empty program the parameters are the blocks'
matrices themselves, computed elsewhere: the general path.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from pymc_blocknngp.process.numerics import strips
from pymc_blocknngp.process.numerics.compiled import Index, Matrix, OutVector, Table, Vector, kernel
from pymc_blocknngp.process.numerics.dense import tile_count, upper, workspace
from pymc_blocknngp.process.numerics.matern import TABLE_SIZE, tabulate

MATERN12, MATERN32, MATERN52, EXPQUAD, WHITE, SPHERICAL, MATERN = range(7)
METRIC = 6  # where A starts in a record
_TINY = 1e-280  # added to r², so that 1/r is finite where it multiplies a distance of zero
_STEP = 8 * strips.HEIGHT


def is_rough(program: np.ndarray) -> bool:
    """Whether the field has no derivative, so that its nearest sites screen off the others."""
    return len(program) > 0 and bool(np.isin(program[:, 1], (MATERN12, SPHERICAL, WHITE)).all())


@register_jitable
def record_size(d: int) -> int:
    return METRIC + d * d


@register_jitable
def matrix_room(program: np.ndarray, t: int) -> int:
    """The length of what `fill` writes to."""
    return upper(0, 8 * t) * max(1, min(len(program), 3))


@register_jitable
def _derivatives(program: np.ndarray, f: int) -> int:
    """Matrices that a factor keeps for the gradient: ρ, dρ/dr², and, where it has them, dρ/d(ν, a, α, β, τ)."""
    return 7 if program[f, 3] >= 0 else 3 if program[f, 1] == MATERN else 2


@kernel
def _kept_matrices(program: Table) -> int:
    count = 2
    for f in range(len(program)):
        count = max(count, _derivatives(program, f))
    return count


@kernel
def covariance_workspace(
    program: Table, parameters: Vector, d: int, t: int, keep: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Scratch for the coordinates and, if `keep`, for what the gradient needs again; and the Matérn tables."""
    factors, kept = len(program), _kept_matrices(program)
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


@register_jitable(inline="always")
def _squared_distances(points: np.ndarray, start: int, t: int, d: int, row: int, j: int) -> Any:
    result = strips.full(_TINY)
    for c in range(d):
        step = strips.differences(points, start + 8 * t * c + row, start + 8 * (t * c + j))
        result += step * step
    return result


@register_jitable(inline="always")
def _correlation(kind: int, r2: Any, tables: np.ndarray, f: int, keep: bool) -> tuple[Any, Any]:
    """ρ and, if `keep`, dρ/dr²."""
    if kind == MATERN12:
        r = strips.sqrt(r2)
        rho = strips.decay(r)
        slope = -0.5 * rho / r if keep else rho
    elif kind == MATERN32:
        r = strips.sqrt(3.0 * r2)
        falling = strips.decay(r)
        rho, slope = falling + r * falling, -1.5 * falling
    elif kind == MATERN52:
        r = strips.sqrt(5.0 * r2)
        falling = strips.decay(r)
        rho, slope = (1.0 + r + (5 / 3) * r2) * falling, (-5 / 6) * (1.0 + r) * falling
    elif kind == EXPQUAD:
        rho = strips.decay(0.5 * r2)
        slope = -0.5 * rho
    elif kind == SPHERICAL:
        r = strips.sqrt(strips.minimum(r2, 1.0))
        rho = 1.0 + r * (0.5 * r * r - 1.5)
        slope = 0.75 * (r - 1.0 / r) if keep else rho
    else:
        rho = strips.look_up(tables, 2 * TABLE_SIZE * f, r2)
        slope = strips.look_up_slope(tables, 2 * TABLE_SIZE * f, r2) if keep else rho
    return rho, slope


@kernel
def _plain_factor(
    kind: int, f: int, t: int, d: int, variance: float, tables: Vector, points: Vector, kept: OutVector, out: OutVector
) -> None:
    """Write a factor's variance · ρ to `out`, and its derivatives to `kept` unless that is empty."""
    keep, size, start = len(kept) > 0, upper(0, 8 * t), 8 * t * d * (f + 1)
    for j in range(t):
        for row in range(0, 8 * j + 8, strips.HEIGHT):
            offset, r2 = upper(row, 8 * j), _squared_distances(points, start, t, d, row, j)
            if kind == WHITE:
                rho, slope = strips.diagonal(row - 8 * j), strips.full(0.0)
            else:
                rho, slope = _correlation(kind, r2, tables, f, keep)
            strips.store(out, offset, variance * rho)
            if keep:
                strips.store(kept, offset, rho)
                strips.store(kept, size + offset, slope)
                if kind == MATERN:
                    strips.store(kept, 2 * size + offset, strips.look_up(tables, (2 * f + 1) * TABLE_SIZE, r2))


@kernel
def _gneiting_factor(
    kind: int, f: int, t: int, d: int, time: int, record: Vector, tables: Vector, points: Vector, kept: OutVector,
    out: OutVector,
) -> None:  # fmt: skip
    """`_plain_factor` for one that has a time."""
    keep, size, start = len(kept) > 0, upper(0, 8 * t), 8 * t * d * (f + 1)
    variance, rate, alpha, beta, tau = record[0], record[2], record[3], record[4], record[5]
    for j in range(t):
        for row in range(0, 8 * j + 8, strips.HEIGHT):
            step = rate * strips.differences(points, 8 * time * t + row, 8 * (time * t + j))
            log_lag = strips.log(step * step + _TINY)
            lag = strips.decay(-alpha * log_lag)
            log_psi = strips.log(1.0 + lag)
            shrinking, fading = strips.decay(beta * log_psi), strips.decay(tau * log_psi)
            offset, r2 = upper(row, 8 * j), _squared_distances(points, start, t, d, row, j) * shrinking + _TINY
            rho, slope = _correlation(kind, r2, tables, f, keep)
            rho, slope = fading * rho, fading * slope
            strips.store(out, offset, variance * rho)
            if keep:
                by_log_lag = (-tau * rho - beta * slope * r2) * lag / (1.0 + lag)
                by_nu = strips.look_up(tables, (2 * f + 1) * TABLE_SIZE, r2) if kind == MATERN else strips.full(0.0)
                strips.store(kept, offset, rho)
                strips.store(kept, size + offset, slope * shrinking)
                strips.store(kept, 2 * size + offset, fading * by_nu)
                strips.store(kept, 3 * size + offset, by_log_lag * (2 * alpha / rate))
                strips.store(kept, 4 * size + offset, by_log_lag * log_lag)
                strips.store(kept, 5 * size + offset, -1.0 * log_psi * slope * r2)
                strips.store(kept, 6 * size + offset, -1.0 * log_psi * rho)


@kernel
def fill(
    sites: Matrix, rows: Index, program: Table, parameters: Vector, tables: Vector, points: OutVector,
    kept: OutVector, out: OutVector,
) -> None:  # fmt: skip
    """Write the covariance of `sites[rows]` to `out`, which has `matrix_room`. Entries in the padding are arbitrary."""
    t, d, factors = tile_count(len(rows)), sites.shape[1], len(program)
    size, slots = upper(0, 8 * t), _kept_matrices(program)
    _place(sites, rows, parameters, factors, points)
    depth = 0  # `out` is a stack: the sum so far, a term's product so far, and a factor
    for f in range(factors):
        record, saved, top = parameters[f * record_size(d) :], kept[f * slots * size :], out[depth * size :]
        if program[f, 3] >= 0:
            _gneiting_factor(program[f, 1], f, t, d, program[f, 3], record, tables, points, saved, top)
        else:
            _plain_factor(program[f, 1], f, t, d, record[0], tables, points, saved, top)
        if f > 0 and program[f - 1, 0] == program[f, 0]:
            for at in range((depth - 1) * size, depth * size, _STEP):
                strips.store(out, at, strips.load(out, at) * strips.load(out, at + size))
        else:
            depth += 1
        if depth == 2 and (f + 1 == factors or program[f + 1, 0] != program[f, 0]):
            for at in range(0, size, _STEP):
                strips.store(out, at, strips.load(out, at) + strips.load(out, at + size))
            depth = 1


@kernel
def _moment(points: Vector, t: int, c: int, e: int, weights: Vector) -> float:
    """Σ_ij W_ij (x_ic − x_jc)(x_ie − x_je)."""
    result = strips.full(0.0)
    for j in range(t):
        for row in range(0, 8 * j + 8, strips.HEIGHT):
            first = strips.differences(points, 8 * c * t + row, 8 * (c * t + j))
            second = first if c == e else strips.differences(points, 8 * e * t + row, 8 * (e * t + j))
            result += strips.load(weights, upper(row, 8 * j)) * first * second
    return strips.total(result)


@kernel
def _inner(first: Vector, second: Vector, size: int) -> float:
    result = strips.full(0.0)
    for at in range(0, size, _STEP):
        result += strips.load(first, at) * strips.load(second, at)
    return strips.total(result)


@kernel
def contract(
    t: int, d: int, program: Table, parameters: Vector, points: Vector, kept: OutVector, gradient: Vector,
    spare: OutVector, out: OutVector,
) -> None:  # fmt: skip
    """Add Σ_ij G_ij ∂C_ij/∂parameters to `out`, from what `fill` left in `points` and `kept`."""
    factors, record = len(program), record_size(d)
    size, slots = upper(0, 8 * t), _kept_matrices(program)
    for f in range(factors):
        variance, saved, weights = parameters[f * record], kept[f * slots * size :], gradient
        for g in range(factors):
            if g != f and program[g, 0] == program[f, 0]:
                other = parameters[g * record]
                for at in range(0, size, _STEP):
                    strips.store(spare, at, other * strips.load(weights, at) * strips.load(kept, g * slots * size + at))
                weights = spare
        out[f * record] += _inner(weights, saved, size)
        for slot in range(2, _derivatives(program, f)):
            out[f * record + slot - 1] += variance * _inner(weights, saved[slot * size :], size)
        for at in range(0, size, _STEP):
            strips.store(saved, size + at, strips.load(weights, at) * strips.load(saved, size + at))

        # ∂r²/∂A = 2AΔΔᵀ
        metric = f * record + METRIC
        for c in range(d):
            for e in range(d):
                if program[f, 2] or (c == e and parameters[metric + c * d + c] != 0):
                    moment = _moment(points, t, c, e, saved[size:])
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
