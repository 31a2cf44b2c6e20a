"""Labels, times and Series mean the same in every type that holds them."""

import io
import itertools
from decimal import Decimal

import geopandas
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import pymc_blocknngp as bn
from pymc_blocknngp.inference.diagnostics.alignment import aligned
from pymc_blocknngp.regression.datasets.slips import warn_of_raw_offset
from pymc_blocknngp.regression.tables.containers import GEOMETRY, as_table, with_geometry
from pymc_blocknngp.regression.tables.labels import warn_of_near_labels
from pymc_blocknngp.regression.tables.table import column
from pymc_blocknngp.regression.tables.times import times
from tests.cases import fit, predict
from tests.datasets import arrays, dataset

DAYS, IDS = pd.date_range("2021-03-20", periods=2), [2**60 + 1, 2**60 + 2]
ISO = list(DAYS.strftime("%Y-%m-%d"))
HOLDERS = [
    list,
    pl.Series,
    pa.array,
    lambda values: pa.array(values).dictionary_encode(),
    lambda values: pd.Categorical(np.array(values, object)),
    lambda values: pd.array(values),
]
SPELLINGS = {
    "dates": [list(DAYS.date), list(DAYS.to_pydatetime()), ISO, [f"{day}T00:00" for day in ISO]],
    "instants": [list(DAYS.tz_localize("UTC").tz_convert(zone).to_pydatetime()) for zone in ("UTC", "Asia/Tokyo")],
    "ids": [IDS, list(map(str, IDS))],
    "integers": [[1, 2], [1.0, 2.0], ["1", "2"], [Decimal("1.0"), Decimal("2.0")]],
    "padded": [[1, 2], ["01", "02"]],
    "booleans": [[False, True], [0, 1], ["False", "True"]],
    "fractions": [[0.1, 0.2], np.float32([0.1, 0.2]).tolist()],
}


def with_labels(values, holder):
    n = len(values)
    return {"e": np.arange(n) / 7, "n": np.zeros(n), "y": np.arange(n) ** 2.0, "g": holder(values)}


