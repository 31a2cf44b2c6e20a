"""Independent copies of a field, against dense algebra."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.gp import cov

import pymc_blocknngp as bn
from pymc_blocknngp.process.covariance.functions import IndependentCopies, Stretched
from pymc_blocknngp.process.covariance.paths import columns_without_distance, read_covariance
from pymc_blocknngp.process.distribution.sensitivity import may_be_very_smooth
from pymc_blocknngp.process.numerics.covariance import is_rough
from pymc_blocknngp.process.numerics.covariance_program import COPIES
from tests import oracle
from tests.cases import quickly
from tests.oracle import matern
from tests.process.covariance.test_covariance import POINT, spherical, turned

SHEAR = np.array([[0.0, 1, 0], [0, 0, 0], [0, 0, 0]])


def copies(kind, ls, **options):
    return IndependentCopies(kind(3, ls=ls, active_dims=range(2), **options))


def same_year(sites):
    return sites[:, -1, None] == sites[:, -1]


def two_scales(p):
    return p[0] * copies(cov.Matern12, p[1]) + p[2] * copies(cov.Matern32, 0.2)


def dense_two_scales(s, p):
    return same_year(s) * (p[0] * matern(s[:, :2], ls=p[1]) + p[2] * matern(s[:, :2], nu=1.5, ls=0.2))


# Each case: the pm.gp.cov object and the dense matrix, for four positive parameters.
TUNED = {
    "Matern52": (
        lambda p: p[0] * copies(cov.Matern52, p[1]),
        lambda s, p: p[0] * same_year(s) * matern(s[:, :2], nu=2.5, ls=p[1]),
    ),
    "Matern": (
        lambda p: p[2] * copies(bn.Matern, p[1], nu=p[0]),
        lambda s, p: p[2] * same_year(s) * matern(s[:, :2], nu=p[0], ls=p[1]),
    ),
    "Spherical": (
        lambda p: p[0] * copies(bn.Spherical, p[1]),
        lambda s, p: p[0] * same_year(s) * spherical(s[:, :2], p[1]),
    ),
    "two scales": (two_scales, dense_two_scales),
    "stretched": (
        lambda p: Stretched(two_scales(p), np.eye(3) + p[3] * pt.constant(SHEAR)),
        lambda s, p: dense_two_scales(s @ (np.eye(3) + p[3] * SHEAR).T, p),
    ),
    "beside a shared field": (
        lambda p: cov.Matern12(3, p[3], active_dims=[0]) * (p[0] * copies(cov.Matern32, p[1]) + p[2]),
        lambda s, p: matern(s[:, :1], ls=p[3]) * (p[0] * same_year(s) * matern(s[:, :2], nu=1.5, ls=p[1]) + p[2]),
    ),
    "around a constant": (
        lambda p: IndependentCopies(cov.Matern12(3, p[1], active_dims=[0, 1]) + cov.Constant(p[0])),
        lambda s, p: same_year(s) * (matern(s[:, :2], ls=p[1]) + p[0]),
    ),
}
GENERAL = {"squared": (lambda p: TUNED["stretched"][0](p) ** 2, lambda s, p: TUNED["stretched"][1](s, p) ** 2)}


@pytest.fixture
def sites(rng):
    return np.column_stack([rng.random((70, 2)), rng.integers(2001, 2004, 70)])


@pytest.mark.parametrize("year_scale", [100.0, 0.01], ids=["blocks mix years", "years are kept apart"])
@pytest.mark.parametrize("name", TUNED | GENERAL)
def test_density_and_gradient(name, year_scale, sites, rng):
    build, dense = (TUNED | GENERAL)[name]
    graph = bn.multiscale_graph(sites, block_size=5, n_neighbors=8, scale=[1, 1, year_scale])
    y = rng.normal(size=70)
    p = pt.tensor(shape=(4,))
    assert (read_covariance(build(p), 3)[0].template is None) == (name in TUNED)
    logp = pm.logp(bn.BlockNNGP.dist(cov_func=build(p), graph=graph, nugget=0.2), y)
    value, gradient = quickly([p], [logp, pt.grad(logp, p)])(POINT)

    def expected(point):
        return oracle.logp(graph, dense(sites, point) + 0.2 * np.eye(70), y)

    np.testing.assert_allclose(value, expected(POINT), rtol=1e-10)
    np.testing.assert_allclose(gradient, oracle.gradient(expected, POINT), rtol=1e-6, atol=1e-6)


def test_copies_are_exactly_independent_however_close_their_labels(sites):
    sites[:, -1] = 1 + np.finfo(float).eps * (sites[:, -1] - 2001)
    precision = bn.precision(bn.multiscale_graph(sites, scale=[1, 1, 1]), copies(cov.Matern12, 0.4)).toarray()
    assert not precision[~same_year(sites)].any()


def test_a_rotation_that_turns_the_labels_takes_the_general_path(rng):
    sites = rng.integers(0, 3, (12, 2)) + np.array([0.0, 0.5])
    cov_func = bn.Rotated(IndependentCopies(cov.Matern12(2, 0.4, active_dims=[0])), 0.3) + cov.WhiteNoise(1.0)
    assert read_covariance(cov_func, 2)[0].template is not None
    graph = bn.BlockGraph(sites, [np.arange(12)], [[]])
    expected = same_year(turned(sites, 0.3).round(9)) + np.eye(12)
    np.testing.assert_allclose(bn.precision(graph, cov_func).toarray(), np.linalg.inv(expected), atol=1e-9)


def test_it_works_in_pymcs_own_gp(sites):
    build, dense = TUNED["Spherical"]
    cov_func = build(pt.constant(POINT))
    full, cross, diagonal = quickly([], [cov_func(sites), cov_func(sites[:5], sites[5:]), cov_func(sites, diag=True)])()
    expected = dense(sites, POINT)
    np.testing.assert_allclose(full, expected, atol=1e-12)
    np.testing.assert_allclose(cross, expected[:5, 5:], atol=1e-12)
    np.testing.assert_allclose(diagonal, np.diag(expected))


@pytest.mark.parametrize("kind", [cov.Matern12, cov.Matern32, cov.Matern52, bn.Spherical, cov.ExpQuad])
def test_copies_are_judged_like_the_field_that_they_copy(kind):
    cov_func = 2.0 * copies(kind, 0.4)
    program = read_covariance(cov_func, 3)[0].program
    single = read_covariance(2.0 * kind(3, ls=0.4), 3)[0].program
    np.testing.assert_array_equal(program[:, :COPIES], single[:, :COPIES])
    assert is_rough(program) == is_rough(single)
    assert may_be_very_smooth(program) == may_be_very_smooth(single)
    assert columns_without_distance(cov_func, 3) == []


def test_a_negative_lengthscale_gives_minus_infinity(sites):
    field = bn.BlockNNGP.dist(cov_func=copies(cov.Matern12, -0.4), graph=bn.multiscale_graph(sites), nugget=1.0)
    assert quickly([], pm.logp(field, np.ones(70)))() == -np.inf
