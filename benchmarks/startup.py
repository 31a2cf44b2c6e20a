"""A small job in a new process, beside importing PyMC and compiling a plain regression's gradient."""

import tempfile

import numpy as np
import pandas as pd

from benchmarks.harness import QUIET, ROOT, isolated, report, timed


def _table():
    return pd.read_csv(ROOT / "tests" / "reference" / "sim1.csv").query("holdout == 0")


def ours(family):
    import pymc_blocknngp as bn

    table = _table()
    counts = table.assign(y=np.random.default_rng(0).poisson(np.exp(table.y - 4.5 * table.x)))
    bn.fit("y ~ x", table if family == "gaussian" else counts, sites=["east", "north"], family=family, **QUIET)


def plain():
    import pymc as pm

    table = _table()
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a") + pm.Normal("b") * table.x.values, pm.HalfNormal("sd"), observed=table.y.values)
    model.compile_dlogp()(model.initial_point())


def main():
    with tempfile.TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        calls = [(ours, "gaussian"), (ours, "poisson"), (plain,)]
        seconds = np.array([[timed(lambda e=e: isolated(*e, **caches))[0] for e in calls] for _ in range(3)])
    names, rows = (
        ("Gaussian (s)", "then Poisson (s)", "plain PyMC (s)"),
        {"cold": seconds[0], "warm": seconds[1:].mean(0)},
    )
    report(
        "Fitting 2,000 sites in a new process",
        [{"caches": k} | dict(zip(names, e, strict=True)) for k, e in rows.items()],
    )


if __name__ == "__main__":
    main()
