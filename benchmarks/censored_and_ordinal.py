"""Censored and ordinal responses with a field, beside NUTS."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from benchmarks.harness import QUIET, isolated, real_data, sized, thinned
from benchmarks.posteriors import agreement, fit_by_nuts, sample_nuts
from tests import oracle

NUTS_DRAWS = {"dioxin": 5000, "classes": 15_000}  # in each of two chains


def dioxin():
    """The reference is a dense Gaussian process, in which NUTS draws each censored value below its limit.

    With the field as a variable, NUTS mixes too slowly where the nugget is small. Distances along the road are divided
    by 100, since the dioxin varies far faster across it.
    """
    import pymc as pm
    import pytensor.tensor as pt

    import pymc_blocknngp as bn

    samples = thinned(real_data("missouri_tcdd.csv"), 30)
    table = samples.assign(e=samples.x / 100, n=samples.y, status=np.where(samples.censored == 1, "left", "none"))
    fit = bn.fit("censored(log(tcdd), status) ~ 1", table, sites=["e", "n"], draws=2000, **QUIET)
    censored = np.flatnonzero(table.censored)
    with pm.Model():
        variables = {
            name: prior.add(name) for name, prior in fit._fitted.specification.priors.items() if name != "beta"
        }
        intercept = pm.Flat("beta", shape=1)
        shortfalls = pm.HalfFlat("shortfall", shape=len(censored))
        y = pt.as_tensor(np.log(table.tcdd.to_numpy()))[censored].inc(-shortfalls)
        correlation = pt.exp(-cdist(table[["e", "n"]], table[["e", "n"]]) / variables["lengthscale"])
        covariance = variables["variance"] * correlation + variables["nugget"] * np.eye(len(table))
        pm.Potential("y", pm.logp(pm.MvNormal.dist(intercept * np.ones(len(table)), covariance), y))
        nuts = sample_nuts(NUTS_DRAWS["dioxin"])
    return {"survey": "Missouri's dioxin"} | agreement(fit.idata, nuts)


def cover_classes():
    """Four classes, from a covariate and an exponential field with the sd 1.5, at 300 sites."""
    import pymc_blocknngp as bn

    n = sized(300, 40)
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((n, 2)), columns=["e", "n"]).assign(x=rng.normal(size=n))
    field = 1.5 * oracle.simulate(rng, oracle.matern(table[["e", "n"]].to_numpy(), ls=0.3))
    table["cover"] = np.digitize(table.x + field - field.mean() + rng.logistic(size=n), [-1.5, 0, 2])
    options = {"sites": ["e", "n"], "family": "ordinal"}
    inla = bn.fit("cover ~ x", table, draws=2000, **options, **QUIET)
    nuts = fit_by_nuts("cover ~ x", table, NUTS_DRAWS["classes"], **options)
    return {"survey": "four classes of cover"} | agreement(inla.idata, nuts.idata)


TABLES = {"Censored and ordinal data, beside NUTS": lambda: (isolated(survey) for survey in (dioxin, cover_classes))}
