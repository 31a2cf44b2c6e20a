"""A fitted regression, and the distribution of its predictors and observations at any rows."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_blocknngp.adapters.bridge.compat import Trace
from pymc_blocknngp.adapters.bridge.symbolic import Tensor, as_real
from pymc_blocknngp.cluster.workers import Workers
from pymc_blocknngp.inference.engines.inla import FIT_VALUES
from pymc_blocknngp.inference.prediction.mixture import Mixture
from pymc_blocknngp.inference.prediction.streaming import Target, predictive_mixture
from pymc_blocknngp.process.distribution.clustering import cluster_draws
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.process.graph.sites import as_new_sites
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.datasets.declaration import DISPERSION
from pymc_blocknngp.regression.datasets.linear_predictor import LinearPredictor
from pymc_blocknngp.regression.datasets.outcomes import fitted_rows_of
from pymc_blocknngp.regression.datasets.study import Data, Study
from pymc_blocknngp.regression.families.conditional_law import Parameters
from pymc_blocknngp.regression.families.family import MEAN
from pymc_blocknngp.regression.families.knee import KNEE, knee_strata, log_mean_mixture
from pymc_blocknngp.regression.families.predictive import Predictive
from pymc_blocknngp.regression.results.ceiling import log_ceiling
from pymc_blocknngp.regression.terms.rows import NewRows, Rows
from pymc_blocknngp.regression.terms.specification import Specification

FIT_DRAWS = (128, 2000)  # a `Fit` thins its draws to meet `FIT_VALUES`, within these bounds
_ROWWISE_DRAWS = (8, 64)  # the same bounds for a family's parameter that differs from row to row
_CUTPOINT_CLUSTERS = 16  # of the draws; each costs a component at every row

Advance = Callable[[int], None]  # tells a progress bar of so many more steps


def silently(steps: int) -> None:
    """Ignore progress, for work that has no bar."""


class Fitted(NamedTuple):
    """All that the questions about one response need. The `model` and the trace cover the whole of any `study`."""

    data: Dataset
    specification: Specification
    model: pm.Model
    idata: Trace
    study: Study | None = None

    @property
    def whole(self) -> Data:
        """All that the model was fitted to."""
        return self.study or self.data

    @property
    def predictors(self) -> list[LinearPredictor]:
        """The family's linear predictors, the mean's first."""
        return [self.data.predictors[name] for name in self.data.family.predictors]

    def draws(self, row_count: int = 0) -> Draws:
        """Return the draws, thinned for work on the fitted sites and so many more rows."""
        graphs = self.specification.graphs.values()
        site_count = row_count + max((len(graph.sites) for graph in graphs), default=len(self.data.y))
        return Draws.of(self.idata, self.model).thinned(int(np.clip(FIT_VALUES // site_count, *FIT_DRAWS)))

    def new_rows(self, new_data: Any, scale: str) -> NewRows:
        """Encode a user's table. Only a new observation needs its number of trials."""
        new = self.data.encoder.new_rows(new_data, with_trials=scale == "response")
        if new.rows is not None:
            self._warn_of_far_sites(new.rows)
        return new

    def _warn_of_far_sites(self, rows: Rows) -> None:
        """Warn of new sites that seem to be in other units. Only a field with dynamics can go far in time."""
        fields = self.data.fields()
        if not fields:
            return
        field = (self.data.exposed_predictor.shared_fields or fields)[0]
        fitted = self.data.rows if self.study is None else fitted_rows_of(field, self.study.outcomes())
        if field.has_continuous_time:
            as_new_sites(field.sites(rows), field.sites(fitted))
        else:
            as_new_sites(rows.sites, fitted.sites)

    def local_variance(self, rows: Rows) -> np.ndarray | float:
        """Return the factor by which a flexible field scales its variance at the rows, or else 1."""
        local = self.specification.local
        return local(self.data.fields()[0].sites(rows)) if local else 1.0

    def _family_parameters(self, rows: Rows) -> dict[str, Tensor]:
        """Return the model's expressions for the family's parameters at the rows."""
        return self.data.outcomes()[0].family_parameters(self.model, rows, self.local_variance(rows))

    def parameter_evaluator(self, draws: Draws, rows: Rows) -> Callable[[Iterable[int]], Parameters]:
        """Return a function from draws' numbers to the family's parameters, each of shape (1 or rows, draws)."""
        expressions = self._family_parameters(rows)
        evaluate = draws.evaluator([as_real(expression).ravel() for expression in expressions.values()])

        def parameters_at(numbers: Iterable[int]) -> Parameters:
            return {name: values.T for name, values in zip(expressions, evaluate(numbers), strict=True)}

        return parameters_at

    def mixture(self, draws: Draws, rows: Rows, names: Sequence[str], workers: Workers, advance: Advance) -> Mixture:
        """Return the posterior of the sum of the named linear predictors at the rows."""
        return predictive_mixture(draws, self._target(rows, names), "nearest", workers, advance)

    def _target(self, rows: Rows, names: Sequence[str]) -> Target:
        targets = [self.data.predictors[name].target(self.model, self.specification, rows) for name in names]
        return functools.reduce(Target.plus, targets)

    def law_mixture(
        self, draws: Draws, rows: Rows, names: Sequence[str], workers: Workers, advance: Advance
    ) -> Mixture:
        """Return `mixture` as the family's formulas take it: under the softplus link, that of the log mean."""
        if not (self.data.family.has_knee and MEAN in names):
            return self.mixture(draws, rows, names, workers, advance)
        strata = knee_strata(draws.values[self.data.prefix + KNEE])
        target = self._target(rows, names)._replace(components=strata.labels)
        predictor = predictive_mixture(draws, target, "nearest", workers, advance)
        return log_mean_mixture(predictor, strata.knees, self.data.offset(rows))

    def predictive_of_mean(self, draws: Draws, rows: Rows, workers: Workers, advance: Advance) -> Predictive:
        """Return the distribution of the expected response, and of new observations unless their noise is normal."""
        if self.data.family.has_classes and self.data.family.parameters:
            return self._predictive_of_classes(draws, rows, workers, advance)
        sums = self.data.family.predictor_sums
        mixtures = [self.law_mixture(draws, rows, names, workers, advance) for names in sums]
        return self.predictive_given(mixtures, draws, rows)

    def _predictive_of_classes(self, draws: Draws, rows: Rows, workers: Workers, advance: Advance) -> Predictive:
        """Return an ordinal response's distribution, with a component for each cluster of draws of the cutpoints."""
        gaps = self.parameter_evaluator(draws, rows)(range(draws.count))
        labels = np.zeros(draws.count, int)
        for label, cluster in enumerate(cluster_draws(np.vstack(list(gaps.values())).T, _CUTPOINT_CLUSTERS)):
            labels[cluster.members] = label
        target = self._target(rows, [MEAN])._replace(components=labels)
        predictor = predictive_mixture(draws, target, "nearest", workers, advance)
        mean_gaps = {name: np.bincount(labels, values[0])[None] / np.bincount(labels) for name, values in gaps.items()}
        return self.data.family.predictive([predictor], mean_gaps, rows.trials)

    def predictive_given(self, mixtures: list[Mixture], draws: Draws, rows: Rows) -> Predictive:
        """Return the distribution of new observations, given those of the family's `predictor_sums`."""
        differs_by_row = DISPERSION in self.data.predictors or np.ndim(rows.noise_variance) or self.specification.local
        if differs_by_row:
            draws = draws.thinned(int(np.clip(FIT_VALUES // rows.size, *_ROWWISE_DRAWS)))
        parameters = self.parameter_evaluator(draws, rows)(range(draws.count))
        return self.data.family.predictive(mixtures, parameters, rows.trials, log_ceiling(self.data, rows))

    def predictive(self, draws: Draws, rows: Rows, workers: Workers, advance: Advance) -> Predictive:
        """Return the distribution of new observations. Normal noise joins the mixture, so each draw has its own."""
        noise = self.data.family.noise
        if noise is None:
            return self.predictive_of_mean(draws, rows, workers, advance)
        target = self._target(rows, [MEAN])
        target = target._replace(noise=target.noise + self._family_parameters(rows)[noise])
        return self.predictive_with_noise(predictive_mixture(draws, target, "nearest", workers, advance))

    def predictive_with_noise(self, observations: Mixture) -> Predictive:
        """Return the distribution of new observations from a mixture that holds their normal noise already."""
        family = self.data.family
        return family.predictive([observations], dict.fromkeys(family.parameters, np.zeros((1, 1))), 1.0)
