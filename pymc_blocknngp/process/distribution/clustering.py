"""Clusters of similar draws, each of which shares the factorisation that is made for its representative.

`thetas` always holds draws of the hyperparameters θ on their unconstrained scale, with shape (draws, parameters).
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.cluster import vq

from pymc_blocknngp.process.graph.spatial import centres, kd_cells

# The posterior counts as wide along an axis whose unconstrained sd is above this. Along such an axis, for instance,
# the error of Laplace's approximation is looked for away from the mode too.
WIDE_POSTERIOR = 0.5

# The fewest and the most clusters, each with its own conditional distribution of the latent variables. Fewer would
# lose the hyperparameters' variance, and more gain nothing that is seen.
CONDITIONAL_RANGE = (6, 128)

# The fewest clusters if θ is wide along several axes. With six, an intercept's interval then varies by 20%.
WIDE_CONDITIONALS = 24

_LEAST_SCORE_SD = 1e-3  # a feature with no more sd than this, given the earlier features, is left out
_TIE_BREAKER = 0.999  # each score's sd is this share of the one before, so that a cell's longest side is no tie
_LEAST_CENTRE_SD = 0.6  # standardised centres are moved outward by dividing by their sd, but by no less than this

_LEAST_VARIANCE_SHARE = 1e-12  # a principal axis with no more than this share of the greatest variance is left out
_AXIS_WEIGHT_POWER = 0.5  # of an axis's sd; at 0 all axes count alike, and at 1 a short one would never be cut
_KMEANS_TOLERANCE = 1e-4  # the change in mean distance at which k-means stops, as a share of the greatest weight

_NEAR = 0.5  # a draw is near its representative if no entry of θ differs by more than this
_LARGEST_TAIL = 0.2  # if a greater share of the draws is not near, they are no longer a tail


class DrawCluster(NamedTuple):
    """Draws that share the factorisation made for one of them, the `representative`. Draws are given by number."""

    representative: int
    members: np.ndarray


def rank_scores(features: np.ndarray) -> np.ndarray:
    """Return uncorrelated normal scores of the features that vary, so that units and skew do not matter.

    `features` has a row for each of n draws. Each column becomes Φ⁻¹((rank − ½) / n), which is then centred, made
    orthogonal to the earlier columns (Gram–Schmidt) and standardised. If no column varies, one of zeros is returned.
    """
    varies = features.max(axis=0) > features.min(axis=0)
    scores: list[np.ndarray] = []
    for column in features.T[varies]:
        score = special.ndtri((stats.rankdata(column) - 0.5) / len(column))
        score -= score.mean()
        for earlier in scores:
            score -= earlier * (earlier @ score) / len(score)
        if score.std() > _LEAST_SCORE_SD:
            scores.append(score / score.std() * _TIE_BREAKER ** len(scores))
    if not scores:
        return np.zeros((len(features), 1))
    return np.column_stack(scores)


def _nearest_member(points: np.ndarray, members: np.ndarray, target: np.ndarray) -> int:
    """Return the one of `members` whose row of `points` is nearest to `target`."""
    squared_distances = ((points[members] - target) ** 2).sum(axis=1)
    return int(members[squared_distances.argmin()])


def _clusters_around(points: np.ndarray, memberships: list[np.ndarray], targets: np.ndarray) -> list[DrawCluster]:
    """Return a cluster for each array of members, represented by the member that is nearest to its target."""
    return [
        DrawCluster(representative=_nearest_member(points, members, target), members=members)
        for members, target in zip(memberships, targets, strict=True)
    ]


def cluster_draws(features: np.ndarray, most: int) -> list[DrawCluster]:
    """Return at most `most` clusters of the draws, which are the rows of `features`.

    Equal rows are clustered. Only if that is not enough are near ones clustered too, in k-d cells of equal size.
    The cells' centres vary less than the draws, so the representatives are chosen further out to make up the variance.
    """
    _, first_rows, labels = np.unique(features, axis=0, return_index=True, return_inverse=True)
    if len(first_rows) <= most:
        ends = np.cumsum(np.bincount(labels))
        memberships = np.split(np.argsort(labels, kind="stable"), ends[:-1])
        return [DrawCluster(int(first), members) for first, members in zip(first_rows, memberships, strict=True)]

    scores = rank_scores(features)
    cells = kd_cells(scores, most)
    targets = centres(scores, cells)
    targets /= np.maximum(targets.std(axis=0), _LEAST_CENTRE_SD)
    return _clusters_around(scores, cells.split(), targets)


def fewest_clusters_for(thetas: np.ndarray) -> int:
    """Return the least number of clusters that can stand for this posterior.

    A few clusters can follow one long axis. Two such axes must each be cut, which takes more.
    """
    fewest, _ = CONDITIONAL_RANGE
    if min(thetas.shape) < 2:
        return fewest
    variances = np.linalg.eigvalsh(np.cov(thetas.T))
    n_long_axes = np.count_nonzero(variances > WIDE_POSTERIOR**2)
    return WIDE_CONDITIONALS if n_long_axes > 1 else fewest


def _principal_scores(thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the draws' standardised principal components, shape (draws, axes), and the variance along each axis."""
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(thetas.T)))
    varies = variances > _LEAST_VARIANCE_SHARE * variances[-1]
    scores = (thetas - thetas.mean(axis=0)) @ axes[:, varies] / np.sqrt(variances[varies])
    return scores, variances[varies]


