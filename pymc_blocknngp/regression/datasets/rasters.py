"""An xarray Dataset as a table of its cells, and results put back on its grid."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_blocknngp.adapters.runtime.memory import check_memory
from pymc_blocknngp.notices import warn
from pymc_blocknngp.regression.datasets.conventions import (
    axes_reference,
    crs_attribute,
    decoded,
    grid_mapping,
    raster_axes,
    raster_crs,
)
from pymc_blocknngp.regression.datasets.georeference import fitted_crs, with_fitted_coordinates
from pymc_blocknngp.regression.datasets.roles import Roles
from pymc_blocknngp.regression.tables.containers import GEOMETRY, has_geometry

if TYPE_CHECKING:
    import pyproj

_MEMORY_ADVICE = "Take it in tiles, with raster.isel, or make it coarser."
_CELL_BYTES = 32.0  # allowed for every cell while the table is made, whatever its variables
_VALUE_BYTES = 16  # allowed for every variable in every cell while the table is made
_ROW_BYTES = 400  # that a prediction holds for every cell that is not masked

# The attributes that give a CRS in Zarr's convention start with these.
_ZARR_CRS_PREFIXES = ("proj:", "zarr_conv")

# The length of every dim of a grid, in their order.
_Shape = dict[Hashable, int]


def is_raster(data: object) -> bool:
    return isinstance(data, xr.Dataset | xr.DataArray)


def _site_variables(raster: xr.Dataset, roles: Roles, axes: tuple[str, str] | None, is_from_axes: bool) -> list[str]:
    """Return the variables that hold the sites, which are none if the sites come from the axes. Check they exist."""
    if is_from_axes:
        if axes is None:
            raise ValueError(f"the raster's coordinates {list(raster.coords)} have none named x and y; rename them")
        return []
    lacking = [name for name in roles.sites if name not in raster.variables]
    if lacking:
        raise ValueError(f"the raster has no coordinate {lacking}, but {list(raster.coords)}; use raster.rename")
    return roles.sites


def _spatial_dims(raster: xr.Dataset, coordinates: list[str]) -> list[Hashable]:
    """Return the dims that these coordinates span. The first two are x and y, and y's dim leads, as in an image."""
    y_then_x = [*reversed(coordinates[:2]), *coordinates[2:]]
    return list(dict.fromkeys(dim for name in y_then_x for dim in raster[name].dims))


def _grid_shape(raster: xr.Dataset, used: list[str], plane: list[Hashable]) -> _Shape:
    """Return the shape of the grid that the used variables span, with the spatial dims last."""
    further_dims = [dim for name in used for dim in raster[name].dims if dim not in plane]
    return {dim: raster.sizes[dim] for dim in (*further_dims, *plane)}


def _cell_table(raster: xr.Dataset, used: list[str], shape: _Shape) -> pd.DataFrame:
    """Return a table with a row for every cell of the grid, and the decoded values of the used variables."""
    variables = {}
    for name in used:
        shared_attrs = raster.attrs if name in raster.data_vars else {}
        variables[name] = decoded(raster[name], shared_attrs)
    n_cells = math.prod(shape.values())
    n_bytes = n_cells * (_CELL_BYTES + _VALUE_BYTES * len(variables))
    check_memory(n_bytes, f"a raster of {n_cells:,} cells", _MEMORY_ADVICE)
    return pd.DataFrame({name: _in_every_cell(variable, shape) for name, variable in variables.items()})


def _in_every_cell(variable: xr.DataArray, shape: _Shape) -> np.ndarray:
    """Return a variable broadcast to the grid, as a vector."""
    return variable.variable.set_dims(shape).values.ravel()


