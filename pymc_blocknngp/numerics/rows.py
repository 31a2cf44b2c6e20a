"""Products with the matrix A that maps the field and coefficients to the predictor.

Row i of A has `weights[i, 0]` at one site of the field, and `weights[i, s]` at coefficient `columns[i, s]`
for s ≥ 1. `positions[i, s]` is where a sparse matrix keeps the entry for that site and slot s.
"""

import numpy as np

from pymc_blocknngp.numerics.compiled import Matrix, OutVector, Table, Vector, kernel


@kernel
def add_curvature(
    columns: Table, weights: Matrix, curvature: Vector, positions: Table, corner: Table, out: OutVector
) -> None:
    """Add AᵀWA to `out`. `corner` holds the positions for pairs of coefficients."""
    for i in range(len(weights)):
        for s in range(weights.shape[1]):
            scaled = curvature[i] * weights[i, s]
            out[positions[i, s]] += scaled * weights[i, 0]
            for t in range(1, weights.shape[1] if s else 0):
                if columns[i, t] <= columns[i, s]:
                    out[corner[columns[i, s], columns[i, t]]] += scaled * weights[i, t]


@kernel
def times_covariance(
    columns: Table, weights: Matrix, positions: Table, corner: Table, covariance: Vector
) -> np.ndarray:
    """AΣ on the pattern of A, for a Σ stored like `add_curvature`'s result."""
    out = np.zeros(weights.shape)
    for i in range(len(weights)):
        out[i, 0] = weights[i, 0] * covariance[positions[i, 0]]
        for s in range(1, weights.shape[1]):
            out[i, 0] += weights[i, s] * covariance[positions[i, s]]
            out[i, s] = weights[i, 0] * covariance[positions[i, s]]
            for t in range(1, weights.shape[1]):
                out[i, s] += weights[i, t] * covariance[corner[columns[i, s], columns[i, t]]]
    return out
