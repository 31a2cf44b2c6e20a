"""Ordered classes, under the cumulative link model of McCullagh (1980): P(y ≤ class k) = F(c_k − η).

The first cutpoint is fixed at zero, and η has an intercept in its place. The family's parameters are then the gaps
between cutpoints, which need only be positive.
"""

import copy
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from pymc_blocknngp.adapters.bridge.symbolic import Tensor, as_real
from pymc_blocknngp.regression.families.conditional_law import Generator, Parameters, Trials, shape_of_draws
from pymc_blocknngp.regression.families.family import Family, Variables
from pymc_blocknngp.regression.families.likelihoods import observe_counts
from pymc_blocknngp.regression.families.ordinal_predictive import OrdinalPredictive
from pymc_blocknngp.regression.families.probability_links import LOGIT, PROBIT, ProbabilityLink
from pymc_blocknngp.regression.families.symbolic_draws import ComposedRV, Draw, TensorLike, filled
from pymc_blocknngp.regression.priors import Prior

_MOST_CLASSES = 30  # each adds a hyperparameter
_TYPICAL_SPAN = 10.0  # the prior mean of the distance from the first cutpoint to the last


def _log_probability(link: ProbabilityLink, number: Tensor, eta: Tensor, cutpoints: Tensor) -> Tensor:
    """Return log(F(b − η) − F(a − η)) for the cutpoints a and b around the class of this number, counted from zero.

    With A and B the log odds of those two probabilities, it is −softplus(A) − softplus(−B) + log(1 − exp(A − B)).
    """
    last = cutpoints.shape[0]
    has_lower = number > 0
    has_upper = number < last
    lower = link.symbolic_log_odds(cutpoints[pt.maximum(number - 1, 0)] - eta)
    upper = link.symbolic_log_odds(cutpoints[pt.minimum(number, last - 1)] - eta)
    is_inner = has_lower & has_upper
    between = pt.log1mexp(pt.switch(is_inner, lower - upper, -1.0))
    return is_inner * between - has_lower * pt.softplus(lower) - has_upper * pt.softplus(-upper)


class CumulativeLogitRV(ComposedRV):
    name = "cumulative_logit"
    extended_signature = "[rng],[size],(),(k)->[rng],()"
    noise: ClassVar = pt.random.logistic

    @classmethod
    def compose(cls, draw: Draw, eta: Tensor, cutpoints: Tensor) -> Tensor:
        latent = draw(cls.noise, eta, 1.0)
        return (latent[..., None] > cutpoints).sum(axis=-1)


class CumulativeProbitRV(CumulativeLogitRV):
    name = "cumulative_probit"
    noise = pt.random.normal


class CumulativeLogit(pm.Discrete):
    """The number of cutpoints that lie below η plus logistic noise.

    PyMC's OrderedLogistic subtracts two probabilities, and so loses the far tails and their derivatives.
    """

    rv_type = CumulativeLogitRV
    rv_op = CumulativeLogitRV.rv_op

    @classmethod
    def dist(cls, eta: TensorLike, cutpoints: TensorLike, **options: Any) -> Tensor:
        return super().dist([as_real(eta), as_real(cutpoints)], **options)

    def support_point(rv: Tensor, size: Tensor, eta: Tensor, cutpoints: Tensor) -> Tensor:
        return filled((eta[..., None] > cutpoints).sum(axis=-1), size)

    def logp(number: Tensor, eta: Tensor, cutpoints: Tensor) -> Tensor:
        return _log_probability(LOGIT, number, eta, cutpoints)


class CumulativeProbit(CumulativeLogit):
    """The same with normal noise."""

    rv_type = CumulativeProbitRV
    rv_op = CumulativeProbitRV.rv_op

    def logp(number: Tensor, eta: Tensor, cutpoints: Tensor) -> Tensor:
        return _log_probability(PROBIT, number, eta, cutpoints)


