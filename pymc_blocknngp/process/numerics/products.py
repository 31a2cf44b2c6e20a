"""Products of small row-major matrices, in vector registers.

BLAS copies both matrices into a buffer, for which it takes a lock, before it multiplies them. For a block of sixteen
sites that takes longer than the arithmetic. Here a few rows of the result, eight columns wide, stay in registers while
they are summed, and the left matrix is read where it lies.

A matrix is described by strides: its entry (i, j) is at start + i · down + j · across in a flat array.
"""

from llvmlite import ir
from numba import types
from numba.core import cgutils

from pymc_blocknngp.process.numerics.compiled import OutVector, Vector, kernel
from pymc_blocknngp.process.numerics.registers import (
    DOUBLE,
    WORD,
    Emitter,
    Intrinsic,
    Pointer,
    Row,
    Word,
    operation,
)

MOST_TERMS = 128  # the greatest k, the length of each sum, for which the scratch space has room
_MOST_ROWS = 6  # rows of the result at once: twelve of AVX2's sixteen registers

# The scratch space holds a copy of eight columns of op(B), and after it a few rows of eight columns of C.
_SCRATCH_FOR_C = 8 * MOST_TERMS
_SCRATCH_SIZE = _SCRATCH_FOR_C + 8 * _MOST_ROWS


@operation(types.CPointer(types.float64))
def _scratch_on_stack(emitter: Emitter) -> Pointer:
    """Return uninitialised scratch space that lasts until the calling kernel returns."""
    return cgutils.alloca_once(emitter.builder, DOUBLE, size=_SCRATCH_SIZE)


@operation(types.CPointer(types.float64))
def _data_pointer(emitter: Emitter, array: Pointer) -> Pointer:
    """Return the address of an array's data, so that one variable can point to it or to the scratch space."""
    return array


def _product_of_height(height: int) -> Intrinsic:
    """Return an operation that sets C = αAB, or adds αAB to C, for A of shape (height, k) and B of shape (k, 8)."""

    @operation(types.none)
    def multiply_rows(
        emitter: Emitter, k: Word, alpha: Row,
        a: Pointer, a_start: Word, a_down: Word, a_across: Word,
        b: Pointer, b_start: Word, b_down: Word,
        is_added: ir.Value, c: Pointer, c_start: Word, c_down: Word,
    ) -> None:  # fmt: skip
        builder = emitter.builder
        accumulators = [emitter.new_accumulator() for _ in range(height)]
        a_rows = [emitter.address(a, builder.add(a_start, builder.mul(a_down, WORD(row)))) for row in range(height)]
        with cgutils.for_range(builder, k) as term:
            b_row = emitter.load_row(b, builder.add(b_start, builder.mul(term.index, b_down)))
            a_column = builder.mul(term.index, a_across)
            for a_row, accumulator in zip(a_rows, accumulators, strict=True):
                emitter.accumulate(accumulator, emitter.load_broadcast(a_row, a_column), b_row)
        for row, accumulator in enumerate(accumulators):
            c_offset = builder.add(c_start, builder.mul(c_down, WORD(row)))
            scaled = builder.fmul(alpha, builder.load(accumulator))
            added = builder.fadd(emitter.load_row(c, c_offset), scaled)
            emitter.store(c, c_offset, [builder.select(is_added, added, scaled)])

    return multiply_rows


_multiply_most_rows = _product_of_height(_MOST_ROWS)
_multiply_four_rows = _product_of_height(4)
_multiply_one_row = _product_of_height(1)


@kernel
def multiply_small(
    transpose_a: bool, transpose_b: bool, m: int, n: int, k: int,
    alpha: float, a: Vector, b: Vector, beta: float, c: OutVector,
) -> None:  # fmt: skip
    """Set C = α op(A) op(B) + βC, as `blas.multiply` does, for k up to `MOST_TERMS`.

    op(A) has shape (m, k), op(B) has shape (k, n), and β is 0 or 1. C is made in panels of eight columns, a few rows at
    a time. A last, narrower panel goes through the scratch space, so that nothing beyond the matrices is touched.
    """
    scratch = _scratch_on_stack()
    a_data = _data_pointer(a)
    b_data = _data_pointer(b)
    c_data = _data_pointer(c)
    a_down, a_across = (1, m) if transpose_a else (k, 1)
    b_down, b_across = (1, k) if transpose_b else (n, 1)

    for first_column in range(0, n, 8):
        width = min(8, n - first_column)
        if transpose_b or width < 8:
            # The panel of op(B) needs rows of eight adjacent entries. A narrow one repeats its last column.
            panel = scratch
            panel_start = 0
            panel_down = 8
            for term in range(k):
                for column in range(8):
                    b_column = first_column + min(column, width - 1)
                    scratch[8 * term + column] = b_data[term * b_down + b_column * b_across]
        else:
            panel = b_data
            panel_start = first_column
            panel_down = n

        first_row = 0
        while first_row < m:
            if width < 8:
                out = scratch
                out_start = _SCRATCH_FOR_C
                out_down = 8
                is_added = False
            else:
                out = c_data
                out_start = first_row * n + first_column
                out_down = n
                is_added = beta != 0

            operands = (k, alpha, a_data, first_row * a_down, a_down, a_across, panel, panel_start, panel_down)
            rows_left = m - first_row
            if rows_left >= _MOST_ROWS and rows_left != 8:  # eight rows go as two fours
                height = _MOST_ROWS
                _multiply_most_rows(*operands, is_added, out, out_start, out_down)
            elif rows_left >= 4:
                height = 4
                _multiply_four_rows(*operands, is_added, out, out_start, out_down)
            else:
                height = 1
                _multiply_one_row(*operands, is_added, out, out_start, out_down)

            if width < 8:
                for row in range(height):
                    for column in range(width):
                        c_offset = (first_row + row) * n + first_column + column
                        earlier = c_data[c_offset] if beta != 0 else 0.0
                        c_data[c_offset] = earlier + scratch[out_start + 8 * row + column]
            first_row += height
