"""Families whose mean is a probability: shares, presences, and successes out of trials."""

import copy

import numpy as np
import pymc as pm
from scipy import special, stats

from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.regression.families.conditional_law import Generator, Parameters, Trials, shape_of_draws
from pymc_blocknngp.regression.families.counts import CountFamily
from pymc_blocknngp.regression.families.family import HALF_NORMAL_VARIATION, Family, Variables
from pymc_blocknngp.regression.families.likelihoods import LogitBeta, LogitBetaBinomial, LogitBinomial, observe_counts
from pymc_blocknngp.regression.families.predictive import Predictive
from pymc_blocknngp.regression.families.probability_links import CLOGLOG, LOGIT, PROBIT, ProbabilityLink
from pymc_blocknngp.regression.priors import Prior

_LARGEST_LOGIT = 600  # beyond this a Beta distribution's shape would be exactly 0, which is refused
_NEGLIGIBLE = 1e-17  # the share of a sum under which further masses no longer change it


def _beta_shapes(eta: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the two shapes of the Beta distribution with the mean expit(η), which add up to the precision."""
    eta = np.clip(eta, -_LARGEST_LOGIT, _LARGEST_LOGIT)
    return precision * special.expit(eta), precision * special.expit(-eta)


def _log_choose(n: Trials, k: np.ndarray) -> np.ndarray:
    """Return the logarithm of the binomial coefficient."""
    return -np.log1p(n) - special.betaln(n - k + 1, k + 1)


class Beta(Family):
    """A share with the mean p = expit(η) and the variance p (1 − p) / (1 + precision)."""

    name = "beta"
    link = LOGIT
    parameters = ("precision",)
    dispersion = "precision"
    support = "numbers strictly between 0 and 1"

    def supports(self, y: np.ndarray, trials: Trials) -> np.ndarray:
        return (y > 0) & (y < 1)

    def priors(self, y: np.ndarray, residual_sd: float) -> dict[str, Prior]:
        return {"precision": HALF_NORMAL_VARIATION}

    def observe(self, name: str, eta: Tensor, parameters: Variables, trials: Trials, observed: np.ndarray) -> Tensor:
        return LogitBeta(name, eta, parameters["precision"], observed=observed)

    def moments(self, eta: np.ndarray, parameters: Parameters, trials: Trials) -> tuple[np.ndarray, np.ndarray]:
        mean = special.expit(eta)
        return mean, mean * special.expit(-eta) / (1 + parameters["precision"])

    def log_density(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        return stats.beta.logpdf(y, *_beta_shapes(eta, parameters["precision"]))

    def cdf(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        return special.betainc(*_beta_shapes(eta, parameters["precision"]), np.clip(y, 0, 1))

    def simulate(self, rng: Generator, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        return rng.beta(*_beta_shapes(eta, parameters["precision"]), shape_of_draws(eta, parameters, trials))


class Binomial(CountFamily):
    """Successes out of independent trials, each with the probability that the link gives."""

    name = "binomial"
    link: ProbabilityLink = LOGIT
    has_trials = True
    support = "whole numbers from 0 to the number of trials"

    def other_links(self) -> list[Family]:
        families: list[Family] = []
        for link in (PROBIT, CLOGLOG):
            family = copy.copy(self)
            family.link = link
            families.append(family)
        return families

    def greatest_count(self, trials: Trials) -> Trials:
        return trials

    def observe(self, name: str, eta: Tensor, parameters: Variables, trials: Trials, observed: np.ndarray) -> Tensor:
        return observe_counts(LogitBinomial, name, trials, self.link.symbolic_log_odds(eta), observed=observed)

    def moments(self, eta: np.ndarray, parameters: Parameters, trials: Trials) -> tuple[np.ndarray, np.ndarray]:
        log_odds = self.link.log_odds(eta)
        mean = trials * special.expit(log_odds)
        return mean, mean * special.expit(-log_odds)

    def log_mass(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        log_odds = self.link.log_odds(eta)
        return _log_choose(trials, y) + y * special.log_expit(log_odds) + (trials - y) * special.log_expit(-log_odds)

    def cumulative_mass(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        return special.betainc(trials - y, y + 1, special.expit(-self.link.log_odds(eta)))

    def simulate(self, rng: Generator, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        return rng.binomial(np.asarray(trials, np.int64), self.link.inverse(eta))


class BernoulliPredictive(Predictive):
    """A new observation is 1 with the probability `mean`, so its tails need no simulation."""

    def _response_tails(self, levels: np.ndarray, threshold: np.ndarray | None, mean: np.ndarray) -> list[np.ndarray]:
        tails = [np.where(1 - mean < level, 1.0, 0.0) for level in levels]
        if threshold is not None:
            tails.append(np.where(threshold < 0, 1 - mean, 0) + np.where(threshold < 1, mean, 0))
        return tails


class Bernoulli(Binomial):
    """One trial."""

    name = "bernoulli"
    has_trials = False
    support = "0 or 1"
    predictive_class = BernoulliPredictive

    def observe(self, name: str, eta: Tensor, parameters: Variables, trials: Trials, observed: np.ndarray) -> Tensor:
        return pm.Bernoulli(name, logit_p=self.link.symbolic_log_odds(eta), observed=observed)


def _beta_binomial_log_mass(k: np.ndarray, n: Trials, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the log probability of k successes in n trials, whose probability is Beta(a, b)."""
    return _log_choose(n, k) + special.betaln(k + a, n - k + b) - special.betaln(a, b)


def _beta_binomial_lower_tail(k: np.ndarray, n: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the sum of those probabilities from k down to 0, each from the one before. All four are vectors."""
    total = np.zeros(len(k))
    rows = np.flatnonzero((k >= 0) & (k < n))
    k, n, a, b = (vector[rows] for vector in (k, n, a, b))
    log_mass = _beta_binomial_log_mass(k, n, a, b)
    while len(rows):
        mass = np.exp(log_mass)
        total[rows] += mass
        log_mass = log_mass + np.log(k * (n - k + b) / ((n - k + 1) * (k - 1 + a)))
        may_matter = (a < 1) | (mass > _NEGLIGIBLE * total[rows])  # if a < 1, the masses rise again toward 0
        is_unfinished = (k > 0) & may_matter
        if not is_unfinished.all():
            rows, log_mass, k, n, a, b = (vector[is_unfinished] for vector in (rows, log_mass, k, n, a, b))
        k = k - 1
    return total


class BetaBinomial(Binomial):
    """Successes out of trials that share a probability, which has the distribution of the `Beta` family."""

    name = "beta_binomial"
    parameters = ("precision",)
    dispersion = "precision"

    def priors(self, y: np.ndarray, residual_sd: float) -> dict[str, Prior]:
        return {"precision": HALF_NORMAL_VARIATION}

    def observe(self, name: str, eta: Tensor, parameters: Variables, trials: Trials, observed: np.ndarray) -> Tensor:
        log_odds = self.link.symbolic_log_odds(eta)
        return observe_counts(LogitBetaBinomial, name, trials, log_odds, parameters["precision"], observed=observed)

    def moments(self, eta: np.ndarray, parameters: Parameters, trials: Trials) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = super().moments(eta, parameters, trials)
        overdispersion = (parameters["precision"] + trials) / (parameters["precision"] + 1)
        return mean, variance * overdispersion

    def _shapes(self, eta: np.ndarray, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
        return _beta_shapes(self.link.log_odds(eta), parameters["precision"])

    def log_mass(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        return _beta_binomial_log_mass(y, trials, *self._shapes(eta, parameters))

    def cumulative_mass(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        """Add up the masses on the side of y that is away from the mean. Above it, count the failures instead."""
        arrays = np.broadcast_arrays(y, trials, *self._shapes(eta, parameters))
        y, n, a, b = (np.array(array, float).ravel() for array in arrays)
        is_upper = y + 0.5 > n * a / (a + b)
        count = np.where(is_upper, n - y - 1, y)
        tail = _beta_binomial_lower_tail(count, n, np.where(is_upper, b, a), np.where(is_upper, a, b))
        return np.clip(np.where(is_upper, 1 - tail, tail), 0, 1).reshape(arrays[0].shape)

    def simulate(self, rng: Generator, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        probability = rng.beta(*self._shapes(eta, parameters), shape_of_draws(eta, parameters, trials))
        return rng.binomial(np.asarray(trials, np.int64), probability)
