"""The matrix of one factor of a covariance on one block, and its derivatives.

`covariance_program.py` defines a factor and its symbols. Throughout, d is the number of columns of the sites, and a
block's matrices have t tiles of 8 × 8 a side, stored as `dense.upper` says. They are computed a strip at a time.

For the gradient a factor keeps up to seven matrices, one after another, none of which includes its variance: its
value, and the derivatives of that with respect to r², ν, a, α, β and τ.
"""

from typing import Any, TypeAlias

import numpy as np
from numba.extending import register_jitable

from pymc_blocknngp.process.numerics import strips
from pymc_blocknngp.process.numerics.compiled import Index, Matrix, OutVector, Vector, kernel
from pymc_blocknngp.process.numerics.covariance_program import (
    ALPHA,
    BETA,
    EXPQUAD,
    KIND,
    MATERN,
    MATERN12,
    MATERN32,
    MATERN52,
    METRIC,
    NO_TIME,
    SPHERICAL,
    TAU,
    TIME,
    TIME_RATE,
    VARIANCE,
    WHITE,
    record_size,
)
from pymc_blocknngp.process.numerics.dense import tile_count, upper
from pymc_blocknngp.process.numerics.matern import TABLE_SIZE

Strip: TypeAlias = Any  # `strips.HEIGHT` rows of a tile, held in registers; the type exists only in compiled code

_TINY = 1e-280  # added to r², so that 1/r is finite where it multiplies a distance of zero


@register_jitable
def kept_count(program: np.ndarray, factor: int) -> int:
    """Return the number of matrices that a factor keeps for the gradient."""
    if program[factor, TIME] != NO_TIME:
        return 7  # the value, and its derivatives in r², ν, a, α, β and τ
    if program[factor, KIND] == MATERN:
        return 3  # the value, and its derivatives in r² and ν
    return 2  # the value, and its derivative in r²


@kernel
def write_coordinates(sites: Matrix, rows: Index, parameters: Vector, n_factors: int, points: OutVector) -> None:
    """Write the coordinates x of `sites[rows]` to `points`, and after them each factor's Ax.

    `points` is a flat array of shape (1 + n_factors, d, 8t), padded with zeros. The coordinates are measured from the
    block's first site, so that a far origin costs no digits.
    """
    padded_size = 8 * tile_count(len(rows))
    d = sites.shape[1]
    for axis in range(d):
        origin = sites[rows[0], axis]
        for i in range(padded_size):
            points[axis * padded_size + i] = sites[rows[i], axis] - origin if i < len(rows) else 0.0

    for factor in range(n_factors):
        for axis in range(d):
            mapped = points[((factor + 1) * d + axis) * padded_size :]
            for i in range(padded_size):
                mapped[i] = 0.0
            for source_axis in range(d):
                weight = parameters[factor * record_size(d) + METRIC + axis * d + source_axis]
                source = points[source_axis * padded_size :]
                for i in range(padded_size):
                    mapped[i] += weight * source[i]


@register_jitable(inline="always")
def _squared_distances(points: np.ndarray, start: int, t: int, d: int, row: int, panel: int) -> Strip:
    """Return r² between a strip's sites from `row` on, and the eight sites of a `panel` of columns.

    The factor's coordinates Ax begin at `points[start]`.
    """
    r2 = strips.full(_TINY)
    for axis in range(d):
        difference = strips.differences(points, start + 8 * t * axis + row, start + 8 * (t * axis + panel))
        r2 += difference * difference
    return r2


