"""`count_points`: a point pattern as counts in the cells of a raster, for a log-Gaussian Cox model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_blocknngp.arguments import first_rows
from pymc_blocknngp.notices import keeps_warning_filters, warn
from pymc_blocknngp.regression.datasets.conventions import (
    axes_reference,
    decoded,
    grid_mapping,
    raster_axes,
    raster_crs,
)
from pymc_blocknngp.regression.datasets.georeference import east_and_north
from pymc_blocknngp.regression.datasets.rasters import is_raster
from pymc_blocknngp.regression.datasets.roles import Roles
from pymc_blocknngp.regression.tables.containers import as_table, has_geometry
from pymc_blocknngp.regression.tables.table import column, numbers

if TYPE_CHECKING:
    import pyproj
    import shapely

_ROUNDING = 1e-9  # as a share of a cell's side or area; a smaller distance or sliver counts as none
_EARTH_RADIUS = 6371.0088  # km


@keeps_warning_filters
def count_points(points: Any, raster: Any, *, sites: Sequence[str] | None = None, domain: Any = None) -> pd.DataFrame:
    """Count points in the cells of a raster, which turns a point pattern into a table for ``family="poisson"``.

    Parameters
    ----------
    points : table or GeoDataFrame
        A row for each event, such as a tree or a case.
    raster : xarray.Dataset or DataArray
        The covariates, with coordinates at the cells' centres. A cell in which any of them is missing is left out.
    sites : list of str, optional
        The points' coordinate columns. By default, a GeoDataFrame's points, or the columns named as the raster's axes.
    domain : shapely polygon, GeoSeries or GeoDataFrame, optional
        The area that was searched. By default, all the cells.

    Returns
    -------
    DataFrame
        A row for each cell that meets the domain: its centre, the covariates, ``count``, and the ``area`` of its
        part in the domain. That is in the axes' unit squared, or in km² if the raster's CRS is geographic.

    Examples
    --------
    >>> cells = count_points(trees, terrain, sites=["x", "y"], domain=plot)
    >>> fit("count ~ slope + offset(log(area))", cells, sites=["x", "y"], family="poisson")
    """
    grid = _Grid.of(raster)
    cells = grid.table()
    xy = _coordinates(points, sites, grid)
    shape = None if domain is None else _domain_shape(domain, grid, points)
    areas = grid.areas(shape)
    has_covariates = cells.notna().all(axis=1).to_numpy()
    is_used = has_covariates & (areas > 0)
    if not is_used.any():
        raise ValueError(f"no cell with covariates lies in the domain; the raster spans {grid.bounds()}")
    if shape is not None:
        _check_inside(xy, shape, grid)
        _warn_of_uncovered(shape, grid, areas[is_used].sum())

    cell_of_point = grid.cells_of(xy, is_used)
    if (cell_of_point < 0).any():
        raise ValueError(
            f"the points in {first_rows(cell_of_point < 0)} lie outside the domain, which ends where the raster or its "
            f"covariates do; drop them, or extend the raster, which spans {grid.bounds()}"
        )
    cells["count"] = np.bincount(cell_of_point, minlength=len(cells))
    cells["area"] = areas * grid.area_units()
    cells = cells[is_used].reset_index(drop=True)
    return cells.rename(columns=grid.renaming(sites))


class _Grid(NamedTuple):
    """A raster whose `axes`, x and y, ascend. `unit` takes them to the `crs`. Cells are numbered along x first."""

    raster: xr.Dataset
    axes: tuple[str, str]
    crs: "pyproj.CRS | None"
    unit: float

    @classmethod
    def of(cls, raster: Any) -> "_Grid":
        if not is_raster(raster):
            raise TypeError(f"raster must be an xarray Dataset or DataArray; got {type(raster).__name__}")
        if isinstance(raster, xr.DataArray):
            raster = raster.to_dataset(name=raster.name or "covariate")
        axes = raster_axes(raster)
        if axes is None or any(raster[name].ndim != 1 for name in axes):
            raise ValueError(f"the raster's coordinates {list(raster.coords)} have no axes named x and y; rename them")
        for name in axes:
            values = raster[name].to_numpy().astype(float)
            if len(np.unique(values)) < max(len(values), 2) or not np.isfinite(values).all():
                raise ValueError(f"the raster's axis '{name}' needs at least two values, all distinct and finite")
        taken = sorted({"count", "area"}.intersection(map(str, raster.data_vars)))
        if taken:
            raise ValueError(f"the raster has variables named {taken}, as the result's own columns are; rename them")
        crs = raster_crs(raster, grid_mapping(raster, map(str, raster.data_vars)))
        unit = 1.0
        if crs is not None:
            crs, unit = axes_reference(raster, axes, crs)
        return cls(raster.sortby(list(axes)), axes, crs, unit)

    def table(self) -> pd.DataFrame:
        """Return each cell's centre and covariates."""
        x_dim, y_dim = (self.raster[name].dims[0] for name in self.axes)
        shape = {dim: self.raster.sizes[dim] for dim in (y_dim, x_dim)}
        layers = {name: self.raster[name] for name in self.axes}
        for name, layer in self.raster.data_vars.items():
            if not set(shape).intersection(layer.dims):
                continue
            further = [dim for dim in layer.dims if dim not in shape]
            if any(layer.sizes[dim] > 1 for dim in further):
                raise ValueError(f"the raster's '{name}' also runs along {further}; choose one layer with raster.isel")
            layers[str(name)] = decoded(layer, self.raster.attrs).squeeze(further)
        return pd.DataFrame({name: layer.variable.set_dims(shape).values.ravel() for name, layer in layers.items()})

    def edges(self, axis: int) -> np.ndarray:
        """Return the cells' borders along an axis, which lie halfway between their centres."""
        centres = self.raster[self.axes[axis]].to_numpy().astype(float)
        extended = np.concatenate([[2 * centres[0] - centres[1]], centres, [2 * centres[-1] - centres[-2]]])
        return (extended[:-1] + extended[1:]) / 2

    def bounds(self) -> str:
        x, y = self.edges(0), self.edges(1)
        return f"{x[0]:g} to {x[-1]:g} in {self.axes[0]}, and {y[0]:g} to {y[-1]:g} in {self.axes[1]}"

    def areas(self, domain: "shapely.Geometry | None") -> np.ndarray:
        """Return the area of each cell's part in the domain, in the axes' unit squared."""
        x, y = self.edges(0), self.edges(1)
        whole = np.outer(np.diff(y), np.diff(x)).ravel()
        if domain is None:
            return whole
        import shapely

        boxes = shapely.box(x[:-1], y[:-1, None], x[1:], y[1:, None]).ravel()
        shapely.prepare(domain)
        is_inside = shapely.contains(domain, boxes)
        is_cut = shapely.intersects(domain, boxes) & ~is_inside
        areas = np.where(is_inside, whole, 0.0)
        areas[is_cut] = shapely.area(shapely.intersection(boxes[is_cut], domain))
        return np.where(areas > _ROUNDING * whole, areas, 0.0)

    def area_units(self) -> np.ndarray | float:
        """Return the km² in one squared unit of angle at each cell, or 1 if the axes are no angles."""
        if self.crs is None or not self.crs.is_geographic:
            return 1.0
        radians = self.unit * self.crs.axis_info[0].unit_conversion_factor
        y = self.edges(1)
        sines = np.sin(np.clip(radians * y, -np.pi / 2, np.pi / 2))
        return np.repeat(_EARTH_RADIUS**2 * radians * np.diff(sines) / np.diff(y), len(self.edges(0)) - 1)

    def cells_of(self, xy: np.ndarray, is_used: np.ndarray) -> np.ndarray:
        """Return each point's cell among those that are used, or −1. One on a border goes east or north if it can."""
        x, y = self.edges(0), self.edges(1)
        cells = np.full(len(xy), -1)
        for east, north in ((1, 1), (-1, 1), (1, -1), (-1, -1)):
            columns = (
                np.searchsorted(x, xy[:, 0] + east * _ROUNDING * np.diff(x).min(), "right" if east > 0 else "left") - 1
            )
            rows = (
                np.searchsorted(y, xy[:, 1] + north * _ROUNDING * np.diff(y).min(), "right" if north > 0 else "left")
                - 1
            )
            is_on_grid = (columns >= 0) & (columns < len(x) - 1) & (rows >= 0) & (rows < len(y) - 1)
            candidates = np.where(is_on_grid, rows * (len(x) - 1) + columns, 0)
            cells = np.where((cells < 0) & is_on_grid & is_used[candidates], candidates, cells)
        return cells

    def renaming(self, sites: Sequence[str] | None) -> dict[str, str]:
        """Return the names of the user's coordinate columns, by those of the axes, where they clash with no layer."""
        if sites is None or set(sites) & {"count", "area", *self.raster.data_vars}:
            return {}
        return dict(zip(self.axes, _east_then_north(sites, self), strict=True))


