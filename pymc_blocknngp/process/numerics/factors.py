"""The blocks' factors U, with Q = Σ UUᵀ, and the maps between a field and white noise.

Block k's U has a row for each member and a column for each own site, and is stored row by row at
`table[k, FACTOR]`. Its own rows form an upper triangle, and Uᵀw = chol(F)⁻¹(w_b − B w_N).
"""

import math

import numpy as np
import scipy.sparse as sp

from pymc_blocknngp.process.graph.layout import FACTOR, Layout
from pymc_blocknngp.process.numerics.blocks import (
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
def _factor_work(problem: Problem, next_task: OutIndex, out: OutVector) -> None:
    table = problem[2]
    most, most_own, _ = survey(table)
    scratch, columns = new_scratch(problem, most, False), workspace(64 * most * tile_count(most_own))
    for _ in range(task_count(table)):
        for k in task_blocks(table, take(next_task, 0)):
            _, parents, own = block_shape(table, k)
            t, u = tile_count(parents + own), out[table[k, FACTOR] :]
            if math.isnan(factor_block(problem, k, scratch, False)):
                continue
            own_columns(t, parents, own, own, columns)
            solve(scratch[0], t, columns, own, parents, own)
            for i in range(parents + own):
                for j in range(own):
                    u[i * own + j] = columns[entry(t, i, j)]


@kernel
def block_factors(problem: Problem) -> np.ndarray:
    """Every block's U in one flat array; NaN where a block has none."""
    out = np.full(problem[2][-1, FACTOR], np.nan)
    if in_domain(problem):
        run_threads(survey(problem[2])[2], _factor_work, (problem, np.zeros(1, np.int64), out))
    return out


@kernel
def _pullback_work(
    problem: Problem, cotangent: Vector, next_task: OutIndex, by_task: OutMatrix, by_member: OutVector
) -> None:
    table = problem[2]
    most, most_own, _ = survey(table)
    scratch, gradient = new_scratch(problem, most, True), workspace(upper(0, 8 * most))
    wide = 64 * (most + 1) * tile_count(2 * most_own)
    columns, turned = workspace(wide), workspace(wide)
    for _ in range(task_count(table)):
        task = take(next_task, 0)
        for k in task_blocks(table, task):
            _, parents, own = block_shape(table, k)
            t, given = tile_count(parents + own), cotangent[table[k, FACTOR] :]
            jitter = factor_block(problem, k, scratch, False)
            if math.isnan(jitter):
                continue
            own_columns(t, parents, 0, 2 * own, columns)
            for i in range(parents + own):
                for j in range(own):
                    columns[entry(t, i, j)] = given[i * own + j]
            solve_transposed(scratch[0], t, columns, own)
            for j in range(own):
                columns[entry(t, parents + j, j)] *= 0.5
                for i in range(parents + j + 1, parents + own):
                    columns[entry(t, i, j)] = 0.0
                columns[entry(t, parents + j, own + j)] = 1.0
            solve(scratch[0], t, columns, 2 * own, parents, own)
            outer_products(columns, t, parents, 0, own, turned, gradient)
            pull_back_block(problem, k, scratch, jitter, gradient, by_task[task % len(by_task)], by_member)


@kernel
def factors_pullback(problem: Problem, cotangent: Vector) -> tuple[np.ndarray, np.ndarray]:
    """Carry a gradient Ū for the factors on to the parameters and the nugget.

    For each block C̄ = −½(VUᵀ + UVᵀ) with V = R⁻¹Φ(R⁻ᵀŪ). Φ keeps the upper triangle, halving its diagonal.
    """
    by_task, by_member = new_gradients(problem)
    if in_domain(problem):
        arguments = (problem, cotangent, np.zeros(1, np.int64), by_task, by_member)
        run_threads(survey(problem[2])[2], _pullback_work, arguments)
    return sum_gradients(problem, by_task, by_member)


@kernel
def colour(members: Index, table: Table, factors: Vector, white: Matrix) -> np.ndarray:
    """Fields w with Uᵀw = z in every block, for each row z of `white`. Sites in no block keep their z."""
    if white.shape[1] <= members.max():
        raise ValueError("a BlockNNGP needs one value for each site of its graph; use predict for new sites")
    fields, rest = white.copy(), np.empty(survey(table)[1])
    for k in range(len(table) - 1):
        start, parents, own = block_shape(table, k)
        for w in fields:
            for j in range(own):
                rest[j] = w[members[start + parents + j]]
            for i in range(parents + own):
                site, row = members[start + i], factors[table[k, FACTOR] + i * own :]
                if i >= parents:
                    w[site] = rest[i - parents] / row[i - parents]
                value = w[site]
                for j in range(own):
                    rest[j] -= row[j] * value
    return fields


@kernel
def colour_pullback(
    members: Index, table: Table, factors: Vector, fields: Matrix, cotangent: Matrix
) -> tuple[np.ndarray, np.ndarray]:
    """Carry a gradient for `colour`'s fields on to the factors and the white noise, last block first."""
    by_factors, by_white, solved = np.zeros(len(factors)), cotangent.copy(), np.empty(survey(table)[1])
    for k in range(len(table) - 2, -1, -1):
        start, parents, own = block_shape(table, k)
        for c in range(len(fields)):
            for i in range(parents + own - 1, -1, -1):
                site, first = members[start + i], max(0, i - parents + 1)
                row, out = factors[table[k, FACTOR] + i * own :], by_factors[table[k, FACTOR] + i * own :]
                rest = by_white[c, site]
                for j in range(first, own):
                    rest -= row[j] * solved[j]
                if i >= parents:
                    rest = solved[i - parents] = rest / row[i - parents]
                by_white[c, site] = rest
                for j in range(max(0, i - parents), own):
                    out[j] -= fields[c, site] * solved[j]
    return by_factors, by_white


@kernel
def _factor_positions(members: Index, table: Table) -> tuple[np.ndarray, np.ndarray]:
    own_site, member = np.empty(table[-1, FACTOR], np.int32), np.empty(table[-1, FACTOR], np.int32)
    for k in range(len(table) - 1):
        start, parents, own = block_shape(table, k)
        for i in range(parents + own):
            for j in range(own):
                own_site[table[k, FACTOR] + i * own + j] = members[start + parents + j]
                member[table[k, FACTOR] + i * own + j] = members[start + i]
    return own_site, member


def whitening_matrix(layout: Layout, factors: np.ndarray) -> sp.csr_matrix:
    """The sparse n × n matrix chol(F)⁻¹(I − B), whose rows are the columns of the blocks' U."""
    positions = _factor_positions(layout.members, layout.table)
    matrix = sp.csr_matrix((factors, positions), (len(layout.sites),) * 2)
    matrix.eliminate_zeros()
    return matrix
