"""Effective draws a second on the paper's SIM I, beside PyMC's dense Gaussian process under NUTS."""

import numpy as np

from benchmarks.harness import QUIET, isolated, report, timed


def ours(name):
    import arviz as az

    import pymc_blocknngp as bn
    from tests import cases

    sample = {
        "sample_collapsed": lambda: bn.sample_collapsed(**QUIET),
        "sample_collapsed, NUTS": lambda: bn.sample_collapsed(150, tune=100, sampler="nuts", **QUIET),
        "sample_full": lambda: bn.sample_full(**QUIET),
    }[name]
    with cases.paper_model(cases.simulation("sim1")[0], "latent"):
        seconds, idata = timed(sample)
    return seconds, min(float(az.ess(draws)) for draws in cases.paper_draws(idata).values())


def dense(draws=12):
    """A bound in its favour: no tuning or compiling is counted, it starts tuned, and every draw counts as effective."""
    import pymc as pm

    import pymc_blocknngp as bn
    from tests import cases

    table, known = cases.simulation("sim1")[0], cases.reference("sim1_posterior")
    with pm.Model() as model:
        beta = pm.Flat("beta", shape=2, initval=np.array([known["beta0"]["mean"], known["beta1"]["mean"]]))
        sigma2, tau2 = (pm.InverseGamma(name, 2, 1, initval=known[name]["mean"]) for name in ("sigma2", "tau2"))
        cov = sigma2 * pm.gp.cov.Matern12(2, ls_inv=pm.Uniform("phi", 1, 30, initval=12))
        gp = pm.gp.Marginal(mean_func=pm.gp.mean.Constant(beta[0] + beta[1] * table.x.values), cov_func=cov)
        gp.marginal_likelihood("y", cases.coordinates(table), table.y.values, sigma=pm.math.sqrt(tau2))
    found = cases.paper_draws(bn.sample_inla(model=cases.paper_model(table, "response"), **QUIET))
    free = [
        found["beta0"],
        found["beta1"],
        np.log(found["sigma2"]),
        np.log(found["tau2"]),
        np.log((found["phi"] - 1) / (30 - found["phi"])),
    ]
    step = pm.NUTS(scaling=np.cov([each.ravel() for each in free]), is_cov=True, step_scale=1.2, model=model, rng=0)
    step.stop_tuning()
    point, seconds = step.step(model.initial_point())[0], 0.0
    for _ in range(draws):
        taken, (point, _) = timed(lambda point=point: step.step(point))
        seconds += taken
    return seconds, draws


def main():
    results = {name: isolated(ours, name) for name in ("sample_collapsed", "sample_collapsed, NUTS", "sample_full")}
    results["pm.gp.Marginal, NUTS"] = seconds, effective = isolated(dense)
    rows = [
        {
            "sampler": name,
            "seconds": s,
            "smallest ESS": float(ess),
            "a second": ess / s,
            "times the dense model's": ess / s * seconds / effective,
        }
        for name, (s, ess) in results.items()
    ]
    report("Samplers on 2,000 sites", rows)


if __name__ == "__main__":
    main()
