"""Smooths, random terms, offsets and lists of formulas, as the arrays that they become."""

import numpy as np
import pandas as pd
import pytest

from pymc_blocknngp import Field
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.datasets.declaration import Formulas
from pymc_blocknngp.regression.results.safety import check_safe
from pymc_blocknngp.regression.terms.rows import Rows
from tests.datasets import arrays, dataset

HURDLE = {"family": "hurdle_gamma"}


@pytest.fixture(scope="module")
def t(survey):
    i = np.arange(120)
    table = survey.assign(k=i % 3, month=i % 12 + 1, flag=i % 4 == 0, catch=np.exp(survey.y) * (i % 5 > 1), one=1.0)
    return table.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(i, "D"), **{"a b": survey.e + 1})


def assert_same(found, wanted):
    if isinstance(wanted, dict):
        assert list(found) == list(wanted)
        found, wanted = tuple(found.values()), tuple(wanted.values())
    if not isinstance(wanted, tuple):
        return np.testing.assert_allclose(found, wanted, atol=1e-12)
    for pair in zip(found, wanted, strict=True):
        assert_same(*pair)


@pytest.mark.parametrize(
    ("right", "terms", "widths"),
    [
        ("s(x)", {"Intercept": [0], "s(x)": [1]}, [8]),
        ("s(x, k=5) - 1", {"s(x)": [0]}, [3]),
        ("x + s(x)", {"Intercept": [0], "x": [1], "s(x)": []}, [8]),
        ("0 + x + s(x)", {"x": [0], "s(x)": []}, [8]),
        ("0 + C(k) + s(log(a b))", {"C(k)": [0, 1, 2], "s(log(a b))": [3]}, [8]),
        ("-1 + s(month%5) + s(e^2)", {"s(month % 5)": [0], "s(e ** 2)": [1]}, [3, 8]),
        ("s(`month`) + s(month, cyclic=6)", {"Intercept": [0], "s(month)": [1], "s(month, cyclic=6)": []}, [8, 5]),
        ("s(month, cyclic=12)", {"Intercept": [0], "s(month)": []}, [9]),
        ("s(month) + s(month, cyclic=6)", {"Intercept": [0], "s(month)": [1], "s(month, cyclic=6)": []}, [8, 5]),
    ],
)
def test_smooths(t, right, terms, widths):
    data = dataset(f"y ~ {right}", t)
    mean = data.predictors["mean"]
    assert {term.label: [] for term in mean.formula_terms} | mean.fixed.columns_by_label == terms
    assert [each.shape[1] for each in arrays(data.rows).smooths.values()] == widths
    assert_same(data.encoder.new_rows(t[5:7]).rows, data.rows.take([5, 6]))


@pytest.mark.parametrize(
    ("right", "labels"),
    [
        ("(1 | soil)", ["soil"]),
        ("(0 + x | k)", ["soil", "x|k"]),
        ("(x - 1 | factor(k)) + (-1 + log(a b) | k)", ["soil", "x|k", "log(a b)|k"]),
        ("(x || k)", ["soil", "k", "x|k"]),
        ("(1 | soil/k) + (1 | k:soil)", ["soil", "soil:k"]),
    ],
)
def test_random_terms(t, right, labels):
    data = dataset(f"y ~ {right}", t, groups=["soil"])
    mean, text = data.predictors["mean"], t.astype(str)
    levels = {term.label: term.crossing.levels for term in mean.formula_terms}
    assert list(levels) == labels and mean.fixed.coefficients == ["Intercept"]
    for label, (codes, weights) in arrays(data.rows).groups.items():
        slope, _, columns = label.rpartition("|")
        assert list(levels[label][codes]) == list(text[columns.split(":")].agg(":".join, axis=1))
        np.testing.assert_allclose(weights, {"": 1, "x": t.x, "log(a b)": np.log(t.e + 1)}[slope])


def test_new_labels_are_told_apart(t):
    fields = {"a": Field(time="soil", dynamics="iid"), "b": Field(time="day", dynamics="iid", by="flag")}
    data = dataset("y ~ (1 | soil/k)", t, fields=fields)
    rows = data.encoder.new_rows(t[:5].assign(soil=list("zbyzb"), k=[0, 1, 0, 0, 7])).rows
    assert_same([each.codes for each in arrays(rows).groups.values()], [[-1, 1, -2, -1, 1], [-1, 4, -2, -1, -3]])
    assert_same(rows.columns, {"soil": [3, 1, 4, 3, 1], "day": 18262 + np.arange(5), "flag": [1, 0, 0, 0, 1]})
    assert data.encoder.types.times == {"soil": "label", "day": "naive"}


def test_offsets_add_and_a_presence_has_the_other_terms(t):
    data = dataset("catch ~ s(x) + offset(log(e)) + offset(-k)", t, offset="n", groups=["soil"], **HURDLE)
    mean, presence = arrays(data.rows), arrays(data.rows, "presence")
    assert_same(mean.offset, np.log(t.e) - t.k + t.n)
    assert_same(presence, mean._replace(offset=0))
    new = data.encoder.new_rows(t[:3].assign(e=[1, 0, 1]))
    assert new.complete.tolist() == [True, False, True] and "offset(log(e))" in new.fault


