"""Draws of the fields and coefficients given the hyperparameters, against the dense normal conditional."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest

import pymc_blocknngp as bn
from pymc_blocknngp.inference.engines.hyperposterior import HyperPosterior
from pymc_blocknngp.inference.marginal.choice import marginal_of
from pymc_blocknngp.inference.structure.parsing import parse_model
from tests import oracle


@pytest.fixture(scope="module")
def case():
    """A field at 12 sites, and an intercept and a slope that are strongly correlated and differ in scale."""
    rng = np.random.default_rng(0)
    graph = bn.multiscale_graph(rng.random((12, 2)))
    design = np.column_stack([np.ones(12), rng.normal(50, 10, 12)])
    y = rng.normal(size=12)
    with pm.Model() as model:
        field = bn.BlockNNGP("w", cov_func=pm.gp.cov.Matern12(2, 0.3), graph=graph)
        pm.Normal("y", field + design @ pm.Normal("beta", 0, 4, shape=2), 0.5, observed=y)
    parsed_model = parse_model(model)
    marginal = marginal_of(parsed_model.structure)

    rows = np.hstack([np.eye(12), design])
    precision = rows.T @ rows / 0.25
    precision[:12, :12] += np.linalg.inv(oracle.matern(graph.sites, ls=0.3))
    precision[12:, 12:] += np.eye(2) / 16
    covariance = np.linalg.inv(precision)
    state = marginal.evaluate(parsed_model.filled([]))
    return SimpleNamespace(marginal=marginal, state=state, mean=covariance @ rows.T @ y / 0.25, covariance=covariance)


@pytest.mark.parametrize(
    "wanted", [np.array([12, 13]), np.array([13, 3, 12]), slice(None)], ids=["two", "mixed", "all"]
)
def test_the_wanted_entries_have_their_conditional_mean_and_covariance(case, wanted, rng):
    draws = case.marginal.sampler(case.state, rng)(10_000, wanted=wanted)
    root = np.linalg.cholesky(case.covariance[wanted][:, wanted])
    white = np.linalg.solve(root, (draws - case.mean[wanted]).T)
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=0.045)
    np.testing.assert_allclose(np.cov(white), np.eye(len(white)), atol=0.06)


def test_paired_draws_average_to_the_conditional_mean(case, rng):
    draws = case.marginal.drawing(case.state, rng, paired=True)(6)
    np.testing.assert_allclose(draws.mean(axis=0), case.mean, atol=1e-8)
    assert draws.std(axis=0).min() > 1e-3


def test_a_member_with_far_more_curvature_than_its_representative_is_carried():
    """Full steps of the chord method would overshoot, and each such draw would need a factorisation of its own."""
    rng = np.random.default_rng(0)
    graph = bn.multiscale_graph(rng.random((30, 2)))
    y = rng.gamma(5.0, size=30)
    with pm.Model() as model:
        field = bn.BlockNNGP("w", cov_func=pm.gp.cov.Matern12(2, 0.3), graph=graph)
        shape = pm.LogNormal("shape")
        pm.Gamma("y", shape, shape * pm.math.exp(-field), observed=y)
    posterior = HyperPosterior(parse_model(model))
    representative, member = (posterior.evaluate(np.log([value])).state for value in (1.0, 8.0))
    (mean,), _ = posterior.marginal.transport(representative).draw([member.inputs], rng)
    sds = np.sqrt(posterior.marginal.variances(member))
    assert np.abs((mean - member.point.z) / sds).max() < 0.3


def test_a_cluster_is_carried_even_if_its_first_members_lie_near_the_representative():
    """A factor outside the link acts as an intercept does, so a field drawn for another value of it is wrong."""
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        field = bn.BlockNNGP("w", cov_func=pm.gp.cov.Matern12(2, 0.3), graph=bn.multiscale_graph(rng.random((30, 2))))
        pm.Poisson("y", pm.LogNormal("rate") * pm.math.exp(field), observed=rng.poisson(50, 30))
    posterior = HyperPosterior(parse_model(model))
    transport = posterior.marginal.transport(posterior.evaluate(np.array([4.0])).state)
    for log_rates, expected in (([4.0, 4.01, 4.0, 4.5], True), ([4.0, 4.01] * 5, False), ([4.0] * 7 + [3.5], True)):
        members = [posterior.inputs(np.array([log_rate])) for log_rate in log_rates]
        assert transport.is_needed(members.__getitem__, len(members)) == expected
