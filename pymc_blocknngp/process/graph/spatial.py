"""Cutting points into cells, thinning them and finding their neighbours."""

import numpy as np
from scipy.spatial import KDTree

from pymc_blocknngp.process.graph.layout import Ragged

_THINNING = 8


def kd_cells(points: np.ndarray, count: int) -> Ragged:
    """`count` cells whose sizes differ by at most one, by cutting along the longest side, again and again.

    SciPy's tree gives only powers of two. Nodes of one depth and shape are cut together, in linear time.
    """
    n = len(points)
    order, columns = np.arange(n), np.array(points.T, order="C")
    edges = np.arange(count + 1) * n // count
    first, last = np.array([0]), np.array([count])  # each node's range of cells
    while len(first := first[keep := last - first > 1]):
        last = last[keep]
        middle = (first + last) // 2
        starts, sizes, cuts = edges[first], edges[last] - edges[first], edges[middle] - edges[first]
        bounds = np.column_stack([starts, starts + sizes]).ravel()
        bounds = bounds[bounds < n]
        widths = np.maximum.reduceat(columns, bounds, axis=1) - np.minimum.reduceat(columns, bounds, axis=1)
        axes = widths[:, ::2].argmax(axis=0)
        moved = np.arange(n)
        for shape in np.unique(sizes * n + cuts):
            size, cut = divmod(int(shape), n)
            nodes = (sizes == size) & (cuts == cut)
            slots = starts[nodes, None] + np.arange(size)
            keys = columns.take(slots + n * axes[nodes, None])
            moved[slots] = starts[nodes, None] + np.argpartition(keys, cut, axis=1)
        order, columns = order[moved], columns.take(moved, axis=1)
        first, last = np.column_stack([first, middle]).ravel(), np.column_stack([middle, last]).ravel()
    sizes = np.diff(edges)
    # The order inside a cell depends on the processor's sorting code; sorting takes that out.
    return Ragged(np.sort(order + n * np.repeat(np.arange(count), sizes)) % n, sizes)


def centres(points: np.ndarray, cells: Ragged) -> np.ndarray:
    return np.add.reduceat(points[cells.rows], np.cumsum(cells.sizes) - cells.sizes) / cells.sizes[:, None]


def thin(points: np.ndarray) -> np.ndarray:
    """An even eighth of the points: the one nearest the centre of each cell of eight."""
    cells = kd_cells(points, -(-len(points) // _THINNING))
    rows = cells.padded()
    distances = ((points[rows] - centres(points, cells)[:, None]) ** 2).sum(axis=2)
    return rows[np.arange(len(rows)), np.where(rows >= 0, distances, np.inf).argmin(axis=1)]


def nested_levels(points: np.ndarray, coarsest: int) -> list[np.ndarray]:
    """Rows of ever thinner subsets, from all the points down to at most `coarsest`."""
    levels = [np.arange(len(points))]
    while len(levels[-1]) > coarsest:
        levels.append(levels[-1][thin(points[levels[-1]])])
    return levels


def spread_order(count: int) -> np.ndarray:
    """0 … count − 1 by their reversed bits, so that early k-d cells lie far from each other."""
    index, bits = np.arange(count), max(count - 1, 1).bit_length()
    return np.argsort(sum(((index >> b) & 1) << (bits - 1 - b) for b in range(bits)))


def tree_of(points: np.ndarray) -> KDTree:
    return KDTree(points, leafsize=24, balanced_tree=False, compact_nodes=False)


def nearest(tree: KDTree, queries: np.ndarray, count: int) -> np.ndarray:
    """The rows of the `count` nearest points, or of all if there are fewer, nearest first."""
    count = min(count, tree.n)
    workers = -1 if queries.size * count > 100_000 else 1
    return tree.query(queries, count, workers=workers)[1].reshape(*queries.shape[:-1], count)


def nearest_earlier(points: np.ndarray, count: int) -> np.ndarray:
    """For each point, the `count` nearest among those before it, padded with −1. Ties go to the earlier."""
    result = np.full((len(points), min(count, len(points) - 1)), -1)
    start, grain = 1, 1e-9 * np.ptp(points, axis=0).max() or 1.0
    while count and start < len(points):
        stop = min(2 * start + count, len(points))  # at least half of the tree is earlier than any query
        tree = tree_of(points[:stop])
        for rows in np.array_split(np.arange(start, stop), -(-(stop - start) * count // 1_000_000)):
            reach = 3 * count + 3
            while len(rows):
                distances, found = tree.query(points[rows], np.arange(1, min(reach, stop) + 1), workers=-1)
                distances = np.where(found < rows[:, None], np.round(distances / grain), np.inf)
                order = np.lexsort((found, distances))[:, :count]
                chosen = np.take_along_axis(np.where(np.isfinite(distances), found, -1), order, axis=1)
                done = (chosen >= 0).sum(axis=1) == np.minimum(rows, count)
                result[rows[done], : chosen.shape[1]] = chosen[done, : result.shape[1]]
                rows, reach = rows[~done], 4 * reach
        start = stop
    return result


def without_repeats(rows: np.ndarray) -> np.ndarray:
    """Each row of an index matrix sorted, with −1 in place of repeated entries."""
    rows = np.sort(rows, axis=1)
    rows[:, 1:][rows[:, 1:] == rows[:, :-1]] = -1
    return rows
