"""The blocks' factors U, with Q = Σ UUᵀ, and the maps between a field and white noise.

Block k's U has a row for each member and a column for each of its own sites, and is stored row by row at
`table[k, FACTOR]`. It is the last columns of R⁻¹, where RᵀR is the members' covariance, so its last rows form an upper
triangle. It whitens a field w: Uᵀw = chol(F)⁻¹(w_b − B w_N), where B w_N and F are the mean and covariance of the
block's own sites b given its parents N.
"""

import math

import numpy as np
import scipy.sparse as sp

from pymc_blocknngp.process.graph.layout import FACTOR, Layout
from pymc_blocknngp.process.numerics.blocks import (
    TABLE,
    Problem,
    block_shape,
    factor_block,
    in_domain,
    new_gradients,
    new_scratch,
    own_columns,
    pull_back_block,
    sum_gradients,
    survey,
    task_blocks,
    task_count,
)
from pymc_blocknngp.process.numerics.compiled import (
    Index,
    Matrix,
    OutIndex,
    OutMatrix,
    OutVector,
    Table,
    Vector,
    kernel,
)
from pymc_blocknngp.process.numerics.dense import (
    entry,
    outer_products,
    solve,
    solve_transposed,
    tile_count,
    upper,
    workspace,
)
from pymc_blocknngp.process.numerics.threads import run_threads, take


@kernel
def _factors_worker(problem: Problem, next_task: OutIndex, out: OutVector) -> None:
    """Take tasks until none is left, and write their blocks' U = R⁻¹E to `out`. Each thread runs this."""
    table = problem[TABLE]
    most_tiles, most_own, _ = survey(table)
    for_gradient = False
    scratch = new_scratch(problem, most_tiles, for_gradient)
    cholesky_factor = scratch[0]
    columns = workspace(64 * most_tiles * tile_count(most_own))

    parents_only = False
    for _ in range(task_count(table)):
        task = take(next_task, 0)
        for k in task_blocks(table, task):
            _, n_parents, n_own = block_shape(table, k)
            t = tile_count(n_parents + n_own)
            u = out[table[k, FACTOR] :]
            jitter = factor_block(problem, k, scratch, parents_only)
            if math.isnan(jitter):
                continue
            own_columns(t, n_parents, n_own, n_own, columns)
            solve(cholesky_factor, t, columns, n_own, n_parents, n_own)
            for i in range(n_parents + n_own):
                for j in range(n_own):
                    u[i * n_own + j] = columns[entry(t, i, j)]


@kernel
def block_factors(problem: Problem) -> np.ndarray:
    """Return every block's U in one flat array, with NaN where a block has none."""
    table = problem[TABLE]
    factors = np.full(table[-1, FACTOR], np.nan)
    if in_domain(problem):
        next_task = np.zeros(1, np.int64)
        _, _, n_threads = survey(table)
        run_threads(n_threads, _factors_worker, (problem, next_task, factors))
    return factors


@kernel
def _pullback_worker(
    problem: Problem, cotangent: Vector, next_task: OutIndex, by_task: OutMatrix, by_member: OutVector
) -> None:
    """Take tasks until none is left, and add their blocks' terms of `factors_pullback`. Each thread runs this."""
    table = problem[TABLE]
    most_tiles, most_own, _ = survey(table)
    for_gradient = True
    scratch = new_scratch(problem, most_tiles, for_gradient)
    cholesky_factor = scratch[0]
    gradient = workspace(upper(0, 8 * most_tiles))
    columns_size = 64 * (most_tiles + 1) * tile_count(2 * most_own)
    columns = workspace(columns_size)
    transposed = workspace(columns_size)

    parents_only = False
    for _ in range(task_count(table)):
        task = take(next_task, 0)
        for k in task_blocks(table, task):
            _, n_parents, n_own = block_shape(table, k)
            n_members = n_parents + n_own
            t = tile_count(n_members)
            by_u = cotangent[table[k, FACTOR] :]
            jitter = factor_block(problem, k, scratch, parents_only)
            if math.isnan(jitter):
                continue

            # Clear the columns, and make them [R⁻ᵀŪ, 0].
            own_columns(t, n_parents, 0, 2 * n_own, columns)
            for i in range(n_members):
                for j in range(n_own):
                    columns[entry(t, i, j)] = by_u[i * n_own + j]
            solve_transposed(cholesky_factor, t, columns, n_own)

            # Make them [Φ(R⁻ᵀŪ), E], which a solve with R turns into [V, U].
            for j in range(n_own):
                columns[entry(t, n_parents + j, j)] *= 0.5
                for i in range(n_parents + j + 1, n_members):
                    columns[entry(t, i, j)] = 0.0
                columns[entry(t, n_parents + j, n_own + j)] = 1.0
            solve(cholesky_factor, t, columns, 2 * n_own, n_parents, n_own)

            outer_products(columns, t, n_parents, 0, n_own, transposed, gradient)
            by_parameters = by_task[task % len(by_task)]  # given matrices share one row
            pull_back_block(problem, k, scratch, jitter, gradient, by_parameters, by_member)


