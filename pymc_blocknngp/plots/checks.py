"""Pictures of a fit's effects and residuals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from pymc_blocknngp.notices import keeps_warning_filters
from pymc_blocknngp.plots.axes import Axes, labelled_axes, scatter_sites
from pymc_blocknngp.plots.pairs import BinnedPairs
from pymc_blocknngp.process.graph.spatial import nearest, tree_of
from pymc_blocknngp.regression.results.result import Fit, residual_context

_DOTS = 20_000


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
    table, context = fit.effect(column, scale, prob=prob), residual_context(fit)
    values, mean, _, lower, upper = (table.iloc[:, i] for i in range(5))
    ax = labelled_axes(
        ax, column, {"link": "linear predictor", "mean": f"expected {context.response}"}.get(scale, context.response)
    )
    if pd.api.types.is_numeric_dtype(values) and len(values) > 25:
        ax.fill_between(values, lower, upper, alpha=0.25, linewidth=0)
        ax.plot(values, mean)
    else:
        ax.vlines(places := np.arange(len(values)), lower, upper)
        ax.plot(places, mean, "o")
        ax.set_xticks(places, [f"{each:g}" if isinstance(each, float) else str(each) for each in values])
    return ax


def _quantiles(ax: Axes, residuals: np.ndarray) -> None:
    """The band holds 95% of each order statistic."""
    n = len(residuals)
    ranks = np.unique(np.round(special.ndtr(np.linspace(-5.5, 5.5, 3000)) * (n - 1)).astype(int))
    expected, (low, high) = (
        special.ndtri((ranks + 0.5) / n),
        special.ndtri(stats.beta.interval(0.95, ranks + 1, n - ranks)),
    )
    ax.fill_between(expected, low, high, color="0.85", linewidth=0)
    ax.plot(expected, np.sort(residuals)[ranks], ".", markersize=3)
    ax.set(title="Quantiles", xlabel="standard normal", ylabel="residual")


def _against_predictor(ax: Axes, predictor: np.ndarray, residuals: np.ndarray) -> None:
    some = np.random.default_rng(0).permutation(len(residuals))[:_DOTS]
    ax.scatter(
        predictor[some], residuals[some], s=5, linewidths=0, alpha=min(1, 0.1 + 800 / len(some)), rasterized=True
    )
    bins = np.array_split(np.argsort(predictor), int(np.clip(len(residuals) // 50, 1, 20)))
    x, mean, sd = np.array([(predictor[e].mean(), residuals[e].mean(), residuals[e].std()) for e in bins]).T
    for level in (-1, 0, 1):
        ax.axhline(level, color="0.6", linewidth=0.8, linestyle="--" if level else "-")
        ax.plot(x, mean + level * sd, color="black", linewidth=1 if level else 1.5)
    ax.set(title="Against the predictor, with mean ± sd", xlabel="leave-one-out predictor", ylabel="residual")


def _by_place(ax: Axes, sites: np.ndarray, residuals: np.ndarray) -> None:
    """Coverage in fifths of the rows, ranked by the size of their neighbours' residuals.

    The very nearest are passed over, as a row's own value is in their residuals too.
    """
    if len(residuals) < 200:
        return
    some = np.random.default_rng(0).permutation(len(residuals))[:_DOTS]
    around = nearest(tree_of(sites), sites[some], 40)[:, 10:]
    roughness = np.where(around == some[:, None], 1, residuals[around] ** 2).mean(axis=1)
    held = [100 * np.mean(np.abs(residuals[some[e]]) < 1.96) for e in np.array_split(np.argsort(roughness), 5)]
    ax.set_title(f"Map: 95% intervals hold {held[0]:.0f}% in the calmest\nfifth, and {held[-1]:.0f}% in the roughest")


@keeps_warning_filters
def plot_residuals(fit: Fit, *, random_seed: Any = 0, ax: Any = None) -> np.ndarray:
    """Draw `Fit.residuals` four ways: a QQ plot, against the predictor, on a map, and as a variogram.

    If the model is right, the points follow the band, have mean 0 and sd 1 along the predictor and over the map, and
    have a semivariance near 1, or a little above it at the shortest distances. Below 1, a field is missing.
    From 200 rows, the map's title compares the coverage in calm and in rough places. If those differ by several
    points, try ``cov="flexible"``.

    Parameters
    ----------
    fit : Fit
    random_seed
        For the residuals of counts and zeros.
    ax : four Matplotlib axes, optional
    """
    residuals, context = fit.residuals(random_seed, progressbar=False).to_numpy(), residual_context(fit)
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(2, 2, figsize=(10, 8), layout="constrained")[1]
    if np.size(ax) != 4:
        raise ValueError(f"ax must hold four axes; got {np.size(ax)}")
    first, second, third, fourth = np.ravel(ax)
    _quantiles(first, residuals)
    _against_predictor(second, context.predictor(), residuals)
    if not context.sites.shape[1] or not np.ptp(context.sites, axis=0).any():
        for each in (third, fourth):
            each.set(title="No coordinates: give sites= to fit", xticks=[], yticks=[])
        return np.asarray(ax)
    dots = scatter_sites(third, context.places.to_numpy(), residuals, cmap="RdBu_r", vmin=-3, vmax=3)
    third.figure.colorbar(dots, ax=third, label="residual")
    third.set(title="Map", **dict(zip(("xlabel", "ylabel"), context.places.columns, strict=False)))
    _by_place(third, context.sites, residuals)
    pairs = BinnedPairs(context.sites)
    fourth.plot(pairs.distances, pairs.mean(0.5 * (residuals[pairs.first] - residuals[pairs.second]) ** 2), "ko")
    fourth.axhline(1, color="0.6", linewidth=0.8)
    fourth.set(
        title="Variogram",
        xlabel="distance",
        ylabel="semivariance",
        xscale="log",
        ylim=(0, max(1.5, fourth.get_ylim()[1])),
    )
    return np.asarray(ax)
