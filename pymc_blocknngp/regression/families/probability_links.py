"""The links for a probability p: logit, probit and complementary log-log.

The families' formulas take the log odds, which each link computes without rounding p to 0 or 1.
"""

import abc

import numpy as np
import pytensor.tensor as pt
from scipy import special

from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.inference.prediction.mixture import Mixture
from pymc_blocknngp.regression.families.averaging import Rule, logistic_moments
from pymc_blocknngp.regression.families.links import Link
from pymc_blocknngp.regression.priors import PredictorScale

# Under cloglog, p is exp(η) to thirteen digits below the first of these predictors, and is 1 above the second.
_CLOGLOG_RANGE = (-30.0, 4.0)
_LARGEST_LOG_COUNT = 700.0  # exp would overflow above this


class ProbabilityLink(Link):
    """A link whose inverse is a probability."""

    @abc.abstractmethod
    def log_odds(self, eta: np.ndarray) -> np.ndarray:
        """Return log(p / (1 − p))."""

    @abc.abstractmethod
    def symbolic_log_odds(self, eta: Tensor) -> Tensor:
        """Return `log_odds` as a graph, which has three stable derivatives."""

    def inverse(self, eta: np.ndarray) -> np.ndarray:
        return special.expit(self.log_odds(eta))

    def moments(self, predictor: Mixture) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and variance of p at each row."""
        return logistic_moments(predictor, self.log_odds)

    def rule(self, predictor: Mixture, ceiling: np.ndarray) -> Rule:
        """Return two nodes. Each moves the mean probability by the same share of its way to 0 or to 1."""
        mean, variance = self.moments(predictor)
        share = np.sqrt(np.minimum(variance / np.maximum(mean * (1 - mean), 1e-300), 1))
        probabilities = np.column_stack([mean * (1 - share), mean + share * (1 - mean)])
        return Rule(self(np.clip(probabilities, 0, 1)), np.column_stack([1 - mean, mean]))


class Logit(ProbabilityLink):
    name = "logit"

    def __call__(self, mean: np.ndarray) -> np.ndarray:
        return special.logit(mean)

    def log_odds(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def symbolic_log_odds(self, eta: Tensor) -> Tensor:
        return eta

    def moments(self, predictor: Mixture) -> tuple[np.ndarray, np.ndarray]:
        return logistic_moments(predictor)


class Probit(ProbabilityLink):
    """p = Φ(η), the standard normal distribution function."""

    name = "probit"

    def __call__(self, mean: np.ndarray) -> np.ndarray:
        return special.ndtri(mean)

    def log_odds(self, eta: np.ndarray) -> np.ndarray:
        return special.log_ndtr(eta) - special.log_ndtr(-eta)

    def symbolic_log_odds(self, eta: Tensor) -> Tensor:
        """Work from the smaller tail, erfc(x) / 2 = erfcx(x) exp(−x²) / 2 at x = |η| / √2, which may underflow."""
        sign = pt.switch(eta < 0, -1.0, 1.0)  # unlike that of abs, the derivative is then right at zero too
        x = sign * eta / np.sqrt(2)
        log_smaller_tail = pt.log(pt.erfcx(x) / 2) - x**2
        return sign * (pt.log1p(-pt.erfc(x) / 2) - log_smaller_tail)

    def symbolic_log_success(self, eta: Tensor) -> Tensor:
        """Return log Φ(η) as a graph."""
        return -pt.softplus(-self.symbolic_log_odds(eta))


class ComplementaryLogLog(ProbabilityLink):
    """p = 1 − exp(−exp(η)): the chance that a Poisson count with the mean exp(η) is not zero."""

    name = "cloglog"
    has_log_exposure = True

    @np.errstate(divide="ignore")
    def __call__(self, mean: np.ndarray) -> np.ndarray:
        return np.log(-np.log1p(-mean))

    def log_success(self, eta: np.ndarray) -> np.ndarray:
        """Return log p."""
        least, greatest = _CLOGLOG_RANGE
        return np.log(-np.expm1(-np.exp(np.clip(eta, least, greatest)))) + np.minimum(eta - least, 0)

    def log_failure(self, eta: np.ndarray) -> np.ndarray:
        """Return log(1 − p)."""
        return -np.exp(np.minimum(eta, _LARGEST_LOG_COUNT))

    def log_odds(self, eta: np.ndarray) -> np.ndarray:
        return self.log_success(eta) - self.log_failure(eta)

    def symbolic_log_success(self, eta: Tensor) -> Tensor:
        """Return `log_success` as a graph."""
        least, greatest = _CLOGLOG_RANGE
        return pt.log1mexp(-pt.exp(pt.clip(eta, least, greatest))) + pt.minimum(eta - least, 0)

    def symbolic_log_odds(self, eta: Tensor) -> Tensor:
        return self.symbolic_log_success(eta) + pt.exp(eta)

    def scale(self, y: np.ndarray, offset: np.ndarray | float, design: np.ndarray) -> PredictorScale:
        """Return the level that undoes the unit of the effort."""
        return PredictorScale(level=-float(np.mean(offset)))


LOGIT = Logit()
PROBIT = Probit()
CLOGLOG = ComplementaryLogLog()
