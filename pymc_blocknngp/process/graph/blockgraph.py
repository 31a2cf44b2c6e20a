"""`BlockGraph`: sites, cut into blocks, with each block's parents."""

import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from pymc_blocknngp.arguments import first_rows
from pymc_blocknngp.process.graph.layout import Layout, Ragged
from pymc_blocknngp.process.graph.sites import as_sites

# The most members that a block may have, counting its sites and its parents. At this size the gradient's workspace
# already takes 2.9 GB and more.
MAX_BLOCK = 12_000


def check_block_sizes(sizes: np.ndarray, remedy: str) -> None:
    """Refuse a block whose dense covariance would not fit in memory or time.

    `sizes` counts each block's sites and parents together. `remedy` is the sentence that ends the error message.
    """
    if sizes.max(initial=0) > MAX_BLOCK:
        largest = int(sizes.argmax())
        gigabytes = 8e-9 * float(sizes[largest]) ** 2
        raise ValueError(
            f"block {largest} has {sizes[largest]:,} sites and parents, so its dense covariance takes "
            f"{gigabytes:.1f} GB; the limit is {MAX_BLOCK:,} sites. {remedy}"
        )


class BlockGraph:
    """A directed acyclic graph over blocks of sites. It cannot be changed once made.

    Each block is conditioned on its parents, which are sites of earlier blocks. Without parents the
    blocks are independent, and a single block gives the exact Gaussian process.

    Parameters
    ----------
    sites : array of shape (n, d)
    blocks : list of integer arrays
        The rows of ``sites`` in each block, in the graph's order. Every row is in exactly one block.
    parents : list of integer arrays
        The rows that each block is conditioned on.

    Examples
    --------
    >>> BlockGraph([[0.0], [0.1], [0.5], [0.6]], blocks=[[0, 1], [2, 3]], parents=[[], [1]])
    BlockGraph(4 sites in 1-D, 2 blocks of up to 2 sites, up to 1 parents)
    """

    _layout: Layout
    _scale: np.ndarray

    def __init__(self, sites: ArrayLike, blocks: Sequence[ArrayLike], parents: Sequence[ArrayLike]) -> None:
        coordinates = as_sites(sites)
        n_sites, n_columns = coordinates.shape
        block_lists = _read_lists(blocks, "blocks", n_sites)
        parent_lists = _read_lists(parents, "parents", n_sites)
        n_blocks = len(block_lists.sizes)
        if n_blocks != len(parent_lists.sizes):
            raise ValueError(f"there are {n_blocks} blocks but {len(parent_lists.sizes)} lists of parents")
        _check_partition(n_sites, block_lists)
        _check_parents(n_sites, block_lists, parent_lists)
        check_block_sizes(block_lists.sizes + parent_lists.sizes, "Cut it into smaller blocks.")
        layout = Layout.of(coordinates, block_lists, parent_lists)
        self.__setstate__((layout, np.ones(n_columns)))

    def __getstate__(self) -> tuple[Layout, np.ndarray]:
        return self._layout, self._scale

    def __setstate__(self, state: tuple[Layout, np.ndarray]) -> None:
        """Take on a layout and a scale, and make their arrays read-only. Every graph is filled in here."""
        layout, scale = state
        for array in (*layout, scale):
            array.flags.writeable = False
        self.__dict__.update(_layout=layout, _scale=scale)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a BlockGraph cannot be changed; build a new one")

    def __deepcopy__(self, memo: dict[int, object]) -> "BlockGraph":
        return self

    @property
    def sites(self) -> np.ndarray:
        """The coordinates, shape (n, d), in the caller's row order."""
        return self._layout.sites

    @functools.cached_property
    def blocks(self) -> tuple[np.ndarray, ...]:
        """The rows in each block."""
        blocks, _ = self._layout.blocks_and_parents()
        return _read_only_lists(blocks)

    @functools.cached_property
    def parents(self) -> tuple[np.ndarray, ...]:
        """The rows that each block is conditioned on."""
        _, parents = self._layout.blocks_and_parents()
        return _read_only_lists(parents)

    def __repr__(self) -> str:
        blocks, parents = self._layout.blocks_and_parents()
        return (
            f"BlockGraph({len(self.sites):,} sites in {self.sites.shape[1]}-D, {len(blocks.sizes):,} blocks "
            f"of up to {blocks.sizes.max()} sites, up to {parents.sizes.max()} parents)"
        )


