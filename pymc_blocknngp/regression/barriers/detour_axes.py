"""Further axes for a network's nodes, whose squared distances are what the detours round land add to straight ones.

They come from landmark multidimensional scaling (de Silva and Tenenbaum 2004) of (path by water)² − (path by air)².
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from pymc_blocknngp.notices import warn
from pymc_blocknngp.regression.barriers.network import Network

_LANDMARKS = 160
_MOST_AXES = 8
# The fewest axes are taken whose stress, the mean squared error in the log distance, is this near to the least.
_STRESS_RATIO = 1.1
_NEGLIGIBLE_STRESS = 1e-5
_FEWEST_AXES = 2  # if any: one parts the sides of a peninsula, and the next tells its shore from the water off it
# There is a warning if this share of the closest tenth of the pairs have a distance that is off by a factor of two.
_POOR_SHARE = 0.1


class Landmarks(NamedTuple):
    """Some `nodes`, and a row for each with the `excess` of its squared path to every node."""

    nodes: np.ndarray
    excess: np.ndarray


def _spread_landmarks(network: Network, candidates: np.ndarray) -> Landmarks:
    """Choose each landmark as far by water as can be from the earlier ones, so that every inlet gets some."""
    nodes = []
    excesses = []
    nearest = np.full(len(candidates), np.inf)
    for _ in range(min(_LANDMARKS, len(candidates))):
        nodes.append(candidates[nearest.argmax()])
        paths, excess = network.paths_from(nodes[-1])
        nearest = np.minimum(nearest, paths[candidates])
        excesses.append(excess)
    return Landmarks(np.array(nodes), np.array(excesses))


def _scaled(among_landmarks: np.ndarray, to_nodes: np.ndarray) -> np.ndarray:
    """Return the nodes' coordinates, of shape (nodes, `_MOST_AXES`), from squared distances in one lake."""
    means = among_landmarks.mean(axis=1, keepdims=True)
    eigenvalues, vectors = np.linalg.eigh(-0.5 * (among_landmarks - means - means.T + means.mean()))
    largest = np.argsort(-eigenvalues)[:_MOST_AXES]
    kept = largest[eigenvalues[largest] > 1e-9 * np.abs(eigenvalues).max()]
    coordinates = -0.5 * (to_nodes - means).T @ (vectors[:, kept] / np.sqrt(eigenvalues[kept]))
    return np.pad(coordinates, [(0, 0), (0, _MOST_AXES - len(kept))])


def detour_axes(network: Network, sites: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Return as many axes as help, for all nodes. `sites` are the nodes' own coordinates, as the model has them.

    The landmarks are among the `candidates`. A lake that has none gets zeros.
    """
    landmarks = _spread_landmarks(network, candidates)
    lakes = network.lake[landmarks.nodes]
    axes = np.zeros((len(sites), _MOST_AXES))
    for lake in np.unique(lakes):
        excess = landmarks.excess[lakes == lake]
        in_lake = network.lake == lake
        axes[in_lake] = _scaled(excess[:, landmarks.nodes[lakes == lake]], excess[:, in_lake])

    straight = cdist(sites[landmarks.nodes], sites[landmarks.nodes], "sqeuclidean")
    is_pair = (lakes[:, None] == lakes) & (straight > 0)
    if not is_pair.any():
        return axes[:, :0]
    wanted = (straight + landmarks.excess[:, landmarks.nodes])[is_pair]
    log_errors = []
    for count in range(_MOST_AXES + 1):
        added = axes[landmarks.nodes, :count]
        squares = straight + ((added[:, None] - added) ** 2).sum(axis=2)
        log_errors.append(0.5 * np.log(squares[is_pair] / wanted))
    stresses = np.mean(np.square(log_errors), axis=1)
    count = int(np.argmax(stresses <= _STRESS_RATIO * stresses.min() + _NEGLIGIBLE_STRESS))
    if count:
        count = max(count, _FEWEST_AXES)

    is_close = straight[is_pair] <= np.quantile(straight[is_pair], 0.1)
    poor_share = np.mean(np.abs(log_errors[count][is_close]) > np.log(2))
    if poor_share > _POOR_SHARE:
        warn(
            f"the shore has too many turns for distances round it to be kept: for {poor_share:.0%} of the nearby pairs "
            "of places they are off by a factor of two, so the field may leak across land. Fit smaller regions "
            "one by one"
        )
    return axes[:, :count]
