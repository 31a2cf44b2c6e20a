"""Linear algebra on 8×8 tiles in vector registers.

On a block's small matrix this avoids the call and packing overhead that takes most of LAPACK's time.
"""

from collections.abc import Callable
from typing import Any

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
    Rows,
    constant,
    operation,
)

_GROUPS = [LANES] if IS_WIDE else [range(4), range(4, 8)]  # AVX2 and NEON have room for half a tile's sums


@operation(TILE)
def load(e: Emitter, data: Any, offset: Any) -> Rows:
    """The tile stored at `offset`."""
    return [e.row(data, offset, 8 * r) for r in LANES]


@operation(types.none)
def store(e: Emitter, data: Any, offset: Any, tile: Rows) -> None:
    """Write a tile at `offset`."""
    e.store(data, offset, tile)


@operation(TILE)
def full(e: Emitter, value: Any) -> Rows:
    """T[r, c] = value."""
    return [value] * 8


@operation(TILE)
def transpose(e: Emitter, tile: Rows) -> Rows:
    """Tᵀ."""
    return e.transposed(tile)


def _product(e: Emitter, tile: Rows, count: Any, terms: Callable[[Any], list[tuple[Any, int, Any]]]) -> Rows:
    """Subtract from each row r, in `count` steps, a sum of left[r · stride] times the row at `right`."""
    b, result = e.builder, []
    for group in _GROUPS:
        totals = [cgutils.alloca_once_value(b, tile[r]) for r in group]
        with cgutils.for_range(b, count) as loop:
            for left, stride, right in terms(loop.index):
                row = e.row(right, WORD(0))
                for r, slot in zip(group, totals, strict=True):
                    b.store(e.minus_product(b.load(slot), e.scalar(left, WORD(r * stride)), row), slot)
        result += [b.load(slot) for slot in totals]
    return result


@operation(TILE)
def minus_inner(e: Emitter, tile: Rows, left: Any, i: Any, right: Any, j: Any, count: Any) -> Rows:
    """T − AᵀB, where A and B are the `count` rows of 8 at `left[i]` and `right[j]`."""

    def terms(index: Any) -> list[tuple[Any, int, Any]]:
        step = e.builder.mul(index, WORD(8))
        return [(e.at(e.at(left, i), step), 1, e.at(e.at(right, j), step))]

    return _product(e, tile, count, terms)


@operation(TILE)
def minus_across(e: Emitter, tile: Rows, factor: Any, i: Any, first: Any, last: Any, right: Any, j: Any) -> Rows:
    """T − Σₖ R[i, k] B[k] over tiles `first` ≤ k < `last`, of a triangular R and the panel B at `right[j]`."""
    b = e.builder

    def terms(index: Any) -> list[tuple[Any, int, Any]]:
        k = b.add(first, index)
        left = e.at(factor, b.mul(b.add(b.mul(k, b.add(k, WORD(1))), b.add(i, i)), WORD(32)))
        rows = e.at(e.at(right, j), b.mul(k, WORD(64)))
        return [(e.at(left, WORD(c)), 8, e.at(rows, WORD(8 * c))) for c in LANES]

    return _product(e, tile, b.sub(last, first), terms)


@operation(TILE)
def cholesky(e: Emitter, tile: Rows) -> Rows:
    """R with RᵀR = T, in the upper triangle, but with 1/R[r, r] on the diagonal. NaN if there is none."""
    b, rows = e.builder, list(tile)
    pivots = constant(1.0)
    for r in LANES:
        pivots = e.shuffle(pivots, rows[r], [8 + c if c == r else c for c in LANES])
        # Square roots wait until the end, off the chain of steps that depend on each other.
        ratio = b.fmul(rows[r], e.spread(b.fdiv(DOUBLE(1), b.extract_element(rows[r], INT(r)))))
        for s in range(r + 1, 8):
            rows[s] = e.minus_product(rows[s], e.lane(rows[r], s), ratio)
    scales = b.fdiv(constant(1.0), e.sqrt(pivots))
    scaled = [b.fmul(rows[r], e.lane(scales, r)) for r in LANES]
    return [e.shuffle(scaled[r], scales, [8 + c if c == r else c for c in LANES]) for r in LANES]


def _substitute(e: Emitter, tile: Rows, factor: Any, offset: Any, order: list[int]) -> Rows:
    rows = list(tile)
    for position, r in enumerate(order):
        rows[r] = e.builder.fmul(rows[r], e.scalar(factor, offset, 9 * r))
        for s in order[position + 1 :]:
            rows[s] = e.minus_product(rows[s], e.scalar(factor, offset, 8 * min(r, s) + max(r, s)), rows[r])
    return rows


@operation(TILE)
def solve_transposed(e: Emitter, tile: Rows, factor: Any, offset: Any) -> Rows:
    """R⁻ᵀT, where `cholesky` made the tile R at `factor[offset]`."""
    return _substitute(e, tile, factor, offset, list(LANES))


@operation(TILE)
def solve(e: Emitter, tile: Rows, factor: Any, offset: Any) -> Rows:
    """R⁻¹T, where `cholesky` made the tile R at `factor[offset]`."""
    return _substitute(e, tile, factor, offset, list(reversed(LANES)))
