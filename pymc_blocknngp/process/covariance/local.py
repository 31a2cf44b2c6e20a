"""A local sd, learnt from a stationary fit's innovations, which are independent N(0, 1) if that fit is right.

Their squares are added up in cells of a few sites. At any point these sums are averaged under three kernels, from wide
to narrow, and each average is shrunk toward the one before; the widest toward one, which is all that is left in a gap.
The three strengths of shrinkage maximise the leave-one-out likelihood of the innovations.
"""

from typing import Any

import numpy as np
import pymc as pm
from scipy import optimize

from pymc_blocknngp.process.graph.blockgraph import BlockGraph, layout_of, scale_of
from pymc_blocknngp.process.graph.layout import Layout
from pymc_blocknngp.process.graph.sites import canonical_order, search_points
from pymc_blocknngp.process.graph.spatial import centres, kd_cells, tree_of

_CELL, _REACH = 6, 32  # sites in a cell, and cells that a point looks at
_WIDTHS = np.array([3.0, 1.0, 0.35])  # of the kernels, in distances to a cell's fourth neighbour
_GAIN = 5.0  # in log-likelihood, below which three more parameters have found nothing
_BATCH = 1 << 14


class LocalVariance:
    """What multiplies the innovations' variance. `fitted` has it at the graph's sites, each without its own square."""

    def __init__(self, graph: BlockGraph, squares: np.ndarray, shrinkage: np.ndarray | None = None) -> None:
        self.graph, self.squares, order = graph, squares, canonical_order(graph.sites)
        points, self.cell = self._points(graph.sites), np.empty(len(squares), np.int64)
        cells = kd_cells(points[order], -(-len(points) // _CELL))
        self.cell[order[cells.rows]] = cells.owners()
        self.tree, self.counts = tree_of(centres(points[order], cells)), cells.sizes
        self.sums, spans = np.bincount(self.cell, squares), self._nearest(self.tree.data, 5)[0][:, -1]
        self.spans = np.maximum(spans, 1e-9 * (spans.max() or 1))
        totals = self._totals(points, is_fitted=True)
        self.shrinkage = _best_shrinkage(totals, squares) if shrinkage is None else shrinkage
        self.fitted = _shrunk(totals, self.shrinkage)

    def _points(self, sites: np.ndarray) -> np.ndarray:
        return search_points(sites, scale_of(self.graph), self.graph.sites.min(axis=0))

    def _nearest(self, points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        return self.tree.query(points, np.arange(1, min(count, self.tree.n) + 1), workers=-1)

    def _totals(self, points: np.ndarray, is_fitted: bool) -> np.ndarray:
        """The weighted sums of squares and counts, with shape (kernels, 2, points)."""
        totals = np.empty((len(_WIDTHS), 2, len(points)))
        for rows in (slice(start, start + _BATCH) for start in range(0, len(points), _BATCH)):
            distances, cells = self._nearest(points[rows], _REACH)
            sums, counts = self.sums[cells], self.counts[cells]
            if is_fitted:
                is_own = cells == self.cell[rows, None]
                sums, counts = np.maximum(sums - is_own * self.squares[rows, None], 0), counts - is_own
            taper = 1 - (distances / (distances[:, -1:] + 1e-300)) ** 4  # so that no cell drops out with a jump
            reach = np.minimum((distances / self.spans[cells]) ** 2, 1e3).astype(np.float32)
            for k, width in enumerate(_WIDTHS.tolist()):
                weights = taper * np.exp(-np.minimum(reach / width**2, 60))
                totals[k, :, rows] = np.einsum("ij,ij->i", weights, sums), np.einsum("ij,ij->i", weights, counts)
        return totals

    def __call__(self, sites: np.ndarray) -> np.ndarray:
        return _shrunk(self._totals(self._points(sites), is_fitted=False), self.shrinkage)

    def gain(self) -> float:
        return _loss(np.ones(1), self.squares) - _loss(self.fitted, self.squares)

    def by_block(self, layout: Layout) -> np.ndarray:
        """The mean over each block's own sites.

        A fitted block's mean has seen its own squares. So these are rescaled to give the estimate of the variance that
        `fitted`, which has not, would give.
        """
        blocks = layout.blocks_and_parents()[0]
        if layout.sites is not layout_of(self.graph).sites:
            return np.bincount(blocks.owners(), self(layout.sites[blocks.rows])) / blocks.sizes
        means = np.bincount(blocks.owners(), self.fitted[blocks.rows]) / blocks.sizes
        return means * (self.squares[blocks.rows] / means[blocks.owners()]).sum() / (self.squares / self.fitted).sum()


def _shrunk(totals: np.ndarray, shrinkage: np.ndarray) -> np.ndarray:
    estimate = np.ones(totals.shape[2])
    for (sums, counts), strength in zip(totals, shrinkage, strict=True):
        estimate = (sums + strength * estimate) / (counts + strength)
    return estimate


def _loss(variances: np.ndarray, squares: np.ndarray) -> float:
    """Minus the log-likelihood, at the best common factor."""
    return 0.5 * len(squares) * float(np.log(variances).mean() + np.log((squares / variances).mean()))


def _best_shrinkage(totals: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Each is worth at least one site, so that no run of equal responses takes the variance to zero."""

    def loss(logs: np.ndarray) -> float:
        return _loss(_shrunk(totals, np.exp(logs)), squares) / np.sqrt(len(squares))

    return np.exp(optimize.minimize(loss, np.full(len(totals), 3.0), bounds=[(0, 12)] * len(totals), tol=1e-5).x)


def learn_local_variance(graph: BlockGraph, innovations: np.ndarray) -> LocalVariance | None:
    """None where the innovations show no sign of one."""
    if len(innovations) < _CELL * _REACH or not innovations.any():
        return None
    found = LocalVariance(graph, innovations**2 / np.mean(innovations**2))
    return found if found.gain() > _GAIN else None


class LocallyScaled(pm.gp.cov.Covariance):
    """Tells a `BlockNNGP` to multiply each block's conditional covariance, nugget and all, by the `local` variance.

    The conditional means stay as they were. Multiplying the field itself by a rough sd would spoil them.
    """

    def __init__(self, cov_func: Any, local: LocalVariance) -> None:
        super().__init__(local.graph.sites.shape[1])
        self.cov_func, self.local = cov_func, local

    def full(self, X: Any, Xs: Any = None) -> Any:
        raise NotImplementedError("a local sd is defined only on a graph")

    def diag(self, X: Any) -> Any:
        return self.full(X)
