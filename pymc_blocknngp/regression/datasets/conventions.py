"""What a raster's attributes mean, by the CF conventions and by those of GDAL: its values, its axes and its CRS.

xarray unpacks and masks the values, and pyproj reads a grid mapping. rioxarray, if it is installed, is asked for a CRS
that is written in any other way.
"""

import re
from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pymc_blocknngp.notices import ignored_warnings, warn
from pymc_blocknngp.regression.datasets.georeference import EAST_NAMES, NORTH_NAMES

if TYPE_CHECKING:
    import pyproj

# The attributes of a variable, whose values are whatever the user's file holds.
_Attrs = Mapping[Hashable, Any]

# The attributes that give the value of a missing cell.
_FILL_KEYS = ("_FillValue", "missing_value", "nodata", "fill_value", "nodatavals")

# The attributes that unpack a stored value, as value × scale_factor + add_offset, with the values that change nothing.
_NEUTRAL_PACKING = {"scale_factor": 1, "add_offset": 0}

_RANGE_SLACK = 1e-6  # how far a value may lie beyond its valid range, relatively, to allow for single precision
_STALE_RANGE = 0.1  # if a valid range masks a greater share of the cells, the values may have been rescaled since

# CF's standard names for the coordinates along the two axes.
_X_STANDARD_NAMES = ("projection_x_coordinate", "longitude", "grid_longitude")
_Y_STANDARD_NAMES = ("projection_y_coordinate", "latitude", "grid_latitude")

# A variable without dims is a grid mapping if it has one of these attributes.
_GRID_MAPPING_KEYS = {"crs_wkt", "spatial_ref", "grid_mapping_name"}

# The length of a unit in metres, by a pattern for its names.
_METRES = {
    "m": 1.0,
    "met(er|re)s?": 1.0,
    "km": 1e3,
    "kilomet(er|re)s?": 1e3,
    "ft|foot|feet": 0.3048,
    "us.survey.f(oo|ee)t": 1200 / 3937,
}

# Units whose lengths differ by a smaller share count as one, so that "feet" are the CRS's own kind of feet.
_SAME_UNIT = 1e-5


def _numbers(value: Any) -> np.ndarray:
    """Return an attribute as a vector. GDAL keeps some as text, such as "0, 100"."""
    if isinstance(value, str):
        parsed = np.array(re.findall(r"-?\d+\.?\d*(?:[eE][-+]?\d+)?", value), float)
        return parsed if "." in value else parsed.astype(np.int64)
    return np.array([entry for entry in np.ravel(value) if entry is not None])


def decoded(layer: xr.DataArray, shared_attrs: _Attrs) -> xr.DataArray:
    """Return a variable's values, unpacked, and with NaN where they are missing or invalid.

    Splitting a GeoTIFF's bands into variables moves their attributes to the Dataset: those are `shared_attrs`.
    """
    if layer.dtype.kind not in "iuf":
        return layer
    inheritable = (*_FILL_KEYS, *_NEUTRAL_PACKING, "scales")
    attrs: dict[Hashable, Any] = {key: shared_attrs[key] for key in inheritable if key in shared_attrs}
    attrs.update(layer.attrs)
    if "scales" in attrs and (_numbers(attrs["scales"]) != 1).any():
        warn(f"the bands of '{layer.name}' have scales of their own, {attrs['scales']}, which were not applied")

    coding = _cf_coding(attrs, layer.dtype)
    with ignored_warnings():  # of several fill values
        values = xr.decode_cf(xr.Dataset({"layer": (layer.dims, layer.data, coding)}))["layer"]
    packed_type = layer.encoding.get("dtype", layer.dtype)
    return _within_valid_range(layer.copy(data=values.data), packing=layer.encoding | coding, packed_type=packed_type)


def _cf_coding(attrs: _Attrs, dtype: np.dtype) -> dict[Hashable, Any]:
    """Return the attributes by which xarray will unpack and mask values of this type, whoever wrote `attrs`."""
    coding: dict[Hashable, Any] = {}
    for key, neutral in _NEUTRAL_PACKING.items():
        if np.any(attrs.get(key, neutral) != neutral):
            coding[key] = attrs[key]
    if "_Unsigned" in attrs and dtype.kind != "f":
        coding["_Unsigned"] = attrs["_Unsigned"]

    listed_fills = [_numbers(attrs[key]) for key in _FILL_KEYS if key in attrs]
    fills = np.concatenate([np.empty(0, dtype), *listed_fills])
    if len(fills) == 0:
        return coding
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            fills = fills.astype(dtype)
    if "_Unsigned" in coding:
        coding["_FillValue"] = fills[0]
    else:
        coding["missing_value"] = fills
    return coding


