"""The numbers that the plots draw, against their definitions."""

import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from matplotlib import colors, pyplot
from scipy import stats

import pymc_blocknngp as bn
from pymc_blocknngp.plots import checks
from pymc_blocknngp.plots.pairs import BinnedPairs
from tests import oracle


@pytest.fixture
def ax():
    figure, ax = pyplot.subplots()
    yield ax
    pyplot.close(figure)


@pytest.fixture
def two_axes():
    figure, axes = pyplot.subplots(1, 2)
    yield axes
    pyplot.close(figure)


@pytest.fixture
def graph(rng):
    return bn.kdtree_graph(rng.random((60, 2)), n_blocks=6, n_neighbor_blocks=2)


def test_the_residual_map_gives_the_coverage_in_calm_and_then_in_rough_places(ax, rng):
    sites = rng.random((1000, 2))
    residuals = np.where(sites[:, 0] < 0.5, 0.1, 3.0) * rng.choice([-1, 1], 1000)
    checks._draw_map(ax, pd.DataFrame(sites, columns=["e", "n"]), sites, residuals)
    assert re.findall(r"(\d+)% in the (\w+)", ax.get_title()) == [("100", "calmest"), ("0", "roughest")]


def test_the_band_of_a_quantile_plot_holds_each_order_statistic(ax, rng):
    residuals = rng.normal(size=9)
    checks._draw_quantiles(ax, residuals)
    expected, observed = ax.lines[0].get_data()
    np.testing.assert_allclose(stats.norm.cdf(expected), np.arange(1, 18, 2) / 18)
    np.testing.assert_array_equal(observed, np.sort(residuals))
    outline = ax.collections[0].get_paths()[0].vertices
    for rank, position in enumerate(expected):
        ends = np.unique(outline[outline[:, 0] == position, 1])
        np.testing.assert_allclose(stats.binom.sf(rank, 9, stats.norm.cdf(ends)), [0.025, 0.975])


def test_residuals_are_binned_along_the_predictor(ax, rng):
    predictor = rng.permutation(150).astype(float)
    residuals = rng.normal(size=150)
    checks._draw_against_predictor(ax, predictor, residuals)
    bins = pd.Series(residuals).groupby(predictor // 50)
    curves = [line.get_xydata() for line in ax.lines if line.get_color() == "black"]
    for curve, sds in zip(curves, (-1, 0, 1), strict=True):
        np.testing.assert_allclose(curve.T, [[24.5, 74.5, 124.5], bins.mean() + sds * bins.std(ddof=0)])


def test_the_semivariance_of_a_line_is_half_its_squared_rise(rng):
    sites = rng.random((200, 1))
    pairs = BinnedPairs(sites)
    semivariance = pairs.semivariance(np.outer([1, 7], sites))  # the mean squared slope is 25
    np.testing.assert_allclose(semivariance[1:], 12.5 * pairs.distances[1:] ** 2, rtol=0.04)


@pytest.mark.parametrize("block", [3, -1])
def test_arrows_run_from_the_centres_of_parent_blocks_to_the_child(ax, graph, block):
    _, marked, marked_parents, arrows = bn.plot_graph(graph, block=block, ax=ax).collections
    child = graph.sites[graph.blocks[block]]
    np.testing.assert_array_equal(marked.get_offsets(), child)
    np.testing.assert_array_equal(marked_parents.get_offsets(), graph.sites[graph.parents[block]])
    tails = [graph.sites[rows].mean(axis=0) for rows in graph.blocks if rows[0] in graph.parents[block]]
    np.testing.assert_allclose(arrows.get_offsets(), tails)
    np.testing.assert_allclose(np.column_stack([arrows.U, arrows.V]), child.mean(axis=0) - tails)


def test_beyond_an_exact_reference_accuracy_is_relative_to_the_best_graph(ax, graph, monkeypatch):
    monkeypatch.setattr("pymc_blocknngp.plots.graphs._MOST_EXACT_SITES", 10)
    independent = bn.BlockGraph(graph.sites, graph.blocks, [[]] * 6)
    lines = bn.plot_accuracy({"good": graph, "poor": independent}, pm.gp.cov.Matern12(2, 0.3), ax=ax).lines
    covariance = oracle.matern(graph.sites, ls=0.3)
    good, poor = (np.linalg.slogdet(oracle.precision(one, covariance)).logabsdet for one in (graph, independent))
    np.testing.assert_allclose([line.get_ydata()[0] for line in lines], [0, (good - poor) / 2], rtol=1e-4)
    assert lines[1].get_xdata()[0] == pytest.approx(6 * 10**3 / 3)


@pytest.mark.parametrize(
    ("style", "limits"), [({}, (1, 84)), ({"vmax": 50}, (1, 50)), ({"norm": "log", "vmin": 0.5}, (0.5, 84))]
)
def test_a_rasters_layers_share_one_colour_scale(two_axes, style, limits):
    coords = {"x": np.arange(7.0), "year": [2001, 2002], "y": np.arange(6.0)[::-1]}
    raster = xr.DataArray(np.arange(1.0, 85).reshape(7, 2, 6), coords, name="sd")
    for ax, year in zip(bn.plot_map(raster, ax=two_axes, **style), coords["year"], strict=True):
        (image,) = ax.collections
        assert (ax.get_title(), image.get_clim()) == (f"year {year}", limits)
        assert isinstance(image.norm, colors.LogNorm) == ("norm" in style)
        np.testing.assert_array_equal(image.get_array(), raster.sel(year=year).sortby("y").T)


def test_a_table_with_times_gets_a_panel_for_each(rng):
    table = pd.DataFrame(np.repeat(rng.random((5, 2)), 2, axis=0), columns=["e", "n"]).assign(year=[9, 4] * 5)
    axes = bn.plot_map(table, {"mean": np.arange(10.0)})
    pyplot.close(axes[0].figure)
    shown = {ax.get_title(): ax.collections[0].get_array().tolist() for ax in axes}
    assert shown == {"year 4": [1, 3, 5, 7, 9], "year 9": [0, 2, 4, 6, 8]}
