"""Data that a hand-written model may not have, or may not change."""

import numpy as np
import pymc as pm
import pytest

import pymc_blocknngp as bn


def counts_model(offset):
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        graph = bn.multiscale_graph(rng.random((30, 2)))
        field = bn.BlockNNGP("w", cov_func=pm.HalfNormal("variance") * pm.gp.cov.Matern12(2, 0.3), graph=graph)
        slope = pm.Normal("slope") * pm.Data("x", rng.normal(size=30))
        pm.Poisson("y", pm.math.exp(offset + slope + field), observed=rng.poisson(2, 30))
    return model


def test_an_infinite_offset_is_named():
    with pytest.raises(ValueError, match="offset are missing or infinite"):
        bn.sample_inla(model=counts_model(np.append(np.zeros(29), -np.inf)), progressbar=False)


def test_covariates_that_changed_after_a_latent_fit_are_named():
    with counts_model(np.zeros(30)):
        idata = bn.sample_inla(20, random_seed=0, progressbar=False)
        pm.set_data({"x": np.ones(30)})
        with pytest.raises(ValueError, match="'x' have changed"):
            bn.compute_log_likelihood(idata, progressbar=False)
