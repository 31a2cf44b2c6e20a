"""What the checks of a saved formula share: how they refuse it, and how they bound the size of what it gives."""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

MOST_COLUMNS = 2000  # of the design; also the most terms, levels and entries of a list

# How many characters of the user's text a refusal quotes.
NAME_SHOWN = 50
CODE_SHOWN = 100

# The value of an expression that uses no column.
Constant = str | int | float | np.number | np.bool_ | None


class Refused(Exception):
    """A reason why a file may not hold a formula. Its message completes the sentence "the formula ..."."""


class ValueBound(NamedTuple):
    """What an expression gives, as far as is known without evaluating it on the table."""

    kind: Literal["constant", "numbers", "labels", "basis"]  # a basis has several columns, and the others one
    size: int = 1  # the most distinct values of a column, or the most columns of a basis
    constant: Constant = None  # the value itself, if it is a constant
    spans_intercept: bool = False  # whether its columns of the design add up to a constant


def column_bound(name: str, table: pd.DataFrame) -> ValueBound:
    """Return the bound for a column of the table, and refuse a name that is not one."""
    if name not in table.columns:
        raise Refused(f"uses {name[:NAME_SHOWN]}, which is not a column")
    if table[name].dtype.kind in "biuf":
        return ValueBound("numbers", size=len(table))
    return ValueBound("labels", size=table[name].nunique(), spans_intercept=True)
