"""Finding a mode of the hyperparameters' posterior and the curvature there, with few evaluations.

The optimiser is BFGS (Nocedal and Wright 2006, chapter 6). SciPy's version needs a gradient at each trial of its line
search, which costs two more evaluations, and it stops at the first −inf.

With g the gradient and C the estimate of the posterior covariance, the quasi-Newton step is Cg. The decrement gᵀCg is
about the squared distance to the mode, in posterior sds.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_blocknngp.inference.engines.hessian import first_root, measure_root
from pymc_blocknngp.inference.engines.hyperposterior import Evaluation, HyperPosterior
from pymc_blocknngp.inference.marginal.latent import LatentMarginal
from pymc_blocknngp.inference.structure.predictor import USE_NUTS

# The number of iterations after which the search gives up.
_MOST_STEPS = 150
# A search that comes within so many posterior sds of a higher mode that is already known stops there.
_KNOWN_MODE_DISTANCE = 2

# A search that can go no further has found the mode if its decrement is under this.
_CONVERGED_DECREMENT = 1
# A decrement up to this may be no more than the error of a gradient from random probes.
_PROBE_NOISE_DECREMENT = 3.0
# The least decrement that is worth a step: in a rough search; with a gradient from probes; just after the Hessian was
# measured; and with BFGS's own estimate of the Hessian, which is less sure.
_LEAST_ROUGH_DECREMENT = 1.0
_LEAST_NOISY_DECREMENT = 0.3
_LEAST_MEASURED_DECREMENT = 0.1
_LEAST_ESTIMATED_DECREMENT = 0.02

# The length, in posterior sds, of the finite differences that measure the Hessian at the end of a search.
_MEASURING_STEP = 0.3
# The Hessian is not measured again after a step that is shorter than both of these: the first in every entry of θ, and
# the second in posterior sds. `Coordinates` makes up for what it has changed.
_SAME_CURVATURE_STEP = 0.4
_SAME_CURVATURE_SDS = 10
# The longest that a direction may be in any entry of θ, in that entry's strides.
_MOST_STRIDES = 2
# BFGS learns from a step only if the cosine between it and the gradient's decrease is above this.
_LEAST_SECANT_COSINE = 1e-8

# The number of trials in a line search.
_MOST_TRIALS = 12
# A trial is accepted if it gains this share of what the slope promises, which is Armijo's condition.
_SUFFICIENT_INCREASE = 1e-3
# The least and the greatest share of a rejected trial's length that the next one has.
_BACKTRACKING_RANGE = (0.1, 0.5)
# After a first trial is accepted, the next step may be so many times as long.
_RADIUS_GROWTH = 1.5

Advance = Callable[[], None]  # moves a progress bar on by one step


def no_progress() -> None:
    """Do nothing. This is the `Advance` of work that shows no progress bar."""


class Mode(NamedTuple):
    """The evaluation `at` a mode, near which the posterior is about N(`at.theta`, root rootᵀ).

    `found` is false if the search stopped before it converged.
    """

    at: Evaluation
    root: np.ndarray
    found: bool

    def distance_to(self, theta: np.ndarray) -> float:
        """Return the Mahalanobis distance from the mode to θ, which is in posterior sds."""
        return float(np.linalg.norm(np.linalg.solve(self.root, theta - self.at.theta)))


class Guess(NamedTuple):
    """Some value variables from which to look for the mode. If they are all there, a `root` may come with them."""

    point: dict[str, np.ndarray | float]
    root: np.ndarray | None = None


def find_mode(
    posterior: HyperPosterior,
    advance: Advance,
    start: np.ndarray | Evaluation | None = None,
    known_modes: Sequence[Mode] = (),
    root: np.ndarray | None = None,
    near: Evaluation | None = None,
    roughly: bool = False,
    is_root_measured: bool = False,
) -> Mode:
    """Maximise the log posterior by BFGS, which a measured Hessian starts and another confirms.

    Parameters
    ----------
    start : a θ, or the evaluation at one. The default is the posterior's own start.
    known_modes : modes from earlier searches. If this one comes close to any of them, it returns that mode.
    root : a guess at the root of the posterior covariance, which saves the first measurement.
    near : an evaluation near the start, which makes the first evaluation cheaper.
    roughly : whether to stop within about a posterior sd of the mode, without the last measurement.
    is_root_measured : whether `root` was measured at the start, as for a very similar density. It then serves as the
        last measurement too, if the mode is near.
    """
    if start is None:
        start = posterior.start
    current = start if isinstance(start, Evaluation) else posterior.evaluate(start, near)
    if current.state is None:
        raise ValueError(why_no_start(posterior, current.theta))
    if not len(current.theta):
        return Mode(current, root=np.empty((0, 0)), found=True)

    gradient = posterior.gradient(current)
    if root is None:
        root = first_root(posterior, current, gradient)
    covariance = root @ root.T
    measured_theta = current.theta if is_root_measured else None
    is_just_measured = False
    radius = 1.0
    noise = _PROBE_NOISE_DECREMENT if posterior.has_noisy_gradient else 0.0

    for _ in range(_MOST_STEPS):
        advance()
        for known in known_modes:
            if current.logp < known.at.logp and known.distance_to(current.theta) < _KNOWN_MODE_DISTANCE:
                return known

        step = covariance @ gradient
        decrement = step @ gradient
        better = None
        if decrement > _least_decrement(posterior, roughly, is_just_measured):
            trials = 1 if decrement < noise else _MOST_TRIALS
            better, radius = _line_search(posterior, current, step, decrement, radius, trials)
        if better is not None:
            new_gradient = posterior.gradient(better)
            covariance = _bfgs_update(covariance, s=better.theta - current.theta, y=gradient - new_gradient)
            current = better
            gradient = new_gradient
            is_just_measured = False
            continue

        # No step helps. That ends the search, unless the curvature here has still to be measured.
        has_converged = bool(decrement < _CONVERGED_DECREMENT + noise)
        if roughly:
            return Mode(current, root=np.linalg.cholesky(covariance), found=has_converged)
        is_root_valid = measured_theta is not None and _keeps_curvature(current.theta - measured_theta, root)
        if is_just_measured or (is_root_valid and has_converged):
            return Mode(current, root, found=has_converged)
        steps = _MEASURING_STEP * _capped_root(covariance, posterior.strides(current.theta))
        root, drift = measure_root(posterior, current, gradient, steps)
        current = current._replace(drift=drift)
        covariance = root @ root.T
        measured_theta = current.theta
        is_just_measured = True
    return Mode(current, root=_capped_root(covariance, posterior.strides(current.theta)), found=False)


def _least_decrement(posterior: HyperPosterior, roughly: bool, is_just_measured: bool) -> float:
    """Return the decrement above which another step is worth taking."""
    if roughly:
        return _LEAST_ROUGH_DECREMENT
    if posterior.has_noisy_gradient:
        return _LEAST_NOISY_DECREMENT
    if is_just_measured:
        return _LEAST_MEASURED_DECREMENT
    return _LEAST_ESTIMATED_DECREMENT


def _bfgs_update(covariance: np.ndarray, s: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Update the covariance C after a step s, over which the gradient decreased by y.

    The result is P C Pᵀ + ssᵀ / sᵀy, with P = I − syᵀ / sᵀy. If the log density is not concave along the step, C is
    doubled instead, so that the next step goes further.
    """
    curvature = s @ y
    if curvature > _LEAST_SECANT_COSINE * np.linalg.norm(s) * np.linalg.norm(y):
        projection = np.eye(len(s)) - np.outer(s, y) / curvature
        return projection @ covariance @ projection.T + np.outer(s, s) / curvature
    return 2 * covariance


