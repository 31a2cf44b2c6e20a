"""PyMC's ICAR, CAR and AR are integrated out, with the evidence and the posterior of dense algebra."""

import numpy as np
import pymc as pm
import pytest
from scipy import linalg, stats

import pymc_blocknngp as bn


def lattice(side):
    corners = np.indices((side, side)).reshape(2, -1).T
    return (np.abs(corners[:, None] - corners).sum(axis=2) == 1).astype(int)


def icar(side):
    touches = lattice(side)
    precision = (np.diag(touches.sum(axis=1)) - touches) / 0.8**2 + 1 / (0.001 * side**2) ** 2
    return pm.ICAR("u", touches, 0.8), np.zeros(side**2), precision


def car(alpha):
    touches = lattice(8)
    precision = 2.0 * (np.diag(touches.sum(axis=1)) - alpha * touches)
    return pm.CAR("u", np.full(64, 0.3), touches, alpha, 2.0), np.full(64, 0.3), precision


def autoregression(size):
    """x[t] = 0.2 + 0.5 x[t − 1] − 0.3 x[t − 2] + 0.7 ε, after two standard normals."""
    recursion = np.eye(size) - 0.5 * np.eye(size, k=-1) + 0.3 * np.eye(size, k=-2)
    recursion[1, 0] = 0
    is_later = np.arange(size) >= 2
    root = recursion / np.where(is_later, 0.7, 1)[:, None]
    u = pm.AR("u", [0.2, 0.5, -0.3], 0.7, constant=True, init_dist=pm.Normal.dist(0, 1, shape=2), shape=size)
    return u, linalg.solve_triangular(recursion, 0.2 * is_later, lower=True), root.T @ root


@pytest.mark.parametrize(("prior", "argument"), [(icar, 8), (icar, 33), (car, 0.9), (car, -0.5), (autoregression, 60)])
def test_the_posterior_is_that_of_dense_algebra(prior, argument, rng):
    """PyMC's densities lack constants, so the evidence is found from the model's own joint density at the mode."""
    with pm.Model() as model:
        u, prior_mean, prior_precision = prior(argument)
        y = rng.normal(size=len(prior_mean))
        y -= y.mean()
        pm.Normal("y", u, 0.5, observed=y)
    posterior = bn.sample_inla(2000, model=model, random_seed=0, progressbar=False).posterior
    covariance = np.linalg.inv(prior_precision + 4 * np.eye(len(y)))
    mean = covariance @ (prior_precision @ prior_mean + 4 * y)
    sds = np.sqrt(np.diag(covariance))
    draws = posterior["u"].to_numpy().reshape(-1, len(y))
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - mean), 0.1 * sds)
    np.testing.assert_allclose(draws.std(axis=0), sds, rtol=0.08)
    joint = model.compile_logp(mode="FAST_COMPILE")({"u": mean})
    evidence = joint - stats.multivariate_normal(mean, covariance).logpdf(mean)
    if len(y) > 1000:  # the sum is held at zero, so its narrow normal prior counts at its peak, and not by its integral
        evidence += 0.5 * np.log(len(y)) - np.log(0.001 * len(y) * np.sqrt(2 * np.pi))
    assert posterior.attrs["log_marginal_likelihood"] == pytest.approx(evidence, abs=0.01)


def test_a_cars_parameters_have_the_posterior_of_a_grid(rng):
    touches = lattice(9)
    degrees = np.diag(touches.sum(axis=1))
    y = rng.multivariate_normal(np.zeros(81), np.linalg.inv(degrees - 0.9 * touches) + 0.09 * np.eye(81))
    with pm.Model():
        u = pm.CAR("u", np.zeros(81), touches, pm.Uniform("alpha", 0, 1), pm.LogNormal("tau", 0, 1))
        pm.Normal("y", u, 0.3, observed=y)
        posterior = bn.sample_inla(4000, random_seed=0, progressbar=False).posterior
    alphas, log_taus = (axis.ravel() for axis in np.meshgrid(np.arange(0.0125, 1, 0.025), np.linspace(-1.5, 1.5, 25)))
    log_weights = stats.norm.logpdf(log_taus)
    for place, (alpha, log_tau) in enumerate(zip(alphas, log_taus, strict=True)):
        covariance = np.linalg.inv(np.exp(log_tau) * (degrees - alpha * touches)) + 0.09 * np.eye(81)
        log_weights[place] += stats.multivariate_normal(cov=covariance).logpdf(y)
    weights = np.exp(log_weights - log_weights.max())
    for draws, values in ((posterior["alpha"], alphas), (np.log(posterior["tau"]), log_taus)):
        assert abs(draws.mean() - np.average(values, weights=weights)) < 0.1 * draws.std()
