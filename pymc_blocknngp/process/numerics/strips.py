"""Entry-by-entry functions on strips: as many rows of a tile as leave registers for the intermediate values.

A strip has shape (HEIGHT, 8), and is stored row by row. Kernels call these operations without the `emitter`; see
`registers.operation`.

Several of them work on the bits of a double. A positive double 2ᵏ(1 + f) has k + 1023 in the 11 bits above its 52 bits
of the fraction f. The numbers from 2ᵏ to 2ᵏ⁺¹ are called octave k.
"""

import functools
import math
from typing import NamedTuple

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
    Pointer,
    Row,
    Rows,
    Word,
    constant,
    operation,
)

HEIGHT = STRIP.height

_BITS = ir.VectorType(WORD, 8)  # a row of doubles, read as integers
_FRACTION_BITS = 52
_EXPONENT_BIAS = 1023


def _integers(value: int) -> ir.Constant:
    """Return a vector with this 64-bit integer in every lane."""
    return _BITS([value] * 8)


def _bits_of_power_of_two(exponent: int) -> ir.Constant:
    """Return the bits of the double 2^exponent, in every lane."""
    return _integers((_EXPONENT_BIAS + exponent) << _FRACTION_BITS)


@operation(STRIP)
def load(emitter: Emitter, data: Pointer, offset: Word) -> Rows:
    """Return the strip stored at `data[offset]`."""
    return [emitter.load_row(data, offset, 8 * row) for row in range(HEIGHT)]


@operation(types.none)
def store(emitter: Emitter, data: Pointer, offset: Word, strip: Rows) -> None:
    """Write a strip at `data[offset]`."""
    emitter.store(data, offset, strip)


@operation(STRIP)
def full(emitter: Emitter, value: Row) -> Rows:
    """Return the strip with this value in every entry."""
    return [value] * HEIGHT


@operation(STRIP)
def diagonal(emitter: Emitter, first: Word) -> Rows:
    """Return the strip S with S[r, first + r] = 1, and zeros elsewhere."""
    builder = emitter.builder
    wanted_distance = emitter.broadcast(builder.sitofp(first, DOUBLE))
    result = []
    for r in range(HEIGHT):
        distances = ROW([float(column - r) for column in LANES])
        is_on_diagonal = builder.fcmp_ordered("==", distances, wanted_distance)
        result.append(builder.uitofp(is_on_diagonal, ROW))
    return result


@operation(STRIP)
def differences(emitter: Emitter, data: Pointer, down: Word, across: Word) -> Rows:
    """Return the strip S with S[r, c] = data[down + r] − data[across + c]."""
    subtracted = emitter.load_row(data, across)
    return [emitter.builder.fsub(emitter.load_broadcast(data, down, r), subtracted) for r in range(HEIGHT)]


@operation(types.float64)
def total(emitter: Emitter, strip: Rows) -> ir.Value:
    """Return the sum of a strip's entries."""
    builder = emitter.builder
    column_sums = functools.reduce(builder.fadd, strip)
    return functools.reduce(builder.fadd, [builder.extract_element(column_sums, INT(lane)) for lane in LANES])


@operation(STRIP)
def sqrt(emitter: Emitter, strip: Rows) -> Rows:
    """Return the square root of each entry."""
    return [emitter.sqrt(row) for row in strip]


@operation(STRIP)
def minimum(emitter: Emitter, strip: Rows, bound: Row) -> Rows:
    """Return the smaller of each entry and `bound`."""
    builder = emitter.builder
    return [builder.select(builder.fcmp_ordered("<", row, bound), row, bound) for row in strip]


def _polynomial(emitter: Emitter, rows: Rows, coefficients: list[float]) -> Rows:
    """Return Σᵢ coefficients[i] xⁱ for each entry x, by Horner's rule.

    Each step is taken on all rows before the next, so that their latencies overlap.
    """
    builder = emitter.builder
    values = [constant(coefficients[-1])] * len(rows)
    for coefficient in reversed(coefficients[:-1]):
        products = [builder.fmul(value, row, flags=FUSE) for value, row in zip(values, rows, strict=True)]
        values = [builder.fadd(product, constant(coefficient), flags=FUSE) for product in products]
    return values


