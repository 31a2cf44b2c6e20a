"""INLA beside NUTS, on 500 sites."""

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.harness import QUIET, isolated, report
from tests import oracle


def compare(family, draws=800):
    import arviz as az
    import pymc as pm

    import pymc_blocknngp as bn
    from pymc_blocknngp.regression.model import build_model

    rng = np.random.default_rng(4)
    table = pd.DataFrame(rng.random((500, 2)), columns=["e", "n"]).assign(x=rng.normal(size=500))
    eta = (0.5 + 0.7 * table.x + oracle.simulate(rng, oracle.matern(table[["e", "n"]].to_numpy(), ls=0.15))).to_numpy()
    simulated = {"gamma": rng.gamma(2, np.exp(eta) / 2), "poisson": rng.poisson(np.exp(eta))}
    table["y"] = simulated.get(family, rng.binomial(1, special.expit(eta)))
    inla = bn.fit("y ~ x", table, sites=["e", "n"], family=family, approximation="laplace", **QUIET)
    model = build_model(inla._data, inla._specification._replace(method="nuts"))
    if (
        family == "poisson"
    ):  # counts say much about each site, and NUTS then mixes far better with the mean in the field
        with pm.Model(coords={"coef": ["Intercept", "x"]}) as model:
            v = {
                name: prior.add(name, "coef" if name == "beta" else None)
                for name, prior in inla._specification.priors.items()
            }
            cov = v["variance"] * pm.gp.cov.Matern12(2, v["lengthscale"])
            w = bn.BlockNNGP("w", v["beta"][0], cov_func=cov, graph=inla.graph)
            pm.Poisson("y", pm.math.exp(w + v["beta"][1] * table.x.values), observed=table.y.values)
        draws *= 2
    nuts = pm.sample(draws, tune=300, chains=2, cores=2, nuts_sampler="nutpie", model=model, **QUIET)
    exact = bn.Fit(inla._data, inla._specification, model, nuts).summary()
    errors = (inla.summary() - exact)["mean"] / exact["sd"]
    return {
        "family": family,
        **errors.round(2),
        "NUTS's ESS for β": round(float(az.ess(nuts, var_names=["beta"])["beta"].min())),
    }


def main():
    report(
        "INLA's mean less NUTS's, in NUTS's posterior sds",
        [isolated(compare, name) for name in ("gamma", "poisson", "bernoulli")],
    )


if __name__ == "__main__":
    main()
