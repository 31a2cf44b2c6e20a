"""The one rule that keeps expectations finite under a log link.

Where the data say little, as beyond a smooth's range or for a level with no catches, the predictor η is very wide, and
the mean of exp(η) can be 1e20. That number comes from the far tail of a prior, and from no observation. So every
reported expectation uses min(exp(η), ceiling), where the ceiling is a fixed multiple of the largest observed rate.
"""

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pymc_blocknngp.arguments import first_rows
from pymc_blocknngp.notices import warn
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.families.capping import ROW_SHARE
from pymc_blocknngp.regression.terms.rows import Rows

MULTIPLE = 30
_TOTAL_SHARE = 0.05  # a total is named in a warning if values at the ceiling make up more than this share of it
_FEWEST_DRAWS = 3  # at the ceiling, before draws can tell a row's share

_RULE = f"the ceiling, which is {MULTIPLE} times the largest observed response for the same exposure"
_ADVICE = (
    "The data say little there, as beyond a covariate's fitted range or for a level with no positive response. "
    "Leave those rows out, or give the term a narrower prior"
)


def log_ceiling(data: Dataset, rows: Rows) -> np.ndarray:
    """Return the greatest η that counts at each row, which is infinite unless the link is the logarithm."""
    is_positive = data.y > 0
    if not data.family.link.is_multiplicative or not is_positive.any():
        return np.full(rows.size, np.inf)
    largest_log_rate = np.max(np.log(data.y[is_positive]) - data.offset(data.rows)[is_positive])
    return np.log(MULTIPLE) + largest_log_rate + data.offset(rows)


def warn_of_rows(is_resting: np.ndarray, among: np.ndarray | None = None, what: str = "") -> None:
    """Name the rows whose means rest on the ceiling. They are the true entries of the mask `among`, if it is given."""
    if is_resting.any():
        warn(f"the mean in {first_rows(_placed(is_resting, among))}{what} rests on {_RULE}. {_ADVICE}")


def _placed(mask: np.ndarray, among: np.ndarray | None) -> np.ndarray:
    """Return a mask of the user's rows, from a mask of those that are true in `among`."""
    if among is None:
        return mask
    placed = np.zeros(len(among), bool)
    placed[among] = mask
    return placed


class Tally:
    """Adds up, over draws, each row's expected response and the part of it that lay at the ceiling."""

    def __init__(self, size: int) -> None:
        self.total = np.zeros(size)
        self.at_ceiling = np.zeros(size)
        self.draws_at_ceiling = np.zeros(size, np.int64)

    def add(self, expected: np.ndarray, is_capped: np.ndarray) -> None:
        """Count a batch of draws, given as two arrays of shape (rows, draws)."""
        self.total += expected.sum(axis=1)
        rows = np.flatnonzero(is_capped.any(axis=1))
        self.at_ceiling[rows] += (expected[rows] * is_capped[rows]).sum(axis=1)
        self.draws_at_ceiling[rows] += is_capped[rows].sum(axis=1)

    def resting_rows(self) -> np.ndarray:
        """Return which rows owe much of their mean to the ceiling."""
        return (self.at_ceiling > ROW_SHARE * self.total) & (self.draws_at_ceiling >= _FEWEST_DRAWS)

    def warn_of_totals(self, weights: sp.csr_matrix, labels: pd.Index, among: np.ndarray) -> None:
        """Name the totals, each a row of `weights`, that rest on the ceiling, and the rows that matter most to them."""
        sizes = abs(weights)
        at_ceiling = sizes @ self.at_ceiling
        is_resting = (at_ceiling > 0) & (at_ceiling > _TOTAL_SHARE * (sizes @ self.total))
        if is_resting.any():
            contributions = sizes[is_resting].sum(axis=0).A1 * self.at_ceiling
            largest = _placed(contributions > 0.1 * contributions.max(), among)
            warn(
                f"over {_TOTAL_SHARE:.0%} of the totals of {list(labels[is_resting][:5])} rests on {_RULE}; most of "
                f"all in {first_rows(largest)}. {_ADVICE}"
            )
