"""The covariance matrices of blocks of two sites."""

import numpy as np

from pymc_blocknngp.process.graph.layout import MATRIX, START, STRIDE
from pymc_blocknngp.process.numerics.blocks import Problem, first_scale, in_domain
from pymc_blocknngp.process.numerics.compiled import kernel
from pymc_blocknngp.process.numerics.covariance import copy_given, covariance_workspace, fill, matrix_room
from pymc_blocknngp.process.numerics.dense import upper, workspace
from pymc_blocknngp.process.numerics.scaling import BY_SITE, scale_by_site, scaling_of


@kernel
def pair_entries(problem: Problem) -> np.ndarray:
    """Return the rows C(a, b), C(a, a) and C(b, b), shape (3, blocks), for a layout whose blocks are pairs (a, b).

    Neither the nugget nor a block's local variance is included. All is NaN for parameters outside their domain.
    """
    sites, members, table, program, parameters, _ = problem
    n_pairs = len(table) - 1
    entries = np.full((3, n_pairs), np.nan)
    if not in_domain(problem):
        return entries

    n_tiles = 1
    points, kept, tables = covariance_workspace(program, parameters, sites.shape[1], n_tiles, False)
    matrix = workspace(matrix_room(program, n_tiles))
    scales = parameters[first_scale(problem) :]
    for pair in range(n_pairs):
        rows = members[table[pair, START] : table[pair + 1, START]]
        if len(program) > 0:
            fill(sites, rows, program, parameters, tables, points, kept, matrix)
        else:
            copy_given(parameters[table[pair, MATRIX] :], table[pair, STRIDE], len(rows), matrix)
        if scaling_of(program) == BY_SITE:
            scale_by_site(scales, rows, matrix)
        entries[0, pair] = matrix[upper(0, 1)]
        entries[1, pair] = matrix[upper(0, 0)]
        entries[2, pair] = matrix[upper(1, 1)]
    return entries
