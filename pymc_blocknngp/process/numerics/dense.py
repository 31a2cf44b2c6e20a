"""Cholesky factorisation and solves for one block's matrix, in tiles.

Matrices are stored in panels of 8 columns, each row by row, so that both sides of a product are read in
order. With t tiles a side, a rectangular matrix has panel j at 64·t·j. A symmetric or upper triangular
one keeps only the tiles down to the diagonal, and has panel j at 32·j·(j + 1).
"""

import numpy as np
from numba.extending import register_jitable

from pymc_blocknngp.process.numerics import tiles
from pymc_blocknngp.process.numerics.compiled import OutVector, Vector, kernel

_CACHED, _BAND = 64, 8  # in tiles


@register_jitable
def tile_count(size: int) -> int:
    return (size + 7) >> 3


@register_jitable
def upper(row: int, column: int) -> int:
    """Where an entry of a symmetric or triangular matrix is stored."""
    return 32 * (column >> 3) * ((column >> 3) + 1) + 8 * row + (column & 7)


@register_jitable
def entry(t: int, row: int, column: int) -> int:
    """Where an entry of a rectangular matrix with 8·t rows is stored."""
    return 64 * t * (column >> 3) + 8 * row + (column & 7)


@kernel
def workspace(size: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no row of a tile straddles two."""
    memory = np.zeros(size + 8)
    skip = (-np.int64(memory.ctypes.data) >> 3) & 7
    return memory[skip : skip + size]


@kernel
def cholesky(matrix: OutVector, t: int) -> None:
    """Overwrite C with the upper triangular R for which RᵀR = C. The diagonal holds 1/R[i, i]."""
    # A large matrix goes by bands of tile rows, so that each panel comes from memory once a band, not once a row.
    band = 1 if t <= _CACHED else _BAND
    for first in range(0, t, band):
        for j in range(first, t):
            right = upper(0, 8 * j)
            for i in range(first, min(first + band, j + 1)):
                left = upper(0, 8 * i)
                tile = tiles.minus_inner(tiles.load(matrix, right + 64 * i), matrix, left, matrix, right, 8 * i)
                if i == j:
                    tiles.store(matrix, right + 64 * i, tiles.cholesky(tile))
                else:
                    tiles.store(matrix, right + 64 * i, tiles.solve_transposed(tile, matrix, left + 64 * i))


@kernel
def solve_transposed(factor: Vector, t: int, columns: OutVector, count: int) -> None:
    """Overwrite the first `count` columns B with R⁻ᵀB."""
    for i in range(t):
        left = upper(0, 8 * i)
        for j in range(tile_count(count)):
            right = 64 * t * j
            tile = tiles.minus_inner(tiles.load(columns, right + 64 * i), factor, left, columns, right, 8 * i)
            tiles.store(columns, right + 64 * i, tiles.solve_transposed(tile, factor, left + 64 * i))


@kernel
def solve(factor: Vector, t: int, columns: OutVector, count: int, parents: int, own: int) -> None:
    """Overwrite the first `count` columns B with R⁻¹B. Of the first `own`, column c is zero below row `parents` + c."""
    for j in range(tile_count(count)):
        right, height = 64 * t * j, min(t, tile_count(parents + 8 * j + 8)) if min(8 * j + 8, count) <= own else t
        for i in range(height - 1, -1, -1):
            tile = tiles.minus_across(tiles.load(columns, right + 64 * i), factor, i, i + 1, height, columns, right)
            tiles.store(columns, right + 64 * i, tiles.solve(tile, factor, upper(8 * i, 8 * i)))


@kernel
def outer_products(columns: Vector, t: int, parents: int, a: int, b: int, turned: OutVector, out: OutVector) -> None:
    """G = −½(AAᵀ + BCᵀ + CBᵀ), for `columns` = [A, B, C] of widths a, b and b. A is triangular, as in `solve`.

    Tiles above the diagonal hold 2G, since they also stand for their mirror images. `turned` is scratch,
    with room for one more row of tiles than `columns`.
    """
    width, panels = a + 2 * b, tile_count(a + 2 * b)
    for i in range(t):
        for j in range(panels):
            tiles.store(turned, 64 * (panels * i + j), tiles.transpose(tiles.load(columns, 64 * (t * j + i))))
    swapped = turned[64 * panels * t :]  # [A, C, B] for the rows of one tile
    for j in range(t):
        source, first = turned[64 * panels * j :], min(max(8 * j - parents, 0), a)
        for at in range(8 * first, 8 * a):
            swapped[at] = source[at]
        for at in range(8 * a, 8 * (a + b)):
            swapped[at], swapped[at + 8 * b] = source[at + 8 * b], source[at]
        for i in range(j + 1):
            left = 64 * panels * i + 8 * first
            tile = tiles.minus_inner(tiles.full(0.0), turned, left, swapped, 8 * first, width - first)
            tiles.store(out, upper(8 * i, 8 * j), tile * (0.5 if i == j else 1.0))
