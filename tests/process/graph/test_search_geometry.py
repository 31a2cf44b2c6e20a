"""The coordinates in which neighbours are found, and the cells and regions into which they are cut."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

import pymc_blocknngp as bn
from pymc_blocknngp.process.graph.regions import Regions
from pymc_blocknngp.process.graph.sites import in_units, lonlat_to_xyz
from pymc_blocknngp.process.graph.spatial import kd_cells, nearest_earlier, spread_order, thin

AXES = np.array([[0.4, 0.4], [-0.05, 0.05]])


def test_each_row_of_a_matrix_scale_is_one_unit():
    np.testing.assert_allclose(in_units(AXES, AXES), np.eye(2), atol=1e-14)


def test_parents_are_the_nearest_in_the_metric_of_a_matrix_scale(rng):
    isotropic = rng.random((40, 2))
    graph = bn.nngp_graph(isotropic @ AXES, n_neighbors=3, scale=AXES)
    order = np.concatenate(graph.blocks)
    distances = cdist(isotropic[order], isotropic[order])
    for position, parents in enumerate(graph.parents):
        assert set(parents) == set(order[np.argsort(distances[position, :position])[:3]])


def test_distances_on_the_globe_are_the_chords_of_the_haversine_formula(rng):
    lon = rng.uniform(-180, 360, 8)
    lat = rng.uniform(-90, 90, 8)
    first, second = np.triu_indices(8, 1)
    east, north = np.radians([lon, lat])
    haversine = np.sin((north[first] - north[second]) / 2) ** 2
    haversine += np.cos(north[first]) * np.cos(north[second]) * np.sin((east[first] - east[second]) / 2) ** 2
    np.testing.assert_allclose(pdist(lonlat_to_xyz(lon, lat)), 2 * 6371 * np.sqrt(haversine), rtol=1e-8)


def test_cells_of_a_long_strip_are_its_consecutive_stretches(rng):
    points = rng.random((35, 2)) * [1, 1000]
    expected = np.sort(np.argsort(points[:, 1]).reshape(5, 7), axis=1)
    np.testing.assert_array_equal(kd_cells(points, 5).split(), expected)


def test_thinning_keeps_the_most_central_point_of_each_cell(rng):
    points = rng.random((45, 2))
    cells = kd_cells(points, 6).split()
    expected = [rows[cdist(points[rows], [points[rows].mean(axis=0)]).argmin()] for rows in cells]
    np.testing.assert_array_equal(thin(points), expected)


@pytest.mark.parametrize(("count", "expected"), [(8, [0, 4, 2, 6, 1, 5, 3, 7]), (6, [0, 4, 2, 1, 5, 3]), (1, [0])])
def test_the_spread_order_reverses_bits(count, expected):
    assert spread_order(count).tolist() == expected


def test_earlier_neighbours_are_found_behind_a_crowd_of_later_ones(rng):
    points = np.vstack([rng.random((70, 2)), 5 + 0.01 * rng.random((50, 2))])
    distances = cdist(points, points)
    expected = [np.argsort(distances[row, :row])[:2] for row in range(2, 120)]
    np.testing.assert_array_equal(nearest_earlier(points, 2)[2:], expected)


def test_regions_share_out_the_points_and_know_their_neighbours(rng):
    points = rng.random((300, 2)) * [100, 1]
    regions = Regions.of(points, 3)
    is_held = np.array([regions.holds(region, points) for region in range(3)])
    assert (is_held.sum(axis=0) == 1).all()
    np.testing.assert_allclose(is_held.sum(axis=1), 100, atol=1)
    assert [regions.around(region) for region in range(3)] == [[1], [0, 2], [1]]
