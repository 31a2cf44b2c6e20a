"""Link functions, which relate a linear predictor η to the mean of a response. See also probability_links.py."""

import abc

import numpy as np
from scipy import special

from pymc_blocknngp.inference.prediction.mixture import Mixture
from pymc_blocknngp.process.numerics.exponentials import exponential
from pymc_blocknngp.regression.families.averaging import Rule
from pymc_blocknngp.regression.families.capping import log_moment
from pymc_blocknngp.regression.priors import PredictorScale

_LEAST_RESIDUAL_SHARE = 1e-3  # of a response's sd; a perfect linear fit would otherwise leave the priors no scale
_TAIL_SDS = 6.5  # the reach of the log link's rule, to either side of the mass of the first two moments
_LOG_NODES = 40


class Link(abc.ABC):
    """A link function. One that `is_multiplicative` makes the mean proportional to exp(offset)."""

    name: str
    is_linear = False
    is_multiplicative = False
    has_log_exposure = False  # whether an offset is the logarithm of an exposure or an effort

    @abc.abstractmethod
    def __call__(self, mean: np.ndarray) -> np.ndarray:
        """Return the predictor that gives this mean."""

    @abc.abstractmethod
    def inverse(self, eta: np.ndarray) -> np.ndarray:
        """Return the mean that this predictor gives."""

    @abc.abstractmethod
    def rule(self, predictor: Mixture, ceiling: np.ndarray) -> Rule:
        """Return a quadrature rule in η for each row, under which the inverse link has its true mean and variance."""

    def scale(self, y: np.ndarray, offset: np.ndarray | float, design: np.ndarray) -> PredictorScale:
        """Return what the responses, their offset and the fixed effects' design suggest for the default priors."""
        return PredictorScale()


class Identity(Link):
    name = "identity"
    is_linear = True

    def __call__(self, mean: np.ndarray) -> np.ndarray:
        return np.positive(mean)

    def inverse(self, eta: np.ndarray) -> np.ndarray:
        return np.positive(eta)

    def rule(self, predictor: Mixture, ceiling: np.ndarray) -> Rule:
        """Return two nodes, one sd to either side of the mean."""
        nodes = predictor.mean()[:, None] + predictor.sd()[:, None] * [-1, 1]
        return Rule(nodes, np.full((1, 2), 0.5))

    def scale(self, y: np.ndarray, offset: np.ndarray | float, design: np.ndarray) -> PredictorScale:
        """Return the mean and sd of the responses less their offset, and the sd of their least-squares residuals."""
        y = y - offset
        sd = y.std() or 1.0
        unit_columns = design / np.maximum(np.linalg.norm(design, axis=0), 1e-300)
        residuals = y - unit_columns @ np.linalg.lstsq(unit_columns, y)[0]
        residual_sd = max(float(np.sqrt(np.mean(residuals**2))), _LEAST_RESIDUAL_SHARE * sd)
        return PredictorScale(level=y.mean(), sd=sd, residual_sd=residual_sd)


class Log(Link):
    name = "log"
    is_multiplicative = True
    has_log_exposure = True

    def __call__(self, mean: np.ndarray) -> np.ndarray:
        return np.log(mean)

    def inverse(self, eta: np.ndarray) -> np.ndarray:
        return exponential(eta)

    def rule(self, predictor: Mixture, ceiling: np.ndarray) -> Rule:
        """Return evenly spaced nodes for the lognormal that has the first two moments of the capped exp(η).

        They are stretched to reach the upper tail, which holds a wide lognormal's variance.
        """
        log_mean = log_moment(predictor, ceiling, 1)[:, None]
        variance = np.clip(log_moment(predictor, ceiling, 2)[:, None] - 2 * log_mean, 0, 100)
        sd = np.sqrt(variance)
        scores = -_TAIL_SDS + (2 * _TAIL_SDS + 2 * sd) * np.linspace(0, 1, _LOG_NODES)
        return Rule(log_mean - variance / 2 + sd * scores, special.softmax(-(scores**2) / 2, axis=1))

    def scale(self, y: np.ndarray, offset: np.ndarray | float, design: np.ndarray) -> PredictorScale:
        return PredictorScale(level=np.log(y.mean()) - np.mean(offset))


IDENTITY = Identity()
LOG = Log()