def _valid_limits(attrs: _Attrs) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and the highest valid value as the file gives them, in vectors that are empty if it doesn't."""
    valid_range = _numbers(attrs.get("valid_range", []))
    if len(valid_range) == 2:
        return valid_range[:1], valid_range[1:]
    return _numbers(attrs.get("valid_min", [])), _numbers(attrs.get("valid_max", []))


def _are_unpacked(limits: tuple[np.ndarray, np.ndarray], scale: float, offset: float, packed_type: np.dtype) -> bool:
    """Return whether a valid range is in unpacked units.

    By the conventions it is in packed units. But some files of integers give it as floats that the unpacked values
    can reach.
    """
    if not all(limit.dtype.kind == "f" for limit in limits) or np.dtype(packed_type).kind not in "iu":
        return False
    largest_unpacked = abs(scale) * np.iinfo(packed_type).max + abs(offset)
    return all(np.abs(limit).max(initial=0) <= largest_unpacked for limit in limits)


def _within_valid_range(layer: xr.DataArray, packing: _Attrs, packed_type: np.dtype) -> xr.DataArray:
    """Return an unpacked variable with NaN outside its valid range.

    Such values are missing (CF 2.5.1), but xarray does not mask them.
    """
    lowest, highest = _valid_limits(layer.attrs)
    if len(lowest) == 0 and len(highest) == 0:
        return layer
    low = float(lowest[0]) if len(lowest) else -np.inf
    high = float(highest[0]) if len(highest) else np.inf
    scale = float(np.ravel(packing.get("scale_factor", 1))[0])
    offset = float(np.ravel(packing.get("add_offset", 0))[0])
    if not _are_unpacked((lowest, highest), scale, offset, packed_type):
        low, high = sorted([low * scale + offset, high * scale + offset])

    is_invalid = (layer < low - _RANGE_SLACK * abs(low)) | (layer > high + _RANGE_SLACK * abs(high))
    invalid_share = float(is_invalid.mean())
    if invalid_share > _STALE_RANGE:
        warn(
            f"{invalid_share:.0%} of the cells of '{layer.name}' lie outside its valid_range, from {low:g} "
            f"to {high:g}, and are masked. If you have rescaled its values, delete that attribute"
        )
    return layer.where(~is_invalid)


def raster_axes(raster: xr.Dataset | xr.DataArray) -> tuple[str, str] | None:
    """Return the names of the x and y coordinates, or None if either cannot be found."""
    x_name = _axis_name(raster, "X", _X_STANDARD_NAMES, EAST_NAMES)
    y_name = _axis_name(raster, "Y", _Y_STANDARD_NAMES, NORTH_NAMES)
    if x_name is None or y_name is None:
        return None
    return x_name, y_name


def _axis_name(
    raster: xr.Dataset | xr.DataArray, axis: str, standard_names: tuple[str, ...], usual_names: tuple[str, ...]
) -> str | None:
    """Return the name of the coordinate that is likeliest to be one axis, or None.

    The grid's own dimensions come before other coordinates. Within those two sets, a coordinate whose attributes mark
    it as the axis comes first, and then the `usual_names` in their order.
    """
    preference = {}
    for name, coordinate in raster.coords.items():
        has_axis = str(coordinate.attrs.get("axis")).upper() == axis
        has_standard_name = str(coordinate.attrs.get("standard_name")).lower() in standard_names
        if has_axis or has_standard_name:
            rank = 0
        elif str(name).lower() in usual_names:
            rank = 1 + usual_names.index(str(name).lower())
        else:
            continue
        preference[str(name)] = (name not in raster.dims, rank, str(name))
    return min(preference, key=lambda name: preference[name], default=None)


def _named_grid_mapping(holder: xr.Dataset | xr.DataArray) -> str:
    """Return the grid mapping that a Dataset or a variable names, or "". CF's long form, "crs: x y", is allowed."""
    for attrs in (holder.encoding, holder.attrs):
        text = attrs.get("grid_mapping")
        if text:
            return text.partition(":")[0].strip()
    return ""


