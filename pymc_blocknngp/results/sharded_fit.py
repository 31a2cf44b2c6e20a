"""The result of `fit` when the rows stay on a cluster."""

import functools
import os
from typing import Any

import numpy as np

from pymc_blocknngp.bridge.compat import Trace, groups_of, new_trace
from pymc_blocknngp.cluster.routing import PlacedRows
from pymc_blocknngp.cluster.workers import Workers
from pymc_blocknngp.datasets.dataset import Dataset
from pymc_blocknngp.datasets.rows import Rows
from pymc_blocknngp.graph.blockgraph import BlockGraph
from pymc_blocknngp.regression.model import build_model
from pymc_blocknngp.regression.specification import Specification
from pymc_blocknngp.results.result import Fit, Request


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

    def _log_likelihood(self, kind: str, progressbar: bool) -> Trace:
        raise ValueError("lpml and waic need the rows in memory; score a fit on a cluster on held-out rows")

    def save(self, path: str | os.PathLike[str]) -> None:
        raise ValueError("a fit on a cluster cannot be saved, as its rows are not here; save fit.idata with to_netcdf")
