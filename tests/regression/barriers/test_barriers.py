"""Distances round a barrier against geometry, and fits that must not leak across one."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import shapely
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import pymc_blocknngp as bn
from tests import horseshoe, oracle
from tests.cases import assert_answers_everything, assert_matches_kriging, fit, held_at, predict

WALL = shapely.box(0.49, -9, 0.51, 0.7)


def outside(shape, rng, size):
    sites = rng.random((3 * size, 2))
    return sites[~shapely.contains_xy(shape.buffer(0.01), *sites.T)][:size]


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(4)
    table = pd.DataFrame(outside(WALL, rng, 60), columns=["e", "n"])
    eta = np.sign(table.e - 0.5) * (0.7 - table.n).clip(lower=0) * 2
    return table.assign(y=eta + 0.2 * rng.normal(size=60), k=rng.poisson(np.exp(1 + eta)), year=[1, 2] * 30)


@pytest.mark.slow
@settings(max_examples=3, phases=["explicit", "generate"])
@example(0.625, 0.5, 0)
@given(st.floats(0.3, 0.7), st.floats(0.4, 0.8), st.integers(0, 99))
def test_distances_go_round_the_tip_of_a_wall(east, north, seed):
    wall = shapely.box(east - 0.002, -9, east + 0.002, north)
    sites = outside(wall, np.random.default_rng(seed), 80)
    coordinates = bn.barrier_coordinates(sites, barrier=wall)
    first, second = np.triu_indices(len(sites), 1)
    is_blocked = shapely.intersects(wall, shapely.linestrings(np.stack([sites[first], sites[second]], axis=1)))
    to_tip = np.linalg.norm(sites - [east, north], axis=1)
    by_water = np.where(is_blocked, to_tip[first] + to_tip[second], cdist(sites, sites)[first, second])
    ratios = cdist(coordinates, coordinates)[first, second] / by_water
    np.testing.assert_array_equal(coordinates[:, :2], sites)
    assert ratios.min() > 0.75 and ratios.max() < 2 and np.median(np.abs(ratios - 1)) < 0.15


def test_an_island_lengthens_the_way_past_it(rng):
    island = shapely.box(0.48, 0.15, 0.52, 0.85)
    sites = np.vstack([[[0.46, 0.5], [0.54, 0.5]], outside(island, rng, 50)])
    west, east, *_ = bn.barrier_coordinates(sites, barrier=island)
    assert np.linalg.norm(west - east) == pytest.approx(0.74, rel=0.25)


def test_separate_lakes_are_far_apart_and_keep_their_own_distances(rng):
    lakes = gpd.GeoSeries([shapely.box(0, 0, 0.49, 1), shapely.box(0.5, 0, 1, 1)])
    sites = outside(shapely.box(0.49, 0, 0.5, 1), rng, 60)
    coordinates = bn.barrier_coordinates(sites, domain=lakes)
    distances = cdist(coordinates, coordinates)
    in_one_lake = np.equal.outer(sites[:, 0] < 0.5, sites[:, 0] < 0.5)
    np.testing.assert_allclose(distances[in_one_lake], cdist(sites, sites)[in_one_lake], rtol=0.01)
    assert distances[~in_one_lake].min() > 100


def test_a_barrier_on_the_globe_may_cross_the_date_line(rng):
    sites = np.vstack([[[0.45, 0.2], [0.55, 0.2]], outside(WALL, rng, 50)]) + np.array([179.5, 0])
    sites[:, 0] = (sites[:, 0] + 180) % 360 - 180
    wall = shapely.transform(WALL, lambda xy: xy + np.array([179.5, 0]))
    west, east, *_ = bn.barrier_coordinates(sites, barrier=wall, lonlat=True)
    assert np.linalg.norm(west - east) == pytest.approx(112, rel=0.15)


@pytest.mark.slow
def test_the_horseshoes_arms_do_not_leak(rng):
    sample = horseshoe.sample(rng, 250, 0.1)
    grid = horseshoe.grid()
    result = fit("y ~ 1", sample, fields={"f": bn.Field("matern32", domain=horseshoe.DOMAIN)})
    assert np.mean((predict(result, grid)["mean"] - grid.truth) ** 2) < 0.004  # 0.03 with no barrier


@pytest.mark.slow
def test_a_far_barrier_changes_nothing(table):
    new = table[:9].assign(e=np.linspace(0, 1, 9))
    plain, barred = (
        predict(fit("y ~ 1", table, fields={"f": bn.Field(barrier=barrier)}), new)
        for barrier in (None, shapely.box(5, 5, 6, 6))
    )
    pd.testing.assert_frame_equal(barred, plain)


@pytest.mark.slow
def test_a_fit_is_kriging_in_the_coordinates_that_a_hand_written_model_gets(table):
    small = table[:15]
    new = table[15:22]
    priors = {
        "beta": pm.Normal.dist(0, 2),
        "nugget": held_at(0.1),
        "f_variance": held_at(1),
        "f_lengthscale": held_at(1),
    }
    result = fit("y ~ 1", small, fields={"f": bn.Field(barrier=WALL)}, priors=priors, draws=4000)
    coordinates = np.vstack(bn.barrier_coordinates(small[["e", "n"]], new[["e", "n"]], barrier=WALL))
    assert_matches_kriging(result, small.y, new, 4 + oracle.matern(coordinates), 0.1)


def test_sites_just_on_land_are_moved_and_those_far_inland_are_not_guessed(table):
    land = shapely.union(WALL, shapely.box(1, -9, 9, 9))
    on_shore = table.assign(e=table.e.mask(table.index == 0, 1.005))
    with pytest.warns(UserWarning, match="1 site.* moved to the shore") as warnings:
        result = fit("y ~ 1", on_shore, fields={"f": bn.Field(barrier=land)})
    assert len(warnings) == 1
    with pytest.warns(UserWarning, match="barrier"):
        predicted = predict(result, pd.DataFrame({"e": [0.9, 1.2], "n": 0.5}))
    assert predicted["mean"].isna().tolist() == [False, True]
    with pytest.raises(ValueError, match="row 0 lie well inside the barrier"):
        fit("y ~ 1", table.assign(e=table.e.mask(table.index == 0, 1.2)), fields={"f": bn.Field(barrier=land)})


@pytest.mark.slow
def test_barriers_work_with_everything_and_follow_the_sites_crs(table, tmp_path):
    points = gpd.points_from_xy(5e5 + 1e4 * table.e, 5e6 + 1e4 * table.n, crs="EPSG:32632")
    mapped = gpd.GeoDataFrame(table, geometry=points)
    wall = gpd.GeoSeries([shapely.transform(WALL, lambda xy: [5e5, 5e6] + 1e4 * xy)], crs=mapped.crs).to_crs(4326)
    fields = {"space": bn.Field(barrier=wall), "yearly": bn.Field(barrier=wall, time="year", dynamics="iid")}
    result = fit("k ~ 1", mapped, sites=None, family="poisson", fields=fields)
    assert_answers_everything(result, mapped[:9], tmp_path)
    either_side = gpd.GeoDataFrame({"year": [1, 1]}, geometry=gpd.points_from_xy([504_700, 505_300], [5_001_000] * 2))
    west, east = predict(result, either_side.set_crs(mapped.crs), scale="link")["mean"]
    assert east - west > 1


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"barrier": WALL, "domain": WALL}, ValueError, "not both"),
        ({"barrier": [(0, 0), (1, 1)]}, TypeError, "must be a shapely polygon"),
        ({"barrier": WALL.exterior}, ValueError, "made of polygons"),
        ({"domain": shapely.box(5, 5, 6, 6)}, ValueError, "outside the domain"),
        ({"barrier": WALL, "anisotropic": True}, ValueError, "anisotropic"),
        ({"barrier": WALL, "cov": "spherical"}, ValueError, "spherical"),
    ],
)
def test_bad_input_names_its_cause(options, error, message, table):
    with pytest.raises(error, match=message):
        fit("y ~ 1", table, fields={"f": bn.Field(**options)})
