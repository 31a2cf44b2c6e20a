"""Blocks and parents for new sites."""

import dataclasses
from typing import NamedTuple

import numpy as np

from pymc_blocknngp.process.graph.blockgraph import BlockGraph, layout_of, scale_of
from pymc_blocknngp.process.graph.layout import Layout, Ragged
from pymc_blocknngp.process.graph.multiscale import multiscale_blocks
from pymc_blocknngp.process.graph.sites import canonical_order, search_points
from pymc_blocknngp.process.graph.spatial import kd_cells, nearest, nested_levels, tree_of, without_repeats

RULES = ("nearest", "own_block")
_EXACT = 512  # up to this many fitted sites, all are parents
_IN_GAP = 3  # times as many central and coarse parents, for a block that lies in a gap


class Neighbourhood(NamedTuple):
    """How many fitted sites a block of new ones is conditioned on."""

    own: int  # every new site keeps this many of its own nearest sites
    shared: int  # a block is halved while those add up to more than this
    central: int  # nearest to the block's centre, for a block that is alone
    coarse: int  # from each of three thinned levels, to reach across gaps and average out a large nugget


WIDE = Neighbourhood(own=24, shared=160, central=80, coarse=12)
NARROW = Neighbourhood(own=12, shared=56, central=24, coarse=6)  # enough where the nearest sites screen off the others


@dataclasses.dataclass
class Piece:
    """A layout over some `fitted` rows and then some `new` ones, whose blocks hold the new."""

    layout: Layout
    fitted: np.ndarray
    new: np.ndarray
    local_variance: np.ndarray | None = None  # at the new sites, once it has been worked out


