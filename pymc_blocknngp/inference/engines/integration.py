"""Integrating over the hyperparameters: where to evaluate their density, and when to stop."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_blocknngp.cluster.workers import Workers
from pymc_blocknngp.inference.engines.coordinates import Coordinates, HigherHill
from pymc_blocknngp.inference.engines.hills import is_apart
from pymc_blocknngp.inference.engines.hyperposterior import LOOSE_TOLERANCE, Evaluation, HyperPosterior
from pymc_blocknngp.inference.engines.mode import Mode, find_mode
from pymc_blocknngp.inference.engines.support import draws_in_support
from pymc_blocknngp.inference.engines.surrogate import Proposal, Surrogate, draw
from pymc_blocknngp.inference.marginal.interface import COSTLY_EVALUATION
from pymc_blocknngp.process.distribution.clustering import WIDE_POSTERIOR

WITH_GRADIENTS = 6  # hyperparameters from which it takes gradients too, which cost little more and say d times as much
INTEGRATION = 3.0  # cost of the integration points, beyond a least number for each hyperparameter
POLISHING = 0.3  # the same once the interpolant is so close that more points move no summary by 0.05 sds

_GOOD, _CLOSE, _FAIR = 0.03, 0.08, 0.15  # errors in the log density: stop; stop after a small budget, or a large one
_ROUGH = 0.25  # stop if points are costly and bring gradients, which then take out most of the error that they showed
_POOR = 0.4  # the error from which there is a warning, for up to five hyperparameters
_MOST_ROUNDS, _MOST_SLOPES = 5, 4000  # with gradients; the second bounds the interpolant's matrix
_HIGHER = 0.5  # a point whose log density is so far above the mode's is on another hill


class Integral(NamedTuple):
    thetas: np.ndarray
    logp: np.ndarray
    log_evidence: float
    error: float
    mode: Mode


def is_poor(error: float, d: int) -> bool:
    """Whether an error in the log density deserves a warning. The errors of many directions add up."""
    return error > _POOR * max(1, d / 5) ** 0.5


def _fall(shared: tuple[HyperPosterior, Evaluation, bool], theta: np.ndarray) -> np.ndarray:
    """How far the density lies under the peak; and then, if it is wanted, that fall's gradient, or NaN."""
    posterior, peak, with_gradient = shared
    at = posterior.evaluate(theta, peak)
    slope = -posterior.gradient(at) if with_gradient and at.state is not None else np.nan * theta
    return np.append(peak.logp - at.logp, slope)


def _is_enough(posterior: HyperPosterior, d: int, count: int, errors: list[float], is_narrow: bool) -> bool:
    """Whether `count` points without gradients will do. The larger the latest error, the more it is worth spending.

    One close round ends it only if the posterior `is_narrow`. A wide one has bends that a round of points can miss.
    """
    marginal = posterior.marginal
    cost = marginal.cost + (1e-3 if marginal.exact else 1e-2)  # with Python's share, which Newton's steps multiply

    def affordable(budget: float) -> float:
        return float(np.clip(budget / cost, 4 * d + 2, 35 * d + 15))

    if len(errors) == 1:
        return False
    if max(errors[-2:]) < _GOOD or (is_narrow and errors[-1] < _CLOSE and count >= affordable(POLISHING)):
        return True
    fair = _ROUGH if posterior.has_noisy_gradient else _FAIR  # probes leave the mode a little off
    return count >= affordable(INTEGRATION) * float(np.clip((errors[-1] / fair) ** 2, 1, 2.5))


def _is_enough_with_gradients(d: int, slope_count: int, errors: list[float], is_costly: bool) -> bool:
    """Whether the rounds so far will do. There may be twice as many while the latest one's error is poor."""
    is_close = errors[-1] < (_ROUGH if is_costly else _FAIR)
    most_rounds = 2 * _MOST_ROUNDS if is_poor(errors[-1], d) else _MOST_ROUNDS
    return is_close or len(errors) > most_rounds or slope_count > _MOST_SLOPES


