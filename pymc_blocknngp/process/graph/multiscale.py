"""The default graph: coarse sites first, so that long-range dependence needs few parents."""

import numpy as np

from pymc_blocknngp.process.graph.layout import Ragged
from pymc_blocknngp.process.graph.spatial import (
    kd_cells,
    nearest,
    nested_levels,
    spread_order,
    tree_of,
    without_repeats,
)

BLOCK_SIZE, N_NEIGHBORS = 32, 64
_PROBES = 4
_BATCH = 1 << 20  # distances computed at once


def multiscale_blocks(points: np.ndarray, block_size: int, n_neighbors: int) -> tuple[Ragged, Ragged]:
    """Blocks and parents for points that are already in a canonical order."""
    levels = nested_levels(points, block_size)
    rank = np.full(len(points), -1)  # each site's block
    blocks, parents, coarser = [], [], np.empty(0, np.int64)
    for level in reversed(levels):
        rows = level[rank[level] < 0]
        own = level_blocks(points, rows, block_size)
        lists = Ragged.unpadded(own)
        rank[lists.rows] = rank.max() + 1 + lists.owners()
        blocks.append(lists)
        parents.append(Ragged.unpadded(level_parents(points, own, rank, rows, coarser, n_neighbors)))
        coarser = level
    return Ragged.joined(blocks), Ragged.joined(parents)


def level_blocks(points: np.ndarray, rows: np.ndarray, block_size: int) -> np.ndarray:
    """One level's rows as padded blocks, in an order that spreads the early ones out."""
    count = -(-len(rows) // block_size)
    cells = kd_cells(points[rows], count).padded()[spread_order(count)]
    return np.where(cells >= 0, rows[cells], -1)


def level_parents(
    points: np.ndarray, own: np.ndarray, rank: np.ndarray, level: np.ndarray, coarser: np.ndarray, count: int
) -> np.ndarray:
    """For each block of a level, the `count` earlier sites that lie nearest to any of its own.

    Candidates come from around the centre and a few probes. An exact search is slower and no more accurate.
    """
    if not count:
        return own[:, :0]
    trees = [(rows, tree_of(points[rows])) for rows in (coarser, level) if len(rows)]
    own, width = np.where(own >= 0, own, own[:, :1]), own.shape[1]
    result = np.full((len(own), min(count, len(points))), -1)
    nearby = np.argsort(spread_order(len(own)))  # back in k-d order, so that a batch searches one part of the trees
    step = max(1, _BATCH // (width * (4 * count + 4 * width)))
    for start in range(0, len(own), step):
        rows = own[batch := nearby[start : start + step]]
        sites = points[rows]
        centre = sites.mean(axis=1, keepdims=True)
        probes = _spread_out(sites)
        found = []
        for source, tree in trees:
            # The level's tree also holds the block itself and later blocks, so it is asked for more.
            central, outer = (count, count // 4 + 1) if source is coarser else (count + width, (count + width) // 2)
            found.append(source[nearest(tree, centre[:, 0], central)])
            found.append(source[nearest(tree, probes, outer)].reshape(len(rows), -1))
        candidates = np.hstack(found)
        candidates = without_repeats(np.where(rank[candidates] < rank[rows[:, :1]], candidates, -1))
        candidates = np.sort(candidates, axis=1)[:, ::-1][:, : (candidates >= 0).sum(axis=1).max()]
        distances = _distances(sites - centre, points[candidates] - centre)
        order = np.argsort(np.where(candidates >= 0, distances, np.inf), axis=1, kind="stable")[:, :count]
        result[batch, : order.shape[1]] = np.take_along_axis(candidates, order, axis=1)
    return result


def _spread_out(sites: np.ndarray) -> np.ndarray:
    """A few sites of each block that lie far apart, so that a block across a gap looks on both sides."""
    blocks, chosen = np.arange(len(sites)), []
    gaps = ((sites - sites.mean(axis=1, keepdims=True)) ** 2).sum(axis=2)
    for _ in range(min(_PROBES, sites.shape[1])):
        chosen.append(sites[blocks, gaps.argmax(axis=1)])
        gaps = np.minimum(gaps, ((sites - chosen[-1][:, None]) ** 2).sum(axis=2))
    return np.stack(chosen, axis=1)


def _distances(own: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """The squared distance from each candidate to the nearest own site, for a batch of centred blocks."""
    left = np.concatenate([-2 * own, (own**2).sum(axis=2, keepdims=True)], axis=2)
    right = np.concatenate([candidates, np.ones_like(candidates[..., :1])], axis=2)
    return (left @ right.transpose(0, 2, 1)).min(axis=1) + (candidates**2).sum(axis=2)
