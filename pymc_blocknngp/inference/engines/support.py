"""Keeping INLA's draws inside the posterior's support.

The interpolant of the log density is smooth, so it leaks a little mass past a wall, such as a Matérn's greatest ν or a
negative value of an sd that has a Normal prior.
"""

from collections.abc import Callable

import numpy as np

from pymc_blocknngp.inference.engines.hyperposterior import Evaluation, HyperPosterior

_DIAGONALS = 8  # random directions, besides the axes, in which the extreme draws are tested first
_MOST_ROUNDS = 20

Draw = Callable[[], tuple[np.ndarray, np.ndarray]]  # gives draws of θ, a row each, and their log densities


def _outermost(thetas: np.ndarray) -> np.ndarray:
    """The draws that lie furthest out. If a convex support holds these, it holds nearly all."""
    standardised = (thetas - thetas.mean(axis=0)) / (thetas.std(axis=0) + 1e-300)
    diagonals = np.random.default_rng(0).standard_normal((thetas.shape[1], _DIAGONALS))
    projections = np.hstack([thetas, standardised @ diagonals])
    return thetas[np.union1d(projections.argmin(axis=0), projections.argmax(axis=0))]


def draws_in_support(posterior: HyperPosterior, near: Evaluation, draw: Draw) -> tuple[np.ndarray, np.ndarray, float]:
    """Draws and their log densities, by rejection; and the share of the interpolant's mass that was accepted."""
    thetas, logps = draw()
    count = len(thetas)
    if all(posterior.is_in_support(theta, near) for theta in _outermost(thetas)):
        return thetas, logps, 1.0
    kept_thetas, kept_logps = thetas[:0], logps[:0]
    for rounds in range(1, _MOST_ROUNDS + 1):
        is_inside = np.array([posterior.is_in_support(theta, near) for theta in thetas])
        kept_thetas = np.vstack([kept_thetas, thetas[is_inside]])
        kept_logps = np.append(kept_logps, logps[is_inside])
        if len(kept_logps) >= count:
            return kept_thetas[:count], kept_logps[:count], len(kept_logps) / (rounds * count)
        thetas, logps = draw()
    raise ValueError(
        "nearly all of INLA's draws lie where the density is zero. Give the hyperparameters priors that are bounded "
        "as their domains are, or use sample_collapsed"
    )
