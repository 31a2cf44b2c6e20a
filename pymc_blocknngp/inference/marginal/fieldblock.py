"""One diagonal block of H, with a triangular factor: fields on one graph, or the levels of one grouping."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pymc_blocknngp.process.graph.layout import FACTOR, PARENTS, Layout, Ragged
from pymc_blocknngp.process.numerics import incomplete
from pymc_blocknngp.process.numerics.cliques import add_precision_times

_MOST_FILL = 4  # times the greatest number of parents; only a few coarse blocks would have more


def _with_fill(blocks: Ragged, parents: Ragged) -> Ragged:
    """Each block's parents, after some further ones: the earlier sites that share a child with one of its own.

    These are the entries that one step of elimination fills in, as in IC(1). The most often shared come first.
    """
    count, n = len(blocks.sizes), len(blocks.rows)
    block_of = np.empty(n, np.int64)
    block_of[blocks.rows] = blocks.owners()
    ones = np.ones(len(parents.rows))
    parent_sites = sp.csr_matrix((ones, (parents.owners(), parents.rows)), (count, n))
    parent_blocks = sp.csr_matrix((ones, (parents.owners(), block_of[parents.rows])), (count, count))
    shared = (parent_blocks.T @ parent_sites).tocsr()
    shared = (shared - shared.multiply(parent_sites)).tocoo()
    is_fill = (block_of[shared.col] < shared.row) & (shared.data > 0)
    owners, sites, scores = shared.row[is_fill], shared.col[is_fill], shared.data[is_fill]
    order = np.lexsort((sites, -scores, owners))
    fill = Ragged(sites[order].astype(np.int64), np.bincount(owners, minlength=count))
    most = _MOST_FILL * parents.sizes.max()
    fill = Ragged(fill.rows[fill.positions() < most], np.minimum(fill.sizes, most))
    together = np.argsort(np.append(fill.owners(), parents.owners()), kind="stable")
    return Ragged(np.append(fill.rows, parents.rows)[together], fill.sizes + parents.sizes)


class FieldPattern:
    """Fields on one graph, as a single one with `width` unknowns a site. `rank` numbers z's entries block by block.

    A smooth field's kriging weights are large and of both signs, so dropping any of their products can break the
    factor. Its pattern therefore keeps some `levels_of_fill`, which enter U as rows of zeros.
    """

    def __init__(self, layout: Layout, width: int, levels_of_fill: int = 0) -> None:
        blocks, parents = layout.blocks_and_parents()
        own_sizes, n = blocks.sizes, len(layout.sites)
        for _ in range(levels_of_fill):
            parents = _with_fill(blocks, parents)
        added_rows = parents.sizes - layout.table[:-1, PARENTS]

        rank = np.empty(n, np.int64)
        rank[blocks.rows] = np.arange(n)
        blocks, parents = (
            Ragged((width * rank[each.rows, None] + np.arange(width)).ravel(), width * each.sizes)
            for each in (blocks, parents)
        )
        self.width, self.size = width, width * n
        self.rank = (width * rank + np.arange(width)[:, None]).ravel()
        self.graph_blocks = blocks.owners()  # of each unknown, in the order of `rank`
        _, self.members, self.table = Layout.of(layout.sites, blocks, parents)

        first_pairs = np.append(0, np.cumsum(parents.sizes * (parents.sizes + 1) // 2))
        edges = self.graph_blocks[parents.rows], parents.owners()
        children = sp.csr_matrix((np.ones(len(parents.rows)), edges), (len(own_sizes),) * 2)
        links = children.indptr.astype(np.int64), children.indices.astype(np.int64)
        places = incomplete.pair_places(self.members, self.table, first_pairs, *links, self.size)
        self.arrays = self.members, self.table, first_pairs, places

        self._places: list[np.ndarray] = []  # where each field's own U lies in the joint one, unless they are the same
        if width > 1 or levels_of_fill:
            entries = Ragged(np.empty(layout.table[-1, FACTOR]), np.diff(layout.table[:, FACTOR]))
            owners = entries.owners()
            row, column = np.divmod(entries.positions(), own_sizes[owners])
            row_length = width * own_sizes[owners]
            first = self.table[owners, FACTOR] + width * ((row + added_rows[owners]) * row_length + column)
            self._places = [(first + j * (row_length + 1)).astype(np.int32) for j in range(width)]

    def joined(self, factors: list[np.ndarray]) -> np.ndarray:
        """The joint U, from each field's."""
        if not self._places:
            return factors[0]
        joint = np.zeros(self.table[-1, FACTOR])
        for places, own in zip(self._places, factors, strict=True):
            joint[places] = own
        return joint

    def parted(self, joint: np.ndarray) -> list[np.ndarray]:
        return [joint[places] for places in self._places] or [joint]


