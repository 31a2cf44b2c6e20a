"""Coordinates in which the hyperparameters' posterior is nearly a standard normal.

The posterior is skewed, and has a long, curved ridge between variance and range. So each principal axis of
the Gaussian at the mode is followed outward, while the gradient steers the stiffer axes back onto the ridge.
Distance along each such path is then measured as u = ±√(2 × the fall in log density).
"""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import PchipInterpolator

from pymc_blocknngp.inference.engines.hyperposterior import Evaluation, HyperPosterior
from pymc_blocknngp.inference.engines.mode import Mode
from pymc_blocknngp.inference.marginal.interface import COSTLY_EVALUATION

REACH = 40  # of each coordinate
_GRID = np.linspace(-REACH, REACH, 8001)
_MOST_STATIONS = 12
_LEAST_FIRST_RISE = 0.6  # of u, for each sd; a flat top would else be squeezed into less than the surrogate resolves
_NOISY_STEP = 0.6  # posterior sds; a shorter step back to the ridge may be no more than the probes' noise
_SHORT_AXIS = 0.15  # a posterior sd in θ over which the density's shape cannot change much, as a skew is of this order
_GAUSSIAN_FALL = 0.1  # the relative error in u; a straight path is then off by under 0.3 at three sds
_OFF_RIDGE = 1.0  # the share by which a fall along a short axis may exceed a Gaussian's before the ridge is looked for

Stations = list[tuple[float, np.ndarray]]


class HigherHill(Exception):
    """The mode is not the highest point: `theta` is higher."""

    def __init__(self, theta: np.ndarray) -> None:
        self.theta = theta


