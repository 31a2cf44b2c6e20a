"""The covariance between pairs of sites, on every path, against dense algebra."""

import numpy as np
import pytensor.tensor as pt
import pytest
from pymc.gp import cov

import pymc_blocknngp as bn
from pymc_blocknngp.adapters.bridge.symbolic import value_of
from pymc_blocknngp.process.covariance.local import LocallyScaled, LocalVariance
from pymc_blocknngp.process.covariance.pairwise import pair_covariances
from pymc_blocknngp.process.covariance.paths import read_covariance
from tests.oracle import matern
from tests.process.covariance.test_covariance import GENERAL, POINT, TUNED

SCALED = {
    "scaled": (
        lambda p: cov.ScaledCov(2, cov.Matern12(2, p[1]) + cov.WhiteNoise(p[3]), lambda x: 1 + p[0] * x[:, 0]),
        lambda s, p: (
            np.outer(1 + p[0] * s[:, 0], 1 + p[0] * s[:, 0]) * (matern(s, ls=p[1]) + p[3] ** 2 * np.eye(len(s)))
        ),
    )
}
CASES = TUNED | GENERAL | SCALED


def assert_pairs_match(cov_func, dense, rng):
    first, second = rng.random((2, 15, 2))
    second[0] = first[0]  # white noise is not shared even between these two
    covariance, parameters = read_covariance(cov_func, 2)
    cross, first_variances, second_variances = pair_covariances(covariance, value_of(parameters), first, second)
    expected = dense(np.vstack([first, second]))
    np.testing.assert_allclose(cross, np.diag(expected, 15), atol=1e-9)
    np.testing.assert_allclose(first_variances, np.diag(expected)[:15], atol=1e-9)
    np.testing.assert_allclose(second_variances, np.diag(expected)[15:], atol=1e-9)


@pytest.mark.parametrize("name", CASES)
def test_pairs_match_the_dense_matrix(name, rng):
    build, dense = CASES[name]
    assert_pairs_match(build(pt.constant(POINT)), lambda sites: dense(sites, POINT), rng)


def test_a_local_variance_is_left_out(rng):
    local = LocalVariance(bn.multiscale_graph(rng.random((60, 2))), rng.chisquare(1, 60), np.ones(3))
    assert_pairs_match(LocallyScaled(cov.Matern12(2, 0.4), local), lambda sites: matern(sites, ls=0.4), rng)


@pytest.mark.parametrize("name", ["Matern32", "RatQuad", "scaled"])
def test_parameters_outside_their_domain_are_refused(name, rng):
    build, _ = CASES[name]
    covariance, parameters = read_covariance(build(pt.constant(-POINT)), 2)
    with pytest.raises(ValueError, match="not positive definite"):
        pair_covariances(covariance, value_of(parameters), *rng.random((2, 3, 2)))
