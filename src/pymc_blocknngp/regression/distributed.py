"""`fit` on a Dask DataFrame. The client holds a sample of the rows, which fixes the design, priors and regions."""

import copy
import dataclasses
import functools
import operator
import os
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pandas as pd

from pymc_blocknngp.bridge.compat import Trace, group, new_trace
from pymc_blocknngp.graph.blockgraph import trusted_graph
from pymc_blocknngp.graph.builders import multiscale_graph
from pymc_blocknngp.graph.layout import Layout, Ragged
from pymc_blocknngp.graph.regions import COARSE, Regions, fine_blocks, ranked
from pymc_blocknngp.graph.sites import canonical_order, search_points
from pymc_blocknngp.inference.inla import inla_trace
from pymc_blocknngp.inference.marginal import Inputs
from pymc_blocknngp.inference.reading import read_model
from pymc_blocknngp.inference.response import ResponseMarginal
from pymc_blocknngp.inference.shards import Shard, ShardedMarginal, shard_count, split_nugget
from pymc_blocknngp.regression import table as tables
from pymc_blocknngp.regression.dataset import Dataset, NewRows, Rows
from pymc_blocknngp.regression.formula import Formula
from pymc_blocknngp.regression.model import Specification, build_model
from pymc_blocknngp.regression.result import Fit, Request
from pymc_blocknngp.runtime.cluster import dask_index, is_dask, on_worker, place, slots, submit

_SAMPLE = 20_000


class Count(NamedTuple):
    """Rows with a response, and without."""

    present: int
    missing: int


def check_supported(client: Any, family: str, groups: Any, graph: Any) -> None:
    if client is None:
        raise ValueError("a Dask DataFrame needs client=, a dask.distributed.Client; or call .compute() on it first")
    if family != "gaussian" or groups or graph is not None:
        raise ValueError(
            'a Dask DataFrame needs family="gaussian", and takes no groups= or graph=. A latent model\'s factorisation '
            "needs all its rows on one machine: call .compute() on the table first"
        )


def _partition_sample(table: pd.DataFrame, formula: Formula, share: float) -> pd.DataFrame:
    """Random rows, and those that show every level and the range of every covariate."""
    table = table.dropna(subset=formula.response_columns).reset_index(drop=True)
    keep = np.random.default_rng(0).random(len(table)) < share
    for name in formula.covariate_columns if len(table) else []:
        values = tables.covariate(table, name, name in formula.factor_columns)
        if isinstance(values, pd.Categorical) or name in formula.factor_columns:
            keep[np.flatnonzero(~table[name].duplicated())[:_SAMPLE]] = True
        else:
            keep[[values.argmin(), values.argmax()]] = True
    return table[keep]


def sample_rows(client: Any, data: Any, formula: Formula, others: list[str | None]) -> tuple[pd.DataFrame, Count]:
    names = dict.fromkeys([*formula.response_columns, *formula.covariate_columns, *filter(None, others)])
    for name in names:
        tables.column(data, name)
    present = data[formula.response_columns].notnull().all(axis=1)
    known, total = client.gather(client.compute([present.sum(), present.size]))
    parts = client.compute(data[list(names)].to_delayed())
    samples = [submit(client, _partition_sample, part, formula, _SAMPLE / max(known, 1)) for part in parts]
    del parts  # so that the workers drop each partition once it is sampled
    return pd.concat(client.gather(samples), ignore_index=True), Count(int(known), int(total - known))


@dataclasses.dataclass
class _Plan:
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


def _points(sites: np.ndarray, data: Dataset, scale: np.ndarray) -> np.ndarray:
    return search_points(sites, scale, data.rows.sites[0])


def _pack(plan: _Plan, table: pd.DataFrame, number: int) -> list[np.ndarray]:
    """A partition's packed rows, by region."""
    formula = plan.data.formula
    response = pd.DataFrame({name: tables.numbers(table, name) for name in formula.response_columns})
    present = response.notna().all(axis=1).to_numpy()
    _, _, rows, fault = plan.data.new_rows(table[present])
    if fault:
        raise ValueError(f"{fault} of partition {number}, counting those with a response; drop or fill them")
    if rows is None:
        return [np.empty((0, len(plan.scale) + len(plan.start) + 2))] * len(plan.regions.low)
    y = formula.matrix(0, response[present]).to_numpy()[:, 0]
    if not np.isfinite(y).all():
        raise ValueError(f"the response '{plan.data.response}' is not finite in partition {number}")
    packed = np.column_stack(
        [rows.sites, np.broadcast_to(rows.noise_variance, len(y)), rows.offset + rows.x @ plan.start - y, rows.x]
    )
    points = plan.points(packed)
    return [packed[plan.regions.holds(region, points)] for region in range(len(plan.regions.low))]


def _rank(plan: _Plan, region: int, *parts: np.ndarray) -> np.ndarray:
    """A region's packed rows, with three more columns: level, rank and rim."""
    packed = np.vstack(parts)
    packed = packed[canonical_order(packed[:, : len(plan.scale)])]
    return np.column_stack([packed, *ranked(plan.points(packed), plan.regions, region)])


