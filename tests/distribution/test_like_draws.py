"""Groups of draws that share a conditional."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_blocknngp.distribution.groups import group_hyperparameters


@given(st.integers(0, 999), st.integers(1, 80), st.integers(0, 4), st.integers(1, 20))
def test_each_draw_is_in_one_group_with_its_leader(seed, count, dimensions, most):
    thetas = np.random.default_rng(seed).normal(size=(count, dimensions)).round(seed % 3)
    groups = group_hyperparameters(thetas, most)
    assert len(groups) <= most
    assert all(group.leader in group.members for group in groups)
    assert sorted(np.concatenate([group.members for group in groups])) == list(range(count))


@pytest.mark.parametrize("seed", range(4))
def test_six_leaders_carry_a_variance_that_grows_along_a_skewed_ridge(seed):
    rng = np.random.default_rng(seed)
    ridge = 0.15 * rng.gamma(6, size=4000)
    thetas = np.outer(ridge, [1, 1, 0, 0, 0]) + 0.05 * rng.normal(size=(4000, 5))
    variances = np.exp(thetas[:, 0] + 0.5 * thetas[:, 1])
    carried = sum(variances[leader] * len(members) for leader, members in group_hyperparameters(thetas, 6))
    assert carried / 4000 == pytest.approx(variances.mean(), rel=0.08)
