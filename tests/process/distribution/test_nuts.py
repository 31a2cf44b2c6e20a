"""PyMC's own engines, on the reference simulation and on real data."""

import numpy as np
import pymc as pm
import pytest

import pymc_blocknngp as bn
from tests import cases

pytestmark = pytest.mark.slow


def test_nuts_reproduces_the_exact_posterior_and_its_predictions():
    table, held = cases.simulation("sim1")
    with cases.paper_model(table, "response") as model:
        idata = pm.sample(1000, tune=500, chains=2, cores=2, nuts_sampler="nutpie", random_seed=1, progressbar=False)
        mu = model["beta"][0] + model["beta"][1] * held.x.to_numpy()
        result = bn.predict(idata, cases.coordinates(held), mu=mu, pred_noise=True)
    cases.assert_matches_reference(idata, "sim1")
    expected = cases.reference("sim1_posterior")["holdout"]
    assert np.sqrt(np.mean((result["mean"].values - held.y) ** 2)) == pytest.approx(expected["rmsp"], rel=0.01)
    assert float(result["sd"].mean()) == pytest.approx(expected["mean_sd"], rel=0.01)


def test_find_map_and_kriging_on_forest_canopy_heights():
    table, held = cases.bcef()
    graph = bn.multiscale_graph(table[["x", "y"]])
    with pm.Model():
        beta = pm.Normal("beta", 0, 100, shape=2)
        variance, ls, nugget = (pm.HalfNormal(name, sd) for name, sd in (("variance", 100), ("ls", 1), ("nugget", 10)))
        mu, cov = beta[0] + beta[1] * table.PTC.to_numpy(), variance * pm.gp.cov.Matern12(2, ls)
        bn.BlockNNGP("FCH", mu, cov_func=cov, graph=graph, nugget=nugget, observed=table.FCH)
        point = pm.find_MAP(progressbar=False)
        idata = cases.posterior(**{name: [value] for name, value in point.items()})
        result = bn.predict(idata, held[["x", "y"]], mu=beta[0] + beta[1] * held.PTC.to_numpy())
    np.testing.assert_allclose([point[name] for name in ("variance", "ls", "nugget")], [48.0, 0.138, 2.54], rtol=0.1)
    assert np.sqrt(np.mean((result["mean"].values - held.FCH) ** 2)) < 1.02 * 2.661
