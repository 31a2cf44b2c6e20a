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
from pymc_blocknngp.process.numerics.covariance import EXPQUAD, MATERN

_LARGEST_MISMATCH = 1.5  # it is 1 for covariances that differ only in their variance
_TESTED_GROUPS = 3


def may_be_very_smooth(program: np.ndarray) -> bool:
    """A Matérn of ν up to 5/2 never is. An empty program is the general path's, of which nothing is known."""
    return not len(program) or bool(np.isin(program[:, 1], (EXPQUAD, MATERN)).any())


def _mismatch(layout: Layout, first: np.ndarray, second: np.ndarray) -> float:
    """tr(Q₁Q₂⁻¹) tr(Q₂Q₁⁻¹) / n², from the blocks' factors. Each trace is estimated by one draw of the field."""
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
    """Whether the draws that lie furthest from their groups' leaders have a covariance that the leaders' cannot serve.

    `factors_at` gives the blocks' factors for a draw's number, and `features` has a row for each draw.
    """
    standardised = features / (features.std(axis=0) + 1e-300)
    pairs = []
    for representative, members in groups:
        distances = np.linalg.norm(standardised[members] - standardised[representative], axis=1)
        if distances.any():
            pairs.append((distances.max(), representative, int(members[distances.argmax()])))
    furthest = sorted(pairs, reverse=True)[:_TESTED_GROUPS]
    return any(_mismatch(layout, factors_at(a), factors_at(b)) > _LARGEST_MISMATCH for _, a, b in furthest)