@pytest.mark.parametrize("kind", SPELLINGS)
@pytest.mark.parametrize("use", ["group", "factor"])
def test_a_label_is_the_same_in_any_type(kind, use):
    pairs = itertools.product(SPELLINGS[kind], repeat=2)
    for turn, ((fitted, new), holder) in enumerate(itertools.product(pairs, HOLDERS)):
        table = with_labels(fitted * 2, HOLDERS[(turn + turn // 6) % 6])
        data = dataset("y ~ 1", table, groups="g") if use == "group" else dataset("y ~ C(g)", table)
        found = data.encoder.new_rows(with_labels([new[1], None, new[0]], holder))
        assert found.complete.tolist() == [True, False, True]
        assert list(arrays(found.rows).groups["g"].codes if use == "group" else arrays(found.rows).x[:, 1]) == [1, 0], (
            fitted,
            new,
            turn,
        )


def test_polars_keeps_ids_beside_a_null_and_ignores_a_struct():
    table = pl.DataFrame({"g": [*IDS, None], "e": [1, 2, 3]}).with_columns(box=pl.struct("g", "e"))
    assert as_table(table, "data").g.tolist() == [*IDS, None]


def test_labels_that_match_nothing_or_have_lost_digits_get_a_warning():
    data = dataset("y ~ 1", with_labels(["1.1", "1.2"] * 2, list), groups="g")
    with pytest.warns(UserWarning, match="no new row matches any fitted level of the group 'g'"):
        assert list(arrays(data.encoder.new_rows(with_labels(["1.10"], list)).rows).groups["g"].codes) == [-1]
    with pytest.warns(UserWarning, match="lost the last digits"):
        dataset("y ~ 1", with_labels([*IDS, 3], lambda values: np.array(values, float)), groups="g")


@pytest.mark.parametrize("twin", ["sand.", "Sand,", "sand ;", "sand?"])
def test_trailing_punctuation_gets_a_warning(twin):
    with pytest.warns(UserWarning, match="punctuation"):
        warn_of_near_labels({"soil": pd.Index(["clay", "sand", twin])})


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("values", SPELLINGS["dates"])
def test_times_in_any_type(values, holder):
    days, kind = times(column(as_table({"t": holder([*values, None])}, "data"), "t"))
    np.testing.assert_array_equal(days, [18706, 18707, np.nan])
    assert kind == "naive"


def test_periods_offsets_and_bad_times():
    assert times(pd.Series(DAYS.to_period("M")))[0].tolist() == times(pd.Series(["2021-03"] * 2))[0].tolist()
    days, kind = times(pd.Series(["1970-01-02T12:00+12:00", "1970-01-03T00:00Z"]))
    assert days.tolist() == [1, 2] and kind == "aware"
    for text, message in [("03/04/2021", "ambiguous"), ("2021-13-01", "row 1"), ("2021-01-01T00:00Z", "time zone")]:
        with pytest.raises(ValueError, match=message):
            times(pd.Series(["2021-01-01", text]))


@pytest.mark.parametrize("above", ["Survey of 2021\n", "Survey,,\n", "Survey,,\nplace,place,response\n"])
def test_a_title_line_is_named(above):
    with pytest.raises(ValueError, match="title line or a second header row"):
        dataset("y ~ 1", pd.read_csv(io.StringIO(f"{above}e,n,y\n1,2,3\n4,5,6\n")))


@pytest.mark.parametrize("header", [0, [0, 1]])
def test_a_row_of_units_is_named(header):
    with pytest.raises(ValueError, match="second header row"):
        dataset("y ~ 1", pd.read_csv(io.StringIO("e,n,y\nm,m,kg\n1,2,3\n4,5,6\n"), header=header))


@pytest.mark.filterwarnings("error:the offset")
@pytest.mark.parametrize("most", [10, 5000])
def test_an_offset_that_was_not_logged_gets_a_hint(survey, rng, most):
    area = rng.uniform(1, most, 120)
    table = survey.assign(area=area, logged=np.log(area), y=rng.poisson(area * np.exp(survey.w)))
    warn_of_raw_offset(dataset("y ~ 1", table, family="poisson", offset="logged"))
    with pytest.warns(UserWarning, match="'area'.*not logged"):
        warn_of_raw_offset(dataset("y ~ 1", table, family="poisson", offset="area"))
    warn_of_raw_offset(dataset("y ~ offset(log(area))", table, family="poisson"))
    with pytest.warns(UserWarning, match=r"'offset\(area\)'.*not logged"):
        warn_of_raw_offset(dataset("y ~ offset(area) + offset(x / 9)", table, family="poisson"))


@pytest.mark.parametrize("argument", ["sites", "time", "offset", "trials", "groups", "noise_sd"])
def test_values_where_a_name_belongs(survey, argument):
    for values in (survey.x, survey.x.to_numpy(), list(survey.soil), survey[["e", "n"]], pl.Series(survey.x)):
        with pytest.raises(TypeError, match=f"{argument}= takes column names"):
            fit("y ~ x", survey, **{argument: values})


def test_grads_become_degrees():
    points = geopandas.GeoDataFrame(geometry=geopandas.points_from_xy([10], [50]), crs=4807)
    np.testing.assert_allclose(with_geometry(pd.DataFrame(index=[0]), points)[list(GEOMETRY)], [[9, 45]])


def test_series_are_matched_by_their_index(survey):
    result, new = fit("y ~ x", survey), survey[10:0:-1]
    wanted = predict(result, new, threshold=new.y.to_numpy())
    mixed = {"e": new.e, "n": new.n.sort_index(), "x": list(new.x)}
    for table in (new, mixed):
        pd.testing.assert_frame_equal(predict(result, table, threshold=survey.y), wanted)
    np.testing.assert_array_equal(predict(result, new.to_dict("list"), threshold=list(new.y)), wanted)
    pd.testing.assert_series_equal(bn.scores(new.y.sort_index(), wanted), bn.scores(new.y.to_numpy(), wanted))
    with pytest.raises(ValueError, match=r"lacks the labels \[1\]"):
        aligned(survey.y[2:12], new.index, "threshold")
    with pytest.warns(UserWarning, match="by position"):
        assert list(aligned(new.y.reset_index(drop=True), new.index, "threshold")) == list(new.y)
