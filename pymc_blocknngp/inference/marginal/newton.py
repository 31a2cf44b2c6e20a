"""Newton's method for the mode of the field and coefficients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_blocknngp.inference.marginal.likelihood import Derivatives

_MOST_STEPS = 200
_STEP_ERROR = 0.05  # of an iterated solve, relative to the step; the next step corrects it
# An old factor is kept while each step leaves at most this share of the decrement. An incomplete factor is kept for
# longer, since a new one would be no exact one either, and costs a dozen steps.
_PROGRESS, _INCOMPLETE_PROGRESS = 0.2, 0.95
# An old factor understates the decrement, so its steps go on to this share of the tolerance's square. That spares the
# new factor a step, after which it would have to be made again.
_MARGIN, _INCOMPLETE_MARGIN = 0.3, 0.05
_SECANTS = 8


class Point(NamedTuple):
    z: np.ndarray
    value: float
    gradient: np.ndarray
    eta: np.ndarray
    derivatives: Derivatives

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value + self.gradient.sum() + self.derivatives.curvature.sum()))


class Objective(NamedTuple):
    """The log posterior `at` a point; H's factor for a W and an earlier factor, or None; and z ↦ Az.

    `precondition` solves with the factor, and if that is not exact, `solve` does better, to a given error.
    """

    at: Callable[[np.ndarray], Point]
    factorize: Callable[[np.ndarray, Any], Any]
    precondition: Callable[[Any, np.ndarray], np.ndarray]
    solve: Callable[[Any, np.ndarray, float], np.ndarray] | None
    predictor: Callable[[np.ndarray], np.ndarray]


def _updated(objective: Objective, factor: Any, gradient: np.ndarray, secants: list[Any]) -> np.ndarray:
    """The step of limited-memory BFGS, which starts from the factor and learns from the steps since."""
    weights = []
    for s, y, product in reversed(secants):
        weights.append(s @ gradient / product)
        gradient = gradient - weights[-1] * y
    step = objective.precondition(factor, gradient)
    for (s, y, product), weight in zip(secants, reversed(weights), strict=True):
        step = step + (weight - y @ step / product) * s
    return step


def maximise(objective: Objective, z: np.ndarray, factor: Any, tolerance: float) -> tuple[Point, Any] | None:
    """The mode, to `tolerance` in H's norm, and H's factor there; None if there is none to be found.

    A factor, which may come from other hyperparameters, is reused for as long as it makes quick progress,
    since a solve costs a small part of a factorisation.
    """
    point, previous, radius = objective.at(z), np.inf, 2.0
    fresh, exact, near = False, False, factor
    secants: list[Any] = []
    progress = _INCOMPLETE_PROGRESS if objective.solve else _PROGRESS
    margin = _INCOMPLETE_MARGIN if objective.solve else _MARGIN
    if not point.is_finite():
        return None
    for _ in range(_MOST_STEPS):
        if factor is None:
            factor, fresh = objective.factorize(point.derivatives.curvature, near), True
            exact = factor is not None
            # W can be negative. Away from the mode its absolute value still gives a direction uphill.
            if factor is None and (factor := objective.factorize(np.abs(point.derivatives.curvature), near)) is None:
                return None
            near, secants = factor, []
        step = _updated(objective, factor, point.gradient, secants)
        if fresh and objective.solve and step @ point.gradient >= tolerance**2:
            step = objective.solve(factor, point.gradient, _STEP_ERROR * np.sqrt(step @ point.gradient))
        decrement = float(step @ point.gradient)
        if fresh and (decrement < tolerance**2 or previous <= 2 * decrement < 1e-7):  # or only rounding is left
            return (point, factor) if exact else None
        if not fresh and not margin * tolerance**2 < decrement < progress * previous:
            factor = None
            continue

        reach = np.abs(objective.predictor(step)).max(initial=0)
        length, noise = radius / max(reach, radius), 1e-10 * (1 + abs(point.value))
        radius *= 2 if length < 1 else 1
        for _ in range(40):
            trial = objective.at(point.z + length * step)
            # Counts in the billions leave few digits in the value, so near the top the slopes at both ends decide.
            gain = trial.value - point.value
            if decrement < 1 and abs(gain) < 1:
                gain = 0.5 * length * (decrement + step @ trial.gradient)
            if trial.is_finite() and gain > 0.1 * length * decrement - noise:
                break
            length /= 2
        else:
            if fresh:
                return (point, factor) if exact and decrement < 1e-4 else None
            factor = None
            continue
        s, y = trial.z - point.z, point.gradient - trial.gradient
        if 0.2 < (product := s @ y) / (length**2 * decrement) < 5:  # else H has changed too much along the step
            secants = [*secants[1 - _SECANTS :], (s, y, product)]
        point, previous, fresh = trial, decrement, False
    return None
