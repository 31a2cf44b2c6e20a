"""Linear algebra on 8×8 tiles in vector registers.

On a block's small matrix this avoids the call and packing overhead that takes most of LAPACK's time. In memory a tile
is 64 consecutive doubles, row by row. Kernels call these operations without the `emitter`; see `registers.operation`.
"""

from collections.abc import Callable
from typing import NamedTuple

from numba import types
from numba.core import cgutils

from pymc_blocknngp.process.numerics.registers import (
    DOUBLE,
    INT,
    IS_WIDE,
    LANES,
    TILE,
    WORD,
    Emitter,
    Pointer,
    Row,
    Rows,
    Word,
    constant,
    operation,
)

# The rows of a product that are summed in one loop. AVX2 and NEON have room for half a tile's sums.
_ROWS_PER_PASS = [LANES] if IS_WIDE else [range(4), range(4, 8)]


class _OuterProduct(NamedTuple):
    """The tile whose entry (r, c) is left[r · left_stride] · right[c]."""

    left: Pointer
    left_stride: int
    right: Pointer


@operation(TILE)
def load(emitter: Emitter, data: Pointer, offset: Word) -> Rows:
    """Return the tile stored at `data[offset]`."""
    return [emitter.load_row(data, offset, 8 * row) for row in LANES]


@operation(types.none)
def store(emitter: Emitter, data: Pointer, offset: Word, tile: Rows) -> None:
    """Write a tile at `data[offset]`."""
    emitter.store(data, offset, tile)


@operation(TILE)
def full(emitter: Emitter, value: Row) -> Rows:
    """Return the tile with this value in every entry."""
    return [value] * 8


@operation(TILE)
def transpose(emitter: Emitter, tile: Rows) -> Rows:
    """Return the transpose of a tile."""
    return emitter.transposed(tile)


def _minus_outer_products(
    emitter: Emitter, tile: Rows, n_steps: Word, terms_of_step: Callable[[Word], list[_OuterProduct]]
) -> Rows:
    """Return the tile less a sum of outer products, of which each of a loop's `n_steps` steps takes a few."""
    builder = emitter.builder
    result = []
    for rows in _ROWS_PER_PASS:
        accumulators = [cgutils.alloca_once_value(builder, tile[row]) for row in rows]
        with cgutils.for_range(builder, n_steps) as loop:
            for term in terms_of_step(loop.index):
                right = emitter.load_row(term.right, WORD(0))
                for row, accumulator in zip(rows, accumulators, strict=True):
                    total = builder.load(accumulator)
                    left = emitter.load_broadcast(term.left, WORD(row * term.left_stride))
                    builder.store(emitter.minus_product(total, left, right), accumulator)
        result += [builder.load(accumulator) for accumulator in accumulators]
    return result


@operation(TILE)
def minus_inner(
    emitter: Emitter, tile: Rows, left: Pointer, left_start: Word, right: Pointer, right_start: Word, n_rows: Word
) -> Rows:
    """Return T − AᵀB for the tile T.

    A and B have shape (n_rows, 8). They are stored row by row, from `left[left_start]` and `right[right_start]` on.
    """

    def terms_of_row(row: Word) -> list[_OuterProduct]:
        row_offset = emitter.builder.mul(row, WORD(8))
        left_row = emitter.address(emitter.address(left, left_start), row_offset)
        right_row = emitter.address(emitter.address(right, right_start), row_offset)
        return [_OuterProduct(left=left_row, left_stride=1, right=right_row)]

    return _minus_outer_products(emitter, tile, n_rows, terms_of_row)


