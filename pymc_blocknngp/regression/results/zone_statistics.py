"""What `Fit.aggregate` computes from each drawn map: a weighted sum, a centre of gravity, or a range edge.

A statistic is made from the zones' weights, a sparse matrix of shape (zones, rows). It then takes a batch of maps, of
shape (rows, draws), to an array of shape (zones, draws).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pymc_blocknngp.arguments import first_rows
from pymc_blocknngp.regression.datasets.zones import Zones
from pymc_blocknngp.regression.tables.table import column, numbers

Statistic = Callable[[np.ndarray], np.ndarray]


class Location(NamedTuple):
    """The `values` of a column in each row, and the `quantile` of them that is wanted, or None for their mean."""

    values: np.ndarray
    quantile: float | None

    @classmethod
    def of(cls, table: pd.DataFrame, name: object, quantile: object, zones: Zones, scale: str) -> "Location | None":
        """Check the arguments `of` and `quantile`. Return None if a plain total is wanted."""
        if name is None:
            if quantile is not None:
                raise ValueError("quantile= is that of a column, such as a coordinate; name the column in of=")
            return None
        if not isinstance(name, str):
            raise TypeError(f"of must be the name of one column; got {type(name).__name__}")
        if quantile is not None and not (isinstance(quantile, float | np.floating) and 0 < quantile < 1):
            raise ValueError(f"quantile must be one number strictly between 0 and 1; got {quantile!r}")
        if scale == "link":
            raise ValueError('of= weights a column by the response, so scale must be "mean" or "response"')
        if (zones.members.data < 0).any():
            raise ValueError("of= needs weights that are not negative")
        values = numbers(column(table, name))
        is_missing = ~np.isfinite(values) & (zones.members.getnnz(axis=0) > 0)
        if is_missing.any():
            raise ValueError(f"of='{name}' is missing or infinite in {first_rows(is_missing)}; drop or fill those rows")
        return cls(values, None if quantile is None else float(quantile))

    def statistic(self, weights: sp.csr_matrix, is_used: np.ndarray) -> Statistic:
        """Return the statistic for maps of the rows that are marked. A zone whose map is all zero gets NaN."""
        values = self.values[is_used]
        locate = _centres(weights, values) if self.quantile is None else _quantiles(weights, values, self.quantile)

        @np.errstate(invalid="ignore", divide="ignore")
        def checked(maps: np.ndarray) -> np.ndarray:
            if maps.min() < 0:
                raise ValueError("of= weights a column by the response, but this fit draws responses below zero")
            return locate(maps)

        return checked


def _centres(weights: sp.csr_matrix, values: np.ndarray) -> Statistic:
    """Return Σ w y x / Σ w y, for the weights w, the map y and the values x."""
    weighted_values = weights @ sp.diags(values)
    return lambda maps: (weighted_values @ maps) / (weights @ maps)


def _quantiles(weights: sp.csr_matrix, values: np.ndarray, level: float) -> Statistic:
    """Return the value below which this share of each zone's total lies.

    Each distinct value counts half of its own mass as below it, and the shares are interpolated linearly between the
    values. So an edge moves smoothly across a grid's cells.
    """
    members = weights.tocoo()
    keys, key_of_member = np.unique(np.column_stack([members.row, values[members.col]]), axis=0, return_inverse=True)
    mass_at_keys = sp.csr_matrix((members.data, (key_of_member.ravel(), members.col)), (len(keys), len(values)))
    zone_of_key, sorted_values = keys.T
    starts = np.searchsorted(zone_of_key, np.arange(weights.shape[0] + 1))

    def quantiles(maps: np.ndarray) -> np.ndarray:
        masses = mass_at_keys @ maps
        result = np.full((weights.shape[0], maps.shape[1]), np.nan)
        for zone in np.flatnonzero(np.diff(starts)):
            span = slice(starts[zone], starts[zone + 1])
            result[zone] = _interpolated_quantile(sorted_values[span], masses[span], level)
        return result

    return quantiles


def _interpolated_quantile(values: np.ndarray, masses: np.ndarray, level: float) -> np.ndarray:
    """Return a quantile of the ascending `values` for each column of `masses`."""
    totals = masses.sum(axis=0)
    shares = (np.cumsum(masses, axis=0) - masses / 2) / totals
    count_below = (shares < level).sum(axis=0)
    lower = np.maximum(count_below - 1, 0)
    upper = np.minimum(count_below, len(values) - 1)
    columns = np.arange(len(totals))
    gap = shares[upper, columns] - shares[lower, columns]
    fraction = np.where(gap > 0, (level - shares[lower, columns]) / gap, 0)
    return np.where(totals > 0, values[lower] + fraction * (values[upper] - values[lower]), np.nan)
