"""The response form for a few Gaussian responses: one process on all their rows, whose sites end in a label.

Its covariance is the linear model of coregionalisation, Σ_f B_f[l, l′] ρ_f(d). It has the parameters of the latent
form, and is several times faster for a large table. So it gives their draws, and predictions use the latent form.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.process.covariance.functions import BetweenLabels
from pymc_blocknngp.process.distribution.blocknngp import BlockNNGP
from pymc_blocknngp.process.graph.blockgraph import BlockGraph
from pymc_blocknngp.process.graph.builders import multiscale_graph
from pymc_blocknngp.regression.datasets.outcomes import Outcome, fields_in
from pymc_blocknngp.regression.terms.field_covariance import covariance_of
from pymc_blocknngp.regression.terms.field_term import FieldTerm, extent
from pymc_blocknngp.regression.terms.specification import Specification
from pymc_blocknngp.regression.terms.term import FormulaTerm, distinct_terms

STACKED = "stacked responses"  # the name of the observed variable, and of its graph
RESPONSE_LEVELS = 100  # of all groupings together; with more, the latent form is faster, as it keeps them sparse
_MOST_RESPONSES = 3  # with more, a block's parents would lie at too few distinct sites
_LABEL_SCALE = 1e9  # times the sites' extent, so that the labels play no part in choosing neighbours


def can_stack(outcomes: Sequence[Outcome]) -> bool:
    """Return whether these outcomes are few and Gaussian, with plain fields in space and few levels of groups."""
    fields = [term.field for term in fields_in(outcomes)]
    if not fields or any(outcome.family.noise is None for outcome in outcomes):
        return False
    if len(outcomes) > min(_MOST_RESPONSES, outcomes[0].fitted.sites.shape[1] + 1):
        return False
    if any(not outcome.marks.are_absent or outcome.predictors[0].areas for outcome in outcomes):
        return False
    if any(term.has_barrier for term in fields_in(outcomes)):
        return False
    for field in fields:
        if field.time or field.by or field.anisotropic or field.graph is not None or not isinstance(field.cov, str):
            return False
    terms = distinct_terms(term for outcome in outcomes for term in outcome.terms)
    return sum(term.level_count() for term in terms if isinstance(term, FormulaTerm)) <= RESPONSE_LEVELS


def stacked_graph(outcomes: Sequence[Outcome]) -> BlockGraph:
    """Return a graph on the rows of one outcome after another."""
    space = np.vstack([outcome.fitted.sites for outcome in outcomes])
    labels = np.repeat(np.arange(len(outcomes)), [len(outcome.y) for outcome in outcomes])
    scale = np.append(np.full(space.shape[1], extent(space)), _LABEL_SCALE)
    return multiscale_graph(np.column_stack([space, labels]), scale=scale)


def add_stacked_likelihood(model: pm.Model, outcomes: Sequence[Outcome], specification: Specification) -> None:
    """Add the one observed variable to a model that has all the parameters and effects."""
    graph = specification.graphs[STACKED]
    column_count = graph.sites.shape[1]
    means = []
    nuggets = []
    for outcome in outcomes:
        (predictor,) = outcome.predictors
        rows = outcome.fitted
        means.append(predictor.total(rows, [term.value(model, rows) for term in predictor.terms]))
        (nugget,) = outcome.family_parameters(model, rows).values()
        nuggets.append(nugget * np.ones(rows.size))

    parts = []
    for term in fields_in(outcomes):
        weights = pt.stack([_weights_in(outcome, term, model) for outcome in outcomes])
        parameters = term.covariance_parameters(model, specification)
        in_space = covariance_of(term.field, parameters, graph.sites, term.lonlat, label_columns=1)
        parts.append(in_space * BetweenLabels(column_count, pt.dot(weights, weights.T)))
    covariance = sum(parts[1:], parts[0])
    y = np.concatenate([outcome.y for outcome in outcomes])
    BlockNNGP(
        STACKED, pt.concatenate(means), cov_func=covariance, graph=graph, nugget=pt.concatenate(nuggets), observed=y
    )


def _weights_in(outcome: Outcome, term: FieldTerm, model: pm.Model) -> Tensor:
    """Return what multiplies each of a term's fields in an outcome: its loadings, or ones, or zeros."""
    for own in outcome.fields:
        if own.key == term.key:
            weights = [1.0 if weight is None else weight for weight in own.weights(model).values()]
            return pt.stack(weights).astype("float64")
    return pt.zeros(len(term.variables), "float64")
