"""A network of short straight steps, on which paths by water are measured.

Its nodes are a square lattice and points along the shore, which keep the narrowest channel open. A path of steps is a
little longer than a straight line. So each is compared with the path on the same network that may also cross land, and
where the land is not in the way the two are exactly equal.
"""

from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp
from scipy import spatial
from scipy.sparse import csgraph

from pymc_blocknngp.regression.barriers.water import Plane, are_visible, with_shore

if TYPE_CHECKING:
    import shapely

_LATTICE_NODES = 16_000
_LONGEST_STEP = 3.7  # in lattice spacings, which gives 32 directions
_SHORE_TOLERANCE = 0.2  # spacings, by which the shore may be simplified


class Network:
    """The `nodes` in the water, which lie a `spacing` apart. Each has its `lake`: the number of its connected part."""

    def __init__(self, water: "shapely.MultiPolygon", plane: Plane) -> None:
        import shapely

        west, south, east, north = water.bounds
        self.spacing = float(np.sqrt((east - west) * (north - south) / _LATTICE_NODES))
        outline = _without_specks(water, self.spacing).simplify(_SHORE_TOLERANCE * self.spacing)
        shore = np.unique(shapely.get_coordinates(shapely.segmentize(outline, self.spacing)), axis=0)
        axes = [np.arange(low, high + self.spacing, self.spacing) for low, high in ((west, east), (south, north))]
        lattice = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        outline = with_shore(outline, self.spacing)
        is_wet = shapely.contains_xy(outline, *lattice.T)
        self.nodes = np.vstack([shore, lattice[is_wet]])

        points = np.vstack([self.nodes, lattice[~is_wet]])
        reach = _LONGEST_STEP * self.spacing
        first, second = spatial.KDTree(points).query_pairs(reach, output_type="ndarray").T
        is_open = np.maximum(first, second) < len(self.nodes)
        is_near_shore = np.isfinite(spatial.KDTree(shore).query(points, distance_upper_bound=reach)[0])
        may_cross = is_open & is_near_shore[first] & is_near_shore[second]
        is_open[may_cross] = are_visible(outline, points[first[may_cross]], points[second[may_cross]])

        sites = plane.sites(points)
        lengths = np.linalg.norm(sites[first] - sites[second], axis=1) + 1e-300  # a zero would be no edge at all
        self._by_air = _symmetric(first, second, lengths, len(points))
        self._by_water = _symmetric(first[is_open], second[is_open], lengths[is_open], len(self.nodes))
        _, self.lake = csgraph.connected_components(self._by_water, directed=False)

    def paths_from(self, node: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the length of the path by water to every node, and by how much its square exceeds that by air."""
        by_water = csgraph.dijkstra(self._by_water, indices=node)
        by_air = csgraph.dijkstra(self._by_air, indices=node)[: len(by_water)]
        return by_water, np.maximum(by_water**2 - by_air**2, 0)


def _without_specks(water: "shapely.MultiPolygon", spacing: float) -> "shapely.Geometry":
    """Return the water with those islands flooded that are too small to turn a path."""
    import shapely

    parts = []
    for part in water.geoms:
        islands = [ring for ring in part.interiors if ring.length > 2 * spacing]
        parts.append(shapely.Polygon(part.exterior, islands))
    return shapely.union_all(parts)


def _symmetric(first: np.ndarray, second: np.ndarray, lengths: np.ndarray, size: int) -> sp.csr_matrix:
    matrix = sp.csr_matrix((lengths, (first, second)), shape=(size, size))
    return matrix + matrix.T
