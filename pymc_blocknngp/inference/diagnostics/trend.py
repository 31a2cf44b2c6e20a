"""Making log-likelihoods vary smoothly over draws that shared a factorisation.

The draws of a cluster take the covariance of its representative, so their log-likelihoods lie in clumps. Pareto
smoothing takes the highest clump for a heavy tail, and raises a false alarm. The representatives show how each
observation's value changes with the hyperparameters. That change is added for each draw's distance from its
representative: to first order, or to second if there are enough representatives.
"""

import numpy as np

from pymc_blocknngp.process.distribution.clustering import DrawCluster, rank_scores

# The ridge penalty, in squared normal scores. It holds slopes near zero in directions that few representatives span.
_RIDGE = 0.5
_CLUSTERS_PER_SLOPE = 2  # the trend is quadratic only if there are so many clusters for each slope that it would have


def add_trend(
    values: np.ndarray, features: np.ndarray, clusters: list[DrawCluster], at_representatives: np.ndarray
) -> None:
    """Add to each draw's log-likelihoods, in place, the change that its own hyperparameters would have made.

    `values` has shape (draws, observations), and `features` has a row for each draw. `at_representatives` has a row for
    each cluster: the values under its representative's hyperparameters, all for the same coefficients.

    Ridge regression of those rows on the representatives' regressors gives the slopes B. A draw with the regressors x,
    whose representative has x₀, then gains (x − x₀)B.
    """
    regressors = _regressors(features, len(clusters))
    design = regressors[[cluster.representative for cluster in clusters]]
    design = design - design.mean(axis=0)
    changes = np.nan_to_num(at_representatives - at_representatives[0], posinf=0, neginf=0)
    penalised_gram = design.T @ design + _RIDGE * np.eye(design.shape[1])
    slopes = np.linalg.solve(penalised_gram, design.T @ changes)
    for cluster in clusters:
        distances = regressors[cluster.members] - regressors[cluster.representative]
        values[cluster.members] += distances @ slopes


def _regressors(features: np.ndarray, n_clusters: int) -> np.ndarray:
    """Return the features' normal scores, followed by their squares and products if there are enough clusters."""
    scores = rank_scores(features)
    first, second = np.triu_indices(scores.shape[1])
    n_quadratic_slopes = scores.shape[1] + len(first)
    if n_clusters >= _CLUSTERS_PER_SLOPE * n_quadratic_slopes:
        return np.hstack([scores, scores[:, first] * scores[:, second]])
    return scores
