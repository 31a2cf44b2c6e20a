"""A formula's design, against the same arithmetic done by hand on the fitted table."""

import numpy as np
import pandas as pd
import pytest

from pymc_blocknngp.regression.datasets.columns import ColumnTypes
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.datasets.declaration import Formulas
from pymc_blocknngp.regression.formulas.spelling import from_r
from pymc_blocknngp.regression.results.upgrades import with_old_rules
from tests.datasets import arrays, dataset, design


@pytest.fixture(scope="module")
def t(survey):
    rng = np.random.default_rng(0)
    table = survey.assign(k=rng.integers(1, 4, 120), flag=rng.random(120) < 0.5, big=rng.integers(10**6, 10**7, 120))
    table["grade"] = pd.Categorical.from_codes(table.k - 1, ["low", "mid", "high"], ordered=True)
    extra = {"cover.frac": table.e, "yield": table.n + 1, "class": table.k, "µ": table.x, "scale": table.x}
    return table.assign(small=(60 * table.k).astype("uint8"), kind=table.k.astype("category"), **extra)


def z(values):
    return (values - values.mean()) / values.std()


TERMS = {
    "I(center(x) * center(x))": lambda t: (t.x - t.x.mean()) ** 2,
    "scale(log(cover.frac / (1 - cover.frac)))": lambda t: z(np.log(t.e / (1 - t.e))),
    "I(scale(yield) * scale(`yield`) + scale(scale))": lambda t: z(t.n) ** 2 + z(t.x),
    "scale(µ)": lambda t: z(t.x),
    "scale(Q('cover.frac'))": lambda t: z(t.e),
    "scale(x, center=x.median(), scale=False)": lambda t: t.x - t.x.median(),
    "I(k^2)": lambda t: t.k**2,
    "I(1 + 2 * k^2 - x^2)": lambda t: 1 + 2 * t.k**2 - t.x**2,
    "{-k^2}": lambda t: -(t.k**2),
    "I(k^-1)": lambda t: 1 / t.k,
    "np.power(k, -2)": lambda t: 1 / t.k**2,
    "I(big**3)": lambda t: (1.0 * t.big) ** 3,
    "I(big * big * big)": lambda t: (1.0 * t.big) ** 3,
    "square(small)": lambda t: 3600 * t.k**2,
    "I(small - 100)": lambda t: 60 * t.k - 100,
    "I(x / 10**3)": lambda t: t.x / 1000,
    "I(k & 1)": lambda t: t.k % 2,
    "I(~flag & (x > 0))": lambda t: ~t.flag & (t.x > 0),
    "I(flag + (x > 0))": lambda t: 1 * t.flag + 1 * (t.x > 0),
    "I(-flag)": lambda t: -1 * t.flag,
    "exp(flag)": lambda t: np.exp(1.0 * t.flag),
    "I((kind == 2) | (x > 1))": lambda t: (t.k == 2) | (t.x > 1),
    "I(kind != '2')": lambda t: t.k != 2,
    "log(kind)": lambda t: np.log(t.k),
    "I(grade > 'low')": lambda t: t.k > 1,
    "I(soil.isin(['a', 'c']))": lambda t: t.soil != "b",
    "np.where(x > 0, 'p', 'm')": lambda t: t.x > 0,
    "C(x > 0)": lambda t: t.x > 0,
    "as.factor(class)": lambda t: np.c_[t.k == 2, t.k == 3],
    "factor(kind, contr.treatment(2))": lambda t: np.c_[t.k == 1, t.k == 3],
    "C(kind, levels=[3, 2, 1])": lambda t: np.c_[t.k == 2, t.k == 1],
    "poly(big, 2, raw=TRUE)": lambda t: np.c_[t.big, t.big**2],
}


@pytest.mark.parametrize("term", TERMS)
def test_a_term_is_what_it_says_in_any_subset(t, term):
    data, wanted = dataset(f"y ~ {term}", t), np.array(TERMS[term](t), float).reshape(120, -1)
    np.testing.assert_allclose(arrays(data.rows).x[:, 1:], wanted, rtol=1e-12, atol=1e-12)
    for rows in ([7], np.argsort(t.x.to_numpy())[:9]):
        np.testing.assert_allclose(design(data, t.iloc[rows])[:, 1:], wanted[rows], rtol=1e-12, atol=1e-12)


