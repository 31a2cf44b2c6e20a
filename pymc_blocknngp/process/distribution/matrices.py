"""The matrices that a graph and a fixed covariance imply."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from pymc_blocknngp.adapters.bridge.symbolic import is_fixed, value_of
from pymc_blocknngp.process.covariance.paths import read_covariance
from pymc_blocknngp.process.distribution.blocknngp import per_site
from pymc_blocknngp.process.graph.blockgraph import MAX_BLOCK, BlockGraph, check_graph, layout_of
from pymc_blocknngp.process.graph.layout import Layout, Ragged
from pymc_blocknngp.process.numerics.density import log_density
from pymc_blocknngp.process.numerics.factors import block_factors, whitening_matrix


def fixed_problem(
    graph: BlockGraph, cov_func: Any, nugget: Any, layout: Layout | None = None
) -> tuple[np.ndarray, ...]:
    """The kernels' input for a covariance with constant parameters, on the graph or on another layout."""
    check_graph(graph)
    covariance, parameters = read_covariance(cov_func, graph.sites.shape[1])
    nugget = per_site(nugget, "nugget", len(graph.sites))
    if not (is_fixed(parameters) and is_fixed(nugget)):
        raise TypeError("cov_func and nugget must have numbers as parameters here, not random variables")
    return covariance.problem(layout or layout_of(graph), value_of(parameters), value_of(nugget))


def _checked(values: Any) -> Any:
    if not np.isfinite(values).all():
        raise ValueError("cov_func is not positive definite here: are its lengthscale and variance positive?")
    return values


def checked_factors(graph: BlockGraph, cov_func: Any) -> np.ndarray:
    return _checked(block_factors(fixed_problem(graph, cov_func, 0.0)))


def _whitening(graph: BlockGraph, cov_func: Any) -> sp.csr_matrix:
    values = checked_factors(graph, cov_func)
    return whitening_matrix(layout_of(graph), values)


def precision(graph: BlockGraph, cov_func: Any) -> sp.csc_matrix:
    """Compute the sparse precision ``Q = (I - B).T @ inv(F) @ (I - B)``, in the row order of the sites.

    Parameters
    ----------
    graph : BlockGraph
    cov_func : pm.gp.cov object
        With constant parameters. Add ``pm.gp.cov.WhiteNoise`` for a nugget.
    """
    whitening = _whitening(graph, cov_func)
    return (whitening.T @ whitening).tocsc()


def factors(graph: BlockGraph, cov_func: Any) -> tuple[sp.csr_matrix, sp.csr_matrix]:
    """Compute the sparse matrices ``(I - B, F)``, in the row order of the sites.

    ``B`` holds each block's weights on its parents, and ``F`` its covariance given them.

    Parameters
    ----------
    graph : BlockGraph
    cov_func : pm.gp.cov object
        With constant parameters.
    """
    whitening = _whitening(graph, cov_func).tocoo()
    blocks, _ = layout_of(graph).blocks_and_parents()
    owner = blocks.owners()[np.argsort(blocks.rows)]
    inside = owner[whitening.row] == owner[whitening.col]
    own, others = (
        sp.csr_matrix((whitening.data[part], (whitening.row[part], whitening.col[part])), whitening.shape)
        for part in (inside, ~inside)
    )
    root = sp.csr_matrix(whitening.shape)  # chol(F), the inverse of the block diagonal `own`
    for size in np.unique(blocks.sizes):
        rows = blocks.rows[blocks.sizes[blocks.owners()] == size].reshape(-1, size)
        i, j = np.repeat(rows, size, axis=1).ravel(), np.tile(rows, size).ravel()
        inverses = np.linalg.inv(np.asarray(own[i, j]).reshape(-1, size, size))
        root += sp.csr_matrix((inverses.ravel(), (i, j)), root.shape)
    return sp.identity(len(owner), format="csr") + root @ others, root @ root.T


def density_at_zero(problem: tuple[np.ndarray, ...]) -> float:
    """log p(0). It falls short of the exact process's by the KL divergence, so higher is closer."""
    return _checked(log_density(problem, np.zeros(len(problem[0])), False)[0])


def exact_layout(sites: np.ndarray) -> Layout:
    """All the sites in one block."""
    return Layout.of(sites, Ragged.of([np.arange(len(sites))]), Ragged.of([np.arange(0)]))


def kl_divergence(graph: BlockGraph, cov_func: Any, nugget: Any = 0) -> float:
    """Compute KL(exact Gaussian process ‖ block-NNGP), in nats, for up to 12,000 sites.

    Parameters
    ----------
    graph : BlockGraph
    cov_func : pm.gp.cov object
        With constant parameters.
    nugget : float or array of shape (n,)
        A variance added to the covariance of both, as in the response form.
    """
    approximate = fixed_problem(graph, cov_func, nugget)
    if (n := len(graph.sites)) > MAX_BLOCK:
        raise ValueError(
            f"kl_divergence factors a dense matrix, {8e-9 * n * n:.1f} GB for this graph's {n:,} sites; the limit "
            f"is {MAX_BLOCK:,}. Compare larger graphs by their density at zero: the higher is the closer"
        )
    exact = fixed_problem(graph, cov_func, nugget, exact_layout(graph.sites))
    return density_at_zero(exact) - density_at_zero(approximate)
