"""Following the ridges of the hyperparameters' posterior outward from its mode.

Positions are whitened: θ = mode + root · v, where the columns of root are the principal axes of the Gaussian at the
mode, from the longest to the shortest. A walk goes out along one axis, while the gradient steers the later axes, which
are stiffer, back onto the ridge.

The difference D at a point is the log density at the mode less that at the point. For a Gaussian it is |v|²/2. So the
distance along a ridge is measured as u = ±√(2D), in which the posterior is nearly a standard normal.
"""

from typing import NamedTuple

import numpy as np

from pymc_blocknngp.inference.engines.hyperposterior import Evaluation, HyperPosterior
from pymc_blocknngp.inference.engines.mode import Advance, Mode
from pymc_blocknngp.inference.marginal.interface import COSTLY_EVALUATION

# The number of strides after which a walk gives up.
_MOST_STRIDES = 12
# The length in v of the first stride.
_FIRST_STRIDE = 1.8
# The least increase in u over the first stride, for each unit of its length. A flat top would otherwise be squeezed
# into less than the surrogate resolves.
_LEAST_FIRST_INCREASE = 0.6
# The least increase in u over a later stride, which keeps u increasing along the path.
_LEAST_INCREASE = 0.1
# D is capped at this, so that u is finite where the density is zero.
_GREATEST_DIFFERENCE = 200

# A stride that increases u by more than this has run into a wall. It is tried again at a share of its length, unless it
# is already as short as the last of these.
_WALL_INCREASE = 3
_WALL_STRIDE_SHARE = 0.4
_SHORTEST_WALL_STRIDE = 0.2

# The increase in u at which the next stride aims, if the density was nearly Gaussian over the last one and if not.
_GAUSSIAN_TARGET = 1.8
_CAUTIOUS_TARGET = 1.0
# The density is nearly Gaussian over a stride if the increase in u is within this share of the stride's length. A
# costly model allows more, and so takes fewer strides.
_STRIDE_TOLERANCE = 0.1
_COSTLY_STRIDE_TOLERANCE = 0.25
# The least and the greatest ratio of a stride to the one before.
_STRIDE_RATIO_RANGE = (0.4, 1.7)

# An axis whose posterior sd in θ is under this is too short for the density's shape to change much along it, since a
# skew is of this order. A costly walk follows such an axis straight.
_STRAIGHT_AXIS_SD = 0.15
# The relative error in u under which such a walk ends at its first station. A straight path is then off by under 0.3 at
# three sds.
_GAUSSIAN_U_ERROR = 0.1

# The number of evaluations that one return to the ridge may take.
_MOST_RIDGE_EVALUATIONS = 3
# A point whose D is within this share of a Gaussian's is taken to be on the ridge, which saves the gradient.
_ON_RIDGE_EXCESS = 0.05
# Along an axis that is followed straight, D may exceed a Gaussian's by this share before the ridge is looked for.
_STRAIGHT_AXIS_EXCESS = 1.0
# A step back to the ridge that is shorter than this, in posterior sds, may be no more than the probes' noise.
_NOISY_STEP = 0.6
# A step that is shorter than this is trusted without another evaluation, if the gradient is exact.
_TRUSTED_STEP = 1
# The most by which D, as predicted after a trusted step, lies under a value that was seen.
_MOST_PREDICTED_GAIN = 0.5 * _TRUSTED_STEP**2
# The longest step back to the ridge, in posterior sds.
_LONGEST_STEP = 4


class Station(NamedTuple):
    """A point `v` on a ridge, and its signed distance `u` from the mode."""

    u: float
    v: np.ndarray


class Visit(NamedTuple):
    """A point `v`, and the difference in log density D there."""

    v: np.ndarray
    difference: float


class Walk(NamedTuple):
    """The `stations` along a ridge, from the mode outward, and the `visits`: every point evaluated on the way.

    `is_closed` is false if the walk gave up before the density had become small.
    """

    stations: list[Station]
    visits: list[Visit]
    is_closed: bool


