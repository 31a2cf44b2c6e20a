import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import pymc_blocknngp as bn

shapely = pytest.importorskip("shapely")
geopandas = pytest.importorskip("geopandas")


def raster(x=(0.5, 1.5, 2.5, 3.5), y=(2.5, 1.5, 0.5)):
    """Each cell's covariate is x + 10 y. The rows run southward, as in an image."""
    return xr.Dataset({"z": (("y", "x"), np.add.outer(10 * np.array(y), x))}, {"x": list(x), "y": list(y)})


@given(st.integers(0, 2**31), st.floats(0.3, 1.5))
def test_counts_are_a_histogram_and_areas_add_up_to_the_domain(seed, radius):
    rng = np.random.default_rng(seed)
    domain = shapely.Point(2, 1.5).buffer(radius).difference(shapely.box(1.9, 1.4, 2.1, 1.6))
    xy = rng.random((200, 2)) * [4, 3]
    xy = xy[shapely.contains_xy(domain, *xy.T)]
    cells = bn.count_points(pd.DataFrame(xy, columns=["x", "y"]), raster(), domain=domain)
    histogram = np.histogram2d(*xy.T, bins=[np.arange(5), np.arange(4)])[0]
    assert list(cells["count"]) == list(histogram[cells.x.astype(int), cells.y.astype(int)])
    assert cells["count"].sum() == len(xy) and cells.area.sum() == pytest.approx(domain.area)
    np.testing.assert_allclose(cells.z, cells.x + 10 * cells.y)


def test_cells_on_the_edge_get_their_true_area_and_the_points_on_it():
    points = pd.DataFrame({"north": [0.0, 2.0, 0.0, 1.0], "east": [0.0, 0.0, 2.0, 1.0]})
    cells = bn.count_points(points, raster(), sites=["east", "north"], domain=shapely.Polygon([(0, 0), (2, 0), (0, 2)]))
    assert list(cells.columns) == ["east", "north", "z", "count", "area"]
    assert list(cells.area) == [1, 0.5, 0.5] and cells["count"].sum() == 4


def test_points_and_domain_move_to_the_raster_s_system():
    grid = raster(500_000 + 1000 * np.arange(0.5, 4), 5_000_000 + 1000 * np.arange(0.5, 3)).assign_attrs(
        crs="EPSG:32632"
    )
    points = geopandas.GeoSeries.from_xy([500_100, 502_600], [5_000_100, 5_001_100], crs=32632).to_crs(4326)
    domain = geopandas.GeoSeries([shapely.box(500_000, 5_000_000, 502_700, 5_002_000)], crs=32632).to_crs(4326)
    cells = bn.count_points(points, grid, domain=domain)
    assert list(cells["count"]) == [1, 0, 0, 0, 0, 1] and cells.area.sum() == pytest.approx(5.4e6)


def test_cells_on_the_globe_are_in_square_kilometres():
    globe = raster(np.arange(-175, 180, 10), np.arange(-85, 90, 10)).assign_attrs(crs="EPSG:4326")
    cells = bn.count_points({"x": [1.0], "y": [2.0]}, globe)
    assert cells.area.sum() == pytest.approx(4 * np.pi * 6371**2, rel=1e-4)


def test_what_lies_outside_is_named():
    points = pd.DataFrame({"x": [0.2, 3.2], "y": [0.2, 0.2]})
    masked = raster().where(lambda grid: grid.x < 3)
    with pytest.raises(ValueError, match=r"row.* 1 lie outside the domain"):
        bn.count_points(points, raster(), domain=shapely.box(0, 0, 3.1, 3))
    with pytest.raises(ValueError, match="outside the domain, which ends where the raster or its covariates do"):
        bn.count_points(points, masked)
    with pytest.warns(UserWarning, match="25.0% of the domain has no cell"):
        assert len(bn.count_points(points[:1], masked, domain=shapely.box(0, 0, 4, 3))) == 9
    with pytest.raises(ValueError, match="coordinates are missing"):
        bn.count_points(points.assign(y=np.nan), raster())
    with pytest.raises(ValueError, match=r"named \['area'\]"):
        bn.count_points(points, raster().rename(z="area"))
