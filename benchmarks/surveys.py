"""Whole analyses: a trawl survey's index beside sdmTMB's, and a prevalence model beside NUTS."""

import sys
import warnings

import numpy as np

from benchmarks.harness import QUIET, isolated, real_data, report, timed
from benchmarks.spacetime import two_fields

SDMTMB_INDEX = np.array([259276, 385597, 428192, 116533, 189156, 333698, 336523, 400682, 191431])
SDMTMB_FIT = {"power": 1.58, "phi": 12.7, "range": 16.4, "sd": 1.86}
MODELS = {
    "Tweedie": ("tweedie", " + s(depth)", "iid"),
    "hurdle Gamma": ("hurdle_gamma", " + s(depth)", "iid"),
    "Tweedie, AR(1)": ("tweedie", " + s(depth)", "ar1"),
    "Tweedie, no depth": ("tweedie", "", "iid"),
}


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
    return row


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


def main(parts=("pcod", "gambia")):
    if "pcod" in parts:
        report("density ~ s(depth), with 95% intervals", isolated(one_field))
        report("The yearly index", (isolated(index, name) for name in MODELS))
    if "gambia" in parts:
        report("Gambia: INLA's mean less NUTS's, in posterior sds", [isolated(gambia)])


if __name__ == "__main__":
    main(*[sys.argv[1:]] * (len(sys.argv) > 1))
