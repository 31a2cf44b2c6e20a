"""Krylov methods and quadrature rules, against dense algebra and closed forms."""

import itertools

import numpy as np
import pytest
from scipy import linalg, special

from pymc_blocknngp.process.numerics.krylov import conjugate_gradients, lanczos
from pymc_blocknngp.process.numerics.quadrature import gauss_rule, log_integral


@pytest.fixture
def matrix(rng):
    root = rng.normal(size=(6, 6))
    return root @ root.T + 3 * np.eye(6)


@pytest.mark.parametrize("width", [2, 7])
def test_conjugate_gradients_from_a_start_finish_in_as_many_steps_as_unknowns(matrix, width, rng):
    right, start = rng.normal(size=(2, 6, width))
    right[:, 0] = start[:, 0] = 0  # a column that is already solved must stay so
    iterates = conjugate_gradients(matrix.dot, lambda residual: residual / np.diag(matrix)[:, None], right, start)
    last = next(itertools.islice(iterates, 6, None))
    np.testing.assert_allclose(last.solution, np.linalg.solve(matrix, right), atol=1e-9)


def test_lanczos_is_exact_once_its_basis_is_complete(matrix, rng):
    columns = rng.normal(size=(6, 3))
    result = lanczos(matrix.dot, columns, has_settled=lambda previous, current: False)
    np.testing.assert_allclose(result.applied(np.sqrt), linalg.sqrtm(matrix) @ columns, atol=1e-8)
    np.testing.assert_allclose(result.quadratic_forms(np.log), np.diag(columns.T @ linalg.logm(matrix) @ columns))


def test_a_gauss_rule_of_few_distinct_values_is_their_distribution():
    nodes, weights = gauss_rule(np.array([[1.0, 1, 1, 5, 5], [2, 2, 2, 2, 2]]), 4)
    np.testing.assert_allclose((weights * np.exp(nodes)).sum(axis=1), [0.6 * np.e + 0.4 * np.exp(5), np.exp(2)])


def test_integrals_that_would_overflow_are_gamma_functions():
    shapes = np.array([2.0, 4.5, 400])
    breaks = np.column_stack([np.zeros(3), shapes - 1, 3 * shapes + 40])
    logs = log_integral(lambda rows, x: (shapes[rows, None] - 1) * np.log(x) - x, breaks, np.full(3, -np.inf))
    np.testing.assert_allclose(logs, special.gammaln(shapes), atol=1e-3, rtol=0)
