"""Bayesian geostatistics for large data in PyMC, with the block nearest-neighbour Gaussian process."""

from importlib import metadata as _metadata

from pymc_blocknngp.inference.diagnostics.criteria import lpml, waic
from pymc_blocknngp.inference.diagnostics.holdout import scores
from pymc_blocknngp.inference.diagnostics.pointwise import compute_log_likelihood
from pymc_blocknngp.inference.engines.collapse import collapse
from pymc_blocknngp.inference.engines.inla import sample_inla
from pymc_blocknngp.inference.engines.mcmc import sample_collapsed, sample_full
from pymc_blocknngp.inference.engines.steps import FieldGibbs, JointMetropolis
from pymc_blocknngp.inference.prediction.conditional import conditional
from pymc_blocknngp.inference.prediction.predict import predict
from pymc_blocknngp.plots.checks import plot_effect, plot_residuals
from pymc_blocknngp.plots.graphs import plot_accuracy, plot_correlation, plot_graph, plot_precision
from pymc_blocknngp.plots.maps import plot_map
from pymc_blocknngp.plots.posterior import plot_variogram
from pymc_blocknngp.process.covariance.functions import Gneiting, Matern, Rotated, Spherical
from pymc_blocknngp.process.distribution.blocknngp import BlockNNGP
from pymc_blocknngp.process.distribution.matrices import factors, kl_divergence, precision
from pymc_blocknngp.process.graph.blockgraph import BlockGraph
from pymc_blocknngp.process.graph.builders import kdtree_graph, multiscale_graph, nngp_graph, regular_graph
from pymc_blocknngp.process.graph.sites import lonlat_to_xyz, unique_sites
from pymc_blocknngp.process.ops.sparse_op import SparseCholesky
from pymc_blocknngp.regression.barriers.barrier_coordinates import barrier_coordinates
from pymc_blocknngp.regression.datasets.point_counts import count_points
from pymc_blocknngp.regression.datasets.responses import Response
from pymc_blocknngp.regression.families.tweedie import Tweedie
from pymc_blocknngp.regression.fitting import fit
from pymc_blocknngp.regression.results.comparison import compare
from pymc_blocknngp.regression.results.loading import load
from pymc_blocknngp.regression.results.result import Fit
from pymc_blocknngp.regression.terms.areal import Areal
from pymc_blocknngp.regression.terms.field import Field

try:
    __version__ = _metadata.version("pymc-blocknngp")
except _metadata.PackageNotFoundError:  # a source tree that was never installed
    __version__ = "0+unknown"

__all__ = [
    "Areal",
    "BlockGraph",
    "BlockNNGP",
    "Field",
    "FieldGibbs",
    "Fit",
    "Gneiting",
    "JointMetropolis",
    "Matern",
    "Response",
    "Rotated",
    "SparseCholesky",
    "Spherical",
    "Tweedie",
    "barrier_coordinates",
    "collapse",
    "compare",
    "compute_log_likelihood",
    "conditional",
    "count_points",
    "factors",
    "fit",
    "kdtree_graph",
    "kl_divergence",
    "load",
    "lonlat_to_xyz",
    "lpml",
    "multiscale_graph",
    "nngp_graph",
    "plot_accuracy",
    "plot_correlation",
    "plot_effect",
    "plot_graph",
    "plot_map",
    "plot_precision",
    "plot_residuals",
    "plot_variogram",
    "precision",
    "predict",
    "regular_graph",
    "sample_collapsed",
    "sample_full",
    "sample_inla",
    "scores",
    "unique_sites",
    "waic",
]
