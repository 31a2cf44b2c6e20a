"""Families of counts that have no upper bound."""

import abc

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.inference.prediction.mixture import Mixture
from pymc_blocknngp.regression.families.averaging import SQUARE_ROOT, Rule, Transformation, hermite_rule
from pymc_blocknngp.regression.families.conditional_law import (
    Generator,
    Parameters,
    Trials,
    poisson_draws,
    shape_of_draws,
)
from pymc_blocknngp.regression.families.family import HALF_NORMAL_VARIATION, Family, Variables
from pymc_blocknngp.regression.families.likelihoods import (
    InflatedPoisson,
    LogNegativeBinomial,
    PositiveNegativeBinomial,
    observe_counts,
)
from pymc_blocknngp.regression.families.links import LOG
from pymc_blocknngp.regression.priors import Prior

_LEAST_PREDICTOR = -600  # a truncated count's probability of being positive would underflow below this


class CountFamily(Family):
    """A subclass gives a mass and a cumulative mass, which need only be right on the support."""

    is_count = True
    least_count = 0
    support = "whole numbers from 0 up"

    @abc.abstractmethod
    def log_mass(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        """Return log P(Y = y)."""

    @abc.abstractmethod
    def cumulative_mass(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        """Return P(Y ≤ y)."""

    def greatest_count(self, trials: Trials) -> Trials:
        """Return the upper end of the support."""
        return np.inf

    def supports(self, y: np.ndarray, trials: Trials) -> np.ndarray:
        return (y >= 0) & (y == np.round(y)) & (y <= self.greatest_count(trials))

    @np.errstate(all="ignore")
    def log_density(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        y = np.asarray(y, float)
        is_possible = self.supports(y, trials) & (y >= self.least_count)
        return np.where(is_possible, self.log_mass(y, eta, parameters, trials), -np.inf)

    @np.errstate(all="ignore")
    def cdf(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        y = np.floor(np.asarray(y, float))
        cdf = np.where(y >= self.greatest_count(trials), 1.0, self.cumulative_mass(y, eta, parameters, trials))
        return np.where(y < self.least_count, 0.0, cdf)


class Poisson(CountFamily):
    """Poisson counts with the mean exp(η)."""

    name = "poisson"
    link = LOG

    def observe(self, name: str, eta: Tensor, parameters: Variables, trials: Trials, observed: np.ndarray) -> Tensor:
        return observe_counts(pm.Poisson, name, pt.exp(eta), observed=observed)

    def moments(self, eta: np.ndarray, parameters: Parameters, trials: Trials) -> tuple[np.ndarray, np.ndarray]:
        mean = np.exp(eta)
        return mean, mean

    def log_mass(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        return y * eta - np.exp(eta) - special.gammaln(y + 1)

    def cumulative_mass(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        return special.gammaincc(y + 1, np.exp(eta))

    def simulate(self, rng: Generator, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        return poisson_draws(rng, np.exp(eta), shape_of_draws(eta, parameters, trials))


class ZeroInflatedPoisson(Poisson):
    """A Poisson count with the probability psi, and otherwise zero."""

    name = "zero_inflated_poisson"
    parameters = ("psi",)
    mean_needs_parameters = True

    def priors(self, y: np.ndarray, residual_sd: float) -> dict[str, Prior]:
        return {"psi": Prior("Beta", {"alpha": 1.0, "beta": 1.0})}

    def parameter_scales(self) -> dict[str, Transformation]:
        return {"psi": SQUARE_ROOT}

    def observe(self, name: str, eta: Tensor, parameters: Variables, trials: Trials, observed: np.ndarray) -> Tensor:
        return observe_counts(InflatedPoisson, name, eta, parameters["psi"], observed=observed)

    def moments(self, eta: np.ndarray, parameters: Parameters, trials: Trials) -> tuple[np.ndarray, np.ndarray]:
        psi = parameters["psi"]
        mean = psi * np.exp(eta)
        return mean, mean * (1 + (1 - psi) * np.exp(eta))

    def log_mass(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        psi = parameters["psi"]
        if_counted = np.log(psi) + super().log_mass(y, eta, parameters, trials)
        return np.where(y == 0, np.logaddexp(np.log1p(-psi), if_counted), if_counted)

    def cumulative_mass(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        psi = parameters["psi"]
        return 1 - psi + psi * super().cumulative_mass(y, eta, parameters, trials)

    def simulate(self, rng: Generator, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        counts = super().simulate(rng, eta, parameters, trials)
        is_counted = rng.random(shape_of_draws(eta, parameters, trials)) < parameters["psi"]
        return counts * is_counted


def _log_probability_of_zero(eta: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Return −α log(1 + μ / α), for the negative binomial with the mean μ = exp(η)."""
    return -(alpha * np.logaddexp(0, eta - np.log(alpha)))


def _probability_of_positive(eta: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Return 1 − P(0) for the negative binomial, without cancellation."""
    return -np.expm1(_log_probability_of_zero(eta, alpha))


class NegativeBinomial(CountFamily):
    """Counts with the mean μ = exp(η) and the variance μ + μ² / alpha."""

    name = "negative_binomial"
    link = LOG
    parameters = ("alpha",)
    dispersion = "alpha"

    def priors(self, y: np.ndarray, residual_sd: float) -> dict[str, Prior]:
        return {"alpha": HALF_NORMAL_VARIATION}

    def observe(self, name: str, eta: Tensor, parameters: Variables, trials: Trials, observed: np.ndarray) -> Tensor:
        return observe_counts(LogNegativeBinomial, name, eta, parameters["alpha"], observed=observed)

    def moments(self, eta: np.ndarray, parameters: Parameters, trials: Trials) -> tuple[np.ndarray, np.ndarray]:
        mean = np.exp(eta)
        return mean, mean + mean**2 / parameters["alpha"]

    def log_mass(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        alpha = parameters["alpha"]
        log_coefficient = -np.log(y + alpha) - special.betaln(alpha, y + 1)
        return log_coefficient - y * np.logaddexp(0, np.log(alpha) - eta) + _log_probability_of_zero(eta, alpha)

    def cumulative_mass(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        alpha = parameters["alpha"]
        return special.betainc(alpha, y + 1, special.expit(np.log(alpha) - eta))

    def simulate(self, rng: Generator, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        """Draw a Poisson count whose mean is Gamma distributed."""
        size = shape_of_draws(eta, parameters, trials)
        alpha = parameters["alpha"]
        return poisson_draws(rng, np.exp(eta) * (rng.standard_gamma(alpha, size) / alpha), size)


class TruncatedNegativeBinomial(NegativeBinomial):
    """The negative binomial given that it is not zero, which is the positive part of a hurdle."""

    name = "truncated_negative_binomial"
    least_count = 1
    mean_needs_parameters = True

    def predictor_rule(self, predictor: Mixture, ceiling: np.ndarray) -> Rule:
        """Return a general rule, since the link's own is exact only for polynomials in exp(η)."""
        return hermite_rule(predictor, ceiling)

    def observe(self, name: str, eta: Tensor, parameters: Variables, trials: Trials, observed: np.ndarray) -> Tensor:
        return observe_counts(PositiveNegativeBinomial, name, eta, parameters["alpha"], observed=observed)

    def moments(self, eta: np.ndarray, parameters: Parameters, trials: Trials) -> tuple[np.ndarray, np.ndarray]:
        alpha = parameters["alpha"]
        eta = np.maximum(eta, _LEAST_PREDICTOR)
        untruncated_mean = np.exp(eta)
        mean = untruncated_mean / _probability_of_positive(eta, alpha)
        variance_over_mean = 1 + untruncated_mean / alpha - mean * np.exp(_log_probability_of_zero(eta, alpha))
        return mean, mean * np.maximum(variance_over_mean, 0)

    def log_mass(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        eta = np.maximum(eta, _LEAST_PREDICTOR)
        return super().log_mass(y, eta, parameters, trials) - np.log(_probability_of_positive(eta, parameters["alpha"]))

    def cumulative_mass(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        """Work from whichever tail does not cancel."""
        alpha = parameters["alpha"]
        eta = np.maximum(eta, _LEAST_PREDICTOR)
        positive = _probability_of_positive(eta, alpha)
        above = special.betainc(y + 1, alpha, special.expit(eta - np.log(alpha))) / positive
        with_zero = super().cumulative_mass(y, eta, parameters, trials)
        up_to = (with_zero - np.exp(_log_probability_of_zero(eta, alpha))) / positive
        return np.where(positive < 0.5, 1 - above, up_to)

    def simulate(self, rng: Generator, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        """See the count as the events of a Gamma–Poisson process, and draw the first one's time and then the rest.

        Time runs from 0 to μ / alpha. `PositiveNegativeBinomialRV` does the same in PyTensor.
        """
        size = shape_of_draws(eta, parameters, trials)
        alpha = parameters["alpha"]
        first_time = np.expm1(-np.log1p(-rng.random(size) * _probability_of_positive(eta, alpha)) / alpha)
        time_left = np.maximum(np.exp(eta) / alpha - first_time, 0)
        expected_rest = rng.standard_gamma(alpha + 1, size) * time_left / (1 + first_time)
        return 1 + poisson_draws(rng, expected_rest, size)
