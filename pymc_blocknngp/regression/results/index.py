"""The labels of a table's rows, as arrays that a file can hold."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_blocknngp.regression.results.schema import check_schema, require

_RESTORED_TYPES = ("datetime64", "timedelta64", "period", "str", "category", "bool", "Int", "UInt", "Float")


def encode_index(index: pd.Index) -> tuple[list[Any], xr.Dataset]:
    """For each level its name, type and distinct values; and the rows' codes. Numbers are kept as they are."""
    levels, arrays = [], {}
    for number in range(index.nlevels):
        values = index.get_level_values(number)
        is_plain = isinstance(values.dtype, np.dtype) and values.dtype.kind in "iuf"
        codes, distinct = (values, None) if is_plain else pd.factorize(values)
        labels = (
            None
            if distinct is None
            else [each if isinstance(each, bool | int | float) else str(each) for each in distinct]
        )
        levels.append([values.name if isinstance(values.name, str | int) else None, str(values.dtype), labels])
        arrays[f"level_{number}"] = ("row", np.asarray(codes))
    return levels, xr.Dataset(arrays)


def decode_index(levels: list[Any], arrays: xr.Dataset) -> pd.Index:
    found = []
    for number, (name, dtype, labels) in enumerate(levels):
        values = arrays[f"level_{number}"].to_numpy()
        level = pd.Index(values) if labels is None else _labelled(values, labels, dtype)
        found.append(level.rename(name))
    require(len({len(level) for level in found}) == 1, "the levels of its index differ in length")
    return found[0] if len(found) == 1 else pd.MultiIndex.from_arrays(found)


def _labelled(codes: np.ndarray, labels: list[Any], dtype: str) -> pd.Index:
    check_schema(labels, [str | int | float], "a label of its index")
    is_sound = codes.dtype.kind in "iu" and ((codes >= -1) & (codes < len(labels))).all()
    require(is_sound, "its index does not match its labels")
    values = pd.Index(np.array([*labels, None], object)[codes])
    try:
        if dtype.startswith("datetime64"):
            values = pd.to_datetime(values, utc="," in dtype, format="ISO8601")
        return values.astype(dtype) if dtype.startswith(_RESTORED_TYPES) else values
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"the labels of its index are not of the type {dtype:.50}") from None
