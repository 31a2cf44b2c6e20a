"""Rasters and polygons are read as xarray, rioxarray and shapely read them."""

import tracemalloc
import warnings

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rioxarray
import shapely
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_blocknngp.regression.datasets.zones import regions_of
from tests.cases import fit, predict

QUIET = {"random_seed": 0, "progressbar": False}
UTM = pyproj.CRS(32633)
X, Y = 4e5 + 2e4 * np.arange(6), 5.6e6 - 2e4 * np.arange(5)
COVER = np.arange(1.0, 31).reshape(5, 6)


def truth(cover, lon):
    return cover + 10 * (lon - 14)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"lon": rng.uniform(13, 16, 40), "lat": rng.uniform(49, 51, 40), "cover": 30 * rng.random(40)})
    return table.assign(v=truth(table.cover, table.lon) + 1e-5 * rng.normal(size=40))


@pytest.fixture(scope="module")
def exact(table):
    """A fit with no uncertainty to speak of, whose prediction shows both the value and the place of a cell."""
    return fit("v ~ cover + lon", table, sites=["lon", "lat"], lonlat=True, fields={}, draws=10)


def layer(values=COVER, **attrs):
    return xr.DataArray(values, {"y": Y, "x": X}, ("y", "x"), "cover", attrs)


def expected_map(cover=COVER):
    return truth(cover, pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform(*np.meshgrid(X, Y))[0])


def with_corner(value, values=COVER):
    return np.where(COVER == 1, np.array(value, values.dtype), values)


def in_units(name, factor):
    raster = layer().rio.write_crs(UTM)
    return raster.assign_coords(x=("x", X / factor, {"units": name}), y=("y", Y / factor, {"units": name}))


def by_standard_names():
    lon, lat = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform(*np.meshgrid(X, Y))
    raster = layer().rio.write_crs(UTM).rename(x="i", y="j").assign_coords(lon=(("j", "i"), lon), lat=(("j", "i"), lat))
    raster["i"].attrs = {"standard_name": "projection_x_coordinate"}
    raster["j"].attrs = {"standard_name": "projection_y_coordinate"}
    return raster


def with_parameters_only():
    parameters = {key: value for key, value in UTM.to_cf().items() if key != "crs_wkt"}
    return layer(grid_mapping="projection").to_dataset().assign(projection=((), 0, parameters))


PACKED = ((COVER - 5) * 4).astype("int16")
PACKING = {"scale_factor": 0.25, "add_offset": 5.0}
WHOLE = {
    "packed": lambda: layer(PACKED, **PACKING).rio.write_crs(UTM),
    "bands as variables": lambda: layer(PACKED).to_dataset().assign_attrs(PACKING).rio.write_crs(UTM),
    "km": lambda: in_units("kilometres", 1000),
    "feet": lambda: in_units("ft", 0.3048),
    "standard names": by_standard_names,
    "no WKT": with_parameters_only,
    "crs attribute": lambda: layer(crs="EPSG:32633"),
    "a stale mapping": lambda: layer().rio.write_crs(32632).rio.write_crs(UTM, grid_mapping_name="new"),
}
MASKED = {
    "float32 fill": lambda: layer(with_corner(-99.9, COVER.astype("float32")), nodata=-99.9),
    "packed fill": lambda: layer(with_corner(-999, PACKED), _FillValue=-999, **PACKING),
    "valid_max": lambda: layer(with_corner(250), valid_max=100.0),
    "packed range": lambda: layer(with_corner(120, PACKED), valid_range=[-20, 110], **PACKING),
    "packed range, decoded": lambda: xr.decode_cf(
        layer(with_corner(120, PACKED), valid_range=[-20, 110], **PACKING).to_dataset()
    ),
    "unpacked range": lambda: layer(with_corner(120, PACKED), valid_range=[0.0, 31.0], **PACKING),
}


@pytest.mark.parametrize("kind", [*WHOLE, *MASKED])
def test_each_way_of_writing_a_raster_gives_one_map(exact, kind):
    raster = WHOLE[kind]() if kind in WHOLE else MASKED[kind]().rio.write_crs(UTM)
    with warnings.catch_warnings(action="error", category=UserWarning):
        found = predict(exact, raster)["mean"]
    np.testing.assert_allclose(found, expected_map(COVER if kind in WHOLE else with_corner(np.nan)), atol=1e-3)


def test_what_cannot_be_read_is_named(exact):
    with pytest.raises(ValueError, match="units='furlong'"):
        predict(exact, in_units("furlong", 201))
    with pytest.warns(UserWarning, match="valid_range"):
        predict(exact, layer(valid_range=[0.0, 1.0]).rio.write_crs(UTM))
    axis = np.linspace(13, 16, 300_000)
    with pytest.raises(ValueError, match="a raster of 90,000,000,000 cells"):
        predict(exact, xr.Dataset({"cover": 1.0}, {"lon": axis, "lat": axis}))


def test_totals_over_uneven_or_unnamed_layers_get_a_warning(exact):
    years = xr.concat([layer(), layer(with_corner(np.nan))], pd.Index([2001, 2002], name="year")).rio.write_crs(UTM)
    with pytest.warns(UserWarning, match="masked cells differ along 'year'"):
        exact.aggregate(years, by="year", **QUIET)
    with pytest.warns(UserWarning, match="2 layers along 'year'"):
        exact.aggregate(years.fillna(1), **QUIET)


