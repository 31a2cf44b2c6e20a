"""The Poisson-link delta model (Thorson 2018).

A sample meets a Poisson number of groups, with the mean n, and each has the mean weight w. So it is positive with the
probability p = 1 − exp(−n), its mean is nw, and its mean if it is positive is nw / p. The presence's predictor is
log n, and takes the offset. The other predictor is log w. A positive value depends on both, so both are fitted at once.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters

from pymc_blocknngp.adapters.bridge.symbolic import Tensor, as_real
from pymc_blocknngp.process.numerics.points import SharedPoints
from pymc_blocknngp.regression.families.averaging import ParameterRule, gauss_hermite, rows_of
from pymc_blocknngp.regression.families.conditional_law import Generator, Parameters, Trials
from pymc_blocknngp.regression.families.family import MEAN, Family, Observations, Variables
from pymc_blocknngp.regression.families.hurdle import PRESENCE, Hurdle
from pymc_blocknngp.regression.families.predictive import LawFunction, Predictive
from pymc_blocknngp.regression.families.probability_links import CLOGLOG
from pymc_blocknngp.regression.families.symbolic_draws import ComposedRV, Draw, TensorLike, filled
from pymc_blocknngp.regression.priors import PredictorScale

_COUNT_RULE = gauss_hermite(10)  # for log n, given the log mean
_MOST_CORRELATION = 0.999  # between the two; it is estimated from three variances, each with some Monte Carlo error


class _PoissonLink(pm.Continuous):
    """The model for PyMC, with the parameters log w, log n and a dispersion. Subclasses give the positive part."""

    @classmethod
    def dist(cls, log_weight: TensorLike, log_count: TensorLike, dispersion: TensorLike, **options: Any) -> Tensor:
        return super().dist([as_real(log_weight), as_real(log_count), as_real(dispersion)], **options)


def _log_positive_mean(log_weight: Tensor, log_count: Tensor) -> Tensor:
    """Return log(nw / p)."""
    return log_weight + log_count - CLOGLOG.symbolic_log_success(log_count)


def _with_zeros(draw: Draw, log_count: Tensor, if_positive: Tensor) -> Tensor:
    """Return draws of the positive part, each set to zero with the probability exp(−n)."""
    return pt.switch(draw(pt.random.uniform, 0.0, 1.0) < pt.exp(-pt.exp(log_count)), 0.0, if_positive)


def _log_density(y: Tensor, log_count: Tensor, dispersion: Tensor, if_positive: Tensor) -> Tensor:
    """Return −n at zero, and above it log p plus the positive part's log density."""
    at_zero = pt.switch(y < 0, -np.inf, 0.0) - pt.exp(log_count)
    log_density = pt.switch(y > 0, CLOGLOG.symbolic_log_success(log_count) + if_positive, at_zero)
    return check_parameters(log_density, dispersion > 0, msg="dispersion > 0")


def _log_of_positive(y: Tensor) -> Tensor:
    """Return log y, with zeros where y is not positive, so that the branch which is not used stays finite."""
    return pt.log(pt.switch(y > 0, y, 1.0))


class PoissonLinkGammaRV(ComposedRV):
    name = "poisson_link_gamma"
    extended_signature = "[rng],[size],(),(),()->[rng],()"

    @staticmethod
    def compose(draw: Draw, log_weight: Tensor, log_count: Tensor, shape: Tensor) -> Tensor:
        scale = pt.exp(_log_positive_mean(log_weight, log_count)) / shape
        return _with_zeros(draw, log_count, draw(pt.random.gamma, shape, scale=scale))


class PoissonLinkGamma(_PoissonLink):
    rv_type = PoissonLinkGammaRV
    rv_op = PoissonLinkGammaRV.rv_op

    def support_point(rv: Tensor, size: Tensor, log_weight: Tensor, log_count: Tensor, shape: Tensor) -> Tensor:
        return filled(pt.exp(log_weight + log_count), size, shape)

    def logp(y: Tensor, log_weight: Tensor, log_count: Tensor, shape: Tensor) -> Tensor:
        log_ratio = _log_of_positive(y) - _log_positive_mean(log_weight, log_count)
        free_of_mean = shape * pt.log(shape) - pt.gammaln(shape) - _log_of_positive(y)
        return _log_density(y, log_count, shape, shape * (log_ratio - pt.exp(log_ratio)) + free_of_mean)


