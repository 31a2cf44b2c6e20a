"""rw(), ar1() and fields that walk in time, against dense algebra."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_blocknngp as bn
from tests import oracle
from tests.cases import assert_answers_everything, assert_matches_kriging, fit, held_at, predict

YEARS = [2001, 2002, 2004, 2005, 2009]
NUGGET = 0.25
KNOWN = {"nugget": held_at(NUGGET), "beta": pm.Normal.dist(0, 2)}
# A fitted year, an unsurveyed one twice, two in one gap, and two forecasts.
NEW = pd.DataFrame({"year": [2004, 2003, 2003, 2006, 2007.5, 2010, 2014], "x": [1, -1, 2, 0.5, 1, -2, 1.0]})
NEW = NEW.assign(g=list("ababaaa"), e=np.linspace(0.1, 0.9, 7), n=0.5)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.random((40, 2)), columns=["e", "n"])
    table = table.assign(year=YEARS * 8, x=rng.normal(size=40), g=rng.choice(list("ab"), 40))
    return table.assign(y=np.sin(table.year) + table.x + rng.normal(size=40), k=rng.poisson(3, 40))


def brownian(years, start=YEARS[0]):
    """The covariance of a walk that is zero at `start`, and goes both ways from there."""
    since = np.asarray(years) - start
    return 0.5 * (np.abs(since)[:, None] + np.abs(since) - np.abs(since[:, None] - since))


def autoregressive(years, rho=0.7):
    return rho ** np.abs(np.subtract.outer(np.asarray(years), np.asarray(years)))


def same(labels):
    return np.equal.outer(labels.to_numpy(), labels.to_numpy())


@pytest.mark.parametrize(
    ("formula", "term", "covariance"),
    [
        ("y ~ rw(year)", "rw(year)", lambda t: 4 + 0.64 * brownian(t.year)),
        ("y ~ ar1(year)", "ar1(year)", lambda t: 4 + 0.64 * autoregressive(t.year)),
        ("y ~ x + rw(year, by=x)", "rw(year, by=x)", lambda t: 4 + np.outer(t.x, t.x) * (4 + 0.64 * brownian(t.year))),
        ("y ~ 0 + g + ar1(year, by=g)", "ar1(year, by=g)", lambda t: same(t.g) * (4 + 0.64 * autoregressive(t.year))),
    ],
)
def test_gaps_and_forecasts_match_dense_algebra(formula, term, covariance, table):
    priors = KNOWN | {f"{term}_sd": held_at(0.8)}
    if "ar1" in term:
        priors[f"{term}_rho"] = pm.Beta.dist(7e5, 3e5)
    result = fit(formula, table, fields={}, priors=priors, draws=4000)
    new = pd.concat([NEW, NEW[:2].assign(year=[1999, 1997])], ignore_index=True)
    assert_matches_kriging(result, table.y, new, covariance(pd.concat([table, new])), NUGGET)


def test_a_field_that_walks_matches_dense_algebra(table):
    small = table[:15]
    priors = KNOWN | {"walk_variance": held_at(0.5), "walk_lengthscale": held_at(0.4)}
    result = fit("y ~ 1", small, fields={"walk": bn.Field(time="year", dynamics="rw")}, priors=priors, draws=4000)
    both = pd.concat([small, NEW])
    typical_step = np.median(np.diff(YEARS))
    covariance = 0.5 * oracle.matern(both[["e", "n"]].to_numpy(), ls=0.4) * brownian(both.year, YEARS[0] - typical_step)
    assert_matches_kriging(result, small.y, NEW, 4 + covariance, NUGGET)
    with pytest.raises(ValueError, match="no earlier values"):
        predict(result, NEW.assign(year=1990))


@pytest.mark.slow
def test_the_unit_of_time_changes_nothing(table):
    dated = [rows.assign(year=pd.Timestamp("2001") + pd.to_timedelta(rows.year - 2001, "W")) for rows in (table, NEW)]
    options = {"fields": {}, "draws": 4000}
    in_years = predict(fit("y ~ rw(year) + ar1(year, by=x)", table, **options), NEW)
    in_days = predict(fit("y ~ rw(year) + ar1(year, by=x)", dated[0], **options), dated[1])
    np.testing.assert_array_less(np.abs(in_days["mean"] - in_years["mean"]), 0.05 * in_years.sd)
    np.testing.assert_allclose(in_days.sd, in_years.sd, rtol=0.05)


@pytest.mark.slow
def test_trends_work_with_everything(table, tmp_path):
    fields = {"walk": bn.Field(time="year", dynamics="rw")}
    result = fit("k ~ rw(year) + ar1(year, by=x)", table, family="poisson", fields=fields)
    assert {"rw(year)_sd", "ar1(year, by=x)_sd", "ar1(year, by=x)_rho", "walk_sd"} <= set(result.summary().index)
    assert_answers_everything(result, NEW, tmp_path)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ rw(year, x)", "must name one column of times"),
        ("y ~ ar1(log(year))", "must name one column of times"),
        ("y ~ rw(one)", "needs at least two times"),
        ("y ~ rw(year, by=zero)", "not only zeros"),
        ("y ~ x:rw(year)", "rw"),
        ("y ~ rw(g)", "'g'"),
    ],
)
def test_bad_input_names_its_cause(formula, message, table):
    with pytest.raises(ValueError, match=message):
        fit(formula, table.assign(one=1, zero=0.0), fields={})
