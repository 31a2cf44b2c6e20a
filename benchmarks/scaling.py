"""From 100,000 to 1,000,000 sites."""

import tempfile
import tracemalloc

import numpy as np
import pandas as pd

from benchmarks.harness import QUIET, isolated, peak_gb, sized, timed
from benchmarks.posteriors import estimates
from benchmarks.simulations import gaussian_table, uniform_sites

MILLION = sized(10**6, 1000)


def _stages(n):
    import pymc as pm

    import pymc_blocknngp as bn
    from pymc_blocknngp.process.distribution.matrices import fixed_problem
    from pymc_blocknngp.process.numerics.density import log_density
    from tests.cases import posterior

    sites, new = np.split(uniform_sites(2 * n), 2)
    y = np.random.default_rng(1).normal(size=n)
    graph, cov = bn.multiscale_graph(sites), pm.gp.cov.Matern12(2, 1 / 3)
    with pm.Model() as model:
        bn.BlockNNGP("y", cov_func=cov, graph=graph, nugget=pm.HalfNormal("nugget"), observed=y)
    problem = fixed_problem(graph, cov, 0.1)
    return {
        "graph": lambda: bn.multiscale_graph(sites),
        "logp": lambda: log_density(problem, y, False),
        "gradient": lambda: log_density(problem, y, True),
        "kriging": lambda: bn.predict(posterior(nugget=[0.1]), new, model=model, progressbar=False),
    }


def _peak_bytes(call):
    """Numba's arrays are traced as well as NumPy's."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def growth():
    """Each large call is timed between small ones, so that a change in the machine's speed affects both."""
    smaller = _stages(MILLION // 10)
    larger = _stages(MILLION)
    rows = []
    for name, rounds in (("graph", 3), ("logp", 9), ("gradient", 9), ("kriging", 3)):
        small, large = smaller[name], larger[name]
        small()  # loads the kernels
        seconds = np.array([[timed(call)[0] for call in (small, small, large, small, small)] for _ in range(rounds)])
        peak = _peak_bytes(large)
        rows.append(
            {
                "stage": name,
                "s at 1,000,000": np.median(seconds[:, 2]),
                "time grows": np.median(seconds[:, 2] / np.delete(seconds, 2, axis=1).mean(axis=1)),
                "MB at 1,000,000": peak / 1e6,
                "memory grows": peak / _peak_bytes(small),
            }
        )
    return rows


def simulate(path, n):
    gaussian_table(n).to_parquet(path)


def million(path):
    import pymc_blocknngp as bn

    whole = pd.read_parquet(path)
    table = whole[::2].reset_index(drop=True)
    new = whole[1::2].reset_index(drop=True)
    del whole
    fitting, fit = timed(lambda: bn.fit("y ~ x", table, sites=["east", "north"], **QUIET))
    predicting, prediction = timed(lambda: fit.predict(new, progressbar=False))
    figures = {
        "fit (s)": fitting,
        "predict (s)": predicting,
        "peak GB": peak_gb(),
        "coverage": bn.scores(new.y, prediction)["coverage"],
    }
    return figures | estimates(fit)


def million_rows():
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/sites.parquet"
        isolated(simulate, path, 2 * MILLION)
        return [isolated(million, path)]


TABLES = {
    "Growth from 100,000 sites": lambda: isolated(growth),
    "1,000,000 sites fitted and 1,000,000 predicted": million_rows,
}
