"""Products of one block's factor with the rows of a tall matrix that the block's members index.

A pass over a graph's blocks multiplies each small factor F by some rows of V, or adds a product to them. Copying those
rows out and back takes longer than the arithmetic, so these kernels read and write them where they lie. Eight columns
of V at a time stay in vector registers. A column that is left over is taken alone, with the vectors along F's rows.
"""

from collections.abc import Callable

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import register_jitable

from pymc_blocknngp.process.numerics.compiled import Index, Index32, Matrix, OutMatrix, OutVector, Vector, kernel
from pymc_blocknngp.process.numerics.registers import DOUBLE, FUSE, INT, LANES, WORD, Emitter, constant, operation

# A factor's first entry in the array of all factors, its first member, and its numbers of rows and of columns.
FactorPlace = tuple[int, int, int, int]
_STRIP = 8  # columns of V at once
_RUN = 16  # columns of F at once, for a single column of V


def _index_at(e: Emitter, indices: ir.Value, place: ir.Value) -> ir.Value:
    return e.builder.load(e.at(indices, place))


def _plus_product(e: Emitter, total: ir.Value, left: ir.Value, right: ir.Value) -> ir.Value:
    return e.builder.fadd(total, e.builder.fmul(left, right, flags=FUSE), flags=FUSE)


def _first_entries(e: Emitter, data: ir.Value, offset: ir.Value, count: ir.Value, step: int) -> ir.Value:
    """Eight entries from `offset` + `step`, with zeros from `offset` + `count` on. All eight are read."""
    code, words = e.builder, ir.VectorType(WORD, 8)
    counts = e.lane(code.insert_element(words(None), count, INT(0)), 0)
    is_kept = code.icmp_signed("<", words([step + lane for lane in LANES]), counts)
    return code.select(is_kept, e.row(data, offset, step), constant(0))


def _sum_of_lanes(e: Emitter, row: ir.Value) -> ir.Value:
    for half in (4, 2, 1):
        first, second = (ir.VectorType(INT, half)(list(range(start, start + half))) for start in (0, half))
        row = e.builder.fadd(e.builder.shuffle_vector(row, row, first), e.builder.shuffle_vector(row, row, second))
    return e.builder.extract_element(row, INT(0))


def _gathered_strip(height: int) -> Callable[..., None]:
    """An operation that sets `height` rows of eight entries of FᵀV[members]."""

    @operation(types.none)
    def gathered(
        e: Emitter, factor: ir.Value, first_entry: ir.Value, size: ir.Value, own: ir.Value, members: ir.Value,
        first_member: ir.Value, values: ir.Value, column: ir.Value, width: ir.Value, out: ir.Value, place: ir.Value,
    ) -> None:  # fmt: skip
        code = e.builder
        totals = [cgutils.alloca_once_value(code, constant(0)) for _ in range(height)]
        with cgutils.for_range(code, size) as row:
            member = _index_at(e, members, code.add(first_member, row.index))
            strip = e.row(values, code.add(code.mul(member, width), column))
            entry = code.add(first_entry, code.mul(row.index, own))
            for r, total in enumerate(totals):
                code.store(_plus_product(e, code.load(total), e.scalar(factor, entry, r), strip), total)
        for r, total in enumerate(totals):
            e.store(out, code.add(place, code.mul(width, WORD(r))), [code.load(total)])

    return gathered


