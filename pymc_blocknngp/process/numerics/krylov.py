"""Conjugate gradients and Lanczos's method, for many columns at once. SciPy's take one column at a time."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

# A function of an array: a matrix that multiplies columns of shape (n, q), or a function of eigenvalues.
Map = Callable[[np.ndarray], np.ndarray]

# Either method gives up after this many steps.
MOST_STEPS = 300
# Denominators are raised to this, so that a column that is already solved exactly gives 0 rather than 0 / 0.
_TINY = 1e-300
# Lanczos's basis spans all that K does to B once every new vector is shorter than this before it is normalised.
_BREAKDOWN_NORM = 1e-7
# Up to this many columns, their inner products are read off the diagonal of a matrix product.
_FEW_COLUMNS = 4


class NotConverged(ArithmeticError):
    """A Krylov method met a direction of negative curvature, or ran out of steps."""


class Iterate(NamedTuple):
    """One step of conjugate gradients for HX = B."""

    solution: np.ndarray  # X, with shape (n, q)
    residual: np.ndarray  # B − HX
    correction: np.ndarray  # the preconditioned residual
    error: np.ndarray  # for each column, residual · correction, which estimates the squared error in H's norm


def _column_dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the inner product of each column of `left` with the same column of `right`."""
    if left.shape[1] <= _FEW_COLUMNS:
        return np.diagonal(left.T @ right)
    return np.einsum("ij,ij->j", left, right)


def conjugate_gradients(
    times: Map, precondition: Map, right: np.ndarray, start: np.ndarray | None
) -> Iterator[Iterate]:
    """Yield the iterates of preconditioned conjugate gradients for HX = B (Hestenes and Stiefel 1952).

    `times` multiplies by the positive definite H, and `precondition` by an approximation of its inverse. `right` is B,
    of shape (n, q). The first iterate is `start`, or zero. The caller takes as many iterates as it needs, and each
    overwrites the arrays of the one before.
    """
    if start is None:
        solution = np.zeros_like(right)
        residual = right.copy()
    else:
        solution = start.copy()
        residual = right - times(start)
    direction = np.zeros_like(right)
    previous_error = np.ones(right.shape[1])
    for _ in range(MOST_STEPS):
        correction = precondition(residual)
        error = _column_dots(residual, correction)
        yield Iterate(solution, residual, correction, error)

        direction *= error / np.maximum(previous_error, _TINY)
        direction += correction
        previous_error = error

        product = times(direction)
        curvature = _column_dots(direction, product)
        if not ((curvature > 0) | (error == 0)).all():
            raise NotConverged("conjugate gradients met a direction of negative curvature")
        step_lengths = error / np.maximum(curvature, _TINY)
        solution += direction * step_lengths
        product *= step_lengths
        residual -= product
    raise NotConverged(f"conjugate gradients did not converge in {MOST_STEPS} steps")


class Lanczos(NamedTuple):
    """The result of m steps of Lanczos's method on a matrix K, from each of the q columns b of B.

    Each column has an orthonormal basis V of its Krylov space, and a tridiagonal T = VᵀKV. Then f(K)b ≈ |b| V f(T) e₁.
    Likewise bᵀf(K)b ≈ |b|² e₁ᵀf(T)e₁. That is Gauss's quadrature, whose error is about the square of the first one's.
    """

    norms: np.ndarray  # |b|, with shape (q,)
    basis: list[np.ndarray]  # the m vectors of V, each with shape (n, q)
    values: np.ndarray  # the eigenvalues of T, with shape (q, m)
    vectors: np.ndarray  # the eigenvectors of T, with shape (q, m, m)

    def weights(self, function: Map) -> np.ndarray:
        """Return f(T)e₁ for each column, with shape (q, m)."""
        return np.einsum("qij,qj->qi", self.vectors, function(self.values) * self.vectors[:, 0])

    def applied(self, function: Map) -> np.ndarray:
        """Return the approximation of f(K)B, with shape (n, q)."""
        result = np.zeros_like(self.basis[0])
        for direction, weights in zip(self.basis, self.weights(function).T, strict=True):
            result += direction * (self.norms * weights)
        return result

    def quadratic_forms(self, function: Map) -> np.ndarray:
        """Return the approximation of bᵀf(K)b for each column, with shape (q,)."""
        return self.norms**2 * self.weights(function)[:, 0]


def lanczos(times: Map, columns: np.ndarray, has_settled: Callable[[Lanczos, Lanczos], bool]) -> Lanczos:
    """Run Lanczos's method from each of the `columns`, of shape (n, q), without reorthogonalisation (Lanczos 1950).

    `times` multiplies by a positive definite K. The method stops when `has_settled(previous, current)` accepts two
    successive steps, or when the Krylov spaces can grow no further.
    """
    norms = np.sqrt(_column_dots(columns, columns))
    basis = [columns / norms]
    tridiagonal = np.zeros((columns.shape[1], 1, 1))
    previous = None
    for step in range(MOST_STEPS):
        next_vector = times(basis[-1])
        tridiagonal[:, step, step] = _column_dots(next_vector, basis[-1])
        eigenvalues, eigenvectors = np.linalg.eigh(np.nan_to_num(tridiagonal))
        if not (eigenvalues > 0).all():
            raise NotConverged("Lanczos's method met a direction of negative curvature")
        current = Lanczos(norms=norms, basis=list(basis), values=eigenvalues, vectors=eigenvectors)
        if previous is not None and has_settled(previous, current):
            return current

        # By the three-term recurrence, only the last two vectors of the basis need to be projected out.
        for earlier in range(max(step - 1, 0), step + 1):
            next_vector -= basis[earlier] * tridiagonal[:, earlier, step]
        next_norms = np.sqrt(_column_dots(next_vector, next_vector))
        if next_norms.max() < _BREAKDOWN_NORM:
            return current

        tridiagonal = np.pad(tridiagonal, ((0, 0), (0, 1), (0, 1)))
        tridiagonal[:, step, step + 1] = next_norms
        tridiagonal[:, step + 1, step] = next_norms
        basis.append(next_vector / next_norms)
        previous = current
    raise NotConverged(f"Lanczos's method did not converge in {MOST_STEPS} steps")
