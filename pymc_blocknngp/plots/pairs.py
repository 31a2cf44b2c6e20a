"""Pairs of sites, in bins of distance, for variograms."""

import numpy as np

from pymc_blocknngp.process.graph.spatial import nearest, tree_of

# There are too many pairs to take them all, and pairs chosen at random are nearly all far apart. So some sites are
# paired with their neighbours, in ever thinner random subsets.
_ANCHORS = 1500  # the most sites of each subset that are paired with their neighbours
_NEIGHBOURS = 17  # the nearest sites that each is paired with, counting itself
_THINNING = 4  # each subset is so many times smaller than the last
_RANDOM_PAIRS = 20_000  # pairs that are chosen at random besides, for the long distances

_BINS = 20  # bins of distance, whose upper edges are evenly spaced on a log scale
_EDGE_QUANTILES = (0.005, 0.95)  # the quantiles of the distances at which the first and the last bin end
_FEWEST_PAIRS = 10  # a bin with fewer pairs is left out


def _sample_pairs(sites: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of the first and the second site of a sample of pairs that covers all distances."""
    subset = rng.permutation(len(sites))
    pairs = []
    while len(subset) > 1:
        anchors = subset[:_ANCHORS]
        neighbours = subset[nearest(tree_of(sites[subset]), sites[anchors], _NEIGHBOURS)]
        pairs.append(np.column_stack([np.repeat(anchors, neighbours.shape[1]), neighbours.ravel()]))
        subset = subset[: len(subset) // _THINNING]
    pairs.append(rng.integers(len(sites), size=(_RANDOM_PAIRS, 2)))

    first, second = np.vstack(pairs).T
    are_different = first != second
    return first[are_different], second[are_different]


class BinnedPairs:
    """A sample of pairs of sites, in bins of distance.

    `first` and `second` are the rows of each pair's sites. `distances` is the mean distance in each bin that has enough
    pairs to be shown.
    """

    def __init__(self, sites: np.ndarray) -> None:
        self.first, self.second = _sample_pairs(sites, np.random.default_rng(0))
        distances = np.linalg.norm(sites[self.first] - sites[self.second], axis=1)
        first_edge, last_edge = np.quantile(distances[distances > 0], _EDGE_QUANTILES)
        self._bin_of_pair = np.searchsorted(np.geomspace(first_edge, last_edge, _BINS), distances)
        self._counts = np.bincount(self._bin_of_pair)
        self._shown_bins = np.flatnonzero(self._counts[:_BINS] >= _FEWEST_PAIRS)
        self.distances = self.mean(distances)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Average values, one for each pair, within each bin that is shown."""
        sums = np.bincount(self._bin_of_pair, weights=values)
        return sums[self._shown_bins] / self._counts[self._shown_bins]

    def semivariance(self, values: np.ndarray) -> np.ndarray:
        """Return the empirical semivariogram of values of shape (draws, sites), averaged over the draws.

        It is Matheron's estimator: in each bin, the mean of ½ (z_i − z_j)² over the pairs of sites i and j.
        """
        squared_differences = (values[:, self.first] - values[:, self.second]) ** 2
        return self.mean(0.5 * squared_differences.mean(axis=0))
