"""One analysed sparsity pattern, and all that is done with the matrices that have it."""

import numpy as np

from pymc_blocknngp.process.numerics.sparse import supernodal
from pymc_blocknngp.process.numerics.sparse.analysis import COLUMN, VALUE, analyse
from pymc_blocknngp.process.numerics.sparse.cholmod import Cholmod
from pymc_blocknngp.process.numerics.sparse.supernodal_reverse import factorize_pullback

BACKENDS = ("builtin", "cholmod")
# A factorisation asks for one more thread for every this many floating-point operations.
_FLOPS_PER_THREAD = 2e7


class Pattern:
    """The symbolic Cholesky factorisation PAPᵀ = LLᵀ that symmetric matrices A with the same entries share.

    The entries (`rows`, `columns`) may come from either triangle. The permutation P is the given order of elimination,
    rearranged in a way that adds no fill: `order[k]` is the column that is eliminated k-th, and `rank` is its inverse.

    A matrix and its factor are both flat arrays of `size` values, laid out in panels. Entry e is at `positions[e]`,
    and the k-th diagonal entry in the order of elimination is at `diagonal[k]`.
    """

    def __init__(self, order: np.ndarray, rows: np.ndarray, columns: np.ndarray, backend: str = "builtin") -> None:
        if backend not in BACKENDS:
            raise ValueError(f"backend must be one of {BACKENDS}; got {backend!r}")
        self.structure, self.order, self.positions = analyse(order, rows, columns)
        self.panels = tuple(self.structure)  # kernels take a plain tuple
        self.rank = np.argsort(self.order)
        self.size = int(self.structure.table[-1, VALUE])
        self.flops = self.structure.flops()
        self.threads = 1 + int(self.flops / _FLOPS_PER_THREAD)
        self.diagonal = _diagonal_positions(self.structure.table)
        self.cholmod: Cholmod | None = None
        if backend == "cholmod":
            self.cholmod = Cholmod(self.structure, np.append(self.positions, self.diagonal))

    def factorize(self, values: np.ndarray) -> np.ndarray:
        """Overwrite a matrix with its factor L, and return that. L is NaN if the matrix is not positive definite."""
        if self.cholmod is None:
            supernodal.factorize(self.panels, values, self.threads)
        else:
            self.cholmod(values)
        return values

    def log_det(self, factor: np.ndarray) -> float:
        """Return log|A| = 2 Σ log L_kk."""
        return 2 * float(np.log(factor[self.diagonal]).sum())

    def solve(self, factor: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return A⁻¹B = PᵀL⁻ᵀL⁻¹PB, for a right-hand side B of shape (n,) or (n, q)."""
        permuted = np.ascontiguousarray(right.reshape(len(right), -1)[self.order])
        transposed = False
        half_solved = supernodal.solve_triangular(self.panels, factor, permuted, transposed)
        return self.draw(factor, half_solved).reshape(right.shape)

    def draw(self, factor: np.ndarray, white: np.ndarray) -> np.ndarray:
        """Return PᵀL⁻ᵀZ, whose columns have covariance A⁻¹ if Z is white noise of shape (n, q)."""
        transposed = True
        return supernodal.solve_triangular(self.panels, factor, white, transposed)[self.rank]

    def selected_inverse(self, factor: np.ndarray) -> np.ndarray:
        """Return the entries of A⁻¹ on the factor's pattern, laid out as the factor is.

        A⁻¹ is the gradient of log|A| in A. So it is the pullback of the gradient in L, which is diag(2 / L_kk).
        """
        values = np.zeros(self.size)
        values[self.diagonal] = 2 / factor[self.diagonal]
        factorize_pullback(self.panels, factor, values, self.threads)
        return values


def _diagonal_positions(table: np.ndarray) -> np.ndarray:
    """Return where each column's diagonal entry is in the flat array of panels."""
    widths = np.diff(table[:, COLUMN])
    panel_of_column = np.repeat(np.arange(len(widths)), widths)
    column_in_panel = np.arange(len(panel_of_column)) - table[panel_of_column, COLUMN]
    return table[panel_of_column, VALUE] + column_in_panel * (widths[panel_of_column] + 1)
