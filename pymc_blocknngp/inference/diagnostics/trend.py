"""Making log-likelihoods vary smoothly over draws that shared a factorisation.

The draws of a group take the covariance of its leader, so their log-likelihoods lie in clumps. Pareto smoothing takes
the highest clump for a heavy tail, and raises a false alarm. The leaders show how each observation's value changes
with the hyperparameters, so that change is added for each draw's distance from its leader: to first order, or to
second if there are enough leaders.
"""

import numpy as np

from pymc_blocknngp.process.distribution.clustering import DrawCluster, rank_scores

_RIDGE = 0.5  # in squared normal scores; it holds the slopes near zero in directions that few leaders span


def add_trend(values: np.ndarray, features: np.ndarray, groups: list[DrawCluster], at_leaders: np.ndarray) -> None:
    """Correct `values`, of shape (draws, observations), in place.

    `at_leaders` has a row for each group: the values under its leader's hyperparameters, all for the same coefficients.
    """
    scores = rank_scores(features)
    first, second = np.triu_indices(scores.shape[1])
    if len(groups) >= 2 * (scores.shape[1] + len(first)):
        scores = np.hstack([scores, scores[:, first] * scores[:, second]])
    design = scores[[group.representative for group in groups]]
    design = design - design.mean(axis=0)
    changes = np.nan_to_num(at_leaders - at_leaders[0], posinf=0, neginf=0)
    slopes = np.linalg.solve(design.T @ design + _RIDGE * np.eye(design.shape[1]), design.T @ changes)
    for representative, members in groups:
        values[members] += (scores[members] - scores[representative]) @ slopes
