"""`cov="flexible"` beside the default, and graphs that follow anisotropy beside those that do not."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.harness import QUIET, isolated, real_data, sized, thinned, timed
from benchmarks.regression import split
from benchmarks.simulations import SITES, gaussian_table

SEEDS = range(sized(3, 1))


def real(name):
    import pymc_blocknngp as bn

    if name == "bcef":
        table, new = split(name)
        formula, options = "FCH ~ PTC", {"sites": ["x", "y"]}
    else:
        winds = thinned(real_data("jason3.csv.gz"), 250)
        is_held = np.random.default_rng(0).random(len(winds)) < 0.1
        table, new = winds[~is_held], winds[is_held]
        formula = "windspeed ~ 1"
        options = {"sites": ["lon", "lat"], "lonlat": True, "time": "time" if "time" in name else None}
    y = new[formula.split()[0]]

    rows = []
    for cov in ("flexible", "matern12"):
        seconds, fit = timed(partial(bn.fit, formula, table, cov=cov, **options, **QUIET))
        predicted = fit.predict(new, progressbar=False)
        if cov == "flexible":
            fifths = pd.qcut(fit.local_sd(new).local_sd.rank(method="first"), 5)
        coverages = y.between(predicted.lower, predicted.upper).groupby(fifths, observed=True).mean()
        rows.append(
            {
                "data": name,
                "cov": cov,
                "fit (s)": seconds,
                "integration error": fit.idata.posterior.attrs["integration_error"],
                "RMSE": float(np.sqrt(np.mean((y - predicted["mean"]) ** 2))),
                "mean log density": float(stats.norm.logpdf(y, predicted["mean"], predicted.sd).mean()),
                "coverage, calm to rough (%)": ", ".join(f"{100 * coverage:.1f}" for coverage in coverages),
            }
        )
    return rows


def real_rows():
    for name in sized(("bcef", "jason3", "jason3 in time"), ("jason3",)):
        yield from isolated(real, name)


def simulated(covariance, seed, n, scale=None):
    import pymc as pm

    import pymc_blocknngp as bn

    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.random((sized(n, 100), 2)), columns=SITES)
    graph = bn.multiscale_graph(table, n_neighbors=128, scale=scale)
    field = bn.BlockNNGP.dist(cov_func=covariance, graph=graph, nugget=0.05)
    return table.assign(y=pm.draw(field, random_seed=rng, mode="FAST_COMPILE"))


def around_gaps(table):
    """The rows outside 25 square gaps of side 0.1, and those inside."""
    in_gap = (np.abs(table[SITES] * 5 % 1 - 0.5) < 0.25).all(axis=1)
    return table[~in_gap], table[in_gap]


def at_random(table):
    """Three quarters of the rows, and the rest."""
    n_fitted = 3 * len(table) // 4
    return table[:n_fitted], table[n_fitted:]


def scored(name, splits, **options):
    """A row of scores, which are averaged over the pairs of fitted and new rows in `splits`."""
    import pymc_blocknngp as bn

    scores = []
    errors = []
    for table, new in splits:
        fit = bn.fit("y ~ 1", table, sites=SITES, **options, **QUIET)
        scores.append(bn.scores(new.y, fit.predict(new, progressbar=False)))
        errors.append(fit.idata.posterior.attrs["integration_error"])
    means = pd.DataFrame(scores).mean()
    return {
        "fit": name,
        "RMSE": means["rmse"],
        "coverage": means["coverage"],
        "CRPS": means["crps"],
        "worst integration error": max(errors),
    }


def two_scales():
    import pymc as pm

    truth = pm.gp.cov.Matern12(2, 0.3) + 0.5 * pm.gp.cov.Matern32(2, 0.01)
    splits = [around_gaps(simulated(truth, seed, 20_000)) for seed in SEEDS]
    covs = {"true model": truth, "flexible": "flexible", "default": "matern12"}
    return [scored(name, splits, cov=cov) for name, cov in covs.items()]


def plain():
    import pymc as pm

    rows = []
    for true_cov in sized(("matern12", "matern32"), ("matern12",)):
        truth = getattr(pm.gp.cov, true_cov.title())(2, 0.1)
        splits = [at_random(simulated(truth, seed, 8000)) for seed in SEEDS]
        rows += [scored(f"{cov}, on {true_cov}", splits, cov=cov) for cov in (true_cov, "flexible")]
    return rows


def anisotropy():
    import pymc as pm

    import pymc_blocknngp as bn

    axes = np.array([[0.15, 0.15], [-0.02, 0.02]])
    truth = bn.Rotated(pm.gp.cov.Matern12(2, np.linalg.norm(axes, axis=1)), np.pi / 4)
    table, new = around_gaps(simulated(truth, 0, 5000, axes))
    rows = []
    for name, given_graph in {"fitted axes": None, "plain distance": bn.multiscale_graph(table[SITES])}.items():
        fields = {"a": bn.Field(anisotropic=True, graph=given_graph)}
        graph = bn.fit("y ~ 1", table, sites=SITES, fields=fields, **QUIET).graph
        rows.append(scored(name, [(table, new)], fields=fields) | {"KL": bn.kl_divergence(graph, truth)})
    return rows


def seconds_to_fit(n, cov):
    import pymc_blocknngp as bn

    table = gaussian_table(n)
    bn.fit("y ~ x", table[:500], sites=SITES, cov=cov, **QUIET)  # loads the kernels
    return timed(lambda: bn.fit("y ~ x", table, sites=SITES, cov=cov, **QUIET))[0]


def time_rows():
    for n in sized((25_000, 100_000), (60,)):
        yield {"sites": f"{n:,}"} | {f"{cov} (s)": isolated(seconds_to_fit, n, cov) for cov in ("matern12", "flexible")}


TABLES = {
    "Random hold-outs": real_rows,
    "Two scales, in gaps ten short lengthscales wide": lambda: isolated(two_scales),
    "Where a plain Matérn is true": lambda: isolated(plain),
    "Neighbours under a ratio of 7.5, and the error in gaps": lambda: isolated(anisotropy),
    "Time of a fit": time_rows,
}
