"""The precision Q = Σ UUᵀ as a sparse matrix: each block adds a dense lower triangle over its members."""

import numpy as np

from pymc_blocknngp.process.graph.layout import FACTOR
from pymc_blocknngp.process.numerics.blas import multiply, solve_left
from pymc_blocknngp.process.numerics.blocks import block_shape, factor_place, survey
from pymc_blocknngp.process.numerics.compiled import Index, Matrix, OutMatrix, OutVector, Table, Vector, kernel
from pymc_blocknngp.process.numerics.indexed import gather_product, scatter_product


def entry_count(sizes: np.ndarray) -> int:
    return int((sizes * (sizes + 1) // 2).sum())


@kernel
def clique_entries(members: Index, table: Table, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of Q's `count` entries, block by block, with repeats."""
    rows, columns, e = np.empty(count, np.int32), np.empty(count, np.int32), 0
    for k in range(len(table) - 1):
        start, parents, own = block_shape(table, k)
        for i in range(parents + own):
            for j in range(i + 1):
                rows[e], columns[e] = members[start + i], members[start + j]
                e += 1
    return rows, columns


@kernel
def add_precision(table: Table, factors: Vector, positions: Index, out: OutVector) -> None:
    """Add Q's entries to `out` at their `positions`."""
    square, e = np.empty((8 * survey(table)[0]) ** 2), np.uint64(0)
    for k in range(len(table) - 1):
        _, parents, own = block_shape(table, k)
        size, u = parents + own, factors[table[k, FACTOR] :]
        multiply(False, True, size, size, own, 1.0, u, u, 0.0, square)
        for i in range(size):
            for j in range(np.uint64(i + 1)):
                out[np.uint64(positions[e + j])] += square[np.uint64(i * size) + j]
            e += np.uint64(i + 1)


@kernel
def precision_times(members: Index, table: Table, factors: Vector, field: Vector) -> tuple[np.ndarray, np.ndarray]:
    """The white noise Uᵀw, site by site, and Qw."""
    white, product = np.zeros(len(field)), np.zeros(len(field))
    own_white = np.empty(survey(table)[1])
    for k in range(len(table) - 1):
        start, parents, own = block_shape(table, k)
        gather_product(factors, members, factor_place(table, k), field, 1, own_white)
        scatter_product(factors, members, factor_place(table, k), own_white, 1, product)
        for j in range(own):
            white[members[start + parents + j]] = own_white[j]
    return white, product


@kernel
def add_precision_times(members: Index, table: Table, factors: Vector, values: Matrix, out: OutMatrix) -> None:
    """Add QV to `out`."""
    q, flat, total = values.shape[1], values.reshape(values.size), out.reshape(out.size)
    white = np.empty(survey(table)[1] * q)
    for k in range(len(table) - 1):
        gather_product(factors, members, factor_place(table, k), flat, q, white)
        scatter_product(factors, members, factor_place(table, k), white, q, total)


@kernel
def root_times(members: Index, table: Table, factors: Vector, values: Matrix, is_white: bool) -> np.ndarray:
    """For columns V of shape (n, q): UV, which has covariance Q, if they are white noise, and otherwise QV."""
    q, out = values.shape[1], np.zeros(values.shape)
    if not is_white:
        add_precision_times(members, table, factors, values, out)
        return out
    white, total = np.empty(survey(table)[1] * q), out.reshape(out.size)
    for k in range(len(table) - 1):
        start, parents, own = block_shape(table, k)
        for i in range(own):
            source, row = values[members[start + parents + i]], white[i * q :]
            for c in range(q):
                row[c] = source[c]
        scatter_product(factors, members, factor_place(table, k), white, q, total)
    return out


@kernel
def colour_columns(members: Index, table: Table, factors: Vector, values: OutMatrix) -> None:
    """Turn the blocks' own rows of `values`, which hold white noise, into fields: one for each column, by BLAS."""
    q, most_own = values.shape[1], survey(table)[1]
    gathered, lower = np.empty(8 * survey(table)[0] * q), np.empty(most_own * most_own)
    for k in range(len(table) - 1):
        start, parents, own = block_shape(table, k)
        u, mine = factors[table[k, FACTOR] :], gathered[parents * q :]
        for i in range(parents + own):
            source, row = values[members[start + i]], gathered[i * q :]
            for c in range(q):
                row[c] = source[c]
        for i in range(own):
            for j in range(own):
                lower[i * own + j] = u[(parents + j) * own + i]
        multiply(True, False, own, q, parents, -1.0, u, gathered, 1.0, mine)
        solve_left(False, own, q, lower, mine)
        for i in range(own):
            target, row = values[members[start + parents + i]], mine[i * q :]
            for c in range(q):
                target[c] = row[c]


@kernel
def factor_diagonal(table: Table) -> np.ndarray:
    """Where the diagonals of the blocks' own triangles are: ½ log|Q| is the sum of their logarithms."""
    found = []
    for k in range(len(table) - 1):
        _, parents, own = block_shape(table, k)
        for j in range(own):
            found.append(table[k, FACTOR] + (parents + j) * own + j)
    return np.array(found)


@kernel
def expected_gradient(table: Table, factors: Vector, positions: Index, covariance: Vector) -> np.ndarray:
    """−ΣU, the gradient of −½ tr(ΣQ) for the factors. `covariance` holds Σ at the `positions` of Q's entries."""
    out, square, e = np.zeros(len(factors)), np.empty((8 * survey(table)[0]) ** 2), 0
    for k in range(len(table) - 1):
        _, parents, own = block_shape(table, k)
        size = parents + own
        for i in range(size):
            for j in range(i + 1):
                square[i * size + j] = square[j * size + i] = covariance[positions[e + j]]
            e += i + 1
        multiply(False, False, size, own, size, -1.0, square, factors[table[k, FACTOR] :], 0.0, out[table[k, FACTOR] :])
    return out


@kernel
def subtract_outer(members: Index, table: Table, factors: Vector, a: Vector, b: Vector, out: OutVector) -> None:
    """Subtract (abᵀ + baᵀ)U, block by block."""
    most, most_own, _ = survey(table)
    pair, turned, products = np.empty(16 * most), np.empty(16 * most), np.empty(2 * most_own)
    for k in range(len(table) - 1):
        start, parents, own = block_shape(table, k)
        size, at = parents + own, table[k, FACTOR]
        for i in range(size):
            pair[2 * i] = turned[2 * i + 1] = a[members[start + i]]
            pair[2 * i + 1] = turned[2 * i] = b[members[start + i]]
        multiply(True, False, 2, own, size, 1.0, turned, factors[at:], 0.0, products)
        multiply(False, False, size, own, 2, -1.0, pair, products, 1.0, out[at:])


@kernel
def precision_diagonal(members: Index, table: Table, factors: Vector, n: int) -> np.ndarray:
    diagonal = np.zeros(n)
    for k in range(len(table) - 1):
        start, parents, own = block_shape(table, k)
        for i in range(parents + own):
            row, total = factors[table[k, FACTOR] + i * own :], 0.0
            for j in range(own):
                total += row[j] ** 2
            diagonal[members[start + i]] += total
    return diagonal
