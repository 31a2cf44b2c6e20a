"""The supernodal Cholesky factorisation A = LLᵀ, and solves and products on its panels.

Threads take panels in turn and wait for those they need. Each panel applies its updates in a fixed order, so the
result does not depend on the number of threads.

Matrices are flat and row-major, so a slice such as `values[start:]` stands for the matrix that begins at `start`. Inner
loops use unsigned indices, which spare Numba's test for negative ones. Kernels take no keywords, so it helps to know
that `multiply(transpose_a, transpose_b, m, n, k, α, A, B, β, C)` sets the (m, n) matrix C to α op(A) op(B) + βC.
"""

import numpy as np
from numba.extending import register_jitable

from pymc_blocknngp.process.numerics.blas import factor_lower, multiply, solve_left, solve_right
from pymc_blocknngp.process.numerics.compiled import Index, Matrix, OutIndex, OutVector, Table, Vector, kernel
from pymc_blocknngp.process.numerics.sparse.analysis import COLUMN, ROW, TASK, UPDATE, VALUE, WIDTH
from pymc_blocknngp.process.numerics.threads import run_threads, take, wait_for

# The table, rows and updates of a `Structure`, as a plain tuple.
Panels = tuple[Table, Index, Table]


@register_jitable
def panel_extent(table: np.ndarray, panel: int) -> tuple[int, int, int]:
    """Return a panel's first column, its width and its height."""
    width = table[panel + 1, COLUMN] - table[panel, COLUMN]
    height = table[panel + 1, ROW] - table[panel, ROW]
    return table[panel, COLUMN], width, height


@kernel
def greatest_height(table: Table) -> int:
    """Return the number of rows of the tallest panel."""
    height = 0
    for panel in range(len(table) - 1):
        height = max(height, table[panel + 1, ROW] - table[panel, ROW])
    return height


@kernel
def assemble(size: int, positions: Index, entries: Vector) -> np.ndarray:
    """Return a flat array of panels that holds a matrix's entries. Entries with the same position add up."""
    if len(entries) != len(positions):
        raise ValueError("a sparse matrix needs one value for each entry of its pattern")
    values = np.zeros(size)
    for entry in range(len(positions)):
        values[positions[entry]] += entries[entry]
    return values


@kernel
def _factor_panels(panels: Panels, values: OutVector, counters: OutIndex) -> None:
    """Do one thread's share of a left-looking factorisation: take the next panel and factor it, until none is left.

    For a panel with the columns J and the further rows I, the products L_·K L_JKᵀ of earlier panels K are first
    subtracted from A. Then L_JJ is the Cholesky factor of what is left of A_JJ, and L_IJ = A_IJ L_JJ⁻ᵀ.

    The threads share `counters`: a flag for each finished panel, then the next task, then the number of failures.
    """
    table, rows, updates = panels
    n_panels = len(table) - 1
    task_counter = n_panels
    failure_counter = n_panels + 1
    product = np.empty(greatest_height(table) * WIDTH)
    row_offsets = np.empty(table[-1, COLUMN], np.int64)  # where each row of the matrix starts in the present panel
    while True:
        task = take(counters, task_counter)
        if task >= n_panels:
            break
        panel = table[task, TASK]
        first_column, width, height = panel_extent(table, panel)
        target = values[table[panel, VALUE] :]
        for i in range(height):
            row_offsets[rows[table[panel, ROW] + i]] = i * width

        for update in range(table[panel, UPDATE], table[panel + 1, UPDATE]):
            earlier = updates[update, 0]
            first_row = updates[update, 1]
            end_row = updates[update, 2]
            wait_for(counters, earlier)
            _, depth, earlier_height = panel_extent(table, earlier)
            source = values[table[earlier, VALUE] + first_row * depth :]
            source_rows = rows[table[earlier, ROW] + first_row :]
            n_rows = earlier_height - first_row
            n_columns = end_row - first_row
            if n_rows == height and n_columns == width:  # the product covers the whole panel, and needs no scattering
                multiply(False, True, n_rows, n_columns, depth, -1.0, source, source, 1.0, target)
                continue
            multiply(False, True, n_rows, n_columns, depth, 1.0, source, source, 0.0, product)
            for i in range(n_rows):
                target_row = np.uint64(row_offsets[source_rows[i]])
                product_row = np.uint64(i * n_columns)
                for j in range(np.uint64(n_columns)):
                    target[target_row + np.uint64(source_rows[j] - first_column)] -= product[product_row + j]

        if factor_lower(width, target):
            solve_right(True, height - width, width, target, target[width * width :])
        else:
            take(counters, failure_counter)
        take(counters, panel)


