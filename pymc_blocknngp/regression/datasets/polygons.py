"""Which points lie in which polygons. A polygon's answer is the same whatever the other polygons are.

Throughout, `period` is a full turn of longitude in the unit of the coordinates, or None if they are not longitudes.
"""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from pymc_blocknngp.arguments import first_rows
from pymc_blocknngp.notices import warn

if TYPE_CHECKING:
    import geopandas

# How far points are moved off any border, relative to the largest coordinate. It is far above rounding, and under a
# millimetre on the Earth.
_NUDGE = 1e-11
_NUDGE_SLOPE = 0.0618  # its northward part over its eastward part, so that it runs along no likely border

# What an edge means, by the share of the globe that it spans.
_AMBIGUOUS_SPAN = 0.5  # above this, the other way round is shorter
_CROSSING_SPAN = 0.75  # above this, the edge is taken to go that other way
_FULL_SPAN = 1 - 1e-9  # from this, which is all of it but for rounding, it is the side of a band around the globe

_GAP_DECIMALS = 8  # gaps between meridians, as shares of the globe, are rounded to this so that equal ones tie
_PERIOD_DECIMALS = 9  # a full turn is rounded to this, so that in degrees it is exactly 360
_MOST_TURNS = 2  # polygons are sought within about this many turns of longitude zero


