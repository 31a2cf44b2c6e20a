"""The sparse matrices that take the unknowns z to a predictor, and that the hyperparameters may move."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp


class Affine(NamedTuple):
    """The values that complete a `Design`: z ↦ offset + A(multipliers) z."""

    multipliers: Any
    offset: Any


class Design:
    """A matrix with a fixed `pattern`, whose entries are `mixing @ multipliers`. The first multiplier is one."""

    def __init__(self, pattern: sp.csr_matrix, mixing: sp.csr_matrix) -> None:
        self.pattern, self.mixing, self.shape = pattern, mixing, pattern.shape
        self.columns, self.moves = pattern.indices, mixing.shape[1] > 1
        self._fixed = None if self.moves else self.filled(mixing @ np.ones(1))

    def rows(self) -> np.ndarray:
        """Each entry's row."""
        return np.repeat(np.arange(self.shape[0]), np.diff(self.pattern.indptr))

    def filled(self, entries: np.ndarray) -> sp.csr_matrix:
        return sp.csr_matrix((entries, self.columns, self.pattern.indptr), self.shape)

    def matrix(self, values: Affine) -> sp.csr_matrix:
        return self.filled(self.mixing @ values.multipliers) if self._fixed is None else self._fixed

    def gradient(self, by_rows: np.ndarray, *parts: tuple[np.ndarray, np.ndarray | None], rest: Any = 0.0) -> Affine:
        """The gradient for the values, from that for the offset, and that for A: `rest` + Σ abᵀ over the `parts`."""
        if not self.moves:
            return Affine(np.zeros(1), by_rows)
        rows = self.rows()
        by_entries = rest + sum(a[rows] * b[self.columns] for a, b in parts if b is not None)
        return Affine(self.mixing.T @ by_entries, by_rows)
