"""The axes that the plots draw on. Matplotlib is imported only when something is drawn."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import PathCollection

Style: TypeAlias = dict[str, Any]  # keyword arguments for Matplotlib, some of which are a user's

_TOTAL_DOT_AREA = 160_000  # in square points; it is shared among the sites, so that their dots nearly fill the map
_DOT_AREA_RANGE = (0.3, 30)  # the smallest and the largest dot, whatever the number of sites


def labelled_axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    """Label the given axes, or those of a new figure, and return them."""
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(layout="constrained")
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def scatter_sites(ax: Axes, sites: np.ndarray, values: np.ndarray, style: Style) -> PathCollection:
    """Draw a dot for each site at its first two coordinates, coloured by its value, and return the dots."""
    ax.set_aspect("equal" if sites.shape[1] > 1 else "auto")
    dot_area = float(np.clip(_TOTAL_DOT_AREA / len(sites), *_DOT_AREA_RANGE))
    default_style: Style = {"s": dot_area, "linewidths": 0, "rasterized": True}
    x, y = in_plane(sites).T
    return ax.scatter(x, y, c=values, **(default_style | style))


def in_plane(sites: np.ndarray) -> np.ndarray:
    """Return the sites' first two coordinates. Sites on a line get a second coordinate of zero."""
    return np.column_stack([sites, np.zeros(len(sites))])[:, :2]


def use_log_distances(ax: Axes) -> None:
    """Give the x axis a log scale and a few plain labels. Matplotlib's own overprint when the range is narrow."""
    from matplotlib import ticker

    ax.set_xscale("log")
    low, high = ax.get_xlim()
    spans_two_decades = high > 100 * low
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1,) if spans_two_decades else (1, 2, 5)))
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
