"""Effective draws a second on the paper's SIM I, beside PyMC's dense Gaussian process under NUTS."""

import numpy as np

from benchmarks.harness import QUIET, isolated, sized, thinned, timed

LENGTHS = sized({}, {"draws": 20, "tune": 20, "cores": 1})
NUTS_LENGTHS = sized({"draws": 150, "tune": 100}, {"draws": 5, "tune": 5, "cores": 1})
DENSE_DRAWS = sized(12, 1)


def ours(name):
    import arviz as az

    import pymc_blocknngp as bn
    from tests import cases

    sample = {
        "sample_collapsed": lambda: bn.sample_collapsed(**LENGTHS, **QUIET),
        "sample_collapsed, NUTS": lambda: bn.sample_collapsed(sampler="nuts", **NUTS_LENGTHS, **QUIET),
        "sample_full": lambda: bn.sample_full(**LENGTHS, **QUIET),
    }[name]
    with cases.paper_model(thinned(cases.simulation("sim1")[0], 30), "latent"):
        seconds, idata = timed(sample)
    return seconds, min(float(az.ess(draws)) for draws in cases.paper_draws(idata).values())


def dense():
    """A bound in its favour: no tuning or compiling is counted, it starts tuned, and every draw counts as effective."""
    import pymc as pm

    import pymc_blocknngp as bn
    from tests import cases

    table = thinned(cases.simulation("sim1")[0], 30)
    known = cases.reference("sim1_posterior")
    with pm.Model() as model:
        beta = pm.Flat("beta", shape=2, initval=np.array([known["beta0"]["mean"], known["beta1"]["mean"]]))
        sigma2, tau2 = (pm.InverseGamma(name, 2, 1, initval=known[name]["mean"]) for name in ("sigma2", "tau2"))
        cov = sigma2 * pm.gp.cov.Matern12(2, ls_inv=pm.Uniform("phi", 1, 30, initval=12))
        gp = pm.gp.Marginal(mean_func=pm.gp.mean.Constant(beta[0] + beta[1] * table.x.values), cov_func=cov)
        gp.marginal_likelihood("y", cases.coordinates(table), table.y.values, sigma=pm.math.sqrt(tau2))
    draws = cases.paper_draws(bn.sample_inla(model=cases.paper_model(table, "response"), **QUIET))
    free = [
        draws["beta0"],
        draws["beta1"],
        np.log(draws["sigma2"]),
        np.log(draws["tau2"]),
        np.log((draws["phi"] - 1) / (30 - draws["phi"])),
    ]
    step = pm.NUTS(scaling=np.cov([values.ravel() for values in free]), is_cov=True, step_scale=1.2, model=model, rng=0)
    step.stop_tuning()
    point, seconds = step.step(model.initial_point())[0], 0.0
    for _ in range(DENSE_DRAWS):
        taken, (point, _) = timed(lambda point=point: step.step(point))
        seconds += taken
    return seconds, DENSE_DRAWS


def sampler_rows():
    names = sized(("sample_collapsed", "sample_collapsed, NUTS", "sample_full"), ("sample_full",))
    results = {name: isolated(ours, name) for name in names}
    dense_seconds, dense_ess = isolated(dense)
    results["pm.gp.Marginal, NUTS"] = dense_seconds, dense_ess
    for name, (seconds, ess) in results.items():
        yield {
            "sampler": name,
            "seconds": seconds,
            "smallest ESS": float(ess),
            "a second": ess / seconds,
            "times the dense model's": (ess / seconds) / (dense_ess / dense_seconds),
        }


TABLES = {"Samplers on 2,000 sites": sampler_rows}