def _east_then_north(sites: Sequence[str], grid: _Grid) -> list[str]:
    if isinstance(sites, str) or len(sites) != 2:
        raise ValueError(f"sites must list the points' two coordinate columns; got {sites!r:.80}")
    return list(grid.axes) if set(sites) == set(grid.axes) else east_and_north(Roles(list(sites)))


def _coordinates(points: Any, sites: Sequence[str] | None, grid: _Grid) -> np.ndarray:
    """Return the points' x and y on the raster's axes."""
    if sites is None and has_geometry(points):
        geometry = points.geometry
        is_other_shape = (geometry.geom_type != "Point").to_numpy()
        if is_other_shape.any():
            raise ValueError(f"the geometry is not a point in {first_rows(is_other_shape)}")
        if geometry.crs is not None and grid.crs is not None:
            geometry = geometry.to_crs(grid.crs)
        xy = np.column_stack([geometry.x, geometry.y]) / (1.0 if geometry.crs is None else grid.unit)
    else:
        table = as_table(points, "points")
        names = _east_then_north(grid.axes if sites is None else sites, grid)
        xy = np.column_stack([numbers(column(table, name)) for name in names])
    is_missing = ~np.isfinite(xy).all(axis=1)
    if is_missing.any():
        raise ValueError(f"the points' coordinates are missing or infinite in {first_rows(is_missing)}")
    return xy


