"""The exact back ends: a sparse Cholesky factor of H, our own or CHOLMOD's."""

import functools
from typing import Any

import numpy as np
import scipy.sparse as sp

from pymc_blocknngp.adapters.runtime.memory import check_memory
from pymc_blocknngp.inference.marginal.backend import Cliques, Inverse, Precision, remembered
from pymc_blocknngp.inference.marginal.corner import SplitRows
from pymc_blocknngp.process.graph.layout import START
from pymc_blocknngp.process.numerics import cliques as blocks
from pymc_blocknngp.process.numerics.sparse.ordering import elimination_order
from pymc_blocknngp.process.numerics.sparse.pattern import Pattern

DENSE_COEFFICIENTS = 300  # so few cost less as one dense block than an order of elimination that includes them

_SMALLER = "Use a graph with a smaller block_size and n_neighbors, or, for Normal data, the response form."


def dense_columns(rows: sp.csr_matrix, sites: int) -> np.ndarray:
    """Which unknowns go last, as one dense block: all the coefficients if they are few, or else those in many rows."""
    is_coefficient = np.arange(rows.shape[1]) >= sites
    if is_coefficient.sum() <= DENSE_COEFFICIENTS:
        return is_coefficient
    return is_coefficient & (np.bincount(rows.indices, minlength=rows.shape[1]) > 10 * np.sqrt(rows.shape[1]))


class Direct:
    """H's entries are those of each set of cliques, then the pairs of M's rows, then the corner's upper triangle."""

    is_exact, is_stochastic = True, False

    def __init__(self, name: str, cliques: list[Cliques], rows: sp.csr_matrix, sites: int, owner: Any) -> None:
        self.cliques, is_dense = cliques, dense_columns(rows, sites)
        self.rows = SplitRows(rows, is_dense)
        self.width = self.rows.width
        counts = [blocks.entry_count(np.diff(each.table[:, START])) for each in cliques] + [self.rows.count]
        what = f"the sparse factor for {sites:,} sites and {len(is_dense) - sites:,} coefficients"
        check_memory(160.0 * sum(counts[:-1]) + 60.0 * (counts[-1] + self.width**2), what, _SMALLER)

        def analyse() -> Pattern:
            parts = [blocks.clique_entries(*each, count) for each, count in zip(cliques, counts, strict=False)]
            parts.append(self.rows.pairs())
            order, corner = _order(parts, is_dense, cliques, owner), np.flatnonzero(is_dense)
            parts.append(tuple(corner[each] for each in np.triu_indices(self.width)))
            first, second = (
                np.concatenate(each, dtype=np.int32, casting="same_kind") for each in zip(*parts, strict=True)
            )
            return Pattern(np.append(order, corner), first, second, name)

        key = [*(each.members for each in cliques), self.rows.starts, self.rows.columns, is_dense, np.bytes_(name)]
        self.pattern = remembered(owner, "pattern", key, analyse)
        check_memory(8.0 * 4 * self.pattern.size, f"{what}, with its inverse,", _SMALLER)
        *self.positions, self.pairs, self.corner = np.split(self.pattern.positions, np.cumsum(counts))
        self.memory = 8.0 * 4 * self.pattern.size if name == "builtin" else np.inf
        self.cost = self.pattern.flops / 5e10 + (self.pattern.size + max(0, counts[-1] - rows.nnz)) / 3e8

    def factorize(self, precision: Precision, near: Any = None) -> np.ndarray | None:
        values = np.zeros(self.pattern.size)
        for cliques, factors, positions in zip(self.cliques, precision.factors, self.positions, strict=True):
            blocks.add_precision(cliques.table, factors, positions, values)
        dense = self.rows.add(precision, self.pairs, values)
        values[self.corner] += dense[np.tri(self.width, dtype=bool).T]
        return values if np.isfinite(self.log_det(self.pattern.factorize(values))) else None

    def log_det(self, factor: np.ndarray) -> float:
        return self.pattern.log_det(factor)

    def log_det_errors(self, factor: np.ndarray, batch: int = 0) -> np.ndarray:
        return np.zeros(2)

    def solve(self, factor: np.ndarray, right: np.ndarray, error: float = 0.0) -> np.ndarray:
        return self.pattern.solve(factor, right)

    precondition = solve

    def noise(self, factor: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.pattern.draw(factor, rng.normal(size=(len(self.pattern.order), count)))

    def inverse(self, factor: np.ndarray, precision: Precision) -> Inverse:
        selected, dense = self.pattern.selected_inverse(factor), np.empty((self.width, self.width))
        upper = np.tri(self.width, dtype=bool).T
        dense[upper] = dense.T[upper] = selected[self.corner]
        spread = self.rows.spread(precision, self.pairs, selected, dense)
        return Inverse(spread, functools.partial(self._by_factors, precision, selected))

    def _by_factors(self, precision: Precision, selected: np.ndarray) -> list[np.ndarray]:
        sets = zip(self.cliques, precision.factors, self.positions, strict=True)
        return [
            blocks.expected_gradient(cliques.table, factors, positions, selected)
            for cliques, factors, positions in sets
        ]


def _order(parts: list[Any], is_dense: np.ndarray, cliques: list[Cliques], owner: Any) -> np.ndarray:
    """An order for the sparse unknowns. It does not depend on the corner, so other designs can use it again."""
    number = np.cumsum(~is_dense, dtype=np.int32) - 1

    def links(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        kept = (first != second) & ~is_dense[first] & ~is_dense[second]
        return number[first[kept]], number[second[kept]]

    def make() -> np.ndarray:
        pairs = map(np.concatenate, zip(*(links(*each) for each in parts), strict=True))
        return elimination_order(len(sparse), *pairs)

    sparse = np.flatnonzero(~is_dense)
    return sparse[remembered(owner, "order", [*(each.members for each in cliques), sparse, *links(*parts[-1])], make)]
