"""The block-NNGP density and its gradient, in one pass that keeps each block in cache.

For one block, C = RᵀR is the joint covariance of its parents N and its own sites b, and F is the covariance of b given
N. The members' values V are whitened to Z = R⁻ᵀV. The block then adds Z_bᵀZ_b to VᵀQV, and log|F| = 2 Σ log R[i, i],
over its own sites, to log|Q⁻¹|. All small matrices are stored in tiles, as `dense.py` describes.
"""

import math

import numpy as np

from pymc_blocknngp.process.numerics import tiles
from pymc_blocknngp.process.numerics.blocks import (
    MEMBERS,
    SITES,
    TABLE,
    Problem,
    block_shape,
    factor_block,
    gather,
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
from pymc_blocknngp.process.numerics.compiled import Matrix, OutIndex, OutMatrix, OutVector, Vector, kernel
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

# One logarithm serves the product of many sites' pivots. It is taken when the product leaves this range, well before
# it could underflow or overflow.
_LEAST_PRODUCT = 1e-100
_GREATEST_PRODUCT = 1e100


@kernel
def _add_block(factor: Vector, white: Vector, n_parents: int, n_members: int, n_columns: int, sums: OutVector) -> None:
    """Subtract one block's Z_bᵀZ_b from the symmetric matrix in `sums`, and add log|F| to the entry that follows it.

    `factor` is R, and `white` is Z, of shape (n_members, n_columns).
    """
    t = tile_count(n_members)
    for j in range(tile_count(n_columns)):
        for i in range(j + 1):
            tile = tiles.load(sums, upper(8 * i, 8 * j))
            left_start = entry(t, n_parents, 8 * i)
            right_start = entry(t, n_parents, 8 * j)
            tile = tiles.minus_inner(tile, white, left_start, white, right_start, n_members - n_parents)
            tiles.store(sums, upper(8 * i, 8 * j), tile)

    product = 1.0  # of 1/R[i, i], which is what the factor's diagonal holds
    for i in range(n_parents, n_members):
        product *= factor[upper(i, i)]
        if i == n_members - 1 or not _LEAST_PRODUCT < product < _GREATEST_PRODUCT:
            sums[-1] -= 2 * math.log(product)
            product = 1.0


@kernel
def _block_gradient(
    factor: Vector, white: Vector, n_parents: int, n_members: int, n_columns: int,
    columns: OutVector, transposed: OutVector, gradient: OutVector, weighted: OutMatrix,
) -> None:  # fmt: skip
    """Set `gradient` to G, the gradient of one block's terms for its covariance C, and `weighted` to UUᵀV.

    For one column r of V, G = ½(aaᵀ − a_N a_Nᵀ − UUᵀ), with a = C⁻¹r and a_N = C_N⁻¹r_N, padded with zeros. With
    u = a − a_N = UUᵀr and s = −(a + a_N)/2 that is −½(UUᵀ + suᵀ + usᵀ), in which nothing large cancels. Each further
    column adds its own suᵀ + usᵀ.

    One solve with R gives U and every s and u, since for z = R⁻ᵀr we have s = −R⁻¹(z_N, ½z_b) and u = R⁻¹(0, z_b).
    `factor` is R and `white` is Z. `columns` and `transposed` are scratch.
    """
    t = tile_count(n_members)
    n_own = n_members - n_parents
    own_columns(t, n_parents, n_own, n_own + 2 * n_columns, columns)
    for column in range(n_columns):
        z_start = entry(t, 0, column)
        s_start = entry(t, 0, n_own + column)
        u_start = entry(t, 0, n_own + n_columns + column)
        for i in range(n_parents):
            columns[s_start + 8 * i] = -white[z_start + 8 * i]
        for i in range(n_parents, n_members):
            columns[s_start + 8 * i] = -0.5 * white[z_start + 8 * i]
            columns[u_start + 8 * i] = white[z_start + 8 * i]

    solve(factor, t, columns, n_own + 2 * n_columns, n_parents, n_own)
    outer_products(columns, t, n_parents, n_own, n_columns, transposed, gradient)
    for column in range(n_columns):
        u_start = entry(t, 0, n_own + n_columns + column)
        for i in range(n_members):
            weighted[i, column] = columns[u_start + 8 * i]


@kernel
def _density_worker(
    problem: Problem, values: Matrix, next_task: OutIndex,
    sums: OutMatrix, by_task: OutMatrix, by_member: OutVector, weighted: OutMatrix,
) -> None:  # fmt: skip
    """Take tasks until none is left, and add their blocks' terms to the partial sums. Each thread runs this.

    `sums` has a row a task, for `_add_block`. `by_task` and `by_member` come from `new_gradients`. `weighted` gets each
    block's UUᵀV, with a row a member. If it has no rows, no gradient is computed.
    """
    members = problem[MEMBERS]
    table = problem[TABLE]
    n_columns = values.shape[1]
    with_gradient = len(weighted) > 0
    most_tiles, most_own, _ = survey(table)

    scratch = new_scratch(problem, most_tiles, with_gradient)
    factor = scratch[0]
    white = workspace(64 * most_tiles * tile_count(n_columns))
    columns_size = 64 * (most_tiles + 1) * tile_count(most_own + 2 * n_columns) if with_gradient else 0
    columns = workspace(columns_size)
    transposed = workspace(columns_size)
    gradient = workspace(upper(0, 8 * most_tiles) if with_gradient else 0)

    parents_only = False
    for _ in range(task_count(table)):
        task = take(next_task, 0)
        for k in task_blocks(table, task):
            start, n_parents, n_own = block_shape(table, k)
            n_members = n_parents + n_own
            t = tile_count(n_members)
            jitter = factor_block(problem, k, scratch, parents_only)
            if math.isnan(jitter):
                sums[task, -1] = np.inf
                break
            gather(values, members[start : start + n_members], t, white)
            solve_transposed(factor, t, white, n_columns)
            _add_block(factor, white, n_parents, n_members, n_columns, sums[task])
            if with_gradient:
                _block_gradient(
                    factor, white, n_parents, n_members, n_columns, columns, transposed, gradient, weighted[start:]
                )
                by_parameters = by_task[task % len(by_task)]  # given matrices share one row
                pull_back_block(problem, k, scratch, jitter, gradient, by_parameters, by_member)


@kernel
def quadratic_forms(
    problem: Problem, values: Matrix, with_gradient: bool
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return log|Q⁻¹|, VᵀQV and three gradients, for values V of shape (n, q).

    The log-determinant is +inf where there is no density. The gradients are those of −½ log|Q⁻¹| − ½ tr(VᵀQV) for the
    parameters, the nugget and V. They are empty unless `with_gradient`.
    """
    members = problem[MEMBERS]
    table = problem[TABLE]
    if len(values) != len(problem[SITES]):
        raise ValueError(
            "the value or mean of a BlockNNGP must have one entry for each site of its graph; use predict for new sites"
        )
    q = values.shape[1]
    sums = np.zeros((task_count(table), upper(0, 8 * tile_count(q)) + 1))
    if with_gradient:
        by_task, by_member = new_gradients(problem)
    else:
        by_task = np.zeros((0, 0))
        by_member = np.zeros(0)
    weighted = np.zeros((len(members) if with_gradient else 0, q))

    log_det = np.inf
    if in_domain(problem):
        log_det = 0.0
        next_task = np.zeros(1, np.int64)
        _, _, n_threads = survey(table)
        run_threads(n_threads, _density_worker, (problem, values, next_task, sums, by_task, by_member, weighted))

    # The partial sums are added in a fixed order, whichever threads made them.
    gram = np.zeros((q, q))
    for task in range(len(sums)):
        log_det += sums[task, -1]
        for j in range(q):
            for i in range(j + 1):
                gram[i, j] -= sums[task, upper(i, j)]
                gram[j, i] = gram[i, j]
    by_values = np.zeros((len(values) if with_gradient else 0, q))
    for i in range(len(weighted)):
        for column in range(q):
            by_values[members[i], column] -= weighted[i, column]
    if not with_gradient:
        return log_det, gram, np.zeros(0), np.zeros(0), by_values
    by_parameters, by_nugget = sum_gradients(problem, by_task, by_member)
    return log_det, gram, by_parameters, by_nugget, by_values


@kernel
def log_density(
    problem: Problem, residual: Vector, with_gradient: bool
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """Return log N(r | 0, Q⁻¹) = −½(log|Q⁻¹| + rᵀQr + n log 2π) for the residual r of shape (n,), and three gradients.

    The log density is never NaN: it is −inf instead. The gradients are for the parameters, the nugget and the residual.
    They are empty unless `with_gradient`.
    """
    n = len(residual)
    column = residual.reshape((n, 1))
    log_det, gram, by_parameters, by_nugget, by_values = quadratic_forms(problem, column, with_gradient)
    logp = -0.5 * (log_det + gram[0, 0] + n * math.log(2 * math.pi))
    if math.isnan(logp):
        logp = -np.inf
    return logp, by_parameters, by_nugget, by_values.reshape(len(by_values))
