"""The choice of a regression's form and graphs."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import linalg

from pymc_blocknngp.process.graph.blockgraph import BlockGraph, layout_of, scale_of, trusted_graph
from pymc_blocknngp.process.graph.builders import THIN_GRAPH, multiscale_graph
from pymc_blocknngp.process.graph.layout import Ragged
from pymc_blocknngp.process.graph.sites import unique_sites
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.datasets.outcomes import (
    Outcome,
    fields_in,
    fitted_rows_of,
    independent_groups,
    observed_sites_of,
)
from pymc_blocknngp.regression.datasets.study import Data, Study
from pymc_blocknngp.regression.families.family import MEAN
from pymc_blocknngp.regression.families.knee import KNEE
from pymc_blocknngp.regression.modelling.stacking import RESPONSE_LEVELS, STACKED, stacked_graph
from pymc_blocknngp.regression.terms.collinearity import spans_constant
from pymc_blocknngp.regression.terms.field_covariance import has_own_parameters
from pymc_blocknngp.regression.terms.field_term import FieldTerm, extent
from pymc_blocknngp.regression.terms.specification import Specification

LARGE_LATENT = 8000  # sites; a sparse factorisation costs n^1.5, so a larger latent field gets the thin graph
LARGE_ROUGH_LATENT = 2000  # the limit for several exponential fields, which fill in each other's factor
_OTHER_NAMES = ("y", "beta", "coef", "chain", "draw", "presence")  # of variables and dimensions in any model

Scales = Mapping[str, np.ndarray]  # by a field's variable: what its graph divides each column by, or its axes


def check_fields(data: Data, method: str) -> None:
    """Refuse fields that these data cannot inform, and names that the model's other variables have."""
    for dataset in data.datasets:
        _check_names(dataset)
        _check_classes(dataset)
        if method == "full" and not dataset.marks.are_absent:
            raise ValueError('method="full" cannot go with censored(...) or weighted(...); the other methods can')
    _check_own_covariances(data, method)
    outcomes = data.outcomes()
    for term in fields_in(outcomes):
        name = term.label
        field = term.field
        rows = fitted_rows_of(term, outcomes)
        if field.dynamics in ("ar1", "rw") and field.time is not None and not np.ptp(rows.columns[field.time]):
            raise ValueError(
                f"the field '{name}' has dynamics=\"{field.dynamics}\", but '{field.time}' has only one time"
            )
        if field.anisotropic and rows.sites.shape[1] != (3 if term.lonlat else 2):
            raise ValueError(f"the field '{name}' is anisotropic, which needs two coordinates in sites=")


def _check_own_covariances(data: Data, method: str) -> None:
    """Refuse copies of a field that would have the same random parameters, where each is meant to have its own."""
    is_fitted_in_parts = method == "inla" and len(independent_groups(data.outcomes())) > 1
    if not isinstance(data, Study) and not is_fitted_in_parts:
        return
    terms = fields_in(data.outcomes())
    for term in {term.label: term for term in terms}.values():
        is_copied = sum(other.label == term.label for other in terms) > 1
        column_count = term.sites(fitted_rows_of(term, data.outcomes())).shape[1]
        if is_copied and has_own_parameters(term.field, column_count):
            raise ValueError(
                f"each response, or part of a hurdle, gets a copy of the field '{term.label or 'w'}', and a covariance "
                "of your own has only one set of random parameters. Use a named covariance with priors=, or give "
                "each response a field of its own with responses="
            )


def _check_classes(data: Dataset) -> None:
    """Refuse an ordinal response with no intercept, which stands for its first cutpoint."""
    if data.family.has_classes and not spans_constant(data.predictors[MEAN].fixed_design(data.rows)):
        raise ValueError(f'family="{data.family.name}" needs an intercept, for its cutpoints; leave out "0 +"')


def _check_names(data: Dataset) -> None:
    """Refuse a field or a term that has the name of another part of one response's model."""
    terms = [term for predictor in data.predictors.values() for term in predictor.formula_terms]
    taken = {*_OTHER_NAMES, *data.family.parameters}
    if data.family.has_knee:
        taken.add(KNEE)
    for term in terms:
        taken |= term.reserved_names()
    field_names = [*data.declaration.fields, *data.declaration.areas]
    for name in field_names:
        if name in taken:
            raise ValueError(f"the field '{name}' has the name of another part of the model; give it another")
    labels = [*field_names, *(term.label for term in terms)]
    for predictor in data.family.predictors[1:]:
        clashes = [label for label in labels if label.startswith(predictor)]
        if clashes:
            raise ValueError(
                f"{clashes} start with '{predictor}', as the variables of a hurdle's {predictor} do; rename them"
            )


