"""Noticing a field that has become independent noise, because its range is shorter than the gaps between sites."""

import numpy as np
from scipy.spatial import KDTree

from pymc_blocknngp.adapters.bridge.compat import Trace
from pymc_blocknngp.notices import warn
from pymc_blocknngp.process.graph.sites import unique_sites
from pymc_blocknngp.regression.datasets.outcomes import Outcome, fitted_rows_of
from pymc_blocknngp.regression.terms.field_term import extent

# The posterior probability with which the lengthscale must be under the sites' spacing. The prior alone never gets
# there, so data with no pattern at all give no warning.
_CERTAINTY = 0.95
# The advice is a prior about this share of the region's size.
_SUGGESTED_SHARE = 0.1
# Counting the distinct sites among so many rows settles most cases, and saves sorting all of them.
_SITES_COUNTED_FIRST = 20_000


def warn_of_short_ranges(outcomes: list[Outcome], trace: Trace) -> None:
    """Warn if an outcome's only field hardly reaches from a site to its nearest neighbour.

    Such a field takes up the noise that the family cannot, and then finds no spatial pattern. Beside a second field
    that does no harm, so a short yearly field is left alone.
    """
    only_fields = [outcome.fields[0] for outcome in outcomes if len(outcome.fields) == 1]
    for name, term in {term.parameter("lengthscale"): term for term in only_fields}.items():
        if name not in trace.posterior or term.field.time is not None or term.field.anisotropic:
            continue
        longest = float(np.quantile(trace.posterior[name], _CERTAINTY))
        sites = fitted_rows_of(term, outcomes).sites
        spacing = _spacing_if_above(sites, longest)
        if spacing is not None:
            prior = f"pm.LogNormal.dist({np.log(_SUGGESTED_SHARE * extent(sites)):.1f}, 0.3)"
            warn(
                f"{name} is under {longest:.2g}, but the nearest other site is typically {spacing:.2g} away. So the "
                "field acts as independent noise at each site, which is no evidence of a spatial pattern and may hide "
                f'one. Ask for a broad field, with priors={{"{name}": {prior}}}, and choose a family that has enough '
                "noise of its own, such as negative_binomial for counts or lognormal for times"
            )


def _spacing_if_above(sites: np.ndarray, distance: float) -> float | None:
    """Return the median distance from a distinct site to the nearest other one, if that is above this distance."""
    some_sites, _ = unique_sites(sites[:_SITES_COUNTED_FIRST])
    if distance > extent(sites) / np.sqrt(len(some_sites)):  # even a regular grid of so many is closer than that
        return None
    sites, _ = unique_sites(sites)
    if len(sites) < 2:
        return None
    distances, _ = KDTree(sites).query(sites, k=2)
    spacing = float(np.median(distances[:, 1]))
    return spacing if spacing > distance else None
