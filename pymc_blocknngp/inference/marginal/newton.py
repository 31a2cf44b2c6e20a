"""Newton's method for the mode of the fields and coefficients.

With g the gradient of the log posterior and H its negative Hessian, the step is H⁻¹g. The decrement gᵀH⁻¹g is about the
squared distance to the mode, in posterior sds. A factor of H is "fresh" if it was made at the current point.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_blocknngp.inference.marginal.backend import OpaqueFactor
from pymc_blocknngp.inference.marginal.likelihood import Derivatives

_MOST_STEPS = 200  # after which the search gives up
_STEP_ERROR = 0.05  # of an iterated solve, relative to the step; the next step corrects it

# An old factor is kept while each step leaves at most this share of the decrement. An incomplete factor is kept for
# longer, since a new one would be no exact one either, and costs a dozen steps.
_PROGRESS = 0.2
_INCOMPLETE_PROGRESS = 0.95

# An old factor understates the decrement, so its steps go on to this share of the tolerance's square. That spares the
# new factor a step, after which it would have to be made again.
_MARGIN = 0.3
_INCOMPLETE_MARGIN = 0.05

_ROUNDING_DECREMENT = 1e-7  # if twice the decrement is below this and it has stopped halving, only rounding is left
_STALLED_DECREMENT = 1e-4  # below this, a point from which no step gains is accepted as the mode

_FIRST_RADIUS = 2.0  # the most by which a step may change an entry of η; it doubles whenever it shortens a step
_MOST_HALVINGS = 40  # of a step in the line search
_SUFFICIENT_GAIN = 0.1  # the share of its first-order gain that a step must achieve (Armijo's condition)
_VALUE_ROUNDING = 1e-10  # the relative error that is allowed for in the log posterior

_MOST_SECANTS = 8  # the latest steps that limited-memory BFGS remembers
# A step is remembered only if the curvature along it is between these multiples of the one that was assumed. Otherwise
# H has changed too much along the step.
_LEAST_CURVATURE_RATIO = 0.2
_MOST_CURVATURE_RATIO = 5


class Point(NamedTuple):
    """A value of z, with the log posterior and its gradient, the predictor, and the likelihood's derivatives there."""

    z: np.ndarray
    value: float
    gradient: np.ndarray
    eta: np.ndarray
    derivatives: Derivatives

    def is_finite(self) -> bool:
        """Return whether the value, the gradient and the curvatures are all finite."""
        return bool(np.isfinite(self.value + self.gradient.sum() + self.derivatives.curvature.sum()))


class Objective(NamedTuple):
    """The functions that Newton's method needs.

    - `point_at(z)` evaluates the log posterior.
    - `factorize(curvature, near)` returns H's factor for the weights W, or None. An earlier factor may save work.
    - `precondition(factor, b)` solves Hx = b with the factor alone.
    - `solve(factor, b, error)` does better, to a given error. It is None if the factor is exact.
    - `predictor(step)` returns the change in η that a step in z makes.
    - `positive(curvature)` returns weights like these, with which H is positive definite.
    """

    point_at: Callable[[np.ndarray], Point]
    factorize: Callable[[np.ndarray, OpaqueFactor], OpaqueFactor]
    precondition: Callable[[OpaqueFactor, np.ndarray], np.ndarray]
    solve: Callable[[OpaqueFactor, np.ndarray, float], np.ndarray] | None
    predictor: Callable[[np.ndarray], np.ndarray]
    positive: Callable[[np.ndarray], np.ndarray]


class Optimum(NamedTuple):
    """The mode, and the factor of H there."""

    point: Point
    factor: OpaqueFactor


class _Secant(NamedTuple):
    """A step s in z, the decrease y of the gradient along it, and their product sᵀy."""

    s: np.ndarray
    y: np.ndarray
    product: float


def _quasi_newton_step(
    objective: Objective, factor: OpaqueFactor, gradient: np.ndarray, secants: list[_Secant]
) -> np.ndarray:
    """Return the step of limited-memory BFGS, by the two-loop recursion (Nocedal 1980).

    Its estimate of H⁻¹ starts from the factor, and learns from the steps since that was made.
    """
    weights = []
    for secant in reversed(secants):
        weight = secant.s @ gradient / secant.product
        gradient = gradient - weight * secant.y
        weights.append(weight)
    step = objective.precondition(factor, gradient)
    for secant, weight in zip(secants, reversed(weights), strict=True):
        step = step + (weight - secant.y @ step / secant.product) * secant.s
    return step


