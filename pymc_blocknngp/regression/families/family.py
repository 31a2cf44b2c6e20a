"""`Family`: the interface between `fit` and a likelihood."""

import abc
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.inference.prediction.mixture import Mixture
from pymc_blocknngp.regression.families.conditional_law import ConditionalLaw, Parameters, Trials
from pymc_blocknngp.regression.families.predictive import Predictive
from pymc_blocknngp.regression.priors import Prior

MEAN = "mean"  # the name of every family's first linear predictor
HALF_NORMAL_VARIATION = Prior("InverseGamma", {"alpha": 0.5, "beta": 0.5})  # HalfNormal(1) on 1/√parameter

Variables = Mapping[str, Tensor]  # a family's parameters in the PyMC model, by name


class Observations(NamedTuple):
    """The values `y` that one linear predictor explains, their `positions` among the rows, and their family."""

    predictor: str
    family: "Family"
    positions: np.ndarray
    y: np.ndarray


class Family(ConditionalLaw):
    """A family checks its response, owns its link and parameters, and gives its predictive distribution.

    A new one sets the attributes, and defines the abstract methods here and in `ConditionalLaw`.
    """

    name: str
    support: str  # in words, for an error message
    predictors: tuple[str, ...] = (MEAN,)  # the linear predictors that may hold any term
    dispersion: str | None = None  # the parameter that a formula may model, on the log scale
    dispersion_has_units = False  # if it has, it is sampled without them; see `with_units`
    noise: str | None = None  # the parameter that is the variance of added normal noise, if that is all the family is
    predictive_class: type[Predictive] = Predictive

    @abc.abstractmethod
    def supports(self, y: np.ndarray, trials: Trials) -> np.ndarray:
        """Return which responses are possible."""

    @abc.abstractmethod
    def observe(self, name: str, eta: Tensor, parameters: Variables, trials: Trials, observed: np.ndarray) -> Tensor:
        """Add the likelihood to the present PyMC model."""

    def priors(self, y: np.ndarray, residual_sd: float) -> dict[str, Prior]:
        """Return each parameter's default prior. `residual_sd` is the predictor's, about its fixed effects."""
        return {}

    def typical_log_dispersion(self, residual_sd: float) -> float:
        """Return the centre of the prior for a dispersion that has a formula."""
        return np.log(residual_sd)

    def with_units(self, dispersion: Tensor, parameters: Variables, mean_response: float) -> Tensor:
        """Return the dispersion in the response's units, from the one that is sampled."""
        return dispersion

    def observations(self, y: np.ndarray) -> list[Observations]:
        """Return what each of the `predictors` explains. The last one explains every row."""
        return [Observations(MEAN, self, np.arange(len(y)), y)]

    def check_response(self, y: np.ndarray, label: str) -> None:
        """Raise if responses that are all possible still cannot be fitted together."""
        return

    def check_spread(self, y: np.ndarray, label: str, has_fields: bool) -> None:
        """Warn or raise if new data leave the dispersion without information. A saved fit is not checked again."""
        return

    def is_informative(self, y: np.ndarray) -> bool:
        """Return whether the responses that a fold leaves can be fitted."""
        return bool(np.ptp(y))

    def new_observations(
        self, rng: np.random.Generator, predictors: Sequence[np.ndarray], parameters: Parameters, trials: Trials
    ) -> np.ndarray:
        """Return an independent observation for each draw of the linear predictors and parameters."""
        return self.simulate(rng, predictors[0], parameters, trials)

    def predictive(
        self,
        predictors: Sequence[Mixture],
        parameters: Parameters,
        trials: Trials,
        ceiling: np.ndarray | float = np.inf,
    ) -> Predictive:
        return self.predictive_class(self, predictors, parameters, trials, ceiling)
