"""Cholesky factorisation and solves for one block's matrix, in 8×8 tiles.

Matrices are stored in panels of 8 columns, each row by row, so that both sides of a product are read in order. A tile
is thus 64 consecutive entries, and tile i of a panel starts 64·i after the panel. Throughout, t is the number of tiles
down a matrix, which is padded to 8·t rows. There are two layouts:

- a rectangular matrix has panel j at 64·t·j; see `entry`;
- a symmetric or upper triangular one keeps only the tiles down to the diagonal, and has panel j at 32·j·(j + 1); see
  `upper`. Its whole length is `upper(0, 8·t)`.
"""

import numpy as np
from numba.extending import register_jitable

from pymc_blocknngp.process.numerics import tiles
from pymc_blocknngp.process.numerics.compiled import OutVector, Vector, kernel

# A matrix with more tiles a side than fit in cache is factored in bands of several rows of tiles. Each panel then comes
# from memory once a band, and not once a row.
_MOST_TILES_IN_CACHE = 64
_TILE_ROWS_PER_BAND = 8


@register_jitable
def tile_count(size: int) -> int:
    """Return ⌈size / 8⌉, the number of tiles that cover so many rows or columns."""
    return (size + 7) >> 3


@register_jitable
def upper(row: int, column: int) -> int:
    """Return where an entry of a symmetric or upper triangular matrix is stored."""
    panel = column >> 3
    return 32 * panel * (panel + 1) + 8 * row + (column & 7)


@register_jitable
def entry(t: int, row: int, column: int) -> int:
    """Return where an entry of a rectangular matrix with 8·t rows is stored."""
    panel = column >> 3
    return 64 * t * panel + 8 * row + (column & 7)


@kernel
def workspace(size: int) -> np.ndarray:
    """Return zeros that start on a cache line of 64 bytes, so that no row of a tile straddles two."""
    memory = np.zeros(size + 8)
    address = np.int64(memory.ctypes.data)
    entries_to_next_line = (-address >> 3) & 7
    return memory[entries_to_next_line : entries_to_next_line + size]


@kernel
def cholesky(matrix: OutVector, t: int) -> None:
    """Overwrite the symmetric C with the upper triangular R for which RᵀR = C. The diagonal holds 1/R[i, i].

    In tiles, let S = C[i, j] − Σ R[k, i]ᵀ R[k, j] over k < i. Then R[i, i] is the Cholesky factor of S where j = i, and
    R[i, j] = R[i, i]⁻ᵀS where j > i.
    """
    band = 1 if t <= _MOST_TILES_IN_CACHE else _TILE_ROWS_PER_BAND
    for band_start in range(0, t, band):
        for j in range(band_start, t):
            panel_j = upper(0, 8 * j)
            for i in range(band_start, min(band_start + band, j + 1)):
                panel_i = upper(0, 8 * i)
                tile = tiles.load(matrix, panel_j + 64 * i)
                tile = tiles.minus_inner(tile, matrix, panel_i, matrix, panel_j, 8 * i)
                if i == j:
                    tiles.store(matrix, panel_j + 64 * i, tiles.cholesky(tile))
                else:
                    tiles.store(matrix, panel_j + 64 * i, tiles.solve_transposed(tile, matrix, panel_i + 64 * i))


@kernel
def solve_transposed(factor: Vector, t: int, columns: OutVector, n_columns: int) -> None:
    """Overwrite B, of shape (8·t, n_columns), with R⁻ᵀB, by forward substitution. `cholesky` made the factor R."""
    for i in range(t):
        factor_panel = upper(0, 8 * i)
        for j in range(tile_count(n_columns)):
            panel = 64 * t * j
            tile = tiles.load(columns, panel + 64 * i)
            tile = tiles.minus_inner(tile, factor, factor_panel, columns, panel, 8 * i)
            tile = tiles.solve_transposed(tile, factor, factor_panel + 64 * i)
            tiles.store(columns, panel + 64 * i, tile)


@kernel
def solve(factor: Vector, t: int, columns: OutVector, n_columns: int, n_parents: int, n_triangular: int) -> None:
    """Overwrite B, of shape (8·t, n_columns), with R⁻¹B, by back substitution. `cholesky` made the factor R.

    Among the first `n_triangular` columns, column c must be zero below row `n_parents` + c. Those zeros stay zero, so
    their tiles are skipped.
    """
    for j in range(tile_count(n_columns)):
        panel = 64 * t * j
        is_triangular = min(8 * j + 8, n_columns) <= n_triangular
        height = min(t, tile_count(n_parents + 8 * j + 8)) if is_triangular else t
        for i in range(height - 1, -1, -1):
            tile = tiles.load(columns, panel + 64 * i)
            tile = tiles.minus_across(tile, factor, i, i + 1, height, columns, panel)
            tile = tiles.solve(tile, factor, upper(8 * i, 8 * i))
            tiles.store(columns, panel + 64 * i, tile)


@kernel
def outer_products(
    columns: Vector, t: int, n_parents: int, a_width: int, b_width: int, transposed: OutVector, out: OutVector
) -> None:
    """Set the symmetric `out` to G = −½(AAᵀ + BCᵀ + CBᵀ), where `columns` is [A, B, C].

    A has `a_width` columns, and is triangular as in `solve`. B and C have `b_width` columns each. The sum is computed
    as one product, [A, B, C][A, C, B]ᵀ. Tiles above the diagonal hold 2G, since they also stand for their mirror
    images. `transposed` is scratch, with room for one more row of tiles than `columns`.
    """
    width = a_width + 2 * b_width
    n_panels = tile_count(width)
    for i in range(t):
        for j in range(n_panels):
            tile = tiles.load(columns, 64 * (t * j + i))
            tiles.store(transposed, 64 * (n_panels * i + j), tiles.transpose(tile))

    swapped = transposed[64 * n_panels * t :]  # [A, C, B]ᵀ for the rows of one tile
    for j in range(t):
        source = transposed[64 * n_panels * j :]
        n_zero = min(max(8 * j - n_parents, 0), a_width)  # A's leading columns that are zero in these rows
        for position in range(8 * n_zero, 8 * a_width):
            swapped[position] = source[position]
        for position in range(8 * a_width, 8 * (a_width + b_width)):
            from_c = source[position + 8 * b_width]
            from_b = source[position]
            swapped[position] = from_c
            swapped[position + 8 * b_width] = from_b
        for i in range(j + 1):
            left_start = 64 * n_panels * i + 8 * n_zero
            tile = tiles.minus_inner(tiles.full(0.0), transposed, left_start, swapped, 8 * n_zero, width - n_zero)
            weight = 0.5 if i == j else 1.0
            tiles.store(out, upper(8 * i, 8 * j), tile * weight)
