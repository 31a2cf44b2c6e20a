"""Products of small row-major matrices, in vector registers.

BLAS copies both matrices into a buffer, for which it takes a lock, before it multiplies them. For a block of sixteen
sites that takes longer than the arithmetic. Here a few rows of the result, eight columns wide, stay in registers while
they are summed, and the left matrix is read where it lies.
"""

from typing import Any

from numba import types
from numba.core import cgutils

from pymc_blocknngp.process.numerics.compiled import OutVector, Vector, kernel
from pymc_blocknngp.process.numerics.registers import DOUBLE, FUSE, WORD, Emitter, constant, operation

MOST_TERMS = 128  # the greatest k, the length of each sum
_TALLEST = 6  # rows of the result at once: twelve of AVX2's sixteen registers
_SCRATCH = 8 * (MOST_TERMS + _TALLEST)


@operation(types.CPointer(types.float64))
def _stack_space(e: Emitter) -> Any:
    return cgutils.alloca_once(e.builder, DOUBLE, size=_SCRATCH)


@operation(types.CPointer(types.float64))
def _address(e: Emitter, array: Any) -> Any:
    return array


def _rows_of_product(height: int) -> Any:
    """An operation that sets, or adds to, `height` rows of eight entries of C."""

    @operation(types.none)
    def rows(
        e: Emitter, k: Any, alpha: Any, a: Any, a_start: Any, a_down: Any, a_across: Any, b: Any, b_start: Any,
        b_down: Any, is_added: Any, c: Any, c_start: Any, c_down: Any,
    ) -> None:  # fmt: skip
        code = e.builder
        totals = [cgutils.alloca_once_value(code, constant(0)) for _ in range(height)]
        a_rows = [e.at(a, code.add(a_start, code.mul(a_down, WORD(r)))) for r in range(height)]
        with cgutils.for_range(code, k) as term:
            right = e.row(b, code.add(b_start, code.mul(term.index, b_down)))
            across = code.mul(term.index, a_across)
            for a_row, total in zip(a_rows, totals, strict=True):
                product = code.fmul(e.scalar(a_row, across), right, flags=FUSE)
                code.store(code.fadd(code.load(total), product, flags=FUSE), total)
        for r, total in enumerate(totals):
            place = code.add(c_start, code.mul(c_down, WORD(r)))
            scaled = code.fmul(alpha, code.load(total))
            e.store(c, place, [code.select(is_added, code.fadd(e.row(c, place), scaled), scaled)])

    return rows


_six_rows, _four_rows, _one_row = map(_rows_of_product, (_TALLEST, 4, 1))


@kernel
def multiply_small(
    turn_a: bool, turn_b: bool, m: int, n: int, k: int, alpha: float, a: Vector, b: Vector, beta: float, c: OutVector
) -> None:
    """`blas.multiply` for k up to `MOST_TERMS`."""
    scratch = _stack_space()  # a copy of a strip of op(B), and then some rows of a narrow strip of C
    a_data, b_data, c_data = _address(a), _address(b), _address(c)
    a_down, a_across = (1, m) if turn_a else (k, 1)
    b_down, b_across = (1, k) if turn_b else (n, 1)
    for left in range(0, n, 8):
        width = min(8, n - left)
        strip, strip_start, strip_down = b_data, left, n
        if turn_b or width < 8:
            strip, strip_start, strip_down = scratch, 0, 8
            for term in range(k):
                for column in range(8):
                    scratch[8 * term + column] = b_data[term * b_down + (left + min(column, width - 1)) * b_across]
        top = 0
        while top < m:
            out, out_start, out_down, is_added = c_data, top * n + left, n, beta != 0
            if width < 8:
                out, out_start, out_down, is_added = scratch, 8 * MOST_TERMS, 8, False
            factors = k, alpha, a_data, top * a_down, a_down, a_across, strip, strip_start, strip_down
            if m - top >= _TALLEST and m - top != 8:
                height = _TALLEST
                _six_rows(*factors, is_added, out, out_start, out_down)
            elif m - top >= 4:
                height = 4
                _four_rows(*factors, is_added, out, out_start, out_down)
            else:
                height = 1
                _one_row(*factors, is_added, out, out_start, out_down)
            if width < 8:
                for row in range(height):
                    for column in range(width):
                        place = (top + row) * n + left + column
                        earlier = c_data[place] if beta != 0 else 0.0
                        c_data[place] = earlier + scratch[out_start + 8 * row + column]
            top += height
