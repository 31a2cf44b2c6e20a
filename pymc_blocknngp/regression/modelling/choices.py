"""The choice of a regression's form and graphs."""

from collections.abc import Mapping

import numpy as np
from scipy import linalg

from pymc_blocknngp.process.graph.blockgraph import BlockGraph, layout_of, trusted_graph
from pymc_blocknngp.process.graph.builders import THIN_GRAPH, multiscale_graph
from pymc_blocknngp.process.graph.layout import Ragged
from pymc_blocknngp.process.graph.sites import unique_sites
from pymc_blocknngp.regression.datasets.dataset import Dataset, group_variable
from pymc_blocknngp.regression.modelling.defaults import extent
from pymc_blocknngp.regression.modelling.field import Field, least_gap, sites_of
from pymc_blocknngp.regression.modelling.specification import PRESENCE, Specification, parts_of

RESPONSE_LEVELS = 100  # of all groups together; with more, `fit`'s latent form is faster, as it keeps them sparse
LARGE_LATENT = 8000  # sites; a sparse factorisation costs n^1.5, so a larger field gets the thinner graph below
LARGE_ROUGH_LATENT = 2000  # the same for several exponential fields, which fill in each other's factor

Scales = Mapping[str, np.ndarray]  # by a field's variable: what its graph divides each column by, or its axes


def check_fields(data: Dataset, fields: Mapping[str, Field]) -> None:
    """Refuse fields that these data cannot inform, and names that the model's other variables have."""
    labels = [label for each in data.rows.predictors.values() for label in (*each.smooths, *each.groups)]
    taken = {"y", "beta", "coef", "chain", "draw", "presence", *data.family.parameters, *labels}
    taken |= {group_variable(label, each) for label in labels for each in ("sd", "effect", "level")}
    for name, field in fields.items():
        if name in taken:
            raise ValueError(f"the field '{name}' has the name of another part of the model; give it another")
        if field.dynamics == "ar1" and field.time is not None and not np.ptp(data.rows.columns[field.time]):
            raise ValueError(f"the field '{name}' has dynamics=\"ar1\", but '{field.time}' has only one time")
        if field.anisotropic and data.rows.sites.shape[1] != (3 if data.roles.lonlat else 2):
            raise ValueError(f"the field '{name}' is anisotropic, which needs two coordinates in sites=")
    if data.family.is_hurdle and (clashes := [e for e in (*fields, *labels) if e.startswith(PRESENCE.name)]):
        raise ValueError(
            f"{clashes} start with '{PRESENCE.name}', as the variables of a hurdle's presence do; rename them"
        )


def is_latent(data: Dataset, fields: Mapping[str, Field], method: str) -> bool:
    """Whether the model must, or had better, be in the latent form."""
    if len(fields) != 1 or data.roles.family != "gaussian" or method == "full":
        return True
    (field,) = fields.values()
    if field.by or (field.graph is not None and not np.array_equal(field.graph.sites, sites_of(field, data.rows))):
        return True
    return sum(map(len, data.predictors["mean"].levels.values())) > RESPONSE_LEVELS


def _copies(sites: np.ndarray, options: dict[str, int], axes: np.ndarray | None) -> BlockGraph:
    """A graph for each time, with no edge between them. Its scale puts all other times beyond the furthest site."""
    order, blocks, parents = np.argsort(sites[:, -1], kind="stable"), [], []
    shape = None
    if axes is not None and axes.ndim == 2:
        shape = axes[:-1, :-1] / abs(np.linalg.det(axes[:-1, :-1])) ** (1 / (len(axes) - 1))
    for rows in np.split(order, np.flatnonzero(np.diff(sites[order, -1])) + 1):
        own, given = layout_of(multiscale_graph(sites[rows, :-1], scale=shape, **options)).blocks_and_parents()
        blocks.append(own._replace(rows=rows[own.rows]))
        parents.append(given._replace(rows=rows[given.rows]))
    scale = np.append(np.full(sites.shape[1] - 1, extent(sites[:, :-1])), least_gap(sites[:, -1]) / 100)
    scale = scale if shape is None else linalg.block_diag(scale[0] * shape, scale[-1])
    return trusted_graph(sites.copy(), Ragged.joined(blocks), Ragged.joined(parents), scale)


def with_graphs(data: Dataset, specification: Specification, scales: Scales) -> Specification:
    """Each field's own graph, or a default one. Fields that add up cost about as much as one of all their sites."""
    graphs = {}
    is_rough = all(field.cov == "matern12" for field in specification.fields.values())
    large = LARGE_ROUGH_LATENT if is_rough and len(specification.fields) > 1 else LARGE_LATENT
    for part in parts_of(data):
        rows = data.rows.take(part.rows(data))
        sites = {name: sites_of(field, rows) for name, field in specification.fields.items()}
        sites = {name: unique_sites(each)[0] if specification.latent else each for name, each in sites.items()}
        is_large = specification.latent and len(sites) * sum(map(len, sites.values())) > large
        options = THIN_GRAPH if is_large else {}
        for name, field in specification.fields.items():
            if field.graph is not None:
                graph = field.graph
            elif field.dynamics == "iid":
                graph = _copies(sites[name], options, scales.get(part.field(name)))
            else:
                graph = multiscale_graph(sites[name], scale=scales.get(part.field(name)), **options)
            graphs[part.field(name)] = graph
    return specification._replace(graphs=graphs)