def test_a_list_is_stored_cut_and_joined(t):
    texts = ["catch ~ s(x) + (0 + x | k)", "dispersion ~ C(k)", "presence ~ e + offset(n)"]
    data = dataset(texts, t.assign(catch=t.catch.mask(t.index == 0)), groups=["soil"], sites=[], **HURDLE)
    assert {key: each.columns for key, each in data.predictors.items()} == {
        "mean": ["x"],
        "presence": ["e"],
        "dispersion": ["k"],
    }
    assert data.rows.sites.shape == (119, 0) and not data.predictors["presence"].formula_terms
    formulas = Formulas.stored(texts[0], texts[1:], data.family)
    again = Dataset(data.declaration._replace(formulas=formulas), data.columns, data.encoder.types)
    part = data.subset(np.arange(9))
    assert_same(Rows.joined([part.rows, data.rows.take(slice(9, None))]), again.rows)
    assert np.flatnonzero(part.kept).tolist() == list(range(1, 10)) and part.y.tolist() == t.catch[1:10].tolist()
    assert len(dataset("y ~ 1", t, sites=[]).encoder.new_rows(t[:4]).rows.sites) == 4


def test_a_callers_own_function_keeps_its_meaning_and_cannot_be_saved(t):
    data = dataset("y ~ s(x):k + offset((e))", t, {"s": np.sin, "offset": np.cos})
    assert data.predictors["mean"].fixed.coefficients == ["Intercept", "offset(e)", "s(x):k"]
    assert_same(arrays(data.rows).x[:, 1:], np.c_[np.cos(t.e), np.sin(t.x) * t.k])
    with pytest.raises(ValueError, match="saved fit may not hold"):
        check_safe(data.declaration.formulas.text, data.columns)


def test_one_column_varies_among_typical_ones(t):
    data = dataset("y ~ s(x) + soil + C(k) + flag + day + offset(e) + (1 | month)", t, time="day")
    typical = {
        "x": t.x.median(),
        "soil": t.soil.mode()[0],
        "k": 0,
        "flag": False,
        "e": t.e.median(),
        "n": 0,
        "month": 1,
    }
    typical["day"] = t.day.median()
    wanted = {"x": np.linspace(t.x.min(), t.x.max(), 8), "soil": list("abc"), "k": [0, 1, 2], "flag": [False, True]}
    for name, values in (wanted | {"day": t.day[::17]}).items():
        shown, rows = data.varied(name, 8)
        assert list(shown) == list(values) and shown.dtype.kind == t[name].dtype.kind
        terms = arrays(data.encoder.new_rows(pd.DataFrame(typical | {name: shown})).rows)
        assert_same(arrays(rows), terms._replace(groups={}))
    with pytest.raises(ValueError, match=r"'e'; choose among \['soil'"):
        data.varied("e")


def test_a_level_with_only_zeros_gets_a_warning(t):
    with pytest.warns(UserWarning, match=r"coefficients \['C\(k\)\[T.2\]'\]"):
        dataset("catch ~ C(k)", t.assign(catch=t.catch * (t.k < 2)), **HURDLE)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ Q()", {}, "Q"),
        ("y ~ s(k)", {}, "'k' has 3 distinct"),
        ("y ~ s(month, k=13)", {}, "'month' has 12 distinct.*lower k"),
        ("y ~ s(soil)", {}, "labels.*'soil'"),
        ("y ~ s(e, n)", {}, "bn.Field"),
        ("y ~ te(e, n)", {}, "bn.Field"),
        ("y ~ s(x, bs='cc')", {}, "cyclic=12"),
        ("y ~ s(x, cyclic=TRUE)", {}, "period"),
        ("y ~ s(x, k=2.5)", {}, "whole number"),
        ("y ~ s(x) + s(x, k=5)", {}, "twice"),
        ("y ~ s(x):soil", {}, "of its own"),
        ("y ~ s(x) * s(e)", {}, "of its own"),
        ("y ~ log(s(x))", {}, "of its own"),
        ("y ~ x:offset(e)", {}, "of its own"),
        ("y ~ x - offset(e)", {}, "subtracted"),
        ("y ~ offset(e, n)", {}, "one expression"),
        ("y ~ (0 + soil | k)", {}, "one column of numbers"),
        ("y ~ (1 | soil + k)", {}, "group by columns"),
        ("y ~ x | soil", {}, "in brackets"),
        ("y ~ x:(1 | soil)", {}, "in brackets"),
        ("y ~ s(x - x.mean())", {}, "other rows"),
        ("y ~ offset(e / e.max())", {}, "other rows"),
        ("y ~ (0 + I(x - x.mean()) | k)", {}, "other rows"),
        ("y ~ s(log(k))", {}, r"'s\(log\(k\)\)' is not finite in"),
        (["y ~ x", "presence ~ x"], {}, r"\['nugget', 'dispersion'\]"),
        (["y ~ x", "nugget ~ x", "dispersion ~ e"], {}, "second"),
        (["y ~ x", "nugget ~ s(x) + (1 | k)"], {}, r"\['s\(x\)', 'k'\]"),
        (["k ~ x", "dispersion ~ x"], {"family": "poisson"}, "no later formula"),
        ("e ~ x", HURDLE, "no zeros"),
        ("I(0 * e) ~ x", HURDLE, "only zeros"),
        ("y ~ x", {"fields": {"a": Field(by="soil")}}, "by='soil' must hold numbers"),
        ("y ~ x", {"fields": {"a": Field(by="one")}}, "by='one' is constant"),
        ("y ~ x", {"time": "soil"}, "'soil' holds text"),
    ],
)
def test_what_is_not_offered_is_named(t, formula, options, message):
    with pytest.raises(ValueError, match=message):
        dataset(formula, t, **options)
