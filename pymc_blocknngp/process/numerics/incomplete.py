"""A block Cholesky factor of H = Σ UUᵀ + D on the pattern of the blocks themselves, with all fill dropped.

The unknowns are numbered block by block, and eliminated from the last block to the first. In that order U is already
the factor of Σ UUᵀ, so a block need only pass U_P U_Pᵀ − L_P L_Pᵀ on to its parents P. Its column L = [L_P; L_b] is
kept as G = [−L_P L_b⁻¹; L_b⁻¹], laid out like U, so that either triangular solve is one product a block. The subscript
b stands for the rows of the block's own unknowns.

D is block diagonal, with a row of `width` entries for each unknown. `places` has, for each pair of a block's parents,
where the pattern keeps it, or −1. Block k's pairs start at `first_pairs[k]`, and form a lower triangle, row by row.
"""

import math

import numpy as np

from pymc_blocknngp.process.graph.layout import FACTOR
from pymc_blocknngp.process.numerics.blas import AS_IS, TRANSPOSED, factor_lower, multiply, solve_right
from pymc_blocknngp.process.numerics.blocks import block_shape, factor_place, survey
from pymc_blocknngp.process.numerics.compiled import Index, Index32, Matrix, OutMatrix, OutVector, Table, Vector, kernel
from pymc_blocknngp.process.numerics.indexed import gather_product, scatter_product

Pattern = tuple[Index, Table, Index, Index32]  # members, table, first_pairs and places


@kernel
def pair_places(
    members: Index, table: Table, first_pairs: Index, child_starts: Index, children: Index, n: int
) -> np.ndarray:
    """Return `places`: for each pair of a block's parents, its position among the factors, or −1 if it is dropped.

    A pair belongs to the later of its two unknowns' blocks, and is kept if the other unknown is a member of that block.
    `children[child_starts[k] : child_starts[k + 1]]` are the blocks with a parent in block k. There are n unknowns.
    """
    places = np.full(first_pairs[-1], -1, np.int32)
    row_in_block = np.full(n, -1, np.int64)  # each unknown's position among the members of block k, or −1
    for k in range(len(table) - 1):
        start, n_parents, n_own = block_shape(table, k)
        for i in range(n_parents + n_own):
            row_in_block[members[start + i]] = i

        for child in children[child_starts[k] : child_starts[k + 1]]:
            child_start, n_child_parents, _ = block_shape(table, child)
            for first in range(n_child_parents):
                column = row_in_block[members[child_start + first]]
                if column < n_parents:
                    continue  # this parent of the child does not belong to block k
                for second in range(n_child_parents):
                    row = row_in_block[members[child_start + second]]
                    if 0 <= row < n_parents or row >= column:
                        later = max(first, second)
                        pair = first_pairs[child] + later * (later + 1) // 2 + min(first, second)
                        places[pair] = table[k, FACTOR] + row * n_own + column - n_parents

        for i in range(n_parents + n_own):
            row_in_block[members[start + i]] = -1
    return places