@kernel
def factors_pullback(problem: Problem, cotangent: Vector) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradients for the parameters and the nugget, given a gradient Ū for the factors, laid out like them.

    The gradient for each block's covariance is C̄ = −½(VUᵀ + UVᵀ) with V = R⁻¹Φ(R⁻ᵀŪ). Φ keeps the upper triangle,
    halving its diagonal, as in the reverse-mode derivative of a Cholesky factorisation (Murray 2016).
    """
    by_task, by_member = new_gradients(problem)
    if in_domain(problem):
        next_task = np.zeros(1, np.int64)
        _, _, n_threads = survey(problem[TABLE])
        run_threads(n_threads, _pullback_worker, (problem, cotangent, next_task, by_task, by_member))
    return sum_gradients(problem, by_task, by_member)


@kernel
def colour(members: Index, table: Table, factors: Vector, white: Matrix) -> np.ndarray:
    """Return the fields w with Uᵀw = z in every block, one for each row z of `white`, of shape (fields, n).

    This is forward substitution, block by block. If z is standard normal, w is a draw from N(0, Q⁻¹). Sites in no block
    keep their z.
    """
    if white.shape[1] <= members.max():
        raise ValueError("a BlockNNGP needs one value for each site of its graph; use predict for new sites")
    _, most_own, _ = survey(table)
    fields = white.copy()
    remainder = np.empty(most_own)  # the block's z, less the terms of Uᵀw that are known so far
    for k in range(len(table) - 1):
        start, n_parents, n_own = block_shape(table, k)
        for w in fields:
            for j in range(n_own):
                remainder[j] = w[members[start + n_parents + j]]
            for i in range(n_parents + n_own):
                site = members[start + i]
                u_row = factors[table[k, FACTOR] + i * n_own :]
                if i >= n_parents:
                    w[site] = remainder[i - n_parents] / u_row[i - n_parents]
                value = w[site]
                for j in range(n_own):
                    remainder[j] -= u_row[j] * value
    return fields


@kernel
def colour_pullback(
    members: Index, table: Table, factors: Vector, fields: Matrix, cotangent: Matrix
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradients for the factors and the white noise, given the gradient w̄ for `colour`'s fields w.

    This is back substitution, from the last block to the first. With U_b the rows of U for the block's own sites and
    U_N those for its parents, z̄ = U_b⁻¹w̄_b, after which w̄_N loses U_N z̄. The factor's gradient is −w z̄ᵀ, summed
    over the fields, on the entries where U is not zero. `fields` and `cotangent` have shape (fields, n).
    """
    _, most_own, _ = survey(table)
    by_factors = np.zeros(len(factors))
    by_white = cotangent.copy()
    solved = np.empty(most_own)  # the block's z̄
    for k in range(len(table) - 2, -1, -1):
        start, n_parents, n_own = block_shape(table, k)
        for field in range(len(fields)):
            for i in range(n_parents + n_own - 1, -1, -1):
                site = members[start + i]
                row_start = table[k, FACTOR] + i * n_own
                u_row = factors[row_start:]
                by_u_row = by_factors[row_start:]
                remainder = by_white[field, site]
                for j in range(max(0, i - n_parents + 1), n_own):
                    remainder -= u_row[j] * solved[j]
                if i >= n_parents:
                    remainder = remainder / u_row[i - n_parents]
                    solved[i - n_parents] = remainder
                by_white[field, site] = remainder
                for j in range(max(0, i - n_parents), n_own):
                    by_u_row[j] -= fields[field, site] * solved[j]
    return by_factors, by_white


@kernel
def _factor_positions(members: Index, table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each entry of the factors, the site of its column of U and the site of its row."""
    column_sites = np.empty(table[-1, FACTOR], np.int32)
    row_sites = np.empty(table[-1, FACTOR], np.int32)
    for k in range(len(table) - 1):
        start, n_parents, n_own = block_shape(table, k)
        for i in range(n_parents + n_own):
            for j in range(n_own):
                position = table[k, FACTOR] + i * n_own + j
                column_sites[position] = members[start + n_parents + j]
                row_sites[position] = members[start + i]
    return column_sites, row_sites


def whitening_matrix(layout: Layout, factors: np.ndarray) -> sp.csr_matrix:
    """Return the sparse n × n matrix chol(F)⁻¹(I − B), whose rows are the columns of the blocks' U."""
    n = len(layout.sites)
    positions = _factor_positions(layout.members, layout.table)
    matrix = sp.csr_matrix((factors, positions), shape=(n, n))
    matrix.eliminate_zeros()
    return matrix
