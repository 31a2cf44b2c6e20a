"""How often INLA's 90% intervals hold the truth, over data sets simulated from the prior."""

import numpy as np
import pandas as pd

from benchmarks.harness import on_two_cores, report
from tests import oracle

DATA_SETS, SITES = 400, 120


def covered(family, seed):
    import pymc as pm

    import pymc_blocknngp as bn

    rng = np.random.default_rng(seed)
    scales = {"variance": (-0.5, 0.5), "lengthscale": (-1.6, 0.5)} | (
        {"nugget": (-2, 0.5)} if family == "gaussian" else {}
    )
    truth = {"beta[Intercept]": rng.normal(1, 0.5), "beta[x]": rng.normal(0, 0.5)}
    truth |= {name: rng.lognormal(*scale) for name, scale in scales.items()}
    sites, x = rng.random((SITES + 1, 2)), rng.normal(size=SITES + 1)
    eta = truth["beta[Intercept]"] + truth["beta[x]"] * x
    eta += oracle.simulate(rng, truth["variance"] * oracle.matern(sites, ls=truth["lengthscale"]))
    y = rng.normal(eta, np.sqrt(truth["nugget"])) if family == "gaussian" else rng.poisson(np.exp(eta))
    y = (rng.logistic(size=len(eta)) < eta).astype(int) if family == "bernoulli" else y
    table = pd.DataFrame({"e": sites[:, 0], "n": sites[:, 1], "x": x, "y": y})
    priors = {name: pm.LogNormal.dist(*scale) for name, scale in scales.items()} | {"beta": pm.Normal.dist([1, 0], 0.5)}
    fit = bn.fit(
        "y ~ x",
        table[:-1],
        sites=["e", "n"],
        family=family,
        priors=priors,
        draws=200,
        random_seed=seed,
        progressbar=False,
    )
    summary = fit.summary(0.9)
    result = {name: bool(summary.lower[name] <= value <= summary.upper[name]) for name, value in truth.items()}

    # An interval of counts holds more than 90%, so the level is spread evenly over the observed count's own step.
    step = [y[-1] - (family != "gaussian"), y[-1]]
    high, low = fit.predict(table.iloc[[-1, -1]], threshold=step, progressbar=False).exceedance
    return result | {"new observation": bool(0.05 <= low + rng.random() * (high - low) <= 0.95)}


def main():
    rows = []
    for family in ("gaussian", "poisson", "bernoulli"):
        results = pd.DataFrame(on_two_cores(covered, [(family, seed) for seed in range(DATA_SETS)]))
        rows.append({"family": family, "n": DATA_SETS, **results.mean()})
    report("Coverage of 90% intervals", rows)


if __name__ == "__main__":
    main()