def is_latent(data: Data, method: str) -> bool:
    """Return whether the model must, or had better, be in the latent form."""
    if isinstance(data, Study) or len(data.fields()) != 1 or data.family.noise is None or method == "full":
        return True
    if data.declaration.areas or not data.marks.are_absent:
        return True
    (term,) = data.fields()
    graph = term.field.graph
    if term.has_multiplier or (graph is not None and not np.array_equal(graph.sites, term.sites(data.rows))):
        return True
    return sum(term.level_count() for term in data.predictors[MEAN].formula_terms) > RESPONSE_LEVELS


def _graph_of_copies(sites: np.ndarray, options: Mapping[str, int], axes: np.ndarray | None) -> BlockGraph:
    """Return a graph for each time, which is the last column, with no edge between them.

    Its scale puts all other times beyond the furthest site, so that new sites too find their parents in their own time.
    """
    space = sites[:, :-1]
    times = sites[:, -1]
    unit_axes = None
    if axes is not None and axes.ndim == 2:
        unit_axes = axes[:-1, :-1] / abs(np.linalg.det(axes[:-1, :-1])) ** (1 / (len(axes) - 1))
    order = np.argsort(times, kind="stable")
    all_blocks = []
    all_parents = []
    for rows in np.split(order, np.flatnonzero(np.diff(times[order])) + 1):
        blocks, parents = layout_of(multiscale_graph(space[rows], scale=unit_axes, **options)).blocks_and_parents()
        all_blocks.append(blocks._replace(rows=rows[blocks.rows]))
        all_parents.append(parents._replace(rows=rows[parents.rows]))
    least_gap = float(np.diff(np.unique(times)).min()) if np.ptp(times) else 1.0
    time_scale = least_gap / 100
    if unit_axes is None:
        scale = np.append(np.full(space.shape[1], extent(space)), time_scale)
    else:
        scale = linalg.block_diag(extent(space) * unit_axes, time_scale)
    return trusted_graph(sites.copy(), Ragged.joined(all_blocks), Ragged.joined(all_parents), scale)


def _graph_options(fields: list[FieldTerm], all_sites: list[np.ndarray], latent: bool) -> Mapping[str, int]:
    """Return the thin graph's sizes for a large latent model. Fields that add up cost as one of all their sites."""
    field_count = sum(len(term.variables) for term in fields)
    site_count = sum(len(term.variables) * len(sites) for term, sites in zip(fields, all_sites, strict=True))
    are_several_rough = field_count > 1 and all(term.field.cov == "matern12" for term in fields)
    limit = LARGE_ROUGH_LATENT if are_several_rough else LARGE_LATENT
    return THIN_GRAPH if latent and field_count * site_count > limit else {}


def with_graphs(
    data: Data, specification: Specification, scales: Scales, use_given: bool = True,
    outcomes: Sequence[Outcome] | None = None,
) -> Specification:  # fmt: skip
    """Return the specification with a graph for each field: the user's own, if it may `use_given`, or a default.

    If some `outcomes` are given, only their fields get one.
    """
    if isinstance(data, Study) and not specification.latent:
        return specification._replace(graphs={STACKED: stacked_graph(outcomes or data.outcomes())})
    graphs = {}
    for group in independent_groups(outcomes or data.outcomes()):
        fields = fields_in(group)
        all_sites = [observed_sites_of(term, group) for term in fields]
        if specification.latent:
            all_sites = [unique_sites(sites)[0] for sites in all_sites]
        options = _graph_options(fields, all_sites, specification.latent)
        for term, sites in zip(fields, all_sites, strict=True):
            scale = scales.get(term.variable)
            if use_given and term.field.graph is not None:
                graphs[term.variable] = term.field.graph
            elif term.field.dynamics == "iid":
                graphs[term.variable] = _graph_of_copies(sites, options, scale)
            else:
                graphs[term.variable] = multiscale_graph(sites, scale=scale, **options)
    return specification._replace(graphs=graphs)


def scales_of(specification: Specification) -> Scales:
    """Return the scales of its graphs, with which graphs of some of the rows are to be made."""
    return {name: scale_of(graph) for name, graph in specification.graphs.items()}
