"""One block's covariance matrix, and the contraction of a gradient with its derivatives.

`covariance_program.py` defines the `program` and `parameters` that describe a covariance. Throughout, d is the number
of columns of the sites, and a block's matrices have t tiles of 8 × 8 a side, stored as `dense.upper` says.
"""

import numpy as np
from numba.extending import register_jitable

from pymc_blocknngp.process.numerics import strips
from pymc_blocknngp.process.numerics.compiled import Index, Matrix, OutVector, Table, Vector, kernel
from pymc_blocknngp.process.numerics.covariance_factors import (
    contract_labelled_factor,
    fill_gneiting_factor,
    fill_labelled_factor,
    fill_plain_factor,
    kept_count,
    separate_copies,
    write_coordinates,
)
from pymc_blocknngp.process.numerics.covariance_program import (
    COPIES,
    EXPQUAD,
    KIND,
    LABELLED,
    MATERN,
    MATERN12,
    MATERN52,
    METRIC,
    NO_TIME,
    NU,
    ROTATED,
    SPHERICAL,
    TERM,
    TIME,
    VARIANCE,
    WHITE,
    record_size,
)
from pymc_blocknngp.process.numerics.dense import tile_count, upper, workspace
from pymc_blocknngp.process.numerics.matern import TABLE_SIZE, tabulate

__all__ = [
    "EXPQUAD",
    "MATERN",
    "MATERN52",
    "WHITE",
    "contract",
    "copy_given",
    "covariance_workspace",
    "fill",
    "is_rough",
    "matrix_room",
    "record_size",
    "return_given",
]

_STRIP_SIZE = 8 * strips.HEIGHT  # the entries in a strip
_STACK_DEPTH = 3  # the most matrices that `fill` holds: the sum so far, a term's product so far, and a factor


def is_rough(program: np.ndarray) -> bool:
    """Return whether the field has no derivative, so that its nearest sites screen off the others."""
    if len(program) == 0:
        return False
    return bool(np.isin(program[:, KIND], (MATERN12, SPHERICAL, WHITE)).all())


@register_jitable
def matrix_room(program: np.ndarray, t: int) -> int:
    """Return the length of the array that `fill` writes to."""
    return upper(0, 8 * t) * max(1, min(len(program), _STACK_DEPTH))


@kernel
def _slots_per_factor(program: Table) -> int:
    """Return the number of matrices that every factor has room to keep, which is the most that any one needs."""
    count = 2
    for factor in range(len(program)):
        count = max(count, kept_count(program, factor))
    return count