@pytest.mark.parametrize("sites", [["utm_e", "utm_n"], ["utm_n", "utm_e"]])
def test_named_sites_keep_the_crs_of_their_points_in_either_order(table, sites):
    points = geopandas.GeoSeries.from_xy(table.lon, table.lat, crs=4326).to_crs(UTM)
    data = geopandas.GeoDataFrame({"utm_e": points.x, "utm_n": points.y}, geometry=points)
    data["v"] = points.x / 1e4 + 1e-5 * np.sin(np.arange(40))
    result = fit("v ~ utm_e", data, sites=sites, fields={}, draws=10)
    moved = data.to_crs(3035)
    moved = moved.assign(utm_e=moved.geometry.x, utm_n=moved.geometry.y)
    np.testing.assert_allclose(predict(result, moved)["mean"], data.v, atol=1e-3)
    west = geopandas.GeoSeries([shapely.box(13, 48, 14.5, 52).segmentize(0.01)], crs=4326)
    found = result.aggregate(pd.DataFrame(data[sites]).assign(crs="a column"), west, **QUIET)
    assert found["mean"].item() == pytest.approx(data.v[table.lon < 14.5].sum(), abs=1e-2)


@settings(max_examples=12)
@given(st.integers(0, 2**31), st.sampled_from([32633, 4326, 3035]), st.booleans())
def test_totals_equal_those_of_shapely_and_rioxarray(exact, tmp_path_factory, seed, polygon_crs, is_masked):
    rng = np.random.default_rng(seed)
    cover = layer(np.where(rng.random(COVER.shape) < 0.2, np.nan, 30 * rng.random(COVER.shape))).rio.write_crs(UTM)
    cover.encoding.update(dtype="int16", scale_factor=rng.uniform(0.01, 0.1), add_offset=rng.normal(), _FillValue=-999)
    path = tmp_path_factory.mktemp("raster") / "cover.tif"
    cover.rio.to_raster(path)

    def random_shape():  # its ring may cross itself
        return shapely.Polygon(np.column_stack([rng.uniform(3.8e5, 5.2e5, 5), rng.uniform(5.5e6, 5.62e6, 5)]))

    shapes = [shapely.box(3e5, 5e6, 6e5, 6e6), random_shape(), shapely.MultiPolygon([random_shape(), random_shape()])]
    polygons = geopandas.GeoSeries(shapes, crs=UTM).to_crs(polygon_crs)
    with rioxarray.open_rasterio(path, masked=is_masked) as raster, warnings.catch_warnings(action="ignore"):
        found = exact.aggregate(raster.rename("cover"), polygons, **QUIET)["mean"].fillna(0)

    with rioxarray.open_rasterio(path, mask_and_scale=True) as decoded:
        values = expected_map(decoded.values[0])
        to_polygons = pyproj.Transformer.from_crs(decoded.rio.crs, polygon_crs, always_xy=True)
        x, y = to_polygons.transform(*np.meshgrid(decoded.x, decoded.y))
    wholes = [shapely.union_all(shapely.make_valid(shapely.get_parts(each))) for each in polygons]
    expected = [np.nansum(values[shapely.contains_xy(whole, x, y)]) for whole in wholes]
    np.testing.assert_allclose(found, expected, atol=0.01)


def counts(result, lons, lats, shapes, crs=4326, more=()):
    cells = pd.DataFrame([(lon, lat) for lon in lons for lat in lats], columns=["lon", "lat"]).assign(year=0)
    regions = regions_of(cells, [geopandas.GeoSeries(shapes, crs=crs), *more], result._data.roles)
    return regions.members.getnnz(axis=1).tolist()


@given(st.integers(-180, 350), st.sampled_from([-360, 0, 360]), st.sampled_from([4326, None]))
def test_tiles_share_out_the_cells_on_their_borders_in_any_convention(exact, west, turn, crs):
    lons, lats = west + 0.1 * np.arange(9), 0.1 * np.arange(5)
    tiles = [shapely.box(lons[a], lats[c], lons[b], lats[d]) for a, b in ((0, 3), (3, 8)) for c, d in ((0, 2), (2, 4))]
    given_lons = np.round(lons + turn, 1)
    assert counts(exact, given_lons, lats, [*tiles, shapely.union_all(tiles)], crs) == [6, 9, 12, 18, 45]
    assert counts(exact, given_lons, lats, tiles[2:3], crs) == [12]


def test_polygons_at_the_antimeridian(exact):
    lons = [-179, -171, 0, 171, 179]
    shapes = [shapely.box(170, 0, 185, 9), shapely.box(-180, 0, -170, 9), shapely.box(-180, -90, 180, 90)]
    assert counts(exact, lons, [5], shapes) == [3, 2, 5]
    with pytest.warns(UserWarning, match="taken to cross the antimeridian"):
        assert counts(exact, lons, [5], [shapely.Polygon([(175, 0), (-170, 0), (-170, 9), (175, 9)])]) == [3]
    with pytest.warns(UserWarning, match="taken not to cross"):
        assert counts(exact, lons, [5], [shapely.box(-100, 0, 100, 9)]) == [1]


def test_collections_and_cells_beyond_a_projection(exact):
    stray = shapely.GeometryCollection([shapely.box(14, 0, 16, 60), shapely.LineString([(100, 0), (100, 60)])])
    assert counts(exact, [15, 100], [1, 50], [stray]) == [2]
    assert counts(exact, [15, 104], [1, 50], [shapely.box(4e5, 0, 6e5, 6e6)], UTM) == [2]


def test_polygons_crossed_with_a_column_take_memory_for_each_row_once(exact):
    strips = [shapely.box(k / 100, 0, (k + 1) / 100, 1) for k in range(2000)]
    tracemalloc.start()
    found = counts(exact, np.arange(0.005, 20, 0.01), np.linspace(0.1, 0.9, 10), strips, more=["year"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found == [10] * 2000 and peak < 30e6