@kernel
def _pass_to_parents(places: Index32, n_parents: int, is_safe: bool, update: OutVector, out: OutVector) -> None:
    """Add the lower triangle of `update`, of shape (n_parents, n_parents), to `out` at those `places` that exist.

    If `is_safe`, each entry that is dropped first adds its absolute value to its two diagonal ones. That keeps the sum
    positive definite (Ajiz and Jennings 1984).
    """
    if is_safe:
        for i in range(n_parents):
            for j in range(i):
                if places[i * (i + 1) // 2 + j] < 0:
                    dropped = abs(update[i * n_parents + j])
                    update[i * n_parents + i] += dropped
                    update[j * n_parents + j] += dropped
    for i in range(n_parents):
        row_places = places[i * (i + 1) // 2 :]
        row = update[i * n_parents :]
        for j in range(i + 1):
            if row_places[j] >= 0:
                out[np.uint64(row_places[j])] += row[j]


@kernel
def factor_incompletely(pattern: Pattern, factors: Vector, diagonal: Matrix, is_safe: bool, out: OutVector) -> float:
    """Fill `out`, which holds zeros, with every block's G. Return log|LLᵀ|, or NaN if a pivot fails.

    `factors` holds the blocks' U, and `diagonal` is D, of shape (n, width). Until a block's turn comes, its part of
    `out` collects what later blocks pass on. `is_safe` compensates for dropped entries; see `_pass_to_parents`.
    """
    members, table, first_pairs, places = pattern
    width = diagonal.shape[1]
    most_tiles, most_own, _ = survey(table)
    most_members = 8 * most_tiles
    update = np.empty(most_members * most_members)
    l_parents = np.empty(most_members * most_own)
    inverse = np.empty(most_own * most_own)

    log_det = 0.0
    for k in range(len(table) - 2, -1, -1):
        start, n_parents, n_own = block_shape(table, k)
        u = factors[table[k, FACTOR] :]
        g = out[table[k, FACTOR] :]
        pivot = g[n_parents * n_own :]

        # Complete the block's column [H_P; H_b] of the matrix that is left, by adding U U_bᵀ and D.
        multiply(AS_IS, TRANSPOSED, n_parents + n_own, n_own, n_own, 1.0, u, u[n_parents * n_own :], 1.0, g)
        for i in range(n_own):
            first_column = i - i % width
            for j in range(width):
                pivot[i * n_own + first_column + j] += diagonal[members[start + n_parents + i], j]

        # L_b is the Cholesky factor of H_b, and L_P = H_P L_b⁻ᵀ.
        if not factor_lower(n_own, pivot):
            return np.nan
        inverse[: n_own * n_own] = 0.0
        for i in range(n_own):
            inverse[i * n_own + i] = 1.0
            log_det += 2 * math.log(pivot[i * n_own + i])
        solve_right(AS_IS, n_own, n_own, pivot, inverse)
        multiply(AS_IS, TRANSPOSED, n_parents, n_own, n_own, 1.0, g, inverse, 0.0, l_parents)

        # Pass U_P U_Pᵀ − L_P L_Pᵀ on.
        multiply(AS_IS, TRANSPOSED, n_parents, n_parents, n_own, 1.0, u, u, 0.0, update)
        multiply(AS_IS, TRANSPOSED, n_parents, n_parents, n_own, -1.0, l_parents, l_parents, 1.0, update)
        _pass_to_parents(places[first_pairs[k] :], n_parents, is_safe, update, out)

        # Keep G = [−L_P L_b⁻¹; L_b⁻¹].
        multiply(AS_IS, AS_IS, n_parents, n_own, n_own, -1.0, l_parents, inverse, 0.0, g)
        for i in range(n_own * n_own):
            pivot[i] = inverse[i]
    return log_det


@kernel
def solve_lower(members: Index, table: Table, factor: Vector, values: OutMatrix) -> None:
    """Overwrite the values B, of shape (n, q), with L⁻¹B. `factor` holds the blocks' G.

    From the last block to the first, the block's rows B_b are taken out, and G B_b is added to its members' rows.
    """
    _, most_own, _ = survey(table)
    q = values.shape[1]
    flat_values = values.reshape(values.size)
    block_rows = np.empty(most_own * q)
    for k in range(len(table) - 2, -1, -1):
        start, n_parents, n_own = block_shape(table, k)
        first_value = np.uint64(members[start + n_parents] * q)  # a block's rows are consecutive
        for i in range(np.uint64(n_own * q)):
            block_rows[i] = flat_values[first_value + i]
        for i in range(np.uint64(n_own * q)):
            flat_values[first_value + i] = 0.0
        scatter_product(factor, members, factor_place(table, k), block_rows, q, flat_values)


@kernel
def solve_upper(members: Index, table: Table, factor: Vector, values: OutMatrix) -> None:
    """Overwrite the values B, of shape (n, q), with L⁻ᵀB. `factor` holds the blocks' G.

    From the first block to the last, the block's rows become Gᵀ times its members' rows.
    """
    _, most_own, _ = survey(table)
    q = values.shape[1]
    flat_values = values.reshape(values.size)
    block_rows = np.empty(most_own * q)
    for k in range(len(table) - 1):
        start, n_parents, n_own = block_shape(table, k)
        gather_product(factor, members, factor_place(table, k), flat_values, q, block_rows)
        first_value = np.uint64(members[start + n_parents] * q)  # a block's rows are consecutive
        for i in range(np.uint64(n_own * q)):
            flat_values[first_value + i] = block_rows[i]


@kernel
def _copy_rows(rows: Index, matrix: Vector, width: int, out: OutVector) -> None:
    """Copy some rows of a flat, row-major matrix with `width` columns to the head of `out`."""
    n_columns = np.uint64(width)
    for i in range(np.uint64(len(rows))):
        row_start = np.uint64(rows[i]) * n_columns
        for column in range(n_columns):
            out[i * n_columns + column] = matrix[row_start + column]


@kernel
def incomplete_inverse(
    pattern: Pattern, factor: Vector, factors: Vector, extra: Matrix, signs: Vector,
    diagonal: OutMatrix, by_factors: OutVector,
) -> None:  # fmt: skip
    """Compute Σ = H⁻¹ on the pattern by Takahashi's recursion, with zeros off the pattern.

    From the first block to the last, Σ_Pb = Σ_PP G_P and Σ_bb = G_bᵀG_b + G_PᵀΣ_Pb. This is the factorisation's reverse
    pass, and so the exact gradient of the incomplete log|LLᵀ|. `factor` holds the blocks' G, and `factors` their U.

    `diagonal`, of shape (n, width), gets Σ on the pattern of D. Unless it is empty, `by_factors` gets
    −(Σ + V diag(signs) Vᵀ)U, laid out like U, where V is `extra`, of shape (n, p).
    """
    members, table, first_pairs, places = pattern
    width = diagonal.shape[1]
    p = extra.shape[1]
    most_tiles, most_own, _ = survey(table)
    most_members = 8 * most_tiles
    covariance = np.empty(len(factor))  # every block's [Σ_Pb; Σ_bb], laid out like U
    sigma_parents = np.empty(most_members * most_members)  # Σ_PP
    member_extra = np.empty(most_members * p)  # the members' rows of V
    projected = np.empty(most_own * p)  # diag(signs) VᵀU
    flat_extra = extra.reshape(extra.size)

    for k in range(len(table) - 1):
        start, n_parents, n_own = block_shape(table, k)
        n_members = n_parents + n_own
        first_entry = table[k, FACTOR]
        b_start = n_parents * n_own  # where the rows b start, in a matrix laid out like U
        g = factor[first_entry:]
        sigma = covariance[first_entry:]

        pair = first_pairs[k]
        for i in range(n_parents):
            for j in range(i + 1):
                place = places[pair + j]
                value = covariance[place] if place >= 0 else 0.0
                sigma_parents[i * n_parents + j] = value
                sigma_parents[j * n_parents + i] = value
            pair += i + 1

        multiply(AS_IS, AS_IS, n_parents, n_own, n_parents, 1.0, sigma_parents, g, 0.0, sigma)
        multiply(TRANSPOSED, AS_IS, n_own, n_own, n_own, 1.0, g[b_start:], g[b_start:], 0.0, sigma[b_start:])
        multiply(TRANSPOSED, AS_IS, n_own, n_own, n_parents, 1.0, g, sigma, 1.0, sigma[b_start:])
        for i in range(n_own):
            first_column = i - i % width
            for j in range(width):
                diagonal[members[start + n_parents + i], j] = sigma[b_start + i * n_own + first_column + j]

        if len(by_factors) > 0:
            u = factors[first_entry:]
            by_u = by_factors[first_entry:]

            # −ΣU = −[Σ_Pb; Σ_bb] U_b − [Σ_PP U_P; Σ_Pbᵀ U_P]
            multiply(AS_IS, AS_IS, n_members, n_own, n_own, -1.0, sigma, u[b_start:], 0.0, by_u)
            multiply(AS_IS, AS_IS, n_parents, n_own, n_parents, -1.0, sigma_parents, u, 1.0, by_u)
            multiply(TRANSPOSED, AS_IS, n_own, n_own, n_parents, -1.0, sigma, u, 1.0, by_u[b_start:])

            # −V diag(signs) VᵀU
            _copy_rows(members[start : start + n_members], flat_extra, p, member_extra)
            multiply(TRANSPOSED, AS_IS, p, n_own, n_members, 1.0, member_extra, u, 0.0, projected)
            for column in range(p):
                for j in range(n_own):
                    projected[column * n_own + j] *= signs[column]
            multiply(AS_IS, AS_IS, n_members, n_own, p, -1.0, member_extra, projected, 1.0, by_u)
