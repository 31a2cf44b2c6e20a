"""The elimination tree of a sparse symmetric matrix, which says where its Cholesky factor L has entries.

A column's parent in the tree is the first row below the diagonal in which that column of L has an entry (Liu 1990).
"""

import numpy as np

from pymc_blocknngp.process.numerics.compiled import Index, Index32, kernel


@kernel
def lower_rows(rank: Index, rows: Index32, columns: Index32) -> tuple[np.ndarray, np.ndarray]:
    """Return the pattern of the lower triangle in CSR form, after each index v is renumbered as `rank[v]`.

    The result is (starts, lower_columns): row i has entries in the columns `lower_columns[starts[i]:starts[i + 1]]`.
    """
    # This is a counting sort. The counts are stored two places on, so that `starts[i + 1]` can serve as row i's next
    # free slot, and ends up as the start of the row after it.
    starts = np.zeros(len(rank) + 2, np.int64)
    for entry in range(len(rows)):
        starts[max(rank[rows[entry]], rank[columns[entry]]) + 2] += 1
    starts = np.cumsum(starts)
    lower_columns = np.empty(len(rows), np.int32)
    for entry in range(len(rows)):
        i = rank[rows[entry]]
        j = rank[columns[entry]]
        lower_columns[starts[max(i, j) + 1]] = min(i, j)
        starts[max(i, j) + 1] += 1
    return starts[:-1], lower_columns


@kernel
def parents_and_counts(starts: Index, lower_columns: Index32) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's parent (−1 for a root) and its number of entries in L, from the result of `lower_rows`.

    Row i of L is the union of the paths that lead up the tree from the matrix's entries in that row to i.
    """
    n_columns = len(starts) - 1
    parent = np.full(n_columns, -1)
    counts = np.ones(n_columns, np.int64)
    last_row_seen = np.arange(n_columns)
    for row in range(n_columns):
        for entry in range(starts[row], starts[row + 1]):
            column = np.int64(lower_columns[entry])
            while last_row_seen[column] != row:
                last_row_seen[column] = row
                counts[column] += 1
                if parent[column] < 0:
                    parent[column] = row
                column = parent[column]
    return parent, counts


@kernel
def postorder(parent: Index, by_count: Index) -> np.ndarray:
    """Return each column's place in an order in which every subtree is contiguous, and ends with its root.

    `by_count` lists the columns by increasing number of entries. Siblings are placed in that order, so the child with
    the most entries comes next to its parent.
    """
    n_columns = len(parent)
    subtree_sizes = np.ones(n_columns, np.int64)
    for column in range(n_columns):
        if parent[column] >= 0:
            subtree_sizes[parent[column]] += subtree_sizes[column]

    # Each subtree's start is first found within its parent's subtree. The roots share the spare last slot, index −1.
    subtree_starts = np.zeros(n_columns, np.int64)
    places_taken = np.zeros(n_columns + 1, np.int64)
    for column in by_count:
        subtree_starts[column] = places_taken[parent[column]]
        places_taken[parent[column]] += subtree_sizes[column]
    for column in range(n_columns - 1, -1, -1):
        if parent[column] >= 0:
            subtree_starts[column] += subtree_starts[parent[column]]
    return subtree_starts + subtree_sizes - 1