class Extension:
    """Finds the parents of new sites among a graph's sites."""

    def __init__(self, graph: BlockGraph, rule: str, counts: Neighbourhood = WIDE) -> None:
        if rule not in RULES:
            raise ValueError(f"rule must be one of {RULES}; got {rule!r}")
        self.graph, self.rule, self.origin = graph, rule, graph.sites.min(axis=0)
        self.counts = counts
        self.order = canonical_order(graph.sites)
        points = self._points(graph.sites[self.order])
        self.exact = rule == "nearest" and (len(points) <= _EXACT or len(layout_of(graph).table) == 2)
        levels = nested_levels(points, self.counts.coarse if rule == "nearest" else len(points))[:4]
        self.levels = [(self.order[rows], tree_of(points[rows])) for rows in levels]

    def _points(self, sites: np.ndarray) -> np.ndarray:
        return search_points(sites, scale_of(self.graph), self.origin)

    def _nearest(self, level: int, points: np.ndarray, count: int) -> np.ndarray:
        rows, tree = self.levels[level]
        return rows[nearest(tree, points, count)]

    def cells(self, new_sites: np.ndarray, size: int) -> list[np.ndarray]:
        """The rows of compact groups of up to `size` new sites."""
        order, count = canonical_order(new_sites), -(-len(new_sites) // size)
        return [order[rows] for rows in kd_cells(self._points(new_sites[order]), count).split()] if count else []

    def piece(self, new_sites: np.ndarray, rows: np.ndarray) -> Piece:
        """Some rows of the new sites, each conditioned on fitted sites only."""
        blocks, parents = self._blocks(self._points(new_sites[rows]))
        fitted, local = np.unique(parents.rows, return_inverse=True)
        sites, own = (
            np.vstack([self.graph.sites[fitted], new_sites[rows]]),
            Ragged(blocks.rows + len(fitted), blocks.sizes),
        )
        return Piece(Layout.of(sites, own, Ragged(local, parents.sizes)), fitted, rows)

    def pieces(self, new_sites: np.ndarray, size: int) -> list[Piece]:
        return [self.piece(new_sites, rows) for rows in self.cells(new_sites, size)]

    def joint(self, new_sites: np.ndarray) -> Piece:
        """All the new sites, in blocks that also have earlier new sites as parents."""
        order, n = canonical_order(new_sites), len(self.graph.sites)
        points = self._points(new_sites[order])
        size = _EXACT if self.exact else 16
        blocks, earlier = multiscale_blocks(points, size, max(size, 64))
        own = blocks.padded()
        if self.exact:
            fitted = np.tile(np.arange(n), (len(own), 1))
        else:
            parts = np.array_split(np.where(own >= 0, own, own[:, :1]), -(-len(own) // 1000))
            fitted = Ragged.joined([Ragged.unpadded(self._around(points[part])) for part in parts]).padded()
        parents = np.hstack([fitted, np.where(earlier.padded() >= 0, earlier.padded() + n, -1)])
        sites = np.vstack([self.graph.sites, new_sites[order]])
        layout = Layout.of(sites, Ragged(blocks.rows + n, blocks.sizes), Ragged.unpadded(parents))
        return Piece(layout, np.arange(n), order)

    def _around(self, points: np.ndarray, own: np.ndarray | None = None) -> np.ndarray:
        """Padded parents for a batch of blocks of new points, given their `own` nearest if known."""
        if self.rule == "own_block":
            rows = layout_of(self.graph).blocks_and_parents()[0].padded()[self._block_of(points)]
            return without_repeats(rows.reshape(len(points), -1))
        own = self._nearest(0, points, self.counts.own).reshape(len(points), -1) if own is None else own
        centres = points.mean(axis=1)
        # In a gap the nearest sites are all about as far away, and lie along one edge: take more there.
        tree = self.levels[0][1]
        deepest = points[np.arange(len(points)), tree.query(points)[0].argmax(axis=1)]
        first, last = tree.query(deepest, [1, self.counts.own])[0].T
        in_gap, parents = first > 0.6 * last, [own]
        centres[in_gap] = deepest[in_gap]
        for level in range(len(self.levels)):
            count = self.counts.coarse if level else self.counts.central
            found = self._nearest(level, centres, _IN_GAP * count if in_gap.any() else count)
            found[~in_gap, count:] = -1
            parents.append(found)
        return without_repeats(np.hstack(parents))

    def _block_of(self, points: np.ndarray) -> np.ndarray:
        """A new site belongs to the block of its nearest fitted site."""
        blocks = layout_of(self.graph).blocks_and_parents()[0]
        owner = np.empty(len(blocks.rows), np.int64)
        owner[blocks.rows] = blocks.owners()
        return owner[self._nearest(0, points, 1)[..., 0]]

    def _blocks(self, points: np.ndarray) -> tuple[Ragged, Ragged]:
        if self.exact:
            n = len(self.graph.sites)
            blocks = kd_cells(points, -(-len(points) // max(n // 2, 32)))
            return blocks, Ragged.of([np.arange(n)] * len(blocks.sizes))
        if self.rule == "own_block":
            owners = self._block_of(points)
            order = np.argsort(owners, kind="stable")
            groups = np.split(order, np.flatnonzero(np.diff(owners[order])) + 1)
            lists = [part for rows in groups for part in np.array_split(rows, -(-len(rows) // 64))]
            return Ragged.of(lists), Ragged.of([self.graph.blocks[owners[rows[0]]] for rows in lists])

        own, found = self._nearest(0, points, self.counts.own), []
        cells = kd_cells(points, -(-len(points) // 64)).padded()
        while len(cells):
            filled = np.where(cells >= 0, cells, cells.max(axis=1, keepdims=True))
            shared = without_repeats(own[filled].reshape(len(cells), -1))
            done = (shared >= 0).sum(axis=1) <= self.counts.shared
            if done.any():
                parents = self._around(points[filled[done]], Ragged.unpadded(shared[done]).padded())
                found.append((Ragged.unpadded(cells[done]), Ragged.unpadded(parents)))
            cells = _halves(cells[~done], points[filled[~done]])
        return Ragged.joined([each[0] for each in found]), Ragged.joined([each[1] for each in found])


def _halves(cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Each padded cell cut in two across its longest side."""
    along = np.take_along_axis(points, np.ptp(points, axis=1).argmax(axis=1)[:, None, None], axis=2)[..., 0]
    cells = np.take_along_axis(cells, np.argsort(along, axis=1, kind="stable"), axis=1)
    halves = np.pad(cells, ((0, 0), (0, cells.shape[1] % 2)), constant_values=-1)
    halves = halves.reshape(2 * len(cells), halves.shape[1] // 2)
    return halves[(halves >= 0).any(axis=1)]
