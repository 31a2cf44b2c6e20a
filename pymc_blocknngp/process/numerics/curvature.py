"""Products with a sparse matrix A, each of whose rows adds a clique to H = AᵀWA, for a diagonal W.

A is stored by rows: row i has the entries from `starts[i]` to `starts[i + 1]`. Some of its columns form a dense corner
of H. A row's entries from `splits[i]` on are in those columns, and ascend; entry e is in column `corner[e]` of the
corner. `positions` lists where a sparse matrix keeps each other pair of a row's entries: for every entry before the
split in turn, its pairs with itself and with all later ones.
"""

import numpy as np

from pymc_blocknngp.process.numerics.compiled import Index, Index32, Matrix, OutVector, Vector, kernel


def pair_count(starts: np.ndarray, splits: np.ndarray) -> int:
    """Return the number of pairs that have a position: those within a row that are not wholly in the corner."""
    n_sparse = splits - starts[:-1]
    return int((n_sparse * (n_sparse + 1) // 2 + n_sparse * (starts[1:] - splits)).sum())


@kernel
def row_pairs(starts: Index, splits: Index, columns: Index32, n_pairs: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and the second column of each pair that has a position, in the order of `positions`."""
    first_columns = np.empty(n_pairs, np.int32)
    second_columns = np.empty(n_pairs, np.int32)
    pair = 0
    for i in range(len(splits)):
        for first in range(starts[i], splits[i]):
            for second in range(first, starts[i + 1]):
                first_columns[pair] = columns[first]
                second_columns[pair] = columns[second]
                pair += 1
    return first_columns, second_columns


@kernel
def add_curvature(
    starts: Index, splits: Index, corner: Index32, positions: Index, entries: Vector,
    weights: Vector, width: int, out: OutVector,
) -> np.ndarray:  # fmt: skip
    """Add AᵀWA to `out` at the `positions`, and return the upper triangle of its corner, of shape (width, width).

    `entries` holds the values of A, and `weights` the diagonal of W.
    """
    dense = np.zeros((width, width))
    pair = 0
    for i in range(len(splits)):
        for first in range(starts[i], splits[i]):
            weighted = weights[i] * entries[first]
            for second in range(first, starts[i + 1]):
                out[positions[pair]] += weighted * entries[second]
                pair += 1
        for first in range(splits[i], starts[i + 1]):
            weighted = weights[i] * entries[first]
            dense_row = dense[corner[first]]
            for second in range(np.uint64(first), np.uint64(starts[i + 1])):
                dense_row[np.uint64(corner[second])] += weighted * entries[second]
    return dense


@kernel
def times_covariance(
    starts: Index, splits: Index, corner: Index32, positions: Index, entries: Vector, covariance: Vector, dense: Matrix
) -> np.ndarray:
    """Return AΣ on the pattern of A, laid out like A's `entries`.

    The corner of the symmetric Σ is `dense`, with both triangles. Its other entries are in `covariance`, at the
    `positions`.
    """
    product = np.zeros(len(entries))
    pair = 0  # that of the entry `first` with itself
    for i in range(len(splits)):
        for first in range(starts[i], splits[i]):
            product[first] += entries[first] * covariance[positions[pair]]
            for second in range(first + 1, starts[i + 1]):
                pair_covariance = covariance[positions[pair + second - first]]
                product[first] += entries[second] * pair_covariance
                product[second] += entries[first] * pair_covariance
            pair += starts[i + 1] - first
        for first in range(splits[i], starts[i + 1]):
            total = 0.0
            dense_row = dense[corner[first]]
            for second in range(np.uint64(splits[i]), np.uint64(starts[i + 1])):
                total += entries[second] * dense_row[np.uint64(corner[second])]
            product[first] += total
    return product
