"""What a raster's attributes mean, by the CF conventions and by those of GDAL: its values, its axes and its CRS.

xarray unpacks and masks the values, and pyproj reads a grid mapping. rioxarray, if it is installed, is asked for a CRS
that is written in any other way.
"""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from pymc_blocknngp.notices import ignored_warnings, warn
from pymc_blocknngp.regression.datasets.georeference import EAST_NAMES, NORTH_NAMES

_FILLS = ("_FillValue", "missing_value", "nodata", "fill_value", "nodatavals")
_PACKING = {"scale_factor": 1, "add_offset": 0}  # with the values that change nothing
_STALE_RANGE = 0.1  # if a valid range masks a greater share of the cells, the values may have been rescaled since
_AXES = {
    "X": (("projection_x_coordinate", "longitude", "grid_longitude"), EAST_NAMES),
    "Y": (("projection_y_coordinate", "latitude", "grid_latitude"), NORTH_NAMES),
}
_METRES = {"m": 1.0, "met(er|re)s?": 1.0, "km": 1e3, "kilomet(er|re)s?": 1e3, "ft|foot|feet": 0.3048}
_METRES |= {"us.survey.f(oo|ee)t": 1200 / 3937}


def _numbers(value: Any) -> np.ndarray:
    """An attribute as a vector. GDAL keeps some as text, such as "0, 100"."""
    if isinstance(value, str):
        found = np.array(re.findall(r"-?\d+\.?\d*(?:[eE][-+]?\d+)?", value), float)
        return found if "." in value else found.astype(np.int64)
    return np.array([entry for entry in np.ravel(value) if entry is not None])


def decoded(layer: xr.DataArray, shared_attrs: Mapping[Any, Any]) -> xr.DataArray:
    """A variable's values, unpacked, and with NaN where they are missing or invalid.

    Splitting a GeoTIFF's bands into variables moves their attributes to the Dataset: those are `shared_attrs`.
    """
    if layer.dtype.kind not in "iuf":
        return layer
    attrs = {key: shared_attrs[key] for key in (*_FILLS, *_PACKING, "scales") if key in shared_attrs} | layer.attrs
    if "scales" in attrs and (_numbers(attrs["scales"]) != 1).any():
        warn(f"the bands of '{layer.name}' have scales of their own, {attrs['scales']}, which were not applied")
    coding = {key: attrs[key] for key, neutral in _PACKING.items() if np.any(attrs.get(key, neutral) != neutral)}
    coding |= {key: attrs[key] for key in ["_Unsigned"] if key in attrs and layer.dtype.kind != "f"}
    fills = np.concatenate([np.empty(0, layer.dtype), *(_numbers(attrs[key]) for key in _FILLS if key in attrs)])
    if len(fills):
        with np.errstate(over="ignore"):
            coding["missing_value"] = fills.astype(layer.dtype) if layer.dtype.kind == "f" else fills
    if "_Unsigned" in coding and len(fills):
        coding["_FillValue"] = coding.pop("missing_value")[0]
    with ignored_warnings():  # of several fill values
        values = xr.decode_cf(xr.Dataset({"layer": (layer.dims, layer.data, coding)}))["layer"]
    return _within_valid_range(
        layer.copy(data=values.data), layer.encoding | coding, layer.encoding.get("dtype", layer.dtype)
    )


def _within_valid_range(layer: xr.DataArray, packing: Mapping[Any, Any], packed_type: np.dtype) -> xr.DataArray:
    """Values outside the valid range are missing (CF 2.5.1), but xarray does not mask them."""
    limits = _numbers(layer.attrs.get("valid_range", []))
    given = [_numbers(layer.attrs.get(key, [])) for key in ("valid_min", "valid_max")]
    if len(limits) == 2:
        given = [limits[:1], limits[1:]]
    elif not any(map(len, given)):
        return layer
    low, high = (
        float(limit[0]) if len(limit) else absent for limit, absent in zip(given, (-np.inf, np.inf), strict=True)
    )
    scale, offset = (float(np.ravel(packing.get(key, neutral))[0]) for key, neutral in _PACKING.items())
    # The range is in packed units. But some files give it as floats that the unpacked values can reach.
    is_unpacked = all(limit.dtype.kind == "f" for limit in given) and np.dtype(packed_type).kind in "iu"
    if is_unpacked:
        reach = abs(scale) * np.iinfo(packed_type).max + abs(offset)
        is_unpacked = all(np.abs(limit).max(initial=0) <= reach for limit in given)
    if not is_unpacked:
        low, high = sorted([low * scale + offset, high * scale + offset])
    is_invalid = (layer < low - 1e-6 * abs(low)) | (layer > high + 1e-6 * abs(high))  # allowing for single precision
    if is_invalid.mean() > _STALE_RANGE:
        warn(
            f"{float(is_invalid.mean()):.0%} of the cells of '{layer.name}' lie outside its valid_range, from {low:g} "
            f"to {high:g}, and are masked. If you have rescaled its values, delete that attribute"
        )
    return layer.where(~is_invalid)