def layout_of(graph: BlockGraph) -> Layout:
    """Return the arrays that compiled code reads. This is a function because a graph's attributes are public."""
    return graph._layout


def scale_of(graph: BlockGraph) -> np.ndarray:
    """Return the scale by which the graph judged what is near: a divisor for each column, or a matrix of axes."""
    return graph._scale


def trusted_graph(sites: np.ndarray, blocks: Ragged, parents: Ragged, scale: np.ndarray) -> BlockGraph:
    """Make a graph from a builder's output, which needs no checking. `sites` and `scale` become read-only."""
    graph = BlockGraph.__new__(BlockGraph)
    graph.__setstate__((Layout.of(sites, blocks, parents), scale))
    return graph


def check_graph(graph: object) -> None:
    """Refuse a user's `graph` argument unless it is a `BlockGraph`."""
    if not isinstance(graph, BlockGraph):
        raise TypeError(f"graph must be a BlockGraph, such as multiscale_graph(sites); got {type(graph).__name__}")


def _read_only_lists(lists: Ragged) -> tuple[np.ndarray, ...]:
    lists.rows.flags.writeable = False
    return tuple(lists.split())


def _read_lists(lists: Sequence[ArrayLike], name: str, n_sites: int) -> Ragged:
    """Read a user's argument `name`, which must hold a list of valid rows for each block."""
    arrays = [np.asarray(rows) for rows in lists]
    for block, array in enumerate(arrays):
        if array.ndim != 1 or (array.size > 0 and array.dtype.kind not in "iu"):
            raise TypeError(f"{name} must hold a list of integer rows for each block; block {block} has {array!r}")

    ragged = Ragged.of([array.astype(np.int64) for array in arrays])
    out_of_range = np.flatnonzero((ragged.rows < 0) | (ragged.rows >= n_sites))
    if out_of_range.size:
        block = ragged.owners()[out_of_range[0]]
        row = ragged.rows[out_of_range[0]]
        raise ValueError(f"{name} of block {block}: index {row} is out of range for {n_sites} sites")
    return ragged


def _check_partition(n_sites: int, blocks: Ragged) -> None:
    """Check that no block is empty, and that every site is in exactly one block."""
    if not blocks.sizes.all():
        raise ValueError(f"block {blocks.sizes.argmin()} is empty; leave it out")
    times_listed = np.bincount(blocks.rows, minlength=n_sites)
    if times_listed.max() > 1:
        site = times_listed.argmax()
        first, second = blocks.owners()[blocks.rows == site][:2]
        raise ValueError(f"site {site} is in block {first} and again in block {second}")
    if not times_listed.all():
        raise ValueError(f"every site must be in a block, but no block holds {first_rows(times_listed == 0)}")


def _check_parents(n_sites: int, blocks: Ragged, parents: Ragged) -> None:
    """Check that every parent lies in an earlier block than its child, and that no block lists a parent twice."""
    block_of_site = np.empty(n_sites, np.int64)
    block_of_site[blocks.rows] = blocks.owners()
    child_blocks = parents.owners()
    too_late = np.flatnonzero(block_of_site[parents.rows] >= child_blocks)
    if too_late.size:
        block = child_blocks[too_late[0]]
        row = parents.rows[too_late[0]]
        raise ValueError(
            f"block {block} has parent site {row}, which is in block {block_of_site[row]}; parents must be in "
            "earlier blocks, so that the graph has no cycle"
        )

    # Each pair of a block and a parent is coded as one integer, so that sorting puts repeats side by side.
    pairs = np.sort(child_blocks * n_sites + parents.rows)
    repeated = pairs[1:][np.diff(pairs) == 0]
    if repeated.size:
        block, row = divmod(repeated[0], n_sites)
        raise ValueError(f"block {block} lists parent site {row} twice")
