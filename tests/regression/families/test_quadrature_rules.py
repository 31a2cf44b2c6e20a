"""The rules that average over a predictor and over a family's parameters, against sums and closed forms."""

import numpy as np
import pytest
from scipy import special, stats

from pymc_blocknngp.inference.prediction.mixture import Mixture
from pymc_blocknngp.regression.families import averaging
from pymc_blocknngp.regression.families.capping import rests_on_ceiling

WEIGHTS = np.array([0.3, 0.7])


def test_one_parameters_rule_is_exact_for_polynomials_on_its_scale(rng):
    draws = rng.gamma(3, size=(2, 200))
    rule = averaging.parameter_rule({"a": draws}, {"a": averaging.SQUARE_ROOT}, (2, 3))
    for degree in range(10):
        average = (rule.weights * rule.values["a"] ** (degree / 2)).sum(axis=1)
        np.testing.assert_allclose(average, (draws ** (degree / 2)).mean(axis=1), rtol=1e-6)


def test_two_parameters_rule_keeps_their_means_and_covariance(rng):
    draws = rng.multivariate_normal([1, 5], [[1, 0.6], [0.6, 0.5]], 300).T
    scales = {"a": averaging.LOGARITHM, "b": averaging.UNCHANGED}
    rule = averaging.parameter_rule({"a": np.exp(draws[:1]), "b": draws[1:]}, scales, (2, 3))
    nodes = np.vstack([np.log(rule.values["a"]), rule.values["b"]])
    np.testing.assert_allclose(nodes @ rule.weights[0], draws.mean(axis=1))
    np.testing.assert_allclose(np.cov(nodes, aweights=rule.weights[0], ddof=0), np.cov(draws, ddof=0), rtol=1e-6)


def test_three_parameters_keep_whole_draws_from_all_along_the_chain():
    draws = {name: np.arange(360.0)[None] + shift for shift, name in enumerate("abc")}
    rule = averaging.parameter_rule(draws, dict.fromkeys("abc", averaging.UNCHANGED), (2, 3))
    np.testing.assert_array_equal(rule.values["c"], rule.values["a"] + 2)
    assert (rule.weights * rule.values["a"]).sum() == pytest.approx(179.5, abs=5)


@pytest.mark.parametrize("sd", [0.6, 1.7, 6.0])
def test_logistic_moments_at_each_width(sd):
    means = np.array([[-3.0, -1], [0.5, 4]])
    mean, variance = averaging.logistic_moments(Mixture(WEIGHTS, means, np.full((2, 2), sd**2)))
    eta = np.linspace(-60, 60, 4001)
    masses = 0.03 * stats.norm.pdf(eta[:, None, None], means, sd) @ WEIGHTS
    np.testing.assert_allclose(mean, special.expit(eta) @ masses, rtol=1e-4)
    np.testing.assert_allclose(variance + mean**2, special.expit(eta) ** 2 @ masses, rtol=1e-4)


def test_a_sharp_likelihood_is_averaged_over_smooth_and_rough_mixtures():
    predictor = Mixture(WEIGHTS, np.array([[0.0, 1], [-20, 3], [2, 2]]), np.array([[1.0, 2], [1e-4, 4], [1, 1]]))
    y = np.array([0.4, -20.01, 6.0])

    def log_likelihood(rows, eta):
        return stats.norm.logpdf(y[rows, None], eta, 0.05)

    averages = averaging.log_average(predictor, log_likelihood, peak=y, floor=np.full(3, -np.inf))
    expected = stats.norm.pdf(y[:, None], predictor.means, np.sqrt(predictor.variances + 0.05**2)) @ WEIGHTS
    np.testing.assert_allclose(averages, np.log(expected), atol=1e-3)


def test_a_row_rests_on_the_ceiling_if_that_gives_a_quarter_of_its_mean():
    ceilings = np.linspace(0, 3, 31)
    eta = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)[:, None]
    capped = np.exp(np.minimum(eta, ceilings))
    shares = (capped * (eta > ceilings)).sum(axis=0) / capped.sum(axis=0)
    predictor = Mixture(np.ones(1), np.zeros((31, 1)), np.ones((31, 1)))
    np.testing.assert_array_equal(rests_on_ceiling(predictor, ceilings), shares > 0.25)
