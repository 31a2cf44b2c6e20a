"""Grouping like draws, so that they share a factorisation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_blocknngp.process.distribution.clustering import (
    cluster_draws,
    cluster_hyperparameters,
    fewest_clusters_for,
    tight_clusters,
)


@given(st.integers(1, 300), st.integers(1, 4), st.integers(1, 40), st.integers(0, 3))
def test_every_draw_is_in_one_group(count, d, most, decimals):
    features = np.random.default_rng(count).normal(size=(count, d)).round(decimals)
    groups = cluster_draws(features, most)
    assert len(groups) <= most and all(representative in members for representative, members in groups)
    for each in (groups, tight_clusters(features, most)):
        assert sorted(np.concatenate([members for _, members in each])) == list(range(count))
    if len(np.unique(features, axis=0)) <= most:
        assert all((features[members] == features[representative]).all() for representative, members in groups)


def test_the_leaders_vary_as_much_as_the_draws(rng):
    """Otherwise a prediction would lose some of the hyperparameters' uncertainty."""
    features = rng.normal(size=(4000, 3))
    representatives = features[[representative for representative, _ in cluster_draws(features, 8)]]
    np.testing.assert_allclose(representatives.std(axis=0), 1, atol=0.1)  # the cells' centres have 0.8


@pytest.mark.filterwarnings("error")
def test_an_infinite_constant_is_ignored(rng):
    """A likelihood's inputs can hold the log density of a value outside its support."""
    features = np.column_stack([rng.normal(size=100), np.full(100, -np.inf)])
    assert [each.representative for each in cluster_draws(features, 4)] == [
        each.representative for each in cluster_draws(features[:, :1], 4)
    ]


def test_a_long_tail_is_regrouped_near_its_leaders(rng):
    thetas = np.log(rng.uniform(size=(2000, 1)))

    def furthest(groups):
        return max(np.abs(thetas[members] - thetas[representative]).max() for representative, members in groups)

    groups = cluster_draws(thetas, 8)
    assert furthest(tight_clusters(thetas, 8)) <= 0.5 < 3 < furthest(groups)


@given(st.integers(0, 999), st.integers(1, 80), st.integers(0, 4), st.integers(1, 20))
def test_each_draw_is_in_one_group_with_its_leader(seed, count, dimensions, most):
    thetas = np.random.default_rng(seed).normal(size=(count, dimensions)).round(seed % 3)
    for groups, limit in ((cluster_hyperparameters(thetas, most), most), (tight_clusters(thetas, most), 3 * most)):
        assert len(groups) <= limit
        assert all(group.representative in group.members for group in groups)
        assert sorted(np.concatenate([group.members for group in groups])) == list(range(count))


@pytest.mark.parametrize("seed", range(4))
def test_six_leaders_carry_a_variance_that_grows_along_a_skewed_ridge(seed):
    rng = np.random.default_rng(seed)
    ridge = 0.15 * rng.gamma(6, size=4000)
    thetas = np.outer(ridge, [1, 1, 0, 0, 0]) + 0.05 * rng.normal(size=(4000, 5))
    variances = np.exp(thetas[:, 0] + 0.5 * thetas[:, 1])
    carried = sum(
        variances[representative] * len(members) for representative, members in cluster_hyperparameters(thetas, 6)
    )
    assert carried / 4000 == pytest.approx(variances.mean(), rel=0.08)


def test_two_long_axes_get_more_groups_than_one(rng):
    noise = rng.normal(size=(2000, 3))
    ridge = 0.1 * noise + noise[:, :1] * [1, 1, 0]
    beside_a_wide_parameter = ridge + noise * [0, 0, 1]
    assert fewest_clusters_for(ridge) == fewest_clusters_for(0.1 * noise) == fewest_clusters_for(noise[:, :1])
    assert fewest_clusters_for(beside_a_wide_parameter) >= 4 * fewest_clusters_for(ridge)
