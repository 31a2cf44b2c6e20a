"""What each term and field of a fit does."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_blocknngp.cluster.workers import Workers
from pymc_blocknngp.inference.prediction.streaming import Target, predictive_mixture
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.regression.datasets.rows import Rows
from pymc_blocknngp.regression.modelling.model import effect_of, mean_of
from pymc_blocknngp.regression.modelling.specification import MEAN, Part, parts_of
from pymc_blocknngp.regression.results.batches import responses
from pymc_blocknngp.regression.results.ceiling import Tally, log_ceiling, warn_of_rows
from pymc_blocknngp.regression.results.fitted import Advance, Fitted
from pymc_blocknngp.regression.results.summary import summarise


def effect_table(fitted: Fitted, column: str, scale: str, prob: float) -> pd.DataFrame:
    """The fields and random effects are zero, and the other covariates typical."""
    (values, rows), draws = fitted.data.varied(column), Draws.of(fitted.idata, fitted.model)
    fitted = fitted._replace(specification=fitted.specification._replace(local=None))  # at no place in particular
    parts, numbers = parts_of(fitted.data), range(draws.count)
    if scale == "link":  # that of a hurdle's positive part, unless only its presence uses the column
        parts = [next((each for each in parts if column in fitted.data.predictors[each.name].columns), MEAN)]
    links = [each.T for each in draws.evaluator([mean_of(fitted.model, part, rows) for part in parts])(numbers)]
    found = links[0]
    if scale != "link":
        own, ceiling, tally = fitted.own(draws, rows)(numbers), log_ceiling(fitted.data, rows), Tally(len(values))
        found = responses(fitted.data.family, links, own, 1.0, ceiling, scale, np.random.default_rng(0), tally)
        warn_of_rows(tally.resting_rows(), what=" of the effect's table")
    table = summarise(pd.DataFrame(found.T), prob)
    table.insert(0, column, values, allow_duplicates=True)
    return table


def component_targets(fitted: Fitted, part: Part, rows: Rows) -> dict[str, Target]:
    """They add up to the part's predictor."""
    model, terms, size, means = fitted.model, rows.predictors[part.name], len(rows.sites), {}
    for label, columns in fitted.data.predictors[part.name].terms.items():
        means[label] = terms.x[:, columns] @ model[part.variable("beta")][np.array(columns, int)]
    for label in terms.smooths:
        means[label] = means.get(label, 0.0) + effect_of(model, part, label, terms)
    if np.ndim(terms.offset) or terms.offset:
        means["offset"] = pt.as_tensor_variable(np.asarray(terms.offset, float))
    targets, sds = {label: Target(size, mean, []) for label, mean in means.items()}, fitted.new_levels(part, rows)
    for label in terms.groups:
        slope, _, group = label.rpartition("|")
        name = f"(0 + {slope} | {group})" if slope else f"(1 | {group})"
        targets[name] = Target(size, effect_of(model, part, label, terms), [], sds.get(label, 0.0) ** 2)
    for name, summand in fitted.summands(part, rows).items():
        targets[f"{name} (field)" if name in targets else name or "field"] = Target(size, 0.0, [summand])
    return {part.variable(label): target for label, target in targets.items()}


def component_values(fitted: Fitted, rows: Rows, prob: float, advance: Advance) -> dict[str, dict[str, np.ndarray]]:
    draws, found = fitted.draws(len(rows.sites)), {}
    for part in parts_of(fitted.data):
        for label, target in component_targets(fitted, part, rows).items():
            found[label] = predictive_mixture(draws, target, "nearest", Workers(), lambda steps: None).summary(prob)
            advance(1)
    return found
