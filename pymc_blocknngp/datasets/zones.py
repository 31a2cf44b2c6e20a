"""Which new rows belong to which group: by the values of columns, or by the polygons that hold their sites."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pymc_blocknngp.arguments import first_rows
from pymc_blocknngp.datasets.columns import Roles
from pymc_blocknngp.tables.containers import GEOMETRY, as_table
from pymc_blocknngp.tables.table import column, numbers


class Regions(NamedTuple):
    """The groups' labels, and a matrix with a row for each, whose ones mark its rows of the table."""

    labels: pd.Index
    members: sp.csr_matrix
    is_empty: Any = False


def _by_columns(table: pd.DataFrame, names: list[str]) -> Regions:
    keys = pd.DataFrame({name: column(table, name).reset_index(drop=True) for name in names})
    if (missing := keys.isna().any(axis=1).to_numpy()).any():
        raise ValueError(f"by={names} is missing in {first_rows(missing)}; drop those rows, or give them a label")
    grouped = keys.groupby(list(keys), observed=True)
    entries = np.ones(len(keys)), (grouped.ngroup().to_numpy(), np.arange(len(keys)))
    return Regions(grouped.size().index, sp.csr_matrix(entries, (grouped.ngroups, len(keys))))


def _points(data: Any, table: pd.DataFrame, roles: Roles) -> Any:
    """A table's own points, or else its coordinates, which have a CRS only as longitude and latitude."""
    import geopandas

    if hasattr(data, "crs") and (roles.sites in ([], list(GEOMETRY)) or data.crs is not None):
        return data.geometry if (data.geom_type.dropna() == "Point").all() else data.geometry.representative_point()
    if len(roles.sites) != 2:
        raise ValueError("polygons need two coordinates in the fit's sites=, or a GeoDataFrame of points")
    x, y = (numbers(column(table, name)) for name in roles.sites)
    return geopandas.GeoSeries.from_xy(x, y, crs=4326 if roles.lonlat else None)


def _by_polygons(points: Any, polygons: Any) -> Regions:
    """A site on a border counts once. The sites move to the polygons' CRS, in which their edges are straight."""
    import shapely

    shapes = polygons.geometry
    if (others := ~shapes.geom_type.isin(["Polygon", "MultiPolygon"]).to_numpy()).any():
        raise ValueError(f"by= is not a polygon in {first_rows(others)}")
    if points.crs is not None and shapes.crs is not None:
        points = points.to_crs(shapes.crs)
    xy = np.column_stack([points.x, points.y])
    if (missing := ~np.isfinite(xy).all(axis=1)).any():
        raise ValueError(f"the coordinates are missing in {first_rows(missing)}, so their polygon is unknown")
    if shapes.crs is not None and shapes.crs.is_geographic and points.crs is not None:
        xy[:, 0] = (xy[:, 0] - shapes.total_bounds[0]) % 360 + shapes.total_bounds[0]
    dots = shapely.points(xy)
    tree = shapely.STRtree(dots)
    inside, touching = (tree.query(shapes.to_numpy(), each) for each in ("contains", "touches"))
    touching = touching[:, ~np.isin(touching[1], inside[1])]
    pairs = np.hstack([inside, touching[:, np.unique(touching[1], return_index=True)[1]]])
    if not pairs.size:
        raise ValueError(
            f"no row lies in any polygon: the sites span {xy.min(axis=0)} to {xy.max(axis=0)}, and the polygons "
            f"{shapes.total_bounds}. If their units differ, give both as GeoDataFrames with a CRS"
        )
    members = sp.csr_matrix((np.ones(pairs.shape[1]), tuple(pairs)), (len(shapes), len(xy)))
    if (empty := members.getnnz(axis=1) == 0).any():
        warnings.warn(f"the polygons {list(shapes.index[empty][:5])} hold no row, and get NaN", stacklevel=4)
    return Regions(shapes.index, members)


def _crossed(first: Regions, second: Regions) -> Regions:
    i, j = np.divmod(np.arange(len(first.labels) * len(second.labels)), len(second.labels))
    sides = ((first.labels, i), (second.labels, j))
    levels = [labels.get_level_values(level)[rows] for labels, rows in sides for level in range(labels.nlevels)]
    return Regions(pd.MultiIndex.from_arrays(levels), first.members[i].multiply(second.members[j]).tocsr())


def regions_of(data: Any, keys: list[Any], roles: Roles) -> Regions:
    """`keys` are names of columns, and at most one set of polygons, which then comes first."""
    table, names = as_table(data, "new_data"), [each for each in keys if isinstance(each, str)]
    polygons = [each for each in keys if hasattr(each, "crs") and hasattr(each, "geometry")]
    if len(names) + len(polygons) < len(keys) or len(polygons) > 1:
        raise TypeError("by must be a column's name, a GeoDataFrame of polygons, or a list of names and one such")
    found = [_by_polygons(_points(data, table, roles), each) for each in polygons]
    found += [_by_columns(table, names)] if names else []
    if not found:
        return Regions(pd.Index(["total"]), sp.csr_matrix(np.ones((1, len(table)))))
    return found[0] if len(found) == 1 else _crossed(*found)