class PoissonLinkLogNormalRV(ComposedRV):
    name = "poisson_link_lognormal"
    extended_signature = "[rng],[size],(),(),()->[rng],()"

    @staticmethod
    def compose(draw: Draw, log_weight: Tensor, log_count: Tensor, sigma: Tensor) -> Tensor:
        log_median = _log_positive_mean(log_weight, log_count) - sigma**2 / 2
        return _with_zeros(draw, log_count, draw(pt.random.lognormal, log_median, sigma))


class PoissonLinkLogNormal(_PoissonLink):
    rv_type = PoissonLinkLogNormalRV
    rv_op = PoissonLinkLogNormalRV.rv_op

    def support_point(rv: Tensor, size: Tensor, log_weight: Tensor, log_count: Tensor, sigma: Tensor) -> Tensor:
        return filled(pt.exp(log_weight + log_count), size, sigma)

    def logp(y: Tensor, log_weight: Tensor, log_count: Tensor, sigma: Tensor) -> Tensor:
        score = (_log_of_positive(y) - _log_positive_mean(log_weight, log_count)) / sigma + sigma / 2
        free_of_mean = -pt.log(sigma) - _log_of_positive(y) - np.float64(0.5 * np.log(2 * np.pi))
        return _log_density(y, log_count, sigma, free_of_mean - score**2 / 2)


