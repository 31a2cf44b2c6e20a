"""The default graph: coarse sites come first, so that long-range dependence needs few parents."""

import numpy as np
from scipy.spatial import KDTree

from pymc_blocknngp.process.graph.layout import Ragged
from pymc_blocknngp.process.graph.spatial import (
    kd_cells,
    nearest,
    nested_levels,
    parts_needed,
    spread_order,
    tree_of,
    without_repeats,
)

# The most sites in a block of the default graph.
BLOCK_SIZE = 32
# The most parents of a block of the default graph.
N_NEIGHBORS = 64

# Candidates for parents are sought around a block's centre, and around this many of its outlying sites, the probes.
_N_PROBES = 4
# About this many distances between sites and candidates are computed at once, which bounds the memory.
_DISTANCES_AT_ONCE = 1 << 20
# To size those batches, a block is taken to have this many candidates for each of its sites and parents.
_CANDIDATES_PER_MEMBER = 4


def multiscale_blocks(points: np.ndarray, block_size: int, n_neighbors: int) -> tuple[Ragged, Ragged]:
    """Return the blocks and the parents of the multiscale graph, for points that are already in a canonical order.

    The points are thinned into nested levels. From the coarsest level to the finest, the points that no block holds
    yet are cut into blocks, and each block is given the nearest earlier points as parents.
    """
    rank = np.full(len(points), -1)  # the number of each point's block, or −1 while it has none
    blocks = []
    parents = []
    coarser = np.empty(0, np.int64)
    for level in reversed(nested_levels(points, block_size)):
        new_rows = level[rank[level] < 0]
        padded_blocks = level_blocks(points, new_rows, block_size)
        new_blocks = Ragged.unpadded(padded_blocks)
        rank[new_blocks.rows] = rank.max() + 1 + new_blocks.owners()
        blocks.append(new_blocks)
        parents.append(Ragged.unpadded(level_parents(points, padded_blocks, rank, new_rows, coarser, n_neighbors)))
        coarser = level
    return Ragged.joined(blocks), Ragged.joined(parents)


def level_blocks(points: np.ndarray, rows: np.ndarray, block_size: int) -> np.ndarray:
    """Cut one level's rows into blocks padded with −1, in an order that spreads the early ones out."""
    n_blocks = parts_needed(len(rows), block_size)
    cells = kd_cells(points[rows], n_blocks).padded()[spread_order(n_blocks)]
    return np.where(cells >= 0, rows[cells], -1)


