"""rw(t) and ar1(t): an effect that changes over time, as a random walk or a stationary autoregression.

Both are Markov processes in continuous time. The model has an effect for each fitted time. At any other time, the
process depends only on the nearest fitted time to either side, and is normal about a weighted sum of those two.
"""

import abc
import re
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_blocknngp.adapters.bridge.symbolic import Tensor, as_real
from pymc_blocknngp.inference.prediction.streaming import Target
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.process.distribution.markov_fields import MarkovChain, chain_draws
from pymc_blocknngp.regression.formulas.splitting import COLUMN_NAME, parse_call, unquoted
from pymc_blocknngp.regression.priors import PredictorScale, Prior
from pymc_blocknngp.regression.tables.times import as_dates
from pymc_blocknngp.regression.terms.multipliers import check_by, level_columns, parse_by
from pymc_blocknngp.regression.terms.penalised import PenalisedTerm
from pymc_blocknngp.regression.terms.persistence import add_rho, decay_rate, extreme_step, step_name, typical_step
from pymc_blocknngp.regression.terms.rows import Rows
from pymc_blocknngp.regression.terms.specification import Specification
from pymc_blocknngp.regression.terms.term import Covariates, NewLevels, ParameterBuilder

_FAR = 1e30  # spans of the fitted times; where there is no fitted time on one side, it is taken to lie so far away


class TrendDesign(NamedTuple):
    """Each row's time, the number of its `series`, which is its label in by=, and what multiplies its effect."""

    times: np.ndarray
    series: np.ndarray
    weights: np.ndarray


class Bridge(NamedTuple):
    """The process at some time, given its values before and after: their weights, and its variance over the sd²."""

    earlier: Tensor
    later: Tensor
    variance: Tensor


class Neighbours(NamedTuple):
    """The numbers of the fitted times at or before some times and after them, and how far away those are."""

    earlier: np.ndarray
    later: np.ndarray
    since: np.ndarray
    until: np.ndarray


