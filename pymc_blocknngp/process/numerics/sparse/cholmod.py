"""The numeric factorisation by CHOLMOD, through scikit-sparse 0.4 or 0.5.

CHOLMOD gets the matrix already ordered, and its factor is copied into our panels, since scikit-sparse has
no selected inverse and its factors do not pickle.
"""

import threading
from typing import Any

import numpy as np
import scipy.sparse as sp

from pymc_blocknngp.process.numerics.compiled import Index, Index32, OutVector, Table, Vector, kernel
from pymc_blocknngp.process.numerics.sparse.analysis import COLUMN, ROW, VALUE, Structure


def library() -> Any:
    try:
        from sksparse import cholmod
    except ImportError as error:
        raise ImportError(
            'backend="cholmod" needs scikit-sparse: install SuiteSparse (libsuitesparse-dev on Debian), then '
            "this package's extra `cholmod`"
        ) from error
    return cholmod


def analyse(matrix: sp.csc_matrix, order: str) -> Any:
    """CHOLMOD's symbolic factor of a matrix given by its lower triangle."""
    cholmod = library()
    if hasattr(cholmod, "CholeskyFactor"):
        return cholmod.CholeskyFactor(matrix, lower=True, order=order, supernodal_mode="supernodal")
    return cholmod.analyze(matrix, mode="supernodal", ordering_method=order)


def refactor(factor: Any, matrix: sp.csc_matrix) -> None:
    (factor.factorize if hasattr(factor, "factorize") else factor.cholesky_inplace)(matrix)


@kernel
def _copy(table: Table, rows: Index, starts: Index, indices: Index32, data: Vector, out: OutVector) -> None:
    """Copy a factor with sorted columns into the panels. Each side stores some zeros that the other lacks."""
    for p in range(len(table) - 1):
        width = table[p + 1, COLUMN] - table[p, COLUMN]
        for c in range(width):
            e, end = starts[table[p, COLUMN] + c], starts[table[p, COLUMN] + c + 1]
            for i in range(c, table[p + 1, ROW] - table[p, ROW]):
                row = rows[table[p, ROW] + i]
                while e < end and indices[e] < row:
                    e += 1
                out[table[p, VALUE] + i * width + c] = data[e] if e < end and indices[e] == row else 0.0


class Cholmod:
    """Overwrites panels that hold a matrix with its factor, or with NaN."""

    def __init__(self, structure: Structure, positions: np.ndarray) -> None:
        library()
        self.structure, table = structure, structure.table
        positions = np.unique(positions)
        panel = np.searchsorted(table[:, VALUE], positions, side="right") - 1
        i, j = np.divmod(positions - table[panel, VALUE], np.diff(table[:, COLUMN])[panel])
        entries = structure.rows[table[panel, ROW] + i], table[panel, COLUMN] + j
        self.pattern = sp.csc_matrix((positions, entries), (table[-1, COLUMN],) * 2)
        self.local = threading.local()  # CHOLMOD's factors are mutable, so each thread has its own

    def __reduce__(self) -> tuple[Any, ...]:
        return Cholmod, (self.structure, self.pattern.data)

    def matrix(self, values: np.ndarray) -> sp.csc_matrix:
        return sp.csc_matrix((values[self.pattern.data], self.pattern.indices, self.pattern.indptr), self.pattern.shape)

    def __call__(self, values: np.ndarray) -> None:
        matrix = self.matrix(values)
        if not hasattr(self.local, "factor"):
            self.local.factor = analyse(matrix, "natural")
        try:
            refactor(factor := self.local.factor, matrix)
        except library().CholmodNotPositiveDefiniteError:
            values[:] = np.nan
            return
        # In 0.4, reading L makes a factor simplicial, and slow from then on.
        lower = factor.get_factor(kind="LL", lower=True) if hasattr(factor, "get_factor") else factor.copy().L()
        lower.sort_indices()
        arrays = lower.indptr.astype(np.int64), lower.indices.astype(np.int32, copy=False), lower.data
        _copy(self.structure.table, self.structure.rows, *arrays, values)
