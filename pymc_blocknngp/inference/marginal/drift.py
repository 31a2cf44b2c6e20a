"""How the latent mode moves with the hyperparameters, so that the search for it can start close by.

The drift is measured by finite differences, from the evaluations that measure the Hessian of θ. It changes only where
Newton's method and expectation propagation start, and not what they converge to.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_blocknngp.inference.marginal.newton import Point

_REACH = 3.0  # posterior sds of θ, beyond which the drift is not extrapolated
_LEAST_CURVATURE = 1e-12  # stands in for one that has no logarithm
_MOST_LOG_CHANGE = 1.0  # of a curvature


class Change(NamedTuple):
    """From one mode to another: of the unknowns z, the predictor η, and the likelihood's slope and log curvature."""

    z: np.ndarray
    eta: np.ndarray
    slope: np.ndarray
    log_curvature: np.ndarray

    @classmethod
    def between(cls, first: Point, second: Point) -> "Change":
        before, after = first.derivatives, second.derivatives
        ratios = np.maximum(after.curvature, _LEAST_CURVATURE) / np.maximum(before.curvature, _LEAST_CURVATURE)
        return cls(second.z - first.z, second.eta - first.eta, after.slope - before.slope, np.log(ratios))


class Drift(NamedTuple):
    """The `changes` have a row for each column of `steps` in θ, whose posterior covariance is about root rootᵀ."""

    steps: np.ndarray
    changes: Change
    root: np.ndarray

    @classmethod
    def of(cls, steps: np.ndarray, changes: Sequence[Change], root: np.ndarray) -> "Drift":
        return cls(steps, Change(*map(np.array, zip(*changes, strict=True))), root)

    def predicted(self, point: Point, step: np.ndarray) -> Point:
        """A start for the mode that lies a `step` in θ from this one. Its value and gradient are out of date."""
        distance = np.linalg.norm(np.linalg.solve(self.root, step))
        weights = np.linalg.solve(self.steps, step) * _REACH / max(distance, _REACH)
        change = Change(*(weights @ over_steps for over_steps in self.changes))
        growth = np.exp(np.clip(change.log_curvature, -_MOST_LOG_CHANGE, _MOST_LOG_CHANGE))
        derivatives = point.derivatives._replace(
            slope=point.derivatives.slope + change.slope, curvature=point.derivatives.curvature * growth
        )
        return point._replace(z=point.z + change.z, eta=point.eta + change.eta, derivatives=derivatives)
