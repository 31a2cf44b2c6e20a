"""Kriging of blocks of new sites from their parents."""

import math

import numpy as np

from pymc_blocknngp.process.numerics.blocks import (
    Problem,
    block_shape,
    factor_block,
    gather,
    in_domain,
    new_scratch,
    survey,
    task_blocks,
    task_count,
)
from pymc_blocknngp.process.numerics.compiled import Matrix, OutIndex, OutMatrix, OutVector, kernel
from pymc_blocknngp.process.numerics.dense import entry, solve_transposed, tile_count, upper, workspace
from pymc_blocknngp.process.numerics.threads import run_threads, take


@kernel
def _krige_blocks(
    problem: Problem, values: Matrix, next_task: OutIndex, means: OutMatrix, variances: OutVector
) -> None:
    """Do one thread's share of `krige`: take runs of blocks until none is left, and write their sites' results.

    Let R be the upper Cholesky factor of the covariance of a block's parents N and then its new sites. The new sites
    are given a vast variance in it, so that they do not inform each other. For a new site i:

    - the variance is C_ii − Σ_{j in N} R_ji²;
    - the mean is −R_ii z_i, where z solves Rᵀz = (v_N, 0) for the parents' values v_N.
    """
    _, members, table, _, _, _ = problem
    n_fitted, n_columns = values.shape
    most_tiles, _, _ = survey(table)
    for_gradient = False
    parents_only = True
    scratch = new_scratch(problem, most_tiles, for_gradient)
    factor, diagonal, _, _, _ = scratch
    whitened = workspace(64 * most_tiles * tile_count(n_columns))

    for _attempt in range(task_count(table)):
        for block in task_blocks(table, take(next_task, 0)):
            start, n_parents, n_new = block_shape(table, block)
            n_tiles = tile_count(n_parents + n_new)
            jitter = factor_block(problem, block, scratch, parents_only)
            if math.isnan(jitter):
                continue
            gather(values, members[start : start + n_parents], n_tiles, whitened)
            solve_transposed(factor, n_tiles, whitened, n_columns)
            for i in range(n_parents, n_parents + n_new):
                new_site = members[start + i] - n_fitted
                variance = diagonal[i]
                for j in range(n_parents):
                    variance -= factor[upper(j, i)] ** 2
                variances[new_site] = max(variance, 0.0)
                minus_pivot = -1 / factor[upper(i, i)]  # the factor's diagonal holds 1 / R_ii
                for column in range(n_columns):
                    means[new_site, column] = minus_pivot * whitened[entry(n_tiles, i, column)]


@kernel
def krige(problem: Problem, values: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Return the simple kriging means and variances of each new site u, given the values v at its block's parents N.

    The layout holds the n sites of `values`, shape (n, q), and then the m new ones. The means C_uN C_N⁻¹ v_N have
    shape (m, q), and the variances C_u − C_uN C_N⁻¹ C_Nu have shape (m,). NaN marks a block that failed to factorise.
    """
    sites, _, table, _, _, _ = problem
    n_new = len(sites) - len(values)
    means = np.full((n_new, values.shape[1]), np.nan)
    variances = np.full(n_new, np.nan)
    if in_domain(problem):
        _, _, n_threads = survey(table)
        next_task = np.zeros(1, np.int64)
        run_threads(n_threads, _krige_blocks, (problem, values, next_task, means, variances))
    return means, variances
