"""Whole fits under the links beside the default ones: their estimates, their answers and their files."""

import functools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, special, stats

import pymc_blocknngp as bn
from tests import cases, oracle

N = 240
QUIET = {"random_seed": 0, "progressbar": False}


def table_for(case, n=N):
    """Rows with very unequal efforts, their true `mean`, and a response."""
    rng = np.random.default_rng(3)
    table = pd.DataFrame({"e": rng.random(n), "n": rng.random(n), "x": rng.normal(size=n)})
    table["effort"] = rng.choice([50.0, 200.0], n)
    eta = 0.8 * table.x + np.sin(5 * table.e) * (n == N)
    if case in ("softplus", "hurdle softplus"):
        mean = table.effort * 0.05 * np.logaddexp(0, 2 * eta + 1)
        if case == "softplus":
            return table.assign(mean=mean, y=rng.poisson(mean))
        return table.assign(mean=0.7 * mean, y=mean * rng.gamma(8, 1 / 8, n) * (rng.random(n) < 0.7))
    count = table.effort * np.exp(eta - 5)
    p = special.ndtr(eta) if case == "probit" else -np.expm1(-count)
    is_present = rng.random(n) < p
    if case != "poisson":
        return table.assign(mean=p, y=is_present.astype(int))
    mean = count * np.exp(2 - 0.3 * table.x)
    return table.assign(mean=mean, y=is_present * mean / p * rng.gamma(4, 1 / 4, n))


CASES = {
    "softplus": ("poisson", "softplus"),
    "hurdle softplus": ("hurdle_gamma", "softplus"),
    "probit": ("bernoulli", "probit"),
    "cloglog": ("bernoulli", "cloglog"),
    "poisson": ("hurdle_gamma", "poisson"),
}


def fit_of(case, table, **options):
    family, link = CASES[case]
    formula = "y ~ x" if link == "probit" else "y ~ x + offset(log(effort))"
    return cases.fit(formula, table, family=family, link=link, **options)


@pytest.mark.parametrize(
    "case", [case if case == "softplus" else pytest.param(case, marks=pytest.mark.slow) for case in CASES]
)
def test_a_linked_fit_answers_every_question(case, tmp_path):
    table = table_for(case)
    graph = bn.multiscale_graph(table[["e", "n"]].to_numpy(), block_size=8, n_neighbors=16)
    fit = fit_of(case, table, graph=graph, draws=20)
    assert f"{CASES[case][1]} link" in repr(fit)
    assert ("knee" in fit.summary().index) == ("softplus" in case)

    new = table[:40].assign(e=lambda t: t.e + 0.004)
    predicted = cases.predict(fit, new, scale="mean")
    assert np.mean((predicted.lower < new["mean"]) & (new["mean"] < predicted.upper)) > 0.8
    maps = fit.draws(new, 2000, **QUIET).to_numpy()
    assert np.abs((maps.mean(axis=0) - predicted["mean"]) / predicted.sd).max() < 0.12
    assert abs(np.median(maps.std(axis=0) / predicted.sd) - 1) < 0.05
    assert abs(np.mean(maps < predicted.upper.to_numpy()) - 0.975) < 0.01
    observations = fit.simulate(new, 2000, random_seed=0).to_numpy()
    assert abs(np.median(observations.std(axis=0) / cases.predict(fit, new).sd) - 1) < 0.05
    if CASES[case][0] != "bernoulli":
        doubled = cases.predict(fit, new.assign(effort=2 * new.effort), scale="mean")
        np.testing.assert_allclose(doubled, 2 * predicted, rtol=1e-6)
        calibrated = fit.aggregate(table, calibrate=True, **QUIET).iloc[0]
        assert abs(calibrated["mean"] - table.y.sum()) < 0.5 * calibrated.sd

    residuals = fit.residuals(0, progressbar=False)
    assert abs(residuals.mean()) < 0.15 and abs(residuals.std() - 1) < 0.12
    left_out = fit._left_out(False).log_density(table.y.to_numpy(float)).sum()
    # lpml also leaves each row out of the hyperparameters, which costs at most about one for each.
    hyperparameter_count = sum(draws.ndim == 2 for draws in fit.idata.posterior.values())
    assert -1 < left_out - fit.lpml(progressbar=False).value < hyperparameter_count + 1
    assert left_out - 0.15 * N < fit.cross_validate(2, **QUIET).log_density.sum() < left_out + 0.02 * N
    assert fit.effect("x", "mean")["mean"].is_monotonic_increasing

    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(cases.predict(bn.load(tmp_path / "fit.nc"), new, scale="mean"), predicted)


def negative_log_likelihood(case, table, p):
    eta = p[0] + p[1] * table.x
    if case == "softplus":
        return -stats.poisson.logpmf(table.y, table.effort * np.exp(p[2]) * np.logaddexp(0, eta - p[2])).sum()
    if case == "probit":
        return -stats.bernoulli.logpmf(table.y, special.ndtr(eta)).sum()
    count = table.effort * np.exp(eta)
    of_presence = np.where(table.y > 0, np.log(-np.expm1(-count)), -count).sum()
    if case == "cloglog":
        return -of_presence
    mean = count * np.exp(p[2] + p[3] * table.x) / -np.expm1(-count)
    return -of_presence - stats.gamma.logpdf(table.y, np.exp(p[4]), scale=mean / np.exp(p[4]))[table.y > 0].sum()


