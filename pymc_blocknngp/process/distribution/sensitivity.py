"""Whether draws of a latent field may share one covariance.

A very smooth field has almost no variance at high frequencies, and how little depends steeply on the lengthscale. A
field that was drawn under one lengthscale is then all but impossible under a slightly longer one, and kriging it under
that one gives wild values.
"""

from collections.abc import Callable

import numpy as np

from pymc_blocknngp.process.distribution.clustering import DrawCluster
from pymc_blocknngp.process.graph.layout import Layout
from pymc_blocknngp.process.numerics.cliques import colour_columns, precision_times
from pymc_blocknngp.process.numerics.covariance_program import EXPQUAD, KIND, MATERN

# Two covariances with a greater mismatch cannot serve for each other. It is 1 if they differ only in their variance.
_LARGEST_MISMATCH = 1.5
_TESTED_CLUSTERS = 3  # only the widest clusters are tested, as each test takes two factorisations
_TINY = 1e-300  # added to an sd that divides, for a feature that does not vary


def may_be_very_smooth(program: np.ndarray) -> bool:
    """Return whether a covariance may be very smooth. A closed-form Matérn, with ν up to 5/2, never is."""
    if len(program) == 0:  # nothing is known of a covariance on the general path
        return True
    return bool(np.isin(program[:, KIND], (EXPQUAD, MATERN)).any())


def _mismatch(layout: Layout, first: np.ndarray, second: np.ndarray) -> float:
    """Estimate tr(Q₁Q₂⁻¹) tr(Q₂Q₁⁻¹) / n², for the precisions at n sites whose blocks' factors are given.

    For a field w drawn under Q₂, the mean of wᵀQ₁w is tr(Q₁Q₂⁻¹). Each trace is estimated by one such draw, and divided
    by the squared length of the draw's white noise in place of n.
    """
    white = np.random.default_rng(0).standard_normal((len(layout.sites), 1))
    product = 1.0
    for drawn_under, judged_under in ((first, second), (second, first)):
        field = white.copy()
        colour_columns(layout.members, layout.table, drawn_under, field)
        whitened = precision_times(layout.members, layout.table, judged_under, field[:, 0])[0]
        product *= (whitened @ whitened) / (white**2).sum()
    return product


def is_sensitive(
    layout: Layout, factors_at: Callable[[int], np.ndarray], features: np.ndarray, groups: list[DrawCluster]
) -> bool:
    """Return whether some cluster in `groups` has a draw that its representative's covariance cannot serve.

    Only the draws that lie furthest from their representatives are tested. `factors_at` gives the blocks' factors for
    a draw's number, and `features` has a row for each draw.
    """
    standardised = features / (features.std(axis=0) + _TINY)
    furthest_pairs = []
    for cluster in groups:
        distances = np.linalg.norm(standardised[cluster.members] - standardised[cluster.representative], axis=1)
        if distances.any():
            furthest_member = int(cluster.members[distances.argmax()])
            furthest_pairs.append((distances.max(), cluster.representative, furthest_member))

    furthest_pairs.sort(reverse=True)
    for _distance, representative, member in furthest_pairs[:_TESTED_CLUSTERS]:
        if _mismatch(layout, factors_at(representative), factors_at(member)) > _LARGEST_MISMATCH:
            return True
    return False
