"""A lasting field beside a yearly one: two surveys beside version 0.2.0, and simulated counts at scale."""

import itertools
import sys
import warnings

import numpy as np
import pandas as pd

from benchmarks.harness import QUIET, isolated, on_two_cores, peak_gb, real_data, released, report, timed
from benchmarks.several import simulated

YEARS = 20
ROUNDS = 3  # of a survey's timing, of which the median counts
DESIGNS = list(itertools.product(("new", "revisited"), ("iid", "ar1")))
SURVEYS = {
    "pcod": ("density ~ 0 + C(year) + s(depth)", "tweedie"),
    "yelloweye": ("catch_count ~ 0 + C(year) + s(depth) + offset(log(hook_count))", "negative_binomial"),
}


def two_fields(dynamics="iid"):
    import pymc_blocknngp as bn

    return {"space": bn.Field(), "yearly": bn.Field(time="year", dynamics=dynamics)}


def differences(ours, theirs):
    """The largest differences between two summaries, which `described` made."""
    shifts = np.subtract(ours["mean"], theirs["mean"]) / theirs["sd"]
    ratios = np.divide(ours["sd"], theirs["sd"]) - 1
    return {"means differ (sds)": np.abs(shifts).max(), "sds differ (%)": 100 * np.abs(ratios).max()}


def described(fit):
    """The posterior means and sds. Positive parameters are on the log scale, where no single draw can decide an sd."""
    posterior = fit.idata.posterior
    columns = []
    for name in sorted(posterior.data_vars):
        draws = posterior[name].to_numpy()
        if name == "beta":
            columns.append(draws.reshape(-1, draws.shape[-1]))
        elif draws.ndim == 2:
            columns.append((draws if name.endswith("rho") else np.log(draws)).reshape(-1, 1))
    draws = np.hstack(columns)
    return {"mean": draws.mean(axis=0).tolist(), "sd": draws.std(axis=0).tolist()}


def survey_tables(name):
    """The hauls, and the grid's cells in each year. pcod's depths are clipped to those that were fished."""
    hauls, grid = real_data(f"{name}.csv"), real_data(f"{name}_grid.csv")
    if name == "pcod":
        grid["depth"] = grid.depth.clip(*hauls.depth.quantile([0.005, 0.995]))
    else:
        grid["hook_count"] = 1.0
    return hauls, grid.merge(hauls[["year"]].drop_duplicates(), how="cross")


def fit_survey(name, hauls):
    import pymc_blocknngp as bn

    formula, family = SURVEYS[name]
    return bn.fit(formula, hauls, sites=["X", "Y"], family=family, fields=two_fields(), **QUIET)


def table_to_index(name):
    import pymc_blocknngp  # noqa: F401  (importing is not timed)

    warnings.simplefilter("ignore")
    hauls, cells = survey_tables(name)
    fitting, fit = timed(lambda: fit_survey(name, hauls))
    adding, _ = timed(lambda: fit.aggregate(cells, by="year", **QUIET))
    return {"fit": fitting, "index": adding} | described(fit)


def held_out(name):
    """Scores for every fifth haul. One haul can decide the RMSE, so there is also that of log(1 + catch)."""
    warnings.simplefilter("ignore")
    hauls, cells = survey_tables(name)
    is_held = np.arange(len(hauls)) % 5 == 4
    fit = fit_survey(name, hauls[~is_held])
    expected = fit.predict(hauls[is_held], progressbar=False)["mean"]
    fit.aggregate(cells[::10], by="year", **QUIET)  # so that the timed run finds all its kernels compiled
    observed = hauls[is_held][SURVEYS[name][0].split()[0]]
    return {
        "evidence": float(fit.idata.posterior.attrs["log_marginal_likelihood"]),
        "RMSE": float(np.sqrt(np.mean((observed - expected) ** 2))),
        "RMSE of logs": float(np.sqrt(np.mean((np.log1p(observed) - np.log1p(expected)) ** 2))),
    }


