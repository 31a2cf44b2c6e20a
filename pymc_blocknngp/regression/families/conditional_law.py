"""The distribution of one observation, given its linear predictor: the part of a family that is mathematics."""

import abc
from collections.abc import Mapping, Sequence

import numpy as np

from pymc_blocknngp.inference.prediction.mixture import Mixture
from pymc_blocknngp.process.numerics.points import SharedPoints
from pymc_blocknngp.regression.families.averaging import LOGARITHM, Rule, Transformation
from pymc_blocknngp.regression.families.links import Link

Parameters = Mapping[str, np.ndarray]  # a family's own, by name
Trials = np.ndarray | float
Generator = np.random.Generator | SharedPoints  # a simulation may use only the methods that both have
_LARGEST_POISSON_MEAN = 1e18  # NumPy refuses more


class ConditionalLaw(abc.ABC):
    """All methods work on NumPy arrays that broadcast together. `eta` is the linear predictor."""

    link: Link
    parameters: tuple[str, ...] = ()
    is_count = False
    has_trials = False
    mean_needs_parameters = False  # if it does not, the mean for one trial is the inverse link
    cdf_nodes = (4, 5)  # of the rule over the parameters' draws; see `parameter_rule`

    @abc.abstractmethod
    def moments(self, eta: np.ndarray, parameters: Parameters, trials: Trials) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the variance."""

    @abc.abstractmethod
    def log_density(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        """Return the log density, or the log probability where y has one."""

    @abc.abstractmethod
    def cdf(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        """Return P(Y ≤ y)."""

    @abc.abstractmethod
    def simulate(self, rng: Generator, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        """Return an independent observation for each entry of `shape_of_draws`."""

    def expected(self, predictors: Sequence[np.ndarray], parameters: Parameters) -> np.ndarray:
        """Return E[y] for one trial, from the values of each of the family's linear predictors."""
        if self.mean_needs_parameters:
            return self.moments(predictors[0], parameters, 1)[0]
        return self.link.inverse(predictors[0])

    def has_mass_at(self, y: np.ndarray) -> np.ndarray:
        """Return where `log_density` is a log probability. A positive measurement that can be 0 has one there."""
        return np.full(len(y), self.is_count) | ((y == 0) & self.link.is_multiplicative)

    def predictor_rule(self, predictor: Mixture, ceiling: np.ndarray) -> Rule:
        """Return a quadrature rule in η that is good for `moments`."""
        return self.link.rule(predictor, ceiling)

    def parameter_scales(self) -> dict[str, Transformation]:
        """Return the scale on which each parameter's draws are replaced by a quadrature rule."""
        return dict.fromkeys(self.parameters, LOGARITHM)


def shape_of_draws(eta: np.ndarray, parameters: Parameters, trials: Trials) -> tuple[int, ...]:
    """Return the shape to which a simulation's arguments broadcast."""
    return np.broadcast(eta, trials, *parameters.values()).shape


def poisson_draws(rng: Generator, mean: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """Return Poisson draws, with any vast mean lowered to what NumPy accepts."""
    return np.asarray(rng.poisson(np.minimum(mean, _LARGEST_POISSON_MEAN), size))
