"""Multiplying one block's covariance by scales, which follow the factors' records in the parameters.

Column SCALING of the program says what the scales are:

    NONE       there are none.
    BY_SITE    an sd s_i for each site, which gives s_i C_ij s_j before the nugget is added.
    BY_BLOCK   a variance for each block, which multiplies the nugget too.

The matrices are symmetric, have t tiles of 8 × 8 a side, and are stored as `dense.upper` says.
"""

import numpy as np
from numba.extending import register_jitable

from pymc_blocknngp.process.numerics import tiles
from pymc_blocknngp.process.numerics.compiled import Index, OutVector, Vector, kernel
from pymc_blocknngp.process.numerics.covariance_program import SCALING
from pymc_blocknngp.process.numerics.dense import tile_count, upper

NONE, BY_SITE, BY_BLOCK = range(3)


@register_jitable
def scaling_of(program: np.ndarray) -> int:
    """Return NONE, BY_SITE or BY_BLOCK. On the general path any scales are already in the matrices."""
    if len(program) == 0:
        return NONE
    return program[0, SCALING]


@kernel
def scale_all(t: int, factor: float, matrix: OutVector) -> None:
    """Multiply every entry of `matrix` by `factor`, in place."""
    for offset in range(0, upper(0, 8 * t), 64):
        tiles.store(matrix, offset, factor * tiles.load(matrix, offset))


@kernel
def scale_by_site(scales: Vector, rows: Index, matrix: OutVector) -> None:
    """Replace each entry C_ij of `matrix` by s_i C_ij s_j, where s is `scales[rows]`."""
    t = tile_count(len(rows))
    block_scales = np.zeros(8 * t)
    for i in range(len(rows)):
        block_scales[i] = scales[rows[i]]

    for j in range(t):
        for i in range(j + 1):
            # With a depth of one, `minus_inner` subtracts the outer product of two runs of eight scales.
            outer = -1.0 * tiles.minus_inner(tiles.full(0.0), block_scales, 8 * i, block_scales, 8 * j, 1)
            offset = upper(8 * i, 8 * j)
            tiles.store(matrix, offset, outer * tiles.load(matrix, offset))


@kernel
def pull_back_scales(scales: Vector, rows: Index, unscaled: Vector, gradient: Vector, out: OutVector) -> None:
    """Add the gradient for each member's scale, Σ_j (G_ij + G_ji) C_ij s_j, to `out[i]`.

    C is the `unscaled` covariance, s is `scales[rows]`, and G is the `gradient` with respect to s_i C_ij s_j.
    """
    t = tile_count(len(rows))
    block_scales = np.zeros(8 * t)
    sums = np.zeros(64 * t)  # a tile for every eight members, in which each member's column adds up to its result
    for i in range(len(rows)):
        block_scales[i] = scales[rows[i]]

    ones = np.ones(8)
    for j in range(t):
        # Row r of this tile is filled with minus the scale of member 8j + r.
        minus_scales_j = tiles.minus_inner(tiles.full(0.0), block_scales, 8 * j, ones, 0, 1)
        for i in range(j + 1):
            offset = upper(8 * i, 8 * j)
            product = tiles.load(gradient, offset) * tiles.load(unscaled, offset)
            minus_scales_i = tiles.minus_inner(tiles.full(0.0), block_scales, 8 * i, ones, 0, 1)
            tiles.store(sums, 64 * j, tiles.load(sums, 64 * j) - product * minus_scales_i)
            tiles.store(sums, 64 * i, tiles.load(sums, 64 * i) - tiles.transpose(product) * minus_scales_j)

    for i in range(len(rows)):
        for row in range(8):
            out[i] += sums[64 * (i // 8) + 8 * row + i % 8]
