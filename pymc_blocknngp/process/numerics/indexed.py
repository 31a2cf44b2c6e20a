"""Products of one block's factor with the rows of a tall matrix that the block's members index.

A pass over a graph's blocks multiplies each small factor F by some rows of V, or adds a product to them. Copying those
rows out and back takes longer than the arithmetic, so these kernels read and write them where they lie. Eight columns
of V at a time, a panel, stay in vector registers. A column that is left over is taken alone, with the vectors along
F's rows.

All matrices are row-major, in flat arrays:

- F has shape (n_members, n_own), and lies within `factors`;
- V has shape (n, width), and is `values`. V[members] stands for the n_members rows that the block indexes;
- the small matrix, FᵀV[members] or B, has shape (n_own, width).
"""

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import register_jitable

from pymc_blocknngp.process.numerics.compiled import Index, Index32, Matrix, OutMatrix, OutVector, Vector, kernel
from pymc_blocknngp.process.numerics.registers import (
    DOUBLE,
    INT,
    LANES,
    WORD,
    Emitter,
    Intrinsic,
    Pointer,
    Row,
    Word,
    constant,
    operation,
)

# A factor's first entry in the array of all factors, its first member, and its numbers of rows and of columns.
FactorPlace = tuple[int, int, int, int]
_PANEL = 8  # columns of V at once
_RUN = 16  # columns of F at once, for a single column of V


def _flat_index(emitter: Emitter, row: Word, width: Word, start: Word) -> Word:
    """Return start + row · width, which is `row` rows below `start` in a row-major matrix."""
    return emitter.builder.add(emitter.builder.mul(row, width), start)


def _load_masked(emitter: Emitter, data: Pointer, offset: Word, count: Word, step: int) -> Row:
    """Return eight entries from `offset` + `step`, with zeros from `offset` + `count` on. All eight are read."""
    builder = emitter.builder
    words = ir.VectorType(WORD, 8)
    counts = emitter.broadcast_lane(builder.insert_element(words(None), count, INT(0)), 0)
    is_kept = builder.icmp_signed("<", words([step + lane for lane in LANES]), counts)
    return builder.select(is_kept, emitter.load_row(data, offset, step), constant(0))


def _sum_of_lanes(emitter: Emitter, row: Row) -> ir.Value:
    """Return the sum of a row's entries, by adding its two halves until one entry is left."""
    builder = emitter.builder
    for half in (4, 2, 1):
        lanes_type = ir.VectorType(INT, half)
        first_half = builder.shuffle_vector(row, row, lanes_type(list(range(half))))
        second_half = builder.shuffle_vector(row, row, lanes_type(list(range(half, 2 * half))))
        row = builder.fadd(first_half, second_half)
    return builder.extract_element(row, INT(0))


def _gather_of_height(height: int) -> Intrinsic:
    """Return an operation that sets `height` rows of one panel of FᵀV[members], from `out[out_start]` on.

    They come from the `height` columns of F that start at `factors[entry]`, and the panel of V that starts at `column`.
    """

    @operation(types.none)
    def gather_rows(
        emitter: Emitter, factors: Pointer, entry: Word, n_members: Word, n_own: Word,
        members: Pointer, first_member: Word, values: Pointer, column: Word, width: Word,
        out: Pointer, out_start: Word,
    ) -> None:  # fmt: skip
        builder = emitter.builder
        accumulators = [emitter.new_accumulator() for _ in range(height)]
        with cgutils.for_range(builder, n_members) as loop:
            member = emitter.load_entry(members, builder.add(first_member, loop.index))
            member_values = emitter.load_row(values, _flat_index(emitter, member, width, column))
            factor_row = _flat_index(emitter, loop.index, n_own, entry)
            for row, accumulator in enumerate(accumulators):
                emitter.accumulate(accumulator, emitter.load_broadcast(factors, factor_row, row), member_values)
        for row, accumulator in enumerate(accumulators):
            emitter.store(out, _flat_index(emitter, WORD(row), width, out_start), [builder.load(accumulator)])

    return gather_rows


