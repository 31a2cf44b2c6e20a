"""Several fields, many hyperparameters and several modes, from sampling to prediction and checking."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_blocknngp as bn
from pymc_blocknngp.adapters.bridge.compat import new_trace
from tests import cases, oracle

QUIET = {"random_seed": 1, "progressbar": False}
rng = np.random.default_rng(3)
SITES, X, GROUP = rng.random((36, 2)), 1 + rng.normal(size=36), np.arange(30) % 5
GRAPH, NEW, X_NEW = bn.multiscale_graph(SITES[:30]), SITES[30:], X[30:]
W, V = oracle.matern(SITES, ls=0.3), oracle.matern(SITES, nu=1.5, ls=0.6)
Y, Z = (oracle.simulate(rng, W + np.outer(X, X) * V) + 0.3 * rng.normal(size=36))[:30], rng.normal(size=30)
EFFECTS = (GROUP[:, None] == GROUP) - 0.2


def model(form="latent"):
    """A varying coefficient with an unknown sd, effects that sum to zero, and a second outcome of the slope's field."""
    with pm.Model() as built:
        v = bn.BlockNNGP("v", cov_func=pm.gp.cov.Matern32(2, 0.6), graph=GRAPH, noncentered=form == "noncentered")
        slope = pm.Deterministic("slope", 0.5 + pm.LogNormal("sd", 0, 0.5) * v)
        mean, cov = slope * X[:30] + pm.ZeroSumNormal("effect", shape=5)[GROUP], pm.gp.cov.Matern12(2, 0.3)
        if form == "response":
            bn.BlockNNGP("w", mean, cov_func=cov, graph=GRAPH, nugget=0.09, observed=Y)
        else:
            pm.Normal("y", mean + bn.BlockNNGP("w", cov_func=cov, graph=GRAPH), 0.3, observed=Y)
        pm.Normal("z", v, 2.0, observed=Z)
    return built


def data_covariance(sd, effects=EFFECTS):
    x, v = sd * X[:30], V[:30, :30]
    first = W[:30, :30] + np.outer(x, x) * v + effects + 0.09 * np.eye(30)
    return np.block([[first, x[:, None] * v], [v * x, v + 4 * np.eye(30)]])


def exact(of_w, of_slope):
    """The posterior mean and sd of of_w · w + of_slope · sd · v at the new sites, by quadrature over sd."""
    grid, logs, means, squares, data = np.linspace(-2.5, 2.5, 80), [], [], [], np.append(Y - 0.5 * X[:30], Z)
    for sd in np.exp(grid):
        scale, total = sd * of_slope * np.ones((6, 1)), data_covariance(sd)
        cross = np.hstack([of_w * W[30:, :30] + scale * V[30:, :30] * sd * X[:30], scale * V[30:, :30]])
        own = of_w**2 * W[30:, 30:] + scale * V[30:, 30:] * scale.T
        mean, covariance = oracle.krige(np.block([[total, cross.T], [cross, own]]), data)
        logs.append(stats.multivariate_normal(cov=total).logpdf(data) + stats.norm.logpdf(np.log(sd), 0, 0.5))
        means.append(mean), squares.append(mean**2 + np.diag(covariance))
    mean = special.softmax(logs) @ means
    return mean, np.sqrt(special.softmax(logs) @ squares - mean**2)


def assert_close(mean, sd, expected, effective=500):
    assert np.abs((mean - expected[0]) / expected[1]).max() < 4 / np.sqrt(effective)
    assert np.abs(sd / expected[1] - 1).max() < 4 / np.sqrt(2 * effective)


@pytest.mark.parametrize(
    ("form", "sample"),
    [
        ("latent", lambda: bn.sample_inla(300, **QUIET)),
        ("latent", lambda: bn.sample_inla(300, var_names=["sd", "effect", "w"], **QUIET)),
        ("latent", lambda: bn.sample_inla(300, var_names=["sd"], **QUIET)),
        ("response", lambda: bn.sample_inla(300, **QUIET)),
        ("response", lambda: bn.sample_inla(300, var_names=["sd", "effect"], **QUIET)),
        ("noncentered", lambda: bn.sample_full(1000, tune=100, chains=1, **QUIET)),
        ("latent", lambda: bn.sample_collapsed(1000, tune=100, chains=1, **QUIET)),
    ],
    ids=["inla", "one field left out", "all left out", "response", "response, left out", "full", "collapsed"],
)
@pytest.mark.slow
def test_sums_of_fields_keep_their_posterior_correlation(form, sample):
    with model(form) as built:
        idata = sample()
        total = bn.predict(idata, NEW, field={"w": 1, "v": built["sd"] * X_NEW}, progressbar=False)
        slope = bn.predict(idata, NEW, field="slope", progressbar=False)
    assert_close(total["mean"].values, total["sd"].values, exact(1, X_NEW[:, None]))
    assert_close(slope["mean"].values - 0.5, slope["sd"].values, exact(0, 1))
    assert "effect" not in idata.posterior or abs(idata.posterior["effect"].sum("effect_dim_0")).max() < 1e-9


