"""Made-up rows for an effect plot: one column varies, and the others are typical."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_blocknngp.regression.datasets.columns import typed
from pymc_blocknngp.regression.datasets.encoder import Encoder
from pymc_blocknngp.regression.tables.table import is_categorical

_FEW_VALUES = 20  # up to so many whole numbers are shown one by one, and not as a grid

Source = tuple[Encoder, pd.DataFrame]  # an encoder, and the columns of the rows that it was fitted to


def varied_tables(sources: Sequence[Source], column: str, count: int) -> tuple[pd.Index, list[pd.DataFrame]]:
    """Return the column's values as the user had them, and a table like each source's with a row for each value.

    The values come from the first source that uses the column. A later one has shared terms.
    """
    choices = [
        [name for predictor in encoder.predictors.values() for name in predictor.columns] for encoder, _ in sources
    ]
    users = [source for source, names in zip(sources, choices, strict=True) if column in names]
    if not users:
        names = list(dict.fromkeys(name for names in choices for name in names))
        raise ValueError(f"no fixed term or smooth uses the column {column!r}; choose among {names}")
    leader, leaders_rows = users[0]
    grid = _grid(leader, leaders_rows[column], count)
    values = _as_given(leader, grid)
    tables = []
    for encoder, fitted in sources:
        columns = {
            name: pd.Series([_typical_value(encoder, fitted[name])] * len(grid), dtype=fitted[name].dtype)
            for name in fitted
        }
        table = pd.DataFrame(columns, pd.RangeIndex(len(grid)))
        if encoder is leader:
            table[column] = grid.array
        elif any(encoder is user for user, _ in users):
            table[column] = encoder.as_fitted(values.to_frame(index=False), [column])[column]
        tables.append(table)
    return values, tables


def _has_levels(encoder: Encoder, values: pd.Series) -> bool:
    name = values.name
    is_factor = name in encoder.formulas.factor_columns or name in encoder.types.factors
    return is_factor or is_categorical(values) or encoder.types.kinds.get(name) == "boolean"


def _typical_value(encoder: Encoder, values: pd.Series) -> object:
    """Return a column's commonest level, or its median."""
    if _has_levels(encoder, values):
        return values.mode().iloc[0]
    # A term may need a whole number, or a value that has a fitted level.
    name = values.name
    must_be_observed = encoder.types.kinds.get(name) == "integer" or name in encoder.formulas.label_columns
    return values.quantile(0.5, "lower" if must_be_observed else "linear")


def _grid(encoder: Encoder, values: pd.Series, count: int) -> pd.Series:
    """Return a column's levels or its few whole numbers, or else `count` numbers across its range."""
    grid = values.drop_duplicates().sort_values()
    is_whole = not is_categorical(grid) and (grid % 1 == 0).all()
    is_discrete = is_whole and (len(grid) <= _FEW_VALUES or values.name in encoder.formulas.label_columns)
    if _has_levels(encoder, values) or is_discrete:
        return grid.reset_index(drop=True)
    return pd.Series(np.linspace(grid.min(), grid.max(), count), name=values.name)


def _as_given(encoder: Encoder, grid: pd.Series) -> pd.Index:
    """Return a kept column's values in the type that the user gave them."""
    name = grid.name
    types = encoder.types
    shown = pd.Index(np.asarray(typed(grid.to_frame(), [name], types, encoder.formulas)[name]))
    if name in types.dated():
        shown = pd.to_datetime(grid.to_numpy(), unit="D", utc=types.times[name] == "aware").round("ms")
    elif types.kinds.get(name) == "boolean":
        shown = shown.astype(bool)
    return shown.rename(name)
