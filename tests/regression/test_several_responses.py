"""Fits to several responses, against dense algebra and against fits to one."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import linalg, special, stats

import pymc_blocknngp as bn
from tests import oracle
from tests.cases import held_at

QUIET = {"random_seed": 0, "progressbar": False}
OPTIONS = {"sites": ["e", "n"], "draws": 100} | QUIET
LENGTHSCALE = 0.4


def sites_of(table):
    return table[["e", "n"]].to_numpy()


@pytest.fixture(scope="module")
def table():
    """Two measurements, counts and presences on one field. `a` is missing in the east."""
    rng = np.random.default_rng(5)
    size = 90
    table = pd.DataFrame({"e": rng.random(size), "n": rng.random(size), "x": rng.normal(size=size)})
    w = oracle.simulate(rng, oracle.matern(sites_of(table), ls=LENGTHSCALE))
    return table.set_axis(np.arange(size) + 100).assign(
        a=np.where(table.e < 0.6, 1 + table.x + w + 0.3 * rng.normal(size=size), np.nan),
        b=-2 * w + 0.3 * rng.normal(size=size),
        k=rng.poisson(np.exp(1 + w)),
        seen=rng.binomial(1, special.expit(2 * w)),
        year=rng.choice([2001, 2002, 2003], size),
        g=rng.choice(list("pqrst"), size),
    )


def cokriged(small, seed):
    """One factor and a field for each, whose covariances are known, on a graph that approximates nothing."""
    graph = bn.BlockGraph(sites_of(small), [np.arange(36)], [np.arange(0)])
    fields = {"common": bn.Field(factors=1, graph=graph), "own": bn.Field(graph=graph)}
    priors = {
        "common_lengthscale": held_at(LENGTHSCALE),
        "own_lengthscale": held_at(0.1),
        "own_variance": held_at(0.05),
        "nugget": held_at(0.09),
        "b_nugget": held_at(0.16),
        "beta": pm.Normal.dist(0, 3),
    }
    responses = {"a": bn.Response("a ~ x"), "b": bn.Response("b ~ 1")}
    return bn.fit(responses, small, fields=fields, priors=priors, **OPTIONS | {"draws": 1000, "random_seed": seed})


@pytest.fixture(scope="module")
def cokriging(table):
    return table[:36], cokriged(table[:36], seed=0)


def dense_cokriging(table, new, prior_sds):
    """The mean and covariance of both predictors at the new rows, and the loadings' posterior, on a grid of those."""
    both = pd.concat([table, new])
    size = len(both)
    common = oracle.matern(sites_of(both), ls=LENGTHSCALE)
    own = 0.05 * oracle.matern(sites_of(both), ls=0.1)
    rest = linalg.block_diag(own + 9 + 9 * np.outer(both.x, both.x), own + 9)
    y = np.concatenate([table.a, np.full(len(new), np.nan), table.b, np.full(len(new), np.nan)])
    is_seen = np.isfinite(y)
    is_new = np.tile(np.arange(size) >= len(table), 2)
    noise = np.diag(np.repeat([0.09, 0.16], size)[is_seen])
    grid = [(a, b) for a in np.linspace(-3, 3, 49) for b in np.linspace(0.1, 5, 40)]
    log_weights, means, seconds = [], [], []
    for loadings in grid:
        covariance = np.kron(np.outer(loadings, loadings), common) + rest
        of_seen = covariance[np.ix_(is_seen, is_seen)] + noise
        kriging = np.linalg.solve(of_seen, covariance[np.ix_(is_seen, is_new)]).T
        log_prior = stats.norm.logpdf(loadings, 0, prior_sds).sum()
        log_weights.append(stats.multivariate_normal.logpdf(y[is_seen], cov=of_seen) + log_prior)
        means.append(kriging @ y[is_seen])
        given = covariance[np.ix_(is_new, is_new)] - kriging @ covariance[np.ix_(is_seen, is_new)]
        seconds.append(given + np.outer(means[-1], means[-1]))
    weights = special.softmax(log_weights)
    mean = weights @ np.array(means)
    return mean, np.tensordot(weights, seconds, 1) - np.outer(mean, mean), np.array(grid), weights


