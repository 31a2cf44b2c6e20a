"""Pictures of a graph and of how close it comes to the exact process."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from pymc_blocknngp.adapters.bridge.symbolic import value_of
from pymc_blocknngp.plots.axes import Axes, labelled_axes, plane, scatter_sites
from pymc_blocknngp.process.covariance.pairwise import pair_covariances
from pymc_blocknngp.process.covariance.paths import read_covariance
from pymc_blocknngp.process.distribution.matrices import checked_factors, density_at_zero, exact_layout, fixed_problem
from pymc_blocknngp.process.graph.blockgraph import BlockGraph, check_graph, layout_of
from pymc_blocknngp.process.graph.spatial import centres
from pymc_blocknngp.process.numerics.factors import colour, colour_pullback

_ARROWS = 250
_PIXELS = 600
_DENSE = 5000  # sites up to which `plot_accuracy` factors the exact covariance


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
    ax, points = labelled_axes(ax, "first coordinate", "second coordinate"), plane(graph.sites)
    blocks, parents = layout_of(graph).blocks_and_parents()
    owner = blocks.owners()[np.argsort(blocks.rows)]
    dots = scatter_sites(ax, graph.sites, owner, cmap="viridis", alpha=1 if block is None else 0.35)
    ax.figure.colorbar(dots, ax=ax, label="block, in the graph's order")
    count = len(blocks.sizes)
    sources, targets = np.divmod(np.unique(owner[parents.rows] * count + parents.owners()), count)
    if block is None:
        shown = np.isin(
            targets, np.random.default_rng(0).permutation(count)[: _ARROWS * count // max(len(targets), 1) + 1]
        )
    else:
        shown = targets == range(count)[block]
        for rows, label, marker, tint in (
            (graph.blocks[block], "block", "o", "crimson"),
            (graph.parents[block], "parents", "x", "black"),
        ):
            ax.scatter(*points[rows].T, s=16, marker=marker, color=tint, label=label, zorder=3)
        ax.legend(loc="upper right")
    middles = centres(points, blocks)
    start, end = middles[sources[shown]], middles[targets[shown]]
    ax.quiver(*start.T, *(end - start).T, angles="xy", scale_units="xy", scale=1, width=0.002, headwidth=6, alpha=0.7)
    return ax


def plot_precision(graph: BlockGraph, *, ax: Axes | None = None) -> Axes:
    """Show where the precision matrix has entries, with the sites in the graph's order.

    Parameters
    ----------
    graph : BlockGraph
    ax : Matplotlib axes, optional
    """
    check_graph(graph)
    n, members = len(graph.sites), layout_of(graph).all_members()
    pixel = np.argsort(layout_of(graph).blocks_and_parents()[0].rows) * min(n, _PIXELS) // n
    touches = sp.csr_matrix((np.ones(len(members.rows), bool), (members.owners(), pixel[members.rows])))
    ax = labelled_axes(ax, "column, in the graph's order", "row, in the graph's order")
    ax.imshow((touches.T @ touches).toarray(), cmap="Greys", vmin=0, vmax=1, extent=(0, n, n, 0))
    return ax


def plot_correlation(graph: BlockGraph, cov_func: Any, *, ax: Axes | None = None) -> Axes:
    """Compare the correlation that a graph implies with the true one, by distance, for a sample of pairs.

    Parameters
    ----------
    graph : BlockGraph
    cov_func : pm.gp.cov object
        With constant parameters. Both covariances are divided by its own sds.
    ax : Matplotlib axes, optional
    """
    factors, layout, rng = checked_factors(graph, cov_func), layout_of(graph), np.random.default_rng(0)
    n = len(graph.sites)
    chosen = rng.permutation(n)[:16]
    units = (chosen[:, None] == np.arange(n)).astype(float)
    columns = colour(*layout[1:], factors, colour_pullback(*layout[1:], factors, units, units)[1])  # of Q⁻¹
    distances = np.linalg.norm(graph.sites[chosen, None] - graph.sites, axis=2)
    ranks = (np.linspace(0, 1, 200) ** 2 * (n - 1)).astype(int)
    first, second = np.repeat(np.arange(len(chosen)), len(ranks)), np.argsort(distances, axis=1)[:, ranks].ravel()
    covariance, parameters = read_covariance(cov_func, graph.sites.shape[1])
    true, *variances = pair_covariances(
        covariance, value_of(parameters), graph.sites[chosen[first]], graph.sites[second]
    )
    ax, scale = labelled_axes(ax, "distance", "correlation"), np.sqrt(np.prod(variances, axis=0))
    ax.scatter(
        distances[first, second], columns[first, second] / scale, s=9, linewidths=0, label="implied by the graph"
    )
    ax.scatter(distances[first, second], true / scale, s=1.5, linewidths=0, color="black", label="true")
    ax.legend(markerscale=3)
    return ax


def plot_accuracy(graphs: Mapping[str, BlockGraph], cov_func: Any, *, nugget: Any = 0, ax: Axes | None = None) -> Axes:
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
    densities = np.array([density_at_zero(fixed_problem(graph, cov_func, nugget)) for graph in graphs.values()])
    first = next(iter(graphs.values()))
    if not all(np.array_equal(first.sites, graph.sites) for graph in graphs.values()):
        raise ValueError("the graphs must all be on the same sites")
    is_exact = len(first.sites) <= _DENSE
    best = (
        density_at_zero(fixed_problem(first, cov_func, nugget, exact_layout(first.sites)))
        if is_exact
        else densities.max()
    )
    label = "KL divergence from the exact GP" if is_exact else "KL divergence above the best graph's"
    ax = labelled_axes(ax, "floating-point operations for one density", f"{label} (nats)")
    for (name, graph), density in zip(graphs.items(), densities, strict=True):
        ax.plot(
            (layout_of(graph).all_members().sizes ** 3.0).sum() / 3,
            max(best - density, 0),
            "o",
            label=name,
            clip_on=False,
        )
    ax.set_xscale("log")
    ax.set_yscale("symlog", linthresh=0.1 if is_exact else 1)
    ax.set_ylim(0, 2 * max(best - densities.min(), 0.1))
    ax.legend()
    return ax