def _scattered_strip(height: int) -> Callable[..., None]:
    """An operation that adds `height` rows of eight entries of FB to their members' rows of V."""

    @operation(types.none)
    def scattered(
        e: Emitter, factor: ir.Value, first_entry: ir.Value, own: ir.Value, members: ir.Value, first_member: ir.Value,
        small: ir.Value, column: ir.Value, width: ir.Value, values: ir.Value,
    ) -> None:  # fmt: skip
        code = e.builder
        totals = [cgutils.alloca_once_value(code, constant(0)) for _ in range(height)]
        factor_rows = [e.at(factor, code.add(first_entry, code.mul(own, WORD(r)))) for r in range(height)]
        with cgutils.for_range(code, own) as term:
            strip = e.row(small, code.add(code.mul(term.index, width), column))
            for factor_row, total in zip(factor_rows, totals, strict=True):
                code.store(_plus_product(e, code.load(total), e.scalar(factor_row, term.index), strip), total)
        for r, total in enumerate(totals):
            member = _index_at(e, members, code.add(first_member, WORD(r)))
            place = code.add(code.mul(member, width), column)
            e.store(values, place, [code.fadd(e.row(values, place), code.load(total))])

    return scattered


_gather_six, _gather_four, _gather_two, _gather_one = map(_gathered_strip, (6, 4, 2, 1))
_scatter_six, _scatter_two, _scatter_one = map(_scattered_strip, (6, 2, 1))


@operation(types.none)
def _gather_column(
    e: Emitter, factor: ir.Value, first_entry: ir.Value, size: ir.Value, own: ir.Value, members: ir.Value,
    first_member: ir.Value, values: ir.Value, column: ir.Value, width: ir.Value, out: ir.Value, place: ir.Value,
    count: ir.Value,
) -> None:  # fmt: skip
    """Set `count` entries, at most `_RUN`, of one column of FᵀV[members]."""
    code = e.builder
    totals = {step: cgutils.alloca_once_value(code, constant(0)) for step in range(0, _RUN, 8)}
    with cgutils.for_range(code, size) as row:
        member = _index_at(e, members, code.add(first_member, row.index))
        value = e.scalar(values, code.add(code.mul(member, width), column))
        entry = code.add(first_entry, code.mul(row.index, own))
        for step, total in totals.items():
            code.store(_plus_product(e, code.load(total), e.row(factor, entry, step), value), total)
    sums = cgutils.alloca_once(code, DOUBLE, size=_RUN)
    e.store(sums, WORD(0), [code.load(total) for total in totals.values()])
    with cgutils.for_range(code, count) as row:
        code.store(code.load(e.at(sums, row.index)), e.at(out, code.add(place, code.mul(row.index, width))))