def loading_sds(table):
    """Those of the default prior: each response's sd about its least-squares fit."""
    design = np.column_stack([np.ones(len(table)), table.x])[table.a.notna()]
    residuals = table.a.dropna() - design @ np.linalg.lstsq(design, table.a.dropna())[0]
    return [residuals.std(ddof=0), table.b.std(ddof=0)]


@pytest.mark.slow
def test_cokriging_matches_dense_algebra(cokriging, table):
    """At the second new row, a fit's mean varies by about 0.05 sd from seed to seed, so three fits are pooled."""
    small, fit = cokriging
    fits = [fit, cokriged(small, seed=1), cokriged(small, seed=2)]
    new = pd.concat([small[small.a.isna()][:2], table[40:44]])
    mean, covariance, loadings, weights = dense_cokriging(small, new, loading_sds(small))
    sds = np.sqrt(np.diag(covariance))

    tables = [pd.concat([one[name].predict(new, scale="link", progressbar=False) for name in "ab"]) for one in fits]
    predicted = sum(tables) / len(fits)
    assert (np.abs(predicted["mean"] - mean) < 0.08 * sds).all()
    np.testing.assert_allclose(predicted.sd, sds, rtol=0.05)

    by_fit = [one.draws(new, 2000, scale="link", random_seed=seed, progressbar=False) for seed, one in enumerate(fits)]
    draws = xr.concat(by_fit, "draw")
    assert draws.dims == ("draw", "response", "row") and list(draws.response) == ["a", "b"]
    values = draws.to_numpy().reshape(6000, -1)
    assert (np.abs(values.mean(axis=0) - mean) < 0.1 * sds).all()
    assert np.abs(covariance / np.outer(sds, sds))[:6, 6:].max() > 0.7
    assert np.abs((np.cov(values.T) - covariance) / np.outer(sds, sds)).max() < 0.1

    correlations = loadings.prod(axis=1) / np.sqrt((loadings**2 + 0.05).prod(axis=1))
    found = fit.correlations().loc[("a", "b")]
    assert found["mean"] == pytest.approx(weights @ correlations, abs=0.15 * found.sd)


@pytest.mark.slow
def test_a_response_s_lpml_matches_dense_algebra(cokriging):
    small, fit = cokriging
    y = np.concatenate([small.a, small.b])
    is_seen = np.isfinite(y)
    own = 0.05 * oracle.matern(sites_of(small), ls=0.1) + 9
    rest = linalg.block_diag(own + 9 * np.outer(small.x, small.x) + 0.09 * np.eye(36), own + 0.16 * np.eye(36))
    common = oracle.matern(sites_of(small), ls=LENGTHSCALE)
    _, _, grid, weights = dense_cokriging(small, small[:1], loading_sds(small))
    densities = []
    for loadings in grid:
        precision = np.linalg.inv((np.kron(np.outer(loadings, loadings), common) + rest)[np.ix_(is_seen, is_seen)])
        variances = 1 / np.diag(precision)
        densities.append(stats.norm.logpdf(variances * (precision @ y[is_seen]), 0, np.sqrt(variances)))
    log_cpo = -special.logsumexp(-np.array(densities), b=weights[:, None], axis=0)
    assert fit["b"].lpml(progressbar=False).value == pytest.approx(log_cpo[-36:].sum(), abs=0.5)
    assert fit.lpml(progressbar=False).value == pytest.approx(log_cpo.sum(), abs=0.7)


