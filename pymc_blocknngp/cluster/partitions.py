"""`fit` on a Dask DataFrame. The client holds a sample of the rows, which fixes the design, priors and regions."""

import dataclasses
import operator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_blocknngp.cluster.client import place, slots, submit
from pymc_blocknngp.cluster.shards import Shard, ShardedMarginal, shard_count, shared_out, split_nugget
from pymc_blocknngp.inference.marginal.response import ResponseMarginal
from pymc_blocknngp.inference.structure.parsing import ParsedModel
from pymc_blocknngp.process.graph.blockgraph import layout_of, scale_of
from pymc_blocknngp.process.graph.builders import multiscale_graph
from pymc_blocknngp.process.graph.layout import Layout
from pymc_blocknngp.process.graph.regions import COARSE, Regions, fine_blocks, ranked
from pymc_blocknngp.process.graph.sites import canonical_order, search_points
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.datasets.rows import Rows
from pymc_blocknngp.regression.formulas.lists import Formulas
from pymc_blocknngp.regression.tables.table import column, is_categorical, is_numeric, numbers

CLIENT_SAMPLE = 20_000  # rows of a Dask table that fix the design, the priors and the regions


class Count(NamedTuple):
    """Rows with a response, and without."""

    present: int
    missing: int


def _partition_sample(table: pd.DataFrame, formula: Formulas, share: float) -> pd.DataFrame:
    """Random rows, and those that show every level and the range of every covariate."""
    table = table.dropna(subset=formula.response_columns).reset_index(drop=True)
    keep = np.random.default_rng(0).random(len(table)) < share
    for name in (*formula.covariate_columns, *formula.response_columns) if len(table) else []:
        values = column(table, name)
        if is_categorical(values) or not is_numeric(values) or name in formula.label_columns:
            keep[np.flatnonzero(~values.duplicated())[:CLIENT_SAMPLE]] = True
        if is_numeric(values) and name in formula.covariate_columns:
            keep[[numbers(values).argmin(), numbers(values).argmax()]] = True
    return table[keep]


def sample_rows(client: Any, data: Any, formula: Formulas, others: list[str | None]) -> tuple[pd.DataFrame, Count]:
    names = dict.fromkeys([*formula.response_columns, *formula.covariate_columns, *filter(None, others)])
    for name in names:
        if name not in data.columns:
            column(client.compute(data.head(10, compute=False)).result(), name)
    present = data[formula.response_columns].notnull().all(axis=1)
    known, total = client.gather(client.compute([present.sum(), present.size]))
    parts = client.compute(data[list(names)].to_delayed())
    samples = [submit(client, _partition_sample, part, formula, CLIENT_SAMPLE / max(known, 1)) for part in parts]
    del parts  # so that the workers drop each partition once it is sampled
    sample = pd.concat(client.gather(samples), ignore_index=True)
    # Partitions with unknown categories each have their own, which pandas joins as plain values.
    sample = sample.astype({name: "category" for name in names if is_categorical(data[name])})
    return sample, Count(int(known), int(total - known))


@dataclasses.dataclass
class Plan:
    """What every task needs. A packed row is (site, known noise, η at the coefficients `start`, X)."""

    data: Dataset
    regions: Regions
    scale: np.ndarray
    start: np.ndarray

    def points(self, packed: np.ndarray) -> np.ndarray:
        return _points(packed[:, : len(self.scale)], self.data, self.scale)

    def shard(self, layout: Layout, packed: np.ndarray) -> Shard:
        d = len(self.scale)
        return Shard(
            layout, packed[:, d + 1 :].copy(), packed[:, d].copy() if self.data.roles.noise_sd else np.zeros(1)
        )


def located(rows: Rows) -> np.ndarray:
    """The sites of the one field, with its time if it has one."""
    return np.column_stack([rows.sites, *rows.columns.values()])


def _points(sites: np.ndarray, data: Dataset, scale: np.ndarray) -> np.ndarray:
    return search_points(sites, scale, located(data.rows.take([0]))[0])