@kernel
def factorize(panels: Panels, values: OutVector, threads: int) -> None:
    """Overwrite a matrix with its factor L, or with NaN if it is not positive definite."""
    table, _, _ = panels
    n_panels = len(table) - 1
    counters = np.zeros(n_panels + 2, np.int64)
    run_threads(threads, _factor_panels, (panels, values, counters))
    n_failures = counters[-1]
    if n_failures > 0:
        values[:] = np.nan


@kernel
def solve_triangular(panels: Panels, factor: Vector, right: Matrix, transposed: bool) -> np.ndarray:
    """Return X = L⁻¹B, or X = L⁻ᵀB if transposed, for B of shape (n, q) with its rows in the order of elimination.

    X starts as B. For a panel with the columns J and the further rows I, forward substitution sets X_J = L_JJ⁻¹ X_J and
    then X_I −= L_IJ X_J. Back substitution, from the last panel, sets X_J = L_JJ⁻ᵀ (X_J − L_IJᵀ X_I).
    """
    table, rows, _ = panels
    if len(right) != table[-1, COLUMN]:
        raise ValueError("the right-hand side must have one row for each row of the sparse matrix")
    n_panels = len(table) - 1
    q = right.shape[1]
    solution = right.copy()
    x = solution.reshape(solution.size)
    x_below = np.empty(greatest_height(table) * q)
    for step in range(n_panels):
        panel = n_panels - 1 - step if transposed else step
        first_column, width, height = panel_extent(table, panel)
        lower = factor[table[panel, VALUE] :]
        x_panel = x[first_column * q :]
        rows_below = rows[table[panel, ROW] + width : table[panel + 1, ROW]]
        if transposed:
            for i in range(len(rows_below)):
                for j in range(q):
                    x_below[np.uint64(i * q + j)] = x[np.uint64(rows_below[i] * q + j)]
            multiply(True, False, width, q, height - width, -1.0, lower[width * width :], x_below, 1.0, x_panel)
        solve_left(transposed, width, q, lower, x_panel)
        if not transposed:
            multiply(False, False, height - width, q, width, 1.0, lower[width * width :], x_panel, 0.0, x_below)
            for i in range(len(rows_below)):
                for j in range(q):
                    x[np.uint64(rows_below[i] * q + j)] -= x_below[np.uint64(i * q + j)]
    return solution


@kernel
def lower_product(panels: Panels, left: Matrix, right: Matrix) -> np.ndarray:
    """Return `left @ right.T` on the pattern of L, as a flat array of panels. Both matrices have shape (n, q)."""
    table, rows, _ = panels
    q = left.shape[1]
    product = np.zeros(table[-1, VALUE])
    left_rows = np.empty(greatest_height(table) * q)
    for panel in range(len(table) - 1):
        first_column, width, height = panel_extent(table, panel)
        for i in range(height):
            for j in range(q):
                left_rows[i * q + j] = left[rows[table[panel, ROW] + i], j]
        right_rows = right.reshape(right.size)[first_column * q :]
        multiply(False, True, height, width, q, 1.0, left_rows, right_rows, 0.0, product[table[panel, VALUE] :])
    return product
