"""Under a log link, no expectation exceeds 30 times the largest observed rate, and a warning names where that binds."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from pymc_blocknngp.inference.prediction.mixture import Mixture
from pymc_blocknngp.regression.families.capping import log_moment
from pymc_blocknngp.regression.families.catalogue import FAMILIES
from tests.cases import fit, predict

QUIET = {"random_seed": 0, "progressbar": False}
LOG_LINKS = [name for name, family in FAMILIES.items() if family.link.name == "log"]


@given(st.floats(-30, 30), st.floats(0.01, 40), st.sampled_from([1, 2]))
def test_capped_moments_equal_quadrature(mean, sd, power):
    cut = (2.0 - mean) / sd
    peak = min(cut, power * sd)
    shift = power * (mean + sd * peak) - peak**2 / 2
    width = 12 / max(1, power * sd - peak)

    def integrand(z):
        return np.exp(power * (mean + sd * z) - z**2 / 2 - shift) / np.sqrt(2 * np.pi)

    below = np.log(integrate.quad(integrand, peak - 3 * width, min(cut, peak + 12))[0]) + shift
    expected = np.logaddexp(below, 2.0 * power + stats.norm.logsf(cut))
    link = Mixture(np.ones(1), np.array([[mean]]), np.array([[sd**2]]))
    assert log_moment(link, np.array([2.0]), power).item() == pytest.approx(expected, abs=1e-6)


def awkward_survey(family, rng):
    """Its level "bare" has no catch (or one row, if zeros are impossible), and one depth lies far from the rest."""
    table = pd.DataFrame({"e": rng.random(70), "n": rng.random(70), "depth": rng.normal(size=70)})
    table["effort"] = rng.normal(0, 0.5, 70)
    table["habitat"] = rng.choice(["mud", "rock"], 70)
    mean = np.exp(rng.uniform(0, 3) + np.sin(2 * table.depth) + table.effort)
    table["y"] = rng.poisson(mean) if FAMILIES[family].is_count else rng.gamma(3, mean / 3)
    if FAMILIES[family].supports(np.zeros(1), 1).all():
        table.loc[:11, ["habitat", "y"]] = "bare", 0
    else:
        table.loc[0, "habitat"] = "bare"
    table.loc[69, "depth"] = rng.choice([-1, 1]) * 10 ** rng.uniform(1, 2)
    return table


@pytest.mark.parametrize(
    ("seed", "family"),
    [(seed, family) for seed, family in enumerate(LOG_LINKS) if seed % 3 == 1]
    + [pytest.param(100 + seed, family, marks=pytest.mark.slow) for seed, family in enumerate(LOG_LINKS)],
)
@pytest.mark.slow
def test_no_reported_mean_exceeds_the_bound(seed, family):
    rng = np.random.default_rng(seed)
    table = awkward_survey(family, rng)
    new = table[:20].assign(depth=rng.choice([-1, 1], 20) * 10 ** rng.uniform(0, 6, 20))
    with warnings.catch_warnings(action="ignore"):
        options = {} if seed % 2 else {"fields": {}}
        result = fit("y ~ habitat + s(depth, k=5)", table, family=family, offset="effort", draws=25, **options)
        by_row = result.aggregate(new.assign(row=range(20)), by="row", **QUIET)["mean"].to_numpy()
        reported = {
            "response": (predict(result, new)["mean"], new.effort),
            "mean": (predict(result, new, scale="mean")[["mean", "upper"]].max(axis=1), new.effort),
            "draws": (result.draws(new, 50, **QUIET).max("draw"), new.effort),
            "aggregate": (by_row, new.effort),
            "effect of a level": (result.effect("habitat", "mean")["mean"], table.effort.median()),
            "effect of a smooth": (result.effect("depth", "mean")["mean"], table.effort.median()),
            "folds": (result.cross_validate(2, **QUIET)["mean"], table.effort),
            "leave-one-out": (result._left_out(False).expected(), table.effort),
        }
    for name, (means, effort) in reported.items():
        bound = 30 * (table.y / np.exp(table.effort)).max() * np.exp(np.asarray(effort))
        if family == "hurdle_negative_binomial":  # the bound is on the mean before its zeros are cut off
            alpha = result.idata.posterior["alpha"].values.min() / 2
            bound = bound / stats.nbinom.sf(0, alpha, alpha / (alpha + bound))
        assert np.all((np.asarray(means) >= 0) & (np.asarray(means) <= bound * 1.0001)), name


@pytest.fixture(scope="module")
def humped():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"e": rng.random(150), "n": rng.random(150), "x": rng.normal(size=150)})
    table["y"] = rng.poisson(np.exp(1 + np.sin(3 * table.x)))
    return table, fit("y ~ s(x)", table, family="poisson", fields={}, draws=500)


def test_the_ceiling_leaves_ordinary_rows_alone(humped):
    table, result = humped
    with warnings.catch_warnings(action="error"):
        found = predict(result, table[:30], scale="mean")["mean"]
    np.testing.assert_allclose(found, np.exp(result.draws(table[:30], 2000, scale="link", **QUIET)).mean("draw"), 2e-3)


def test_every_answer_names_the_row_and_gives_one_mean(humped):
    table, result = humped
    new = table[:4].assign(x=[0, np.nan, 1, 40])
    with pytest.warns(UserWarning, match="NaN"), pytest.warns(UserWarning, match="mean in row 3 rests on the ceiling"):
        predicted = predict(result, new, scale="mean")["mean"]
    with pytest.warns(UserWarning, match="NaN"), pytest.warns(UserWarning, match="mean in row 3 rests on the ceiling"):
        drawn = result.draws(new, 2000, **QUIET).mean("draw")
    with pytest.warns(UserWarning, match=r"totals of \['total'\] rests on the ceiling.* in row 2"):
        total = result.aggregate(new.dropna(), **QUIET)["mean"].item()
    np.testing.assert_allclose(drawn, predicted, rtol=0.1)
    assert total == pytest.approx(predicted.sum(), rel=0.1)


@pytest.mark.parametrize("rare", ["a", "z"], ids=["the reference level", "another level"])
def test_a_fold_that_holds_a_whole_level_is_named(humped, rare):
    table = humped[0].assign(soil=["m", "n"] * 75)
    table.loc[7, "soil"] = rare
    result = fit("y ~ soil", table, family="poisson", fields={})
    with (
        pytest.warns(UserWarning, match="ceiling"),
        pytest.warns(UserWarning, match="every row of a level.* in row 7 "),
    ):
        found = result.cross_validate(2, **QUIET)
    assert found["mean"].drop(7).between(1, 8).all() and found["mean"][7] <= 30 * table.y.max()


@pytest.mark.parametrize("family", ["hurdle_gamma", "hurdle_lognormal", "tweedie"])
def test_a_year_with_no_catch_has_the_smallest_index(family):
    rng = np.random.default_rng(5)
    table = pd.DataFrame({"e": rng.random(150), "n": rng.random(150), "year": np.arange(150) % 5})
    table["y"] = (table.year != 0) * (rng.random(150) < 0.5) * rng.lognormal(0, 0.7, 150)
    with warnings.catch_warnings(action="ignore"):
        result = fit("y ~ C(year)", table, family=family, fields={})
        index = result.aggregate(table, by="year", how="mean", **QUIET)["mean"]
    assert index[0] < 0.5 * index[1:].min()
