"""How often INLA's 90% intervals hold the truth, over data sets simulated from the prior."""

import numpy as np
import pandas as pd

from benchmarks.harness import on_two_cores, sized
from tests import oracle

DATA_SETS = sized(400, 1)
SITES = sized(120, 30)


def responses(rng, family, eta, truth):
    if family == "gaussian":
        return rng.normal(eta, np.sqrt(truth["nugget"]))
    if family == "poisson":
        return rng.poisson(np.exp(eta))
    return (rng.logistic(size=len(eta)) < eta).astype(int)


def covered(family, seed):
    """For each parameter, and for a new observation, whether its interval holds the truth."""
    import pymc as pm

    import pymc_blocknngp as bn

    rng = np.random.default_rng(seed)
    lognormals = {"variance": (-0.5, 0.5), "lengthscale": (-1.6, 0.5)}
    if family == "gaussian":
        lognormals["nugget"] = (-2, 0.5)
    truth = {"beta[Intercept]": rng.normal(1, 0.5), "beta[x]": rng.normal(0, 0.5)}
    truth |= {name: rng.lognormal(*arguments) for name, arguments in lognormals.items()}
    priors = {name: pm.LogNormal.dist(*arguments) for name, arguments in lognormals.items()}
    priors["beta"] = pm.Normal.dist([1, 0], 0.5)

    sites = rng.random((SITES + 1, 2))
    x = rng.normal(size=SITES + 1)
    field = oracle.simulate(rng, truth["variance"] * oracle.matern(sites, ls=truth["lengthscale"]))
    y = responses(rng, family, truth["beta[Intercept]"] + truth["beta[x]"] * x + field, truth)
    table = pd.DataFrame({"e": sites[:, 0], "n": sites[:, 1], "x": x, "y": y})

    options = {"family": family, "priors": priors, "draws": 200, "random_seed": seed, "progressbar": False}
    fit = bn.fit("y ~ x", table[:-1], sites=["e", "n"], **options)
    summary = fit.summary(0.9)
    result = {name: bool(summary.lower[name] <= value <= summary.upper[name]) for name, value in truth.items()}

    # An interval of counts holds more than 90%, so the level is spread evenly over the observed count's own step.
    step = [y[-1], y[-1]] if family == "gaussian" else [y[-1] - 1, y[-1]]
    high, low = fit.predict(table.iloc[[-1, -1]], threshold=step, progressbar=False).exceedance
    return result | {"new observation": bool(0.05 <= low + rng.random() * (high - low) <= 0.95)}


def coverage_rows():
    for family in ("gaussian", "poisson", "bernoulli"):
        results = pd.DataFrame(on_two_cores(covered, [(family, seed) for seed in range(DATA_SETS)]))
        yield {"family": family, "n": DATA_SETS, **results.mean()}


TABLES = {"Coverage of 90% intervals": coverage_rows}
