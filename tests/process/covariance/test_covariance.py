"""Every covariance, on either path, against a dense formula and finite differences."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymc.gp import cov
from scipy import stats
from scipy.spatial.distance import cdist

import pymc_blocknngp as bn
from pymc_blocknngp.process.covariance.paths import read_covariance
from pymc_blocknngp.process.numerics.matern import correlations
from tests import oracle
from tests.cases import quickly
from tests.oracle import matern


def turned(sites, angle):
    return sites @ np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def spherical(sites, ls):
    r = cdist(sites, sites) / ls
    return np.where(r < 1, 1 - 1.5 * r + 0.5 * r**3, 0)


def gneiting(sites, ls, ls_time, beta, alpha, nu):
    psi = 1 + (cdist(sites[:, 1:], sites[:, 1:]) / ls_time) ** (2 * alpha)
    stretched = cdist(sites[:, :1], sites[:, :1]) / psi ** (beta / 2)
    return matern(np.zeros((1, 1)), stretched.reshape(-1, 1), nu=nu, ls=ls).reshape(psi.shape) / psi ** (1 + beta / 2)


# Each case: the pm.gp.cov object and the dense matrix, for four positive parameters.
OURS = {
    "Matern": (lambda p: p[3] * bn.Matern(2, p[1:3], nu=p[0]), lambda s, p: p[3] * matern(s, nu=p[0], ls=p[1:3])),
    "Matern by decay": (
        lambda p: bn.Matern(2, nu=p[1], phi=p[0]),
        lambda s, p: matern(s, nu=p[1], ls=np.sqrt(2 * p[1]) / p[0]),
    ),
    "Spherical": (lambda p: p[0] * bn.Spherical(2, p[1]), lambda s, p: p[0] * spherical(s, p[1])),
    "Rotated": (
        lambda p: bn.Rotated(p[3] * bn.Matern(2, p[1:3], nu=1.5), p[0]),
        lambda s, p: p[3] * matern(turned(s, p[0]), nu=1.5, ls=p[1:3]),
    ),
    "Gneiting": (
        lambda p: bn.Gneiting(2, p[3], ls_time=p[1], beta=p[2], alpha=p[0] / 2, nu=p[0] * p[2]),
        lambda s, p: gneiting(s, p[3], p[1], p[2], p[0] / 2, p[0] * p[2]),
    ),
    "Gneiting in a sum": (
        lambda p: bn.Matern(2, p[1], nu=p[0]) + p[0] * bn.Gneiting(2, p[3], ls_time=p[1], beta=p[2]),
        lambda s, p: matern(s, nu=p[0], ls=p[1]) + p[0] * gneiting(s, p[3], p[1], p[2], 0.5, 0.5),
    ),
}
TUNED = OURS | {
    "Matern12": (lambda p: p[0] * cov.Matern12(2, ls_inv=p[1]), lambda s, p: p[0] * matern(s, ls=1 / p[1])),
    "Matern32": (lambda p: cov.Matern32(2, p[1:3]) * p[0], lambda s, p: p[0] * matern(s, nu=1.5, ls=p[1:3])),
    "Matern52": (lambda p: cov.Matern52(2, [p[1], p[2]]), lambda s, p: matern(s, nu=2.5, ls=p[1:3])),
    "Exponential": (lambda p: p[0] ** 2 * cov.Exponential(2, p[1]), lambda s, p: p[0] ** 2 * matern(s, ls=2 * p[1])),
    "ExpQuad": (lambda p: 2 * cov.ExpQuad(2, p[1:2]) * p[0], lambda s, p: 2 * p[0] * matern(s, nu=np.inf, ls=p[1])),
    "two scales": (
        lambda p: p[0] * cov.Matern52(2, p[1]) + p[2] * cov.Matern12(2, p[3]) + cov.Constant(p[1]),
        lambda s, p: p[0] * matern(s, nu=2.5, ls=p[1]) + p[2] * matern(s, ls=p[3]) + p[1],
    ),
    "separable": (
        lambda p: (
            p[0]
            * cov.Matern32(2, p[1], active_dims=[1])
            * (cov.Matern12(2, p[2], active_dims=[0]) + cov.WhiteNoise(p[3]))
        ),
        lambda s, p: (
            p[0] * matern(s[:, 1:], nu=1.5, ls=p[1]) * (matern(s[:, :1], ls=p[2]) + p[3] ** 2 * np.eye(len(s)))
        ),
    ),
    "reordered columns": (
        lambda p: cov.Matern12(2, p[1:3], active_dims=[1, 0]),
        lambda s, p: matern(s[:, ::-1], ls=p[1:3]),
    ),
}
GENERAL = {
    "ours, squared": (
        lambda p: bn.Rotated(bn.Matern(2, p[1:3], nu=p[0]) ** 2, p[3]),
        lambda s, p: matern(turned(s, p[3]), nu=p[0], ls=p[1:3]) ** 2,
    ),
    "RatQuad": (
        lambda p: p[0] * cov.RatQuad(2, p[1], p[2]) + cov.WhiteNoise(p[3]),
        lambda s, p: p[0] * (1 + cdist(s, s) ** 2 / (2 * p[1] * p[2] ** 2)) ** -p[1] + p[3] ** 2 * np.eye(len(s)),
    ),
    "Linear": (
        lambda p: p[0] * cov.Linear(2, p[1:3]) + cov.Matern12(2, p[3]),
        lambda s, p: p[0] * (s - p[1:3]) @ (s - p[1:3]).T + matern(s, ls=p[3]),
    ),
    "Periodic": (
        lambda p: cov.Periodic(2, p[0], p[1]),
        lambda s, p: np.exp(-0.5 * ((np.sin(np.pi * (s[:, None] - s) / p[0]) / p[1]) ** 2).sum(axis=2)),
    ),
    "power": (lambda p: cov.Matern32(2, p[1]) ** 2, lambda s, p: matern(s, nu=1.5, ls=p[1]) ** 2),
    "warped": (
        lambda p: cov.WarpedInput(2, cov.ExpQuad(2, p[1]), lambda x, a: pt.tanh(a * x), args=(p[0],)),
        lambda s, p: matern(np.tanh(p[0] * s), nu=np.inf, ls=p[1]),
    ),
    "scaled in a sum": (
        lambda p: cov.ScaledCov(2, cov.Matern12(2, p[1]), lambda x, a: 1 + a * x[:, 0], args=(p[0],)) + 0.3,
        lambda s, p: np.outer(1 + p[0] * s[:, 0], 1 + p[0] * s[:, 0]) * matern(s, ls=p[1]) + 0.3,
    ),
}
POINT = np.array([1.3, 0.4, 0.7, 0.25])


@pytest.mark.parametrize("name", TUNED | GENERAL)
def test_density_and_gradient(name, rng):
    build, dense = (TUNED | GENERAL)[name]
    sites, y = rng.random((70, 2)), rng.normal(size=70)
    graph, p = bn.multiscale_graph(sites, block_size=11, n_neighbors=14), pt.tensor(shape=(4,))
    assert (read_covariance(build(p), 2)[0].template is None) == (name in TUNED)
    logp = pm.logp(bn.BlockNNGP.dist(cov_func=build(p), graph=graph, nugget=0.2), y)
    value, gradient = quickly([p], [logp, pt.grad(logp, p)])(POINT)

    def expected(point):
        return oracle.logp(graph, dense(sites, point) + 0.2 * np.eye(70), y)

    np.testing.assert_allclose(value, expected(POINT), rtol=1e-10)
    np.testing.assert_allclose(gradient, oracle.gradient(expected, POINT), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", ["Matern32", "RatQuad"])
@pytest.mark.parametrize("point", [[-0.01, 1, 1, 1], [1, 1, -1, 1], [1, 1, 0, 1], [np.nan, 1, 1, 1], [np.inf, 1, 1, 1]])
def test_parameters_outside_their_domain_give_minus_infinity(name, point, rng):
    p, graph = pt.tensor(shape=(4,)), bn.multiscale_graph(rng.random((40, 2)))
    field = bn.BlockNNGP.dist(cov_func=(TUNED | GENERAL)[name][0](p), graph=graph, nugget=5.0)
    assert quickly([p], pm.logp(field, np.ones(40)))(np.array(point, float)) == -np.inf


@pytest.mark.parametrize("build", [lambda ls: cov.Matern12(2, ls), lambda ls: cov.RatQuad(2, 0.5, ls)])
def test_utm_coordinates_lose_nothing(build, rng):
    sites, y = np.round(100 * rng.random((60, 2)), 3), rng.normal(size=60)
    near, far = (
        quickly([], pm.logp(bn.BlockNNGP.dist(cov_func=build(10.0), graph=bn.multiscale_graph(each)), y))()
        for each in (sites, sites + 5e6)
    )
    np.testing.assert_allclose(far, near, rtol=1e-7)


def test_the_general_path_handles_blocks_of_very_different_sizes(rng):
    sites, y = rng.random((90, 2)), rng.normal(size=90)
    blocks = [np.arange(60), *np.arange(60, 90).reshape(15, 2)]
    graph = bn.BlockGraph(sites, blocks, [[]] + [[k, 59 + 2 * k] for k in range(15)])
    build, dense = GENERAL["RatQuad"]
    value = quickly([], pm.logp(bn.BlockNNGP.dist(cov_func=build(POINT.tolist()), graph=graph), y))()
    np.testing.assert_allclose(value, oracle.logp(graph, dense(sites, POINT), y))


@pytest.mark.parametrize("name", OURS)
def test_our_covariances_work_in_pymcs_own_gp(name, rng):
    (build, dense), sites, y = OURS[name], rng.random((20, 2)), rng.normal(size=20)
    with pm.Model() as model:
        p = pm.Flat("p", shape=4)
        pm.gp.Marginal(cov_func=build(p)).marginal_likelihood("y", sites, y, sigma=0.5, jitter=0)
    value, gradient = quickly(model.value_vars, [model.logp(), model.dlogp()])(POINT)

    def expected(point):
        return stats.multivariate_normal(cov=dense(sites, point) + 0.25 * np.eye(20)).logpdf(y)

    np.testing.assert_allclose(value, expected(POINT))
    np.testing.assert_allclose(gradient, oracle.gradient(expected, POINT), atol=1e-6)
    fixed = build(pt.constant(POINT))
    cross, diagonal = quickly([], [fixed(sites[:5], sites[5:]), fixed(sites, diag=True)])()
    np.testing.assert_allclose(cross, dense(sites, POINT)[:5, 5:], atol=1e-9)
    np.testing.assert_allclose(diagonal, np.diag(dense(sites, POINT)))


@given(st.floats(0.05, 25))
def test_the_matern_table_keeps_its_stated_error(nu):
    r = np.append(0, np.geomspace(4e-11, 1e4, 3000))
    expected = matern(np.zeros((1, 1)), r[:, None], nu=nu)[0]
    expected = np.where(np.isfinite(expected), expected, r < 1)  # K overflows where the correlation is one
    np.testing.assert_allclose(correlations(r**2, nu)[0], expected, atol=1e-10, rtol=0)
