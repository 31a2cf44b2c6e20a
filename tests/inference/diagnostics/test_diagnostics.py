import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import integrate, special, stats

import pymc_blocknngp as bn
from pymc_blocknngp.adapters.bridge.compat import PYMC6, new_trace
from tests import cases, oracle

QUIET = {"random_seed": 1, "progressbar": False}


def elpd(loo):
    return loo.elpd if PYMC6 else loo.elpd_loo


def pointwise(model, kind="loo", **draws):
    idata = new_trace({"posterior": cases.posterior(**draws)})
    assert bn.compute_log_likelihood(idata, kind=kind, model=model, progressbar=False) is idata
    return idata.log_likelihood["y"].to_numpy()[0]


@pytest.mark.parametrize("form", ["response", "latent"])
def test_gaussian_forms_equal_brute_force(form, rng):
    graph = bn.multiscale_graph(rng.random((40, 2)), block_size=5, n_neighbors=6)
    index = np.arange(40) if form == "response" else rng.integers(40, size=50)
    x, y, noise = *rng.normal(size=(2, len(index))), rng.uniform(0.1, 0.5, len(index))
    with pm.Model() as model:
        cov, mu = pm.gp.cov.Matern12(2, pm.HalfNormal("ls")), pm.Normal("beta") * x
        if form == "response":
            bn.BlockNNGP("y", mu, cov_func=cov, graph=graph, nugget=noise, observed=y)
        else:
            w = bn.BlockNNGP("w", cov_func=cov, graph=graph)
            pm.Normal("y", mu + w[index], np.sqrt(noise), observed=y)
        bn.conditional("new", "y" if form == "response" else "w", [[0.5, 0.5]])
    draws = {"ls": [0.3, 0.3, 0.7], "beta": [0.5, -1.0, 2.0]}
    for found, ls, beta in zip(pointwise(model, **draws), *draws.values(), strict=True):
        dense, residual = oracle.matern(graph.sites, ls=ls), y - beta * x
        if form == "response":
            covariance = oracle.implied_covariance(graph, dense + np.diag(noise))
        else:
            covariance = oracle.implied_covariance(graph, dense)[np.ix_(index, index)] + np.diag(noise)
        for i in range(len(y)):
            order = np.append(np.delete(np.arange(len(y)), i), i)
            mean, variance = oracle.krige(covariance[np.ix_(order, order)], residual[order[:-1]])
            assert found[i] == pytest.approx(stats.norm.logpdf(residual[i], mean[0], variance[0, 0] ** 0.5), abs=1e-8)


@pytest.mark.parametrize("family", ["Poisson", "Bernoulli"])
@pytest.mark.slow
def test_other_likelihoods_are_close_to_brute_force(family, rng):
    sites = rng.random((14, 2))
    covariance = oracle.matern(sites, ls=0.4)
    eta = 0.3 + oracle.simulate(rng, covariance)
    y = rng.poisson(np.exp(eta)) if family == "Poisson" else rng.binomial(1, special.expit(eta))
    with pm.Model() as model:
        eta = pm.Normal("beta") + bn.BlockNNGP(
            "w", cov_func=pm.gp.cov.Matern12(2, 0.4), graph=bn.multiscale_graph(sites)
        )
        pm.Poisson("y", pm.math.exp(eta), observed=y) if family == "Poisson" else pm.Bernoulli(
            "y", logit_p=eta, observed=y
        )
    fields = 0.3 + stats.qmc.MultivariateNormalQMC(np.zeros(14), covariance, rng=rng).random(2**21)
    terms = y * fields - (np.exp(fields) + special.gammaln(y + 1) if family == "Poisson" else np.logaddexp(0, fields))
    expected = special.logsumexp(terms.sum(axis=1)) - special.logsumexp(
        terms.sum(axis=1, keepdims=True) - terms, axis=0
    )
    errors = pointwise(model, beta=[0.3])[0] - expected
    print(f"largest error {np.abs(errors).max():.4f}")
    assert np.abs(errors).max() < 0.05  # the error that docs/checking.md states

    given = pointwise(model, "field", beta=[0.3], w=fields[:1] - 0.3)
    np.testing.assert_allclose(given, terms[:1])


