"""Whole analyses: a trawl survey's index beside sdmTMB's, a prevalence model beside NUTS, and a large survey."""

import sys
import warnings

import numpy as np
import pandas as pd

from benchmarks.harness import QUIET, isolated, peak_gb, real_data, report, timed
from benchmarks.several import simulated

SDMTMB_INDEX = np.array([259276, 385597, 428192, 116533, 189156, 333698, 336523, 400682, 191431])
SDMTMB_FIT = {"power": 1.58, "phi": 12.7, "range": 16.4, "sd": 1.86}
MODELS = {
    "Tweedie": ("tweedie", " + s(depth)", "iid"),
    "hurdle Gamma": ("hurdle_gamma", " + s(depth)", "iid"),
    "Tweedie, AR(1)": ("tweedie", " + s(depth)", "ar1"),
    "Tweedie, no depth": ("tweedie", "", "iid"),
}


def two_fields(dynamics="iid"):
    import pymc_blocknngp as bn

    return {"space": bn.Field(), "yearly": bn.Field(time="year", dynamics=dynamics)}


def one_field():
    import pymc_blocknngp as bn

    found = bn.fit("density ~ s(depth)", real_data("pcod.csv"), sites=["X", "Y"], family="tweedie", **QUIET).summary()
    ours = {
        name: "{:.3g} ({:.3g} to {:.3g})".format(*found.loc[name, ["mean", "lower", "upper"]]) for name in SDMTMB_FIT
    }
    return [{"": "here"} | ours, {"": "sdmTMB"} | SDMTMB_FIT]


def index(name):
    import pymc_blocknngp as bn

    (family, depth, dynamics), tows, grid = MODELS[name], real_data("pcod.csv"), real_data("pcod_grid.csv")
    cells, options = grid.merge(tows[["year"]].drop_duplicates(), how="cross"), {"fields": two_fields(dynamics)} | QUIET
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", UserWarning)
        fitting, fit = timed(
            lambda: bn.fit(f"density ~ 0 + C(year){depth}", tows, sites=["X", "Y"], family=family, **options)
        )
        of_fit = len(said)
        adding, found = timed(lambda: fit.aggregate(cells, by="year", **QUIET)["mean"])
    row = {"model": name, "fit (s)": fitting, "its warnings": of_fit, "index (s)": adding}
    for label, other in {"sdmTMB": SDMTMB_INDEX, "tows": tows.groupby("year").density.mean() * len(grid)}.items():
        row[f"over {label}"] = found.mean() / other.mean()
        row[f"correlation with {label}"] = np.corrcoef(np.log(found), np.log(other))[0, 1]
    kinds = [kind for kind in ("ceiling", "leave-one-out") if any(kind in str(each.message) for each in said[of_fit:])]
    return row | {"warns of": ", ".join(kinds)}


def gambia():
    import arviz as az

    import pymc_blocknngp as bn

    table = real_data("gambia.csv").assign(village=lambda t: t.groupby(["x", "y"]).ngroup())
    options = {"sites": ["x", "y"], "family": "bernoulli"} | QUIET
    formula = "pos ~ scale(age) + netuse + scale(green) + (1 | village)"
    (ours, inla), (theirs, nuts) = (
        timed(lambda m=m: bn.fit(formula, table, method=m, **options)) for m in ("inla", "nuts")
    )
    errors = ((inla.summary() - nuts.summary())["mean"] / nuts.summary()["sd"]).drop(["variance", "lengthscale"])
    ess = az.ess(nuts.idata, var_names=["beta", "variance", "lengthscale", "village_sd"])
    least = min(float(each.min()) for each in ess.data_vars.values())
    return {"INLA (s)": ours, "NUTS (s)": theirs, "its least ESS": least} | errors.round(2).to_dict()


def large(stations=2500, years=20):
    """Every station is visited each year. The true slope is 0.3, the sds 0.7 and 0.5, the ranges 0.3 and 0.1."""
    import pymc_blocknngp as bn

    rng = np.random.default_rng(1)
    sites, n = rng.random((stations, 2)), stations * years
    table = pd.DataFrame(np.tile(sites, (years, 1)), columns=["e", "n"])
    table = table.assign(year=np.arange(n) // stations, x=rng.normal(size=n))
    yearly = simulated(rng, sites, 0.25, 0.05, years).ravel()
    table["y"] = rng.poisson(np.exp(0.5 + 0.3 * table.x + np.tile(simulated(rng, sites, 0.49, 0.15), years) + yearly))
    seconds, fit = timed(
        lambda: bn.fit("y ~ x", table, sites=["e", "n"], family="poisson", fields=two_fields(), **QUIET)
    )
    names = ["beta[x]", "space_sd", "yearly_sd", "space_range", "yearly_range"]
    return {"seconds": seconds, "peak GB": peak_gb()} | fit.summary()["mean"][names].to_dict()


def main(parts=("pcod", "gambia", "large")):
    if "pcod" in parts:
        report("density ~ s(depth), with 95% intervals", isolated(one_field))
        report("The yearly index", (isolated(index, name) for name in MODELS))
    if "gambia" in parts:
        report("Gambia: INLA's mean less NUTS's, in posterior sds", [isolated(gambia)])
    if "large" in parts:
        report("50,000 counts over 20 years, with two fields", [isolated(large)])


if __name__ == "__main__":
    main(*[sys.argv[1:]] * (len(sys.argv) > 1))