def _line_search(
    posterior: HyperPosterior, current: Evaluation, step: np.ndarray, decrement: float, radius: float, trials: int
) -> tuple[Evaluation | None, float]:
    """Backtrack along a step until the log density rises enough. No entry of θ moves by more than `radius`.

    Returns the better point, or None if no trial gave one, and the radius for the next search.
    """
    largest_entry = np.abs(step).max()
    length = min(1, radius / largest_entry)
    for attempt in range(trials):
        trial = posterior.evaluate(current.theta + length * step, near=current)
        if trial.logp > current.logp + _SUFFICIENT_INCREASE * length * decrement:
            growth = _RADIUS_GROWTH if attempt == 0 else 1
            return trial, max(1, length * largest_entry * growth)
        # Go to the maximum of the quadratic that has both values, and the slope at the current point.
        share = 0.5 * length * decrement / (length * decrement + current.logp - trial.logp)
        length *= np.clip(share, *_BACKTRACKING_RANGE)
    return None, radius


def _keeps_curvature(step: np.ndarray, root: np.ndarray) -> bool:
    """Say whether a Hessian still holds after a step, which must be short both in θ and in posterior sds."""
    is_short = np.abs(step).max() < _SAME_CURVATURE_STEP
    return bool(is_short and np.linalg.norm(np.linalg.solve(root, step)) < _SAME_CURVATURE_SDS)


def _capped_root(covariance: np.ndarray, strides: np.ndarray) -> np.ndarray:
    """Return the Cholesky factor, with its columns shortened so that they do not leap far on a logarithmic scale."""
    root = np.linalg.cholesky(covariance)
    lengths_in_strides = np.abs(root / strides[:, None]).max(axis=0)
    return root / np.maximum(1, lengths_in_strides / _MOST_STRIDES)


def why_no_start(posterior: HyperPosterior, theta: np.ndarray) -> str:
    """Explain why θ has no density: either it is zero, or Newton's method finds no mode under this likelihood."""
    marginal = posterior.marginal
    if isinstance(marginal, LatentMarginal) and marginal.has_rough_likelihood(posterior.inputs(theta)):
        return (
            f"the likelihood of {posterior.parsed_model.observed} is finite, but Newton's method finds no mode of "
            "the predictor. The fast engines need a likelihood that is smooth in its predictor and has some "
            f"curvature, which a Laplace or a uniform one does not. {USE_NUTS}"
        )
    return (
        f"the density is zero at the starting point {posterior.point(theta)}. Check that the data lie in "
        "the likelihood's support and that no Flat coefficients are collinear, or set initval= on the priors. If the "
        f"support depends on the predictor, the fast engines cannot start. {USE_NUTS}"
    )
