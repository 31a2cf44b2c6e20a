"""A local sd, learnt from a stationary fit's innovations, which are independent N(0, 1) if that fit is right.

Their squares are added up in cells of a few sites. At any point these sums are averaged under three Gaussian kernels,
from wide to narrow, and each average is shrunk toward the one before. The widest is shrunk toward one, which is all
that is left in a gap. The three strengths of shrinkage maximise the leave-one-out likelihood of the innovations.
"""

import math

import numpy as np
import pymc as pm
from scipy import optimize

from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.process.graph.blockgraph import BlockGraph, layout_of, scale_of
from pymc_blocknngp.process.graph.layout import Layout
from pymc_blocknngp.process.graph.sites import canonical_order, search_points
from pymc_blocknngp.process.graph.spatial import centres, kd_cells, tree_of

_SITES_PER_CELL = 6
_CELLS_PER_POINT = 32  # the nearest cells, over which the averages at a point are taken
_BATCH_SIZE = 1 << 14  # points whose nearest cells are held in memory at once

# A cell's span is the distance to its fourth nearest other cell, so the kernels follow the spacing of the sites.
_SPAN_NEIGHBOUR = 4
_LEAST_SPAN = 1e-9  # as a share of the greatest, so that cells at one place do not get a span of zero
_KERNEL_WIDTHS = (3.0, 1.0, 0.35)  # in spans

# These bounds keep the kernels' weights within the range of float32, in which they are computed.
_LARGEST_SQUARED_DISTANCE = 1e3  # in spans
_LARGEST_EXPONENT = 60
_TINY = 1e-300  # added to a distance that divides, in case it is zero

# The search for the strengths of shrinkage, on the log scale. A strength is a number of sites. Each is at least one,
# so that no run of equal responses takes the variance to zero.
_LOG_STRENGTH_START = 3.0
_LOG_STRENGTH_BOUNDS = (0, 12)
_SEARCH_TOLERANCE = 1e-5

_LEAST_GAIN = 5.0  # with no more gain in log-likelihood than this, three more parameters have found nothing


