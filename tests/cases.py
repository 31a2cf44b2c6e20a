"""Data, models and traces that several test files use."""

import importlib.util
import json
import os
import pickle
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr

import pymc_blocknngp as bn
from tests import oracle

REFERENCE = Path(__file__).parent / "reference"
_NO_CHOLMOD = importlib.util.find_spec("sksparse") is None and "BLOCKNNGP_CHOLMOD" not in os.environ
BACKENDS = ["builtin", pytest.param("cholmod", marks=pytest.mark.skipif(_NO_CHOLMOD, reason="needs scikit-sparse"))]


def reference(name):
    return json.loads((REFERENCE / f"{name}.json").read_text())


def simulation(name):
    """The fitting rows and the hold-out rows."""
    table = pd.read_csv(REFERENCE / f"{name}.csv")
    return table[table.holdout == 0], table[table.holdout == 1]


def coordinates(table):
    return table[["east", "north"]].to_numpy()


def real_data(name):
    if "BLOCKNNGP_DATA" not in os.environ:
        pytest.skip("set BLOCKNNGP_DATA to test on real data")
    return pd.read_csv(Path(os.environ["BLOCKNNGP_DATA"]) / name)


def paper_model(table, form, graph=None):
    """The paper's model and priors, in the "response", "latent" or "noncentered" form."""
    graph = graph or bn.multiscale_graph(coordinates(table))
    with pm.Model(coords={"coef": ["intercept", "x"], "site": np.arange(len(table))}) as model:
        beta = pm.Flat("beta", dims="coef")
        sigma2, tau2 = pm.InverseGamma("sigma2", 2, 1), pm.InverseGamma("tau2", 2, 1)
        cov = sigma2 * pm.gp.cov.Matern12(2, ls_inv=pm.Uniform("phi", 1, 30))
        mu = beta[0] + beta[1] * pm.Data("x", table.x.to_numpy(), dims="site")
        if form == "response":
            bn.BlockNNGP("y", mu=mu, cov_func=cov, graph=graph, nugget=tau2, observed=table.y, dims="site")
        else:
            w = bn.BlockNNGP("w", cov_func=cov, graph=graph, noncentered=form == "noncentered", dims="site")
            pm.Normal("y", mu + w, pm.math.sqrt(tau2), observed=table.y.to_numpy(), dims="site")
    return model


def paper_draws(idata):
    """Each scalar parameter's draws, (chain, draw), under the reference's names."""
    draws = {name: idata.posterior[name].to_numpy() for name in ("phi", "sigma2", "tau2")}
    return draws | {f"beta{i}": idata.posterior["beta"].to_numpy()[..., i] for i in range(2)}


def assert_matches_reference(idata, name):
    """Means within four Monte Carlo standard errors plus 0.05 posterior sd, and chains that agree."""
    expected = reference(f"{name}_posterior")
    for parameter, draws in paper_draws(idata).items():
        dataset = xr.Dataset({"v": (("chain", "draw"), draws)})
        allowed = 4 * float(az.mcse(dataset)["v"]) + 0.05 * expected[parameter]["sd"]
        assert abs(draws.mean() - expected[parameter]["mean"]) < allowed, parameter
        assert float(az.rhat(dataset)["v"]) < 1.02, parameter


def posterior(**draws):
    """A posterior of one chain, from arrays whose first axis is the draw."""
    variables = {}
    for name, values in draws.items():
        values = np.asarray(values, float)[None]
        variables[name] = (("chain", "draw", *(f"{name}_dim_{i}" for i in range(values.ndim - 2))), values)
    return xr.Dataset(variables, coords={"chain": [0], "draw": np.arange(values.shape[1])})


def quickly(inputs, outputs):
    """A PyTensor function that needs no compiling."""
    return pytensor.function(inputs, outputs, mode="FAST_COMPILE", on_unused_input="ignore")


def authors_cases():
    """The data, graph, covariance and expected values of each case from the paper's authors' code."""
    table, _ = simulation("sim1")
    for case in reference("authors_densities"):
        side = case["cells_per_side"]
        labels = np.floor(table.north * side) * side + np.floor(table.east * side)
        blocks = [np.flatnonzero(labels == k) for k in range(side**2)]
        parents = [[row for k in each for row in blocks[k]] for each in case["parent_blocks"]]
        graph = bn.BlockGraph(coordinates(table), blocks, parents)
        for each in case["cases"]:
            kind = pm.gp.cov.Matern12 if each["nu"] == 0.5 else pm.gp.cov.Matern32
            yield table, graph, each["sigma2"] * kind(2, ls=np.sqrt(2 * each["nu"]) / each["phi"]), each


def bcef():
    """The forest canopy heights: rows to fit, and every tenth held out."""
    table = real_data("bcef.csv.gz").query("holdout == 0")
    held = np.arange(len(table)) % 10 == 9
    return table[~held], table[held]


def fit(formula, table, **options):
    """`bn.fit`, seeded and quiet, on the columns e and n."""
    return bn.fit(
        formula, table, **{"sites": ["e", "n"], "random_seed": 1, "progressbar": False, "draws": 100} | options
    )


def predict(result, table, **options):
    return result.predict(table, progressbar=False, **options)


def held_at(value):
    """A prior that all but fixes a positive parameter."""
    return pm.LogNormal.dist(np.log(value), 1e-3)


def assert_matches_kriging(result, y, new, covariance, nugget):
    """The predictor at new rows, one by one and jointly. `covariance` is its prior's: fitted rows, then new ones."""
    noise = np.diag(np.append(np.full(len(y), nugget), np.zeros(len(new))))
    mean, given = oracle.krige(covariance + noise, np.asarray(y))
    sds = np.sqrt(np.diag(given))
    predicted = predict(result, new, scale="link")
    np.testing.assert_array_less(np.abs(predicted["mean"] - mean), 0.08 * sds)
    np.testing.assert_allclose(predicted.sd, sds, rtol=0.05)
    draws = result.draws(new, 4000, scale="link", random_seed=0, progressbar=False).to_numpy()
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - mean), 0.1 * sds)
    np.testing.assert_array_less(np.abs(np.cov(draws.T) - given), 0.12 * np.outer(sds, sds))


def assert_answers_everything(result, table, path):
    """Every question has a finite answer, and the predictions are the same after saving and after pickling."""
    quiet = {"random_seed": 0, "progressbar": False}
    predicted = predict(result, table)
    answers = [
        result.summary()[["mean", "sd"]],
        predicted,
        result.aggregate(table, **quiet),
        result.simulate(count=2, fields="new", random_seed=0),
        result.residuals(**quiet),
        result.lpml(progressbar=False).pointwise,
        result.cross_validate(2, **quiet)[["mean", "log_density", "pit"]],
    ]
    for answer in answers:
        assert np.isfinite(np.asarray(answer, float)).all(), answer
    result.save(path / "fit.nc")
    for copy in (bn.load(path / "fit.nc"), pickle.loads(pickle.dumps(result))):
        pd.testing.assert_frame_equal(predict(copy, table), predicted)
        pd.testing.assert_frame_equal(copy.summary(), result.summary())
        assert repr(copy) == repr(result)