def test_an_expression_and_conditional_name_the_same_sum():
    with model() as built:
        idata, (sd, v, w) = bn.sample_inla(300, **QUIET), (built[name] for name in ("sd", "v", "w"))
        found = bn.predict(idata, NEW, field=w - 2 * sd * v, progressbar=False)
        pm.Deterministic("new", bn.conditional("w_new", w, NEW) - 2 * sd * bn.conditional("v_new", v, NEW))
        new = pm.sample_posterior_predictive(idata, var_names=["new"], **QUIET).posterior_predictive["new"]
        for field, message in [(w * v, "nor a sum"), (w + X[:30] * v, "'v' differs"), (w + X[:30], "give it anew")]:
            with pytest.raises(ValueError, match=message):
                bn.predict(idata, NEW, field=field)
        with pytest.warns(UserWarning, match=r"also holds \['v'\]"):
            bn.predict(idata, NEW, field="w", pred_noise=True, progressbar=False)
    assert_close(found["mean"].values, found["sd"].values, exact(1, -2))
    assert_close(new.mean(("chain", "draw")).values, new.std(("chain", "draw")).values, exact(1, -2))


def test_leaving_one_out_of_two_likelihoods_equals_brute_force():
    effect = np.array([0.5, -1, 0.2, 0.3, 0])
    idata = new_trace({"posterior": cases.posterior(sd=[0.7], effect=[effect])})
    found = bn.compute_log_likelihood(idata, model=model(), progressbar=False).log_likelihood
    precision, data = np.linalg.inv(data_covariance(0.7, 0)), np.append(Y - 0.5 * X[:30] - effect[GROUP], Z)
    expected = stats.norm.logpdf(precision @ data / np.diag(precision), 0, np.diag(precision) ** -0.5)
    np.testing.assert_allclose(np.append(found["y"], found["z"]), expected, atol=1e-8)


def test_both_signs_of_a_loading_get_their_share():
    y, grid = 2 * oracle.simulate(np.random.default_rng(0), W)[:30], np.linspace(-6, 6, 600)
    with pm.Model():
        w = bn.BlockNNGP("w", cov_func=pm.gp.cov.Matern12(2, 0.3), graph=GRAPH)
        pm.Normal("y", pm.Deterministic("mu", pm.Normal("loading", 0.3, 1) * w), 0.3, observed=y)
        found = bn.sample_inla(500, **QUIET).posterior
    logs = [stats.multivariate_normal(cov=each**2 * W[:30, :30] + 0.09 * np.eye(30)).logpdf(y) for each in grid]
    logs += stats.norm.logpdf(grid, 0.3)
    assert float((found["loading"] < 0).mean()) == pytest.approx(special.softmax(logs)[grid < 0].sum(), abs=0.01)
    assert found.attrs["log_marginal_likelihood"] == pytest.approx(
        special.logsumexp(logs, b=grid[1] - grid[0]), abs=0.02
    )
    assert found["mu"].std(("chain", "draw")).max() < 0.33


@pytest.mark.parametrize("count", [7, pytest.param(39, marks=pytest.mark.slow)])
def test_many_hyperparameters_move_the_scale_that_they_share(count):
    """The slopes are all but Normal, so the answer is known. At the mode, the variance is 1 − count/n too small."""
    rng, n = np.random.default_rng(count), 150
    graph, x = bn.multiscale_graph(rng.random((n, 2))), rng.normal(size=(n, count))
    shape = oracle.implied_covariance(graph, oracle.matern(graph.sites, ls=0.2) + 0.5 * np.eye(n))
    y, grid = x @ rng.normal(size=count) + oracle.simulate(rng, shape), np.linspace(-1.5, 1.5, 200)
    with pm.Model():
        variance, beta = pm.LogNormal("variance"), pm.StudentT("beta", nu=1e6, shape=count)
        cov = variance * pm.gp.cov.Matern12(2, 0.2)
        bn.BlockNNGP("y", x @ beta, cov_func=cov, graph=graph, nugget=variance / 2, observed=y)
        found = bn.sample_inla(**QUIET).posterior
    logs = stats.norm.logpdf(grid) + [
        stats.multivariate_normal(cov=np.exp(e) * shape + x @ x.T).logpdf(y) for e in grid
    ]
    mean = special.softmax(logs) @ grid
    expected, draws = (mean, np.sqrt(special.softmax(logs) @ grid**2 - mean**2)), np.log(found["variance"].values)
    assert_close(draws.mean(), draws.std(), expected, 1000)
    covariance = np.linalg.inv(x.T @ np.linalg.solve(np.exp(mean) * shape, x) + np.eye(count))
    expected = covariance @ x.T @ np.linalg.solve(np.exp(mean) * shape, y), np.sqrt(np.diag(covariance))
    assert_close(found["beta"].mean(("chain", "draw")).values, found["beta"].std(("chain", "draw")).values, expected)
    assert found.attrs["density_evaluations"] < 160 + 10 * count  # 128 of them are for the draws
