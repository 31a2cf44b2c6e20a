"""Pictures of a fit's effects and residuals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special, stats

from pymc_blocknngp.notices import keeps_warning_filters
from pymc_blocknngp.plots.axes import labelled_axes, scatter_sites, use_log_distances
from pymc_blocknngp.plots.pairs import BinnedPairs
from pymc_blocknngp.process.graph.spatial import nearest, tree_of
from pymc_blocknngp.regression.results.record import Record
from pymc_blocknngp.regression.results.result import Fit, residual_context

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LEVELS = 25  # a numeric effect with more values than this is drawn as a curve
_SAMPLED_ROWS = 20_000  # the most rows that are drawn against the predictor, or whose neighbours are looked up

# The QQ plot shows the order statistics at so many evenly spaced normal scores, between minus and plus the second
# number. That thins the middle of a large sample, and keeps its tails.
_QQ_POINTS = 3000
_QQ_REACH = 5.5
_QQ_BAND_PROB = 0.95  # the probability with which the band holds each order statistic

# The residuals' mean and sd are drawn in bins along the predictor.
_ROWS_PER_BIN = 50  # the fewest rows in a bin, unless there is only one bin
_MOST_BINS = 20

# Observed and expected responses are compared in bins that end at these shares of the rows. They narrow toward the top,
# where most of a total lies.
_BIN_ENDS = (0.15, 0.3, 0.45, 0.6, 0.7, 0.8, 0.87, 0.93, 0.97)

# A place's roughness is the mean squared residual of a row's neighbours. The very nearest are passed over, as the
# row's own value is in their residuals too.
_ROUGHNESS_NEIGHBOURS = 40
_SKIPPED_NEIGHBOURS = 10
_FEWEST_ROWS_FOR_COVERAGE = 200  # with fewer, the coverage in calm and in rough places is not reported
_Z_95 = 1.96  # a standard normal lies within so much of zero with probability 95%


@keeps_warning_filters
def plot_effect(fit: Fit, column: str, *, scale: str = "link", prob: float = 0.95, ax: Axes | None = None) -> Axes:
    """Draw `Fit.effect`: a curve in its band, or a point and an interval for each level.

    Parameters
    ----------
    fit : Fit
    column : str
    scale : {"link", "mean", "response"}
    prob : float
    ax : Matplotlib axes, optional
    """
    table = fit.effect(column, scale, prob=prob)
    values, mean, _sd, lower, upper = (table.iloc[:, position] for position in range(5))
    response = residual_context(fit).response
    labels = {"link": "linear predictor", "mean": f"expected {response}"}
    ax = labelled_axes(ax, column, labels.get(scale, response))
    if pd.api.types.is_numeric_dtype(values) and len(values) > _MOST_LEVELS:
        ax.fill_between(values, lower, upper, alpha=0.25, linewidth=0)
        ax.plot(values, mean)
    else:
        positions = np.arange(len(values))
        ax.vlines(positions, lower, upper)
        ax.plot(positions, mean, "o")
        ax.set_xticks(positions, [f"{value:g}" if isinstance(value, float) else str(value) for value in values])
    return ax


def _sample_rows(n_rows: int) -> np.ndarray:
    """Return a random sample of the rows, which is the same at every call."""
    return np.random.default_rng(0).permutation(n_rows)[:_SAMPLED_ROWS]


def _draw_quantiles(ax: Axes, residuals: np.ndarray) -> None:
    """Draw a normal QQ plot, in a pointwise band.

    The k-th smallest of n uniform values is Beta(k, n + 1 − k). The band is its central interval, on the normal scale.
    """
    n = len(residuals)
    levels = special.ndtr(np.linspace(-_QQ_REACH, _QQ_REACH, _QQ_POINTS))
    ranks = np.unique(np.round(levels * (n - 1)).astype(int))  # k − 1
    expected = special.ndtri((ranks + 0.5) / n)
    lower, upper = special.ndtri(stats.beta.interval(_QQ_BAND_PROB, ranks + 1, n - ranks))
    ax.fill_between(expected, lower, upper, color="0.85", linewidth=0)
    ax.plot(expected, np.sort(residuals)[ranks], ".", markersize=3)
    ax.set(title="Quantiles", xlabel="standard normal", ylabel="residual")


def _draw_against_predictor(ax: Axes, predictor: np.ndarray, residuals: np.ndarray) -> None:
    """Draw the residuals against the predictor, with lines for their binned mean, and for one sd on either side."""
    shown = _sample_rows(len(residuals))
    opacity = min(1, 0.1 + 800 / len(shown))  # the more dots, the fainter
    ax.scatter(predictor[shown], residuals[shown], s=5, linewidths=0, alpha=opacity, rasterized=True)

    n_bins = int(np.clip(len(residuals) // _ROWS_PER_BIN, 1, _MOST_BINS))
    bins = np.array_split(np.argsort(predictor), n_bins)
    centres = np.array([predictor[rows].mean() for rows in bins])
    means = np.array([residuals[rows].mean() for rows in bins])
    sds = np.array([residuals[rows].std() for rows in bins])
    for n_sds in (-1, 0, 1):
        is_mean = n_sds == 0
        ax.axhline(n_sds, color="0.6", linewidth=0.8, linestyle="-" if is_mean else "--")
        ax.plot(centres, means + n_sds * sds, color="black", linewidth=1.5 if is_mean else 1)
    ax.set(title="Against the predictor, with mean ± sd", xlabel="leave-one-out predictor", ylabel="residual")


def _coverage_by_roughness(sites: np.ndarray, residuals: np.ndarray) -> list[float]:
    """Return the percentage of rows inside their 95% interval, in fifths from the calmest places to the roughest."""
    rows = _sample_rows(len(residuals))
    neighbours = nearest(tree_of(sites), sites[rows], _ROUGHNESS_NEIGHBOURS)[:, _SKIPPED_NEIGHBOURS:]
    # Where many rows share a site, a row can be among its own neighbours. It then counts with its expected square.
    is_itself = neighbours == rows[:, None]
    roughness = np.where(is_itself, 1, residuals[neighbours] ** 2).mean(axis=1)
    is_covered = np.abs(residuals[rows]) < _Z_95
    return [100 * is_covered[fifth].mean() for fifth in np.array_split(np.argsort(roughness), 5)]


def _draw_map(ax: Axes, places: pd.DataFrame, sites: np.ndarray, residuals: np.ndarray) -> None:
    """Map the residuals at the `places`, which are the user's coordinates. Neighbours are found among the `sites`."""
    dots = scatter_sites(ax, places.to_numpy(), residuals, {"cmap": "RdBu_r", "vmin": -3, "vmax": 3})
    ax.figure.colorbar(dots, ax=ax, label="residual")
    axis_labels = dict(zip(("xlabel", "ylabel"), places.columns, strict=False))
    ax.set(title="Map", **axis_labels)
    if len(residuals) >= _FEWEST_ROWS_FOR_COVERAGE:
        calmest, *_, roughest = _coverage_by_roughness(sites, residuals)
        ax.set_title(
            f"Map: 95% intervals hold {calmest:.0f}% in the calmest\nfifth, and {roughest:.0f}% in the roughest"
        )


