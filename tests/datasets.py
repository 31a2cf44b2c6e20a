"""What `fit` makes of a table, without sampling."""

from typing import NamedTuple

from pymc_blocknngp import Field
from pymc_blocknngp.regression.datasets.columns import fitted_columns
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.datasets.declaration import Declaration, Formulas
from pymc_blocknngp.regression.datasets.roles import Roles
from pymc_blocknngp.regression.families.catalogue import FAMILIES
from pymc_blocknngp.regression.tables.containers import as_table


class Arrays(NamedTuple):
    """One linear predictor's: the fixed design, the offset, and by label the smooths' and groupings' designs."""

    x: object
    offset: object
    smooths: dict
    groups: dict


def dataset(formula, data, functions=None, family="gaussian", time=None, fields=None, sites=("e", "n"), **roles):
    table = as_table(data, "data")
    formulas = Formulas.read(formula, FAMILIES[family], table.columns, functions or {})
    fields = {"": Field(time=time)} if fields is None else fields
    declaration = Declaration(formulas, FAMILIES[family], fields, Roles(list(sites), **roles))
    return Dataset(declaration, *fitted_columns(table, declaration))


def arrays(rows, predictor="mean"):
    prefix = "" if predictor == "mean" else f"{predictor}_"

    def designs_of(kind):
        return {key.label: design for key, design in rows.designs.items() if (key.prefix, key.kind) == (prefix, kind)}

    x = designs_of("FixedEffects")["beta"]
    return Arrays(x, rows.offsets[predictor], designs_of("Smooth"), designs_of("Grouping"))


def design(data, table):
    return arrays(data.encoder.new_rows(table).rows).x
