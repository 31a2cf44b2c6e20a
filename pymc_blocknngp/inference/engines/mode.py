"""Finding the hyperparameters' mode and the curvature there, with few evaluations."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_blocknngp.inference.engines.hyperposterior import Evaluation, HyperPosterior
from pymc_blocknngp.inference.marginal.drift import Change, Drift
from pymc_blocknngp.inference.marginal.latent import LatentMarginal
from pymc_blocknngp.inference.structure.predictor import USE_NUTS

_MOST_STEPS = 150
_SAME_CURVATURE = 0.4  # a step in θ over which the Hessian is not measured again; `Coordinates` makes up the rest
_NOISY_GAIN = 3.0  # a squared slope, in posterior sds, that may be no more than the error of a gradient from probes


class Mode(NamedTuple):
    """Near the mode the posterior is about N(`at.theta`, root rootᵀ)."""

    at: Evaluation
    root: np.ndarray
    found: bool


class Guess(NamedTuple):
    """Some value variables from which to look for the mode. If they are all there, a `root` may come with them."""

    point: dict[str, np.ndarray | float]
    root: np.ndarray | None = None


class _Difference(NamedTuple):
    """What a step in θ does."""

    step: np.ndarray
    fall_of_gradient: np.ndarray
    change_of_mode: Change | None


def find_mode(
    posterior: HyperPosterior, advance: Callable[[], None], start: np.ndarray | Evaluation | None = None,
    known: Sequence[Mode] = (), root: np.ndarray | None = None, near: Evaluation | None = None,
    roughly: bool = False, is_measured: bool = False,
) -> Mode:  # fmt: skip
    """BFGS, started and confirmed with a measured Hessian. It stops on coming near the top of a `known` hill.

    A guess at the `root` saves the first measurement, and `roughly` the last. A root that `is_measured` at the start,
    as for a like density, serves as the last too if the mode is near.

    SciPy's version needs a gradient at each trial of its line search, which costs two more evaluations,
    and stops at the first −inf.
    """
    start = posterior.start if start is None else start
    at = start if isinstance(start, Evaluation) else posterior.evaluate(start, near)
    if at.state is None:
        raise ValueError(_why_no_start(posterior, at.theta))
    if not len(at.theta):
        return Mode(at, np.empty((0, 0)), True)
    gradient = posterior.gradient(at)
    if root is None:
        root = first_root(posterior, at, gradient)
    covariance, measured, radius = root @ root.T, False, 1.0
    measured_at = at.theta if is_measured else None
    noise = _NOISY_GAIN if posterior.has_noisy_gradient else 0.0
    for _ in range(_MOST_STEPS):
        advance()
        for hill in known:
            if at.logp < hill.at.logp and np.linalg.norm(np.linalg.solve(hill.root, at.theta - hill.at.theta)) < 2:
                return hill
        step = covariance @ gradient
        trial = None
        gain = step @ gradient
        if gain > _least_gain(posterior, roughly, measured):
            trial, radius = _line_search(posterior, at, step, gain, radius, attempts=1 if gain < noise else 12)
        if trial is None:
            if roughly:
                root = np.linalg.cholesky(covariance)
            is_near = measured_at is not None and _is_near(at.theta - measured_at, root)
            if measured or roughly or (is_near and gain < 1 + noise):
                return Mode(at, root, bool(gain < 1 + noise))
            steps = 0.3 * _capped(np.linalg.cholesky(covariance), posterior.strides(at.theta))
            root, drift = _measure(posterior, at, gradient, steps)
            at = at._replace(drift=drift)
            covariance, measured, measured_at = root @ root.T, True, at.theta
            continue
        new = posterior.gradient(trial)
        s, y = trial.theta - at.theta, gradient - new
        if s @ y > 1e-8 * np.linalg.norm(s) * np.linalg.norm(y):
            mix = np.eye(len(s)) - np.outer(s, y) / (s @ y)
            covariance = mix @ covariance @ mix.T + np.outer(s, s) / (s @ y)
        else:  # not concave along the step: go further next time
            covariance = 2 * covariance
        at, gradient, measured = trial, new, False
    return Mode(at, _capped(np.linalg.cholesky(covariance), posterior.strides(at.theta)), False)


def _least_gain(posterior: HyperPosterior, roughly: bool, is_measured: bool) -> float:
    """The squared distance to the mode, in posterior sds, that is worth a step. BFGS's own estimate is less sure."""
    if roughly:
        return 1.0
    if posterior.has_noisy_gradient:
        return 0.3
    return 0.1 if is_measured else 0.02


def first_root(posterior: HyperPosterior, at: Evaluation, gradient: np.ndarray) -> np.ndarray:
    """A root of the inverse Hessian where nothing is known of its scale, from a short step in each entry of θ."""
    return _measure(posterior, at, gradient, np.diag(0.02 * posterior.strides(at.theta)))[0]


def _is_near(step: np.ndarray, root: np.ndarray) -> bool:
    """Whether a Hessian still holds after a step: it must be short in θ, and of no more than a few posterior sds."""
    return bool(np.abs(step).max() < _SAME_CURVATURE and np.linalg.norm(np.linalg.solve(root, step)) < 10)


def _why_no_start(posterior: HyperPosterior, theta: np.ndarray) -> str:
    """Tell a density of zero from a likelihood under which Newton's method finds no mode."""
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


def _capped(directions: np.ndarray, strides: np.ndarray) -> np.ndarray:
    """Directions shortened so that they do not leap far on a logarithmic scale."""
    reach = np.abs(directions / strides[:, None]).max(axis=0)
    return directions / np.maximum(1, reach / 2)


def _line_search(
    posterior: HyperPosterior, at: Evaluation, step: np.ndarray, gain: float, radius: float, attempts: int
) -> tuple[Evaluation | None, float]:
    """A better point along a step whose length is capped at `radius`, and the next radius."""
    reach = np.abs(step).max()
    length = min(1, radius / reach)
    for attempt in range(attempts):
        trial = posterior.evaluate(at.theta + length * step, at)
        if trial.logp > at.logp + 1e-3 * length * gain:
            return trial, max(1, length * reach * (1 if attempt else 1.5))
        length *= np.clip(0.5 * length * gain / (length * gain + at.logp - trial.logp), 0.1, 0.5)
    return None, radius


def _measure(
    posterior: HyperPosterior, at: Evaluation, gradient: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, Drift | None]:
    """A root of the inverse Hessian, made positive definite, from the gradient's change along each column.

    The same evaluations give the drift of the latent mode, if that has to be searched for.
    """
    has_latent_mode = isinstance(posterior.marginal, LatentMarginal) and not posterior.marginal.exact

    def difference(step: np.ndarray) -> _Difference:
        for _ in range(8):
            other = posterior.evaluate(at.theta + step, at)
            if other.state is not None:
                of_mode = Change.between(at.state.point, other.state.point) if has_latent_mode else None
                return _Difference(step, gradient - posterior.gradient(other), of_mode)
            step = -0.3 * step
        return _Difference(step, 0 * step, None)

    differences = list(posterior.each(difference, steps.T))
    steps = np.column_stack([each.step for each in differences])
    curvature = np.nan_to_num(steps.T @ np.column_stack([each.fall_of_gradient for each in differences]))
    values, vectors = np.linalg.eigh(0.5 * (curvature + curvature.T))
    vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(values))])
    root = steps @ vectors / np.sqrt(np.maximum(np.abs(values), 1e-10))
    changes = [each.change_of_mode for each in differences if each.change_of_mode is not None]
    return root, Drift.of(steps, changes, root) if len(changes) == len(differences) else None
