"""Checks of the numbers that many public functions take."""

import operator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_MOST_ROWS_LISTED = 5  # an error message lists so many offending rows, and counts the rest

# A generator with no seed sequence seeds a new one by drawing so many whole numbers, each below the bound.
_SEED_LENGTH = 4
_SEED_BOUND = 2**31


def first_rows(offending: np.ndarray) -> str:
    """Name the first rows at which a mask is true, for an error message: for example, `rows 3, 8`."""
    rows = np.flatnonzero(offending)
    noun = "rows" if len(rows) > 1 else "row"
    listed = ", ".join(str(row) for row in rows[:_MOST_ROWS_LISTED])
    n_unlisted = len(rows) - _MOST_ROWS_LISTED
    if n_unlisted > 0:
        return f"{noun} {listed} and {n_unlisted:,} more"
    return f"{noun} {listed}"


def as_floats(values: ArrayLike, name: str) -> np.ndarray:
    """Return the argument of this `name` as a new float64 array, in which every kind of missing value is NaN."""
    try:
        if isinstance(values, np.ma.MaskedArray):
            return np.ma.filled(values.astype(float), np.nan)
        if hasattr(values, "iloc"):  # a pandas object, which turns its own missing values into NaN
            values = values.astype(float)  # type: ignore[union-attr]
        array = np.asarray(values)
        if array.dtype.kind in "cmM":  # complex numbers, durations and dates, which NumPy would convert
            raise TypeError(f"got values of type {array.dtype}")
        return np.array(array, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of real numbers: {error}") from None


def as_count(value: int, name: str, least: int) -> int:
    """Return the argument of this `name` as an int. It must be a whole number, and at least `least`."""
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number; got {value!r}") from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}; got {count}")
    return count


def as_generator(seed: Any) -> np.random.Generator:
    """Return a generator that has a seed sequence, from any seed that PyMC takes.

    An old `RandomState` has no seed sequence, nor has a generator made from one. So these draw a seed for a new one.
    """
    if isinstance(seed, np.random.RandomState):
        seed = seed.randint(_SEED_BOUND, size=_SEED_LENGTH)
    rng = np.random.default_rng(seed)
    if rng.bit_generator.seed_seq is None:
        return np.random.default_rng(rng.integers(_SEED_BOUND, size=_SEED_LENGTH))
    return rng


def check_prob(prob: float) -> None:
    """Refuse an interval's probability unless it lies strictly between 0 and 1."""
    if not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, such as 0.95; got {prob}")
