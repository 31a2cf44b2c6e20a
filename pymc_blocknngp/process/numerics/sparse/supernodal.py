"""Numeric passes over the panels. Threads take panels in turn and wait for those they need.

Each panel applies its updates in a fixed order, so the result does not depend on the number of threads.
"""

import numpy as np
from numba.extending import register_jitable

from pymc_blocknngp.process.numerics.blas import factor_lower, multiply, solve_left, solve_right
from pymc_blocknngp.process.numerics.compiled import Index, Matrix, OutIndex, OutVector, Table, Vector, kernel
from pymc_blocknngp.process.numerics.sparse.analysis import COLUMN, ROW, TASK, UPDATE, VALUE, WIDTH
from pymc_blocknngp.process.numerics.threads import run_threads, take, wait_for

Panels = tuple[Table, Index, Table]  # a `Structure`


@register_jitable
def _panel(table: np.ndarray, p: int) -> tuple[int, int, int]:
    """Panel p's first column, width and height."""
    return table[p, COLUMN], table[p + 1, COLUMN] - table[p, COLUMN], table[p + 1, ROW] - table[p, ROW]


@kernel
def _tallest(table: Table) -> int:
    tallest = 0
    for p in range(len(table) - 1):
        tallest = max(tallest, table[p + 1, ROW] - table[p, ROW])
    return tallest


@kernel
def _factor_work(panels: Panels, values: OutVector, done: OutIndex) -> None:
    table, rows, updates = panels
    count = len(table) - 1  # `done` has a flag a panel, then the next task, then the failures
    product, local = np.empty(_tallest(table) * WIDTH), np.empty(table[-1, COLUMN], np.int64)
    while True:
        task = take(done, count)
        if task >= count:
            break
        p = table[task, TASK]
        first, width, height = _panel(table, p)
        target = values[table[p, VALUE] :]
        for i in range(height):
            local[rows[table[p, ROW] + i]] = i * width
        for u in range(table[p, UPDATE], table[p + 1, UPDATE]):
            d, a, b = updates[u, 0], updates[u, 1], updates[u, 2]
            wait_for(done, d)
            _, depth, end = _panel(table, d)
            source, touched, m, c = values[table[d, VALUE] + a * depth :], rows[table[d, ROW] + a :], end - a, b - a
            if m == height and c == width:
                multiply(False, True, m, c, depth, -1.0, source, source, 1.0, target)
                continue
            multiply(False, True, m, c, depth, 1.0, source, source, 0.0, product)
            for i in range(m):
                out, row = np.uint64(local[touched[i]]), np.uint64(i * c)
                for j in range(np.uint64(c)):  # unsigned indices spare Numba's test for negative ones
                    target[out + np.uint64(touched[j] - first)] -= product[row + j]
        if factor_lower(width, target):
            solve_right(True, height - width, width, target, target[width * width :])
        else:
            take(done, count + 1)
        take(done, p)


@kernel
def assemble(size: int, positions: Index, entries: Vector) -> np.ndarray:
    """Panels that hold a matrix; entries with the same position add up."""
    if len(entries) != len(positions):
        raise ValueError("a sparse matrix needs one value for each entry of its pattern")
    values = np.zeros(size)
    for e in range(len(positions)):
        values[positions[e]] += entries[e]
    return values


@kernel
def factorize(panels: Panels, values: OutVector, threads: int) -> None:
    """Overwrite a matrix with its factor L, or with NaN if it is not positive definite."""
    done = np.zeros(len(panels[0]) + 1, np.int64)
    run_threads(threads, _factor_work, (panels, values, done))
    if done[-1]:
        values[:] = np.nan


@kernel
def solve_triangular(panels: Panels, factor: Vector, right: Matrix, transposed: bool) -> np.ndarray:
    """L⁻¹B, or L⁻ᵀB, for B of shape (n, q) in the order of elimination."""
    table, rows, _ = panels
    if len(right) != table[-1, COLUMN]:
        raise ValueError("the right-hand side must have one row for each row of the sparse matrix")
    result, q, count = right.copy(), right.shape[1], len(table) - 1
    x, others = result.reshape(result.size), np.empty(_tallest(table) * q)
    for step in range(count):
        p = count - 1 - step if transposed else step
        first, width, height = _panel(table, p)
        top, own, below = factor[table[p, VALUE] :], x[first * q :], rows[table[p, ROW] + width : table[p + 1, ROW]]
        if transposed:
            for i in range(len(below)):
                for c in range(q):
                    others[np.uint64(i * q + c)] = x[np.uint64(below[i] * q + c)]
            multiply(True, False, width, q, height - width, -1.0, top[width * width :], others, 1.0, own)
        solve_left(transposed, width, q, top, own)
        if not transposed:
            multiply(False, False, height - width, q, width, 1.0, top[width * width :], own, 0.0, others)
            for i in range(len(below)):
                for c in range(q):
                    x[np.uint64(below[i] * q + c)] -= others[np.uint64(i * q + c)]
    return result