class Ordinal(Family):
    """Once it has seen the response, `classes` has their names, and `scores` the whole numbers that stand for them."""

    name = "ordinal"
    link: ProbabilityLink = LOGIT
    support = "whole numbers, or an ordered categorical"
    is_count = True
    has_classes = True
    mean_needs_parameters = True
    predictive_class = OrdinalPredictive
    scores: np.ndarray

    def other_links(self) -> list[Family]:
        family = copy.copy(self)
        family.link = PROBIT
        return [family]

    def with_classes(self, y: np.ndarray, names: Sequence[str] | None) -> "Ordinal":
        family = copy.copy(self)
        family.scores = np.unique(y)
        if len(family.scores) > _MOST_CLASSES:
            raise ValueError(
                f"the response has {len(family.scores):,} distinct values, and an ordinal one may have at most "
                f"{_MOST_CLASSES}; merge some classes, or choose another family"
            )
        family.classes = [int(score) for score in family.scores] if names is None else list(names)
        family.parameters = tuple(f"gap_{number}" for number in range(1, len(family.scores) - 1))
        return family

    def supports(self, y: np.ndarray, trials: Trials) -> np.ndarray:
        return y % 1 == 0

    def priors(self, y: np.ndarray, residual_sd: float) -> dict[str, Prior]:
        return dict.fromkeys(self.parameters, Prior("Exponential", {"scale": _TYPICAL_SPAN / len(self.scores)}))

    def observe(self, name: str, eta: Tensor, parameters: Variables, trials: Trials, observed: np.ndarray) -> Tensor:
        cutpoints = pt.stack([as_real(cutpoint) for cutpoint in self._cutpoints(parameters)])
        kind = CumulativeLogit if self.link.name == LOGIT.name else CumulativeProbit
        return observe_counts(kind, name, eta, cutpoints, observed=np.searchsorted(self.scores, observed))

    def derived_quantities(self, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the cutpoints as R has them, for a predictor with no intercept."""
        if not draws:  # two classes, and all of the predictor is shared with other responses
            return {}
        intercept = draws.get("beta[Intercept]", np.zeros_like(next(iter(draws.values()))))
        pairs = zip(itertools.pairwise(self.classes), self._cutpoints(draws), strict=True)
        return {f"cutpoints[{lower}|{upper}]": cutpoint - intercept for (lower, upper), cutpoint in pairs}

    def _cutpoints(self, parameters: Mapping[str, Tensor]) -> list[Tensor]:
        """Return the cutpoints, from arrays or from the model's variables."""
        return list(itertools.accumulate((parameters[name] for name in self.parameters), initial=0.0))

    def exceedances(self, eta: np.ndarray, parameters: Parameters) -> list[np.ndarray]:
        """Return the probability of lying above each class but the last."""
        return [self.link.inverse(eta - cutpoint) for cutpoint in self._cutpoints(parameters)]

    def moments(self, eta: np.ndarray, parameters: Parameters, trials: Trials) -> tuple[np.ndarray, np.ndarray]:
        heights = self.scores - self.scores[0]
        mean, square = np.zeros((2, *shape_of_draws(eta, parameters, trials)))
        for (lower, upper), above in zip(itertools.pairwise(heights), self.exceedances(eta, parameters), strict=True):
            mean += (upper - lower) * above
            square += (upper**2 - lower**2) * above
        return self.scores[0] + mean, np.maximum(square - mean**2, 0)

    def _log_odds_up_to(self, number: np.ndarray, eta: np.ndarray, parameters: Parameters) -> np.ndarray:
        """Return the log odds of lying in the class of this number, or in a lower one."""
        cutpoint = sum((number > gap) * parameters[name] for gap, name in enumerate(self.parameters))
        log_odds = np.where(number < len(self.scores) - 1, self.link.log_odds(cutpoint - eta), np.inf)
        return np.where(number < 0, -np.inf, log_odds)

    @np.errstate(all="ignore")
    def log_density(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        number = np.searchsorted(self.scores, y)
        lower = self._log_odds_up_to(number - 1, eta, parameters)
        upper = self._log_odds_up_to(number, eta, parameters)
        log_probability = special.log_expit(-lower) + special.log_expit(upper) + np.log(-np.expm1(lower - upper))
        return np.where(np.isin(y, self.scores), log_probability, -np.inf)

    def cdf(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        return special.expit(self._log_odds_up_to(np.searchsorted(self.scores, y, side="right") - 1, eta, parameters))

    def simulate(self, rng: Generator, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        uniform = rng.random(shape_of_draws(eta, parameters, trials))
        return self.scores[np.sum([uniform < above for above in self.exceedances(eta, parameters)], axis=0)]
