"""The maps of a hyperparameters' posterior and the search for its mode, in a model that has a dense density."""

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, special, stats

import pymc_blocknngp as bn
from pymc_blocknngp.inference.engines.hyperposterior import Correction, HyperPosterior
from pymc_blocknngp.inference.engines.mode import find_mode, no_progress
from pymc_blocknngp.inference.structure.parsing import parse_model
from tests import oracle

SITES = np.random.default_rng(0).random((25, 2))
Y = oracle.simulate(np.random.default_rng(1), oracle.matern(SITES, ls=0.3))


def dense_logp(theta):
    """Return the log posterior of the log variance, and of the logit of the lengthscale's place in its range."""
    share = special.expit(theta[1])
    covariance = np.exp(theta[0]) * oracle.matern(SITES, ls=0.1 + 0.5 * share) + 0.25 * np.eye(25)
    log_prior = stats.norm.logpdf(theta[0]) + np.log(share * (1 - share))
    return log_prior + stats.multivariate_normal(cov=covariance).logpdf(Y)


@pytest.fixture(scope="module")
def posterior():
    with pm.Model() as model:
        variance = pm.LogNormal("variance")
        covariance = variance * pm.gp.cov.Matern12(2, pm.Uniform("ls", 0.1, 0.6))
        pm.Normal("y", bn.BlockNNGP("w", cov_func=covariance, graph=bn.multiscale_graph(SITES)), 0.5, observed=Y)
    return HyperPosterior(parse_model(model))


def test_draws_go_to_their_own_scales_and_back(posterior, rng):
    thetas = rng.normal(size=(4, 2))
    values = {"variance": np.exp(thetas[:, 0]), "ls": 0.1 + 0.5 * special.expit(thetas[:, 1])}
    np.testing.assert_allclose(posterior.constrained(thetas)["ls"], values["ls"])
    np.testing.assert_allclose(posterior.unconstrained(values), thetas, atol=1e-6)


def test_a_correction_enters_both_the_density_and_its_gradient(posterior, monkeypatch):
    correction = Correction(np.zeros(2), np.array([[1.0, 0], [0.5, 2]]), height=3.0, slopes=np.array([0.4, -1]))
    monkeypatch.setattr(posterior, "correction", correction)

    def expected(theta):
        return dense_logp(theta) + correction.value(theta)

    evaluation = posterior.evaluate(np.array([0.3, -0.8]))
    assert evaluation.logp == pytest.approx(expected(evaluation.theta), abs=1e-5)
    np.testing.assert_allclose(posterior.gradient(evaluation), oracle.gradient(expected, evaluation.theta), atol=1e-5)


def test_the_mode_and_its_curvature_are_found_from_far_away(posterior):
    mode = find_mode(posterior, no_progress, start=np.array([4.0, -5.0]))
    best = optimize.minimize(lambda theta: -dense_logp(theta), np.zeros(2)).x
    assert mode.found and mode.distance_to(best) < 0.15
    hessian = oracle.gradient(lambda theta: oracle.gradient(dense_logp, theta, 1e-3), best, 1e-3)
    np.testing.assert_allclose(-mode.root.T @ hessian @ mode.root, np.eye(2), atol=0.15)