class Trend(PenalisedTerm):
    """An effect for each time in a `column`. With `by`, a coefficient for each time, or a series for each label."""

    function: str
    first_effect = 0  # the number of the first fitted time that has an effect; any earlier one is fixed at zero

    def __init__(self, column: str, by: str | None) -> None:
        self.time_columns = (column,)
        self.by_formula = None if by is None else f"0 + {by}"
        self.label = f"{self.function}({column}, by={unquoted(by)})" if by else f"{self.function}({column})"

    @classmethod
    def parse(cls, text: str) -> list[Self]:
        call = parse_call(text, cls.function)
        if call is None:
            return []
        if (
            len(call.arguments) != 1
            or call.keywords.keys() - {"by"}
            or not re.fullmatch(COLUMN_NAME, call.arguments[0])
        ):
            name = cls.function
            raise ValueError(f"{text} must name one column of times, as in {name}(year) or {name}(year, by=depth)")
        return [cls(unquoted(call.arguments[0]), parse_by(call))]

    @abc.abstractmethod
    def steps(self, model: pm.Model) -> tuple[Tensor, Tensor]:
        """Return one series' coefficients and sds, as `MarkovChain` takes them, for an sd of one."""

    @abc.abstractmethod
    def bridge(self, model: pm.Model, since: np.ndarray, until: np.ndarray) -> Bridge:
        """Return the process at so much time `since` one known value, and `until` the next."""

    def learn(self, covariates: Covariates) -> None:
        (column,) = self.time_columns
        self.times = np.unique(covariates.table[column].to_numpy(float))
        if len(self.times) < 2:
            raise ValueError(f"{self.label} needs at least two times, but '{column}' has only one")
        self._labels = [np.format_float_positional(time, trim="-") for time in self.times[self.first_effect :]]
        if column in covariates.dated and len(set(as_dates(self._labels, "naive"))) == len(self._labels):
            self._labels = as_dates(self._labels, covariates.dated[column])
        self.series_count = 1
        if self.by_formula:
            by = covariates.by[self.label]
            check_by(by, self.label)
            self.series_count = by.shape[1]
            self._labels = [f"{name}:{time}" for name in by for time in self._labels]

    def design(self, covariates: Covariates) -> TrendDesign:
        times = covariates.table[self.time_columns[0]].to_numpy(float)
        by = covariates.by[self.label].to_numpy() if self.by_formula else np.ones((len(times), 1))
        return TrendDesign(times, series=np.abs(by).argmax(axis=1), weights=by.sum(axis=1))

    def unpenalised(self, covariates: Covariates) -> dict[str, np.ndarray]:
        return level_columns(covariates.by[self.label]) if self.by_formula else {}

    def _design_in(self, rows: Rows) -> TrendDesign:
        design = rows.designs[self.key]
        assert isinstance(design, TrendDesign)
        return design

    def effect_labels(self, rows: Rows) -> list[str]:
        return self._labels

    def level_count(self) -> int:
        return len(self._labels)

    def typical_weight(self, rows: Rows) -> float:
        return float(np.mean(self._design_in(rows).weights ** 2) ** 0.5) or 1.0

    def _chain(self, model: pm.Model) -> tuple[Tensor, Tensor]:
        """Return the coefficients and sds of all the series, one after another."""
        coefficients, sds = self.steps(model)
        places = np.tile(np.arange(len(self.times) - self.first_effect), self.series_count)
        return coefficients[places] * (places > 0), model[self.variable("sd")] * sds[places]

    def add_effects(self, model: pm.Model, specification: Specification, fitted: Rows) -> None:
        MarkovChain(self.variable("effect"), *self._chain(model), dims=self.variable("level"))

    def _neighbours(self, times: np.ndarray) -> Neighbours:
        far = _FAR * np.ptp(self.times)
        padded = np.concatenate([[-far], self.times, [far]])
        later = np.searchsorted(self.times, times, side="right")
        return Neighbours(later - 1, later, since=times - padded[later], until=padded[later + 1] - times)

    def _effects_at(self, model: pm.Model, design: TrendDesign, numbers: np.ndarray) -> Tensor:
        """Return each row's weight times its series' effect at a fitted time of this number, or 0 if there is none."""
        length = len(self.times) - self.first_effect
        places = numbers - self.first_effect
        exists = (places >= 0) & (places < length)
        effects = model[self.variable("effect")][design.series * length + places * exists]
        return effects * (design.weights * exists)

    def value(self, model: pm.Model, rows: Rows) -> Tensor:
        design = self._design_in(rows)
        near = self._neighbours(design.times)
        earlier = self._effects_at(model, design, near.earlier)
        if not near.since.any():
            return earlier
        bridge = self.bridge(model, near.since, near.until)
        return bridge.earlier * earlier + bridge.later * self._effects_at(model, design, near.later)

    def new_levels(self, model: pm.Model, rows: Rows) -> list[NewLevels]:
        """Return what the fitted times leave unknown. New times within one gap between those are a Markov chain too."""
        design = self._design_in(rows)
        if not self._neighbours(design.times).since.any():
            return []
        distinct, codes = np.unique(np.column_stack([design.series, design.times]), axis=0, return_inverse=True)
        series, times = distinct.T
        near = self._neighbours(times)
        sds = pt.sqrt(self.bridge(model, near.since, near.until).variance)
        previous = np.maximum(np.arange(len(times)) - 1, 0)
        follows = (series == series[previous]) & (near.later == near.later[previous]) & (times > times[previous])
        pull = self.bridge(model, np.abs(times - times[previous]), near.until).earlier
        correlations = follows * pull * sds[previous] / pt.switch(follows, sds, 1.0)
        row_sds = model[self.variable("sd")] * sds[codes.ravel()] * design.weights
        return [NewLevels(self.key, row_sds, codes.ravel(), correlations)]

    def add_components(
        self, components: dict[str, Target], model: pm.Model, specification: Specification, rows: Rows
    ) -> None:
        unpenalised = components.pop(self.label).mean if self.label in components else 0.0
        variance = sum(levels.sd**2 for levels in self.new_levels(model, rows))
        components[self.label] = Target(rows.size, unpenalised + self.value(model, rows), [], variance)

    def redraw_effects(self, draws: Draws, fixed: set[str], rng: np.random.Generator) -> None:
        if fixed.isdisjoint({self.variable("sd"), self.variable("rho"), step_name(self.variable("rho"))}):
            return
        coefficients, sds = draws.evaluator(list(self._chain(draws.model)))(range(draws.count))
        draws.values[self.variable("effect")] = chain_draws(rng, coefficients, sds, (draws.count,))


