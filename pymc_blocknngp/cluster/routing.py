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
from pymc_blocknngp.regression.families.family import MEAN
from pymc_blocknngp.regression.tables.containers import as_table
from pymc_blocknngp.regression.terms.rows import NewRows, Rows

RegionPredictor = Callable[
    [Dataset, BlockGraph, Rows], np.ndarray
]  # from a region's fitted rows and graph, and new rows
Packer = Callable[[NewRows, np.ndarray], pd.DataFrame]


class _RegionsShare(NamedTuple):
    """The `positions` among a partition's complete rows that lie in one region, and those rows if there are any."""

    positions: np.ndarray
    rows: Rows | None


def _empty_answer(new_data: Any, names: list[str]) -> pd.DataFrame:
    """Return a table with no rows, from which Dask learns the columns and the index of a lazy answer."""
    from dask.dataframe.dispatch import make_meta

    return pd.DataFrame(columns=names, index=make_meta(new_data).index, dtype=float)


def by_partition(
    new_data: Any, names: list[str], whole: Callable[[], pd.DataFrame], part: Callable[[pd.DataFrame], pd.DataFrame]
) -> Any:
    """Return `whole()` for a table in memory; for a Dask table, lazily, these columns of `part` of each partition."""
    if is_dask(new_data):
        return new_data.map_partitions(part, meta=_empty_answer(new_data, names))
    return whole()


def in_memory(new_data: Any, names: list[Any] | None = None) -> Any:
    """Return the table, gathered with only these columns if it is Dask's. Joint draws need all sites in one place."""
    if not is_dask(new_data):
        return new_data
    wanted = list(new_data.columns)
    if names is not None:
        text_names = {name for name in names if isinstance(name, str)}
        wanted = [name for name in wanted if name in text_names]
    return new_data[wanted].compute()


def _route(plan: Plan, table: pd.DataFrame) -> list[_RegionsShare | NewRows]:
    """Return each region's share of a partition's new rows, and last what is needed to put them back together."""
    new = plan.data.encoder.new_rows(table)
    points = np.empty((0, len(plan.scale))) if new.rows is None else plan.points(located(new.rows))
    shares = []
    for region in range(len(plan.regions.low)):
        positions = np.flatnonzero(plan.regions.holds(region, points))
        shares.append(_RegionsShare(positions, None if new.rows is None else new.rows.take(positions)))
    return [*shares, new._replace(rows=None)]


def _region_as_data(plan: Plan, shard: Shard) -> tuple[Dataset, BlockGraph]:
    """Return a region's fitted rows, with those of its neighbours' rims, as an ordinary fit would hold them."""
    data = copy.copy(plan.data)
    design = shard.values[:, 1:]
    noise_variance = shard.noise if len(shard.noise) > 1 else 0.0
    space, times = np.hsplit(shard.layout.sites, [data.rows.sites.shape[1]])
    columns = dict(zip(data.rows.columns, times.T, strict=True))
    data.rows = Rows(space, columns, 1.0, noise_variance, {MEAN: 0.0}, {data.predictors[MEAN].fixed.key: design})
    data.y = design @ plan.start - shard.values[:, 0]
    # Kriging uses only the graph's sites, so each is a block without parents.
    blocks = Ragged(np.arange(len(design)), np.ones(len(design), np.int64))
    parents = Ragged(np.arange(0), np.zeros(len(design), np.int64))
    return data, trusted_graph(shard.layout.sites.copy(), blocks, parents, plan.scale)


def _predict_region(
    plan: Plan, pickled_predictor: bytes, column_count: int, shard: Shard, *shares: _RegionsShare
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Predict one region's share of every partition. Return the positions and the values for each partition."""
    wanted = [share.rows for share in shares if share.rows is not None and len(share.positions)]
    values = np.empty((0, column_count))
    if wanted:
        predictor = cloudpickle.loads(pickled_predictor)
        values = predictor(*_region_as_data(plan, shard), Rows.joined(wanted))
    ends = np.cumsum([len(share.positions) for share in shares])
    return [(share.positions, part) for share, part in zip(shares, np.split(values, ends[:-1]), strict=True)]


def _reassemble(pack: Packer, new: NewRows, *by_region: tuple[np.ndarray, np.ndarray]) -> pd.DataFrame:
    """Return one partition's answer, from the positions and values that each region gave for it."""
    positions = np.concatenate([positions for positions, _ in by_region])
    values = np.concatenate([values for _, values in by_region])
    return pack(new, values[np.argsort(positions)])


class PlacedRows(NamedTuple):
    """The rows of a fit, as they lie on a cluster. The regions' shards were dealt into the `shares` first."""

    client: Any
    plan: Plan
    shares: list[Any]
    size: int
    table: Any

    def gathered(self) -> pd.DataFrame:
        """Return the columns that the fit used, of all the rows, on the client."""
        names = list(self.plan.data.columns)
        size = 8.0 * self.size * (40 + 4 * len(names) + 4 * len(self.plan.start))
        check_memory(size, f"gathering {self.size:,} rows from the cluster", "Use predict, which leaves them there.")
        return self.client.compute(self.table[names]).result()

    def predict(self, new_data: Any, names: list[str], predictor: RegionPredictor, pack: Packer) -> Any:
        """Return a table of these columns, which is lazy if the new one is."""
        import dask
        import dask.dataframe

        client = self.client
        plan = place(client, self.plan)
        pickled_predictor = place(client, cloudpickle.dumps(predictor))
        partitions = new_data.to_delayed() if is_dask(new_data) else [place(client, as_table(new_data, "new_data"))]
        routed = [dask.delayed(_route)(plan, partition) for partition in partitions]
        predict = dask.delayed(functools.partial(on_worker, os.getpid(), _predict_region))
        by_region = []
        for region in range(len(self.plan.regions.low)):
            place_in_share, share = divmod(region, len(self.shares))
            shard = dask.delayed(operator.getitem)(self.shares[share], place_in_share)
            by_region.append(
                predict(plan, pickled_predictor, len(names), shard, *(shares[region] for shares in routed))
            )
        reassemble = dask.delayed(functools.partial(_reassemble, pack))
        results = []
        for number, shares in enumerate(routed):
            results.append(reassemble(shares[-1], *(answers[number] for answers in by_region)))
        if not is_dask(new_data):
            return client.compute(results[0]).result()
        divisions = new_data.divisions if new_data.known_divisions else None
        return dask.dataframe.from_delayed(results, meta=_empty_answer(new_data, names), divisions=divisions)
