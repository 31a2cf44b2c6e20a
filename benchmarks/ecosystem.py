"""JAX's samplers and gradients, and which form of a field suits NUTS."""

import numpy as np

from benchmarks.harness import QUIET, isolated, median_time, sized, thinned, timed
from benchmarks.posteriors import least_ess, sample_nuts
from benchmarks.simulations import gaussian_table
from tests import oracle


def beside_the_exact_posterior(sampler):
    import arviz as az
    import pymc as pm
    import xarray as xr

    from tests import cases

    lengths = sized({"draws": 1000, "tune": 500}, {"draws": 20, "tune": 20})
    with cases.paper_model(thinned(cases.simulation("sim1")[0], 40), "response"):
        seconds, idata = timed(lambda: pm.sample(chains=2, nuts_sampler=sampler, **lengths, **QUIET))
    exact = cases.reference("sim1_posterior")
    draws = xr.Dataset({name: (("chain", "draw"), values) for name, values in cases.paper_draws(idata).items()})
    errors = {name: abs(float(draws[name].mean()) - exact[name]["mean"]) for name in draws}
    return {
        "sampler": sampler,
        "seconds": seconds,
        "least ESS": float(az.ess(draws).to_dataarray().min()),
        "largest R-hat": float(az.rhat(draws).to_dataarray().max()),
        "largest error (posterior sds)": max(error / exact[name]["sd"] for name, error in errors.items()),
        "largest error (Monte Carlo errors)": max(
            error / float(az.mcse(draws)[name]) for name, error in errors.items()
        ),
    }


def gradient_milliseconds(form, mode):
    import pytensor

    from tests import cases

    model = cases.paper_model(gaussian_table(sized(10_000, 100)), form)
    start = model.initial_point()
    point = [start[value.name] for value in model.value_vars]
    if mode == "NUMBA":
        function = pytensor.function(model.value_vars, [model.logp(), model.dlogp()], mode=mode)
        return 1000 * median_time(lambda: function(*point), 200)
    import jax
    from pymc.sampling.jax import get_jaxified_logp

    function = jax.jit(jax.value_and_grad(get_jaxified_logp(model)))
    return 1000 * median_time(lambda: jax.block_until_ready(function(point)), 200)


def gradient_rows():
    for form in sized(("response", "latent", "noncentered"), ("response",)):
        numba, jax = (isolated(gradient_milliseconds, form, mode) for mode in ("NUMBA", "JAX"))
        yield {"form": form, "Numba (ms)": numba, "JAX (ms)": jax, "ratio": jax / numba}


def two_fields_under_nuts(data, form):
    """An additive field, and one that scales a covariate's effect through exp, at 300 sites."""
    import pymc as pm

    import pymc_blocknngp as bn

    n = sized(300, 30)
    rng = np.random.default_rng(0)
    sites = rng.random((n, 2))
    x = rng.normal(size=n)
    nu, kind, noise = (1.5, pm.gp.cov.Matern32, 0.03) if data == "precise" else (0.5, pm.gp.cov.Matern12, 0.2)
    level, log_slope = (0.5 * oracle.simulate(rng, oracle.matern(sites, nu=nu, ls=0.3)) for _ in range(2))
    eta = level + 0.5 * x * np.exp(log_slope)
    graph = bn.multiscale_graph(sites, block_size=8, n_neighbors=16)

    def field(name, **options):
        cov = pm.HalfNormal(f"{name}_sd") ** 2 * kind(2, pm.LogNormal(f"{name}_ls", -1.2, 0.5))
        return bn.BlockNNGP(name, cov_func=cov, graph=graph, **options)

    with pm.Model() as model:
        effect = 0.5 * x * pm.math.exp(field("v", noncentered=form != "centred"))
        if data == "counts":
            w = field("w", noncentered=form != "centred")
            pm.Poisson("y", pm.math.exp(w + effect), observed=rng.poisson(np.exp(eta)))
        elif form == "nugget=":
            field("w", mu=effect, nugget=pm.HalfNormal("noise") ** 2, observed=rng.normal(eta, noise))
        else:
            w = field("w", noncentered=form != "centred")
            pm.Normal("y", w + effect, pm.HalfNormal("noise"), observed=rng.normal(eta, noise))
        seconds, idata = timed(lambda: sample_nuts(1000))
    names = [variable.name for variable in model.free_RVs if variable.ndim == 0]
    return {"data": data, "form": form, "seconds": seconds, "least ESS": least_ess(idata, names)}


FORMS = [(data, form) for data in ("precise", "noisy") for form in ("centred", "non-centred", "nugget=")]
FORMS += [("counts", form) for form in ("centred", "non-centred")]
SAMPLERS = sized(("numpyro", "blackjax"), ("numpyro",))
TABLES = {
    "JAX's samplers on sim1": lambda: (isolated(beside_the_exact_posterior, name) for name in SAMPLERS),
    "A density with its gradient at 10,000 sites": gradient_rows,
    "Two fields under NUTS": lambda: (isolated(two_fields_under_nuts, *case) for case in sized(FORMS, FORMS[2:3])),
}
