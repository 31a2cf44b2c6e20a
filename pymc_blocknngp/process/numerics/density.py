"""The block-NNGP density and its gradient, in one pass that keeps each block in cache."""

import math

import numpy as np

from pymc_blocknngp.process.numerics import tiles
from pymc_blocknngp.process.numerics.blocks import (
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


@kernel
def _add_block(factor: Vector, white: Vector, parents: int, size: int, count: int, sums: OutVector) -> None:
    """Subtract the own rows' ZᵀZ from the tiles in `sums`, and add log|F| to its last entry."""
    t = tile_count(size)
    for j in range(tile_count(count)):
        for i in range(j + 1):
            tile = tiles.load(sums, upper(8 * i, 8 * j))
            left, right = entry(t, parents, 8 * i), entry(t, parents, 8 * j)
            tile = tiles.minus_inner(tile, white, left, white, right, size - parents)
            tiles.store(sums, upper(8 * i, 8 * j), tile)
    product = 1.0
    for i in range(parents, size):  # one logarithm for many sites
        product *= factor[upper(i, i)]
        if i == size - 1 or not 1e-100 < product < 1e100:
            sums[-1] -= 2 * math.log(product)
            product = 1.0


@kernel
def _block_gradient(
    factor: Vector, white: Vector, parents: int, size: int, count: int, columns: OutVector, turned: OutVector,
    gradient: OutVector, weighted: OutMatrix,
) -> None:  # fmt: skip
    """G = ½(aaᵀ − a_N a_Nᵀ − UUᵀ) summed over the values r, with a = C⁻¹r and a_N = Pr; `weighted` = UUᵀr.

    With u = a − a_N and s = −(a + a_N)/2 that is −½(UUᵀ + suᵀ + usᵀ), in which nothing large cancels.
    """
    t, own = tile_count(size), size - parents
    own_columns(t, parents, own, own + 2 * count, columns)
    for c in range(count):
        source, s, u = entry(t, 0, c), entry(t, 0, own + c), entry(t, 0, own + count + c)
        for i in range(parents):
            columns[s + 8 * i] = -white[source + 8 * i]
        for i in range(parents, size):
            columns[s + 8 * i] = -0.5 * white[source + 8 * i]
            columns[u + 8 * i] = white[source + 8 * i]
    solve(factor, t, columns, own + 2 * count, parents, own)
    outer_products(columns, t, parents, own, count, turned, gradient)
    for c in range(count):
        u = entry(t, 0, own + count + c)
        for i in range(size):
            weighted[i, c] = columns[u + 8 * i]


@kernel
def _work(
    problem: Problem, values: Matrix, next_task: OutIndex, sums: OutMatrix, by_task: OutMatrix,
    by_member: OutVector, weighted: OutMatrix,
) -> None:  # fmt: skip
    members, table, count = problem[1], problem[2], values.shape[1]
    with_gradient = len(weighted) > 0
    most, most_own, _ = survey(table)
    scratch, white = new_scratch(problem, most, with_gradient), workspace(64 * most * tile_count(count))
    wide = 64 * (most + 1) * tile_count(most_own + 2 * count) if with_gradient else 0
    columns, turned = workspace(wide), workspace(wide)
    gradient = workspace(upper(0, 8 * most) if with_gradient else 0)

    for _ in range(task_count(table)):
        task = take(next_task, 0)
        for k in task_blocks(table, task):
            start, parents, own = block_shape(table, k)
            size = parents + own
            jitter = factor_block(problem, k, scratch, False)
            if math.isnan(jitter):
                sums[task, -1] = np.inf
                break
            gather(values, members[start : start + size], tile_count(size), white)
            solve_transposed(scratch[0], tile_count(size), white, count)
            _add_block(scratch[0], white, parents, size, count, sums[task])
            if with_gradient:
                out = weighted[start:]
                _block_gradient(scratch[0], white, parents, size, count, columns, turned, gradient, out)
                pull_back_block(problem, k, scratch, jitter, gradient, by_task[task % len(by_task)], by_member)


@kernel
def quadratic_forms(
    problem: Problem, values: Matrix, with_gradient: bool
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """log|Q⁻¹| and VᵀQV for values V of shape (n, q); the first is +inf where there is no density.

    Then, if `with_gradient`, the gradient of −½ log|Q⁻¹| − ½ tr(VᵀQV) for the parameters, the nugget and V.
    """
    sites, members, table = problem[0], problem[1], problem[2]
    if len(values) != len(sites):
        raise ValueError(
            "the value or mean of a BlockNNGP must have one entry for each site of its graph; use predict for new sites"
        )
    count = values.shape[1]
    sums = np.zeros((task_count(table), upper(0, 8 * tile_count(count)) + 1))
    by_task, by_member = new_gradients(problem) if with_gradient else (np.zeros((0, 0)), np.zeros(0))
    weighted = np.zeros((len(members) if with_gradient else 0, count))
    log_det = np.inf
    if in_domain(problem):
        log_det = 0.0
        arguments = (problem, values, np.zeros(1, np.int64), sums, by_task, by_member, weighted)
        run_threads(survey(table)[2], _work, arguments)

    gram = np.zeros((count, count))
    for task in range(len(sums)):
        log_det += sums[task, -1]
        for j in range(count):
            for i in range(j + 1):
                gram[i, j] -= sums[task, upper(i, j)]
                gram[j, i] = gram[i, j]
    by_values = np.zeros((len(values) if with_gradient else 0, count))
    for i in range(len(weighted)):
        for c in range(count):
            by_values[members[i], c] -= weighted[i, c]
    if not with_gradient:
        return log_det, gram, np.zeros(0), np.zeros(0), by_values
    by_parameters, by_nugget = sum_gradients(problem, by_task, by_member)
    return log_det, gram, by_parameters, by_nugget, by_values


@kernel
def log_density(
    problem: Problem, residual: Vector, with_gradient: bool
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """log N(residual | 0, Q⁻¹), never NaN, and its gradient for the parameters, nugget and residual."""
    n = len(residual)
    log_det, gram, by_parameters, by_nugget, by_values = quadratic_forms(
        problem, residual.reshape((n, 1)), with_gradient
    )
    logp = -0.5 * (log_det + gram[0, 0] + n * math.log(2 * math.pi))
    return -np.inf if math.isnan(logp) else logp, by_parameters, by_nugget, by_values.reshape(len(by_values))
