"""INLA beside long NUTS runs, on 500 sites."""

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.harness import QUIET, isolated, report
from tests import oracle


def compare(family, draws=1500):
    import arviz as az

    import pymc_blocknngp as bn

    rng = np.random.default_rng(4)
    table = pd.DataFrame(rng.random((500, 2)), columns=["e", "n"]).assign(x=rng.normal(size=500))
    eta = (0.5 + 0.7 * table.x + oracle.simulate(rng, oracle.matern(table[["e", "n"]].to_numpy(), ls=0.15))).to_numpy()
    simulated = {"gamma": rng.gamma(2, np.exp(eta) / 2), "poisson": rng.poisson(np.exp(eta))}
    table["y"] = simulated.get(family, rng.binomial(1, special.expit(eta)))
    nuts, inla = (
        bn.fit("y ~ x", table, sites=["e", "n"], family=family, method=m, draws=draws, **QUIET)
        for m in ("nuts", "inla")
    )
    errors = (inla.summary() - nuts.summary())["mean"] / nuts.summary()["sd"]
    effective = az.ess(nuts.idata, var_names=["beta", "variance", "lengthscale"])
    return {
        "family": family,
        **errors.round(2),
        "NUTS's smallest ESS": round(min(float(v.min()) for v in effective.values())),
    }


def main():
    report(
        "INLA's mean less NUTS's, in NUTS's posterior sds",
        [isolated(compare, name) for name in ("gamma", "poisson", "bernoulli")],
    )


if __name__ == "__main__":
    main()
