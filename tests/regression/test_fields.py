"""`fit` with `fields=`, smooths, random terms and the further families."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_blocknngp as bn
from pymc_blocknngp.adapters.bridge.compat import groups_of, new_trace
from tests import cases, oracle
from tests.cases import fit, predict

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def surveys(rng, n):
    table = pd.DataFrame({"e": rng.random(n), "n": rng.random(n), "x": 1 + rng.normal(size=n)})
    return table.assign(year=rng.choice([2001, 2002, 2004, 2007], n), plot=rng.integers(12, size=n))


def correlation(table, kind, rho=0.7, ls=0.25, ratio=3.0, angle=30.0):
    sites, lags = table[["e", "n"]].to_numpy(), np.abs(np.subtract.outer(*[table.year.to_numpy()] * 2))
    if kind == "anisotropic":
        cos, sin = special.cosdg(angle), special.sindg(angle)
        return oracle.matern(sites @ [[cos, -sin], [sin, cos]], ls=ls * np.array([ratio**0.5, ratio**-0.5]))
    factor = {"plain": 1, "by": np.outer(table.x, table.x), "iid": lags == 0, "ar1": rho**lags}[kind]
    return oracle.matern(sites, ls=ls) * factor


FIELDS = {
    "by": bn.Field(by="x"),
    "iid": bn.Field(time="year", dynamics="iid"),
    "ar1": bn.Field(time="year", dynamics="ar1"),
    "anisotropic": bn.Field(anisotropic=True),
}


@pytest.mark.parametrize("kind", FIELDS)
def test_each_kind_of_field_is_recovered(kind, rng):
    table = surveys(rng, 500)
    table["y"] = 2 + oracle.simulate(rng, 1.5 * correlation(table, kind) + 0.04 * np.eye(500))
    summary = fit("y ~ 1", table, fields={"a": FIELDS[kind]}).summary(0.995)
    truth = {"a_sd": 1.5**0.5, "a_range": 0.5, "nugget": 0.04, "a_rho": 0.7, "a_ratio": 3, "a_angle": 30}
    assert len(truth.keys() & set(summary.index)) == {"ar1": 4, "anisotropic": 5}.get(kind, 3)
    for name in truth.keys() & set(summary.index):
        assert summary.lower[name] < truth[name] < summary.upper[name], name


@pytest.mark.parametrize("kind", FIELDS)
def test_two_fields_predict_as_dense_kriging_does_at_old_and_new_times(kind, rng):
    """The trace is given set parameters and no field, which is then redrawn."""
    table = surveys(rng, 70)
    table.loc[60:, "year"] = [2001, 2002, 2003, 2003, 2004, 2005, 2007, 2008, 2010, 2030]
    covariance = 0.5 * correlation(table, "plain") + 1.5 * correlation(table, kind) + 0.04 * np.eye(70)
    table["y"] = oracle.simulate(rng, covariance)
    with warnings.catch_warnings():  # sixty rows hardly tell two fields apart, and INLA may say so
        warnings.filterwarnings("ignore", "INLA's integration is poor")
        result = fit("y ~ 0", table[:60], fields={"space": bn.Field(), "a": FIELDS[kind]}, draws=5)
    values = {"space_variance": 0.5, "a_variance": 1.5, "nugget": 0.04, "a_rho": 0.7}
    values |= {"space_lengthscale": 0.25, "a_lengthscale": 0.25, "a_anisotropy": np.log(3) * np.array([0.5, 0.75**0.5])}
    result.idata = new_trace({"posterior": cases.posterior(**{name: [each] * 2000 for name, each in values.items()})})
    found, (mean, conditional) = predict(result, table[60:]), oracle.krige(covariance, table.y[:60].to_numpy())
    sd = np.sqrt(np.diag(conditional))
    assert np.abs((found["mean"] - mean) / sd).max() < 0.03
    np.testing.assert_allclose(found["sd"], sd, rtol=4 / np.sqrt(2 * 1000))


@pytest.mark.slow
def test_anisotropy_on_the_globe_is_that_of_the_plane_nearby(rng):
    table = surveys(rng, 300)
    table["y"] = oracle.simulate(rng, correlation(table, "anisotropic") + 0.04 * np.eye(300))
    plane = fit("y ~ 1", table, fields={"a": FIELDS["anisotropic"]}, draws=500).summary()
    globe = table.assign(e=179.5 + (table.e - 0.5) / special.cosdg(60), n=59.5 + table.n)
    found = fit("y ~ 1", globe, fields={"a": FIELDS["anisotropic"]}, lonlat=True, draws=500).summary()
    assert (abs(found - plane)["mean"] / plane["sd"])[["a_ratio", "a_angle", "a_sd"]].max() < 0.3


def test_smooths_and_random_terms_are_recovered_with_no_field(rng):
    table, (levels, slopes) = surveys(rng, 600).assign(month=rng.uniform(0, 12, 600)), rng.normal(size=(2, 12))
    truth = (
        np.sin(2 * table.x)
        + np.cos(np.pi * table.month / 6)
        + levels[table["plot"]]
        + 2 * slopes[table["plot"]] * table.e
    )
    table["area"], noise = rng.uniform(1, 5, 600), np.where(table.year > 2003, 0.6, 0.2)
    table["y"] = truth + np.log(table.area) + noise * rng.normal(size=600)
    terms = "s(x) + s(month, cyclic=12) + (1 | plot) + (0 + e | plot) + offset(log(area))"
    result = fit([f"y ~ {terms}", "nugget ~ I(year > 2003)"], table, fields={}, sites=None)
    found, summary = predict(result, table.assign(area=1), scale="link"), result.summary(0.995)
    assert 0.5 < np.mean(((found["mean"] - truth) / found["sd"]) ** 2) < 2 and found["sd"].mean() < 0.12
    expected = {"plot_sd": levels.std(), "e|plot_sd": 2 * slopes.std(), "nugget_beta[I(year > 2003)]": np.log(9)}
    for name, value in expected.items():
        assert summary.lower[name] < value < summary.upper[name], name
    np.testing.assert_allclose((predict(result, table)["sd"] ** 2 - found["sd"] ** 2) ** 0.5, noise, rtol=0.15)


def hurdle(rng, eta, positive):
    return positive * (rng.random(len(eta)) < special.expit(eta))


def tweedie(rng, eta, phi=2.0, p=1.4):
    counts = rng.poisson(np.exp((2 - p) * eta) / (phi * (2 - p)))
    return rng.gamma(counts * (2 - p) / (p - 1), phi * (p - 1) * np.exp((p - 1) * eta))


def proportions(rng, eta):
    return rng.beta(15 * special.expit(eta), 15 * special.expit(-eta))


def positive_counts(rng, eta):
    counts = stats.nbinom(4, 4 / (4 + np.exp(eta)))
    return counts.ppf(rng.uniform(counts.pmf(0), 1))


FAMILIES = {
    "tweedie": (tweedie, {"phi": 2, "power": 1.4}),
    "hurdle_gamma": (lambda rng, eta: hurdle(rng, eta, rng.gamma(4, np.exp(eta) / 4)), {"shape": 4}),
    "lognormal": (lambda rng, eta: rng.lognormal(eta - 0.125, 0.5), {"sigma": 0.5}),
    "beta": (proportions, {"precision": 15}),
    "beta_binomial": (lambda rng, eta: rng.binomial(20, proportions(rng, eta)), {"precision": 15}),
    "student_t": (lambda rng, eta: eta + 0.5 * rng.standard_t(5, len(eta)), {"sigma": 0.5, "df": 5}),
    "hurdle_lognormal": (lambda rng, eta: hurdle(rng, eta, rng.lognormal(eta - 0.125, 0.5)), {"sigma": 0.5}),
    "hurdle_negative_binomial": (lambda rng, eta: hurdle(rng, eta, positive_counts(rng, eta)), {"alpha": 4}),
}


def simulated(family, rng, n=600):
    """On 60 stations, which makes a fit quick."""
    table, stations = surveys(rng, n), rng.integers(60, size=n)
    field = oracle.simulate(rng, 0.3 * correlation(table[:60], "plain"))
    table[["e", "n"]], eta = table[["e", "n"]].to_numpy()[stations], 0.5 * table.x.to_numpy() + field[stations]
    return table.assign(y=FAMILIES[family][0](rng, eta), size=20)


@pytest.mark.parametrize("family", [e if e == "tweedie" else pytest.param(e, marks=slow) for e in FAMILIES])
def test_each_family_fits_predicts_checks_and_saves(family, rng, tmp_path):
    table = simulated(family, rng)
    result = fit("y ~ x", table[:400], family=family, trials="size" if family == "beta_binomial" else None)
    summary, held = result.summary(0.998), table[400:]
    truth = FAMILIES[family][1] | {"beta[x]": 0.5} | ({"presence_beta[x]": 0.5} if "hurdle" in family else {})
    for name, value in truth.items():
        assert summary.lower[name] < value < summary.upper[name], name
    found = predict(result, held)
    assert np.mean((found.lower <= held.y) & (held.y <= found.upper)) > 0.9
    assert 0.5 < np.mean(((held.y - found["mean"]) / found.sd) ** 2) < 1.7
    with warnings.catch_warnings():  # a count of 24, where the next is 9, does move the posterior
        warnings.filterwarnings(
            "ignore" if family == "hurdle_negative_binomial" else "error", r"1 observation\(s\) have a Pareto k"
        )
        lpml = result.lpml(progressbar=False)
    assert lpml.pointwise.shape == (400,) and result.waic(progressbar=False).value == pytest.approx(lpml.value, abs=1)
    result.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(predict(loaded := bn.load(tmp_path / "fit.nc"), held), found)
    assert repr(loaded) == repr(result)


@slow
@pytest.mark.parametrize("method", ["collapsed", "full", "nuts"])
def test_every_method_takes_fields_and_terms(method, rng, tmp_path):
    table = simulated("student_t", rng, 200)
    options = {"fields": {"a": FIELDS["by"]}, "priors": {"a_lengthscale": pm.Gamma.dist(10, 40)}}
    expected = predict(fit("y ~ s(x, k=4) + (1 | plot)", table, draws=500, **options), table[:20], scale="link")
    fit("y ~ s(x, k=4) + (1 | plot)", table, method=method, draws=400, **options).save(tmp_path / "fit.nc")
    found = predict(bn.load(tmp_path / "fit.nc"), table[:20], scale="link")
    assert (abs(found - expected)[["mean", "sd"]].max(axis=1) / expected["sd"]).max() < 4 / np.sqrt(300)


@slow
def test_a_change_of_units_changes_no_prediction(rng, tmp_path):
    table = simulated("tweedie", rng, 150).assign(depth=rng.uniform(1, 2, 150))
    other = table.assign(e=1e3 * table.e + 5e5, n=1e3 * table.n, x=50 * table.x, year=365.25 * table.year)
    other, fields = other.assign(y=1e3 * table.y, depth=9 - 1e-3 * table.depth), {"a": FIELDS["ar1"], "b": FIELDS["by"]}
    fits = [fit("y ~ x + s(depth, k=4)", each, family="tweedie", fields=fields, draws=400) for each in (table, other)]
    fits[1].save(tmp_path / "fit.nc")
    expected, found = predict(fits[0], table[:30]), predict(bn.load(tmp_path / "fit.nc"), other[:30]) / 1e3
    assert (abs(found - expected)[["mean", "sd"]].max(axis=1) / expected["sd"]).max() < 0.03
    assert set(groups_of(fits[0].idata)["posterior"]) >= {"a", "b", "a_rho", "phi"} and "a_rho ~ Beta" in repr(fits[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"fields": {}, "cov": "matern12"}, "fields= cannot go with cov="),
        (lambda: {"fields": {"a": bn.Field()}, "time": "year"}, "fields= cannot go with time="),
        (lambda: {"fields": [bn.Field()]}, "must be a dict"),
        (lambda: {"fields": {"plot": bn.Field()}, "groups": "plot"}, "'plot' has the name of another part"),
        (lambda: {"fields": {"a": bn.Field(by="one")}}, "by='one' is constant"),
        (lambda: {"fields": {"a": bn.Field(time="one", dynamics="ar1")}}, "'one' has only one time"),
        (lambda: {"fields": {"a": bn.Field(dynamics="ar1")}}, "needs time="),
        (lambda: {"fields": {"a": bn.Field(time="year", dynamics="ar2")}}, "dynamics must be"),
        (lambda: {"fields": {"a": FIELDS["anisotropic"]}, "sites": ["e"]}, "needs two coordinates"),
        (lambda: {"fields": {"a": FIELDS["ar1"]}, "priors": {"a_rho": pm.Uniform.dist(-1, 1)}}, "'a_rho' must lie"),
        (lambda: {"fields": {"a": bn.Field()}, "priors": {"variance": pm.Gamma.dist(1, 1)}}, "'a_variance'"),
        (lambda: {"family": "hurdle_gamma"}, "no zeros"),
        (lambda: {"family": "beta"}, "support in row 0"),
        (lambda: {"backend": "gpu"}, "backend must be"),
    ],
)
def test_bad_input_names_its_cause(options, message, rng):
    with pytest.raises((TypeError, ValueError), match=message):
        fit("y ~ x", surveys(rng, 30).assign(y=np.linspace(1, 0.1, 30), one=1), **options())
