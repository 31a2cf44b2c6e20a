"""What every pass over the blocks shares: its input, its tasks, and one block's factorisation.

A pass takes the arrays of a `Layout` (sites, members, table), a covariance (program, parameters) and a
nugget of length 1 or n. For block k the joint covariance of its parents, then its own sites, is RᵀR.
"""

import numpy as np
from numba.extending import register_jitable

from pymc_blocknngp.process.graph.layout import FACTOR, MATRIX, PARENTS, START, STRIDE
from pymc_blocknngp.process.numerics.compiled import Index, Matrix, OutVector, Table, Vector, kernel
from pymc_blocknngp.process.numerics.covariance import (
    EXPQUAD,
    MATERN,
    contract,
    copy_given,
    covariance_workspace,
    fill,
    matrix_room,
    record_size,
    return_given,
)
from pymc_blocknngp.process.numerics.dense import cholesky, entry, tile_count, upper, workspace
from pymc_blocknngp.process.numerics.scaling import (
    BY_BLOCK,
    BY_SITE,
    pull_back_scales,
    scale_all,
    scale_by_site,
    scaling_of,
)

Problem = tuple[Matrix, Index, Table, Table, Vector, Vector]
Scratch = tuple[OutVector, OutVector, OutVector, OutVector, OutVector]  # R, C's diagonal, and `covariance_workspace`

# A block is factored as it is unless some site's conditional variance falls under JITTER times its own.
# Then the diagonal grows by that share, and a hundredfold more at each of two further tries.
JITTER = 1e-10
_SMALL_PIVOT = 1e-3  # a squared exponential's least eigenvalue can be about the cube of its least conditional variance
_LEAST_EIGENVALUE = 1e-13  # of the correlations; below it, a precision leaves the data's curvature no digits
_TASKS = 256
_WORK_A_THREAD = 100_000  # covariance entries that repay the start of a thread


@register_jitable
def block_shape(table: np.ndarray, k: int) -> tuple[int, int, int]:
    """Block k's first member, and its numbers of parents and of own sites."""
    return table[k, START], table[k, PARENTS], table[k + 1, START] - table[k, START] - table[k, PARENTS]


@register_jitable
def factor_place(table: np.ndarray, k: int) -> tuple[int, int, int, int]:
    """Block k's first entry among the factors and its first member, and its factor's numbers of rows and columns."""
    start, parents, own = block_shape(table, k)
    return table[k, FACTOR], start, parents + own, own


@register_jitable
def task_count(table: np.ndarray) -> int:
    """Blocks are cut into runs that do not depend on the threads, so sums come out the same."""
    return min(len(table) - 1, _TASKS)


