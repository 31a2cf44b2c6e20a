"""Weighted sums and means over new rows, from joint draws that are pushed through the link before they are added."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pymc_blocknngp.arguments import first_rows
from pymc_blocknngp.notices import warn
from pymc_blocknngp.regression.datasets.rows import NewRows
from pymc_blocknngp.regression.datasets.zones import Zones
from pymc_blocknngp.regression.results.batches import map_batches
from pymc_blocknngp.regression.results.ceiling import Tally
from pymc_blocknngp.regression.results.fitted import Advance, Fitted
from pymc_blocknngp.regression.results.summary import summarise
from pymc_blocknngp.regression.tables.table import column, numbers

TOTAL_EFFORT, TOTAL_DRAWS = 120_000, (200, 4000)  # draws × √rows for a total, whose sd then has an error of 5% to 1%


def weighted(regions: Zones, table: pd.DataFrame, weights: Any, how: str) -> Zones:
    """The regions, with each row's share of its total in place of the ones."""
    if how not in ("sum", "mean"):
        raise ValueError(f'how must be "sum" or "mean"; got {how!r}')
    if not isinstance(weights, str | None) and (np.ndim(weights) or not np.isreal(weights)):
        raise TypeError("weights must be a column's name or one number; put the values in the table")
    values = (
        numbers(column(table, weights))
        if isinstance(weights, str)
        else np.full(len(table), 1.0 if weights is None else weights)
    )
    if (missing := ~np.isfinite(values) & (regions.members.getnnz(axis=0) > 0)).any():
        raise ValueError(
            f"weights={weights!r} is missing or infinite in {first_rows(missing)}; drop or fill those rows"
        )
    members = regions.members.multiply(np.nan_to_num(values)).tocsr()
    members.eliminate_zeros()
    if how == "mean":
        sums = members.sum(axis=1).A1
        if (members.data < 0).any() or (regions.members.getnnz(axis=1) > 0)[sums == 0].any():
            raise ValueError('how="mean" needs weights that are not negative, and not all zero in any group')
        members = sp.diags(1 / np.where(sums == 0, 1, sums)) @ members
    return regions._replace(members=members.tocsr(), is_empty=regions.members.getnnz(axis=1) == 0)


def draw_count(rows: int) -> int:
    return int(np.clip(TOTAL_EFFORT / np.sqrt(max(rows, 1)), *TOTAL_DRAWS))


def totals_table(totals: np.ndarray, prob: float, limits: np.ndarray | None) -> pd.DataFrame:
    """A row for each group, from draws of shape (draws, groups)."""
    table = summarise(pd.DataFrame(totals), prob)
    if limits is not None:
        table["exceedance"] = np.where(np.isnan(totals[0]), np.nan, (totals > limits).mean(axis=0))
    return table


def draw_totals(
    fitted: Fitted, new: NewRows, regions: Zones, scale: str, count: int, rng: np.random.Generator, advance: Advance
) -> np.ndarray:
    """Draws of each group's total, of shape (draws, groups). A group with a row that cannot be predicted has NaN."""
    totals = np.zeros((count, len(regions.labels)))
    is_used = new.complete & (regions.members.getnnz(axis=0) > 0)
    if new.rows is not None and is_used.any():
        rows = new.rows.take(np.flatnonzero(is_used[new.complete]))
        weights = regions.members[:, is_used]
        tally = Tally(len(rows.sites))
        start = 0
        for batch in map_batches(fitted, rows, count, scale, rng, tally):
            stop = start + batch.shape[1]
            totals[start:stop] = (weights @ batch).T
            advance(stop - start)
            start = stop
        tally.warn_of_totals(weights, regions.labels, is_used)
    is_lost = regions.members[:, ~new.complete].getnnz(axis=1) > 0
    if is_lost.any():
        warn(f"{new.fault}, so {list(regions.labels[is_lost][:5])} get NaN; drop or fill those rows")
    return np.where(is_lost | regions.is_empty, np.nan, totals)
