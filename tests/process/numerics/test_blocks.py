"""The tiled, threaded kernels against their plain twins in the oracle."""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_blocknngp as bn
from pymc_blocknngp.process.distribution.matrices import fixed_problem
from pymc_blocknngp.process.numerics import strips
from pymc_blocknngp.process.numerics.density import log_density, quadratic_forms
from pymc_blocknngp.process.numerics.factors import block_factors, factors_pullback
from pymc_blocknngp.process.numerics.threads import set_thread_count
from tests import oracle


@given(st.integers(1, 120), st.integers(1, 40), st.integers(0, 40), st.integers(1, 11), st.integers(1, 3))
def test_quadratic_forms_for_every_shape_of_block(n, block_size, n_neighbors, columns, d):
    rng = np.random.default_rng(n)
    sites, values, nugget = rng.random((n, d)), rng.normal(size=(n, columns)), rng.uniform(0.1, 1, n)
    graph = bn.multiscale_graph(sites, block_size=block_size, n_neighbors=n_neighbors)
    problem = fixed_problem(graph, 2.0 * pm.gp.cov.Matern32(d, ls=0.3), nugget)
    precision = oracle.precision(graph, 2 * oracle.matern(sites, nu=1.5, ls=0.3) + np.diag(nugget))
    log_det, gram, *_, by_values = quadratic_forms(problem, values, True)
    np.testing.assert_allclose(log_det, -np.linalg.slogdet(precision)[1], atol=1e-9)
    np.testing.assert_allclose(gram, values.T @ precision @ values, atol=1e-9)
    np.testing.assert_allclose(by_values, -precision @ values, atol=1e-9)


def test_a_large_block_goes_by_bands(rng):
    sites, y = rng.random((603, 2)), rng.normal(size=603)
    graph = bn.BlockGraph(sites, [np.arange(603)], [[]])
    found = log_density(fixed_problem(graph, pm.gp.cov.Matern12(2, ls=0.3), 0.1), y, False)[0]
    assert found == pytest.approx(oracle.logp(graph, oracle.matern(sites, ls=0.3) + 0.1 * np.eye(603), y), rel=1e-12)


def test_the_vector_exponential_is_as_good_as_libms():
    @numba.njit
    def decay(values):
        for offset in range(0, len(values), 8 * strips.HEIGHT):
            strips.store(values, offset, strips.decay(strips.load(values, offset)))
        return values

    x = np.linspace(0, 99.9, 6400)
    np.testing.assert_allclose(decay(x.copy()), np.exp(-x), rtol=1e-15)
    assert not decay(np.geomspace(100, 1e300, 64)).any()


@pytest.fixture
def large(rng):
    graph = bn.multiscale_graph(rng.random((12_000, 2)))
    return fixed_problem(graph, pm.gp.cov.Matern12(2, ls=0.3), 0.1), rng.normal(size=12_000)


def test_results_do_not_depend_on_the_thread_count(large):
    def everything(count):
        earlier = set_thread_count(count)
        factors = block_factors(large[0])
        result = np.hstack([*log_density(*large, True), factors, *factors_pullback(large[0], factors)])
        set_thread_count(earlier)
        return result

    np.testing.assert_array_equal(everything(1), everything(2))
    np.testing.assert_array_equal(everything(1), everything(7))


def test_several_threads_may_call_at_once(large, two_threads):
    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(lambda _: log_density(*large, True)[0], range(16)))) == 1
