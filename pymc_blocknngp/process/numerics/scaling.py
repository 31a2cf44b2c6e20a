"""Multiplying one block's covariance by scales, which follow the records in the parameters.

Column SCALING of the program says what they are: an sd for each site, which gives s_i C_ij s_j before the nugget is
added; or a variance for each block, which multiplies the nugget too.
"""

import numpy as np
from numba.extending import register_jitable

from pymc_blocknngp.process.numerics import tiles
from pymc_blocknngp.process.numerics.compiled import Index, OutVector, Vector, kernel
from pymc_blocknngp.process.numerics.dense import tile_count, upper

SCALING = 4
NONE, BY_SITE, BY_BLOCK = range(3)


@register_jitable
def scaling_of(program: np.ndarray) -> int:
    return program[0, SCALING] if len(program) else NONE


@kernel
def scale_all(t: int, factor: float, matrix: OutVector) -> None:
    for offset in range(0, upper(0, 8 * t), 64):
        tiles.store(matrix, offset, factor * tiles.load(matrix, offset))


@kernel
def scale_by_site(scales: Vector, rows: Index, matrix: OutVector) -> None:
    t = tile_count(len(rows))
    own = np.zeros(8 * t)
    for i in range(len(rows)):
        own[i] = scales[rows[i]]
    for j in range(t):
        for i in range(j + 1):
            outer = -1.0 * tiles.minus_inner(tiles.full(0.0), own, 8 * i, own, 8 * j, 1)
            tiles.store(matrix, upper(8 * i, 8 * j), outer * tiles.load(matrix, upper(8 * i, 8 * j)))


@kernel
def pull_back_scales(scales: Vector, rows: Index, unscaled: Vector, gradient: Vector, out: OutVector) -> None:
    """Each member's Σ_j (G_ij + G_ji) C_ij s_j."""
    t = tile_count(len(rows))
    own, sums = np.zeros(8 * t), np.zeros(64 * t)
    for i in range(len(rows)):
        own[i] = scales[rows[i]]
    ones = np.ones(8)
    for j in range(t):
        across = tiles.minus_inner(tiles.full(0.0), own, 8 * j, ones, 0, 1)
        for i in range(j + 1):
            product = tiles.load(gradient, upper(8 * i, 8 * j)) * tiles.load(unscaled, upper(8 * i, 8 * j))
            down = tiles.minus_inner(tiles.full(0.0), own, 8 * i, ones, 0, 1)
            tiles.store(sums, 64 * j, tiles.load(sums, 64 * j) - product * down)
            tiles.store(sums, 64 * i, tiles.load(sums, 64 * i) - tiles.transpose(product) * across)
    for i in range(len(rows)):
        for r in range(8):
            out[i] += sums[64 * (i // 8) + 8 * r + i % 8]
