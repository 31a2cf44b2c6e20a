"""Each value must stay with its own chain, site and coefficient."""

import numpy as np
import pymc as pm
import xarray as xr

import pymc_blocknngp as bn
from pymc_blocknngp.adapters.bridge.compat import new_trace
from pymc_blocknngp.inference.marginal.choice import marginal_of
from pymc_blocknngp.inference.structure.parsing import parse_model
from tests import cases, oracle

rng = np.random.default_rng(0)
SITES = rng.random((1200, 2))
Y = np.sin(5 * SITES[:, 0]) + 0.3 * rng.normal(size=1200)
COVARIANCE = pm.gp.cov.Matern12(2, 0.1)


def test_a_log_likelihood_belongs_to_its_own_chain_and_draw():
    levels = np.arange(6.0).reshape(2, 3)
    with pm.Model():
        graph = bn.multiscale_graph(SITES[:20])
        bn.BlockNNGP("y", pm.Normal("level"), cov_func=COVARIANCE, graph=graph, nugget=0.1, observed=Y[:20])
        posterior = xr.Dataset({"level": (("chain", "draw"), levels)}, {"chain": [0, 1], "draw": [0, 1, 2]})
        together = bn.compute_log_likelihood(new_trace({"posterior": posterior}), progressbar=False)
        second = new_trace({"posterior": cases.posterior(level=levels[1])})
        bn.compute_log_likelihood(second, progressbar=False)
    np.testing.assert_allclose(together.log_likelihood["y"][1], second.log_likelihood["y"][0])


def test_kriging_weights_each_site_by_its_own_noise():
    nuggets = np.where(SITES[:, 0] > 0.7, 0.01, 4.0)
    new = np.array([[0.9, 0.9], [0.85, 0.8]])
    with pm.Model():
        level = pm.Normal("level")
        bn.BlockNNGP("y", level, cov_func=COVARIANCE, graph=bn.multiscale_graph(SITES), nugget=nuggets, observed=Y)
        found = bn.predict(cases.posterior(level=[0.0]), new, progressbar=False)
    covariance = oracle.matern(np.vstack([SITES, new]), ls=0.1) + np.diag(np.append(nuggets, [0, 0]))
    mean, variance = oracle.krige(covariance, Y)
    np.testing.assert_allclose(found["mean"], mean, atol=0.01)
    np.testing.assert_allclose(found["sd"], np.sqrt(np.diag(variance)), rtol=0.01)


def test_correlated_coefficients_of_the_response_form_have_their_covariance():
    design = np.column_stack([np.ones(30), 50 + 10 * SITES[:30, 1]])
    with pm.Model() as model:
        mean = design @ pm.Normal("beta", 0, 4, shape=2)
        graph = bn.multiscale_graph(SITES[:30])
        bn.BlockNNGP("y", mean, cov_func=COVARIANCE, graph=graph, nugget=0.1, observed=Y[:30])
    parsed_model = parse_model(model)
    marginal = marginal_of(parsed_model.structure)
    draws = marginal.sampler(marginal.evaluate(parsed_model.inputs), np.random.default_rng(1))(20_000)
    of_data = design.T @ np.linalg.solve(oracle.matern(SITES[:30], ls=0.1) + 0.1 * np.eye(30), design)
    np.testing.assert_allclose(np.cov(draws.T), np.linalg.inv(of_data + np.eye(2) / 16), rtol=0.04)
