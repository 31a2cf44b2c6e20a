"""The response form on a LocalCluster of two one-thread processes."""

import tempfile
import time
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.harness import QUIET, isolated, peak_gb, sized, timed
from benchmarks.posteriors import estimates
from benchmarks.simulations import uniform_sites

SIZES = sized((10**5, 10**6, 2 * 10**6), (500,))
ROUNDS = sized(21, 3)
FILES, ROWS_IN_A_FILE = sized((20, 250_000), (2, 500))
_PAUSE = 0.05  # seconds, for the messages that release an evaluation's results


def _client():
    from distributed import Client

    return Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, memory_limit=None)


def _loopback_bytes():
    import psutil

    counters = psutil.net_io_counters(pernic=True)
    return next(counter.bytes_sent for name, counter in counters.items() if name.startswith("lo"))


def _timed_traffic(call):
    before = _loopback_bytes()
    seconds, _ = timed(call)
    time.sleep(_PAUSE)
    return seconds, _loopback_bytes() - before


def evaluation(n):
    import pymc as pm

    import pymc_blocknngp as bn
    from pymc_blocknngp.cluster.shards import sharded
    from pymc_blocknngp.inference.engines.hyperposterior import HyperPosterior
    from pymc_blocknngp.inference.structure.parsing import parse_model
    from pymc_blocknngp.process.numerics.threads import one_blas_thread

    x, y = np.random.default_rng(1).normal(size=(2, n))
    with pm.Model() as model:
        cov, graph = pm.gp.cov.Matern12(2, pm.HalfNormal("ls", 0.1)), bn.multiscale_graph(uniform_sites(n))
        bn.BlockNNGP(
            "y", pm.Flat("a") + pm.Flat("b") * x, cov_func=cov, graph=graph, nugget=pm.HalfNormal("nugget"), observed=y
        )
    parsed_model = parse_model(model)
    local = HyperPosterior(parsed_model)
    with one_blas_thread(), _client() as client:
        remote = HyperPosterior(*sharded(parsed_model, client))
        calls = [partial(posterior.evaluate, local.start) for posterior in (local, remote)]
        # In turn, so that a change in the machine's speed affects both. The first round loads the kernels.
        seconds, moved = np.array([[_timed_traffic(call) for call in calls] for _ in range(ROUNDS)][1:]).T
    idle = moved[0].sum() / (seconds[0] + _PAUSE).sum()  # the heartbeats' bytes a second
    return {
        "sites": f"{n:,}",
        "two threads (s)": np.median(seconds[0]),
        "two workers (s)": np.median(seconds[1]),
        "ratio": np.median(seconds[1] / seconds[0]),
        "kB an evaluation": np.mean(moved[1] - idle * (seconds[1] + _PAUSE)) / 1e3,
    }


def write(folder):
    """A field of random waves with an exponential spectrum, which can be written piece by piece."""
    rng = np.random.default_rng(0)
    waves, phases = 20 * rng.normal(size=(2, 100)) / np.abs(rng.normal(size=100)), rng.uniform(0, 2 * np.pi, 100)
    for part in range(FILES):
        table = pd.DataFrame(rng.random((ROWS_IN_A_FILE, 2)), columns=["east", "north"])
        field = np.sqrt(2 / 100) * np.cos((table.to_numpy() @ waves + phases).astype(np.float32)).sum(axis=1)
        table["x"] = rng.normal(size=ROWS_IN_A_FILE)
        table.assign(y=1 + 0.5 * table.x + field + np.sqrt(0.1) * rng.normal(size=ROWS_IN_A_FILE)).to_parquet(
            f"{folder}/{part}.parquet"
        )


def from_parquet(folder):
    import dask.dataframe as dd

    import pymc_blocknngp as bn

    with _client() as client:
        seconds, fit = timed(
            lambda: bn.fit("y ~ x", dd.read_parquet(folder), sites=["east", "north"], client=client, **QUIET)
        )
        workers = ", ".join(f"{memory:.2f}" for memory in client.run(peak_gb).values())
        results = {name: value for name, value in estimates(fit).items() if name in ("beta[x]", "nugget")}
        results["evaluations"] = fit.idata.posterior.attrs["density_evaluations"]
        return {"fit (s)": seconds, "client and scheduler (GB)": peak_gb(), "workers (GB)": workers} | results


def parquet_rows():
    with tempfile.TemporaryDirectory() as folder:
        write(folder)
        return [isolated(from_parquet, folder)]


TABLES = {
    "One evaluation on the cluster": lambda: (isolated(evaluation, n) for n in SIZES),
    "5,000,000 sites from Parquet": parquet_rows,
}
