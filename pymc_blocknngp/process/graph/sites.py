"""Checking and preparing coordinates."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pymc_blocknngp.arguments import as_floats, first_rows
from pymc_blocknngp.notices import warn


def as_sites(sites: ArrayLike, name: str = "sites", allow_empty: bool = False) -> np.ndarray:
    """A checked (n, d) float64 copy. A vector counts as sites on a line."""
    array = as_floats(sites, name)
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or not array.shape[1] or not (len(array) or allow_empty):
        raise ValueError(f"{name} must have shape (n, d), a row for each site; got shape {array.shape}")
    if (offending := ~np.isfinite(array).all(axis=1)).any():
        raise ValueError(f"{name} has missing or infinite coordinates in {first_rows(offending)}; drop or mend them")
    return array


def as_new_sites(new_sites: ArrayLike, fitted: np.ndarray) -> np.ndarray:
    """Checked sites to predict at. Warns if they seem to be in other units or columns than the fitted ones."""
    array, d = as_sites(new_sites, "new_sites", allow_empty=True), fitted.shape[1]
    if not len(array):
        return np.empty((0, d))
    if array.shape[1] != d:
        raise ValueError(f"new_sites must have shape (m, {d}), like the fitted sites; got {array.shape}")
    low, high = fitted.min(axis=0), fitted.max(axis=0)
    margin = np.where(high > low, high - low, (high - low).max() or np.inf)
    if ((array < low - margin) | (array > high + margin)).any(axis=1).mean() >= 0.9:
        warn(
            f"nearly all new sites lie far outside the fitted ones, which span {low} to {high}. "
            "Are they in other units, or are the columns swapped?"
        )
    return array


def as_scale(scale: ArrayLike | None, d: int) -> np.ndarray:
    """One positive divisor a column, or a matrix whose rows are steps that count as one unit."""
    array = np.ones(d) if scale is None else as_floats(scale, "scale")
    if array.shape == (d, d) and np.isfinite(array).all() and np.linalg.det(array):
        return array
    if array.shape not in ((), (d,)) or not np.all(np.isfinite(array) & (array > 0)):
        raise ValueError(f"scale must hold one positive number for each of the {d} columns of sites; got {scale!r}")
    return np.broadcast_to(array, d).copy()


def in_units(sites: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return sites / scale if scale.ndim == 1 else (sites[:, :, None] * np.linalg.inv(scale)).sum(axis=1)


def search_points(sites: np.ndarray, scale: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """Coordinates for finding neighbours: scaled, centred, and sheared by a few millionths.

    The shear breaks a grid's tied coordinates and distances in the same way whatever the units.
    """
    d = sites.shape[1]
    shear = np.eye(d) + 1e-5 * np.sqrt(np.arange(2, d * d + 2) % np.pi).reshape(d, d)
    centred = in_units(sites - origin, scale)
    return sum(centred[:, [c]] * shear[c] for c in range(d))  # type: ignore[return-value]


def canonical_order(sites: np.ndarray) -> np.ndarray:
    """Rows sorted by the last column, then the one before: an order that shuffling does not change."""
    order = np.argsort(sites[:, -1])
    last = sites[order, -1]
    return np.lexsort(sites.T) if (last[1:] == last[:-1]).any() else order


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
    new = np.append(True, (array[order[1:]] != array[order[:-1]]).any(axis=1))
    first = np.empty(len(array), np.int64)
    first[order] = order[new][np.cumsum(new) - 1]
    kept, index = np.unique(first, return_inverse=True)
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
    if east.ndim != 1 or east.shape != north.shape:
        raise ValueError(f"lon and lat must both have shape (n,); got {east.shape} and {north.shape}")
    if not (finite := np.isfinite(east + north)).all():
        raise ValueError(f"lon or lat is missing or infinite in {first_rows(~finite)}")
    if (outside := np.abs(north) > 90).any():
        raise ValueError(f"the latitude is beyond ±90 in {first_rows(outside)}; are lon and lat swapped?")
    if (outside := np.abs(east) > 720).any():
        raise ValueError(f"the longitude is beyond ±720 in {first_rows(outside)}; is it in degrees?")
    # Rounding, to a tenth of a millimetre, makes both ways of writing a longitude the very same site.
    east = np.round(np.round(east, 9) % 360, 9)
    across = special.cosdg(north)
    return 6371.0 * np.column_stack([across * special.cosdg(east), across * special.sindg(east), special.sindg(north)])
