"""What a local variance reports of itself, against the normal likelihood."""

import numpy as np
import pytest
from scipy import stats

import pymc_blocknngp as bn
from pymc_blocknngp.process.covariance.local import LocalVariance
from pymc_blocknngp.process.graph.blockgraph import layout_of


@pytest.fixture
def local(rng):
    graph = bn.multiscale_graph(rng.random((200, 2)), block_size=7, n_neighbors=12)
    return LocalVariance(graph, np.exp(3 * graph.sites[:, 0]) * rng.chisquare(1, 200), shrinkage=np.ones(3))


def test_the_gain_is_a_profile_log_likelihood_ratio(local):
    def profile(variances):
        sds = np.sqrt(variances * np.mean(local.squares / variances))
        return stats.norm.logpdf(np.sqrt(local.squares), scale=sds).sum()

    assert local.gain() == pytest.approx(profile(local.fitted) - profile(1.0))


def test_fitted_blocks_give_the_overall_variance_that_the_sites_do(local):
    by_block = local.by_block(layout_of(local.graph))
    total = sum(local.squares[rows].sum() / value for rows, value in zip(local.graph.blocks, by_block, strict=True))
    assert total == pytest.approx((local.squares / local.fitted).sum())


def test_a_new_block_gets_the_mean_over_its_sites(local, rng):
    graph = bn.multiscale_graph(rng.random((30, 2)), block_size=7, n_neighbors=12)
    expected = [local(graph.sites[rows]).mean() for rows in graph.blocks]
    np.testing.assert_allclose(local.by_block(layout_of(graph)), expected, rtol=1e-6)
