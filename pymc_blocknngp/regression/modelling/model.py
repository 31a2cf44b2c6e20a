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
from pymc_blocknngp.regression.datasets.responses import Response
from pymc_blocknngp.regression.priors import RELATIVE, Prior
from pymc_blocknngp.regression.terms.specification import Specification
from pymc_blocknngp.regression.terms.term import Dimension, ParameterBuilder

_FEW_VALUES = 20  # a numeric column with no more among its first rows counts as labels, in a warning
_FIRST_ROWS = 1000


@double_precision()
def build_model(data: Dataset, specification: Specification, responses: Sequence[Response] | None = None) -> pm.Model:
    """Return the regression's model, or that of some of its `responses`."""
    prefixes = [data.predictors[name].prefix for name in data.family.predictors]
    with pm.Model(model=None) as model:
        for response in responses or data.responses():
            priors: dict[str, Prior] = {}
            for predictor in response.predictors:
                priors |= _priors_under(predictor.prefix, prefixes, specification.priors)
            _add_parameters(model, response, priors)
            observed = _add_likelihood(model, response, specification)
            if specification.latent:
                observed.tag.labels = _row_labels(data, response.positions)
    return model


def _priors_under(prefix: str, prefixes: list[str], priors: Mapping[str, Prior]) -> dict[str, Prior]:
    """Return the priors of one predictor: those whose names start with its prefix, and with no longer one."""
    longer = tuple(other for other in prefixes if len(other) > len(prefix))
    return {name: prior for name, prior in priors.items() if name.startswith(prefix) and not name.startswith(longer)}


def _add_parameters(model: pm.Model, response: Response, priors: Mapping[str, Prior]) -> None:
    """Add a variable for each prior, in their order."""
    dimensions: dict[str, Dimension] = {}
    builders: dict[str, ParameterBuilder] = {}
    for term in response.terms:
        dimensions |= term.dimensions(response.fitted)
        builders |= term.parameter_builders()
    model.add_coords({dimension.name: dimension.labels for dimension in dimensions.values()})
    for name, prior in priors.items():
        if name in builders:
            builders[name](name, prior)
        else:
            prior.add(name, dimensions[name].name if name in dimensions else None)
    family = response.family
    relative_dispersion = f"{RELATIVE}{family.dispersion}"
    if response.dispersion is not None:
        model[response.dispersion.fixed.variable].tag.is_hyperparameter = True
    elif family.dispersion_has_units and relative_dispersion in priors:
        others = {name: model[name] for name in family.parameters if name != family.dispersion}
        pm.Deterministic(family.dispersion, family.with_units(model[relative_dispersion], others, response.y.mean()))


def _add_likelihood(model: pm.Model, response: Response, specification: Specification) -> Tensor:
    """Add the terms' effects, and then the observed variable, which is returned."""
    rows = response.rows()
    local = specification.local
    if local and np.ndim(rows.noise_variance):  # the local variance will multiply it, as it should not
        rows = rows._replace(noise_variance=rows.noise_variance / local.fitted)
    etas = []
    for predictor in response.predictors:
        values = [term.add_to_model(model, specification, response.fitted, rows) for term in predictor.terms]
        etas.append(predictor.total(rows, values))
    parameters = response.family_parameters(model, rows)
    if specification.latent:
        marked = [PredictorMarker()(eta) for eta in etas]
        offset = np.array(response.predictors[0].offset(rows), float)
        return response.family.add_likelihood(response.variable, marked, offset, parameters, rows.trials, response.y)
    (eta,) = etas
    (field,) = response.fields
    (nugget,) = parameters.values()
    covariance = field.covariance(model, specification, response.fitted)
    if local:
        covariance = LocallyScaled(covariance, local)
    graph = specification.graphs[field.variable]
    return BlockNNGP(response.variable, eta, cov_func=covariance, graph=graph, nugget=nugget, observed=response.y)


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
