"""Conjugate gradients and Lanczos's method, for many columns at once. SciPy's take one column at a time."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

Map = Callable[[np.ndarray], np.ndarray]
MOST_STEPS = 300


class NotConverged(ArithmeticError):
    """A Krylov method met a direction of negative curvature, or ran out of steps."""


class Iterate(NamedTuple):
    """`correction` is the preconditioned `residual`, and `error` their product: the squared error in H's norm."""

    solution: np.ndarray
    residual: np.ndarray
    correction: np.ndarray
    error: np.ndarray


def _dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", a, b) if a.shape[1] > 4 else np.diagonal(a.T @ b)


def conjugate_gradients(
    times: Map, precondition: Map, right: np.ndarray, start: np.ndarray | None
) -> Iterator[Iterate]:
    """The iterates for HX = B, of which the caller takes as many as it needs. Each overwrites the one before."""
    x, residual = (np.zeros_like(right), right.copy()) if start is None else (start.copy(), right - times(start))
    direction, before = np.zeros_like(right), np.ones(right.shape[1])
    for _ in range(MOST_STEPS):
        correction = precondition(residual)
        yield Iterate(x, residual, correction, error := _dots(residual, correction))
        direction *= error / np.maximum(before, 1e-300)
        direction += correction
        curvature, before = _dots(direction, product := times(direction)), error
        if not ((curvature > 0) | (error == 0)).all():
            raise NotConverged("conjugate gradients met a direction of negative curvature")
        lengths = error / np.maximum(curvature, 1e-300)
        x += direction * lengths
        product *= lengths
        residual -= product
    raise NotConverged(f"conjugate gradients did not converge in {MOST_STEPS} steps")


class Lanczos(NamedTuple):
    """For each column b of B, an orthonormal basis V of its Krylov space, and the eigen-decomposition of VᵀKV.

    Then f(K)b ≈ |b| V f(VᵀKV) e₁, and bᵀf(K)b is Gauss's quadrature, whose error is about the square of that one's.
    """

    norms: np.ndarray
    basis: list[np.ndarray]
    values: np.ndarray
    vectors: np.ndarray

    def weights(self, function: Map) -> np.ndarray:
        """f(VᵀKV)e₁, a row for each column."""
        return np.einsum("qij,qj->qi", self.vectors, function(self.values) * self.vectors[:, 0])

    def applied(self, function: Map) -> np.ndarray:
        """f(K)B."""
        result = np.zeros_like(self.basis[0])
        for direction, weights in zip(self.basis, self.weights(function).T, strict=True):
            result += direction * (self.norms * weights)
        return result

    def quadratic_forms(self, function: Map) -> np.ndarray:
        """bᵀf(K)b for each column."""
        return self.norms**2 * self.weights(function)[:, 0]


def lanczos(times: Map, columns: np.ndarray, has_settled: Callable[[Lanczos, Lanczos], bool]) -> Lanczos:
    """Lanczos's method for a positive definite K. It stops when `has_settled` accepts one step and the next."""
    norms, q = np.sqrt(_dots(columns, columns)), columns.shape[1]
    basis, matrix, earlier = [columns / norms], np.zeros((q, 1, 1)), None
    for m in range(MOST_STEPS):
        new = times(basis[-1])
        matrix[:, m, m] = _dots(new, basis[-1])
        values, vectors = np.linalg.eigh(np.nan_to_num(matrix))
        if not (values > 0).all():
            raise NotConverged("Lanczos's method met a direction of negative curvature")
        found = Lanczos(norms, list(basis), values, vectors)
        if earlier is not None and has_settled(earlier, found):
            return found
        for j in range(max(m - 1, 0), m + 1):
            new -= basis[j] * matrix[:, j, m]
        sizes = np.sqrt(_dots(new, new))
        if sizes.max() < 1e-7:  # the basis spans all that K does to B
            return found
        matrix = np.pad(matrix, ((0, 0), (0, 1), (0, 1)))
        matrix[:, m, m + 1] = matrix[:, m + 1, m] = sizes
        basis.append(new / sizes)
        earlier = found
    raise NotConverged(f"Lanczos's method did not converge in {MOST_STEPS} steps")
