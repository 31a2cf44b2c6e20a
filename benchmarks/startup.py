"""A small job in a new process, beside importing PyMC and compiling a plain regression's gradient."""

import tempfile

import numpy as np
import pandas as pd

from benchmarks.harness import QUIET, ROOT, isolated, report, timed


def _table():
    return pd.read_csv(ROOT / "tests" / "reference" / "sim1.csv").query("holdout == 0")


def ours():
    import pymc_blocknngp as bn

    bn.fit("y ~ x", _table(), sites=["east", "north"], **QUIET)


def plain():
    import pymc as pm

    table = _table()
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a") + pm.Normal("b") * table.x.values, pm.HalfNormal("sd"), observed=table.y.values)
    model.compile_dlogp()(model.initial_point())


def main():
    with tempfile.TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        seconds = np.array([[timed(lambda f=f: isolated(f, **caches))[0] for f in (ours, plain)] for _ in range(4)])
    rows = {"cold": seconds[0], "warm": np.median(seconds[1:], axis=0)}
    report(
        "Fitting 2,000 sites in a new process",
        [{"caches": k, "fit (s)": a, "plain PyMC (s)": b, "ratio": a / b} for k, (a, b) in rows.items()],
    )


if __name__ == "__main__":
    main()
