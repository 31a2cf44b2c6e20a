"""Checks of the numbers that many public functions take."""

import operator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


def first_rows(offending: np.ndarray) -> str:
    """The first rows at which a mask is true, for an error message."""
    rows = np.flatnonzero(offending)
    more = f" and {len(rows) - 5:,} more" if len(rows) > 5 else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:5]))}{more}"


def as_floats(values: ArrayLike, name: str) -> np.ndarray:
    """A new float64 array, in which every kind of missing value is NaN."""
    try:
        if isinstance(values, np.ma.MaskedArray):
            return np.ma.filled(values.astype(float), np.nan)
        if hasattr(values, "iloc"):
            values = values.astype(float)  # type: ignore[union-attr]
        array = np.asarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"got values of type {array.dtype}")
        return np.array(array, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of real numbers: {error}") from None


def as_count(value: int, name: str, least: int) -> int:
    """A whole number that is at least `least`."""
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number; got {value!r}") from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}; got {count}")
    return count


def as_generator(seed: Any) -> np.random.Generator:
    """A generator from any seed that PyMC takes. An old `RandomState` has no seed sequence, so it draws a seed."""
    if isinstance(seed, np.random.RandomState):
        seed = seed.randint(2**31, size=4)
    rng = np.random.default_rng(seed)
    return rng if rng.bit_generator.seed_seq is not None else np.random.default_rng(rng.integers(2**31, size=4))


def check_prob(prob: float) -> None:
    if not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, such as 0.95; got {prob}")
