"""`fit`: its families, methods and options."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_blocknngp as bn
from tests import cases, oracle
from tests.cases import fit, predict

slow = pytest.mark.slow


def universal_kriging(result, sites, x, y, new_sites, x_new, noise=0.0):
    """The dense predictive mean and sd of a new observation, with flat coefficients, mixed over the draws."""
    posterior, means, squares, n = result.idata.posterior, [], [], len(y)
    design = np.vstack([x, x_new])
    for variance, ls, nugget in zip(
        *(posterior[k].values.ravel()[:200] for k in ("variance", "lengthscale", "nugget")), strict=True
    ):
        covariance = variance * oracle.matern(np.vstack([sites, new_sites]), ls=ls) + nugget * np.eye(len(design))
        covariance[np.arange(n), np.arange(n)] += noise
        mean, conditional = oracle.krige(covariance + 1e5 * design @ design.T, y)
        means.append(mean)
        squares.append(mean**2 + np.diag(conditional))
    return np.mean(means, axis=0), np.sqrt(np.mean(squares, axis=0) - np.mean(means, axis=0) ** 2)


def assert_close(result, mean, sd, tolerance=0.05):
    assert np.abs((result["mean"] - mean) / sd).max() < tolerance
    np.testing.assert_allclose(result["sd"], sd, rtol=tolerance)


@pytest.mark.parametrize(
    "method", ["inla", *(pytest.param(each, marks=slow) for each in ("collapsed", "full", "nuts"))]
)
def test_every_method_agrees_with_dense_kriging(survey, method):
    table, new = survey[:100].assign(error=np.linspace(0, 0.5, 100)), survey[100:]
    result = fit("y ~ x", table, method=method, noise_sd="error", draws=500)
    x, x_new = (np.column_stack([np.ones(len(each)), each.x]) for each in (table, new))
    expected = universal_kriging(
        result, table[["e", "n"]], x, table.y.values, new[["e", "n"]], x_new, table.error.values**2
    )
    found = predict(result, new, threshold=1.0)
    assert_close(found, *expected, tolerance=0.06 if method == "inla" else 4 / np.sqrt(1000))  # 4 Monte Carlo errors
    assert found.index.equals(new.index) and list(found) == ["mean", "sd", "lower", "upper", "exceedance"]
    np.testing.assert_allclose(found.exceedance, stats.norm.sf(1, *expected), atol=0.04)
    link, nugget = predict(result, new, scale="link"), float(result.idata.posterior["nugget"].mean())
    np.testing.assert_allclose(found.sd**2 - link.sd**2, nugget, rtol=1e-6)


def test_summary_repr_and_priors(survey):
    result = fit(
        "y ~ x + soil", survey, priors={"lengthscale": pm.Uniform.dist(0.5, 0.6), "nugget": pm.Gamma.dist(2, 4)}
    )
    summary = result.summary()
    assert list(result.idata.posterior["coef"]) == ["Intercept", "x", "soil[T.b]", "soil[T.c]"]
    assert list(summary.index[4:]) == ["variance", "lengthscale", "nugget", "sd", "range"]
    assert summary.lower["range"] == 2 * summary.lower["lengthscale"]
    assert summary.lower["beta[x]"] < 2 < summary.upper["beta[x]"] and 0.5 < summary.lower["lengthscale"] < 0.6
    assert "nugget ~ Gamma(alpha=2, beta=4)" in repr(result) and "variance ~ Weibull" in repr(result)


SIMULATE = {
    "gamma": lambda rng, eta, n: rng.gamma(8, np.exp(eta) / 8),
    "poisson": lambda rng, eta, n: rng.poisson(np.exp(eta)),
    "negative_binomial": lambda rng, eta, n: rng.negative_binomial(8, 8 / (8 + np.exp(eta))),
    "bernoulli": lambda rng, eta, n: rng.binomial(1, special.expit(eta)),
    "binomial": lambda rng, eta, n: rng.binomial(n, special.expit(eta)),
    "zero_inflated_poisson": lambda rng, eta, n: rng.poisson(np.exp(eta)) * (rng.random(eta.shape) < 0.7),
}


@pytest.mark.parametrize("family", [each if each == "poisson" else pytest.param(each, marks=slow) for each in SIMULATE])
def test_families_recover_their_coefficients_and_cover_new_data(family, rng, monkeypatch):
    sites = rng.random((700, 2))
    table = pd.DataFrame({"e": sites[:, 0], "n": sites[:, 1], "x": rng.normal(size=700), "o": rng.random(700)})
    eta = 0.3 + 0.7 * table.x + table.o + oracle.simulate(rng, 0.4 * oracle.matern(sites, ls=0.2))
    table["size"] = rng.integers(1, 12, 700)
    table["y"] = SIMULATE[family](rng, eta.to_numpy(), table["size"])
    options = {"family": family, "offset": "o", "trials": "size" if family == "binomial" else None, "draws": 500}
    result, held = fit("y ~ x", table[:400], **options), table[400:]
    slope, found, link = result.summary().loc["beta[x]"], predict(result, held), predict(result, held, scale="link")
    assert abs(slope["mean"] - 0.7) < 3.5 * slope["sd"]
    assert np.mean((found.lower <= held.y) & (held.y <= found.upper)) > 0.91
    assert 0.6 < np.mean(((held.y - found["mean"]) / found.sd) ** 2) < 1.5

    monkeypatch.setattr("pymc_blocknngp.regression.modelling.sampling.STORED_FIELD", 0)
    light = fit("y ~ x", table[:400], **options)
    assert "w" in result.idata.posterior and "w" not in light.idata.posterior
    assert_close(predict(light, held, scale="link"), link["mean"], link["sd"], tolerance=0.15)


@pytest.mark.parametrize("levels", [15, 150])
def test_group_effects_in_either_form(levels, rng):
    sites, effects = rng.random((600, 2)), 0.8 * rng.normal(size=levels)
    table = pd.DataFrame({"e": sites[:, 0], "n": sites[:, 1], "plot": np.arange(600) % levels})
    table["y"] = effects[table["plot"]] + oracle.simulate(rng, oracle.matern(sites, ls=0.3) + 0.05 * np.eye(600))
    result = fit("y ~ 1", table, groups="plot", draws=300)
    posterior, row = result.idata.posterior, result.summary().loc["plot_sd"]
    assert ("w" in posterior) == (levels > 100) and row.lower < effects.std() < row.upper
    assert np.corrcoef(posterior["plot_effect"].mean(("chain", "draw")), effects)[0, 1] > 0.95
    seen, unseen = predict(result, table[:1]), predict(result, table[:1].assign(plot=-5))
    assert unseen.sd[0] ** 2 > seen.sd[0] ** 2 + 0.8 * row["mean"] ** 2


def test_covariances_of_the_users_own(survey):
    def made_inside():
        return pm.HalfNormal("sd", 2) ** 2 * bn.Spherical(2, pm.LogNormal("range", -0.5, 0.5))

    given = pm.HalfNormal.dist(2, name="sd") ** 2 * bn.Spherical(2, pm.LogNormal.dist(-0.5, 0.5, name="range"))
    first, second = (fit("y ~ x + soil", survey, cov=cov, draws=500).summary() for cov in (made_inside, given))
    assert {"sd", "range"} < set(first.index)
    assert (abs(first["mean"] - second["mean"]) / first["sd"]).max() < 0.15


def test_a_graph_of_the_users_own(survey):
    graph = bn.kdtree_graph(survey[["e", "n"]], n_blocks=4)
    assert fit("y ~ x", survey, graph=graph).graph is graph
    gappy = survey.assign(y=survey.y.where(survey.index > 4))
    with pytest.warns(UserWarning, match="5 row"):
        assert fit("y ~ x", gappy, graph=graph).idata.posterior["w"].shape[-1] == 120
    with pytest.raises(ValueError, match="graph lacks the sites of rows 0, 1"):
        fit("y ~ x", survey, graph=bn.multiscale_graph(survey[["e", "n"]][2:]))


@pytest.mark.parametrize("nu", [0.8, 2.0])
def test_smoothness_is_recovered(nu, rng):
    sites = rng.random((1500, 2))
    y = oracle.simulate(rng, oracle.matern(sites, nu=nu, ls=0.1) + 1e-4 * np.eye(1500))
    row = fit("y ~ 1", pd.DataFrame({"e": sites[:, 0], "n": sites[:, 1], "y": y}), cov="matern").summary().loc["nu"]
    assert abs(row["mean"] - nu) < 3 * row["sd"] < 0.3 * nu


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "normal"}, "family must be one of"),
        ({"method": "mcmc"}, "method must be one of"),
        ({"cov": "gauss"}, "cov must be one of"),
        ({"family": "binomial"}, "needs trials"),
        ({"family": "gamma", "noise_sd": "e"}, "noise_sd= is for"),
        ({"family": "gamma", "method": "full"}, "inla"),
        ({"priors": {"range": pm.Gamma.dist(2, 1)}}, "'range'.*'lengthscale'"),
        ({"priors": {"nugget": 0.1}}, "must be like"),
        ({"sites": None}, "give sites="),
        ({"sites": ["e", "north"]}, "no column 'north'"),
        ({"draws": 0}, "draws must be"),
    ],
)
def test_bad_options(survey, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit("y ~ x", survey, **options)


def test_meuse_as_typed_agrees_with_dense_kriging():
    table = cases.real_data("meuse.csv")
    fitted, held = table[table.index % 5 > 0], table[::5]
    result = fit("log(zinc) ~ sqrt(dist)", fitted, sites=["x", "y"], draws=500)
    x, x_new = (np.column_stack([np.ones(len(each)), np.sqrt(each.dist)]) for each in (fitted, held))
    assert_close(
        predict(result, held),
        *universal_kriging(result, fitted[["x", "y"]], x, np.log(fitted.zinc.values), held[["x", "y"]], x_new),
    )
    with pytest.warns(UserWarning, match="2 row"):
        assert "beta[log(dist.m)]" in fit("om ~ log(dist.m) + C(soil)", table, sites=["x", "y"]).summary().index


@slow
def test_space_and_time_on_the_globe(rng):
    table = cases.real_data("jason3.csv.gz")
    held = rng.random(len(table)) < 0.2

    def predictions(table, **options):
        return predict(fit("windspeed ~ 1", table[~held], sites=["lon", "lat"], lonlat=True, **options), table[held])

    space, both, y = predictions(table), predictions(table, time="time"), table.windspeed[held]
    shifted = predictions(table.assign(lon=table.lon + 137), time="time")
    errors = [np.sqrt(np.mean((each["mean"] - y) ** 2)) for each in (space, both)]
    covered, moved = (
        np.mean((both.lower <= y) & (y <= both.upper)),
        np.sqrt(np.mean(((shifted - both)["mean"] / both.sd) ** 2)),
    )
    print(f"RMSE {errors}, coverage {covered:.3f}, shifted by {moved:.4f} sd")
    assert errors[1] < errors[0] and 0.93 <= covered <= 0.97 and moved < 0.03


@slow
@pytest.mark.parametrize(("name", "worst"), [("bcef", 1.02 * 2.661), ("hemlock", 0.196), ("rainfall", 285)])
def test_hold_out_scores_on_real_data(name, worst):
    from benchmarks.regression import ours

    cases.real_data("meuse.csv")  # skips without the data
    result = ours(name)
    assert result["score"] < worst and (name == "hemlock" or 0.92 <= result["covered"] <= 0.98)
