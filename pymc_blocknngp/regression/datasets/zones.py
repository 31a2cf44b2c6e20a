"""Which new rows belong to which group: by the values of columns, or by the polygons that hold their sites."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pymc_blocknngp.arguments import first_rows
from pymc_blocknngp.notices import warn
from pymc_blocknngp.regression.datasets.georeference import east_and_north, fitted_crs
from pymc_blocknngp.regression.datasets.polygons import points_in_polygons
from pymc_blocknngp.regression.datasets.roles import Roles
from pymc_blocknngp.regression.tables.containers import GEOMETRY, as_table, has_geometry
from pymc_blocknngp.regression.tables.table import column, numbers

if TYPE_CHECKING:
    import geopandas

_MOST_POLYGONS_SHOWN = 5  # how many empty polygons a warning lists


class Zones(NamedTuple):
    """Groups of a table's rows, over which totals are taken."""

    labels: pd.Index
    members: sp.csr_matrix  # of shape (groups, rows of the table), with ones that mark the rows of a group
    is_empty: np.ndarray | bool = False  # marks the groups that hold no row, once the totals' weights are known


def _by_columns(table: pd.DataFrame, names: list[str]) -> Zones:
    """Return a group for every combination of values that these columns have."""
    keys = pd.DataFrame({name: column(table, name).reset_index(drop=True) for name in names})
    is_missing = keys.isna().any(axis=1).to_numpy()
    if is_missing.any():
        raise ValueError(f"by={names} is missing in {first_rows(is_missing)}; drop those rows, or give them a label")
    grouped = keys.groupby(list(keys), observed=True)
    group_of_row = grouped.ngroup().to_numpy()
    n_rows = len(keys)
    members = sp.csr_matrix((np.ones(n_rows), (group_of_row, np.arange(n_rows))), shape=(grouped.ngroups, n_rows))
    return Zones(labels=grouped.size().index, members=members)


def _points(data: Any, table: pd.DataFrame, roles: Roles) -> "geopandas.GeoSeries":
    """Return a point for every row: from the geometry of the user's `data`, or else from the columns of the sites.

    Points from the columns are in the fit's CRS, if that is known. They are then preferred to a geometry with no CRS.
    """
    import geopandas

    if has_geometry(data):
        columns_have_crs = fitted_crs(roles) is not None and roles.sites != list(GEOMETRY)
        if data.crs is not None or not columns_have_crs:
            are_points = (data.geom_type.dropna() == "Point").all()
            return data.geometry if are_points else data.geometry.representative_point()

    if len(roles.sites) != 2:
        raise ValueError("polygons need two coordinates in the fit's sites=, or a GeoDataFrame of points")
    x, y = (numbers(column(table, name)) for name in east_and_north(roles))
    return geopandas.GeoSeries.from_xy(x, y, crs=fitted_crs(roles))


def _by_polygons(points: "geopandas.GeoSeries", polygons: "geopandas.GeoDataFrame | geopandas.GeoSeries") -> Zones:
    """Return a group for every polygon. Polygons may overlap, and need not cover all the points."""
    shapes = polygons.geometry
    members = points_in_polygons(points, shapes)
    is_empty = members.getnnz(axis=1) == 0
    if is_empty.any():
        warn(f"the polygons {list(shapes.index[is_empty][:_MOST_POLYGONS_SHOWN])} hold no row, and get NaN")
    return Zones(labels=shapes.index, members=members)


def _levels_at(labels: pd.Index, positions: np.ndarray) -> list[pd.Index]:
    """Return every level of an index, taken at these positions."""
    return [labels.get_level_values(level)[positions] for level in range(labels.nlevels)]


def _crossed(polygons: Zones, groups: Zones) -> Zones:
    """Return a region for every pair of a polygon and a group. Every row must be in exactly one of the groups.

    The region of polygon i and group j has the number i × (the number of groups) + j.
    """
    n_groups = len(groups.labels)
    n_regions = len(polygons.labels) * n_groups
    polygon_of_region, group_of_region = np.divmod(np.arange(n_regions), n_groups)
    levels = _levels_at(polygons.labels, polygon_of_region) + _levels_at(groups.labels, group_of_region)

    pairs = polygons.members.tocoo()  # of a polygon and a row in it
    group_of_row = groups.members.tocsc().indices
    region_of_pair = pairs.row.astype(np.int64) * n_groups + group_of_row[pairs.col]
    members = sp.csr_matrix((pairs.data, (region_of_pair, pairs.col)), shape=(n_regions, pairs.shape[1]))
    return Zones(labels=pd.MultiIndex.from_arrays(levels), members=members)


def regions_of(data: Any, keys: list[Any], roles: Roles) -> Zones:
    """Return the groups of a user's new rows. With no `keys`, all the rows make one group, "total".

    `keys` are names of columns, and at most one set of polygons, which then comes first in the labels.
    """
    table = as_table(data, "new_data")
    names = [key for key in keys if isinstance(key, str)]
    polygon_sets = [key for key in keys if has_geometry(key)]
    if len(names) + len(polygon_sets) < len(keys) or len(polygon_sets) > 1:
        raise TypeError("by must be a column's name, a GeoDataFrame of polygons, or a list of names and one such")

    if not keys:
        return Zones(labels=pd.Index(["total"]), members=sp.csr_matrix(np.ones((1, len(table)))))
    if not polygon_sets:
        return _by_columns(table, names)
    polygons = _by_polygons(_points(data, table, roles), polygon_sets[0])
    if not names:
        return polygons
    return _crossed(polygons, _by_columns(table, names))
