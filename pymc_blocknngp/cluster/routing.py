"""New rows on a cluster: they go to their regions to be predicted, and come back."""

import copy
import functools
import operator
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pandas as pd

from pymc_blocknngp.adapters.runtime.memory import check_memory
from pymc_blocknngp.cluster.client import is_dask, on_worker, place
from pymc_blocknngp.cluster.partitions import Plan, located
from pymc_blocknngp.cluster.shards import Shard
from pymc_blocknngp.process.graph.blockgraph import BlockGraph, trusted_graph
from pymc_blocknngp.process.graph.layout import Ragged
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.datasets.rows import NewRows, Rows, Terms
from pymc_blocknngp.regression.tables.containers import as_table

RegionPredictor = Callable[
    [Dataset, BlockGraph, Rows], np.ndarray
]  # from a region's fitted rows and graph, and new rows
Packer = Callable[[NewRows, np.ndarray], pd.DataFrame]


def _empty(new_data: Any, names: list[str]) -> pd.DataFrame:
    from dask.dataframe.dispatch import make_meta

    return pd.DataFrame(columns=names, index=make_meta(new_data).index, dtype=float)


def by_partition(new_data: Any, names: list[str], whole: Callable[[], pd.DataFrame], part: Callable[..., Any]) -> Any:
    """`whole()` for a table in memory; for a Dask table, lazily, `part` of each partition, with these columns."""
    return new_data.map_partitions(part, meta=_empty(new_data, names)) if is_dask(new_data) else whole()


def in_memory(new_data: Any, names: list[Any] | None = None) -> Any:
    """A Dask table is gathered, with only these of its columns. Joint draws need all the sites in one place."""
    if not is_dask(new_data):
        return new_data
    wanted = [
        each for each in new_data.columns if names is None or any(isinstance(e, str) and e == each for e in names)
    ]
    return new_data[wanted].compute()


def _route(plan: Plan, table: pd.DataFrame) -> list[Any]:
    """For each region a partition's new rows in it, with their positions; then what is needed to put them back."""
    new, routed = plan.data.new_rows(table), []
    points = np.empty((0, len(plan.scale))) if new.rows is None else plan.points(located(new.rows))
    for region in range(len(plan.regions.low)):
        positions = np.flatnonzero(plan.regions.holds(region, points))
        routed.append((positions, new.rows.take(positions)) if new.rows is not None else (positions, None))
    return [*routed, new._replace(rows=None)]


def _predict_region(plan: Plan, predictor: bytes, width: int, shard: Shard, *routed: Any) -> list[Any]:
    """Predict a region's new rows from its own sites and the rims, as an ordinary fit on those would."""
    wanted, values = [rows for positions, rows in routed if len(positions)], np.empty((0, width))
    if wanted:
        data, n = copy.copy(plan.data), len(shard.values)
        x, noise = shard.values[:, 1:], shard.noise if len(shard.noise) > 1 else 0.0
        space, times = np.hsplit(shard.layout.sites, [data.rows.sites.shape[1]])
        data.rows = Rows(
            space, dict(zip(data.rows.columns, times.T, strict=True)), 1.0, noise, {"mean": Terms(x, 0.0, {}, {})}
        )
        data.y = x @ plan.start - shard.values[:, 0]
        # Kriging uses only the graph's sites, so each is a block without parents.
        alone = Ragged(np.arange(n), np.ones(n, np.int64)), Ragged(np.arange(0), np.zeros(n, np.int64))
        graph = trusted_graph(shard.layout.sites.copy(), *alone, plan.scale)
        values = cloudpickle.loads(predictor)(data, graph, Rows.joined(wanted))
    ends = np.cumsum([len(positions) for positions, _ in routed])
    return [(positions, part) for (positions, _), part in zip(routed, np.split(values, ends[:-1]), strict=True)]


def _reassemble(pack: Packer, new: NewRows, *found: Any) -> pd.DataFrame:
    positions, values = (np.concatenate(each) for each in zip(*found, strict=True))
    return pack(new, values[np.argsort(positions)])


class PlacedRows(NamedTuple):
    """The rows of a fit, as they lie on a cluster. The regions' shards were dealt into the `shares` first."""

    client: Any
    plan: Plan
    shares: list[Any]
    size: int
    table: Any

    def gathered(self) -> pd.DataFrame:
        """The columns that the fit used, of all the rows, on the client."""
        names = list(self.plan.data.columns)
        size = 8.0 * self.size * (40 + 4 * len(names) + 4 * len(self.plan.start))
        check_memory(size, f"gathering {self.size:,} rows from the cluster", "Use predict, which leaves them there.")
        return self.client.compute(self.table[names]).result()

    def predict(self, new_data: Any, names: list[str], predictor: RegionPredictor, pack: Packer) -> Any:
        """A table of these columns, which is lazy if the new one is."""
        import dask
        import dask.dataframe

        client, regions, count = self.client, range(len(self.plan.regions.low)), len(self.shares)
        plan, job = place(client, self.plan), place(client, cloudpickle.dumps(predictor))
        tables = new_data.to_delayed() if is_dask(new_data) else [place(client, as_table(new_data, "new_data"))]
        routed = [dask.delayed(_route)(plan, table) for table in tables]
        predict = dask.delayed(functools.partial(on_worker, os.getpid(), _predict_region))
        shards = [dask.delayed(operator.getitem)(self.shares[r % count], r // count) for r in regions]
        found = [predict(plan, job, len(names), shards[r], *(each[r] for each in routed)) for r in regions]
        reassemble = dask.delayed(functools.partial(_reassemble, pack))
        results = [reassemble(each[-1], *(region[p] for region in found)) for p, each in enumerate(routed)]
        if not is_dask(new_data):
            return client.compute(results[0]).result()
        divisions = new_data.divisions if new_data.known_divisions else None
        return dask.dataframe.from_delayed(results, meta=_empty(new_data, names), divisions=divisions)
