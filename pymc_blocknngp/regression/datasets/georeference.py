"""Where a table's coordinates lie on the Earth: which column runs east, and in which reference system."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pymc_blocknngp.regression.datasets.columns import Roles
from pymc_blocknngp.regression.tables.containers import GEOMETRY, has_geometry, with_geometry
from pymc_blocknngp.regression.tables.table import is_numeric, numbers

EAST_NAMES = ("x", "lon", "long", "longitude", "easting", "east", "lng", "eastings", "e")
NORTH_NAMES = ("y", "lat", "latitude", "northing", "north", "northings", "n")


def _direction(name: str) -> int:
    """1 if a column's name, such as "utm_north" or "coordY", says north; −1 if it says east; and otherwise 0."""
    words = {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)}
    words |= {re.sub(r"^(utm|coord)|(coord|km)$", "", word) for word in words}
    return bool(words.intersection(NORTH_NAMES)) - bool(words.intersection(EAST_NAMES))


def east_and_north(roles: Roles) -> list[str]:
    """The two columns of the sites, in that order. Unless their names say otherwise, the first runs east."""
    first, second = roles.sites
    is_swapped = not roles.lonlat and _direction(first) > _direction(second)
    return [second, first] if is_swapped else [first, second]


def fitted_crs(roles: Roles) -> str | None:
    return roles.crs or ("EPSG:4326" if roles.lonlat else None)


def _are_its_points(table: pd.DataFrame, data: Any, names: list[str]) -> bool:
    """Whether two columns of a GeoDataFrame repeat the coordinates of its points."""
    if not all(name in table and is_numeric(table[name]) for name in names):
        return False
    if not (data.geom_type.dropna() == "Point").all():
        return False
    columns = np.column_stack([numbers(table[name]) for name in names])
    return np.allclose(columns, np.column_stack([data.geometry.x, data.geometry.y]), rtol=1e-9, atol=0, equal_nan=True)


def crs_of_sites(table: pd.DataFrame, data: Any, roles: Roles) -> str | None:
    """The CRS of the columns that `sites=` names, if they repeat the points of a GeoDataFrame that has one."""
    if len(roles.sites) != 2 or not has_geometry(data) or data.crs is None or not isinstance(table, pd.DataFrame):
        return None
    return data.crs.to_wkt() if _are_its_points(table, data, east_and_north(roles)) else None


def with_fitted_coordinates(table: pd.DataFrame, data: Any, roles: Roles) -> pd.DataFrame:
    """New rows with the columns of their sites in the fit's CRS, wherever their own is known."""
    if roles.sites == list(GEOMETRY):
        return with_geometry(table, data, roles.crs, degrees=roles.kinds is not None and roles.crs is not None)
    crs = fitted_crs(roles)
    if crs is None or not has_geometry(data) or data.crs is None:
        return table
    names = east_and_north(roles)
    if any(name in table for name in names) and not _are_its_points(table, data, names):
        return table  # the user has computed these columns
    moved = with_geometry(table, data, crs, degrees=roles.lonlat)
    return table.assign(**{name: moved[axis].to_numpy() for name, axis in zip(names, GEOMETRY, strict=True)})