def beside_release(name):
    old_scores, scores = isolated(held_out, name, python=released()), isolated(held_out, name)
    rounds = [
        [isolated(table_to_index, name, python=python) for python in (released(), sys.executable)]
        for _ in range(ROUNDS)
    ]
    old, new = (
        sorted(runs, key=lambda run: run["fit"] + run["index"])[ROUNDS // 2] for runs in zip(*rounds, strict=True)
    )
    row = {
        "survey": name,
        "fit + index (s)": f"{new['fit']:.1f} + {new['index']:.1f}",
        "0.2.0 (s)": f"{old['fit']:.1f} + {old['index']:.1f}",
        "times faster": (old["fit"] + old["index"]) / (new["fit"] + new["index"]),
    }
    changes = {
        f"{score} changes (%)": 100 * (scores[score] / old_scores[score] - 1) for score in ("RMSE", "RMSE of logs")
    }
    changes["log evidence rises by"] = scores["evidence"] - old_scores["evidence"]
    return row | differences(new, old) | changes


def counts(n, stations, dynamics):
    """Poisson counts. The slope is 0.3, the fields' sds are 0.7 and 0.5, their ranges 0.3 and 0.1, and ρ is 0.6."""
    rng = np.random.default_rng(1)
    year = np.arange(n) // (n // YEARS)
    sites = rng.random((n if stations == "new" else n // YEARS, 2))
    station = np.arange(n) % len(sites)
    yearly = simulated(rng, sites, 0.25, 0.05, YEARS)
    rho = 0.6 if dynamics == "ar1" else 0.0
    for t in range(1, YEARS):
        yearly[t] = rho * yearly[t - 1] + np.sqrt(1 - rho**2) * yearly[t]
    table = pd.DataFrame(sites[station], columns=["e", "n"]).assign(year=year, x=rng.normal(size=n))
    eta = 0.5 + 0.3 * table.x + simulated(rng, sites, 0.49, 0.15)[station] + yearly[year, station]
    return table.assign(y=rng.poisson(np.exp(eta)))


def fit_counts(n, stations, dynamics, has_yearly=True, backend="auto"):
    import pymc_blocknngp as bn

    table = counts(n, stations, dynamics)
    options = {"sites": ["e", "n"], "family": "poisson", "backend": backend} | QUIET
    if has_yearly:
        options["fields"] = two_fields(dynamics)
    seconds, fit = timed(lambda: bn.fit("y ~ x", table, **options))
    attrs = fit.idata.posterior.attrs
    method = f"{attrs['backend']}, {attrs['approximation']}"
    return {"seconds": seconds, "peak GB": peak_gb(), "method": method} | described(fit)


def at_scale(stations, dynamics, has_large):
    one = isolated(fit_counts, 20_000, stations, dynamics, False)
    two = isolated(fit_counts, 20_000, stations, dynamics)
    row = {
        "stations": stations,
        "dynamics": dynamics,
        "one field (s)": one["seconds"],
        "two fields (s)": two["seconds"],
        "ratio": two["seconds"] / one["seconds"],
        "peak GB": two["peak GB"],
    }
    if has_large:
        large = isolated(fit_counts, 200_000, stations, dynamics)
        row["at 200,000, time grows"] = large["seconds"] / two["seconds"]
        row["memory grows"] = large["peak GB"] / two["peak GB"]
    return row


def beside_exact(stations, dynamics):
    ours, exact = (fit_counts(5000, stations, dynamics, backend=backend) for backend in ("iterative", "builtin"))
    row = {"stations": stations, "dynamics": dynamics, "times faster": exact["seconds"] / ours["seconds"]}
    return row | differences(ours, exact)


def main(parts=("surveys", "counts", "large", "exact")):
    if "surveys" in parts:
        report("From table to yearly index", map(beside_release, SURVEYS))
    if "counts" in parts:
        isolated(fit_counts, 2000, "new", "ar1", True, "iterative")  # compiles the kernels
        report("20,000 counts over 20 years", (at_scale(*design, "large" in parts) for design in DESIGNS))
    if "exact" in parts:
        report("5,000 counts over 20 years, beside the exact back end", on_two_cores(beside_exact, DESIGNS))


if __name__ == "__main__":
    main(*[sys.argv[1:]] * (len(sys.argv) > 1))