def _present_cells(raster: xr.Dataset, table: pd.DataFrame, shape: _Shape, plane: list[Hashable]) -> np.ndarray:
    """Return which cells are not masked, as a vector.

    They must have a value in all the table's columns. If none of those is a layer, which is a data variable that
    covers the plane, then the raster's other layers give the outline: a cell must have a value in one of them.
    """
    is_present = table.notna().all(axis=1).to_numpy()
    layers = [str(name) for name, layer in raster.data_vars.items() if layer.ndim and set(plane) <= set(layer.dims)]
    if not layers or any(name in table.columns for name in layers):
        return is_present

    has_any_layer = np.zeros(math.prod(shape.values()), bool)
    for name in layers:
        has_value = decoded(raster[name], raster.attrs).notnull()
        has_value = has_value.any([dim for dim in has_value.dims if dim not in shape])
        has_any_layer |= _in_every_cell(has_value, shape)
    return is_present & has_any_layer


def _with_points(
    table: pd.DataFrame, raster: xr.Dataset, axes: tuple[str, str], crs: "pyproj.CRS | None"
) -> pd.DataFrame:
    """Return the table as a GeoDataFrame, with a point for every cell from its values on the two axes."""
    import geopandas

    axes_crs, unit = axes_reference(raster, axes, crs)
    x_name, y_name = axes
    x = unit * table[x_name].astype(float)
    y = unit * table[y_name].astype(float)
    return geopandas.GeoDataFrame(table, geometry=geopandas.GeoSeries.from_xy(x, y, crs=axes_crs))


def _mask_on_grid(raster: xr.Dataset, is_present: np.ndarray, shape: _Shape, mapping: str | None) -> xr.DataArray:
    """Return the vector `is_present` on the grid, with the raster's coordinates and its grid mapping."""
    coords = {name: coordinate for name, coordinate in raster.coords.items() if set(coordinate.dims) <= set(shape)}
    if mapping is not None:
        coords[mapping] = raster[mapping]
    return xr.DataArray(is_present.reshape(list(shape.values())), coords=coords, dims=list(shape))


def _crs_attrs(raster: xr.Dataset, mapping: str | None) -> dict[Hashable, object]:
    """Return the attributes that results need in order to have the raster's CRS."""
    attrs = {key: value for key, value in raster.attrs.items() if str(key).startswith(_ZARR_CRS_PREFIXES)}
    if mapping is None and crs_attribute(raster) is not None:
        attrs["crs"] = crs_attribute(raster)
    return attrs


