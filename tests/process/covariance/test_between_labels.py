"""The linear model of coregionalisation on labelled sites, against dense algebra and finite differences."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_blocknngp as bn
from pymc_blocknngp.process.covariance.functions import BetweenLabels
from pymc_blocknngp.process.covariance.paths import read_covariance
from tests import oracle
from tests.cases import quickly


@pytest.mark.parametrize("label_count", [2, 3])
def test_density_and_gradient(rng, label_count):
    labels = rng.integers(label_count, size=60)
    sites = np.column_stack([rng.random((60, 2)), labels])
    graph = bn.multiscale_graph(sites, block_size=5, n_neighbors=8, scale=[1, 1, 1e9])
    y = rng.normal(size=60)
    point = np.append([0.3, 0.1], rng.normal(size=3 * label_count))

    def between(p):
        loadings = p[2:].reshape((label_count, 3))
        return loadings[:, :2] @ loadings[:, :2].T, loadings[:, 2:] @ loadings[:, 2:].T

    def expected(p):
        long, short = (matrix[np.ix_(labels, labels)] for matrix in between(p))
        dense = long * oracle.matern(sites[:, :2], ls=p[0]) + short * oracle.matern(sites[:, :2], nu=1.5, ls=p[1])
        return oracle.logp(graph, dense + 0.2 * np.eye(60), y)

    p = pt.tensor(shape=point.shape)
    long, short = (BetweenLabels(3, matrix) for matrix in between(p))
    cov_func = long * pm.gp.cov.Matern12(3, p[0], active_dims=[0, 1])
    cov_func += short * pm.gp.cov.Matern32(3, p[1], active_dims=[0, 1])
    assert read_covariance(cov_func, 3)[0].template is None
    logp = pm.logp(bn.BlockNNGP.dist(cov_func=cov_func, graph=graph, nugget=0.2), y)
    value, gradient = quickly([p], [logp, pt.grad(logp, p)])(point)
    np.testing.assert_allclose(value, expected(point), rtol=1e-10)
    np.testing.assert_allclose(gradient, oracle.gradient(expected, point), rtol=1e-6, atol=1e-6)