@pytest.mark.slow
def test_stacked_responses_give_the_posterior_of_the_latent_form(table, monkeypatch):
    """So few rows fit into one block of either graph, so both forms are exact."""
    options = OPTIONS | {"fields": {"common": bn.Field(factors=1), "own": bn.Field(responses=["b"])}, "shared": "x"}
    priors = {"own_variance": held_at(0.3), "own_lengthscale": held_at(0.1), "nugget": pm.LogNormal.dist(-2, 0.3)}
    responses = {"a": bn.Response("a ~ 1", table.dropna()[:14]), "b": bn.Response("b ~ 1", table[:18])}
    latent = bn.fit(responses, priors=priors, **options | {"draws": 1000})
    monkeypatch.setattr("pymc_blocknngp.regression.modelling.sampling.STORED_FIELD", 0)
    stacked = bn.fit(responses, priors=priors, **options | {"draws": 1000})
    assert stacked.idata.posterior.attrs["backend"] == "none" and set(stacked.idata.observed_data) == {"a_y", "b_y"}
    for ask in (bn.Fit.summary, lambda fit: fit["a"].predict(table[:6], progressbar=False)):
        ours, theirs = ask(stacked), ask(latent)
        assert (np.abs(ours["mean"] - theirs["mean"]) < 0.2 * theirs.sd).all()


def test_a_response_shows_its_own_parameters_without_its_name(cokriging):
    _, fit = cokriging
    whole, own = fit.summary(), fit["b"].summary()
    assert own.loc["nugget", "mean"] == whole.loc["b_nugget", "mean"] == pytest.approx(0.16, rel=0.01)
    assert whole.loc["a_nugget", "mean"] == pytest.approx(0.09, rel=0.01)
    assert {"beta[Intercept]", "common_sd", "common_range", "own_sd"} <= set(own.index)
    assert "beta[x]" not in own.index and not whole.index.str.contains("loading|diagonal|factor").any()
    assert "Fit of a: a ~ x" in repr(fit) and "a_nugget" not in repr(fit["b"])


@pytest.fixture(scope="module")
def mixed(table):
    responses = {
        "a": bn.Response("a ~ x"),
        "k": bn.Response("k ~ s(x, k=4)", family="negative_binomial", link="softplus"),
        "seen": bn.Response("seen ~ 1", table[::2], family="bernoulli"),
    }
    return bn.fit(responses, table, fields={"common": bn.Field(factors=1)}, shared="(1 | g)", **OPTIONS)


@pytest.mark.parametrize("name", ["k", *(pytest.param(name, marks=pytest.mark.slow) for name in ("a", "seen"))])
@pytest.mark.filterwarnings("ignore:.*Pareto k")
def test_a_response_answers_every_question(mixed, table, name):
    fit = mixed[name]
    predicted = fit.predict(table, scale="mean", progressbar=False)
    total = fit.aggregate(table, how="mean", **QUIET).iloc[0]
    assert total["mean"] == pytest.approx(predicted["mean"].mean(), abs=0.3 * total.sd)
    components = fit.components(table, progressbar=False)["mean"]
    assert {"common", "shared_(1 | g)"} <= set(components.component.values)
    link = fit.predict(table, scale="link", progressbar=False)
    np.testing.assert_allclose(components.sum("component"), link["mean"], atol=0.05)
    residuals = fit.residuals(**QUIET)
    assert 0.7 < residuals.std() < 1.3 and list(residuals.index) == list(fit.simulate().row.values)
    left_out = fit._left_out(False).log_density(table[name][residuals.index].to_numpy(float)).sum()
    # Only lpml also leaves the row out of the hyperparameters, each of which costs it up to about one.
    hyperparameters = ~fit.summary().index.str.contains("beta|range")
    assert 0 < left_out - fit.lpml(progressbar=False).value < hyperparameters.sum() + 1
    assert bn.plot_residuals(fit).size == 4


def test_joint_draws_agree_with_each_response_s_own(mixed, table):
    draws = mixed.draws(table[:8], 2000, **QUIET)
    for name in ("a", "k", "seen"):
        alone = mixed[name].predict(table[:8], scale="mean", progressbar=False)
        assert (np.abs(draws.sel(response=name).mean("draw") - alone["mean"]) < 0.15 * alone.sd).all()