class Raster(NamedTuple):
    """A raster's cells as rows to predict, with what it takes to put results back on its grid."""

    table: pd.DataFrame  # a row for every cell of `mask` that is true; a GeoDataFrame where its points are needed
    mask: xr.DataArray
    mapping: str | None  # the name of the variable that describes the CRS
    attrs: dict[Hashable, object]  # those that describe the CRS
    plane: list[Hashable]  # the dims that span space

    @classmethod
    def of(
        cls, raster: xr.Dataset | xr.DataArray, roles: Roles, needed: Sequence[str], others: Sequence[object] = ()
    ) -> "Raster":
        """Read a user's raster. `needed` are the columns of the fit, and `others` further columns' names, or polygons.

        A cell is masked where a variable that is used is missing. If none is used, it is masked where all are.
        """
        if not isinstance(raster, xr.Dataset):
            raster = raster.to_dataset(name=raster.name if raster.name else "mask")
        names = [*needed, *(other for other in others if isinstance(other, str))]
        axes = raster_axes(raster)
        mapping = grid_mapping(raster, names)
        has_polygons = any(has_geometry(other) for other in others)
        crs = raster_crs(raster, mapping) if fitted_crs(roles) or has_polygons else None

        # The sites come from the axes if the fit's were points, or if the axes can be moved to the fit's CRS.
        can_move_axes = axes is not None and crs is not None and fitted_crs(roles) is not None
        is_from_axes = roles.sites == list(GEOMETRY) or can_move_axes
        sites = _site_variables(raster, roles, axes, is_from_axes)

        coordinates = sites if axes is None else [*axes, *sites]
        plane = _spatial_dims(raster, coordinates)
        used = [name for name in dict.fromkeys([*coordinates, *names]) if name in raster.variables]
        shape = _grid_shape(raster, used, plane)
        table = _cell_table(raster, used, shape)
        is_present = _present_cells(raster, table, shape, plane)
        n_present = is_present.sum()
        check_memory(float(_ROW_BYTES * n_present), f"predicting {n_present:,} cells", _MEMORY_ADVICE)
        table = table[is_present].reset_index(drop=True)

        if axes is not None:
            axes_locate_cells = crs is not None or set(axes) == set(sites) or not sites
            if is_from_axes or (has_polygons and axes_locate_cells):
                table = _with_points(table, raster, axes, crs)
        if is_from_axes:
            table = with_fitted_coordinates(table.drop(columns=roles.sites, errors="ignore"), table, roles)

        mask = _mask_on_grid(raster, is_present, shape, mapping)
        return cls(table=table, mask=mask, mapping=mapping, attrs=_crs_attrs(raster, mapping), plane=plane)

    def warn_of_uneven_totals(self, grouped: Sequence[object], needed: Sequence[str]) -> None:
        """Warn if totals would add up the layers along a further dim, such as the year, or cover different cells.

        `grouped` is what the totals are grouped by, and `needed` are the columns of the fit.
        """
        names_in_use = [name for name in (*grouped, *needed) if isinstance(name, str)]
        for dim, size in self.mask.sizes.items():
            if dim in self.plane or size == 1:
                continue
            coordinates = [name for name, coordinate in self.mask.coords.items() if coordinate.dims == (dim,)]
            if not any(name in names_in_use for name in (dim, *coordinates)):
                warn(f"the raster has {size} layers along '{dim}', and each total adds them all; give by='{dim}'")
            if (self.mask.any([dim]) != self.mask.all([dim])).any():
                warn(
                    f"the raster's masked cells differ along '{dim}', so its totals cover different areas. Fill the "
                    "missing values, or mask the same cells throughout"
                )

    def cells(self, values: Any) -> Any:
        """Return a user's threshold for the table's rows: a number as it is, or an array on the grid at their cells."""
        if np.ndim(values) == 0:
            return values
        if isinstance(values, xr.DataArray):
            aligned, _ = xr.align(values, self.mask, join="right")
            values = aligned.broadcast_like(self.mask).transpose(*self.mask.dims)
        if np.shape(values) != self.mask.shape:
            raise ValueError(f"threshold must be a number, or lie on the raster's grid, of shape {self.mask.shape}")
        return np.asarray(values)[self.mask.values]

    def stacked(self, values: xr.DataArray) -> xr.DataArray:
        """Return results with the grid in place of their last dim, `row`. Masked cells get NaN."""
        leading_dims = values.dims[:-1]
        grid = np.full((*values.shape[:-1], *self.mask.shape), np.nan)
        grid[..., self.mask.values] = values.values
        coords = {dim: values[dim] for dim in leading_dims}
        coords.update(self.mask.coords)
        on_grid = xr.DataArray(
            grid, coords=coords, dims=(*leading_dims, *self.mask.dims), name=values.name, attrs=self.attrs
        )
        on_grid.encoding = {"_FillValue": np.nan}
        if self.mapping is not None:
            on_grid.encoding["grid_mapping"] = self.mapping
        return on_grid

    def filled(self, results: pd.DataFrame | xr.Dataset) -> xr.Dataset:
        """Return results on the grid, from a table with a row for every cell that is not masked, or along `row`."""
        columns: Mapping[Hashable, xr.DataArray] = results
        if isinstance(results, pd.DataFrame):
            columns = {name: xr.DataArray(column.to_numpy(), dims="row") for name, column in results.items()}
        return xr.Dataset({name: self.stacked(column) for name, column in columns.items()}, attrs=self.attrs)