@kernel
def lower_product(panels: Panels, left: Matrix, right: Matrix) -> np.ndarray:
    """ABᵀ on the pattern of L."""
    table, rows, _ = panels
    q, out = left.shape[1], np.zeros(table[-1, VALUE])
    gathered = np.empty(_tallest(table) * q)
    for p in range(len(table) - 1):
        first, width, height = _panel(table, p)
        for i in range(height):
            for c in range(q):
                gathered[i * q + c] = left[rows[table[p, ROW] + i], c]
        own = right.reshape(right.size)[first * q :]
        multiply(False, True, height, width, q, 1.0, gathered, own, 0.0, out[table[p, VALUE] :])
    return out


@kernel
def _subtract_ancestors(
    panels: Panels, p: int, factor: Vector, values: OutVector, done: OutIndex, square: OutVector, place: OutIndex
) -> None:
    """L̄_IJ −= 2 Ā_II L_IJ for panel p's rows I below its columns J, one later panel's columns at a time."""
    table, rows, _ = panels
    _, width, b = _panel(table, p)
    height, mine = b, rows[table[p, ROW] :]
    lower, out = factor[table[p, VALUE] :], values[table[p, VALUE] :]
    s = len(table) - 2
    while b > width:
        low = p + 1  # the panel of that row, by bisection: with many levels there are tens of thousands
        while low < s:
            middle = (low + s + 1) >> 1
            low, s = (middle, s) if table[middle, COLUMN] <= mine[b - 1] else (low, middle - 1)
        first, wide, _ = _panel(table, s)
        a = b - 1
        while mine[a - 1] >= first:
            a -= 1
        wait_for(done, s)
        theirs, source, c, k = rows[table[s, ROW] :], values[table[s, VALUE] :], b - a, 0
        for j in range(c):
            place[j] = mine[a + j] - first
        for i in range(height - a):
            while theirs[k] != mine[a + i]:
                k += 1
            for j in range(np.uint64(c)):
                square[np.uint64(i * c) + j] = source[np.uint64(k * wide + place[j])]
        multiply(False, False, height - a, width, c, -2.0, square, lower[a * width :], 1.0, out[a * width :])
        multiply(True, False, c, width, height - b, -2.0, square[c * c :], lower[b * width :], 1.0, out[a * width :])
        b = a


@kernel
def _reverse_work(panels: Panels, factor: Vector, values: OutVector, done: OutIndex) -> None:
    table, count = panels[0], len(panels[0]) - 1
    square, place = np.empty(max(_tallest(table), WIDTH) * WIDTH), np.empty(WIDTH, np.int64)
    while True:
        task = take(done, count)
        if task >= count:
            break
        p = table[count - 1 - task, TASK]
        _, w, height = _panel(table, p)
        _subtract_ancestors(panels, p, factor, values, done, square, place)
        lower, out = factor[table[p, VALUE] :], values[table[p, VALUE] :]
        solve_right(False, height - w, w, lower, out[w * w :])  # 2Ā_IJ
        multiply(True, False, w, w, height - w, -1.0, out[w * w :], lower[w * w :], 1.0, out)
        for i in range(w * w, height * w):
            out[i] *= 0.5

        # The dense Cholesky pullback: Ā_JJ = ½ L⁻ᵀ S L⁻¹, with S the lower triangle of LᵀL̄, mirrored.
        clean = np.zeros(w * w)
        for i in range(w):
            for j in range(i + 1):
                clean[i * w + j] = lower[i * w + j]
        multiply(True, False, w, w, w, 0.5, clean, out, 0.0, square)
        for i in range(w):
            for j in range(i + 1):
                out[i * w + j] = out[j * w + i] = square[i * w + j]
        solve_left(True, w, w, lower, out)
        solve_right(False, w, w, lower, out)
        take(done, p)


@kernel
def reverse(panels: Panels, factor: Vector, values: OutVector, threads: int) -> None:
    """Overwrite a gradient L̄ for the factor with the symmetric gradient Ā for the matrix, on L's pattern.

    For L̄ = diag(2 / L_ii), the gradient of the log-determinant, Ā is the selected inverse.
    """
    run_threads(threads, _reverse_work, (panels, factor, values, np.zeros(len(panels[0]), np.int64)))
