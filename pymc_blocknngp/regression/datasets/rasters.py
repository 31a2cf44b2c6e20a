"""An xarray Dataset as a table of its cells, and results put back on its grid."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_blocknngp.adapters.runtime.memory import check_memory
from pymc_blocknngp.notices import warn
from pymc_blocknngp.regression.datasets.columns import Roles
from pymc_blocknngp.regression.datasets.conventions import (
    axes_reference,
    crs_attribute,
    decoded,
    grid_mapping,
    raster_axes,
    raster_crs,
)
from pymc_blocknngp.regression.datasets.georeference import fitted_crs, with_fitted_coordinates
from pymc_blocknngp.regression.tables.containers import GEOMETRY, has_geometry

_SMALLER = "Take it in tiles, with raster.isel, or make it coarser."
_ROW_BYTES = 400  # that a prediction holds for each cell that is not masked


def is_raster(data: Any) -> bool:
    return isinstance(data, xr.Dataset | xr.DataArray)


def _cell_columns(variables: dict[str, xr.DataArray], shape: dict[Any, int]) -> dict[str, np.ndarray]:
    """Each variable's value in every cell."""
    cells = math.prod(shape.values())
    check_memory(cells * (32.0 + 16 * len(variables)), f"a raster of {cells:,} cells", _SMALLER)
    return {name: variable.variable.set_dims(shape).values.ravel() for name, variable in variables.items()}


def _has_any_layer(raster: xr.Dataset, layers: list[str], shape: dict[Any, int]) -> np.ndarray:
    """The cells in which at least one of these variables has a value."""
    is_known = np.zeros(math.prod(shape.values()), bool)
    for name in layers:
        has_value = decoded(raster[name], raster.attrs).notnull()
        has_value = has_value.any([dim for dim in has_value.dims if dim not in shape])
        is_known |= has_value.variable.set_dims(shape).values.ravel()
    return is_known


def _with_points(table: pd.DataFrame, raster: xr.Dataset, axes: tuple[str, str], crs: Any) -> pd.DataFrame:
    import geopandas

    crs, unit = axes_reference(raster, axes, crs)
    points = geopandas.GeoSeries.from_xy(
        unit * table[axes[0]].astype(float), unit * table[axes[1]].astype(float), crs=crs
    )
    return geopandas.GeoDataFrame(table, geometry=points)


class Raster(NamedTuple):
    """`table` has the cells of `mask` that are true. With a CRS it is a GeoDataFrame, where that is needed."""

    table: pd.DataFrame
    mask: xr.DataArray
    mapping: str | None
    attrs: dict[Any, Any]
    plane: list[Any]  # the dims that span space

    @classmethod
    def of(cls, raster: Any, roles: Roles, needed: Sequence[str], others: Sequence[Any] = ()) -> "Raster":
        """A cell is masked where a variable that is used is missing; if none is used, where all are.

        `others` are further columns' names, or polygons.
        """
        raster = raster if isinstance(raster, xr.Dataset) else raster.to_dataset(name=raster.name or "mask")
        names = [*needed, *(other for other in others if isinstance(other, str))]
        axes, mapping = raster_axes(raster), grid_mapping(raster, names)
        has_polygons = any(has_geometry(other) for other in others)
        crs = raster_crs(raster, mapping) if fitted_crs(roles) or has_polygons else None

        # The sites come from the axes if the fit's were points, or if the axes can be moved to the fit's CRS.
        is_from_axes = roles.sites == list(GEOMETRY) or bool(axes and crs and fitted_crs(roles))
        if is_from_axes and axes is None:
            raise ValueError(f"the raster's coordinates {list(raster.coords)} have none named x and y; rename them")
        sites = [] if is_from_axes else roles.sites
        if lacking := [name for name in sites if name not in raster.variables]:
            raise ValueError(f"the raster has no coordinate {lacking}, but {list(raster.coords)}; use raster.rename")

        places = [*(axes or ()), *sites]
        plane = list(dict.fromkeys(dim for name in places[1::-1] + places[2:] for dim in raster[name].dims))
        used = {name: raster[name] for name in (*places, *names) if name in raster.variables}
        dims = [*dict.fromkeys(dim for each in used.values() for dim in each.dims if dim not in plane), *plane]
        shape = {dim: raster.sizes[dim] for dim in dims}
        used = {name: decoded(each, raster.attrs if name in raster.data_vars else {}) for name, each in used.items()}
        table = pd.DataFrame(_cell_columns(used, shape))
        is_present = table.notna().all(axis=1).to_numpy()
        layers = [str(name) for name, each in raster.data_vars.items() if each.ndim and set(plane) <= set(each.dims)]
        if layers and used.keys().isdisjoint(layers):
            is_present = is_present & _has_any_layer(raster, layers, shape)
        check_memory(float(_ROW_BYTES * is_present.sum()), f"predicting {is_present.sum():,} cells", _SMALLER)

        table = table[is_present].reset_index(drop=True)
        if axes and (is_from_axes or (has_polygons and (crs or set(axes) == set(sites) or not sites))):
            table = _with_points(table, raster, axes, crs)
        if is_from_axes:
            table = with_fitted_coordinates(table.drop(columns=roles.sites, errors="ignore"), table, roles)

        coords = {name: each for name, each in raster.coords.items() if set(each.dims) <= set(dims)}
        attrs = {key: value for key, value in raster.attrs.items() if str(key).startswith(("proj:", "zarr_conv"))}
        if mapping is not None:
            coords[mapping] = raster[mapping]
        elif crs_attribute(raster) is not None:
            attrs["crs"] = crs_attribute(raster)
        mask = xr.DataArray(is_present.reshape(list(shape.values())), coords, dims)
        return cls(table, mask, mapping, attrs, plane)

    def warn_of_uneven_totals(self, grouped: Sequence[Any], needed: Sequence[str]) -> None:
        """Totals along a further dim, such as the year, compare only if they cover the same cells."""
        for dim, size in self.mask.sizes.items():
            if dim in self.plane or size == 1:
                continue
            labels = [name for name, coordinate in self.mask.coords.items() if coordinate.dims == (dim,)]
            if not any(name in (dim, *labels) for name in (*grouped, *needed) if isinstance(name, str)):
                warn(f"the raster has {size} layers along '{dim}', and each total adds them all; give by='{dim}'")
            if (self.mask.any([dim]) != self.mask.all([dim])).any():
                warn(
                    f"the raster's masked cells differ along '{dim}', so its totals cover different areas. Fill the "
                    "missing values, or mask the same cells throughout"
                )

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