class RandomWalk(Trend):
    """Brownian motion, whose change over a time h has the variance sd² h.

    It is zero at the first fitted time, so the fixed effects hold its level there.
    """

    function = "rw"
    first_effect = 1

    def unpenalised(self, covariates: Covariates) -> dict[str, np.ndarray]:
        return super().unpenalised(covariates) or {self.label: np.ones(len(covariates.table))}

    def typical_weight(self, rows: Rows) -> float:
        return super().typical_weight(rows) * typical_step(self.times) ** 0.5

    def steps(self, model: pm.Model) -> tuple[Tensor, Tensor]:
        gaps = np.diff(self.times)
        return as_real(np.ones(len(gaps))), as_real(np.sqrt(gaps))

    def bridge(self, model: pm.Model, since: np.ndarray, until: np.ndarray) -> Bridge:
        gap = since + until
        return Bridge(as_real(until / gap), as_real(since / gap), as_real(since * (until / gap)))


class Autoregression(Trend):
    """The Ornstein–Uhlenbeck process, whose covariance across a time h is sd² ρ^h."""

    function = "ar1"

    def default_priors(self, rows: Rows, scale: PredictorScale) -> dict[str, Prior]:
        """Return the sd's, and one that is uniform on the correlation across a typical step."""
        rho = Prior("Beta", {"alpha": typical_step(self.times), "beta": 1.0})
        return super().default_priors(rows, scale) | {self.variable("rho"): rho}

    def parameter_builders(self, specification: Specification) -> dict[str, ParameterBuilder]:
        def add(name: str, prior: Prior) -> None:
            add_rho(name, prior)
            model = pm.modelcontext(None)
            model[name].tag.decay_rate = decay_rate(model, name, prior)

        return {self.variable("rho"): add}

    def _rate(self, model: pm.Model) -> Tensor:
        """Return −log ρ."""
        return model[self.variable("rho")].tag.decay_rate

    def steps(self, model: pm.Model) -> tuple[Tensor, Tensor]:
        decays = self._rate(model) * np.diff(self.times)
        coefficients = pt.concatenate([np.zeros(1), pt.exp(-decays)])
        return coefficients, pt.concatenate([np.ones(1), pt.sqrt(-pt.expm1(-2 * decays))])

    def bridge(self, model: pm.Model, since: np.ndarray, until: np.ndarray) -> Bridge:
        rate = self._rate(model)
        new_since, new_until, new_across = (-pt.expm1(-2 * rate * time) for time in (since, until, since + until))
        return Bridge(
            earlier=pt.exp(-rate * since) * new_until / new_across,
            later=pt.exp(-rate * until) * new_since / new_across,
            variance=new_since * new_until / new_across,
        )

    def summary_names(self, specification: Specification) -> dict[str, list[str]]:
        rho = self.variable("rho")
        return {step_name(rho): [rho, step_name(rho)]}

    def implied_parameters(
        self, given: Mapping[str, float], draws: Mapping[str, np.ndarray], specification: Specification
    ) -> dict[str, np.ndarray]:
        rho = self.variable("rho")
        step = extreme_step(specification.priors[rho])
        return {step_name(rho): draws[rho] ** step} if step is not None and rho in given else {}
