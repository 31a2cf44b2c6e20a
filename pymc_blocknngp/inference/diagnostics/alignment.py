"""Pairing a Series with the rows of a table."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_blocknngp.notices import warn


def aligned(values: Any, index: pd.Index, name: str) -> Any:
    """A Series in the order of `index`. Anything else has no labels, and is left to be paired by position."""
    if not isinstance(values, pd.Series) or values.index.equals(index):
        return values
    absent = index[~index.isin(values.index)]
    if not len(absent) and values.index.is_unique:
        return values.reindex(index)
    fault = f"lacks the labels {list(absent[:5])}" if len(absent) else "repeats labels, in another order"
    counted = pd.Index(np.arange(len(index)))
    if len(values) == len(index) and (values.index.equals(counted) or index.equals(counted)):
        warn(f"the index of {name} {fault}, so it is paired with the rows by position")
        return values
    raise ValueError(
        f"{name} is matched to the rows by its index, which {fault}; use .to_numpy() to pair them by position"
    )
