"""One diagonal block of H, with a triangular factor: fields on one graph, or the levels of one grouping.

The factor of fields is an incomplete Cholesky factor on the pattern of their prior's U (Schäfer, Katzfuss and Owhadi
2021). Within this file, a "block" with parents is one of the graph's.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pymc_blocknngp.process.graph.layout import FACTOR, PARENTS, Layout, Ragged
from pymc_blocknngp.process.numerics import incomplete
from pymc_blocknngp.process.numerics.cliques import add_precision_times

# A level of fill gives a block at most this times the greatest number of parents. Only a few coarse ones reach that.
_MOST_FILL = 4


def _with_fill(blocks: Ragged, parents: Ragged) -> Ragged:
    """Return each block's parents, after some further ones: the earlier sites that share a child with one of its own.

    These are the entries that one step of elimination fills in, as in IC(1). The most often shared come first.
    """
    block_count = len(blocks.sizes)
    site_count = len(blocks.rows)
    block_of_site = np.empty(site_count, np.int64)
    block_of_site[blocks.rows] = blocks.owners()

    # Both matrices have a row for each child, which counts its parents by site and by the parents' block.
    ones = np.ones(len(parents.rows))
    children = parents.owners()
    parent_sites = sp.csr_matrix((ones, (children, parents.rows)), (block_count, site_count))
    parent_blocks = sp.csr_matrix((ones, (children, block_of_site[parents.rows])), (block_count, block_count))
    # Count how often each block and each site share a child, leaving out the sites that are its parents already.
    shared = (parent_blocks.T @ parent_sites).tocsr()
    shared = (shared - shared.multiply(parent_sites)).tocoo()

    is_fill = (block_of_site[shared.col] < shared.row) & (shared.data > 0)
    fill_blocks = shared.row[is_fill]
    fill_sites = shared.col[is_fill]
    order = np.lexsort((fill_sites, -shared.data[is_fill], fill_blocks))
    fill = Ragged(fill_sites[order].astype(np.int64), np.bincount(fill_blocks, minlength=block_count))
    most = _MOST_FILL * parents.sizes.max()
    fill = Ragged(fill.rows[fill.positions() < most], np.minimum(fill.sizes, most))

    by_block = np.argsort(np.append(fill.owners(), children), kind="stable")
    return Ragged(np.append(fill.rows, parents.rows)[by_block], fill.sizes + parents.sizes)


def _as_unknowns(sites: Ragged, site_rank: np.ndarray, width: int) -> Ragged:
    """Return lists of sites as lists of their unknowns, of which the site of rank r has `width`, from r × width on."""
    unknowns = width * site_rank[sites.rows, None] + np.arange(width)
    return Ragged(unknowns.ravel(), width * sites.sizes)


class FieldPattern:
    """The pattern of the incomplete factor for fields on one graph, taken as one field with `width` unknowns a site.

    The unknowns are numbered block by block, and within a block site by site. `rank` has that number for each of the
    fields' entries in z. `graph_blocks` has the block of each unknown, and `arrays` is the pattern for the kernels.

    A smooth field's kriging weights are large and of both signs, so dropping any of their products can break the
    factor. Its pattern therefore keeps some `levels_of_fill`, which enter U as rows of zeros.
    """

    def __init__(self, layout: Layout, width: int, levels_of_fill: int = 0) -> None:
        block_sites, parent_sites = layout.blocks_and_parents()
        for _ in range(levels_of_fill):
            parent_sites = _with_fill(block_sites, parent_sites)
        fill_counts = parent_sites.sizes - layout.table[:-1, PARENTS]

        site_count = len(layout.sites)
        site_rank = np.empty(site_count, np.int64)
        site_rank[block_sites.rows] = np.arange(site_count)
        blocks = _as_unknowns(block_sites, site_rank, width)
        parents = _as_unknowns(parent_sites, site_rank, width)
        del parent_sites  # with fill it is large
        joint_layout = Layout.of(layout.sites, blocks, parents)

        self.width = width
        self.size = width * site_count
        self.rank = (width * site_rank + np.arange(width)[:, None]).ravel()
        self.graph_blocks = blocks.owners()
        self.members = joint_layout.members
        self.table = joint_layout.table
        self.arrays = (self.members, self.table, *self._parent_pairs(parents))

        self._field_places: list[np.ndarray] = []  # stays empty if the joint U is the one field's own
        if width > 1 or levels_of_fill > 0:
            self._field_places = self._places_in_joint(layout, block_sites.sizes, fill_counts)

    def _parent_pairs(self, parents: Ragged) -> tuple[np.ndarray, np.ndarray]:
        """Return where each block's pairs of parents start in a list of all, and each pair's place in the factor."""
        pair_starts = np.append(0, np.cumsum(parents.sizes * (parents.sizes + 1) // 2))
        block_count = len(parents.sizes)
        edges = (self.graph_blocks[parents.rows], parents.owners())
        children = sp.csr_matrix((np.ones(len(parents.rows)), edges), (block_count, block_count))
        child_starts = children.indptr.astype(np.int64)
        child_blocks = children.indices.astype(np.int64)
        places = incomplete.pair_places(self.members, self.table, pair_starts, child_starts, child_blocks, self.size)
        return pair_starts, places

    def _places_in_joint(self, layout: Layout, block_sizes: np.ndarray, fill_counts: np.ndarray) -> list[np.ndarray]:
        """Return, for each field, the place in the joint U of every entry of its own U.

        Entry (i, j) of a block's U goes, for field f, to row width × (i + fill) + f and column width × j + f.
        """
        entries = Ragged(np.empty(layout.table[-1, FACTOR]), np.diff(layout.table[:, FACTOR]))
        block = entries.owners()
        row, column = np.divmod(entries.positions(), block_sizes[block])
        row_length = self.width * block_sizes[block]
        of_first_field = self.table[block, FACTOR] + self.width * ((row + fill_counts[block]) * row_length + column)
        return [(of_first_field + field * (row_length + 1)).astype(np.int32) for field in range(self.width)]

    def joined(self, factors: list[np.ndarray]) -> np.ndarray:
        """Return the joint U, given each field's."""
        if not self._field_places:
            return factors[0]
        joint = np.zeros(self.table[-1, FACTOR])
        for places, field_factors in zip(self._field_places, factors, strict=True):
            joint[places] = field_factors
        return joint

    def split(self, joint: np.ndarray) -> list[np.ndarray]:
        """Return each field's part of an array that is laid out like the joint U."""
        if not self._field_places:
            return [joint]
        return [joint[places] for places in self._field_places]