# exp(r) = 1 + r p(r) for |r| ≤ ½ log 2, where p is Taylor's series less its last Chebyshev terms.
_TAYLOR = Polynomial([1 / math.factorial(i) for i in range(1, 15)])
_ECONOMISED = _TAYLOR.convert([-0.3466, 0.3466], Chebyshev).cutdeg(9)
_EXP_COEFFICIENTS = [1.0, *_ECONOMISED.convert(kind=Polynomial).coef]

# Two parts that add up to log 2. The first has few bits, so that its product with a whole number is exact.
_LOG_2_PARTS = (0.693145751953125, 1.42860682030941723212e-6)
# Adding this to a double rounds it to an integer, and leaves that integer in the low bits.
_ROUNDING_SHIFT = 1.5 * 2.0**52
# From here on `decay` returns zero, which keeps slow subnormal numbers out of the factorisation.
DECAY_CUTOFF = 100.0


@operation(STRIP)
def decay(emitter: Emitter, strip: Rows) -> Rows:
    """Return exp(−x) for each entry x > −700, to a few units in the last place; zero from `DECAY_CUTOFF` on.

    Write −x = k log 2 + r, with k whole and |r| ≤ ½ log 2 (Cody and Waite's range reduction). Then exp(−x) = 2ᵏ exp(r).
    A polynomial gives exp(r), and k is added to the bits of its exponent. libm's exp is scalar and five times slower.
    """
    builder = emitter.builder
    shift = constant(_ROUNDING_SHIFT)
    shifted_ks = [emitter.minus_product(shift, x, constant(1 / math.log(2))) for x in strip]
    remainders = [builder.fneg(x) for x in strip]
    ks = [builder.fsub(shifted_k, shift) for shifted_k in shifted_ks]
    for part in _LOG_2_PARTS:
        remainders = [emitter.minus_product(r, k, constant(part)) for r, k in zip(remainders, ks, strict=True)]
    exp_remainders = _polynomial(emitter, remainders, _EXP_COEFFICIENTS)

    result = []
    for x, shifted_k, exp_r in zip(strip, shifted_ks, exp_remainders, strict=True):
        exp_r_bits = builder.bitcast(exp_r, _BITS)
        k_as_exponent = builder.shl(builder.bitcast(shifted_k, _BITS), _integers(_FRACTION_BITS))
        scaled_bits = builder.add(exp_r_bits, k_as_exponent)
        is_before_cutoff = builder.fcmp_ordered("<", x, constant(DECAY_CUTOFF))
        result.append(builder.select(is_before_cutoff, builder.bitcast(scaled_bits, ROW), constant(0.0)))
    return result


_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD  # the double √½
_LOG_TERMS = 11  # of the series of atanh z in `log`, where |z| < 0.172
_LOG1P_TERMS = 17  # of the series of atanh z in `log1p`, where z ≤ ⅓


def _atanh_coefficients(n_terms: int) -> list[float]:
    """Return the first coefficients of 2 atanh(z) / z = Σᵢ 2 z²ⁱ / (2i + 1), as a polynomial in z²."""
    return [2 / (2 * i + 1) for i in range(n_terms)]


@operation(STRIP)
def log(emitter: Emitter, strip: Rows) -> Rows:
    """Return log x for each positive entry x.

    With x = 2ᵏm and m between √½ and √2, log x = k log 2 + 2 atanh z, where z = (m − 1)/(m + 1).
    """
    builder = emitter.builder
    result = []
    for x in strip:
        bits = builder.bitcast(x, _BITS)
        k = builder.ashr(builder.sub(bits, _integers(_SQRT_HALF_BITS)), _integers(_FRACTION_BITS))
        m_bits = builder.sub(bits, builder.shl(k, _integers(_FRACTION_BITS)))
        m = builder.bitcast(m_bits, ROW)
        z = builder.fdiv(builder.fsub(m, constant(1.0)), builder.fadd(m, constant(1.0)))
        (series,) = _polynomial(emitter, [builder.fmul(z, z)], _atanh_coefficients(_LOG_TERMS))
        log_m = builder.fmul(z, series)
        result.append(emitter.minus_product(log_m, builder.sitofp(k, ROW), constant(-math.log(2))))
    return result


@operation(STRIP)
def log1p(emitter: Emitter, strip: Rows) -> Rows:
    """Return log(1 + x) = 2 atanh z, where z = x / (2 + x), for each entry x between 0 and 1."""
    builder = emitter.builder
    ratios = [builder.fdiv(x, builder.fadd(x, constant(2.0))) for x in strip]
    squares = [builder.fmul(z, z) for z in ratios]
    series = _polynomial(emitter, squares, _atanh_coefficients(_LOG1P_TERMS))
    return [builder.fmul(z, series_of_z) for z, series_of_z in zip(ratios, series, strict=True)]


