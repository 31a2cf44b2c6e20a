"""An 8×8 tile of doubles as a Numba value that lives in vector registers.

A row is one LLVM vector, which LLVM maps to one AVX-512, two AVX2 or four NEON registers. On a block's
small matrix this avoids the call and packing overhead that takes most of LAPACK's time. In memory a tile
is 64 consecutive doubles, row by row, at an offset in a flat array. Nothing here checks bounds.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

_DOUBLE, _INT, _WORD = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
_ROW, _BITS = ir.VectorType(_DOUBLE, 8), ir.VectorType(_WORD, 8)
_LANES = range(8)
_FUSE = ("contract",)  # multiply-adds may fuse; nothing is reordered, so sums repeat exactly

FIRST_OCTAVE, LAST_OCTAVE = -71, 14  # `look_up` covers these powers of two, and holds other entries to the ends

Rows = list[Any]


class _TileType(types.Type):
    pass


TILE = _TileType("Tile")


@register_model(_TileType)
class _TileModel(models.PrimitiveModel):
    def __init__(self, manager: Any, tile_type: Any) -> None:
        super().__init__(manager, tile_type, ir.ArrayType(_ROW, 8))


class _Emitter:
    """LLVM's builder, with the few row operations that tiles are made of."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.context, self.builder = context, builder

    def unpack(self, kind: Any, value: Any) -> Any:
        """A tile as its rows, an array as its data pointer, a float as the rows of a constant tile."""
        if kind == TILE:
            return cgutils.unpack_tuple(self.builder, value, 8)
        if isinstance(kind, types.Array):
            return self.context.make_array(kind)(self.context, self.builder, value).data
        return [self.spread(value)] * 8 if kind == types.float64 else value

    def shuffle(self, first: Any, second: Any, lanes: list[int]) -> Any:
        return self.builder.shuffle_vector(first, second, ir.VectorType(_INT, 8)(lanes))

    def spread(self, scalar: Any) -> Any:
        return self.lane(self.builder.insert_element(_ROW(None), scalar, _INT(0)), 0)

    def lane(self, row: Any, index: int) -> Any:
        return self.shuffle(row, row, [index] * 8)

    def at(self, data: Any, offset: Any, step: int = 0) -> Any:
        return self.builder.gep(data, [self.builder.add(offset, _WORD(step))])

    def scalar(self, data: Any, offset: Any, step: int = 0) -> Any:
        return self.spread(self.builder.load(self.at(data, offset, step)))

    def row(self, data: Any, offset: Any, step: int = 0) -> Any:
        return self.builder.load(self.builder.bitcast(self.at(data, offset, step), _ROW.as_pointer()), align=8)

    def minus_product(self, total: Any, left: Any, right: Any) -> Any:
        return self.builder.fsub(total, self.builder.fmul(left, right, flags=_FUSE), flags=_FUSE)

    def polynomial(self, rows: Rows, coefficients: list[float]) -> Rows:
        """Horner's rule, one step on all rows at a time so that their latencies overlap."""
        totals = [_constant(coefficients[-1])] * len(rows)
        for coefficient in reversed(coefficients[:-1]):
            products = [self.builder.fmul(t, row, flags=_FUSE) for t, row in zip(totals, rows, strict=True)]
            totals = [self.builder.fadd(p, _constant(coefficient), flags=_FUSE) for p in products]
        return totals

    def sqrt(self, row: Any) -> Any:
        prototype = ir.FunctionType(_ROW, [_ROW])
        function = cgutils.get_or_insert_function(self.builder.module, prototype, "llvm.sqrt.v8f64")
        return self.builder.call(function, [row])

    def row_groups(self) -> list[range]:
        """The rows that fit in registers together: AVX2 and NEON have room for half a tile only."""
        features = self.context.codegen().magic_tuple()[2]
        return [_LANES] if "+avx512f" in features else [range(4), range(4, 8)]


def _constant(value: float) -> Any:
    return _ROW([float(value)] * 8)


