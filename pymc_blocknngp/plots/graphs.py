"""Pictures of a graph and of how close it comes to the exact process."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
import scipy.sparse as sp
from numpy.typing import ArrayLike

from pymc_blocknngp.adapters.bridge.symbolic import value_of
from pymc_blocknngp.plots.axes import in_plane, labelled_axes, scatter_sites
from pymc_blocknngp.process.covariance.pairwise import pair_covariances
from pymc_blocknngp.process.covariance.paths import read_covariance
from pymc_blocknngp.process.distribution.matrices import checked_factors, density_at_zero, exact_layout, fixed_problem
from pymc_blocknngp.process.graph.blockgraph import BlockGraph, check_graph, layout_of
from pymc_blocknngp.process.graph.spatial import centres
from pymc_blocknngp.process.numerics.factors import colour, colour_pullback

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ARROWS = 250  # `plot_graph` draws about so many arrows at most
_PIXELS = 600  # the most pixels along a side of the picture of the precision matrix
_MOST_EXACT_SITES = 5000  # sites up to which `plot_accuracy` factors the exact covariance

# `plot_correlation` pairs each of so many random anchor sites with so many partners.
_ANCHORS = 16
_PARTNERS = 200


def plot_graph(graph: BlockGraph, *, block: int | None = None, ax: Axes | None = None) -> Axes:
    """Map the blocks, coloured by their order, with arrows from parent blocks to their children.

    Parameters
    ----------
    graph : BlockGraph
        Its first two columns are drawn. Of a large graph, only some blocks get arrows.
    block : int, optional
        Mark this block's sites and parents, and draw only its arrows.
    ax : Matplotlib axes, optional
    """
    check_graph(graph)
    ax = labelled_axes(ax, "first coordinate", "second coordinate")
    points = in_plane(graph.sites)
    blocks, parents = layout_of(graph).blocks_and_parents()
    n_blocks = len(blocks.sizes)
    block_of_site = blocks.owners()[np.argsort(blocks.rows)]
    opacity = 1 if block is None else 0.35
    dots = scatter_sites(ax, graph.sites, block_of_site, {"cmap": "viridis", "alpha": opacity})
    ax.figure.colorbar(dots, ax=ax, label="block, in the graph's order")

    # An arrow goes from each block that holds some of a child's parents. Each pair is coded as one number, to drop
    # the repeats.
    pair_codes = block_of_site[parents.rows] * n_blocks + parents.owners()
    parent_blocks, child_blocks = np.divmod(np.unique(pair_codes), n_blocks)
    if block is None:
        n_children_shown = _ARROWS * n_blocks // max(len(child_blocks), 1) + 1
        children_shown = np.random.default_rng(0).permutation(n_blocks)[:n_children_shown]
        is_shown = np.isin(child_blocks, children_shown)
    else:
        is_shown = child_blocks == range(n_blocks)[block]  # a negative number counts from the end
        _mark_sites(ax, points[graph.blocks[block]], label="block", marker="o", color="crimson")
        _mark_sites(ax, points[graph.parents[block]], label="parents", marker="x", color="black")
        ax.legend(loc="upper right")

    block_centres = centres(points, blocks)
    _draw_arrows(ax, tails=block_centres[parent_blocks[is_shown]], heads=block_centres[child_blocks[is_shown]])
    return ax


def _mark_sites(ax: Axes, points: np.ndarray, label: str, marker: str, color: str) -> None:
    """Mark some points of the plane, on top of the dots."""
    x, y = points.T
    ax.scatter(x, y, s=16, marker=marker, color=color, label=label, zorder=3)


def _draw_arrows(ax: Axes, tails: np.ndarray, heads: np.ndarray) -> None:
    """Draw arrows between points of the plane, which have shape (arrows, 2)."""
    x, y = tails.T
    dx, dy = (heads - tails).T
    ax.quiver(x, y, dx, dy, angles="xy", scale_units="xy", scale=1, width=0.002, headwidth=6, alpha=0.7)


def plot_precision(graph: BlockGraph, *, ax: Axes | None = None) -> Axes:
    """Show where the precision matrix has entries, with the sites in the graph's order.

    Parameters
    ----------
    graph : BlockGraph
    ax : Matplotlib axes, optional
    """
    check_graph(graph)
    n_sites = len(graph.sites)
    layout = layout_of(graph)
    blocks, _ = layout.blocks_and_parents()
    position_of_site = np.argsort(blocks.rows)
    pixel_of_site = position_of_site * min(n_sites, _PIXELS) // n_sites

    # Two sites have an entry if they are both members of some block, as its own sites or as its parents.
    members = layout.all_members()
    entries = np.ones(len(members.rows), bool)
    block_has_pixel = sp.csr_matrix((entries, (members.owners(), pixel_of_site[members.rows])))
    image = (block_has_pixel.T @ block_has_pixel).toarray()

    ax = labelled_axes(ax, "column, in the graph's order", "row, in the graph's order")
    ax.imshow(image, cmap="Greys", vmin=0, vmax=1, extent=(0, n_sites, n_sites, 0))
    return ax


def _implied_covariances(graph: BlockGraph, factors: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    """Return the rows of the graph's covariance matrix for some sites, with shape (anchors, sites).

    `colour` is the linear map L from white noise to the field, so the covariance is LLᵀ. Its pullback multiplies by
    Lᵀ, and the two in turn are applied to the anchors' unit vectors.
    """
    layout = layout_of(graph)
    unit_vectors = (anchors[:, None] == np.arange(len(graph.sites))).astype(float)
    _, pulled_back = colour_pullback(layout.members, layout.table, factors, unit_vectors, unit_vectors)
    return colour(layout.members, layout.table, factors, pulled_back)


def plot_correlation(graph: BlockGraph, cov_func: pm.gp.cov.Covariance, *, ax: Axes | None = None) -> Axes:
    """Compare the correlation that a graph implies with the true one, by distance, for a sample of pairs.

    Parameters
    ----------
    graph : BlockGraph
    cov_func : pm.gp.cov object
        With constant parameters. Both covariances are divided by its own sds.
    ax : Matplotlib axes, optional
    """
    factors = checked_factors(graph, cov_func)
    sites = graph.sites
    anchors = np.random.default_rng(0).permutation(len(sites))[:_ANCHORS]
    implied = _implied_covariances(graph, factors, anchors)

    # In the plane, a site's rank by distance grows as the distance squared. So these ranks spread the partners evenly.
    distances = np.linalg.norm(sites[anchors, None] - sites, axis=2)
    ranks = (np.linspace(0, 1, _PARTNERS) ** 2 * (len(sites) - 1)).astype(int)
    partners = np.argsort(distances, axis=1)[:, ranks].ravel()
    anchor_of_pair = np.repeat(np.arange(len(anchors)), len(ranks))
    pair_distances = distances[anchor_of_pair, partners]

    covariance, parameters = read_covariance(cov_func, sites.shape[1])
    true, anchor_variances, partner_variances = pair_covariances(
        covariance, value_of(parameters), sites[anchors[anchor_of_pair]], sites[partners]
    )
    sd_products = np.sqrt(anchor_variances * partner_variances)
    implied_correlations = implied[anchor_of_pair, partners] / sd_products

    ax = labelled_axes(ax, "distance", "correlation")
    ax.scatter(pair_distances, implied_correlations, s=9, linewidths=0, label="implied by the graph")
    ax.scatter(pair_distances, true / sd_products, s=1.5, linewidths=0, color="black", label="true")
    ax.legend(markerscale=3)
    return ax


def _operation_count(graph: BlockGraph) -> float:
    """Return the floating-point operations of one density: m³/3 to factorise each block of m sites and parents."""
    sizes = layout_of(graph).all_members().sizes
    return (sizes**3.0).sum() / 3


def plot_accuracy(
    graphs: Mapping[str, BlockGraph], cov_func: pm.gp.cov.Covariance, *, nugget: ArrayLike = 0, ax: Axes | None = None
) -> Axes:
    """Plot several graphs' KL divergence from the exact process against the arithmetic that they need.

    Past 5,000 sites it shows how much larger each divergence is than the smallest, from the densities at zero.

    Parameters
    ----------
    graphs : dict of BlockGraph
        By label, all on the same sites.
    cov_func : pm.gp.cov object
        With constant parameters.
    nugget : float
    ax : Matplotlib axes, optional
    """
    # A graph's log density at zero falls short of the exact process's by just the KL divergence.
    log_densities = np.array([density_at_zero(fixed_problem(graph, cov_func, nugget)) for graph in graphs.values()])
    first_graph = next(iter(graphs.values()))
    sites = first_graph.sites
    if not all(np.array_equal(sites, graph.sites) for graph in graphs.values()):
        raise ValueError("the graphs must all be on the same sites")

    if len(sites) <= _MOST_EXACT_SITES:
        reference = density_at_zero(fixed_problem(first_graph, cov_func, nugget, exact_layout(sites)))
        label = "KL divergence from the exact GP"
        linear_below = 0.1  # the axis is logarithmic above this
    else:
        reference = log_densities.max()
        label = "KL divergence above the best graph's"
        linear_below = 1

    ax = labelled_axes(ax, "floating-point operations for one density", f"{label} (nats)")
    for (name, graph), log_density in zip(graphs.items(), log_densities, strict=True):
        divergence = max(reference - log_density, 0)
        ax.plot(_operation_count(graph), divergence, "o", label=name, clip_on=False)
    ax.set_xscale("log")
    ax.set_yscale("symlog", linthresh=linear_below)
    largest_divergence = reference - log_densities.min()
    ax.set_ylim(0, 2 * max(largest_divergence, 0.1))
    ax.legend()
    return ax