def _draw_variogram(ax: Axes, sites: np.ndarray, residuals: np.ndarray) -> None:
    """Draw the residuals' empirical semivariogram, and a line at 1, where that of independent residuals would lie."""
    pairs = BinnedPairs(sites)
    ax.plot(pairs.distances, pairs.semivariance(residuals[None]), "ko")
    ax.axhline(1, color="0.6", linewidth=0.8)
    _, top = ax.get_ylim()
    ax.set(title="Variogram", xlabel="distance", ylabel="semivariance", ylim=(0, max(1.5, top)))
    use_log_distances(ax)


def _draw_against_expected(ax: Axes, record: Record, response: str) -> None:
    """Draw the mean observed response against the mean expected one in bins, with two standard errors."""
    order = np.argsort(record.expected)
    ends = np.unique(np.multiply(_BIN_ENDS, len(order)).astype(int))
    bins = [rows for rows in np.split(order, ends) if len(rows)]
    expected = np.array([record.expected[rows].mean() for rows in bins])
    observed = np.array([record.observed[rows].mean() for rows in bins])
    errors = np.array([np.std(record.observed[rows] - record.expected[rows]) / np.sqrt(len(rows)) for rows in bins])
    ax.errorbar(expected, observed, 2 * errors, fmt="o", color="black", markersize=4)
    ax.plot(expected, expected, color="0.6", linewidth=0.8)
    title = "Observed against expected"
    if record.observed.min(initial=0) >= 0 and record.observed.any():
        title += f":\nthe model expects {record.ratio():.2f} times the total"
    ax.set(title=title, xlabel=f"leave-one-out expected {response}", ylabel="observed, mean ± 2 se")


