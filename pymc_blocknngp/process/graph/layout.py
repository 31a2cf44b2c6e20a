"""Blocks and parents as the three flat arrays that compiled code reads."""

from typing import NamedTuple

import numpy as np

# The columns of `Layout.table`, which the docstring of `Layout` explains.
START, PARENTS, FACTOR, MATRIX, STRIDE = range(5)
_N_COLUMNS = 5

# The model of time behind `Layout.cost`: a block has a cost for each entry of its covariance, and its Cholesky
# factorisation costs as much again when it has `_BREAK_EVEN_SIZE` members.
_SECONDS_PER_ENTRY = 1e-9
_BREAK_EVEN_SIZE = 96

# Padding may multiply the number of covariance entries by this before the blocks are cut into more batches.
_MOST_PADDING = 2
# A new batch takes the blocks whose size is at most this share of the last stride, so about half its entries or fewer.
_STRIDE_RATIO = 0.7


class Ragged(NamedTuple):
    """Lists of row indices that differ in length: all of them joined in `rows`, and the length of each in `sizes`.

    The same lists are called "padded" when they are the rows of a matrix in which −1 marks a gap.
    """

    rows: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, lists: list[np.ndarray]) -> "Ragged":
        """Join integer arrays, of which there may be none."""
        rows = np.concatenate([np.empty(0, np.int64), *lists])
        sizes = np.array([len(indices) for indices in lists], np.int64)
        return cls(rows, sizes)

    @classmethod
    def unpadded(cls, padded: np.ndarray) -> "Ragged":
        """Read a matrix with one list in each row, in which −1 marks a gap."""
        is_entry = padded >= 0
        return cls(rows=padded[is_entry], sizes=is_entry.sum(axis=1))

    @classmethod
    def joined(cls, parts: list["Ragged"]) -> "Ragged":
        """Put the lists of several `Ragged` one after another."""
        rows = np.concatenate([part.rows for part in parts])
        sizes = np.concatenate([part.sizes for part in parts])
        return cls(rows, sizes)

    def owners(self) -> np.ndarray:
        """Return the number of the list that each entry of `rows` belongs to."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def positions(self) -> np.ndarray:
        """Return each entry's position within its list."""
        list_starts = np.cumsum(self.sizes) - self.sizes
        return np.arange(len(self.rows)) - np.repeat(list_starts, self.sizes)

    def padded(self) -> np.ndarray:
        """Return a matrix with one list in each row, filled up on the right with −1."""
        matrix = np.full((len(self.sizes), self.sizes.max(initial=0)), -1)
        matrix[self.owners(), self.positions()] = self.rows
        return matrix

    def split(self) -> list[np.ndarray]:
        """Return the lists one by one, as views of `rows`."""
        return np.split(self.rows, np.cumsum(self.sizes)[:-1])


class Layout(NamedTuple):
    """A graph as three arrays.

    `sites` holds the coordinates, with shape (n, d). A block's members are its parents followed by its own sites, and
    `members` lists their rows block after block. `table` has a row for each block, and a last row of totals:

    - START is where the block starts in `members`.
    - PARENTS is its number of parents.
    - FACTOR is where its factor, of shape (members, own sites), starts in a flat array of all factors.
    - MATRIX is where its covariance starts in a flat array of all covariances. Only the general path uses it.
    - STRIDE is the number of rows and columns to which that covariance is padded, so that blocks of similar size
      form one batch.
    """

    sites: np.ndarray
    members: np.ndarray
    table: np.ndarray

    @classmethod
    def of(cls, sites: np.ndarray, blocks: Ragged, parents: Ragged) -> "Layout":
        """Lay out blocks and their parents, both given as rows of `sites`."""
        sizes = blocks.sizes + parents.sizes
        strides = _padded_sizes(sizes)
        table = np.zeros((len(sizes) + 1, _N_COLUMNS), np.int64)
        table[1:, START] = np.cumsum(sizes)
        table[:-1, PARENTS] = parents.sizes
        table[1:, FACTOR] = np.cumsum(sizes * blocks.sizes)
        table[:-1, STRIDE] = strides

        # The covariances are stored in order of stride, so that each batch is contiguous. The totals come last.
        storage_order = np.append(np.argsort(strides, kind="stable"), -1)
        table[storage_order, MATRIX] = np.cumsum(np.append(0, np.sort(strides) ** 2))

        members = np.empty(table[-1, START], np.int64)
        members[table[parents.owners(), START] + parents.positions()] = parents.rows
        after_parents = table[:-1, START] + parents.sizes
        members[after_parents[blocks.owners()] + blocks.positions()] = blocks.rows
        return cls(sites, members, table)

    def all_members(self) -> Ragged:
        """Return a list for each block, of its parents and then its own sites."""
        return Ragged(rows=self.members, sizes=np.diff(self.table[:, START]))

    def blocks_and_parents(self) -> tuple[Ragged, Ragged]:
        """Return the sites of each block, and the parents of each block."""
        return _split_members(self.all_members(), n_parents=self.table[:-1, PARENTS])

    def part(self, blocks: np.ndarray) -> tuple["Layout", np.ndarray]:
        """Return the chosen blocks as a layout of their own, and the rows that its sites have in this one."""
        sizes = np.diff(self.table[:, START])[blocks]
        starts = self.table[blocks, START]
        slots = Ragged(np.empty(sizes.sum(), np.int64), sizes)  # only the shape of these lists is used
        rows, renumbered = np.unique(self.members[starts[slots.owners()] + slots.positions()], return_inverse=True)
        part_blocks, part_parents = _split_members(Ragged(renumbered, sizes), n_parents=self.table[blocks, PARENTS])
        return Layout.of(self.sites[rows], part_blocks, part_parents), rows

    def cost(self) -> float:
        """Estimate the seconds that one thread takes to factor every block. It budgets work without a clock."""
        sizes = np.diff(self.table[:, START]).astype(float)
        work = sizes**2 * (1 + sizes / _BREAK_EVEN_SIZE)
        return _SECONDS_PER_ENTRY * float(work.sum())

    def batches(self) -> list[np.ndarray]:
        """Return the blocks' members for the general path, as one array of shape (blocks, stride) for each stride.

        A block with fewer members than its stride repeats its last one.
        """
        starts = self.table[:-1, START]
        ends = self.table[1:, START]
        strides = self.table[:-1, STRIDE]
        batches = []
        for stride in np.unique(strides):
            in_batch = strides == stride
            slots = np.minimum(starts[in_batch, None] + np.arange(stride), ends[in_batch, None] - 1)
            batches.append(self.members[slots])
        return batches


def _split_members(members: Ragged, n_parents: np.ndarray) -> tuple[Ragged, Ragged]:
    """Cut each block's members into its own sites and its parents, which are the first `n_parents` of them."""
    is_in_block = members.positions() >= n_parents[members.owners()]
    blocks = Ragged(members.rows[is_in_block], members.sizes - n_parents)
    parents = Ragged(members.rows[~is_in_block], n_parents)
    return blocks, parents


def _padded_sizes(sizes: np.ndarray) -> np.ndarray:
    """Return the size to which each block's covariance is padded, using few distinct sizes.

    All blocks start at the largest size. While that wastes too many entries, the clearly smaller blocks get a new size.
    """
    stride = sizes.max(initial=0)
    strides = np.full_like(sizes, stride)
    while (strides**2).sum() > _MOST_PADDING * (sizes**2).sum():
        is_smaller = sizes <= _STRIDE_RATIO * stride
        if not is_smaller.any():
            break
        stride = sizes[is_smaller].max()
        strides[is_smaller] = stride
    return strides
