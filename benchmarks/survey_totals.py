"""Totals over simulated surveys: bias and coverage with and without each remedy, and the warning's false alarms."""

import warnings

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.harness import QUIET, on_two_cores, sized
from benchmarks.simulations import square_grid
from tests import oracle

SURVEYS = sized(100, 1)
STATIONS = sized(200, 50)
TRUTHS = {
    "lognormal density": "negative_binomial",
    "density with a ceiling": "negative_binomial",
    "heavy-tailed catches": "tweedie",
}
REMEDIES = {
    "none": ("log", False),
    "calibration": ("log", True),
    "softplus": ("softplus", False),
    "both": ("softplus", True),
}
TRUE_MODELS = sized(300, 2)
TRUE_FAMILIES = ("poisson", "negative_binomial", "tweedie", "gamma", "bernoulli")


def stations_and_cells(rng, count, sd, lengthscale):
    """Uniform stations and then a 15 × 15 grid, with `eta`: a covariate's effect plus an exponential field."""
    stations = pd.DataFrame(rng.random((count, 2)), columns=["east", "north"]).assign(x=lambda t: np.sin(5 * t.east))
    both = pd.concat([stations, square_grid(sized(15, 3))], ignore_index=True)
    field = oracle.simulate(rng, sd**2 * oracle.matern(both[["east", "north"]].to_numpy(), ls=lengthscale))
    return both.assign(eta=0.5 * both.x + field)


def catches(rng, family, mean):
    """Observations with this mean. The negative binomial's alpha is 3, the Gamma's shape 2, and Tweedie's φ 2."""
    if family == "poisson":
        return rng.poisson(mean)
    if family == "negative_binomial":
        return rng.poisson(mean * rng.gamma(3, 1 / 3, len(mean)))
    if family == "gamma":
        return mean * rng.gamma(2, 1 / 2, len(mean))
    return rng.gamma(rng.poisson(mean**0.5), mean**0.5)


def survey(truth, seed):
    """The stations with their catches, the grid, and the true total over it."""
    rng = np.random.default_rng([list(TRUTHS).index(truth), seed])
    has_ceiling = truth == "density with a ceiling"
    both = stations_and_cells(rng, STATIONS, sd=2.0 if has_ceiling else 1.0, lengthscale=0.1)
    eta = both.eta.to_numpy()
    density = 30 * special.expit(eta - 1) if has_ceiling else np.exp(1.5 + eta)
    y = catches(rng, TRUTHS[truth], density[:STATIONS]).astype(float)
    if truth == "heavy-tailed catches":  # one haul in twenty meets a school, and the mean stays what it was
        y *= np.where(rng.random(STATIONS) < 0.05, 6.0, 1.0) / 1.25
    return both[:STATIONS].assign(y=y), both[STATIONS:], density[STATIONS:].sum()


def totals(truth, seed):
    """For each remedy: the estimate over the truth, whether the 90% interval holds that, its width, and any warning."""
    import pymc_blocknngp as bn

    warnings.simplefilter("ignore")
    stations, cells, true_total = survey(truth, seed)
    options = {"sites": ["east", "north"], "family": TRUTHS[truth], "draws": 150} | QUIET
    fits = {link: bn.fit("y ~ x", stations, link=link, **options) for link in ("log", "softplus")}
    results = []
    for link, calibrate in REMEDIES.values():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            total = fits[link].aggregate(cells, prob=0.9, calibrate=calibrate, **QUIET).iloc[0] / true_total
        has_warned = any("leave-one-out" in str(warning.message) for warning in caught)
        results.append(
            [total["mean"], float(total.lower < 1 < total.upper), total.upper - total.lower, float(has_warned)]
        )
    return results


def remedy_rows(truth, seeds):
    results = np.array(on_two_cores(totals, [(truth, seed) for seed in seeds]))
    ratios, is_held, widths, has_warned = results.transpose(2, 1, 0)
    for number, remedy in enumerate(REMEDIES):
        standard_error = ratios[number].std() / len(seeds) ** 0.5
        yield {
            "truth": truth,
            "remedy": remedy,
            "bias (%)": f"{100 * (ratios[number].mean() - 1):+.1f} ± {100 * standard_error:.1f}",
            "RMS error (%)": 100 * np.sqrt(np.mean((ratios[number] - 1) ** 2)),
            "90% intervals that hold": int(is_held[number].sum()),
            "width over none's": widths[number].mean() / widths[0].mean(),
            "warned": int(has_warned[number].sum()),
        }


def miss_of_true_model(seed):
    """The warning's statistics for a survey whose size, level and field are random, fitted by its own family."""
    import pymc_blocknngp as bn
    from pymc_blocknngp.regression.results.leftout import CHECKED_DRAWS

    warnings.simplefilter("ignore")
    rng = np.random.default_rng([len(TRUTHS), seed])
    family = TRUE_FAMILIES[seed % len(TRUE_FAMILIES)]
    count = int(sized(100, 20) * 5 ** rng.random())
    table = stations_and_cells(rng, count, sd=rng.uniform(0.5, 2), lengthscale=0.03 * 10 ** rng.random())[:count]
    eta = table.eta.to_numpy() + rng.uniform(-1, 2)
    y = rng.binomial(1, special.expit(eta - 1)) if family == "bernoulli" else catches(rng, family, np.exp(eta))
    fit = bn.fit("y ~ x", table.assign(y=y), sites=["east", "north"], family=family, draws=50, **QUIET)
    record = fit._record(False, CHECKED_DRAWS)
    return [record.miss(), record.ratio(), float(record.is_biased())]


def false_alarms():
    """The even seeds set the threshold, and the odd ones judge it."""
    results = np.array(on_two_cores(miss_of_true_model, [(seed,) for seed in range(TRUE_MODELS)]))
    for name, (misses, _, is_alarm) in {"set the threshold": results[::2].T, "judge it": results[1::2].T}.items():
        quantiles = {f"{level}% of misses under (se)": np.percentile(np.abs(misses), level) for level in (50, 90, 95)}
        yield {"surveys that": name, "number": len(misses)} | quantiles | {"warned": int(is_alarm.sum())}


def all_remedy_rows():
    for truth in sized(TRUTHS, ["density with a ceiling"]):
        yield from remedy_rows(truth, range(SURVEYS))


TABLES = {"Totals of simulated surveys": all_remedy_rows, "The warning under a true model": false_alarms}