def _panels(ax: Sequence[Axes] | np.ndarray | None) -> tuple[np.ndarray, Axes | None]:
    """Return the user's axes as an array, or the four of a new figure; and that for the fifth panel, if any."""
    if ax is None:
        from matplotlib import pyplot

        _, grid = pyplot.subplots(2, 3, figsize=(14, 8), layout="constrained")
        grid[1, 2].remove()
        return grid[:, :2], grid[0, 2]
    axes = np.asarray(ax)
    if axes.size not in (4, 5):
        raise ValueError(f"ax must hold four axes, or five; got {axes.size}")
    return axes, axes.flat[4] if axes.size == 5 else None


@keeps_warning_filters
def plot_residuals(
    fit: Fit, *, random_seed: int | np.random.Generator | None = 0, ax: Sequence[Axes] | np.ndarray | None = None
) -> np.ndarray:
    """Draw `Fit.residuals` as a QQ plot, against the predictor, on a map and as a variogram; and check the mean.

    If the model is right, the points follow the band, have mean 0 and sd 1 along the predictor and over the map, and
    have a semivariance near 1, or a little above it at the shortest distances. Below 1, a field is missing.
    From 200 rows, the map's title compares the coverage in calm and in rough places. If those differ by several
    points, try ``cov="flexible"``.

    The fifth panel has the observed responses against their leave-one-out expectations, in bins. Bins that lie under
    the diagonal at its upper end mean that totals run high.

    Parameters
    ----------
    fit : Fit
    random_seed
        For the residuals of counts and zeros.
    ax : four or five Matplotlib axes, optional
        With four, the last panel is left out.

    Returns
    -------
    array of Matplotlib axes
        Those that were given, or else the residuals' four, as 2 × 2. Their ``figure`` also holds the fifth.
    """
    residuals = fit.residuals(random_seed, progressbar=False).to_numpy()
    context = residual_context(fit)
    axes, mean_ax = _panels(ax)
    quantile_ax, predictor_ax, map_ax, variogram_ax = axes.ravel()[:4]
    _draw_quantiles(quantile_ax, residuals)
    _draw_against_predictor(predictor_ax, context.predictor(), residuals)

    if mean_ax is not None:
        if context.record is None:
            mean_ax.set(title="Censored data have no observed mean", xticks=[], yticks=[])
        else:
            _draw_against_expected(mean_ax, context.record(), context.response)

    has_coordinates = context.sites.shape[1] > 0 and np.ptp(context.sites, axis=0).any()
    if has_coordinates:
        _draw_map(map_ax, context.places, context.sites, residuals)
        _draw_variogram(variogram_ax, context.sites, residuals)
    else:
        for empty_ax in (map_ax, variogram_ax):
            empty_ax.set(title="No coordinates: give sites= to fit", xticks=[], yticks=[])
    return axes
