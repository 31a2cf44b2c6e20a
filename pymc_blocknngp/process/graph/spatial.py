"""Cutting points into cells, thinning them and finding their neighbours."""

import numpy as np
from scipy.spatial import KDTree

from pymc_blocknngp.process.graph.layout import Ragged

# Thinning keeps one point in this many.
THINNING = 8
# The number of points at which a search of a k-d tree turns to brute force.
_LEAF_SIZE = 24
# A search uses all cores once its queries' coordinates, times the neighbours wanted, number more than this.
_PARALLEL_SEARCH = 100_000
# `nearest_earlier` looks for about this many neighbours at once, which bounds its memory.
_NEIGHBOURS_AT_ONCE = 1_000_000
# `nearest_earlier` rounds distances to this share of the points' extent, so that rounding errors break no ties.
_TIE_RESOLUTION = 1e-9
# `nearest_earlier` first asks for this many times the neighbours that it needs, since it discards the later points.
_FIRST_SURPLUS = 3
# Where that was too few, it asks again for this many times more.
_SURPLUS_GROWTH = 4


def parts_needed(n_items: int, part_size: int) -> int:
    """Return how many parts of at most `part_size` it takes to hold `n_items`: their ratio, rounded up."""
    return -(-n_items // part_size)


def kd_cells(points: np.ndarray, count: int) -> Ragged:
    """Cut points of shape (n, d) into `count` compact cells whose sizes differ by at most one, and return their rows.

    The cells are the leaves of a k-d tree, in which each node is cut across its longest side. SciPy's tree gives only
    powers of two. All nodes of one depth are cut together, in linear time.
    """
    n_points = len(points)
    # `order` and `columns` are rearranged together, until cell k fills the slots from edges[k] to edges[k + 1].
    order = np.arange(n_points)
    columns = np.array(points.T, order="C")
    edges = np.arange(count + 1) * n_points // count

    # Each node of the present depth holds the cells from its `first_cell` up to, but not including, its `end_cell`.
    first_cell = np.array([0])
    end_cell = np.array([count])
    while True:
        needs_cut = end_cell - first_cell > 1
        if not needs_cut.any():
            break
        first_cell = first_cell[needs_cut]
        end_cell = end_cell[needs_cut]
        middle_cell = (first_cell + end_cell) // 2
        starts = edges[first_cell]
        permutation = _cut_nodes(columns, starts, sizes=edges[end_cell] - starts, cuts=edges[middle_cell] - starts)
        order = order[permutation]
        columns = columns.take(permutation, axis=1)
        first_cell = np.column_stack([first_cell, middle_cell]).ravel()
        end_cell = np.column_stack([middle_cell, end_cell]).ravel()

    # The order inside a cell depends on the processor's sorting code. Sorting by cell and then by row takes that out.
    sizes = np.diff(edges)
    cell_and_row = order + n_points * np.repeat(np.arange(count), sizes)
    return Ragged(np.sort(cell_and_row) % n_points, sizes)


def _cut_nodes(columns: np.ndarray, starts: np.ndarray, sizes: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Return a permutation of the points that cuts each node of a k-d tree across its longest side.

    `columns` has shape (d, n), and node k holds the `sizes[k]` points from `starts[k]` on. The permutation puts first
    the `cuts[k]` of them that are lowest along that side.
    """
    n_points = columns.shape[1]
    bounds = np.column_stack([starts, starts + sizes]).ravel()
    bounds = bounds[bounds < n_points]
    widths = np.maximum.reduceat(columns, bounds, axis=1) - np.minimum.reduceat(columns, bounds, axis=1)
    longest_axes = widths[:, ::2].argmax(axis=0)  # the odd intervals lie between the nodes

    # Nodes with the same size and cut are partitioned in one call. Each such pair is coded as one integer.
    permutation = np.arange(n_points)
    for size_and_cut in np.unique(sizes * n_points + cuts):
        size, cut = divmod(int(size_and_cut), n_points)
        nodes = (sizes == size) & (cuts == cut)
        slots = starts[nodes, None] + np.arange(size)
        coordinates = columns.take(slots + n_points * longest_axes[nodes, None])
        permutation[slots] = starts[nodes, None] + np.argpartition(coordinates, cut, axis=1)
    return permutation


def centres(points: np.ndarray, cells: Ragged) -> np.ndarray:
    """Return the mean of each cell's points, with shape (cells, d)."""
    cell_starts = np.cumsum(cells.sizes) - cells.sizes
    return np.add.reduceat(points[cells.rows], cell_starts) / cells.sizes[:, None]


def thin(points: np.ndarray) -> np.ndarray:
    """Return the rows of an even eighth of the points: the one nearest the centre of each k-d cell of eight."""
    cells = kd_cells(points, parts_needed(len(points), THINNING))
    rows = cells.padded()
    squared_distances = ((points[rows] - centres(points, cells)[:, None]) ** 2).sum(axis=2)
    most_central = np.where(rows >= 0, squared_distances, np.inf).argmin(axis=1)
    return rows[np.arange(len(rows)), most_central]


def nested_levels(points: np.ndarray, coarsest: int) -> list[np.ndarray]:
    """Return the rows of ever thinner subsets, from all the points down to at most `coarsest` of them."""
    rows = np.arange(len(points))
    levels = [rows]
    while len(rows) > coarsest:
        rows = rows[thin(points[rows])]
        levels.append(rows)
    return levels


def spread_order(count: int) -> np.ndarray:
    """Return 0, …, count − 1 in bit-reversal order, in which the early k-d cells lie far from each other."""
    index = np.arange(count)
    n_bits = max(count - 1, 1).bit_length()
    reversed_index = np.zeros_like(index)
    for bit in range(n_bits):
        reversed_index += ((index >> bit) & 1) << (n_bits - 1 - bit)
    return np.argsort(reversed_index)


def tree_of(points: np.ndarray) -> KDTree:
    """Build a tree for finding neighbours, with the options that make it quick to build."""
    return KDTree(points, leafsize=_LEAF_SIZE, balanced_tree=False, compact_nodes=False)


def nearest(tree: KDTree, queries: np.ndarray, count: int) -> np.ndarray:
    """Return the rows of each query's `count` nearest points, or of all points if there are fewer, nearest first.

    Queries of shape (..., d) give a result of shape (..., count).
    """
    count = min(count, tree.n)
    workers = -1 if queries.size * count > _PARALLEL_SEARCH else 1
    _, rows = tree.query(queries, count, workers=workers)
    return rows.reshape(*queries.shape[:-1], count)


def nearest_earlier(points: np.ndarray, count: int) -> np.ndarray:
    """Return, for each point, the `count` nearest among those before it, padded with −1. Ties go to the earlier point.

    The points are taken in stretches that double in length, each with a tree of all points up to its end. So about
    half of the tree, or more, is earlier than any query.
    """
    n_points = len(points)
    neighbours = np.full((n_points, min(count, n_points - 1)), -1)
    if count == 0:
        return neighbours
    resolution = _TIE_RESOLUTION * np.ptp(points, axis=0).max()
    if resolution == 0:
        resolution = 1.0

    start = 1
    while start < n_points:
        stop = min(2 * start + count, n_points)
        tree = tree_of(points[:stop])
        n_batches = parts_needed((stop - start) * count, _NEIGHBOURS_AT_ONCE)
        for rows in np.array_split(np.arange(start, stop), n_batches):
            n_candidates = _FIRST_SURPLUS * (count + 1)
            while len(rows):
                chosen = _earlier_candidates(tree, points, rows, min(n_candidates, stop), count, resolution)
                is_complete = (chosen >= 0).sum(axis=1) == np.minimum(rows, count)
                neighbours[rows[is_complete], : chosen.shape[1]] = chosen[is_complete, : neighbours.shape[1]]
                rows = rows[~is_complete]
                n_candidates *= _SURPLUS_GROWTH
        start = stop
    return neighbours


def _earlier_candidates(
    tree: KDTree, points: np.ndarray, rows: np.ndarray, n_candidates: int, count: int, resolution: float
) -> np.ndarray:
    """Return up to `count` earlier points for each of `rows`, from among its `n_candidates` nearest, padded with −1.

    They are sorted by distance, rounded to `resolution`, and then by row.
    """
    distances, candidates = tree.query(points[rows], np.arange(1, n_candidates + 1), workers=-1)
    distances = np.where(candidates < rows[:, None], np.round(distances / resolution), np.inf)
    order = np.lexsort((candidates, distances))[:, :count]
    return np.take_along_axis(np.where(np.isfinite(distances), candidates, -1), order, axis=1)


def without_repeats(rows: np.ndarray) -> np.ndarray:
    """Return an index matrix with each of its rows sorted, and −1 in place of repeated entries."""
    rows = np.sort(rows, axis=1)
    is_repeat = rows[:, 1:] == rows[:, :-1]
    rows[:, 1:][is_repeat] = -1
    return rows
