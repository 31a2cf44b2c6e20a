"""Integrating over the hyperparameters: fitting a surrogate to their density about each mode, and drawing from it.

Throughout, u is a point in `Coordinates`, and D is the difference in log density: the mode's less the point's.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_blocknngp.cluster.workers import Workers
from pymc_blocknngp.inference.engines.coordinates import Coordinates, HigherPointFound
from pymc_blocknngp.inference.engines.hyperposterior import LOOSE_TOLERANCE, Evaluation, HyperPosterior
from pymc_blocknngp.inference.engines.importance_resampling import ImportanceProposal, importance_resample
from pymc_blocknngp.inference.engines.integration_rounds import rounds_for
from pymc_blocknngp.inference.engines.mode import Advance, Mode, find_mode
from pymc_blocknngp.inference.engines.multimodal import are_separate
from pymc_blocknngp.inference.engines.support import draws_in_support
from pymc_blocknngp.inference.engines.surrogate import Surrogate

# A point whose log density is so far above the mode's belongs to another mode.
_HIGHER_MARGIN = 0.5
# The number of times that the integration may start again from a higher mode.
_MOST_RESTARTS = 3
# After that, whatever a point's log density exceeds the mode's by, beyond this, counts as error.
_TOLERATED_EXCESS = 4 * _HIGHER_MARGIN
# A gradient is used only where D is under this times the number of hyperparameters.
_GRADIENT_DEPTH = 5
# The |u| up to which `rough_draws` follows the ridges.
_ROUGH_FAR = 2.0


class Integral(NamedTuple):
    """Draws of θ, a row each, with the surrogate's `logp` at each, and the log marginal likelihood.

    `error` is that of the surrogate's log density, and `mode` is the mode that has the greatest mass.
    """

    thetas: np.ndarray
    logp: np.ndarray
    log_evidence: float
    error: float
    mode: Mode


class _EvaluatedPoints(NamedTuple):
    """The `points` u, of shape (n, d), and D at each. The last m also have `gradients` of D for u, of shape (m, d)."""

    points: np.ndarray
    differences: np.ndarray
    gradients: np.ndarray

    def extended(
        self, coordinates: Coordinates, points: np.ndarray, differences: np.ndarray, by_theta: np.ndarray
    ) -> "_EvaluatedPoints":
        """Add points, given D and its gradients for θ, which may be NaN. Those with a useful gradient go last."""
        is_shallow = differences < _GRADIENT_DEPTH * points.shape[1]
        has_gradient = np.isfinite(by_theta).all(axis=1) & is_shallow
        n_without_gradient = len(self.points) - len(self.gradients)

        def merged(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            old_without, old_with = np.split(old, [n_without_gradient])
            return np.concatenate([old_without, new[~has_gradient], old_with, new[has_gradient]])

        new_gradients = coordinates.gradients_for_u(points[has_gradient], by_theta[has_gradient])
        return _EvaluatedPoints(
            points=merged(self.points, points),
            differences=merged(self.differences, differences),
            gradients=np.vstack([self.gradients, new_gradients]),
        )


class _SharedInputs(NamedTuple):
    """What every evaluation of D needs. It is sent to each worker once."""

    posterior: HyperPosterior
    at_mode: Evaluation
    with_gradient: bool


def _difference_and_gradient(shared: _SharedInputs, theta: np.ndarray) -> tuple[float, np.ndarray]:
    """Return D at θ, and its gradient for θ. The gradient is NaN if it is not wanted, or if the density is zero."""
    evaluation = shared.posterior.evaluate(theta, near=shared.at_mode)
    difference = shared.at_mode.logp - evaluation.logp
    if shared.with_gradient and evaluation.state is not None:
        return difference, -shared.posterior.gradient(evaluation)
    return difference, np.full(len(theta), np.nan)


class _PointEvaluator:
    """Evaluates D at many points side by side, in threads or on a cluster's workers."""

    def __init__(self, coordinates: Coordinates, workers: Workers, advance: Advance, with_gradient: bool) -> None:
        posterior = coordinates.posterior
        shared = _SharedInputs(posterior, coordinates.mode.at, with_gradient)
        self.coordinates = coordinates
        self.advance = advance
        self.map = workers.mapper(shared, posterior.marginal.parallelism)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return D at each row of u, and its gradients for θ in rows."""
        counter = self.coordinates.posterior.counter
        count_before = counter.count
        differences = []
        gradients = []
        for difference, gradient in self.map(_difference_and_gradient, self.coordinates.theta(points)):
            differences.append(difference)
            gradients.append(gradient)
            self.advance()
        counter.set(count_before + len(points))  # a cluster's workers count on copies of the counter
        return np.array(differences), np.array(gradients)


def integrate(
    posterior: HyperPosterior,
    modes: list[Mode],
    count: int,
    rng: np.random.Generator,
    advance: Advance,
    workers: Workers,
) -> Integral:
    """Make `count` draws of θ. Each mode is integrated on its own, and gives draws in proportion to its mass."""
    integrals: list[Integral] = []
    for mode in modes:
        integral = _integrate_mode(posterior, mode, count, rng, advance, workers)
        # The integration may have moved to a higher mode, and that may be one of the earlier ones.
        if all(are_separate(posterior, earlier.mode, integral.mode) for earlier in integrals):
            integrals.append(integral)
    if len(integrals) == 1:
        return integrals[0]
    return _mixture(integrals, count, rng)


def rough_draws(posterior: HyperPosterior, mode: Mode, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw θ from a surrogate that is fitted to the ridges alone. That is enough to predict, but is not checked."""
    dimension = len(mode.root)
    if not dimension:
        return np.empty((count, 0))
    coordinates = Coordinates(posterior, mode, far=_ROUGH_FAR)
    surrogate = Surrogate(coordinates.points, coordinates.differences, coordinates.log_jacobian)
    proposal = ImportanceProposal.first(dimension)
    for _ in range(2):
        proposal = proposal.adapted(surrogate, rng)
    thetas, _, _ = _final_draws(coordinates, surrogate, proposal, count, rng)
    return thetas