def test_responses_share_the_effect_of_a_new_level(mixed, table):
    new = table[:1].assign(g="unseen")
    with pytest.warns(UserWarning, match="no new row matches"):
        parameters = {"shared_g_sd": 10.0, "a_nugget": 0.01}
        draws = mixed.simulate(new, 300, parameters=parameters, random_seed=0).squeeze("row")
    assert ((draws.sel(response="a") > 1) == draws.sel(response="seen")).mean() > 0.85


@pytest.mark.slow
def test_fresh_fields_have_the_fitted_correlation(cokriging, table):
    _, fit = cokriging
    parameters = {"a_nugget": 0.0, "b_nugget": 0.0, "a_beta[Intercept]": 0, "a_beta[x]": 0, "b_beta[Intercept]": 0}
    draws = fit.simulate(table[:1], 3000, fields="new", parameters=parameters, random_seed=0).squeeze("row")
    assert np.corrcoef(draws.T)[0, 1] == pytest.approx(fit.correlations()["mean"].item(), abs=0.04)
    with pytest.raises(ValueError, match="cannot set 'b_common_sd'"):
        fit["b"].simulate(parameters={"common_sd": 1.0}, fields="new")


@pytest.mark.parametrize("reopen", ["save", "pickle"])
def test_a_joint_fit_and_one_response_of_it_reopen(mixed, table, tmp_path, reopen):
    def reopened(fit):
        if reopen == "pickle":
            return pickle.loads(pickle.dumps(fit))
        fit.save(tmp_path / "fit.nc")
        return bn.load(tmp_path / "fit.nc")

    whole = reopened(mixed)
    assert repr(whole) == repr(mixed)
    pd.testing.assert_frame_equal(whole.correlations(), mixed.correlations())
    xr.testing.assert_allclose(whole.draws(table, 5, **QUIET), mixed.draws(table, 5, **QUIET))
    pd.testing.assert_series_equal(reopened(mixed["seen"]).residuals(**QUIET), mixed["seen"].residuals(**QUIET))


@pytest.mark.slow
def test_holding_out_one_response_keeps_the_others(table):
    fit = bn.fit({"a": "a ~ x", "b": "b ~ 1"}, table, fields={"common": bn.Field(factors=1)}, **OPTIONS)
    one = fit["a"].cross_validate(3, **QUIET)
    whole = fit.cross_validate(3, **QUIET)
    assert list(one.index) == list(table.a.dropna().index) == list(whole.loc["a"].index)
    assert (whole.loc["a"].fold == whole.loc["b"].fold[one.index]).all()
    errors = [np.sqrt(np.mean((result["mean"] - table.a) ** 2)) for result in (one, whole.loc["a"])]
    assert errors[0] < 0.4 < errors[1]


def test_shared_terms_are_one_regression_on_the_stacked_rows(table):
    """Two halves of one survey, which share everything, must give the fit to the whole of it."""
    halves = {"first": bn.Response("k ~ 0", table[:40]), "second": bn.Response("k ~ 0", table[40:])}
    options = OPTIONS | {"family": "poisson", "draws": 500}
    priors = {"space_variance": pm.Exponential.dist(1), "space_lengthscale": pm.Gamma.dist(4, 10)}
    whole = bn.fit(
        "k ~ 0 + C(year) + x",
        table,
        fields={"space": bn.Field()},
        priors=priors | {"beta": pm.Normal.dist(0, 3)},
        **options,
    )
    joint = bn.fit(
        halves, fields={"space": bn.Field(shared=True)}, shared="0 + C(year) + x",
        priors=priors | {"shared_beta": pm.Normal.dist(0, 3)}, **options,
    )  # fmt: skip
    evidence = [fit.idata.posterior.attrs["log_marginal_likelihood"] for fit in (whole, joint)]
    assert evidence[1] == pytest.approx(evidence[0], abs=0.05)
    ours, theirs = (fit.effect("x") for fit in (joint["second"], whole))
    assert (np.abs(ours["mean"] - theirs["mean"]) < 0.15 * theirs.sd).all()
    assert joint.correlations()["mean"].item() == pytest.approx(1)


