"""One model, written in equivalent ways, has one posterior."""

import functools
import os
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_blocknngp as bn
from tests import cases, oracle

QUIET = {"random_seed": 1, "progressbar": False}
ENGINES = {
    "inla": lambda **options: bn.sample_inla(250, **QUIET, **options),
    "collapsed": lambda **options: bn.sample_collapsed(1000, tune=200, chains=1, **QUIET, **options),
    "full": lambda **options: bn.sample_full(1000, tune=200, chains=1, **QUIET, **options),
}
rng = np.random.default_rng(5)
SITES, NEW, INDEX = rng.random((50, 2)), rng.random((8, 2)), rng.permutation(np.arange(70) % 50)
X, GRAPH = np.column_stack([np.ones(50), rng.normal(size=50)]), bn.multiscale_graph(SITES)
TRUTH = X @ [3, 0.5] + oracle.simulate(rng, oracle.matern(SITES, nu=1.5, ls=0.5))
DATA = {"Normal": TRUTH[INDEX] + 0.1 * rng.normal(size=70), "Poisson": rng.poisson(np.exp(TRUTH[INDEX]))}


@functools.cache
def results(family, spelling, engine):
    """The fitted surface's and the predictions' means and sds, and each observation's leave-one-out density."""
    with pm.Model():
        sd, shape = pm.LogNormal("sd", 0, 0.4), pm.gp.cov.Matern32(2, pm.LogNormal("ls", -0.7, 0.3))
        beta = (
            pm.MvNormal("beta", np.zeros(2), 25 * np.eye(2))
            if spelling == "MvNormal"
            else pm.Normal("beta", 0, 5, shape=2)
        )
        scale = sd if spelling in ("scale outside", "field left out") else 1.0
        field = bn.BlockNNGP(
            "w", cov_func=(sd / scale) ** 2 * shape, graph=GRAPH, noncentered=spelling == "non-centred"
        )
        mean = X @ beta
        if spelling == "rate":  # the intercept, as a factor outside the link
            beta = [pm.math.log(rate := pm.LogNormal("rate", 0, 5, initval=20)), beta[1]]
            inner = pm.math.exp(X[:, 1] * beta[1] + field)
            mean = beta[0] + X[:, 1] * beta[1]
        eta = pm.Deterministic("eta", mean + scale * field)
        if family == "Normal":
            pm.Normal("y", eta[INDEX], 0.1, observed=DATA[family])
        else:
            means = {"index outside": lambda: pm.math.exp(eta)[INDEX], "rate": lambda: rate * inner[INDEX]}
            pm.Poisson("y", means.get(spelling, lambda: pm.math.exp(eta[INDEX]))(), observed=DATA[family])
        idata = ENGINES[engine]()
        surface = idata.posterior["eta"].to_numpy().reshape(-1, 50)
        if spelling == "field left out":
            idata = ENGINES[engine](var_names=["sd", "ls", "beta"])
        if family == "Normal" or scale == 1.0:
            new = bn.predict(idata, NEW, mu=beta[0], pred_noise=family == "Normal", progressbar=False)
            new = new["mean"].values, new["sd"].values
        else:
            new = None
        loo = bn.lpml(bn.compute_log_likelihood(idata, progressbar=False)).pointwise.values
    return (surface.mean(axis=0), surface.std(axis=0)), new, loo


@pytest.mark.parametrize(
    ("family", "spelling", "engine"),
    [
        *(("Normal", each, "inla") for each in ("non-centred", "scale outside", "MvNormal", "field left out")),
        *(("Poisson", each, "inla") for each in ("scale outside", "MvNormal")),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                *(
                    ("Normal", each, engine)
                    for each in ("plain", "non-centred", "scale outside", "MvNormal")
                    for engine in ("collapsed", "full")
                ),
                *(("Poisson", each, "inla") for each in ("index outside", "rate")),
                *(("Poisson", each, "collapsed") for each in ("scale outside", "index outside")),
            ]
        ),
    ],
)
def test_equivalent_models_agree(family, spelling, engine, monkeypatch):
    monkeypatch.setattr(
        "pymc_blocknngp.inference.engines.inla.CONDITIONALS_BUDGET", 0
    )  # as few factorisations as the largest data get
    expected, found, effective = results(family, "plain", "inla"), results(family, spelling, engine), 300
    for (mean, sd), other in zip(expected[:2], found[:2], strict=True):
        if other is not None:
            assert np.abs((other[0] - mean) / sd).max() < 4 / np.sqrt(effective)
            assert np.abs(other[1] / sd - 1).max() < 4 / np.sqrt(2 * effective)
    assert np.abs(found[2] - expected[2]).max() < 0.2


