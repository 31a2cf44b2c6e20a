"""A small job in a new process, beside importing PyMC and compiling a plain regression's gradient."""

import tempfile
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.harness import QUIET, ROOT, isolated, sized, thinned, timed


def _table():
    return thinned(pd.read_csv(ROOT / "tests" / "reference" / "sim1.csv").query("holdout == 0"), 50)


def ours(family):
    import pymc_blocknngp as bn

    table = _table()
    if family == "poisson":
        table = table.assign(y=np.random.default_rng(0).poisson(np.exp(table.y - 4.5 * table.x)))
    bn.fit("y ~ x", table, sites=["east", "north"], family=family, **QUIET)


def plain():
    import pymc as pm

    table = _table()
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a") + pm.Normal("b") * table.x.values, pm.HalfNormal("sd"), observed=table.y.values)
    model.compile_dlogp()(model.initial_point())


def startup_rows():
    jobs = {"Gaussian (s)": (ours, "gaussian"), "then Poisson (s)": (ours, "poisson"), "plain PyMC (s)": (plain,)}
    with tempfile.TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        rounds = pd.DataFrame(
            {name: timed(partial(isolated, *job, **caches))[0] for name, job in jobs.items()}
            for _ in range(sized(3, 2))
        )
    return [{"caches": "cold", **rounds.iloc[0]}, {"caches": "warm", **rounds[1:].mean()}]


TABLES = {"Fitting 2,000 sites in a new process": startup_rows}
