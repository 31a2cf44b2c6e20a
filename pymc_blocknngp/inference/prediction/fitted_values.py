"""What kriging starts from in each draw: the fields' values at the fitted sites, and their covariance parameters."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_blocknngp.adapters.bridge.symbolic import Tensor, depends
from pymc_blocknngp.inference.engines.given import FieldsGivenDraws, read_given
from pymc_blocknngp.process.distribution.clustering import DrawCluster, cluster_draws
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.process.distribution.fields import ModelField, fields_of
from pymc_blocknngp.process.distribution.sensitivity import is_sensitive, may_be_very_smooth
from pymc_blocknngp.process.graph.blockgraph import layout_of
from pymc_blocknngp.process.numerics.factors import block_factors

# A field that the trace lacks is redrawn, which takes one sparse factorisation for each cluster of draws.
REDRAWING_BUDGET = 1.6  # what those factorisations may cost in all, in about seconds
REDRAWN_CLUSTERS = 6  # the clusters that are allowed whatever they cost
_DRAWS_PER_REDRAWN_CLUSTER = 32  # beyond those, there is at most one cluster for so many draws

# From a cluster of draws, or a part of one, to each field's values by name, with shape (draws, fitted sites).
ValueReader = Callable[[DrawCluster], dict[str, np.ndarray]]


class DrawCovariance(NamedTuple):
    """A field's covariance in one draw. The `nugget` has one value, or one for each fitted site."""

    parameters: np.ndarray
    nugget: np.ndarray


def covariance_reader(draws: Draws, field: ModelField) -> Callable[[int], DrawCovariance]:
    """Return a function from a draw's number to the field's covariance in that draw."""
    evaluate = draws.evaluator([field.parameters, field.nugget])

    def covariance_at(draw: int) -> DrawCovariance:
        parameters, nugget = evaluate([draw])
        return DrawCovariance(parameters[0], nugget[0])

    return covariance_at


class FittedValues(NamedTuple):
    """How to cluster the draws, and how to get their values at the fitted sites afterwards.

    `features` has a row for each draw, and draws with similar rows may share a factorisation. They should be put in at
    most `max_clusters` clusters. `reader_for` takes those clusters, in the order in which they will be read.
    """

    features: np.ndarray
    max_clusters: int
    reader_for: Callable[[list[DrawCluster]], ValueReader]


def fitted_values(
    draws: Draws,
    fields: list[ModelField],
    max_clusters: int,
    rng: np.random.Generator,
    other_expressions: list[Tensor],
    antithetic: bool = True,
) -> FittedValues:
    """Prepare to read each field less its mean at the fitted sites. In the response form, that is the residuals.

    If the trace lacks a field, all the fields that share its data are redrawn together from their posterior, with
    noise in opposite pairs if `antithetic`. The `other_expressions` are those that the caller will combine with the
    fields. They come from the trace, so they may not use anything that is redrawn.

    `max_clusters` is what the caller can afford. The result may raise it for accuracy, or change it to meet the budget
    for redrawing.
    """
    residuals = [field.variable - field.mu for field in fields]
    if not draws.missing(residuals):
        return _stored_values(draws, fields, residuals, max_clusters)

    latent_fields = [field for field in fields_of(draws.model) if field.data is None]
    if not any(depends(residuals, field.variable) for field in latent_fields):
        draws.evaluator(residuals)  # no field can be redrawn, and this raises an error that names what is missing

    given = FieldsGivenDraws(draws, read_given(draws, fields))
    _check_none_redrawn(draws, given, other_expressions)
    affordable = int(REDRAWING_BUDGET / given.marginal.conditional_cost)
    max_clusters = min(max_clusters, affordable, draws.count // _DRAWS_PER_REDRAWN_CLUSTER)
    return FittedValues(
        features=given.features(),
        max_clusters=max(REDRAWN_CLUSTERS, max_clusters),
        reader_for=functools.partial(given.sampler, rng, antithetic),
    )


def _stored_values(draws: Draws, fields: list[ModelField], residuals: list[Tensor], max_clusters: int) -> FittedValues:
    """Prepare to read the fields' `residuals` from a trace that holds all that they need."""
    evaluate = draws.evaluator(residuals)
    names = [field.name for field in fields]

    def read(cluster: DrawCluster) -> dict[str, np.ndarray]:
        return dict(zip(names, evaluate(cluster.members), strict=True))

    constant = np.zeros((draws.count, 1))  # so that there is a column even if there are no fields
    features = np.hstack([constant, *(draws.covariance_features(field) for field in fields)])
    if any(_needs_exact_covariance(draws, field, features, max_clusters) for field in fields):
        max_clusters = draws.count
    return FittedValues(features, max_clusters, reader_for=lambda clusters: read)


def _needs_exact_covariance(draws: Draws, field: ModelField, features: np.ndarray, max_clusters: int) -> bool:
    """Return whether a stored field is so smooth that each draw of it must be kriged under its own covariance."""
    if field.data is not None or not may_be_very_smooth(field.covariance.program):
        return False
    layout = layout_of(field.graph)
    covariance_at = covariance_reader(draws, field)

    def factors_at(draw: int) -> np.ndarray:
        parameters, nugget = covariance_at(draw)
        return block_factors(field.covariance.problem(layout, parameters, nugget))

    return is_sensitive(layout, factors_at, features, cluster_draws(features, max_clusters))


def _check_none_redrawn(draws: Draws, given: FieldsGivenDraws, expressions: list[Tensor]) -> None:
    """Refuse expressions that read a redrawn variable from the trace, whose draws would not go with the new ones."""
    redrawn = set(given.parsed_model.coefficients)
    redrawn.update(field.name for field in given.parsed_model.fields)
    stale = sorted(redrawn.intersection(draws.sources(expressions)))
    if stale:
        raise ValueError(f"the trace has no draws of {stale} that go with its redrawn fields; keep all in var_names")
