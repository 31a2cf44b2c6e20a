"""Hurdle families: two responses, presence and the positive values, and the rule that combines them."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.inference.prediction.mixture import Mixture
from pymc_blocknngp.notices import warn
from pymc_blocknngp.regression.families.averaging import (
    ParameterRule,
    Rule,
    Transformation,
    logistic_moments,
)
from pymc_blocknngp.regression.families.conditional_law import (
    Generator,
    Parameters,
    Trials,
)
from pymc_blocknngp.regression.families.family import MEAN, Family, Observations, Variables
from pymc_blocknngp.regression.families.predictive import Predictive
from pymc_blocknngp.regression.families.proportions import Bernoulli
from pymc_blocknngp.regression.priors import Prior

PRESENCE = "presence"


class HurdlePredictive(Predictive):
    """y is zero, or with the probability expit(second predictor) a draw from the positive part."""

    @property
    def presence(self) -> Mixture:
        return self.predictors[1]

    def on_link_scale(self) -> np.ndarray:
        return np.log(self.expected())

    def _moments(self, scale: str, rule: ParameterRule) -> tuple[np.ndarray, np.ndarray]:
        """Return the moments of a product of two independent variables: the positive part, and presence."""
        mean, variance = super()._moments(scale, rule)
        probability, presence_variance = logistic_moments(self.presence)
        if scale == "response":
            presence_variance = probability * (1 - probability)
        return probability * mean, (presence_variance + probability**2) * variance + presence_variance * mean**2

    def _response_tails(self, levels: np.ndarray, threshold: np.ndarray | None, mean: np.ndarray) -> list[np.ndarray]:
        return self._simulated_tails(levels, threshold, logistic_moments(self.presence)[0])

    @np.errstate(divide="ignore")
    def _log_density(self, y: np.ndarray, rule: ParameterRule) -> np.ndarray:
        if_positive = super()._log_density(y, rule)
        signs = np.where(y[:, None] == 0, -1, 1)
        logit_of_outcome = self.presence._replace(means=signs * self.presence.means)
        return np.log(logistic_moments(logit_of_outcome)[0]) + np.where(y == 0, 0, if_positive)

    def _cdf(self, y: np.ndarray, rule: ParameterRule) -> list[np.ndarray]:
        """Return P(Y < y) and P(Y ≤ y): the positive part's, mixed with a mass at zero."""
        below, up_to = super()._cdf(y, rule)
        probability = logistic_moments(self.presence)[0]
        return [(1 - probability) * (y > 0) + probability * below, (1 - probability) * (y >= 0) + probability * up_to]


class Hurdle(Family):
    """A Bernoulli presence, and a `positive` family for the rows where the response is not zero.

    The methods that take one predictor, such as `moments` and `simulate`, are those of the positive part, so that
    its predictive distribution can use them. The model is built from the two families that `observations` names.
    """

    predictors = (MEAN, PRESENCE)
    predictive_class: type[Predictive] = HurdlePredictive

    def __init__(self, name: str, positive: Family) -> None:
        self.name = name
        self.positive = positive
        self.link = positive.link
        self.has_knee = positive.has_knee
        self.parameters = positive.parameters
        self.dispersion = positive.dispersion
        self.is_count = positive.is_count
        self.mean_needs_parameters = positive.mean_needs_parameters
        self.support = positive.support if positive.is_count else "numbers from 0 up"

    def with_knee(self) -> Family:
        return Hurdle(self.name, self.positive.with_knee())

    def supports(self, y: np.ndarray, trials: Trials) -> np.ndarray:
        return (y == 0) | self.positive.supports(y, trials)

    def observations(self, y: np.ndarray) -> list[Observations]:
        is_present = y > 0
        return [
            Observations((MEAN,), self.positive, np.flatnonzero(is_present), y[is_present]),
            Observations((PRESENCE,), Bernoulli(), np.arange(len(y)), is_present.astype(float)),
        ]

    def expected(self, predictors: Sequence[np.ndarray], parameters: Parameters) -> np.ndarray:
        eta, presence_logit = predictors
        return self.positive.expected([eta], parameters) * special.expit(presence_logit)

    def new_observations(
        self, rng: np.random.Generator, predictors: Sequence[np.ndarray], parameters: Parameters, trials: Trials
    ) -> np.ndarray:
        eta, presence_logit = np.broadcast_arrays(*predictors)
        if_present = self.positive.simulate(rng, eta, parameters, trials)
        is_present = rng.random(np.shape(if_present)) < special.expit(presence_logit)
        return np.where(is_present, if_present, 0)

    def check_response(self, y: np.ndarray, label: str) -> None:
        fault = f"a hurdle needs zeros and positive values, but the response '{label}' has"
        if y.all():
            raise ValueError(f"{fault} no zeros; use a family with no hurdle")
        if not y.any():
            raise ValueError(f"{fault} only zeros, so there is nothing to fit")

    def check_spread(self, y: np.ndarray, label: str, has_fields: bool) -> None:
        """Object to equal positive values. They send the dispersion to zero, and a field then has no mode."""
        positive = y[y > 0]
        if self.is_count or len(positive) < 2 or np.ptp(positive):
            return
        message = (
            f"all the positive values of the response '{label}' are {positive[0]:g}, so their spread cannot be "
            'estimated. Model presence alone, with family="bernoulli"'
        )
        if has_fields:
            raise ValueError(message)
        warn(message)

    def is_informative(self, y: np.ndarray) -> bool:
        return super().is_informative(y) and not y.all()

    def priors(self, y: np.ndarray, residual_sd: float) -> dict[str, Prior]:
        return self.positive.priors(y, residual_sd)

    def parameter_scales(self) -> dict[str, Transformation]:
        return self.positive.parameter_scales()

    def predictor_rule(self, predictor: Mixture, ceiling: np.ndarray) -> Rule:
        return self.positive.predictor_rule(predictor, ceiling)

    def observe(self, name: str, eta: Tensor, parameters: Variables, trials: Trials, observed: np.ndarray) -> Tensor:
        return self.positive.observe(name, eta, parameters, trials, observed)

    def moments(self, eta: np.ndarray, parameters: Parameters, trials: Trials) -> tuple[np.ndarray, np.ndarray]:
        return self.positive.moments(eta, parameters, trials)

    def log_density(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        return self.positive.log_density(y, eta, parameters, trials)

    def cdf(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        return self.positive.cdf(y, eta, parameters, trials)

    def simulate(self, rng: Generator, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        return self.positive.simulate(rng, eta, parameters, trials)
