"""Where a table's coordinates lie on the Earth: which column runs east, and in which reference system."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_blocknngp.regression.datasets.roles import Roles
from pymc_blocknngp.regression.tables.containers import GEOMETRY, has_geometry, with_geometry
from pymc_blocknngp.regression.tables.table import is_numeric, numbers

# The usual names of the two coordinates. Where a raster has several, the earlier name is preferred.
EAST_NAMES = ("x", "lon", "long", "longitude", "easting", "east", "lng", "eastings", "e")
NORTH_NAMES = ("y", "lat", "latitude", "northing", "north", "northings", "n")

_WORD_IN_NAME = r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])"  # finds "coord" and "Y" in "coordY"
_AFFIX = r"^(utm|coord)|(coord|km)$"  # what is joined to a direction in names such as "utmx" and "ykm"

_SAME_COORDINATE = 1e-9  # the relative difference within which a column repeats a coordinate of the points


def _northness(name: str) -> int:
    """Return 1 if a column's name, such as "utm_north" or "coordY", says north; −1 if it says east; and otherwise 0."""
    words = {word.lower() for word in re.findall(_WORD_IN_NAME, name)}
    words |= {re.sub(_AFFIX, "", word) for word in words}
    says_north = not words.isdisjoint(NORTH_NAMES)
    says_east = not words.isdisjoint(EAST_NAMES)
    if says_north == says_east:
        return 0
    return 1 if says_north else -1


def east_and_north(roles: Roles) -> list[str]:
    """Return the two columns of the sites, the eastward one first. Unless their names say otherwise, it is first."""
    first, second = roles.sites
    if not roles.lonlat and _northness(first) > _northness(second):
        return [second, first]
    return [first, second]


def fitted_crs(roles: Roles) -> str | None:
    """Return the CRS of the fitted sites, or None. Longitudes and latitudes that have none are taken as WGS 84."""
    if roles.crs:
        return roles.crs
    if roles.lonlat:
        return "EPSG:4326"
    return None


def check_same_crs(by_response: Mapping[str, Roles]) -> None:
    """Refuse responses whose sites lie in different reference systems. Plain columns that name none may lie in any."""
    placed = {name: roles for name, roles in by_response.items() if roles.crs or roles.sites == list(GEOMETRY)}
    if len({roles.crs for roles in placed.values()}) < 2:
        return
    import pyproj

    systems = {name: pyproj.CRS(roles.crs) if roles.crs else None for name, roles in placed.items()}
    first, *others = systems
    for other in others:
        if systems[other] != systems[first]:
            words = [getattr(systems[name], "name", "none") for name in (first, other)]
            raise ValueError(
                f"the tables of '{first}' and '{other}' are in different CRSs, {words[0]} and {words[1]}; "
                "bring them into one with to_crs"
            )


def _columns_repeat_points(table: pd.DataFrame, data: Any, names: list[str]) -> bool:
    """Return whether the two named columns repeat the coordinates of the points of the GeoDataFrame `data`."""
    if not all(name in table and is_numeric(table[name]) for name in names):
        return False
    if not (data.geom_type.dropna() == "Point").all():
        return False
    columns = np.column_stack([numbers(table[name]) for name in names])
    points = np.column_stack([data.geometry.x, data.geometry.y])
    return np.allclose(columns, points, rtol=_SAME_COORDINATE, atol=0, equal_nan=True)


def crs_of_sites(table: pd.DataFrame, data: Any, roles: Roles) -> str | None:
    """Return the CRS of the columns that `sites=` names, if they repeat the points of a GeoDataFrame that has one.

    `data` is the user's own object, from which `table` was made.
    """
    if len(roles.sites) != 2 or not isinstance(table, pd.DataFrame):
        return None
    if not has_geometry(data) or data.crs is None:
        return None
    if not _columns_repeat_points(table, data, east_and_north(roles)):
        return None
    return data.crs.to_wkt()


def with_fitted_coordinates(table: pd.DataFrame, data: Any, roles: Roles) -> pd.DataFrame:
    """Return new rows with the columns of their sites in the fit's CRS, wherever the CRS that they came in is known.

    `data` is the user's own object, from which `table` was made.
    """
    if roles.sites == list(GEOMETRY):
        return with_geometry(table, data, roles.crs, degrees=roles.angles_in_degrees and roles.crs is not None)

    crs = fitted_crs(roles)
    if crs is None or not has_geometry(data) or data.crs is None:
        return table
    names = east_and_north(roles)
    if any(name in table for name in names) and not _columns_repeat_points(table, data, names):
        return table  # the user has computed these columns
    moved = with_geometry(table, data, crs, degrees=roles.lonlat)
    return table.assign(**{name: moved[axis].to_numpy() for name, axis in zip(names, GEOMETRY, strict=True)})
