"""The labels of a table's rows, as arrays that a file can hold.

Every level of the index has an entry [name, type, labels] in the JSON header, and an array "level_0", "level_1", ...
with a number for every row. If the level holds plain numbers, the array has those, and `labels` is null. Otherwise
`labels` lists its distinct values, and the array has their positions, with −1 for a missing one.
"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_blocknngp.regression.results.schema import check_schema, require

# A level is converted back to its type if the type's name starts with one of these. Any other stays as its labels.
_RESTORED_TYPES = ("datetime64", "timedelta64", "period", "str", "category", "bool", "Int", "UInt", "Float")

_TYPE_SHOWN = 50  # how many characters of a type's name an error quotes

# A level's entry in the header, as JSON.
_LevelEntry = list[Any]


def encode_index(index: pd.Index) -> tuple[list[_LevelEntry], xr.Dataset]:
    """Return an index as its entries for the header, and its arrays."""
    entries = []
    arrays = {}
    for number in range(index.nlevels):
        level = index.get_level_values(number)
        if isinstance(level.dtype, np.dtype) and level.dtype.kind in "iuf":
            stored = level
            labels = None
        else:
            stored, distinct = pd.factorize(level)
            labels = [label if isinstance(label, bool | int | float) else str(label) for label in distinct]
        name = level.name if isinstance(level.name, str | int) else None
        entries.append([name, str(level.dtype), labels])
        arrays[f"level_{number}"] = ("row", np.asarray(stored))
    return entries, xr.Dataset(arrays)


def decode_index(levels: list[_LevelEntry], arrays: xr.Dataset) -> pd.Index:
    """Return the index that `encode_index` gave these entries and arrays for. Raise a ValueError if they disagree."""
    decoded = []
    for number, (name, dtype, labels) in enumerate(levels):
        stored = arrays[f"level_{number}"].to_numpy()
        level = pd.Index(stored) if labels is None else _level_from_codes(stored, labels, dtype)
        decoded.append(level.rename(name))
    lengths = {len(level) for level in decoded}
    require(len(lengths) == 1, "the levels of its index differ in length")
    if len(decoded) == 1:
        return decoded[0]
    return pd.MultiIndex.from_arrays(decoded)


def _level_from_codes(codes: np.ndarray, labels: list[object], dtype: str) -> pd.Index:
    """Return the labels at these positions, converted to the type that is named."""
    check_schema(labels, [str | int | float], "a label of its index")
    are_positions = codes.dtype.kind in "iu" and ((codes >= -1) & (codes < len(labels))).all()
    require(are_positions, "its index does not match its labels")
    level = pd.Index(np.array([*labels, None], object)[codes])  # the code −1 picks the None
    try:
        if dtype.startswith("datetime64"):
            has_zone = "," in dtype  # as in "datetime64[ns, UTC]"
            level = pd.to_datetime(level, utc=has_zone, format="ISO8601")
        if dtype.startswith(_RESTORED_TYPES):
            level = level.astype(dtype)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"the labels of its index are not of the type {dtype[:_TYPE_SHOWN]}") from None
    return level