@operation(types.none)
def _scatter_column(
    e: Emitter, factor: ir.Value, first_entry: ir.Value, size: ir.Value, own: ir.Value, members: ir.Value,
    first_member: ir.Value, small: ir.Value, place: ir.Value, count: ir.Value, column: ir.Value, width: ir.Value,
    values: ir.Value,
) -> None:  # fmt: skip
    """Add the part of one column of FB that is due to `count` columns of F, at most `_RUN`, to V[members]."""
    code = e.builder
    copied = cgutils.alloca_once(code, DOUBLE, size=_RUN)
    e.store(copied, WORD(0), [constant(0)] * (_RUN // 8))
    with cgutils.for_range(code, count) as row:
        code.store(code.load(e.at(small, code.add(place, code.mul(row.index, width)))), e.at(copied, row.index))
    multipliers = {step: e.row(copied, WORD(step)) for step in range(0, _RUN, 8)}
    with cgutils.for_range(code, size) as countdown:
        row = code.sub(code.sub(size, WORD(1)), countdown.index)
        entry, products = code.add(first_entry, code.mul(row, own)), constant(-0.0)
        for step, multiplier in multipliers.items():
            products = _plus_product(e, products, _first_entries(e, factor, entry, count, step), multiplier)
        member = _index_at(e, members, code.add(first_member, row))
        target = e.at(values, code.add(code.mul(member, width), column))
        code.store(code.fadd(code.load(target), _sum_of_lanes(e, products)), target)


@register_jitable
def _is_last(factors: np.ndarray, place: FactorPlace) -> bool:
    """Whether a run from the factor's last row would be read past the end of the array."""
    first_entry, _, size, own = place
    return first_entry + size * own + _RUN > len(factors)


@kernel
def gather_product(
    factors: Vector, members: Index, place: FactorPlace, values: Vector, width: int, out: OutVector
) -> None:
    """Set the head of `out` to FᵀV[members]. Both it and V are row-major, with `width` columns."""
    first_entry, first_member, size, own = place
    in_strips = width - width % _STRIP
    for column in range(0, in_strips, _STRIP):
        top = 0
        while top < own:
            left, target = own - top, top * width + column
            entry = first_entry + top
            if left >= 6 and left != 8:
                _gather_six(factors, entry, size, own, members, first_member, values, column, width, out, target)
                top += 6
            elif left >= 4:
                _gather_four(factors, entry, size, own, members, first_member, values, column, width, out, target)
                top += 4
            elif left >= 2:
                _gather_two(factors, entry, size, own, members, first_member, values, column, width, out, target)
                top += 2
            else:
                _gather_one(factors, entry, size, own, members, first_member, values, column, width, out, target)
                top += 1
    for column in range(in_strips, width):
        if _is_last(factors, place):
            for j in range(own):
                total = 0.0
                for i in range(size):
                    total += factors[first_entry + i * own + j] * values[members[first_member + i] * width + column]
                out[j * width + column] = total
            continue
        for top in range(0, own, _RUN):
            entry, target, count = first_entry + top, top * width + column, min(_RUN, own - top)
            _gather_column(factors, entry, size, own, members, first_member, values, column, width, out, target, count)


@kernel
def scatter_product(
    factors: Vector, members: Index, place: FactorPlace, small: Vector, width: int, values: OutVector
) -> None:
    """Add FB to V[members], for the B at the head of `small`. Both B and V are row-major, with `width` columns.

    F's rows are taken from the last to the first, so that a backward pass reads the factors in one falling stream.
    """
    first_entry, first_member, size, own = place
    in_strips = width - width % _STRIP
    for column in range(0, in_strips, _STRIP):
        top = size
        while top >= 6:
            top -= 6
            _scatter_six(
                factors, first_entry + top * own, own, members, first_member + top, small, column, width, values
            )
        while top >= 2:
            top -= 2
            _scatter_two(
                factors, first_entry + top * own, own, members, first_member + top, small, column, width, values
            )
        if top:
            _scatter_one(factors, first_entry, own, members, first_member, small, column, width, values)
    for column in range(in_strips, width):
        if _is_last(factors, place):
            for i in range(size):
                target = members[first_member + i] * width + column
                for j in range(own):
                    values[target] += factors[first_entry + i * own + j] * small[j * width + column]
            continue
        for top in range(0, own, _RUN):
            entry, source, count = first_entry + top, top * width + column, min(_RUN, own - top)
            _scatter_column(
                factors, entry, size, own, members, first_member, small, source, count, column, width, values
            )


@operation(types.none)
def _add_multiple(
    e: Emitter, multiplier: ir.Value, source: ir.Value, start: ir.Value, target: ir.Value, place: ir.Value
) -> None:
    """Add a multiple of eight entries of `source` to eight of `target`."""
    e.store(target, place, [_plus_product(e, e.row(target, place), multiplier, e.row(source, start))])


@kernel
def add_sparse_product(
    rows: Index32, columns: Index32, entries: Vector, sign: float, values: Matrix, out: OutMatrix
) -> None:
    """Add ±SV to `out`, for the sparse S with these entries."""
    width, flat, total = values.shape[1], values.reshape(values.size), out.reshape(out.size)
    in_strips = width - width % _STRIP
    for k in range(len(entries)):
        entry, target, source = sign * entries[k], rows[k] * width, columns[k] * width
        for column in range(0, in_strips, _STRIP):
            _add_multiple(entry, flat, source + column, total, target + column)
        for column in range(in_strips, width):
            total[np.uint64(target + column)] += entry * flat[np.uint64(source + column)]
