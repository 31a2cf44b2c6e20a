"""Grouping like draws, so that they share a factorisation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_blocknngp.distribution.groups import group_draws, tightened


@given(st.integers(1, 300), st.integers(1, 4), st.integers(1, 40), st.integers(0, 3))
def test_every_draw_is_in_one_group(count, d, most, decimals):
    features = np.random.default_rng(count).normal(size=(count, d)).round(decimals)
    groups = group_draws(features, most)
    assert len(groups) <= most and all(leader in members for leader, members in groups)
    for each in (groups, tightened(groups, features, most)):
        assert sorted(np.concatenate([members for _, members in each])) == list(range(count))
    if len(np.unique(features, axis=0)) <= most:
        assert all((features[members] == features[leader]).all() for leader, members in groups)


def test_the_leaders_vary_as_much_as_the_draws(rng):
    """Otherwise a prediction would lose some of the hyperparameters' uncertainty."""
    features = rng.normal(size=(4000, 3))
    leaders = features[[leader for leader, _ in group_draws(features, 8)]]
    np.testing.assert_allclose(leaders.std(axis=0), 1, atol=0.1)  # the cells' centres have 0.8


@pytest.mark.filterwarnings("error")
def test_an_infinite_constant_is_ignored(rng):
    """A likelihood's inputs can hold the log density of a value outside its support."""
    features = np.column_stack([rng.normal(size=100), np.full(100, -np.inf)])
    assert [each.leader for each in group_draws(features, 4)] == [
        each.leader for each in group_draws(features[:, :1], 4)
    ]


def test_a_long_tail_is_regrouped_near_its_leaders(rng):
    thetas = np.log(rng.uniform(size=(2000, 1)))

    def furthest(groups):
        return max(np.abs(thetas[members] - thetas[leader]).max() for leader, members in groups)

    groups = group_draws(thetas, 8)
    assert furthest(tightened(groups, thetas, 8)) <= 0.5 < 3 < furthest(groups)
