"""Pairing a Series with the rows of a table."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_blocknngp.notices import warn

_LABELS_SHOWN = 5  # the most missing labels that a message lists


def aligned(values: Any, index: pd.Index, name: str) -> Any:
    """Return a user's Series in the order of `index`. Anything else has no labels, and is returned as it is.

    A Series whose labels cannot be matched is refused, with one exception. If it has the right length and either index
    is just 0, 1, 2, ..., it is left to be paired by position, with a warning. Messages call the values `name`.
    """
    if not isinstance(values, pd.Series) or values.index.equals(index):
        return values
    absent = index[~index.isin(values.index)]
    if len(absent) > 0:
        fault = f"lacks the labels {list(absent[:_LABELS_SHOWN])}"
    elif not values.index.is_unique:
        fault = "repeats labels, in another order"
    else:
        return values.reindex(index)

    default_index = pd.Index(np.arange(len(index)))
    has_default_index = values.index.equals(default_index) or index.equals(default_index)
    if len(values) == len(index) and has_default_index:
        warn(f"the index of {name} {fault}, so it is paired with the rows by position")
        return values
    raise ValueError(
        f"{name} is matched to the rows by its index, which {fault}; use .to_numpy() to pair them by position"
    )
