"""Groups of like draws, which share one factorisation."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.cluster import vq

from pymc_blocknngp.process.graph.spatial import centres, kd_cells

WIDE_POSTERIOR = 0.5  # an unconstrained sd from which that error is looked for away from the mode too
CONDITIONAL_RANGE = (6, 128)  # fewer would lose the hyperparameters' variance, and more gain nothing that is seen
WIDE_CONDITIONALS = 24  # the fewest if θ is wide along several axes; with six an intercept's interval varies by 20%

_NEAR = 0.5  # between a draw and its leader, on the hyperparameters' unconstrained scale
_MANY_FAR = 0.2  # a share of the draws that is no longer a tail
_WIDTH_POWER = 0.5  # of an axis's sd; at 0 all axes count alike, and at 1 a short one would never be cut


class DrawCluster(NamedTuple):
    """Draws that share the factorisation made for one of them, the `representative`."""

    representative: int
    members: np.ndarray


def rank_scores(features: np.ndarray) -> np.ndarray:
    """Uncorrelated normal scores of the features that vary, so that units and skew do not matter."""
    kept: list[np.ndarray] = []
    for column in features.T[features.max(axis=0) > features.min(axis=0)]:
        score = special.ndtri((stats.rankdata(column) - 0.5) / len(column))
        score -= score.mean()
        for earlier in kept:
            score -= earlier * (earlier @ score) / len(score)
        if score.std() > 1e-3:
            kept.append(score / score.std() * 0.999 ** len(kept))  # unequal, so the longest side is no tie
    return np.column_stack(kept or [np.zeros(len(features))])


def cluster_draws(features: np.ndarray, most: int) -> list[DrawCluster]:
    """At most `most` groups. Equal rows are grouped, and, only if that is not enough, near ones.

    Cells' centres vary less than the draws, so the leaders are moved outward to make up the variance.
    """
    _, first, labels = np.unique(features, axis=0, return_index=True, return_inverse=True)
    if len(first) <= most:
        members = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
        return [DrawCluster(int(representative), rows) for representative, rows in zip(first, members, strict=True)]
    scores = rank_scores(features)
    cells = kd_cells(scores, most)
    targets = centres(scores, cells)
    targets /= np.maximum(targets.std(axis=0), 0.6)
    return [
        DrawCluster(int(rows[((scores[rows] - target) ** 2).sum(axis=1).argmin()]), rows)
        for rows, target in zip(cells.split(), targets, strict=True)
    ]


def fewest_clusters_for(thetas: np.ndarray) -> int:
    """A few groups can follow one long axis of the posterior. Two such axes must each be cut, which takes more."""
    if min(thetas.shape) < 2:
        return CONDITIONAL_RANGE[0]
    variances = np.linalg.eigvalsh(np.cov(thetas.T))
    long_axes = np.sum(variances > WIDE_POSTERIOR**2)
    return WIDE_CONDITIONALS if long_axes > 1 else CONDITIONAL_RANGE[0]


def cluster_hyperparameters(thetas: np.ndarray, most: int) -> list[DrawCluster]:
    """Groups of unconstrained draws, by k-means, in which the posterior's long principal axes count for more.

    Along the ridge between a field's variance and its range, the intercept's conditional sd can change severalfold.
    The far end of that ridge is rare and yet adds much to the sd, so groups of equal size would serve it badly.
    """
    if most == 1 or len(np.unique(thetas, axis=0)) <= max(most, 2 * thetas.shape[1]):
        return cluster_draws(thetas, most)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(thetas.T)))
    varies = variances > 1e-12 * variances[-1]
    scores = (thetas - thetas.mean(axis=0)) @ axes[:, varies] / np.sqrt(variances[varies])
    weights = variances[varies] ** (_WIDTH_POWER / 2)
    points = scores * weights
    means, _ = vq.kmeans(points, centres(points, kd_cells(points, most)), thresh=1e-4 * weights.max())
    labels, _ = vq.vq(points, means)
    cells = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    targets = np.array([scores[rows].mean(axis=0) for rows in cells])
    spreads = np.sqrt(np.average(targets**2, axis=0, weights=[len(rows) for rows in cells]))
    targets *= weights / np.maximum(spreads, 0.6)
    return [
        DrawCluster(int(rows[((points[rows] - target) ** 2).sum(axis=1).argmin()]), rows)
        for rows, target in zip(cells, targets, strict=True)
    ]


def _distances(thetas: np.ndarray, representatives: np.ndarray) -> np.ndarray:
    """The largest difference in any entry, between each draw and its leader."""
    return np.abs(thetas - thetas[representatives]).max(axis=1, initial=0)


def _leaders(groups: list[DrawCluster], count: int) -> np.ndarray:
    representatives = np.empty(count, np.int64)
    for representative, members in groups:
        representatives[members] = representative
    return representatives


def tight_clusters(thetas: np.ndarray, usual: int) -> list[DrawCluster]:
    """Up to three times the `usual` number of groups, so that few draws lie far from their leaders.

    A field drawn for a tenfold nugget would be at odds with the draw's own. If many draws are far, all are grouped more
    finely. Then the furthest draw, as in the long tail of a nugget near zero, and those that are nearer to it than
    to their leaders, become a group, again and again.
    """
    representatives = _leaders(cluster_hyperparameters(thetas, usual), len(thetas))
    if np.mean(_distances(thetas, representatives) > _NEAR) > _MANY_FAR:
        representatives = _leaders(cluster_hyperparameters(thetas, 2 * usual), len(thetas))
    distances = _distances(thetas, representatives)
    for _ in range(3 * usual - len(np.unique(representatives))):
        furthest = distances.argmax()
        if distances[furthest] <= _NEAR:
            break
        to_furthest = _distances(thetas, np.full(len(thetas), furthest))
        members = np.flatnonzero(to_furthest < distances)
        middle = ((thetas[members] - thetas[members].mean(axis=0)) ** 2).sum(axis=1).argmin()
        representatives[members] = members[middle]
        distances = _distances(thetas, representatives)
    return [
        DrawCluster(int(representative), np.flatnonzero(representatives == representative))
        for representative in np.unique(representatives)
    ]