class PoissonLinkPredictive(Predictive):
    """Its predictors are the log mean s = log nw, and then log n and log w, whose variances give their covariance.

    The expected response depends on s alone. For a new observation, log n is taken as normal about its regression on s.
    """

    def _log_counts(self, rows: np.ndarray | slice, log_means: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Return log n at standard normal `scores`, given values of s. Those have a first axis for the rows."""
        total, count, weight = (predictor.rows(rows) for predictor in self.predictors)
        total_sd = total.sd() + 1e-150
        count_sd = count.sd() + 1e-150
        covariance = (total_sd**2 + count_sd**2 - weight.sd() ** 2) / 2
        correlation = np.clip(covariance / (total_sd * count_sd), -_MOST_CORRELATION, _MOST_CORRELATION)
        slope = correlation * count_sd / total_sd
        intercept = count.mean() - slope * total.mean()
        residual_sd = count_sd * np.sqrt(1 - correlation**2)
        by_row = (-1,) + (1,) * (log_means.ndim - 1)
        return intercept.reshape(by_row) + slope.reshape(by_row) * log_means + residual_sd.reshape(by_row) * scores

    def _at_nodes(
        self, function: LawFunction, y: np.ndarray, rule: ParameterRule, rows: np.ndarray, eta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Add log n to the parameters that are integrated over."""
        rule, scores = _with_count_nodes(rule)
        parameters = {name: rows_of(nodes, rows)[:, None] for name, nodes in rule.values.items()}
        parameters[PRESENCE] = self._log_counts(rows, eta[..., None], scores)
        return function(y[rows, None, None], eta[..., None], parameters, 1.0), rows_of(rule.weights, rows)[:, None]

    @np.errstate(over="ignore")
    def _moments(self, scale: str, rule: ParameterRule) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = super()._moments("mean", rule)
        if scale == "mean":
            return mean, variance

        def conditional_variance(y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
            return self.family.moments(eta, parameters, trials)[1]

        eta, eta_weights = self.family.predictor_rule(self.predictor, self.ceiling)
        noise, weights = self._at_nodes(conditional_variance, mean, rule, np.arange(len(mean)), eta)
        return mean, variance + ((noise * weights).sum(axis=2) * eta_weights).sum(axis=1)

    def _mean_tails(self, levels: np.ndarray, threshold: np.ndarray | None) -> list[np.ndarray]:
        return self._tails_through_link(levels, threshold)

    def _simulated(self, points: SharedPoints) -> np.ndarray:
        eta = self._capped_predictor_at(points)
        log_counts = self._log_counts(slice(None), eta, points.standard_normal())
        return self.family.simulate(points, eta, {**self._parameters_at(points), PRESENCE: log_counts}, 1.0)


def _with_count_nodes(rule: ParameterRule) -> tuple[ParameterRule, np.ndarray]:
    """Return the product of a rule for the parameters with that for log n, and the score of log n at each node."""
    repeats = len(_COUNT_RULE.nodes)
    node_count = rule.weights.shape[1]
    values = {name: np.repeat(nodes, repeats, axis=1) for name, nodes in rule.values.items()}
    weights = np.repeat(rule.weights, repeats, axis=1) * np.tile(_COUNT_RULE.weights, node_count)
    return ParameterRule(values, weights), np.tile(_COUNT_RULE.nodes, node_count)


class PoissonLinkHurdle(Hurdle):
    """A hurdle under the Poisson link. In its formulas `eta` is the log mean, and log n is among the `parameters`."""

    exposed_predictor = PRESENCE
    predictive_class = PoissonLinkPredictive

    def __init__(self, name: str, positive: Family, distribution: type[_PoissonLink]) -> None:
        super().__init__(name, positive)
        self.distribution = distribution

    @property
    def link_name(self) -> str:
        return "poisson"

    @property
    def predictor_sums(self) -> list[tuple[str, ...]]:
        return [(MEAN, PRESENCE), (PRESENCE,), (MEAN,)]

    def observations(self, y: np.ndarray) -> list[Observations]:
        return [Observations((MEAN, PRESENCE), self, np.arange(len(y)), y)]

    def predictor_scale(
        self, name: str, y: np.ndarray, offset: np.ndarray | float, design: np.ndarray
    ) -> PredictorScale:
        """Return the levels of log n and log w that would give the observed share of zeros, and the observed mean."""
        log_count = float(CLOGLOG(np.array(np.mean(y > 0))))
        level = log_count if name == PRESENCE else np.log(y.mean()) - log_count
        return PredictorScale(level=level - np.mean(offset))

    def add_likelihood(
        self, name: str, predictors: Sequence[Tensor], offset: np.ndarray, parameters: Variables, trials: Trials,
        observed: np.ndarray,
    ) -> Tensor:  # fmt: skip
        (dispersion,) = (parameters[parameter] for parameter in self.parameters)
        return self.distribution(name, *predictors, dispersion, observed=observed)

    def expected(self, predictors: Sequence[np.ndarray], parameters: Parameters) -> np.ndarray:
        return self.link.inverse(predictors[0])

    def new_observations(
        self, rng: np.random.Generator, predictors: Sequence[np.ndarray], parameters: Parameters, trials: Trials
    ) -> np.ndarray:
        log_mean, log_count, _ = predictors
        return self.simulate(rng, log_mean, {**parameters, PRESENCE: log_count}, trials)

    def moments(self, eta: np.ndarray, parameters: Parameters, trials: Trials) -> tuple[np.ndarray, np.ndarray]:
        """With c the positive part's coefficient of variation, the variance is mean² (c² + 1 − p) / p."""
        log_count = parameters[PRESENCE]
        _, squared_variation = self.positive.moments(np.zeros(1), parameters, trials)
        probability_of_zero = np.exp(CLOGLOG.log_failure(log_count))
        return np.exp(eta), (squared_variation + probability_of_zero) * np.exp(2 * eta - CLOGLOG.log_success(log_count))

    def log_density(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        log_probability = CLOGLOG.log_success(parameters[PRESENCE])
        if_positive = self.positive.log_density(y, eta - log_probability, parameters, trials)
        return np.where(y == 0, CLOGLOG.log_failure(parameters[PRESENCE]), log_probability + if_positive)

    def cdf(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        log_probability = CLOGLOG.log_success(parameters[PRESENCE])
        if_positive = self.positive.cdf(y, eta - log_probability, parameters, trials)
        probability_of_zero = np.exp(CLOGLOG.log_failure(parameters[PRESENCE]))
        return probability_of_zero * (y >= 0) + np.exp(log_probability) * if_positive

    def simulate(self, rng: Generator, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        log_probability = CLOGLOG.log_success(parameters[PRESENCE])
        if_positive = self.positive.simulate(rng, eta - log_probability, parameters, trials)
        return np.where(rng.random(if_positive.shape) < np.exp(log_probability), if_positive, 0)
