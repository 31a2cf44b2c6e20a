"""Maps of a prediction."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_blocknngp.arguments import as_floats
from pymc_blocknngp.notices import keeps_warning_filters
from pymc_blocknngp.plots.axes import Axes, labelled_axes, plane, scatter_sites
from pymc_blocknngp.process.graph.sites import as_sites
from pymc_blocknngp.regression.datasets.conventions import raster_axes

_STYLES: dict[str, dict[str, Any]] = {
    "mean": {"cmap": "viridis"},
    "sd": {"cmap": "magma"},
    "local_sd": {"cmap": "magma"},
    "exceedance": {"cmap": "cividis", "vmin": 0, "vmax": 1},
}
_MOST_PANELS = 48

Panels = dict[str, tuple[np.ndarray, np.ndarray]]  # by title: sites and values


def _on_grid(prediction: Any) -> bool:
    return isinstance(prediction, xr.Dataset | xr.DataArray) and len(prediction.dims) > 1


def _raster_panels(values: xr.DataArray) -> tuple[list[str], Panels]:
    axes = raster_axes(values) or (str(values.dims[-1]), str(values.dims[-2]))
    x, y = xr.broadcast(values[axes[0]], values[axes[1]])
    sites, others = np.column_stack([x.values.ravel(), y.values.ravel()]), [e for e in values.dims if e not in x.dims]
    values, panels = values.transpose(*others, *x.dims), {}
    for index in np.ndindex(values.shape[: len(others)]):
        words = [(dim, values.get_index(dim)[i]) for dim, i in zip(others, index, strict=True) if values.sizes[dim] > 1]
        panels[", ".join(f"{dim} {str(each).removesuffix(' 00:00:00')}" for dim, each in words)] = (
            sites,
            values.values[index].ravel(),
        )
    return list(axes), panels


def _table_panels(sites: Any, values: np.ndarray, may_split: bool) -> tuple[list[str], Panels]:
    """A third column is a time if the same places recur along it."""
    names, times = [*map(str, getattr(sites, "columns", ["first coordinate"])), "second coordinate", "time"], None
    if np.ndim(sites) == 2 and np.shape(sites)[1] == 3:
        times, sites = (
            (sites.iloc[:, 2].to_numpy(), sites.iloc[:, :2])
            if hasattr(sites, "iloc")
            else (np.asarray(sites)[:, 2], np.asarray(sites)[:, :2])
        )
    array = as_sites(sites)
    if values.shape != (len(array),):
        raise ValueError(f"there are {len(array)} sites but {values.size} predictions")
    if (
        times is None
        or not may_split
        or 2 * len(np.unique(array, axis=0)) > len(array)
        or len(set(times)) > _MOST_PANELS
    ):
        return names[:2], {"": (array, values)}
    return names[:2], {f"{names[2]} {each}": (array[times == each], values[times == each]) for each in np.unique(times)}


def _grid_lines(coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values and each one's place. An even grid keeps its empty lines, or cells would bridge its gaps."""
    lines, places = np.unique(coordinates, return_inverse=True)
    steps = (lines - lines[0]) / np.diff(lines).min(initial=np.inf)
    if len(lines) < 2 or steps[-1] > 5 * len(lines) or np.abs(steps - steps.round()).max() > 0.05:
        return lines, places
    return np.linspace(lines[0], lines[-1], round(steps[-1]) + 1), steps.round().astype(int)[places]


def _draw(ax: Axes, sites: np.ndarray, values: np.ndarray, style: dict[str, Any]) -> Any:
    (x, i), (y, j) = map(_grid_lines, plane(sites).T)
    if min(len(x), len(y)) < 2 or 0.2 * len(x) * len(y) > len(values) or len(values) <= 25:
        return scatter_sites(ax, sites, values, **style)
    image = np.full((len(y), len(x)), np.nan)
    image[j, i] = values
    ax.set_aspect("equal")
    return ax.pcolormesh(x, y, image, shading="nearest", rasterized=True, **style)


def _panel_axes(count: int, names: list[str], ax: Any) -> list[Axes]:
    if count == 1:
        return [labelled_axes(ax, *names)]
    if count > _MOST_PANELS or (ax is not None and np.size(ax) < count):
        raise ValueError(
            f"the raster has {count} maps; select up to {_MOST_PANELS if ax is None else np.size(ax)} with .sel"
        )
    if ax is None:
        from matplotlib import pyplot

        columns = int(np.ceil(np.sqrt(count)))
        rows = -(-count // columns)
        size = (2.8 * columns + 1.2, 2.6 * rows + 0.4)
        figure, ax = pyplot.subplots(rows, columns, figsize=size, sharex=True, sharey=True, layout="constrained")
        figure.supxlabel(names[0]), figure.supylabel(names[1])
        for spare in np.ravel(ax)[count:]:
            spare.remove()
    return list(np.ravel(ax)[:count])


@keeps_warning_filters
def plot_map(
    sites: ArrayLike, prediction: Any = None, column: str = "mean", *, ax: Axes | None = None, **style: Any
) -> Axes:
    """Map one column of a prediction: as an image if the sites lie on a grid, and as dots otherwise.

    A raster needs no sites: ``plot_map(fit.predict(raster), "sd")``. Each of its times gets a panel, on one colour
    scale, and the axes are then returned as an array.

    Parameters
    ----------
    sites : array or table of shape (m, 2)
        A table's column names label the axes. A third column of times gives a panel for each.
    prediction : what `predict` or `Fit.predict` returned
    column : {"mean", "sd", "lower", "upper", "exceedance", "local_sd"}
    ax : Matplotlib axes, optional
    **style
        For Matplotlib, such as ``cmap``, ``vmin`` and ``vmax``.
    """
    if prediction is None or isinstance(prediction, str):
        prediction, column = sites, prediction or column
        if not _on_grid(prediction):
            raise TypeError("plot_map needs sites and a prediction, or a prediction on a raster")
    if isinstance(prediction, xr.DataArray):
        prediction = prediction.to_dataset(name=(column := str(prediction.name or column)))
    column = "local_sd" if column == "mean" and list(prediction) == ["local_sd"] else column
    if column not in prediction:
        raise ValueError(f"the prediction has no '{column}'; it has {list(prediction)}, and threshold= adds exceedance")
    if _on_grid(prediction[column]):
        names, panels = _raster_panels(prediction[column])
    else:
        names, panels = _table_panels(sites, as_floats(prediction[column], column), ax is None)
    style, axes = _STYLES.get(column, _STYLES["mean"]) | style, _panel_axes(len(panels), names, ax)
    if len(panels) > 1:
        from matplotlib import colors

        norm = style.pop("norm", None)
        norm = {"log": colors.LogNorm, None: colors.Normalize}[norm]() if isinstance(norm, str | None) else norm
        norm.vmin, norm.vmax = style.pop("vmin", norm.vmin), style.pop("vmax", norm.vmax)
        norm.autoscale_None(np.ma.masked_invalid(np.concatenate([values for _, values in panels.values()])))
        style["norm"] = norm
    for own, (title, (places, values)) in zip(axes, panels.items(), strict=True):
        shown = _draw(own, places, values, style)
        own.set_title(title or own.get_title())
    axes[0].figure.colorbar(shown, ax=axes, label="probability of exceeding" if column == "exceedance" else column)
    return axes[0] if len(axes) == 1 else np.array(axes)
