"""`SparseCholesky`: a sparse factorisation inside a PyTensor graph."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp
from numba.extending import register_jitable

from pymc_blocknngp.adapters.bridge.compat import register_object_mode
from pymc_blocknngp.adapters.bridge.symbolic import Tensor, shared
from pymc_blocknngp.adapters.runtime.memory import check_memory
from pymc_blocknngp.process.numerics.sparse.analysis import VALUE
from pymc_blocknngp.process.numerics.sparse.ordering import adjacency, elimination_order
from pymc_blocknngp.process.numerics.sparse.pattern import Pattern
from pymc_blocknngp.process.numerics.sparse.supernodal import (
    assemble,
    factorize,
    lower_product,
    reverse,
    solve_triangular,
)
from pymc_blocknngp.process.ops.base import KernelOp

# Every Op's first inputs are the structure's table, rows and updates. Compiled code cannot tell BLAS to stay on
# one thread, so the Ops start none of their own, and leave the cores to BLAS.
_PANELS = "(a,b),(r),(u,c)"


@register_jitable
def _panels(inputs: Any) -> Any:
    return np.ascontiguousarray(inputs[0]), np.ascontiguousarray(inputs[1]), np.ascontiguousarray(inputs[2])


class Factorize(KernelOp):
    """Further inputs: the entries' positions, their weights in a gradient (2 off the diagonal), and their values."""

    gufunc_signature, fixed = f"{_PANELS},(e),(e),(e)->(v)", 5

    @staticmethod
    def run(*inputs: Any) -> Any:
        values = assemble(inputs[0][-1, VALUE], np.ascontiguousarray(inputs[3]), np.ascontiguousarray(inputs[5]))
        factorize(_panels(inputs), values, 1)
        return values

    def reverse(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        return [inputs[4] * FactorizePullback()(*inputs[:3], *outputs, *cotangents)[inputs[3]]]


class CholmodFactorize(Factorize):
    __props__ = ("pattern",)  # type: ignore[assignment]

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        values = assemble(self.pattern.size, self.pattern.positions, np.ascontiguousarray(inputs[5]))
        outputs[0][0] = self.pattern.factorize(values)


register_object_mode(CholmodFactorize)


class FactorizePullback(KernelOp):
    gufunc_signature, fixed = f"{_PANELS},(v),(v)->(v)", 3

    @staticmethod
    def run(*inputs: Any) -> Any:
        values = inputs[4].copy()
        reverse(_panels(inputs), np.ascontiguousarray(inputs[3]), values, 1)
        return values


class Triangular(KernelOp):
    """Further inputs: whether to transpose, L, and B. The result is L⁻¹B or L⁻ᵀB."""

    gufunc_signature, fixed = f"{_PANELS},(t),(v),(n,q)->(n,q)", 4

    @staticmethod
    def run(*inputs: Any) -> Any:
        factor, right = np.ascontiguousarray(inputs[4]), np.ascontiguousarray(inputs[5])
        return solve_triangular(_panels(inputs), factor, right, inputs[3][0])

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return arguments[-1][-1:]

    def reverse(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        transposed = inputs[3].data
        by_right = self(*inputs[:3], ~transposed, inputs[4], *cotangents)
        pair = (outputs[0], -by_right) if transposed[0] else (-by_right, outputs[0])
        return [LowerProduct()(*inputs[:3], *pair), by_right]


class LowerProduct(KernelOp):
    gufunc_signature, fixed = f"{_PANELS},(n,q),(n,q)->(v)", 3

    @staticmethod
    def run(*inputs: Any) -> Any:
        return lower_product(_panels(inputs), np.ascontiguousarray(inputs[3]), np.ascontiguousarray(inputs[4]))


class SparseFactor(NamedTuple):
    """The symbolic factor of one matrix A. All its results are NaN if A is not positive definite."""

    owner: "SparseCholesky"
    lower: Tensor

    def logdet(self) -> Tensor:
        """log|A|."""
        return 2 * pt.log(self.lower[self.owner._diagonal]).sum()

    def solve(self, right: Any) -> Tensor:
        """A⁻¹ ``right``, for shape (n,) or (n, q)."""
        right = self._checked(right)
        return self.draw(self._triangular(right[self.owner._order], False))

    def draw(self, white: Any) -> Tensor:
        """Turn standard normal noise of shape (n,) or (n, q) into draws from N(0, A⁻¹)."""
        return self._triangular(self._checked(white), True)[self.owner._rank]

    def _checked(self, right: Any) -> Tensor:
        right, n = pt.as_tensor_variable(right), len(self.owner._pattern.order)
        if right.ndim not in (1, 2) or right.type.shape[0] not in (None, n):
            raise ValueError(f"the right-hand side must have shape ({n},) or ({n}, q); got {right.type.shape}")
        return pt.specify_shape(right, (n, None)[: right.ndim])

    def _triangular(self, right: Tensor, transposed: bool) -> Tensor:
        columns = right if right.ndim == 2 else right[:, None]
        result = Triangular()(*self.owner._panels, np.array([transposed]), self.lower, columns)
        return result if right.ndim == 2 else result[:, 0]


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
        n, stored = pattern.shape[0], pattern.tocoo()
        lower = sp.tril(adjacency(n, stored.row, stored.col) + sp.identity(n)).tocsr().tocoo()
        self.rows, self.columns = lower.row.astype(np.int32), lower.col.astype(np.int32)
        self._pattern = found = Pattern(elimination_order(n, self.rows, self.columns), self.rows, self.columns, backend)
        check_memory(8 * found.size, "the sparse factor", "Use a sparser pattern.")
        self._panels = [shared(each) for each in found.panels]
        self._order, self._rank, self._diagonal = map(shared, (found.order, found.rank, found.diagonal))
        self._entries = [shared(found.positions), shared(np.where(self.rows == self.columns, 1.0, 2.0))]
        self.rows.flags.writeable = self.columns.flags.writeable = False

    def values(self, matrix: Any) -> np.ndarray:
        """A symmetric sparse matrix's values at ``rows`` and ``columns``."""
        matrix, n = sp.csr_matrix(matrix), len(self._pattern.order)
        if matrix.shape != (n, n):
            raise ValueError(f"the matrix must have shape {(n, n)}; got {matrix.shape}")
        values = np.asarray(matrix[self.rows, self.columns], float).ravel()
        if np.count_nonzero(values) != sp.tril(matrix).count_nonzero():
            raise ValueError("the matrix has entries outside the pattern")
        return values

    def __call__(self, values: Any) -> SparseFactor:
        values = pt.as_tensor_variable(values)
        if values.type.shape not in ((None,), self.rows.shape):
            raise ValueError(
                f"values must have shape {self.rows.shape}, like rows and columns; got {values.type.shape}"
            )
        op = Factorize() if self._pattern.cholmod is None else CholmodFactorize(self._pattern)
        return SparseFactor(self, op(*self._panels, *self._entries, values))
