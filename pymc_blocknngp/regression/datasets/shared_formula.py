"""The terms whose coefficients several responses have in common."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_blocknngp.regression.datasets.columns import ColumnTypes, fitted_columns
from pymc_blocknngp.regression.datasets.declaration import Declaration, Formulas, Functions
from pymc_blocknngp.regression.datasets.encoder import Encoder
from pymc_blocknngp.regression.datasets.linear_predictor import SHARED
from pymc_blocknngp.regression.datasets.roles import Roles
from pymc_blocknngp.regression.families.family import MEAN
from pymc_blocknngp.regression.families.gaussian import Gaussian
from pymc_blocknngp.regression.tables.times import times

_FAMILY = Gaussian()  # any family with one predictor would do, as there is no response


def shared_declaration(text: object, columns: Sequence[object], functions: Functions) -> Declaration:
    """Parse the right side of a formula, for tables with these columns."""
    if not isinstance(text, str) or "~" in text.strip().removeprefix("~"):
        raise TypeError(f'shared= must be the right side of a formula, such as "0 + C(year)"; got {text!r:.80}')
    return _declared(Formulas.read(f"1 ~ {text.strip().removeprefix('~').strip()}", _FAMILY, columns, functions))


def stored_shared_declaration(text: str) -> Declaration:
    """Parse the right side that a file holds, once `check_safe` has passed it."""
    return _declared(Formulas.stored(f"1 ~ {text}", [], _FAMILY))


def _declared(formulas: Formulas) -> Declaration:
    if formulas.sides[MEAN].offsets:
        raise ValueError("shared= cannot hold an offset, which has no coefficient; write it in each response's formula")
    return Declaration(formulas, _FAMILY, fields={}, roles=Roles(sites=[]), prefix=SHARED)


class SharedFormula:
    """The shared terms, which learn their levels, knots and centres from the fitted rows of all the responses.

    `columns` and `rows` have one response's rows after another's.
    """

    def __init__(self, declaration: Declaration, columns: pd.DataFrame, types: ColumnTypes, row_count: int) -> None:
        self.declaration = declaration
        self.columns = columns
        table = columns.reindex(pd.RangeIndex(row_count))  # a table with no columns has no rows either
        everywhere = np.ones(row_count, bool)
        self.encoder = Encoder(declaration, types, columns[:0])
        self.encoder.learn_levels(table, everywhere)
        self.rows = self.encoder.rows(self.encoder.learn_terms(table, everywhere), everywhere)
        self.predictor = self.encoder.predictors[MEAN]

    @classmethod
    def of(cls, declaration: Declaration, tables: Sequence[pd.DataFrame]) -> "SharedFormula":
        """Learn from each response's fitted rows, as the user gave them."""
        for name in declaration.time_columns:
            if len({times(table[name])[1] for table in tables}) > 1:
                raise ValueError(
                    f"the responses' tables hold the time '{name}' in different ways; give all the same type"
                )
        stacked = pd.concat([table[declaration.needed_columns] for table in tables], ignore_index=True)
        return cls(declaration, *fitted_columns(stacked, declaration), row_count=len(stacked))

    @property
    def text(self) -> str:
        return self.declaration.formulas.text.removeprefix("1 ~ ")
