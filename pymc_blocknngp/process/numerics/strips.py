"""Entry-by-entry functions on strips: as many rows of a tile as leave registers for the intermediate values."""

import functools
import math
from typing import Any

from llvmlite import ir
from numba import types
from numpy.polynomial import Chebyshev, Polynomial

from pymc_blocknngp.process.numerics.registers import (
    DOUBLE,
    FUSE,
    INT,
    LANES,
    ROW,
    STRIP,
    WORD,
    Emitter,
    Rows,
    constant,
    operation,
)

HEIGHT = STRIP.height
FIRST_OCTAVE, LAST_OCTAVE = -71, 14  # `look_up` covers these powers of two, and holds other entries to the ends

_BITS = ir.VectorType(WORD, 8)
# exp(r) = 1 + r p(r) for |r| ≤ ½ log 2, where p is Taylor's series less its last Chebyshev terms.
_TAYLOR = Polynomial([1 / math.factorial(i) for i in range(1, 15)])
_EXP = [1.0, *_TAYLOR.convert([-0.3466, 0.3466], Chebyshev).cutdeg(9).convert(kind=Polynomial).coef]


@operation(STRIP)
def load(e: Emitter, data: Any, offset: Any) -> Rows:
    """The strip stored at `offset`."""
    return [e.row(data, offset, 8 * r) for r in range(HEIGHT)]


@operation(types.none)
def store(e: Emitter, data: Any, offset: Any, strip: Rows) -> None:
    """Write a strip at `offset`."""
    e.store(data, offset, strip)


@operation(STRIP)
def full(e: Emitter, value: Any) -> Rows:
    """S[r, c] = value."""
    return [value] * HEIGHT


@operation(STRIP)
def diagonal(e: Emitter, first: Any) -> Rows:
    """S[r, first + r] = 1, and zero elsewhere."""
    b, wanted = e.builder, e.spread(e.builder.sitofp(first, DOUBLE))
    columns = (ROW([float(c - r) for c in LANES]) for r in range(HEIGHT))
    return [b.uitofp(b.fcmp_ordered("==", each, wanted), ROW) for each in columns]


@operation(STRIP)
def differences(e: Emitter, data: Any, down: Any, across: Any) -> Rows:
    """S[r, c] = data[down + r] − data[across + c]."""
    row = e.row(data, across)
    return [e.builder.fsub(e.scalar(data, down, r), row) for r in range(HEIGHT)]


@operation(types.float64)
def total(e: Emitter, strip: Rows) -> Any:
    """The sum of a strip's entries."""
    row = functools.reduce(e.builder.fadd, strip)
    return functools.reduce(e.builder.fadd, [e.builder.extract_element(row, INT(c)) for c in LANES])


@operation(STRIP)
def sqrt(e: Emitter, strip: Rows) -> Rows:
    """The square root of each entry."""
    return [e.sqrt(row) for row in strip]


@operation(STRIP)
def minimum(e: Emitter, strip: Rows, bound: Any) -> Rows:
    """The smaller of each entry and `bound`."""
    return [e.builder.select(e.builder.fcmp_ordered("<", row, bound), row, bound) for row in strip]


def _polynomial(e: Emitter, rows: Rows, coefficients: list[float]) -> Rows:
    """Horner's rule, one step on all rows at a time so that their latencies overlap."""
    totals = [constant(coefficients[-1])] * len(rows)
    for coefficient in reversed(coefficients[:-1]):
        products = [e.builder.fmul(t, row, flags=FUSE) for t, row in zip(totals, rows, strict=True)]
        totals = [e.builder.fadd(p, constant(coefficient), flags=FUSE) for p in products]
    return totals


@operation(STRIP)
def decay(e: Emitter, strip: Rows) -> Rows:
    """exp(−x) for x > −700, to a few units in the last place; libm's exp is scalar and five times slower.

    −x = k log 2 + r, for a whole k. From x = 100 on the result is zero, which keeps slow subnormal numbers out of
    the factorisation.
    """
    b, shift, result = e.builder, constant(1.5 * 2.0**52), []
    # Adding `shift` rounds to an integer and leaves it in the low bits.
    shifted = [e.minus_product(shift, x, constant(1 / math.log(2))) for x in strip]
    remainders, whole = [b.fneg(x) for x in strip], [b.fsub(each, shift) for each in shifted]
    for part in (0.693145751953125, 1.42860682030941723212e-6):  # log 2, whose first part times k is exact
        remainders = [e.minus_product(r, k, constant(part)) for r, k in zip(remainders, whole, strict=True)]
    for x, k, power in zip(strip, shifted, _polynomial(e, remainders, _EXP), strict=True):
        scaled = b.add(b.bitcast(power, _BITS), b.shl(b.bitcast(k, _BITS), _bits(52)))
        result.append(b.select(b.fcmp_ordered("<", x, constant(100.0)), b.bitcast(scaled, ROW), constant(0.0)))
    return result


