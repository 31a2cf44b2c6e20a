"""From the predictor's distribution at some rows to that of the expected response, or of a new observation."""

import copy
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from pymc_blocknngp.inference.prediction.mixture import Mixture
from pymc_blocknngp.process.numerics.points import SharedPoints
from pymc_blocknngp.regression.families.averaging import ParameterRule, log_average, log_sum, parameter_rule, rows_of
from pymc_blocknngp.regression.families.capping import rests_on_ceiling
from pymc_blocknngp.regression.families.conditional_law import ConditionalLaw, Parameters, Trials

_CHUNK = 256  # rows that are worked on at once, so that their arrays stay in the cache
_POINTS = 1024  # quasi-random, and twice as many with a family's parameters: as good as 4,000 random ones
MOMENT_NODES = (2, 3)  # of the rule over the parameters' draws; see `parameter_rule`
_DENSITY_NODES = (4, 5)
_LOG_EPSILON = -36.0  # a probability under exp of this is lost when it is taken from 1
_LOG_TINY = -700.0  # and under exp of this it is about to underflow

LawFunction = Callable[[np.ndarray, np.ndarray, Parameters, Trials], np.ndarray]  # a `log_density` or a `cdf`


def mixture_at(mixture: Mixture, points: SharedPoints) -> np.ndarray:
    """Return quasi-random draws from each row's mixture, of shape (rows, points)."""
    scores = points.standard_normal()
    components = np.searchsorted(np.cumsum(mixture.weights)[:-1], points.random())
    return mixture.means.take(components, axis=1) + np.sqrt(mixture.variances).take(components, axis=1) * scores