def grid_mapping(raster: xr.Dataset, used: Iterable[str]) -> str | None:
    """Return the name of the variable that describes the CRS, or None.

    It is the one that the `used` variables name; or else that the Dataset names, or any variable; or else any
    variable that looks like a grid mapping.
    """
    used_layers = [raster[name] for name in used if name in raster.data_vars]
    for holders in (used_layers, [raster], raster.data_vars.values()):
        named = {_named_grid_mapping(holder) for holder in holders}.intersection(raster.variables)
        descriptions = {str(raster[name].attrs) for name in named}
        if len(descriptions) > 1:
            raise ValueError(f"the raster's variables name different grid mappings, {sorted(named)}; give all one CRS")
        if named:
            return min(named)

    candidates = [
        str(name)
        for name, variable in raster.variables.items()
        if variable.ndim == 0 and not _GRID_MAPPING_KEYS.isdisjoint(variable.attrs)
    ]
    if "spatial_ref" in candidates:
        return "spatial_ref"
    return candidates[0] if candidates else None


def crs_attribute(raster: xr.Dataset) -> object:
    """Return the CRS as older tools write it, in an attribute of the Dataset or of a variable; or None."""
    for holder in (raster, *raster.data_vars.values()):
        if "crs" in holder.attrs:
            return holder.attrs["crs"]
    return None


def raster_crs(raster: xr.Dataset, mapping: str | None) -> "pyproj.CRS | None":
    """Return the raster's CRS, from the grid mapping of this name, or else from its attributes; or None."""
    described = None
    if mapping is None:
        described = crs_attribute(raster)
        if described is None:
            described = _zarr_crs(raster)
        if described is None:
            return None
    import pyproj

    try:
        if mapping is None:
            return pyproj.CRS.from_user_input(described)
        return pyproj.CRS.from_cf(raster[mapping].attrs)
    except (KeyError, pyproj.exceptions.CRSError) as error:
        source = "crs attribute" if mapping is None else f"grid mapping '{mapping}'"
        raise ValueError(f"the raster's {source} cannot be read: {error}. Give it a CRS with rio.write_crs") from None


def _zarr_crs(raster: xr.Dataset) -> object:
    """Return a CRS in Zarr's convention, whose attributes start with "proj:", as rioxarray reads it; or None."""
    holders = (raster, *raster.data_vars.values())
    if not any(str(key).startswith("proj:") for holder in holders for key in holder.attrs):
        return None
    try:
        import rioxarray  # noqa: F401
    except ImportError:
        raise ValueError("the raster's CRS is in proj: attributes, which need rioxarray; install that") from None
    return raster.rio.crs


def axes_reference(
    raster: xr.Dataset, axes: tuple[str, str], crs: "pyproj.CRS | None"
) -> "tuple[pyproj.CRS | None, float]":
    """Return the CRS that the axes are in, given the raster's, and the factor that takes their values to its unit."""
    if crs is None:
        return None, 1.0
    x_name = axes[0]
    x_axis = raster[x_name]
    unit = str(x_axis.attrs.get("units", "")).strip().lower()
    if not crs.is_projected:
        is_in_radians = unit in ("rad", "radian", "radians")
        return crs, np.degrees(1.0) if is_in_radians else 1.0

    # A projected grid may give only the longitudes and latitudes of its cells.
    is_longitude_grid = x_axis.ndim == 2 and x_name.lower() in ("lon", "long", "longitude")
    if unit.startswith("degree") or is_longitude_grid:
        return crs.geodetic_crs, 1.0
    if unit in ("", "1", "unknown"):
        return crs, 1.0

    metres = _in_metres(unit)
    if metres is None:
        raise ValueError(f"the raster's axis '{x_name}' has units={unit!r}; convert it to its CRS's unit")
    ratio = metres / crs.axis_info[0].unit_conversion_factor
    if abs(ratio - 1) < _SAME_UNIT:
        return crs, 1.0
    return crs, ratio


def _in_metres(unit: str) -> float | None:
    """Return the length of a unit such as "km", or rioxarray's "1000 metre"; or None if it is not known."""
    multiple = "1"
    name = unit
    if re.match(r"[\d.]+ ", unit):
        multiple, _, name = unit.partition(" ")
    for pattern, metres in _METRES.items():
        if re.fullmatch(pattern, name):
            return float(multiple) * metres
    return None
