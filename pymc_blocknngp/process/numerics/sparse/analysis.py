"""The symbolic analysis: from an order of elimination to the panels of the factor.

The factor L is stored as panels of consecutive columns that share their rows. A panel is a row-major
(rows × columns) matrix whose first rows are its own columns.
"""

from typing import NamedTuple

import numpy as np

from pymc_blocknngp.process.numerics.compiled import Index, Index32, OutIndex, Table, kernel

# The columns of `Structure.table`, which has a row a panel and one of totals: where the panel's columns, rows,
# values and updates start. TASK lists the panels in an order in which threads seldom wait for each other.
COLUMN, ROW, VALUE, UPDATE, TASK = range(5)
WIDTH = 128  # wider supernodes are cut, so that threads can work on one together


class Structure(NamedTuple):
    """`updates` lists, for each panel, the earlier panels that touch it: (panel, first row, end row)."""

    table: np.ndarray
    rows: np.ndarray
    updates: np.ndarray

    def flops(self) -> float:
        widths, heights = np.diff(self.table[:, COLUMN]).astype(float), np.diff(self.table[:, ROW])
        return float((widths * (heights**2 - heights * widths + widths**2 / 3)).sum())


@kernel
def _earlier_neighbours(rank: Index, rows: Index32, columns: Index32) -> tuple[np.ndarray, np.ndarray]:
    """The entries' lower triangle in the new order, row by row."""
    starts = np.zeros(len(rank) + 2, np.int64)
    for e in range(len(rows)):
        starts[max(rank[rows[e]], rank[columns[e]]) + 2] += 1
    starts, found = np.cumsum(starts), np.empty(len(rows), np.int32)
    for e in range(len(rows)):
        i, j = rank[rows[e]], rank[columns[e]]
        found[starts[max(i, j) + 1]] = min(i, j)
        starts[max(i, j) + 1] += 1
    return starts[:-1], found


@kernel
def _elimination_tree(starts: Index, earlier: Index32) -> tuple[np.ndarray, np.ndarray]:
    """Each column's parent (−1 for a root), and its number of entries in L."""
    n = len(starts) - 1
    parent, counts, seen = np.full(n, -1), np.ones(n, np.int64), np.arange(n)
    for i in range(n):
        for e in range(starts[i], starts[i + 1]):
            j = np.int64(earlier[e])
            while seen[j] != i:  # row i of L is the union of the paths from its entries up to i
                seen[j] = i
                counts[j] += 1
                if parent[j] < 0:
                    parent[j] = i
                j = parent[j]
    return parent, counts


@kernel
def _postorder(parent: Index, by_count: Index) -> np.ndarray:
    """Each column's place when subtrees are contiguous, with the child of most entries next to its parent."""
    n = len(parent)
    sizes, offset, used = np.ones(n, np.int64), np.zeros(n, np.int64), np.zeros(n + 1, np.int64)
    for j in range(n):
        if parent[j] >= 0:
            sizes[parent[j]] += sizes[j]
    for j in by_count:
        offset[j] = used[parent[j]]
        used[parent[j]] += sizes[j]
    for j in range(n - 1, -1, -1):
        if parent[j] >= 0:
            offset[j] += offset[parent[j]]
    return offset + sizes - 1


@kernel
def _panels(parent: Index, counts: Index) -> tuple[np.ndarray, np.ndarray]:
    """Each column's panel and each panel's parent. Supernodes absorb children while that stores few zeros."""
    n = len(parent)
    panel, above = np.empty(n, np.int64), np.empty(n, np.int64)  # numbered from the last panel at first
    end, done = n, 0
    while end:
        start, entries = end - 1, counts[end - 1]
        while start and start <= parent[start - 1] < end:
            first, more = start - 1, counts[start - 1]
            while first and parent[first - 1] == first and counts[first - 1] == counts[first] + 1:
                first -= 1
                more += counts[first]
            width = end - first
            zeros = 1 - (entries + more) / (width * (counts[end - 1] - 1) + width * (width + 1) / 2)
            if zeros > (0.8 if width <= 16 else 0.2 if width <= 48 else 0.05):
                break
            start, entries = first, entries + more
        pieces = (end - start - 1) // WIDTH + 1
        for j in range(start, end):
            panel[j] = done + (end - 1 - j) * pieces // (end - start)
        above[done] = panel[parent[end - 1]] if parent[end - 1] >= 0 else -1
        for piece in range(done + 1, done + pieces):
            above[piece] = piece - 1
        end, done = start, done + pieces
    return panel, above[:done]