def test_coefficients_keep_their_names(t):
    data = dataset("y ~ C(flag) + kind + log(yield) + cover.frac + I(x^2)", t)
    assert data.predictors["mean"].fixed.coefficients == [
        "Intercept", "C(flag)[T.1]", "kind[T.2]", "kind[T.3]", "log(yield)", "cover.frac", "I(x ** 2)",
    ]  # fmt: skip


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ I(x - x.mean())", r"'I\(x - x.mean\(\)\)' depends on the other rows.*center"),
        ("I(y / y.max()) ~ x", r"y.max\(\).* depends"),
        ("y ~ z(x)", r"'z\(x\)' depends"),
        ("y ~ C(x > x.median())", "depends"),
        ("y ~ np.cumsum(x)", "depends"),
        ("y ~ minimum(x, x.quantile(0.99))", "depends"),
        ("y ~ I(x - x.groupby(soil).transform('mean'))", "depends"),
        ("y ~ C(soil, levels=['a', 'b'])", r"leaves out the labels \['c'\]"),
        ("y ~ I(flag ^ (x > 0))", "!="),
        ("y ~ log(soil)", "'soil' holds text"),
    ],
)
def test_a_term_that_cannot_work_is_named(t, formula, message):
    with pytest.raises(ValueError, match=message):
        dataset(formula, t, functions={"z": z})


def test_only_code_is_respelled():
    text = "y ~ (a + b)^2 + `c^2` + I(d == 'e^f|s(')"
    assert from_r(text, [], []) == text


@pytest.mark.parametrize("term", ["cr(x, df=4)", "cr(x)", "cc(x, df=4)"])
def test_a_cubic_spline_spans_the_same_beside_an_intercept(t, term):
    alone, beside = (arrays(dataset(f"y ~ {start} + {term}", t).rows).x for start in "01")
    assert alone.shape == beside.shape == (120, 4)
    np.testing.assert_allclose(beside @ np.linalg.lstsq(beside, alone)[0], alone, atol=1e-10)


@pytest.mark.parametrize("term", ["bs(e, df=4)", "bs(e, df=2, degree=0)", "cr(log(e))", "C(np.sign(log(2 * e)))"])
def test_a_row_that_a_term_cannot_take_is_left_out_alone(t, term):
    data = dataset(f"y ~ {term}", t)
    new = data.encoder.new_rows(t[:3].assign(e=[t.e[0], -1, t.e[2]]))
    assert new.complete.tolist() == [True, False, True] and "row 1" in new.fault
    np.testing.assert_allclose(arrays(new.rows).x, arrays(data.rows).x[[0, 2]])


def test_a_response_that_is_compared_or_computed(t):
    table = t.assign(soil=t.soil.mask(t.index == 0), tries=49, share=t.index % 50 / 49)
    for each in (table, table.astype({"soil": "category"})):
        np.testing.assert_array_equal(dataset("I(soil == 'a') ~ x", each, family="bernoulli").y, t.soil[1:] == "a")
    np.testing.assert_array_equal(dataset("I(share * tries) ~ x", table, family="poisson").y, t.index % 50)


def test_a_format_1_formula_keeps_the_design_that_it_was_fitted_with(t):
    text = "y ~ I((x > 0) + (e > 0.5)) + I((kind == 2) | (x > 1)) + C(soil, levels=['b', 'a'])"
    kept = dataset("y ~ x + kind + soil", t)
    types = ColumnTypes({}, [], {}, known=False)
    declaration = kept.declaration._replace(formulas=Formulas.stored(text, (), kept.family))
    old = Dataset(with_old_rules(declaration, types), kept.columns, types)
    np.testing.assert_array_equal(design(old, t)[:, 1:], np.c_[(t.x > 0) | (t.e > 0.5), t.x > 1, t.soil == "a"])