def test_criteria_against_their_definitions(rng):
    values = stats.norm.logpdf(rng.normal(size=(5, 6)), 0.3 * rng.normal(size=(2, 2000, 1, 1)))
    values[..., 0, 0] = -1
    idata = new_trace({"log_likelihood": cases.posterior(y=values.reshape(4000, 5, 6))})
    lpml, waic, flat = bn.lpml(idata), bn.waic(idata), values.reshape(4000, 30)
    np.testing.assert_allclose(lpml.cpo.values.ravel(), stats.hmean(np.exp(flat)), rtol=0.01)
    terms = np.log(np.exp(flat).mean(axis=0)) - flat.var(axis=0)
    np.testing.assert_allclose(
        [waic.value, waic.se, waic.p_waic], [terms.sum(), 30**0.5 * terms.std(), flat.var(axis=0).sum()]
    )
    assert lpml.value == pytest.approx(float(lpml.pointwise.sum())) and waic.deviance == -2 * waic.value


@pytest.mark.parametrize("criterion", [bn.lpml, bn.waic])
def test_a_joint_or_absent_log_likelihood_is_refused(criterion):
    for name in ("log_likelihood", "posterior"):
        with pytest.raises(ValueError, match="compute_log_likelihood"):
            criterion(new_trace({name: cases.posterior(y=np.ones(50))}))


def test_scores():
    prediction = pd.DataFrame({"mean": [0.0, 1], "sd": [1.0, 2], "lower": [-1.0, -2], "upper": [1.0, 3]})
    found = bn.scores([0.5, 5], prediction, prob=0.8)

    def crps(y, mean, sd):
        return integrate.quad(lambda x: (stats.norm.cdf(x, mean, sd) - (x > y)) ** 2, -30, 30, points=[y])[0]

    np.testing.assert_allclose(
        found, [np.sqrt(8.125), 2.25, (crps(0.5, 0, 1) + crps(5, 1, 2)) / 2, (2 + 5 + 20) / 2, 0.5]
    )
    with pytest.raises(ValueError, match="row 1"):
        bn.scores([0, np.nan], prediction)


def test_a_fits_criteria_agree_with_arviz():
    table = cases.simulation("sim1")[0][:300]
    fit = cases.fit("y ~ x", table, sites=["east", "north"])
    loo = elpd(az.loo(bn.compute_log_likelihood(fit.idata, model=fit.model, progressbar=False)))
    np.testing.assert_allclose([fit.lpml(progressbar=False).value, fit.waic(progressbar=False).value], loo, atol=0.3)
    latent = cases.fit(
        "y ~ x", table, sites=["east", "north"], graph=bn.multiscale_graph(cases.coordinates(table)[::-1])
    )
    papers = [each.waic(kind="field", progressbar=False) for each in (fit, latent)]
    assert papers[0].value == pytest.approx(papers[1].value, abs=0.1 * papers[0].p_waic) and papers[0].p_waic > 50


@pytest.mark.slow
def test_model_comparison_on_the_reference_simulation():
    table, traces, scores = cases.simulation("sim1")[0], {}, {}
    for name, form, sample in [
        ("INLA, response", "response", lambda: bn.sample_inla(250, **QUIET)),
        ("INLA, latent", "latent", lambda: bn.sample_inla(250, var_names=["beta", "sigma2", "tau2", "phi"], **QUIET)),
        ("collapsed", "response", lambda: bn.sample_collapsed(500, tune=200, chains=2, **QUIET)),
        ("full", "latent", lambda: bn.sample_full(500, tune=200, chains=2, **QUIET)),
    ]:
        with cases.paper_model(table, form):
            traces[name] = idata = bn.compute_log_likelihood(sample(), progressbar=False)
        loo = az.loo(idata, pointwise=True)
        scores[name] = elpd(loo)
        assert loo.pareto_k.max() < 0.7, name
        others = [bn.lpml(idata).value, bn.waic(idata).value, scores["INLA, response"]]
        np.testing.assert_allclose(others, scores[name], atol=2, err_msg=name)
    with pm.Model(coords={"site": range(2000)}):
        pm.Normal(
            "y",
            pm.Flat("a") + pm.Flat("b") * table.x.values,
            pm.HalfNormal("sd", 2),
            observed=table.y.values,
            dims="site",
        )
        plain = bn.compute_log_likelihood(
            pm.sample(500, tune=300, chains=2, nuts_sampler="nutpie", **QUIET), progressbar=False
        )
    assert list(az.compare({"plain": plain, "spatial": traces["INLA, response"]}).index) == ["spatial", "plain"]


def test_the_intervals_of_draws_have_the_given_probability():
    draws = xr.DataArray(np.tile(np.linspace(0, 1, 1001)[:, None], 100), dims=("draw", "row"))
    assert bn.scores(np.linspace(0.005, 0.995, 100), draws, prob=0.5)["coverage"] == pytest.approx(0.5)
