"""What `fit` makes of a table, without sampling."""

from pymc_blocknngp.regression.columns import Roles, fitted_columns
from pymc_blocknngp.regression.containers import as_table
from pymc_blocknngp.regression.dataset import Dataset
from pymc_blocknngp.regression.formula import Formula
from pymc_blocknngp.regression.spelling import from_r, quote_columns


def dataset(formula, data, functions=None, family="gaussian", time=None, offset=None, groups=()):
    table = as_table(data, "data")
    parsed = Formula(from_r(quote_columns(formula, table.columns), table.columns, functions or {}), functions)
    roles = Roles(parsed.text, family, ["e", "n"], False, None, time, None, offset, None, None, list(groups))
    return Dataset(*fitted_columns(table, roles, parsed), parsed)


def design(data, table):
    return data.new_rows(table).rows.x
