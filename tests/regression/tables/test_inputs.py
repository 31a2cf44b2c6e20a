"""What users bring: each gives the right value or a message that names the cause."""

import datetime
import io
import subprocess
import sys

import geopandas
import numpy as np
import pandas as pd
import polars as pl
import pytest

import pymc_blocknngp as bn
from tests.cases import fit, predict


@pytest.fixture(scope="module")
def plain(survey):
    return fit("y ~ x + soil", survey[:100], draws=500)


@pytest.fixture(scope="module")
def expected(plain, survey):
    return predict(plain, survey[100:]).to_numpy()


def fit_and_predict(table, formula="y ~ x + soil", **options):
    return predict(fit(formula, table[:100], draws=500, **options), table[100:]).to_numpy()


def assert_same(found, expected, tolerance=0.02):
    """To a share of the predictive sd, which allows for Monte Carlo error."""
    assert np.abs((found - expected) / expected[:, 1:2]).max() < tolerance


CHANGES = {
    "UTM metres": lambda t: t.assign(e=5e5 + 1e3 * t.e, n=5e6 + 1e3 * t.n),
    "UTM km": lambda t: t.assign(e=500 + t.e, n=5e3 + t.n),
    "a year": lambda t: t.assign(x=2000 + 5 * t.x),
    "shuffled": lambda t: pd.concat([t[:100].sample(frac=1, random_state=1), t[100:]]),
    "float32": lambda t: t.astype(dict.fromkeys("enxy", "float32")),
    "integers": lambda t: t.assign(e=(1e9 * t.e).astype(int), n=(1e9 * t.n).astype(int)),
    "nullable": lambda t: t.convert_dtypes(),
    "objects": lambda t: t.astype(object),
    "categories": lambda t: t.assign(soil=pd.Categorical(t.soil, ["a", "unused", "b", "c"])),
    "repeated index": lambda t: t.set_axis(np.arange(120)[::-1] // 7),
    "Polars": lambda t: pl.DataFrame(t.to_dict("list")).with_columns(pl.col("soil").cast(pl.Enum(["a", "b", "c"]))),
}


@pytest.mark.parametrize("change", CHANGES)
def test_the_same_data_in_another_shape(survey, expected, change):
    table = CHANGES[change](survey)
    before = table.clone() if change == "Polars" else table.copy()
    assert_same(fit_and_predict(table), expected)
    assert table.equals(before)


@pytest.mark.parametrize(
    ("labels", "twins"),
    [(["sand", "Sand", "clay"], "'Sand', 'sand'"), (["a", "b", "b "], "'b', 'b '"), (["\xf6", "o\u0308", "o"], "\xf6")],
)
def test_labels_that_nearly_match_get_a_warning(survey, labels, twins):
    with pytest.warns(UserWarning, match=f"column 'soil' has the labels .*{twins}"):
        fit("y ~ x", survey.assign(soil=np.resize(labels, 120)), groups="soil")


@pytest.mark.filterwarnings("error:column 'soil'")
def test_codes_may_differ_in_case(survey):
    assert "beta[soil[T.a]]" in fit("y ~ soil", survey.assign(soil=np.resize(["A", "a"], 120))).summary().index


def test_a_response_in_other_units(survey, expected):
    assert_same(fit_and_predict(survey.assign(y=1e6 * survey.y)) / 1e6, expected, 1e-4)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_steer_the_search(survey, expected, unit):
    assert_same(fit_and_predict(survey.assign(e=unit * survey.e, n=unit * survey.n)), expected, 1e-4)


def test_lists_and_strided_read_only_arrays(survey, expected):
    strided = np.repeat(survey.e.to_numpy(), 2)[:200:2]
    strided.flags.writeable = False
    result = fit("y ~ x + soil", survey[:100].to_dict("list") | {"e": strided}, draws=500)
    assert_same(predict(result, survey[100:].to_dict("list")).to_numpy(), expected)


def test_awkward_column_names(survey, expected):
    table = survey.rename(columns={"y": "höhe.m", "x": "tree cover", "soil": "type.de.sol", "e": "east (km)"})
    for formula in ("höhe.m ~ tree cover + type.de.sol", "I(höhe.m) ~ center(`tree cover`) + C(type.de.sol)"):
        assert_same(fit_and_predict(table, formula, sites=["east (km)", "n"]), expected, 0.05)


def test_geodataframes_bring_their_points_and_crs(survey, expected):
    points = geopandas.points_from_xy(5e5 + 1e3 * survey.e, 5e6 + 1e3 * survey.n)
    table = geopandas.GeoDataFrame(survey[["x", "soil", "y"]], geometry=points, crs=32633)
    result = fit("y ~ x + soil", table[:100], sites=None, draws=500)
    assert_same(predict(result, table[100:].to_crs(4326)).to_numpy(), expected)
    assert_same(fit_and_predict(table.to_crs(4326), sites=None), expected, 0.05)
    with pytest.raises(ValueError, match="not a point"):
        fit("y ~ x", table.set_geometry(table.buffer(1)), sites=None)


@pytest.mark.parametrize("latitude", [-1, 87.9])
def test_longitudes_in_any_convention(survey, latitude):
    table = survey.assign(e=179 + 2 * survey.e, n=latitude + 2 * survey.n)
    wrapped = table.assign(e=table.e - 360 * ((table.e > 180) & (table.index % 3 > 0)))
    assert_same(fit_and_predict(wrapped, lonlat=True), fit_and_predict(table, lonlat=True), 1e-3)


def test_the_globe_is_in_km_and_degrees_get_a_warning(survey):
    np.testing.assert_allclose(
        np.linalg.norm(np.diff(bn.lonlat_to_xyz([179.5, -179.5], [0, 0]), axis=0)), 111.19, atol=0.01
    )
    np.testing.assert_array_equal(*bn.lonlat_to_xyz([10, 200], [90, 90]))
    with pytest.raises(ValueError, match=r"row 1.*swapped"):
        bn.lonlat_to_xyz([0, 0], [0, 120])
    with pytest.raises(ValueError, match=r"latitude 'n'.*swapped"):
        fit("y ~ x", survey.assign(n=survey.n + 100), lonlat=True)
    with pytest.warns(UserWarning, match="lonlat=True"):
        fit("y ~ x", survey.rename(columns={"e": "Longitude", "n": "lat_dd"}), sites=["Longitude", "lat_dd"])


def test_times_in_any_unit_or_as_datetimes(survey, rng):
    days = rng.integers(0, 1000, 120) / 4
    table, naive = (
        survey.assign(y=survey.y + np.sin(days / 40)),
        pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"),
    )
    reference = fit("y ~ x + soil", table.assign(t=days)[:100], time="t", draws=500)
    wanted, aware = (
        predict(reference, table.assign(t=days)[100:]).to_numpy(),
        naive.tz_localize("UTC").tz_convert("Asia/Tokyo"),
    )
    assert_same(fit_and_predict(table.assign(t=86400 * days), time="t"), wanted, 0.05)
    for times in (naive, aware):
        result = fit("y ~ x + soil", table.assign(t=times)[:100], time="t", draws=500)
        assert_same(predict(result, table.assign(t=times)[100:]).to_numpy(), wanted, 0.05)
        np.testing.assert_allclose(
            result.summary().lower["time_lengthscale"], reference.summary().lower["time_lengthscale"], rtol=0.1
        )
    assert_same(predict(result, table.assign(t=aware.tz_convert("Chile/Continental"))[100:]).to_numpy(), wanted, 0.05)
    for other in (days, [datetime.date(2020, 1, 1)] * 120):
        with pytest.raises(ValueError, match="fitted as datetimes with a time zone"):
            predict(result, table.assign(t=other))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_repeated_sites(survey, family):
    table = pd.concat([survey, survey[:40].assign(x=lambda t: t.x + 1, y=lambda t: t.y + 2 + 0.1 * t.x)])
    table = table if family == "gaussian" else table.assign(y=np.round(np.exp(table.y / 2)))
    result = fit("y ~ x + soil", table, family=family)
    assert len(result.graph.sites) == (160 if family == "gaussian" else 120)
    assert result.summary()["mean"]["beta[x]"] == pytest.approx(2 if family == "gaussian" else 1, rel=0.1)


@pytest.mark.parametrize("gaps", [lambda y: y, lambda y: pd.array(y, "Float64"), lambda y: np.ma.masked_invalid(y)])
def test_missing_responses_are_left_out(survey, expected, gaps):
    table = survey.assign(x=survey.x.where(survey.index != 110)).to_dict("series")
    with pytest.warns(UserWarning, match="20 row.*missing response"):
        result = fit("y ~ x + soil", table | {"y": gaps(survey.y.where(survey.index < 100).to_numpy())}, draws=500)
    assert_same(predict(result, survey[100:]).to_numpy(), expected)


def with_value(table, column, rows, value):
    return table.assign(
        **{
            column: table[column]
            .astype(object if isinstance(value, str) else table[column].dtype)
            .mask(table.index.isin(rows), value)
        }
    )


@pytest.mark.parametrize(
    ("formula", "change", "options", "message"),
    [
        ("y ~ x", lambda t: with_value(t, "e", [3, 9], np.nan), {}, "'e' is missing or infinite in rows 3, 9"),
        ("y ~ x", lambda t: with_value(with_value(t, "x", [5], np.inf), "y", [0], np.nan), {}, "'x'.* in row 5"),
        ("y ~ x", lambda t: with_value(t, "y", [5], np.inf), {}, "'y'.* in row 5"),
        ("y ~ soil", lambda t: with_value(t, "soil", [2], None), {}, "'soil'.* in row 2"),
        ("y ~ log(e)", lambda t: with_value(t, "e", [4], 0), {}, r"'log\(e\)' is not finite in row 4"),
        ("y ~ x", lambda t: with_value(t, "n", [1], "1,5"), {}, "'n' holds text, such as '1,5'"),
        ("y ~ x", lambda t: with_value(t, "y", [1], "<0.1"), {}, "'y' holds text, such as '<0.1'"),
        ("y ~ x", lambda t: with_value(t, "x", [1], "n.d.").astype({"x": str}), {}, "'x' holds text, such as 'n.d.'"),
        ("y ~ x", lambda t: pd.read_csv(io.StringIO(t.to_csv(sep=";", decimal=",")), sep=";"), {}, "'x' holds text"),
        ("y ~ x", lambda t: pd.read_csv(io.StringIO(t.to_csv(sep=";"))), {}, "wrong separator"),
        ("y ~ id", lambda t: pd.concat([t] * 4).assign(id=[f"p{i}" for i in range(480)]), {}, "480 different.*groups="),
        ("y ~ x + e + z", lambda t: t.assign(z=3 * t.x + 1), {}, r"\['Intercept', 'x', 'z'\] are collinear"),
        ("y ~ x", lambda t: t.assign(y=2.0), {}, "'y' is constant"),
        ("y ~ x", lambda t: t.assign(y=t.index - 1.0), {"family": "gamma"}, "support in rows 0, 1;"),
        ("y ~ x", lambda t: t.assign(y=t.index / 1 + (t.index == 7) / 2), {"family": "poisson"}, "support in row 7"),
        ("y ~ x", lambda t: t.assign(y=t.index % 3), {"family": "bernoulli"}, "support in rows 2, 5"),
        ("y ~ x", lambda t: t.assign(y=t.index, k=118), {"family": "binomial", "trials": "k"}, "support in row 119"),
        ("y ~ depth", lambda t: t, {}, "no column 'depth'"),
        ("x + soil", lambda t: t, {}, "must look like"),
        ("y ~ x", lambda t: t.to_numpy(), {}, "must be a pandas"),
    ],
)
def test_bad_data_are_named(survey, formula, change, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(formula, change(survey), **options)


def test_incomplete_new_rows_get_nan_and_unseen_levels_an_error(plain, survey, expected):
    new = with_value(with_value(with_value(survey[100:], "e", [101], np.inf), "x", [104], np.nan), "soil", [105], None)
    with pytest.warns(UserWarning, match="rows 1, 4, 5"):
        found = predict(plain, new).to_numpy()
    assert np.isnan(found[[1, 4, 5]]).all()
    np.testing.assert_allclose(np.delete(found, [1, 4, 5], 0), np.delete(expected, [1, 4, 5], 0), atol=1e-8)
    np.testing.assert_allclose(predict(plain, survey[100:101]), expected[:1], atol=1e-8)
    assert predict(plain, survey[:0]).shape == (0, 4)
    with pytest.raises(ValueError, match=r"'soil'.*peat"):
        predict(plain, survey.assign(soil="peat"))
    with pytest.raises(ValueError, match=r"'k'.*7"):
        predict(fit("y ~ C(k)", survey.assign(k=survey.index % 2)), survey.assign(k=7))


@pytest.mark.parametrize("change", [lambda t: t.assign(e=t.e / 1e3, n=t.n / 1e3), lambda t: t.assign(e=t.n, n=t.e)])
def test_new_sites_in_other_units_or_swapped(survey, change):
    table = CHANGES["UTM metres"](survey)
    with pytest.warns(UserWarning, match="far outside"):
        predict(fit("y ~ x", table), change(table))


REFUSALS = """
import resource, numpy as np, pymc as pm, pytest, pymc_blocknngp as bn
sites, cov = np.random.default_rng(0).random((100_000, 2)), pm.gp.cov.Matern12(2, 0.1)
graph = bn.multiscale_graph(sites, n_neighbors=256)
with pm.Model() as model:
    pm.Normal("y", bn.BlockNNGP("w", cov_func=cov, graph=graph), pm.HalfNormal("sd"), observed=sites[:, 0])
resource.setrlimit(resource.RLIMIT_AS, (6 * 10**9,) * 2)
for call, message in [
    (lambda: bn.BlockGraph(sites, [np.arange(100_000)], [[]]), "block 0 has 100,000.*80.0 GB"),
    (lambda: bn.kdtree_graph(sites, n_blocks=1), "GB.*n_blocks"),
    (lambda: bn.multiscale_graph(sites, block_size=100_000), "GB.*block_size"),
    (lambda: bn.kl_divergence(graph, cov), "80.0 GB.*12,000"),
    (lambda: bn.sample_inla(10_000, model=model), "40,000 draws.*32.0 GB.*var_names"),
    (lambda: bn.sample_full(10_000, model=model), "GB.*var_names"),
    (lambda: bn.collapse(model, backend="builtin"), "sparse factor.*GB.*n_neighbors"),
]:
    with pytest.raises(ValueError, match=message):
        call()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory with setrlimit")
@pytest.mark.slow
def test_work_beyond_memory_is_refused_under_a_cap():
    done = subprocess.run([sys.executable, "-c", REFUSALS], capture_output=True, text=True, timeout=180)
    assert done.returncode == 0, done.stderr