def _operation(returns: Any) -> Callable[..., Any]:
    """Make a Numba intrinsic of `emit(emitter, *arguments)`, which sees tiles as lists of rows."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            emitter = _Emitter(context, builder)
            result = emit(emitter, *map(emitter.unpack, signature.args, values))
            if returns == TILE:
                return cgutils.pack_array(builder, result)
            return context.get_dummy_value() if result is None else result

        @functools.wraps(emit)
        def typer(typing_context: Any, *kinds: Any) -> Any:
            return returns(*(types.int64 if isinstance(k, types.Integer) else k for k in kinds)), generate

        return intrinsic(typer)

    return decorate


@_operation(TILE)
def load(e: _Emitter, data: Any, offset: Any) -> Rows:
    """The tile stored at `offset`."""
    return [e.row(data, offset, 8 * r) for r in _LANES]


@_operation(types.none)
def store(e: _Emitter, data: Any, offset: Any, tile: Rows) -> None:
    """Write a tile at `offset`."""
    for r in _LANES:
        e.builder.store(tile[r], e.builder.bitcast(e.at(data, offset, 8 * r), _ROW.as_pointer()), align=8)


@_operation(TILE)
def full(e: _Emitter, value: Rows) -> Rows:
    """T[r, c] = value."""
    return value


@_operation(TILE)
def identity(e: _Emitter, value: Rows) -> Rows:
    """T[r, r] = value, and zero elsewhere."""
    return [e.shuffle(value[r], _constant(0.0), [c if c == r else 8 for c in _LANES]) for r in _LANES]


@_operation(TILE)
def differences(e: _Emitter, data: Any, down: Any, across: Any) -> Rows:
    """T[r, c] = data[down + r] − data[across + c]."""
    row = e.row(data, across)
    return [e.builder.fsub(e.scalar(data, down, r), row) for r in _LANES]


@_operation(types.float64)
def total(e: _Emitter, tile: Rows) -> Any:
    """The sum of a tile's entries."""
    row = functools.reduce(e.builder.fadd, tile)
    return functools.reduce(e.builder.fadd, [e.builder.extract_element(row, _INT(c)) for c in _LANES])


def _transposed(e: _Emitter, tile: Rows) -> Rows:
    """By swapping off-diagonal squares of side 1, 2 and 4."""
    rows = list(tile)
    for side in (1, 2, 4):
        upper = [8 + c - side if c & side else c for c in _LANES]
        lower = [8 + c if c & side else c + side for c in _LANES]
        for r in (r for r in _LANES if not r & side):
            pair = rows[r], rows[r + side]
            rows[r], rows[r + side] = e.shuffle(*pair, upper), e.shuffle(*pair, lower)
    return rows


@_operation(TILE)
def transpose(e: _Emitter, tile: Rows) -> Rows:
    """Tᵀ."""
    return _transposed(e, tile)


@_operation(TILE)
def sqrt(e: _Emitter, tile: Rows) -> Rows:
    """The square root of each entry."""
    return [e.sqrt(row) for row in tile]


@_operation(TILE)
def minimum(e: _Emitter, tile: Rows, bound: Rows) -> Rows:
    """The smaller of each entry and `bound`."""
    b = e.builder
    return [b.select(b.fcmp_ordered("<", x, y), x, y) for x, y in zip(tile, bound, strict=True)]


@_operation(TILE)
def decay(e: _Emitter, tile: Rows) -> Rows:
    """exp(−x) for x > −700, to a few units in the last place; libm's exp is scalar and five times slower.

    −x = k log 2 + r with |r| ≤ ½ log 2, and exp(r) is a Taylor polynomial. From x = 100 on the result is
    zero, which keeps slow subnormal numbers out of the factorisation.
    """
    b, shift, result = e.builder, _constant(1.5 * 2.0**52), []
    for group in e.row_groups():
        # Adding `shift` rounds to an integer and leaves it in the low bits.
        shifted = [e.minus_product(shift, tile[r], _constant(1 / math.log(2))) for r in group]
        remainders = []
        for r, row in zip(group, shifted, strict=True):
            k = b.fsub(row, shift)
            high = e.minus_product(b.fneg(tile[r]), k, _constant(0.693145751953125))
            remainders.append(e.minus_product(high, k, _constant(1.42860682030941723212e-6)))
        series = e.polynomial(remainders, [1 / math.factorial(i) for i in range(13)])
        for r, row, value in zip(group, shifted, series, strict=True):
            scaled = b.add(b.bitcast(value, _BITS), b.shl(b.bitcast(row, _BITS), _bits(52)))
            near = b.fcmp_ordered("<", tile[r], _constant(100.0))
            result.append(b.select(near, b.bitcast(scaled, _ROW), _constant(0.0)))
    return result