def _rim(rows: np.ndarray) -> np.ndarray:
    return rows[rows[:, -1] == 1]


def _coarse(rows: np.ndarray) -> np.ndarray:
    return rows[rows[:, -3] == COARSE, :-3]


def _fine_shard(plan: _Plan, own: np.ndarray, *rims: np.ndarray) -> Shard:
    rows = np.vstack([own, *rims])
    blocks = fine_blocks(plan.points(rows), rows[:, -3], rows[:, -2], len(own))
    return plan.shard(Layout.of(rows[:, : len(plan.scale)].copy(), *blocks), rows[:, :-3])


def _coarse_shard(plan: _Plan, *parts: np.ndarray) -> Shard:
    packed = np.vstack(parts)
    return plan.shard(multiscale_graph(packed[:, : len(plan.scale)], scale=plan.scale)._layout, packed)


def _build_shards(client: Any, table: Any, plan: _Plan) -> list[Any]:
    """Futures for each region's shard, and then the coarse one."""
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
    return [*fine, submit(client, _coarse_shard, placed, *(submit(client, _coarse, rows) for rows in own))]


def fit_shards(
    client: Any, table: Any, count: Count, data: Dataset, specification: Specification, model: Any, draws: int,
    random_seed: Any, progressbar: bool,
) -> "ShardedFit":  # fmt: skip
    """INLA with the priors and parameters of the sample's `model`, and the density of all the rows."""
    reading, scale = split_nugget(read_model(model))[0], specification.graph._scale
    local = reading.marginal
    assert isinstance(local, ResponseMarginal)
    regions = Regions.of(_points(data.rows.sites, data, scale), shard_count(client, count.present))
    plan = _Plan(data, regions, scale, local.values(Inputs.of(reading.inputs))[1])
    shards = _build_shards(client, table, plan)
    reading = reading._replace(marginal=ShardedMarginal(local, client, shards, plan.start, count.present))
    trace = inla_trace(reading, draws, model.unobserved_RVs, random_seed, progressbar)
    idata = new_trace({name: group(trace, name) for name in ("posterior", "sample_stats")})  # type: ignore[misc]
    return ShardedFit(data, specification, model, idata, client, plan, shards, count.present)


def _route(plan: _Plan, table: pd.DataFrame) -> list[Any]:
    """For each region a partition's new rows in it, with their positions; then what is needed to put them back."""
    new, routed = plan.data.new_rows(table), []
    points = np.empty((0, len(plan.scale))) if new.rows is None else plan.points(new.rows.sites)
    for region in range(len(plan.regions.low)):
        positions = np.flatnonzero(plan.regions.holds(region, points))
        routed.append((positions, new.rows.take(positions)) if new.rows is not None else (positions, None))
    return [*routed, new._replace(rows=None)]


def _predict_region(plan: _Plan, parts: bytes, request: Request, shard: Shard, *routed: Any) -> list[Any]:
    """Predict a region's new rows from its own sites and the rims, as an ordinary fit on those would."""
    wanted = [rows for positions, rows in routed if len(positions)]
    values = np.empty((0, len(request.names)))
    if wanted:
        (specification, idata), data, n = cloudpickle.loads(parts), copy.copy(plan.data), len(shard.values)
        x, noise = shard.values[:, 1:], shard.noise if len(shard.noise) > 1 else 0.0
        data.rows, data.y = Rows(shard.layout.sites, x, 0.0, 1.0, noise, {}), x @ plan.start - shard.values[:, 0]
        alone = (
            Ragged(np.arange(n), np.ones(n, np.int64)),
            Ragged(np.arange(0), np.zeros(n, np.int64)),
        )  # kriging needs no parents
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

    def __init__(
        self, data: Dataset, specification: Specification, model: Any, idata: Trace, client: Any, plan: _Plan,
        shards: list[Any], size: int,
    ) -> None:  # fmt: skip
        super().__init__(data, specification, model, idata)
        self._client, self._plan, self._shards, self._count = client, plan, shards, size

    def _size(self) -> str:
        return f"{self._count:,} rows on a cluster (the graph below is a sample's)"

    def _table(self, new_data: Any, request: Request, progressbar: bool, client: Any) -> Any:
        import dask
        import dask.dataframe

        if np.ndim(request.threshold):
            raise ValueError("threshold must be one number for a fit on a cluster")
        plan, regions = place(self._client, self._plan), range(len(self._plan.regions.low))
        parts = place(self._client, cloudpickle.dumps((self._specification, self.idata)))
        tables_ = (
            new_data.to_delayed() if is_dask(new_data) else [place(self._client, tables.as_table(new_data, "new_data"))]
        )
        routed = [dask.delayed(_route)(plan, table) for table in tables_]
        predict = dask.delayed(functools.partial(on_worker, os.getpid(), _predict_region))
        request_ = dask.delayed(request, traverse=False)
        found = [predict(plan, parts, request_, self._shards[r], *(each[r] for each in routed)) for r in regions]
        results = [
            dask.delayed(_reassemble)(request_, each[-1], *(region[p] for region in found))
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
