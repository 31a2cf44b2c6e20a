"""Totals, joint draws, residuals, cross-validation, effects and rasters."""

import functools

import geopandas
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import shapely
import xarray as xr
from scipy import special, stats

import pymc_blocknngp as bn
from pymc_blocknngp.adapters.bridge.compat import new_trace
from pymc_blocknngp.inference.marginal import transport
from tests import cases, oracle
from tests.cases import fit, predict

QUIET = {"random_seed": 1, "progressbar": False}
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@functools.cache
def table(family="gaussian", n=300):
    rng = np.random.default_rng(4)
    sites = np.array([each for each in rng.random((2 * n, 2)) if np.hypot(*(each - 0.7)) > 0.15][:n])
    data = pd.DataFrame({"e": sites[:, 0], "n": sites[:, 1], "x": rng.normal(size=n), "g": rng.integers(8, size=n)})
    eta = 0.5 + 0.5 * data.x + oracle.simulate(rng, 0.5 * oracle.matern(sites, ls=0.2))
    responses = {
        "gaussian": eta + 0.4 * rng.normal(size=n),
        "poisson": rng.poisson(np.exp(eta)),
        "binomial": rng.binomial(9, special.expit(eta)),
        "hurdle_gamma": rng.gamma(4, np.exp(eta) / 4) * (rng.random(n) < special.expit(eta)),
        "negative_binomial": rng.poisson(rng.gamma(4, np.exp(eta) / 4)),
        "lognormal": rng.lognormal(eta - 0.5),
        "tweedie": rng.gamma(rng.poisson(np.exp(eta / 2)), np.exp(eta / 2)),
    }
    return data.assign(y=responses[family], size=9).set_axis([f"r{i}" for i in range(n)])


@functools.cache
def fitted(family="gaussian", formula="y ~ x"):
    return fit(formula, table(family), family=family, trials="size" if family == "binomial" else None, draws=250)


def grid(low, high, count):
    e, n = np.meshgrid(*[np.linspace(low, high, count)] * 2)
    return pd.DataFrame({"e": e.ravel(), "n": n.ravel(), "x": 0.0})


@pytest.mark.parametrize("latent", [False, True])
@pytest.mark.slow
def test_the_sd_of_a_regional_mean_is_that_of_dense_algebra(latent):
    """Inside the data, in a gap and outside it; on grids coarser and far finer than the data."""
    data = table(n=900)
    result = fit("y ~ 0", data, draws=2, graph=bn.multiscale_graph(data[["e", "n"]][::-1]) if latent else None)
    result.idata = new_trace(
        {"posterior": cases.posterior(variance=[0.5] * 8, lengthscale=[0.2] * 8, nugget=[0.16] * 8)}
    )
    spans = {"all": (0, 1), "inside": (0.1, 0.35), "gap": (0.62, 0.78), "outside": (1.05, 1.4)}
    cells = pd.concat({(name, count): grid(*span, count) for name, span in spans.items() for count in (4, 30)})
    cells = cells.reset_index(names=["region", "count", "cell"])
    found = result.aggregate(cells, ["region", "count"], how="mean", **QUIET)
    for key, rows in cells.groupby(["region", "count"]):
        covariance = 0.5 * oracle.matern(np.vstack([data[["e", "n"]], rows[["e", "n"]]]), ls=0.2)
        covariance[range(900), range(900)] += 0.16
        mean, conditional = oracle.krige(covariance, data.y.to_numpy())
        sd = conditional.mean() ** 0.5
        assert found.sd[key] == pytest.approx(sd, rel=0.05) and abs(found["mean"][key] - mean.mean()) < 0.3 * sd, key


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial", "hurdle_gamma"])
@pytest.mark.parametrize("scale", ["link", "mean", "response"])
@pytest.mark.slow
def test_draws_have_the_margins_of_predict(family, scale):
    result, new = fitted(family), grid(0.1, 0.9, 3).assign(x=0.3, size=9)
    new = new if scale == "response" else new.drop(columns="size")
    draws, expected = result.draws(new, 3000, scale=scale, **QUIET), predict(result, new, scale=scale, threshold=1.5)
    assert (
        draws.dims == ("draw", "row")
        and (abs(draws.mean("draw") - expected["mean"].values) / expected.sd.values).max() < 0.12
    )
    np.testing.assert_allclose(draws.std("draw"), expected.sd, rtol=0.12)
    np.testing.assert_allclose((draws > 1.5).mean("draw"), expected.exceedance, atol=0.05)


