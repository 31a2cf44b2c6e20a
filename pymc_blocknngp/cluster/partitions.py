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
from pymc_blocknngp.regression.datasets.declaration import Formulas
from pymc_blocknngp.regression.families.family import MEAN
from pymc_blocknngp.regression.tables.table import column, is_categorical, is_numeric, numbers
from pymc_blocknngp.regression.terms.rows import Rows

CLIENT_SAMPLE = 20_000  # rows of a Dask table that fix the design, the priors and the regions
_LEVEL, _RANK, _IS_RIM = -3, -2, -1  # the columns that `_rank` adds to packed rows


class Count(NamedTuple):
    """Rows with a response, and without."""

    present: int
    missing: int


def _partition_sample(table: pd.DataFrame, formula: Formulas, share: float) -> pd.DataFrame:
    """Return a `share` of the rows at random, and those that show every level and the range of every covariate."""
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
    """Return a sample of the formulas' columns and the `others`, and the count of all the rows."""
    names = dict.fromkeys([*formula.response_columns, *formula.covariate_columns, *filter(None, others)])
    for name in names:
        if name not in data.columns:
            column(client.compute(data.head(10, compute=False)).result(), name)  # raises, with advice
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
    """What every task needs: the sample's `data`, the `regions`, the graph's `scale`, and rough coefficients `start`.

    A packed row is (site, known noise variance, η at those coefficients less the response, the fixed design).
    """

    data: Dataset
    regions: Regions
    scale: np.ndarray
    start: np.ndarray

    @property
    def coordinate_count(self) -> int:
        return len(self.scale)

    def points(self, packed: np.ndarray) -> np.ndarray:
        """Return the points by which packed rows are given to regions and find their neighbours."""
        return _points(packed[:, : self.coordinate_count], self.data, self.scale)

    def shard(self, layout: Layout, packed: np.ndarray) -> Shard:
        """Return the shard of these packed rows, which are the layout's sites."""
        noise_column = self.coordinate_count
        noise = packed[:, noise_column].copy() if self.data.roles.noise_sd else np.zeros(1)
        return Shard(layout, packed[:, noise_column + 1 :].copy(), noise)


def located(rows: Rows) -> np.ndarray:
    """Return the sites of the one field, with its time if it has one."""
    return np.column_stack([rows.sites, *rows.columns.values()])


def _points(sites: np.ndarray, data: Dataset, scale: np.ndarray) -> np.ndarray:
    """Return the sites as `search_points`. All tasks share one origin, the sample's first site."""
    (origin,) = located(data.rows.take([0]))
    return search_points(sites, scale, origin)


def _pack(plan: Plan, table: pd.DataFrame, number: int) -> list[np.ndarray]:
    """Return a partition's packed rows, by region."""
    present, y = plan.data.encoder.responses_in(table)
    new = plan.data.encoder.new_rows(table[present])
    rows = new.rows
    if new.fault:
        raise ValueError(f"{new.fault} of partition {number}, counting those with a response; drop or fill them")
    if rows is None:
        return [np.empty((0, plan.coordinate_count + len(plan.start) + 2))] * len(plan.regions.low)
    if not np.isfinite(y).all():
        raise ValueError(f"the response '{plan.data.label}' is not finite in partition {number}")
    x = plan.data.predictors[MEAN].fixed.matrix(rows)
    offset = rows.offsets[MEAN]
    packed = np.column_stack(
        [located(rows), np.broadcast_to(rows.noise_variance, len(y)), offset + x @ plan.start - y, x]
    )
    points = plan.points(packed)
    return [packed[plan.regions.holds(region, points)] for region in range(len(plan.regions.low))]


def _rank(plan: Plan, region: int, *parts: np.ndarray) -> np.ndarray:
    """Return a region's packed rows, with three more columns: level, rank and rim."""
    packed = np.vstack(parts)
    packed = packed[canonical_order(packed[:, : plan.coordinate_count])]
    return np.column_stack([packed, *ranked(plan.points(packed), plan.regions, region)])


def _rim(ranked_rows: np.ndarray) -> np.ndarray:
    """Return the rows that the neighbouring regions need as parents."""
    return ranked_rows[ranked_rows[:, _IS_RIM] == 1]


def _coarse(ranked_rows: np.ndarray) -> np.ndarray:
    """Return the packed rows of the coarse levels, which get one graph over all the regions."""
    return ranked_rows[ranked_rows[:, _LEVEL] == COARSE, :_LEVEL]


def _fine_shard(plan: Plan, inside: np.ndarray, *rims: np.ndarray) -> Shard:
    """Return the blocks of a region's fine levels, whose parents may lie in its neighbours' rims."""
    rows = np.vstack([inside, *rims])
    blocks = fine_blocks(plan.points(rows), rows[:, _LEVEL], rows[:, _RANK], len(inside))
    return plan.shard(Layout.of(rows[:, : plan.coordinate_count].copy(), *blocks), rows[:, :_LEVEL])


def _coarse_shard(plan: Plan, *parts: np.ndarray) -> Shard:
    """Return one graph, with its rows, over the coarse levels of all the regions."""
    packed = np.vstack(parts)
    return plan.shard(layout_of(multiscale_graph(packed[:, : plan.coordinate_count], scale=plan.scale)), packed)


def _slice(shard: Shard, number: int, count: int) -> Shard:
    """Return one of `count` equal runs of a shard's blocks."""
    return shard.part(np.array_split(np.arange(len(shard.layout.table) - 1), count)[number])


def _build_shards(client: Any, table: Any, plan: Plan) -> list[Any]:
    """Return futures for each region's shard, and then for the coarse levels, in a slice for each thread."""
    placed = place(client, plan)
    regions = range(len(plan.regions.low))
    workers = slots(client)
    used = [name for name in table.columns if name in plan.data.columns]
    packs = [submit(client, _pack, placed, part, i) for i, part in enumerate(client.compute(table[used].to_delayed()))]
    homes = [workers[region % len(workers)] for region in regions]
    ranked_rows = []
    for region in regions:
        parts = [submit(client, operator.getitem, pack, region) for pack in packs]
        ranked_rows.append(submit(client, _rank, placed, region, *parts, worker=homes[region]))
    rims = [submit(client, _rim, rows) for rows in ranked_rows]
    fine = []
    for region in regions:
        around = [rims[neighbour] for neighbour in plan.regions.around(region)]
        fine.append(submit(client, _fine_shard, placed, ranked_rows[region], *around, worker=homes[region]))
    coarse = submit(client, _coarse_shard, placed, *(submit(client, _coarse, rows) for rows in ranked_rows))
    return [*fine, *(submit(client, _slice, coarse, i, len(workers)) for i in range(len(workers)))]


def place_rows(
    client: Any, table: Any, size: int, data: Dataset, parsed_model: ParsedModel
) -> tuple[ParsedModel, ShardedMarginal, Plan]:
    """Return a marginal with the priors and parameters of the sample's model, and the density of all the rows."""
    local = ResponseMarginal(parsed_model.structure)
    parsed_model = split_nugget(parsed_model)[0]
    scale = scale_of(local.process.graph)
    regions = Regions.of(_points(located(data.rows), data, scale), shard_count(client, size))
    plan = Plan(data, regions, scale, local.start(parsed_model.inputs))
    shares = shared_out(client, _build_shards(client, table, plan))
    return parsed_model, ShardedMarginal(local, client, shares, plan.start, size), plan
