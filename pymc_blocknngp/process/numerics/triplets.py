"""A sparse matrix whose product with dense columns is added in place. SciPy's makes a new array, and is slower."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pymc_blocknngp.process.numerics.indexed import add_sparse_product


class Triplets(NamedTuple):
    """The row, the column and the value of each entry."""

    rows: np.ndarray
    columns: np.ndarray
    entries: np.ndarray

    @classmethod
    def of(cls, matrix: sp.spmatrix) -> "Triplets":
        listed = matrix.tocoo(copy=False)
        return cls(listed.row.astype(np.int32, copy=False), listed.col.astype(np.int32, copy=False), listed.data)

    @classmethod
    def one_in_each_row(cls, columns: np.ndarray, entries: np.ndarray | float) -> "Triplets":
        """The matrix whose product picks these rows of another, and multiplies them by the entries."""
        rows = np.arange(len(columns), dtype=np.int32)
        return cls(rows, columns.astype(np.int32), np.full(len(columns), entries, float))

    def transposed(self) -> "Triplets":
        return Triplets(self.columns, self.rows, self.entries)

    def add_product(self, sign: float, values: np.ndarray, out: np.ndarray) -> None:
        """Add ±SV to `out`."""
        add_sparse_product(self.rows, self.columns, self.entries, sign, values, out)