@pytest.mark.slow
def test_a_hurdles_dispersion_costs_no_solve_for_each_redrawn_field(monkeypatch):
    new = grid(0.1, 0.9, 3).assign(x=0.3)
    expected = predict(fitted("hurdle_gamma"), new, scale="mean")
    monkeypatch.setattr("pymc_blocknngp.regression.modelling.sampling.STORED_FIELD", 0)
    without_fields = fit("y ~ x", table("hurdle_gamma"), family="hurdle_gamma", draws=250)
    monkeypatch.setattr(transport, "_NOTICEABLE_SHIFT", 0.01)  # so that these few rows would feel any pull
    monkeypatch.setattr(transport.Transport, "draw", lambda *arguments: pytest.fail("each draw got a solve of its own"))
    draws = without_fields.draws(new, 3000, scale="mean", **QUIET)
    assert (abs(draws.mean("draw") - expected["mean"].values) / expected.sd.values).max() < 0.15
    np.testing.assert_allclose(draws.std("draw"), expected.sd, rtol=0.12)


def test_a_total_is_the_sum_of_draws_and_is_seeded(tmp_path, monkeypatch):
    monkeypatch.setattr("pymc_blocknngp.regression.results.totals.TOTAL_DRAWS", (200, 200))
    result, cells = fitted("hurdle_gamma"), grid(0, 1, 6).assign(area=np.arange(1.0, 37), half=lambda t: t.e > 0.5)
    sums = (result.draws(cells, 200, **QUIET).to_pandas() * cells.area).T.groupby(cells.half).sum().T
    found = result.aggregate(cells, "half", "area", prob=0.8, threshold=400, **QUIET)
    expected = [sums.mean(), sums.std(), sums.quantile(0.1), sums.quantile(0.9), (sums > 400).mean()]
    np.testing.assert_allclose(found, np.transpose(expected), rtol=1e-9)
    result.save(tmp_path / "fit.nc")
    means = bn.load(tmp_path / "fit.nc").aggregate(cells, "half", "area", "mean", **QUIET)
    np.testing.assert_allclose(means["mean"] * cells.groupby("half").area.sum(), found["mean"])
    with pytest.warns(UserWarning, match=r"'x'.*row 0.*\[False\] get NaN"):
        assert result.aggregate(cells.assign(x=cells.x.mask(cells.index == 0)), "half", **QUIET).sd.isna().tolist() == [
            True,
            False,
        ]


def test_rows_of_one_new_level_share_its_effect():
    data = table().assign(y=lambda t: t.y + t.g)
    result, new = fit("y ~ x + (1 | g)", data), data.iloc[[0] * 4].assign(g=[0, 50, 50, 51])
    draws = result.draws(new, 500, **QUIET).values
    assert np.ptp(draws[:, 1] - draws[:, 2]) < 1e-9 and np.corrcoef(draws[:, 1], draws[:, 3])[0, 1] < 0.5
    parts = result.components(new, progressbar=False)
    assert list(parts.component) == ["Intercept", "x", "(1 | g)", "field"]
    np.testing.assert_allclose(parts["mean"].sum("component"), predict(result, new, scale="link")["mean"], atol=1e-8)


def test_a_total_that_misses_the_data_gets_a_warning():
    cells = grid(0, 1, 15)
    priors = {"variance": pm.Gamma.dist(3000, 1000), "lengthscale": pm.Gamma.dist(3000, 1e6)}
    with pytest.warns(UserWarning, match="independent noise at each site"):
        rough = fit("y ~ x", table("poisson"), family="poisson", priors=priors)
    with pytest.warns(UserWarning, match=r"expects [12]\.\d+ times the total that was observed"):
        rough.aggregate(cells, **QUIET)


