"""Posteriors of the hyperparameters that INLA's first attempt, or its usual budget, cannot describe."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from scipy.spatial.distance import cdist

import pymc_blocknngp as bn
from tests import cases, oracle

pytestmark = pytest.mark.filterwarnings("error:INLA")
QUIET = {"random_seed": 0, "progressbar": False}
LEVELS = [0.1, 0.5, 0.9]


def test_a_nugget_that_may_be_zero_has_the_posterior_of_a_dense_grid():
    """Along the axes of the curvature at the mode, a tenth of the draws had a nugget under 1e-7."""
    rng = np.random.default_rng(0)
    n = rng.integers(60, 200)
    sites = rng.random((n, 2))
    y = oracle.simulate(rng, oracle.matern(sites, ls=0.08)) + 0.5 * rng.normal(size=n)
    fit = bn.fit("y ~ 1", pd.DataFrame(sites, columns=["e", "n"]).assign(y=y), sites=["e", "n"], **QUIET)

    axes = {
        "lengthscale": np.linspace(-6, 1, 50),
        "variance": np.linspace(-7, 3, 80),
        "nugget": np.linspace(-14, 1, 120),
    }
    variance, nugget = np.meshgrid(axes["variance"], axes["nugget"], indexing="ij")
    # On the log scale, the default priors' densities are those of an exponential sd and an exponential 1 / lengthscale.
    log_prior = sum(log_variance / 2 - np.exp(log_variance / 2) / y.std() for log_variance in (variance, nugget))
    log_posterior = []
    for log_length in axes["lengthscale"]:
        eigenvalues, vectors = np.linalg.eigh(np.exp(-cdist(sites, sites) / np.exp(log_length)))
        precisions = 1 / (np.exp(variance)[..., None] * eigenvalues + np.exp(nugget)[..., None])
        ones, data = vectors.sum(axis=0), y @ vectors
        misfit = precisions @ data**2 - (precisions @ (ones * data)) ** 2 / (precisions @ ones**2)
        log_likelihood = (np.log(precisions).sum(axis=-1) - np.log(precisions @ ones**2) - misfit) / 2
        log_posterior.append(log_likelihood + log_prior - log_length - 0.03 * 2**0.5 / np.exp(log_length))
    probabilities = special.softmax(log_posterior)

    for axis, (name, grid) in enumerate(axes.items()):
        marginal = np.moveaxis(probabilities, axis, 0).sum(axis=(1, 2))
        quantiles = np.quantile(np.log(fit.idata.posterior[name]), LEVELS)
        exact_levels = np.interp(quantiles, grid, marginal.cumsum() - marginal / 2)
        np.testing.assert_allclose(exact_levels, LEVELS, atol=0.05, err_msg=name)


def test_meuse_needs_no_warning():
    fit = bn.fit("log(zinc) ~ sqrt(dist)", cases.real_data("meuse.csv"), sites=["x", "y"], **QUIET)
    assert fit.idata.posterior.attrs["integration_error"] < 0.4


@pytest.mark.slow
def test_a_costly_model_goes_past_its_budget_before_it_warns():
    tows = cases.real_data("pcod.csv")
    tows = tows.assign(is_caught=tows.density > 0, depth=tows.depth.clip(upper=300))
    fields = {"space": bn.Field(), "yearly": bn.Field(time="year", dynamics="iid")}
    fit = bn.fit(
        "is_caught ~ 0 + C(year) + s(depth)", tows, sites=["X", "Y"], family="bernoulli", fields=fields, **QUIET
    )
    assert fit.idata.posterior.attrs["integration_error"] < 0.4
