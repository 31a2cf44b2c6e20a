"""The multiscale graph, built region by region.

Each region thins its own sites twice. What is left, a 64th, is gathered and gets an ordinary graph. The two fine
levels stay in their regions. They have one order across all regions, so that a block can have parents in the rims of
the regions around it. A region's rim is its sites near the border.
"""

from typing import NamedTuple

import numpy as np

from pymc_blocknngp.process.graph.layout import Ragged
from pymc_blocknngp.process.graph.multiscale import BLOCK_SIZE, N_NEIGHBORS, level_blocks, level_parents
from pymc_blocknngp.process.graph.spatial import THINNING, thin, tree_of

# The level that is gathered. A site's level is the number of thinnings that it survives, up to this many.
COARSE = 2
# A block has more parents than in the default graph, to make up for the less even order of blocks at the borders.
_N_PARENTS = N_NEIGHBORS + 8
# A site is in the rim if the border is nearer to it than about this many sites of its level are.
_RIM_NEIGHBOURS = 64

# The lowest and the highest corner of a box.
_Box = tuple[np.ndarray, np.ndarray]


class Regions(NamedTuple):
    """Boxes that fill space, as their lowest and highest corners, both of shape (regions, d)."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, count: int) -> "Regions":
        """Cut space into up to `count` boxes that hold equal shares of the points."""
        unbounded = np.full(points.shape[1], np.inf)
        boxes = _cut_box(points, low=-unbounded, high=unbounded, count=count)
        lows, highs = zip(*boxes, strict=True)
        return cls(low=np.array(lows), high=np.array(highs))

    def holds(self, region: int, points: np.ndarray) -> np.ndarray:
        """Say for each point whether it lies in the region. A point on a border belongs to the box above it."""
        return ((self.low[region] <= points) & (points < self.high[region])).all(axis=1)

    def around(self, region: int) -> list[int]:
        """Return the other regions that touch this one, if only at a corner."""
        is_touching = ((self.low <= self.high[region]) & (self.low[region] <= self.high)).all(axis=1)
        return [int(other) for other in np.flatnonzero(is_touching) if other != region]


def _cut_box(points: np.ndarray, low: np.ndarray, high: np.ndarray, count: int) -> list[_Box]:
    """Cut a box into up to `count` boxes with equal shares of its points, recursively across their longest side."""
    axis = np.ptp(points, axis=0).argmax()
    count_below = count // 2
    border = np.quantile(points[:, axis], count_below / count, method="lower")
    is_below = points[:, axis] < border
    if not is_below.any():  # only one box is wanted, or too many points are tied
        return [(low, high)]
    is_axis = np.arange(len(low)) == axis
    boxes_below = _cut_box(points[is_below], low, np.where(is_axis, border, high), count_below)
    boxes_above = _cut_box(points[~is_below], np.where(is_axis, border, low), high, count - count_below)
    return boxes_below + boxes_above


def ranked(points: np.ndarray, regions: Regions, region: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the level and the rank of each of a region's points, and whether it is in the rim.

    The rank is the place of the point's block in the order of all regions' blocks. Its whole part grows from 0, at the
    coarse level, to `COARSE` at the finest. Its fractional part interleaves the regions' blocks of one level.
    """
    level = np.zeros(len(points), int)
    rank = np.zeros(len(points))
    in_rim = np.zeros(len(points), bool)
    distance_to_border = np.minimum(points - regions.low[region], regions.high[region] - points).min(axis=1)
    region_offset = region / len(regions.low)

    rows = np.arange(len(points))
    for depth in range(COARSE + 1):
        level[rows] = depth
        survivors = rows[thin(points[rows])]
        # The rim's width is measured among the survivors, where it takes proportionally fewer neighbours.
        rim_width, _ = tree_of(points[survivors]).query(points[rows], [_RIM_NEIGHBOURS // THINNING])
        in_rim[rows] |= distance_to_border[rows] < rim_width[:, 0]
        if depth < COARSE:
            level_rows = np.setdiff1d(rows, survivors)
            if len(level_rows):
                blocks = Ragged.unpadded(level_blocks(points, level_rows, BLOCK_SIZE))
                rank[blocks.rows] = COARSE - depth + (blocks.owners() + region_offset) / len(blocks.sizes)
        rows = survivors
    return level, rank, in_rim


def fine_blocks(points: np.ndarray, level: np.ndarray, rank: np.ndarray, n_inside: int) -> tuple[Ragged, Ragged]:
    """Return the blocks and the parents of a region's fine levels.

    The first `n_inside` points are the region's. The rest come from the rims of the regions around it, and can only
    be parents. `level` and `rank` are as `ranked` gives them.
    """
    blocks = [Ragged.of([])]
    parents = [Ragged.of([])]
    for depth in reversed(range(COARSE)):
        rows = np.flatnonzero(level[:n_inside] == depth)
        if len(rows) == 0:
            continue
        _, sizes = np.unique(rank[rows], return_counts=True)  # the sites of one block share a rank
        new_blocks = Ragged(rows[np.argsort(rank[rows], kind="stable")], sizes)
        padded_parents = level_parents(
            points,
            new_blocks.padded(),
            rank,
            level=np.flatnonzero(level == depth),
            coarser=np.flatnonzero(level > depth),
            n_parents=_N_PARENTS,
        )
        blocks.append(new_blocks)
        parents.append(Ragged.unpadded(padded_parents))
    return Ragged.joined(blocks), Ragged.joined(parents)
