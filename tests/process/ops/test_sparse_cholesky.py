"""Both back ends against dense algebra."""

import pickle
import sys
import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import pymc_blocknngp as bn
from pymc_blocknngp.process.numerics.sparse.supernodal import assemble
from pymc_blocknngp.process.numerics.threads import one_blas_thread, set_thread_count
from tests import oracle
from tests.cases import BACKENDS, quickly


def random_matrix(rng, n, density):
    root = sp.random(n, n, density, random_state=rng) + sp.identity(n)
    return (root @ root.T + sp.identity(n)).tocsc()


def assert_matches_dense(matrix, backend):
    cholesky, dense = bn.SparseCholesky(matrix, backend=backend), matrix.toarray()
    pattern, inverse = pickle.loads(pickle.dumps(cholesky._pattern)), np.linalg.inv(dense)
    factor = pattern.factorize(assemble(pattern.size, pattern.positions, cholesky.values(matrix)))
    root = pattern.draw(factor, np.eye(len(dense)))
    selected = pattern.selected_inverse(factor)[pattern.positions]
    np.testing.assert_allclose(pattern.log_det(factor), np.linalg.slogdet(dense)[1])
    np.testing.assert_allclose(pattern.solve(factor, np.ones(len(dense))), inverse.sum(axis=1), atol=1e-8)
    np.testing.assert_allclose(root @ root.T, inverse, atol=1e-9)
    np.testing.assert_allclose(selected, inverse[cholesky.rows, cholesky.columns], atol=1e-9)


@pytest.mark.parametrize("backend", BACKENDS)
@given(st.integers(1, 300), st.sampled_from([0, 0.003, 0.01, 0.03, 0.5]), st.integers(0, 99))
def test_any_pattern(backend, n, density, seed):
    assert_matches_dense(random_matrix(np.random.default_rng(seed), n, density), backend)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_graphs_precision(backend, rng):
    graph = bn.multiscale_graph(rng.random((1500, 2)), block_size=8, n_neighbors=16)
    assert_matches_dense(bn.precision(graph, pm.gp.cov.Matern12(2, 0.2)), backend)


def test_without_pymetis_the_factor_is_about_as_sparse(rng, monkeypatch):
    matrix = bn.precision(bn.multiscale_graph(rng.random((4000, 2))), pm.gp.cov.Matern12(2, 0.2))
    usual = bn.SparseCholesky(matrix)._pattern.size
    monkeypatch.setitem(sys.modules, "pymetis", None)
    assert bn.SparseCholesky(matrix)._pattern.size < 1.2 * usual
    assert_matches_dense(random_matrix(rng, 200, 0.01), "builtin")


def test_the_thread_count_changes_nothing(rng):
    matrix = bn.precision(bn.multiscale_graph(rng.random((4000, 2))), pm.gp.cov.Matern12(2, 0.2))
    cholesky, results = bn.SparseCholesky(matrix), []
    for count in (1, 5):
        earlier, pattern = set_thread_count(count), cholesky._pattern
        with one_blas_thread():
            factor = pattern.factorize(assemble(pattern.size, pattern.positions, cholesky.values(matrix)))
            results.append(pattern.selected_inverse(factor))
        set_thread_count(earlier)
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.slow
def test_compiled_gradients_of_logdet_solve_and_draw(backend, rng):
    matrix = random_matrix(rng, 200, 0.01)
    cholesky, x = bn.SparseCholesky(matrix, backend=backend), pt.dvector()
    directions, right = 0.01 * rng.normal(size=(3, len(cholesky.rows))), rng.normal(size=(200, 2))
    factor = cholesky(cholesky.values(matrix) + x[:3] @ directions)
    outputs = [factor.logdet(), (factor.solve(x[3] * right) ** 2).sum(), factor.draw(x[3] * right[:, 0]) @ right[:, 1]]
    with warnings.catch_warnings(action="error"):
        function = pytensor.function(
            [x], [pt.stack(outputs), pt.stack([pt.grad(each, x) for each in outputs])], mode="NUMBA"
        )
    point = np.array([0.0, 0, 0, 2])
    expected = [np.linalg.slogdet(matrix.toarray())[1], (np.linalg.solve(matrix.toarray(), 2 * right) ** 2).sum()]
    np.testing.assert_allclose(function(point)[0][:2], expected)
    np.testing.assert_allclose(function(point)[1].T, oracle.gradient(lambda x: function(x)[0], point), atol=1e-6)


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_indefinite_matrix_gives_nan_and_does_no_harm(backend, rng):
    matrix, scale = random_matrix(rng, 30, 0.1), pt.dscalar()
    cholesky = bn.SparseCholesky(matrix, backend=backend)
    function = quickly([scale], cholesky(scale * cholesky.values(matrix)).logdet())
    assert np.isnan(function(-1.0))
    assert function(1.0) == pytest.approx(np.linalg.slogdet(matrix.toarray())[1])


def test_bad_input():
    cholesky = bn.SparseCholesky(sp.identity(3))
    for call, message in [
        (lambda: bn.SparseCholesky(np.eye(3)), "sparse matrix"),
        (lambda: bn.SparseCholesky(sp.identity(3), backend="dense"), "backend must"),
        (lambda: cholesky(np.ones(4)), "values must have shape"),
        (lambda: cholesky.values(np.ones((3, 3))), "outside the pattern"),
        (lambda: cholesky(np.ones(3)).solve(np.ones(4)), "right-hand side"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
