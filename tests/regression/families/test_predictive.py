"""`Predictive` against simulation and dense quadrature."""

import numpy as np
import pytest
from scipy import special, stats

from pymc_blocknngp.inference.prediction.mixture import Mixture
from pymc_blocknngp.regression.families.hurdle import Hurdle
from tests.regression.families.definitions import FAMILIES, definition, log_density, predictors, trials_of, typical

every_family = pytest.mark.parametrize("name", [name for name in FAMILIES if name != "ordinal"])  # see test_ordinal
LINK = Mixture(np.array([0.3, 0.7]), np.array([[1.0, 2.0]]), np.array([[0.5, 0.1]]))
PRESENCE = Mixture(np.ones(1), np.array([[0.8]]), np.array([[0.7]]))


def posterior(name, rng, draws=40, rows=1):
    family = FAMILIES[name]
    own = {key: value * np.exp(0.06 * rng.normal(size=(rows, draws))) for key, value in typical(family).items()}
    presence = PRESENCE.rows([0] * rows) if isinstance(family, Hurdle) else None
    return family.predictive(predictors(LINK.rows([0] * rows), presence), own, np.full(rows, trials_of(family)))


def parts_of(predictive):
    return predictive.family, getattr(predictive, "presence", None), predictive.parameters, predictive.trials


@every_family
def test_a_new_observations_distribution(name, rng):
    predictive = posterior(name, rng)
    family, presence, own, (n,) = parts_of(predictive)
    size = 100_000
    eta = np.where(rng.random(size) < 0.3, rng.normal(1, 0.5**0.5, size), rng.normal(2, 0.1**0.5, size))
    own = {key: np.resize(each, size) for key, each in own.items()}
    logit = None if presence is None else rng.normal(0.8, 0.7**0.5, size)
    y = definition(name, eta, own, n).rvs(random_state=rng)
    y = y if logit is None else y * (rng.random(size) < special.expit(logit))
    mean = family.expected(predictors(eta, logit), own)
    assert abs(n * mean.mean() - y.mean()) < 4 * stats.sem(y)
    assert stats.ks_2samp(family.new_observations(rng, predictors(eta, logit), own, n), y).pvalue > 1e-3
    for scale, values in (("mean", mean), ("response", y)):
        found = predictive.summary(scale, 0.8, cut := np.array([0.9 * values.mean()]))
        squares = (values - values.mean()) ** 2
        assert abs(found["mean"] - values.mean()) < 4 * stats.sem(values)
        assert abs(found["sd"] ** 2 - squares.mean()) < 4 * stats.sem(squares)
        assert abs(found["exceedance"] - np.mean(values > cut)) < 0.015
        for end, level in (("lower", 0.1), ("upper", 0.9)):
            assert np.mean(values < found[end]) - 0.01 < level < np.mean(values <= found[end]) + 0.01
    np.testing.assert_allclose(predictive.expected(), found["mean"])


def dense(name, link, own, n, y, eta):
    """The density and cdf by the trapezoidal rule on a fine grid, over every draw."""
    weights = stats.norm.pdf(eta[:, None], link.means[0], np.sqrt(link.variances[0])) @ link.weights
    weights /= weights.sum()
    exact = definition(name, eta[:, None], own, n)
    return np.log(weights @ np.exp(log_density(exact, y)).mean(axis=1)), weights @ exact.cdf(y).mean(axis=1)


