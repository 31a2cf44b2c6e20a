"""Mixtures of normals, in the cases that a well-behaved posterior does not reach."""

import numpy as np
import pytest
from scipy import stats

from pymc_blocknngp.inference.prediction.mixture import Mixture, MixtureBuilder


@pytest.mark.parametrize("level", [0.001, 0.29, 0.31, 0.975])
def test_quantiles_of_components_that_lie_far_apart(level):
    mixture = Mixture(np.array([0.3, 0.7]), np.array([[-50.0, 80], [0, 1]]), np.array([[1.0, 4], [0.01, 9]]))
    cdfs = stats.norm.cdf(mixture.quantile(level)[:, None], mixture.means, np.sqrt(mixture.variances))
    np.testing.assert_allclose(cdfs @ mixture.weights, level, atol=1e-6)


def test_components_without_variance_are_point_masses():
    mixture = Mixture(np.array([0.3, 0.7]), np.array([[1.0, 5.0]]), np.zeros((1, 2)))
    assert mixture.exceedance(2.0) == pytest.approx([0.7])
    assert mixture.quantile(0.9) == pytest.approx([5], abs=1e-6)


def test_a_summary_of_more_sites_than_one_batch(rng):
    means = rng.normal(size=4200)
    sds = rng.uniform(1, 2, 4200)
    summary = Mixture(np.ones(1), means[:, None], sds[:, None] ** 2).summary(0.8)
    expected = [means, sds, *stats.norm.interval(0.8, means, sds)]
    np.testing.assert_allclose([summary[name] for name in ("mean", "sd", "lower", "upper")], expected, atol=1e-9)


def test_merging_draws_keeps_a_small_variance_beside_a_huge_mean(rng):
    means = 1e9 + rng.normal(size=(3, 7))
    variances = rng.random((3, 7))
    builder = MixtureBuilder(3, labels=np.array([0, 1, 1, 0, 1, 1, 1]))
    for draws in (np.array([4, 0, 2]), np.array([1, 3, 5, 6])):
        builder.add(0, draws, means[:, draws], variances[:, draws])
    np.testing.assert_allclose(builder.finish().sd() ** 2, means.var(axis=1) + variances.mean(axis=1), rtol=1e-6)
