"""The links beside the default ones, against their definitions."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_blocknngp.adapters.bridge.interpreter import interpreted
from pymc_blocknngp.inference.prediction.mixture import Mixture
from pymc_blocknngp.inference.structure.parsing import parse_model
from pymc_blocknngp.inference.structure.predictor import PredictorMarker
from pymc_blocknngp.regression.families import knee
from pymc_blocknngp.regression.families.catalogue import FAMILIES, family_with_link

PROBABILITY = {"probit": stats.norm, "cloglog": stats.gumbel_l}  # whose cdf is the inverse link
POSITIVE_PARTS = {
    "hurdle_gamma": ("shape", 3.0, lambda mean: stats.gamma(3.0, scale=mean / 3)),
    "hurdle_lognormal": ("sigma", 0.6, lambda mean: stats.lognorm(0.6, scale=mean * np.exp(-0.18))),
}


def engines_derivatives(family, y, eta, parameters=None, trials=1.0, offset=0.0):
    """ℓ and its derivatives, as the engines get them from the family's PyMC likelihood."""
    with pm.Model() as model:
        predictor = PredictorMarker()(pm.Normal("eta", shape=len(y)))
        variables = {name: pt.constant(np.float64(value)) for name, value in (parameters or {}).items()}
        family.add_likelihood("y", [predictor], np.full(len(y), offset), variables, trials, y)
    parsed_model = parse_model(model)
    return parsed_model.structure.likelihood.derivatives(eta, parsed_model.inputs.psi)


