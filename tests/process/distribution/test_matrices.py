import numpy as np
import pymc as pm
import pytest

import pymc_blocknngp as bn
from tests import oracle

COV = 1.7 * pm.gp.cov.Matern12(2, ls=0.4)


@pytest.fixture(params=[bn.multiscale_graph, bn.regular_graph, bn.nngp_graph])
def graph(request, rng):
    return request.param(rng.random((200, 2)))


def test_precision_and_factors(graph):
    dense = 1.7 * oracle.matern(graph.sites, ls=0.4)
    np.testing.assert_allclose(bn.precision(graph, COV).toarray(), oracle.precision(graph, dense), atol=1e-8)
    for ours, expected in zip(bn.factors(graph, COV), oracle.factors(graph, dense), strict=True):
        np.testing.assert_allclose(ours.toarray(), expected, atol=1e-10)


@pytest.mark.parametrize("nugget", [0, 0.3])
def test_kl_divergence(graph, nugget):
    dense = 1.7 * oracle.matern(graph.sites, ls=0.4) + nugget * np.eye(200)
    product = oracle.precision(graph, dense) @ dense
    expected = 0.5 * (np.trace(product) - 200 - np.linalg.slogdet(product)[1])
    assert bn.kl_divergence(graph, COV, nugget=nugget) == pytest.approx(expected, abs=1e-8)


def test_parameters_must_be_valid_constants(graph):
    with pytest.raises(TypeError, match="not random variables"):
        bn.precision(graph, pm.gp.cov.Matern12(2, pm.Gamma.dist(2, 1)))
    with pytest.raises(ValueError, match="not positive definite"):
        bn.precision(graph, pm.gp.cov.Matern12(2, -1.0))