class LocalVariance:
    """The function of place that multiplies the innovations' variance. Call it on sites to get its values there.

    `squares` holds the squared innovations at the graph's sites. `shrinkage` holds a strength for each kernel, and is
    estimated unless it is given. `fitted` is the local variance at the graph's sites, each without its own square.
    """

    def __init__(self, graph: BlockGraph, squares: np.ndarray, shrinkage: np.ndarray | None = None) -> None:
        self.graph = graph
        self.squares = squares

        order = canonical_order(graph.sites)
        points = self._search_points(graph.sites)
        cells = kd_cells(points[order], math.ceil(len(points) / _SITES_PER_CELL))
        self.cell = np.empty(len(squares), np.int64)  # each site's cell
        self.cell[order[cells.rows]] = cells.owners()
        self.tree = tree_of(centres(points[order], cells))
        self.counts = cells.sizes
        self.sums = np.bincount(self.cell, weights=squares)
        self.spans = self._cell_spans()

        totals = self._kernel_totals(points, leave_one_out=True)
        if shrinkage is None:
            shrinkage = _best_shrinkage(totals, squares)
        self.shrinkage = shrinkage
        self.fitted = _shrunk_average(totals, shrinkage)

    def _search_points(self, sites: np.ndarray) -> np.ndarray:
        """Return sites in the coordinates in which the graph finds neighbours."""
        return search_points(sites, scale_of(self.graph), self.graph.sites.min(axis=0))

    def _nearest_cells(self, points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the distances to each point's nearest cells, and their numbers, both of shape (points, ≤ count)."""
        ranks = np.arange(1, min(count, self.tree.n) + 1)
        return self.tree.query(points, ranks, workers=-1)

    def _cell_spans(self) -> np.ndarray:
        """Return each cell's span, which is the unit of its kernels' widths."""
        distances, _ = self._nearest_cells(self.tree.data, _SPAN_NEIGHBOUR + 1)  # the nearest is the cell itself
        spans = distances[:, -1]
        greatest = spans.max()
        if greatest == 0:
            greatest = 1
        return np.maximum(spans, _LEAST_SPAN * greatest)

    def _kernel_totals(self, points: np.ndarray, leave_one_out: bool) -> np.ndarray:
        """Return the weighted sums of squares and the weighted counts of sites, with shape (kernels, 2, points).

        A cell at distance r has the weight (1 − (r / R)⁴) exp(−(r / (width · span))²), where R is the distance to the
        furthest cell that the point uses. The first factor keeps a cell from dropping out with a jump.

        With `leave_one_out` the points are the graph's sites, and each is taken out of its own cell.
        """
        totals = np.empty((len(_KERNEL_WIDTHS), 2, len(points)))
        for start in range(0, len(points), _BATCH_SIZE):
            rows = slice(start, start + _BATCH_SIZE)
            distances, cells = self._nearest_cells(points[rows], _CELLS_PER_POINT)
            sums = self.sums[cells]
            counts = self.counts[cells]
            if leave_one_out:
                holds_site = cells == self.cell[rows, None]
                sums = np.maximum(sums - np.where(holds_site, self.squares[rows, None], 0.0), 0)
                counts[holds_site] -= 1

            taper = 1 - (distances / (distances[:, -1:] + _TINY)) ** 4
            squared_distances = np.minimum((distances / self.spans[cells]) ** 2, _LARGEST_SQUARED_DISTANCE)
            squared_distances = squared_distances.astype(np.float32)
            for kernel, width in enumerate(_KERNEL_WIDTHS):
                weights = taper * np.exp(-np.minimum(squared_distances / width**2, _LARGEST_EXPONENT))
                totals[kernel, 0, rows] = np.einsum("ij,ij->i", weights, sums)
                totals[kernel, 1, rows] = np.einsum("ij,ij->i", weights, counts)
        return totals

    def __call__(self, sites: np.ndarray) -> np.ndarray:
        """Return the local variance at new sites."""
        totals = self._kernel_totals(self._search_points(sites), leave_one_out=False)
        return _shrunk_average(totals, self.shrinkage)

    def gain(self) -> float:
        """Return how much higher the leave-one-out log-likelihood is than that of a constant variance."""
        constant_loss = _negative_log_likelihood(np.ones(1), self.squares)
        return constant_loss - _negative_log_likelihood(self.fitted, self.squares)

    def by_block(self, layout: Layout) -> np.ndarray:
        """Return the mean of the local variance over each block's own sites.

        On the fitted graph a block's mean has seen the block's own squares, which `fitted` has not. So there the means
        are rescaled, to give the same estimate of the overall variance as `fitted` would.
        """
        blocks, _ = layout.blocks_and_parents()
        owners = blocks.owners()
        is_fitted_graph = layout.sites is layout_of(self.graph).sites
        if not is_fitted_graph:
            return np.bincount(owners, weights=self(layout.sites[blocks.rows])) / blocks.sizes

        means = np.bincount(owners, weights=self.fitted[blocks.rows]) / blocks.sizes
        total_by_block = (self.squares[blocks.rows] / means[owners]).sum()
        total_by_site = (self.squares / self.fitted).sum()
        return means * total_by_block / total_by_site


def _shrunk_average(totals: np.ndarray, shrinkage: np.ndarray) -> np.ndarray:
    """Return the local variance v at each point, from `totals` of shape (kernels, 2, points).

    It starts at one. Each kernel in turn, with its strength k, replaces it by (sum of squares + k v) / (count + k).
    """
    estimate = np.ones(totals.shape[2])
    for (sums, counts), strength in zip(totals, shrinkage, strict=True):
        estimate = (sums + strength * estimate) / (counts + strength)
    return estimate


def _negative_log_likelihood(variances: np.ndarray, squares: np.ndarray) -> float:
    """Return minus the log-likelihood of n innovations e_i ~ N(0, c v_i), at the best common factor c.

    Up to a constant that is (n / 2) (mean of log v + log of the mean of e² / v), for `variances` v and `squares` e².
    """
    best_factor = (squares / variances).mean()
    return 0.5 * len(squares) * float(np.log(variances).mean() + np.log(best_factor))


def _best_shrinkage(totals: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Return the strength for each kernel that maximises the likelihood, given leave-one-out `totals`."""

    def loss(log_strengths: np.ndarray) -> float:
        variances = _shrunk_average(totals, np.exp(log_strengths))
        return _negative_log_likelihood(variances, squares) / np.sqrt(len(squares))

    n_kernels = len(totals)
    start = np.full(n_kernels, _LOG_STRENGTH_START)
    optimum = optimize.minimize(loss, start, bounds=[_LOG_STRENGTH_BOUNDS] * n_kernels, tol=_SEARCH_TOLERANCE)
    return np.exp(optimum.x)


def learn_local_variance(graph: BlockGraph, innovations: np.ndarray) -> LocalVariance | None:
    """Return the local variance of the innovations at a graph's sites, or None if they show no sign of one."""
    if len(innovations) < _SITES_PER_CELL * _CELLS_PER_POINT or not innovations.any():
        return None
    local = LocalVariance(graph, squares=innovations**2 / np.mean(innovations**2))
    if local.gain() > _LEAST_GAIN:
        return local
    return None


class LocallyScaled(pm.gp.cov.Covariance):
    """Tells a `BlockNNGP` to multiply each block's conditional covariance, nugget and all, by the `local` variance.

    The conditional means stay as they were. Multiplying the field itself by a rough sd would spoil them.
    """

    def __init__(self, cov_func: pm.gp.cov.BaseCovariance, local: LocalVariance) -> None:
        super().__init__(input_dim=local.graph.sites.shape[1])
        self.cov_func = cov_func
        self.local = local

    def full(self, X: Tensor, Xs: Tensor | None = None) -> Tensor:
        raise NotImplementedError("a local sd is defined only on a graph")

    def diag(self, X: Tensor) -> Tensor:
        return self.full(X)
