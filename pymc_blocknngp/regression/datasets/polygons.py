"""Which points lie in which polygons. Each polygon's answer is the same whatever the other polygons are."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from pymc_blocknngp.arguments import first_rows
from pymc_blocknngp.notices import warn

_NUDGE = 1e-11  # relative to the largest coordinate: far above rounding, and under a millimetre on the Earth
_SLANT = 0.0618  # of the nudge, so that it runs along no likely border
_AMBIGUOUS, _CROSSING = 0.5, 0.75  # shares of the globe that one edge spans; see `_across_antimeridian`


def _areas(geometries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The plain polygons inside some geometries, and the position of the geometry that each comes from."""
    import shapely

    owners = np.arange(len(geometries))
    while (shapely.get_type_id(geometries) > shapely.GeometryType.POLYGON).any():  # collections may be nested
        geometries, inner = shapely.get_parts(geometries, return_index=True)
        owners = owners[inner]
    is_area = shapely.get_type_id(geometries) == shapely.GeometryType.POLYGON
    return geometries[is_area], owners[is_area]


def _across_antimeridian(parts: np.ndarray, labels: Any, period: float) -> np.ndarray:
    """The polygons, with those that cross the edge of the map joined up.

    An edge from 177° to −177° could run 6° east or 354° west. One that spans over 270° is taken to be the short one.
    One that spans the whole 360° is the side of a band around the globe.
    """
    import shapely

    parts = parts.copy()
    bounds = shapely.bounds(parts)
    for k in np.flatnonzero(bounds[:, 2] - bounds[:, 0] > _AMBIGUOUS * period):
        rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(parts[k])]
        spans = np.abs(np.diff(rings[0][:, 0])) / period
        longest = spans[spans < 1 - 1e-9].max(initial=0)
        if longest <= _AMBIGUOUS:
            continue
        for ring in rings:
            ring[:, 0] = np.unwrap(ring[:, 0], period=period)
            ring[:, 0] += period * np.round((rings[0][:, 0].mean() - ring[:, 0].mean()) / period)
        crosses = longest > _CROSSING and all(np.isclose(ring[0, 0], ring[-1, 0]) for ring in rings)
        if crosses:
            parts[k] = shapely.Polygon(rings[0], rings[1:])
        warn(
            f"the polygon {labels[k]!r} has an edge that spans over 180° of longitude. It is taken "
            f"{'to cross' if crosses else 'not to cross'} the antimeridian, or the edge of its map. To leave no doubt, "
            "write a crossing with longitudes that run on past it, or add vertices along a wide edge"
        )
    return parts


def _nudged(xy: np.ndarray, period: float | None) -> np.ndarray:
    """The points, moved a hair east and north so that none lies on a border. The outermost ones move inward.

    So a point on the border between two polygons belongs to just one of them, as in the bins of a histogram.
    """
    x, y = xy.T
    step = _NUDGE * (period or np.abs(xy).max() or 1.0)
    if period is None:
        is_easternmost = x > x.max() - step
    else:
        x = (x + step / 2) % period - step / 2
        meridians = np.unique(np.round(x / step)) * step
        gaps = np.round(np.diff(meridians, append=meridians[0] + period) / period, 8)
        is_easternmost = np.abs(x - meridians[gaps.argmax()]) < step
    is_northernmost = y > y.max() - step
    return np.column_stack(
        [x + np.where(is_easternmost, -step, step), y + _SLANT * np.where(is_northernmost, -step, step)]
    )


def _period(points: Any, shapes: Any) -> float | None:
    """That of the first coordinate, if it is a longitude. Polygons with no CRS are in that of the points."""
    crs = shapes.crs or points.crs
    if points.crs is None or not crs.is_geographic:
        return None
    return round(2 * np.pi / crs.axis_info[0].unit_conversion_factor, 9)


def _pairs(parts: np.ndarray, xy: np.ndarray, period: float | None) -> np.ndarray:
    """The positions of each polygon and each point in it, as two rows. Longitudes are tried in every convention."""
    import shapely

    tree = shapely.STRtree(shapely.points(xy))
    if period is None:
        return tree.query(parts, "intersects")
    west, _, east, _ = np.clip(np.nan_to_num(shapely.total_bounds(parts)), -2 * period, 2 * period)
    pairs = []
    for turns in range(int(west // period) - 1, int(east // period) + 2):
        shift = np.array([turns * period, 0])
        pairs.append(tree.query(shapely.transform(parts, lambda vertices, shift=shift: vertices - shift), "intersects"))
    return np.hstack(pairs)


def points_in_polygons(points: Any, shapes: Any) -> sp.csr_matrix:
    """A matrix of ones, with a row for each of a GeoSeries of polygons and a column for each of one of points.

    The points move to the polygons' CRS, in which their edges are straight.
    """
    import shapely

    parts, owners = _areas(shapes.to_numpy())
    is_other = ~np.isin(np.arange(len(shapes)), owners) & ~shapes.is_empty.to_numpy()
    if is_other.any():
        raise ValueError(f"by= is not a polygon in {first_rows(is_other)}")
    is_missing = ~np.isfinite(points.x.to_numpy() + points.y.to_numpy())
    if is_missing.any():
        raise ValueError(f"the coordinates are missing in {first_rows(is_missing)}, so their polygon is unknown")

    period = _period(points, shapes)
    if period is not None:
        parts = _across_antimeridian(parts, shapes.index[owners].tolist(), period)
    parts, pieces = _areas(shapely.make_valid(parts))  # GEOS's tests go wrong on a ring that crosses itself
    owners = owners[pieces]
    if points.crs is not None and shapes.crs is not None:
        points = points.to_crs(shapes.crs)
    xy = np.column_stack([points.x, points.y])
    mapped = np.flatnonzero(np.isfinite(xy).all(axis=1))  # the others lie beyond the domain of the projection
    pairs = _pairs(parts, _nudged(xy[mapped], period), period) if len(mapped) else np.empty((2, 0), int)
    if not pairs.size:
        raise ValueError(
            f"no row lies in any polygon: the sites span {xy.min(axis=0, initial=np.inf)} to "
            f"{xy.max(axis=0, initial=-np.inf)}, and the polygons {shapes.total_bounds}. If their units differ, or "
            "their axes are swapped, give both as GeoDataFrames with a CRS"
        )
    members = sp.csr_matrix((np.ones(pairs.shape[1]), (owners[pairs[0]], mapped[pairs[1]])), (len(shapes), len(xy)))
    members.data[:] = 1  # a point in two parts of one polygon counts once
    return members
