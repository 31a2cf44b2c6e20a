"""From the predictor's distribution at new rows to that of the expected response, or of a new observation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_blocknngp.inference.prediction.mixture import Mixture
from pymc_blocknngp.process.numerics.points import SharedPoints
from pymc_blocknngp.regression.families.catalogue import FAMILIES
from pymc_blocknngp.regression.families.family import LINKS, Family
from pymc_blocknngp.regression.results.averaging import (
    hermite_rule,
    link_rule,
    log_average,
    log_sum,
    logistic_moments,
    own_rule,
    take,
)
from pymc_blocknngp.regression.results.ceiling import rests_on_ceiling

_CHUNK = 256  # rows; their arrays stay in the cache
_POINTS = 1024  # quasi-random, and twice as many with a family's own parameters: as good as 4,000 random ones
_NUGGETS = 4


def expected_response(family: Family, eta: Any, presence_logit: Any, own: dict[str, Any]) -> np.ndarray:
    """E[y] for one trial, given draws that broadcast together."""
    mean = family.moments(eta, own, 1)[0] if _mean_needs_own(family) else family.inverse_link(eta)
    return mean if presence_logit is None else mean * special.expit(presence_logit)


def new_observations(
    family: Family, rng: np.random.Generator, eta: Any, presence_logit: Any, own: dict[str, Any], trials: Any
) -> np.ndarray:
    """An independent observation for each of the draws, which broadcast together."""
    if presence_logit is None:
        return family.simulate(rng, eta, own, trials)
    y = family.simulate(rng, np.broadcast_arrays(eta, presence_logit)[0], own, trials)
    return np.where(rng.random(np.shape(y)) < special.expit(presence_logit), y, 0)


def _is_truncated(family: Family) -> bool:
    return family.is_hurdle and family.is_count


def _mean_needs_own(family: Family) -> bool:
    return "psi" in family.parameters or _is_truncated(family)


def _points_of(mixture: Mixture, points: SharedPoints) -> np.ndarray:
    scores, components = points.standard_normal(), np.searchsorted(np.cumsum(mixture.weights)[:-1], points.random())
    return mixture.means.take(components, axis=1) + np.sqrt(mixture.variances).take(components, axis=1) * scores


class Predictive(NamedTuple):
    """The posterior at m rows. `link`, a hurdle's logit of `presence`, and the family's `own` are independent.

    `own` holds joint draws of shape (1, S) or (m, S); a Gaussian's nugget is its whole noise variance.
    No row's result depends on the other rows, or on its place among them. Moments and intervals take the predictor up
    to the `ceiling`. Densities and cdfs are the model's own.
    """

    family: Family
    link: Mixture
    presence: Mixture | None
    own: dict[str, np.ndarray]
    trials: np.ndarray
    ceiling: np.ndarray | float = np.inf

    def rests_on_ceiling(self) -> np.ndarray:
        return rests_on_ceiling(self.link, self._ceilings())

    def _ceilings(self) -> np.ndarray:
        return np.broadcast_to(self.ceiling, len(self.link.means))

    def _predictor_at(self, points: SharedPoints) -> np.ndarray:
        return np.minimum(_points_of(self.link, points), self._ceilings()[:, None])

    def summary(self, scale: str, prob: float, threshold: np.ndarray | None) -> dict[str, np.ndarray]:
        """Mean, sd, central interval and exceedance of a new observation ("response") or its expectation ("mean")."""
        names = ("mean", "sd", "lower", "upper", "exceedance")[: 4 + (threshold is not None)]
        levels = np.array([1 - prob, 1 + prob]) / 2
        tails = Predictive._response_tails if scale == "response" else Predictive._mean_tails

        def columns(part: Predictive, cut: np.ndarray, rule: Any) -> list[np.ndarray]:
            mean, variance = part._moments(scale, rule)
            return [mean, np.sqrt(variance), *tails(part, levels, None if threshold is None else cut, mean)]

        found = self._by_chunk(columns, len(names), 0.0 if threshold is None else threshold, (2, 3))
        return dict(zip(names, found, strict=True))

    def expected(self) -> np.ndarray:
        """E[y], for all of a row's trials."""
        return self._by_chunk(lambda part, _, rule: part._moments("response", rule)[:1], 1, 0.0, (2, 3))[0]

    def log_density(self, y: np.ndarray) -> np.ndarray:
        """The log predictive density, or mass where y has one."""
        return self._by_chunk(lambda part, y, rule: [part._log_density(y, rule)], 1, y, (4, 5))[0]

    def cdf(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """P(Y < y) and P(Y ≤ y)."""
        counts = (2, 3) if "power" in self.family.parameters else (4, 5)  # each Tweedie cdf is a long series
        below, through = self._by_chunk(Predictive._cdf, 2, y, counts)
        return below, through

    def _rows(self, rows: Any) -> "Predictive":
        own = {name: take(self.own[name], rows) for name in self.family.parameters}
        presence = None if self.presence is None else self.presence.rows(rows)
        trials = np.broadcast_to(self.trials, len(self.link.means))[rows]
        return Predictive(self.family, self.link.rows(rows), presence, own, trials, self._ceilings()[rows])

    def _by_chunk(self, function: Callable[..., Any], outputs: int, values: Any, counts: tuple[int, int]) -> np.ndarray:
        m = len(self.link.means)
        result, values = np.empty((outputs, m)), np.broadcast_to(np.asarray(values, float), m)
        is_shared, rule = all(len(self.own[name]) == 1 for name in self.family.parameters), None
        for start in range(0, m, _CHUNK):
            part = self._rows(rows := slice(start, start + _CHUNK))
            if rule is None or not is_shared:
                rule = own_rule(self.family, part.own, counts)
            result[:, rows] = function(part, values[rows], rule)
        return result

    def _present(self) -> np.ndarray:
        return np.ones(len(self.trials)) if self.presence is None else logistic_moments(self.presence)[0]

    def _moments(self, scale: str, rule: Any) -> tuple[np.ndarray, np.ndarray]:
        family, is_new = self.family, scale == "response"
        if _is_truncated(family):
            eta, weights = hermite_rule(self.link, self._ceilings())
        else:
            eta, weights = link_rule(family.link, self.link, self._ceilings())
        if is_new or _mean_needs_own(family):
            own = {name: each[..., None] for name, each in rule[0].items()}
            first, second = family.moments(eta[:, None], own, self.trials[:, None, None] if is_new else 1)
            weights = rule[1][..., None] * weights[:, None]
        else:
            first, second, weights = family.inverse_link(eta)[:, None], 0, weights[:, None]
        mean = (first * weights).sum(axis=(1, 2))
        variance = (((first - mean[:, None, None]) ** 2 + (second if is_new else 0)) * weights).sum(axis=(1, 2))
        if self.presence is None:
            return mean, variance
        share, spread = logistic_moments(self.presence)
        spread = share * (1 - share) if is_new else spread
        return share * mean, (spread + share**2) * variance + spread * mean**2

    def _own_at(self, points: SharedPoints) -> dict[str, np.ndarray]:
        levels = points.random() if self.own else None
        return {name: each.take((levels * each.shape[1]).astype(int), axis=1) for name, each in self.own.items()}

    def _mean_tails(self, levels: np.ndarray, cut: np.ndarray | None, mean: np.ndarray) -> list[np.ndarray]:
        family = self.family
        if self.presence is None and not _mean_needs_own(family):
            ends = [family.inverse_link(np.minimum(self.link.quantile(level), self.ceiling)) for level in levels]
            if cut is None:
                return ends
            with np.errstate(divide="ignore"):
                cut = LINKS[family.link](np.clip(cut, *family.inverse_link(np.array([-np.inf, np.inf]))))
            return [*ends, np.where(cut < self.ceiling, self.link.exceedance(cut), 0.0)]
        points = SharedPoints(_POINTS)
        eta = self._predictor_at(points)
        presence = None if self.presence is None else _points_of(self.presence, points)
        own = self._own_at(points) if _mean_needs_own(family) else {}
        values = np.sort(expected_response(family, eta, presence, own), axis=1)
        ends = [values[:, min(int(level * _POINTS), _POINTS - 1)] for level in levels]
        return ends if cut is None else [*ends, (values > cut[:, None]).mean(axis=1)]

    def _with_noise(self) -> Mixture:
        """A Gaussian observation's mixture. Many nuggets become a few, whose roots keep their mean and variance."""
        nuggets = self.own["nugget"]
        if (size := nuggets.shape[1]) > 2 * _NUGGETS:
            roots, edges = np.sort(np.sqrt(nuggets), axis=1), np.arange(_NUGGETS + 1) * size // _NUGGETS
            shifts = np.add.reduceat(roots, edges[:-1], axis=1) / np.diff(edges)
            shifts -= shifts.mean(axis=1, keepdims=True)
            shifts *= roots.std(axis=1, keepdims=True) / (shifts.std(axis=1, keepdims=True) + 1e-300)
            nuggets, size = (roots.mean(axis=1, keepdims=True) + shifts) ** 2, _NUGGETS
        weights, means, variances = self.link
        variances = (variances[..., None] + nuggets[:, None]).reshape(len(means), -1)
        return Mixture(np.repeat(weights / size, size), np.repeat(means, size, axis=1), variances)

    def _response_tails(self, levels: np.ndarray, cut: np.ndarray | None, mean: np.ndarray) -> list[np.ndarray]:
        if self.family is FAMILIES["gaussian"]:
            noisy = self._with_noise()
            return [*map(noisy.quantile, levels), *([] if cut is None else [noisy.exceedance(cut)])]
        if self.family is FAMILIES["bernoulli"]:
            ends = [1.0 * (1 - mean < level) for level in levels]
            return ends if cut is None else [*ends, (cut < 0) * (1 - mean) + (cut < 1) * mean]
        points, share = SharedPoints(_POINTS * (2 if self.own else 1)), self._present()
        y = self.family.simulate(points, self._predictor_at(points), self._own_at(points), self.trials[:, None])
        y.sort(axis=1)
        within = 1 - (1 - levels[:, None]) / np.maximum(share, 1e-300)  # the levels among a hurdle's positive values
        places = np.clip(within * points.count, 0, points.count - 1).astype(int)
        ends = list(np.where(within > 0, y[np.arange(len(y)), places], 0))
        return ends if cut is None else [*ends, share * (y > cut[:, None]).mean(axis=1) + (1 - share) * (cut < 0)]

    def _given(self, function: Callable[..., Any], y: np.ndarray, rule: Any, rows: Any, eta: np.ndarray) -> Any:
        """A family's function at (rows, values of η, nodes of its own parameters), and the nodes' weights."""
        own = {name: take(each, rows)[:, None] for name, each in rule[0].items()}
        found = function(y[rows, None, None], eta[..., None], own, self.trials[rows, None, None])
        return found, take(rule[1], rows)[:, None]

    @np.errstate(all="ignore")
    def _peak(self, y: np.ndarray) -> np.ndarray:
        return LINKS[self.family.link](y / self.trials if self.family.has_trials else y)

    def _in_closed_form(self, function: Callable[..., Any], y: np.ndarray, rule: Any) -> tuple[Any, Any]:
        """A Gaussian's function of y for each component and nugget, and their weights."""
        own = {"nugget": self.link.variances[..., None] + rule[0]["nugget"][:, None]}
        found, weights = function(y[:, None, None], self.link.means[..., None], own, 1), rule[1][:, None]
        return found.reshape(len(y), -1), (self.link.weights[:, None] * weights).reshape(len(weights), -1)

    def _log_likelihood(self, y: np.ndarray, rule: Any) -> np.ndarray:
        """Without a hurdle's presence."""
        density = self.family.log_density
        if self.family is FAMILIES["gaussian"]:
            return log_sum(*self._in_closed_form(density, y, rule))

        def log_h(rows: np.ndarray, eta: np.ndarray) -> np.ndarray:
            return log_sum(*self._given(density, y, rule, rows, eta))

        return log_average(self.link, log_h, self._peak(y), np.full(len(y), -np.inf))

    @np.errstate(divide="ignore")
    def _log_density(self, y: np.ndarray, rule: Any) -> np.ndarray:
        result = self._log_likelihood(y, rule)
        if self.presence is not None:
            seen = self.presence._replace(means=np.where(y[:, None] == 0, -1, 1) * self.presence.means)
            result = np.log(logistic_moments(seen)[0]) + np.where(y == 0, 0, result)
        return np.where(np.isnan(y), np.nan, result)

    @np.errstate(all="ignore")
    def _through(self, y: np.ndarray, rule: Any) -> np.ndarray:
        """P(Y ≤ y) without a hurdle's presence. The smaller tail is integrated, so that it keeps its digits."""
        if self.family is FAMILIES["gaussian"]:
            return np.multiply(*self._in_closed_form(self.family.cdf, y, rule)).sum(axis=1)
        everything = np.arange(len(y))
        centre = self._given(self.family.cdf, y, rule, everything, self.link.mean()[:, None])
        upper = np.multiply(*centre).sum(axis=(1, 2)) > 0.5

        def log_h(rows: np.ndarray, eta: np.ndarray) -> np.ndarray:
            found, weights = self._given(self.family.cdf, y, rule, rows, eta)
            return np.log((np.where(upper[rows, None, None], 1 - found, found).clip(0) * weights).sum(axis=2))

        tail = np.exp(log_average(self.link, log_h, self._peak(y), np.where(upper, -36.0, -700.0)))
        return np.where(upper, 1 - tail, tail)

    def _cdf(self, y: np.ndarray, rule: Any) -> np.ndarray:
        below = through = self._through(y, rule)
        if self.family.is_count:
            below = np.minimum(self._through(np.ceil(y) - 1, rule), through)
        elif self.family.link == "log":
            below = np.where(y > 0, through, 0)
        share = self._present()
        found = np.array([(1 - share) * (y > 0) + share * below, (1 - share) * (y >= 0) + share * through])
        return np.where(np.isnan(y), np.nan, found.clip(0, 1))