def test_residuals_are_those_of_brute_force_for_gaussian_data():
    data, values = table(n=60), {"variance": [0.5] * 4, "lengthscale": [0.2] * 4, "nugget": [0.16] * 4}
    precision = np.linalg.inv(0.5 * oracle.matern(data[["e", "n"]].to_numpy(), ls=0.2) + 0.16 * np.eye(60))
    for graph in (None, bn.multiscale_graph(data[["e", "n"]][::-1])):
        result = fit("y ~ 0", data, draws=2, graph=graph)
        result.idata = new_trace({"posterior": cases.posterior(**values)})
        expected = pd.Series(precision @ data.y / np.diag(precision) ** 0.5, data.index, name="residual")
        pd.testing.assert_series_equal(result.residuals(**QUIET), expected, atol=1e-6)


@pytest.mark.parametrize("family", ["poisson", "binomial", "hurdle_gamma", "negative_binomial", "lognormal", "tweedie"])
@pytest.mark.slow
def test_residuals_are_normal_under_the_true_model(family, tmp_path):
    fitted(family).save(tmp_path / "fit.nc")
    residuals = bn.load(tmp_path / "fit.nc").residuals(**QUIET)
    assert residuals.index.equals(table().index) and stats.kstest(residuals, "norm").pvalue > 0.01


@pytest.mark.slow
def test_residuals_show_up_surplus_zeros_and_compare_ranks_the_fits(rng):
    data = table("poisson").assign(y=lambda t: rng.poisson(12, 300) * (rng.random(300) < 0.6))
    fits = {name: fit("y ~ x", data, family=name, fields={}) for name in ("poisson", "hurdle_negative_binomial")}
    first, second = (stats.shapiro(each.residuals(**QUIET)).pvalue for each in fits.values())
    assert first < 1e-6 and second > 0.01
    ranked = bn.compare(fits, progressbar=False)
    elpd = ranked["elpd" if "elpd" in ranked else "elpd_loo"]
    assert ranked.index[0] == "hurdle_negative_binomial"
    assert elpd["poisson"] == pytest.approx(fits["poisson"].lpml(progressbar=False).value, abs=0.5)
    for other, message in [
        (fit("sqrt(y) ~ x", data, fields={}), "differently transformed"),
        (fitted("poisson"), "different data"),
    ]:
        with pytest.raises(ValueError, match=message):
            bn.compare({"a": fits["poisson"], "b": other})