@kernel
def covariance_workspace(
    program: Table, parameters: Vector, d: int, t: int, keep: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the arrays `points`, `kept` and `tables` that `fill` needs, for blocks of up to t tiles a side.

    `points` is scratch for the coordinates. `kept` is scratch for the matrices that the gradient needs again, and is
    empty unless `keep` is set. `tables` holds the tables of ρ and dρ/dν for each Matérn factor of any smoothness.
    """
    n_factors = len(program)
    n_slots = _slots_per_factor(program)
    may_need_tables = n_slots > 2  # a tabulated Matérn keeps at least three matrices
    tables = workspace(2 * TABLE_SIZE * n_factors if may_need_tables else 0)
    for factor in range(n_factors):
        if program[factor, KIND] == MATERN:
            tabulate(parameters[factor * record_size(d) + NU], tables[2 * TABLE_SIZE * factor :])
    points = workspace(8 * t * d * (n_factors + 1))
    kept = workspace(n_factors * n_slots * upper(0, 8 * t) if keep else 0)
    return points, kept, tables


@kernel
def fill(
    sites: Matrix, rows: Index, program: Table, parameters: Vector, tables: Vector, points: OutVector,
    kept: OutVector, out: OutVector,
) -> None:  # fmt: skip
    """Write the covariance of `sites[rows]` to the start of `out`, whose length is `matrix_room`.

    Entries in the padding are arbitrary. `tables`, `points` and `kept` come from `covariance_workspace`.

    `out` serves as a stack of matrices. Each factor is written on top, and multiplied into its term's product unless
    it is the term's first. Each finished term but the first is then added to the sum at the bottom.
    """
    t = tile_count(len(rows))
    d = sites.shape[1]
    n_factors = len(program)
    matrix_size = upper(0, 8 * t)
    n_slots = _slots_per_factor(program)
    write_coordinates(sites, rows, parameters, n_factors, points)

    depth = 0  # the number of matrices on the stack
    for factor in range(n_factors):
        kind = program[factor, KIND]
        time_axis = program[factor, TIME]
        record = parameters[factor * record_size(d) :]
        factor_kept = kept[factor * n_slots * matrix_size :]
        top = out[depth * matrix_size :]
        if kind == LABELLED:
            fill_labelled_factor(sites, rows, factor, record, points, factor_kept, top)
        elif time_axis != NO_TIME:
            fill_gneiting_factor(kind, factor, t, d, time_axis, record, tables, points, factor_kept, top)
        else:
            fill_plain_factor(kind, factor, t, d, record[VARIANCE], tables, points, factor_kept, top)
        if program[factor, COPIES]:
            n_kept = kept_count(program, factor) if len(kept) > 0 else 0
            separate_copies(sites, rows, n_kept, factor_kept, top)

        term = program[factor, TERM]
        continues_term = factor > 0 and program[factor - 1, TERM] == term
        if continues_term:
            for offset in range((depth - 1) * matrix_size, depth * matrix_size, _STRIP_SIZE):
                strips.store(out, offset, strips.load(out, offset) * strips.load(out, offset + matrix_size))
        else:
            depth += 1

        ends_term = factor + 1 == n_factors or program[factor + 1, TERM] != term
        if depth == 2 and ends_term:
            for offset in range(0, matrix_size, _STRIP_SIZE):
                strips.store(out, offset, strips.load(out, offset) + strips.load(out, offset + matrix_size))
            depth = 1


@kernel
def _weighted_moment(points: Vector, t: int, c: int, e: int, weights: Vector) -> float:
    """Return Σ_ij W_ij (x_ic − x_jc)(x_ie − x_je), for the `weights` W and the axes c and e of the `points` x."""
    total = strips.full(0.0)
    for panel in range(t):
        for row in range(0, 8 * panel + 8, strips.HEIGHT):
            along_c = strips.differences(points, 8 * c * t + row, 8 * (c * t + panel))
            along_e = along_c if c == e else strips.differences(points, 8 * e * t + row, 8 * (e * t + panel))
            total += strips.load(weights, upper(row, 8 * panel)) * along_c * along_e
    return strips.total(total)


@kernel
def _inner_product(first: Vector, second: Vector, size: int) -> float:
    """Return the inner product of the first `size` entries, which must be a whole number of strips."""
    total = strips.full(0.0)
    for offset in range(0, size, _STRIP_SIZE):
        total += strips.load(first, offset) * strips.load(second, offset)
    return strips.total(total)


@kernel
def contract(
    t: int, d: int, program: Table, parameters: Vector, points: Vector, kept: OutVector, gradient: Vector,
    spare: OutVector, out: OutVector,
) -> None:  # fmt: skip
    """Add Σ_ij G_ij ∂C_ij/∂parameters to `out`, where G is the `gradient` with respect to the block's covariance C.

    It uses what `fill` left in `points` and `kept`, and overwrites `spare` and the slopes in `kept`.

    By the product rule, a factor's derivatives are weighted by W, which is G times the other factors of its term,
    entry by entry. The matrix A enters through r², and ∂r²/∂A = 2AΔΔᵀ for the difference Δ between two sites. So the
    gradient for A is 2 · variance · AM, with the moments M = Σ_ij W_ij (dρ/dr²)_ij Δ_ij Δ_ijᵀ.
    """
    n_factors = len(program)
    record_length = record_size(d)
    matrix_size = upper(0, 8 * t)
    n_slots = _slots_per_factor(program)
    for factor in range(n_factors):
        record_start = factor * record_length
        variance = parameters[record_start + VARIANCE]
        factor_kept = kept[factor * n_slots * matrix_size :]

        weights = gradient
        for other in range(n_factors):
            if other != factor and program[other, TERM] == program[factor, TERM]:
                other_variance = parameters[other * record_length + VARIANCE]
                other_start = other * n_slots * matrix_size
                for offset in range(0, matrix_size, _STRIP_SIZE):
                    product = other_variance * strips.load(weights, offset) * strips.load(kept, other_start + offset)
                    strips.store(spare, offset, product)
                weights = spare

        # Slot 0 holds the factor's value. Slots 2 and up hold its derivatives in the record's entries 1 and up.
        out[record_start + VARIANCE] += _inner_product(weights, factor_kept, matrix_size)
        if program[factor, KIND] == LABELLED:
            contract_labelled_factor(factor, t, d, variance, points, weights, out[record_start + METRIC :])
            continue
        for slot in range(2, kept_count(program, factor)):
            derivative = factor_kept[slot * matrix_size :]
            out[record_start + slot - 1] += variance * _inner_product(weights, derivative, matrix_size)

        # Slot 1 holds dρ/dr², which is weighted in place.
        slopes = factor_kept[matrix_size:]
        for offset in range(0, matrix_size, _STRIP_SIZE):
            strips.store(slopes, offset, strips.load(weights, offset) * strips.load(slopes, offset))

        # A diagonal A needs only the diagonal of M, and only along the axes that the factor uses.
        metric = record_start + METRIC
        for c in range(d):
            for e in range(d):
                if program[factor, ROTATED] or (c == e and parameters[metric + c * d + c] != 0):
                    moment = _weighted_moment(points, t, c, e, slopes)
                    for row in range(d):
                        out[metric + row * d + e] += 2 * variance * parameters[metric + row * d + c] * moment


@kernel
def copy_given(matrix: Vector, stride: int, size: int, out: OutVector) -> None:
    """Copy a symmetric `matrix` of `size` rows, which start `stride` entries apart, into the tiles of `out`.

    On the general path this takes the place of `fill`.
    """
    for column in range(size):
        for row in range(min(size, 8 * tile_count(column + 1))):
            out[upper(row, column)] = matrix[row * stride + column]


@kernel
def return_given(gradient: Vector, stride: int, size: int, out: OutVector) -> None:
    """Copy a `gradient` from its tiles to the entries of `out` that `copy_given` reads.

    On the general path this takes the place of `contract`.
    """
    for column in range(size):
        for row in range(min(size, 8 * tile_count(column + 1))):
            out[row * stride + column] = gradient[upper(row, column)]