def _plain_polygons(geometries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the plain polygons inside some geometries, and the position of the geometry that every one comes from."""
    import shapely

    owners = np.arange(len(geometries))
    while (shapely.get_type_id(geometries) > shapely.GeometryType.POLYGON).any():  # collections may be nested
        geometries, parents = shapely.get_parts(geometries, return_index=True)
        owners = owners[parents]
    is_polygon = shapely.get_type_id(geometries) == shapely.GeometryType.POLYGON
    return geometries[is_polygon], owners[is_polygon]


def _joined_across_antimeridian(polygons: np.ndarray, labels: Sequence[Hashable], period: float) -> np.ndarray:
    """Return the polygons, with those that cross the edge of the map joined up. Warnings use their `labels`.

    An edge from 177° to −177° could run 6° east or 354° west. One that spans over 270° is taken to be the short one.
    One that spans the whole 360° is the side of a band around the globe.
    """
    import shapely

    polygons = polygons.copy()
    west, _, east, _ = shapely.bounds(polygons).T
    for index in np.flatnonzero(east - west > _AMBIGUOUS_SPAN * period).tolist():
        rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(polygons[index])]
        shell, *holes = rings
        spans = np.abs(np.diff(shell[:, 0])) / period
        longest_span = spans[spans < _FULL_SPAN].max(initial=0)
        if longest_span <= _AMBIGUOUS_SPAN:
            continue

        _unwrap_longitudes(rings, period)
        still_closes = all(np.isclose(ring[0, 0], ring[-1, 0]) for ring in rings)  # a ring around a pole does not
        crosses = longest_span > _CROSSING_SPAN and still_closes
        if crosses:
            polygons[index] = shapely.Polygon(shell, holes)
        warn(
            f"the polygon {labels[index]!r} has an edge that spans over 180° of longitude. It is taken "
            f"{'to cross' if crosses else 'not to cross'} the antimeridian, or the edge of its map. To leave no doubt, "
            "write a crossing with longitudes that run on past it, or add vertices along a wide edge"
        )
    return polygons


def _unwrap_longitudes(rings: list[np.ndarray], period: float) -> None:
    """Make every edge of a polygon's rings go the short way, and move its holes to its shell. This works in place."""
    shell = rings[0]
    for ring in rings:
        ring[:, 0] = np.unwrap(ring[:, 0], period=period)
        turns_to_shell = np.round((shell[:, 0].mean() - ring[:, 0].mean()) / period)
        ring[:, 0] += period * turns_to_shell


def _nudged(xy: np.ndarray, period: float | None) -> np.ndarray:
    """Return the points, (n, 2), moved a hair east and north so that none lies on a border. The outermost move inward.

    So a point on the border between two polygons belongs to just one of them, as in the bins of a histogram.
    """
    x, y = xy.T
    extent = np.abs(xy).max() if period is None else period
    if extent == 0:
        extent = 1.0
    step = _NUDGE * extent

    if period is None:
        is_easternmost = x > x.max() - step
    else:
        x = (x + step / 2) % period - step / 2
        is_easternmost = np.abs(x - _easternmost_meridian(x, step, period)) < step
    is_northernmost = y > y.max() - step
    nudged_x = x + np.where(is_easternmost, -step, step)
    nudged_y = y + _NUDGE_SLOPE * np.where(is_northernmost, -step, step)
    return np.column_stack([nudged_x, nudged_y])


def _easternmost_meridian(longitudes: np.ndarray, step: float, period: float) -> float:
    """Return the longitude, rounded to a multiple of `step`, that has the widest empty gap to its east."""
    meridians = np.unique(np.round(longitudes / step)) * step
    gaps = np.diff(meridians, append=meridians[0] + period)
    widest = np.round(gaps / period, _GAP_DECIMALS).argmax()
    return meridians[widest]


def _longitude_period(points: "geopandas.GeoSeries", shapes: "geopandas.GeoSeries") -> float | None:
    """Return the period of the polygons' first coordinate, if it is a longitude and the points have a CRS.

    Polygons with no CRS are in that of the points.
    """
    if points.crs is None:
        return None
    crs = points.crs if shapes.crs is None else shapes.crs
    if not crs.is_geographic:
        return None
    radians_per_unit = crs.axis_info[0].unit_conversion_factor
    return round(2 * np.pi / radians_per_unit, _PERIOD_DECIMALS)


def _containing_pairs(polygons: np.ndarray, xy: np.ndarray, period: float | None) -> np.ndarray:
    """Return the positions of a polygon and of a point in it, for all such pairs, with the shape (2, pairs).

    Longitudes may run from −180°, from 0°, or on past either end, so the polygons are tried at every whole turn.
    """
    import shapely

    tree = shapely.STRtree(shapely.points(xy))
    if period is None:
        return tree.query(polygons, predicate="intersects")

    bounds = np.nan_to_num(shapely.total_bounds(polygons))
    west, _, east, _ = np.clip(bounds, -_MOST_TURNS * period, _MOST_TURNS * period)
    first_turn = int(west // period) - 1
    last_turn = int(east // period) + 1
    pairs = []
    for turns in range(first_turn, last_turn + 1):
        shift = np.array([turns * period, 0])
        shifted = shapely.transform(polygons, lambda vertices, shift=shift: vertices - shift)
        pairs.append(tree.query(shifted, predicate="intersects"))
    return np.hstack(pairs)


def _check_geometries(points: "geopandas.GeoSeries", shapes: "geopandas.GeoSeries", owners: np.ndarray) -> None:
    """Refuse shapes that are not empty but hold no polygon, and missing points. `owners` lists those that hold one."""
    has_polygon = np.isin(np.arange(len(shapes)), owners)
    is_other_shape = ~has_polygon & ~shapes.is_empty.to_numpy()
    if is_other_shape.any():
        raise ValueError(f"by= is not a polygon in {first_rows(is_other_shape)}")
    is_missing = ~np.isfinite(points.x.to_numpy() + points.y.to_numpy())
    if is_missing.any():
        raise ValueError(f"the coordinates are missing in {first_rows(is_missing)}, so their polygon is unknown")


def points_in_polygons(points: "geopandas.GeoSeries", shapes: "geopandas.GeoSeries") -> sp.csr_matrix:
    """Return a matrix with a row for every shape and a column for every point, whose ones mark the points inside.

    The points move to the polygons' CRS, in which their edges are straight.
    """
    import shapely

    polygons, owners = _plain_polygons(shapes.to_numpy())
    _check_geometries(points, shapes, owners)
    period = _longitude_period(points, shapes)
    if period is not None:
        polygons = _joined_across_antimeridian(polygons, shapes.index[owners].tolist(), period)
    # GEOS's tests go wrong on a ring that crosses itself. Mending one may cut it into several polygons.
    polygons, parents = _plain_polygons(shapely.make_valid(polygons))
    owners = owners[parents]

    if points.crs is not None and shapes.crs is not None:
        points = points.to_crs(shapes.crs)
    xy = np.column_stack([points.x, points.y])
    on_map = np.flatnonzero(np.isfinite(xy).all(axis=1))  # the others lie beyond the domain of the projection
    pairs = np.empty((2, 0), int)
    if len(on_map):
        pairs = _containing_pairs(polygons, _nudged(xy[on_map], period), period)
    if pairs.size == 0:
        raise ValueError(
            f"no row lies in any polygon: the sites span {xy.min(axis=0, initial=np.inf)} to "
            f"{xy.max(axis=0, initial=-np.inf)}, and the polygons {shapes.total_bounds}. If their units differ, or "
            "their axes are swapped, give both as GeoDataFrames with a CRS"
        )

    polygon_of_pair, point_of_pair = pairs
    rows = owners[polygon_of_pair]
    columns = on_map[point_of_pair]
    members = sp.csr_matrix((np.ones(len(rows)), (rows, columns)), shape=(len(shapes), len(xy)))
    members.data[:] = 1  # a point in two parts of one polygon counts once
    return members
