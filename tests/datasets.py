"""What `fit` makes of a table, without sampling."""

from pymc_blocknngp.datasets.columns import Roles, fitted_columns
from pymc_blocknngp.datasets.dataset import Dataset
from pymc_blocknngp.formulas.formula import Formula
from pymc_blocknngp.formulas.spelling import from_r, quote_columns
from pymc_blocknngp.tables.containers import as_table


def dataset(formula, data, functions=None, family="gaussian", time=None, offset=None, groups=()):
    table = as_table(data, "data")
    parsed = Formula(from_r(quote_columns(formula, table.columns), table.columns, functions or {}), functions)
    roles = Roles(parsed.text, family, ["e", "n"], False, None, time, None, offset, None, None, list(groups))
    return Dataset(*fitted_columns(table, roles, parsed), parsed)


def design(data, table):
    return data.new_rows(table).rows.x
