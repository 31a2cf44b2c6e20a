"""Warnings for two uses of a `BlockNNGP` that PyMC would let pass, and that give misleading results."""

from typing import Any

import numpy as np
from pytensor.compile import optdb
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import GraphRewriter
from scipy.spatial import KDTree

from pymc_blocknngp.adapters.bridge.compat import compiling_posterior_predictive
from pymc_blocknngp.adapters.bridge.symbolic import depends
from pymc_blocknngp.notices import warn
from pymc_blocknngp.process.covariance.paths import columns_without_distance
from pymc_blocknngp.process.distribution.fields import fields_of
from pymc_blocknngp.process.distribution.variables import BlockNNGPRV, NoncenteredField
from pymc_blocknngp.process.graph.blockgraph import BlockGraph, layout_of, scale_of
from pymc_blocknngp.process.graph.sites import in_units

_TRUE_NEIGHBOURS, _GRAPH_NEIGHBOURS = 8, 32  # a site's nearest by the covariance should be among the graph's nearest
_LEAST_SHARE = 0.75  # of those that are. Two outputs that the graph keeps apart give a half
_TESTED_SITES = 200


def warn_of_false_distance(cov_func: Any, graph: BlockGraph) -> None:
    """Warn if the graph picks neighbours by a column that is no distance, such as an output's index."""
    sites = graph.sites
    labels = columns_without_distance(cov_func, sites.shape[1])
    if (
        not labels
        or len(labels) == sites.shape[1]
        or len(layout_of(graph).table) < 4
        or len(sites) <= 2 * _GRAPH_NEIGHBOURS
    ):
        return
    places = sites.copy()
    places[:, labels] = 0
    tested = np.linspace(0, len(sites) - 1, _TESTED_SITES).astype(int)
    by_covariance = in_units(places, scale_of(graph))
    by_graph = in_units(sites, scale_of(graph))
    nearest = KDTree(by_covariance).query(by_covariance[tested], _TRUE_NEIGHBOURS)[1]
    reach = KDTree(by_graph).query(by_graph[tested], [_GRAPH_NEIGHBOURS])[0]
    is_reached = np.linalg.norm(by_graph[nearest] - by_graph[tested, None], axis=2) <= reach
    if is_reached.mean() < _LEAST_SHARE:
        warn(
            f"the graph takes column(s) {labels} of the sites for a distance, but to cov_func they are none, as for "
            "the index of a Coregion. So sites lack their nearest neighbours, such as the other outputs at the same "
            "place. Build the graph with a scale= that is very large in those columns, such as 1e9"
        )


class _WarnOfFieldFromPrior(GraphRewriter):
    """Changes nothing. Compiling is the one step of `pm.sample_posterior_predictive` in which we have a part."""

    def apply(self, fgraph: FunctionGraph) -> None:
        graphs = [node.op.graph for node in fgraph.apply_nodes if isinstance(node.op, BlockNNGPRV | NoncenteredField)]
        running = compiling_posterior_predictive() if graphs else None
        if running is None:
            return
        model, accounted_for = running
        for field in fields_of(model):
            free = field.variable if field.white is None else field.white
            is_fitted = field.data is None and depends(model.observed_RVs, field.variable)
            if is_fitted and field.graph in graphs and accounted_for.isdisjoint((field.name, free.name)):
                warn(
                    f"the trace has no draws of the field '{field.name}', so PyMC is drawing it from its prior, and "
                    "these replicates ignore the fitted map. Keep the field in var_names, or use "
                    'compute_log_likelihood(replicates=True) or Fit.draws(data, scale="response")'
                )


optdb.register(
    "blocknngp_field_from_prior", _WarnOfFieldFromPrior(), "fast_run", "fast_compile", position=-100,
    overwrite_existing=True,
)  # fmt: skip
