"""Every family against its definition, and its PyMC likelihood against its NumPy one."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_blocknngp as bn
from pymc_blocknngp.adapters.bridge.interpreter import interpreted
from pymc_blocknngp.regression.families.likelihoods import LogNegativeBinomial
from tests.regression.families.definitions import FAMILIES, definition, log_density, trials_of, typical

every_family = pytest.mark.parametrize("name", FAMILIES)


def case(name, eta, rng):
    family = FAMILIES[name]
    own, n = typical(family), trials_of(family)
    return family, own, n, definition(name, eta, own, n).rvs(random_state=rng).astype(float)


@every_family
def test_density_and_cdf(name, rng):
    family, own, n, y = case(name, eta := rng.normal(0.5, 1, 200), rng)
    exact = definition(name, eta, own, n)
    assert family.supports(y, n).all() and set(family.priors(y, 1.0)) == set(family.parameters)
    np.testing.assert_allclose(family.log_density(y, eta, own, n), log_density(exact, y), atol=1e-10)
    for values in (y, y - 1, y + 0.5):
        np.testing.assert_allclose(family.cdf(values, eta, own, n), exact.cdf(values), rtol=1e-8, atol=1e-14)


@every_family
def test_moments_and_draws(name, rng):
    family, own, n, y = case(name, eta := np.full(50_000, 0.4), rng)
    mean, variance = family.moments(0.4, own, n)
    for values, expected in ((y, mean), ((y - mean) ** 2, variance)):
        assert abs(values.mean() - expected) < 4 * stats.sem(values)
    assert stats.ks_2samp(family.simulate(rng, eta, own, n), y).pvalue > 1e-3


@every_family
def test_the_likelihood_its_derivatives_and_its_draws(name, rng):
    family, own, n, y = case(name, np.full(2000, 0.4), rng)
    eta = pt.dvector("eta")
    with pm.Model() as model:
        rv = family.observe("y", eta, {key: pt.constant(v, dtype="float64") for key, v in own.items()}, n, observed=y)
    terms = [pm.pytensorf.rewrite_pregrad(pm.logp(rv, model.rvs_to_values[rv]))]
    for _ in range(3):
        terms.append(pt.grad(terms[-1].sum(), eta))
    function, at = interpreted([eta], terms), np.linspace(-30, 30, 2000)
    found, up, down = function(at), function(at + 1e-4), function(at - 1e-4)
    assert np.isfinite(found).all()
    inside = np.abs(at) < (31 if name not in RELEASED else 12)  # PyMC's own lose digits further out
    np.testing.assert_allclose(found[0][inside], family.log_density(y, at, own, n)[inside], rtol=1e-8, atol=1e-8)
    for k in range(3):
        np.testing.assert_allclose(found[k + 1][inside], (up[k] - down[k])[inside] / 2e-4, rtol=1e-4, atol=1e-5)
    (drawn,) = interpreted([eta], [rv], seed=1)(np.full(2000, 0.4))
    assert stats.ks_2samp(family.scores[drawn] if family.has_classes else drawn, y).pvalue > 1e-3


RELEASED = list(FAMILIES)[:7]
UNBOUNDED_COUNTS = [name for name in FAMILIES if FAMILIES[name].is_count and name not in ("bernoulli", "ordinal")]


@pytest.mark.parametrize("name", UNBOUNDED_COUNTS)
def test_counts_beyond_32_bits(name):
    family, y = FAMILIES[name], np.array([5e9, 6e9])
    eta, n = (np.zeros(2), np.array([10**10] * 2)) if family.has_trials else (np.log(y), 1)
    with pm.Model() as model:
        family.observe("y", pt.as_tensor(eta), typical(family), n, observed=y)
    found = interpreted([], model.logp(sum=False))()[0]
    np.testing.assert_allclose(found, family.log_density(y, eta, typical(family), n), rtol=1e-4)


@pytest.mark.parametrize("name", list(FAMILIES)[7:])
def test_a_collapsed_model_has_the_right_gradient(name, rng):
    family, _, n, y = case(name, rng.normal(0.4, 0.5, 30), rng)
    with pm.Model() as model:
        own = {key: prior.add(key) for key, prior in family.priors(y, 1.0).items()}
        cov = pm.HalfNormal("sd") ** 2 * pm.gp.cov.Matern12(2, ls=0.3)
        w = bn.BlockNNGP("w", cov_func=cov, graph=bn.multiscale_graph(rng.random((30, 2))))
        family.observe("y", pm.Normal("level") + w, own, n, observed=y)
    small = bn.collapse(model)
    function = interpreted(small.value_vars, [small.logp(), small.dlogp()])
    at = np.full(len(small.value_vars), 0.2)
    steps = [function(*at + h)[0] - function(*at - h)[0] for h in 1e-4 * np.eye(len(at))]
    np.testing.assert_allclose(function(*at)[1], np.array(steps) / 2e-4, rtol=1e-4, atol=1e-4, equal_nan=False)


@pytest.mark.parametrize("alpha", [0.01, 3.0, 900.0, 2e4, 1e7, 1e15])
def test_the_negative_binomial_keeps_its_digits_as_it_nears_the_poisson(alpha):
    y, mean = np.arange(40), 6.0
    ratios = (alpha + y[:-1]) / (y[:-1] + 1) * mean / (alpha + mean)  # of each probability to the one before
    expected = -alpha * np.log1p(mean / alpha) + np.append(0, np.cumsum(np.log(ratios)))
    found = pm.logp(LogNegativeBinomial.dist(np.log(mean), alpha), y).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(found, expected, atol=1e-8)
