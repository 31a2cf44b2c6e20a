"""The public ways to build a graph."""

import numpy as np
from numpy.typing import ArrayLike

from pymc_blocknngp.arguments import as_count
from pymc_blocknngp.process.graph.blockgraph import BlockGraph, check_block_sizes, trusted_graph
from pymc_blocknngp.process.graph.layout import Ragged
from pymc_blocknngp.process.graph.multiscale import BLOCK_SIZE, N_NEIGHBORS, multiscale_blocks
from pymc_blocknngp.process.graph.sites import as_scale, as_sites, canonical_order, in_units, search_points
from pymc_blocknngp.process.graph.spatial import centres, kd_cells, nearest_earlier

THIN_GRAPH = {"block_size": 16, "n_neighbors": 32}


class _Sorted:
    """The caller's sites in a canonical order, so that shuffled rows give the same graph."""

    def __init__(self, sites: ArrayLike, scale: ArrayLike | None) -> None:
        self.sites = as_sites(sites)
        self.scale = as_scale(scale, self.sites.shape[1])
        self.order = canonical_order(self.sites)
        self.n = len(self.sites)

    def scaled(self) -> np.ndarray:
        return in_units(self.sites[self.order] - self.sites.min(axis=0), self.scale)

    def sheared(self) -> np.ndarray:
        return search_points(self.sites[self.order], self.scale, self.sites.min(axis=0))

    def graph(self, blocks: Ragged, parents: Ragged) -> BlockGraph:
        own, given = (Ragged(self.order[lists.rows], lists.sizes) for lists in (blocks, parents))
        return trusted_graph(self.sites, own, given, self.scale)


def multiscale_graph(
    sites: ArrayLike, *, block_size: int = BLOCK_SIZE, n_neighbors: int = N_NEIGHBORS, scale: ArrayLike | None = None
) -> BlockGraph:
    """Build the default graph, which is the most accurate for its cost.

    The sites are thinned by eight, again and again. The levels are ordered from coarse to fine and cut
    into compact blocks, and each block is conditioned on the earlier sites nearest to it.

    Parameters
    ----------
    sites : array of shape (n, d)
    block_size : int
        The most sites in a block.
    n_neighbors : int
        The most parents of a block. More are slower and closer to the exact Gaussian process.
    scale : array of shape (d,), optional
        A divisor for each column, used only to decide what is near. Give the lengthscales, roughly,
        where they differ between columns, as for space and time. For anisotropy in another direction, give a
        (d, d) matrix whose rows are the principal axes, each as long as its lengthscale.
    """
    given = _Sorted(sites, scale)
    block_size, n_neighbors = as_count(block_size, "block_size", 1), as_count(n_neighbors, "n_neighbors", 0)
    check_block_sizes(np.array([min(given.n, block_size + n_neighbors)]), "Lower block_size or n_neighbors.")
    return given.graph(*multiscale_blocks(given.sheared(), block_size, min(n_neighbors, given.n)))


def regular_graph(
    sites: ArrayLike, *, n_blocks: int = 64, n_neighbor_blocks: int = 2, scale: ArrayLike | None = None
) -> BlockGraph:
    """Build the paper's regular blocks: a grid over the sites' bounding box, taken row by row.

    Parameters
    ----------
    sites : array of shape (n, d)
    n_blocks : int
        The number of cells, spread over the axes as evenly as its factors allow. Empty cells are dropped.
    n_neighbor_blocks : int
        A block's parents are all the sites of this many nearest earlier blocks.
    scale : array of shape (d,), optional
        A divisor for each column, used only to decide what is near.
    """
    given = _Sorted(sites, scale)
    points = given.scaled()
    extent = points.max(axis=0)
    shape = _grid_shape(as_count(n_blocks, "n_blocks", 1), extent)
    cells = np.minimum(points / np.where(extent > 0, extent, 1) * shape, shape - 1).astype(np.int64)
    labels = np.ravel_multi_index(tuple(cells.T), tuple(shape), order="F")
    _, first, sizes = np.unique(labels, return_index=True, return_counts=True)
    blocks = Ragged(np.argsort(labels, kind="stable"), sizes)
    # Rounding the cells' proportions keeps the ties of a square grid, which the paper gives to the earlier block.
    sides = extent / shape
    sides = np.where(sides > 0.95 * sides.max(), sides.max(), sides)
    return given.graph(blocks, _parent_blocks(blocks, cells[first] * sides, n_neighbor_blocks))


def kdtree_graph(
    sites: ArrayLike, *, n_blocks: int = 64, n_neighbor_blocks: int = 2, scale: ArrayLike | None = None
) -> BlockGraph:
    """Build the paper's irregular blocks: k-d cells with equal numbers of sites, taken row by row.

    Parameters
    ----------
    sites : array of shape (n, d)
    n_blocks : int
        Any number of blocks; at most one a site is made.
    n_neighbor_blocks : int
        A block's parents are all the sites of this many nearest earlier blocks.
    scale : array of shape (d,), optional
        A divisor for each column, used only to decide what is near.
    """
    given = _Sorted(sites, scale)
    points = given.sheared()
    cells = kd_cells(points, min(as_count(n_blocks, "n_blocks", 1), given.n))
    middles = centres(points, cells)
    order = canonical_order(middles)
    blocks = Ragged.unpadded(cells.padded()[order])
    return given.graph(blocks, _parent_blocks(blocks, middles[order], n_neighbor_blocks))


def nngp_graph(sites: ArrayLike, *, n_neighbors: int = 15, scale: ArrayLike | None = None) -> BlockGraph:
    """Build the classic nearest-neighbour graph: one site a block, in order of the last coordinate.

    Parameters
    ----------
    sites : array of shape (n, d)
    n_neighbors : int
        A site's parents are this many nearest earlier sites.
    scale : array of shape (d,), optional
        A divisor for each column, used only to decide what is near.
    """
    given = _Sorted(sites, scale)
    n_neighbors = min(as_count(n_neighbors, "n_neighbors", 0), given.n - 1)
    check_block_sizes(np.array([n_neighbors + 1]), "Lower n_neighbors.")
    parents = Ragged.unpadded(nearest_earlier(given.scaled(), n_neighbors))
    return given.graph(Ragged(np.arange(given.n), np.ones(given.n, np.int64)), parents)


def _grid_shape(count: int, extent: np.ndarray) -> np.ndarray:
    """Cells along each axis, with product `count`. Longer axes get more, and flat ones get one."""
    shape, axes = np.ones(len(extent), np.int64), np.argsort(extent, kind="stable")
    axes = axes[-max(1, int(np.count_nonzero(extent))) :]
    for done, axis in enumerate(axes):
        root = int(count ** (1 / (len(axes) - done)) + 1e-6)
        shape[axis] = next(cells for cells in range(root, 0, -1) if count % cells == 0)
        count //= int(shape[axis])
    return shape


def _parent_blocks(blocks: Ragged, middles: np.ndarray, n_neighbor_blocks: int) -> Ragged:
    earlier = Ragged.unpadded(nearest_earlier(middles, as_count(n_neighbor_blocks, "n_neighbor_blocks", 0)))
    sizes = np.bincount(earlier.owners(), blocks.sizes[earlier.rows], len(middles)).astype(np.int64)
    check_block_sizes(sizes + blocks.sizes, "Raise n_blocks, or use multiscale_graph.")
    lists = blocks.split()
    return Ragged(Ragged.of([lists[k] for k in earlier.rows]).rows, sizes)
