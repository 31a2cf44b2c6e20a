"""Made-up rows for an effect plot: one column varies, and the others are typical."""

import numpy as np
import pandas as pd

from pymc_blocknngp.regression.datasets.columns import Roles, typed
from pymc_blocknngp.regression.formulas.lists import Formulas
from pymc_blocknngp.regression.tables.table import is_categorical

_FEW = 20


def varied_table(
    fitted: pd.DataFrame, column: str, count: int, roles: Roles, formulas: Formulas
) -> tuple[pd.Index, pd.DataFrame]:
    """The column's values as the user had them, and a table like the `fitted` one with a row for each."""
    kinds = roles.kinds or {}

    def has_levels(name: str) -> bool:
        is_factor = name in formulas.factor_columns or name in (roles.factors or ())
        return is_factor or is_categorical(fitted[name]) or kinds.get(name) == "boolean"

    def typical(name: str) -> object:
        values = fitted[name]
        if has_levels(name):
            return values.mode().iloc[0]
        # A term may need a whole number, or a value that has a fitted level.
        is_observed = kinds.get(name) == "integer" or name in formulas.label_columns
        return values.quantile(0.5, "lower" if is_observed else "linear")

    grid = fitted[column].drop_duplicates().sort_values()
    is_whole = not is_categorical(grid) and (grid % 1 == 0).all()
    if not has_levels(column) and not (is_whole and (len(grid) <= _FEW or column in formulas.label_columns)):
        grid = pd.Series(np.linspace(grid.min(), grid.max(), count))
    table = pd.DataFrame({name: pd.Series([typical(name)] * len(grid), dtype=fitted[name].dtype) for name in fitted})
    table[column] = grid.array
    shown = pd.Index(np.asarray(typed(table, [column], roles, formulas)[column]))
    if (time := roles.time_kinds().get(column)) in ("naive", "aware"):
        shown = pd.to_datetime(grid.to_numpy(), unit="D", utc=time == "aware").round("ms")
    elif kinds.get(column) == "boolean":
        shown = shown.astype(bool)
    return shown.rename(column), table