def _domain_shape(domain: Any, grid: _Grid, points: Any) -> "shapely.Geometry":
    """Return the domain as one valid shape on the raster's axes. A raster with no CRS is in that of the points."""
    import shapely

    unit = 1.0
    if has_geometry(domain):
        crs = grid.crs or (points.crs if has_geometry(points) else None)
        shapes = domain.geometry
        if shapes.crs is not None and crs is not None:
            shapes = shapes.to_crs(crs)
            unit = grid.unit
        parts = shapes.dropna().to_numpy()
    elif isinstance(domain, shapely.Geometry):
        parts = np.array([domain], object)
    else:
        raise TypeError(f"domain must be a shapely polygon, a GeoSeries or a GeoDataFrame; got {type(domain).__name__}")
    shape = shapely.union_all(shapely.make_valid(parts))
    if not shape.area > 0:
        raise ValueError("the domain has no area; it must be made of polygons")
    return shapely.transform(shape, lambda vertices: vertices / unit)


def _check_inside(xy: np.ndarray, domain: "shapely.Geometry", grid: _Grid) -> None:
    import shapely

    is_outside = ~shapely.intersects_xy(domain, *xy.T)
    distances = shapely.distance(domain, shapely.points(xy[is_outside]))
    is_outside[is_outside] = distances > _ROUNDING * np.diff(grid.edges(0)).min()
    if is_outside.any():
        raise ValueError(
            f"the points in {first_rows(is_outside)} lie outside the domain; drop them, or check that the two are in "
            "the same coordinates"
        )


def _warn_of_uncovered(domain: "shapely.Geometry", grid: _Grid, covered_area: float) -> None:
    share = 1 - covered_area / domain.area
    if share > 0.001:
        warn(
            f"{share:.1%} of the domain has no cell with covariates, and is left out; the raster spans {grid.bounds()}"
        )