@pytest.mark.parametrize(
    ("case", "start"),
    [
        ("softplus", {"beta[Intercept]": -2, "beta[x]": 1, "knee": -3}),
        ("probit", {"beta[Intercept]": 0, "beta[x]": 1}),
        ("cloglog", {"beta[Intercept]": -5, "beta[x]": 1}),
        (
            "poisson",
            {"presence_beta[Intercept]": -5, "presence_beta[x]": 1, "beta[Intercept]": 2, "beta[x]": 0, "shape": 1},
        ),
    ],
)
def test_without_a_field_the_estimates_are_those_of_maximum_likelihood(case, start):
    table = table_for(case, n=2000)
    objective = functools.partial(negative_log_likelihood, case, table)
    best = optimize.minimize(objective, list(start.values()))
    found = fit_of(case, table, fields={}, sites=None, draws=500).summary().loc[list(start)]
    is_logged = found.index.isin(["knee", "shape"])
    expected = np.where(is_logged, np.exp(best.x), best.x)
    assert np.abs((found["mean"] - expected) / found.sd).max() < 0.25
    hessian = oracle.gradient(lambda p: oracle.gradient(objective, p, 1e-3), best.x, 1e-3)
    expected_sds = np.sqrt(np.diag(np.linalg.inv(hessian))) * np.where(is_logged, expected, 1)
    np.testing.assert_allclose(found.sd, expected_sds, rtol=0.15)


@pytest.mark.slow
def test_the_knee_follows_the_units():
    table = table_for("hurdle softplus", n=300).query("y > 0")
    options = {"family": "gamma", "link": "softplus", "fields": {}, "sites": None}
    in_kg, in_g = (cases.fit("y ~ x", table.assign(y=unit * table.y), **options).summary() for unit in (1, 1000))
    np.testing.assert_allclose(in_g.loc["knee"], 1000 * in_kg.loc["knee"], rtol=0.02)


def test_what_a_link_cannot_take_is_refused():
    table = table_for("poisson")
    with pytest.raises(ValueError, match=r"one effort serves both parts.*first formula"):
        cases.fit(["y ~ x", "presence ~ offset(log(effort))"], table, family="hurdle_gamma", link="poisson")
    with pytest.raises(ValueError, match="field 'knee' has the name"):
        cases.fit("y ~ x", table, family="tweedie", link="softplus", fields={"knee": bn.Field()})
    with pytest.raises(ValueError, match="two linear predictors"):
        fit_of("poisson", table, backend="iterative")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "link", "dispersion"),
    [("hurdle_lognormal", "poisson", "sigma"), ("hurdle_negative_binomial", "softplus", "alpha")],
)
def test_a_link_goes_with_other_terms_and_a_field_that_the_trace_lacks(family, link, dispersion, monkeypatch, tmp_path):
    monkeypatch.setattr("pymc_blocknngp.regression.modelling.sampling.STORED_FIELD", 0)
    monkeypatch.setattr("pymc_blocknngp.regression.results.totals.TOTAL_DRAWS", (500, 500))
    table = table_for("poisson").assign(g=np.arange(N) % 8, year=np.arange(N) % 3, y=lambda t: np.ceil(t.y))
    formulas = ["y ~ s(x, k=5)", "presence ~ x + (1 | g)", f"{dispersion} ~ x"]
    fields = {"yearly": bn.Field(time="year", dynamics="ar1")}
    table["log_effort"] = np.log(table.effort)
    narrow = {"variance": pm.Gamma.dist(20, 50), "lengthscale": pm.Gamma.dist(20, 50), "rho": pm.Beta.dist(40, 10)}
    priors = {f"{part}yearly_{name}": prior for part in ("", "presence_") for name, prior in narrow.items()}
    priors |= {"s(x)_sd": pm.Gamma.dist(20, 100), "presence_g_sd": pm.Gamma.dist(20, 100)}  # so that the fit is quick
    options = {"family": family, "link": link, "fields": fields, "offset": "log_effort", "priors": priors}
    cases.fit(formulas, table, draws=50, **options).save(tmp_path / "fit.nc")
    fit = bn.load(tmp_path / "fit.nc")
    new = table[:60].assign(g=lambda t: t.g + 4, n=lambda t: t.n + 0.01)
    predicted = cases.predict(fit, new, scale="mean")["mean"].sum()
    total = fit.aggregate(new, **QUIET).iloc[0]
    assert abs(total["mean"] - predicted) < 0.2 * total.sd
    assert abs(fit.simulate(new, 500, random_seed=0).sum("row").mean() - predicted) < 0.4 * total.sd
    assert abs(fit.residuals(0, progressbar=False).std() - 1) < 0.12
    parts = fit.components(new, progressbar=False)["mean"]
    of_first_predictor = parts[~parts.component.str.startswith("presence_")].sum("component")
    np.testing.assert_allclose(of_first_predictor, cases.predict(fit, new, scale="link")["mean"], atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "method"), [("probit", "nuts"), ("cloglog", "nuts"), ("softplus", "nuts"), ("poisson", "collapsed")]
)
def test_the_samplers_take_a_link(case, method):
    table = table_for(case, n=400)
    inla, sampled = (fit_of(case, table, fields={}, draws=400, method=name).summary() for name in ("inla", method))
    assert np.abs((inla["mean"] - sampled["mean"]) / sampled.sd).max() < 0.3
