"""The numeric factorisation by CHOLMOD, through scikit-sparse 0.4 or 0.5.

CHOLMOD gets the matrix already ordered. Its factor is copied into our panels, since scikit-sparse has no selected
inverse and its factors do not pickle.
"""

import threading
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from pymc_blocknngp.process.numerics.compiled import Index, Index32, OutVector, Table, Vector, kernel
from pymc_blocknngp.process.numerics.sparse.analysis import COLUMN, ROW, VALUE, Structure

if TYPE_CHECKING:
    from sksparse.cholmod import CholeskyFactor  # scikit-sparse 0.4 calls it `Factor`


def library() -> ModuleType:
    """Import scikit-sparse's interface to CHOLMOD, or say how to install it."""
    try:
        from sksparse import cholmod
    except ImportError as error:
        raise ImportError(
            'backend="cholmod" needs scikit-sparse: install SuiteSparse (libsuitesparse-dev on Debian), then '
            "this package's extra `cholmod`"
        ) from error
    return cholmod


def analyse(matrix: sp.csc_matrix, order: str) -> "CholeskyFactor":
    """Return CHOLMOD's symbolic factor of a matrix given by its lower triangle. `order` names an ordering method."""
    cholmod = library()
    if hasattr(cholmod, "CholeskyFactor"):  # scikit-sparse 0.5
        return cholmod.CholeskyFactor(matrix, lower=True, order=order, supernodal_mode="supernodal")
    return cholmod.analyze(matrix, mode="supernodal", ordering_method=order)


def refactor(factor: "CholeskyFactor", matrix: sp.csc_matrix) -> None:
    """Overwrite a factor with that of a matrix which has the analysed pattern."""
    if hasattr(factor, "factorize"):  # scikit-sparse 0.5
        factor.factorize(matrix)
    else:
        factor.cholesky_inplace(matrix)


def _lower_triangle(factor: "CholeskyFactor") -> sp.csc_matrix:
    """Return a factor's L as a SciPy matrix."""
    if hasattr(factor, "get_factor"):  # scikit-sparse 0.5
        return factor.get_factor(kind="LL", lower=True)
    # In 0.4, reading L makes a factor simplicial, and slow from then on. So it is read from a copy.
    return factor.copy().L()


@kernel
def _copy_into_panels(table: Table, rows: Index, starts: Index, indices: Index32, data: Vector, out: OutVector) -> None:
    """Copy a factor in CSC form (`starts`, `indices`, `data`), with sorted columns, into the panels `out`.

    Each side stores some zeros that the other lacks, so the two lists of a column's rows are walked together.
    """
    for panel in range(len(table) - 1):
        width = table[panel + 1, COLUMN] - table[panel, COLUMN]
        for j in range(width):
            entry = starts[table[panel, COLUMN] + j]
            end = starts[table[panel, COLUMN] + j + 1]
            for i in range(j, table[panel + 1, ROW] - table[panel, ROW]):
                row = rows[table[panel, ROW] + i]
                while entry < end and indices[entry] < row:
                    entry += 1
                if entry < end and indices[entry] == row:
                    out[table[panel, VALUE] + i * width + j] = data[entry]
                else:
                    out[table[panel, VALUE] + i * width + j] = 0.0


class Cholmod:
    """Factors, by CHOLMOD, matrices that are stored as panels and have their entries at `positions`."""

    def __init__(self, structure: Structure, positions: np.ndarray) -> None:
        library()  # a missing library is reported now, not at the first factorisation
        self.structure = structure
        table = structure.table
        positions = np.unique(positions)
        panel = np.searchsorted(table[:, VALUE], positions, side="right") - 1
        widths = np.diff(table[:, COLUMN])
        row_in_panel, column_in_panel = np.divmod(positions - table[panel, VALUE], widths[panel])
        rows = structure.rows[table[panel, ROW] + row_in_panel]
        columns = table[panel, COLUMN] + column_in_panel
        n_columns = table[-1, COLUMN]
        # In place of each entry's value, this matrix holds the entry's position in the panels.
        self.pattern = sp.csc_matrix((positions, (rows, columns)), shape=(n_columns, n_columns))
        self.local = threading.local()  # CHOLMOD's factors are mutable, so each thread has its own

    def __reduce__(self) -> tuple[type["Cholmod"], tuple[Structure, np.ndarray]]:
        return Cholmod, (self.structure, self.pattern.data)

    def matrix(self, values: np.ndarray) -> sp.csc_matrix:
        """Return the lower triangle that the panels hold, as a SciPy matrix."""
        pattern = self.pattern
        return sp.csc_matrix((values[pattern.data], pattern.indices, pattern.indptr), shape=pattern.shape)

    def __call__(self, values: np.ndarray) -> None:
        """Overwrite panels that hold a matrix with its factor, or with NaN if it is not positive definite."""
        matrix = self.matrix(values)
        if not hasattr(self.local, "factor"):
            self.local.factor = analyse(matrix, order="natural")
        factor = self.local.factor
        try:
            refactor(factor, matrix)
        except library().CholmodNotPositiveDefiniteError:
            values[:] = np.nan
            return
        lower = _lower_triangle(factor)
        lower.sort_indices()
        starts = lower.indptr.astype(np.int64)
        indices = lower.indices.astype(np.int32, copy=False)
        _copy_into_panels(self.structure.table, self.structure.rows, starts, indices, lower.data, values)