def cluster_hyperparameters(thetas: np.ndarray, most: int) -> list[DrawCluster]:
    """Return at most `most` clusters, by k-means in which the posterior's long principal axes count for more.

    Along the ridge between a field's variance and its range, the intercept's conditional sd can change severalfold.
    The far end of that ridge is rare and yet adds much to the sd, so clusters of equal size would serve it badly.
    """
    if most == 1 or len(np.unique(thetas, axis=0)) <= max(most, 2 * thetas.shape[1]):
        return cluster_draws(thetas, most)

    scores, variances = _principal_scores(thetas)
    weights = variances ** (_AXIS_WEIGHT_POWER / 2)
    points = scores * weights
    starting_means = centres(points, kd_cells(points, most))
    means, _ = vq.kmeans(points, starting_means, thresh=_KMEANS_TOLERANCE * weights.max())
    labels, _ = vq.vq(points, means)
    memberships = [np.flatnonzero(labels == label) for label in np.unique(labels)]

    # The clusters' centres vary less than the draws, so the representatives are chosen further out.
    targets = np.array([scores[members].mean(axis=0) for members in memberships])
    sizes = [len(members) for members in memberships]
    centre_sds = np.sqrt(np.average(targets**2, axis=0, weights=sizes))
    targets *= weights / np.maximum(centre_sds, _LEAST_CENTRE_SD)
    return _clusters_around(points, memberships, targets)


def _distances_to(thetas: np.ndarray, representatives: np.ndarray) -> np.ndarray:
    """Return the largest difference in any entry of θ between each draw and its representative."""
    return np.abs(thetas - thetas[representatives]).max(axis=1, initial=0)


def _representative_of_draws(clusters: list[DrawCluster], n_draws: int) -> np.ndarray:
    """Return the number of each draw's representative."""
    representatives = np.empty(n_draws, np.int64)
    for cluster in clusters:
        representatives[cluster.members] = cluster.representative
    return representatives


def tight_clusters(thetas: np.ndarray, usual: int) -> list[DrawCluster]:
    """Return up to three times the `usual` number of clusters, so that few draws lie far from their representatives.

    A field drawn for a tenfold nugget would be at odds with the draw's own nugget. So if many draws are far, all are
    clustered again into twice the usual number. Then the furthest draw, as in the long tail of a nugget near zero,
    forms a new cluster with the draws that are nearer to it than to their representatives. That step is repeated
    until all draws are near, or the clusters run out.
    """
    n_draws = len(thetas)
    representatives = _representative_of_draws(cluster_hyperparameters(thetas, usual), n_draws)
    share_far = np.mean(_distances_to(thetas, representatives) > _NEAR)
    if share_far > _LARGEST_TAIL:
        representatives = _representative_of_draws(cluster_hyperparameters(thetas, 2 * usual), n_draws)

    distances = _distances_to(thetas, representatives)
    n_spare_clusters = 3 * usual - len(np.unique(representatives))
    for _ in range(n_spare_clusters):
        furthest = distances.argmax()
        if distances[furthest] <= _NEAR:
            break
        to_furthest = _distances_to(thetas, np.full(n_draws, furthest))
        members = np.flatnonzero(to_furthest < distances)
        representatives[members] = _nearest_member(thetas, members, target=thetas[members].mean(axis=0))
        distances = _distances_to(thetas, representatives)

    return [
        DrawCluster(int(representative), members=np.flatnonzero(representatives == representative))
        for representative in np.unique(representatives)
    ]