@pytest.mark.parametrize("family", ["gaussian", pytest.param("hurdle_gamma", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_cross_validation_matches_separate_fits_and_never_sees_the_fold(family):
    data = table(family)
    found, held = fitted(family).cross_validate(data.g % 3, **QUIET), data.g % 3 == 0
    assert list(found) == ["fold", "mean", "sd", "lower", "upper", "log_density", "pit"] and found.index.equals(
        data.index
    )
    expected = predict(fit("y ~ x", data[~held], family=family, draws=250), data[held])
    assert (abs(found[held] - expected)[["mean", "sd"]].max(axis=1) / expected.sd).max() < 0.15
    assert stats.kstest(found.pit, "uniform").pvalue > 0.01
    assert bn.scores(data.y, found)["log_score"] == -found.log_density.mean()
    spoilt = fit("y ~ x", data.assign(y=data.y.mask(held, 5 * data.y), fold=data.g % 3), family=family)
    again = spoilt.cross_validate("fold", **QUIET)
    assert (abs(again - found)[held][["mean", "sd"]].max(axis=1) / expected.sd).max() < 0.15


def test_blocks_stay_whole_and_bad_folds_are_named():
    data, result = table(), fitted()
    folds = result.cross_validate(2, block_size=0.25, **QUIET).fold
    blocks = [(data[each] - data[each].min()) // 0.25 for each in "en"]
    assert folds.groupby(blocks).nunique().max() == 1 and folds.value_counts().min() > 120
    for options, message in [
        ({"folds": 1}, "at least 2"),
        ({"block_size": 5}, "1 block"),
        ({"folds": [0, 1]}, "each of the 300"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.cross_validate(**options)


def test_the_crps_of_draws_is_that_of_their_distribution(rng):
    draws = xr.DataArray(rng.exponential(size=(20_000, 2)), dims=("draw", "row"), name="response")
    y = np.array([0.2, 3.0])
    assert bn.scores(y, draws)["crps"] == pytest.approx(np.mean(y + 2 * np.exp(-y) - 1.5), abs=0.01)


def test_an_effect_is_the_predictor_with_the_field_at_zero():
    result = fitted("poisson")
    beta, found = result.idata.posterior["beta"].values.reshape(-1, 2), result.effect("x", "mean")
    ceiling = 30 * table("poisson").y.max()
    draws = np.minimum(np.exp(beta[:, :1] + beta[:, 1:] * found.x.values), ceiling)
    np.testing.assert_allclose(found[["mean", "upper"]].T, [draws.mean(axis=0), np.quantile(draws, 0.975, axis=0)])
    np.testing.assert_array_equal(bn.plot_effect(result, "x", scale="mean").lines[0].get_ydata(), found["mean"])
    shown = bn.plot_residuals(result, random_seed=1)[1, 0].collections[0].get_array()
    np.testing.assert_array_equal(shown, result.residuals(**QUIET))


@pytest.fixture(scope="module")
def projected():
    data = table("poisson").assign(year=lambda t: 2000 + t.g % 2)
    points = geopandas.points_from_xy(5e5 + 1e4 * data.e, 5e6 + 1e4 * data.n, crs=32633)
    data = geopandas.GeoDataFrame(data.rename(columns={"x": "cover"}), geometry=points)
    return fit("y ~ cover + C(year)", data, sites=None, family="poisson")


def raster():
    import rioxarray  # noqa: F401

    cover = np.random.default_rng(0).normal(size=(6, 8))
    cover[0, 1] = -9999
    coords = {"y": 5e6 + 1500 * np.arange(6.0)[::-1], "x": 5e5 + 1200 * np.arange(8.0), "year": [2000, 2001]}
    return xr.Dataset({"cover": (("y", "x"), cover, {"_FillValue": -9999})}, coords).rio.write_crs(32633)


def test_a_raster_gives_a_raster_and_a_geotiff(projected, tmp_path):
    import rioxarray

    cells, found = (
        raster().to_dataframe().reset_index().query("cover > -9999"),
        predict(projected, raster(), scale="mean"),
    )
    points = geopandas.GeoDataFrame(cells, geometry=geopandas.points_from_xy(cells.x, cells.y, crs=32633))
    expected = predict(projected, points, scale="mean").set_axis(pd.MultiIndex.from_frame(cells[["year", "y", "x"]]))
    assert found["sd"].dims == ("year", "y", "x") and int(found["sd"].isnull().sum()) == 2
    pd.testing.assert_frame_equal(
        found.to_dataframe(["year", "y", "x"])[list(expected)].dropna().sort_index(), expected.sort_index()
    )
    found["mean"].rio.to_raster(tmp_path / "map.tif")
    with rioxarray.open_rasterio(tmp_path / "map.tif", masked=True) as again:
        assert again.rio.crs.to_epsg() == 32633 and again.rio.transform() == raster().rio.transform()
        np.testing.assert_array_equal(again, found["mean"])
    axes = bn.plot_map(found, "sd")
    assert [each.get_title() for each in axes] == ["year 2000", "year 2001"]
    np.testing.assert_array_equal(axes[1].collections[0].get_array().filled(np.nan), found["sd"][1, ::-1])
    assert projected.draws(raster(), 3, **QUIET).dims == ("draw", "year", "y", "x")
    assert projected.components(raster(), progressbar=False)["mean"].dims == ("component", "year", "y", "x")


def test_polygons_in_another_crs_give_the_totals_of_their_cells(projected):
    boxes = [shapely.box(5e5 + low, 5e6 - 100, 5e5 + high, 5e6 + 9000) for low, high in ((-100, 4000), (4000, 9000))]
    districts = geopandas.GeoDataFrame(index=["west", "east"], geometry=boxes, crs=32633).to_crs(4326)
    found = projected.aggregate(raster(), [districts, "year"], **QUIET)
    labelled = raster().assign(side=lambda each: xr.where(each.x < 5e5 + 4000, "west", "east"))
    expected = projected.aggregate(labelled, ["side", "year"], **QUIET)
    np.testing.assert_allclose(found, expected.loc[found.index])
    with pytest.raises(ValueError, match="no row lies in any polygon"):
        projected.aggregate(raster(), districts.translate(5))
