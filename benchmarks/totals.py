"""Totals and residuals over many simulated surveys, and the cost of a large total and of cross-validation."""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.harness import QUIET, isolated, on_two_cores, peak_gb, report, simulated_table, timed
from tests import oracle


def grid(side):
    east, north = (np.indices((side, side)).reshape(2, -1) + 0.5) / side
    return pd.DataFrame({"east": east, "north": north, "x": np.sin(5 * east)})


def survey(family, seed):
    """150 sites and 225 cells, with default priors. The field has sd 0.7 and lengthscale 0.2."""
    import pymc_blocknngp as bn

    rng, cells = np.random.default_rng(seed), grid(15)
    table = pd.DataFrame(rng.random((150, 2)), columns=["east", "north"]).assign(x=lambda t: np.sin(5 * t.east))
    both = pd.concat([table, cells])
    mu = np.exp(0.5 + 0.4 * both.x.values + oracle.simulate(rng, 0.49 * oracle.matern(both.values[:, :2], ls=0.2)))
    root = mu[:150] ** 0.5  # φ = 2 and power 1.5
    table["y"] = rng.poisson(mu[:150]) if family == "poisson" else rng.gamma(rng.poisson(root), root)
    with warnings.catch_warnings(action="ignore"):
        fit = bn.fit("y ~ x", table, sites=["east", "north"], family=family, draws=150, **QUIET)
        found = fit.aggregate(cells, prob=0.9, **QUIET).iloc[0]
    rejected = stats.shapiro(fit.residuals(seed, progressbar=False)).pvalue < 0.05
    return [bool(found.lower < mu[150:].sum() < found.upper), bool(rejected)]


def large_totals():
    import pymc_blocknngp as bn

    table = simulated_table(5000).assign(y=lambda t: np.random.default_rng(0).poisson(np.exp(0.5 * t.w + 0.3 * t.x)))
    fit, rows = bn.fit("y ~ x", table, sites=["east", "north"], family="poisson", **QUIET), []
    fit.aggregate(grid(10), **QUIET)
    bn.regression.results.totals.TOTAL_DRAWS = (200, 200)
    for side in (316, 1000):
        seconds, _ = timed(lambda side=side: fit.aggregate(grid(side), **QUIET))
        rows.append({"cells": side**2, "seconds": seconds, "peak GB": peak_gb()})
    return rows


def folds(family):
    import pymc_blocknngp as bn

    table = simulated_table(3000)
    table = table if family == "gaussian" else table.assign(y=np.random.default_rng(0).poisson(np.exp(table.y - 1)))
    options = {"sites": ["east", "north"], "family": family} | QUIET
    bn.fit("y ~ x", table[:300], **options).cross_validate(2, **QUIET)
    fitting, fit = timed(lambda: bn.fit("y ~ x", table, **options))
    seconds, found = timed(lambda: fit.cross_validate(10, **QUIET))
    apart = [
        bn.fit("y ~ x", table[found.fold != k], **options).predict(table[found.fold == k], progressbar=False)
        for k in range(10)
    ]
    apart = pd.concat(apart).sort_index()
    errors = {
        f"RMS error in the {e} (sd)": float((((found[e] - apart[e]) / apart.sd) ** 2).mean() ** 0.5)
        for e in ("mean", "sd")
    }
    return {"family": family, "fit (s)": fitting, "ten folds (s)": seconds, "ratio": seconds / fitting} | errors


def main(parts=("coverage", "large", "folds")):
    if "coverage" in parts:
        names, rows = ("90% interval holds the total", "residuals rejected at 5%"), []
        for family in ("poisson", "tweedie"):
            counts = np.sum(on_two_cores(survey, [(family, seed) for seed in range(100)]), axis=0)
            rows.append({"family": family} | dict(zip(names, counts.tolist(), strict=True)))
        report("Of 100 simulated surveys", rows)
    if "large" in parts:
        report("A total from 200 joint draws, after a Poisson fit of 5,000 sites", isolated(large_totals))
    if "folds" in parts:
        report(
            "Cross-validation of 3,000 sites, beside ten separate fits",
            [isolated(folds, e) for e in ("gaussian", "poisson")],
        )


if __name__ == "__main__":
    main(*[sys.argv[1:]] * (len(sys.argv) > 1))
