"""A lasting field beside a yearly one, on simulated counts: the cost at scale, and the iterative back end's error."""

import itertools

import numpy as np
import pandas as pd

from benchmarks.harness import QUIET, isolated, on_two_cores, peak_gb, sized, timed
from benchmarks.simulations import exponential_fields, lasting_and_yearly

YEARS = sized(20, 3)
SMALL, MEDIUM, LARGE = sized((5000, 20_000, 200_000), (90, 90, 120))  # numbers of rows
DESIGNS = sized(list(itertools.product(("new", "revisited"), ("iid", "ar1"))), [("revisited", "iid")])


def counts(n, stations, dynamics):
    """Poisson counts. The slope is 0.3, the fields' sds are 0.7 and 0.5, their ranges 0.3 and 0.1, and ρ is 0.6."""
    rng = np.random.default_rng(1)
    year = np.arange(n) // (n // YEARS)
    sites = rng.random((n if stations == "new" else n // YEARS, 2))
    station = np.arange(n) % len(sites)
    yearly = exponential_fields(rng, sites, 0.25, 0.05, YEARS)
    rho = 0.6 if dynamics == "ar1" else 0.0
    for t in range(1, YEARS):
        yearly[t] = rho * yearly[t - 1] + np.sqrt(1 - rho**2) * yearly[t]
    table = pd.DataFrame(sites[station], columns=["e", "n"]).assign(year=year, x=rng.normal(size=n))
    lasting = exponential_fields(rng, sites, 0.49, 0.15)
    eta = 0.5 + 0.3 * table.x + lasting[station] + yearly[year, station]
    return table.assign(y=rng.poisson(np.exp(eta)))


def parameter_draws(fit):
    """A column for each parameter. Positive ones are on the log scale, where no single draw can decide an sd."""
    posterior = fit.idata.posterior
    columns = []
    for name in sorted(posterior.data_vars):
        draws = posterior[name].to_numpy()
        if name == "beta":
            columns.append(draws.reshape(-1, draws.shape[-1]))
        elif draws.ndim == 2:
            columns.append((draws if name.endswith("rho") else np.log(draws)).reshape(-1, 1))
    return np.hstack(columns)


def fit_counts(n, stations, dynamics, has_yearly=True, backend="auto"):
    """The seconds that the fit takes, and the fit."""
    import pymc_blocknngp as bn

    table = counts(n, stations, dynamics)
    options = {"sites": ["e", "n"], "family": "poisson", "backend": backend} | QUIET
    if has_yearly:
        options["fields"] = lasting_and_yearly(dynamics)
    return timed(lambda: bn.fit("y ~ x", table, **options))


def cost(*arguments):
    seconds, _ = fit_counts(*arguments)
    return seconds, peak_gb()


def cost_rows():
    isolated(cost, sized(2000, SMALL), "new", "ar1", True, "iterative")  # compiles the kernels
    for stations, dynamics in DESIGNS:
        one_field, _ = isolated(cost, MEDIUM, stations, dynamics, False)
        seconds, memory = isolated(cost, MEDIUM, stations, dynamics)
        large_seconds, large_memory = isolated(cost, LARGE, stations, dynamics)
        yield {
            "stations": stations,
            "dynamics": dynamics,
            "one field (s)": one_field,
            "two fields (s)": seconds,
            "ratio": seconds / one_field,
            "peak GB": memory,
            "at 200,000, time grows": large_seconds / seconds,
            "memory grows": large_memory / memory,
        }


def beside_exact(stations, dynamics):
    seconds, fit = fit_counts(SMALL, stations, dynamics, backend="iterative")
    exact_seconds, exact_fit = fit_counts(SMALL, stations, dynamics, backend="builtin")
    ours = parameter_draws(fit)
    exact = parameter_draws(exact_fit)
    return {
        "stations": stations,
        "dynamics": dynamics,
        "times faster": exact_seconds / seconds,
        "means differ (sds)": np.max(np.abs(ours.mean(axis=0) - exact.mean(axis=0)) / exact.std(axis=0)),
        "sds differ (%)": 100 * np.max(np.abs(ours.std(axis=0) / exact.std(axis=0) - 1)),
    }


TABLES = {
    "20,000 counts over 20 years": cost_rows,
    "5,000 counts over 20 years, beside the exact back end": lambda: on_two_cores(beside_exact, DESIGNS),
}
