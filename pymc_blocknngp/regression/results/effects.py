"""What each term of a fit does."""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_blocknngp.cluster.workers import Workers
from pymc_blocknngp.inference.prediction.streaming import predictive_mixture
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.regression.results.batches import NewEffects, through_link
from pymc_blocknngp.regression.results.ceiling import Tally, log_ceiling, warn_of_rows
from pymc_blocknngp.regression.results.fitted import Advance, Fitted, silently
from pymc_blocknngp.regression.results.request import SUMMARY_COLUMNS, coordinate, warn_of_fault
from pymc_blocknngp.regression.results.summary import summarise
from pymc_blocknngp.regression.terms.rows import NewRows


def effect_table(fitted: Fitted, column: str, scale: str, prob: float) -> pd.DataFrame:
    """Return the answer of `Fit.effect`. The fields and random effects are zero, and the other covariates typical."""
    values, rows = fitted.data.varied(column)
    draws = Draws.of(fitted.idata, fitted.model)
    numbers = range(draws.count)
    predictors = fitted.predictors
    if scale == "link":  # that of the mean, unless only another predictor uses the column
        users = [predictor for predictor in predictors if column in predictor.columns]
        shared = fitted.data.shared
        if shared is not None and column in shared.predictor.columns:
            users.append(fitted.data.exposed_predictor)
        predictors = (users or predictors)[:1]
    expressions = [
        predictor.total(rows, [term.value(fitted.model, rows) for term in predictor.covariate_terms])
        for predictor in predictors
    ]
    etas = [eta.T for eta in draws.evaluator(expressions)(numbers)]
    new_levels = [
        [levels for term in predictor.covariate_terms for levels in term.new_levels(fitted.model, rows)]
        for predictor in predictors
    ]
    if any(new_levels):  # between the fitted times of a trend
        etas = [eta.copy() for eta in etas]
        NewEffects(new_levels, draws).add_to(etas, np.arange(draws.count), np.random.default_rng(0))
    effect = etas[0]
    if scale != "link":
        at_no_place = fitted._replace(specification=fitted.specification._replace(local=None))
        parameters = at_no_place.parameter_evaluator(draws, rows)(numbers)
        ceiling = log_ceiling(fitted.data, rows)
        tally = Tally(rows.size)
        effect = through_link(fitted.data, rows, etas, parameters, ceiling, scale, np.random.default_rng(0), tally)
        warn_of_rows(tally.resting_rows(), what=" of the effect's table")
    table = summarise(pd.DataFrame(effect.T), prob)
    table.insert(0, column, values, allow_duplicates=True)
    return table


def component_table(fitted: Fitted, new: NewRows, prob: float, advance: Advance) -> xr.Dataset:
    """Return the answer of `Fit.components` for a table, with NaN in its incomplete rows."""
    rows = fitted.data.rows.take([0]) if new.rows is None else new.rows  # any row gives the components' names
    draws = fitted.draws(rows.size)
    summaries = {}
    for predictor in fitted.predictors:
        for label, target in predictor.components(fitted.model, fitted.specification, rows).items():
            mixture = predictive_mixture(draws, target, "nearest", Workers(), silently)
            summaries[label.removeprefix(fitted.data.prefix)] = mixture.summary(prob)
            advance(1)
    warn_of_fault(new)
    variables = {}
    for name in SUMMARY_COLUMNS:
        values = np.full((len(summaries), len(new.labels)), np.nan)
        if new.rows is not None:
            values[:, new.complete] = [summary[name] for summary in summaries.values()]
        variables[name] = (("component", "row"), values)
    return xr.Dataset(variables, {"component": list(summaries), "row": coordinate(new.labels)})
