"""`Tweedie` against a Poisson number of Gamma variables."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_blocknngp as bn
from pymc_blocknngp.adapters.bridge.interpreter import interpreted
from pymc_blocknngp.regression.families.catalogue import FAMILIES
from tests.regression.families.definitions import CompoundPoisson


@pytest.fixture(scope="module")
def functions():
    y, *parameters = inputs = pt.dscalars("y", "mu", "phi", "power")
    values = [each(bn.Tweedie.dist(*parameters), y) for each in (pm.logp, pm.logcdf)]
    return [interpreted(inputs, [value, *pt.grad(value, inputs)]) for value in values]


@pytest.mark.parametrize("power", [1.05, 1.3, 1.5, 1.8, 1.95])
def test_density_and_cdf_over_the_whole_range(power, functions):
    for y in 10.0 ** np.arange(-6, 7, 2):
        for variation in (3e-6, 2e-5, 1e-3, 0.05, 1, 30):  # φ y^(p−2), on both sides of the saddlepoint's limit
            for z in (-3, 0.1, 2):
                mu, phi = y * np.exp(z * min(variation, 1) ** 0.5), variation * y ** (2 - power)
                peak = 1 / (variation * (2 - power))
                counts = np.arange(max(1, int(peak - 12 * peak**0.5)), int(peak + 12 * peak**0.5) + 60)
                exact, rounding = CompoundPoisson(mu, phi, power, counts), 1e-10 + 3e-14 * peak / (power - 1)
                assert abs(functions[0](y, mu, phi, power)[0] - exact.logpdf(y)) < rounding
                if variation > 1e-4:
                    found = FAMILIES["tweedie"].cdf(y, np.log(mu), {"phi": phi, "power": power}, 1)
                    np.testing.assert_allclose(found, exact.cdf(y), rtol=1e-7)


@pytest.mark.parametrize("at", [(2, 3, 1.5, 1.4), (1e-4, 1, 9, 1.9), (900, 890, 0.1, 1.1), (50, 50.1, 2e-5, 1.5)])
def test_gradients(at, functions):
    at = np.array(at, float)
    for function, exact in zip(
        functions[: 1 + (at[2] > 1e-3)], (CompoundPoisson.logpdf, CompoundPoisson.cdf), strict=False
    ):
        value, *gradient = function(*at)
        steps = [(function(*at * (1 + h))[0] - function(*at * (1 - h))[0]) / 2e-5 for h in 1e-5 * np.eye(4)]
        np.testing.assert_allclose(gradient * at, steps, rtol=2e-4, atol=1e-6)
        if at[0] < 10:
            expected = exact(CompoundPoisson(*at[1:]), at[0])
            np.testing.assert_allclose(value, expected if function is functions[0] else np.log(expected))


def test_edges(functions):
    for function in functions:
        np.testing.assert_allclose(function(0, 4, 2, 1.5)[0], -2)
        assert np.isfinite(function(0, 4, 2, 1.5)).all()
        for bad in [(-1, 1, 1, 1.5), (1, -1, 1, 1.5), (1, 1, 0, 1.5), (1, 1, 1, 1), (1, 1, 1, 2)]:
            assert function(*bad)[0] == -np.inf
    with pytest.raises(ValueError, match="power must be strictly between 1 and 2; got 2"):
        bn.Tweedie.dist(1, 1, 2)
    rv = bn.Tweedie.dist([1.0, 2.0], [[1.0], [2.0], [3.0]], 1.5)
    assert interpreted([], [pm.distributions.distribution.support_point(rv)])()[0].tolist() == [[1, 2]] * 3


@pytest.mark.slow
def test_nutpie_recovers_the_parameters(rng):
    truth = {"mu": 3.0, "phi": 2.0, "power": 1.4}
    y = CompoundPoisson(np.full(500, 3.0), 2, 1.4).rvs(rng)
    with pm.Model():
        bn.Tweedie("y", pm.LogNormal("mu"), pm.LogNormal("phi"), pm.Uniform("power", 1.05, 1.95), observed=y)
        trace = pm.sample(200, tune=200, chains=1, nuts_sampler="nutpie", random_seed=1, progressbar=False)
        new = pm.sample_posterior_predictive(trace, random_seed=1, progressbar=False).posterior_predictive["y"]
    for name, value in truth.items():
        assert abs(trace.posterior[name].mean() - value) < 3.5 * trace.posterior[name].std()
    assert abs((new == 0).mean() - np.mean(y == 0)) < 0.04
