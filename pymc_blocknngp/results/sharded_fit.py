"""The result of `fit` on a Dask DataFrame: new rows go to their regions to be predicted, and come back."""

import copy
import functools
import operator
import os
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from pymc_blocknngp.bridge.compat import Trace, groups_of, new_trace
from pymc_blocknngp.cluster.client import dask_index, is_dask, on_worker, place
from pymc_blocknngp.cluster.partitions import Plan, ShardedData
from pymc_blocknngp.cluster.shards import Shard
from pymc_blocknngp.datasets.dataset import NewRows, Rows
from pymc_blocknngp.graph.blockgraph import trusted_graph
from pymc_blocknngp.graph.layout import Ragged
from pymc_blocknngp.regression.model import Specification, build_model
from pymc_blocknngp.results.result import Fit, Request
from pymc_blocknngp.tables.containers import as_table


def _route(plan: Plan, table: pd.DataFrame) -> list[Any]:
    """For each region a partition's new rows in it, with their positions; then what is needed to put them back."""
    new, routed = plan.data.new_rows(table), []
    points = np.empty((0, len(plan.scale))) if new.rows is None else plan.points(new.rows.sites)
    for region in range(len(plan.regions.low)):
        positions = np.flatnonzero(plan.regions.holds(region, points))
        routed.append((positions, new.rows.take(positions)) if new.rows is not None else (positions, None))
    return [*routed, new._replace(rows=None)]


def _predict_region(plan: Plan, parts: bytes, request: Request, shard: Shard, *routed: Any) -> list[Any]:
    """Predict a region's new rows from its own sites and the rims, as an ordinary fit on those would."""
    wanted = [rows for positions, rows in routed if len(positions)]
    values = np.empty((0, len(request.names)))
    if wanted:
        (specification, idata), data, n = cloudpickle.loads(parts), copy.copy(plan.data), len(shard.values)
        x, noise = shard.values[:, 1:], shard.noise if len(shard.noise) > 1 else 0.0
        data.rows, data.y = Rows(shard.layout.sites, x, 0.0, 1.0, noise, {}), x @ plan.start - shard.values[:, 0]
        # Kriging uses only the graph's sites, so each is a block without parents.
        alone = Ragged(np.arange(n), np.ones(n, np.int64)), Ragged(np.arange(0), np.zeros(n, np.int64))
        specification = specification._replace(graph=trusted_graph(shard.layout.sites.copy(), *alone, plan.scale))
        values = Fit(data, specification, build_model(data, specification), idata)._columns(
            Rows.joined(wanted), request, False, None
        )
    ends = np.cumsum([len(positions) for positions, _ in routed])
    return [(positions, part) for (positions, _), part in zip(routed, np.split(values, ends[:-1]), strict=True)]


def _reassemble(request: Request, new: NewRows, *found: Any) -> pd.DataFrame:
    positions, values = (np.concatenate(each) for each in zip(*found, strict=True))
    return request.table(new, values[np.argsort(positions)])


class ShardedFit(Fit):
    """A fit whose rows stay on a cluster. Its `model` and `graph` cover only a sample of them."""

    def __init__(self, specification: Specification, model: Any, trace: Trace, rows: ShardedData) -> None:
        groups = {name: groups_of(trace)[name] for name in ("posterior", "sample_stats")}  # the data are the sample's
        super().__init__(rows.plan.data, specification, model, new_trace(groups))
        self._client, self._plan, self._shares, self._count = rows

    def _size(self) -> str:
        return f"{self._count:,} rows on a cluster (the graph below is a sample's)"

    def _table(self, new_data: Any, request: Request, progressbar: bool, client: Any) -> Any:
        import dask
        import dask.dataframe

        if np.ndim(request.threshold):
            raise ValueError("threshold must be one number for a fit on a cluster")
        plan, regions = place(self._client, self._plan), range(len(self._plan.regions.low))
        parts = place(self._client, cloudpickle.dumps((self._specification, self.idata)))
        tables = new_data.to_delayed() if is_dask(new_data) else [place(self._client, as_table(new_data, "new_data"))]
        routed = [dask.delayed(_route)(plan, table) for table in tables]
        predict = dask.delayed(functools.partial(on_worker, os.getpid(), _predict_region))
        asked, count = dask.delayed(request, traverse=False), len(self._shares)
        shards = [dask.delayed(operator.getitem)(self._shares[r % count], r // count) for r in regions]
        found = [predict(plan, parts, asked, shards[r], *(each[r] for each in routed)) for r in regions]
        results = [
            dask.delayed(_reassemble)(asked, each[-1], *(region[p] for region in found))
            for p, each in enumerate(routed)
        ]
        if not is_dask(new_data):
            return self._client.compute(results[0]).result()
        empty = pd.DataFrame(columns=request.names, index=dask_index(new_data), dtype=float)
        return dask.dataframe.from_delayed(
            results, meta=empty, divisions=new_data.divisions if new_data.known_divisions else None
        )

    def _log_likelihood(self, kind: str, progressbar: bool) -> Trace:
        raise ValueError("lpml and waic need the rows in memory; score a fit on a cluster on held-out rows")

    def save(self, path: str | os.PathLike[str]) -> None:
        raise ValueError("a fit on a cluster cannot be saved, as its rows are not here; save fit.idata with to_netcdf")
