"""Adaptive Metropolis moves for a few hyperparameters, in coordinates u that make their posterior nearly normal."""

from typing import NamedTuple

import numpy as np

from pymc_blocknngp.inference.engines.coordinates import REACH, Coordinates
from pymc_blocknngp.inference.engines.hyperposterior import Evaluation, HyperPosterior

# While the independent proposal is accepted at this rate or more, only one sweep in so many has a random walk too.
_GOOD_ACCEPTANCE = 0.65
_SWEEPS_PER_WALK = 8
# The number of recent sweeps over which that rate is taken.
_ACCEPTANCE_WINDOW = 200
# The degrees of freedom of the independent proposal's Student t: while it is accepted at that rate, and otherwise.
_USUAL_DEGREES = 20
_HEAVY_TAILED_DEGREES = 7

# The random walk starts at this scale over √d, the best for a normal target (Gelman, Roberts and Gilks 1996).
_WALK_SCALE = 2.4
# The acceptance rate toward which that scale is tuned.
_TARGET_WALK_ACCEPTANCE = 0.3
# The scale's steps shrink as one over the square root of the number of sweeps plus this, which damps the first ones.
_SCALE_DAMPING = 10

# The proposals' centre and covariance are estimated again after every so many sweeps of tuning.
_SWEEPS_PER_ESTIMATE = 50
# That leaves out the first of so many equal parts of the chain.
_BURN_IN_PARTS = 5
# The standard normal from which they start counts for so many draws for each hyperparameter.
_PRIOR_DRAWS = 20


class _Position(NamedTuple):
    """Where the chain is: the evaluation at its θ, and the same point as u."""

    evaluation: Evaluation
    u: np.ndarray


class AdaptiveProposals:
    """An independent Student t proposal, followed in some sweeps by the paper's random walk.

    Both have the scale matrix root rootᵀ, which the walk multiplies by `walk_scale` squared. They start from a standard
    normal, and learn from the chain while it is tuning.
    """

    def __init__(self, coordinates: Coordinates) -> None:
        dimension = len(coordinates.root)
        self.coordinates = coordinates
        self.centre = np.zeros(dimension)
        self.root = np.eye(dimension)
        self.walk_scale = _WALK_SCALE / np.sqrt(dimension)
        self.walks_always = False
        self.sweeps = 0
        # For each sweep of tuning: u after it, and the probability with which its independent proposal was accepted.
        self.history = [self.centre]
        self.independent_acceptances = [1.0]

    @property
    def degrees(self) -> int:
        """The degrees of freedom of the independent proposal."""
        return _HEAVY_TAILED_DEGREES if self.walks_always else _USUAL_DEGREES

    def sweep(
        self, posterior: HyperPosterior, current: Evaluation, rng: np.random.Generator, tune: bool
    ) -> tuple[Evaluation, float]:
        """Make one sweep of moves. Return the point after them, and their mean probability of acceptance."""
        self.sweeps += 1
        position = _Position(current, self.coordinates.u_from_theta(current.theta))

        step = self.root @ rng.normal(size=len(position.u))
        proposed = self.centre + step / np.sqrt(rng.chisquare(self.degrees) / self.degrees)
        log_proposal_ratio = self._log_proposal(position.u) - self._log_proposal(proposed)
        position, acceptance = self._accept_or_reject(posterior, position, proposed, log_proposal_ratio, rng)
        acceptances = [acceptance]

        if self.walks_always or self.sweeps % _SWEEPS_PER_WALK == 0:
            step = self.root @ rng.normal(size=len(position.u))
            proposed = position.u + self.walk_scale * step
            position, acceptance = self._accept_or_reject(
                posterior, position, proposed, log_proposal_ratio=0.0, rng=rng
            )
            acceptances.append(acceptance)

        if tune:
            self._learn(position.u, *acceptances)
        return position.evaluation, float(np.mean(acceptances))

    def _log_proposal(self, u: np.ndarray) -> float:
        """Return the log density of the independent proposal at u, up to a constant."""
        standardised = np.linalg.solve(self.root, u - self.centre)
        return -0.5 * (self.degrees + len(u)) * np.log1p(standardised @ standardised / self.degrees)

    def _accept_or_reject(
        self,
        posterior: HyperPosterior,
        position: _Position,
        proposed: np.ndarray,
        log_proposal_ratio: float,
        rng: np.random.Generator,
    ) -> tuple[_Position, float]:
        """Apply the Metropolis–Hastings rule to a proposed u. Return the next position and the acceptance probability.

        The target is the density of u, which is that of θ times the Jacobian. `log_proposal_ratio` is the log density
        of proposing the reverse move, less that of proposing this one.
        """
        if np.abs(proposed).max() >= REACH:
            return position, 0.0
        evaluation = posterior.evaluate(self.coordinates.theta(proposed[None])[0], near=position.evaluation)
        old_log_jacobian, new_log_jacobian = self.coordinates.log_jacobian(np.array([position.u, proposed]))
        correction = log_proposal_ratio + (new_log_jacobian - old_log_jacobian)
        probability = np.exp(min(0.0, evaluation.logp - position.evaluation.logp + correction))
        if rng.random() < probability:
            return _Position(evaluation, proposed), probability
        return position, probability

    def _learn(self, u: np.ndarray, independent_acceptance: float, walk_acceptance: float | None = None) -> None:
        """Adapt the proposals after a sweep that ended at u. The walk's scale takes a Robbins–Monro step."""
        self.history.append(u)
        self.independent_acceptances.append(independent_acceptance)
        if walk_acceptance is not None:
            surplus = walk_acceptance - _TARGET_WALK_ACCEPTANCE
            self.walk_scale *= np.exp(surplus / np.sqrt(_SCALE_DAMPING + len(self.history)))
        recent_acceptance = np.mean(self.independent_acceptances[-_ACCEPTANCE_WINDOW:])
        self.walks_always = bool(recent_acceptance < _GOOD_ACCEPTANCE)
        if len(self.history) % _SWEEPS_PER_ESTIMATE == 0:
            self._estimate_moments()

    def _estimate_moments(self) -> None:
        """Set the centre and the root from the chain's mean and covariance, shrunk toward a standard normal's."""
        dimension = len(self.centre)
        recent = np.array(self.history[len(self.history) // _BURN_IN_PARTS :])
        prior_weight = _PRIOR_DRAWS * dimension
        total_weight = len(recent) + prior_weight
        self.centre = recent.sum(axis=0) / total_weight
        scatter = (recent - self.centre).T @ (recent - self.centre)
        self.root = np.linalg.cholesky((scatter + prior_weight * np.eye(dimension)) / total_weight)
