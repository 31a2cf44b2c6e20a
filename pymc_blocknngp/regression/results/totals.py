"""Weighted sums and means over new rows, from joint draws that are pushed through the link before they are added."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pymc_blocknngp.arguments import as_floats, first_rows
from pymc_blocknngp.cluster.workers import Workers
from pymc_blocknngp.inference.diagnostics.alignment import aligned
from pymc_blocknngp.notices import warn
from pymc_blocknngp.regression.datasets.zones import Zones
from pymc_blocknngp.regression.results.batches import ResponseMap, map_batches
from pymc_blocknngp.regression.results.calibration import Calibration
from pymc_blocknngp.regression.results.fitted import Advance, Fitted, silently
from pymc_blocknngp.regression.results.summary import summarise
from pymc_blocknngp.regression.results.zone_statistics import Location
from pymc_blocknngp.regression.tables.table import column, numbers
from pymc_blocknngp.regression.terms.rows import NewRows, Rows

TOTAL_EFFORT = 120_000  # draws × √rows for a total
_RATE_DRAWS = 128  # behind the expected rates that say where each row lies on a calibration's smooth curve
TOTAL_DRAWS = (200, 4000)  # the bounds on its draws, at which its sd has an error of 5% and of 1%


def _row_weights(table: pd.DataFrame, weights: Any) -> np.ndarray:
    """Return each row's weight, from a column's name, one number or None."""
    if isinstance(weights, str):
        return numbers(column(table, weights))
    if weights is None:
        return np.ones(len(table))
    if np.ndim(weights) or not np.isreal(weights):
        raise TypeError("weights must be a column's name or one number; put the values in the table")
    return np.full(len(table), weights)


def weighted(zones: Zones, table: pd.DataFrame, weights: Any, how: str) -> Zones:
    """Return the zones with each member's weight in their sum, or its share in their mean, in place of a one."""
    if how not in ("sum", "mean"):
        raise ValueError(f'how must be "sum" or "mean"; got {how!r}')
    values = _row_weights(table, weights)
    is_missing = ~np.isfinite(values) & (zones.members.getnnz(axis=0) > 0)
    if is_missing.any():
        raise ValueError(
            f"weights={weights!r} is missing or infinite in {first_rows(is_missing)}; drop or fill those rows"
        )
    is_empty = zones.members.getnnz(axis=1) == 0
    members = zones.members.multiply(np.nan_to_num(values)).tocsr()
    members.eliminate_zeros()
    if how == "mean":
        sums = members.sum(axis=1).A1
        if (members.data < 0).any() or (~is_empty & (sums == 0)).any():
            raise ValueError('how="mean" needs weights that are not negative, and not all zero in any group')
        members = sp.diags(1 / np.where(sums == 0, 1, sums)) @ members
    return zones._replace(members=members.tocsr(), is_empty=is_empty)


def zone_thresholds(threshold: Any, zones: Zones) -> np.ndarray | None:
    """Return the user's threshold, if there is one, as one number or as one for each zone."""
    if threshold is None:
        return None
    limits = as_floats(aligned(threshold, zones.labels, "threshold"), "threshold")
    if np.isnan(limits).any() or limits.shape not in ((), (len(zones.labels),)):
        raise ValueError("threshold must be a number, or a number for each group")
    return limits


def draw_count(rows: int) -> int:
    """Return how many joint draws a total over so many rows gets."""
    return int(np.clip(TOTAL_EFFORT / np.sqrt(max(rows, 1)), *TOTAL_DRAWS))


def totals_table(totals: np.ndarray, prob: float, limits: np.ndarray | None) -> pd.DataFrame:
    """Return a row for each group, from draws of shape (draws, groups). Draws that are NaN are left out."""
    draws = pd.DataFrame(totals)
    table = summarise(draws, prob)
    if limits is not None:
        table["exceedance"] = (totals > limits).sum(axis=0) / draws.count().where(lambda counts: counts > 0)
    return table


class TotalRequest(NamedTuple):
    """What to compute for each of the `zones`: its total, or else a `location`; on which scale, and if calibrated."""

    zones: Zones
    scale: str
    location: Location | None
    calibration: Calibration | None


def _expected_rates(fitted: Fitted, rows: Rows) -> np.ndarray:
    """Return each row's expected response for one unit of exposure."""
    predictive = fitted.predictive_of_mean(fitted.draws().thinned(_RATE_DRAWS), rows, Workers(), silently)
    return predictive.expected() * np.exp(-fitted.data.offset(rows))


def draw_totals(
    fitted: Fitted, new: NewRows, request: TotalRequest, count: int, rng: np.random.Generator, advance: Advance
) -> np.ndarray:
    """Return draws of the totals, of shape (draws, zones). A zone with a row that cannot be predicted has NaN."""
    zones = request.zones
    totals = np.zeros((count, len(zones.labels)))
    is_used = new.complete & (zones.members.getnnz(axis=0) > 0)
    if request.location is not None:
        totals[:] = np.nan  # a zone with no weight has a total of zero, but no location
    if new.rows is not None and is_used.any():
        rows = new.rows.take(np.flatnonzero(is_used[new.complete]))
        weights = zones.members[:, is_used]
        statistic = weights.dot if request.location is None else request.location.statistic(weights, is_used)
        response = ResponseMap.of(fitted, rows)
        batches: Iterator[np.ndarray] = (batch for (batch,) in map_batches(request.scale, rng, [response], count))
        if request.calibration is not None:
            batches = request.calibration.applied(batches, _expected_rates(fitted, rows), rng)
        start = 0
        for batch in batches:
            stop = start + batch.shape[1]
            totals[start:stop] = statistic(batch).T
            advance(stop - start)
            start = stop
        response.tally.warn_of_totals(weights, zones.labels, is_used)
    is_lost = zones.members[:, ~new.complete].getnnz(axis=1) > 0
    if is_lost.any():
        warn(f"{new.fault}, so {list(zones.labels[is_lost][:5])} get NaN; drop or fill those rows")
    return np.where(is_lost | zones.is_empty, np.nan, totals)
