"""The water around some sites, as one shape in a plane."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pymc_blocknngp.process.graph.sites import lonlat_to_xyz
from pymc_blocknngp.regression.tables.containers import has_geometry

if TYPE_CHECKING:
    import shapely

# The frame within which paths are sought lies this share of the sites' longer side beyond them. Two sites that only a
# path outside it joins are further apart by water than any two are by air, and count as separate.
_FRAME_MARGIN = 0.5
_LEAST_SQUEEZE = 0.05  # of a degree of longitude, near a pole


class Plane(NamedTuple):
    """The map in which polygons have straight edges. On the globe, x is the squeezed longitude from a `meridian`."""

    lonlat: bool = False
    meridian: float = 0.0
    squeeze: float = 1.0

    @classmethod
    def around(cls, sites: np.ndarray, lonlat: bool) -> "Plane":
        if not lonlat:
            return cls()
        meridian, _ = cls(lonlat=True).points(sites.mean(axis=0, keepdims=True))[0]
        latitude = np.median(cls(lonlat=True).points(sites)[:, 1])
        return cls(True, float(meridian), max(float(np.cos(np.radians(latitude))), _LEAST_SQUEEZE))

    def points(self, sites: np.ndarray) -> np.ndarray:
        """Return the places on the map of sites as the model has them, which on the globe is in three dimensions."""
        if not self.lonlat:
            return sites.copy()
        x, y, z = sites.T
        east = (np.degrees(np.arctan2(y, x)) - self.meridian + 180) % 360 - 180
        return np.column_stack([self.squeeze * east, np.degrees(np.arctan2(z, np.hypot(x, y)))])

    def sites(self, points: np.ndarray) -> np.ndarray:
        """Reverse `points`."""
        if not self.lonlat:
            return points
        longitudes = (points[:, 0] / self.squeeze + self.meridian) % 360
        return lonlat_to_xyz(longitudes, np.clip(points[:, 1], -90, 90))

    def shapes(self, shapes: np.ndarray) -> np.ndarray:
        """Return a user's shapes on the map. Longitudes may follow any convention, so they come once for each turn."""
        import shapely

        if not self.lonlat:
            return shapes
        origins = [np.array([self.meridian + turn, 0]) for turn in (-360, 0, 360)]
        moved = [shapely.transform(shapes, lambda xy, at=at: (xy - at) * [self.squeeze, 1]) for at in origins]
        return np.concatenate(moved)


def check_polygons(barrier: Any, domain: Any) -> None:
    """Refuse both arguments together, and anything but shapes."""
    if barrier is not None and domain is not None:
        raise ValueError("give either barrier=, where no site can lie, or domain=, where all of them do; not both")
    for name, shapes in (("barrier", barrier), ("domain", domain)):
        if shapes is not None and not has_geometry(shapes) and not hasattr(shapes, "geom_type"):
            raise TypeError(
                f"{name} must be a shapely polygon, a GeoSeries or a GeoDataFrame; got {type(shapes).__name__}"
            )


def polygons_of(shapes: Any, crs: str | None, is_north_first: bool = False) -> np.ndarray:
    """Return a user's shapes as valid polygons, in the sites' CRS if both have one, and in the order of their axes."""
    import shapely

    if has_geometry(shapes):
        series = shapes.geometry.dropna()
        shapes = (series.to_crs(crs) if crs and series.crs else series).to_numpy()
    polygons = _polygons_in(shapely.make_valid(np.atleast_1d(shapes)))
    if not len(polygons):
        raise ValueError("a barrier or a domain must be made of polygons; give a line some width with buffer")
    return shapely.transform(polygons, lambda xy: xy[:, ::-1]) if is_north_first else polygons


def _polygons_in(shapes: np.ndarray) -> np.ndarray:
    """Return the plain polygons in some shapes, which may be nested collections."""
    import shapely

    while (shapely.get_type_id(shapes) > shapely.GeometryType.POLYGON).any():
        shapes = shapely.get_parts(shapes)
    return shapes[shapely.area(shapes) > 0]


def padded_bounds(points: np.ndarray, margin: float = _FRAME_MARGIN) -> np.ndarray:
    """Return the lower and upper corners of the points' box, as rows, moved out by a share of its longer side."""
    pad = margin * (np.ptp(points, axis=0).max() or 1.0)
    return np.array([points.min(axis=0) - pad, points.max(axis=0) + pad])


def water_in(frame: np.ndarray, polygons: np.ndarray, is_domain: bool) -> "shapely.MultiPolygon":
    """Return the part of the frame that lies in a domain's polygons, or outside a barrier's."""
    import shapely

    box = shapely.box(*frame.ravel())
    covered = shapely.union_all(shapely.intersection(polygons, box))
    water = covered if is_domain else box.difference(covered)
    return shapely.MultiPolygon(list(_polygons_in(np.array([water]))))


def with_shore(water: "shapely.Geometry", spacing: float) -> "shapely.Geometry":
    """Return the water widened by a hair, so that rounding puts no point of the shore on land, and ready for tests."""
    import shapely

    widened = water.buffer(1e-4 * spacing, quad_segs=1)
    shapely.prepare(widened)
    return widened


def are_visible(water: "shapely.Geometry", starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return which straight lines stay in the water."""
    import shapely

    is_visible = (starts == ends).all(axis=1)
    lines = shapely.linestrings(np.stack([starts, ends], axis=1)[~is_visible])
    is_visible[~is_visible] = shapely.covers(water, lines)
    return is_visible


def nearest_on_shore(water: "shapely.MultiPolygon", points: np.ndarray) -> np.ndarray:
    """Return the point of the shore that is nearest to each of these."""
    import shapely

    vertices, ring = shapely.get_coordinates(shapely.get_rings(shapely.get_parts(water)), return_index=True)
    segments = shapely.linestrings(np.stack([vertices[:-1], vertices[1:]], axis=1)[ring[:-1] == ring[1:]])
    places = shapely.points(points)
    lines = shapely.shortest_line(places, segments[shapely.STRtree(segments).nearest(places)])
    return shapely.get_coordinates(lines)[1::2]
