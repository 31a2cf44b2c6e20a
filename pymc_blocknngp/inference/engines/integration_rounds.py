"""Where INLA evaluates the hyperparameters' density, and when it has enough points.

Points are added in rounds. A round's error says how badly the surrogate predicted the log density at its points before
it saw them. There is one kind of round for few hyperparameters, and another for many. Throughout, d is their number.
Points are in the coordinates u of coordinates.py. D is the log density at the mode less that at a point.
"""

from typing import Protocol

import numpy as np

from pymc_blocknngp.inference.engines.coordinates import Coordinates
from pymc_blocknngp.inference.engines.hyperposterior import HyperPosterior
from pymc_blocknngp.inference.engines.importance_resampling import ImportanceProposal, importance_resample
from pymc_blocknngp.inference.engines.surrogate import Surrogate
from pymc_blocknngp.inference.marginal.interface import COSTLY_EVALUATION
from pymc_blocknngp.process.distribution.clustering import WIDE_POSTERIOR

# The number of hyperparameters from which the points bring gradients too, which cost little more and say d times as
# much. It takes twice this number if the gradients are noisy.
WITH_GRADIENTS = 6
# The budget, in about seconds, for the integration points, beyond a least number for each hyperparameter.
INTEGRATION = 3.0
# The budget for them once the interpolant is so close that more points move no summary by 0.05 sds.
POLISHING = 0.3
# The most times that the `INTEGRATION` budget is spent while the error stays large.
_MOST_OVERSPENDING = 2.5
# Python's share of the cost of an evaluation: of an exact one, and of one in which Newton's steps multiply it.
_EXACT_OVERHEAD = 1e-3
_NEWTON_OVERHEAD = 1e-2

# Two rounds in a row with an error under this end the integration.
_GOOD_ERROR = 0.03
# An error under this ends it once the small budget, `POLISHING`, is spent.
_CLOSE_ERROR = 0.08
# An error under this ends it once the large budget, `INTEGRATION`, is spent, or at once if the points bring gradients.
_FAIR_ERROR = 0.15
# This takes the place of the fair error if the points are costly and bring gradients, which then take out most of the
# error that they showed. It also does if random probes have left the mode a little off.
_ROUGH_ERROR = 0.25
# The error from which there is a warning, for up to so many hyperparameters.
_POOR_ERROR = 0.4
_POOR_ERROR_DIMENSION = 5
# The most that one point's miss in log density counts for in an error.
GREATEST_MISS = 3

# The number of candidates among which a round without gradients chooses, and how much wider than the proposal they lie.
_CANDIDATES = 1024
_CANDIDATE_WIDENING = 1.5

# The number of rounds with gradients, which is doubled while the error is poor.
_MOST_ROUNDS = 5
# The number of partial derivatives after which they stop, which bounds the interpolant's matrix.
_MOST_DERIVATIVES = 4000
# Such a round has so many points more than there are hyperparameters, up to a limit.
_EXTRA_POINTS = 6
_MOST_POINTS_IN_ROUND = 30
# The share by which its points are moved outward from the centre of the proposal.
_OUTWARD_SHARE = 0.1


def is_poor(error: float, dimension: int) -> bool:
    """Say whether an error in the log density deserves a warning. The errors of many directions add up."""
    return error > _POOR_ERROR * max(1, dimension / _POOR_ERROR_DIMENSION) ** 0.5


class Rounds(Protocol):
    """A rule for adding points to the surrogate."""

    uses_gradients: bool

    def is_enough(self, surrogate: Surrogate, errors: list[float]) -> bool:
        """Say whether the surrogate's points will do, given the error of each round so far."""

    def next_points(self, surrogate: Surrogate, proposal: ImportanceProposal, rng: np.random.Generator) -> np.ndarray:
        """Return the values of u for another round, a row each."""

    def error(self, predicted: np.ndarray, actual: np.ndarray) -> float:
        """Return a round's error, from the predicted and the actual D at its points."""


def rounds_for(posterior: HyperPosterior, coordinates: Coordinates) -> Rounds:
    """Choose the kind of round that suits the number of hyperparameters."""
    dimension = len(coordinates.root)
    least_for_gradients = 2 * WITH_GRADIENTS if posterior.has_noisy_gradient else WITH_GRADIENTS
    if dimension >= least_for_gradients:
        return _GradientRounds(dimension, is_costly=posterior.marginal.cost > COSTLY_EVALUATION)
    is_narrow = np.abs(coordinates.root).max() < WIDE_POSTERIOR
    return _ValueRounds(posterior, dimension, is_narrow)


