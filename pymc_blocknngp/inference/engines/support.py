"""Keeping INLA's draws inside the posterior's support.

The interpolant of the log density is smooth, so it leaks a little mass past a wall, such as a Matérn's greatest ν or a
negative value of an sd that has a Normal prior.
"""

from collections.abc import Callable

import numpy as np

from pymc_blocknngp.inference.engines.hyperposterior import Evaluation, HyperPosterior

# The number of random directions, besides the axes, in which the extreme draws are tested first.
_RANDOM_DIRECTIONS = 8
# The number of full sets of draws after which rejection sampling gives up.
_MOST_ROUNDS = 20
# Keeps an entry of θ that does not vary from being divided by zero.
_TINY = 1e-300

DrawThetas = Callable[[], tuple[np.ndarray, np.ndarray]]  # gives new draws of θ, a row each, and their log densities


def _outermost(thetas: np.ndarray) -> np.ndarray:
    """Return the draws that lie furthest out in some directions. A convex support that holds these holds nearly all."""
    standardised = (thetas - thetas.mean(axis=0)) / (thetas.std(axis=0) + _TINY)
    directions = np.random.default_rng(0).standard_normal((thetas.shape[1], _RANDOM_DIRECTIONS))
    projections = np.hstack([thetas, standardised @ directions])
    return thetas[np.union1d(projections.argmin(axis=0), projections.argmax(axis=0))]


def draws_in_support(
    posterior: HyperPosterior, near: Evaluation, draw: DrawThetas
) -> tuple[np.ndarray, np.ndarray, float]:
    """Make as many draws as one call of `draw` gives, all inside the support, by rejection sampling.

    Returns the draws, their log densities, and the share of the interpolant's mass that was accepted. If the outermost
    draws are all inside, the others are not tested.
    """
    thetas, logps = draw()
    count = len(thetas)
    if all(posterior.is_in_support(theta, near) for theta in _outermost(thetas)):
        return thetas, logps, 1.0
    kept_thetas = thetas[:0]
    kept_logps = logps[:0]
    for n_rounds in range(1, _MOST_ROUNDS + 1):
        is_inside = np.array([posterior.is_in_support(theta, near) for theta in thetas])
        kept_thetas = np.vstack([kept_thetas, thetas[is_inside]])
        kept_logps = np.append(kept_logps, logps[is_inside])
        if len(kept_logps) >= count:
            accepted_share = len(kept_logps) / (n_rounds * count)
            return kept_thetas[:count], kept_logps[:count], accepted_share
        thetas, logps = draw()
    raise ValueError(
        "nearly all of INLA's draws lie where the density is zero. Give the hyperparameters priors that are bounded "
        "as their domains are, or use sample_collapsed"
    )
