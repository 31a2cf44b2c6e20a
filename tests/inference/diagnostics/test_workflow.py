"""PyMC's and ArviZ's own checks do not mislead."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import special

import pymc_blocknngp as bn
from pymc_blocknngp.adapters.bridge.compat import new_trace
from pymc_blocknngp.inference.diagnostics import cavity, pointwise
from tests import oracle
from tests.cases import fit, posterior

QUIET = {"random_seed": 0, "progressbar": False}
SITES = np.random.default_rng(0).random((30, 2))
COVARIANCE = oracle.matern(SITES, ls=0.3)
Y = oracle.simulate(np.random.default_rng(1), COVARIANCE + 0.1 * np.eye(30))


def model_in(form):
    with pm.Model() as model:
        options = {"cov_func": pm.gp.cov.Matern32(2, 0.3), "graph": bn.multiscale_graph(SITES)}
        noise = pm.HalfNormal("noise")
        if form == "response":
            bn.BlockNNGP("y", nugget=noise**2, observed=Y, **options)
        else:
            pm.Normal("y", bn.BlockNNGP("w", noncentered=form == "noncentered", **options), noise, observed=Y)
        pm.Poisson("other", 10 * noise, observed=[3, 4])
    return model


@pytest.mark.parametrize("form", ["latent", "noncentered"])
def test_a_predictive_check_warns_if_the_trace_lacks_the_field(form):
    options = {"model": model_in(form), "compile_kwargs": {"mode": "FAST_COMPILE"}, **QUIET}
    with pytest.warns(UserWarning, match="no draws of the field 'w'.* from its prior"):
        pm.sample_posterior_predictive(posterior(noise=[0.3]), **options)
    with warnings.catch_warnings(action="error", category=UserWarning):
        pm.sample_posterior_predictive(posterior(noise=[0.3], w=[Y], w_white=[Y]), **options)


@pytest.mark.parametrize("form", ["response", "latent"])
def test_replicates_follow_each_rows_distribution_given_the_others(form):
    idata = new_trace({"posterior": posterior(noise=np.full(1500, 0.3))})
    found = bn.compute_log_likelihood(idata, model=model_in(form), replicates=True, progressbar=False)
    replicates = found.posterior_predictive["y"].values[0]
    precision = np.linalg.inv(pm.gp.cov.Matern32(2, 0.3)(SITES).eval(mode="FAST_COMPILE") + 0.09 * np.eye(30))
    sds = np.diag(precision) ** -0.5
    assert np.abs((replicates.mean(axis=0) - Y + sds**2 * (precision @ Y)) / sds).max() < 0.1
    np.testing.assert_allclose(replicates.std(axis=0), sds, rtol=0.08)
    assert found.posterior_predictive["other"].mean() == pytest.approx(3, abs=0.15)


@pytest.mark.slow
def test_replicates_of_counts_have_the_leave_one_out_means(survey):
    result = fit("y ~ x", survey.assign(y=np.round(np.exp(survey.w + 1))), family="poisson", draws=250)
    found = bn.compute_log_likelihood(result.idata, model=result.model, replicates=True, progressbar=False)
    means = found.posterior_predictive["y"].mean(("chain", "draw"))
    assert np.median(np.abs(np.log(means / result._left_out(False).expected()))) < 0.04


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.slow
def test_the_trend_brings_shared_factorisations_closer_to_each_draws_own_values(survey, monkeypatch, family):
    table = survey if family == "gaussian" else survey.assign(y=np.round(np.exp(survey.w + 1)))
    result = fit("y ~ x", table, family=family, draws=60)

    def values(budget):
        monkeypatch.setattr("pymc_blocknngp.inference.diagnostics.cavity.LEAVE_ONE_OUT_BUDGET", budget)
        monkeypatch.setattr("pymc_blocknngp.inference.diagnostics.pointwise.LEAVE_ONE_OUT_BUDGET", budget)
        idata = bn.compute_log_likelihood(result.idata, model=result.model, progressbar=False)
        return idata.log_likelihood["y"].values.reshape(240, -1)

    exact, shared = values(100.0), values(0.0)
    assert np.quantile(az.loo(result.idata, pointwise=True).pareto_k, 0.9) < 0.5
    for module in (cavity, pointwise):
        monkeypatch.setattr(module, "add_trend", lambda *arguments: None)
    assert np.mean((shared - exact) ** 2) < 0.6 * np.mean((values(0.0) - exact) ** 2)


def test_a_column_that_is_no_distance_gets_a_warning():
    sites = np.random.default_rng(0).random((150, 2))
    stacked = np.column_stack([np.repeat([0, 1], 150), np.tile(sites, (2, 1))])
    cov = pm.gp.cov.Matern12(3, 0.1, active_dims=[1, 2]) * pm.gp.cov.Coregion(3, B=np.eye(2) + 1, active_dims=[0])
    with pytest.warns(UserWarning, match=r"column\(s\) \[0\].*Coregion.*scale="):
        bn.BlockNNGP.dist(cov_func=cov, graph=bn.multiscale_graph(stacked))
    with warnings.catch_warnings(action="error", category=UserWarning):
        bn.BlockNNGP.dist(cov_func=cov, graph=bn.multiscale_graph(stacked, scale=[1e9, 1, 1]))


def test_fewer_draws_lower_the_pareto_threshold():
    def trace(draws):
        values = 0.62 * np.log((np.arange(draws) + 0.5) / draws)[None, :, None] * [1, 0.1]
        return new_trace({"log_likelihood": xr.Dataset({"y": (("chain", "draw", "row"), values)})})

    with pytest.warns(UserWarning, match="1 observation.* above 0.5,"):
        bn.lpml(trace(100))
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert 0.55 < bn.lpml(trace(4000)).pareto_k[0] < 0.7


def test_compare_warns_only_where_a_mass_meets_a_density(survey):
    table = survey.assign(y=np.maximum(survey.w, 0))
    fits = {name: fit("y ~ 1", table, family=name, fields={}) for name in ("tweedie", "hurdle_lognormal", "gaussian")}
    with pytest.warns(UserWarning, match="'tweedie' and 'gaussian', one gives probabilities") as said:
        bn.compare(fits, progressbar=False)
    assert sum("probabilities" in str(each.message) for each in said) == 1


def test_compare_takes_rows_whose_likelihood_is_constant(rng):
    table = pd.DataFrame({"x": rng.normal(size=60), "trials": np.arange(60) % 6})
    table["y"] = rng.binomial(table.trials, special.expit(2 * table.x))
    options = {"family": "binomial", "trials": "trials", "fields": {}, "sites": None}
    found = bn.compare({text: fit(text, table, **options) for text in ("y ~ 1", "y ~ x")}, progressbar=False)
    assert list(found.index) == ["y ~ x", "y ~ 1"]
