"""The correlation between responses: that of their fields at one place, on the link scale."""

import itertools
from collections.abc import Mapping

import numpy as np
import pandas as pd

from pymc_blocknngp.adapters.bridge.symbolic import Tensor, as_real
from pymc_blocknngp.process.covariance.pairwise import pair_covariances
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.process.distribution.fields import ModelField, find_field
from pymc_blocknngp.regression.datasets.outcomes import fields_in, fitted_rows_of, shared_terms_in
from pymc_blocknngp.regression.results.fitted import Fitted
from pymc_blocknngp.regression.results.summary import summarise
from pymc_blocknngp.regression.terms.field_term import FieldTerm


def correlation_table(responses: Mapping[str, Fitted], prob: float) -> pd.DataFrame:
    """Return the answer of `Fit.correlations`.

    If response i has the weight a_if on the independent field f, whose variance is v_f, the covariance of two responses
    is Σ_f a_if a_jf v_f. Rotating the factors does not change it. A response that has no field is left out.
    """
    first = next(iter(responses.values()))
    outcomes = first.whole.outcomes()
    if not any(isinstance(term, FieldTerm) for term in shared_terms_in(outcomes)):
        raise ValueError(
            "these responses have no field in common, so the model takes them as uncorrelated; "
            'fit them with fields={"common": bn.Field(factors=1)} or more'
        )
    draws = Draws.of(first.idata, first.model)
    multipliers = {term.key: term.typical_multiplier(fitted_rows_of(term, outcomes)) for term in fields_in(outcomes)}
    sds: dict[str, np.ndarray] = {}
    loadings: dict[str, dict[str, np.ndarray]] = {}  # a_if √v_f, by response and then by field
    for name, fitted in responses.items():
        weights: dict[str, Tensor] = {}
        for predictor in fitted.data.family.predictor_sums[0]:
            for term in fitted.data.predictors[predictor].fields:
                for variable, weight in term.weights(first.model).items():
                    weights[variable] = weights.get(variable, 0.0) + multipliers[term.key] * (
                        1.0 if weight is None else weight
                    )
        if not weights:
            continue
        for variable in weights.keys() - sds.keys():
            sds[variable] = _marginal_sds(draws, find_field(first.model, variable))
        values = draws.evaluator([as_real(weight) for weight in weights.values()])(range(draws.count))
        loadings[name] = {variable: value * sds[variable] for variable, value in zip(weights, values, strict=True)}

    pairs = list(itertools.combinations(loadings, 2))
    index = pd.MultiIndex.from_arrays([[a for a, _ in pairs], [b for _, b in pairs]], names=["first", "second"])
    correlations = np.array([_correlation(loadings[a], loadings[b]) for a, b in pairs]).reshape(-1, draws.count)
    return summarise(pd.DataFrame(correlations.T), prob).set_axis(index)


def _marginal_sds(draws: Draws, field: ModelField) -> np.ndarray:
    """Return a field's sd at the centre of its sites, in each draw."""
    centre = field.graph.sites.mean(axis=0, keepdims=True)
    (parameters,) = draws.evaluator([field.parameters])(range(draws.count))
    distinct, numbers = np.unique(parameters, axis=0, return_inverse=True)
    variances = np.array([pair_covariances(field.covariance, values, centre, centre)[1][0] for values in distinct])
    return np.sqrt(variances)[numbers.ravel()]


def _correlation(first: dict[str, np.ndarray], second: dict[str, np.ndarray]) -> np.ndarray:
    """Return draws of the correlation of two sums of independent fields of unit variance, given their weights."""
    covariance = sum(first[field] * second[field] for field in first if field in second)
    first_variance = sum(weights**2 for weights in first.values())
    second_variance = sum(weights**2 for weights in second.values())
    return np.clip(covariance / np.sqrt(first_variance * second_variance), -1, 1)