@register_jitable(inline="always")
def _correlation(kind: int, r2: Strip, tables: np.ndarray, factor: int, keep: bool) -> tuple[Strip, Strip]:
    """Return ρ(r²) and its slope dρ/dr². Unless `keep` is set, the slope may be arbitrary.

    `strips.decay(x)` is exp(−x). In the Matérns r stands for √(2ν r²).
    """
    if kind == MATERN12:
        r = strips.sqrt(r2)
        rho = strips.decay(r)
        slope = -0.5 * rho / r if keep else rho
    elif kind == MATERN32:
        r = strips.sqrt(3.0 * r2)
        exponential = strips.decay(r)
        rho = exponential + r * exponential
        slope = -1.5 * exponential
    elif kind == MATERN52:
        r = strips.sqrt(5.0 * r2)
        exponential = strips.decay(r)
        rho = (1.0 + r + (5 / 3) * r2) * exponential
        slope = (-5 / 6) * (1.0 + r) * exponential
    elif kind == EXPQUAD:
        rho = strips.decay(0.5 * r2)
        slope = -0.5 * rho
    elif kind == SPHERICAL:
        r = strips.sqrt(strips.minimum(r2, 1.0))
        rho = 1.0 + r * (0.5 * r * r - 1.5)
        slope = 0.75 * (r - 1.0 / r) if keep else rho
    else:
        rho = strips.look_up(tables, 2 * TABLE_SIZE * factor, r2)
        slope = strips.look_up_slope(tables, 2 * TABLE_SIZE * factor, r2) if keep else rho
    return rho, slope


@kernel
def fill_plain_factor(
    kind: int, factor: int, t: int, d: int, variance: float, tables: Vector, points: Vector, kept: OutVector,
    out: OutVector,
) -> None:  # fmt: skip
    """Write variance · ρ(r²) to `out`, and the matrices for the gradient to `kept` unless that is empty.

    `factor` is the factor's row in the program, which locates its coordinates in `points` and its Matérn `tables`.
    """
    keep = len(kept) > 0
    matrix_size = upper(0, 8 * t)
    start = 8 * t * d * (factor + 1)
    for panel in range(t):
        for row in range(0, 8 * panel + 8, strips.HEIGHT):
            offset = upper(row, 8 * panel)
            r2 = _squared_distances(points, start, t, d, row, panel)
            if kind == WHITE:
                rho = strips.diagonal(row - 8 * panel)
                slope = strips.full(0.0)
            else:
                rho, slope = _correlation(kind, r2, tables, factor, keep)
            strips.store(out, offset, variance * rho)
            if keep:
                strips.store(kept, offset, rho)
                strips.store(kept, matrix_size + offset, slope)
                if kind == MATERN:
                    by_nu = strips.look_up(tables, (2 * factor + 1) * TABLE_SIZE, r2)
                    strips.store(kept, 2 * matrix_size + offset, by_nu)


@kernel
def fill_gneiting_factor(
    kind: int, factor: int, t: int, d: int, time_axis: int, record: Vector, tables: Vector, points: Vector,
    kept: OutVector, out: OutVector,
) -> None:  # fmt: skip
    """Write variance · ψ^−τ ρ(r² / ψ^β) to `out`, and the matrices for the gradient to `kept` unless that is empty.

    Here ψ = 1 + |a Δt|^2α, for the lag Δt along `time_axis` (Gneiting 2002). `record` starts with the factor's
    parameters, and the other arguments are those of `fill_plain_factor`.
    """
    keep = len(kept) > 0
    matrix_size = upper(0, 8 * t)
    start = 8 * t * d * (factor + 1)
    variance = record[VARIANCE]
    rate = record[TIME_RATE]
    alpha = record[ALPHA]
    beta = record[BETA]
    tau = record[TAU]
    for panel in range(t):
        for row in range(0, 8 * panel + 8, strips.HEIGHT):
            lag = rate * strips.differences(points, 8 * time_axis * t + row, 8 * (time_axis * t + panel))
            log_squared_lag = strips.log(lag * lag + _TINY)
            lag_power = strips.decay(-alpha * log_squared_lag)  # |a Δt|^2α
            log_psi = strips.log(1.0 + lag_power)
            distance_scale = strips.decay(beta * log_psi)  # ψ^−β
            amplitude = strips.decay(tau * log_psi)  # ψ^−τ

            offset = upper(row, 8 * panel)
            r2 = _squared_distances(points, start, t, d, row, panel) * distance_scale + _TINY
            rho, slope = _correlation(kind, r2, tables, factor, keep)
            rho = amplitude * rho
            slope = amplitude * slope
            strips.store(out, offset, variance * rho)
            if keep:
                by_log_power = (-tau * rho - beta * slope * r2) * lag_power / (1.0 + lag_power)
                if kind == MATERN:
                    by_nu = strips.look_up(tables, (2 * factor + 1) * TABLE_SIZE, r2)
                else:
                    by_nu = strips.full(0.0)
                strips.store(kept, offset, rho)
                strips.store(kept, matrix_size + offset, slope * distance_scale)  # by r²
                strips.store(kept, 2 * matrix_size + offset, amplitude * by_nu)  # by ν
                strips.store(kept, 3 * matrix_size + offset, by_log_power * (2 * alpha / rate))  # by a
                strips.store(kept, 4 * matrix_size + offset, by_log_power * log_squared_lag)  # by α
                strips.store(kept, 5 * matrix_size + offset, -1.0 * log_psi * slope * r2)  # by β
                strips.store(kept, 6 * matrix_size + offset, -1.0 * log_psi * rho)  # by τ