def raster_axes(raster: xr.Dataset | xr.DataArray) -> tuple[str, str] | None:
    """The names of the x and y coordinates. The grid's own dimensions come before other coordinates."""
    found = []
    for axis, (standard_names, usual_names) in _AXES.items():
        candidates = []
        for name, coordinate in raster.coords.items():
            is_marked = str(coordinate.attrs.get("axis")).upper() == axis
            is_marked |= str(coordinate.attrs.get("standard_name")).lower() in standard_names
            if is_marked or str(name).lower() in usual_names:
                rank = 0 if is_marked else 1 + usual_names.index(str(name).lower())
                candidates.append((name not in raster.dims, rank, str(name)))
        if not candidates:
            return None
        found.append(min(candidates)[-1])
    return found[0], found[1]


def grid_mapping(raster: xr.Dataset, used: Iterable[str]) -> str | None:
    """The name of the variable that describes the CRS: the one that the `used` variables name, or else any."""
    layers = [raster[name] for name in used if name in raster.data_vars]
    for holders in (layers, [raster], raster.data_vars.values()):
        texts = (holder.encoding.get("grid_mapping") or holder.attrs.get("grid_mapping") or "" for holder in holders)
        named = {text.partition(":")[0].strip() for text in texts}.intersection(raster.variables)
        if len({str(raster[name].attrs) for name in named}) > 1:
            raise ValueError(f"the raster's variables name different grid mappings, {sorted(named)}; give all one CRS")
        if named:
            return min(named)
    marks = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
    described = [str(name) for name, each in raster.variables.items() if not each.ndim and marks & set(each.attrs)]
    return "spatial_ref" if "spatial_ref" in described else next(iter(described), None)


def crs_attribute(raster: xr.Dataset) -> Any:
    """The CRS as older tools write it, in an attribute of the Dataset or of a variable; or None."""
    return next((each.attrs["crs"] for each in (raster, *raster.data_vars.values()) if "crs" in each.attrs), None)


def raster_crs(raster: xr.Dataset, mapping: str | None) -> Any:
    """The raster's pyproj.CRS, or None."""
    given = crs_attribute(raster)
    if mapping is None and given is None:
        given = _asked_of_rioxarray(raster)
    if mapping is None and given is None:
        return None
    import pyproj

    try:
        return pyproj.CRS.from_user_input(given) if mapping is None else pyproj.CRS.from_cf(raster[mapping].attrs)
    except (KeyError, pyproj.exceptions.CRSError) as error:
        what = "crs attribute" if mapping is None else f"grid mapping '{mapping}'"
        raise ValueError(f"the raster's {what} cannot be read: {error}. Give it a CRS with rio.write_crs") from None


def _asked_of_rioxarray(raster: xr.Dataset) -> Any:
    """Such as a CRS in Zarr's convention, whose attributes start with "proj:"."""
    if not any(str(key).startswith("proj:") for each in (raster, *raster.data_vars.values()) for key in each.attrs):
        return None
    try:
        import rioxarray  # noqa: F401
    except ImportError:
        raise ValueError("the raster's CRS is in proj: attributes, which need rioxarray; install that") from None
    return raster.rio.crs


def axes_reference(raster: xr.Dataset, axes: tuple[str, str], crs: Any) -> tuple[Any, float]:
    """The CRS that the axes are in, and the factor that takes their values to its unit."""
    axis = raster[axes[0]]
    unit = str(axis.attrs.get("units", "")).strip().lower()
    if crs is None:
        return None, 1.0
    is_longitude = unit.startswith("degree") or (axis.ndim == 2 and axes[0].lower() in ("lon", "long", "longitude"))
    if not crs.is_projected:
        return crs, np.degrees(1.0) if unit in ("rad", "radian", "radians") else 1.0
    if is_longitude:
        return crs.geodetic_crs, 1.0
    if unit in ("", "1", "unknown"):
        return crs, 1.0
    own_metres = crs.axis_info[0].unit_conversion_factor
    multiple, _, name = (
        unit.partition(" ") if re.match(r"[\d.]+ ", unit) else ("1", "", unit)
    )  # rioxarray: "1000 metre"
    for pattern, metres in _METRES.items():
        if re.fullmatch(pattern, name):
            ratio = float(multiple) * metres / own_metres
            return crs, 1.0 if abs(ratio - 1) < 1e-5 else ratio  # "feet" are the CRS's own kind of feet
    raise ValueError(f"the raster's axis '{axes[0]}' has units={unit!r}; convert it to its CRS's unit")
