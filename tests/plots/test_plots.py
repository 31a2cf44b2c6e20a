import numpy as np
import pymc as pm
import pytest
from matplotlib import pyplot

import pymc_blocknngp as bn
from tests import cases, oracle

COV = 2.0 * pm.gp.cov.Matern12(2, 0.3)


@pytest.fixture
def ax():
    figure, ax = pyplot.subplots()
    yield ax
    assert ax.get_xlabel() and ax.get_ylabel()
    figure.canvas.draw()
    pyplot.close(figure)


@pytest.fixture
def graph(rng):
    return bn.kdtree_graph(rng.random((200, 2)), n_blocks=10, n_neighbor_blocks=2)


@pytest.mark.parametrize(("block", "arrows"), [(None, 17), (5, 2)])
def test_graph_has_an_arrow_for_each_parent_block(graph, ax, block, arrows):
    assert bn.plot_graph(graph, block=block, ax=ax) is ax
    assert arrows == ax.collections[-1].N


def test_precision_shows_its_entries(graph, ax):
    order = np.concatenate(graph.blocks)
    image = bn.plot_precision(graph, ax=ax).images[0].get_array()
    np.testing.assert_array_equal(image, bn.precision(graph, COV).toarray()[np.ix_(order, order)] != 0)


def test_correlation_shows_the_implied_and_the_true(graph, ax):
    implied, true = (each.get_offsets() for each in bn.plot_correlation(graph, COV, ax=ax).collections)
    np.testing.assert_allclose(true[:, 1], np.exp(-true[:, 0] / 0.3))
    expected = oracle.implied_covariance(graph, oracle.matern(graph.sites, ls=0.3))
    assert max(np.abs(expected - value).min() for value in implied[::40, 1]) < 1e-9


def test_accuracy_shows_each_divergence(graph, ax):
    graphs = {"paper": graph, "default": bn.multiscale_graph(graph.sites)}
    lines = bn.plot_accuracy(graphs, COV, nugget=0.1, ax=ax).lines
    np.testing.assert_allclose(
        [line.get_ydata()[0] for line in lines], [bn.kl_divergence(g, COV, 0.1) for g in graphs.values()]
    )


@pytest.mark.parametrize("on_grid", [False, True])
def test_map_shows_the_column(ax, rng, on_grid):
    sites = np.indices((9, 9)).reshape(2, -1).T[:, ::-1] + (not on_grid) * rng.random((81, 2))
    shown = bn.plot_map(sites, {"exceedance": np.linspace(0.2, 0.4, 81)}, "exceedance", ax=ax).collections[0]
    np.testing.assert_array_equal(shown.get_array().ravel(), np.linspace(0.2, 0.4, 81))
    assert shown.get_clim() == (0, 1)


def test_variogram_follows_the_fitted_curve(ax):
    table = cases.simulation("sim1")[0]
    idata = cases.posterior(beta=[[1, 5]], sigma2=[1], tau2=[0.1], phi=[12])
    empirical, fitted = bn.plot_variogram(idata, model=cases.paper_model(table, "response"), ax=ax).lines
    np.testing.assert_allclose(fitted.get_ydata(), 1.1 - np.exp(-12 * fitted.get_xdata()), rtol=0.01)
    np.testing.assert_allclose(empirical.get_ydata(), fitted.get_ydata(), rtol=0.25)


def test_transects_with_a_stray_site_are_drawn_as_dots():
    sites = 500.0 * np.indices((8, 8)).reshape(2, -1).T
    sites[20, 0] += 1
    drawn = bn.plot_map(sites, {"mean": np.ones(len(sites))}).collections[0]
    np.testing.assert_array_equal(drawn.get_offsets(), sites)


def test_a_map_does_not_bridge_a_gap_in_its_grid():
    sites = np.indices((12, 6)).reshape(2, -1).T
    sites = sites[np.abs(sites[:, 0] - 5.5) > 2]
    image = bn.plot_map(sites, {"mean": np.ones(len(sites))}).collections[0].get_array()
    assert image.shape == (6, 12) and image.mask[:, 4:8].all() and image.count() == len(sites)