def level_parents(
    points: np.ndarray, blocks: np.ndarray, rank: np.ndarray, level: np.ndarray, coarser: np.ndarray, n_parents: int
) -> np.ndarray:
    """Return, for each block of a level, the `n_parents` earlier sites that lie nearest to any site of the block.

    `blocks` and the result have a row for each block, padded with −1. `rank` gives the place of each point's block in
    the graph's order. `level` holds the rows of this level, and `coarser` those of all coarser ones.

    Candidates come from around the block's centre and a few probes. An exact search is slower and no more accurate.
    """
    if n_parents == 0:
        return blocks[:, :0]
    n_blocks, block_size = blocks.shape
    searches = []
    if len(coarser):
        searches.append(_CandidateSearch(points, coarser, n_central=n_parents, n_per_probe=n_parents // 4 + 1))
    if len(level):
        # The level also holds the block itself and later blocks, so it is asked for more.
        n_wanted = n_parents + block_size
        searches.append(_CandidateSearch(points, level, n_central=n_wanted, n_per_probe=n_wanted // 2))

    blocks = padded_with_first(blocks)
    parents = np.full((n_blocks, min(n_parents, len(points))), -1)
    kd_order = np.argsort(spread_order(n_blocks))  # in this order, a batch searches only one part of the trees
    distances_per_block = block_size * _CANDIDATES_PER_MEMBER * (n_parents + block_size)
    batch_size = max(1, _DISTANCES_AT_ONCE // distances_per_block)
    for start in range(0, n_blocks, batch_size):
        batch = kd_order[start : start + batch_size]
        chosen = _nearest_candidates(points, blocks[batch], rank, searches, n_parents)
        parents[batch, : chosen.shape[1]] = chosen
    return parents


def padded_with_first(blocks: np.ndarray) -> np.ndarray:
    """Replace the −1 that pads each block by the block's first row, so that every entry is one of its sites."""
    return np.where(blocks >= 0, blocks, blocks[:, :1])


class _CandidateSearch:
    """A search for candidate parents among the chosen `rows` of the points."""

    def __init__(self, points: np.ndarray, rows: np.ndarray, n_central: int, n_per_probe: int) -> None:
        self.rows = rows
        self.tree: KDTree = tree_of(points[rows])
        self.n_central = n_central
        self.n_per_probe = n_per_probe

    def near_centres(self, centres: np.ndarray) -> np.ndarray:
        """Return a row of candidates for each block, from centres of shape (blocks, d)."""
        return self.rows[nearest(self.tree, centres, self.n_central)]

    def near_probes(self, probes: np.ndarray) -> np.ndarray:
        """Return a row of candidates for each block, from probes of shape (blocks, probes, d)."""
        return self.rows[nearest(self.tree, probes, self.n_per_probe)].reshape(len(probes), -1)


def _nearest_candidates(
    points: np.ndarray, blocks: np.ndarray, rank: np.ndarray, searches: list[_CandidateSearch], n_parents: int
) -> np.ndarray:
    """Return up to `n_parents` parents for each of a batch of blocks, nearest first and padded with −1."""
    sites = points[blocks]
    centres = sites.mean(axis=1, keepdims=True)
    probes = _probe_sites(sites)
    searched = []
    for search in searches:
        searched.append(search.near_centres(centres[:, 0]))
        searched.append(search.near_probes(probes))
    candidates = np.hstack(searched)

    is_earlier = rank[candidates] < rank[blocks[:, :1]]
    candidates = without_repeats(np.where(is_earlier, candidates, -1))
    # A descending sort moves the −1 to the right, where the columns that hold nothing else are dropped.
    most_candidates = (candidates >= 0).sum(axis=1).max()
    candidates = np.sort(candidates, axis=1)[:, ::-1][:, :most_candidates]

    distances = _squared_distances_to_block(sites - centres, points[candidates] - centres)
    order = np.argsort(np.where(candidates >= 0, distances, np.inf), axis=1, kind="stable")
    return np.take_along_axis(candidates, order[:, :n_parents], axis=1)


def _probe_sites(sites: np.ndarray) -> np.ndarray:
    """Choose a few sites of each block that lie far apart, so that a block across a gap looks on both sides.

    This is farthest-point sampling: each probe is the site farthest from the centre and from the probes before it.
    `sites` has shape (blocks, sites, d), and the result (blocks, probes, d).
    """
    n_blocks, block_size, _ = sites.shape
    blocks = np.arange(n_blocks)
    squared_distances = ((sites - sites.mean(axis=1, keepdims=True)) ** 2).sum(axis=2)
    probes = []
    for _ in range(min(_N_PROBES, block_size)):
        probe = sites[blocks, squared_distances.argmax(axis=1)]
        probes.append(probe)
        squared_distances = np.minimum(squared_distances, ((sites - probe[:, None]) ** 2).sum(axis=2))
    return np.stack(probes, axis=1)


def _squared_distances_to_block(sites: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Return the squared distance from each candidate to the nearest site of its block, as (blocks, candidates).

    For a site s and a candidate c, |s − c|² = (−2s, |s|²) · (c, 1) + |c|², which takes one matrix product. The inputs
    have shapes (blocks, sites, d) and (blocks, candidates, d), and must be centred on their block to limit rounding.
    """
    left = np.concatenate([-2 * sites, (sites**2).sum(axis=2, keepdims=True)], axis=2)
    right = np.concatenate([candidates, np.ones_like(candidates[..., :1])], axis=2)
    return (left @ right.transpose(0, 2, 1)).min(axis=1) + (candidates**2).sum(axis=2)
