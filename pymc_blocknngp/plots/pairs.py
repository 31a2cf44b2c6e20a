"""Pairs of sites, in bins of distance, for variograms."""

import numpy as np

from pymc_blocknngp.process.graph.spatial import nearest, tree_of

_BINS = 20


def _pairs(sites: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A sample of pairs at all distances: neighbours in ever thinner random subsets."""
    rows, pairs = rng.permutation(len(sites)), []
    while len(rows) > 1:
        found = rows[nearest(tree_of(sites[rows]), sites[rows[:1500]], 17)]
        pairs.append(np.column_stack([np.repeat(rows[:1500], found.shape[1]), found.ravel()]))
        rows = rows[: len(rows) // 4]
    first, second = np.vstack([*pairs, rng.integers(len(sites), size=(20_000, 2))]).T
    return first[first != second], second[first != second]


class BinnedPairs:
    """The rows `first` and `second` of each pair, and the mean `distances` of the bins that have ten or more."""

    def __init__(self, sites: np.ndarray) -> None:
        self.first, self.second = _pairs(sites, np.random.default_rng(0))
        distances = np.linalg.norm(sites[self.first] - sites[self.second], axis=1)
        near, far = np.quantile(distances[distances > 0], [0.005, 0.95])
        self._bins = np.searchsorted(np.geomspace(near, far, _BINS), distances)
        self._filled = np.flatnonzero(np.bincount(self._bins)[:_BINS] >= 10)
        self.distances = self.mean(distances)

    def mean(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._bins, values)[self._filled] / np.bincount(self._bins)[self._filled]
