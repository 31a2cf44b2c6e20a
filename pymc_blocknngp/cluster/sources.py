"""Where a fit's rows are: in this process, or in a Dask table's partitions."""

from typing import Any

import pandas as pd

from pymc_blocknngp.cluster.client import is_dask
from pymc_blocknngp.cluster.partitions import place_rows, sample_rows
from pymc_blocknngp.cluster.routing import PlacedRows
from pymc_blocknngp.cluster.workers import Workers, workers_of
from pymc_blocknngp.inference.marginal.interface import Marginal
from pymc_blocknngp.inference.structure.parsing import ParsedModel
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.datasets.declaration import Formulas
from pymc_blocknngp.regression.datasets.study import Data
from pymc_blocknngp.regression.tables.containers import as_table


class Source:
    """A table in memory. `placed` is set once its rows lie on a cluster."""

    placed: PlacedRows | None = None

    def __init__(self, data: Any, client: Any) -> None:
        self.workers = workers_of(client)
        self.table = as_table(data, "data")

    def check_supports(self, features: list[str]) -> None:
        """Refuse the named features, each of which needs all the rows on one machine, if the rows are not."""

    def rows(self, formula: Formulas, others: list[str | None]) -> pd.DataFrame:
        """Return the rows that fix the design and the priors."""
        return self.table

    def left_out(self, data: Dataset) -> int:
        """Return how many rows have no response."""
        return int((~data.kept).sum())

    def marginal(self, parsed_model: ParsedModel, data: Data, backend: str) -> tuple[ParsedModel, Marginal, Workers]:
        return self.workers.marginal(parsed_model, backend)


class DaskSource(Source):
    """The client holds only a sample of the rows."""

    def __init__(self, data: Any, client: Any) -> None:
        if client is None:
            raise ValueError(
                "a Dask DataFrame needs client=, a dask.distributed.Client; or call .compute() on it first"
            )
        self.workers = workers_of(client)
        self.table = data
        self.client = client

    def check_supports(self, features: list[str]) -> None:
        if features:
            raise ValueError(
                f"a Dask DataFrame cannot be fitted with {' or '.join(features)}, for which all the rows must be on "
                "one machine: call .compute() on the table first"
            )

    def rows(self, formula: Formulas, others: list[str | None]) -> pd.DataFrame:
        sample, self.count = sample_rows(self.client, self.table, formula, others)
        return sample

    def left_out(self, data: Dataset) -> int:
        return self.count.missing

    def marginal(self, parsed_model: ParsedModel, data: Data, backend: str) -> tuple[ParsedModel, Marginal, Workers]:
        (sample,) = data.datasets
        parsed_model, marginal, plan = place_rows(self.client, self.table, self.count.present, sample, parsed_model)
        self.placed = PlacedRows(self.client, plan, marginal.shares, self.count.present, self.table)
        return parsed_model, marginal, Workers()


def source_of(data: Any, client: Any) -> Source:
    """Return the source for a user's table."""
    if is_dask(data):
        return DaskSource(data, client)
    return Source(data, client)