def _integrate_mode(
    posterior: HyperPosterior, mode: Mode, count: int, rng: np.random.Generator, advance: Advance, workers: Workers
) -> Integral:
    """Integrate about one mode. If a higher point turns up, optimise from there and restart, a few times at most."""
    if not len(mode.root):
        logp = np.full(count, mode.at.logp)
        return Integral(np.empty((count, 0)), logp, log_evidence=mode.at.logp, error=0.0, mode=mode)

    def integrate_about(centre: Mode, higher_margin: float) -> Integral:
        coordinates = Coordinates(posterior, centre, advance, higher_margin=higher_margin)
        surrogate, proposal, error = _fit_surrogate(coordinates, workers, advance, higher_margin)
        thetas, logp, log_evidence = _final_draws(coordinates, surrogate, proposal, count, rng)
        return Integral(thetas, logp, log_evidence, error, centre)

    for _ in range(_MOST_RESTARTS):
        try:
            return integrate_about(mode, _HIGHER_MARGIN)
        except HigherPointFound as higher:
            start = higher.theta
        mode = find_mode(posterior, advance, start, root=mode.root, near=mode.at)
    return integrate_about(mode, higher_margin=np.inf)


def _fit_surrogate(
    coordinates: Coordinates, workers: Workers, advance: Advance, higher_margin: float
) -> tuple[Surrogate, ImportanceProposal, float]:
    """Add rounds of points to those on the ridges, until the surrogate predicts new ones well.

    Returns the surrogate, a proposal that is adapted to it, and its error. That is the latest round's error, unless
    some point lies far above the mode, or some ridge had no end. Raises `HigherPointFound` if a point's log density is
    above the mode's by more than `higher_margin`.
    """
    posterior = coordinates.posterior
    dimension = len(coordinates.root)
    rounds = rounds_for(posterior, coordinates)
    evaluate = _PointEvaluator(coordinates, workers, advance, with_gradient=rounds.uses_gradients)
    is_cut_short = posterior.tolerance >= LOOSE_TOLERANCE and not posterior.marginal.exact
    is_noisy = posterior.has_noisy_gradient or is_cut_short
    design_rng = np.random.default_rng(0)  # the points are the same whatever the seed

    known = _EvaluatedPoints(coordinates.points, coordinates.differences, gradients=np.empty((0, dimension)))
    proposal = ImportanceProposal.first(dimension)
    errors: list[float] = []
    while True:
        if known.differences.min() < -higher_margin:
            raise HigherPointFound(coordinates.theta(known.points)[known.differences.argmin()])
        surrogate = Surrogate(known.points, known.differences, coordinates.log_jacobian, known.gradients, is_noisy)
        proposal = proposal.adapted(surrogate, design_rng)
        if rounds.is_enough(surrogate, errors):
            break
        points = rounds.next_points(surrogate, proposal, design_rng)
        predicted = surrogate.difference(points)
        differences, gradients = evaluate(points)
        errors.append(rounds.error(predicted, differences))
        known = known.extended(coordinates, points, differences, gradients)

    excess_over_mode = -known.differences.min()
    error = max(errors[-1], excess_over_mode - _TOLERATED_EXCESS) if coordinates.is_closed else np.inf
    return surrogate, proposal.adapted(surrogate, design_rng), error


def _final_draws(
    coordinates: Coordinates, surrogate: Surrogate, proposal: ImportanceProposal, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return draws of θ from the surrogate, their log densities, and the log marginal likelihood.

    The marginal likelihood is the density at the mode, times the surrogate's integral, times the share of that integral
    which lies in the posterior's support.
    """
    at_mode = coordinates.mode.at
    log_integrals = []

    def draw_thetas() -> tuple[np.ndarray, np.ndarray]:
        u, log_integral = importance_resample(surrogate, proposal, count, rng)
        log_integrals.append(log_integral)
        return coordinates.theta(u), at_mode.logp - surrogate.difference(u)

    thetas, logps, accepted_share = draws_in_support(coordinates.posterior, at_mode, draw_thetas)
    return thetas, logps, at_mode.logp + log_integrals[0] + np.log(accepted_share)


def _mixture(integrals: list[Integral], count: int, rng: np.random.Generator) -> Integral:
    """Combine the integrals about separate modes. Each gives a share of the `count` draws that is its probability."""
    log_evidences = np.array([integral.log_evidence for integral in integrals])
    probabilities = special.softmax(log_evidences)
    rows = np.arange(count)
    sources = np.searchsorted(np.cumsum(probabilities)[:-1], (rows + 0.5) / count)
    sources = rng.permutation(sources)
    squared_errors = np.square([integral.error for integral in integrals])
    return Integral(
        thetas=np.array([integral.thetas for integral in integrals])[sources, rows],
        logp=np.array([integral.logp for integral in integrals])[sources, rows],
        log_evidence=float(special.logsumexp(log_evidences)),
        error=float(np.sqrt(probabilities @ squared_errors)),
        mode=integrals[probabilities.argmax()].mode,
    )
