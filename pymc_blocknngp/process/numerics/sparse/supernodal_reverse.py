"""The reverse-mode derivative of the supernodal Cholesky factorisation A = LLᵀ, which also gives the selected inverse.

A bar marks a gradient: L̄ is the gradient of some scalar with respect to L. For one panel, J stands for its columns and
I for its rows below them. The conventions for flat matrices, indices and `multiply` are those of `supernodal`.
"""

import numpy as np

from pymc_blocknngp.process.numerics.blas import multiply, solve_left, solve_right
from pymc_blocknngp.process.numerics.compiled import OutIndex, OutVector, Vector, kernel
from pymc_blocknngp.process.numerics.sparse.analysis import COLUMN, ROW, TASK, VALUE, WIDTH
from pymc_blocknngp.process.numerics.sparse.supernodal import Panels, greatest_height, panel_extent
from pymc_blocknngp.process.numerics.threads import run_threads, take, wait_for


@kernel
def _subtract_ancestors(
    panels: Panels,
    panel: int,
    factor: Vector,
    values: OutVector,
    counters: OutIndex,
    gathered: OutVector,
    ancestor_columns: OutIndex,
) -> None:
    """Compute L̄_IJ −= 2 Ā_II L_IJ for one panel, in `values`.

    Ā_II is spread over the panel's ancestors, which are the later panels that have the rows I as columns. They are
    taken from the last, each once it is finished. `gathered` and `ancestor_columns` are scratch space.
    """
    table, rows, _ = panels
    _, width, height = panel_extent(table, panel)
    panel_rows = rows[table[panel, ROW] :]
    lower = factor[table[panel, VALUE] :]
    gradient = values[table[panel, VALUE] :]
    ancestor = len(table) - 2
    end = height
    while end > width:
        # Find the panel that has the last remaining row as a column. With many levels there are tens of thousands of
        # panels, so this is done by bisection.
        low = panel + 1
        while low < ancestor:
            middle = (low + ancestor + 1) >> 1
            if table[middle, COLUMN] <= panel_rows[end - 1]:
                low = middle
            else:
                ancestor = middle - 1

        # The panel's rows from `start` up to `end` are columns of that ancestor.
        first_column, ancestor_width, _ = panel_extent(table, ancestor)
        start = end - 1
        while panel_rows[start - 1] >= first_column:
            start -= 1
        n_columns = end - start

        # Gather Ā at those columns, and at the panel's rows from `start` on.
        wait_for(counters, ancestor)
        ancestor_rows = rows[table[ancestor, ROW] :]
        source = values[table[ancestor, VALUE] :]
        for j in range(n_columns):
            ancestor_columns[j] = panel_rows[start + j] - first_column
        source_row = 0
        for i in range(height - start):
            while ancestor_rows[source_row] != panel_rows[start + i]:
                source_row += 1
            for j in range(np.uint64(n_columns)):
                position = np.uint64(source_row * ancestor_width + ancestor_columns[j])
                gathered[np.uint64(i * n_columns) + j] = source[position]

        # Ā is symmetric, so the gathered rows below the square count a second time, transposed.
        target = gradient[start * width :]
        multiply(False, False, height - start, width, n_columns, -2.0, gathered, lower[start * width :], 1.0, target)
        below_square = gathered[n_columns * n_columns :]
        multiply(True, False, n_columns, width, height - end, -2.0, below_square, lower[end * width :], 1.0, target)
        end = start


@kernel
def _dense_cholesky_pullback(width: int, lower: Vector, gradient: OutVector, scratch: OutVector) -> None:
    """Overwrite the gradient L̄ of a dense (width, width) Cholesky factor with the symmetric gradient Ā.

    Ā = ½ L⁻ᵀ S L⁻¹, where S is the lower triangle of LᵀL̄, mirrored into the upper one (Murray 2016).
    """
    triangle = np.zeros(width * width)  # L, without what its panel holds above the diagonal
    for i in range(width):
        for j in range(i + 1):
            triangle[i * width + j] = lower[i * width + j]
    multiply(True, False, width, width, width, 0.5, triangle, gradient, 0.0, scratch)
    for i in range(width):
        for j in range(i + 1):
            entry = scratch[i * width + j]
            gradient[i * width + j] = entry
            gradient[j * width + i] = entry
    solve_left(True, width, width, lower, gradient)
    solve_right(False, width, width, lower, gradient)


@kernel
def _reverse_panels(panels: Panels, factor: Vector, values: OutVector, counters: OutIndex) -> None:
    """Do one thread's share of the reverse pass: take the next panel, from the last, and turn its L̄ into Ā.

    First Ā_IJ = ½ (L̄_IJ − 2 Ā_II L_IJ) L_JJ⁻¹. Then Ā_JJ is the dense pullback of L̄_JJ − 2 Ā_IJᵀ L_IJ.

    The threads share `counters`: a flag for each finished panel, and then the next task.
    """
    table, _, _ = panels
    n_panels = len(table) - 1
    task_counter = n_panels
    scratch = np.empty(max(greatest_height(table), WIDTH) * WIDTH)
    ancestor_columns = np.empty(WIDTH, np.int64)
    while True:
        task = take(counters, task_counter)
        if task >= n_panels:
            break
        panel = table[n_panels - 1 - task, TASK]
        _, width, height = panel_extent(table, panel)
        _subtract_ancestors(panels, panel, factor, values, counters, scratch, ancestor_columns)

        lower = factor[table[panel, VALUE] :]
        gradient = values[table[panel, VALUE] :]
        gradient_below = gradient[width * width :]
        solve_right(False, height - width, width, lower, gradient_below)  # this leaves 2 Ā_IJ
        multiply(True, False, width, width, height - width, -1.0, gradient_below, lower[width * width :], 1.0, gradient)
        for position in range(width * width, height * width):
            gradient[position] *= 0.5

        _dense_cholesky_pullback(width, lower, gradient, scratch)
        take(counters, panel)


@kernel
def factorize_pullback(panels: Panels, factor: Vector, values: OutVector, threads: int) -> None:
    """Overwrite a gradient L̄ for the factor with the symmetric gradient Ā for the matrix, on L's pattern.

    For L̄ = diag(2 / L_ii), the gradient of the log-determinant, Ā is the selected inverse, and this pass is
    Takahashi's recursion.
    """
    table, _, _ = panels
    n_panels = len(table) - 1
    counters = np.zeros(n_panels + 1, np.int64)
    run_threads(threads, _reverse_panels, (panels, factor, values, counters))