def _bits(value: int) -> Any:
    return _BITS([value] * 8)


@operation(STRIP)
def log(e: Emitter, strip: Rows) -> Rows:
    """log x = k log 2 + 2 atanh((m − 1)/(m + 1)), for positive x = 2ᵏm with m between √½ and √2."""
    b, result = e.builder, []
    for row in strip:
        k = b.ashr(b.sub(b.bitcast(row, _BITS), _bits(0x3FE6A09E667F3BCD)), _bits(52))
        m = b.bitcast(b.sub(b.bitcast(row, _BITS), b.shl(k, _bits(52))), ROW)
        z = b.fdiv(b.fsub(m, constant(1.0)), b.fadd(m, constant(1.0)))
        (series,) = _polynomial(e, [b.fmul(z, z)], [2 / (2 * i + 1) for i in range(11)])
        result.append(e.minus_product(b.fmul(z, series), b.sitofp(k, ROW), constant(-math.log(2))))
    return result


@operation(STRIP)
def log1p(e: Emitter, strip: Rows) -> Rows:
    """log(1 + x) = 2 atanh(x / (2 + x)), for x between 0 and 1."""
    b = e.builder
    ratios = [b.fdiv(x, b.fadd(x, constant(2.0))) for x in strip]
    series = _polynomial(e, [b.fmul(z, z) for z in ratios], [2 / (2 * i + 1) for i in range(17)])
    return [b.fmul(z, total) for z, total in zip(ratios, series, strict=True)]


def _pieces(e: Emitter, table: Any, offset: Any, row: Any) -> tuple[Rows, Any, Any]:
    """For each s of a row: its polynomial's coefficients, its place x in [−1, 1] on that piece, and dx/ds.

    A piece is an eighth of an octave, so its number is the leading bits of s.
    """
    b, bits = e.builder, e.builder.bitcast(row, _BITS)
    for test, octave in (("<", FIRST_OCTAVE), (">", LAST_OCTAVE)):
        bits = b.select(b.icmp_signed(test, bits, bound := _bits(1023 + octave << 52)), bound, bits)
    starts = b.shl(b.sub(b.lshr(bits, _bits(49)), _bits(1023 + FIRST_OCTAVE << 3)), _bits(3))
    coefficients = e.transposed([e.row(table, b.add(offset, b.extract_element(starts, INT(c)))) for c in LANES])
    fraction = b.or_(b.and_(b.shl(bits, _bits(3)), _bits(2**52 - 1)), _bits(1024 << 52))
    stretch = b.shl(b.sub(_bits(2 * 1023 + 4), b.lshr(bits, _bits(52))), _bits(52))  # 16 / 2^octave
    return coefficients, b.fsub(b.bitcast(fraction, ROW), constant(3.0)), b.bitcast(stretch, ROW)


def _horner(e: Emitter, coefficients: Rows, x: Any) -> Any:
    minus_x = e.builder.fneg(x)
    return functools.reduce(lambda total, next_one: e.minus_product(next_one, total, minus_x), coefficients[::-1])


@operation(STRIP)
def look_up(e: Emitter, table: Any, offset: Any, strip: Rows) -> Rows:
    """The piecewise polynomial at `table[offset]`, at each entry."""
    return [_horner(e, *_pieces(e, table, offset, row)[:2]) for row in strip]


@operation(STRIP)
def look_up_slope(e: Emitter, table: Any, offset: Any, strip: Rows) -> Rows:
    """The derivative of `look_up`."""
    b, found = e.builder, (_pieces(e, table, offset, row) for row in strip)
    return [b.fmul(_horner(e, [b.fmul(c[i], constant(i)) for i in range(1, 8)], x), stretch) for c, x, stretch in found]
