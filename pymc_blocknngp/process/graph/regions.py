"""The multiscale graph, built region by region.

Each region thins its own sites twice. What is left, a 64th, is gathered and gets an ordinary graph. The
two fine levels stay in their regions, and have one order across all of them, so that a block can have
parents in the rims of the regions around.
"""

from typing import NamedTuple

import numpy as np

from pymc_blocknngp.process.graph.layout import Ragged
from pymc_blocknngp.process.graph.multiscale import BLOCK_SIZE, N_NEIGHBORS, level_blocks, level_parents
from pymc_blocknngp.process.graph.spatial import thin, tree_of

COARSE = 2  # the level that is gathered
_PARENTS = N_NEIGHBORS + 8  # the extra ones make up for the less even order of blocks at the borders
_RIM = 64  # a site is in the rim if the border is nearer than about this many sites of its level


class Regions(NamedTuple):
    """Boxes that fill space, as corners of shape (regions, d)."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, count: int) -> "Regions":
        """Up to `count` boxes that hold equal shares of the points."""

        def cut(
            points: np.ndarray, low: np.ndarray, high: np.ndarray, count: int
        ) -> list[tuple[np.ndarray, np.ndarray]]:
            axis, fewer = np.ptp(points, axis=0).argmax(), count // 2
            place = np.quantile(points[:, axis], fewer / count, method="lower")
            below, here = points[:, axis] < place, np.arange(len(low)) == axis
            if not below.any():
                return [(low, high)]
            first = cut(points[below], low, np.where(here, place, high), fewer)
            return first + cut(points[~below], np.where(here, place, low), high, count - fewer)

        unbounded = np.full(points.shape[1], np.inf)
        return cls(*map(np.array, zip(*cut(points, -unbounded, unbounded, count), strict=True)))

    def holds(self, region: int, points: np.ndarray) -> np.ndarray:
        return ((self.low[region] <= points) & (points < self.high[region])).all(axis=1)

    def around(self, region: int) -> list[int]:
        touching = ((self.low <= self.high[region]) & (self.low[region] <= self.high)).all(axis=1)
        return [int(other) for other in np.flatnonzero(touching) if other != region]


def ranked(points: np.ndarray, regions: Regions, region: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For a region's points: their levels, their blocks' places in the whole order, and which are in the rim."""
    level, rank, rim = np.zeros(len(points), int), np.zeros(len(points)), np.zeros(len(points), bool)
    border = np.minimum(points - regions.low[region], regions.high[region] - points).min(axis=1)
    rows = np.arange(len(points))
    for depth in range(COARSE + 1):
        thinner, level[rows] = rows[thin(points[rows])], depth
        rim[rows] |= border[rows] < tree_of(points[thinner]).query(points[rows], [_RIM // 8])[0][:, 0]
        if depth < COARSE and len(own := np.setdiff1d(rows, thinner)):
            blocks = Ragged.unpadded(level_blocks(points, own, BLOCK_SIZE))
            rank[blocks.rows] = COARSE - depth + (blocks.owners() + region / len(regions.low)) / len(blocks.sizes)
        rows = thinner
    return level, rank, rim


def fine_blocks(points: np.ndarray, level: np.ndarray, rank: np.ndarray, own: int) -> tuple[Ragged, Ragged]:
    """The blocks and parents of a region's fine levels. The first `own` points are its own, and the rest rims."""
    blocks, parents = [Ragged.of([])], [Ragged.of([])]
    for depth in range(COARSE - 1, -1, -1):
        if len(rows := np.flatnonzero(level[:own] == depth)):
            blocks.append(
                Ragged(rows[np.argsort(rank[rows], kind="stable")], np.unique(rank[rows], return_counts=True)[1])
            )
            same, coarser = np.flatnonzero(level == depth), np.flatnonzero(level > depth)
            parents.append(Ragged.unpadded(level_parents(points, blocks[-1].padded(), rank, same, coarser, _PARENTS)))
    return Ragged.joined(blocks), Ragged.joined(parents)
