"""Reading the sparse matrices of affine expressions.

An expression's linear part is a constant sparse matrix whose columns are atoms. An atom is one unknown times one
multiplier, which is 1 or an expression of the hyperparameters. So `sd * w[index]` has a single moving number.
"""

import functools
import math
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
import scipy.sparse as sp
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.shape import SpecifyShape

from pymc_blocknngp.adapters.bridge.symbolic import Tensor, as_real, is_fixed, shape_of, substitute, value_of
from pymc_blocknngp.adapters.runtime.memory import check_memory
from pymc_blocknngp.inference.marginal.design import Affine, Design
from pymc_blocknngp.inference.structure.affine import linear_nodes, moved_inputs


def _summing(targets: np.ndarray, count: int) -> sp.csr_matrix:
    """The matrix that adds entry i into `targets[i]`."""
    return sp.csr_matrix((np.ones(targets.size), (targets.ravel(), np.arange(targets.size))), (count, targets.size))


class LinearReader:
    """Reads expressions that are affine in the `unknowns`, which are flattened and joined into z."""

    def __init__(self, unknowns: list[Tensor]) -> None:
        self.unknowns, self.shape = unknowns, functools.cache(lambda variable: shape_of(variable) or ())
        sizes = [self.size(each) for each in unknowns]
        self.width, ends = sum(sizes), np.cumsum([0, *sizes])
        self.columns, self.factors = np.arange(self.width), np.zeros(self.width, np.int64)  # of each atom
        self.pieces, self.starts = [pt.ones(1, dtype="float64")], [0, 1]  # the multipliers, in runs
        identity = sp.identity(self.width, format="csr")
        self.forms = {each: identity[ends[i] : ends[i + 1]] for i, each in enumerate(unknowns)}

    def size(self, variable: Tensor) -> int:
        return math.prod(self.shape(variable))

    def read(self, outputs: list[Tensor]) -> tuple[Design, Affine]:
        """The design of the outputs, flattened and joined, and the expressions that complete it."""
        for node, kind in linear_nodes(outputs, self.unknowns):
            if node.outputs[0] not in self.forms:
                self.forms[node.outputs[0]] = getattr(self, f"_{kind}")(node)
        found = sp.vstack([sp.csr_matrix((0, len(self.columns))), *map(self._form, outputs)], "csr")
        found.eliminate_zeros()
        rows, atoms, width = found.tocoo().row.astype(np.int64), found.indices, max(self.width, 1)
        keys, entries = np.unique(rows * width + self.columns[atoms], return_inverse=True)
        used, factors = np.unique(np.append(0, self.factors[atoms]), return_inverse=True)
        starts = np.searchsorted(keys, np.arange(found.shape[0] + 1) * width)
        pattern = sp.csr_matrix((np.ones(len(keys)), keys % width, starts), (found.shape[0], self.width))
        mixing = sp.csr_matrix((found.data, (entries, factors[1:])), (len(keys), len(used)))
        zeros = {each: pt.zeros(self.shape(each), dtype=each.dtype) for each in self.unknowns}
        offset = pt.concatenate([np.empty(0), *(as_real(each).ravel() for each in substitute(outputs, zeros))])
        return Design(pattern, mixing), Affine(self._multipliers(used), offset)

    def _multipliers(self, numbers: np.ndarray) -> Tensor:
        """Those of ascending `numbers`, from only the runs that hold them."""
        parts = zip(
            self.pieces, self.starts, np.split(numbers, np.searchsorted(numbers, self.starts[1:])), strict=False
        )
        return pt.concatenate([piece[some - start] for piece, start, some in parts if len(some)])

    def _numbers(self, variable: Tensor) -> np.ndarray:
        return np.arange(self.size(variable)).reshape(self.shape(variable))

    def _form(self, variable: Tensor) -> sp.csr_matrix:
        structure = self.forms.get(variable, sp.csr_matrix((self.size(variable), 0)))
        return sp.csr_matrix(
            (structure.data, structure.indices, structure.indptr), (structure.shape[0], len(self.columns))
        )

    def _broadcast(self, variable: Tensor, node: Any) -> sp.csr_matrix:
        return self._form(variable)[np.broadcast_to(self._numbers(variable), self.shape(node.outputs[0])).ravel()]

    def _times(self, structure: sp.csr_matrix, factor: Tensor, entries: np.ndarray) -> sp.csr_matrix:
        """Each row of a form times one of the `entries` of the flattened factor."""
        entries = np.repeat(entries.ravel(), np.diff(structure.indptr))
        if is_fixed(factor):
            return sp.csr_matrix(
                (structure.data * np.ravel(value_of(factor))[entries], structure.indices, structure.indptr),
                structure.shape,
            )
        if not structure.nnz:
            return structure
        count = self.size(factor)
        pairs, products = np.unique(self.factors[structure.indices] * count + entries, return_inverse=True)
        earlier, places = np.unique(pairs // count, return_inverse=True)
        piece = as_real(factor).ravel()[pairs % count]
        self.pieces.append(piece * self._multipliers(earlier)[places] if earlier.any() else piece)
        atoms, indices = np.unique(products * self.width + self.columns[structure.indices], return_inverse=True)
        indices += len(self.columns)
        self.columns = np.append(self.columns, atoms % self.width)
        self.factors = np.append(self.factors, self.starts[-1] + atoms // self.width)
        self.starts.append(self.starts[-1] + len(pairs))
        return sp.csr_matrix((structure.data, indices, structure.indptr), (structure.shape[0], len(self.columns)))

    def _add(self, node: Any) -> sp.csr_matrix:
        signs = {ps.Sub: [1, -1], ps.Neg: [-1]}.get(type(node.op.scalar_op), [1] * len(node.inputs))
        pairs = zip(signs, node.inputs, strict=True)
        return sum(sign * self._broadcast(each, node) for sign, each in pairs if each in self.forms)

    def _scale(self, node: Any) -> sp.csr_matrix:
        (structure,) = (self._broadcast(each, node) for each in node.inputs if each in self.forms)
        factor = node.op(*(np.float64(1) if each in self.forms else each for each in node.inputs))
        return self._times(structure, factor, np.broadcast_to(self._numbers(factor), self.shape(node.outputs[0])))

    def _dot(self, node: Any) -> sp.csr_matrix:
        is_left = node.inputs[0] in self.forms
        linear, other = node.inputs[:: 1 if is_left else -1]
        if is_fixed(other) and max(linear.ndim, other.ndim) <= 2:
            matrix = value_of(other)
            matrix = matrix if matrix.ndim == 2 else matrix[:, None] if is_left else matrix[None]
            matrix = sp.csr_matrix(matrix.T if is_left else matrix, dtype=float)
            copies = sp.identity(self.size(linear) // matrix.shape[1])
            return sp.kron(*((copies, matrix) if is_left else (matrix, copies)), "csr") @ self._form(linear)
        a, b = map(self._numbers, node.inputs)
        a, b = np.broadcast_arrays(
            np.atleast_2d(a)[..., None, :], (b[:, None] if b.ndim == 1 else b).mT[..., None, :, :]
        )
        check_memory(100.0 * a.size, "a product with a matrix of hyperparameters", "Multiply by constants first.")
        rows, entries = (a, b) if is_left else (b, a)
        structure = self._times(self._form(linear)[rows.ravel()], other, entries)
        return _summing(np.arange(a.size) // a.shape[-1], a.size // a.shape[-1]) @ structure

    def _sum(self, node: Any) -> sp.csr_matrix:
        shape, count = self.shape(node.inputs[0]), self.size(node.outputs[0])
        axes = tuple(range(len(shape))) if node.op.axis is None else node.op.axis
        targets = np.broadcast_to(np.expand_dims(self._numbers(node.outputs[0]), axes), shape)
        return _summing(targets, count) @ self._form(node.inputs[0])

    def _accumulate(self, node: Any) -> sp.csr_matrix:
        shape = (self.size(node.inputs[0]),) if node.op.axis is None else self.shape(node.inputs[0])
        axis = node.op.axis or 0
        check_memory(30.0 * math.prod(shape) * shape[axis], "a cumulative sum", "Use pm.GaussianRandomWalk.")
        parts = [sp.csr_matrix(np.tri(n)) if i == axis % len(shape) else sp.identity(n) for i, n in enumerate(shape)]
        return sp.csr_matrix(functools.reduce(sp.kron, parts)) @ self._form(node.inputs[0])

    def _move(self, node: Any) -> sp.csr_matrix:
        data, numbered, start = moved_inputs(node), {}, 0
        for each in dict.fromkeys(data):
            numbered[each], start = pt.constant(start + self._numbers(each), dtype="float64"), start + self.size(each)
        others = {each: self._numbers(each) for each in node.inputs if each not in data and not is_fixed(each)}
        inputs = [(others | numbered).get(each, each) for each in node.inputs]
        rows = value_of(node.op.make_node(*inputs).outputs[0]).astype(np.int64)
        return sp.vstack([self._form(each) for each in numbered], "csr")[rows.ravel()]

    def _increment(self, node: Any) -> sp.csr_matrix:
        """Where each added entry goes is what the gradient gathers, once the added entries are broadcast."""
        base, added, *indices = node.inputs
        numbers, free = pt.constant(self._numbers(base), dtype="float64"), added.type()
        result = node.op(numbers, free, *indices)
        gathered = pt.grad(None, free, known_grads={result: numbers})
        while isinstance(gathered.owner.op, Sum | DimShuffle | Elemwise | SpecifyShape):
            gathered = gathered.owner.inputs[0]
        targets = value_of(gathered).astype(np.int64)
        rows = np.broadcast_to(self._numbers(added), np.broadcast_shapes(targets.shape, self.shape(added))).ravel()
        return self._form(base) + _summing(targets, self.size(base)) @ self._form(added)[rows]
