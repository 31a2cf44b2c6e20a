"""Warnings for two uses of a `BlockNNGP` that PyMC would let pass, and that give misleading results."""

import numpy as np
import pymc as pm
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

# A site's 8 nearest neighbours by the covariance should be among its 32 nearest by the graph's distance.
_COVARIANCE_NEIGHBOURS = 8
_GRAPH_NEIGHBOURS = 32
_LEAST_SHARE_REACHED = 0.75  # a smaller share gives a warning; two outputs that the graph keeps apart give a half
_TESTED_SITES = 200  # the sites, evenly spaced among the rows, whose neighbours are compared
_FEWEST_BLOCKS = 3  # a graph of fewer blocks is not tested


def _share_of_neighbours_reached(graph: BlockGraph, label_columns: list[int]) -> float:
    """Return the share of sites' nearest neighbours that the graph takes for near, if `label_columns` do not count."""
    sites = graph.sites
    places = sites.copy()
    places[:, label_columns] = 0
    covariance_points = in_units(places, scale_of(graph))
    graph_points = in_units(sites, scale_of(graph))

    tested = np.linspace(0, len(sites) - 1, _TESTED_SITES).astype(int)
    _, neighbours = KDTree(covariance_points).query(covariance_points[tested], _COVARIANCE_NEIGHBOURS)
    reach, _ = KDTree(graph_points).query(graph_points[tested], [_GRAPH_NEIGHBOURS])
    graph_distances = np.linalg.norm(graph_points[neighbours] - graph_points[tested, None], axis=2)
    return np.mean(graph_distances <= reach)


def warn_of_false_distance(cov_func: pm.gp.cov.BaseCovariance, graph: BlockGraph) -> None:
    """Warn if the graph picks neighbours by a column that is no distance, such as an output's index."""
    n_sites, n_columns = graph.sites.shape
    labels = columns_without_distance(cov_func, n_columns)
    if len(labels) in (0, n_columns):
        return
    n_blocks = len(layout_of(graph).table) - 1
    if n_blocks < _FEWEST_BLOCKS or n_sites <= 2 * _GRAPH_NEIGHBOURS:
        return
    if _share_of_neighbours_reached(graph, labels) < _LEAST_SHARE_REACHED:
        warn(
            f"the graph takes column(s) {labels} of the sites for a distance, but to cov_func they are none, as for "
            "the index of a Coregion. So sites lack their nearest neighbours, such as the other outputs at the same "
            "place. Build the graph with a scale= that is very large in those columns, such as 1e9"
        )


class _WarnOfFieldFromPrior(GraphRewriter):
    """Warns if `pm.sample_posterior_predictive` is about to draw a fitted latent field from its prior.

    It is a rewriter, although it changes nothing, because compiling is the one step there in which we have a part.
    """

    def apply(self, fgraph: FunctionGraph) -> None:
        """Warn of each fitted field that the function being compiled would draw, and that nobody asked it to."""
        drawn_graphs = [
            node.op.graph for node in fgraph.apply_nodes if isinstance(node.op, BlockNNGPRV | NoncenteredField)
        ]
        if not drawn_graphs:
            return
        running_call = compiling_posterior_predictive()
        if running_call is None:
            return
        model, names_accounted_for = running_call
        for field in fields_of(model):
            free_variable = field.variable if field.white is None else field.white
            is_fitted_latent = field.data is None and depends(model.observed_RVs, field.variable)
            is_accounted_for = field.name in names_accounted_for or free_variable.name in names_accounted_for
            if is_fitted_latent and field.graph in drawn_graphs and not is_accounted_for:
                warn(
                    f"the trace has no draws of the field '{field.name}', so PyMC is drawing it from its prior, and "
                    "these replicates ignore the fitted map. Keep the field in var_names, or use "
                    'compute_log_likelihood(replicates=True) or Fit.draws(data, scale="response")'
                )


# The position puts it before the rewrites that would replace the fields' Ops.
optdb.register(
    "blocknngp_field_from_prior", _WarnOfFieldFromPrior(), "fast_run", "fast_compile", position=-100,
    overwrite_existing=True,
)  # fmt: skip