# `look_up` covers the entries between these powers of two, and holds other entries to the ends.
FIRST_OCTAVE = -71
LAST_OCTAVE = 14
_PIECE_BITS = 3  # an octave has 2³ pieces
_COEFFICIENT_BITS = 3  # a piece has 2³ coefficients, which fill one row


class _Pieces(NamedTuple):
    """For each entry s of a row, the piece of a piecewise polynomial that it falls on."""

    coefficients: Rows  # row i holds the coefficients of xⁱ
    x: Row  # where s lies on its piece, from −1 to 1
    dx_ds: Row


def _find_pieces(emitter: Emitter, table: Pointer, offset: Word, row: Row) -> _Pieces:
    """Return the piece of the table at `table[offset]` for each entry s of a row.

    A piece is an eighth of an octave, so its number is the leading bits of s. The other bits say where s lies on it.
    """
    builder = emitter.builder
    bits = builder.bitcast(row, _BITS)
    for is_beyond, octave in (("<", FIRST_OCTAVE), (">", LAST_OCTAVE)):
        bound = _bits_of_power_of_two(octave)
        bits = builder.select(builder.icmp_signed(is_beyond, bits, bound), bound, bits)

    leading_bits = builder.lshr(bits, _integers(_FRACTION_BITS - _PIECE_BITS))
    piece_numbers = builder.sub(leading_bits, _integers((_EXPONENT_BIAS + FIRST_OCTAVE) << _PIECE_BITS))
    piece_starts = builder.shl(piece_numbers, _integers(_COEFFICIENT_BITS))
    polynomials = []
    for lane in LANES:
        start = builder.add(offset, builder.extract_element(piece_starts, INT(lane)))
        polynomials.append(emitter.load_row(table, start))
    coefficients = emitter.transposed(polynomials)

    # The remaining bits become the fraction of a double between 2 and 4, which is x + 3.
    fraction = builder.and_(builder.shl(bits, _integers(_PIECE_BITS)), _integers(2**_FRACTION_BITS - 1))
    x_plus_three_bits = builder.or_(fraction, _bits_of_power_of_two(1))
    # dx/ds = 2⁴ / 2^octave, whose biased exponent is 2 · 1023 + 4 less that of s.
    biased_exponent = builder.lshr(bits, _integers(_FRACTION_BITS))
    slope_exponent = builder.sub(_integers(2 * _EXPONENT_BIAS + _PIECE_BITS + 1), biased_exponent)
    slope_bits = builder.shl(slope_exponent, _integers(_FRACTION_BITS))
    x = builder.fsub(builder.bitcast(x_plus_three_bits, ROW), constant(3.0))
    return _Pieces(coefficients=coefficients, x=x, dx_ds=builder.bitcast(slope_bits, ROW))


def _horner(emitter: Emitter, coefficients: Rows, x: Row) -> Row:
    """Return Σᵢ coefficients[i] xⁱ by Horner's rule, where each lane has its own coefficients."""
    minus_x = emitter.builder.fneg(x)
    value = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        value = emitter.minus_product(coefficient, value, minus_x)
    return value


@operation(STRIP)
def look_up(emitter: Emitter, table: Pointer, offset: Word, strip: Rows) -> Rows:
    """Return the value at each entry of the piecewise polynomial that is stored from `table[offset]` on.

    The table has shape (octaves, 8 pieces, 8 coefficients), from `FIRST_OCTAVE` up. The coefficients are those of
    x⁰, …, x⁷, where x runs from −1 to 1 across the piece.
    """
    result = []
    for row in strip:
        pieces = _find_pieces(emitter, table, offset, row)
        result.append(_horner(emitter, pieces.coefficients, pieces.x))
    return result


@operation(STRIP)
def look_up_slope(emitter: Emitter, table: Pointer, offset: Word, strip: Rows) -> Rows:
    """Return the derivative of `look_up` at each entry."""
    builder = emitter.builder
    result = []
    for row in strip:
        pieces = _find_pieces(emitter, table, offset, row)
        differentiated = [builder.fmul(pieces.coefficients[power], constant(power)) for power in range(1, 8)]
        slope_in_x = _horner(emitter, differentiated, pieces.x)
        result.append(builder.fmul(slope_in_x, pieces.dx_ds))
    return result