class FieldBlock(NamedTuple):
    """An incomplete factor L, in `lower`, with LLᵀ ≈ Σ UUᵀ + D. `log_det` is log|LLᵀ|.

    `factors` is the joint U. D joins only the unknowns of one site, and `diagonal` holds it with shape (size, width).
    The factor `is_safe` if a pivot failed at first, so that its diagonal now makes up for the dropped entries.
    """

    pattern: FieldPattern
    factors: np.ndarray
    diagonal: np.ndarray
    lower: np.ndarray
    log_det: float
    is_safe: bool

    @classmethod
    def of(cls, pattern: FieldPattern, factors: np.ndarray, diagonal: np.ndarray) -> "FieldBlock | None":
        """Return the plain factor; the safe one if a pivot fails; or None if that fails too."""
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
        """Overwrite B with L⁻¹B, and return it."""
        incomplete.solve_lower(self.pattern.members, self.pattern.table, self.lower, columns)
        return columns

    def solve_upper(self, columns: np.ndarray) -> np.ndarray:
        """Overwrite B with L⁻ᵀB, and return it."""
        incomplete.solve_upper(self.pattern.members, self.pattern.table, self.lower, columns)
        return columns

    def _takahashi(self, low_rank: np.ndarray, signs: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Return `covariances` by Takahashi's recursion, and fill `gradient`, unless it is empty, for the joint U."""
        covariances = np.empty_like(self.diagonal)
        low_rank = np.ascontiguousarray(low_rank)
        incomplete.incomplete_inverse(
            self.pattern.arrays, self.lower, self.factors, low_rank, signs, covariances, gradient
        )
        return covariances

    def covariances(self) -> np.ndarray:
        """Return Σ = (LLᵀ)⁻¹ on the pattern of D: each unknown's covariance with those of its site."""
        return self._takahashi(low_rank=np.empty((len(self.diagonal), 0)), signs=np.empty(0), gradient=np.empty(0))

    def factor_gradients(self, low_rank: np.ndarray, signs: np.ndarray) -> list[np.ndarray]:
        """Return −(Σ + V diag(signs) Vᵀ)U for each field, where V is `low_rank`."""
        joint_gradient = np.empty(len(self.lower))
        self._takahashi(low_rank, signs, joint_gradient)
        return self.pattern.split(joint_gradient)


class LevelBlock(NamedTuple):
    """The levels of a grouping, with the methods of a `FieldBlock`.

    Their block is a diagonal matrix, which `diagonal` holds with shape (size, 1). Their prior is among the rows of M,
    so they have no U.
    """

    diagonal: np.ndarray
    log_det: float
    is_safe: bool = False

    @classmethod
    def of(cls, diagonal: np.ndarray) -> "LevelBlock | None":
        """Return the block, or None if it is not positive definite."""
        if not (diagonal > 0).all():
            return None
        return cls(diagonal, log_det=float(np.log(diagonal).sum()))

    def add_prior_times(self, columns: np.ndarray, out: np.ndarray) -> None:
        """Add nothing, since the rows of M hold the levels' prior."""

    def solve_lower(self, columns: np.ndarray) -> np.ndarray:
        columns /= np.sqrt(self.diagonal)
        return columns

    def solve_upper(self, columns: np.ndarray) -> np.ndarray:
        return self.solve_lower(columns)

    def covariances(self) -> np.ndarray:
        return 1 / self.diagonal

    def factor_gradients(self, low_rank: np.ndarray, signs: np.ndarray) -> list[np.ndarray]:
        return []