def _with_secant(secants: list[_Secant], before: Point, after: Point, assumed_product: float) -> list[_Secant]:
    """Return the secants with the latest step added, if its sᵀy is near the one that the estimate of H implied."""
    s = after.z - before.z
    y = before.gradient - after.gradient
    product = s @ y
    if not _LEAST_CURVATURE_RATIO < product / assumed_product < _MOST_CURVATURE_RATIO:
        return secants
    return [*secants, _Secant(s, y, product)][-_MOST_SECANTS:]


def _line_search(
    objective: Objective, point: Point, step: np.ndarray, length: float, decrement: float
) -> tuple[Point | None, float]:
    """Halve the `length` of a step until it gains enough. Return the new point, or None, and the last length."""
    rounding = _VALUE_ROUNDING * (1 + abs(point.value))
    for _ in range(_MOST_HALVINGS):
        trial = objective.point_at(point.z + length * step)
        gain = trial.value - point.value
        if decrement < 1 and abs(gain) < 1:
            # Counts in the billions leave few digits in the value. Near the mode the gain is therefore taken from the
            # slopes at both ends of the step, by the trapezoidal rule.
            gain = 0.5 * length * (decrement + step @ trial.gradient)
        if trial.is_finite() and gain > _SUFFICIENT_GAIN * length * decrement - rounding:
            return trial, length
        length /= 2
    return None, length


def maximise(objective: Objective, z: np.ndarray, factor: OpaqueFactor, tolerance: float) -> Optimum | None:
    """Return the mode, to `tolerance` in H's norm, and H's factor there; or None if there is none to be found.

    The search starts from z, with a `factor` that may be None or may come from other hyperparameters. A factor is
    reused for as long as it makes quick progress, since a solve costs a small part of a factorisation. The search ends
    only with a fresh one.
    """
    point = objective.point_at(z)
    if not point.is_finite():
        return None
    progress = _PROGRESS if objective.solve is None else _INCOMPLETE_PROGRESS
    margin = _MARGIN if objective.solve is None else _INCOMPLETE_MARGIN
    latest_factor = factor
    is_fresh = False
    has_true_curvature = False
    secants: list[_Secant] = []
    previous_decrement = np.inf
    radius = _FIRST_RADIUS

    for _ in range(_MOST_STEPS):
        if factor is None:
            factor = objective.factorize(point.derivatives.curvature, latest_factor)
            has_true_curvature = factor is not None
            if factor is None:
                # W can be negative. Away from the mode its absolute value still gives a direction of ascent.
                factor = objective.factorize(objective.positive(point.derivatives.curvature), latest_factor)
            if factor is None:
                return None
            latest_factor = factor
            is_fresh = True
            secants = []

        step = _quasi_newton_step(objective, factor, point.gradient, secants)
        decrement = float(step @ point.gradient)
        if is_fresh and objective.solve is not None and decrement >= tolerance**2:
            step = objective.solve(factor, point.gradient, _STEP_ERROR * np.sqrt(decrement))
            decrement = float(step @ point.gradient)

        if is_fresh:
            is_only_rounding = previous_decrement <= 2 * decrement < _ROUNDING_DECREMENT
            if decrement < tolerance**2 or is_only_rounding:
                return Optimum(point, factor) if has_true_curvature else None
        elif not margin * tolerance**2 < decrement < progress * previous_decrement:
            factor = None  # the old factor has converged or has slowed down
            continue

        largest_change = np.abs(objective.predictor(step)).max(initial=0)
        length = radius / max(largest_change, radius)
        if length < 1:
            radius *= 2
        next_point, length = _line_search(objective, point, step, length, decrement)
        if next_point is None:
            if is_fresh:
                is_at_mode = has_true_curvature and decrement < _STALLED_DECREMENT
                return Optimum(point, factor) if is_at_mode else None
            factor = None
            continue

        secants = _with_secant(secants, point, next_point, assumed_product=length**2 * decrement)
        point = next_point
        previous_decrement = decrement
        is_fresh = False
    return None
