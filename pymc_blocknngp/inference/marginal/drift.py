"""How the latent mode moves with the hyperparameters, so that the search for it can start close by.

The drift is measured by finite differences, from the evaluations that measure the Hessian of θ. It changes only where
Newton's method and expectation propagation start, and not what they converge to.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_blocknngp.inference.marginal.newton import Point

_REACH = 3.0  # posterior sds of θ, beyond which the drift is not extrapolated
_TYPICAL_REACH = 1.2  # or this times √d, if that is more, since a typical draw of d hyperparameters lies √d sds away
_LEAST_CURVATURE = 1e-12  # stands in for a curvature that has no logarithm
_MOST_LOG_CHANGE = 1.0  # by which a prediction may change the logarithm of a curvature


class Change(NamedTuple):
    """The change between two modes in z, in the predictor η, and in the likelihood's slope and log curvature."""

    z: np.ndarray
    eta: np.ndarray
    slope: np.ndarray
    log_curvature: np.ndarray

    @classmethod
    def between(cls, first: Point, second: Point) -> "Change":
        """Return the change from the first mode to the second."""
        curvature_before = np.maximum(first.derivatives.curvature, _LEAST_CURVATURE)
        curvature_after = np.maximum(second.derivatives.curvature, _LEAST_CURVATURE)
        return cls(
            z=second.z - first.z,
            eta=second.eta - first.eta,
            slope=second.derivatives.slope - first.derivatives.slope,
            log_curvature=np.log(curvature_after / curvature_before),
        )


class Drift(NamedTuple):
    """A linear model of the latent mode as a function of θ.

    Each column of `steps` is a step in θ, and each array in `changes` has a row for each step. The posterior covariance
    of θ is about root rootᵀ.
    """

    steps: np.ndarray
    changes: Change
    root: np.ndarray

    @classmethod
    def of(cls, steps: np.ndarray, changes: Sequence[Change], root: np.ndarray) -> "Drift":
        """Return the drift, given one change for each column of `steps`."""
        stacked = [np.array(over_steps) for over_steps in zip(*changes, strict=True)]
        return cls(steps, Change(*stacked), root)

    def predicted(self, point: Point, step: np.ndarray) -> Point:
        """Return a start for the mode that lies a `step` in θ from this one. Its value and gradient are out of date.

        The step is written as a combination of the measured ones, and their changes are combined with those weights.
        """
        distance = np.linalg.norm(np.linalg.solve(self.root, step))
        reach = max(_REACH, _TYPICAL_REACH * len(step) ** 0.5)
        weights = np.linalg.solve(self.steps, step) * reach / max(distance, reach)
        change = Change(*(weights @ over_steps for over_steps in self.changes))
        growth = np.exp(np.clip(change.log_curvature, -_MOST_LOG_CHANGE, _MOST_LOG_CHANGE))
        derivatives = point.derivatives._replace(
            slope=point.derivatives.slope + change.slope,
            curvature=point.derivatives.curvature * growth,
        )
        return point._replace(z=point.z + change.z, eta=point.eta + change.eta, derivatives=derivatives)
