"""The sparse matrices that take the unknowns z to a predictor, and that the hyperparameters may move."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

# One value that the hyperparameters decide. It is an array in an evaluation, and may be a PyTensor variable in a parsed
# model. In a gradient it is an array, or None where no hyperparameter moves it. The same tuples serve all three uses.
InputValue = Any


def entry_rows(matrix: sp.csr_matrix) -> np.ndarray:
    """Return the row of each stored entry of a sparse matrix."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


class Affine(NamedTuple):
    """The values that complete a `Design` to the map z ↦ offset + A(multipliers) z."""

    multipliers: InputValue
    offset: InputValue


class Design:
    """A sparse matrix A with a fixed `pattern`, whose stored entries are `mixing @ multipliers`.

    The first multiplier is one. If there are others, the hyperparameters decide them, and the design `moves`.
    """

    def __init__(self, pattern: sp.csr_matrix, mixing: sp.csr_matrix) -> None:
        self.pattern = pattern
        self.mixing = mixing
        self.shape = pattern.shape
        self.columns = pattern.indices
        self.moves = mixing.shape[1] > 1
        self._fixed_matrix = None if self.moves else self.filled(mixing @ np.ones(1))

    def rows(self) -> np.ndarray:
        """Return the row of each stored entry."""
        return entry_rows(self.pattern)

    def filled(self, entries: np.ndarray) -> sp.csr_matrix:
        """Return the matrix that has this pattern and the given stored entries."""
        return sp.csr_matrix((entries, self.columns, self.pattern.indptr), self.shape)

    def matrix(self, values: Affine) -> sp.csr_matrix:
        """Return A at the given multipliers."""
        if self._fixed_matrix is not None:
            return self._fixed_matrix
        return self.filled(self.mixing @ values.multipliers)

    def gradient(
        self,
        offset_gradient: np.ndarray,
        *outer_products: tuple[np.ndarray, np.ndarray],
        entry_gradient: np.ndarray | float = 0.0,
    ) -> Affine:
        """Return the gradient for the multipliers and the offset, by the chain rule.

        The gradient for A is given in two parts. One is Σ abᵀ over the pairs (a, b) in `outer_products`, and the other
        is `entry_gradient`, which has a value for each stored entry.
        """
        if not self.moves:
            return Affine(multipliers=np.zeros(1), offset=offset_gradient)
        rows = self.rows()
        total = entry_gradient + sum(a[rows] * b[self.columns] for a, b in outer_products)
        return Affine(multipliers=self.mixing.T @ total, offset=offset_gradient)
