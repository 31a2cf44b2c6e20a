"""Checking and preparing coordinates."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pymc_blocknngp.arguments import as_floats, first_rows
from pymc_blocknngp.notices import warn

# A warning about units is given if at least this share of the new sites lies far outside the fitted ones.
_SUSPICIOUS_SHARE = 0.9
# The size of the shear that breaks ties in searches for neighbours, relative to the coordinates.
_SHEAR = 1e-5

_EARTH_RADIUS_KM = 6371.0
# A longitude of more than two turns is taken for a mistake in the units.
_LARGEST_LONGITUDE = 720
# Rounding longitudes, to a tenth of a millimetre, makes both ways of writing one give the very same site.
_LONGITUDE_DECIMALS = 9


def as_sites(sites: ArrayLike, name: str = "sites", allow_empty: bool = False) -> np.ndarray:
    """Return a checked float64 copy of a user's sites, with shape (n, d). A vector counts as sites on a line."""
    array = as_floats(sites, name)
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] == 0 or (len(array) == 0 and not allow_empty):
        raise ValueError(f"{name} must have shape (n, d), a row for each site; got shape {array.shape}")
    is_invalid = ~np.isfinite(array).all(axis=1)
    if is_invalid.any():
        raise ValueError(f"{name} has missing or infinite coordinates in {first_rows(is_invalid)}; drop or mend them")
    return array


def as_new_sites(new_sites: ArrayLike, fitted: np.ndarray) -> np.ndarray:
    """Return checked sites to predict at. Warn if they seem to be in other units or columns than the fitted ones."""
    array = as_sites(new_sites, "new_sites", allow_empty=True)
    n_columns = fitted.shape[1]
    if len(array) == 0:
        return np.empty((0, n_columns))
    if array.shape[1] != n_columns:
        raise ValueError(f"new_sites must have shape (m, {n_columns}), like the fitted sites; got {array.shape}")
    _warn_if_far_outside(array, fitted)
    return array


def _warn_if_far_outside(new_sites: np.ndarray, fitted: np.ndarray) -> None:
    """Warn if nearly all new sites lie outside the fitted sites' bounding box by more than its width.

    Along a column in which the fitted sites are constant, the box's longest side stands in for the width.
    """
    low = fitted.min(axis=0)
    high = fitted.max(axis=0)
    longest_side = (high - low).max()
    if longest_side == 0:  # a single location says nothing about the units
        return
    margin = np.where(high > low, high - low, longest_side)
    is_far = ((new_sites < low - margin) | (new_sites > high + margin)).any(axis=1)
    if is_far.mean() >= _SUSPICIOUS_SHARE:
        warn(
            f"nearly all new sites lie far outside the fitted ones, which span {low} to {high}. "
            "Are they in other units, or are the columns swapped?"
        )


def as_scale(scale: ArrayLike | None, d: int) -> np.ndarray:
    """Return a checked scale for sites with `d` columns.

    It is either one positive divisor for each column, or an invertible (d, d) matrix whose rows are the steps that
    count as one unit.
    """
    array = np.ones(d) if scale is None else as_floats(scale, "scale")
    if array.shape == (d, d) and np.isfinite(array).all() and np.linalg.det(array) != 0:
        return array
    if array.shape not in ((), (d,)) or not np.all(np.isfinite(array) & (array > 0)):
        raise ValueError(f"scale must hold one positive number for each of the {d} columns of sites; got {scale!r}")
    return np.broadcast_to(array, d).copy()


def in_units(sites: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return sites of shape (n, d) in units of a scale: divided by a vector, or times the inverse of a matrix."""
    if scale.ndim == 1:
        return sites / scale
    return (sites[:, :, None] * np.linalg.inv(scale)).sum(axis=1)


def search_points(sites: np.ndarray, scale: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """Return coordinates for finding neighbours: measured from `origin`, scaled, and sheared by a few millionths.

    The shear breaks a grid's tied coordinates and distances in the same way whatever the units.
    """
    n_columns = sites.shape[1]
    irregular_numbers = np.sqrt(np.arange(2, n_columns * n_columns + 2) % np.pi)
    shear = np.eye(n_columns) + _SHEAR * irregular_numbers.reshape(n_columns, n_columns)
    centred = in_units(sites - origin, scale)
    sheared = np.zeros(centred.shape)
    for column in range(n_columns):  # this is `centred @ shear`, summed in a fixed order
        sheared += centred[:, [column]] * shear[column]
    return sheared


def canonical_order(sites: np.ndarray) -> np.ndarray:
    """Return the rows sorted by the last column, then by the one before: an order that shuffling does not change."""
    order = np.argsort(sites[:, -1])
    last_column = sites[order, -1]
    has_ties = (last_column[1:] == last_column[:-1]).any()
    if has_ties:
        return np.lexsort(sites.T)
    return order


def unique_sites(sites: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Find the distinct sites among repeated measurements.

    Parameters
    ----------
    sites : array of shape (n, d)

    Returns
    -------
    unique : array of shape (m, d)
        The distinct sites, in order of first appearance.
    index : integer array of shape (n,)
        ``unique[index]`` equals ``sites``, so a field ``w`` on ``unique`` enters a likelihood as ``w[index]``.
    """
    array = as_sites(sites)
    order = canonical_order(array)
    # Sorting puts the copies of a site in one run, which starts with the earliest of them.
    starts_run = np.append(True, (array[order[1:]] != array[order[:-1]]).any(axis=1))
    first_copy = np.empty(len(array), np.int64)
    first_copy[order] = order[starts_run][np.cumsum(starts_run) - 1]
    kept, index = np.unique(first_copy, return_inverse=True)
    return array[kept], index


def lonlat_to_xyz(lon: ArrayLike, lat: ArrayLike) -> np.ndarray:
    """Turn degrees into three coordinates in km, on a sphere of radius 6,371 km.

    Distances between the results are chords, on which every covariance stays valid. A chord is 0.1%
    shorter than its arc at 1,000 km.

    Parameters
    ----------
    lon, lat : arrays of shape (n,)
        Longitudes may run over −180..180, 0..360 or both.

    Returns
    -------
    array of shape (n, 3)
    """
    east, north = np.atleast_1d(as_floats(lon, "lon"), as_floats(lat, "lat"))
    _check_degrees(east, north)
    east = np.round(east, _LONGITUDE_DECIMALS) % 360
    east = np.round(east, _LONGITUDE_DECIMALS)
    distance_from_axis = special.cosdg(north)
    return _EARTH_RADIUS_KM * np.column_stack(
        [distance_from_axis * special.cosdg(east), distance_from_axis * special.sindg(east), special.sindg(north)]
    )


def _check_degrees(east: np.ndarray, north: np.ndarray) -> None:
    """Check that longitudes and latitudes are finite vectors of one length, and can be degrees."""
    if east.ndim != 1 or east.shape != north.shape:
        raise ValueError(f"lon and lat must both have shape (n,); got {east.shape} and {north.shape}")
    is_finite = np.isfinite(east + north)
    if not is_finite.all():
        raise ValueError(f"lon or lat is missing or infinite in {first_rows(~is_finite)}")
    is_beyond_pole = np.abs(north) > 90
    if is_beyond_pole.any():
        raise ValueError(f"the latitude is beyond ±90 in {first_rows(is_beyond_pole)}; are lon and lat swapped?")
    is_too_large = np.abs(east) > _LARGEST_LONGITUDE
    if is_too_large.any():
        raise ValueError(
            f"the longitude is beyond ±{_LARGEST_LONGITUDE} in {first_rows(is_too_large)}; is it in degrees?"
        )
