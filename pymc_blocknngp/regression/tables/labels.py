"""Labels, which are kept as text and matched by value, whatever type held them."""

import contextlib
import datetime
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from decimal import Decimal

import numpy as np
import pandas as pd

from pymc_blocknngp.notices import warn
from pymc_blocknngp.regression.tables.times import ISO

_TRUTH_VALUES = {"true": 1, "false": 0}

_EXACT_IN_FLOAT32 = 2**24  # single precision holds every whole number up to this
_EXACT_IN_FLOAT64 = 2**53  # double precision holds every whole number up to this

_TRAILING_PUNCTUATION = r"(?<=\S)[\s.,;:!?_/\\*'\"…。、]+$"

# A label counts as a word if it has three characters or more, and no digit. Codes such as "a" and "A", or "b1" and
# "B1", are often meant to differ, so a difference in case is suspect only in words.
_WORD = r"\D{3,}"


def _as_text(value: object) -> str:
    """Return a value as a label. A whole number has no decimal point, whatever its type."""
    if isinstance(value, float | np.floating | Decimal) and np.isfinite(float(value)) and value == int(value):
        return str(int(value))
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return str(value)


def spelled_value(text: str) -> int | float:
    """Return the number that a label spells, exactly if it is whole. Raise a ValueError if it spells none."""
    if text.lower() in _TRUTH_VALUES:
        return _TRUTH_VALUES[text.lower()]
    if text.lstrip("-").isdecimal():
        return int(text)
    return float(text)


def _matching_key(text: str, numeric: bool) -> str | int | float:
    """Return a key that is equal for two spellings of one time, or, with `numeric`, of one number."""
    with contextlib.suppress(ValueError):  # text that spells neither is its own key
        if re.fullmatch(ISO, text):
            stamp = pd.Timestamp(text)
            if stamp.tz:
                stamp = stamp.tz_convert("UTC")
            return stamp.isoformat()
        if numeric:
            number = spelled_value(text)
            is_single_precision = abs(number) < _EXACT_IN_FLOAT32 and float(np.float32(number)) == number
            if is_single_precision:
                return float(str(np.float32(number)))  # so that float32's 0.1 matches 0.1
            return number
    return text


def labels(values: pd.Series) -> pd.Categorical:
    """Return a column as text labels, which are the same for 3, 3.0 and "3". Levels that no row has are dropped."""
    try:
        categorical = pd.Categorical(values).remove_unused_categories()
    except (TypeError, NotImplementedError):
        raise TypeError(f"column '{values.name}' holds lists or records, where labels are needed") from None
    categories = categorical.categories
    texts = [_as_text(category) for category in categories]

    # A column of objects may hold one moment as a date, a datetime and text. All take the first spelling.
    if categories.dtype == object and any(isinstance(category, datetime.date) for category in categories):
        first_spelling: dict[str | int | float, str] = {}
        texts = [first_spelling.setdefault(_matching_key(text, numeric=False), text) for text in texts]
    return _renamed_categories(categorical, texts)


def _renamed_categories(categorical: pd.Categorical, names: list[str]) -> pd.Categorical:
    """Return the values with a new name for every category. Categories that get the same name are merged."""
    new_codes, levels = pd.factorize(np.array(names, object))
    new_codes = np.append(new_codes, -1)  # a missing value has the code −1, which picks this last entry
    return pd.Categorical.from_codes(new_codes[categorical.codes], list(levels))


def positions(values: Iterable[object], levels: Iterable[object], numeric: bool = False) -> np.ndarray:
    """Return the position of every value among the levels, or −1 where it is not one of them.

    A value is matched by its text first, and failing that by the time or number that it spells. Text is read as
    numbers only with `numeric`, or beside values that are not text: otherwise "1.10" is not "1.1".
    """
    values = list(values)
    levels = list(levels)
    if not numeric:
        numeric = not all(isinstance(label, str) for label in (*values, *levels))

    position_of_text = {_as_text(level): position for position, level in enumerate(levels)}
    matches = np.array([position_of_text.get(_as_text(value), -1) for value in values], int)
    unmatched = np.flatnonzero(matches < 0)
    if len(unmatched):
        position_of_key = _positions_by_key(position_of_text, numeric)
        keys = (_matching_key(_as_text(values[index]), numeric) for index in unmatched)
        matches[unmatched] = [position_of_key.get(key, -1) for key in keys]
    return matches


def _positions_by_key(position_of_text: Mapping[str, int], numeric: bool) -> dict[str | int | float, int]:
    """Return the levels' positions by their matching keys. A key that two levels share is ambiguous, and left out."""
    keys = [_matching_key(text, numeric) for text in position_of_text]
    counts = Counter(keys)
    return {key: position for key, position in zip(keys, position_of_text.values(), strict=True) if counts[key] == 1}


def respelled(found: pd.Categorical, levels: pd.Index, numeric: bool) -> pd.Categorical:
    """Return the labels `found` in new rows, spelled as the `levels` are wherever they have the value of one."""
    matches = positions(found.categories, levels, numeric)
    names = [label if match < 0 else levels[match] for label, match in zip(found.categories, matches, strict=True)]
    return _renamed_categories(found, names)


def warn_of_lost_digits(values: pd.Series) -> None:
    """Warn if a column of labels holds floats that are too large to have kept all their digits."""
    stored = values.cat.categories if isinstance(values.dtype, pd.CategoricalDtype) else values
    if stored.dtype.kind != "f":
        return
    if (np.abs(stored.dropna().to_numpy(float)) > _EXACT_IN_FLOAT64).any():
        warn(
            f"column '{values.name}' holds labels as floats, which have lost the last digits of such large ids. "
            'Read it as text or with dtype="Int64"'
        )


def _normalised(levels: pd.Index) -> pd.Index:
    """Return labels without the differences that are usually slips: encoding, spaces, punctuation and words' case."""
    stripped = levels.astype(str).str.normalize("NFKC").str.strip()
    trimmed = pd.Index([re.sub(_TRAILING_PUNCTUATION, "", text) for text in stripped], dtype=str)
    is_word = trimmed.str.fullmatch(_WORD)
    return trimmed.where(~is_word, trimmed.str.casefold())


def warn_of_near_labels(levels: Mapping[str, pd.Index]) -> None:
    """Warn of every column that has labels which look like two spellings of one. `levels` is by column name."""
    for name, column_levels in levels.items():
        normalised = _normalised(column_levels)
        if normalised.has_duplicates:
            first_repeated = normalised[normalised.duplicated()][0]
            spellings = list(column_levels[normalised == first_repeated])
            warn(
                f"column '{name}' has the labels {spellings}, which differ only in case, spaces, trailing punctuation "
                "or encoding, and are fitted as different levels"
            )
