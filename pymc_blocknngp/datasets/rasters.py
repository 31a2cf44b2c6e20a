"""An xarray Dataset as a table of its cells, and results put back on its grid."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_blocknngp.datasets.columns import Roles
from pymc_blocknngp.tables.containers import GEOMETRY

_AXES = {"X": ("x", "lon", "long", "longitude", "easting", "east"), "Y": ("y", "lat", "latitude", "northing", "north")}


def is_raster(data: Any) -> bool:
    return isinstance(data, xr.Dataset | xr.DataArray)


def raster_axes(raster: Any) -> tuple[str, str] | None:
    """The names of the x and y coordinates, by the CF conventions' attribute or else by their usual names."""
    found = []
    for axis, usual in _AXES.items():
        marked = [name for name, each in raster.coords.items() if each.attrs.get("axis") == axis]
        found += [*marked, *(name for each in usual for name in raster.coords if str(name).lower() == each)][:1]
    return (str(found[0]), str(found[1])) if len(found) == 2 else None


def _grid_mapping(raster: xr.Dataset) -> tuple[str | None, Any]:
    """The variable that describes the CRS, if there is one, and the CRS."""
    for name, each in raster.variables.items():
        if not each.ndim and (wkt := each.attrs.get("crs_wkt") or each.attrs.get("spatial_ref")):
            return str(name), wkt
    return None, raster.attrs.get("crs")


def _decoded(variable: xr.DataArray) -> xr.DataArray:
    """With NaN for a fill value that was not masked on reading."""
    fills = [variable.attrs[key] for key in ("_FillValue", "missing_value", "nodata") if key in variable.attrs]
    return variable.where(~variable.isin(np.ravel(fills))) if fills and variable.dtype.kind in "iuf" else variable


class Raster(NamedTuple):
    """`table` has the cells of `mask` that are true. With a CRS it is a GeoDataFrame, where that is needed."""

    table: pd.DataFrame
    mask: xr.DataArray
    mapping: str | None
    attrs: dict[Any, Any]

    @classmethod
    def of(cls, raster: Any, roles: Roles, needed: Sequence[str], others: Sequence[Any] = ()) -> "Raster":
        """A cell is masked where a variable that is used is missing; if none is used, where all are."""
        raster = raster if isinstance(raster, xr.Dataset) else raster.to_dataset(name=raster.name or "mask")
        (mapping, crs), axes, names = (
            _grid_mapping(raster),
            raster_axes(raster),
            [e for e in others if isinstance(e, str)],
        )
        has_points = bool(roles.sites) and (roles.sites == list(GEOMETRY) or (roles.lonlat and crs is not None))
        if has_points and axes is None:
            raise ValueError(f"the raster's coordinates {list(raster.coords)} have none named x and y; rename them")
        if lacking := [name for name in roles.sites if name not in raster.variables and not has_points]:
            raise ValueError(f"the raster has no coordinate {lacking}, but {list(raster.coords)}; use raster.rename")
        places = [*(axes or ()), *(name for name in roles.sites if not has_points)]
        used = {name: _decoded(raster[name]) for name in [*places, *needed, *names] if name in raster.variables}
        plane = list(dict.fromkeys(dim for name in places[1::-1] + places[2:] for dim in raster[name].dims))
        dims = [*dict.fromkeys(dim for each in used.values() for dim in each.dims if dim not in plane), *plane]
        shape = {dim: raster.sizes[dim] for dim in dims}
        columns = {name: each.variable.set_dims(shape).values.ravel() for name, each in used.items()}
        present = pd.DataFrame(columns).notna().all(axis=1).to_numpy()
        layers = [_decoded(e) for e in raster.data_vars.values() if e.ndim and set(plane) <= set(e.dims)]
        if layers and not any(each.name in used for each in layers):
            known = (each.notnull().any([dim for dim in each.dims if dim not in dims]) for each in layers)
            present = present & np.any([each.variable.set_dims(shape).values.ravel() for each in known], axis=0)
        table = pd.DataFrame({name: each[present] for name, each in columns.items()})
        if axes and (has_points or (crs is not None and len(names) < len([e for e in others if e is not None]))):
            table = _with_points(table, axes, crs, roles)
        coords = {name: each for name, each in raster.coords.items() if set(each.dims) <= set(dims)}
        coords |= {} if mapping is None else {mapping: raster[mapping].variable}
        attrs = {"crs": raster.attrs["crs"]} if "crs" in raster.attrs else {}
        return cls(table, xr.DataArray(present.reshape(list(shape.values())), coords, dims), mapping, attrs)

    def cells(self, values: Any) -> Any:
        """A number as it is; an array on the grid, at the table's cells."""
        if not np.ndim(values):
            return values
        if isinstance(values, xr.DataArray):
            values = xr.align(values, self.mask, join="right")[0].broadcast_like(self.mask).transpose(*self.mask.dims)
        if np.shape(values) != self.mask.shape:
            raise ValueError(f"threshold must be a number, or lie on the raster's grid, of shape {self.mask.shape}")
        return np.asarray(values)[self.mask.values]

    def stacked(self, values: xr.DataArray) -> xr.DataArray:
        """With the grid in place of the last dim, `row`."""
        grid = np.full((*values.shape[:-1], *self.mask.shape), np.nan)
        grid[..., self.mask.values] = values.values
        coords = {**{dim: values[dim] for dim in values.dims[:-1]}, **self.mask.coords}
        result = xr.DataArray(grid, coords, (*values.dims[:-1], *self.mask.dims), values.name, self.attrs)
        result.encoding = {"_FillValue": np.nan} | ({} if self.mapping is None else {"grid_mapping": self.mapping})
        return result

    def filled(self, results: Any) -> xr.Dataset:
        """From a table with a row for each cell, or a Dataset along `row`."""
        is_table = isinstance(results, pd.DataFrame)
        columns = {
            name: xr.DataArray(each.to_numpy(), dims="row") if is_table else each for name, each in results.items()
        }
        return xr.Dataset({name: self.stacked(each) for name, each in columns.items()}, attrs=self.attrs)


def _with_points(table: pd.DataFrame, axes: tuple[str, str], crs: Any, roles: Roles) -> pd.DataFrame:
    import geopandas

    points = geopandas.GeoSeries.from_xy(table[axes[0]], table[axes[1]], crs=crs)
    if roles.lonlat and roles.sites != list(GEOMETRY):
        degrees = points.to_crs(4326)
        table = table.assign(**dict(zip(roles.sites, (degrees.x, degrees.y), strict=True)))
    return geopandas.GeoDataFrame(table, geometry=points)
