"""Models with two predictors for one observation, beside NUTS: the Poisson link, and a field in the dispersion."""

import numpy as np
import pandas as pd

from benchmarks.harness import QUIET, isolated, sized
from benchmarks.posteriors import agreement, fit_by_nuts, sample_nuts
from tests import oracle

SITES = sized(200, 30)
NUTS_DRAWS = {"Poisson link": 4000, "a field in the dispersion": 12_000}  # in each of two chains


def sites_and_fields(seed, sds):
    """Uniform sites, their graph, a covariate, and two exponential fields with the lengthscale 0.3."""
    import pymc_blocknngp as bn

    rng = np.random.default_rng(seed)
    sites = rng.random((SITES, 2))
    fields = [sd * oracle.simulate(rng, oracle.matern(sites, ls=0.3)) for sd in sds]
    return rng, sites, bn.multiscale_graph(sites, block_size=8, n_neighbors=16), rng.normal(size=SITES), fields


def poisson_link(method):
    import pymc_blocknngp as bn

    rng, sites, graph, x, (count_field, weight_field) = sites_and_fields(0, (1.0, 0.6))
    count = np.exp(0.5 * x + count_field)
    probability = -np.expm1(-count)
    positive = count * np.exp(1 - 0.3 * x + weight_field) / probability * rng.gamma(2, 1 / 2, SITES)
    table = pd.DataFrame(sites, columns=["e", "n"]).assign(x=x, y=positive * (rng.random(SITES) < probability))
    options = {"sites": ["e", "n"], "family": "hurdle_gamma", "link": "poisson", "graph": graph}
    if method == "nuts":
        return fit_by_nuts("y ~ x", table, NUTS_DRAWS["Poisson link"], **options).idata
    return bn.fit("y ~ x", table, draws=1000, **options, **QUIET).idata


def field_in_the_dispersion(method):
    import pymc as pm

    import pymc_blocknngp as bn

    rng, _, graph, x, (mean_field, noise_field) = sites_and_fields(1, (0.6, 0.5))
    y = 0.5 * x + mean_field + np.exp(noise_field - 0.3) * rng.normal(size=SITES)
    with pm.Model():
        fields = []
        for name in ("w", "noise_w"):
            sd = pm.HalfNormal(f"{name}_sd", 1.0)
            covariance = sd**2 * pm.gp.cov.Matern12(2, pm.LogNormal(f"{name}_lengthscale", np.log(0.3), 0.5))
            fields.append(bn.BlockNNGP(name, cov_func=covariance, graph=graph, noncentered=method == "nuts"))
        beta = pm.Normal("beta", 0, 2, shape=3)
        pm.Normal("y", beta[0] + beta[1] * x + fields[0], pm.math.exp(beta[2] + fields[1]), observed=y)
        if method == "nuts":
            return sample_nuts(NUTS_DRAWS["a field in the dispersion"])
        return bn.sample_inla(1000, **QUIET)


MODELS = {"Poisson link": poisson_link, "a field in the dispersion": field_in_the_dispersion}


def beside_nuts(name):
    return {"model": name} | agreement(MODELS[name]("inla"), MODELS[name]("nuts"))


def agreement_rows():
    return [isolated(beside_nuts, name) for name in sized(MODELS, ["a field in the dispersion"])]


TABLES = {"Two predictors, beside NUTS": agreement_rows}
