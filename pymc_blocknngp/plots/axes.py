"""The axes that the plots draw on."""

from typing import Any

import numpy as np

Axes = Any  # Matplotlib's, which is imported only when something is drawn


def labelled_axes(ax: Axes | None, x: str, y: str) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.set(xlabel=x, ylabel=y)
    return ax


def scatter_sites(ax: Axes, sites: np.ndarray, values: np.ndarray, **style: Any) -> Any:
    """Coloured dots at the first two coordinates, sized so that they nearly fill the map."""
    ax.set_aspect("equal" if sites.shape[1] > 1 else "auto")
    size = float(np.clip(160_000 / len(sites), 0.3, 30))
    return ax.scatter(*plane(sites).T, c=values, **{"s": size, "linewidths": 0, "rasterized": True} | style)


def plane(sites: np.ndarray) -> np.ndarray:
    return np.column_stack([sites, np.zeros(len(sites))])[:, :2]
