"""A sparse matrix whose product with dense columns is added in place. SciPy's makes a new array, and is slower."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pymc_blocknngp.process.numerics.indexed import add_sparse_product


class Triplets(NamedTuple):
    """A sparse matrix S in coordinate form: the row, the column and the value of each entry."""

    rows: np.ndarray
    columns: np.ndarray
    entries: np.ndarray

    @classmethod
    def of(cls, matrix: sp.spmatrix) -> "Triplets":
        """Return the triplets of a SciPy matrix, sharing its arrays where their types allow."""
        coordinates = matrix.tocoo(copy=False)
        rows = coordinates.row.astype(np.int32, copy=False)
        columns = coordinates.col.astype(np.int32, copy=False)
        return cls(rows=rows, columns=columns, entries=coordinates.data)

    @classmethod
    def one_in_each_row(cls, columns: np.ndarray, entries: np.ndarray | float) -> "Triplets":
        """Return the S with S[i, columns[i]] = entries[i], so that SV picks those rows of V and scales them."""
        rows = np.arange(len(columns), dtype=np.int32)
        return cls(rows=rows, columns=columns.astype(np.int32), entries=np.full(len(columns), entries, float))

    def transposed(self) -> "Triplets":
        """Return Sᵀ, which shares these arrays."""
        return Triplets(rows=self.columns, columns=self.rows, entries=self.entries)

    def add_product(self, sign: float, values: np.ndarray, out: np.ndarray) -> None:
        """Add sign · SV to `out`, for S of shape (m, n), the values V of shape (n, q) and `out` of shape (m, q)."""
        add_sparse_product(self.rows, self.columns, self.entries, sign, values, out)
