"""What a formula's operators and functions do to integers, booleans and labels: what they do on paper."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pymc_blocknngp.regression.tables.labels import positions

ARITHMETIC = {
    "Add": operator.add, "Sub": operator.sub, "Mult": operator.mul, "Pow": operator.pow,
    "Div": operator.truediv, "FloorDiv": operator.floordiv, "Mod": operator.mod,
}  # fmt: skip
_OVERFLOWING = {np.add, np.subtract, np.multiply, np.power, np.square, np.reciprocal, np.negative}
_LOGICAL = {np.invert, np.bitwise_and, np.bitwise_or, np.bitwise_xor}


def _kind(value: Any) -> str:
    if isinstance(value, bool | int | float):
        return "b" if isinstance(value, bool) else "i" if isinstance(value, int) else "f"
    return value.dtype.kind if isinstance(value, pd.Series | np.ndarray | np.generic) else "O"


def _cast(value: Any, dtype: type, kinds: str = "biu") -> Any:
    if _kind(value) not in kinds:
        return value
    return value.astype(dtype) if hasattr(value, "astype") else dtype(value)


def arithmetic(name: str, left: Any, right: Any) -> Any:
    """Booleans count as 0 and 1. Integers stay exact unless the result overflows or is a fraction."""
    apply, kinds = ARITHMETIC[name], {_kind(left), _kind(right)}
    if "O" in kinds:
        return apply(left, right)
    if name == "Pow" and kinds == {"b"}:
        raise ValueError("^ is a power; for 'one or the other' write a != b")
    rough = apply(_cast(left, np.float64), _cast(right, np.float64))
    if "f" in kinds or name == "Div" or not np.all(np.abs(rough) < 2.0**62) or (name == "Pow" and np.any(right < 0)):
        return rough
    return apply(_cast(left, int, "b"), _cast(right, int, "b"))


def negative(value: Any) -> Any:
    return -_cast(value, int, "b")


def equal(left: Any, right: Any) -> Any:
    """Labels are equal by value, so a category 2 equals both 2 and "2", and a date equals its ISO text."""
    if isinstance(right, pd.Series) and not isinstance(left, pd.Series):
        left, right = right, left
    if isinstance(left, pd.Series) and (isinstance(right, str) or (left.dtype == "category" and np.isscalar(right))):
        codes, values = pd.factorize(left)
        return pd.Series(np.append(positions(values, [right]) == 0, False)[codes], left.index)
    if isinstance(left, pd.Series) and isinstance(right, pd.Series) and "O" in (_kind(left), _kind(right)):
        return left.astype(object) == right.astype(object)
    return left == right


def unequal(left: Any, right: Any) -> Any:
    return np.logical_not(equal(left, right))


def call(function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """Give floats to a function that might overflow on integers, or work at half precision on booleans."""
    if isinstance(function, np.ufunc):
        kinds = "biu" if function in _OVERFLOWING else "" if function in _LOGICAL else "b"
    elif (getattr(function, "__module__", None) or "").split(".")[0] in ("numpy", "pandas", "builtins"):
        kinds = "biu" if getattr(function, "__name__", "") in ("pow", "polyval") else ""
    else:
        kinds = "biu"
    floats = [_cast(each, np.float64, kinds) if isinstance(each, pd.Series | np.ndarray) else each for each in args]
    try:
        return function(*floats, **options)
    except (TypeError, IndexError):  # it indexes with them, or takes their bits
        return function(*args, **options)
