"""SciPy's BLAS and LAPACK inside kernels, on row-major matrices that start at the head of a flat array.

Fortran reads a row-major matrix as its transpose. Each routine is therefore asked for the transposed problem: the two
sides of a product change places, and a lower triangle is called upper. Below, op(A) is Aᵀ if the matching `transpose`
argument is true, and A otherwise.
"""

from collections.abc import Callable, Sequence

import llvmlite.binding
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import get_cython_function_address, intrinsic

from pymc_blocknngp.process.numerics.compiled import OutVector, Vector, kernel
from pymc_blocknngp.process.numerics.products import MOST_TERMS, multiply_small
from pymc_blocknngp.process.numerics.registers import INT, Intrinsic

# Names for the `transpose` arguments, since a kernel takes no keywords.
AS_IS = False
TRANSPOSED = True

_MOST_SMALL_MULTIPLICATIONS = 1_000_000  # up to this many, `multiply_small` is faster than BLAS

# The letters by which BLAS takes its options.
_NO_TRANSPOSE = ord("N")
_TRANSPOSE = ord("T")
_LEFT = ord("L")
_RIGHT = ord("R")
_UPPER = ord("U")
_NOT_UNIT_DIAGONAL = ord("N")


def _by_reference(context: BaseContext, builder: ir.IRBuilder, numba_type: types.Type, value: ir.Value) -> ir.Value:
    """Return the pointer by which Fortran takes an argument: to an array's data, or to a copy of a scalar."""
    if isinstance(numba_type, types.Array):
        return context.make_array(numba_type)(context, builder, value).data
    if isinstance(numba_type, types.Integer):
        value = builder.trunc(value, INT)  # an option's letter is the low byte of an integer
    return cgutils.alloca_once_value(builder, value)


def _fortran_routine(name: str, library: str = "blas") -> Intrinsic:
    """Return an intrinsic that calls one of SciPy's routines, and takes all its arguments as one tuple.

    The routine is called by a symbol and not by its address, so that its callers can be cached.
    """
    symbol = f"blocknngp_{name}"
    llvmlite.binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> ir.Value:
        arguments = zip(signature.args[0], cgutils.unpack_tuple(builder, values[0]), strict=True)
        pointers = [_by_reference(context, builder, numba_type, value) for numba_type, value in arguments]
        prototype = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), pointers)
        return context.get_dummy_value()

    def call_routine(typing_context: Context, arguments: types.BaseTuple) -> tuple[Signature, Callable[..., ir.Value]]:
        return types.none(arguments), emit

    return intrinsic(call_routine)


_dgemm = _fortran_routine("dgemm")  # matrix times matrix
_dgemv = _fortran_routine("dgemv")  # matrix times vector
_dtrsm = _fortran_routine("dtrsm")  # triangular solve for a matrix
_dtrsv = _fortran_routine("dtrsv")  # triangular solve for a vector
_dpotrf = _fortran_routine("dpotrf", library="lapack")  # Cholesky factorisation


@kernel
def multiply(
    transpose_a: bool, transpose_b: bool, m: int, n: int, k: int,
    alpha: float, a: Vector, b: Vector, beta: float, c: OutVector,
) -> None:  # fmt: skip
    """Set C = α op(A) op(B) + βC, for op(A) of shape (m, k) and op(B) of shape (k, n). β is 0 or 1."""
    if m == 0 or n == 0 or k == 0:
        if beta == 0:
            c[: m * n] = 0.0
        return
    a_width = m if transpose_a else k
    if n == 1:
        a_option = _NO_TRANSPOSE if transpose_a else _TRANSPOSE
        a_height = k if transpose_a else m
        _dgemv((a_option, a_width, a_height, alpha, a, a_width, b, 1, beta, c, 1))
    elif k <= MOST_TERMS and m * n * k <= _MOST_SMALL_MULTIPLICATIONS:
        multiply_small(transpose_a, transpose_b, m, n, k, alpha, a, b, beta, c)
    else:
        a_option = _TRANSPOSE if transpose_a else _NO_TRANSPOSE
        b_option = _TRANSPOSE if transpose_b else _NO_TRANSPOSE
        b_width = k if transpose_b else n
        _dgemm((b_option, a_option, n, m, k, alpha, b, b_width, a, a_width, beta, c, n))


@kernel
def solve_left(transpose: bool, m: int, n: int, lower: Vector, b: OutVector) -> None:
    """Overwrite B, of shape (m, n), with op(L)⁻¹B, for the lower triangular L of shape (m, m)."""
    if n == 1:
        option = _NO_TRANSPOSE if transpose else _TRANSPOSE
        _dtrsv((_UPPER, option, _NOT_UNIT_DIAGONAL, m, lower, m, b, 1))
    elif n != 0:
        option = _TRANSPOSE if transpose else _NO_TRANSPOSE
        _dtrsm((_RIGHT, _UPPER, option, _NOT_UNIT_DIAGONAL, n, m, 1.0, lower, m, b, n))


@kernel
def solve_right(transpose: bool, m: int, n: int, lower: Vector, b: OutVector) -> None:
    """Overwrite B, of shape (m, n), with B op(L)⁻¹, for the lower triangular L of shape (n, n)."""
    option = _TRANSPOSE if transpose else _NO_TRANSPOSE
    _dtrsm((_LEFT, _UPPER, option, _NOT_UNIT_DIAGONAL, n, m, 1.0, lower, n, b, n))


@kernel
def factor_lower(n: int, a: OutVector) -> bool:
    """Overwrite the lower triangle of A, of shape (n, n), with its Cholesky factor. Return whether it has one."""
    status = np.zeros(1, np.int32)
    _dpotrf((_UPPER, n, a, n, status))
    return status[0] == 0
