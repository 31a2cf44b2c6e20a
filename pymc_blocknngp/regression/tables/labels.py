"""Labels, which are kept as text and matched by value, whatever type held them."""

import contextlib
import datetime
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pymc_blocknngp.notices import warn
from pymc_blocknngp.regression.tables.times import ISO

_TRUTHS = {"true": 1, "false": 0}


def _text(value: Any) -> str:
    if isinstance(value, float | np.floating | Decimal) and np.isfinite(float(value)):
        return str(int(value)) if value == int(value) else str(value)
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def spelled_value(text: str) -> int | float:
    """The number that a label spells, exactly if it is whole."""
    if text.lower() in _TRUTHS:
        return _TRUTHS[text.lower()]
    return int(text) if text.lstrip("-").isdecimal() else float(text)


def _key(text: str, numeric: bool) -> Any:
    """What is equal for two spellings of one value."""
    with contextlib.suppress(ValueError):
        if re.fullmatch(ISO, text):
            stamp = pd.Timestamp(text)
            return (stamp.tz_convert("UTC") if stamp.tz else stamp).isoformat()
        if numeric:
            number = spelled_value(text)
            is_single = abs(number) < 2**24 and float(np.float32(number)) == number
            return float(str(np.float32(number))) if is_single else number  # float32's 0.1 is 0.1
    return text


def labels(values: pd.Series) -> pd.Categorical:
    """A column as text labels, which are the same for 3, 3.0 and "3". Levels that no row has are dropped."""
    try:
        found = pd.Categorical(values).remove_unused_categories()
    except (TypeError, NotImplementedError):
        raise TypeError(f"column '{values.name}' holds lists or records, where labels are needed") from None
    text = [_text(each) for each in found.categories]
    if found.categories.dtype == object and any(isinstance(each, datetime.date) for each in found.categories):
        first: dict[Any, str] = {}
        text = [first.setdefault(_key(each, False), each) for each in text]
    return _recoded(found, text)


def _recoded(found: pd.Categorical, text: list[str]) -> pd.Categorical:
    merged, levels = pd.factorize(np.array(text, object))
    return pd.Categorical.from_codes(np.append(merged, -1)[found.codes], list(levels))


def positions(values: Iterable[Any], levels: Iterable[Any], numeric: bool = False) -> np.ndarray:
    """Each value's place among the levels, or −1. Text is read as numbers only beside numbers: "1.10" is not "1.1"."""
    values, levels = list(values), list(levels)
    numeric = numeric or not all(isinstance(each, str) for each in (*values, *levels))
    exact = {_text(each): place for place, each in enumerate(levels)}
    found = np.array([exact.get(_text(each), -1) for each in values], int)
    if (found < 0).any():
        keys = [_key(text, numeric) for text in exact]
        counts = Counter(keys)
        places = {key: place for key, place in zip(keys, exact.values(), strict=True) if counts[key] == 1}
        found[found < 0] = [places.get(_key(_text(values[i]), numeric), -1) for i in np.flatnonzero(found < 0)]
    return found


def respelled(found: pd.Categorical, levels: pd.Index, numeric: bool) -> pd.Categorical:
    """Labels, spelled as the `levels` are wherever they have the value of one."""
    places = positions(found.categories, levels, numeric)
    return _recoded(found, [own if i < 0 else levels[i] for own, i in zip(found.categories, places, strict=True)])


def warn_of_lost_digits(values: pd.Series) -> None:
    held = values.cat.categories if isinstance(values.dtype, pd.CategoricalDtype) else values
    if held.dtype.kind == "f" and (np.abs(held.dropna().to_numpy(float)) > 2**53).any():
        warn(
            f"column '{values.name}' holds labels as floats, which have lost the last digits of such large ids. "
            'Read it as text or with dtype="Int64"'
        )


def warn_of_near_labels(levels: Mapping[str, pd.Index]) -> None:
    """Codes such as "a" and "A", or "b1" and "B1", are often meant to differ, so case counts only in words."""
    for name, each in levels.items():
        plain = each.astype(str).str.normalize("NFKC").str.strip()
        plain = pd.Index([re.sub(r"(?<=\S)[\s.,;:!?_/\\*'\"…。、]+$", "", text) for text in plain], dtype=str)
        plain = plain.where(~plain.str.fullmatch(r"\D{3,}"), plain.str.casefold())
        if plain.has_duplicates:
            twins = list(each[plain == plain[plain.duplicated()][0]])
            warn(
                f"column '{name}' has the labels {twins}, which differ only in case, spaces, trailing punctuation or "
                "encoding, and are fitted as different levels"
            )
