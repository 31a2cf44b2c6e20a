"""`Family`: the interface between `fit` and a likelihood."""

import abc
import copy
import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_blocknngp.adapters.bridge.compat import observe
from pymc_blocknngp.adapters.bridge.symbolic import Tensor, value_of
from pymc_blocknngp.inference.prediction.mixture import Mixture
from pymc_blocknngp.regression.families import knee
from pymc_blocknngp.regression.families.conditional_law import ConditionalLaw, Parameters, Trials
from pymc_blocknngp.regression.families.marks import Marks, marked
from pymc_blocknngp.regression.families.predictive import Predictive
from pymc_blocknngp.regression.priors import PredictorScale, Prior

MEAN = "mean"  # the name of every family's first linear predictor
HALF_NORMAL_VARIATION = Prior("InverseGamma", {"alpha": 0.5, "beta": 0.5})  # HalfNormal(1) on 1/√parameter

Variables = Mapping[str, Tensor]  # a family's parameters in the PyMC model, by name


class Observations(NamedTuple):
    """The values `y` that one or two linear predictors explain, their `positions` among the rows, and their family."""

    predictors: tuple[str, ...]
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
    exposed_predictor = MEAN  # the one that takes the first formula's offset
    has_knee = False  # under the softplus link; the formulas still take the log mean, so `link` stays the log
    dispersion: str | None = None  # the parameter that a formula may model, on the log scale
    dispersion_has_units = False  # if it has, it is sampled without them; see `with_units`
    noise: str | None = None  # the parameter that is the variance of added normal noise, if that is all the family is
    can_be_censored = False  # if it can, it defines `symbolic_log_tail`
    has_classes = False  # whether the response is a few ordered classes; see `with_classes`
    classes: Sequence[str | int] = ()
    predictive_class: type[Predictive] = Predictive

    @abc.abstractmethod
    def supports(self, y: np.ndarray, trials: Trials) -> np.ndarray:
        """Return which responses are possible."""

    @abc.abstractmethod
    def observe(self, name: str, eta: Tensor, parameters: Variables, trials: Trials, observed: np.ndarray) -> Tensor:
        """Add the likelihood to the present PyMC model."""

    @property
    def link_name(self) -> str:
        """The name that `fit` takes as link=."""
        return "softplus" if self.has_knee else self.link.name

    def other_links(self) -> list["Family"]:
        """Return the same family under each further link that it offers."""
        return [self.with_knee()] if self.link.is_multiplicative else []

    def with_knee(self) -> "Family":
        """Return the same family under the softplus link."""
        family = copy.copy(self)
        family.has_knee = True
        return family

    @property
    def predictor_sums(self) -> list[tuple[str, ...]]:
        """The sums of linear predictors that its predictive distribution takes. The ceiling caps the first."""
        return [(name,) for name in self.predictors]

    def law_predictors(
        self, predictors: Sequence[np.ndarray], offset: np.ndarray, parameters: Parameters
    ) -> list[np.ndarray]:
        """Return what `expected` and `new_observations` take, from draws of shape (rows, draws) of each predictor."""
        by_name = dict(zip(self.predictors, predictors, strict=True))
        sums = [functools.reduce(np.add, [by_name[name] for name in names]) for names in self.predictor_sums]
        if self.has_knee:
            sums[0] = knee.log_mean(sums[0], np.log(parameters[knee.KNEE]) + offset[:, None])
        return sums

    def add_likelihood(
        self, name: str, predictors: Sequence[Tensor], offset: np.ndarray, parameters: Variables, trials: Trials,
        observed: np.ndarray,
    ) -> Tensor:  # fmt: skip
        """Add the likelihood of one of its `observations` to the present PyMC model, through the link."""
        variable = self.observe(name, self._law_predictor(predictors, offset, parameters), parameters, trials, observed)
        if self.has_knee:
            variable.tag.is_nearly_concave = True  # so that "auto" tries expectation propagation, as under the log link
        return variable

    def _law_predictor(self, predictors: Sequence[Tensor], offset: np.ndarray, parameters: Variables) -> Tensor:
        """Return the one predictor as the family's formulas take it: under the softplus link, the log mean."""
        (eta,) = predictors
        return knee.symbolic_log_mean(eta, pt.log(parameters[knee.KNEE]) + offset) if self.has_knee else eta

    def symbolic_log_tail(self, y: np.ndarray, eta: Tensor, parameters: Variables, side: np.ndarray) -> Tensor:
        """Return log P(Y > y) where `side` is 1, and log P(Y < y) where it is −1."""
        raise NotImplementedError

    def add_marked_likelihood(
        self, name: str, predictors: Sequence[Tensor], offset: np.ndarray, parameters: Variables, trials: Trials,
        observed: np.ndarray, marks: Marks,
    ) -> Tensor:  # fmt: skip
        """Do `add_likelihood` for observations that may be weighted or censored."""
        if marks.are_absent:
            return self.add_likelihood(name, predictors, offset, parameters, trials, observed)
        with pm.Model(model=None) as scratch:
            plain = self.add_likelihood(name, predictors, offset, parameters, trials, observed)
        plain.name = None
        weights, sides = marks.filled(len(observed))
        log_tails = pt.zeros(len(observed), "float64")
        if marks.has_censoring:
            eta = self._law_predictor(predictors, offset, parameters)
            log_tails = self.symbolic_log_tail(observed, eta, parameters, np.where(sides < 0, -1.0, 1.0))
        variable = marked(plain, weights, sides != 0, log_tails)
        variable.tag.is_nearly_concave = getattr(plain.tag, "is_nearly_concave", False)
        observe(pm.modelcontext(None), variable, name, value_of(scratch.rvs_to_values[plain]), dims=None)
        return variable

    def with_classes(self, y: np.ndarray, names: Sequence[str] | None) -> "Family":
        """Return the family for these responses, if it `has_classes`. They are numbers, or codes of the `names`."""
        return self

    def derived_quantities(self, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return draws for further rows of the summary, from its response's other rows, named without their prefix."""
        return {}

    def predictor_scale(
        self, name: str, y: np.ndarray, offset: np.ndarray | float, design: np.ndarray
    ) -> PredictorScale:
        """Return the size of the named predictor, for its default priors. The `design` is its fixed effects'."""
        return self.link.scale(y, offset, design)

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
        return [Observations((MEAN,), self, np.arange(len(y)), y)]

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
