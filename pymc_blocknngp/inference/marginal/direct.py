"""The exact back ends: a sparse Cholesky factor of H, our own or CHOLMOD's."""

import functools

import numpy as np
import scipy.sparse as sp

from pymc_blocknngp.adapters.runtime.memory import check_memory
from pymc_blocknngp.inference.marginal.analysis_cache import remembered
from pymc_blocknngp.inference.marginal.backend import Cliques, Inverse, Precision
from pymc_blocknngp.inference.marginal.corner import SplitRows
from pymc_blocknngp.process.graph.blockgraph import BlockGraph
from pymc_blocknngp.process.graph.layout import START
from pymc_blocknngp.process.numerics.cliques import add_precision, clique_entries, entry_count, expected_gradient
from pymc_blocknngp.process.numerics.sparse.ordering import elimination_order
from pymc_blocknngp.process.numerics.sparse.pattern import Pattern

DENSE_COEFFICIENTS = 300  # so few cost less as one dense block than an order of elimination that includes them
_DENSE_ROWS = 10  # among more coefficients, one is dense if it is in more than this times √(dim z) rows

# The bytes that are allowed for in the checks of memory.
_BYTES_PER_CLIQUE_ENTRY = 160.0  # before the pattern is analysed, for each entry of the cliques
_BYTES_PER_ROW_ENTRY = 60.0  # before the pattern is analysed, for each pair of M's rows and each entry of the corner
_BYTES_PER_FACTOR_ENTRY = 8.0 * 4  # for the factor and its inverse

# The speeds that turn a factorisation's work into its cost.
_FLOPS_PER_SECOND = 5e10
_ENTRIES_PER_SECOND = 3e8

_MEMORY_ADVICE = "Use a graph with a smaller block_size and n_neighbors, or, for Normal data, the response form."

_Entries = tuple[np.ndarray, np.ndarray]  # the rows and the columns of some entries of H


def dense_columns(rows: sp.csr_matrix, sites: int) -> np.ndarray:
    """Mark the unknowns that go last, as one dense block: all the coefficients if few, or else those in many rows."""
    size = rows.shape[1]
    is_coefficient = np.arange(size) >= sites
    if is_coefficient.sum() <= DENSE_COEFFICIENTS:
        return is_coefficient
    row_counts = np.bincount(rows.indices, minlength=size)
    return is_coefficient & (row_counts > _DENSE_ROWS * np.sqrt(size))