def _bits(value: int) -> Any:
    return _BITS([value] * 8)


@_operation(TILE)
def log(e: _Emitter, tile: Rows) -> Rows:
    """log x = k log 2 + 2 atanh((m − 1)/(m + 1)), for positive x = 2ᵏm with m between √½ and √2."""
    b, result = e.builder, []
    for row in tile:
        k = b.ashr(b.sub(b.bitcast(row, _BITS), _bits(0x3FE6A09E667F3BCD)), _bits(52))
        m = b.bitcast(b.sub(b.bitcast(row, _BITS), b.shl(k, _bits(52))), _ROW)
        z = b.fdiv(b.fsub(m, _constant(1.0)), b.fadd(m, _constant(1.0)))
        (series,) = e.polynomial([b.fmul(z, z)], [2 / (2 * i + 1) for i in range(11)])
        result.append(e.minus_product(b.fmul(z, series), b.sitofp(k, _ROW), _constant(-math.log(2))))
    return result


def _pieces(e: _Emitter, table: Any, offset: Any, row: Any) -> tuple[Rows, Any, Any]:
    """For each s of a row: its polynomial's coefficients, its place x in [−1, 1] on that piece, and dx/ds.

    A piece is an eighth of an octave, so its number is the leading bits of s.
    """
    b, bits = e.builder, e.builder.bitcast(row, _BITS)
    for test, octave in (("<", FIRST_OCTAVE), (">", LAST_OCTAVE)):
        bits = b.select(b.icmp_signed(test, bits, bound := _bits(1023 + octave << 52)), bound, bits)
    starts = b.shl(b.sub(b.lshr(bits, _bits(49)), _bits(1023 + FIRST_OCTAVE << 3)), _bits(3))
    coefficients = _transposed(e, [e.row(table, b.add(offset, b.extract_element(starts, _INT(c)))) for c in _LANES])
    fraction = b.or_(b.and_(b.shl(bits, _bits(3)), _bits(2**52 - 1)), _bits(1024 << 52))
    stretch = b.shl(b.sub(_bits(2 * 1023 + 4), b.lshr(bits, _bits(52))), _bits(52))  # 16 / 2^octave
    return coefficients, b.fsub(b.bitcast(fraction, _ROW), _constant(3.0)), b.bitcast(stretch, _ROW)


def _horner(e: _Emitter, coefficients: Rows, x: Any) -> Any:
    minus_x = e.builder.fneg(x)
    return functools.reduce(lambda total, next_one: e.minus_product(next_one, total, minus_x), coefficients[::-1])


@_operation(TILE)
def look_up(e: _Emitter, table: Any, offset: Any, tile: Rows) -> Rows:
    """The piecewise polynomial at `table[offset]`, at each entry."""
    return [_horner(e, *_pieces(e, table, offset, row)[:2]) for row in tile]


@_operation(TILE)
def look_up_slope(e: _Emitter, table: Any, offset: Any, tile: Rows) -> Rows:
    """The derivative of `look_up`."""
    b, found = e.builder, (_pieces(e, table, offset, row) for row in tile)
    return [
        b.fmul(_horner(e, [b.fmul(c[i], _constant(i)) for i in range(1, 8)], x), stretch) for c, x, stretch in found
    ]


