"""Reading the sparse matrices of affine expressions.

An expression's linear part is held as its atom matrix: a constant sparse matrix with a row for each entry of the
flattened expression, and a column for each atom. An atom is one unknown times one multiplier, which is 1 or an
expression of the hyperparameters. So in `sd * w[index]` the hyperparameters change a single number.

The position of an entry is its index in the flattened array.
"""

import functools
import math

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
import scipy.sparse as sp
from pytensor.graph.basic import Apply
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.shape import SpecifyShape

from pymc_blocknngp.adapters.bridge.symbolic import Tensor, as_real, is_fixed, shape_or_empty, substitute, value_of
from pymc_blocknngp.adapters.runtime.memory import check_memory
from pymc_blocknngp.inference.marginal.design import Affine, Design
from pymc_blocknngp.inference.structure.affine import LinearKind, linear_nodes, moved_inputs

# The bytes that the memory check allows for each scalar product within a general matrix product.
_BYTES_PER_PRODUCT_TERM = 100.0
# The bytes that the memory check allows for each pair of entries along the axis of a cumulative sum.
_BYTES_PER_CUMULATIVE_PAIR = 30.0


def _summing_matrix(targets: np.ndarray, n_sums: int) -> sp.csr_matrix:
    """Return the matrix, of shape (n_sums, targets.size), that adds entry i of a vector into sum `targets[i]`."""
    coordinates = (targets.ravel(), np.arange(targets.size))
    return sp.csr_matrix((np.ones(targets.size), coordinates), shape=(n_sums, targets.size))


