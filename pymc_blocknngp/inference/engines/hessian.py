"""Measuring the curvature of the hyperparameters' log posterior, by finite differences of its gradient.

The result is given as a root: a (d, d) matrix for which root rootᵀ is the inverse of the negative Hessian. Near a mode
that is about the posterior covariance, and each column of the root is a step of one posterior sd.
"""

from typing import NamedTuple

import numpy as np

from pymc_blocknngp.inference.engines.hyperposterior import Evaluation, HyperPosterior
from pymc_blocknngp.inference.marginal.drift import Change, Drift
from pymc_blocknngp.inference.marginal.latent import LatentMarginal

# The step in each entry of θ while nothing is known of the posterior's scale, as a share of the entry's stride.
_FIRST_STEP = 0.02
# A step that lands where the density is zero is multiplied by this factor, which reverses and shortens it.
_RETREAT = -0.3
# The number of steps that are tried in one direction, before the gradient is taken not to change along it.
_MOST_ATTEMPTS = 8
# A floor under the curvature's eigenvalues, which keeps the root finite in a flat direction.
_LEAST_EIGENVALUE = 1e-10


class _FiniteDifference(NamedTuple):
    """A step in θ, the decrease in the gradient over it, and the change in the latent mode if that is wanted."""

    step: np.ndarray
    gradient_decrease: np.ndarray
    latent_change: Change | None


def with_fixed_signs(columns: np.ndarray) -> np.ndarray:
    """Flip the columns so that the largest entry of each is positive. An eigenvector's sign is otherwise arbitrary."""
    largest_rows = np.abs(columns).argmax(axis=0)
    return columns * np.sign(columns[largest_rows, np.arange(columns.shape[1])])


def first_root(posterior: HyperPosterior, centre: Evaluation, gradient: np.ndarray) -> np.ndarray:
    """Measure a root where nothing is known of the posterior's scale, from a short step in each entry of θ."""
    steps = np.diag(_FIRST_STEP * posterior.strides(centre.theta))
    root, _ = measure_root(posterior, centre, gradient, steps)
    return root


def measure_root(
    posterior: HyperPosterior, centre: Evaluation, gradient: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, Drift | None]:
    """Measure a root at the `centre`, which has this `gradient`, from a step along each column of `steps`.

    With S the steps and Y the decreases in the gradient over them, SᵀY is the negative Hessian in the basis of the
    steps. If its symmetric part is VΛVᵀ, the root is S V |Λ|^(−1/2). The absolute values make it positive definite.

    The same evaluations give the drift of the latent mode, which is returned too. It is None if that mode needs no
    search, or if some step found no density.
    """
    differences = list(posterior.map(lambda step: _finite_difference(posterior, centre, gradient, step), steps.T))
    steps_taken = np.column_stack([difference.step for difference in differences])
    decreases = np.column_stack([difference.gradient_decrease for difference in differences])
    curvature = np.nan_to_num(steps_taken.T @ decreases)
    eigenvalues, eigenvectors = np.linalg.eigh(0.5 * (curvature + curvature.T))
    root = steps_taken @ with_fixed_signs(eigenvectors) / np.sqrt(np.maximum(np.abs(eigenvalues), _LEAST_EIGENVALUE))

    changes = [difference.latent_change for difference in differences if difference.latent_change is not None]
    if len(changes) < len(differences):
        return root, None
    return root, Drift.of(steps_taken, changes, root)


def _finite_difference(
    posterior: HyperPosterior, centre: Evaluation, gradient: np.ndarray, step: np.ndarray
) -> _FiniteDifference:
    """Take a step from the centre, or a shorter one on the same line if the density is zero there."""
    has_latent_search = isinstance(posterior.marginal, LatentMarginal) and not posterior.marginal.exact
    for _ in range(_MOST_ATTEMPTS):
        stepped = posterior.evaluate(centre.theta + step, near=centre)
        if stepped.state is not None:
            latent_change = None
            if has_latent_search:
                latent_change = Change.between(centre.state.point, stepped.state.point)
            return _FiniteDifference(step, gradient - posterior.gradient(stepped), latent_change)
        step = _RETREAT * step
    return _FiniteDifference(step, gradient_decrease=0 * step, latent_change=None)
