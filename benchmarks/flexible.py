"""`cov="flexible"` beside the default, and graphs that follow anisotropy beside those that do not."""

import sys
import warnings

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

import pymc_blocknngp as bn
from benchmarks.harness import QUIET, isolated, real_data, report, simulated_table, timed
from benchmarks.regression import split

SITES = ["east", "north"]


def held_out(name):
    if name == "bcef":
        return *split(name), "FCH", "FCH ~ PTC", {"sites": ["x", "y"]}
    table = real_data("jason3.csv.gz")
    held = np.random.default_rng(0).random(len(table)) < 0.1
    options = {"sites": ["lon", "lat"], "lonlat": True, "time": "time" if "time" in name else None}
    return table[~held], table[held], "windspeed", "windspeed ~ 1", options


def real(name):
    (table, new, response, formula, options), rows, fifths = held_out(name), [], None
    for cov in ("flexible", "matern12"):
        seconds, fit = timed(lambda cov=cov: bn.fit(formula, table, cov=cov, **options, **QUIET))
        found, y = fit.predict(new, progressbar=False), new[response]
        fifths = pd.qcut(fit.local_sd(new).local_sd, 5) if fifths is None else fifths
        held = y.between(found.lower, found.upper).groupby(fifths).mean()
        rows.append(
            {
                "data": name,
                "cov": cov,
                "fit (s)": seconds,
                "integration error": fit.idata.posterior.attrs["integration_error"],
                "RMSE": float(np.sqrt(np.mean((y - found["mean"]) ** 2))),
                "log score": float(stats.norm.logpdf(y, found["mean"], found.sd).mean()),
                "coverage, calm to rough (%)": ", ".join(f"{100 * each:.1f}" for each in held),
            }
        )
    return rows


def simulated(kernel, seed, n=20_000, scale=None, nugget=0.05):
    """The rows outside 25 square gaps of side 0.1, and those inside."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.random((n, 2)), columns=SITES)
    graph = bn.multiscale_graph(table, n_neighbors=128, scale=scale)
    table["y"] = pm.draw(bn.BlockNNGP.dist(cov_func=kernel, graph=graph, nugget=nugget), random_seed=rng)
    in_gap = (np.abs(table[SITES] * 5 % 1 - 0.5) < 0.25).all(axis=1)
    return table[~in_gap], table[in_gap]


def scored(table, new, **options):
    fit = bn.fit("y ~ 1", table, sites=SITES, **options, **QUIET)
    found = fit.predict(new, progressbar=False)
    z = (new.y - found["mean"]) / found.sd
    crps = found.sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    error = fit.idata.posterior.attrs["integration_error"]
    return np.array(
        [np.sqrt(np.mean((z * found.sd) ** 2)), new.y.between(found.lower, found.upper).mean(), crps.mean(), error]
    )


def row(name, scores):
    scores = np.array(scores)
    return (
        {"fit": name}
        | dict(zip(("RMSE", "coverage", "CRPS"), scores.mean(axis=0), strict=False))
        | {"worst integration error": scores[:, 3].max()}
    )


def two_scales():
    kernel = pm.gp.cov.Matern12(2, 0.3) + 0.5 * pm.gp.cov.Matern32(2, 0.01)
    surveys = [simulated(kernel, seed) for seed in range(3)]
    covs = {"true model": kernel, "flexible": "flexible", "default": "matern12"}
    return [row(name, [scored(*each, cov=cov) for each in surveys]) for name, cov in covs.items()]


def plain():
    rows = []
    for true in ("matern12", "matern32"):
        tables = [
            pd.concat(simulated(getattr(pm.gp.cov, true.title())(2, 0.1), seed, 8000)).sort_index() for seed in range(3)
        ]
        rows += [
            row(f"{cov}, on {true}", [scored(e[:6000], e[6000:], cov=cov) for e in tables])
            for cov in (true, "flexible")
        ]
    return rows


def anisotropy():
    axes = np.array([[0.15, 0.15], [-0.02, 0.02]])
    kernel = bn.Rotated(pm.gp.cov.Matern12(2, np.linalg.norm(axes, axis=1)), np.pi / 4)
    (table, new), rows = simulated(kernel, 0, 5000, axes), []
    for name, graph in {"fitted axes": None, "plain distance": bn.multiscale_graph(table[SITES])}.items():
        fields = {"a": bn.Field(anisotropic=True, graph=graph)}
        graph = bn.fit("y ~ 1", table, sites=SITES, fields=fields, **QUIET).graph
        rows.append(row(name, [scored(table, new, fields=fields)]) | {"KL": bn.kl_divergence(graph, kernel)})
    return rows


def seconds(n, cov):
    table = simulated_table(n)
    bn.fit("y ~ x", table[:500], sites=SITES, cov=cov, **QUIET)
    return timed(lambda: bn.fit("y ~ x", table, sites=SITES, cov=cov, **QUIET))[0]


def times():
    sizes = (25_000, 100_000)
    return [{"sites": n} | {f"{e} (s)": isolated(seconds, n, e) for e in ("matern12", "flexible")} for n in sizes]


PARTS = {
    "real": ("Random hold-outs", lambda: real("bcef") + real("jason3") + real("jason3 in time")),
    "gaps": ("Two scales, in gaps ten short lengthscales wide", two_scales),
    "plain": ("Where a plain Matérn is true", plain),
    "anisotropy": ("Neighbours under a ratio of 7.5, and the error in gaps", anisotropy),
    "times": ("Time of a fit", times),
}


def main(parts=tuple(PARTS)):
    warnings.simplefilter("always", UserWarning)
    for title, function in map(PARTS.get, parts):
        report(title, function())


if __name__ == "__main__":
    main(*[sys.argv[1:]] * (len(sys.argv) > 1))
