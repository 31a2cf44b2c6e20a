"""Expectation propagation against a dense one, written from the textbook, and finite differences."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_blocknngp as bn
from pymc_blocknngp.inference.engines.hyperposterior import LOOSE_TOLERANCE, HyperPosterior
from pymc_blocknngp.inference.marginal.choice import marginal_of
from pymc_blocknngp.inference.marginal.propagation import Propagation
from pymc_blocknngp.inference.structure.parsing import parse_model
from tests import cases, oracle

POINT = np.array([2.5, 0.35, 1.6])
rng = np.random.default_rng(4)
GRAPH = bn.multiscale_graph(rng.random((40, 2)), block_size=8, n_neighbors=40)
PRESENT, COUNTS, HEIGHTS = rng.random(40) < 0.25, rng.poisson(0.7, 40), rng.normal(size=40)
TWICE = np.arange(40).repeat(2)

# Each: the likelihood in PyMC, and its logarithm for each entry of the predictor, which lie along the first axis.
LIKELIHOODS = {
    "presences": (
        lambda eta, p: pm.Bernoulli("y", logit_p=eta, observed=PRESENT),
        lambda eta, p: -np.logaddexp(0, np.where(PRESENT[:, None], -eta, eta)),
    ),
    "index outside the link": (
        lambda eta, p: pm.Bernoulli("y", pt.sigmoid(eta)[TWICE], observed=PRESENT[TWICE]),
        lambda eta, p: -2 * np.logaddexp(0, np.where(PRESENT[:, None], -eta, eta)),
    ),
    "counts with a dispersion": (
        lambda eta, p: pm.NegativeBinomial("y", pt.exp(eta), p[2], observed=COUNTS),
        lambda eta, p: stats.nbinom.logpmf(COUNTS[:, None], p[2], special.expit(np.log(p[2]) - eta)),
    ),
    "beside normal data": (
        lambda eta, p: (
            pm.Bernoulli("y", logit_p=eta[:20], observed=PRESENT[:20]),
            pm.Normal("z", eta[20:], p[2], observed=HEIGHTS[20:]),
        ),
        lambda eta, p: np.vstack(
            [
                -np.logaddexp(0, np.where(PRESENT[:20, None], -eta[:20], eta[:20])),
                stats.norm.logpdf(HEIGHTS[20:, None], eta[20:], p[2]),
            ]
        ),
    ),
}


def dense_ep(p, loglik):
    """The log evidence and the mean, by cavities and site parameters (Rasmussen and Williams, section 3.6)."""
    prior, (tau, nu) = p[0] * oracle.matern(GRAPH.sites, ls=p[1]) + 1, np.array([[0.1], [0.0]]).repeat(40, axis=1)
    x = np.linspace(-8, 8, 321)
    for _ in range(60):
        covariance = np.linalg.inv(np.linalg.inv(prior) + np.diag(tau))
        mean, variance = covariance @ nu, np.diag(covariance)
        v = 1 / (1 / variance - tau)
        m = v * (mean / variance - nu)
        eta = m[:, None] + np.sqrt(v)[:, None] * x
        weights = np.exp(loglik(eta, p)) * stats.norm.pdf(x) * (x[1] - x[0])
        z = weights.sum(axis=1)
        first = (weights * eta).sum(axis=1) / z
        second = (weights * eta**2).sum(axis=1) / z - first**2
        tau, nu = 0.3 * tau + 0.7 * (1 / second - 1 / v), 0.3 * nu + 0.7 * (first / second - m / v)
    sites = stats.multivariate_normal(cov=prior + np.diag(1 / tau)).logpdf(nu / tau)
    return sites + (np.log(z) - stats.norm.logpdf(nu / tau, m, np.sqrt(v + 1 / tau))).sum(), mean


@pytest.mark.parametrize("backend", ["builtin", "iterative"])
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_evidence_its_gradient_and_the_mean(name, backend):
    with pm.Model() as model:
        p = pm.HalfFlat("p", shape=3, default_transform=None, initval=POINT)
        w = bn.BlockNNGP("w", cov_func=p[0] * pm.gp.cov.Matern12(2, p[1]), graph=GRAPH)
        LIKELIHOODS[name][0](w + pm.Normal("level"), p)
    posterior = HyperPosterior(parsed_model := parse_model(model), marginal_of(parsed_model.structure, backend))
    start = posterior.evaluate(0.7 * POINT)
    posterior.marginal = Propagation(posterior.marginal, start.state)
    state = posterior.marginal.evaluate(posterior.inputs(POINT), start.state, 1e-9)
    expected, mean = dense_ep(POINT, LIKELIHOODS[name][1])
    assert state.logp == pytest.approx(expected, abs=2e-3)
    np.testing.assert_allclose(state.point.eta, mean, atol=2e-3)
    slopes = oracle.gradient(lambda p: dense_ep(p, LIKELIHOODS[name][1])[0], POINT, 1e-3)
    np.testing.assert_allclose(posterior.gradient(start._replace(theta=POINT, state=state)), slopes, atol=5e-3)


@pytest.fixture(scope="module")
def sparse(survey):
    table = survey.assign(y=np.random.default_rng(1).logistic(size=120) < 3 * survey.w - 3 * survey.w.mean() - 2)
    return table.assign(many=np.random.default_rng(1).poisson(np.exp(5 + survey.w)))


def approximation(result):
    return result.idata.posterior.attrs["approximation"]


@pytest.mark.slow
def test_auto_corrects_presences_and_leaves_large_counts_alone(sparse, tmp_path):
    options = {"family": "bernoulli", "draws": 2000}  # with 100, the means' Monte Carlo error is as large as the margin
    auto, laplace = (cases.fit("y ~ 1", sparse, approximation=name, **options) for name in ("auto", "laplace"))
    assert (approximation(auto), approximation(laplace)) == ("ep", "laplace")
    assert auto.summary()["mean"]["sd"] > laplace.summary()["mean"]["sd"] + 0.2 * laplace.summary().sd["sd"]
    assert approximation(cases.fit("many ~ 1", sparse, family="poisson")) == "laplace"
    assert approximation(cases.fit("w ~ 1", sparse, approximation="ep")) == "exact"
    laplace.save(tmp_path / "fit.nc")
    assert bn.load(tmp_path / "fit.nc")._specification.approximation == "laplace"
    with auto.model:
        options = {"tune": 100, "chains": 1, "random_seed": 1, "progressbar": False, "approximation": "ep"}
        chain = bn.sample_collapsed(400, **options).posterior
    assert chain.attrs["approximation"] == "ep"
    assert np.sqrt(chain["variance"]).mean() == pytest.approx(auto.summary()["mean"]["sd"], rel=0.15)


def test_what_it_cannot_serve_is_named(sparse):
    with pytest.raises(ValueError, match="approximation must be one of"):
        cases.fit("y ~ 1", sparse, family="bernoulli", approximation="EP")
    with pytest.warns(UserWarning, match="not concave"):
        cases.fit("x ~ 1", sparse.assign(x=sparse.x**3), family="student_t", approximation="ep", fields={}, draws=5)


def test_a_loose_tolerance_holds_where_many_rows_share_each_degree_of_freedom():
    """Rare presences under a long range: each row's own error is tiny, but they all err in the same direction."""
    rng = np.random.default_rng(0)
    sites = rng.random((6000, 2))
    present = rng.logistic(size=6000) < -3.5 + 2 * np.sin(9 * sites[:, 0]) * np.cos(7 * sites[:, 1])
    with pm.Model() as model:
        cov = pm.LogNormal("variance") * pm.gp.cov.Matern12(2, pm.LogNormal("lengthscale"))
        w = bn.BlockNNGP("w", cov_func=cov, graph=bn.multiscale_graph(sites, block_size=16, n_neighbors=16))
        pm.Bernoulli("y", logit_p=pm.Normal("level", 0, 5) + w, observed=present)
    posterior, centre = HyperPosterior(parse_model(model)), np.array([1.5, -2.0])
    posterior.marginal = Propagation(posterior.marginal, posterior.evaluate(centre).state)
    near = posterior.evaluate(centre)
    for step in ([0.3, 0.1], [-0.3, -0.3], [0.0, 0.3]):
        posterior.tolerance = 1e-5
        settled = posterior.evaluate(centre + step, near).logp
        posterior.tolerance = LOOSE_TOLERANCE
        assert posterior.evaluate(centre + step, near).logp == pytest.approx(settled, abs=0.15)
