"""The PyMC model behind `fit`."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import pymc as pm

from pymc_blocknngp.adapters.bridge.compat import double_precision
from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.inference.structure.predictor import PredictorMarker
from pymc_blocknngp.process.covariance.local import LocallyScaled
from pymc_blocknngp.process.distribution.blocknngp import BlockNNGP
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.datasets.outcomes import Outcome, fitted_rows_of, shared_terms_in
from pymc_blocknngp.regression.datasets.study import Data
from pymc_blocknngp.regression.modelling.stacking import STACKED, add_stacked_likelihood
from pymc_blocknngp.regression.priors import RELATIVE, Prior, owning_prefix
from pymc_blocknngp.regression.terms.rows import Rows
from pymc_blocknngp.regression.terms.specification import Specification
from pymc_blocknngp.regression.terms.term import Dimension, ParameterBuilder, Term

_FEW_VALUES = 20  # a numeric column with no more among its first rows counts as labels, in a warning
_FIRST_ROWS = 1000


@double_precision()
def build_model(data: Data, specification: Specification, outcomes: Sequence[Outcome] | None = None) -> pm.Model:
    """Return the regression's model, or that of some of its `outcomes`. Shared terms come first."""
    outcomes = outcomes or data.outcomes()
    datasets = {dataset.prefix: dataset for dataset in data.datasets}
    untaken = _priors_by_prefix(specification.priors, data.prefixes())
    with pm.Model(model=None) as model:
        for term in shared_terms_in(outcomes):
            fitted = fitted_rows_of(term, outcomes)
            priors = untaken.pop(term.parameter_prefix, {})
            _add_parameters(model, specification, priors, _terms_under(term.parameter_prefix, outcomes), fitted)
            term.add_effects(model, specification, fitted)
        for outcome in outcomes:
            priors = {}
            for predictor in outcome.predictors:
                priors |= untaken.pop(predictor.prefix, {})
            _add_parameters(model, specification, priors, outcome.own_terms, outcome.fitted)
            _complete_dispersion(model, outcome)
            for term in outcome.own_terms:
                term.add_effects(model, specification, outcome.fitted)
            if STACKED in specification.graphs:
                continue
            observed = _add_likelihood(model, outcome, specification)
            if specification.latent:
                observed.tag.labels = _row_labels(datasets[outcome.prefix], outcome.positions)
        if STACKED in specification.graphs:
            add_stacked_likelihood(model, outcomes, specification)
    return model


def _priors_by_prefix(priors: Mapping[str, Prior], prefixes: list[str]) -> dict[str, dict[str, Prior]]:
    """Sort the priors by the prefix of the predictor, or of the shared terms, that they belong to."""
    by_prefix: dict[str, dict[str, Prior]] = {}
    for name, prior in priors.items():
        by_prefix.setdefault(owning_prefix(name, prefixes), {})[name] = prior
    return by_prefix


def _terms_under(prefix: str, outcomes: Sequence[Outcome]) -> list[Term]:
    """Return the shared terms whose parameters have this prefix: one field, or all of the shared formula."""
    return [term for term in shared_terms_in(outcomes) if term.parameter_prefix == prefix]


def _add_parameters(
    model: pm.Model, specification: Specification, priors: Mapping[str, Prior], terms: Sequence[Term], fitted: Rows
) -> None:
    """Add a variable for each prior, in their order, and the dimensions of these terms."""
    dimensions: dict[str, Dimension] = {}
    builders: dict[str, ParameterBuilder] = {}
    for term in terms:
        dimensions |= term.dimensions(fitted)
        builders |= term.parameter_builders(specification)
    model.add_coords({dimension.name: dimension.labels for dimension in dimensions.values()})
    for name, prior in priors.items():
        if name in builders:
            builders[name](name, prior)
        else:
            prior.add(name, dimensions[name].name if name in dimensions else None)


def _complete_dispersion(model: pm.Model, outcome: Outcome) -> None:
    """Keep a dispersion's coefficients from being integrated out; or give its units to one that is sampled without."""
    family = outcome.family
    name = f"{outcome.prefix}{family.dispersion}"
    if outcome.dispersion is not None:
        model[outcome.dispersion.fixed.variable].tag.is_hyperparameter = True
    elif family.dispersion_has_units and RELATIVE + name in model.named_vars:
        others = {other: model[outcome.prefix + other] for other in family.parameters if other != family.dispersion}
        pm.Deterministic(name, family.with_units(model[RELATIVE + name], others, outcome.y.mean()))


def _add_likelihood(model: pm.Model, outcome: Outcome, specification: Specification) -> Tensor:
    """Add the observed variable, which is returned."""
    rows = outcome.rows()
    local = specification.local
    if local and np.ndim(rows.noise_variance):  # the local variance will multiply it, as it should not
        rows = rows._replace(noise_variance=rows.noise_variance / local.fitted)
    etas = []
    for predictor in outcome.predictors:
        values = [term.fitted_value(model, specification, rows) for term in predictor.terms]
        etas.append(predictor.total(rows, values))
    parameters = outcome.family_parameters(model, rows)
    if specification.latent:
        marked = [PredictorMarker()(eta) for eta in etas]
        offset = np.array(outcome.predictors[0].offset(rows), float)
        return outcome.family.add_marked_likelihood(
            outcome.variable, marked, offset, parameters, rows.trials, outcome.y, outcome.marks
        )
    (eta,) = etas
    (field,) = outcome.fields
    (nugget,) = parameters.values()
    covariance = field.covariance(model, specification, outcome.fitted)
    if local:
        covariance = LocallyScaled(covariance, local)
    graph = specification.graphs[field.variable]
    return BlockNNGP(outcome.variable, eta, cov_func=covariance, graph=graph, nugget=nugget, observed=outcome.y)


def _row_labels(data: Dataset, positions: np.ndarray) -> dict[str, pd.Categorical]:
    """Return these rows' levels by column, so that an engine's warning can name them."""
    if len(data.y) != data.kept.sum():  # the rows are not those of the columns
        return {}
    names = list(dict.fromkeys([*data.declaration.formulas.covariate_columns, *data.roles.groups]))
    table = data.columns[names].iloc[np.flatnonzero(data.kept)[positions]]
    labels = {}
    for name, values in table.items():
        if name in data.encoder.levels or values[:_FIRST_ROWS].nunique() <= _FEW_VALUES:
            labels[str(name)] = pd.Categorical(values)
    return labels
