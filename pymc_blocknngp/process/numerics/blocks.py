"""What every pass over the blocks shares: its input, its tasks, and one block's factorisation.

A pass takes the arrays of a `Layout` (sites, members, table), a covariance (program, parameters) and a nugget of length
1 or n. A block's members are its parents, followed by its own sites. For block k their joint covariance is C = RᵀR. It
is stored in tiles as `dense.py` describes, with t tiles a side.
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

# The input of a pass, and the names of its positions. A kernel's signature can hold only a plain tuple.
Problem = tuple[Matrix, Index, Table, Table, Vector, Vector]
SITES, MEMBERS, TABLE, PROGRAM, PARAMETERS, NUGGET = range(6)

# One thread's working memory: R, the diagonal of C, and the three arrays of `covariance_workspace`.
Scratch = tuple[OutVector, OutVector, OutVector, OutVector, OutVector]

# The blocks are cut into at most this many runs, called tasks. They do not depend on the number of threads, so sums
# over the blocks come out the same.
_MOST_TASKS = 256
_ENTRIES_PER_THREAD = 100_000  # covariance entries that repay the start of a thread


@register_jitable
def block_shape(table: np.ndarray, k: int) -> tuple[int, int, int]:
    """Return the position of block k's first member, and its numbers of parents and of own sites."""
    start = table[k, START]
    n_parents = table[k, PARENTS]
    n_own = table[k + 1, START] - start - n_parents
    return start, n_parents, n_own


@register_jitable
def factor_place(table: np.ndarray, k: int) -> tuple[int, int, int, int]:
    """Return block k's first entry among the factors, its first member, and its factor's two dimensions."""
    start, n_parents, n_own = block_shape(table, k)
    return table[k, FACTOR], start, n_parents + n_own, n_own


@register_jitable
def task_count(table: np.ndarray) -> int:
    """Return the number of tasks, the runs of consecutive blocks that threads take one at a time."""
    return min(len(table) - 1, _MOST_TASKS)


