"""Observations with two linear predictors, against dense algebra, quadrature and finite differences."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, special, stats

import pymc_blocknngp as bn
from pymc_blocknngp.inference.diagnostics.cavity import _left_out_logp, cavity_moments
from pymc_blocknngp.inference.engines.hyperposterior import HyperPosterior
from pymc_blocknngp.inference.marginal import paired
from pymc_blocknngp.inference.marginal.choice import marginal_of
from pymc_blocknngp.inference.marginal.tilted import Marginals
from pymc_blocknngp.inference.structure.parsing import parse_model
from tests import oracle

N = 24
POINT = np.array([0.8, 0.35, 0.3, 3.0])  # a variance, a lengthscale, the second field's multiplier, and a shape
rng = np.random.default_rng(5)
GRAPH = bn.multiscale_graph(rng.random((N, 2)), block_size=8, n_neighbors=N)
HEIGHTS = rng.normal(size=N)
CATCHES = rng.gamma(2.0, size=N) * (rng.random(N) < 0.6)
IS_POSITIVE = CATCHES > 0


def poisson_link(count, weight, p):
    """The Poisson-link model as a user might write it, with one observed variable for each part."""
    probability = 1 - pt.exp(-pt.exp(count))
    pm.Bernoulli("present", probability, observed=IS_POSITIVE)
    count, weight = count[IS_POSITIVE], weight[IS_POSITIVE]
    mean = pt.exp(count + weight) / (1 - pt.exp(-pt.exp(count)))
    pm.Gamma("y", p[3], p[3] / mean, observed=CATCHES[IS_POSITIVE])


def poisson_link_density(count, weight, p):
    probability = -np.expm1(-np.exp(count))
    if_positive = stats.gamma.logpdf(CATCHES + ~IS_POSITIVE, p[3], scale=np.exp(count + weight) / probability / p[3])
    return np.where(IS_POSITIVE, np.log(probability) + if_positive, -np.exp(count))


# Each: the likelihood in PyMC, and its logarithm for predictors whose last axis is the observations'.
LIKELIHOODS = {
    "dispersion": (
        lambda mean, log_sd, p: pm.StudentT("y", nu=10 * p[3], mu=mean, sigma=pt.exp(log_sd), observed=HEIGHTS),
        lambda mean, log_sd, p: stats.t.logpdf(HEIGHTS, 10 * p[3], mean, np.exp(log_sd)),
    ),
    "normal": (
        lambda mean, log_sd, p: pm.Normal("y", mean, pt.exp(log_sd), observed=HEIGHTS),
        lambda mean, log_sd, p: stats.norm.logpdf(HEIGHTS, mean, np.exp(log_sd)),
    ),
    "poisson link": (poisson_link, poisson_link_density),
}


def model_of(name):
    with pm.Model() as model:
        p = pm.HalfFlat("p", shape=4, default_transform=None, initval=POINT)
        w = bn.BlockNNGP("w", cov_func=p[0] * pm.gp.cov.Matern12(2, p[1]), graph=GRAPH)
        v = bn.BlockNNGP("v", cov_func=pm.gp.cov.Matern12(2, 0.5), graph=GRAPH)
        LIKELIHOODS[name][0](pm.Normal("a") + w, pm.Normal("b", 0, 0.5) + p[2] * v, p)
    return model


def prior_covariance(p):
    """Of the first predictors and then the second ones."""
    first = p[0] * oracle.matern(GRAPH.sites, ls=p[1]) + 1
    return linalg.block_diag(first, p[2] ** 2 * oracle.matern(GRAPH.sites, ls=0.5) + 0.25)


def dense_ep(name, p):
    """The log evidence, and each pair's cavity with the log of its likelihood's mean there. A pair has a 2 × 2 site."""
    precision = np.linalg.inv(prior_covariance(p))
    index = np.column_stack([np.arange(N), N + np.arange(N)])
    blocks = (index[:, :, None], index[:, None])
    line = np.linspace(-6, 6, 41)
    scores = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    log_weights = special.log_softmax(-0.5 * (scores**2).sum(axis=1))[:, None]
    site_precisions, site_shifts = np.tile(0.3 * np.eye(2), (N, 1, 1)), np.zeros((N, 2))
    for _ in range(50):
        whole = precision.copy()
        whole[blocks] += site_precisions
        covariance = np.linalg.inv(whole)
        mean = covariance @ site_shifts.T.ravel()
        marginal_precisions = np.linalg.inv(covariance[blocks])
        marginal_shifts = np.einsum("nij,nj->ni", marginal_precisions, mean[index])
        cavity_covariances = np.linalg.inv(marginal_precisions - site_precisions)
        cavity_means = np.einsum("nij,nj->ni", cavity_covariances, marginal_shifts - site_shifts)
        eta = cavity_means + np.einsum("nij,qj->qni", np.linalg.cholesky(cavity_covariances), scores)
        terms = log_weights + LIKELIHOODS[name][1](eta[..., 0], eta[..., 1], p)
        log_z = special.logsumexp(terms, axis=0)
        weights = np.exp(terms - log_z)
        first = np.einsum("qn,qni->ni", weights, eta)
        tilted_precisions = np.linalg.inv(np.einsum("qn,qni,qnj->nij", weights, eta - first, eta - first))
        site_precisions += 0.5 * (tilted_precisions - marginal_precisions)
        site_shifts += 0.5 * (np.einsum("nij,nj->ni", tilted_precisions, first) - marginal_shifts)

    def log_partition(means, covariances):
        quadratic = (means * np.linalg.solve(covariances, means[..., None])[..., 0]).sum(axis=-1)
        return 0.5 * np.sum(quadratic + np.linalg.slogdet(covariances)[1])

    evidence = log_partition(mean, covariance) + 0.5 * np.linalg.slogdet(precision)[1] + log_z.sum()
    evidence += log_partition(cavity_means, cavity_covariances) - log_partition(mean[index], covariance[blocks])
    return evidence, cavity_means, cavity_covariances, log_z


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_evidence_its_gradient_and_leaving_one_out(name):
    """Under a field in the dispersion, the sweeps pass through states of a higher divergence on these data."""
    parsed_model = parse_model(model_of(name))
    posterior = HyperPosterior(parsed_model, marginal_of(parsed_model.structure))
    posterior.tolerance = 1e-9
    at = posterior.evaluate(POINT)
    evidence, cavity_means, cavity_covariances, left_out = dense_ep(name, POINT)
    assert abs(at.logp - evidence) < 0.01
    expected = oracle.gradient(lambda p: posterior.evaluate(p, at).logp, POINT, step=1e-3)
    np.testing.assert_allclose(posterior.gradient(at), expected, rtol=0.02, atol=0.02)
    if name == "poisson link":  # it has two observed variables, which are left out separately
        return

    point = at.state.point
    variances = posterior.marginal.variances(at.state)
    marginals = Marginals(point.eta, variances, point.derivatives.slope, point.derivatives.curvature)
    ((part, _, psi),) = posterior.marginal.likelihood.each(at.state.inputs.psi)
    means, variances = cavity_moments(part, marginals)
    if parsed_model.structure.predictor.pattern[0, :N].nnz == 0:  # the parser may take the two in either order
        cavity_means, cavity_covariances = cavity_means[:, ::-1], cavity_covariances[:, ::-1, ::-1]
    np.testing.assert_allclose(means, np.append(cavity_means.T, cavity_means.sum(axis=1)), atol=0.01)
    of_sums = cavity_covariances.sum(axis=(1, 2))
    np.testing.assert_allclose(variances, np.append(cavity_covariances[:, [0, 1], [0, 1]].T, of_sums), rtol=0.02)
    np.testing.assert_allclose(_left_out_logp(part, psi, np.arange(N), marginals), left_out, rtol=1e-3, atol=0.01)


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_rough_fields_with_no_joint_mode_give_the_same_evidence_in_any_unit(unit):
    rng = np.random.default_rng(1)
    graph = bn.multiscale_graph(rng.random((100, 2)), block_size=8, n_neighbors=16)
    y = rng.normal(size=100)

    def log_evidence(unit):
        with pm.Model() as model:
            w = bn.BlockNNGP("w", cov_func=unit**2 * pm.gp.cov.Matern12(2, 0.1), graph=graph)
            v = bn.BlockNNGP("v", cov_func=pm.gp.cov.Matern12(2, 0.3), graph=graph)
            pm.Normal("y", w, pt.exp(pm.Normal("b", 0, 3) + np.log(unit) + v), observed=unit * y)
        posterior = HyperPosterior(parse_model(model))
        at = posterior.evaluate(posterior.start)
        assert posterior.marginal.settles(at.state)
        return at.logp + 100 * np.log(unit)

    assert abs(log_evidence(unit) - log_evidence(1.0)) < 0.05


@given(st.integers(0, 2**32 - 1), st.floats(-3, 3))
def test_three_rows_hold_any_quadratic_form_and_covariance(seed, log_unit):
    rng = np.random.default_rng(seed)
    units = np.array([10.0**log_unit, 1.0])
    matrices = rng.normal(size=(5, 2, 2))
    curvatures = (matrices + matrices.mT) / np.outer(units, units)
    pairs = rng.normal(size=(5, 2)) * units
    weights = paired.weights_on_rows(curvatures)
    form = np.einsum("ni,nij,nj->", pairs, curvatures, pairs)
    np.testing.assert_allclose(weights @ paired.values_on_rows(pairs) ** 2, form, atol=1e-8)

    positive = paired.curvatures_of(paired.positive_weights(weights))
    assert (np.linalg.eigvalsh(positive * np.outer(units, units)) > 0).all()
    white = np.kron(np.eye(3), np.ones(5))  # the rows' three directions in turn
    gradients = np.array([paired.gradients_of(row) for row in paired.noisy_slopes(weights, white)])
    np.testing.assert_allclose(np.einsum("kni,knj->nij", gradients, gradients), positive, rtol=1e-6)

    covariances = matrices @ matrices.mT * np.outer(units, units)
    roots = paired.covariance_roots(paired.variances_on_rows(covariances))
    np.testing.assert_allclose(roots @ roots.mT, covariances, rtol=1e-6, atol=1e-8)


def test_a_field_in_the_noise_is_fitted_predicted_and_checked():
    rng = np.random.default_rng(1)
    sites = rng.random((150, 2))
    log_sd = -1 + 2 * (sites[:, 0] - 0.5)
    y = np.sin(4 * sites[:, 1]) + np.exp(log_sd) * rng.normal(size=150)
    graph = bn.multiscale_graph(sites, block_size=8, n_neighbors=16)
    with pm.Model():
        w = bn.BlockNNGP("w", cov_func=pm.gp.cov.Matern32(2, 0.6), graph=graph)
        v = bn.BlockNNGP("v", cov_func=pm.LogNormal("variance", -0.5, 0.3) * pm.gp.cov.Matern32(2, 1.0), graph=graph)
        pm.Normal("y", w, pt.exp(pm.Normal("b") + v), observed=y)
        idata = bn.sample_inla(40, random_seed=0, progressbar=False)
        noise_field = bn.predict(idata, sites, field="v", progressbar=False)
        bn.compute_log_likelihood(idata, replicates=True, progressbar=False)
        for refused in ({"backend": "iterative"}, {"approximation": "laplace"}):
            with pytest.raises(ValueError, match="two linear predictors"):
                bn.sample_inla(**refused, progressbar=False)
    assert np.corrcoef(noise_field["mean"], log_sd)[0, 1] > 0.9
    true_density = stats.norm.logpdf(y, np.sin(4 * sites[:, 1]), np.exp(log_sd)).mean()
    assert true_density - 0.2 < float(idata.log_likelihood["y"].mean()) < true_density
    replicates = idata.posterior_predictive["y"].std(("chain", "draw"))
    assert 0.9 < np.median(replicates / np.exp(log_sd)) < 1.3
