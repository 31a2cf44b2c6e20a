"""The symbolic analysis: from an order of elimination to the panels of the Cholesky factor L.

A supernode is a run of consecutive columns of L that share their rows. L is stored as panels, each of which is a
supernode or a part of a wide one. A panel is a row-major matrix of shape (height, width), whose first rows are its own
columns. The panels form a tree, as the columns do in the elimination tree.
"""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from pymc_blocknngp.process.numerics.compiled import Index, Index32, OutIndex, Table, kernel
from pymc_blocknngp.process.numerics.sparse.elimination_tree import lower_rows, parents_and_counts, postorder

# The columns of `Structure.table`, which the docstring of `Structure` explains.
COLUMN, ROW, VALUE, UPDATE, TASK = range(5)
_N_COLUMNS = 5

# The most columns in a panel. Wider supernodes are cut, so that threads can work on one together.
WIDTH = 128

# Merging supernodes stores zeros, but gives BLAS larger matrices. These are the largest shares of zeros that a merged
# supernode may store if it has up to `_NARROW_WIDTH` columns, up to `_MEDIUM_WIDTH` columns, or more.
_NARROW_ZEROS = 0.8
_MEDIUM_ZEROS = 0.2
_WIDE_ZEROS = 0.05
_NARROW_WIDTH = 16
_MEDIUM_WIDTH = 48


class Structure(NamedTuple):
    """Where the factor has entries, and in what order they are computed.

    `rows` lists the sorted rows of each panel in turn. `updates` lists, for each panel in turn, the earlier panels that
    have rows among its columns, as (earlier panel, first such row, end of those rows). Those rows are counted within
    the earlier panel. `table` has a row for each panel, and a last row of totals:

    - COLUMN is the panel's first column.
    - ROW is where it starts in `rows`.
    - VALUE is where it starts in a flat array of the factor's values.
    - UPDATE is where it starts in `updates`.
    - TASK is not about that panel. It lists all the panels, in an order in which threads seldom wait for each other.
    """

    table: np.ndarray
    rows: np.ndarray
    updates: np.ndarray

    def flops(self) -> float:
        """Return the operations in a factorisation: the sum of w (h² − hw + w²/3) over panels of shape (h, w)."""
        widths = np.diff(self.table[:, COLUMN]).astype(float)
        heights = np.diff(self.table[:, ROW])
        return float((widths * (heights**2 - heights * widths + widths**2 / 3)).sum())


