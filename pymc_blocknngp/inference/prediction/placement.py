"""Where one field enters some targets, so that it is drawn once for all of them."""

from collections.abc import Sequence

import numpy as np

from pymc_blocknngp.adapters.bridge.symbolic import as_real, is_fixed, value_of
from pymc_blocknngp.inference.prediction.streaming import Summand, Target
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.process.graph.sites import unique_sites
from pymc_blocknngp.process.numerics.triplets import Triplets


class Placement:
    """A `field`, the distinct `sites` at which it is wanted, and how it enters each target.

    `summands` has those of this field, by the number of their target. A multiplier is either data, or an expression
    such as a loading, which is then evaluated for each draw.
    """

    def __init__(self, draws: Draws, summands: Sequence[tuple[int, Summand]]) -> None:
        self.field = summands[0][1].field
        self.sites, sites_of_rows = _distinct_sites([summand.sites for _, summand in summands])
        self._with_data = []
        self._with_parameters = []
        expressions = []
        for (target, summand), site_of_row in zip(summands, sites_of_rows, strict=True):
            multiplier = as_real(summand.multiplier)
            if is_fixed(multiplier):
                self._with_data.append((target, site_of_row, value_of(multiplier)))
            else:
                self._with_parameters.append((target, site_of_row))
                expressions.append(multiplier.ravel())
        self._multipliers_at = draws.evaluator(expressions) if expressions else None

    def add(self, values: np.ndarray, positions: np.ndarray, numbers: np.ndarray, totals: list[np.ndarray]) -> None:
        """Add draws of the field, times its multipliers, to the `totals`, each of shape (rows, draws).

        `values` has a column for each of the draws with these `numbers`. Its rows at the `positions` are the `sites`.
        """
        for target, site_of_row, multiplier in self._with_data:
            Triplets.one_in_each_row(positions[site_of_row], multiplier).add_product(1.0, values, totals[target])
        if self._multipliers_at is None:
            return
        for (target, site_of_row), multipliers in zip(
            self._with_parameters, self._multipliers_at(numbers), strict=True
        ):
            totals[target] += multipliers.T * values[positions[site_of_row]]


def _distinct_sites(arrays: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the distinct sites of all the arrays, and the position among them of each array's rows."""
    first, *others = arrays
    if all(np.array_equal(first, other) for other in others):
        sites, site_of_row = unique_sites(first)
        return sites, [site_of_row] * len(arrays)
    sites, site_of_row = unique_sites(np.vstack(arrays))
    return sites, np.split(site_of_row, np.cumsum([len(array) for array in arrays])[:-1])


def placements_of(draws: Draws, targets: Sequence[Target]) -> list[Placement]:
    """Return a placement for each field of the targets, in the order in which they first come."""
    by_field: dict[str, list[tuple[int, Summand]]] = {}
    for number, target in enumerate(targets):
        for summand in target.summands:
            by_field.setdefault(summand.field.name, []).append((number, summand))
    return [Placement(draws, summands) for summands in by_field.values()]
