"""The matrices that a graph and a fixed covariance imply."""

from typing import Any, TypeVar

import numpy as np
import pymc as pm
import scipy.sparse as sp

from pymc_blocknngp.adapters.bridge.symbolic import is_fixed, value_of
from pymc_blocknngp.process.covariance.paths import read_covariance
from pymc_blocknngp.process.distribution.blocknngp import per_site
from pymc_blocknngp.process.graph.blockgraph import MAX_BLOCK, BlockGraph, check_graph, layout_of
from pymc_blocknngp.process.graph.layout import Layout, Ragged
from pymc_blocknngp.process.numerics.density import log_density
from pymc_blocknngp.process.numerics.factors import block_factors, whitening_matrix

_Numbers = TypeVar("_Numbers", float, np.ndarray)


def fixed_problem(
    graph: BlockGraph, cov_func: pm.gp.cov.BaseCovariance, nugget: Any, layout: Layout | None = None
) -> tuple[np.ndarray, ...]:
    """Return the kernels' input for a covariance with constant parameters, on the graph or on another `layout`."""
    check_graph(graph)
    n_sites, n_columns = graph.sites.shape
    covariance, parameters = read_covariance(cov_func, n_columns)
    nugget = per_site(nugget, "nugget", n_sites)
    if not (is_fixed(parameters) and is_fixed(nugget)):
        raise TypeError("cov_func and nugget must have numbers as parameters here, not random variables")
    if layout is None:
        layout = layout_of(graph)
    return covariance.problem(layout, value_of(parameters), value_of(nugget))


def _checked_finite(values: _Numbers) -> _Numbers:
    """Return a kernel's result, and raise if it is not finite, which is how a kernel reports a failed factorisation."""
    if not np.isfinite(values).all():
        raise ValueError("cov_func is not positive definite here: are its lengthscale and variance positive?")
    return values


def checked_factors(graph: BlockGraph, cov_func: pm.gp.cov.BaseCovariance) -> np.ndarray:
    """Return the blocks' factors for a covariance with constant parameters and no nugget, or raise if it has none."""
    problem = fixed_problem(graph, cov_func, nugget=0.0)
    return _checked_finite(block_factors(problem))


def _whitening(graph: BlockGraph, cov_func: pm.gp.cov.BaseCovariance) -> sp.csr_matrix:
    """Return W = chol(F)⁻¹ (I − B), which takes the field to white noise, in the row order of the sites."""
    flat_factors = checked_factors(graph, cov_func)
    return whitening_matrix(layout_of(graph), flat_factors)


def precision(graph: BlockGraph, cov_func: pm.gp.cov.BaseCovariance) -> sp.csc_matrix:
    """Compute the sparse precision ``Q = (I - B).T @ inv(F) @ (I - B)``, in the row order of the sites.

    Parameters
    ----------
    graph : BlockGraph
    cov_func : pm.gp.cov object
        With constant parameters. Add ``pm.gp.cov.WhiteNoise`` for a nugget.
    """
    whitening = _whitening(graph, cov_func)
    return (whitening.T @ whitening).tocsc()


def factors(graph: BlockGraph, cov_func: pm.gp.cov.BaseCovariance) -> tuple[sp.csr_matrix, sp.csr_matrix]:
    """Compute the sparse matrices ``(I - B, F)``, in the row order of the sites.

    ``B`` holds each block's weights on its parents, and ``F`` its covariance given them.

    Parameters
    ----------
    graph : BlockGraph
    cov_func : pm.gp.cov object
        With constant parameters.
    """
    # B is zero within a block. So of W = chol(F)⁻¹ (I − B), the entries within blocks are chol(F)⁻¹, and those on
    # parents are −chol(F)⁻¹ B.
    whitening = _whitening(graph, cov_func).tocoo()
    blocks, _ = layout_of(graph).blocks_and_parents()
    block_of_site = blocks.owners()[np.argsort(blocks.rows)]
    is_within_block = block_of_site[whitening.row] == block_of_site[whitening.col]
    within_blocks = _selected_entries(whitening, is_within_block)
    on_parents = _selected_entries(whitening, ~is_within_block)

    cholesky_factor = _block_diagonal_inverse(within_blocks, blocks)
    identity = sp.identity(len(block_of_site), format="csr")
    return identity + cholesky_factor @ on_parents, cholesky_factor @ cholesky_factor.T


def _selected_entries(matrix: sp.coo_matrix, is_selected: np.ndarray) -> sp.csr_matrix:
    """Return a matrix of the same shape that has only the selected ones of the stored entries."""
    positions = (matrix.row[is_selected], matrix.col[is_selected])
    return sp.csr_matrix((matrix.data[is_selected], positions), matrix.shape)


def _block_diagonal_inverse(matrix: sp.csr_matrix, blocks: Ragged) -> sp.csr_matrix:
    """Return the inverse of a matrix that is zero between different `blocks`, taking all blocks of a size at once."""
    inverse = sp.csr_matrix(matrix.shape)
    for size in np.unique(blocks.sizes):
        has_size = blocks.sizes[blocks.owners()] == size
        sites = blocks.rows[has_size].reshape(-1, size)
        rows = np.repeat(sites, size, axis=1).ravel()
        columns = np.tile(sites, size).ravel()
        dense_inverses = np.linalg.inv(np.asarray(matrix[rows, columns]).reshape(-1, size, size))
        inverse += sp.csr_matrix((dense_inverses.ravel(), (rows, columns)), inverse.shape)
    return inverse


def density_at_zero(problem: tuple[np.ndarray, ...]) -> float:
    """Return log p(0), the log density of a field that is zero at every site.

    It falls short of the exact process's by the KL divergence, so of two graphs the higher is the closer.
    """
    sites, *_ = problem
    with_gradient = False
    logp, *_ = log_density(problem, np.zeros(len(sites)), with_gradient)
    return _checked_finite(logp)


def exact_layout(sites: np.ndarray) -> Layout:
    """Return the layout of the exact Gaussian process: one block of all the sites, without parents."""
    return Layout.of(sites, blocks=Ragged.of([np.arange(len(sites))]), parents=Ragged.of([np.arange(0)]))


def kl_divergence(graph: BlockGraph, cov_func: pm.gp.cov.BaseCovariance, nugget: Any = 0) -> float:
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
    n_sites = len(graph.sites)
    if n_sites > MAX_BLOCK:
        gigabytes = 8e-9 * n_sites * n_sites
        raise ValueError(
            f"kl_divergence factors a dense matrix, {gigabytes:.1f} GB for this graph's {n_sites:,} sites; the limit "
            f"is {MAX_BLOCK:,}. Compare larger graphs by their density at zero: the higher is the closer"
        )
    exact = fixed_problem(graph, cov_func, nugget, layout=exact_layout(graph.sites))
    return density_at_zero(exact) - density_at_zero(approximate)
