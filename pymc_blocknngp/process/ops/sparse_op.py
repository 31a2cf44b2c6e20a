"""`SparseCholesky`: a sparse factorisation inside a PyTensor graph."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp

from pymc_blocknngp.adapters.bridge.symbolic import Tensor, shared
from pymc_blocknngp.adapters.runtime.memory import check_memory
from pymc_blocknngp.process.numerics.sparse.ordering import adjacency, elimination_order
from pymc_blocknngp.process.numerics.sparse.pattern import Pattern
from pymc_blocknngp.process.ops.panel_ops import CholmodFactorize, Factorize, Triangular


class SparseFactor(NamedTuple):
    """The symbolic factor of one matrix A. All its results are NaN if A is not positive definite.

    With P the permutation into the order of elimination, PAPᵀ = LLᵀ, and ``lower`` holds the values of L.
    """

    owner: "SparseCholesky"
    lower: Tensor

    def logdet(self) -> Tensor:
        """Return log|A|, which is twice the sum of the logs of L's diagonal."""
        return 2 * pt.log(self.lower[self.owner._diagonal]).sum()

    def solve(self, right: Any) -> Tensor:
        """Return A⁻¹ ``right``, for shape (n,) or (n, q)."""
        permuted = self._checked(right)[self.owner._order]
        # A⁻¹ = PᵀL⁻ᵀL⁻¹P, and `draw` multiplies by PᵀL⁻ᵀ.
        return self.draw(self._solve_triangular(permuted, transposed=False))

    def draw(self, white: Any) -> Tensor:
        """Turn standard normal noise of shape (n,) or (n, q) into draws from N(0, A⁻¹)."""
        permuted = self._solve_triangular(self._checked(white), transposed=True)
        return permuted[self.owner._rank]

    def _checked(self, right: Any) -> Tensor:
        """Return a user's right-hand side as a tensor, whose number of rows is checked now or when the graph runs."""
        tensor = pt.as_tensor_variable(right)
        n_rows = len(self.owner._pattern.order)
        if tensor.ndim not in (1, 2) or tensor.type.shape[0] not in (None, n_rows):
            raise ValueError(
                f"the right-hand side must have shape ({n_rows},) or ({n_rows}, q); got {tensor.type.shape}"
            )
        shape = (n_rows,) if tensor.ndim == 1 else (n_rows, None)
        return pt.specify_shape(tensor, shape)

    def _solve_triangular(self, right: Tensor, transposed: bool) -> Tensor:
        """Return L⁻¹ ``right``, or L⁻ᵀ ``right`` if transposed, for a vector or a matrix."""
        if right.ndim == 1:
            return self._solve_triangular(right[:, None], transposed)[:, 0]
        return Triangular()(*self.owner._panels, np.array([transposed]), self.lower, right)


class SparseCholesky:
    """Cholesky factorisation, in PyTensor, of symmetric matrices that share a sparsity pattern.

    The pattern is ordered and analysed once, here. Calling the object with a matrix's values gives its
    factor, whose ``logdet()``, ``solve(b)`` and ``draw(z)`` have gradients, through the selected inverse.

    Parameters
    ----------
    pattern : SciPy sparse matrix
        Only the places of its stored entries matter. The diagonal is always included.
    backend : {"builtin", "cholmod"}
        The built-in one is native in PyTensor's Numba back end. CHOLMOD needs the extra ``cholmod``.

    Attributes
    ----------
    rows, columns : integer arrays
        The lower triangle's entries, in the order in which values are given.

    Examples
    --------
    >>> cholesky = SparseCholesky(Q)
    >>> factor = cholesky(tau * cholesky.values(Q) + (cholesky.rows == cholesky.columns))  # of tau Q + I
    >>> pytensor.grad(factor.logdet() + factor.solve(b).sum(), tau)
    """

    def __init__(self, pattern: Any, *, backend: str = "builtin") -> None:
        if not sp.issparse(pattern) or pattern.shape[0] != pattern.shape[1] or not pattern.shape[0]:
            raise ValueError(f"pattern must be a square SciPy sparse matrix; got {pattern!r}")
        n_rows = pattern.shape[0]
        stored = pattern.tocoo()
        # The detour through CSR sorts the entries row by row.
        lower = sp.tril(adjacency(n_rows, stored.row, stored.col) + sp.identity(n_rows)).tocsr().tocoo()
        self.rows = lower.row.astype(np.int32)
        self.columns = lower.col.astype(np.int32)

        order = elimination_order(n_rows, self.rows, self.columns)
        self._pattern = Pattern(order, self.rows, self.columns, backend)
        check_memory(8 * self._pattern.size, "the sparse factor", "Use a sparser pattern.")

        # These are the pattern's arrays as inputs of a PyTensor graph.
        self._panels = [shared(array) for array in self._pattern.panels]
        self._order = shared(self._pattern.order)
        self._rank = shared(self._pattern.rank)
        self._diagonal = shared(self._pattern.diagonal)
        self._positions = shared(self._pattern.positions)
        self._gradient_weights = shared(np.where(self.rows == self.columns, 1.0, 2.0))

        self.rows.flags.writeable = False
        self.columns.flags.writeable = False

    def values(self, matrix: Any) -> np.ndarray:
        """Return a symmetric sparse matrix's values at ``rows`` and ``columns``."""
        matrix = sp.csr_matrix(matrix)
        n_rows = len(self._pattern.order)
        if matrix.shape != (n_rows, n_rows):
            raise ValueError(f"the matrix must have shape {(n_rows, n_rows)}; got {matrix.shape}")
        values = np.asarray(matrix[self.rows, self.columns], float).ravel()
        if np.count_nonzero(values) != sp.tril(matrix).count_nonzero():
            raise ValueError("the matrix has entries outside the pattern")
        return values

    def __call__(self, values: Any) -> SparseFactor:
        """Return the factor of the symmetric matrix that has these values at ``rows`` and ``columns``."""
        values = pt.as_tensor_variable(values)
        if values.type.shape not in ((None,), self.rows.shape):
            raise ValueError(
                f"values must have shape {self.rows.shape}, like rows and columns; got {values.type.shape}"
            )
        op = Factorize() if self._pattern.cholmod is None else CholmodFactorize(self._pattern)
        lower = op(*self._panels, self._positions, self._gradient_weights, values)
        return SparseFactor(owner=self, lower=lower)