class _ValueRounds:
    """Rounds for few hyperparameters, which evaluate the density where the surrogate is least sure."""

    uses_gradients = False

    def __init__(self, posterior: HyperPosterior, dimension: int, is_narrow: bool) -> None:
        marginal = posterior.marginal
        overhead = _EXACT_OVERHEAD if marginal.exact else _NEWTON_OVERHEAD
        self.dimension = dimension
        self.is_narrow = is_narrow
        self.point_cost = marginal.cost + overhead
        self.fair_error = _ROUGH_ERROR if posterior.has_noisy_gradient else _FAIR_ERROR

    def is_enough(self, surrogate: Surrogate, errors: list[float]) -> bool:
        """Say whether the points will do. The larger the latest error, the more it is worth spending.

        One close round is enough only if the posterior is narrow. A wide one has bends that a round of points can miss.
        """
        if not errors:
            return False
        if len(errors) >= 2 and max(errors[-2:]) < _GOOD_ERROR:
            return True
        n_points = len(surrogate.points)
        if self.is_narrow and errors[-1] < _CLOSE_ERROR and n_points >= self._affordable_points(POLISHING):
            return True
        if is_poor(errors[-1], self.dimension) and n_points < self._greatest_points():
            return False  # the warning would send the user to MCMC, which costs far more than these points
        overspending = float(np.clip((errors[-1] / self.fair_error) ** 2, 1, _MOST_OVERSPENDING))
        return n_points >= self._affordable_points(INTEGRATION) * overspending

    def _affordable_points(self, budget: float) -> float:
        """Return the number of points that a budget buys, between a least and a greatest that grow with d."""
        least = 4 * self.dimension + 2
        return float(np.clip(budget / self.point_cost, least, self._greatest_points()))

    def _greatest_points(self) -> int:
        return 35 * self.dimension + 15

    def next_points(self, surrogate: Surrogate, proposal: ImportanceProposal, rng: np.random.Generator) -> np.ndarray:
        """Return the most useful of many candidates: d + 1 of them, and one more for every eight points so far."""
        wider = proposal._replace(root=_CANDIDATE_WIDENING * proposal.root)
        candidates, _ = wider.sample(_CANDIDATES, rng)
        return surrogate.most_useful(candidates, count=self.dimension + 1 + len(surrogate.points) // 8)

    def error(self, predicted: np.ndarray, actual: np.ndarray) -> float:
        """Return the root mean square miss. It fades beyond D = d/2, which is the mean of D for a Gaussian."""
        depths = np.minimum(predicted, actual) - self.dimension / 2
        return _faded_error(actual - predicted, depths)


class _GradientRounds:
    """Rounds for many hyperparameters. No design covers the bulk then, so the points are draws, and bring gradients."""

    uses_gradients = True

    def __init__(self, dimension: int, is_costly: bool) -> None:
        self.dimension = dimension
        self.fair_error = _ROUGH_ERROR if is_costly else _FAIR_ERROR

    def is_enough(self, surrogate: Surrogate, errors: list[float]) -> bool:
        """Say whether the rounds so far will do. There may be twice as many while the latest one's error is poor."""
        if not errors:
            return False
        most_rounds = 2 * _MOST_ROUNDS if is_poor(errors[-1], self.dimension) else _MOST_ROUNDS
        n_derivatives = surrogate.gradient_points.size
        return errors[-1] < self.fair_error or len(errors) >= most_rounds or n_derivatives > _MOST_DERIVATIVES

    def next_points(self, surrogate: Surrogate, proposal: ImportanceProposal, rng: np.random.Generator) -> np.ndarray:
        """Return draws from the surrogate, moved a little outward."""
        count = min(self.dimension + _EXTRA_POINTS, _MOST_POINTS_IN_ROUND)
        draws, _ = importance_resample(surrogate, proposal, count, rng)
        return draws + _OUTWARD_SHARE * (draws - proposal.centre)

    def error(self, predicted: np.ndarray, actual: np.ndarray) -> float:
        """Return the root mean square miss. It fades beyond D = d/2 + √d, which takes in most of a Gaussian's draws."""
        depths = np.minimum(predicted, actual) - self.dimension / 2 - np.sqrt(self.dimension)
        return _faded_error(actual - predicted, depths)


def _faded_error(misses: np.ndarray, depths: np.ndarray) -> float:
    """Return the root mean square of the misses. One at a positive depth under the bulk is scaled by exp(−depth/2)."""
    relevance = np.exp(-0.5 * np.maximum(depths, 0))
    faded = relevance * np.clip(misses, -GREATEST_MISS, GREATEST_MISS)
    return float(np.sqrt(np.mean(faded**2)))
