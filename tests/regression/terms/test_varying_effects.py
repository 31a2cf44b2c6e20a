"""Correlated random slopes and smooths with by=, against dense algebra."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.interpolate import CubicSpline

from tests.cases import assert_answers_everything, assert_matches_kriging, fit, held_at

NUGGET = 0.25
KNOWN = {"nugget": held_at(NUGGET), "beta": pm.Normal.dist(0, 2)}


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(2)
    table = pd.DataFrame(rng.random((80, 2)), columns=["e", "n"])
    table = table.assign(x=rng.normal(size=80), z=rng.normal(size=80), g=list("abcdefgh") * 10, h=list("uuvvv") * 16)
    curve = np.where(table.h == "u", np.sin(2 * table.x), table.x**2 / 2)
    return table.assign(y=curve + 0.5 * rng.normal(size=80), k=rng.poisson(np.exp(curve.clip(max=2))))


def correlation_of(value):
    return pm.TruncatedNormal.dist(value, 1e-3, lower=-1, upper=1)


def test_correlated_slopes_match_dense_algebra(table):
    sds = {"g_sd": 0.8, "x|g_sd": 0.5, "z|g_sd": 0.3}
    priors = KNOWN | {name: held_at(sd) for name, sd in sds.items()}
    priors["g_correlation(Intercept, x)"] = correlation_of(0.6)
    priors["g_correlation(Intercept, z)"] = correlation_of(-0.3)
    priors["g_partial_correlation(x, z)"] = correlation_of(0.5)
    result = fit("y ~ (1 + x + z | g)", table, fields={}, priors=priors, draws=4000)

    of_slopes = 0.6 * -0.3 + 0.5 * np.sqrt((1 - 0.6**2) * (1 - 0.3**2))
    assert result.summary().loc["g_correlation(x, z)", "mean"] == pytest.approx(of_slopes, abs=0.002)
    correlations = np.array([[1, 0.6, -0.3], [0.6, 1, of_slopes], [-0.3, of_slopes, 1]])
    new = table[:6].assign(g=["a", "b", "new", "new", "new", "other"], x=[1, 2, 0, 2, -2, 1.0])
    both = pd.concat([table, new])
    design = np.column_stack([np.ones(len(both)), both.x, both.z]) * list(sds.values())
    covariance = 4 + np.equal.outer(both.g.to_numpy(), both.g.to_numpy()) * (design @ correlations @ design.T)
    assert_matches_kriging(result, table.y, new, covariance, NUGGET)


def test_a_correlation_is_recovered(rng):
    effects = rng.multivariate_normal([0, 0], [[1, -0.35], [-0.35, 0.25]], 150)
    table = pd.DataFrame({"g": np.repeat(np.arange(150), 8), "x": rng.normal(size=1200)})
    table["y"] = effects[table.g, 0] + effects[table.g, 1] * table.x + 0.3 * rng.normal(size=1200)
    summary = fit("y ~ x + (x | g)", table, sites=None, fields={}, draws=400).summary()
    for name, truth in {"g_sd": 1, "x|g_sd": 0.5, "g_correlation(Intercept, x)": -0.7}.items():
        assert abs(summary.loc[name, "mean"] - truth) < 3 * summary.loc[name, "sd"] < 0.25


def spline_covariance(fitted, x, knot_count):
    """That of a natural spline whose precision is its integrated squared curvature, less its line through the fitted
    rows, with a mean variance of one at those."""
    knots = np.quantile(np.unique(fitted), np.linspace(0, 1, knot_count))
    basis = CubicSpline(knots, np.eye(knot_count), bc_type="natural")
    curvature = basis(np.linspace(knots[0], knots[-1], 20_001), 2)
    values = basis(np.append(fitted, x))
    lines = np.vander(np.append(fitted, x), 2)
    values -= lines @ np.linalg.lstsq(lines[: len(fitted)], values[: len(fitted)], rcond=None)[0]
    covariance = values @ np.linalg.pinv(curvature.T @ curvature, rcond=1e-10) @ values.T
    return covariance / np.diag(covariance)[: len(fitted)].mean()


@pytest.mark.parametrize("by", ["h", "z"])
def test_a_smooth_with_by_matches_dense_algebra(by, table):
    priors = {"nugget": held_at(NUGGET), "beta": pm.Normal.dist(0, 100), f"s(x, by={by})_sd": held_at(0.7)}
    result = fit(f"y ~ s(x, by={by}, k=6)", table, fields={}, priors=priors, draws=4000)
    new = table[:6].assign(x=np.linspace(-1.5, 1.5, 6))
    both = pd.concat([table, new])
    multiplier = np.outer(both.z, both.z) if by == "z" else np.equal.outer(both.h.to_numpy(), both.h.to_numpy())
    curves = 1e4 * (1 + np.outer(both.x, both.x)) + 0.49 * spline_covariance(table.x, new.x, 6)
    assert_matches_kriging(result, table.y, new, 1e4 + multiplier * curves, NUGGET)


@pytest.mark.slow
def test_they_work_with_everything(table, tmp_path):
    result = fit("k ~ s(x, by=h) + (z | g)", table, family="poisson")
    assert_answers_everything(result, table[:9], tmp_path)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ s(x, by=zero)", "not only zeros"),
        ("y ~ (1 + zero | g)", "zero in every row"),
        ("y ~ (g | h)", "at most 6"),
        ("y ~ (x | g) + (1 | g)", "g_sd|twice"),
    ],
)
def test_bad_input_names_its_cause(formula, message, table):
    with pytest.raises(ValueError, match=message):
        fit(formula, table.assign(zero=0.0), fields={})
