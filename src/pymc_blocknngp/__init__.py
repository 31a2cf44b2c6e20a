"""Bayesian geostatistics for large data in PyMC, with the block nearest-neighbour Gaussian process."""

from pymc_blocknngp.distribution import BlockNNGP
from pymc_blocknngp.graph.blockgraph import BlockGraph
from pymc_blocknngp.graph.builders import kdtree_graph, multiscale_graph, nngp_graph, regular_graph
from pymc_blocknngp.graph.sites import unique_sites
from pymc_blocknngp.matrices import factors, kl_divergence, precision
from pymc_blocknngp.prediction.conditional import conditional
from pymc_blocknngp.prediction.predict import predict

__all__ = [
    "BlockGraph",
    "BlockNNGP",
    "conditional",
    "factors",
    "kdtree_graph",
    "kl_divergence",
    "multiscale_graph",
    "nngp_graph",
    "precision",
    "predict",
    "regular_graph",
    "unique_sites",
]
