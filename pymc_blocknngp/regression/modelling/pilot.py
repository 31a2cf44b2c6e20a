"""A pilot fit of the lengthscales, so that a graph's neighbours follow time and anisotropy."""

import numpy as np

from pymc_blocknngp.adapters.bridge.symbolic import value_of
from pymc_blocknngp.inference.engines.hyperposterior import HyperPosterior
from pymc_blocknngp.inference.engines.many import has_many_hyperparameters, rough_mode
from pymc_blocknngp.inference.engines.mode import find_mode, no_progress
from pymc_blocknngp.inference.structure.parsing import parse_model
from pymc_blocknngp.process.covariance.pairwise import pair_covariances
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.process.distribution.fields import ModelField, find_field
from pymc_blocknngp.process.graph.sites import canonical_order
from pymc_blocknngp.process.numerics.threads import one_blas_thread
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.datasets.outcomes import Outcome, fields_in, fitted_rows_of, independent_groups
from pymc_blocknngp.regression.datasets.study import Data
from pymc_blocknngp.regression.modelling.choices import Scales, with_graphs
from pymc_blocknngp.regression.modelling.model import build_model
from pymc_blocknngp.regression.terms.field import Field
from pymc_blocknngp.regression.terms.field_covariance import metric_of
from pymc_blocknngp.regression.terms.field_term import FieldTerm
from pymc_blocknngp.regression.terms.specification import Specification

PILOT_ROWS = {"response": 20_000, "latent": 3000}  # enough to find the lengthscales' ratio in a few seconds
_MOST_ROUNDS = 4
_SETTLED = 0.4  # for each field, the change in the log ratio of two axes under which a new graph would differ little
_DISTANCES = np.geomspace(1e-6, 1e3, 400)  # at which the correlation is computed, in units of the present axes


@one_blas_thread()
def pilot_scales(data: Data, specification: Specification) -> Scales:
    """Return a scale for the graph of each field that needs one, from fits to a sample of the rows."""
    if not any(_needs_scale(term.field) for term in data.fields()):
        return {}
    sample = data.restricted(lambda dataset: _sampled_positions(dataset, specification.latent))
    scales = {}
    for group in independent_groups(sample.outcomes()):
        fields = [term for term in fields_in(group) if _needs_scale(term.field)]
        if not fields:
            continue
        all_sites = {term.variable: term.sites(fitted_rows_of(term, data.outcomes())) for term in fields}
        axes = _settled_axes(sample, specification, group, fields, all_sites)
        for term in fields:
            scales[term.variable] = (
                axes[term.variable] if term.field.anisotropic else np.diag(axes[term.variable]).copy()
            )
    return scales


def _sampled_positions(data: Dataset, latent: bool) -> np.ndarray:
    """Return a random sample of one response's rows. It is smaller if there are more fields."""
    uneven = [term for term in data.fields() if _needs_scale(term.field)]
    order = canonical_order(uneven[0].sites(data.rows)[:, -1:]) if uneven else np.arange(len(data.y))
    count = PILOT_ROWS["latent" if latent else "response"] // max(len(data.declaration.fields), 1) ** 2
    return np.sort(np.random.default_rng(0).permutation(order)[:count])


def _needs_scale(field: Field) -> bool:
    """Return whether a default graph must learn how distances along the field's axes compare."""
    has_distance_in_time = field.time is not None and field.dynamics != "iid"
    return field.graph is None and (field.anisotropic or has_distance_in_time)


def _settled_axes(
    sample: Data, specification: Specification, outcomes: list[Outcome], fields: list[FieldTerm],
    all_sites: dict[str, np.ndarray],
) -> dict[str, np.ndarray]:  # fmt: skip
    """Fit the sample, make the graphs anew along the fitted axes, and repeat until those settle."""
    field_count = max(len(outcome.predictors[0].fields) for outcome in outcomes)
    axes = {term.variable: _first_axes(all_sites[term.variable], term.field) for term in fields}
    start = None
    for _ in range(_MOST_ROUNDS):
        on_axes = with_graphs(sample, specification, axes, use_given=False, outcomes=outcomes)
        model = build_model(sample, on_axes, outcomes)
        posterior = HyperPosterior(parse_model(model))
        search = rough_mode if has_many_hyperparameters(posterior) else find_mode
        theta = search(posterior, no_progress, start).at.theta
        mode = Draws(model, posterior.constrained(theta[None]), (1, 1))
        changes = []
        for term in fields:
            earlier = axes[term.variable]
            directions = np.diag(np.linalg.norm(earlier, axis=1))
            if term.field.anisotropic:
                anisotropy = mode.values[term.parameter("anisotropy")][0]
                metric = value_of(metric_of(anisotropy, all_sites[term.variable], term.field, term.lonlat))
                directions = directions @ np.linalg.inv(metric)
            process = find_field(model, term.variables[0] if specification.latent else None)
            axes[term.variable] = _half_correlation_axes(mode, process, directions)
            changes.append(_change_of_shape(earlier, axes[term.variable], term.field))
        if field_count > 1:
            start = theta
        if max(changes) < _SETTLED * field_count:
            break
    return axes


def _first_axes(sites: np.ndarray, field: Field) -> np.ndarray:
    """Return axes as long as the sites' spread in space, and in time."""
    sds = sites.std(axis=0)
    space_count = sites.shape[1] if field.time is None else sites.shape[1] - 1
    lengths = np.append(np.full(space_count, np.linalg.norm(sds[:space_count])), sds[space_count:])
    return np.diag(np.where(lengths > 0, lengths, 1.0))


def _change_of_shape(earlier: np.ndarray, later: np.ndarray, field: Field) -> float:
    """Return the log condition number of the map between two sets of axes. The time of copies has no length."""
    columns = slice(-1) if field.dynamics == "iid" else slice(None)
    singular_values = np.linalg.svd((later @ np.linalg.inv(earlier))[columns, columns])[1]
    return np.log(singular_values[0] / singular_values[-1])


def _half_correlation_axes(mode: Draws, process: ModelField, directions: np.ndarray) -> np.ndarray:
    """Return the directions, a row each, stretched to where the correlation is one half. Any covariance has that."""
    column_count = len(directions)
    origin = process.graph.sites.mean(axis=0)
    (parameters,) = mode.evaluator([process.parameters])([0])
    ends = origin + (directions[:, None] * _DISTANCES[:, None]).reshape(-1, column_count)
    covariances = pair_covariances(process.covariance, parameters[0], np.broadcast_to(origin, ends.shape), ends)[0]
    decreasing = np.minimum.accumulate(covariances.reshape(column_count, -1), axis=1)
    lengths = [np.interp(-0.5 * along[0], -along, _DISTANCES) for along in decreasing]
    return directions * np.array(lengths)[:, None]