def test_the_first_response_gives_its_intercept_up_to_shared_years(table):
    responses = {"k": bn.Response("k ~ 1", family="poisson"), "seen": bn.Response("seen ~ 1", family="bernoulli")}
    fit = bn.fit(responses, table, fields={}, shared="0 + C(year)", draws=10, **QUIET)
    assert list(fit.summary().index) == [f"shared_beta[C(year)[{year}]]" for year in (2001, 2002, 2003)] + [
        "seen_beta[Intercept]"
    ]


def test_independent_fields_give_the_separate_fits(table):
    responses = {"b": "b ~ x", "k": bn.Response("k ~ x", family="poisson")}
    joint = bn.fit(responses, table, fields={"own": bn.Field(responses=["k"])}, **OPTIONS)
    alone = bn.fit("k ~ x", table, family="poisson", fields={"own": bn.Field()}, **OPTIONS).summary()
    assert (np.abs(joint["k"].summary()["mean"] - alone["mean"]) < 0.25 * alone.sd).all()
    assert list(joint["b"].summary().index) == ["beta[Intercept]", "beta[x]", "nugget"]
    with pytest.raises(ValueError, match="no field in common"):
        joint.correlations()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("response", "fields"),
    [
        (bn.Response("catch ~ x", family="hurdle_gamma"), {"common": bn.Field(factors=1)}),
        (bn.Response("catch ~ x", family="hurdle_gamma", link="poisson"), {"common": bn.Field(shared=True)}),
        (bn.Response(["catch ~ 1", "phi ~ x"], family="tweedie"), {"common": bn.Field(factors=1, anisotropic=True)}),
        (bn.Response("catch ~ 1", family="tweedie"), {"common": bn.Field(factors=2, time="year", dynamics="ar1")}),
        (
            bn.Response("k ~ x", family="poisson"),
            {"common": bn.Field(shared=True, time="g", dynamics="iid"), "slope": bn.Field(factors=1, by="x")},
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*leave-one-out")
def test_every_kind_of_family_and_field_can_be_joined(table, tmp_path, response, fields):
    catch = np.where(table.k > 1, table.k * np.random.default_rng(0).gamma(8, 1 / 8, len(table)), 0)
    table = table.assign(catch=catch)
    bn.fit({"other": "b ~ 1", "fish": response}, table, fields=fields, **OPTIONS).save(tmp_path / "fit.nc")
    fit = bn.load(tmp_path / "fit.nc")
    predicted = fit["fish"].predict(table, scale="mean", progressbar=False)
    draws = fit.draws(table, 1000, **QUIET).sel(response="fish")
    assert np.median(np.abs(draws.mean("draw") - predicted["mean"]) / predicted.sd) < 0.15
    assert 0.7 < fit["fish"].residuals(**QUIET).std() < 1.4
    assert np.isfinite(fit["fish"].cross_validate(2, **QUIET).log_density).all()
    assert np.isfinite(fit.simulate(fields="new", random_seed=0)).all() and len(fit.correlations()) == 1


@pytest.mark.slow
def test_the_order_of_the_responses_changes_no_correlation(table):
    responses = {"a": "a ~ x", "b": "b ~ 1", "k": bn.Response("k ~ 1", family="poisson")}
    options = OPTIONS | {"fields": {"common": bn.Field(factors=2)}, "draws": 500}
    forward = bn.fit(responses, table, **options).correlations()
    backward = bn.fit(dict(reversed(responses.items())), table, **options).correlations()
    backward = backward.swaplevel().loc[forward.index]
    assert (np.abs(forward["mean"].to_numpy() - backward["mean"].to_numpy()) < 0.15 * forward.sd).all()
    assert list(np.sign(forward["mean"])) == [-1, 1, -1]


def test_joint_draws_on_a_raster(cokriging):
    _, fit = cokriging
    raster = xr.Dataset({"x": (("n", "e"), [[0.0, np.nan], [1.0, 2.0]])}, {"e": [0.2, 0.4], "n": [0.3, 0.5]})
    draws = fit.draws(raster, 3, scale="response", **QUIET)
    assert draws.dims == ("draw", "response", "n", "e") and int(draws.isnull().sum()) == 6


TWO = {"a": "a ~ x", "b": "b ~ 1"}
OWN_COVARIANCE = bn.Field(lambda: pm.HalfNormal("v") * pm.gp.cov.Matern12(2, 0.3))


@pytest.mark.parametrize(
    ("responses", "options", "message"),
    [
        (TWO, {"fields": {"f": bn.Field(factors=3)}}, "3 factors, which is more than its 2"),
        (TWO, {"fields": {"f": bn.Field(factors=2, responses=["a"])}}, "more than its 1"),
        (TWO, {"fields": {"f": bn.Field(responses=["c"])}}, r"names the responses \['c'\]"),
        (TWO, {"fields": {"a": bn.Field(shared=True)}}, "could belong to two parts"),
        ({"a": "a ~ x", "b": "b ~ x"}, {"shared": "x"}, r"shared covariates \['x'\] are collinear"),
        (TWO, {"shared": "offset(x)"}, "cannot hold an offset"),
        (TWO, {"method": "full"}, "several responses cannot"),
        (TWO, {"fields": {"f": bn.Field(factors=1)}, "priors": {"f_loadings": pm.Laplace.dist(0, 1)}}, "rotation"),
        (TWO | {"ghost": bn.Response("I(0 * k) ~ 1", family="poisson")}, {}, "'ghost'.*never seen"),
        (TWO | {"c": "nothing ~ 1"}, {}, "response 'c'.*nothing"),
        (TWO | {"c": bn.Response("k ~ 1", family="poison")}, {}, "response 'c'.*family must be"),
        (TWO, {"fields": {"f": OWN_COVARIANCE}}, "copy of the field 'f'"),
        ("k ~ 1", {"cov": pm.gp.cov.Matern12(2, pm.HalfNormal.dist()), "family": "hurdle_gamma"}, "copy of the field"),
        ({"a/b": "b ~ 1"}, {}, "names of responses"),
        ("b ~ 1", {"fields": {"f": bn.Field(factors=1)}}, "for several responses"),
        ("b ~ 1", {"shared": "x"}, "for several responses"),
    ],
)
def test_bad_input_names_its_cause(table, responses, options, message):
    with pytest.raises(ValueError, match=message):
        bn.fit(responses, table, **OPTIONS | options)


def test_a_shared_term_that_one_table_lacks_is_named(table):
    responses = {"b": "b ~ 1", "other": bn.Response("b ~ 1", table.drop(columns="x"))}
    with pytest.raises(ValueError, match=r"\['x'\], which the table of 'other' lacks"):
        bn.fit(responses, table, shared="x", **OPTIONS)


def test_tables_in_different_systems_are_refused_or_warned_of(table):
    geopandas = pytest.importorskip("geopandas")
    points = geopandas.GeoDataFrame(table, geometry=geopandas.points_from_xy(table.e, table.n), crs=4326)
    fields = {"f": bn.Field(shared=True)}
    with pytest.raises(ValueError, match="'a' and 'b' are in different CRSs, WGS 84 and"):
        bn.fit({"a": "b ~ 1", "b": bn.Response("b ~ 1", points.to_crs(3857))}, points, fields=fields)
    with pytest.warns(UserWarning, match="same unit and order"):
        bn.fit({"a": "b ~ 1", "b": bn.Response("b ~ 1", table.assign(e=table.e + 9))}, table, fields=fields, **OPTIONS)


def test_a_question_about_one_response_says_how_to_ask_it(mixed, table):
    for ask in (lambda: mixed.predict(table), lambda: mixed.aggregate(table), mixed.residuals):
        with pytest.raises(ValueError, match=r"fit\['a'\]"):
            ask()
    with pytest.raises(ValueError, match=r"fit\['a'\]"):
        bn.plot_residuals(mixed)
    with pytest.raises(KeyError, match="no response 'z'"):
        mixed["z"]
    with pytest.raises(ValueError, match="different tables"):
        mixed.simulate()
