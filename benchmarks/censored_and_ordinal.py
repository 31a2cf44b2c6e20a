"""Censored and ordinal responses with a field, beside NUTS."""

import sys

import numpy as np
import pandas as pd

from benchmarks.harness import QUIET, agreement, isolated, real_data, report
from tests import oracle

NUTS_DRAWS = 5000  # in each of two chains


def dioxin():
    """Distances along the road are divided by 100, since the dioxin varies far faster across it."""
    samples = real_data("missouri_tcdd.csv")
    table = samples.assign(e=samples.x / 100, n=samples.y, status=np.where(samples.censored == 1, "left", "none"))
    return "censored(log(tcdd), status) ~ 1", table, "gaussian"


def cover_classes():
    """Four classes, from a covariate and an exponential field with the sd 1.5, at 300 sites."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((300, 2)), columns=["e", "n"]).assign(x=rng.normal(size=300))
    field = 1.5 * oracle.simulate(rng, oracle.matern(table[["e", "n"]].to_numpy(), ls=0.3))
    latent = table.x + field - field.mean() + rng.logistic(size=300)
    return "cover ~ x", table.assign(cover=np.digitize(latent, [-1.5, 0, 2])), "ordinal"


SURVEYS = {"Missouri's dioxin": dioxin, "four classes of cover": cover_classes}


def beside_nuts(name):
    import pymc_blocknngp as bn

    bn.regression.modelling.sampling.STORED_FIELD = np.inf  # so that NUTS's long trace keeps the field too
    formula, table, family = SURVEYS[name]()
    options = {"sites": ["e", "n"], "family": family} | QUIET
    inla = bn.fit(formula, table, draws=2000, **options)
    nuts = bn.fit(formula, table, method="nuts", draws=NUTS_DRAWS, **options)
    return {"survey": name} | agreement(inla.idata, nuts.idata)


def main(names=tuple(SURVEYS)):
    report("Censored and ordinal data, beside NUTS", (isolated(beside_nuts, name) for name in names))


if __name__ == "__main__":
    main(*[sys.argv[1:]] * (len(sys.argv) > 1))