class Coordinates:
    """θ = mode + root · Σ_j path_j(u_j). Path j leaves the axes before j alone, so the map is triangular.

    `points` and `drops` are the evaluations made on the way. `closed` is false if some path never fell away.
    A path is followed until u is past `far`, and then goes straight on. Raises `HigherHill` on meeting a point whose
    log density is above the mode's by more than `higher`.
    """

    def __init__(
        self, posterior: HyperPosterior, mode: Mode, advance: Callable[[], None] = lambda: None, far: float = 3.3,
        higher: float = np.inf,
    ) -> None:  # fmt: skip
        axes, lengths, _ = np.linalg.svd(mode.root)
        self.root = axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(len(axes))]) * lengths
        self.posterior, self.mode, self.far, self.higher, self.closed = posterior, mode, far, higher, True
        self.is_costly = posterior.marginal.cost > COSTLY_EVALUATION
        # The probes are the same everywhere, so a gradient's noise is much like that at the mode.
        self._gradient_noise = posterior.gradient(mode.at) if posterior.has_noisy_gradient else np.zeros(len(axes))
        ways = [(axis, sign) for axis in range(len(axes)) for sign in (-1, 1)]
        self._seen: dict[tuple[int, int], list[tuple[np.ndarray, float]]] = {way: [] for way in ways}
        walks: list[Stations] = []
        for some_ways in (ways[:2], ways[2:]):  # a higher hill most often lies along the longest axis
            walks += posterior.each(lambda way: self._walk(way[0], way[1], advance), some_ways)
            z, drop = min((each for way in ways for each in self._seen[way]), key=lambda each: each[1])
            if drop < -higher:
                raise HigherHill(mode.at.theta + self.root @ z)
        self.paths = [self._path(axis, *walks[2 * axis : 2 * axis + 2]) for axis in range(len(axes))]
        self.slopes = [np.log(np.gradient(path[j], _GRID)) for j, path in enumerate(self.paths)]
        seen, drops = zip((np.zeros(len(axes)), 0.0), *(each for way in ways for each in self._seen[way]), strict=True)
        self.points, self.drops = self._straighten(np.array(seen)), np.array(drops)

    def theta(self, u: np.ndarray) -> np.ndarray:
        z = sum(np.array([np.interp(u[:, j], _GRID, row) for row in path]) for j, path in enumerate(self.paths))
        return self.mode.at.theta + (self.root @ z).T

    def slope(self, u: np.ndarray, by_theta: np.ndarray) -> np.ndarray:
        """Gradients for θ, a row each, as gradients for u."""
        cells = np.clip(np.searchsorted(_GRID, u), 1, len(_GRID) - 1)
        headings = [(path[:, cells[:, j]] - path[:, cells[:, j] - 1]).T for j, path in enumerate(self.paths)]
        return np.column_stack([(by_theta @ self.root * each).sum(axis=1) for each in headings]) / (_GRID[1] - _GRID[0])

    def log_jacobian(self, u: np.ndarray) -> np.ndarray:
        return np.linalg.slogdet(self.root)[1] + sum(
            np.interp(u[:, j], _GRID, slope) for j, slope in enumerate(self.slopes)
        )

    def straightened(self, theta: np.ndarray) -> np.ndarray:
        return self._straighten(np.linalg.solve(self.root, theta - self.mode.at.theta)[None])[0]

    def _straighten(self, z: np.ndarray) -> np.ndarray:
        u = np.empty_like(z)
        for j, path in enumerate(self.paths):
            u[:, j] = np.interp(z[:, j], path[j], _GRID)
            z = z - np.column_stack([np.interp(u[:, j], _GRID, row) for row in path])
        return u

    def _path(self, axis: int, back: Stations, forth: Stations) -> np.ndarray:
        """The path on the grid, with a row for each whitened coordinate."""
        u, z = (np.array(each) for each in zip(*back[:0:-1], *forth, strict=True))
        curve, inside = PchipInterpolator(u, z), np.clip(_GRID, u[0], u[-1])
        outward = np.where((u[0] > _GRID)[:, None], (z[1] - z[0]) / (u[1] - u[0]), (z[-1] - z[-2]) / (u[-1] - u[-2]))
        path = (curve(inside) + (_GRID - inside)[:, None] * outward).T
        path[axis] += 1e-6 * _GRID  # the interpolant may be flat at an end, and the map must not be
        return path

    def _walk(self, axis: int, sign: int, advance: Callable[[], None]) -> Stations:
        """Stations (u, z) from the mode outward."""
        u, z = 0.0, np.zeros(len(self.root))
        stations, heading, stride = [(u, z)], sign * np.eye(len(z))[axis], 1.8
        near = self.mode.at
        for _ in range(_MOST_STATIONS):
            there, drop, latest = self._settle(z + stride * heading, axis, sign, near)
            advance()
            if drop < -self.higher - 0.5:  # `_settle` may promise up to 0.5 more than it saw
                return stations
            least = _LEAST_FIRST_RISE * stride if len(stations) == 1 else 0.1
            rise = max(np.sqrt(2 * np.clip(drop, 0, 200)) - u, least)
            if rise > 3 and stride > 0.2:  # into a wall
                stride *= 0.4
                continue
            heading, u, z, near = (there - z) / stride, u + rise, there, latest
            stations.append((sign * u, z))
            if u > self.far or self._is_gaussian(axis, stations):
                return stations
            is_straight = abs(rise / stride - 1) < (0.25 if self.is_costly else 0.1)
            stride *= np.clip((1.8 if is_straight else 1.0) / rise, 0.4, 1.7)
        self.closed = False
        return stations if len(stations) > 1 else [*stations, (sign * self.far, stride * heading)]

    def _is_straight(self, axis: int) -> bool:
        """Whether a costly walk may take the axis as its path: it is too short for the ridge to bend away from it."""
        return self.is_costly and np.abs(self.root[:, axis]).max() < _SHORT_AXIS

    def _is_gaussian(self, axis: int, stations: Stations) -> bool:
        """Whether a costly walk may end at its first station: the axis is short, and the fall there is a Gaussian's."""
        u, z = stations[-1]
        return self._is_straight(axis) and len(stations) == 2 and abs(u / z[axis] - 1) < _GAUSSIAN_FALL

    def _settle(self, z: np.ndarray, axis: int, sign: int, near: Evaluation) -> tuple[np.ndarray, float, Evaluation]:
        """The top of the ridge across from `z`, along the stiffer axes; the fall there; and an evaluation near it."""
        best_z, best_drop = z, np.inf
        for _ in range(3):
            at = self.posterior.evaluate(self.mode.at.theta + self.root @ z, near)
            drop = self.mode.at.logp - at.logp
            self._seen[axis, sign].append((z, drop))
            if drop >= best_drop:
                break
            best_z, best_drop, near = z, drop, at
            excess = drop / (0.5 * z @ z) - 1  # where it is Gaussian, save the gradient
            if axis == len(z) - 1 or abs(excess) < 0.05 or (self._is_straight(axis) and excess < _OFF_RIDGE):
                break
            slope = np.nan_to_num(self.posterior.gradient(at) - self._gradient_noise)
            step = (self.root.T @ slope) * (np.arange(len(z)) > axis)
            size = np.linalg.norm(step)
            if self.posterior.has_noisy_gradient:
                if size < _NOISY_STEP:
                    break
            elif size < 1:
                return z + step, drop - 0.5 * size**2, near
            z = z + step * min(1, 4 / size)
        return best_z, best_drop, near