def analyse(order: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> tuple[Structure, np.ndarray, np.ndarray]:
    """Analyse a symmetric matrix with the entries (`rows`, `columns`), for an order of elimination.

    Return the factor's structure, the final order, and each entry's position in a flat array of panels. The final order
    is a postorder of the given one's elimination tree, which has the same fill and makes supernodes contiguous.
    """
    rank, parent, counts = _postordered_tree(order, rows, columns)
    panel_of_column, panel_parent = _panels_in_order(parent, counts)
    table, panel_rows = _panel_shapes(rank, rows, columns, panel_of_column, panel_parent)
    updates = _plan_updates(table, panel_rows, panel_of_column, panel_parent)
    positions = _entry_positions(table, panel_rows, panel_of_column, rank, rows, columns)
    return Structure(table, panel_rows, updates), np.argsort(rank), positions


def _postordered_tree(
    order: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each original column's rank in a postorder, and the columns' parents and counts in that new numbering."""
    rank = np.argsort(order)
    parent, counts = parents_and_counts(*lower_rows(rank, rows, columns))
    place = postorder(parent, np.argsort(counts, kind="stable"))
    column_in_place = np.argsort(place)
    parent_place = np.where(parent >= 0, place[parent], -1)
    return place[rank], parent_place[column_in_place], counts[column_in_place]


def _panels_in_order(parent: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's panel and each panel's parent (−1 for a root), with panels numbered from the first."""
    panel_of_column, panel_parent = _panels_from_last(parent, counts)
    last = len(panel_parent) - 1
    renumbered_parent = np.where(panel_parent >= 0, last - panel_parent, -1)
    return last - panel_of_column, renumbered_parent[::-1].copy()


@register_jitable
def _most_zeros(width: int) -> float:
    """Return the largest share of zeros that a merged supernode of this width may store."""
    if width <= _NARROW_WIDTH:
        return _NARROW_ZEROS
    if width <= _MEDIUM_WIDTH:
        return _MEDIUM_ZEROS
    return _WIDE_ZEROS


@kernel
def _panels_from_last(parent: Index, counts: Index) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's panel and each panel's parent, with panels numbered from the last.

    This is relaxed supernode amalgamation (Ashcraft and Grimes 1989). Going left from the last column, a supernode
    absorbs the child next to it for as long as that stores few zeros. It is then cut into panels of equal width.
    """
    n_columns = len(parent)
    panel_of_column = np.empty(n_columns, np.int64)
    panel_parent = np.empty(n_columns, np.int64)
    n_panels = 0
    end = n_columns
    while end > 0:
        # The supernode holds the columns from `start` up to `end`, in which L has `n_entries` entries.
        start = end - 1
        n_entries = counts[end - 1]
        while start > 0 and start <= parent[start - 1] < end:
            # The child is the longest run of columns, ending just before `start`, that share their rows exactly.
            first = start - 1
            child_entries = counts[start - 1]
            while first > 0 and parent[first - 1] == first and counts[first - 1] == counts[first] + 1:
                first -= 1
                child_entries += counts[first]
            width = end - first
            n_stored = width * (counts[end - 1] - 1) + width * (width + 1) / 2
            share_of_zeros = 1 - (n_entries + child_entries) / n_stored
            if share_of_zeros > _most_zeros(width):
                break
            start = first
            n_entries += child_entries

        n_pieces = (end - start - 1) // WIDTH + 1
        for column in range(start, end):
            panel_of_column[column] = n_panels + (end - 1 - column) * n_pieces // (end - start)
        if parent[end - 1] >= 0:
            panel_parent[n_panels] = panel_of_column[parent[end - 1]]
        else:
            panel_parent[n_panels] = -1
        for piece in range(n_panels + 1, n_panels + n_pieces):
            panel_parent[piece] = piece - 1
        end = start
        n_panels += n_pieces
    return panel_of_column, panel_parent[:n_panels]


def _panel_shapes(
    rank: np.ndarray, rows: np.ndarray, columns: np.ndarray, panel_of_column: np.ndarray, panel_parent: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a structure's table, with only COLUMN, ROW and VALUE filled in, and the rows of all its panels."""
    n_panels = len(panel_parent)
    starts, lower_columns = lower_rows(rank, rows, columns)
    heights = np.zeros(n_panels, np.int64)
    only_count = np.empty(0, np.int64)
    _append_rows(starts, lower_columns, panel_of_column, panel_parent, heights, only_count)

    widths = np.bincount(panel_of_column)
    table = np.zeros((n_panels + 1, _N_COLUMNS), np.int64)
    table[1:, COLUMN] = np.cumsum(widths)
    table[1:, ROW] = np.cumsum(heights)
    table[1:, VALUE] = np.cumsum(widths * heights)

    panel_rows = np.empty(table[-1, ROW], np.int64)
    _append_rows(starts, lower_columns, panel_of_column, panel_parent, table[:-1, ROW].copy(), panel_rows)
    return table, panel_rows


@kernel
def _append_rows(
    starts: Index,
    lower_columns: Index32,
    panel_of_column: Index,
    panel_parent: Index,
    ends: OutIndex,
    panel_rows: OutIndex,
) -> None:
    """Write each row of L into `panel_rows`, at the `ends` of the panels that hold it, and advance those ends.

    A row is held by the panels on the paths that lead up the tree from its entries to its diagonal's panel. If
    `panel_rows` is empty, nothing is written, so that `ends` only counts the rows.
    """
    last_row_seen = np.full(len(panel_parent), -1)
    for row in range(len(panel_of_column)):
        # One extra step comes first, for the diagonal, so that every later path stops at its panel.
        for entry in range(starts[row] - 1, starts[row + 1]):
            panel = panel_of_column[row] if entry < starts[row] else panel_of_column[lower_columns[entry]]
            while last_row_seen[panel] != row:
                last_row_seen[panel] = row
                if len(panel_rows):
                    panel_rows[ends[panel]] = row
                ends[panel] += 1
                if panel != panel_of_column[row]:
                    panel = panel_parent[panel]


def _plan_updates(
    table: np.ndarray, panel_rows: np.ndarray, panel_of_column: np.ndarray, panel_parent: np.ndarray
) -> np.ndarray:
    """Return a structure's updates, and fill in the TASK and UPDATE columns of its table.

    An update is a run of one panel's rows that fall among the columns of one later panel. The first panel is its
    source, and the second its target.
    """
    n_panels = len(panel_parent)
    widths = np.diff(table[:, COLUMN])
    heights = np.diff(table[:, ROW])

    # A run ends wherever the pair of source and target, coded as one integer, changes.
    sources = np.repeat(np.arange(n_panels), heights)
    targets = panel_of_column[panel_rows]
    edges = np.flatnonzero(np.diff(sources * n_panels + targets, prepend=-1, append=-1))
    sources = sources[edges[:-1]]
    targets = targets[edges[:-1]]

    is_update = sources != targets  # a panel's first run is its own columns
    sources = sources[is_update]
    targets = targets[is_update]
    first_rows = edges[:-1][is_update] - table[sources, ROW]
    end_rows = edges[1:][is_update] - table[sources, ROW]

    update_work = widths[sources] * (end_rows - first_rows) * (heights[sources] - first_rows)
    panel_work = np.bincount(targets, weights=update_work, minlength=n_panels) + widths**2 * heights / 2
    table[:-1, TASK] = _schedule(panel_parent, panel_work)
    table[1:, UPDATE] = np.cumsum(np.bincount(targets, minlength=n_panels))

    # Each target takes its updates in the order in which their sources are scheduled.
    task_of_panel = np.argsort(table[:-1, TASK])
    order = np.lexsort((task_of_panel[sources], targets))
    return np.column_stack([sources[order], first_rows[order], end_rows[order]])


def _schedule(panel_parent: np.ndarray, work: np.ndarray) -> np.ndarray:
    """Return the panels in order of the time at which they could start, given any number of threads.

    A panel can start once its children are finished, and then takes the time `work[panel]`.
    """
    start_times = np.zeros(len(panel_parent) + 1)  # the spare last slot is the roots' parent, −1
    for panel, (parent, duration) in enumerate(zip(panel_parent.tolist(), work.tolist(), strict=True)):
        start_times[parent] = max(start_times[parent], start_times[panel] + duration)
    return np.argsort(start_times[:-1], kind="stable")


@kernel
def _entry_positions(
    table: Table, panel_rows: Index, panel_of_column: Index, rank: Index, rows: Index32, columns: Index32
) -> np.ndarray:
    """Return where each entry of the matrix, moved to the lower triangle, lies in a flat array of panels."""
    positions = np.empty(len(rows), np.int64)
    for entry in range(len(rows)):
        row = max(rank[rows[entry]], rank[columns[entry]])
        column = min(rank[rows[entry]], rank[columns[entry]])
        panel = panel_of_column[column]

        # Find the row among the panel's sorted rows, by bisection.
        slot = table[panel, ROW]
        n_candidates = table[panel + 1, ROW] - table[panel, ROW]
        while n_candidates > 1:
            half = n_candidates >> 1
            slot += half if panel_rows[slot + half] <= row else 0
            n_candidates -= half

        width = table[panel + 1, COLUMN] - table[panel, COLUMN]
        positions[entry] = table[panel, VALUE] + (slot - table[panel, ROW]) * width + column - table[panel, COLUMN]
    return positions
