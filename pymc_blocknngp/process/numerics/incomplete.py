"""A block Cholesky factor of H = Σ UUᵀ + D on the pattern of the blocks themselves, with all fill dropped.

The unknowns are numbered block by block, and eliminated from the last block to the first. In that order U is already
the factor of Σ UUᵀ, so a block need only pass U_P U_Pᵀ − L_P L_Pᵀ on to its parents P. Its column L = [L_P; L_b] is
kept as G = [−L_P L_b⁻¹; L_b⁻¹], laid out like U, so that either triangular solve is one product a block.

D is block diagonal, with a row of `width` entries for each unknown. `places` has, for each pair of a block's parents,
where the pattern keeps it, or −1.
"""

import math

import numpy as np

from pymc_blocknngp.process.graph.layout import FACTOR
from pymc_blocknngp.process.numerics.blas import factor_lower, multiply, solve_right
from pymc_blocknngp.process.numerics.blocks import block_shape, factor_place, survey
from pymc_blocknngp.process.numerics.compiled import Index, Index32, Matrix, OutMatrix, OutVector, Table, Vector, kernel
from pymc_blocknngp.process.numerics.indexed import gather_product, scatter_product

Pattern = tuple[Index, Table, Index, Index32]  # members, table, each block's first pair, and `places`


@kernel
def pair_places(members: Index, table: Table, pairs: Index, starts: Index, children: Index, n: int) -> np.ndarray:
    """`children[starts[k]:starts[k + 1]]` are the blocks with a parent in block k. The later block owns a pair."""
    places, local = np.full(pairs[-1], -1, np.int32), np.full(n, -1, np.int64)
    for k in range(len(table) - 1):
        start, parents, own = block_shape(table, k)
        for i in range(parents + own):
            local[members[start + i]] = i
        for child in children[starts[k] : starts[k + 1]]:
            first, count, _ = block_shape(table, child)
            for a in range(count):
                column = local[members[first + a]]
                if column < parents:
                    continue
                for b in range(count):
                    row = local[members[first + b]]
                    if 0 <= row < parents or row >= column:
                        pair = pairs[child] + max(a, b) * (max(a, b) + 1) // 2 + min(a, b)
                        places[pair] = table[k, FACTOR] + row * own + column - parents
        for i in range(parents + own):
            local[members[start + i]] = -1
    return places


