"""Integrating over the hyperparameters: where to evaluate their density, and when to stop."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_blocknngp import budgets
from pymc_blocknngp.cluster.workers import Workers
from pymc_blocknngp.engines.coordinates import Coordinates
from pymc_blocknngp.engines.hyperposterior import Evaluation, HyperPosterior
from pymc_blocknngp.engines.mode import Mode, find_mode
from pymc_blocknngp.engines.surrogate import Proposal, Surrogate, draw

_GOOD, _FAIR = 0.03, 0.15  # errors in the log density: stop; stop if over budget
_HIGHER = 2.0  # a point whose log density is so far above the mode's is on another hill


class Integral(NamedTuple):
    thetas: np.ndarray
    logp: np.ndarray
    log_evidence: float
    error: float
    mode: Mode


def _drop(shared: tuple[HyperPosterior, Evaluation], theta: np.ndarray) -> float:
    posterior, peak = shared
    return peak.logp - posterior.evaluate(theta, peak).logp


def integrate(
    posterior: HyperPosterior, mode: Mode, count: int, rng: np.random.Generator, advance: Callable[[], None],
    workers: Workers, climbs: int = 3,
) -> Integral:  # fmt: skip
    """Add points where the surrogate is least sure, until it predicts new ones well, and then draw from it.

    The error is the root mean square by which it missed the latest points before it saw them, fading in the tails.
    If a point turns up on a higher hill, all starts again from that hill's top, up to `climbs` times.
    """
    d = len(mode.root)
    if not d:
        return Integral(np.empty((count, 0)), np.full(count, mode.at.logp), mode.at.logp, 0.0, mode)

    coordinates = Coordinates(posterior, mode, advance)
    spread = workers.mapper((posterior, mode.at))

    def drops_at(points: np.ndarray) -> np.ndarray:
        drops, done = [], posterior.evaluations
        for drop in spread(_drop, coordinates.theta(points)):
            drops.append(drop)
            advance()
        posterior.evaluations = done + len(drops)
        return np.array(drops)

    points, drops, proposal = coordinates.points, coordinates.drops, Proposal(np.zeros(d), 1.2 * np.eye(d))
    budget = np.clip(budgets.INTEGRATION / (posterior.marginal.cost + 1e-3), 5 * d + 5, 35 * d + 15)
    errors, design = [np.inf], np.random.default_rng(0)  # the design is the same whatever the seed
    while True:
        if climbs and drops.min() < -_HIGHER:
            higher = find_mode(posterior, advance, coordinates.theta(points)[drops.argmin()])
            return integrate(posterior, higher, count, rng, advance, workers, climbs - 1)
        surrogate = Surrogate(points, drops, coordinates.log_jacobian)
        proposal = proposal.refined(surrogate, design)
        if max(errors[-2:]) < _GOOD or (len(errors) > 1 and len(points) >= budget * (1 if errors[-1] < _FAIR else 2.5)):
            break
        wide = proposal._replace(root=1.5 * proposal.root)
        new = surrogate.most_useful(wide.sample(1024, design)[0], d + 1 + len(points) // 8)
        expected, found = surrogate.drop(new), drops_at(new)
        relevance = np.exp(-0.5 * np.maximum(np.minimum(expected, found) - d / 2, 0))
        errors.append(float(np.sqrt(np.mean((relevance * np.clip(found - expected, -3, 3)) ** 2))))
        points, drops = np.vstack([points, new]), np.append(drops, found)
    u, log_integral = draw(surrogate, proposal.refined(surrogate, design), count, rng)
    error = max(errors[-1], -drops.min() - _HIGHER) if coordinates.closed else np.inf
    return Integral(coordinates.theta(u), mode.at.logp - surrogate.drop(u), mode.at.logp + log_integral, error, mode)