@kernel
def fill_labelled_factor(
    sites: Matrix, rows: Index, factor: int, record: Vector, points: OutVector, kept: OutVector, out: OutVector
) -> None:
    """Write variance · A[l, l′] to `out`, and A[l, l′] to `kept` unless that is empty.

    The factor has no coordinates Ax, so their place in `points` keeps the labels, for `contract_labelled_factor`.
    """
    t = tile_count(len(rows))
    d = sites.shape[1]
    labels = points[8 * t * d * (factor + 1) :]
    for i in range(8 * t):
        labels[i] = sites[rows[i], d - 1] if i < len(rows) else 0.0
    by_label = np.empty(8 * d)  # the entries of a panel's eight columns, for a row with each label
    for panel in range(t):
        for label in range(d):
            for column in range(8):
                by_label[8 * label + column] = record[METRIC + label * d + int(labels[8 * panel + column])]
        for row in range(8 * panel + 8):
            offset = np.uint64(upper(row, 8 * panel))
            source = np.uint64(8 * int(labels[row]))
            for column in range(np.uint64(8)):
                out[offset + column] = record[VARIANCE] * by_label[source + column]
            if len(kept) > 0:
                for column in range(np.uint64(8)):
                    kept[offset + column] = by_label[source + column]


@kernel
def contract_labelled_factor(
    factor: int, t: int, d: int, variance: float, points: Vector, weights: Vector, out: OutVector
) -> None:
    """Add each of a block's `weights`, times the variance, to the gradient `out` for its entry of A."""
    labels = points[8 * t * d * (factor + 1) :]
    by_label = np.empty(8 * d)
    for panel in range(t):
        by_label[:] = 0.0
        for row in range(8 * panel + 8):
            offset = np.uint64(upper(row, 8 * panel))
            target = np.uint64(8 * int(labels[row]))
            for column in range(np.uint64(8)):
                by_label[target + column] += weights[offset + column]
        for label in range(d):
            for column in range(8):
                out[label * d + int(labels[8 * panel + column])] += variance * by_label[8 * label + column]


@kernel
def separate_copies(sites: Matrix, rows: Index, n_kept: int, kept: OutVector, out: OutVector) -> None:
    """Set a factor to zero between the sites of `sites[rows]` that differ in their last column.

    This is done to its matrix in `out`, and to the first `n_kept` matrices in `kept`, so that the gradient needs no
    special case. A block whose sites all belong to one copy costs only one pass over its sites.
    """
    size = len(rows)
    last_axis = sites.shape[1] - 1
    first_label = sites[rows[0], last_axis]
    is_mixed = False
    for i in range(1, size):
        is_mixed |= sites[rows[i], last_axis] != first_label
    if not is_mixed:
        return

    # The mask is applied to whole rows of tiles, and so also below the diagonal of the diagonal tiles.
    t = tile_count(size)
    matrix_size = upper(0, 8 * t)
    labels = np.zeros(8 * t)
    for i in range(size):
        labels[i] = sites[rows[i], last_axis]
    for slot in range(n_kept + 1):
        matrix = kept[slot * matrix_size :] if slot < n_kept else out
        for panel in range(t):
            for row in range(8 * panel + 8):
                offset = upper(row, 8 * panel)
                for column in range(8):
                    is_same_copy = labels[row] == labels[8 * panel + column]
                    matrix[offset + column] = matrix[offset + column] if is_same_copy else 0.0