def _product(e: _Emitter, tile: Rows, left: Any, right: Any, count: Any, strides: tuple[int, int]) -> Rows:
    b, result = e.builder, []
    for group in e.row_groups():
        totals = [cgutils.alloca_once_value(b, tile[r]) for r in group]
        with cgutils.for_range(b, count) as loop:
            row, step = e.row(right, b.mul(loop.index, _WORD(8))), b.mul(loop.index, _WORD(strides[1]))
            for r, slot in zip(group, totals, strict=True):
                b.store(e.minus_product(b.load(slot), e.scalar(left, step, r * strides[0]), row), slot)
        result += [b.load(slot) for slot in totals]
    return result


@_operation(TILE)
def minus_inner(e: _Emitter, tile: Rows, left: Any, i: Any, right: Any, j: Any, count: Any) -> Rows:
    """T − AᵀB, where A and B are the `count` rows of 8 at `left[i]` and `right[j]`."""
    return _product(e, tile, e.at(left, i), e.at(right, j), count, (1, 8))


@_operation(TILE)
def minus_product(e: _Emitter, tile: Rows, left: Any, i: Any, right: Any, j: Any) -> Rows:
    """T − AB, where A and B are the tiles at `left[i]` and `right[j]`."""
    return _product(e, tile, e.at(left, i), e.at(right, j), _WORD(8), (8, 1))


@_operation(TILE)
def cholesky(e: _Emitter, tile: Rows) -> Rows:
    """R with RᵀR = T, in the upper triangle, but with 1/R[r, r] on the diagonal. NaN if there is none."""
    b, rows = e.builder, list(tile)
    pivots = _constant(1.0)
    for r in _LANES:
        pivots = e.shuffle(pivots, rows[r], [8 + c if c == r else c for c in _LANES])
        # Square roots wait until the end, off the chain of steps that depend on each other.
        ratio = b.fmul(rows[r], e.spread(b.fdiv(_DOUBLE(1), b.extract_element(rows[r], _INT(r)))))
        for s in range(r + 1, 8):
            rows[s] = e.minus_product(rows[s], e.lane(rows[r], s), ratio)
    scales = b.fdiv(_constant(1.0), e.sqrt(pivots))
    scaled = [b.fmul(rows[r], e.lane(scales, r)) for r in _LANES]
    return [e.shuffle(scaled[r], scales, [8 + c if c == r else c for c in _LANES]) for r in _LANES]


def _substitute(e: _Emitter, tile: Rows, factor: Any, offset: Any, order: list[int]) -> Rows:
    rows = list(tile)
    for position, r in enumerate(order):
        rows[r] = e.builder.fmul(rows[r], e.scalar(factor, offset, 9 * r))
        for s in order[position + 1 :]:
            rows[s] = e.minus_product(rows[s], e.scalar(factor, offset, 8 * min(r, s) + max(r, s)), rows[r])
    return rows


@_operation(TILE)
def solve_transposed(e: _Emitter, tile: Rows, factor: Any, offset: Any) -> Rows:
    """R⁻ᵀT, where `cholesky` made the tile R at `factor[offset]`."""
    return _substitute(e, tile, factor, offset, list(_LANES))


@_operation(TILE)
def solve(e: _Emitter, tile: Rows, factor: Any, offset: Any) -> Rows:
    """R⁻¹T, where `cholesky` made the tile R at `factor[offset]`."""
    return _substitute(e, tile, factor, offset, list(reversed(_LANES)))


def _define_arithmetic(symbols: tuple[Any, ...], instruction: str) -> None:
    """Entry-by-entry operators between two tiles, or a tile and a float."""
    cases = [TILE(TILE, TILE), TILE(TILE, types.float64), TILE(types.float64, TILE)]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(*map(_Emitter(context, builder).unpack, signature.args, values), strict=True)
        return cgutils.pack_array(builder, [getattr(builder, instruction)(*p, flags=_FUSE) for p in pairs])

    for symbol in symbols:
        infer_global(symbol)(type(instruction, (ConcreteTemplate,), {"cases": cases}))
        for case in cases:
            lower_builtin(symbol, *case.args)(generate)


_define_arithmetic((operator.add, operator.iadd), "fadd")
_define_arithmetic((operator.sub, operator.isub), "fsub")
_define_arithmetic((operator.mul, operator.imul), "fmul")
_define_arithmetic((operator.truediv,), "fdiv")