def _integrate_hill(
    posterior: HyperPosterior, mode: Mode, count: int, rng: np.random.Generator, advance: Callable[[], None],
    workers: Workers, climbs: int = 3,
) -> Integral:  # fmt: skip
    """Add points where the surrogate is least sure, until it predicts new ones well, and then draw from it.

    The error is the root mean square by which it missed the latest points before it saw them, fading in the tails.
    If a point turns up on a higher hill, all starts again from that hill's top, up to `climbs` times.
    In many dimensions no design covers the bulk, so the points are draws from the surrogate, and bring gradients.
    """
    d = len(mode.root)
    if not d:
        return Integral(np.empty((count, 0)), np.full(count, mode.at.logp), mode.at.logp, 0.0, mode)

    def from_higher(theta: np.ndarray) -> Integral:
        top = find_mode(posterior, advance, theta, root=mode.root, near=mode.at)
        return _integrate_hill(posterior, top, count, rng, advance, workers, climbs - 1)

    is_noisy = posterior.has_noisy_gradient
    higher = _HIGHER if climbs else np.inf
    try:
        coordinates = Coordinates(posterior, mode, advance, higher=higher)
    except HigherHill as hill:
        return from_higher(hill.theta)
    is_costly = posterior.marginal.cost > COSTLY_EVALUATION
    is_loose = is_noisy or (posterior.tolerance >= LOOSE_TOLERANCE and not posterior.marginal.exact)
    is_narrow = np.abs(coordinates.root).max() < WIDE_POSTERIOR
    with_gradients = d >= WITH_GRADIENTS * (2 if is_noisy else 1)
    spread = workers.mapper((posterior, mode.at, with_gradients), posterior.marginal.parallelism)

    def falls_at(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        falls, done = [], posterior.evaluations
        for fall in spread(_fall, coordinates.theta(points)):
            falls.append(fall)
            advance()
        posterior.evaluated = [None] * (done + len(falls))  # also those made elsewhere
        return np.array(falls)[:, 0], np.array(falls)[:, 1:]

    points, drops, proposal = coordinates.points, coordinates.drops, Proposal(np.zeros(d), 1.2 * np.eye(d))
    slopes = np.empty((0, d))
    errors, design = [np.inf], np.random.default_rng(0)  # the design is the same whatever the seed
    while True:
        if drops.min() < -higher:
            return from_higher(coordinates.theta(points)[drops.argmin()])
        surrogate = Surrogate(points, drops, coordinates.log_jacobian, slopes, is_loose)
        proposal = proposal.refined(surrogate, design)
        if with_gradients:
            if _is_enough_with_gradients(d, slopes.size, errors, is_costly):
                break
            new = draw(surrogate, proposal, min(d + 6, 30), design)[0]
            new += 0.1 * (new - proposal.centre)
        elif _is_enough(posterior, d, len(points), errors, is_narrow):
            break
        else:
            wide = proposal._replace(root=1.5 * proposal.root)
            new = surrogate.most_useful(wide.sample(1024, design)[0], d + 1 + len(points) // 8)
        expected, (found, by_theta) = surrogate.drop(new), falls_at(new)
        relevance = np.exp(-0.5 * np.maximum(np.minimum(expected, found) - d / 2 - with_gradients * np.sqrt(d), 0))
        errors.append(float(np.sqrt(np.mean((relevance * np.clip(found - expected, -3, 3)) ** 2))))
        sloped, plain = np.isfinite(by_theta).all(axis=1) & (found < 5 * d), len(points) - len(slopes)
        points = np.vstack([points[:plain], new[~sloped], points[plain:], new[sloped]])
        drops = np.concatenate([drops[:plain], found[~sloped], drops[plain:], found[sloped]])
        slopes = np.vstack([slopes, coordinates.slope(new[sloped], by_theta[sloped])])
    error = max(errors[-1], -drops.min() - 4 * _HIGHER) if coordinates.closed else np.inf
    thetas, logps, log_evidence = _final_draws(coordinates, surrogate, proposal.refined(surrogate, design), count, rng)
    return Integral(thetas, logps, log_evidence, error, mode)


def _final_draws(
    coordinates: Coordinates, surrogate: Surrogate, proposal: Proposal, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """Draws of θ from the surrogate, their log densities, and the log marginal likelihood."""
    peak = coordinates.mode.at
    log_integrals = []

    def draw_thetas() -> tuple[np.ndarray, np.ndarray]:
        u, log_integral = draw(surrogate, proposal, count, rng)
        log_integrals.append(log_integral)
        return coordinates.theta(u), peak.logp - surrogate.drop(u)

    thetas, logps, share = draws_in_support(coordinates.posterior, peak, draw_thetas)
    return thetas, logps, peak.logp + log_integrals[0] + np.log(share)


def sketch(posterior: HyperPosterior, mode: Mode, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draws from the ridges alone, with no further points. That is enough to predict, but is not checked."""
    if not (d := len(mode.root)):
        return np.empty((count, 0))
    coordinates = Coordinates(posterior, mode, far=2.0)
    surrogate = Surrogate(coordinates.points, coordinates.drops, coordinates.log_jacobian)
    proposal = Proposal(np.zeros(d), 1.2 * np.eye(d)).refined(surrogate, rng).refined(surrogate, rng)
    return _final_draws(coordinates, surrogate, proposal, count, rng)[0]


def integrate(
    posterior: HyperPosterior, hills: list[Mode], count: int, rng: np.random.Generator, advance: Callable[[], None],
    workers: Workers,
) -> Integral:  # fmt: skip
    """Each hill gives draws in proportion to its mass."""
    parts: list[Integral] = []
    for hill in hills:
        found = _integrate_hill(posterior, hill, count, rng, advance, workers)
        if all(is_apart(posterior, each.mode, found.mode) for each in parts):  # it may have climbed onto one of them
            parts.append(found)
    if len(parts) == 1:
        return parts[0]
    evidences, rows = np.array([each.log_evidence for each in parts]), np.arange(count)
    shares = special.softmax(evidences)
    chosen = rng.permutation(np.searchsorted(np.cumsum(shares)[:-1], (rows + 0.5) / count))
    thetas, logp = (np.array([each[i] for each in parts])[chosen, rows] for i in range(2))
    error = float(np.sqrt(shares @ np.square([each.error for each in parts])))
    return Integral(thetas, logp, float(special.logsumexp(evidences)), error, parts[shares.argmax()].mode)
