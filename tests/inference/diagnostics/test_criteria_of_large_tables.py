"""Criteria that are computed in chunks, and scores of draws, against their definitions."""

import numpy as np
import pytest
import xarray as xr

import pymc_blocknngp as bn
from pymc_blocknngp.adapters.bridge.compat import new_trace
from pymc_blocknngp.inference.diagnostics.criteria import count_unstable
from tests import cases


@pytest.fixture
def log_likelihood(rng):
    """Twenty draws for a grid of 5,200 observations, whose weights are too even to need smoothing."""
    return rng.normal(size=(65, 80)) + rng.uniform(0, 0.9, (20, 65, 80))


def test_the_cpo_of_even_weights_is_the_harmonic_mean(log_likelihood):
    result = bn.lpml(new_trace({"log_likelihood": cases.posterior(y=log_likelihood)}))
    np.testing.assert_allclose(result.cpo, 1 / np.exp(-log_likelihood).mean(axis=0))
    assert not result.pareto_k.any()


def test_waic_of_the_named_variable_keeps_its_shape(log_likelihood):
    trace = new_trace({"log_likelihood": cases.posterior(other=log_likelihood[:, 0], y=log_likelihood)})
    result = bn.waic(trace, var_name="y")
    expected = np.log(np.exp(log_likelihood).mean(axis=0)) - log_likelihood.var(axis=0)
    np.testing.assert_allclose(result.pointwise, expected, atol=1e-12)
    assert result.se == pytest.approx(np.sqrt(5200) * expected.std())
    assert result.deviance == pytest.approx(-2 * expected.sum())


def test_only_weights_that_are_heavy_tailed_and_wide_are_unstable():
    log_likelihood = np.outer(np.linspace(0, 1, 100), [3, 3, 0.5, 0.5])  # with 100 draws the threshold is 0.5
    assert count_unstable(log_likelihood, np.array([0.55, 0.45, 0.9, 0.1])) == 1


def test_scores_of_draws_use_all_pairs_and_end_their_intervals_at_draws(rng):
    draws = rng.permuted(np.tile(np.arange(1.0, 11), (3, 1)), axis=1)
    y = np.array([0.0, 3.0, 12.0])
    scores = bn.scores(y, xr.DataArray(draws, dims=["row", "draw"]), prob=0.5)
    between_draws = np.abs(draws[0, :, None] - draws[0]).sum() / 90
    assert scores["crps"] == pytest.approx(np.abs(draws - y[:, None]).mean() - between_draws / 2)
    assert scores["coverage"] == pytest.approx(1 / 3)  # the interval runs from 3 to 8
    assert scores["interval_score"] == pytest.approx(5 + 4 * (3 + 0 + 4) / 3)