@register_jitable
def task_blocks(table: np.ndarray, task: int) -> range:
    """Return the blocks of a task. A task past the last has none, so every thread may ask `task_count` times."""
    n_blocks = len(table) - 1
    n_tasks = task_count(table)
    return range(task * n_blocks // n_tasks, min(task + 1, n_tasks) * n_blocks // n_tasks)


@kernel
def survey(table: Table) -> tuple[int, int, int]:
    """Return the most tiles a side of any block, the most own sites of any block, and the threads worth starting."""
    n_blocks = len(table) - 1
    most_members = 0
    most_own = 0
    n_entries = 0
    for k in range(n_blocks):
        n_members = table[k + 1, START] - table[k, START]
        most_members = max(most_members, n_members)
        most_own = max(most_own, n_members - table[k, PARENTS])
        n_entries += n_members * n_members // 2
    n_threads = max(1, min(n_entries // _ENTRIES_PER_THREAD, n_blocks))
    return tile_count(most_members), most_own, n_threads


@register_jitable
def first_scale(problem: Problem) -> int:
    """Return where the scales start among the parameters, if there are any: after the records, or given matrices."""
    program = problem[PROGRAM]
    if len(program) > 0:
        return len(program) * record_size(problem[SITES].shape[1])
    return problem[TABLE][-1, MATRIX]


@kernel
def in_domain(problem: Problem) -> bool:
    """Return whether the parameters are finite and the nugget is a variance. Wrong lengths raise a ValueError."""
    sites, _, table, program, parameters, nugget = problem
    if len(nugget) != 1 and len(nugget) != len(sites):
        raise ValueError("nugget must be a scalar or have one value for each site of the graph")
    n_scales = 0
    if scaling_of(program) == BY_SITE:
        n_scales = len(sites)
    elif scaling_of(program) == BY_BLOCK:
        n_scales = len(table) - 1
    if len(parameters) != first_scale(problem) + n_scales:
        raise ValueError("the parameters of cov_func have changed shape since BlockNNGP was created")
    is_valid = True
    for value in parameters:
        is_valid &= abs(value) < np.inf
    for value in nugget:
        is_valid &= 0 <= value < np.inf
    return is_valid


@kernel
def new_scratch(problem: Problem, t: int, for_gradient: bool) -> Scratch:
    """Return one thread's working memory, for blocks of up to t tiles a side."""
    program = problem[PROGRAM]
    n_dimensions = problem[SITES].shape[1]
    points, kept, tables = covariance_workspace(program, problem[PARAMETERS], n_dimensions, t, for_gradient)
    matrix = workspace(matrix_room(program, t))
    diagonal = workspace(8 * t)
    return matrix, diagonal, points, kept, tables


_KIND_COLUMN = 1  # of a program, which says what correlation function each factor has
# A squared exponential's least eigenvalue can be about the cube of its least conditional variance. So the eigenvalue is
# estimated when a conditional variance is under this share of the site's variance.
_SMALL_PIVOT = 1e-3
_LEAST_EIGENVALUE = 1e-13  # of the correlations; below it, a precision leaves the data's curvature no digits


@kernel
def _hides_singularity(program: Table, factor: Vector, diagonal: Vector, size: int) -> bool:
    """Return whether C is all but singular, although none of its pivots is tiny. Only a very smooth covariance can be.

    This is LINPACK's estimate (Cline, Moler, Stewart and Wilkinson 1979): solve Rᵀx = e, where eᵢ = ±√C[i, i] and each
    sign is chosen to make x large. Then |x|² ≈ 1 / λ_min, for the correlations of the first `size` members.
    """
    may_be_smooth = len(program) == 0  # nothing is known of given matrices
    for row in range(len(program)):
        kind = program[row, _KIND_COLUMN]
        if kind in (EXPQUAD, MATERN):
            may_be_smooth = True
    if not may_be_smooth:
        return False

    has_small_pivot = False
    for i in range(size):
        has_small_pivot |= _SMALL_PIVOT * diagonal[i] * factor[upper(i, i)] ** 2 > 1
    if not has_small_pivot:
        return False

    x = np.empty(size)
    squared_norm = 0.0
    for i in range(size):
        from_earlier = 0.0
        for j in range(i):
            from_earlier -= factor[upper(j, i)] * x[j]
        e_i = np.copysign(np.sqrt(diagonal[i]), from_earlier)
        x[i] = (from_earlier + e_i) * factor[upper(i, i)]
        squared_norm += x[i] ** 2
    return squared_norm * _LEAST_EIGENVALUE > 1


# A block is factored as it is unless some site's conditional variance falls under JITTER times its variance.
# Then the diagonal grows by that share, and a hundredfold more at each of two further tries.
JITTER = 1e-10
_JITTER_GROWTH = 100
_TRIES = 4
_VAST_VARIANCE = 1e100  # a site with this variance tells the later ones nothing


@kernel
def factor_block(problem: Problem, k: int, scratch: Scratch, parents_only: bool) -> float:
    """Leave block k's R in the scratch, and return the jitter that it took, or NaN if none was enough.

    RᵀR is the members' covariance with its scales and nugget, and with its diagonal multiplied by 1 + jitter. The
    scratch also gets that diagonal without the jitter.

    With `parents_only` the block's own sites get a vast variance. They then do not inform each other, and
    the parents' rows of R hold all that kriging needs.
    """
    sites, members, table, program, parameters, nugget = problem
    matrix, diagonal, points, kept, tables = scratch
    rows = members[table[k, START] : table[k + 1, START]]
    n_members = len(rows)
    t = tile_count(n_members)
    n_factored = table[k, PARENTS] if parents_only else n_members
    scaling = scaling_of(program)
    scales = parameters[first_scale(problem) :]
    block_scale = scales[k] if scaling == BY_BLOCK else 1.0

    jitter = 0.0
    for _ in range(_TRIES):
        # A failed try has overwritten the covariance, so every try makes it anew.
        if len(program) > 0:
            fill(sites, rows, program, parameters, tables, points, kept, matrix)
        else:
            copy_given(parameters[table[k, MATRIX] :], table[k, STRIDE], n_members, matrix)
        if scaling == BY_SITE:
            scale_by_site(scales, rows, matrix)
        elif scaling == BY_BLOCK:
            scale_all(t, block_scale, matrix)
        for i in range(n_members):
            nugget_index = rows[i] if len(nugget) > 1 else 0
            diagonal[i] = matrix[upper(i, i)] + block_scale * nugget[nugget_index]
            matrix[upper(i, i)] = diagonal[i] * (1 + jitter) if i < n_factored else _VAST_VARIANCE

        # The identity pads the matrix to whole tiles.
        for column in range(n_members, 8 * t):
            for row in range(column):
                matrix[upper(row, column)] = 0.0
            matrix[upper(column, column)] = 1.0
        cholesky(matrix, t)

        # Each conditional variance R[i, i]² must exceed a share of the site's variance. The matrix holds 1/R[i, i].
        has_jitter = jitter != 0
        least_share = 0.5 * jitter if has_jitter else JITTER
        is_sound = True
        for i in range(n_factored):
            is_sound &= 0 < least_share * diagonal[i] * matrix[upper(i, i)] ** 2 < 1
        if is_sound and (has_jitter or not _hides_singularity(program, matrix, diagonal, n_factored)):
            return jitter
        jitter = _JITTER_GROWTH * jitter if has_jitter else JITTER
    return np.nan


@kernel
def pull_back_block(
    problem: Problem, k: int, scratch: Scratch, jitter: float,
    gradient: OutVector, by_parameters: OutVector, by_member: OutVector,
) -> None:  # fmt: skip
    """Carry a gradient for block k's covariance on to the parameters and to each member's nugget and scale.

    This is the chain rule through the steps by which `factor_block` made the covariance, in reverse. `gradient` is laid
    out as `dense.outer_products` leaves it. The results go to arrays from `new_gradients`, of which `by_parameters` is
    one row. Both `gradient` and the R in the scratch are overwritten.
    """
    sites, members, table, program, parameters, nugget = problem
    start = table[k, START]
    n_members = table[k + 1, START] - start
    t = tile_count(n_members)
    rows = members[start : start + n_members]
    scales = parameters[first_scale(problem) :]

    if scaling_of(program) == BY_BLOCK:
        scale_all(t, scales[k], gradient)
    for i in range(n_members):
        gradient[upper(i, i)] *= 1 + jitter
        nugget_slot = start + i if len(nugget) > 1 else k
        by_member[nugget_slot] += gradient[upper(i, i)]

    if len(program) > 0:
        matrix, _, points, kept, tables = scratch
        if scaling_of(program) == BY_SITE:
            # R is no longer needed, so the unscaled covariance takes its place.
            fill(sites, rows, program, parameters, tables, points, kept[:0], matrix)
            first_scale_slot = len(by_member) - len(members)
            pull_back_scales(scales, rows, matrix, gradient, by_member[first_scale_slot + start :])
            scale_by_site(scales, rows, gradient)
        contract(t, sites.shape[1], program, parameters, points, kept, gradient, matrix, by_parameters)
    else:
        return_given(gradient, table[k, STRIDE], n_members, by_parameters[table[k, MATRIX] :])


@register_jitable
def _nugget_slot_count(problem: Problem) -> int:
    """Return how many partial sums the nugget's gradient has: one a member, or one a block if all sites share a nugget.

    The second case saves memory, because at a million sites fresh pages cost more than the sums.
    """
    if len(problem[NUGGET]) > 1:
        return len(problem[MEMBERS])
    return len(problem[TABLE]) - 1


@kernel
def new_gradients(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Return zeros for the partial sums of `pull_back_block`, arranged so that no two threads write to one entry.

    The first array is for the parameters before the scales, and has a row a task. Given matrices never overlap, so they
    need only one row. The second has the nugget's slots, and then a slot a member if each site has a scale.
    """
    program = problem[PROGRAM]
    n_rows = task_count(problem[TABLE]) if len(program) > 0 else 1
    n_slots = _nugget_slot_count(problem)
    if scaling_of(program) == BY_SITE:
        n_slots += len(problem[MEMBERS])
    return np.zeros((n_rows, first_scale(problem))), np.zeros(n_slots)


@kernel
def sum_gradients(problem: Problem, by_task: Matrix, by_member: Vector) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradients for the parameters and the nugget, by adding up `new_gradients`' arrays in a fixed order."""
    members = problem[MEMBERS]
    nugget = problem[NUGGET]
    by_parameters = np.zeros(len(problem[PARAMETERS]))
    by_nugget = np.zeros(len(nugget))
    n_before_scales = by_task.shape[1]
    n_nugget_slots = _nugget_slot_count(problem)

    for task in range(len(by_task)):
        for i in range(n_before_scales):
            by_parameters[i] += by_task[task, i]
    for i in range(n_nugget_slots):
        nugget_index = members[i] if len(nugget) > 1 else 0
        by_nugget[nugget_index] += by_member[i]
    for i in range(len(by_member) - n_nugget_slots):
        by_parameters[n_before_scales + members[i]] += by_member[n_nugget_slots + i]
    return by_parameters, by_nugget


@kernel
def gather(values: Matrix, rows: Index, t: int, out: OutVector) -> None:
    """Copy `values[rows]` into panels of 8·t rows, padded with zeros."""
    n_columns = values.shape[1]
    for i in range(64 * t * tile_count(n_columns)):
        out[i] = 0.0
    for panel in range(tile_count(n_columns)):
        for column in range(min(8, n_columns - 8 * panel)):
            for i in range(len(rows)):
                out[64 * t * panel + 8 * i + column] = values[rows[i], 8 * panel + column]


@kernel
def own_columns(t: int, n_parents: int, n_own: int, n_columns: int, out: OutVector) -> None:
    """Clear `n_columns` columns of 8·t rows, and set the first `n_own` to E.

    E is the identity's columns for the block's own sites, so that the block's factor is U = R⁻¹E.
    """
    for i in range(64 * t * tile_count(n_columns)):
        out[i] = 0.0
    for j in range(n_own):
        out[entry(t, n_parents + j, j)] = 1.0
