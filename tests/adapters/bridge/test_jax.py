"""Every Op under JAX gives the values and gradients that it gives in Python, and JAX's samplers run."""

import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_blocknngp as bn
from pymc_blocknngp.adapters.bridge.interpreter import interpreted
from tests import oracle
from tests.cases import fit

RNG = np.random.default_rng(0)
SITES = RNG.random((40, 2))
GRAPH = bn.multiscale_graph(SITES, block_size=4, n_neighbors=8)
Y = oracle.simulate(RNG, oracle.matern(SITES, ls=0.3))
COUNTS = RNG.poisson(np.exp(Y))


@pytest.fixture(scope="module")
def jax():
    pytest.importorskip("numpyro")
    import pymc.sampling.jax  # noqa: F401  It must set the number of devices before JAX starts.

    return pytest.importorskip("jax")


def covariance():
    return pm.HalfNormal("variance") * bn.Matern(2, ls=pm.LogNormal("lengthscale", -1), nu=pm.LogNormal("nu", 0, 0.2))


def response_form():
    bn.BlockNNGP("y", pm.Normal("mean"), cov_func=covariance(), graph=GRAPH, nugget=pm.HalfNormal("nugget"), observed=Y)


def latent_form(noncentered=False):
    w = bn.BlockNNGP("w", cov_func=covariance(), graph=GRAPH, noncentered=noncentered)
    pm.Poisson("y", pt.exp(pm.Normal("mean") + w), observed=COUNTS)


def general_path():
    cov = covariance() + pm.gp.cov.RatQuad(2, pm.HalfNormal("alpha"), ls=0.3)
    bn.BlockNNGP("y", cov_func=cov, graph=GRAPH, nugget=0.1, observed=Y)


def tweedie():
    mu, phi, power = pm.LogNormal("mu"), pm.HalfNormal("phi"), pm.Uniform("power", 1.1, 1.9)
    bn.Tweedie("y", mu=mu, phi=phi, power=power, observed=COUNTS * 0.7)
    pm.Potential("tail", pm.logcdf(bn.Tweedie.dist(mu=mu, phi=phi, power=power), 1.3))


def sparse_cholesky():
    precision = bn.precision(GRAPH, pm.gp.cov.Matern12(2, 0.3))
    cholesky = bn.SparseCholesky(precision)
    factor = cholesky(pm.HalfNormal("scale") * cholesky.values(precision) + (cholesky.rows == cholesky.columns))
    right = pm.Normal("right", shape=40)
    pm.Potential("terms", factor.logdet() - factor.solve(right) @ Y + factor.draw(right)[3])


def model_of(build, *arguments):
    with pm.Model() as model:
        build(*arguments)
    return model


def censored_regression():
    table = {
        "e": SITES[:, 0],
        "n": SITES[:, 1],
        "y": np.exp(Y),
        "status": ["none", "left"] * 20,
        "t": [1, 2, 4, 5] * 10,
    }
    return fit("censored(y, status) ~ ar1(t)", table, family="gamma", fields={}, draws=5).model


MODELS = {
    "response form": lambda: model_of(response_form),
    "centred": lambda: model_of(latent_form),
    "non-centred": lambda: model_of(latent_form, True),
    "general path": lambda: model_of(general_path),
    "Tweedie": lambda: model_of(tweedie),
    "SparseCholesky": lambda: model_of(sparse_cholesky),
    "collapsed": lambda: bn.collapse(model_of(latent_form)),
    "censored": censored_regression,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_jax_differentiates_the_density_as_pytensor_does(name, jax, rng):
    model = MODELS[name]()
    start = model.initial_point()
    points = [start[value.name] + 0.2 * rng.normal(size=(2, *start[value.name].shape)) for value in model.value_vars]
    log_density = pm.sampling.jax.get_jaxified_logp(model)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(log_density)))(points)
    plain = interpreted(model.value_vars, [model.logp(), model.dlogp()])
    for number in range(2):
        value, gradient = plain(*(point[number] for point in points))
        np.testing.assert_allclose(values[number], value, rtol=1e-9)
        np.testing.assert_allclose(np.hstack([part[number] for part in gradients]), gradient, rtol=1e-6, atol=1e-7)


@pytest.mark.slow
def test_pytensors_own_gradient_compiles_for_jax(jax, rng):
    model = model_of(latent_form, True)
    point = [0.1, -1.0, 0.1, rng.normal(size=40), 0.2]
    outputs = [model.logp(), model.dlogp()]
    found = pytensor.function(model.value_vars, outputs, mode="JAX")(*point)
    for value, expected in zip(found, interpreted(model.value_vars, outputs)(*point), strict=True):
        np.testing.assert_allclose(value, expected, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["numpyro", "blackjax"])
def test_two_chains_find_a_gaussian_posterior(sampler, jax):
    with pm.Model():
        w = bn.BlockNNGP("w", cov_func=pm.gp.cov.Matern12(2, 0.3), graph=GRAPH, noncentered=True)
        pm.Normal("y", w, 1.0, observed=Y)
        idata = pm.sample(400, tune=200, chains=2, nuts_sampler=sampler, random_seed=0, progressbar=False)
    posterior_covariance = np.linalg.inv(oracle.precision(GRAPH, oracle.matern(SITES, ls=0.3)) + np.eye(40))
    draws = idata.posterior["w"].to_numpy().reshape(-1, 40)
    sds = np.sqrt(np.diag(posterior_covariance))
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - posterior_covariance @ Y), 0.2 * sds)
    np.testing.assert_allclose(draws.std(axis=0), sds, rtol=0.15)


@pytest.mark.slow
def test_importing_the_package_imports_neither_extra():
    code = "import sys, pymc_blocknngp; print(sorted({'jax', 'sklearn'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "[]"