def _scatter_of_height(height: int) -> Intrinsic:
    """Return an operation that adds `height` rows of one panel of FB to their members' rows of V.

    The rows of F start at `factors[entry]`, and their members at `members[first_member]`. The panel starts at `column`.
    """

    @operation(types.none)
    def scatter_rows(
        emitter: Emitter, factors: Pointer, entry: Word, n_own: Word, members: Pointer, first_member: Word,
        small: Pointer, column: Word, width: Word, values: Pointer,
    ) -> None:  # fmt: skip
        builder = emitter.builder
        accumulators = [emitter.new_accumulator() for _ in range(height)]
        factor_rows = [emitter.address(factors, _flat_index(emitter, WORD(row), n_own, entry)) for row in range(height)]
        with cgutils.for_range(builder, n_own) as term:
            small_row = emitter.load_row(small, _flat_index(emitter, term.index, width, column))
            for factor_row, accumulator in zip(factor_rows, accumulators, strict=True):
                emitter.accumulate(accumulator, emitter.load_broadcast(factor_row, term.index), small_row)
        for row, accumulator in enumerate(accumulators):
            member = emitter.load_entry(members, builder.add(first_member, WORD(row)))
            target = _flat_index(emitter, member, width, column)
            updated = builder.fadd(emitter.load_row(values, target), builder.load(accumulator))
            emitter.store(values, target, [updated])

    return scatter_rows


_gather_six, _gather_four, _gather_two, _gather_one = map(_gather_of_height, (6, 4, 2, 1))
_scatter_six, _scatter_two, _scatter_one = map(_scatter_of_height, (6, 2, 1))


@operation(types.none)
def _gather_column(
    emitter: Emitter, factors: Pointer, entry: Word, n_members: Word, n_own: Word,
    members: Pointer, first_member: Word, values: Pointer, column: Word, width: Word,
    out: Pointer, out_start: Word, count: Word,
) -> None:  # fmt: skip
    """Set `count` entries, at most `_RUN`, of one column of FᵀV[members], from `out[out_start]` down.

    They come from the columns of F that start at `factors[entry]`. A whole run is summed, and the excess is discarded.
    """
    builder = emitter.builder
    accumulators = {step: emitter.new_accumulator() for step in range(0, _RUN, 8)}
    with cgutils.for_range(builder, n_members) as loop:
        member = emitter.load_entry(members, builder.add(first_member, loop.index))
        value = emitter.load_broadcast(values, _flat_index(emitter, member, width, column))
        factor_row = _flat_index(emitter, loop.index, n_own, entry)
        for step, accumulator in accumulators.items():
            emitter.accumulate(accumulator, emitter.load_row(factors, factor_row, step), value)

    sums = cgutils.alloca_once(builder, DOUBLE, size=_RUN)
    emitter.store(sums, WORD(0), [builder.load(accumulator) for accumulator in accumulators.values()])
    with cgutils.for_range(builder, count) as loop:
        total = emitter.load_entry(sums, loop.index)
        builder.store(total, emitter.address(out, _flat_index(emitter, loop.index, width, out_start)))


