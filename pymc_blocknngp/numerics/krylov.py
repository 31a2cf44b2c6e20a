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


def matrix_function(times: Map, columns: np.ndarray, function: Map, tolerance: float) -> np.ndarray:
    """f(K)B for a positive definite K, until a step changes each column by less than `tolerance` of B's."""
    norms, q = np.sqrt(_dots(columns, columns)), columns.shape[1]
    basis, matrix, weights = [columns / norms], np.zeros((q, 1, 1)), np.zeros((q, 0))
    for m in range(MOST_STEPS):
        new = times(basis[-1])
        matrix[:, m, m] = _dots(new, basis[-1])
        values, vectors = np.linalg.eigh(np.nan_to_num(matrix))
        if not (values > 0).all():
            raise NotConverged("Lanczos's method met a direction of negative curvature")
        earlier, weights = (
            np.pad(weights, ((0, 0), (0, 1))),
            np.einsum("qij,qj->qi", vectors, function(values) * vectors[:, 0]),
        )
        if m and np.linalg.norm(weights - earlier, axis=1).max() < tolerance:
            return sum((each * (norms * weight) for each, weight in zip(basis, weights.T, strict=True)), np.zeros(()))
        for j in range(max(m - 1, 0), m + 1):
            new -= basis[j] * matrix[:, j, m]
        sizes, matrix = np.sqrt(_dots(new, new)), np.pad(matrix, ((0, 0), (0, 1), (0, 1)))
        if sizes.max() < 1e-3 * tolerance:  # the basis spans all that K does to B
            return sum((each * (norms * weight) for each, weight in zip(basis, weights.T, strict=True)), np.zeros(()))
        matrix[:, m, m + 1] = matrix[:, m + 1, m] = sizes
        basis.append(new / sizes)
    raise NotConverged(f"Lanczos's method did not converge in {MOST_STEPS} steps")