@kernel
def _pass_on(places: Index32, count: int, is_safe: bool, square: OutVector, out: OutVector) -> None:
    """To be safe, each entry that is dropped adds its size to its two diagonal ones, which keeps the sum positive."""
    for i in range(count if is_safe else 0):
        for j in range(i):
            if places[i * (i + 1) // 2 + j] < 0:
                square[i * count + i] += abs(square[i * count + j])
                square[j * count + j] += abs(square[i * count + j])
    for a in range(count):
        mine, row = places[a * (a + 1) // 2 :], square[a * count :]
        for b in range(a + 1):
            if mine[b] >= 0:
                out[np.uint64(mine[b])] += row[b]


@kernel
def factor_incompletely(pattern: Pattern, factors: Vector, diagonal: Matrix, is_safe: bool, out: OutVector) -> float:
    """Fill `out`, which holds zeros, with G. Returns log|LLᵀ|, or NaN if a pivot fails."""
    (members, table, pairs, places), width, total = pattern, diagonal.shape[1], 0.0
    most, most_own = 8 * survey(table)[0], survey(table)[1]
    square, lower, inverse = np.empty(most * most), np.empty(most * most_own), np.empty(most_own * most_own)
    for k in range(len(table) - 2, -1, -1):
        start, parents, own = block_shape(table, k)
        u, g = factors[table[k, FACTOR] :], out[table[k, FACTOR] :]
        pivot = g[parents * own :]
        multiply(False, True, parents + own, own, own, 1.0, u, u[parents * own :], 1.0, g)
        for i in range(own):
            for j in range(width):
                pivot[i * own + i - i % width + j] += diagonal[members[start + parents + i], j]
        if not factor_lower(own, pivot):
            return np.nan
        inverse[: own * own] = 0.0
        for i in range(own):
            inverse[i * own + i] = 1.0
            total += 2 * math.log(pivot[i * own + i])
        solve_right(False, own, own, pivot, inverse)
        multiply(False, True, parents, own, own, 1.0, g, inverse, 0.0, lower)
        multiply(False, True, parents, parents, own, 1.0, u, u, 0.0, square)
        multiply(False, True, parents, parents, own, -1.0, lower, lower, 1.0, square)
        _pass_on(places[pairs[k] :], parents, is_safe, square, out)
        multiply(False, False, parents, own, own, -1.0, lower, inverse, 0.0, g)
        for i in range(own * own):
            pivot[i] = inverse[i]
    return total


@kernel
def solve_lower(members: Index, table: Table, factor: Vector, values: OutMatrix) -> None:
    """Overwrite the columns B with L⁻¹B."""
    q, flat = values.shape[1], values.reshape(values.size)
    own_rows = np.empty(survey(table)[1] * q)
    for k in range(len(table) - 2, -1, -1):
        start, parents, own = block_shape(table, k)
        first = np.uint64(members[start + parents] * q)
        for i in range(np.uint64(own * q)):
            own_rows[i] = flat[first + i]
        for i in range(np.uint64(own * q)):
            flat[first + i] = 0.0
        scatter_product(factor, members, factor_place(table, k), own_rows, q, flat)


@kernel
def _collect(members: Index, flat: Vector, width: int, out: OutVector) -> None:
    q = np.uint64(width)
    for i in range(np.uint64(len(members))):
        row = np.uint64(members[i]) * q
        for c in range(q):
            out[i * q + c] = flat[row + c]


@kernel
def solve_upper(members: Index, table: Table, factor: Vector, values: OutMatrix) -> None:
    """Overwrite the columns B with L⁻ᵀB."""
    q, flat = values.shape[1], values.reshape(values.size)
    own_rows = np.empty(survey(table)[1] * q)
    for k in range(len(table) - 1):
        start, parents, own = block_shape(table, k)
        gather_product(factor, members, factor_place(table, k), flat, q, own_rows)
        first = np.uint64(members[start + parents] * q)
        for i in range(np.uint64(own * q)):
            flat[first + i] = own_rows[i]


@kernel
def incomplete_inverse(
    pattern: Pattern, factor: Vector, factors: Vector, extra: Matrix, signs: Vector, diagonal: OutMatrix,
    by_factors: OutVector,
) -> None:  # fmt: skip
    """The reverse pass: Takahashi's recursion for Σ = H⁻¹, with zeros off the pattern.

    It is the exact gradient of the incomplete log|LLᵀ|. `diagonal` gets Σ on the pattern of D; and `by_factors`,
    unless it is empty, gets −(Σ + V diag(signs) Vᵀ)U for the columns V of `extra`.
    """
    (members, table, pairs, places), width, p = pattern, diagonal.shape[1], extra.shape[1]
    most, most_own = 8 * survey(table)[0], survey(table)[1]
    covariance, square = np.empty(len(factor)), np.empty(most * most)
    gathered, white, flat = np.empty(most * p), np.empty(most_own * p), extra.reshape(extra.size)
    for k in range(len(table) - 1):
        start, parents, own = block_shape(table, k)
        at, e, cut = table[k, FACTOR], pairs[k], parents * own
        g, sigma = factor[at:], covariance[at:]
        for i in range(parents):
            for j in range(i + 1):
                place = places[e + j]
                square[i * parents + j] = square[j * parents + i] = covariance[place] if place >= 0 else 0.0
            e += i + 1
        multiply(False, False, parents, own, parents, 1.0, square, g, 0.0, sigma)
        multiply(True, False, own, own, own, 1.0, g[cut:], g[cut:], 0.0, sigma[cut:])
        multiply(True, False, own, own, parents, 1.0, g, sigma, 1.0, sigma[cut:])
        for i in range(own):
            for j in range(width):
                diagonal[members[start + parents + i], j] = sigma[cut + i * own + i - i % width + j]
        if len(by_factors):
            u, out = factors[at:], by_factors[at:]
            multiply(False, False, parents + own, own, own, -1.0, sigma, u[cut:], 0.0, out)
            multiply(False, False, parents, own, parents, -1.0, square, u, 1.0, out)
            multiply(True, False, own, own, parents, -1.0, sigma, u, 1.0, out[cut:])
            _collect(members[start : start + parents + own], flat, p, gathered)
            multiply(True, False, p, own, parents + own, 1.0, gathered, u, 0.0, white)
            for c in range(p):
                for j in range(own):
                    white[c * own + j] *= signs[c]
            multiply(False, False, parents + own, own, p, -1.0, gathered, white, 1.0, out)
