"""Weighted sums and means over new rows, from joint draws that are pushed through the link before they are added."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pymc_blocknngp import budgets
from pymc_blocknngp.arguments import first_rows
from pymc_blocknngp.datasets.rows import NewRows
from pymc_blocknngp.datasets.zones import Regions
from pymc_blocknngp.results.batches import map_batches
from pymc_blocknngp.results.fitted import Advance, Fitted
from pymc_blocknngp.results.summary import summarise
from pymc_blocknngp.tables.table import column, numbers

_FEW, _OF_DRAWS, _OF_CELLS = 0.01, 0.1, 0.5  # the largest hundredth may hold these shares before there is a warning
_FENCE = 3.0  # quartile ranges of the log total above its upper quartile: 4.7 sds, were it lognormal
_ADVICE = "Look for cells far outside the data or the covariates' fitted range, and leave them out"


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


class Totals(NamedTuple):
    """`draws` has shape (draws, groups). Each group's mean and sd are those of its draws up to its ceiling."""

    draws: np.ndarray
    ceilings: np.ndarray | float

    def table(self, prob: float, limits: np.ndarray | None) -> pd.DataFrame:
        table, kept = summarise(pd.DataFrame(self.draws), prob), np.minimum(self.draws, self.ceilings)
        table = table.assign(mean=kept.mean(axis=0), sd=kept.std(axis=0, ddof=1))
        return table if limits is None else table.assign(exceedance=(self.draws > limits).mean(axis=0) + 0 * kept[0])


def draw_totals(
    fitted: Fitted, new: NewRows, regions: Regions, scale: str, count: int, rng: np.random.Generator, advance: Advance
) -> Totals:
    """A group with a row that cannot be predicted has no total."""
    members, totals = regions.members[:, new.complete], np.zeros((count, len(regions.labels)))
    ceilings: np.ndarray | float = np.inf
    if new.rows is not None and len(used := np.flatnonzero(members.getnnz(axis=0))):
        members, done, means = members[:, used], 0, np.zeros(len(used))
        for batch in map_batches(fitted, new.rows.take(used), count, scale, rng):
            totals[done : (done := done + batch.shape[1])] = (members @ batch).T
            means += batch.sum(axis=1) / count
            advance(batch.shape[1])
        if fitted.data.family.link == "log" and scale != "link" and (members.data > 0).all():
            ceilings = _ceilings(regions.labels, members, totals, means)
    if (lost := regions.members[:, ~new.complete].getnnz(axis=1) > 0).any():
        warnings.warn(
            f"{new.fault}, so {list(regions.labels[lost][:5])} get NaN; drop or fill those rows", stacklevel=3
        )
    return Totals(np.where(lost | regions.is_empty, np.nan, totals), ceilings)


def _top_share(values: np.ndarray) -> np.ndarray:
    """That of the largest hundredth along the first axis."""
    return np.sort(values, axis=0)[-max(1, int(_FEW * len(values))) :].sum(axis=0) / (values.sum(axis=0) + 1e-300)


def _ceilings(labels: pd.Index, members: sp.csr_matrix, totals: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Under a log link, a wide predictor in a few cells can outweigh all that the data say.

    The mean of a total that rests on a few draws is noise, so such a total gets a ceiling, and a warning.
    """
    sizes = members.getnnz(axis=1)
    by_cells = np.zeros(len(labels), bool)
    for i in np.flatnonzero(sizes >= 200):
        own = means[members[i].indices]
        by_cells[i] = min(_top_share(own), _top_share(members[i].data * own)) > _OF_CELLS
    lower, upper = np.quantile(totals, [0.25, 0.75], axis=0) + 1e-300
    with np.errstate(over="ignore"):
        fence = upper * (upper / lower) ** _FENCE
    by_draws = (_top_share(totals) > _OF_DRAWS) & (sizes > 0) & ((totals == 0).mean(axis=0) < 0.1)
    if by_draws.any():
        warnings.warn(
            f"the totals of {list(labels[by_draws][:5])} rest on a few extreme draws: a hundredth of them hold over "
            f"{_OF_DRAWS:.0%} of the mean. For their mean and sd, draws far above the rest were cut down. {_ADVICE}",
            stacklevel=4,
        )
    if by_cells.any():
        warnings.warn(
            f"the totals of {list(labels[by_cells][:5])} rest on a few extreme cells: a hundredth of them hold over "
            f"{_OF_CELLS:.0%} of the mean. {_ADVICE}",
            stacklevel=4,
        )
    return np.where(by_draws, fence, np.inf)