@every_family
def test_density_and_cdf(name, rng):
    predictive = posterior(name, rng, draws=24)
    (family, presence, own, (n,)), link = parts_of(predictive), predictive.predictor
    values = [0.05, 0.6, 0.99] if name == "beta" else [0, 1] if name == "bernoulli" else [0, 1, 8, 40]
    grid, share = np.linspace(-4, 6, 101), 1 if presence is None else stats.norm(0.8, 0.7**0.5).expect(special.expit)
    for y in (y for y in values if family.supports(np.array(y), n) and (y < 40 or family.link.name == "log")):
        (below,), (through,) = predictive.cdf(np.array([y]))
        if y == 0 and isinstance(family, Hurdle):
            expected = np.log(1 - share), 1 - share
        else:
            log, cdf = dense(name, link, own, n, y, grid)
            expected = log + np.log(share), 1 - share + share * cdf
        has_mass = family.is_count or (y == 0 and family.link.name == "log")
        assert abs(predictive.log_density(np.array([y])) - expected[0]) < 0.01
        assert abs(through - expected[1]) < min(0.001, 0.01 * min(expected[1], 1 - expected[1]) + 1e-7)
        assert abs(through - below - has_mass * np.exp(expected[0])) < 0.001


@pytest.mark.parametrize(
    ("name", "own", "n", "y", "means", "variances"),
    [
        ("poisson", {}, 1, 10_000, [8, 9], [1, 2]),
        ("poisson", {}, 1, 10_000, [3, 3.5], [1, 0.8]),
        ("poisson", {}, 1, 0, [5, 5.2], [0.3, 0.2]),
        ("poisson", {}, 1, 40, [1, 1.001], [1e-4, 2e-4]),
        ("poisson", {}, 1, 12, [1, 3], [1e-4, 2]),
        ("gamma", {"shape": 500}, 1, 0.01, [0, 1], [1, 1]),
        ("gamma", {"shape": 0.1}, 1, 3, [0, 0.01], [1e-4, 1e-4]),
        ("binomial", {}, 10**5, 7, [-2, 0], [4, 3]),
        ("student_t", {"sigma": 0.02, "df": 3}, 1, 7, [0, 0.5], [1, 1]),
    ],
)
def test_sharp_flat_and_conflicting_likelihoods(name, own, n, y, means, variances):
    link = Mixture(np.array([0.4, 0.6]), np.array([means], float), np.array([variances], float))
    predictive = FAMILIES[name].predictive(
        predictors(link, None), {k: np.array([[v]]) for k, v in own.items()}, np.array([n])
    )
    log, cdf = dense(name, link, own, n, y, np.linspace(-20, 22, 42_001))
    assert abs(predictive.log_density(np.array([y])) - log) < 0.003
    assert abs(predictive.cdf(np.array([y]))[1] - cdf) < 0.003 * min(cdf, abs(1 - cdf)) + 1e-13


def test_a_predictor_that_is_known_exactly():
    link = Mixture(np.array([0.5, 0.5]), np.array([[1.0, 2.0], [0.0, 0.0]]), np.zeros((2, 2)))
    predictive, exact = (
        FAMILIES["poisson"].predictive(predictors(link, None), {}, np.ones(2)),
        stats.poisson(np.exp(link.means)),
    )
    np.testing.assert_allclose(np.exp(predictive.log_density(np.full(2, 3))), exact.pmf(3).mean(axis=1), rtol=1e-3)
    np.testing.assert_allclose(predictive.cdf(np.full(2, 3))[1], exact.cdf(3).mean(axis=1), rtol=1e-3)
    np.testing.assert_allclose(predictive.expected(), exact.mean().mean(axis=1))


@every_family
def test_no_row_depends_on_the_others(name, rng):
    def results(rows):
        own = {key: each[rows] for key, each in whole.parameters.items()}
        part = whole.family.predictive([each.rows(rows) for each in (link, *whole.predictors[1:])], own, n[rows])
        summaries = [each for scale in ("mean", "response") for each in part.summary(scale, 0.9, y[rows]).values()]
        return np.array([*summaries, part.log_density(y[rows]), *part.cdf(y[rows])])

    whole = posterior(name, rng, rows=6)
    link, n = Mixture(LINK.weights, rng.normal(size=(6, 2)), rng.random((6, 2))), whole.trials
    y = whole.family.simulate(rng, link.mean(), typical(whole.family), n).astype(float)
    found = results(np.arange(6))
    for rows in ([4], [5, 0, 2]):
        np.testing.assert_allclose(results(rows), found[:, rows], rtol=1e-9, equal_nan=False)