@register_jitable
def task_blocks(table: np.ndarray, task: int) -> range:
    """A task past the last has none, so every thread may ask `task_count` times."""
    blocks, tasks = len(table) - 1, task_count(table)
    return range(task * blocks // tasks, min(task + 1, tasks) * blocks // tasks)


@kernel
def survey(table: Table) -> tuple[int, int, int]:
    """The most tiles a side, the most own sites of any block, and the threads worth starting."""
    largest = most_own = work = 0
    for k in range(len(table) - 1):
        size = table[k + 1, START] - table[k, START]
        largest, most_own = max(largest, size), max(most_own, size - table[k, PARENTS])
        work += size * size // 2
    return tile_count(largest), most_own, max(1, min(work // _WORK_A_THREAD, len(table) - 1))


@register_jitable
def first_scale(problem: Problem) -> int:
    """Where the parameters' scales start, if they have any."""
    table, program = problem[2], problem[3]
    return len(program) * record_size(problem[0].shape[1]) if len(program) else table[-1, MATRIX]


@kernel
def in_domain(problem: Problem) -> bool:
    """Whether the parameters are finite and the nugget is a variance. Wrong lengths raise."""
    sites, _, table, program, parameters, nugget = problem
    if len(nugget) != 1 and len(nugget) != len(sites):
        raise ValueError("nugget must be a scalar or have one value for each site of the graph")
    if len(parameters) != first_scale(problem) + (0, len(sites), len(table) - 1)[scaling_of(program)]:
        raise ValueError("the parameters of cov_func have changed shape since BlockNNGP was created")
    valid = True
    for value in parameters:
        valid &= abs(value) < np.inf
    for value in nugget:
        valid &= 0 <= value < np.inf
    return valid


@kernel
def new_scratch(problem: Problem, t: int, for_gradient: bool) -> Scratch:
    points, kept, tables = covariance_workspace(problem[3], problem[4], problem[0].shape[1], t, for_gradient)
    return workspace(matrix_room(problem[3], t)), workspace(8 * t), points, kept, tables


@kernel
def _hides_singularity(program: Table, factor: Vector, diagonal: Vector, size: int) -> bool:
    """Whether the matrix is all but singular, although none of its pivots is tiny. Only a very smooth kernel can be.

    This is LINPACK's estimate: solve Rᵀx = e, with each sign of e chosen to make x large. Then |x|² ≈ 1 / λ_min.
    """
    is_smooth, has_small_pivot = len(program) == 0, False
    for f in range(len(program)):
        is_smooth |= program[f, 1] == EXPQUAD or program[f, 1] == MATERN
    for i in range(size if is_smooth else 0):
        has_small_pivot |= _SMALL_PIVOT * diagonal[i] * factor[upper(i, i)] ** 2 > 1
    if not has_small_pivot:
        return False
    x, squared_norm = np.empty(size), 0.0
    for i in range(size):
        known = 0.0
        for j in range(i):
            known -= factor[upper(j, i)] * x[j]
        x[i] = (known + np.copysign(np.sqrt(diagonal[i]), known)) * factor[upper(i, i)]
        squared_norm += x[i] ** 2
    return squared_norm * _LEAST_EIGENVALUE > 1


@kernel
def factor_block(problem: Problem, k: int, scratch: Scratch, parents_only: bool) -> float:
    """Leave block k's R in the scratch, and return the jitter that it took, or NaN if none was enough.

    With `parents_only` the own sites get a vast variance. They then do not inform each other, and
    the parents' rows of R hold all that kriging needs.
    """
    sites, members, table, program, parameters, nugget = problem
    matrix, diagonal, points, kept, tables = scratch
    rows = members[table[k, START] : table[k + 1, START]]
    size, t = len(rows), tile_count(len(rows))
    factored = table[k, PARENTS] if parents_only else size
    jitter, scaling, scales = 0.0, scaling_of(program), parameters[first_scale(problem) :]
    factor = scales[k] if scaling == BY_BLOCK else 1.0
    for _ in range(4):
        if len(program):
            fill(sites, rows, program, parameters, tables, points, kept, matrix)
        else:
            copy_given(parameters[table[k, MATRIX] :], table[k, STRIDE], size, matrix)
        if scaling == BY_SITE:
            scale_by_site(scales, rows, matrix)
        elif scaling == BY_BLOCK:
            scale_all(t, factor, matrix)
        for i in range(size):
            diagonal[i] = matrix[upper(i, i)] + factor * nugget[rows[i] if len(nugget) > 1 else 0]
            matrix[upper(i, i)] = diagonal[i] * (1 + jitter) if i < factored else 1e100
        for column in range(size, 8 * t):
            for row in range(column):
                matrix[upper(row, column)] = 0.0
            matrix[upper(column, column)] = 1.0
        cholesky(matrix, t)

        floor, sound = 0.5 * jitter if jitter else JITTER, True
        for i in range(factored):
            sound &= 0 < floor * diagonal[i] * matrix[upper(i, i)] ** 2 < 1
        if sound and (jitter or not _hides_singularity(program, matrix, diagonal, factored)):
            return jitter
        jitter = 100 * jitter if jitter else JITTER
    return np.nan


@kernel
def pull_back_block(
    problem: Problem, k: int, scratch: Scratch, jitter: float, gradient: OutVector, by_parameters: OutVector,
    by_member: OutVector,
) -> None:  # fmt: skip
    """Carry a gradient for block k's covariance on to the parameters and to each member's nugget and scale."""
    sites, members, table, program, parameters, nugget = problem
    start, size = table[k, START], table[k + 1, START] - table[k, START]
    rows, scales = members[start : start + size], parameters[first_scale(problem) :]
    if scaling_of(program) == BY_BLOCK:
        scale_all(tile_count(size), scales[k], gradient)
    for i in range(size):
        gradient[upper(i, i)] *= 1 + jitter
        by_member[start + i if len(nugget) > 1 else k] += gradient[upper(i, i)]
    if len(program):
        matrix, _, points, kept, tables = scratch
        if scaling_of(program) == BY_SITE:
            fill(sites, rows, program, parameters, tables, points, kept[:0], matrix)  # R is no longer needed
            pull_back_scales(scales, rows, matrix, gradient, by_member[len(by_member) - len(members) + start :])
            scale_by_site(scales, rows, gradient)
        contract(tile_count(size), sites.shape[1], program, parameters, points, kept, gradient, matrix, by_parameters)
    else:
        return_given(gradient, table[k, STRIDE], size, by_parameters[table[k, MATRIX] :])


@kernel
def new_gradients(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Zeros for `pull_back_block`: a row a task (given matrices never overlap), and a value a member, or two.

    One nugget for all sites needs only a value a block. At a million sites fresh pages cost more than the sums.
    """
    _, members, table, program, _, nugget = problem
    count = (len(members) if len(nugget) > 1 else len(table) - 1) + len(members) * (scaling_of(program) == BY_SITE)
    return np.zeros((task_count(table) if len(program) else 1, first_scale(problem))), np.zeros(count)


@kernel
def sum_gradients(problem: Problem, by_task: Matrix, by_member: Vector) -> tuple[np.ndarray, np.ndarray]:
    """The gradients for the parameters and the nugget, summed in a fixed order."""
    members, nugget = problem[1], problem[5]
    by_parameters, by_nugget = np.zeros(len(problem[4])), np.zeros(len(nugget))
    count = len(members) if len(nugget) > 1 else len(problem[2]) - 1
    for task in range(len(by_task)):
        for i in range(by_task.shape[1]):
            by_parameters[i] += by_task[task, i]
    for i in range(count):
        by_nugget[members[i] if len(nugget) > 1 else 0] += by_member[i]
    for i in range(len(by_member) - count):
        by_parameters[by_task.shape[1] + members[i]] += by_member[count + i]
    return by_parameters, by_nugget


@kernel
def gather(values: Matrix, rows: Index, t: int, out: OutVector) -> None:
    """Copy `values[rows]` into panels of 8·t rows, padded with zeros."""
    count = values.shape[1]
    for i in range(64 * t * tile_count(count)):
        out[i] = 0.0
    for panel in range(tile_count(count)):
        for c in range(min(8, count - 8 * panel)):
            for i in range(len(rows)):
                out[64 * t * panel + 8 * i + c] = values[rows[i], 8 * panel + c]


@kernel
def own_columns(t: int, parents: int, own: int, count: int, out: OutVector) -> None:
    """Clear `count` columns, and set the first to E, the identity's columns for the own sites: U = R⁻¹E."""
    for i in range(64 * t * tile_count(count)):
        out[i] = 0.0
    for j in range(own):
        out[entry(t, parents + j, j)] = 1.0
