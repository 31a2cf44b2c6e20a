"""The fields' block of H, which is Σ UUᵀ plus a diagonal, with its incomplete factor and the iterations on it."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pymc_blocknngp.graph.layout import FACTOR, PARENTS, Layout, Ragged
from pymc_blocknngp.numerics import incomplete
from pymc_blocknngp.numerics.krylov import conjugate_gradients, matrix_function
from pymc_blocknngp.numerics.threads import thread_count

_COLUMNS = 16  # that a thread takes at once; it is fixed, so that no result depends on the number of threads


def by_columns(function: Callable[[np.ndarray], np.ndarray], columns: np.ndarray) -> np.ndarray:
    """A function of independent columns, with groups of them shared out between the threads."""
    if (q := columns.shape[1]) <= _COLUMNS // 4:
        return function(np.ascontiguousarray(columns))
    parts = np.array_split(columns, 2 * -(-q // (2 * _COLUMNS)), axis=1)
    with ThreadPoolExecutor(thread_count()) as pool:
        return np.hstack(list(pool.map(lambda part: function(np.ascontiguousarray(part)), parts)))


class FieldPattern:
    """Fields on one graph, as a single one with `width` unknowns a site. `rank` numbers z's entries block by block."""

    def __init__(self, layout: Layout, width: int) -> None:
        (blocks, parents), n = layout.blocks_and_parents(), len(layout.sites)
        rank = np.empty(n, np.int64)
        rank[blocks.rows] = np.arange(n)
        blocks, parents = (
            Ragged((width * rank[each.rows, None] + np.arange(width)).ravel(), width * each.sizes)
            for each in (blocks, parents)
        )
        self.width, self.size, self.rank = width, width * n, (width * rank + np.arange(width)[:, None]).ravel()
        self.order, self.own_table = np.argsort(self.rank), layout.table
        _, self.members, self.table = Layout.of(layout.sites, blocks, parents)
        pairs, shape = np.append(0, np.cumsum(parents.sizes * (parents.sizes + 1) // 2)), (len(blocks.sizes),) * 2
        children = sp.csr_matrix((np.ones(len(parents.rows)), (blocks.owners()[parents.rows], parents.owners())), shape)
        links = children.indptr.astype(np.int64), children.indices.astype(np.int64)
        self.arrays = (
            self.members, self.table, pairs, incomplete.pair_places(self.members, self.table, pairs, *links, self.size)
        )  # fmt: skip
        if width > 1:  # where the first field's U lies in the joint one, and how far on each further field's does
            entries = Ragged(np.empty(layout.table[-1, FACTOR]), np.diff(layout.table[:, FACTOR]))
            own = (np.diff(layout.table[:, 0]) - layout.table[:-1, PARENTS])[entries.owners()]
            row, column = np.divmod(entries.positions(), own)
            self.first = self.table[entries.owners(), FACTOR] + width * (row * own * width + column)
            self.stride = own * width + 1

    def joined(self, factors: list[np.ndarray]) -> np.ndarray:
        if self.width == 1:
            return factors[0]
        result = np.zeros(self.table[-1, FACTOR])
        for j, each in enumerate(factors):
            result[self.first + j * self.stride] = each
        return result

    def parted(self, joint: np.ndarray) -> list[np.ndarray]:
        return [joint] if self.width == 1 else [joint[self.first + j * self.stride] for j in range(self.width)]


class FieldBlock(NamedTuple):
    """H, and an L with LLᵀ ≈ H. It `is_safe` if a pivot failed, so the diagonal makes up for dropped entries."""

    pattern: FieldPattern
    factors: np.ndarray
    diagonal: np.ndarray
    lower: np.ndarray
    log_det: float
    is_safe: bool

    @classmethod
    def of(cls, pattern: FieldPattern, factors: np.ndarray, diagonal: np.ndarray) -> "FieldBlock | None":
        for is_safe in (False, True):
            lower = np.zeros(len(factors))
            if np.isfinite(
                log_det := incomplete.factor_incompletely(pattern.arrays, factors, diagonal, is_safe, lower)
            ):
                found = cls(pattern, factors, diagonal, lower, log_det, is_safe)
                return found._replace(log_det=log_det + found.remainders(16).mean()) if is_safe else found
        return None

    def times(self, columns: np.ndarray) -> np.ndarray:
        return incomplete.matrix_times(self.pattern.members, self.pattern.table, self.factors, self.diagonal, columns)

    def _lower(self, columns: np.ndarray) -> np.ndarray:
        incomplete.solve_lower(self.pattern.members, self.pattern.table, self.lower, columns)
        return columns

    def _upper(self, columns: np.ndarray) -> np.ndarray:
        incomplete.solve_upper(self.pattern.members, self.pattern.table, self.lower, columns)
        return columns

    def precondition(self, columns: np.ndarray) -> np.ndarray:
        return self._upper(self._lower(columns.copy()))

    def _whitened(self, columns: np.ndarray) -> np.ndarray:
        """K = L⁻¹HL⁻ᵀ, which is near the identity."""
        return self._lower(self.times(self._upper(columns.copy())))

    def solve(self, right: np.ndarray, tolerance: float) -> np.ndarray:
        """To a relative error in H's norm."""

        def solved(columns: np.ndarray) -> np.ndarray:
            iterates = conjugate_gradients(self.times, self.precondition, columns, None)
            allowed = tolerance**2 * next(iterates).error
            return next(each.solution for each in iterates if not (each.error > allowed).any())

        return by_columns(solved, right)

    def coloured(self, white: np.ndarray) -> np.ndarray:
        """L⁻ᵀK^−½ε, whose covariance is H⁻¹ and not just (LLᵀ)⁻¹."""
        return by_columns(lambda e: self._upper(matrix_function(self._whitened, e, lambda x: x**-0.5, 0.01)), white)

    def remainders(self, count: int) -> np.ndarray:
        """Unbiased estimates of log|H| − log|LLᵀ| = tr log K, from the same probes at every call."""
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (self.pattern.size, count))
        tolerance = 0.03 / np.sqrt(self.pattern.size)  # the error of a quadratic form is about the square of a column's
        return (probes * by_columns(lambda e: matrix_function(self._whitened, e, np.log, tolerance), probes)).sum(
            axis=0
        )
