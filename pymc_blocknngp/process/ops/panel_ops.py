"""The Ops behind `SparseCholesky`, which work on a sparse matrix A or its factor L, stored as a flat array of panels.

Every Op's first three inputs are the table, rows and updates of the factor's `Structure`. A bar marks a gradient: L̄
is the gradient of the final scalar with respect to L.
"""

from collections.abc import Sequence

import numpy as np
from numba.extending import register_jitable
from pytensor.graph.basic import Apply

from pymc_blocknngp.adapters.bridge.compat import ArrayShape, register_object_mode
from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.process.numerics.sparse.analysis import VALUE
from pymc_blocknngp.process.numerics.sparse.pattern import Pattern
from pymc_blocknngp.process.numerics.sparse.supernodal import assemble, factorize, lower_product, solve_triangular
from pymc_blocknngp.process.numerics.sparse.supernodal_reverse import factorize_pullback
from pymc_blocknngp.process.ops.base import KernelOp, OutputStorage, Shape, Tensors

# The shapes of a structure's table, rows and updates.
_STRUCTURE = "(a,b),(r),(u,c)"
# Compiled code cannot tell BLAS to stay on one thread. So these Ops start no threads, and leave the cores to BLAS.
_N_THREADS = 1


@register_jitable
def _as_panels(inputs: tuple[np.ndarray, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return an Op's first three inputs as the tuple of contiguous arrays that the kernels take."""
    table = np.ascontiguousarray(inputs[0])
    rows = np.ascontiguousarray(inputs[1])
    updates = np.ascontiguousarray(inputs[2])
    return table, rows, updates


class Factorize(KernelOp):
    """Computes the Cholesky factor L from the entries of A's lower triangle.

    After the structure come the entries' positions in the panels, their weights in a gradient, and their values. The
    weight is 2 off the diagonal, where one value stands for two entries of A, and 1 on it.
    """

    gufunc_signature = f"{_STRUCTURE},(e),(e),(e)->(v)"
    n_fixed = 5

    @staticmethod
    def run(*inputs: np.ndarray) -> np.ndarray:
        table, _, _, positions, _, entries = inputs
        values = assemble(table[-1, VALUE], np.ascontiguousarray(positions), np.ascontiguousarray(entries))
        factorize(_as_panels(inputs), values, _N_THREADS)
        return values

    def output_shapes(self, structure: Sequence[np.ndarray], shapes: Sequence[ArrayShape]) -> list[ArrayShape]:
        table, *_ = structure
        return [(int(table[-1, VALUE]),)]

    def reverse(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> list[Tensor]:
        *structure, positions, weights, _ = inputs
        (factor,) = outputs
        by_matrix = FactorizePullback()(*structure, factor, *cotangents)
        return [weights * by_matrix[positions]]


class CholmodFactorize(Factorize):
    """Computes the same factor as `Factorize`, by CHOLMOD and therefore from Python."""

    __props__ = ("pattern",)  # type: ignore[assignment]

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: OutputStorage) -> None:
        entries = np.ascontiguousarray(inputs[-1])
        values = assemble(self.pattern.size, self.pattern.positions, entries)
        outputs[0][0] = self.pattern.factorize(values)


register_object_mode(CholmodFactorize)


class FactorizePullback(KernelOp):
    """Takes the structure, L and L̄, and computes the symmetric gradient Ā on the pattern of L."""

    gufunc_signature = f"{_STRUCTURE},(v),(v)->(v)"
    n_fixed = 3

    @staticmethod
    def run(*inputs: np.ndarray) -> np.ndarray:
        _, _, _, factor, cotangent = inputs
        gradient = cotangent.copy()
        factorize_pullback(_as_panels(inputs), np.ascontiguousarray(factor), gradient, _N_THREADS)
        return gradient


class Triangular(KernelOp):
    """Computes X = L⁻¹B or X = L⁻ᵀB.

    After the structure come a constant vector of length one that says whether to transpose, L, and B of shape (n, q).
    """

    gufunc_signature = f"{_STRUCTURE},(t),(v),(n,q)->(n,q)"
    n_fixed = 4

    @staticmethod
    def run(*inputs: np.ndarray) -> np.ndarray:
        _, _, _, transposed, factor, right = inputs
        panels = _as_panels(inputs)
        return solve_triangular(panels, np.ascontiguousarray(factor), np.ascontiguousarray(right), transposed[0])

    def infer_shape(self, *arguments: list[Shape]) -> list[Shape]:
        *_, right_shape = arguments[-1]  # the inputs' shapes are the last argument in every version of PyTensor
        return [right_shape]

    def reverse(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> list[Tensor]:
        """Return L̄ and B̄. For X = L⁻¹B they are −B̄Xᵀ and L⁻ᵀX̄. For X = L⁻ᵀB they are −XB̄ᵀ and L⁻¹X̄."""
        *structure, flag, factor, _ = inputs
        (solution,) = outputs
        transposed = flag.data
        by_right = self(*structure, ~transposed, factor, *cotangents)
        if transposed[0]:
            by_factor = LowerProduct()(*structure, solution, -by_right)
        else:
            by_factor = LowerProduct()(*structure, -by_right, solution)
        return [by_factor, by_right]


class LowerProduct(KernelOp):
    """Takes the structure and two matrices X and Y of shape (n, q), and computes XYᵀ on the pattern of L."""

    gufunc_signature = f"{_STRUCTURE},(n,q),(n,q)->(v)"
    n_fixed = 3

    @staticmethod
    def run(*inputs: np.ndarray) -> np.ndarray:
        _, _, _, left, right = inputs
        return lower_product(_as_panels(inputs), np.ascontiguousarray(left), np.ascontiguousarray(right))

    def output_shapes(self, structure: Sequence[np.ndarray], shapes: Sequence[ArrayShape]) -> list[ArrayShape]:
        table, *_ = structure
        return [(int(table[-1, VALUE]),)]
