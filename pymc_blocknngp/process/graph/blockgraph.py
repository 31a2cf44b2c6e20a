"""`BlockGraph`: sites, cut into blocks, with each block's parents."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_blocknngp.arguments import first_rows
from pymc_blocknngp.process.graph.layout import Layout, Ragged
from pymc_blocknngp.process.graph.sites import as_sites

MAX_BLOCK = 12_000  # sites and parents together; the gradient's workspace is then 2.9 GB and more


def check_block_sizes(sizes: np.ndarray, remedy: str) -> None:
    """Refuse a block whose dense covariance would not fit in memory or time."""
    if sizes.max(initial=0) > MAX_BLOCK:
        k = int(sizes.argmax())
        raise ValueError(
            f"block {k} has {sizes[k]:,} sites and parents, so its dense covariance takes "
            f"{8e-9 * float(sizes[k]) ** 2:.1f} GB; the limit is {MAX_BLOCK:,} sites. {remedy}"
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
        array = as_sites(sites)
        own, given = _read_lists(blocks, "blocks", len(array)), _read_lists(parents, "parents", len(array))
        _check_structure(len(array), own, given)
        check_block_sizes(own.sizes + given.sizes, "Cut it into smaller blocks.")
        self.__setstate__((Layout.of(array, own, given), np.ones(array.shape[1])))

    def __getstate__(self) -> tuple[Layout, np.ndarray]:
        return self._layout, self._scale

    def __setstate__(self, state: tuple[Layout, np.ndarray]) -> None:
        for array in (*state[0], state[1]):
            array.flags.writeable = False
        self.__dict__.update(_layout=state[0], _scale=state[1])

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("a BlockGraph cannot be changed; build a new one")

    def __deepcopy__(self, memo: Any) -> "BlockGraph":
        return self

    @property
    def sites(self) -> np.ndarray:
        """The coordinates, shape (n, d), in the caller's row order."""
        return self._layout.sites

    @functools.cached_property
    def blocks(self) -> tuple[np.ndarray, ...]:
        """The rows in each block."""
        return self._frozen_lists(0)

    @functools.cached_property
    def parents(self) -> tuple[np.ndarray, ...]:
        """The rows that each block is conditioned on."""
        return self._frozen_lists(1)

    def _frozen_lists(self, which: int) -> tuple[np.ndarray, ...]:
        lists = self._layout.blocks_and_parents()[which]
        lists.rows.flags.writeable = False
        return tuple(lists.split())

    def __repr__(self) -> str:
        blocks, parents = self._layout.blocks_and_parents()
        return (
            f"BlockGraph({len(self.sites):,} sites in {self.sites.shape[1]}-D, {len(blocks.sizes):,} blocks "
            f"of up to {blocks.sizes.max()} sites, up to {parents.sizes.max()} parents)"
        )


def layout_of(graph: BlockGraph) -> Layout:
    """The arrays that compiled code reads. They are no attribute, as a graph's attributes are public."""
    return graph._layout


def scale_of(graph: BlockGraph) -> np.ndarray:
    """The divisors of the columns, or the axes, by which the graph judged what is near."""
    return graph._scale


def trusted_graph(sites: np.ndarray, blocks: Ragged, parents: Ragged, scale: np.ndarray) -> BlockGraph:
    """A graph from a builder's output, which needs no checking."""
    graph = BlockGraph.__new__(BlockGraph)
    graph.__setstate__((Layout.of(sites, blocks, parents), scale))
    return graph


def check_graph(graph: Any) -> None:
    if not isinstance(graph, BlockGraph):
        raise TypeError(f"graph must be a BlockGraph, such as multiscale_graph(sites); got {type(graph).__name__}")


def _read_lists(lists: Sequence[ArrayLike], name: str, n: int) -> Ragged:
    arrays = [np.asarray(each) for each in lists]
    for k, array in enumerate(arrays):
        if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
            raise TypeError(f"{name} must hold a list of integer rows for each block; block {k} has {array!r}")
    result = Ragged.of([array.astype(np.int64) for array in arrays])
    if (outside := np.flatnonzero((result.rows < 0) | (result.rows >= n))).size:
        k, row = result.owners()[outside[0]], result.rows[outside[0]]
        raise ValueError(f"{name} of block {k}: index {row} is out of range for {n} sites")
    return result


def _check_structure(n: int, blocks: Ragged, parents: Ragged) -> None:
    if len(blocks.sizes) != len(parents.sizes):
        raise ValueError(f"there are {len(blocks.sizes)} blocks but {len(parents.sizes)} lists of parents")
    if not blocks.sizes.all():
        raise ValueError(f"block {blocks.sizes.argmin()} is empty; leave it out")
    counts, owners = np.bincount(blocks.rows, minlength=n), blocks.owners()
    if counts.max() > 1:
        first, second = owners[blocks.rows == counts.argmax()][:2]
        raise ValueError(f"site {counts.argmax()} is in block {first} and again in block {second}")
    if not counts.all():
        raise ValueError(f"every site must be in a block, but no block holds {first_rows(counts == 0)}")

    block_of, children = np.empty(n, np.int64), parents.owners()
    block_of[blocks.rows] = owners
    if (late := np.flatnonzero(block_of[parents.rows] >= children)).size:
        k, row = children[late[0]], parents.rows[late[0]]
        raise ValueError(
            f"block {k} has parent site {row}, which is in block {block_of[row]}; parents must be in "
            "earlier blocks, so that the graph has no cycle"
        )
    pairs = np.sort(children * n + parents.rows)
    if (twice := pairs[1:][np.diff(pairs) == 0]).size:
        raise ValueError(f"block {twice[0] // n} lists parent site {twice[0] % n} twice")
