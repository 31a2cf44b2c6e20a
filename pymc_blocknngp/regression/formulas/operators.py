"""A formula's operators and functions, made to treat integers, booleans and labels as they would be on paper.

In NumPy, True + True is True, a large product of integers wraps around, and a category 2 does not equal "2".
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pymc_blocknngp.regression.tables.labels import positions

# Whatever a user's expression gives or passes on: usually a column or a number, but it may be any object.
Operand: TypeAlias = Any

# By the name of the operator's class in the module `ast`.
ARITHMETIC = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Pow": operator.pow,
    "Div": operator.truediv,
    "FloorDiv": operator.floordiv,
    "Mod": operator.mod,
}

# The functions that can overflow or truncate on integers, and those that have no meaning on floats.
_OVERFLOWING = {np.add, np.subtract, np.multiply, np.power, np.square, np.reciprocal, np.negative}
_BITWISE = {np.invert, np.bitwise_and, np.bitwise_or, np.bitwise_xor}

# Sets of types, in NumPy's letters for their kinds.
_NO_KINDS = ""
_BOOLEANS = "b"
_BOOLEANS_AND_INTEGERS = "biu"

# A result is computed in integers only below this size. It is half of int64's range, since the test is made in floats.
_LARGEST_INTEGER = 2.0**62


def _kind(value: Operand) -> str:
    """Return NumPy's letter for the type of a number or an array, and "O" for any other object."""
    if isinstance(value, bool):
        return "b"
    if isinstance(value, int):
        return "i"
    if isinstance(value, float):
        return "f"
    if isinstance(value, pd.Series | np.ndarray | np.generic):
        return value.dtype.kind
    return "O"


def _cast(value: Operand, dtype: type, kinds: str) -> Operand:
    """Return a value converted to `dtype` if its type is one of `kinds`, and otherwise as it is."""
    if _kind(value) not in kinds:
        return value
    if hasattr(value, "astype"):
        return value.astype(dtype)
    return dtype(value)


def arithmetic(name: str, left: Operand, right: Operand) -> Operand:
    """Apply the operator of this name in `ARITHMETIC`.

    Booleans count as 0 and 1. Integers stay exact unless the result overflows or is a fraction.
    """
    apply = ARITHMETIC[name]
    kinds = {_kind(left), _kind(right)}
    if "O" in kinds:
        return apply(left, right)
    if name == "Pow" and kinds == {"b"}:
        raise ValueError("^ is a power; for 'one or the other' write a != b")

    in_floats = apply(_cast(left, np.float64, _BOOLEANS_AND_INTEGERS), _cast(right, np.float64, _BOOLEANS_AND_INTEGERS))
    if "f" in kinds or name == "Div":
        return in_floats
    if not np.all(np.abs(in_floats) < _LARGEST_INTEGER):
        return in_floats
    if name == "Pow" and np.any(right < 0):
        return in_floats
    return apply(_cast(left, int, _BOOLEANS), _cast(right, int, _BOOLEANS))


def negative(value: Operand) -> Operand:
    """Return −value, where booleans count as 0 and 1."""
    return -_cast(value, int, _BOOLEANS)


def equal(left: Operand, right: Operand) -> Operand:
    """Return left == right, with labels compared by value.

    So a category 2 equals both 2 and "2", and a date equals its ISO text.
    """
    if isinstance(right, pd.Series) and not isinstance(left, pd.Series):
        left, right = right, left
    if not isinstance(left, pd.Series):
        return left == right

    is_one_label = isinstance(right, str) or (left.dtype == "category" and np.isscalar(right))
    if is_one_label:
        codes, distinct = pd.factorize(left)
        is_match = positions(distinct, [right]) == 0
        is_match = np.append(is_match, False)  # a missing value has the code −1, which picks this last entry
        return pd.Series(is_match[codes], index=left.index)
    if isinstance(right, pd.Series) and "O" in (_kind(left), _kind(right)):
        return left.astype(object) == right.astype(object)
    return left == right


def unequal(left: Operand, right: Operand) -> Operand:
    return np.logical_not(equal(left, right))


def _kinds_given_as_floats(function: Callable[..., Operand]) -> str:
    """Return the kinds of array that should be converted to floats before this function gets them."""
    if isinstance(function, np.ufunc):
        if function in _OVERFLOWING:
            return _BOOLEANS_AND_INTEGERS
        if function in _BITWISE:
            return _NO_KINDS
        return _BOOLEANS

    module = getattr(function, "__module__", None)
    is_from_library = bool(module) and str(module).split(".")[0] in ("numpy", "pandas", "builtins")
    if is_from_library and getattr(function, "__name__", "") not in ("pow", "polyval"):
        return _NO_KINDS
    return _BOOLEANS_AND_INTEGERS


def call(function: Callable[..., Operand], *args: Operand, **options: Operand) -> Operand:
    """Call a function, giving it floats if it might overflow on integers, or work at half precision on booleans."""
    kinds = _kinds_given_as_floats(function)
    converted = [_cast(arg, np.float64, kinds) if isinstance(arg, pd.Series | np.ndarray) else arg for arg in args]
    try:
        return function(*converted, **options)
    except (TypeError, IndexError):  # it indexes with the integers, or takes their bits
        return function(*args, **options)
