"""Blocks and parents for new sites, at which a fitted field is kriged.

Here "sites" are in the user's coordinates, and "points" are the same places in the coordinates of `search_points`.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pymc_blocknngp.process.graph.blockgraph import BlockGraph, layout_of, scale_of
from pymc_blocknngp.process.graph.layout import Layout, Ragged
from pymc_blocknngp.process.graph.multiscale import multiscale_blocks, padded_with_first
from pymc_blocknngp.process.graph.sites import canonical_order, search_points
from pymc_blocknngp.process.graph.spatial import (
    kd_cells,
    nearest,
    nested_levels,
    parts_needed,
    tree_of,
    without_repeats,
)

RULES = ("nearest", "own_block")

# Up to this many fitted sites, all of them are parents of every new site, so that kriging is exact.
_MOST_EXACT_SITES = 512
# In exact kriging a block may hold half as many new sites as there are fitted ones, or this many if that is more.
_EXACT_BLOCK_SIZE = 32
# The most new sites in a block when kriging is not exact.
_BLOCK_SIZE = 64
# Parents come from this many levels: all the fitted sites, and three ever thinner subsets.
_N_LEVELS = 4

# A site lies in a gap if the first of its nearest fitted sites is more than this share as far away as the last.
_GAP_DISTANCE_RATIO = 0.6
# A block in a gap gets this many times the usual number of central and coarse parents.
_GAP_MULTIPLIER = 3

# For a joint distribution that is not exact: the most new sites in a block.
_JOINT_BLOCK_SIZE = 16
# For a joint distribution: the earlier new sites that a block has as parents, or its size if that is more.
_JOINT_NEIGHBOURS = 64
# For a joint distribution: the blocks whose fitted parents are sought at once, which bounds the memory.
_JOINT_BLOCKS_AT_ONCE = 1000


class Neighbourhood(NamedTuple):
    """How many fitted sites a block of new ones is conditioned on."""

    per_site: int  # every new site has this many of its nearest fitted sites as parents
    most_shared: int  # a block is halved while the union of its sites' nearest is larger than this
    central: int  # the fitted sites nearest to the block's centre, for a block that is alone
    coarse: int  # from each of three thinned levels, to reach across gaps and average out a large nugget


# The default neighbourhood.
WIDE = Neighbourhood(per_site=24, most_shared=160, central=80, coarse=12)
# A smaller neighbourhood, which is enough where the nearest sites screen off the others.
NARROW = Neighbourhood(per_site=12, most_shared=56, central=24, coarse=6)


@dataclasses.dataclass
class Piece:
    """New sites in blocks, together with the fitted sites that are their parents.

    The layout's sites are the rows `fitted` of the fitted sites, followed by the rows `new` of the new ones. Only the
    new sites are in its blocks.
    """

    layout: Layout
    fitted: np.ndarray
    new: np.ndarray
    local_variance: np.ndarray | None = None  # at the new sites, once it has been worked out


class _Level(NamedTuple):
    """A subset of the fitted sites: their rows in the graph, and a tree of their points in the same order."""

    rows: np.ndarray
    tree: KDTree


class Extension:
    """Finds the parents of new sites among a graph's sites.

    Under the rule "nearest", the parents are the fitted sites that `counts` describes, or all of them if the graph is
    small or has a single block. Under "own_block", they are the sites in the block of the nearest fitted site.
    """

    def __init__(self, graph: BlockGraph, rule: str, counts: Neighbourhood = WIDE) -> None:
        if rule not in RULES:
            raise ValueError(f"rule must be one of {RULES}; got {rule!r}")
        self.graph = graph
        self.rule = rule
        self.counts = counts
        self.origin = graph.sites.min(axis=0)
        self.order = canonical_order(graph.sites)

        points = self._points(graph.sites[self.order])
        if rule == "nearest":
            n_blocks = len(layout_of(graph).table) - 1
            self.exact = len(points) <= _MOST_EXACT_SITES or n_blocks == 1
            levels = nested_levels(points, coarsest=counts.coarse)[:_N_LEVELS]
        else:
            self.exact = False
            levels = [np.arange(len(points))]
        self.levels = [_Level(self.order[rows], tree_of(points[rows])) for rows in levels]

    def cells(self, new_sites: np.ndarray, size: int) -> list[np.ndarray]:
        """Cut the new sites into compact cells of up to `size`, and return the rows of each."""
        if len(new_sites) == 0:
            return []
        order = canonical_order(new_sites)
        cells = kd_cells(self._points(new_sites[order]), parts_needed(len(new_sites), size))
        return [order[rows] for rows in cells.split()]

    def piece(self, new_sites: np.ndarray, rows: np.ndarray) -> Piece:
        """Put the chosen rows of the new sites in blocks that are conditioned on fitted sites only."""
        blocks, parents = self._independent_blocks(self._points(new_sites[rows]))
        fitted, renumbered_parents = np.unique(parents.rows, return_inverse=True)
        layout = Layout.of(
            sites=np.vstack([self.graph.sites[fitted], new_sites[rows]]),
            blocks=Ragged(blocks.rows + len(fitted), blocks.sizes),
            parents=Ragged(renumbered_parents, parents.sizes),
        )
        return Piece(layout, fitted=fitted, new=rows)

    def pieces(self, new_sites: np.ndarray, size: int) -> list[Piece]:
        """Return one piece for each compact cell of up to `size` new sites."""
        return [self.piece(new_sites, rows) for rows in self.cells(new_sites, size)]

    def joint(self, new_sites: np.ndarray) -> Piece:
        """Put all the new sites in one piece, whose blocks also have earlier new sites as parents.

        The new sites get a multiscale graph of their own, and fitted sites are added to each block's parents.
        """
        n_fitted = len(self.graph.sites)
        order = canonical_order(new_sites)
        points = self._points(new_sites[order])
        block_size = _MOST_EXACT_SITES if self.exact else _JOINT_BLOCK_SIZE
        blocks, earlier = multiscale_blocks(points, block_size, n_neighbors=max(block_size, _JOINT_NEIGHBOURS))

        # In the layout the new sites come after all the fitted ones.
        new_parents = Ragged(earlier.rows + n_fitted, earlier.sizes)
        parents = np.hstack([self._joint_fitted_parents(points, blocks), new_parents.padded()])
        layout = Layout.of(
            sites=np.vstack([self.graph.sites, new_sites[order]]),
            blocks=Ragged(blocks.rows + n_fitted, blocks.sizes),
            parents=Ragged.unpadded(parents),
        )
        return Piece(layout, fitted=np.arange(n_fitted), new=order)

    def _points(self, sites: np.ndarray) -> np.ndarray:
        """Return sites in the coordinates by which the graph judged what is near."""
        return search_points(sites, scale_of(self.graph), self.origin)

    def _nearest_fitted(self, points: np.ndarray, count: int, level: int = 0) -> np.ndarray:
        """Return the graph's rows of the `count` sites of a level that are nearest to each point, as (..., count)."""
        subset = self.levels[level]
        return subset.rows[nearest(subset.tree, points, count)]

    def _fitted_block_of(self, points: np.ndarray) -> np.ndarray:
        """Return, for each point, the number of the block that holds its nearest fitted site."""
        blocks, _ = layout_of(self.graph).blocks_and_parents()
        block_of_site = np.empty(len(blocks.rows), np.int64)
        block_of_site[blocks.rows] = blocks.owners()
        return block_of_site[self._nearest_fitted(points, count=1)[..., 0]]

    def _joint_fitted_parents(self, points: np.ndarray, blocks: Ragged) -> np.ndarray:
        """Return the fitted parents of given blocks of new points, with a row for each block, padded with −1."""
        n_blocks = len(blocks.sizes)
        if self.exact:
            return np.tile(np.arange(len(self.graph.sites)), (n_blocks, 1))
        batches = np.array_split(padded_with_first(blocks.padded()), parts_needed(n_blocks, _JOINT_BLOCKS_AT_ONCE))
        parents = [Ragged.unpadded(self._parents_by_rule(points[batch])) for batch in batches]
        return Ragged.joined(parents).padded()

    def _parents_by_rule(self, block_points: np.ndarray) -> np.ndarray:
        """Return the fitted parents, padded with −1, of blocks whose points have shape (blocks, sites, d)."""
        n_blocks = len(block_points)
        if self.rule == "own_block":
            fitted_blocks, _ = layout_of(self.graph).blocks_and_parents()
            rows = fitted_blocks.padded()[self._fitted_block_of(block_points)]
            return without_repeats(rows.reshape(n_blocks, -1))
        neighbours = self._nearest_fitted(block_points, self.counts.per_site).reshape(n_blocks, -1)
        return self._with_central_and_coarse(block_points, neighbours)

    def _with_central_and_coarse(self, block_points: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
        """Complete the parents of a batch of blocks with the sites of every level that are nearest to their centres.

        `block_points` has shape (blocks, sites, d). `neighbours` holds the nearest fitted sites of a block's points.
        It and the result have a row for each block, padded with −1.
        """
        centres, in_gap = self._search_centres(block_points)
        parents = [neighbours]
        for level in range(len(self.levels)):
            usual_count = self.counts.central if level == 0 else self.counts.coarse
            count = _GAP_MULTIPLIER * usual_count if in_gap.any() else usual_count
            rows = self._nearest_fitted(centres, count, level)
            rows[~in_gap, usual_count:] = -1
            parents.append(rows)
        return without_repeats(np.hstack(parents))

    def _search_centres(self, block_points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the point around which each block looks for more parents, and whether the block lies in a gap.

        In a gap the nearest fitted sites are all about as far away, and lie along one edge, so more are needed. The
        test is made at the block's remotest point, which in a gap also takes the place of its centre.
        """
        tree = self.levels[0].tree
        distances, _ = tree.query(block_points)
        remotest = block_points[np.arange(len(block_points)), distances.argmax(axis=1)]
        distances, _ = tree.query(remotest, [1, self.counts.per_site])
        to_first, to_last = distances.T
        in_gap = to_first > _GAP_DISTANCE_RATIO * to_last

        centres = block_points.mean(axis=1)
        centres[in_gap] = remotest[in_gap]
        return centres, in_gap

    def _independent_blocks(self, points: np.ndarray) -> tuple[Ragged, Ragged]:
        """Return blocks, as rows of the new `points`, and their parents, as rows of the fitted sites."""
        if self.exact:
            return self._blocks_given_all(points)
        if self.rule == "own_block":
            return self._blocks_given_fitted_block(points)
        return self._blocks_given_nearest(points)

    def _blocks_given_all(self, points: np.ndarray) -> tuple[Ragged, Ragged]:
        """Return compact blocks of new points, and all the fitted sites as the parents of each."""
        n_fitted = len(self.graph.sites)
        n_blocks = parts_needed(len(points), max(n_fitted // 2, _EXACT_BLOCK_SIZE))
        return kd_cells(points, n_blocks), Ragged.of([np.arange(n_fitted)] * n_blocks)

    def _blocks_given_fitted_block(self, points: np.ndarray) -> tuple[Ragged, Ragged]:
        """Return blocks of new points that are nearest to the same fitted block, and that block's sites as parents."""
        fitted_block = self._fitted_block_of(points)
        order = np.argsort(fitted_block, kind="stable")
        run_starts = np.flatnonzero(np.diff(fitted_block[order])) + 1
        blocks = []
        for rows in np.split(order, run_starts):
            blocks.extend(np.array_split(rows, parts_needed(len(rows), _BLOCK_SIZE)))
        parents = [self.graph.blocks[fitted_block[rows[0]]] for rows in blocks]
        return Ragged.of(blocks), Ragged.of(parents)

    def _blocks_given_nearest(self, points: np.ndarray) -> tuple[Ragged, Ragged]:
        """Return compact blocks of new points, and the parents that `counts` describes.

        The points are cut into k-d cells. A cell becomes a block if its points have few enough nearest fitted sites
        between them. Otherwise it is halved, and both halves are tried again.
        """
        neighbours = self._nearest_fitted(points, self.counts.per_site)
        cells = kd_cells(points, parts_needed(len(points), _BLOCK_SIZE)).padded()
        blocks = []
        parents = []
        while len(cells):
            filled = np.where(cells >= 0, cells, cells.max(axis=1, keepdims=True))  # a real point replaces each −1
            shared = without_repeats(neighbours[filled].reshape(len(cells), -1))
            is_block = (shared >= 0).sum(axis=1) <= self.counts.most_shared
            if is_block.any():
                block_neighbours = Ragged.unpadded(shared[is_block]).padded()
                padded_parents = self._with_central_and_coarse(points[filled[is_block]], block_neighbours)
                blocks.append(Ragged.unpadded(cells[is_block]))
                parents.append(Ragged.unpadded(padded_parents))
            cells = _halved_cells(cells[~is_block], points[filled[~is_block]])
        return Ragged.joined(blocks), Ragged.joined(parents)


def _halved_cells(cells: np.ndarray, cell_points: np.ndarray) -> np.ndarray:
    """Cut each cell in two across its longest side, and return the halves that are not empty.

    `cells` has shape (cells, sites) and is padded with −1, as the result is. `cell_points` has shape (cells, sites, d).
    """
    longest_axes = np.ptp(cell_points, axis=1).argmax(axis=1)
    coordinates = np.take_along_axis(cell_points, longest_axes[:, None, None], axis=2)[..., 0]
    cells = np.take_along_axis(cells, np.argsort(coordinates, axis=1, kind="stable"), axis=1)
    cells = np.pad(cells, ((0, 0), (0, cells.shape[1] % 2)), constant_values=-1)  # to an even width
    halves = cells.reshape(2 * len(cells), cells.shape[1] // 2)
    return halves[(halves >= 0).any(axis=1)]