class Direct:
    """The `Backend` that factors H exactly. Its `name` is "builtin" or "cholmod".

    The entries of H are listed as those of each set of cliques, then the pairs of M's rows, and then the upper triangle
    of the dense corner. H and its factor are flat arrays, and each of those lists has its positions in them. The
    analysis of the pattern is kept with the `graph`, for later use.
    """

    is_exact = True
    is_stochastic = False

    def __init__(
        self, name: str, cliques: list[Cliques], rows: sp.csr_matrix, sites: int, graph: BlockGraph | None
    ) -> None:
        is_dense = dense_columns(rows, sites)
        self.cliques = cliques
        self.rows = SplitRows(rows, is_dense)
        clique_counts = [entry_count(np.diff(clique_set.table[:, START])) for clique_set in cliques]
        pair_count = self.rows.pair_count

        what = f"the sparse factor for {sites:,} sites and {len(is_dense) - sites:,} coefficients"
        clique_bytes = _BYTES_PER_CLIQUE_ENTRY * sum(clique_counts)
        row_bytes = _BYTES_PER_ROW_ENTRY * (pair_count + self.rows.corner_size**2)
        check_memory(clique_bytes + row_bytes, what, _MEMORY_ADVICE)

        key_arrays = [clique_set.members for clique_set in cliques]
        key_arrays += [self.rows.starts, self.rows.columns, is_dense, np.array(name.encode())]
        analyse = functools.partial(self._analysed_pattern, name, clique_counts, is_dense, graph)
        self.pattern = remembered(graph, "pattern", key_arrays, analyse)
        factor_bytes = _BYTES_PER_FACTOR_ENTRY * self.pattern.size
        check_memory(factor_bytes, f"{what}, with its inverse,", _MEMORY_ADVICE)

        positions = np.split(self.pattern.positions, np.cumsum([*clique_counts, pair_count]))
        *self.clique_positions, self.pair_positions, self.corner_positions = positions
        self.memory = factor_bytes if name == "builtin" else np.inf
        entries_touched = self.pattern.size + max(0, pair_count - rows.nnz)
        self.cost = self.pattern.flops / _FLOPS_PER_SECOND + entries_touched / _ENTRIES_PER_SECOND

    def _analysed_pattern(
        self, name: str, clique_counts: list[int], is_dense: np.ndarray, graph: BlockGraph | None
    ) -> Pattern:
        """List the entries of H, order the unknowns with the dense ones last, and find the pattern of the factor."""
        entries = [
            clique_entries(clique_set.members, clique_set.table, count)
            for clique_set, count in zip(self.cliques, clique_counts, strict=True)
        ]
        entries.append(self.rows.pairs())
        sparse_order = _sparse_order(entries, is_dense, self.cliques, graph)

        corner = np.flatnonzero(is_dense)
        entries.append(tuple(corner[indices] for indices in np.triu_indices(len(corner))))
        rows = np.concatenate([rows for rows, _ in entries], dtype=np.int32, casting="same_kind")
        columns = np.concatenate([columns for _, columns in entries], dtype=np.int32, casting="same_kind")
        return Pattern(np.append(sparse_order, corner), rows, columns, name)

    def _upper_triangle(self) -> np.ndarray:
        """Return a mask for the upper triangle of the corner, with its diagonal."""
        return np.tri(self.rows.corner_size, dtype=bool).T

    def factorize(self, precision: Precision, near: np.ndarray | None = None) -> np.ndarray | None:
        """Assemble H and return its Cholesky factor, or None if it is not positive definite."""
        values = np.zeros(self.pattern.size)
        for cliques, factors, positions in zip(self.cliques, precision.factors, self.clique_positions, strict=True):
            add_precision(cliques.table, factors, positions, values)
        corner = self.rows.add_weighted_products(precision, self.pair_positions, values)
        values[self.corner_positions] += corner[self._upper_triangle()]
        factor = self.pattern.factorize(values)
        if not np.isfinite(self.log_det(factor)):
            return None
        return factor

    def log_det(self, factor: np.ndarray) -> float:
        return self.pattern.log_det(factor)

    def log_det_errors(self, factor: np.ndarray, batch: int = 0) -> np.ndarray:
        """Return zeros, since the log-determinant is exact."""
        return np.zeros(2)

    def solve(self, factor: np.ndarray, right: np.ndarray, error: float = 0.0) -> np.ndarray:
        return self.pattern.solve(factor, right)

    def precondition(self, factor: np.ndarray, right: np.ndarray) -> np.ndarray:
        return self.pattern.solve(factor, right)

    def noise(self, factor: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        white = rng.normal(size=(len(self.pattern.order), count))
        return self.pattern.draw(factor, white)

    def inverse(self, factor: np.ndarray, precision: Precision) -> Inverse:
        """Return the parts of H⁻¹, from the selected inverse: its entries on the pattern of the factor."""
        selected = self.pattern.selected_inverse(factor)
        corner = np.empty((self.rows.corner_size, self.rows.corner_size))
        upper = self._upper_triangle()
        corner[upper] = corner.T[upper] = selected[self.corner_positions]
        row_covariances = self.rows.row_covariances(precision, self.pair_positions, selected, corner)
        return Inverse(row_covariances, functools.partial(self._factor_gradients, precision, selected))

    def _factor_gradients(self, precision: Precision, selected: np.ndarray) -> list[np.ndarray]:
        """Return −ΣU for each set of cliques, given the `selected` entries of Σ = H⁻¹."""
        return [
            expected_gradient(cliques.table, factors, positions, selected)
            for cliques, factors, positions in zip(self.cliques, precision.factors, self.clique_positions, strict=True)
        ]


def _sparse_order(
    entries: list[_Entries], is_dense: np.ndarray, cliques: list[Cliques], graph: BlockGraph | None
) -> np.ndarray:
    """Return an order of elimination for the sparse unknowns that keeps the factor small.

    `entries` has those of each set of cliques, and last those of M's rows. The order does not depend on the corner, so
    designs that differ only there can use it again.
    """
    sparse_unknowns = np.flatnonzero(~is_dense)
    sparse_number = np.cumsum(~is_dense, dtype=np.int32) - 1

    def edges(rows: np.ndarray, columns: np.ndarray) -> _Entries:
        """Return the entries that join two different sparse unknowns, which are numbered among themselves."""
        is_edge = (rows != columns) & ~is_dense[rows] & ~is_dense[columns]
        return sparse_number[rows[is_edge]], sparse_number[columns[is_edge]]

    def find_order() -> np.ndarray:
        rows, columns = map(np.concatenate, zip(*(edges(*part) for part in entries), strict=True))
        return elimination_order(len(sparse_unknowns), rows, columns)

    key_arrays = [clique_set.members for clique_set in cliques]
    key_arrays += [sparse_unknowns, *edges(*entries[-1])]
    return sparse_unknowns[remembered(graph, "order", key_arrays, find_order)]
