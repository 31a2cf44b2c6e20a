"""Products with a sparse matrix A, each of whose rows adds a clique to H = AᵀWA.

Row i has the entries from `starts[i]` on. Those from `splits[i]` on are in the dense corner, at `corner[e]`, and
ascend. `positions` lists where a sparse matrix keeps each other pair: for every entry before the split in turn, its
pairs with itself and with all later ones.
"""

import numpy as np

from pymc_blocknngp.process.numerics.compiled import Index, Index32, Matrix, OutVector, Vector, kernel


def pair_count(starts: np.ndarray, splits: np.ndarray) -> int:
    sparse = splits - starts[:-1]
    return int((sparse * (sparse + 1) // 2 + sparse * (starts[1:] - splits)).sum())


@kernel
def row_pairs(starts: Index, splits: Index, columns: Index32, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The two columns of each pair that has a position."""
    first, second, p = np.empty(count, np.int32), np.empty(count, np.int32), 0
    for i in range(len(splits)):
        for s in range(starts[i], splits[i]):
            for t in range(s, starts[i + 1]):
                first[p], second[p] = columns[s], columns[t]
                p += 1
    return first, second


@kernel
def add_curvature(
    starts: Index, splits: Index, corner: Index32, positions: Index, entries: Vector, weights: Vector, width: int,
    out: OutVector,
) -> np.ndarray:  # fmt: skip
    """Add AᵀWA to `out`, but for the corner, whose upper triangle is returned."""
    dense, p = np.zeros((width, width)), 0
    for i in range(len(splits)):
        for s in range(starts[i], splits[i]):
            scaled = weights[i] * entries[s]
            for t in range(s, starts[i + 1]):
                out[positions[p]] += scaled * entries[t]
                p += 1
        for s in range(splits[i], starts[i + 1]):
            scaled, row = weights[i] * entries[s], dense[corner[s]]
            for t in range(np.uint64(s), np.uint64(starts[i + 1])):
                row[np.uint64(corner[t])] += scaled * entries[t]
    return dense


@kernel
def times_covariance(
    starts: Index, splits: Index, corner: Index32, positions: Index, entries: Vector, covariance: Vector, dense: Matrix
) -> np.ndarray:
    """AΣ on the pattern of A, for a Σ whose corner is `dense` and whose other entries lie at the `positions`."""
    out, p = np.zeros(len(entries)), 0
    for i in range(len(splits)):
        for s in range(starts[i], splits[i]):
            out[s] += entries[s] * covariance[positions[p]]
            for t in range(s + 1, starts[i + 1]):
                value = covariance[positions[p + t - s]]
                out[s] += entries[t] * value
                out[t] += entries[s] * value
            p += starts[i + 1] - s
        for s in range(splits[i], starts[i + 1]):
            total, row = 0.0, dense[corner[s]]
            for t in range(np.uint64(splits[i]), np.uint64(starts[i + 1])):
                total += entries[t] * row[np.uint64(corner[t])]
            out[s] += total
    return out
