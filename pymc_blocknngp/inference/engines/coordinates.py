"""Coordinates u in which the hyperparameters' posterior is nearly a standard normal.

The posterior is skewed, and has a long, curved ridge between variance and range. So each principal axis of the Gaussian
at the mode is followed outward along its ridge, as `ridges.py` describes. The distance along each such path is one
coordinate, u = ±√(2D), where D is the log density at the mode less that at the point.
"""

import numpy as np
from scipy.interpolate import PchipInterpolator

from pymc_blocknngp.inference.engines.hessian import with_fixed_signs
from pymc_blocknngp.inference.engines.hyperposterior import HyperPosterior
from pymc_blocknngp.inference.engines.mode import Advance, Mode, no_progress
from pymc_blocknngp.inference.engines.ridges import RidgeWalker, Station, Walk

# Each coordinate runs from −REACH to REACH. The paths are tabulated over that range, at steps of 0.01.
REACH = 40
_GRID = np.linspace(-REACH, REACH, 8001)
# The |u| up to which a ridge is followed, unless the caller asks for less.
_USUAL_FAR = 3.3
# A slope that is added to each path along its own axis. The interpolant may be flat at an end, and the map must not be.
_LEAST_SLOPE = 1e-6


class HigherPointFound(Exception):
    """The mode is not the highest point: the density at `theta` is higher."""

    def __init__(self, theta: np.ndarray) -> None:
        self.theta = theta


class Coordinates:
    """The map θ = mode + root · v, with v = Σ_j path_j(u_j), between u and θ.

    Path j leaves the entries of v before j alone, so the map from u to v is triangular. A path is followed until |u| is
    past `far`, and then goes straight on. Making the coordinates raises `HigherPointFound` on meeting a point whose log
    density is above the mode's by more than `higher_margin`.

    Attributes
    ----------
    root : (d, d), the principal axes of the Gaussian at the mode, longest first, each one posterior sd long.
    paths : for each axis, an array (d, grid) of v along its ridge.
    points, differences : (n, d) and (n,), the u and the D of the mode and of every point evaluated on the way.
    is_closed : false if the density never became small along some path.
    """

    def __init__(
        self,
        posterior: HyperPosterior,
        mode: Mode,
        advance: Advance = no_progress,
        far: float = _USUAL_FAR,
        higher_margin: float = np.inf,
    ) -> None:
        self.posterior = posterior
        self.mode = mode
        axes, sds, _ = np.linalg.svd(mode.root)
        self.root = with_fixed_signs(axes) * sds

        walks = self._walk_ridges(advance, far, higher_margin)
        self.is_closed = all(walk.is_closed for walk in walks)
        self.paths = [
            _tabulated_path(axis, backward=walks[2 * axis].stations, forward=walks[2 * axis + 1].stations)
            for axis in range(len(axes))
        ]
        self._log_slopes = [np.log(np.gradient(path[axis], _GRID)) for axis, path in enumerate(self.paths)]

        visits = [visit for walk in walks for visit in walk.visits]
        self.points = self._u_from_v(np.array([np.zeros(len(axes)), *(visit.v for visit in visits)]))
        self.differences = np.array([0.0, *(visit.difference for visit in visits)])

    def _walk_ridges(self, advance: Advance, far: float, higher_margin: float) -> list[Walk]:
        """Return the backward and then the forward walk along each axis in turn.

        A higher point most often lies along the longest axis, so that axis is checked before the others are walked.
        """
        walker = RidgeWalker(self.posterior, self.mode, self.root, far, higher_margin)

        def walk_along(direction: tuple[int, int]) -> Walk:
            axis, sign = direction
            return walker.walk(axis, sign, advance)

        directions = [(axis, sign) for axis in range(len(self.root)) for sign in (-1, 1)]
        walks: list[Walk] = []
        for batch in (directions[:2], directions[2:]):
            walks.extend(self.posterior.map(walk_along, batch))
            visits = [visit for walk in walks for visit in walk.visits]
            highest = min(visits, key=lambda visit: visit.difference)
            if highest.difference < -higher_margin:
                raise HigherPointFound(self.mode.at.theta + self.root @ highest.v)
        return walks

    def theta(self, u: np.ndarray) -> np.ndarray:
        """Return θ for each row of u. Both have the shape (n, d)."""
        v = sum(np.array(_along_path(path, u[:, axis])) for axis, path in enumerate(self.paths))
        return self.mode.at.theta + (self.root @ v).T

    def u_from_theta(self, theta: np.ndarray) -> np.ndarray:
        """Return u for one θ. Both have the shape (d,)."""
        v = np.linalg.solve(self.root, theta - self.mode.at.theta)
        return self._u_from_v(v[None])[0]

    def _u_from_v(self, v: np.ndarray) -> np.ndarray:
        """Invert the triangular map for each row of v, by forward substitution."""
        u = np.empty_like(v)
        for axis, path in enumerate(self.paths):
            u[:, axis] = np.interp(v[:, axis], path[axis], _GRID)
            v = v - np.column_stack(_along_path(path, u[:, axis]))
        return u

    def gradients_for_u(self, u: np.ndarray, by_theta: np.ndarray) -> np.ndarray:
        """Turn gradients for θ, at the rows of u, into gradients for u. All have the shape (n, d).

        By the chain rule, entry j is (gradient for θ)ᵀ · root · path_j′(u_j).
        """
        cells = np.clip(np.searchsorted(_GRID, u), 1, len(_GRID) - 1)
        by_z = by_theta @ self.root
        changes = []
        for axis, path in enumerate(self.paths):
            across_cell = path[:, cells[:, axis]] - path[:, cells[:, axis] - 1]
            changes.append((by_z * across_cell.T).sum(axis=1))
        return np.column_stack(changes) / (_GRID[1] - _GRID[0])

    def log_jacobian(self, u: np.ndarray) -> np.ndarray:
        """Return log|dθ/du| at each row of u. The map is triangular, so that is log|root| + Σ_j log(dz_j/du_j)."""
        of_paths = sum(np.interp(u[:, axis], _GRID, log_slope) for axis, log_slope in enumerate(self._log_slopes))
        return np.linalg.slogdet(self.root).logabsdet + of_paths


def _along_path(path: np.ndarray, distances: np.ndarray) -> list[np.ndarray]:
    """Return each entry of v at these values of the path's coordinate, by linear interpolation in its table."""
    return [np.interp(distances, _GRID, entry) for entry in path]


def _tabulated_path(axis: int, backward: list[Station], forward: list[Station]) -> np.ndarray:
    """Return v along an axis's ridge at every u of the grid, with the shape (d, grid).

    A monotone cubic (PCHIP) joins the stations of the two walks, and straight lines continue it past the last ones.
    """
    stations = [*reversed(backward[1:]), *forward]  # both walks begin at the mode
    u = np.array([station.u for station in stations])
    v = np.array([station.v for station in stations])
    curve = PchipInterpolator(u, v)
    inside = np.clip(_GRID, u[0], u[-1])
    first_slope = (v[1] - v[0]) / (u[1] - u[0])
    last_slope = (v[-1] - v[-2]) / (u[-1] - u[-2])
    outer_slopes = np.where((u[0] > _GRID)[:, None], first_slope, last_slope)
    path = (curve(inside) + (_GRID - inside)[:, None] * outer_slopes).T
    path[axis] += _LEAST_SLOPE * _GRID
    return path
