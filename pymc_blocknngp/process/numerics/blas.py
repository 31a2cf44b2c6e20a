"""SciPy's BLAS and LAPACK inside kernels, on row-major matrices that start at the head of a flat array."""

from typing import Any

import llvmlite.binding
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from pymc_blocknngp.process.numerics.compiled import OutVector, Vector, kernel
from pymc_blocknngp.process.numerics.products import MOST_TERMS, multiply_small

_SMALL = 1_000_000  # multiplications, up to which our own product is faster
_N, _T, _L, _R, _U = map(ord, "NTLRU")


def _fortran(name: str, library: str = "blas") -> Any:
    """A routine that takes a tuple of arguments by reference. Calling it by symbol lets its callers be cached."""
    symbol = f"blocknngp_{name}"
    llvmlite.binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = []
        for kind, value in zip(signature.args[0], cgutils.unpack_tuple(builder, values[0]), strict=True):
            if isinstance(kind, types.Array):
                pointers.append(context.make_array(kind)(context, builder, value).data)
            else:  # an option's letter is the low byte of an integer
                narrow = builder.trunc(value, ir.IntType(32)) if isinstance(kind, types.Integer) else value
                pointers.append(cgutils.alloca_once_value(builder, narrow))
        prototype = ir.FunctionType(ir.VoidType(), [each.type for each in pointers])
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), pointers)
        return context.get_dummy_value()

    return intrinsic(lambda typing_context, arguments: (types.none(arguments), emit))


_dgemm, _dgemv, _dtrsm, _dtrsv = map(_fortran, ("dgemm", "dgemv", "dtrsm", "dtrsv"))
_dpotrf = _fortran("dpotrf", "lapack")


@kernel
def multiply(
    turn_a: bool, turn_b: bool, m: int, n: int, k: int, alpha: float, a: Vector, b: Vector, beta: float, c: OutVector
) -> None:
    """C = α op(A) op(B) + βC, for op(A) of shape (m, k) and op(B) of shape (k, n); `turn` transposes. β is 0 or 1."""
    if m == 0 or n == 0 or k == 0:
        if beta == 0:
            c[: m * n] = 0.0
        return
    width = m if turn_a else k
    if n == 1:
        _dgemv((_N if turn_a else _T, width, k if turn_a else m, alpha, a, width, b, 1, beta, c, 1))
    elif k <= MOST_TERMS and m * n * k <= _SMALL:
        multiply_small(turn_a, turn_b, m, n, k, alpha, a, b, beta, c)
    else:
        _dgemm(
            (_T if turn_b else _N, _T if turn_a else _N, n, m, k, alpha, b, k if turn_b else n, a, width, beta, c, n)
        )


@kernel
def solve_left(turn: bool, m: int, n: int, lower: Vector, b: OutVector) -> None:
    """B = op(L)⁻¹B, for B of shape (m, n)."""
    if n == 1:
        _dtrsv((_U, _N if turn else _T, _N, m, lower, m, b, 1))
    elif n:
        _dtrsm((_R, _U, _T if turn else _N, _N, n, m, 1.0, lower, m, b, n))


@kernel
def solve_right(turn: bool, m: int, n: int, lower: Vector, b: OutVector) -> None:
    """B = B op(L)⁻¹, for B of shape (m, n)."""
    _dtrsm((_L, _U, _T if turn else _N, _N, n, m, 1.0, lower, n, b, n))


@kernel
def factor_lower(n: int, a: OutVector) -> bool:
    """Overwrite A's lower triangle with its Cholesky factor; false if it has none."""
    status = np.zeros(1, np.int32)
    _dpotrf((_U, n, a, n, status))
    return status[0] == 0
