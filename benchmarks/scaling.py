"""From 100,000 to 1,000,000 sites."""

import tempfile
import tracemalloc

import numpy as np
import pandas as pd

from benchmarks.harness import QUIET, estimates, isolated, peak_gb, report, simulated_table, timed, uniform_sites


def _stages(n):
    import pymc as pm

    import pymc_blocknngp as bn
    from pymc_blocknngp.process.distribution.matrices import fixed_problem
    from pymc_blocknngp.process.numerics.density import log_density
    from tests.cases import posterior

    (sites, new), y = np.split(uniform_sites(2 * n), 2), np.random.default_rng(1).normal(size=n)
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
    smaller, larger, rows = _stages(10**5), _stages(10**6), []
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
    simulated_table(n).to_parquet(path)


def million(path):
    import pymc_blocknngp as bn

    table, new = (
        each.reset_index(drop=True) for whole in [pd.read_parquet(path)] for each in (whole[::2], whole[1::2])
    )
    fitting, fit = timed(lambda: bn.fit("y ~ x", table, sites=["east", "north"], **QUIET))
    predicting, prediction = timed(lambda: fit.predict(new, progressbar=False))
    figures = {
        "fit (s)": fitting,
        "predict (s)": predicting,
        "peak GB": peak_gb(),
        "coverage": bn.scores(new.y, prediction)["coverage"],
    }
    return figures | estimates(fit)


def main():
    report("Growth from 100,000 sites", isolated(growth))
    with tempfile.TemporaryDirectory() as folder:
        isolated(simulate, path := f"{folder}/sites.parquet", 2 * 10**6)
        report(
            "1,000,000 sites fitted and 1,000,000 predicted; the truth is 1, 0.5, 1, 0.05 and 0.1",
            [isolated(million, path)],
        )


if __name__ == "__main__":
    main()