class FieldBlock(NamedTuple):
    """An L with LLᵀ ≈ Σ UUᵀ + D. It `is_safe` if a pivot failed, so the diagonal makes up for dropped entries."""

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
            log_det = incomplete.factor_incompletely(pattern.arrays, factors, diagonal, is_safe, lower)
            if np.isfinite(log_det):
                return cls(pattern, factors, diagonal, lower, log_det, is_safe)
        return None

    def add_prior_times(self, columns: np.ndarray, out: np.ndarray) -> None:
        """Add Σ UUᵀV to `out`."""
        add_precision_times(self.pattern.members, self.pattern.table, self.factors, columns, out)

    def solve_lower(self, columns: np.ndarray) -> np.ndarray:
        """L⁻¹B, in place."""
        incomplete.solve_lower(self.pattern.members, self.pattern.table, self.lower, columns)
        return columns

    def solve_upper(self, columns: np.ndarray) -> np.ndarray:
        """L⁻ᵀB, in place."""
        incomplete.solve_upper(self.pattern.members, self.pattern.table, self.lower, columns)
        return columns

    def _inverse(self, extra: np.ndarray, signs: np.ndarray, by_factors: np.ndarray) -> np.ndarray:
        covariances = np.empty_like(self.diagonal)
        arguments = self.pattern.arrays, self.lower, self.factors, np.ascontiguousarray(extra), signs
        incomplete.incomplete_inverse(*arguments, covariances, by_factors)
        return covariances

    def covariances(self) -> np.ndarray:
        """Σ = (LLᵀ)⁻¹ on the pattern of D: each unknown's covariance with those of its site."""
        return self._inverse(np.empty((len(self.diagonal), 0)), np.empty(0), np.empty(0))

    def by_factors(self, extra: np.ndarray, signs: np.ndarray) -> list[np.ndarray]:
        """−(Σ + V diag(signs) Vᵀ)U for each field, where V is `extra`."""
        joint = np.empty(len(self.lower))
        self._inverse(extra, signs, joint)
        return self.pattern.parted(joint)


class LevelBlock(NamedTuple):
    """The levels of a grouping, whose block is diagonal. Their prior is among the rows of M, so they have no U."""

    diagonal: np.ndarray
    log_det: float
    is_safe: bool = False

    @classmethod
    def of(cls, diagonal: np.ndarray) -> "LevelBlock | None":
        return cls(diagonal, float(np.log(diagonal).sum())) if (diagonal > 0).all() else None

    def add_prior_times(self, columns: np.ndarray, out: np.ndarray) -> None:
        """There is nothing to add, since the rows of M hold the levels' prior."""

    def solve_lower(self, columns: np.ndarray) -> np.ndarray:
        columns /= np.sqrt(self.diagonal)
        return columns

    def solve_upper(self, columns: np.ndarray) -> np.ndarray:
        return self.solve_lower(columns)

    def covariances(self) -> np.ndarray:
        return 1 / self.diagonal

    def by_factors(self, extra: np.ndarray, signs: np.ndarray) -> list[np.ndarray]:
        return []
