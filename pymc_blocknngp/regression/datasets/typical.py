"""Made-up rows for an effect plot: one column varies, and the others are typical."""

import numpy as np
import pandas as pd

from pymc_blocknngp.regression.datasets.columns import ColumnTypes, typed
from pymc_blocknngp.regression.datasets.declaration import Formulas
from pymc_blocknngp.regression.tables.table import is_categorical

_FEW_VALUES = 20  # up to so many whole numbers are shown one by one, and not as a grid


def varied_table(
    fitted: pd.DataFrame, column: str, count: int, types: ColumnTypes, formulas: Formulas
) -> tuple[pd.Index, pd.DataFrame]:
    """Return the column's values as the user had them, and a table like the `fitted` one with a row for each."""

    def has_levels(name: str) -> bool:
        is_factor = name in formulas.factor_columns or name in types.factors
        return is_factor or is_categorical(fitted[name]) or types.kinds.get(name) == "boolean"

    def typical_value(name: str) -> object:
        if has_levels(name):
            return fitted[name].mode().iloc[0]
        # A term may need a whole number, or a value that has a fitted level.
        must_be_observed = types.kinds.get(name) == "integer" or name in formulas.label_columns
        return fitted[name].quantile(0.5, "lower" if must_be_observed else "linear")

    grid = fitted[column].drop_duplicates().sort_values()
    is_whole = not is_categorical(grid) and (grid % 1 == 0).all()
    is_discrete = is_whole and (len(grid) <= _FEW_VALUES or column in formulas.label_columns)
    if not has_levels(column) and not is_discrete:
        grid = pd.Series(np.linspace(grid.min(), grid.max(), count))
    table = pd.DataFrame(
        {name: pd.Series([typical_value(name)] * len(grid), dtype=fitted[name].dtype) for name in fitted}
    )
    table[column] = grid.array
    shown = pd.Index(np.asarray(typed(table, [column], types, formulas)[column]))
    if column in types.dated():
        shown = pd.to_datetime(grid.to_numpy(), unit="D", utc=types.times[column] == "aware").round("ms")
    elif types.kinds.get(column) == "boolean":
        shown = shown.astype(bool)
    return shown.rename(column), table
