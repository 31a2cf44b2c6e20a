"""Totals and residuals over many simulated surveys, and the cost of a large total and of cross-validation."""

import warnings
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.harness import QUIET, isolated, on_two_cores, peak_gb, sized, timed
from benchmarks.simulations import SITES, gaussian_table, square_grid
from tests import oracle

SURVEYS = sized(100, 1)
STATIONS = sized(150, 40)
FOLDS = sized(10, 2)


def survey(family, seed):
    """Whether the interval holds the total of 225 cells, and whether the residuals are rejected as not normal.

    The field has sd 0.7 and lengthscale 0.2, and the priors are the defaults.
    """
    import pymc_blocknngp as bn

    rng = np.random.default_rng(seed)
    cells = square_grid(15)
    stations = pd.DataFrame(rng.random((STATIONS, 2)), columns=SITES)
    stations["x"] = np.sin(5 * stations.east)
    both = pd.concat([stations, cells])
    field = oracle.simulate(rng, 0.49 * oracle.matern(both[SITES].to_numpy(), ls=0.2))
    at_stations, at_cells = np.split(np.exp(0.5 + 0.4 * both.x.to_numpy() + field), [STATIONS])
    if family == "poisson":
        stations["y"] = rng.poisson(at_stations)
    else:  # Tweedie, with φ = 2 and the power 1.5
        stations["y"] = rng.gamma(rng.poisson(at_stations**0.5), at_stations**0.5)
    with warnings.catch_warnings(action="ignore"):
        fit = bn.fit("y ~ x", stations, sites=SITES, family=family, draws=150, **QUIET)
        total = fit.aggregate(cells, prob=0.9, **QUIET).iloc[0]
    is_rejected = stats.shapiro(fit.residuals(seed, progressbar=False)).pvalue < 0.05
    return [bool(total.lower < at_cells.sum() < total.upper), bool(is_rejected)]


def coverage_rows():
    for family in ("poisson", "tweedie"):
        held, rejected = np.sum(on_two_cores(survey, [(family, seed) for seed in range(SURVEYS)]), axis=0)
        yield {"family": family, "90% interval holds the total": held, "residuals rejected at 5%": rejected}


def large_totals():
    import pymc_blocknngp as bn
    from pymc_blocknngp.regression.results import totals

    table = gaussian_table(sized(5000, 50))
    table["y"] = np.random.default_rng(0).poisson(np.exp(0.5 * table.w + 0.3 * table.x))
    fit = bn.fit("y ~ x", table, sites=SITES, family="poisson", **QUIET)
    fit.aggregate(square_grid(10), **QUIET)  # loads the kernels
    rows = []
    for side in sized((316, 1000), (10,)):
        with mock.patch.object(totals, "TOTAL_DRAWS", (200, 200)):
            seconds, _ = timed(partial(fit.aggregate, square_grid(side), **QUIET))
        rows.append({"cells": f"{side**2:,}", "seconds": seconds, "peak GB": peak_gb()})
    return rows


def folds(family):
    import pymc_blocknngp as bn

    table = gaussian_table(sized(3000, 60))
    if family == "poisson":
        table["y"] = np.random.default_rng(0).poisson(np.exp(table.y - 1))
    fit_to = partial(bn.fit, "y ~ x", sites=SITES, family=family, **QUIET)
    fit_to(table[:300]).cross_validate(2, **QUIET)  # loads the kernels
    fitting, fit = timed(lambda: fit_to(table))
    seconds, quick = timed(lambda: fit.cross_validate(FOLDS, **QUIET))
    separate = pd.concat(
        fit_to(table[quick.fold != fold]).predict(table[quick.fold == fold], progressbar=False) for fold in range(FOLDS)
    ).sort_index()
    row = {"family": family, "fit (s)": fitting, "ten folds (s)": seconds, "ratio": seconds / fitting}
    for column in ("mean", "sd"):
        errors = (quick[column] - separate[column]) / separate.sd
        row[f"RMS error in the {column} (sd)"] = float(np.sqrt(np.mean(errors**2)))
    return row


def fold_rows():
    return [isolated(folds, family) for family in sized(("gaussian", "poisson"), ("poisson",))]


TABLES = {
    "Of 100 simulated surveys": coverage_rows,
    "A total from 200 joint draws, after a Poisson fit of 5,000 sites": lambda: isolated(large_totals),
    "Cross-validation of 3,000 sites, beside ten separate fits": fold_rows,
}