class LinearReader:
    """Reads expressions that are affine in the `unknowns`, which are flattened and joined into the vector z.

    It walks the graph from the unknowns onwards, and finds each node's atom matrix from those of its inputs.
    """

    def __init__(self, unknowns: list[Tensor]) -> None:
        self.unknowns = unknowns
        self.shape = functools.cache(shape_or_empty)
        sizes = [self.size(unknown) for unknown in unknowns]
        self.n_unknowns = sum(sizes)

        # Each atom's entry of z, and the index of its multiplier. The first atoms are z itself, times multiplier 0.
        self.atom_unknowns = np.arange(self.n_unknowns)
        self.atom_multipliers = np.zeros(self.n_unknowns, np.int64)

        # The multipliers are numbered through a list of symbolic vectors, the runs. Multiplier 0 is the constant 1.
        self.runs = [pt.ones(1, dtype="float64")]
        self.run_starts = [0, 1]

        identity = sp.identity(self.n_unknowns, format="csr")
        starts = np.cumsum([0, *sizes])
        self.atom_matrices = {unknown: identity[starts[i] : starts[i + 1]] for i, unknown in enumerate(unknowns)}

    def size(self, variable: Tensor) -> int:
        """Return the number of a variable's entries."""
        return math.prod(self.shape(variable))

    def read(self, outputs: list[Tensor]) -> tuple[Design, Affine]:
        """Write the outputs, flattened and joined, as offset + A(multipliers) z.

        Returns the design, which is the fixed part of A, and the expressions for the multipliers and the offset.
        """
        for node, kind in linear_nodes(outputs, self.unknowns):
            if node.outputs[0] not in self.atom_matrices:
                self.atom_matrices[node.outputs[0]] = self._read_node(node, kind)
        no_rows = sp.csr_matrix((0, self._n_atoms))
        stacked = sp.vstack([no_rows, *map(self._atom_matrix, outputs)], "csr")
        stacked.eliminate_zeros()
        design, used_multipliers = self._design(stacked)
        offset = self._offset(outputs)
        return design, Affine(multipliers=self._multipliers(used_multipliers), offset=offset)

    def _design(self, matrix: sp.csr_matrix) -> tuple[Design, np.ndarray]:
        """Return the design of an atom matrix, and the ascending indices of the multipliers that it takes.

        Atoms of one unknown in one row merge into a single entry of A, which mixes their multipliers.
        """
        n_rows = matrix.shape[0]
        rows = matrix.tocoo().row.astype(np.int64)
        atoms = matrix.indices

        # An entry of A is known by its position, row × width + column.
        width = max(self.n_unknowns, 1)
        positions, entry_of_term = np.unique(rows * width + self.atom_unknowns[atoms], return_inverse=True)
        # A design's first multiplier is always the constant 1, whether or not any atom has it.
        used_multipliers, ranks = np.unique(np.append(0, self.atom_multipliers[atoms]), return_inverse=True)
        multiplier_of_term = ranks[1:]

        n_entries = len(positions)
        row_starts = np.searchsorted(positions, np.arange(n_rows + 1) * width)
        pattern = sp.csr_matrix((np.ones(n_entries), positions % width, row_starts), shape=(n_rows, self.n_unknowns))
        mixing = sp.csr_matrix(
            (matrix.data, (entry_of_term, multiplier_of_term)), shape=(n_entries, len(used_multipliers))
        )
        return Design(pattern, mixing), used_multipliers

    def _offset(self, outputs: list[Tensor]) -> Tensor:
        """Return the outputs at z = 0, flattened and joined."""
        zeros = {unknown: pt.zeros(self.shape(unknown), dtype=unknown.dtype) for unknown in self.unknowns}
        offsets = [as_real(output).ravel() for output in substitute(outputs, zeros)]
        return pt.concatenate([np.empty(0), *offsets])

    def _multipliers(self, indices: np.ndarray) -> Tensor:
        """Return the multipliers at these ascending indices, as an expression of only the runs that hold them."""
        indices_by_run = np.split(indices, np.searchsorted(indices, self.run_starts[1:]))
        selections = []
        for run, start, run_indices in zip(self.runs, self.run_starts, indices_by_run, strict=False):
            if len(run_indices) > 0:
                selections.append(run[run_indices - start])
        return pt.concatenate(selections)

    @property
    def _n_atoms(self) -> int:
        return len(self.atom_unknowns)

    def _positions(self, variable: Tensor) -> np.ndarray:
        """Return an array of the variable's shape, which holds each entry's position."""
        return np.arange(self.size(variable)).reshape(self.shape(variable))

    def _broadcast_positions(self, variable: Tensor, result: Tensor) -> np.ndarray:
        """Return, for each entry of an elementwise result, the position of the variable's entry that it uses."""
        return np.broadcast_to(self._positions(variable), self.shape(result))

    def _atom_matrix(self, variable: Tensor) -> sp.csr_matrix:
        """Return a variable's atom matrix, with a column for every atom so far. It is zero if no unknown enters."""
        matrix = self.atom_matrices.get(variable)
        if matrix is None:
            matrix = sp.csr_matrix((self.size(variable), 0))
        return sp.csr_matrix((matrix.data, matrix.indices, matrix.indptr), shape=(matrix.shape[0], self._n_atoms))

    def _broadcast_matrix(self, variable: Tensor, result: Tensor) -> sp.csr_matrix:
        """Return the atom matrix of a variable that is broadcast to the shape of `result`."""
        return self._atom_matrix(variable)[self._broadcast_positions(variable, result).ravel()]

    def _multiply_rows(self, matrix: sp.csr_matrix, factor: Tensor, positions: np.ndarray) -> sp.csr_matrix:
        """Multiply row i of an atom matrix by the factor's entry at the i-th of the `positions`.

        A fixed factor changes the matrix's numbers. One that depends on the hyperparameters makes new atoms.
        """
        position_of_term = np.repeat(positions.ravel(), np.diff(matrix.indptr))
        if is_fixed(factor):
            scaled = matrix.data * np.ravel(value_of(factor))[position_of_term]
            return sp.csr_matrix((scaled, matrix.indices, matrix.indptr), shape=matrix.shape)
        if matrix.nnz == 0:
            return matrix
        atoms = self._add_atoms(matrix.indices, factor, position_of_term)
        return sp.csr_matrix((matrix.data, atoms, matrix.indptr), shape=(matrix.shape[0], self._n_atoms))

    def _add_atoms(self, atoms: np.ndarray, factor: Tensor, positions: np.ndarray) -> np.ndarray:
        """Make the atoms `atoms[i]` × the factor's entry at `positions[i]`, and return the index of each.

        Equal products share a multiplier and an atom. To find them, each pair (a, b) is coded as one integer,
        a × (the number of possible b) + b.
        """
        # There is a new multiplier for each distinct pair of an earlier multiplier and an entry of the factor.
        factor_size = self.size(factor)
        multiplier_codes, multiplier_of_term = np.unique(
            self.atom_multipliers[atoms] * factor_size + positions, return_inverse=True
        )
        earlier_multipliers, earlier_ranks = np.unique(multiplier_codes // factor_size, return_inverse=True)
        run = as_real(factor).ravel()[multiplier_codes % factor_size]
        if earlier_multipliers.any():  # otherwise they are all the constant 1
            run = run * self._multipliers(earlier_multipliers)[earlier_ranks]
        run_start = self.run_starts[-1]
        self.runs.append(run)
        self.run_starts.append(run_start + len(multiplier_codes))

        # There is a new atom for each distinct pair of a new multiplier and an unknown.
        atom_codes, new_atoms = np.unique(
            multiplier_of_term * self.n_unknowns + self.atom_unknowns[atoms], return_inverse=True
        )
        new_atoms += self._n_atoms
        self.atom_unknowns = np.append(self.atom_unknowns, atom_codes % self.n_unknowns)
        self.atom_multipliers = np.append(self.atom_multipliers, run_start + atom_codes // self.n_unknowns)
        return new_atoms

    def _read_node(self, node: Apply, kind: LinearKind | None) -> sp.csr_matrix:
        """Return the atom matrix of a node's result, by the rule for its kind."""
        assert kind is not None, "only affine expressions can be read"
        rules = {
            "add": self._read_addition,
            "scale": self._read_scaling,
            "dot": self._read_matrix_product,
            "sum": self._read_sum,
            "accumulate": self._read_cumulative_sum,
            "move": self._read_move,
            "increment": self._read_increment,
        }
        return rules[kind](node)

    def _read_addition(self, node: Apply) -> sp.csr_matrix:
        """Read an elementwise sum, difference, negation or copy. Terms with no unknowns belong to the offset."""
        if isinstance(node.op.scalar_op, ps.Sub):
            signs = [1, -1]
        elif isinstance(node.op.scalar_op, ps.Neg):
            signs = [-1]
        else:
            signs = [1] * len(node.inputs)
        return sum(
            sign * self._broadcast_matrix(term, node.outputs[0])
            for sign, term in zip(signs, node.inputs, strict=True)
            if term in self.atom_matrices
        )

    def _read_scaling(self, node: Apply) -> sp.csr_matrix:
        """Read an elementwise product or quotient. Its factor is its result with a one for the affine operand."""
        result = node.outputs[0]
        (affine,) = (operand for operand in node.inputs if operand in self.atom_matrices)
        matrix = self._broadcast_matrix(affine, result)
        operands = [np.float64(1) if operand is affine else operand for operand in node.inputs]
        factor = node.op(*operands)
        return self._multiply_rows(matrix, factor, self._broadcast_positions(factor, result))

    def _read_matrix_product(self, node: Apply) -> sp.csr_matrix:
        """Read `left @ right`, in which one operand is affine in the unknowns and the other is free of them."""
        left, right = node.inputs
        is_affine_on_left = left in self.atom_matrices
        affine = left if is_affine_on_left else right
        factor = right if is_affine_on_left else left
        if is_fixed(factor) and max(affine.ndim, factor.ndim) <= 2:
            return self._product_with_constant(affine, value_of(factor), is_affine_on_left)
        return self._product_by_terms(left, right, is_affine_on_left)

    def _product_with_constant(self, affine: Tensor, constant: np.ndarray, is_affine_on_left: bool) -> sp.csr_matrix:
        """Return the atom matrix of X C or of C X, for an affine X and a constant C, which may be sparse.

        With arrays flattened by rows, vec(X C) = (I ⊗ Cᵀ) vec(X) and vec(C X) = (C ⊗ I) vec(X).
        """
        if constant.ndim != 2:
            constant = constant[None]  # a vector is one row, of C or of Cᵀ
        elif is_affine_on_left:
            constant = constant.T
        block = sp.csr_matrix(constant, dtype=float)
        identity = sp.identity(self.size(affine) // block.shape[1])
        if is_affine_on_left:
            return sp.kron(identity, block, "csr") @ self._atom_matrix(affine)
        return sp.kron(block, identity, "csr") @ self._atom_matrix(affine)

    def _product_by_terms(self, left: Tensor, right: Tensor, is_affine_on_left: bool) -> sp.csr_matrix:
        """Return the atom matrix of any product, as the sum over k of left[..., i, k] × right[..., k, j]."""
        left_positions = np.atleast_2d(self._positions(left))
        right_positions = self._positions(right)
        if right_positions.ndim == 1:
            right_positions = right_positions[:, None]
        left_positions, right_positions = np.broadcast_arrays(  # both then have the axes (..., i, j, k)
            left_positions[..., None, :], right_positions.mT[..., None, :, :]
        )
        n_terms = left_positions.size
        terms_per_sum = left_positions.shape[-1]
        check_memory(
            _BYTES_PER_PRODUCT_TERM * n_terms,
            what="a product with a matrix of hyperparameters",
            remedy="Multiply by constants first.",
        )
        if is_affine_on_left:
            terms = self._multiply_rows(self._atom_matrix(left)[left_positions.ravel()], right, right_positions)
        else:
            terms = self._multiply_rows(self._atom_matrix(right)[right_positions.ravel()], left, left_positions)
        return _summing_matrix(np.arange(n_terms) // terms_per_sum, n_sums=n_terms // terms_per_sum) @ terms

    def _read_sum(self, node: Apply) -> sp.csr_matrix:
        """Read a sum along some axes, or along all."""
        summed = node.inputs[0]
        result = node.outputs[0]
        shape = self.shape(summed)
        axes = tuple(range(len(shape))) if node.op.axis is None else node.op.axis
        targets = np.broadcast_to(np.expand_dims(self._positions(result), axes), shape)
        return _summing_matrix(targets, n_sums=self.size(result)) @ self._atom_matrix(summed)

    def _read_cumulative_sum(self, node: Apply) -> sp.csr_matrix:
        """Read a cumulative sum: the Kronecker product of a lower triangle of ones, for its axis, and identities."""
        summed = node.inputs[0]
        if node.op.axis is None:
            shape: tuple[int, ...] = (self.size(summed),)
            summed_axis = 0
        else:
            shape = self.shape(summed)
            summed_axis = node.op.axis % len(shape)
        check_memory(
            _BYTES_PER_CUMULATIVE_PAIR * math.prod(shape) * shape[summed_axis],
            what="a cumulative sum",
            remedy="Use pm.GaussianRandomWalk.",
        )
        factors = [sp.identity(length) for length in shape]
        factors[summed_axis] = sp.csr_matrix(np.tri(shape[summed_axis]))
        return sp.csr_matrix(functools.reduce(sp.kron, factors)) @ self._atom_matrix(summed)

    def _read_move(self, node: Apply) -> sp.csr_matrix:
        """Read an Op that only moves entries, such as an index or a join.

        The moved inputs' matrices are stacked. Running the Op on their row numbers shows which row goes where.
        """
        moved = list(dict.fromkeys(moved_inputs(node)))
        replacements = {}
        first_row = 0
        for variable in moved:
            replacements[variable] = pt.constant(first_row + self._positions(variable), dtype="float64")
            first_row += self.size(variable)
        for variable in node.inputs:
            if variable not in moved and not is_fixed(variable):  # the Op reads only its shape
                replacements[variable] = self._positions(variable)
        inputs = [replacements.get(variable, variable) for variable in node.inputs]
        rows = value_of(node.op.make_node(*inputs).outputs[0]).astype(np.int64)
        return sp.vstack([self._atom_matrix(variable) for variable in moved], "csr")[rows.ravel()]

    def _read_increment(self, node: Apply) -> sp.csr_matrix:
        """Read `base[indices] += added`."""
        base, added = node.inputs[:2]
        targets = self._increment_targets(node)
        shape = np.broadcast_shapes(targets.shape, self.shape(added))
        rows = np.broadcast_to(self._positions(added), shape).ravel()
        summing = _summing_matrix(targets, n_sums=self.size(base))
        return self._atom_matrix(base) + summing @ self._atom_matrix(added)[rows]

    def _increment_targets(self, node: Apply) -> np.ndarray:
        """Return the positions in `base` that `base[indices] += added` changes, in the shape of `base[indices]`.

        The gradient for `added` gathers just these entries, whatever the kind of index. It then sums them, to undo
        any broadcasting of `added`, and those last steps are stripped off.
        """
        base, added, *indices = node.inputs
        positions = pt.constant(self._positions(base), dtype="float64")
        placeholder = added.type()
        result = node.op(positions, placeholder, *indices)
        gathered = pt.grad(None, placeholder, known_grads={result: positions})
        while isinstance(gathered.owner.op, Sum | DimShuffle | Elemwise | SpecifyShape):
            gathered = gathered.owner.inputs[0]
        return value_of(gathered).astype(np.int64)
