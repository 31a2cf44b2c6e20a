"""On a LocalCluster of separate processes, on loopback."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import pymc_blocknngp as bn
from pymc_blocknngp.adapters.bridge.compat import group
from pymc_blocknngp.cluster import shards
from pymc_blocknngp.inference.engines.hyperposterior import HyperPosterior
from pymc_blocknngp.inference.prediction import streaming
from pymc_blocknngp.inference.structure.parsing import parse_model
from pymc_blocknngp.process.distribution.matrices import density_at_zero, fixed_problem
from tests import cases

pytestmark = pytest.mark.slow
QUIET = {"random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(3)
    table = pd.DataFrame({"e": rng.random(12_000), "n": rng.random(12_000), "x": rng.normal(size=12_000)})
    table["soil"], table["error"] = rng.choice(list("ab"), 12_000), rng.uniform(0, 0.2, 12_000)
    field = bn.BlockNNGP.dist(
        cov_func=pm.gp.cov.Matern12(2, 0.1), graph=bn.multiscale_graph(table[["e", "n"]]), nugget=0.1
    )
    return table.assign(y=1 + 2 * table.x + pm.draw(field, random_seed=1))


def test_densities_and_gradients_equal_the_local_ones(client, table, monkeypatch):
    monkeypatch.setattr("pymc_blocknngp.cluster.shards.SHARD_SIZE", 400)
    parsed_model = parse_model(cases.fit("y ~ x + soil", table[:3000], noise_sd="error").model)
    local, remote = HyperPosterior(parsed_model), HyperPosterior(*shards.sharded(parsed_model, client))
    assert [len(share) for share in client.gather(remote.marginal.shares)] == [
        4,
        4,
    ]  # a task a thread, whatever the size
    here, there = local.evaluate(local.start), remote.evaluate(local.start)
    assert there.logp == pytest.approx(here.logp, rel=1e-13)
    np.testing.assert_allclose(remote.gradient(there), local.gradient(here), rtol=1e-10)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_fits_and_predictions_equal_the_local_ones(client, table, family, monkeypatch):
    monkeypatch.setattr(streaming, "piece_size", lambda covariance: 100)
    table = table if family == "gaussian" else table.assign(y=np.round(np.exp(table.y / 3)))
    local, remote = (
        cases.fit("y ~ x", table[:1500], family=family, draws=1000, client=each) for each in (None, client)
    )
    xr.testing.assert_allclose(group(remote.idata, "posterior"), group(local.idata, "posterior"), rtol=1e-6)
    expected = cases.predict(local, table[-300:])
    pd.testing.assert_frame_equal(cases.predict(local, table[-300:], client=client), expected, rtol=1e-10)
    lazy = local.predict(dd.from_pandas(table[-300:], npartitions=1))
    pd.testing.assert_frame_equal(lazy.compute(scheduler="threads"), expected, rtol=1e-10)


def test_a_dask_table_from_parquet_to_parquet(client, table, tmp_path, monkeypatch):
    monkeypatch.setattr("pymc_blocknngp.cluster.shards.SHARD_SIZE", 1700)
    fitted, new = table[:10_000], table[10_000:].assign(x=lambda t: t.x.mask(t.index == 10_003))
    dd.from_pandas(pd.concat([fitted, new.assign(y=np.nan)]), npartitions=7).to_parquet(tmp_path / "in")
    with pytest.warns(UserWarning, match="2,000 row"):
        remote = cases.fit("y ~ x + soil", dd.read_parquet(tmp_path / "in"), client=client, draws=500, noise_sd="error")
    local = cases.fit("y ~ x + soil", fitted, draws=500, noise_sd="error")
    assert (abs(remote.summary() - local.summary())["mean"] / local.summary()["sd"]).max() < 0.5  # the graphs differ

    remote.predict(dd.from_pandas(new, npartitions=3), threshold=1).to_parquet(tmp_path / "out")
    found = dd.read_parquet(tmp_path / "out").compute()
    with pytest.warns(UserWarning, match="row 3"):
        expected = cases.predict(local, new, threshold=1)
    assert found.index.equals(new.index) and found.isna().equals(expected.isna())
    errors = (found - expected).div(expected.sd, axis=0)  # two approximations, with different blocks of neighbours
    assert np.sqrt((errors**2).mean()).max() < 0.03
    np.testing.assert_allclose(cases.predict(remote, new[5:9]), found.iloc[5:9, :4], atol=0.03)

    cov, parts = pm.gp.cov.Matern12(2, 1 / 3), [part for share in client.gather(remote._rows.shares) for part in share]
    own = np.vstack([part.layout.sites[part.layout.blocks_and_parents()[0].rows] for part in parts])
    assert len(parts) == 8 and len(own) == len(np.unique(own, axis=0)) == 10_000
    problem = fixed_problem(local.graph, cov, 0.1)
    log_det = shards.share_forms([shards.Shard(p.layout, p.values, np.zeros(1)) for p in parts], *problem[3:], None)[0]
    ordinary = bn.kl_divergence(local.graph, cov, 0.1)
    sharded = ordinary + density_at_zero(problem) + 0.5 * (log_det + 10_000 * np.log(2 * np.pi))
    print(f"KL {sharded:.3f} by shards, {ordinary:.3f} ordinarily")
    assert 0 < sharded < 1.1 * ordinary


def test_a_dask_table_with_fewer_coarse_blocks_than_threads(client, table):
    """Three hundred sites leave one coarse block, so one thread's slice is empty."""
    local, remote = (
        cases.fit("y ~ x", data, client=client, noise_sd="error", draws=500).summary()
        for data in (table[:300], dd.from_pandas(table[:300], npartitions=2))
    )
    assert (abs(remote["mean"] - local["mean"]) < 0.2 * local["sd"]).all()


