"""Ordered classes, against R's ordinal package and against simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymc_blocknngp as bn
from tests.cases import assert_answers_everything, fit, predict, reference, simulation

CLASSES = ["none", "some", "much", "all"]


@pytest.fixture(scope="module")
def table():
    """The first reference simulation's response, less most of its slope, cut into four classes."""
    rows, _ = simulation("sim1")
    cover = pd.cut(rows.y - 4 * rows.x, [-np.inf, 0, 1, 2.5, np.inf], labels=CLASSES)
    return pd.DataFrame({"e": rows.east, "n": rows.north, "x": rows.x, "cover": cover})


@pytest.fixture(scope="module")
def mapped(table):
    return fit("cover ~ x", table[:150], family="ordinal", draws=400)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_without_a_field_it_matches_clm(link, table):
    result = fit("cover ~ x", table, fields={}, family="ordinal", link=link, draws=4000)
    names = ["cutpoints[none|some]", "cutpoints[some|much]", "cutpoints[much|all]", "beta[x]"]
    summary = result.summary().loc[names]
    expected = reference("r_fits")[link]
    np.testing.assert_array_less(np.abs(summary["mean"] - expected["estimate"]), 0.15 * np.array(expected["se"]))
    np.testing.assert_allclose(summary.sd, expected["se"], rtol=0.05)
    found = result.probabilities(pd.DataFrame({"e": 0.5, "n": 0.5, "x": [-1, 2]}))
    np.testing.assert_allclose(found, expected["probabilities"], atol=0.002)


def test_probabilities_are_those_of_simulated_classes(mapped, table):
    new = table[150:156]
    found = mapped.probabilities(new)
    assert list(found.columns) == CLASSES and found.index.equals(new.index)
    np.testing.assert_allclose(found.sum(axis=1), 1)
    simulated = mapped.simulate(new, 10_000, random_seed=0).to_numpy()
    np.testing.assert_allclose(found, (simulated[..., None] == np.arange(4)).mean(axis=0), atol=0.025)
    predicted = predict(mapped, new, threshold=1)
    np.testing.assert_allclose(predicted["mean"], found @ np.arange(4))
    np.testing.assert_allclose(predicted.sd, simulated.std(axis=0), rtol=0.05)
    np.testing.assert_allclose(predicted.exceedance, found[["much", "all"]].sum(axis=1), atol=0.005)
    of_mean = predict(mapped, new, scale="mean", prob=0.8)
    drawn = mapped.draws(new, 4000, random_seed=0, progressbar=False).to_numpy()
    np.testing.assert_allclose(of_mean[["lower", "upper"]].T, np.quantile(drawn, [0.1, 0.9], axis=0), atol=0.08)


def test_left_out_residuals_are_standard_normal(mapped):
    assert stats.kstest(mapped.residuals(0, progressbar=False), "norm").pvalue > 0.01


@pytest.mark.slow
def test_it_works_with_everything(mapped, table, tmp_path):
    assert_answers_everything(mapped, table[:9], tmp_path)
    pd.testing.assert_frame_equal(
        bn.load(tmp_path / "fit.nc").probabilities(table[:9]), mapped.probabilities(table[:9])
    )


def test_two_classes_are_a_logistic_regression(rng):
    table = pd.DataFrame({"x": rng.normal(size=300)})
    table["score"] = 3 + 2 * (rng.random(300) < special.expit(table.x))
    options = {"sites": None, "fields": {}, "draws": 2000}
    ordinal = fit("score ~ x", table, family="ordinal", **options)
    logistic = fit("I(score == 5) ~ x", table, family="bernoulli", **options)
    np.testing.assert_allclose(ordinal.probabilities(table[:5])[5], predict(logistic, table[:5])["mean"], atol=0.004)
    with pytest.raises(ValueError, match="ordinal"):
        logistic.probabilities(table)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.cover.astype(str), "order"),
        (lambda table: table.cover.cat.as_unordered(), "order"),
        (lambda table: table.x, "at most 30|whole numbers"),
        (lambda table: (100 * table.e).round(), "at most 30"),
    ],
)
def test_bad_input_names_its_cause(change, message, table):
    with pytest.raises(ValueError, match=message):
        fit("cover ~ x", table.assign(cover=change(table)), family="ordinal", fields={})
