"""What `fit` makes of a table, without sampling."""

from pymc_blocknngp.regression.datasets.columns import Roles, fitted_columns
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.families.catalogue import FAMILIES
from pymc_blocknngp.regression.formulas.lists import Formulas
from pymc_blocknngp.regression.tables.containers import as_table


def dataset(formula, data, functions=None, family="gaussian", time=None, offset=None, groups=(), **others):
    table = as_table(data, "data")
    parsed = Formulas.read(formula, FAMILIES[family], table.columns, functions or {})
    roles = Roles(parsed.text, family, ["e", "n"], False, None, time, None, offset, None, None, list(groups))
    return Dataset(*fitted_columns(table, roles._replace(others=parsed.others, **others), parsed), parsed)


def design(data, table):
    return data.new_rows(table).rows.predictors["mean"].x
