"""Maps of a prediction."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_blocknngp.arguments import as_floats
from pymc_blocknngp.notices import keeps_warning_filters
from pymc_blocknngp.plots.axes import Style, in_plane, labelled_axes, scatter_sites
from pymc_blocknngp.process.graph.sites import as_sites
from pymc_blocknngp.regression.datasets.conventions import raster_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection

_STYLES: dict[str, Style] = {  # by column; any other is drawn like the mean
    "mean": {"cmap": "viridis"},
    "sd": {"cmap": "magma"},
    "local_sd": {"cmap": "magma"},
    "exceedance": {"cmap": "cividis", "vmin": 0, "vmax": 1},
}
_MOST_PANELS = 48  # the most maps in one figure
_ROWS_PER_PLACE = 2  # a table's third column is a time if its places have at least so many rows on average

# Distinct coordinates are taken for lines of an even grid if each lies within so many steps of a line, and the grid is
# at most so many steps long for each of them.
_GRID_TOLERANCE = 0.05
_MOST_STEPS_PER_LINE = 5

_LEAST_FILLED_SHARE = 0.2  # sites are drawn as an image only if they fill at least this share of their grid
_LEAST_GAP_SHARE = 0.01  # nor if a gap between lines is under this share of the usual one, which would leave a stripe
_ALWAYS_DOTS = 25  # so few sites are drawn as dots even if they lie on a grid


class _Panel(NamedTuple):
    """The contents of one map: a value for each site."""

    sites: np.ndarray
    values: np.ndarray


def _is_raster(prediction: object) -> bool:
    """Return whether a prediction is an xarray object with several dimensions."""
    return isinstance(prediction, xr.Dataset | xr.DataArray) and len(prediction.dims) > 1


def _raster_panels(raster: xr.DataArray) -> tuple[list[str], dict[str, _Panel]]:
    """Return the names of a raster's x and y axes, and its panels by title: one for each layer of its other axes."""
    axis_names = raster_axes(raster)
    if not axis_names:
        axis_names = (str(raster.dims[-1]), str(raster.dims[-2]))
    x, y = xr.broadcast(raster[axis_names[0]], raster[axis_names[1]])
    sites = np.column_stack([x.values.ravel(), y.values.ravel()])

    layer_dims = [dim for dim in raster.dims if dim not in x.dims]
    raster = raster.transpose(*layer_dims, *x.dims)
    panels = {}
    for layer in np.ndindex(raster.shape[: len(layer_dims)]):
        title_parts = []
        for dim, position in zip(layer_dims, layer, strict=True):
            if raster.sizes[dim] > 1:
                label = str(raster.get_index(dim)[position]).removesuffix(" 00:00:00")  # a date needs no midnight
                title_parts.append(f"{dim} {label}")
        panels[", ".join(title_parts)] = _Panel(sites, raster.values[layer].ravel())
    return list(axis_names), panels


def _split_third_column(sites: Any) -> tuple[Any, np.ndarray | None]:
    """Split a user's table or array of three columns into the first two and the third. Leave any other whole."""
    if np.ndim(sites) != 2 or np.shape(sites)[1] != 3:
        return sites, None
    if hasattr(sites, "iloc"):
        return sites.iloc[:, :2], sites.iloc[:, 2].to_numpy()
    array = np.asarray(sites)
    return array[:, :2], array[:, 2]


def _is_time(third_column: np.ndarray, places: np.ndarray) -> bool:
    """Return whether the same places recur along a third column, and it has few enough values for a panel each."""
    n_distinct_places = len(np.unique(places, axis=0))
    return _ROWS_PER_PLACE * n_distinct_places <= len(places) and len(set(third_column)) <= _MOST_PANELS


def _table_panels(sites: Any, values: np.ndarray, may_split: bool) -> tuple[list[str], dict[str, _Panel]]:
    """Return the names of the x and y axes of a user's sites, and the panels by title.

    There is one panel without a title. But if `may_split` and the sites have a column of times, each time has one.
    """
    column_names = [str(name) for name in getattr(sites, "columns", ["first coordinate"])]
    names = [*column_names, "second coordinate", "time"]  # the last two stand in for names that the sites lack
    places, third_column = _split_third_column(sites)
    places = as_sites(places)
    if values.shape != (len(places),):
        raise ValueError(f"there are {len(places)} sites but {values.size} predictions")
    if third_column is None or not may_split or not _is_time(third_column, places):
        return names[:2], {"": _Panel(places, values)}

    panels = {}
    for time in np.unique(third_column):
        is_at_time = third_column == time
        panels[f"{names[2]} {time}"] = _Panel(places[is_at_time], values[is_at_time])
    return names[:2], panels