def test_a_dask_fit_is_saved_and_adds_up_a_dask_table(client, table, tmp_path):
    remote = cases.fit("y ~ x + soil", dd.from_pandas(table[:600], npartitions=2), client=client, draws=500)
    local, new = cases.fit("y ~ x + soil", table[:600], draws=500), table[600:900]
    remote.save(tmp_path / "fit.nc")
    expected = local.aggregate(new, "soil", **QUIET)
    for result in (remote, bn.load(tmp_path / "fit.nc")):
        found = result.aggregate(dd.from_pandas(new, npartitions=3), "soil", **QUIET)
        assert (abs(found - expected)[["mean", "sd"]].max(axis=1) / expected.sd).max() < 0.15
    pd.testing.assert_frame_equal(local.cross_validate(2, client=client, **QUIET), local.cross_validate(2, **QUIET))


@pytest.mark.parametrize("as_dask", [False, True])
def test_losing_a_worker_changes_nothing(client, table, as_dask, monkeypatch):
    data = dd.from_pandas(table[:4000], npartitions=4) if as_dask else table[:4000]
    expected, forms, calls = cases.fit("y ~ x", data, client=client), shards.ShardedMarginal.forms, []

    def losing(*arguments):
        calls.append(set(client.nthreads()))
        if len(calls) == 20:
            client.restart_workers(sorted(calls[0])[:1])  # ends its process, and all that it held
        return forms(*arguments)

    monkeypatch.setattr(shards.ShardedMarginal, "forms", losing)
    found = cases.fit("y ~ x", data, client=client)
    assert calls[0] != calls[-1]
    xr.testing.assert_equal(group(found.idata, "posterior"), group(expected.idata, "posterior"))


def test_refusals(client, table):
    lazy = dd.from_pandas(table[:500], npartitions=2)
    for data, options, message in [
        (lazy, {}, "needs client="),
        (lazy, {"client": client, "family": "poisson"}, "one machine"),
        (lazy.assign(x=lazy.x.where(lazy.x < 2)), {"client": client}, "'x' is missing"),
        (lazy, {"client": client, "fields": {"a": bn.Field(), "b": bn.Field(by="x")}}, "fields"),
        (table, {"client": client, "method": "nuts"}, "inla"),
        (table, {"client": "localhost"}, "must be a dask"),
        (table[:50], {"client": client, "cov": pm.gp.cov.RatQuad(2, 1, 1)}, "tuned path"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            cases.fit("y ~ x", data, **options)


def test_rows_with_no_response_are_counted_over_all_the_partitions(client, table):
    rows = table[:600].assign(y=table.y.mask(table.index < 7))
    with pytest.warns(UserWarning, match="7 row.*missing response"):
        cases.fit("y ~ x", dd.from_pandas(rows, npartitions=2), client=client)
