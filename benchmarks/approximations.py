"""Laplace's approximation and expectation propagation beside NUTS."""

import numpy as np
import pandas as pd

from benchmarks.harness import QUIET, isolated, real_data, sized, thinned, timed
from benchmarks.posteriors import fit_by_nuts, least_ess, sample_nuts
from tests import oracle

NAMES = ["variance", "lengthscale", "beta[Intercept]"]
CASES = sized(  # the family, the number of sites, and the draws in each of NUTS's chains
    [("bernoulli", 400, 4000), ("bernoulli", 2000, 2000), ("poisson", 400, 1500), ("gamma", 400, 1500)],
    [("gamma", 40, 20)],
)


def survey(family, n):
    """Presences are 15%, under a field of sd 2. The others have a field of sd 1 about 0.5."""
    rng = np.random.default_rng(n)
    table = pd.DataFrame(rng.random((n, 2)), columns=["e", "n"])
    field = oracle.simulate(rng, oracle.matern(table.to_numpy(), ls=0.1))
    if family == "bernoulli":
        noisy = 2 * field + rng.logistic(size=n)
        return table.assign(y=noisy > np.quantile(noisy, 0.85))
    mean = np.exp(0.5 + field)
    return table.assign(y=rng.poisson(mean) if family == "poisson" else rng.gamma(2, mean / 2))


def fitted(family, n, **options):
    import pymc_blocknngp as bn

    table = survey(family, n)
    graph = bn.multiscale_graph(table[["e", "n"]], block_size=16, n_neighbors=32)  # so that NUTS can finish
    return bn.fit("y ~ 1", table, sites=["e", "n"], family=family, graph=graph, **options, **QUIET)


def on_scale(name, draws):
    """The lengthscale's prior has no mean, and under weak data its posterior has all but none."""
    return np.log(draws) if name == "lengthscale" else draws


def reference(family, n, draws):
    """Each parameter's mean and sd under NUTS, and the least ESS.

    NUTS moves the predictor's average, which mixes far better than the intercept.
    """
    import pymc as pm

    import pymc_blocknngp as bn

    fit = fitted(family, n)
    y = survey(family, n).y.to_numpy(float)
    priors = dict(fit._specification.priors)
    intercept_prior = pm.Normal.dist(**priors.pop("beta").arguments)
    with pm.Model():
        parameters = {name: prior.add(name) for name, prior in priors.items()}
        cov = parameters["variance"] * pm.gp.cov.Matern12(2, parameters["lengthscale"])
        field = bn.BlockNNGP("w", cov_func=cov, graph=fit.graph, noncentered=True)
        intercept = pm.Deterministic("beta[Intercept]", pm.Flat("average") - field.mean())
        pm.Potential("prior", pm.logp(intercept_prior, intercept))
        eta = intercept + field
        if family == "gamma":
            pm.Gamma("y", parameters["shape"], parameters["shape"] * pm.math.exp(-eta), observed=y)
        elif family == "poisson":
            pm.Poisson("y", pm.math.exp(eta), observed=y)
        else:
            pm.Bernoulli("y", logit_p=eta, observed=y)
        idata = sample_nuts(draws, tune=400, var_names=NAMES)
    scaled = {name: on_scale(name, idata.posterior[name].to_numpy()) for name in NAMES}
    return {name: [values.mean(), values.std()] for name, values in scaled.items()}, least_ess(idata, NAMES)


def compare(family, n, exact, ess):
    chosen = fitted(family, n).idata.posterior.attrs["approximation"]
    rows = []
    for approximation in ("laplace", "ep"):
        seconds, fit = timed(lambda: fitted(family, n, approximation=approximation))  # noqa: B023
        row = {"data": f"{n} {family}", "approximation": approximation, "seconds": seconds}
        for name, (exact_mean, exact_sd) in exact.items():
            draws = fit.idata.posterior[name.partition("[")[0]].to_numpy()
            row[name] = (on_scale(name, draws).mean() - exact_mean) / exact_sd
        row["auto"] = "yes" if approximation == chosen else ""
        rows.append(row | {"NUTS's least ESS": ess})
    return rows


def simulated_rows():
    for family, n, draws in CASES:
        yield from isolated(compare, family, n, *isolated(reference, family, n, draws))


def gambia():
    import pymc_blocknngp as bn

    children = thinned(real_data("gambia.csv"), 100)
    children["village"] = children.groupby(["x", "y"]).ngroup()
    formula = "pos ~ scale(age) + netuse + scale(green) + (1 | village)"
    options = {"sites": ["x", "y"], "family": "bernoulli"}
    inla_seconds, inla = timed(lambda: bn.fit(formula, children, **options, **QUIET))
    nuts_seconds, nuts = timed(lambda: fit_by_nuts(formula, children, 1000, **options))
    errors = (inla.summary() - nuts.summary())["mean"] / nuts.summary()["sd"]
    ess = least_ess(nuts.idata, ["beta", "variance", "lengthscale", "village_sd"])
    row = {"INLA (s)": inla_seconds, "NUTS (s)": nuts_seconds, "its least ESS": ess}
    return [row | errors.drop(["variance", "lengthscale"]).round(2).to_dict()]


TABLES = {
    "The mean less NUTS's, in its posterior sds": simulated_rows,
    "Gambia: INLA's mean less NUTS's, in posterior sds": lambda: isolated(gambia),
}