class RidgeWalker:
    """Makes the walks from one mode, which may run side by side.

    A walk ends when |u| is past `far`. It is cut short if it meets a point whose log density is clearly above the
    mode's by more than `higher_margin`.
    """

    def __init__(
        self, posterior: HyperPosterior, mode: Mode, root: np.ndarray, far: float, higher_margin: float
    ) -> None:
        self.posterior = posterior
        self.mode = mode
        self.root = root
        self.far = far
        self.higher_margin = higher_margin
        self.is_costly = posterior.marginal.cost > COSTLY_EVALUATION
        # The probes are the same everywhere, so a gradient's noise is much like the gradient at the mode.
        if posterior.has_noisy_gradient:
            self.gradient_noise = posterior.gradient(mode.at)
        else:
            self.gradient_noise = np.zeros(len(root))

    def walk(self, axis: int, sign: int, advance: Advance) -> Walk:
        """Follow the ridge that leaves the mode along an axis, in the direction of `sign`, which is −1 or 1."""
        distance = 0.0  # |u|
        v = np.zeros(len(self.root))
        heading = sign * np.eye(len(v))[axis]
        stride = _FIRST_STRIDE
        near = self.mode.at
        stations = [Station(distance, v)]
        visits: list[Visit] = []
        for _ in range(_MOST_STRIDES):
            on_ridge, evaluation, new_visits = self._return_to_ridge(v + stride * heading, axis, near)
            visits += new_visits
            advance()
            if on_ridge.difference < -self.higher_margin - _MOST_PREDICTED_GAIN:
                return Walk(stations, visits, is_closed=True)

            least_increase = _LEAST_FIRST_INCREASE * stride if len(stations) == 1 else _LEAST_INCREASE
            new_distance = np.sqrt(2 * np.clip(on_ridge.difference, 0, _GREATEST_DIFFERENCE))
            increase = max(new_distance - distance, least_increase)
            if increase > _WALL_INCREASE and stride > _SHORTEST_WALL_STRIDE:
                stride *= _WALL_STRIDE_SHARE
                continue

            heading = (on_ridge.v - v) / stride
            distance = distance + increase
            v = on_ridge.v
            near = evaluation
            stations.append(Station(sign * distance, v))
            if distance > self.far or self._can_end_early(axis, stations):
                return Walk(stations, visits, is_closed=True)
            stride = self._next_stride(stride, increase)

        if len(stations) == 1:  # every stride ran into a wall, and a path needs two stations
            stations.append(Station(sign * self.far, stride * heading))
        return Walk(stations, visits, is_closed=False)

    def _next_stride(self, stride: float, increase: float) -> float:
        """Return the length of the next stride, given the `increase` in |u| over the last one."""
        tolerance = _COSTLY_STRIDE_TOLERANCE if self.is_costly else _STRIDE_TOLERANCE
        is_gaussian = abs(increase / stride - 1) < tolerance
        target = _GAUSSIAN_TARGET if is_gaussian else _CAUTIOUS_TARGET
        return stride * np.clip(target / increase, *_STRIDE_RATIO_RANGE)

    def _is_followed_straight(self, axis: int) -> bool:
        """Say whether a costly walk may take the axis as its path: it is too short for the ridge to bend away."""
        return self.is_costly and np.abs(self.root[:, axis]).max() < _STRAIGHT_AXIS_SD

    def _can_end_early(self, axis: int, stations: list[Station]) -> bool:
        """Say whether a walk may end after its first stride: its axis is followed straight, and D is a Gaussian's."""
        if not self._is_followed_straight(axis) or len(stations) != 2:
            return False
        station = stations[-1]
        return abs(station.u / station.v[axis] - 1) < _GAUSSIAN_U_ERROR

    def _return_to_ridge(self, v: np.ndarray, axis: int, near: Evaluation) -> tuple[Visit, Evaluation, list[Visit]]:
        """Maximise the density from `v` over the axes after `axis`, by Newton's steps with the mode's Hessian.

        Returns the best point, whose D may be a prediction; an evaluation near it; and the points that were evaluated.
        """
        best = Visit(v, difference=np.inf)
        visits = []
        for _ in range(_MOST_RIDGE_EVALUATIONS):
            evaluation = self.posterior.evaluate(self.mode.at.theta + self.root @ v, near)
            visit = Visit(v, difference=self.mode.at.logp - evaluation.logp)
            visits.append(visit)
            if visit.difference >= best.difference:
                break
            best = visit
            near = evaluation
            if self._is_on_ridge(visit, axis):
                break

            gradient = np.nan_to_num(self.posterior.gradient(evaluation) - self.gradient_noise)
            step = self.root.T @ gradient  # the negative Hessian for v is the identity
            step[: axis + 1] = 0
            length = np.linalg.norm(step)
            if self.posterior.has_noisy_gradient:
                if length < _NOISY_STEP:
                    break
            elif length < _TRUSTED_STEP:
                predicted = Visit(v + step, difference=visit.difference - 0.5 * length**2)
                return predicted, near, visits
            v = v + step * min(1, _LONGEST_STEP / length)
        return best, near, visits

    def _is_on_ridge(self, visit: Visit, axis: int) -> bool:
        """Say whether a point can be taken to lie on the ridge, without looking at its gradient."""
        excess = visit.difference / (0.5 * visit.v @ visit.v) - 1
        is_stiffest_axis = axis == len(visit.v) - 1
        if is_stiffest_axis or abs(excess) < _ON_RIDGE_EXCESS:
            return True
        return self._is_followed_straight(axis) and excess < _STRAIGHT_AXIS_EXCESS