@pytest.mark.parametrize("term", ["StudentT slope", "scaled effects", "curved"])
def test_the_response_forms_coefficients_follow_their_own_hyperparameters(term, monkeypatch):
    """Given a draw's hyperparameter, the coefficients' posterior is known, so their distance from it is χ²."""
    monkeypatch.setattr("pymc_blocknngp.inference.engines.inla.CONDITIONALS_BUDGET", 0)
    x, y, groups = X[:, 1] + 5, TRUTH, np.eye(3)[np.arange(50) % 3]
    parts = {
        "StudentT slope": lambda h: (h * x, X[:, :1]),
        "scaled effects": lambda h: (0 * x, h * groups),
        "curved": lambda h: (0 * x, x[:, None] ** h),
    }[term]
    with pm.Model():
        offset, design = parts(pm.StudentT("h", nu=5, mu=1, sigma=0.3))
        mean = offset + design @ pm.Normal("beta", 0, 3, shape=parts(1.0)[1].shape[1])
        bn.BlockNNGP("y", mean, cov_func=0.01 * pm.gp.cov.Matern12(2, 0.1), graph=GRAPH, nugget=0.5, observed=y)
        found = bn.sample_inla(100, **QUIET).posterior
    precision, scores = oracle.precision(GRAPH, 0.01 * oracle.matern(SITES, ls=0.1) + 0.5 * np.eye(50)), []
    for h, beta in zip(found["h"].values.ravel(), found["beta"].values.reshape(400, -1), strict=True):
        offset, design = parts(h)
        total = design.T @ precision @ design + np.eye(len(beta)) / 9
        scores.append(
            np.linalg.cholesky(total).T @ (beta - np.linalg.solve(total, design.T @ precision @ (y - offset)))
        )
    assert np.mean(np.square(scores)) == pytest.approx(1, abs=4 * np.sqrt(2 / 200))


def test_a_multiplier_is_never_dropped_in_silence():
    with pm.Model():
        w = bn.BlockNNGP("w", cov_func=pm.gp.cov.Matern12(2, 0.3), graph=GRAPH)
        pm.Normal("y", X[:, 1] * w, 0.3, observed=TRUTH)
        idata = cases.posterior(w=[TRUTH])
        with pytest.warns(UserWarning, match="multiplies 'w'"):
            np.testing.assert_allclose(bn.predict(idata, SITES, progressbar=False)["mean"], TRUTH, atol=1e-4)
        with pytest.raises(ValueError, match=r"multiplier of 'w'.*differs from row to row"):
            bn.predict(idata, NEW, pred_noise=True)


@pytest.mark.parametrize(("family", "cdf"), [(pm.OrderedLogistic, special.expit), (pm.OrderedProbit, special.ndtr)])
def test_ordered_categories(family, cdf):
    """Sites so far apart that the likelihood of the cutpoints is a product of one-dimensional Laplace integrals."""
    y, cuts, w = np.array([0, 1, 2, 1]), np.array([-np.inf, -1, 0.5, np.inf]), np.linspace(-3, 3, 6001)[:, None]
    with pm.Model():
        field = bn.BlockNNGP("w", cov_func=pm.gp.cov.Matern12(1, 1e-3), graph=bn.multiscale_graph(np.arange(4)))
        family("y", eta=field, cutpoints=pm.Normal("cuts", shape=2), observed=y, compute_p=False)
        small = bn.collapse()
    logs = np.log(cdf(cuts[y + 1] - w) - cdf(cuts[y] - w)) - w**2 / 2
    top = logs.argmax(axis=0), np.arange(4)
    expected = (logs[top] - 0.5 * np.log(-np.gradient(np.gradient(logs, 1e-3, axis=0), 1e-3, axis=0)[top])).sum()
    found = cases.quickly(small.value_vars, small.logp(small.potentials))(cuts[1:3])
    assert found == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("family", "level", "value"), [("poisson", "a", 0), ("poisson", "c", 0), ("bernoulli", "b", 1)]
)
def test_a_level_that_the_data_bound_on_one_side_is_named(family, level, value):
    table = pd.DataFrame({"e": SITES[INDEX, 0], "n": SITES[INDEX, 1], "soil": np.resize(list("abc"), 70)})
    table["y"] = np.arange(70) % 2
    with warnings.catch_warnings(action="error", category=UserWarning):
        cases.fit("y ~ soil", table, family=family, draws=10)
    with pytest.warns(UserWarning, match=f"one side only.*where soil = '{level}'\\."):
        cases.fit("y ~ soil", table.assign(y=table.y.mask(table.soil == level, value)), family=family, draws=10)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_counts_beyond_32_bits(family):
    counts = stats.poisson.rvs(1e9 * np.exp(TRUTH - 3 + 2 * X[:, 1]), random_state=1)
    table = pd.DataFrame({"e": SITES[:, 0], "n": SITES[:, 1], "x": X[:, 1], "y": counts})
    slope = cases.fit("y ~ x", table, family=family, random_seed=np.random.RandomState(1)).summary().loc["beta[x]"]
    assert counts.max() > 2**32 and abs(slope["mean"] - 2.5) < 3.5 * slope["sd"] < 0.3


SINGLE = """
import numpy as np, pymc as pm, pymc_blocknngp as bn
rng = np.random.default_rng(0)
d = {"e": rng.random(60), "n": rng.random(60), "c": rng.poisson(50_000, 60)}
found = bn.fit("c ~ 1", d, sites=["e", "n"], family="poisson", draws=20, random_seed=0).predict(d)["mean"]
assert np.abs(found / 50_000 - 1).max() < 0.02
with pm.Model():
    w = bn.BlockNNGP("w", cov_func=pm.gp.cov.Matern12(1, pm.Gamma("ls", 9, 9)), graph=bn.multiscale_graph(d["e"]))
    mean = pm.Normal("b", 0, 10) * d["n"].astype("float32") + w
    pm.Normal("y", mean, pm.HalfNormal("sd"), observed=3 * d["n"] + 0.1 * rng.normal(size=60))
    assert abs(bn.sample_inla(20, random_seed=0).posterior["b"].mean() - 3) < 0.3
"""


@pytest.mark.slow
def test_pytensor_may_default_to_float32():
    settings = {"PYTENSOR_FLAGS": os.environ.get("PYTENSOR_FLAGS", "") + ",floatX=float32"}
    done = subprocess.run([sys.executable, "-c", SINGLE], env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
