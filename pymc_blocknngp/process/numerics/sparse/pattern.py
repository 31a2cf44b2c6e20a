"""One analysed pattern, and all that is done with the matrices that have it."""

import numpy as np

from pymc_blocknngp.process.numerics.sparse import supernodal
from pymc_blocknngp.process.numerics.sparse.analysis import COLUMN, VALUE, analyse
from pymc_blocknngp.process.numerics.sparse.cholmod import Cholmod

BACKENDS = ("builtin", "cholmod")
_FLOPS_A_THREAD = 2e7


class Pattern:
    """A symmetric matrix's entries (`rows`, `columns`), from either triangle, and an order of elimination.

    Matrices and factors are flat arrays of panels, in which entry e is at `positions[e]`.
    """

    def __init__(self, order: np.ndarray, rows: np.ndarray, columns: np.ndarray, backend: str = "builtin") -> None:
        if backend not in BACKENDS:
            raise ValueError(f"backend must be one of {BACKENDS}; got {backend!r}")
        self.structure, self.order, self.positions = analyse(order, rows, columns)
        self.panels, self.rank, table = tuple(self.structure), np.argsort(self.order), self.structure.table
        self.size, self.flops = int(table[-1, VALUE]), self.structure.flops()
        self.threads = 1 + int(self.flops / _FLOPS_A_THREAD)
        widths = np.diff(table[:, COLUMN])
        panel = np.repeat(np.arange(len(widths)), widths)
        self.diagonal = table[panel, VALUE] + (np.arange(len(panel)) - table[panel, COLUMN]) * (widths[panel] + 1)
        self.cholmod = (
            Cholmod(self.structure, np.append(self.positions, self.diagonal)) if backend == "cholmod" else None
        )

    def factorize(self, values: np.ndarray) -> np.ndarray:
        """Overwrite a matrix with its factor L, which is NaN if it is not positive definite."""
        if self.cholmod is None:
            supernodal.factorize(self.panels, values, self.threads)
        else:
            self.cholmod(values)
        return values

    def log_det(self, factor: np.ndarray) -> float:
        return 2 * float(np.log(factor[self.diagonal]).sum())

    def solve(self, factor: np.ndarray, right: np.ndarray) -> np.ndarray:
        """A⁻¹B, for B of shape (n,) or (n, q)."""
        ordered = np.ascontiguousarray(right.reshape(len(right), -1)[self.order])
        return self.draw(factor, supernodal.solve_triangular(self.panels, factor, ordered, False)).reshape(right.shape)

    def draw(self, factor: np.ndarray, white: np.ndarray) -> np.ndarray:
        """Columns with covariance A⁻¹, from white noise of shape (n, q)."""
        return supernodal.solve_triangular(self.panels, factor, white, True)[self.rank]

    def selected_inverse(self, factor: np.ndarray) -> np.ndarray:
        """A⁻¹ on the factor's pattern."""
        values = np.zeros(self.size)
        values[self.diagonal] = 2 / factor[self.diagonal]
        supernodal.reverse(self.panels, factor, values, self.threads)
        return values
