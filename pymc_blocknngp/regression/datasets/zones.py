"""Which new rows belong to which group: by the values of columns, or by the polygons that hold their sites."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pymc_blocknngp.arguments import first_rows
from pymc_blocknngp.notices import warn
from pymc_blocknngp.regression.datasets.columns import Roles
from pymc_blocknngp.regression.datasets.georeference import east_and_north, fitted_crs
from pymc_blocknngp.regression.datasets.polygons import points_in_polygons
from pymc_blocknngp.regression.tables.containers import GEOMETRY, as_table, has_geometry
from pymc_blocknngp.regression.tables.table import column, numbers


class Zones(NamedTuple):
    """The groups' labels, and a matrix with a row for each, whose ones mark its rows of the table."""

    labels: pd.Index
    members: sp.csr_matrix
    is_empty: Any = False


def _by_columns(table: pd.DataFrame, names: list[str]) -> Zones:
    keys = pd.DataFrame({name: column(table, name).reset_index(drop=True) for name in names})
    if (missing := keys.isna().any(axis=1).to_numpy()).any():
        raise ValueError(f"by={names} is missing in {first_rows(missing)}; drop those rows, or give them a label")
    grouped = keys.groupby(list(keys), observed=True)
    entries = np.ones(len(keys)), (grouped.ngroup().to_numpy(), np.arange(len(keys)))
    return Zones(grouped.size().index, sp.csr_matrix(entries, (grouped.ngroups, len(keys))))


def _points(data: Any, table: pd.DataFrame, roles: Roles) -> Any:
    """A table's own points, or else its coordinates, in the fit's CRS if that is known."""
    import geopandas

    if has_geometry(data) and (data.crs is not None or fitted_crs(roles) is None or roles.sites == list(GEOMETRY)):
        return data.geometry if (data.geom_type.dropna() == "Point").all() else data.geometry.representative_point()
    if len(roles.sites) != 2:
        raise ValueError("polygons need two coordinates in the fit's sites=, or a GeoDataFrame of points")
    x, y = (numbers(column(table, name)) for name in east_and_north(roles))
    return geopandas.GeoSeries.from_xy(x, y, crs=fitted_crs(roles))


def _by_polygons(points: Any, polygons: Any) -> Zones:
    shapes = polygons.geometry
    members = points_in_polygons(points, shapes)
    if (empty := members.getnnz(axis=1) == 0).any():
        warn(f"the polygons {list(shapes.index[empty][:5])} hold no row, and get NaN")
    return Zones(shapes.index, members)


def _crossed(polygons: Zones, groups: Zones) -> Zones:
    """A region for each polygon and group. Every row is in exactly one of the groups."""
    count = len(groups.labels)
    i, j = np.divmod(np.arange(len(polygons.labels) * count), count)
    sides = ((polygons.labels, i), (groups.labels, j))
    levels = [labels.get_level_values(level)[rows] for labels, rows in sides for level in range(labels.nlevels)]
    inside = polygons.members.tocoo()
    group_of_row = groups.members.tocsc().indices
    regions = inside.row.astype(np.int64) * count + group_of_row[inside.col]
    members = sp.csr_matrix((inside.data, (regions, inside.col)), (len(i), inside.shape[1]))
    return Zones(pd.MultiIndex.from_arrays(levels), members)


def regions_of(data: Any, keys: list[Any], roles: Roles) -> Zones:
    """`keys` are names of columns, and at most one set of polygons, which then comes first."""
    table, names = as_table(data, "new_data"), [each for each in keys if isinstance(each, str)]
    polygons = [each for each in keys if has_geometry(each)]
    if len(names) + len(polygons) < len(keys) or len(polygons) > 1:
        raise TypeError("by must be a column's name, a GeoDataFrame of polygons, or a list of names and one such")
    found = [_by_polygons(_points(data, table, roles), each) for each in polygons]
    found += [_by_columns(table, names)] if names else []
    if not found:
        return Zones(pd.Index(["total"]), sp.csr_matrix(np.ones((1, len(table)))))
    return found[0] if len(found) == 1 else _crossed(*found)
