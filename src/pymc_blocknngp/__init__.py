"""Bayesian geostatistics for large data in PyMC, with the block nearest-neighbour Gaussian process."""

from pymc_blocknngp.covariance.functions import Gneiting, Matern, Rotated, Spherical
from pymc_blocknngp.regression.fit import fit
from pymc_blocknngp.regression.result import Fit, load
from pymc_blocknngp.distribution import BlockNNGP
from pymc_blocknngp.graph.blockgraph import BlockGraph
from pymc_blocknngp.graph.builders import kdtree_graph, multiscale_graph, nngp_graph, regular_graph
from pymc_blocknngp.graph.sites import lonlat_to_xyz, unique_sites
from pymc_blocknngp.inference.collapse import collapse
from pymc_blocknngp.inference.inla import sample_inla
from pymc_blocknngp.inference.mcmc import sample_collapsed, sample_full
from pymc_blocknngp.inference.steps import FieldGibbs, JointMetropolis
from pymc_blocknngp.matrices import factors, kl_divergence, precision
from pymc_blocknngp.ops.sparse import SparseCholesky
from pymc_blocknngp.prediction.conditional import conditional
from pymc_blocknngp.prediction.predict import predict

__all__ = [
    "BlockGraph",
    "BlockNNGP", "Fit", "fit", "load", "lonlat_to_xyz", "Gneiting", "Matern", "Rotated", "Spherical",
    "FieldGibbs",
    "JointMetropolis",
    "SparseCholesky",
    "collapse",
    "conditional",
    "factors",
    "kdtree_graph",
    "kl_divergence",
    "multiscale_graph",
    "nngp_graph",
    "precision",
    "predict",
    "regular_graph",
    "sample_collapsed",
    "sample_full",
    "sample_inla",
    "unique_sites",
]
