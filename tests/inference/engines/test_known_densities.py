"""The parts of the engines, each run on a density whose moments and integral are known in closed form."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special, stats

from pymc_blocknngp.cluster.workers import Workers
from pymc_blocknngp.inference.engines import integration
from pymc_blocknngp.inference.engines.coordinates import Coordinates, HigherPointFound
from pymc_blocknngp.inference.engines.hessian import measure_root
from pymc_blocknngp.inference.engines.hyperposterior import Correction, Evaluation
from pymc_blocknngp.inference.engines.importance_resampling import ImportanceProposal, importance_resample
from pymc_blocknngp.inference.engines.metropolis import AdaptiveProposals
from pymc_blocknngp.inference.engines.mode import Mode
from pymc_blocknngp.inference.engines.multimodal import are_separate
from pymc_blocknngp.inference.engines.support import draws_in_support
from pymc_blocknngp.inference.engines.surrogate import Surrogate
from tests import oracle

COVARIANCE = np.array([[2.0, 0.5], [0.5, 0.25]])
NORMAL = stats.multivariate_normal([0.6, -0.3], COVARIANCE)


class KnownPosterior:
    """Stands in for a `HyperPosterior`, given its log density as a function."""

    has_noisy_gradient = False
    marginal = SimpleNamespace(cost=0.0)
    map = staticmethod(map)

    def __init__(self, logp):
        self.logp = logp

    def evaluate(self, theta, near=None):
        logp = float(self.logp(theta))
        return Evaluation(theta, logp, state=theta if np.isfinite(logp) else None)

    def gradient(self, evaluation):
        return oracle.gradient(self.logp, evaluation.theta)

    def is_in_support(self, theta, near):
        return np.isfinite(self.logp(theta))


def coordinates_of(logp, mode, root, **options):
    posterior = KnownPosterior(logp)
    return Coordinates(posterior, Mode(posterior.evaluate(np.array(mode)), np.array(root), found=True), **options)


@pytest.fixture(scope="module")
def skewed():
    """The logarithm of a standard exponential variable, whose integral is one."""
    return coordinates_of(lambda theta: theta[0] - np.exp(theta[0]), [0.0], [[1.0]])


@pytest.fixture(scope="module")
def curved():
    """A skewed variable, and a second one that follows a parabola in it."""

    def logp(theta):
        first, second = theta
        return 3 * (first - np.exp(first)) - 0.5 * ((second - 0.5 * first - 0.1 * first**2) / 0.2) ** 2

    return coordinates_of(logp, [0.0, 0.0], [[3**-0.5, 0], [0.5 * 3**-0.5, 0.2]])


def run_chain(coordinates, proposals, count, rng, tune=False):
    current = coordinates.mode.at
    thetas = []
    for _ in range(count):
        current, _ = proposals.sweep(coordinates.posterior, current, rng, tune)
        thetas.append(current.theta)
    return np.array(thetas)


@pytest.mark.parametrize("walks_always", [False, True])
def test_metropolis_keeps_a_skewed_posterior(skewed, walks_always, rng):
    proposals = AdaptiveProposals(skewed)
    proposals.walks_always = walks_always
    thetas = run_chain(skewed, proposals, 1200, rng)
    assert thetas.mean() == pytest.approx(-np.euler_gamma, abs=0.17)
    assert stats.kstest(np.exp(thetas[:, 0]), "expon").statistic < 0.06


def test_tuning_moves_the_proposal_toward_the_posterior(rng):
    identity = SimpleNamespace(
        root=np.eye(1),
        theta=lambda u: u,
        u_from_theta=lambda theta: theta,
        log_jacobian=lambda u: np.zeros(len(u)),
        posterior=KnownPosterior(lambda theta: -0.5 * ((theta[0] - 1.5) / 2) ** 2),
        mode=SimpleNamespace(at=Evaluation(np.array([1.5]), 0.0, None)),
    )
    proposals = AdaptiveProposals(identity)
    run_chain(identity, proposals, 1500, rng, tune=True)
    assert proposals.centre[0] == pytest.approx(1.5, abs=0.35)
    assert proposals.root[0, 0] == pytest.approx(2, abs=0.3)


def test_the_coordinates_of_a_normal_whiten_it(rng):
    coordinates = coordinates_of(NORMAL.logpdf, NORMAL.mean, np.linalg.cholesky(COVARIANCE))
    u = 3 * rng.normal(size=(10, 2))
    differences = NORMAL.logpdf(NORMAL.mean) - NORMAL.logpdf(coordinates.theta(u))
    np.testing.assert_allclose(differences, 0.5 * (u**2).sum(axis=1), rtol=1e-4)


def test_curved_coordinates_can_be_inverted(curved, rng):
    u = 2 * rng.normal(size=(10, 2))
    np.testing.assert_allclose([curved.u_from_theta(theta) for theta in curved.theta(u)], u, atol=1e-8)


def test_the_jacobian_and_the_chain_rule_of_curved_coordinates(curved, rng):
    u = rng.normal(size=(6, 2))
    by_theta = rng.normal(size=(6, 2))
    jacobians = np.array([oracle.gradient(lambda point: curved.theta(point[None])[0], row, 1e-7) for row in u])
    np.testing.assert_allclose(curved.log_jacobian(u), np.linalg.slogdet(jacobians).logabsdet, atol=0.01)
    expected = np.einsum("nij,nj->ni", jacobians, by_theta)
    np.testing.assert_allclose(curved.gradients_for_u(u, by_theta), expected, atol=1e-6)


def test_a_higher_point_is_reported_where_it_lies():
    def logp(theta):
        return np.logaddexp(-0.5 * ((theta[0] - 10) / 2) ** 2, 5 - 0.5 * ((theta[0] - 14) / 0.8) ** 2)

    with pytest.raises(HigherPointFound) as caught:
        coordinates_of(logp, [10.0], [[2.0]], higher_margin=0.5)
    assert logp(caught.value.theta) > logp([10.0]) + 0.5


def test_rough_draws_follow_a_skewed_posterior(skewed, rng):
    thetas = integration.rough_draws(skewed.posterior, skewed.mode, 2000, rng)
    assert stats.kstest(np.exp(thetas[:, 0]), "expon").statistic < 0.03


def test_the_evidence_leaves_out_the_mass_beyond_a_wall(rng):
    coordinates = coordinates_of(lambda theta: 3 - theta[0] ** 2 / 8, [0.0], [[2.0]])
    surrogate = Surrogate(coordinates.points, coordinates.differences, coordinates.log_jacobian)
    coordinates.posterior.is_in_support = lambda theta, near: theta[0] > -1
    thetas, logps, evidence = integration._final_draws(coordinates, surrogate, ImportanceProposal.first(1), 500, rng)
    np.testing.assert_allclose(logps, 3 - thetas[:, 0] ** 2 / 8, atol=1e-3)
    assert evidence == pytest.approx(3 + np.log(np.sqrt(8 * np.pi) * special.ndtr(0.5)), abs=0.02)


def test_modes_are_mixed_by_their_evidence(rng):
    integrals = [
        integration.Integral(np.full((100, 1), number), np.full(100, -number), np.log(mass), error, mode=number)
        for number, (mass, error) in enumerate([(2, 0.1), (5, 0.2), (3, 0.4)])
    ]
    mixture = integration._mixture(integrals, 100, rng)
    assert np.bincount(mixture.thetas[:, 0]).tolist() == [20, 50, 30]
    np.testing.assert_array_equal(mixture.logp, -mixture.thetas[:, 0])
    assert mixture.log_evidence == pytest.approx(np.log(10))
    assert mixture.error**2 == pytest.approx(0.2 * 0.01 + 0.5 * 0.04 + 0.3 * 0.16)
    assert mixture.mode == 1


def test_without_hyperparameters_the_evidence_is_the_density(rng):
    mode = Mode(Evaluation(np.empty(0), -7.5, None), np.empty((0, 0)), found=True)
    integral = integration.integrate(None, [mode], 4, rng, lambda: None, Workers())
    assert (integral.log_evidence, integral.thetas.shape) == (-7.5, (4, 0))


def test_draws_beyond_a_wall_are_replaced_and_keep_their_densities(rng):
    def draw():
        thetas = rng.normal(size=(2000, 1))
        return thetas, -thetas[:, 0]

    posterior = SimpleNamespace(is_in_support=lambda theta, near: theta[0] > 0.5)
    thetas, logps, share = draws_in_support(posterior, None, draw)
    assert len(thetas) == 2000 and thetas.min() > 0.5
    np.testing.assert_array_equal(logps, -thetas[:, 0])
    assert share == pytest.approx(stats.norm.sf(0.5), abs=0.02)


@pytest.mark.parametrize("wall", [np.inf, 0.61], ids=["open", "beside a wall"])
def test_oblique_steps_measure_the_covariance_of_a_normal(wall):
    posterior = KnownPosterior(lambda theta: NORMAL.logpdf(theta) if theta[0] < wall else -np.inf)
    steps = np.array([[0.3, 0.1], [-0.05, 0.2]])
    root, _ = measure_root(posterior, posterior.evaluate(NORMAL.mean), np.zeros(2), steps)
    np.testing.assert_allclose(root @ root.T, COVARIANCE, rtol=1e-6)


def test_a_saddle_gets_the_absolute_values_of_its_curvatures():
    posterior = KnownPosterior(lambda theta: 2 * theta[0] ** 2 - 8 * theta[1] ** 2)
    centre = posterior.evaluate(np.ones(2))
    root, _ = measure_root(posterior, centre, np.array([4.0, -16.0]), 0.1 * np.eye(2))
    np.testing.assert_allclose(root @ root.T, np.diag([1 / 4, 1 / 16]), atol=1e-7)


def test_a_correction_is_linear_near_its_centre_and_has_the_right_gradient():
    correction = Correction(NORMAL.mean, np.linalg.cholesky(COVARIANCE), height=2.0, slopes=np.array([0.3, -0.7]))
    assert correction.value(NORMAL.mean + correction.root @ [0, 0.01]) == pytest.approx(2 - 0.007, abs=1e-6)
    far = np.array([4.0, -1.0])
    np.testing.assert_allclose(correction.gradient(far), oracle.gradient(correction.value, far), rtol=1e-7)


def test_a_proposals_points_have_its_density_and_its_distribution(rng):
    points, log_density = ImportanceProposal(NORMAL.mean, np.linalg.cholesky(COVARIANCE)).sample(1000, rng)
    np.testing.assert_allclose(log_density, stats.multivariate_t(NORMAL.mean, COVARIANCE, df=4).logpdf(points))
    centred = points - NORMAL.mean
    squared_distances = (centred @ np.linalg.inv(COVARIANCE) * centred).sum(axis=1)
    assert stats.kstest(squared_distances / 2, stats.f(2, 4).cdf).statistic < 0.03


def test_an_adapted_proposal_is_a_little_wider_than_its_target(rng):
    proposal = ImportanceProposal.first(2).adapted(SimpleNamespace(log_density=NORMAL.logpdf), rng)
    np.testing.assert_allclose(proposal.centre, NORMAL.mean, atol=0.05)
    np.testing.assert_allclose(proposal.root @ proposal.root.T, 1.3 * COVARIANCE, atol=0.1)


def test_resampling_gives_distinct_draws_and_the_integral(rng):
    target = SimpleNamespace(log_density=lambda u: 2 + NORMAL.logpdf(u))
    draws, log_integral = importance_resample(target, ImportanceProposal.first(2), 2000, rng)
    assert len(np.unique(draws, axis=0)) == 2000
    assert log_integral == pytest.approx(2, abs=0.02)
    np.testing.assert_allclose(draws.mean(axis=0), NORMAL.mean, atol=0.08)
    np.testing.assert_allclose(np.cov(draws.T), COVARIANCE, rtol=0.1)


@pytest.mark.parametrize("gradient_count", [0, 5])
def test_the_surrogate_passes_through_its_values_and_gradients(gradient_count, rng):
    def difference(u):
        return 0.5 * (u**2).sum(axis=-1) + 0.4 * np.sin(u[..., 0]) * u[..., 1]

    points = rng.normal(size=(12, 2))
    with_gradient = points[12 - gradient_count :]
    gradients = np.array([oracle.gradient(difference, point) for point in with_gradient])
    surrogate = Surrogate(points, difference(points), lambda u: u[:, 0], gradients)
    np.testing.assert_allclose(surrogate.log_density(points), points[:, 0] - difference(points), atol=2e-3)
    predicted = [oracle.gradient(lambda u: surrogate.difference(u[None])[0], point) for point in with_gradient]
    np.testing.assert_allclose(predicted, gradients, atol=5e-3)


@pytest.mark.parametrize(("gap", "expected"), [(3.0, False), (5.5, False), (7.0, True)])
def test_two_normals_are_separate_modes_only_if_the_density_dips_far_between_them(gap, expected):
    """Halfway between them, the log density is lower by gap² / 8 − log 2."""
    posterior = KnownPosterior(lambda theta: np.logaddexp(-0.5 * theta[0] ** 2, -0.5 * (theta[0] - gap) ** 2))
    modes = [Mode(posterior.evaluate(np.array([place])), np.eye(1), found=True) for place in (0.0, gap)]
    assert are_separate(posterior, *modes) == expected
