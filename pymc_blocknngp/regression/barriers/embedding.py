"""`Embedding`: from any site to its own coordinates and some further ones, in which distance goes round the land."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import spatial

from pymc_blocknngp.arguments import first_rows
from pymc_blocknngp.notices import warn
from pymc_blocknngp.process.graph.sites import unique_sites
from pymc_blocknngp.regression.barriers.detour_axes import detour_axes
from pymc_blocknngp.regression.barriers.network import Network
from pymc_blocknngp.regression.barriers.water import (
    Plane,
    are_visible,
    nearest_on_shore,
    padded_bounds,
    water_in,
    with_shore,
)

if TYPE_CHECKING:
    import shapely

_SHORE_REACH = 0.02  # of the diagonal of the sites' box; a site further than this inland is a mistake, and not rounding
_LANDMARK_MARGIN = 0.15  # of the sites' longer side: distances are kept this far beyond them
_LAKE_GAP = 100  # times the sites' extent; so far apart, two lakes are independent under any likely lengthscale
_NEIGHBOURS = (10, 60)  # the nodes from which a site's axes are interpolated; more are tried if it can see none
_RIDGE = 1e-3  # on the slopes of that interpolation, for nodes that lie along one line
_SMOOTH_SPREAD = 3  # if the nodes' axes differ by less than so many times their places do, no land lies between them
_CHUNK = 50_000  # sites that are interpolated at once


class Embedding(NamedTuple):
    """The `water` within a `frame` on the `plane`, and `nodes` in it, a `spacing` apart, with further `axes`.

    A site within `reach` of the water is moved to it. If there are several lakes, the last axis only keeps them apart.
    The fitted `sites` keep their `coordinates`, so that no change of machine can move them by a rounding error.
    """

    plane: Plane
    frame: np.ndarray
    water: "shapely.MultiPolygon"
    spacing: float
    reach: float
    nodes: np.ndarray
    axes: np.ndarray
    sites: np.ndarray
    coordinates: np.ndarray

    @classmethod
    def around(cls, sites: np.ndarray, polygons: np.ndarray, is_domain: bool, lonlat: bool) -> "Embedding":
        """Make the embedding for the fitted sites, none of which may lie far from the water."""
        if sites.shape[1] != (3 if lonlat else 2):
            raise ValueError(f"a barrier or a domain needs sites with two coordinates; got {sites.shape[1]}")
        plane = Plane.around(sites, lonlat)
        points = plane.points(sites)
        frame = padded_bounds(points)
        water = water_in(frame, plane.shapes(polygons), is_domain)
        if water.is_empty:
            raise ValueError(_far_inland(np.ones(len(sites), bool)))
        network = Network(water, plane)
        reach = _SHORE_REACH * float(np.linalg.norm(np.ptp(points, axis=0)))
        lakes = network.lake[:, None].astype(float)
        embedding = cls(plane, frame, water, network.spacing, reach, network.nodes, lakes, sites[:0], sites[:0])
        points, is_moved = embedding._in_water(points)
        if np.isnan(points).any():
            raise ValueError(_far_inland(np.isnan(points[:, 0])))
        _warn_of_moves(is_moved)

        low, high = padded_bounds(points, _LANDMARK_MARGIN)
        is_candidate = ((network.nodes >= low) & (network.nodes <= high)).all(axis=1)
        _, nearest = spatial.KDTree(network.nodes).query(points, k=_NEIGHBOURS[0])
        is_candidate &= np.isin(network.lake, network.lake[nearest])
        is_candidate[nearest[:, 0]] = True
        axes = detour_axes(network, plane.sites(network.nodes), np.flatnonzero(is_candidate))
        lake_gap = _LAKE_GAP * (np.linalg.norm(np.ptp(sites, axis=0)) or 1.0)
        if network.lake.any():
            axes = np.hstack([axes, lake_gap * (lakes - lakes[nearest[0, 0]])])
        embedding = embedding._replace(axes=axes)
        coordinates = embedding._coordinates(sites, points, is_moved)
        return embedding._replace(sites=sites, coordinates=coordinates)

    def __call__(self, sites: np.ndarray) -> np.ndarray:
        """Return the sites' coordinates, which are NaN for those that lie far from the water."""
        _, codes = unique_sites(np.vstack([self.sites, sites]))
        fitted_codes, codes = np.split(codes, [len(self.sites)])
        is_new = codes > fitted_codes.max()
        _, first_of_code = np.unique(fitted_codes, return_index=True)
        coordinates = self.coordinates[first_of_code[np.where(is_new, 0, codes)]]
        if is_new.any():
            points, is_moved = self._in_water(self.plane.points(sites[is_new]))
            coordinates[is_new] = self._coordinates(sites[is_new], points, is_moved)
            is_new[is_new] = is_moved
            _warn_of_moves(is_new)
        return coordinates

    def _in_water(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the points, with those on land moved to the shore or made NaN; and which were moved.

        Nothing is known of the land outside the frame.
        """
        import shapely

        is_in_frame = ((points >= self.frame[0]) & (points <= self.frame[1])).all(axis=1)
        on_land = np.flatnonzero(is_in_frame & ~shapely.contains_xy(with_shore(self.water, self.spacing), *points.T))
        to_nodes, _ = spatial.KDTree(self.nodes).query(points[on_land], distance_upper_bound=self.reach + self.spacing)
        near = on_land[np.isfinite(to_nodes)]
        on_shore = nearest_on_shore(self.water, points[near])
        is_within_reach = np.linalg.norm(on_shore - points[near], axis=1) <= self.reach
        moved = points.copy()
        moved[on_land] = np.nan
        moved[near[is_within_reach]] = on_shore[is_within_reach]
        is_moved = np.zeros(len(points), bool)
        is_moved[near[is_within_reach]] = True
        return moved, is_moved

    def _coordinates(self, sites: np.ndarray, points: np.ndarray, is_moved: np.ndarray) -> np.ndarray:
        """Return the coordinates of sites, given what `_in_water` made of them."""
        coordinates = np.hstack([sites, np.zeros((len(sites), self.axes.shape[1]))])
        if is_moved.any():
            coordinates[is_moved, : sites.shape[1]] = self.plane.sites(points[is_moved])
        is_wet = np.isfinite(points[:, 0])
        coordinates[~is_wet] = np.nan
        if self.axes.size:
            interpolate = _Interpolation(self)
            wet = np.flatnonzero(is_wet)
            for start in range(0, len(wet), _CHUNK):
                rows = wet[start : start + _CHUNK]
                coordinates[rows, sites.shape[1] :] = interpolate(np.clip(points[rows], *self.frame))
        return coordinates


class _Interpolation:
    """Moving least squares: at each point, a plane is fitted to the axes of the nearest nodes that it can see."""

    def __init__(self, embedding: Embedding) -> None:
        self.embedding = embedding
        self.tree = spatial.KDTree(embedding.nodes)
        self.water = with_shore(embedding.water, embedding.spacing)
        self.node_sites = embedding.plane.sites(embedding.nodes)

    def __call__(self, points: np.ndarray, attempt: int = 0) -> np.ndarray:
        nodes = self.embedding.nodes
        distances, neighbours = self.tree.query(points, k=min(_NEIGHBOURS[attempt], len(nodes)))
        axes = self.embedding.axes[neighbours]
        width = np.linalg.norm(np.ptp(self.node_sites[neighbours], axis=1), axis=1)
        may_be_hidden = np.linalg.norm(np.ptp(axes, axis=1), axis=1) > _SMOOTH_SPREAD * width
        is_seen = np.ones(neighbours.shape, bool)
        starts = np.repeat(points[may_be_hidden], neighbours.shape[1], axis=0)
        ends = nodes[neighbours[may_be_hidden].ravel()]
        is_seen[may_be_hidden] = are_visible(self.water, starts, ends).reshape(-1, neighbours.shape[1])
        is_blind = ~is_seen.any(axis=1)
        is_seen[is_blind, 0] = True

        radius = 1.001 * distances[:, -1:]
        weights = is_seen * (1 - (distances / radius) ** 2) ** 2
        weights /= weights.sum(axis=1, keepdims=True)
        offsets = (nodes[neighbours] - points[:, None]) / radius[..., None]
        design = np.concatenate([np.ones_like(offsets[..., :1]), offsets], axis=2)
        weighted = (design * weights[..., None]).mT
        at_point = np.linalg.solve(weighted @ design + np.diag([0, _RIDGE, _RIDGE]), weighted)[:, :1]
        reference = axes[np.arange(len(points)), is_seen.argmax(axis=1)]  # so that a lake's own axis stays exact
        values = reference + (at_point @ (axes - reference[:, None]))[:, 0]
        if is_blind.any() and attempt + 1 < len(_NEIGHBOURS):
            values[is_blind] = self(points[is_blind], attempt + 1)
        return values


def _far_inland(is_far: np.ndarray) -> str:
    return (
        f"the sites in {first_rows(is_far)} lie well inside the barrier, or outside the domain. barrier= is where no "
        "site can lie, and domain= where all of them do; the polygons must be in the sites' coordinates, or both must "
        "have a CRS"
    )


def _warn_of_moves(is_moved: np.ndarray) -> None:
    if is_moved.any():
        count = is_moved.sum()
        warn(f"{count:,} site(s) lie just inside the barrier, or just outside the domain, and are moved to the shore")
