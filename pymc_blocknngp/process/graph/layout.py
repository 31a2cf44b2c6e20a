"""Blocks and parents as the three flat arrays that compiled code reads."""

from typing import NamedTuple

import numpy as np

# The columns of `Layout.table`.
START, PARENTS, FACTOR, MATRIX, STRIDE = range(5)


class Ragged(NamedTuple):
    """Lists of row indices: all of them joined, and the length of each."""

    rows: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, lists: list[np.ndarray]) -> "Ragged":
        rows = np.concatenate([np.empty(0, np.int64), *lists])
        return cls(rows, np.array([len(each) for each in lists], np.int64))

    @classmethod
    def unpadded(cls, padded: np.ndarray) -> "Ragged":
        """From a matrix with one list a row, in which −1 marks a gap."""
        return cls(padded[padded >= 0], (padded >= 0).sum(axis=1))

    @classmethod
    def joined(cls, parts: list["Ragged"]) -> "Ragged":
        return cls(np.concatenate([p.rows for p in parts]), np.concatenate([p.sizes for p in parts]))

    def owners(self) -> np.ndarray:
        """The list that each entry of `rows` belongs to."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def positions(self) -> np.ndarray:
        """Each entry's position in its own list."""
        return np.arange(len(self.rows)) - np.repeat(np.cumsum(self.sizes) - self.sizes, self.sizes)

    def padded(self) -> np.ndarray:
        matrix = np.full((len(self.sizes), self.sizes.max(initial=0)), -1)
        matrix[self.owners(), self.positions()] = self.rows
        return matrix

    def split(self) -> list[np.ndarray]:
        return np.split(self.rows, np.cumsum(self.sizes)[:-1])


class Layout(NamedTuple):
    """`members` lists each block's parents, then its own sites. `table` has a row a block, and one of totals.

    START is the block's first member and PARENTS its number of parents. FACTOR is where its
    (members × own sites) factor starts in a flat array. MATRIX is the same for its covariance on the
    general path, padded to STRIDE rows and columns so that blocks of like size form one batch.
    """

    sites: np.ndarray
    members: np.ndarray
    table: np.ndarray

    @classmethod
    def of(cls, sites: np.ndarray, blocks: Ragged, parents: Ragged) -> "Layout":
        sizes = blocks.sizes + parents.sizes
        table = np.zeros((len(sizes) + 1, 5), np.int64)
        table[1:, START] = np.cumsum(sizes)
        table[:-1, PARENTS] = parents.sizes
        table[1:, FACTOR] = np.cumsum(sizes * blocks.sizes)
        table[:-1, STRIDE] = strides = _strides(sizes)
        table[np.append(np.argsort(strides, kind="stable"), -1), MATRIX] = np.cumsum(
            np.append(0, np.sort(strides) ** 2)
        )
        members = np.empty(table[-1, START], np.int64)
        members[table[parents.owners(), START] + parents.positions()] = parents.rows
        members[(table[:-1, START] + parents.sizes)[blocks.owners()] + blocks.positions()] = blocks.rows
        return cls(sites, members, table)

    def all_members(self) -> Ragged:
        return Ragged(self.members, np.diff(self.table[:, START]))

    def blocks_and_parents(self) -> tuple[Ragged, Ragged]:
        members, counts = self.all_members(), self.table[:-1, PARENTS]
        own = members.positions() >= counts[members.owners()]
        return Ragged(self.members[own], members.sizes - counts), Ragged(self.members[~own], counts)

    def part(self, blocks: np.ndarray) -> tuple["Layout", np.ndarray]:
        """Some blocks as a layout of their own, and the rows of its sites in this one."""
        sizes, parents = np.diff(self.table[:, START])[blocks], self.table[blocks, PARENTS]
        members = Ragged(np.empty(sizes.sum(), np.int64), sizes)
        rows, local = np.unique(
            self.members[self.table[blocks, START][members.owners()] + members.positions()], return_inverse=True
        )
        own = members.positions() >= parents[members.owners()]
        return Layout.of(self.sites[rows], Ragged(local[own], sizes - parents), Ragged(local[~own], parents)), rows

    def cost(self) -> float:
        """About how many seconds one thread takes to factor every block. It budgets work, without a clock."""
        sizes = np.diff(self.table[:, START]).astype(float)
        return 1e-9 * float((sizes**2 * (1 + sizes / 96)).sum())

    def batches(self) -> list[np.ndarray]:
        """The general path's blocks as (blocks, stride) arrays of rows, padded with each block's last."""
        starts, ends, strides = self.table[:-1, START], self.table[1:, START], self.table[:-1, STRIDE]
        return [
            self.members[np.minimum(starts[same, None] + np.arange(stride), ends[same, None] - 1)]
            for stride in np.unique(strides)
            for same in [strides == stride]
        ]


def _strides(sizes: np.ndarray) -> np.ndarray:
    """Padded sizes, as few distinct ones as keep the padding from more than doubling the entries."""
    strides = np.full_like(sizes, stride := sizes.max(initial=0))
    while (strides**2).sum() > 2 * (sizes**2).sum() and (smaller := sizes <= 0.7 * stride).any():
        strides[smaller] = stride = sizes[smaller].max()
    return strides
