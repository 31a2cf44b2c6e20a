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
def _work(problem: Problem, values: Matrix, next_task: OutIndex, means: OutMatrix, variances: OutVector) -> None:
    members, table, count = problem[1], problem[2], values.shape[1]
    most = survey(table)[0]
    scratch, columns = new_scratch(problem, most, False), workspace(64 * most * tile_count(count))
    factor, diagonal = scratch[0], scratch[1]
    for _ in range(task_count(table)):
        for k in task_blocks(table, take(next_task, 0)):
            start, parents, own = block_shape(table, k)
            t = tile_count(parents + own)
            if math.isnan(factor_block(problem, k, scratch, True)):
                continue
            # Whitening (values, 0) leaves −mean / R[i, i] in the row of each new site.
            gather(values, members[start : start + parents], t, columns)
            solve_transposed(factor, t, columns, count)
            for i in range(parents, parents + own):
                site, variance, scale = members[start + i] - len(values), diagonal[i], -1 / factor[upper(i, i)]
                for j in range(parents):
                    variance -= factor[upper(j, i)] ** 2
                variances[site] = max(variance, 0.0)
                for c in range(count):
                    means[site, c] = scale * columns[entry(t, i, c)]


@kernel
def krige(problem: Problem, values: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Means C_uN C_N⁻¹ v_N, shape (m, q), and variances C_u − C_uN C_N⁻¹ C_Nu, shape (m,).

    The layout holds the n sites of `values` (n, q), then the m new ones. NaN marks a failed block.
    """
    new = len(problem[0]) - len(values)
    means, variances = np.full((new, values.shape[1]), np.nan), np.full(new, np.nan)
    if in_domain(problem):
        run_threads(survey(problem[2])[2], _work, (problem, values, np.zeros(1, np.int64), means, variances))
    return means, variances
