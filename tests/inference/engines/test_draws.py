"""INLA's draws lie in the support, and each field goes with its own covariance."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_blocknngp as bn
from tests.cases import fit, posterior, predict

QUIET = {"random_seed": 0, "progressbar": False}
LINE = np.linspace(0, 10, 40)[:, None]
BEYOND = np.array([[-1.5], [5.1], [11.5]])


def squared_exponential(a, b, sd=3.0, ls=1.5):
    return sd**2 * np.exp(-0.5 * ((a - b.T) / ls) ** 2)


@pytest.mark.filterwarnings("ignore:INLA")
def test_draws_stop_at_a_wall_that_the_prior_does_not_know():
    y = np.sin(LINE[:, 0]) + 0.01 * np.random.default_rng(0).normal(size=40)
    with pm.Model():
        cov = bn.Matern(1, 2.0, nu=pm.Normal("nu", 24, 2))
        bn.BlockNNGP("y", cov_func=cov, graph=bn.multiscale_graph(LINE), nugget=1e-4, observed=y)
        nu = bn.sample_inla(200, **QUIET).posterior["nu"]
    assert nu.size == 800 and 24.9 < nu.max() <= 25


def test_a_fits_smoothness_is_sampled_within_its_bounds():
    table = pd.DataFrame(np.random.default_rng(0).random((150, 2)), columns=["e", "n"])
    table["y"] = np.sin(4 * table.e) * table.n + 1e-3 * np.random.default_rng(1).normal(size=150)
    result = fit("y ~ 1", table, cov="matern", priors={"nu": pm.LogNormal.dist(3.5, 0.3)})
    assert 22 < result.idata.posterior["nu"].max() < 25 and np.isfinite(predict(result, table[:5])).all(axis=None)


def smooth_model():
    rng = np.random.default_rng(2)
    y = rng.multivariate_normal(np.zeros(40), squared_exponential(LINE, LINE)) + rng.normal(size=40)
    with pm.Model() as model:
        cov = 9.0 * pm.gp.cov.ExpQuad(1, pm.Gamma("ls", 3, 2))
        pm.Normal("y", bn.BlockNNGP("f", cov_func=cov, graph=bn.multiscale_graph(LINE)), 1, observed=y)
    return model, y


def test_a_very_smooth_field_is_predicted_as_by_dense_algebra():
    model, y = smooth_model()
    idata = bn.sample_inla(250, model=model, **QUIET)
    means, variances = [], []
    for ls in idata.posterior["ls"].values.ravel():
        across = squared_exponential(BEYOND, LINE, ls=ls)
        weights = across @ np.linalg.inv(squared_exponential(LINE, LINE, ls=ls) + np.eye(40))
        means.append(weights @ y)
        variances.append(9 - (weights * across).sum(axis=1))
    found = bn.predict(idata, BEYOND, model=model, progressbar=False)
    np.testing.assert_allclose(found["sd"], np.sqrt(np.mean(variances, axis=0) + np.var(means, axis=0)), rtol=0.08)


def test_exact_draws_of_a_very_smooth_field_do_not_share_a_covariance(monkeypatch):
    """A small budget stands for a large job. The field is drawn from its prior, so the sd is the prior's."""
    monkeypatch.setattr("pymc_blocknngp.inference.prediction.streaming.KRIGING_BUDGET", 0.0)
    model = smooth_model()[0]
    lengthscales, fields = pm.draw([model["ls"], model["f"]], 400, random_seed=0, mode="FAST_COMPILE")
    found = bn.predict(posterior(ls=lengthscales, f=fields), BEYOND, model=model, progressbar=False)
    np.testing.assert_allclose(found["sd"], 3, rtol=0.12)