def _grid_lines(coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the grid's lines along one axis, and the number of the line that each coordinate lies on.

    The lines are the distinct coordinates. An even grid also keeps its empty lines, or cells would bridge its gaps.
    """
    lines, line_numbers = np.unique(coordinates, return_inverse=True)
    if len(lines) < 2:
        return lines, line_numbers
    steps = (lines - lines[0]) / np.diff(lines).min()
    if steps[-1] > _MOST_STEPS_PER_LINE * len(lines) or np.abs(steps - steps.round()).max() > _GRID_TOLERANCE:
        return lines, line_numbers
    even_lines = np.linspace(lines[0], lines[-1], round(steps[-1]) + 1)
    return even_lines, steps.round().astype(int)[line_numbers]


def _has_stray_line(lines: np.ndarray) -> bool:
    """Return whether two lines all but coincide, as when one site of a survey lies a little off its transect."""
    gaps = np.diff(lines)
    return bool(gaps.min() < _LEAST_GAP_SHARE * np.median(gaps))


def _draw_panel(ax: Axes, panel: _Panel, style: Style) -> Collection:
    """Draw an image if the sites fill enough of a grid, and dots otherwise. Return what was drawn."""
    x, y = in_plane(panel.sites).T
    x_lines, columns = _grid_lines(x)
    y_lines, rows = _grid_lines(y)
    n_sites = len(panel.values)
    is_on_one_line = min(len(x_lines), len(y_lines)) < 2
    is_sparse = n_sites < _LEAST_FILLED_SHARE * len(x_lines) * len(y_lines)
    if is_on_one_line or is_sparse or n_sites <= _ALWAYS_DOTS or _has_stray_line(x_lines) or _has_stray_line(y_lines):
        return scatter_sites(ax, panel.sites, panel.values, style)

    image = np.full((len(y_lines), len(x_lines)), np.nan)
    image[rows, columns] = panel.values
    ax.set_aspect("equal")
    return ax.pcolormesh(x_lines, y_lines, image, shading="nearest", rasterized=True, **style)


def _panel_axes(n_panels: int, axis_names: list[str], ax: Any) -> list[Axes]:
    """Return axes for each panel: the user's `ax`, which may be one or several, or those of a new figure."""
    xlabel, ylabel = axis_names
    if n_panels == 1:
        return [labelled_axes(ax, xlabel, ylabel)]
    n_available = _MOST_PANELS if ax is None else np.size(ax)
    if n_panels > min(n_available, _MOST_PANELS):
        raise ValueError(f"the raster has {n_panels} maps; select up to {n_available} with .sel")
    if ax is None:
        return _new_panel_axes(n_panels, xlabel, ylabel)
    return list(np.ravel(ax)[:n_panels])


def _new_panel_axes(n_panels: int, xlabel: str, ylabel: str) -> list[Axes]:
    """Make a figure with a nearly square grid of panels that share their limits, and return their axes."""
    from matplotlib import pyplot

    n_columns = math.ceil(math.sqrt(n_panels))
    n_rows = math.ceil(n_panels / n_columns)
    inches = (2.8 * n_columns + 1.2, 2.6 * n_rows + 0.4)  # the panels, and room for the colour bar and the labels
    figure, grid = pyplot.subplots(n_rows, n_columns, figsize=inches, sharex=True, sharey=True, layout="constrained")
    figure.supxlabel(xlabel)
    figure.supylabel(ylabel)
    axes = list(np.ravel(grid))
    for spare in axes[n_panels:]:
        spare.remove()
    return axes[:n_panels]


def _with_shared_colour_scale(style: Style, panels: list[_Panel]) -> Style:
    """Return the style with one `norm` for all the panels, which takes over any `vmin` and `vmax`."""
    from matplotlib import colors

    style = dict(style)
    norm = style.pop("norm", None)
    if norm is None:
        norm = colors.Normalize()
    elif isinstance(norm, str):
        norms_by_name = {"log": colors.LogNorm}
        norm = norms_by_name[norm]()
    norm.vmin = style.pop("vmin", norm.vmin)
    norm.vmax = style.pop("vmax", norm.vmax)
    all_values = np.concatenate([panel.values for panel in panels])
    norm.autoscale_None(np.ma.masked_invalid(all_values))  # sets only the limits that are still unset
    style["norm"] = norm
    return style


def _choose_column(sites: Any, prediction: Any, column: str) -> tuple[Any, str]:
    """Sort out the ways of calling `plot_map`. Return the prediction, and the name of the column to draw."""
    if prediction is None or isinstance(prediction, str):  # plot_map(raster), or plot_map(raster, column)
        if prediction:
            column = prediction
        prediction = sites
        if not _is_raster(prediction):
            raise TypeError("plot_map needs sites and a prediction, or a prediction on a raster")
    if isinstance(prediction, xr.DataArray):
        if prediction.name:
            column = str(prediction.name)
        prediction = prediction.to_dataset(name=column)
    if column == "mean" and list(prediction) == ["local_sd"]:
        column = "local_sd"
    if column not in prediction:
        raise ValueError(f"the prediction has no '{column}'; it has {list(prediction)}, and threshold= adds exceedance")
    return prediction, column


@keeps_warning_filters
def plot_map(
    sites: ArrayLike, prediction: Any = None, column: str = "mean", *, ax: Axes | None = None, **style: Any
) -> Axes | np.ndarray:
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
    prediction, column = _choose_column(sites, prediction, column)
    if _is_raster(prediction[column]):
        axis_names, panels = _raster_panels(prediction[column])
    else:
        axis_names, panels = _table_panels(sites, as_floats(prediction[column], column), may_split=ax is None)
    axes = _panel_axes(len(panels), axis_names, ax)

    style = _STYLES.get(column, _STYLES["mean"]) | style
    if len(panels) > 1:
        style = _with_shared_colour_scale(style, list(panels.values()))
    for panel_ax, (title, panel) in zip(axes, panels.items(), strict=True):
        drawn = _draw_panel(panel_ax, panel, style)
        if title:
            panel_ax.set_title(title)
        else:
            panel_ax.set_title(panel_ax.get_title())  # the user's axes keep the words of their title

    label = "probability of exceeding" if column == "exceedance" else column
    axes[0].figure.colorbar(drawn, ax=axes, label=label)
    if len(axes) == 1:
        return axes[0]
    return np.array(axes)
