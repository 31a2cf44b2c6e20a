"""The public ways to build a graph."""

import numpy as np
from numpy.typing import ArrayLike

from pymc_blocknngp.arguments import as_count
from pymc_blocknngp.process.graph.blockgraph import BlockGraph, check_block_sizes, trusted_graph
from pymc_blocknngp.process.graph.layout import Ragged
from pymc_blocknngp.process.graph.multiscale import BLOCK_SIZE, N_NEIGHBORS, multiscale_blocks
from pymc_blocknngp.process.graph.sites import as_scale, as_sites, canonical_order, in_units, search_points
from pymc_blocknngp.process.graph.spatial import centres, kd_cells, nearest_earlier

# The arguments of `multiscale_graph` for a cheaper graph, with half the default block size and half the parents.
THIN_GRAPH = {"block_size": 16, "n_neighbors": 32}

# A side of a grid's cell counts as equal to the longest side if it exceeds this share of it. That keeps the tied
# distances of a square grid, which the paper gives to the earlier block.
_NEARLY_SQUARE = 0.95
# Added before a root is rounded down, since an exact root such as 64^(1/3) is computed as slightly less than 4.
_ROOT_ROUNDING = 1e-6


class _SortedSites:
    """The caller's checked sites with their canonical order, so that shuffled rows give the same graph.

    A builder works on `scaled()` or `sheared()`, whose rows are in that order, and `graph` translates its result back.
    """

    def __init__(self, sites: ArrayLike, scale: ArrayLike | None) -> None:
        self.sites = as_sites(sites)
        self.scale = as_scale(scale, self.sites.shape[1])
        self.order = canonical_order(self.sites)
        self.n_sites = len(self.sites)

    def scaled(self) -> np.ndarray:
        """Return the sorted sites in units of the scale, measured from the lowest corner of their bounding box."""
        return in_units(self.sites[self.order] - self.sites.min(axis=0), self.scale)

    def sheared(self) -> np.ndarray:
        """Return the scaled sites with a slight shear, which breaks the ties of a grid."""
        return search_points(self.sites[self.order], self.scale, origin=self.sites.min(axis=0))

    def graph(self, blocks: Ragged, parents: Ragged) -> BlockGraph:
        """Make the graph on the caller's rows, from blocks and parents that refer to the sorted ones."""
        return trusted_graph(
            self.sites,
            blocks=Ragged(self.order[blocks.rows], blocks.sizes),
            parents=Ragged(self.order[parents.rows], parents.sizes),
            scale=self.scale,
        )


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
    sorted_sites = _SortedSites(sites, scale)
    block_size = as_count(block_size, "block_size", 1)
    n_neighbors = as_count(n_neighbors, "n_neighbors", 0)
    most_members = min(sorted_sites.n_sites, block_size + n_neighbors)
    check_block_sizes(np.array([most_members]), "Lower block_size or n_neighbors.")
    blocks, parents = multiscale_blocks(sorted_sites.sheared(), block_size, min(n_neighbors, sorted_sites.n_sites))
    return sorted_sites.graph(blocks, parents)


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
    sorted_sites = _SortedSites(sites, scale)
    points = sorted_sites.scaled()
    extent = points.max(axis=0)
    shape = _grid_shape(as_count(n_blocks, "n_blocks", 1), extent)

    # Each site gets the indices of its cell along the axes, and then the cell's number, row by row.
    nonzero_extent = np.where(extent > 0, extent, 1)
    cell_indices = np.minimum(points / nonzero_extent * shape, shape - 1).astype(np.int64)
    cell_numbers = np.ravel_multi_index(tuple(cell_indices.T), tuple(shape), order="F")
    _, first_sites, sizes = np.unique(cell_numbers, return_index=True, return_counts=True)
    blocks = Ragged(np.argsort(cell_numbers, kind="stable"), sizes)

    sides = extent / shape
    sides = np.where(sides > _NEARLY_SQUARE * sides.max(), sides.max(), sides)
    corners = cell_indices[first_sites] * sides
    parents = _whole_block_parents(blocks, corners, n_neighbor_blocks)
    return sorted_sites.graph(blocks, parents)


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
    sorted_sites = _SortedSites(sites, scale)
    points = sorted_sites.sheared()
    n_blocks = min(as_count(n_blocks, "n_blocks", 1), sorted_sites.n_sites)
    cells = kd_cells(points, n_blocks)
    cell_centres = centres(points, cells)
    block_order = canonical_order(cell_centres)
    blocks = Ragged.unpadded(cells.padded()[block_order])
    parents = _whole_block_parents(blocks, cell_centres[block_order], n_neighbor_blocks)
    return sorted_sites.graph(blocks, parents)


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
    sorted_sites = _SortedSites(sites, scale)
    n_sites = sorted_sites.n_sites
    n_neighbors = min(as_count(n_neighbors, "n_neighbors", 0), n_sites - 1)
    check_block_sizes(np.array([n_neighbors + 1]), "Lower n_neighbors.")
    parents = Ragged.unpadded(nearest_earlier(sorted_sites.scaled(), n_neighbors))
    blocks = Ragged(rows=np.arange(n_sites), sizes=np.ones(n_sites, np.int64))
    return sorted_sites.graph(blocks, parents)


def _grid_shape(n_cells: int, extent: np.ndarray) -> np.ndarray:
    """Return the number of cells along each axis, with product `n_cells`. Longer axes get more, and flat ones get one.

    From the shortest axis to the longest, each takes the largest divisor of the remaining cells that does not exceed
    an even share.
    """
    shape = np.ones(len(extent), np.int64)
    n_axes = max(1, int(np.count_nonzero(extent)))
    axes = np.argsort(extent, kind="stable")[-n_axes:]
    remaining = n_cells
    for n_done, axis in enumerate(axes):
        divisor = int(remaining ** (1 / (n_axes - n_done)) + _ROOT_ROUNDING)
        while remaining % divisor != 0:
            divisor -= 1
        shape[axis] = divisor
        remaining //= divisor
    return shape


def _whole_block_parents(blocks: Ragged, locations: np.ndarray, n_neighbor_blocks: int) -> Ragged:
    """Return each block's parents: all the sites of its `n_neighbor_blocks` nearest earlier blocks.

    Distances between blocks are measured between their `locations`, of shape (blocks, d).
    """
    n_neighbor_blocks = as_count(n_neighbor_blocks, "n_neighbor_blocks", 0)
    neighbours = Ragged.unpadded(nearest_earlier(locations, n_neighbor_blocks))
    n_parents = np.bincount(neighbours.owners(), weights=blocks.sizes[neighbours.rows], minlength=len(locations))
    n_parents = n_parents.astype(np.int64)
    check_block_sizes(n_parents + blocks.sizes, "Raise n_blocks, or use multiscale_graph.")

    block_rows = blocks.split()
    parent_rows = Ragged.of([block_rows[neighbour] for neighbour in neighbours.rows]).rows
    return Ragged(parent_rows, n_parents)
