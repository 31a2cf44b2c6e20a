"""Laplace's approximation and expectation propagation beside NUTS, on sparse presences."""

import sys

import numpy as np
import pandas as pd

from benchmarks.harness import QUIET, isolated, report, timed
from tests import oracle

NAMES = ["variance", "lengthscale", "beta[Intercept]"]


def survey(n):
    """A field of sd 2, and 15% presences."""
    rng = np.random.default_rng(n)
    table = pd.DataFrame(rng.random((n, 2)), columns=["e", "n"])
    noisy = 2 * oracle.simulate(rng, oracle.matern(table.to_numpy(), ls=0.1)) + rng.logistic(size=n)
    return table.assign(y=noisy > np.quantile(noisy, 0.85))


def fitted(n, **options):
    import pymc_blocknngp as bn

    table = survey(n)
    graph = bn.multiscale_graph(table[["e", "n"]], block_size=16, n_neighbors=32)  # so that NUTS can finish
    return timed(lambda: bn.fit("y ~ 1", table, sites=["e", "n"], family="bernoulli", graph=graph, **options, **QUIET))


def compare(n):
    import arviz as az

    nuts = fitted(n, method="nuts", draws=1500)[1]
    exact, ess = nuts.summary().loc[NAMES], az.ess(nuts.idata, var_names=["variance", "lengthscale", "beta"])
    rows, _ = [], fitted(n)
    for approximation in ("laplace", "auto"):
        seconds, fit = fitted(n, approximation=approximation)
        errors = (fit.summary()["mean"][NAMES] - exact["mean"]) / exact.sd
        rows.append(
            {"sites": n, "approximation": fit.idata.posterior.attrs["approximation"], "seconds": seconds, **errors}
            | {"NUTS's least ESS": min(float(each.min()) for each in ess.values())}
        )
    return rows


def main(sizes=(400, 2000)):
    report("The mean less NUTS's, in its posterior sds", [row for n in sizes for row in isolated(compare, int(n))])


if __name__ == "__main__":
    main(*[sys.argv[1:]] * (len(sys.argv) > 1))