def _pack(plan: Plan, table: pd.DataFrame, number: int) -> list[np.ndarray]:
    """A partition's packed rows, by region."""
    present, y = plan.data.responses(table)
    _, _, rows, fault = plan.data.new_rows(table[present])
    if fault:
        raise ValueError(f"{fault} of partition {number}, counting those with a response; drop or fill them")
    if rows is None:
        return [np.empty((0, len(plan.scale) + len(plan.start) + 2))] * len(plan.regions.low)
    if not np.isfinite(y).all():
        raise ValueError(f"the response '{plan.data.response}' is not finite in partition {number}")
    x, offset, *_ = rows.predictors["mean"]
    packed = np.column_stack(
        [located(rows), np.broadcast_to(rows.noise_variance, len(y)), offset + x @ plan.start - y, x]
    )
    points = plan.points(packed)
    return [packed[plan.regions.holds(region, points)] for region in range(len(plan.regions.low))]


def _rank(plan: Plan, region: int, *parts: np.ndarray) -> np.ndarray:
    """A region's packed rows, with three more columns: level, rank and rim."""
    packed = np.vstack(parts)
    packed = packed[canonical_order(packed[:, : len(plan.scale)])]
    return np.column_stack([packed, *ranked(plan.points(packed), plan.regions, region)])


def _rim(rows: np.ndarray) -> np.ndarray:
    return rows[rows[:, -1] == 1]


def _coarse(rows: np.ndarray) -> np.ndarray:
    return rows[rows[:, -3] == COARSE, :-3]


def _fine_shard(plan: Plan, own: np.ndarray, *rims: np.ndarray) -> Shard:
    rows = np.vstack([own, *rims])
    blocks = fine_blocks(plan.points(rows), rows[:, -3], rows[:, -2], len(own))
    return plan.shard(Layout.of(rows[:, : len(plan.scale)].copy(), *blocks), rows[:, :-3])


def _coarse_shard(plan: Plan, *parts: np.ndarray) -> Shard:
    packed = np.vstack(parts)
    return plan.shard(layout_of(multiscale_graph(packed[:, : len(plan.scale)], scale=plan.scale)), packed)


def _slice(shard: Shard, number: int, count: int) -> Shard:
    return shard.part(np.array_split(np.arange(len(shard.layout.table) - 1), count)[number])


def _build_shards(client: Any, table: Any, plan: Plan) -> list[Any]:
    """Futures for each region's shard, and then for the coarse levels, in a slice for each thread."""
    placed, regions, workers = place(client, plan), range(len(plan.regions.low)), slots(client)
    used = [name for name in table.columns if name in plan.data.columns]
    packs = [submit(client, _pack, placed, part, i) for i, part in enumerate(client.compute(table[used].to_delayed()))]
    homes = [workers[region % len(workers)] for region in regions]
    own = [
        submit(
            client, _rank, placed, r, *(submit(client, operator.getitem, pack, r) for pack in packs), worker=homes[r]
        )
        for r in regions
    ]
    rims = [submit(client, _rim, rows) for rows in own]
    fine = [
        submit(client, _fine_shard, placed, own[r], *(rims[i] for i in plan.regions.around(r)), worker=homes[r])
        for r in regions
    ]
    coarse = submit(client, _coarse_shard, placed, *(submit(client, _coarse, rows) for rows in own))
    return [*fine, *(submit(client, _slice, coarse, i, len(workers)) for i in range(len(workers)))]


def place_rows(
    client: Any, table: Any, size: int, data: Dataset, parsed_model: ParsedModel
) -> tuple[ParsedModel, ShardedMarginal, Plan]:
    """A marginal with the priors and parameters of the sample's reading, and the density of all the rows."""
    parsed_model, local = split_nugget(parsed_model)[0], ResponseMarginal(parsed_model.structure)
    scale = scale_of(local.process.graph)
    regions = Regions.of(_points(located(data.rows), data, scale), shard_count(client, size))
    plan = Plan(data, regions, scale, local.start(parsed_model.inputs))
    shares = shared_out(client, _build_shards(client, table, plan))
    return parsed_model, ShardedMarginal(local, client, shares, plan.start, size), plan