@kernel
def _panel_rows(starts: Index, earlier: Index32, panel: Index, above: Index, ends: OutIndex, rows: OutIndex) -> None:
    """Append each row to the panels that hold it, moving their `ends`. With no `rows`, only count."""
    seen = np.full(len(above), -1)
    for i in range(len(panel)):
        for e in range(starts[i] - 1, starts[i + 1]):
            p = panel[i] if e < starts[i] else panel[earlier[e]]
            while seen[p] != i:
                seen[p] = i
                if len(rows):
                    rows[ends[p]] = i
                ends[p] += 1
                p = p if p == panel[i] else above[p]


@kernel
def _positions(
    table: Table, panel_rows: Index, panel: Index, rank: Index, rows: Index32, columns: Index32
) -> np.ndarray:
    positions = np.empty(len(rows), np.int64)
    for e in range(len(rows)):
        i, j = max(rank[rows[e]], rank[columns[e]]), min(rank[rows[e]], rank[columns[e]])
        p = panel[j]
        low, size = table[p, ROW], table[p + 1, ROW] - table[p, ROW]
        while size > 1:
            half = size >> 1
            low += half if panel_rows[low + half] <= i else 0
            size -= half
        width = table[p + 1, COLUMN] - table[p, COLUMN]
        positions[e] = table[p, VALUE] + (low - table[p, ROW]) * width + j - table[p, COLUMN]
    return positions


def analyse(order: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> tuple[Structure, np.ndarray, np.ndarray]:
    """The factor's structure, the final order, and where in the panels each of the entries belongs."""
    rank = np.argsort(order)
    parent, counts = _elimination_tree(*_earlier_neighbours(rank, rows, columns))
    place = _postorder(parent, np.argsort(counts, kind="stable"))
    rank, moved = place[rank], np.argsort(place)
    panel, above = _panels(np.where(parent >= 0, place[parent], -1)[moved], counts[moved])
    last = len(above) - 1
    panel, above = last - panel, np.where(above >= 0, last - above, -1)[::-1].copy()

    lower, heights = _earlier_neighbours(rank, rows, columns), np.zeros(len(above), np.int64)
    _panel_rows(*lower, panel, above, heights, np.empty(0, np.int64))
    widths, table = np.bincount(panel), np.zeros((len(above) + 1, 5), np.int64)
    table[1:, [COLUMN, ROW, VALUE]] = np.cumsum([widths, heights, widths * heights], axis=1).T
    panel_rows = np.empty(table[-1, ROW], np.int64)
    _panel_rows(*lower, panel, above, table[:-1, ROW].copy(), panel_rows)

    # A run of one panel's rows that fall in one later panel is an update.
    sources, targets = np.repeat(np.arange(len(above)), heights), panel[panel_rows]
    edges = np.flatnonzero(np.diff(sources * len(above) + targets, prepend=-1, append=-1))
    sources, targets = sources[edges[:-1]], targets[edges[:-1]]
    runs = np.column_stack([sources, edges[:-1] - table[sources, ROW], edges[1:] - table[sources, ROW]])
    runs, sources, targets = (each[sources != targets] for each in (runs, sources, targets))
    work = widths[sources] * (runs[:, 2] - runs[:, 1]) * (heights[sources] - runs[:, 1])
    table[:-1, TASK] = _schedule(above, np.bincount(targets, work, len(above)) + widths**2 * heights / 2)
    table[1:, UPDATE] = np.cumsum(np.bincount(targets, minlength=len(above)))
    updates = runs[np.lexsort((np.argsort(table[:-1, TASK])[sources], targets))]
    return (
        Structure(table, panel_rows, updates),
        np.argsort(rank),
        _positions(table, panel_rows, panel, rank, rows, columns),
    )


def _schedule(above: np.ndarray, work: np.ndarray) -> np.ndarray:
    """Panels by the time at which they could start if there were no end of threads."""
    ready = np.zeros(len(above) + 1)
    for p, (parent, cost) in enumerate(zip(above.tolist(), work.tolist(), strict=True)):
        ready[parent] = max(ready[parent], ready[p] + cost)
    return np.argsort(ready[:-1], kind="stable")