class Predictive:
    """The posterior predictive distribution at some rows, for any family. Subclasses have closed forms, or a hurdle.

    `predictors` has the distribution of each linear predictor, and `parameters` joint draws of the family's own, of
    shape (1 or rows, draws). They are taken to be independent of each other. No row's result depends on the other rows,
    or on its place among them. Moments and intervals cap the first predictor at the `ceiling`; densities and cdfs are
    the model's own.
    """

    def __init__(
        self, family: ConditionalLaw, predictors: Sequence[Mixture], parameters: Parameters, trials: Trials,
        ceiling: np.ndarray | float = np.inf,
    ) -> None:  # fmt: skip
        self.family = family
        self.predictors = list(predictors)
        self.parameters = {name: parameters[name] for name in family.parameters}
        self.trials = np.broadcast_to(trials, len(self.predictor.means))
        self.ceiling = np.broadcast_to(ceiling, len(self.predictor.means))

    @property
    def predictor(self) -> Mixture:
        return self.predictors[0]

    def summary(self, scale: str, prob: float, threshold: np.ndarray | None) -> dict[str, np.ndarray]:
        """Return the mean, sd, central interval and any exceedance probability.

        They are of a new observation if the `scale` is "response", and of its expectation if it is "mean".
        """
        names = ["mean", "sd", "lower", "upper"]
        if threshold is not None:
            names.append("exceedance")
        levels = np.array([1 - prob, 1 + prob]) / 2

        def summarised(chunk: Self, limits: np.ndarray, rule: ParameterRule) -> list[np.ndarray]:
            mean, variance = chunk._moments(scale, rule)
            limit = None if threshold is None else limits
            if scale == "response":
                tails = chunk._response_tails(levels, limit, mean)
            else:
                tails = chunk._mean_tails(levels, limit)
            return [mean, np.sqrt(variance), *tails]

        columns = self._by_chunk(summarised, len(names), 0.0 if threshold is None else threshold, MOMENT_NODES)
        return dict(zip(names, columns, strict=True))

    def expected(self) -> np.ndarray:
        """Return E[y], for all of a row's trials."""
        return self.moments()[0]

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the variance of a new observation."""
        mean, variance = self._by_chunk(lambda chunk, _, rule: chunk._moments("response", rule), 2, 0.0, MOMENT_NODES)
        return mean, variance

    def log_density(self, y: np.ndarray) -> np.ndarray:
        """Return the log predictive density, or the log probability where y has one."""
        values = self._by_chunk(lambda chunk, y, rule: [chunk._log_density(y, rule)], 1, y, _DENSITY_NODES)[0]
        return np.where(np.isnan(y), np.nan, values)

    def cdf(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return P(Y < y) and P(Y ≤ y)."""
        values = self._by_chunk(lambda chunk, y, rule: chunk._cdf(y, rule), 2, y, self.family.cdf_nodes)
        below, up_to = np.where(np.isnan(y), np.nan, values.clip(0, 1))
        return below, up_to

    def rests_on_ceiling(self) -> np.ndarray:
        """Return which rows owe much of their mean to the ceiling."""
        return rests_on_ceiling(self.predictor, self.ceiling)

    def on_link_scale(self) -> np.ndarray:
        """Return one fitted value for each row, against which residuals are plotted."""
        return self.predictor.mean()

    def _by_chunk(
        self, function: Callable[[Self, np.ndarray, ParameterRule], Sequence[np.ndarray]], outputs: int,
        values: np.ndarray | float, node_counts: tuple[int, int],
    ) -> np.ndarray:  # fmt: skip
        """Return an array (outputs, rows) from calls of `function(chunk, its values, its parameters' rule)`."""
        row_count = len(self.trials)
        values = np.broadcast_to(np.asarray(values, float), row_count)
        differs_by_row = any(len(draws) > 1 for draws in self.parameters.values())
        result = np.empty((outputs, row_count))
        rule = None
        for start in range(0, row_count, _CHUNK):
            rows = slice(start, start + _CHUNK)
            chunk = self._chunk(rows)
            if rule is None or differs_by_row:
                rule = parameter_rule(chunk.parameters, self.family.parameter_scales(), node_counts)
            result[:, rows] = function(chunk, values[rows], rule)
        return result

    def _chunk(self, rows: slice) -> Self:
        """Return the same distribution at some of the rows."""
        chunk = copy.copy(self)
        chunk.predictors = [predictor.rows(rows) for predictor in self.predictors]
        chunk.parameters = {name: rows_of(draws, rows) for name, draws in self.parameters.items()}
        chunk.trials = self.trials[rows]
        chunk.ceiling = self.ceiling[rows]
        return chunk

    def _moments(self, scale: str, rule: ParameterRule) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and variance, by the law of total variance over (rows, parameters' nodes, nodes of η)."""
        is_observation = scale == "response"
        eta, weights = self.family.predictor_rule(self.predictor, self.ceiling)
        noise: np.ndarray | float = 0.0
        if is_observation or self.family.mean_needs_parameters:
            parameters = {name: nodes[..., None] for name, nodes in rule.values.items()}
            trials = self.trials[:, None, None] if is_observation else 1
            means, variances = self.family.moments(eta[:, None], parameters, trials)
            weights = rule.weights[..., None] * weights[:, None]
            if is_observation:
                noise = variances
        else:
            means = self.family.link.inverse(eta)[:, None]
            weights = weights[:, None]
        mean = (means * weights).sum(axis=(1, 2))
        variance = (((means - mean[:, None, None]) ** 2 + noise) * weights).sum(axis=(1, 2))
        return mean, variance

    def _capped_predictor_at(self, points: SharedPoints) -> np.ndarray:
        """Return quasi-random draws of the first predictor, capped at the ceiling."""
        return np.minimum(mixture_at(self.predictor, points), self.ceiling[:, None])

    def _parameters_at(self, points: SharedPoints) -> Parameters:
        """Return one of the parameters' joint draws for each quasi-random point."""
        if not self.parameters:
            return {}
        levels = points.random()
        chosen = {}
        for name, draws in self.parameters.items():
            chosen[name] = draws.take((levels * draws.shape[1]).astype(int), axis=1)
        return chosen

    def _mean_tails(self, levels: np.ndarray, threshold: np.ndarray | None) -> list[np.ndarray]:
        """Return the expected response's quantiles at the `levels`, and then any probability above the threshold."""
        if len(self.predictors) > 1 or self.family.mean_needs_parameters:
            return self._simulated_mean_tails(levels, threshold)
        return self._tails_through_link(levels, threshold)

    def _tails_through_link(self, levels: np.ndarray, threshold: np.ndarray | None) -> list[np.ndarray]:
        """Return `_mean_tails` for an expectation that is the inverse link of the first predictor."""
        link = self.family.link
        tails = [link.inverse(np.minimum(self.predictor.quantile(level), self.ceiling)) for level in levels]
        if threshold is not None:
            least, greatest = link.inverse(np.array([-np.inf, np.inf]))
            with np.errstate(divide="ignore"):
                eta = link(np.clip(threshold, least, greatest))
            tails.append(np.where(eta < self.ceiling, self.predictor.exceedance(eta), 0.0))
        return tails

    def _simulated_mean_tails(self, levels: np.ndarray, threshold: np.ndarray | None) -> list[np.ndarray]:
        """Return `_mean_tails` from the sorted expectations at quasi-random points."""
        points = SharedPoints(_POINTS)
        predictors = [self._capped_predictor_at(points)]
        predictors += [mixture_at(predictor, points) for predictor in self.predictors[1:]]
        parameters = self._parameters_at(points) if self.family.mean_needs_parameters else {}
        means = np.sort(self.family.expected(predictors, parameters), axis=1)
        tails = [means[:, min(int(level * _POINTS), _POINTS - 1)] for level in levels]
        if threshold is not None:
            tails.append((means > threshold[:, None]).mean(axis=1))
        return tails

    def _response_tails(self, levels: np.ndarray, threshold: np.ndarray | None, mean: np.ndarray) -> list[np.ndarray]:
        """Return a new observation's quantiles at the `levels`, and then any probability above the threshold."""
        return self._simulated_tails(levels, threshold, np.ones(len(self.trials)))

    def _simulated(self, points: SharedPoints) -> np.ndarray:
        """Return a new observation for each row and each quasi-random point."""
        eta = self._capped_predictor_at(points)
        return self.family.simulate(points, eta, self._parameters_at(points), self.trials[:, None])

    def _simulated_tails(self, levels: np.ndarray, threshold: np.ndarray | None, share: np.ndarray) -> list[np.ndarray]:
        """Return `_response_tails` by quasi-Monte Carlo, if a `share` comes from the family and the rest is zero."""
        points = SharedPoints(2 * _POINTS if self.parameters else _POINTS)
        y = self._simulated(points)
        y.sort(axis=1)
        levels_in_family = 1 - (1 - levels[:, None]) / np.maximum(share, 1e-300)
        places = np.clip(levels_in_family * points.count, 0, points.count - 1).astype(int)
        tails = list(np.where(levels_in_family > 0, y[np.arange(len(y)), places], 0))
        if threshold is not None:
            tails.append(share * (y > threshold[:, None]).mean(axis=1) + (1 - share) * (threshold < 0))
        return tails

    def _at_nodes(
        self, function: LawFunction, y: np.ndarray, rule: ParameterRule, rows: np.ndarray, eta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a density or cdf, of shape (rows, values of η, parameters' nodes), and the nodes' weights."""
        parameters = {name: rows_of(nodes, rows)[:, None] for name, nodes in rule.values.items()}
        values = function(y[rows, None, None], eta[..., None], parameters, self.trials[rows, None, None])
        return values, rows_of(rule.weights, rows)[:, None]

    @np.errstate(all="ignore")
    def _likeliest_predictor(self, y: np.ndarray) -> np.ndarray:
        """Return the η whose mean is y, near which the likelihood may have a sharp peak."""
        return self.family.link(y / self.trials if self.family.has_trials else y)

    @np.errstate(divide="ignore")
    def _log_density(self, y: np.ndarray, rule: ParameterRule) -> np.ndarray:
        """Return the log of the likelihood's average over the predictor and the parameters."""

        def log_likelihood(rows: np.ndarray, eta: np.ndarray) -> np.ndarray:
            return log_sum(*self._at_nodes(self.family.log_density, y, rule, rows, eta))

        return log_average(self.predictor, log_likelihood, self._likeliest_predictor(y), np.full(len(y), -np.inf))

    @np.errstate(all="ignore")
    def _probability_up_to(self, y: np.ndarray, rule: ParameterRule) -> np.ndarray:
        """Return P(Y ≤ y). The smaller tail is the one that is integrated, so that it keeps its digits."""
        at_mean, weights = self._at_nodes(self.family.cdf, y, rule, np.arange(len(y)), self.predictor.mean()[:, None])
        is_upper = (at_mean * weights).sum(axis=(1, 2)) > 0.5

        def log_tail(rows: np.ndarray, eta: np.ndarray) -> np.ndarray:
            cdf, weights = self._at_nodes(self.family.cdf, y, rule, rows, eta)
            tails = np.where(is_upper[rows, None, None], 1 - cdf, cdf).clip(0)
            return np.log((tails * weights).sum(axis=2))

        floor = np.where(is_upper, _LOG_EPSILON, _LOG_TINY)
        tail = np.exp(log_average(self.predictor, log_tail, self._likeliest_predictor(y), floor))
        return np.where(is_upper, 1 - tail, tail)

    def _cdf(self, y: np.ndarray, rule: ParameterRule) -> list[np.ndarray]:
        """Return P(Y < y) and P(Y ≤ y), which differ for a count and for a positive measurement's zero."""
        up_to = self._probability_up_to(y, rule)
        if self.family.is_count:
            return [np.minimum(self._probability_up_to(np.ceil(y) - 1, rule), up_to), up_to]
        if self.family.link.is_multiplicative:
            return [np.where(y > 0, up_to, 0), up_to]
        return [up_to, up_to]