def assert_derivatives(found, log_density, eta):
    below, at, above = (log_density(eta + step) for step in (-1e-3, 0, 1e-3))
    np.testing.assert_allclose(found.pointwise, at, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(found.slope, (above - below) / 2e-3, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(found.curvature, (2 * at - above - below) / 1e-6, rtol=1e-4, atol=1e-5)
    assert np.isfinite(found.skew).all()


@pytest.mark.parametrize("link", PROBABILITY)
@pytest.mark.parametrize("name", ["bernoulli", "binomial"])
def test_a_probability_link_keeps_its_digits_in_both_tails(name, link):
    trials = 1 if name == "bernoulli" else 5
    eta = np.tile([-45, -13, -11, -3, 0.0, 1.0, 3.9, 4.1, 8.0, 13.0], 2)
    y = np.repeat([0.0, min(trials, 3)], 10)
    law = PROBABILITY[link]

    def log_density(eta):
        log_success = np.where(eta < -30, eta, law.logcdf(eta)) if link == "cloglog" else law.logcdf(eta)
        return np.log(special.comb(trials, y)) + y * log_success + (trials - y) * law.logsf(eta)

    family = family_with_link(name, link)
    np.testing.assert_allclose(family.log_density(y, eta, {}, trials), log_density(eta), rtol=1e-9, atol=1e-12)
    assert_derivatives(engines_derivatives(family, y, eta, trials=trials), log_density, eta)


@pytest.mark.parametrize("link", PROBABILITY)
@pytest.mark.parametrize("sd", [0.2, 0.7, 3.0])
def test_predictions_under_a_probability_link(link, sd):
    eta = stats.norm(0.4, sd)
    inverse = PROBABILITY[link].cdf
    mixture = Mixture(np.ones(1), np.array([[0.4]]), np.array([[sd**2]]))
    grid = eta.ppf((np.arange(200_000) + 0.5) / 200_000)
    p = inverse(grid)
    for name, own, law in (
        ("binomial", {}, stats.binom(6, p)),
        ("beta_binomial", {"precision": np.array([[5.0]])}, stats.betabinom(6, 5 * p + 1e-12, 5 * (1 - p) + 1e-12)),
    ):
        predictive = family_with_link(name, link).predictive([mixture], own, 6.0)
        found = predictive.summary("mean", 0.8, np.array([0.7]))
        expected = [p.mean(), p.std(), *inverse(eta.interval(0.8)), np.mean(p > 0.7)]
        np.testing.assert_allclose(np.ravel(list(found.values())), expected, atol=1e-4)
        np.testing.assert_allclose(np.exp(predictive.log_density(np.array([2.0]))), law.pmf(2).mean(), rtol=1e-3)
        np.testing.assert_allclose(predictive.cdf(np.array([1.0]))[1], (law.pmf(0) + law.pmf(1)).mean(), atol=1e-4)
        variance = law.var().mean() + law.mean().var()
        np.testing.assert_allclose(predictive.summary("response", 0.8, None)["sd"] ** 2, variance, rtol=1e-3)


def softplus_mean(eta, k, offset):
    return np.exp(offset) * k * np.logaddexp(0, eta - offset - np.log(k))


def test_the_softplus_likelihood():
    eta = np.array([-60, -28, -3, 0.5, 2.0, 4.0, 30.0, 900.0])
    y = np.array([1.0, 0, 2, 0, 7, 30, 100, 5000])
    found = engines_derivatives(family_with_link("poisson", "softplus"), y, eta, {"knee": 3.0}, offset=0.7)
    assert_derivatives(found, lambda eta: stats.poisson.logpmf(y, softplus_mean(eta, 3.0, 0.7)), eta)


@pytest.mark.parametrize("sd", [0.3, 1.0, 2.0])
@pytest.mark.parametrize("level", [-6.0, 1.0, 6.0])
def test_the_distribution_of_a_softplus_mean(level, sd):
    knees = np.array([2.0, 2.3])
    mixture = Mixture(np.array([0.5, 0.5]), np.array([[level + 0.3, level]]), np.full((1, 2), sd**2))
    scores = special.ndtri((np.arange(400_000) + 0.5) / 400_000)[:, None]
    means = softplus_mean(mixture.means + sd * scores, knees, 0.7)
    log_means = knee.log_mean_mixture(mixture, knees, np.array([0.7]))
    found = FAMILIES["poisson"].predictive([log_means], {}, 1.0).summary("mean", 0.9, None)
    np.testing.assert_allclose(found["mean"], means.mean(), rtol=0.002)
    np.testing.assert_allclose(found["sd"], means.std(), rtol=0.025 * max(1, sd**2))  # as docs/families.md says
    np.testing.assert_allclose([np.mean(means < found[end]) for end in ("lower", "upper")], [0.05, 0.95], atol=0.015)


def test_strata_follow_the_knee():
    strata = knee.knee_strata(np.arange(24.0, 0, -1))
    np.testing.assert_array_equal(strata.labels, np.arange(23, -1, -1) // 2)
    np.testing.assert_allclose(strata.knees[:2], [stats.hmean([1, 2]), stats.hmean([3, 4])])


@pytest.mark.parametrize("name", POSITIVE_PARTS)
def test_the_poisson_link_against_its_definition(name, rng):
    family = family_with_link(name, "poisson")
    parameter, value, positive = POSITIVE_PARTS[name]
    covariance = np.array([[0.3, -0.25], [-0.25, 0.6]])
    log_weight, log_count = rng.multivariate_normal([1.0, -0.3], covariance, 200_000).T
    p = -np.expm1(-np.exp(log_count))
    mean = np.exp(log_weight + log_count)
    y = positive(mean / p).rvs(random_state=rng) * (rng.random(len(p)) < p)

    def log_density(value):
        return np.where(value > 0, np.log(p) + positive(mean / p).logpdf(value + (value == 0)), -np.exp(log_count))

    distribution = family.distribution.dist(log_weight, log_count, value)
    logp, from_pymc = interpreted([], [pm.logp(distribution, y), distribution], seed=0)()
    np.testing.assert_allclose(logp, log_density(y), rtol=1e-7, atol=1e-9)
    own = {parameter: np.array([[value]])}
    predictors = family.law_predictors([log_weight[:, None], log_count[:, None]], np.zeros(len(y)), own)
    np.testing.assert_allclose(family.expected(predictors, own)[:, 0], mean)
    for simulated in (from_pymc, family.new_observations(rng, predictors, own, 1.0)[:, 0]):
        assert stats.ks_2samp(simulated, y).pvalue > 1e-3

    moments = [(0.7, covariance.sum()), (-0.3, 0.6), (1.0, 0.3)]
    predictive = family.predictive(
        [Mixture(np.ones(1), np.array([[m]]), np.array([[v]])) for m, v in moments], own, 1.0
    )
    for scale, values in (("mean", mean), ("response", y)):
        found = predictive.summary(scale, 0.8, np.array([2.0]))
        np.testing.assert_allclose([found["mean"][0], found["sd"][0]], [values.mean(), values.std()], rtol=0.02)
        assert abs(np.mean(values <= found["upper"]) - 0.9) < 0.01
        assert abs(found["exceedance"] - np.mean(values > 2)) < 0.01
    for point in (0.0, 0.8, 9.0):
        at = np.array([point])
        np.testing.assert_allclose(np.exp(predictive.log_density(at)), np.exp(log_density(at)).mean(), rtol=0.01)
        np.testing.assert_allclose(np.ravel(predictive.cdf(at)), [np.mean(y < point), np.mean(y <= point)], atol=0.004)


def test_each_family_offers_its_links_and_names_them():
    for name, family in FAMILIES.items():
        assert family_with_link(name, None) is family is family_with_link(name, family.link_name)
        if family.link_name == "log":
            assert family_with_link(name, "softplus").has_knee and not family.has_knee
    for name, link, offered in [
        ("gaussian", "softplus", "identity"),
        ("tweedie", "poisson", "'log', 'softplus'"),
        ("hurdle_negative_binomial", "poisson", "'log', 'softplus'"),
        ("bernoulli", np.log, "'logit', 'probit', 'cloglog'"),
    ]:
        with pytest.raises(ValueError, match=f'{offered}.*family="{name}"'):
            family_with_link(name, link)
