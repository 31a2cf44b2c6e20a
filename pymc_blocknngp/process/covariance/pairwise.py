"""The covariance between pairs of sites."""

import numpy as np

from pymc_blocknngp.process.covariance.paths import BlockCovariance
from pymc_blocknngp.process.graph.layout import Layout, Ragged
from pymc_blocknngp.process.numerics.covariance_pairs import pair_entries


def pair_covariances(
    covariance: BlockCovariance, parameters: np.ndarray, first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return C(a, b), C(a, a) and C(b, b), each of shape (n,), for the rows a of `first` and b of `second`.

    Both have shape (n, d). The two sites of a pair count as distinct even if their coordinates agree, so `WhiteNoise`
    adds to the variances only. A local variance is left out.
    """
    layout = _layout_of_pairs(first, second)
    problem = covariance.without_local().problem(layout, parameters, nugget=np.zeros(1))
    entries = pair_entries(problem)
    if np.isnan(entries).any():
        raise ValueError("a draw's covariance is not positive definite: is this trace from this model?")
    cross, first_variances, second_variances = entries
    return cross, np.maximum(first_variances, 0.0), np.maximum(second_variances, 0.0)


def _layout_of_pairs(first: np.ndarray, second: np.ndarray) -> Layout:
    """Return a layout in which block k holds the sites `first[k]` and `second[k]`, and has no parents."""
    n_pairs = len(first)
    sites = np.empty((2 * n_pairs, first.shape[1]))
    sites[0::2] = first
    sites[1::2] = second
    blocks = Ragged(rows=np.arange(2 * n_pairs), sizes=np.full(n_pairs, 2))
    no_parents = Ragged(rows=np.arange(0), sizes=np.zeros(n_pairs, np.int64))
    return Layout.of(sites, blocks, no_parents)
