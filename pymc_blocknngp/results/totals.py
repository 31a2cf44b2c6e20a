"""Weighted sums and means over new rows, from joint draws that are pushed through the link before they are added."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pymc_blocknngp import budgets
from pymc_blocknngp.arguments import first_rows
from pymc_blocknngp.datasets.rows import NewRows
from pymc_blocknngp.datasets.zones import Regions
from pymc_blocknngp.results.batches import map_batches
from pymc_blocknngp.results.fitted import Advance, Fitted
from pymc_blocknngp.tables.table import column, numbers

_FEW, _OF_DRAWS, _OF_CELLS = 0.01, 0.1, 0.5  # the largest hundredth may hold these shares before there is a warning


def weighted(regions: Regions, table: pd.DataFrame, weights: Any, how: str) -> Regions:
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
    return int(np.clip(budgets.TOTAL_VALUES // max(rows, 1), *budgets.TOTAL_DRAWS))


def total_draws(
    fitted: Fitted, new: NewRows, regions: Regions, scale: str, count: int, rng: np.random.Generator, advance: Advance
) -> np.ndarray:
    """Shape (draws, groups). A group with a row that cannot be predicted has no total."""
    members, totals = regions.members[:, new.complete], np.zeros((count, len(regions.labels)))
    if new.rows is not None and len(used := np.flatnonzero(members.getnnz(axis=0))):
        members, done, means = members[:, used], 0, np.zeros(len(used))
        for batch in map_batches(fitted, new.rows.take(used), count, scale, rng):
            totals[done : (done := done + batch.shape[1])] = (members @ batch).T
            means += batch.sum(axis=1) / count
            advance(batch.shape[1])
        if fitted.data.family.link == "log" and scale != "link" and (members.data > 0).all():
            _warn_of_extremes(regions.labels, members, totals, means)
    if (lost := regions.members[:, ~new.complete].getnnz(axis=1) > 0).any():
        warnings.warn(
            f"{new.fault}, so {list(regions.labels[lost][:5])} get NaN; drop or fill those rows", stacklevel=3
        )
    return np.where(lost | regions.is_empty, np.nan, totals)


def _top_share(values: np.ndarray) -> np.ndarray:
    """That of the largest hundredth along the first axis."""
    return np.sort(values, axis=0)[-max(1, int(_FEW * len(values))) :].sum(axis=0) / (values.sum(axis=0) + 1e-300)


def _warn_of_extremes(labels: pd.Index, members: sp.csr_matrix, totals: np.ndarray, means: np.ndarray) -> None:
    """Under a log link, a wide predictor in a few cells can outweigh all that the data say."""
    cells = [np.array(members[i].indices) for i in np.flatnonzero(members.getnnz(axis=1) >= 200)]
    by_cells, is_large = np.zeros(len(labels), bool), members.getnnz(axis=1) >= 200
    for i, rows in zip(np.flatnonzero(is_large), cells, strict=True):
        by_cells[i] = min(_top_share(means[rows]), _top_share(members[i].data * means[rows])) > _OF_CELLS
    by_draws = (_top_share(totals) > _OF_DRAWS) & (members.getnnz(axis=1) > 0) & ((totals == 0).mean(axis=0) < 0.1)
    for what, share, mask in (("draws", _OF_DRAWS, by_draws), ("cells", _OF_CELLS, by_cells)):
        if mask.any():
            warnings.warn(
                f"the totals of {list(labels[mask][:5])} rest on a few extreme {what}: a hundredth of them hold over "
                f"{share:.0%} of the mean. Look for cells far outside the data or the covariates' fitted range, and "
                "trust the interval more than the mean and sd",
                stacklevel=4,
            )
