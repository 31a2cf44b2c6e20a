"""The result of `fit` when the rows stay on a cluster."""

import functools
import os
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_blocknngp.adapters.bridge.compat import Trace, groups_of, new_trace
from pymc_blocknngp.cluster.routing import PlacedRows
from pymc_blocknngp.cluster.workers import Workers
from pymc_blocknngp.process.graph.blockgraph import BlockGraph
from pymc_blocknngp.regression.datasets.columns import fitted_columns
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.modelling.choices import with_graphs
from pymc_blocknngp.regression.modelling.model import build_model
from pymc_blocknngp.regression.results.fitted import Fitted
from pymc_blocknngp.regression.results.request import Request
from pymc_blocknngp.regression.results.result import Fit
from pymc_blocknngp.regression.terms.rows import Rows
from pymc_blocknngp.regression.terms.specification import Specification


def _predict_in_region(
    specification: Specification, idata: Trace, request: Request, data: Dataset, graph: BlockGraph, rows: Rows
) -> np.ndarray:
    """Return the requested columns at new rows, from one region's fitted rows and their graph."""
    specification = specification._replace(graphs={"w": graph})
    fitted = Fitted(data, specification, build_model(data, specification), idata)
    return request.values(fitted, rows, Workers())


class ShardedFit(Fit):
    """A fit whose `model` and `graph` cover only a sample of the rows. Only `predict` leaves the others in place."""

    _gathered: Fit | None = None

    def __init__(self, specification: Specification, model: pm.Model, trace: Trace, rows: PlacedRows) -> None:
        groups = {name: groups_of(trace)[name] for name in ("posterior", "sample_stats")}  # the data are the sample's
        super().__init__(rows.plan.data, specification, model, new_trace(groups))
        self._rows = rows

    def _sizes(self) -> list[str]:
        return [f"{self._rows.size:,} rows on a cluster (the graph below is a sample's)"]

    def _predict_table(self, new_data: Any, request: Request, progressbar: bool, workers: Workers) -> Any:
        if request.threshold is not None and request.threshold.ndim:
            raise ValueError("threshold must be one number for a fit on a cluster")
        predictor = functools.partial(_predict_in_region, self._specification, self.idata, request)
        return self._rows.predict(new_data, request.names, predictor, request.table)

    def _local(self) -> Fit:
        """Return a fit with all the rows, gathered once. They get their own graph, but the sample's design."""
        if self._gathered is None:
            table = self._rows.gathered()
            columns, _ = fitted_columns(table, self._data.declaration)
            data = self._data.widened(columns)
            specification = with_graphs(data, self._specification, {"w": self._rows.plan.scale})
            self._gathered = Fit(data, specification, build_model(data, specification), self.idata, table.index)
        return self._gathered

    def residuals(self, *arguments: Any, **options: Any) -> pd.Series:
        return self._local().residuals(*arguments, **options)

    def cross_validate(self, *arguments: Any, **options: Any) -> pd.DataFrame:
        return self._local().cross_validate(*arguments, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        self._local().save(path)