@operation(TILE)
def minus_across(
    emitter: Emitter, tile: Rows, factor: Pointer, i: Word, first: Word, stop: Word, right: Pointer, right_start: Word
) -> Rows:
    """Return T − Σₖ R[i, k] B[k] for the tile T, where i and k count tiles and `first` ≤ k < `stop`.

    R is the upper triangular `factor`, laid out as in `dense.py`. B is the panel of 8 columns at `right[right_start]`.
    """
    builder = emitter.builder

    def terms_of_tile(step: Word) -> list[_OuterProduct]:
        k = builder.add(first, step)
        # Tile (i, k) of a triangular matrix starts at 32 (k (k + 1) + 2i).
        half_tiles = builder.add(builder.mul(k, builder.add(k, WORD(1))), builder.add(i, i))
        factor_tile = emitter.address(factor, builder.mul(half_tiles, WORD(32)))
        right_tile = emitter.address(emitter.address(right, right_start), builder.mul(k, WORD(64)))
        terms = []
        for column in LANES:
            factor_column = emitter.address(factor_tile, WORD(column))
            right_row = emitter.address(right_tile, WORD(8 * column))
            terms.append(_OuterProduct(left=factor_column, left_stride=8, right=right_row))
        return terms

    return _minus_outer_products(emitter, tile, builder.sub(stop, first), terms_of_tile)


def _with_lane_from(emitter: Emitter, row: Row, source: Row, replaced: int) -> Row:
    """Return `row` with one lane replaced by the same lane of `source`."""
    return emitter.shuffle(row, source, [8 + lane if lane == replaced else lane for lane in LANES])


@operation(TILE)
def cholesky(emitter: Emitter, tile: Rows) -> Rows:
    """Return the Cholesky factor R of the tile T = RᵀR in the upper triangle, but with 1/R[r, r] on the diagonal.

    The result has NaN if there is no factor. The method is Gaussian elimination, after which row r is divided by the
    square root of its pivot. Square roots thus wait until the end, off the chain of steps that depend on each other.
    """
    builder = emitter.builder
    rows = list(tile)
    pivots = constant(1.0)
    for r in LANES:
        pivots = _with_lane_from(emitter, pivots, rows[r], r)
        reciprocal_pivot = builder.fdiv(DOUBLE(1), builder.extract_element(rows[r], INT(r)))
        unit_row = builder.fmul(rows[r], emitter.broadcast(reciprocal_pivot))
        for later in range(r + 1, 8):
            rows[later] = emitter.minus_product(rows[later], emitter.broadcast_lane(rows[r], later), unit_row)
    scales = builder.fdiv(constant(1.0), emitter.sqrt(pivots))
    scaled_rows = [builder.fmul(rows[r], emitter.broadcast_lane(scales, r)) for r in LANES]
    return [_with_lane_from(emitter, scaled_rows[r], scales, r) for r in LANES]


def _substitute(emitter: Emitter, tile: Rows, factor: Pointer, offset: Word, order: list[int]) -> Rows:
    """Solve with the triangular tile at `factor[offset]` by substitution: forward or back, as the rows' `order` is."""
    rows = list(tile)
    for position, solved in enumerate(order):
        reciprocal_diagonal = emitter.load_broadcast(factor, offset, 8 * solved + solved)
        rows[solved] = emitter.builder.fmul(rows[solved], reciprocal_diagonal)
        for later in order[position + 1 :]:
            coefficient = emitter.load_broadcast(factor, offset, 8 * min(solved, later) + max(solved, later))
            rows[later] = emitter.minus_product(rows[later], coefficient, rows[solved])
    return rows


@operation(TILE)
def solve_transposed(emitter: Emitter, tile: Rows, factor: Pointer, offset: Word) -> Rows:
    """Return R⁻ᵀT for the tile T, where `cholesky` made the tile R at `factor[offset]`."""
    return _substitute(emitter, tile, factor, offset, order=list(LANES))


@operation(TILE)
def solve(emitter: Emitter, tile: Rows, factor: Pointer, offset: Word) -> Rows:
    """Return R⁻¹T for the tile T, where `cholesky` made the tile R at `factor[offset]`."""
    return _substitute(emitter, tile, factor, offset, order=list(reversed(LANES)))
