"""The result of `fit` when the rows stay on a cluster."""

import functools
import os
from typing import Any

import numpy as np
import pandas as pd

from pymc_blocknngp.adapters.bridge.compat import Trace, groups_of, new_trace
from pymc_blocknngp.cluster.routing import PlacedRows
from pymc_blocknngp.cluster.workers import Workers
from pymc_blocknngp.process.graph.blockgraph import BlockGraph
from pymc_blocknngp.regression.datasets.columns import fitted_columns
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.datasets.rows import Rows
from pymc_blocknngp.regression.modelling.choices import with_graphs
from pymc_blocknngp.regression.modelling.model import build_model
from pymc_blocknngp.regression.modelling.specification import Specification
from pymc_blocknngp.regression.results.request import Request
from pymc_blocknngp.regression.results.result import Fit


def _predict(
    specification: Specification, idata: Trace, request: Request, data: Dataset, graph: BlockGraph, rows: Rows
) -> np.ndarray:
    specification = specification._replace(graphs={"w": graph})
    return Fit(data, specification, build_model(data, specification), idata)._columns(rows, request, False, Workers())


class ShardedFit(Fit):
    """Its `model` and `graph` cover only a sample of the rows."""

    def __init__(self, specification: Specification, model: Any, trace: Trace, rows: PlacedRows) -> None:
        groups = {name: groups_of(trace)[name] for name in ("posterior", "sample_stats")}  # the data are the sample's
        super().__init__(rows.plan.data, specification, model, new_trace(groups))
        self._rows = rows

    def _size(self) -> str:
        return f"{self._rows.size:,} rows on a cluster (the graph below is a sample's)"

    def _table(self, new_data: Any, request: Request, progressbar: bool, workers: Workers) -> Any:
        if np.ndim(request.threshold):
            raise ValueError("threshold must be one number for a fit on a cluster")
        predictor = functools.partial(_predict, self._specification, self.idata, request)
        return self._rows.predict(new_data, request.names, predictor, request.table)

    def _local(self) -> Fit:
        """The rows are gathered once, and get a graph of their own. The sample still fixes the design."""
        if "_gathered" not in vars(self):
            sample, table = self._data, self._rows.gathered()
            data = sample.widened(fitted_columns(table, sample.roles, sample.formula)[0])
            specification = with_graphs(data, self._specification, {"w": self._rows.plan.scale})
            self._gathered = Fit(data, specification, build_model(data, specification), self.idata, table.index)
        return self._gathered

    def _log_likelihood(self, kind: str, progressbar: bool) -> Trace:
        return self._local()._log_likelihood(kind, progressbar)

    def residuals(self, *arguments: Any, **options: Any) -> pd.Series:
        return self._local().residuals(*arguments, **options)

    def cross_validate(self, *arguments: Any, **options: Any) -> pd.DataFrame:
        return self._local().cross_validate(*arguments, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        self._local().save(path)
