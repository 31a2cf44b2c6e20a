"""Laplace's approximation and expectation propagation beside NUTS."""

import sys

import numpy as np
import pandas as pd

from benchmarks.harness import QUIET, isolated, report, timed
from tests import oracle

NAMES = ["variance", "lengthscale", "beta[Intercept]"]
CASES = [("bernoulli", 400, 4000), ("bernoulli", 2000, 2000), ("poisson", 400, 1500), ("gamma", 400, 1500)]


def survey(family, n):
    """Presences are 15%, under a field of sd 2. The others have a field of sd 1 about 0.5."""
    rng = np.random.default_rng(n)
    table = pd.DataFrame(rng.random((n, 2)), columns=["e", "n"])
    w = oracle.simulate(rng, oracle.matern(table.to_numpy(), ls=0.1))
    if family == "bernoulli":
        noisy = 2 * w + rng.logistic(size=n)
        return table.assign(y=noisy > np.quantile(noisy, 0.85))
    return table.assign(y=rng.poisson(np.exp(0.5 + w)) if family == "poisson" else rng.gamma(2, np.exp(0.5 + w) / 2))


def fitted(family, n, **options):
    import pymc_blocknngp as bn

    table = survey(family, n)
    graph = bn.multiscale_graph(table[["e", "n"]], block_size=16, n_neighbors=32)  # so that NUTS can finish
    return timed(lambda: bn.fit("y ~ 1", table, sites=["e", "n"], family=family, graph=graph, **options, **QUIET))


def reference(family, n, draws):
    """The same model under NUTS. It moves the predictor's average, which mixes far better than the intercept."""
    import arviz as az
    import pymc as pm

    import pymc_blocknngp as bn

    fit, y = fitted(family, n)[1], survey(family, n).y.to_numpy(float)
    priors = dict(fit._specification.priors)
    with pm.Model():
        beta, own = priors.pop("beta"), {name: prior.add(name) for name, prior in priors.items()}
        cov = own["variance"] * pm.gp.cov.Matern12(2, own["lengthscale"])
        w = bn.BlockNNGP("w", cov_func=cov, graph=fit.graph, noncentered=True)
        intercept = pm.Deterministic(NAMES[2], pm.Flat("average") - w.mean())
        pm.Potential("prior", pm.logp(pm.Normal.dist(**beta.arguments), intercept))
        if family == "gamma":
            pm.Gamma("y", own["shape"], own["shape"] * pm.math.exp(-intercept - w), observed=y)
        elif family == "poisson":
            pm.Poisson("y", pm.math.exp(intercept + w), observed=y)
        else:
            pm.Bernoulli("y", logit_p=intercept + w, observed=y)
        idata = pm.sample(draws, tune=400, chains=2, cores=2, nuts_sampler="nutpie", var_names=NAMES, **QUIET)
    ess = az.ess(idata, var_names=NAMES)
    found = {name: on_scale(name, idata.posterior[name].to_numpy()) for name in NAMES}
    return {name: [each.mean(), each.std()] for name, each in found.items()}, min(float(ess[name]) for name in NAMES)


def on_scale(name, draws):
    """The lengthscale's prior has no mean, and under weak data its posterior has all but none."""
    return np.log(draws) if name == "lengthscale" else draws


def compare(family, n, exact, ess):
    rows, chosen = [], fitted(family, n)[1].idata.posterior.attrs["approximation"]
    for approximation in ("laplace", "ep"):
        seconds, fit = fitted(family, n, approximation=approximation)
        draws = [fit.idata.posterior[name.partition("[")[0]].to_numpy() for name in NAMES]
        means = {name: on_scale(name, each).mean() for name, each in zip(NAMES, draws, strict=True)}
        errors = {name: (mean - exact[name][0]) / exact[name][1] for name, mean in means.items()}
        rows.append({"data": f"{n} {family}", "approximation": approximation, "seconds": seconds, **errors})
    return [each | {"auto": "yes" * (each["approximation"] == chosen), "NUTS's least ESS": ess} for each in rows]


def rows(families):
    for family, n, draws in CASES:
        if family in families:
            yield from isolated(compare, family, n, *isolated(reference, family, n, draws))


def main(families=("bernoulli", "poisson", "gamma")):
    report("The mean less NUTS's, in its posterior sds", rows(families))


if __name__ == "__main__":
    main(*[sys.argv[1:]] * (len(sys.argv) > 1))
