"""The precision Q = Σ UUᵀ as a sparse matrix: each block adds a dense lower triangle over its members, a clique.

`factors` holds each block's U, of shape (members, own sites), row by row from `table[k, FACTOR]`. Q's entries are
listed block by block, each lower triangle row by row, so a pair of sites recurs if several blocks hold it. `positions`
says where a sparse matrix keeps each entry of that list.
"""

import numpy as np

from pymc_blocknngp.process.graph.layout import FACTOR
from pymc_blocknngp.process.numerics.blas import AS_IS, TRANSPOSED, multiply, solve_left
from pymc_blocknngp.process.numerics.blocks import block_shape, factor_place, survey
from pymc_blocknngp.process.numerics.compiled import Index, Matrix, OutMatrix, OutVector, Table, Vector, kernel
from pymc_blocknngp.process.numerics.indexed import gather_product, scatter_product


def entry_count(sizes: np.ndarray) -> int:
    """Return the length of the list of Q's entries, for blocks with these numbers of members."""
    return int((sizes * (sizes + 1) // 2).sum())


@kernel
def clique_entries(members: Index, table: Table, n_entries: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and the columns of Q's entries, block by block, with repeats."""
    rows = np.empty(n_entries, np.int32)
    columns = np.empty(n_entries, np.int32)
    entry = 0
    for k in range(len(table) - 1):
        start, n_parents, n_own = block_shape(table, k)
        for i in range(n_parents + n_own):
            for j in range(i + 1):
                rows[entry] = members[start + i]
                columns[entry] = members[start + j]
                entry += 1
    return rows, columns


@kernel
def add_precision(table: Table, factors: Vector, positions: Index, out: OutVector) -> None:
    """Add Q's entries to `out` at their `positions`."""
    most_tiles, _, _ = survey(table)
    clique = np.empty((8 * most_tiles) ** 2)  # one block's UUᵀ
    row_start = np.uint64(0)  # in the list of entries
    for k in range(len(table) - 1):
        _, n_parents, n_own = block_shape(table, k)
        n_members = n_parents + n_own
        u = factors[table[k, FACTOR] :]
        multiply(AS_IS, TRANSPOSED, n_members, n_members, n_own, 1.0, u, u, 0.0, clique)
        for i in range(n_members):
            for j in range(np.uint64(i + 1)):
                out[np.uint64(positions[row_start + j])] += clique[np.uint64(i * n_members) + j]
            row_start += np.uint64(i + 1)


@kernel
def precision_times(members: Index, table: Table, factors: Vector, field: Vector) -> tuple[np.ndarray, np.ndarray]:
    """Return the white noise Uᵀw, site by site, and Qw = Σ U(Uᵀw), for a field w. All have shape (n,)."""
    _, most_own, _ = survey(table)
    white = np.zeros(len(field))
    product = np.zeros(len(field))
    block_white = np.empty(most_own)
    for k in range(len(table) - 1):
        start, n_parents, n_own = block_shape(table, k)
        place = factor_place(table, k)
        gather_product(factors, members, place, field, 1, block_white)
        scatter_product(factors, members, place, block_white, 1, product)
        for j in range(n_own):
            white[members[start + n_parents + j]] = block_white[j]
    return white, product


@kernel
def add_precision_times(members: Index, table: Table, factors: Vector, values: Matrix, out: OutMatrix) -> None:
    """Add QV = Σ U(UᵀV) to `out`, for values V of shape (n, q)."""
    _, most_own, _ = survey(table)
    q = values.shape[1]
    flat_values = values.reshape(values.size)
    flat_out = out.reshape(out.size)
    block_white = np.empty(most_own * q)
    for k in range(len(table) - 1):
        place = factor_place(table, k)
        gather_product(factors, members, place, flat_values, q, block_white)
        scatter_product(factors, members, place, block_white, q, flat_out)


@kernel
def root_times(members: Index, table: Table, factors: Vector, values: Matrix, is_white: bool) -> np.ndarray:
    """Return Σ UV_b if the values V, of shape (n, q), are white noise, and otherwise QV.

    V_b is the rows of V for a block's own sites. Each column of the first result has covariance Q.
    """
    q = values.shape[1]
    out = np.zeros(values.shape)
    if not is_white:
        add_precision_times(members, table, factors, values, out)
        return out

    _, most_own, _ = survey(table)
    block_white = np.empty(most_own * q)
    flat_out = out.reshape(out.size)
    for k in range(len(table) - 1):
        start, n_parents, n_own = block_shape(table, k)
        for i in range(n_own):
            source = values[members[start + n_parents + i]]
            target = block_white[i * q :]
            for column in range(q):
                target[column] = source[column]
        scatter_product(factors, members, factor_place(table, k), block_white, q, flat_out)
    return out


@kernel
def colour_columns(members: Index, table: Table, factors: Vector, values: OutMatrix) -> None:
    """Turn the white noise Z in `values`, of shape (n, q), into fields W in place: one for each column, by BLAS.

    Block by block, W_b = U_b⁻ᵀ(Z_b − U_Nᵀ W_N), where b stands for the rows of the block's own sites and N for those of
    its parents. Rows that belong to no block stay as they are.
    """
    most_tiles, most_own, _ = survey(table)
    q = values.shape[1]
    member_rows = np.empty(8 * most_tiles * q)
    lower = np.empty(most_own * most_own)  # U_bᵀ
    for k in range(len(table) - 1):
        start, n_parents, n_own = block_shape(table, k)
        u = factors[table[k, FACTOR] :]
        block_rows = member_rows[n_parents * q :]
        for i in range(n_parents + n_own):
            site_row = values[members[start + i]]
            copied_row = member_rows[i * q :]
            for column in range(q):
                copied_row[column] = site_row[column]
        for i in range(n_own):
            for j in range(n_own):
                lower[i * n_own + j] = u[(n_parents + j) * n_own + i]

        multiply(TRANSPOSED, AS_IS, n_own, q, n_parents, -1.0, u, member_rows, 1.0, block_rows)
        solve_left(AS_IS, n_own, q, lower, block_rows)

        for i in range(n_own):
            site_row = values[members[start + n_parents + i]]
            solved_row = block_rows[i * q :]
            for column in range(q):
                site_row[column] = solved_row[column]


@kernel
def factor_diagonal(table: Table) -> np.ndarray:
    """Return where the factors keep the diagonals of their triangles. ½ log|Q| is the sum of those entries' logs."""
    positions = []
    for k in range(len(table) - 1):
        _, n_parents, n_own = block_shape(table, k)
        for j in range(n_own):
            positions.append(table[k, FACTOR] + (n_parents + j) * n_own + j)
    return np.array(positions)


@kernel
def expected_gradient(table: Table, factors: Vector, positions: Index, covariance: Vector) -> np.ndarray:
    """Return the gradient of −½ tr(ΣQ) for the factors, laid out like them. For each block it is −ΣU.

    `covariance` holds the matrix Σ at the `positions` of Q's entries.
    """
    most_tiles, _, _ = survey(table)
    gradient = np.zeros(len(factors))
    clique = np.empty((8 * most_tiles) ** 2)  # Σ among one block's members
    row_start = 0  # in the list of entries
    for k in range(len(table) - 1):
        _, n_parents, n_own = block_shape(table, k)
        n_members = n_parents + n_own
        for i in range(n_members):
            for j in range(i + 1):
                value = covariance[positions[row_start + j]]
                clique[i * n_members + j] = value
                clique[j * n_members + i] = value
            row_start += i + 1
        u = factors[table[k, FACTOR] :]
        by_u = gradient[table[k, FACTOR] :]
        multiply(AS_IS, AS_IS, n_members, n_own, n_members, -1.0, clique, u, 0.0, by_u)
    return gradient


@kernel
def subtract_outer(members: Index, table: Table, factors: Vector, a: Vector, b: Vector, out: OutVector) -> None:
    """Subtract (abᵀ + baᵀ)U from `out`, block by block. That is the gradient of aᵀQb for the factors.

    a and b have shape (n,), and `out` is laid out like the factors. The product is taken as [a, b]([b, a]ᵀU).
    """
    most_tiles, most_own, _ = survey(table)
    a_then_b = np.empty(16 * most_tiles)
    b_then_a = np.empty(16 * most_tiles)
    products = np.empty(2 * most_own)
    for k in range(len(table) - 1):
        start, n_parents, n_own = block_shape(table, k)
        n_members = n_parents + n_own
        first_entry = table[k, FACTOR]
        for i in range(n_members):
            site = members[start + i]
            a_then_b[2 * i] = b_then_a[2 * i + 1] = a[site]
            a_then_b[2 * i + 1] = b_then_a[2 * i] = b[site]
        multiply(TRANSPOSED, AS_IS, 2, n_own, n_members, 1.0, b_then_a, factors[first_entry:], 0.0, products)
        multiply(AS_IS, AS_IS, n_members, n_own, 2, -1.0, a_then_b, products, 1.0, out[first_entry:])


@kernel
def precision_diagonal(members: Index, table: Table, factors: Vector, n: int) -> np.ndarray:
    """Return the diagonal of Q, of shape (n,). A site's entry is the sum of the squares in its rows of every U."""
    diagonal = np.zeros(n)
    for k in range(len(table) - 1):
        start, n_parents, n_own = block_shape(table, k)
        for i in range(n_parents + n_own):
            u_row = factors[table[k, FACTOR] + i * n_own :]
            sum_of_squares = 0.0
            for j in range(n_own):
                sum_of_squares += u_row[j] ** 2
            diagonal[members[start + i]] += sum_of_squares
    return diagonal