@operation(types.none)
def _scatter_column(
    emitter: Emitter, factors: Pointer, entry: Word, n_members: Word, n_own: Word,
    members: Pointer, first_member: Word, small: Pointer, small_start: Word, count: Word,
    column: Word, width: Word, values: Pointer,
) -> None:  # fmt: skip
    """Add the part of one column of FB that is due to `count` columns of F, at most `_RUN`, to V[members].

    Those columns start at `factors[entry]`, and the entries of B that multiply them run from `small[small_start]` down.
    """
    builder = emitter.builder
    small_column = cgutils.alloca_once(builder, DOUBLE, size=_RUN)
    emitter.store(small_column, WORD(0), [constant(0)] * (_RUN // 8))
    with cgutils.for_range(builder, count) as loop:
        multiplier = emitter.load_entry(small, _flat_index(emitter, loop.index, width, small_start))
        builder.store(multiplier, emitter.address(small_column, loop.index))
    multipliers_by_step = {step: emitter.load_row(small_column, WORD(step)) for step in range(0, _RUN, 8)}

    with cgutils.for_range(builder, n_members) as countdown:
        row = builder.sub(builder.sub(n_members, WORD(1)), countdown.index)
        factor_row = _flat_index(emitter, row, n_own, entry)
        products = constant(-0.0)  # unlike +0 this changes no sum, so LLVM may omit the first addition
        for step, multipliers in multipliers_by_step.items():
            factor_entries = _load_masked(emitter, factors, factor_row, count, step)
            products = emitter.plus_product(products, factor_entries, multipliers)
        member = emitter.load_entry(members, builder.add(first_member, row))
        target = emitter.address(values, _flat_index(emitter, member, width, column))
        builder.store(builder.fadd(builder.load(target), _sum_of_lanes(emitter, products)), target)


@register_jitable
def _run_would_overread(factors: np.ndarray, place: FactorPlace) -> bool:
    """Return whether a run from the factor's last row would be read past the end of the array."""
    first_entry, _, n_members, n_own = place
    return first_entry + n_members * n_own + _RUN > len(factors)


@kernel
def gather_product(
    factors: Vector, members: Index, place: FactorPlace, values: Vector, width: int, out: OutVector
) -> None:
    """Set the head of `out` to FᵀV[members], of shape (n_own, width), for the factor F at `place`."""
    first_entry, first_member, n_members, n_own = place
    columns_in_panels = width - width % _PANEL

    for column in range(0, columns_in_panels, _PANEL):
        row = 0
        while row < n_own:
            rows_left = n_own - row
            target = row * width + column
            entry = first_entry + row
            if rows_left >= 6 and rows_left != 8:  # eight rows go as two fours
                _gather_six(factors, entry, n_members, n_own, members, first_member, values, column, width, out, target)
                row += 6
            elif rows_left >= 4:
                _gather_four(
                    factors, entry, n_members, n_own, members, first_member, values, column, width, out, target
                )
                row += 4
            elif rows_left >= 2:
                _gather_two(factors, entry, n_members, n_own, members, first_member, values, column, width, out, target)
                row += 2
            else:
                _gather_one(factors, entry, n_members, n_own, members, first_member, values, column, width, out, target)
                row += 1

    for column in range(columns_in_panels, width):
        if _run_would_overread(factors, place):
            for j in range(n_own):
                total = 0.0
                for i in range(n_members):
                    total += factors[first_entry + i * n_own + j] * values[members[first_member + i] * width + column]
                out[j * width + column] = total
            continue
        for row in range(0, n_own, _RUN):
            entry = first_entry + row
            target = row * width + column
            count = min(_RUN, n_own - row)
            _gather_column(
                factors, entry, n_members, n_own, members, first_member, values, column, width, out, target, count
            )


@kernel
def scatter_product(
    factors: Vector, members: Index, place: FactorPlace, small: Vector, width: int, values: OutVector
) -> None:
    """Add FB to V[members], for the factor F at `place` and the B of shape (n_own, width) at the head of `small`.

    F's rows are taken from the last to the first, so that a backward pass reads the factors in one descending stream.
    """
    first_entry, first_member, n_members, n_own = place
    columns_in_panels = width - width % _PANEL

    for column in range(0, columns_in_panels, _PANEL):
        row = n_members
        while row >= 6:
            row -= 6
            entry = first_entry + row * n_own
            _scatter_six(factors, entry, n_own, members, first_member + row, small, column, width, values)
        while row >= 2:
            row -= 2
            entry = first_entry + row * n_own
            _scatter_two(factors, entry, n_own, members, first_member + row, small, column, width, values)
        if row != 0:
            _scatter_one(factors, first_entry, n_own, members, first_member, small, column, width, values)

    for column in range(columns_in_panels, width):
        if _run_would_overread(factors, place):
            for i in range(n_members):
                target = members[first_member + i] * width + column
                for j in range(n_own):
                    values[target] += factors[first_entry + i * n_own + j] * small[j * width + column]
            continue
        for small_row in range(0, n_own, _RUN):
            entry = first_entry + small_row
            source = small_row * width + column
            count = min(_RUN, n_own - small_row)
            _scatter_column(
                factors, entry, n_members, n_own, members, first_member, small, source, count, column, width, values
            )


@operation(types.none)
def _add_multiple(
    emitter: Emitter, multiplier: Row, source: Pointer, source_start: Word, target: Pointer, target_start: Word
) -> None:
    """Add a multiple of eight entries of `source` to eight of `target`."""
    earlier = emitter.load_row(target, target_start)
    updated = emitter.plus_product(earlier, multiplier, emitter.load_row(source, source_start))
    emitter.store(target, target_start, [updated])


@kernel
def add_sparse_product(
    rows: Index32, columns: Index32, entries: Vector, sign: float, values: Matrix, out: OutMatrix
) -> None:
    """Add sign · SV to `out`, where V is `values` and the sparse S has S[rows[k], columns[k]] = entries[k]."""
    width = values.shape[1]
    flat_values = values.reshape(values.size)
    flat_out = out.reshape(out.size)
    columns_in_panels = width - width % _PANEL
    for k in range(len(entries)):
        entry = sign * entries[k]
        target = rows[k] * width
        source = columns[k] * width
        for column in range(0, columns_in_panels, _PANEL):
            _add_multiple(entry, flat_values, source + column, flat_out, target + column)
        for column in range(columns_in_panels, width):
            flat_out[np.uint64(target + column)] += entry * flat_values[np.uint64(source + column)]
