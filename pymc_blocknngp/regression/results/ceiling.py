"""The one rule that keeps expectations finite under a log link.

Where the data say little, as beyond a smooth's range or for a level with no catches, the predictor η is very wide, and
the mean of exp(η) can be 1e20. That number comes from the far tail of a prior, and from no observation. So every
reported expectation uses min(exp(η), ceiling), where the ceiling is a fixed multiple of the largest observed rate.
"""

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy import special

from pymc_blocknngp.arguments import first_rows
from pymc_blocknngp.inference.prediction.mixture import Mixture
from pymc_blocknngp.notices import warn
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.datasets.rows import Rows

MULTIPLE = 30
_ROW_SHARE = 0.25  # a row is named in a warning if values at the ceiling make up more than this share of its mean
_TOTAL_SHARE = 0.05  # the same for a total
_FEWEST_DRAWS = 3  # at the ceiling, before draws can tell a row's share

_RULE = f"the ceiling, which is {MULTIPLE} times the largest observed response for the same exposure"
_ADVICE = (
    "The data say little there, as beyond a covariate's fitted range or for a level with no positive response. "
    "Leave those rows out, or give the term a narrower prior"
)


def log_ceiling(data: Dataset, rows: Rows) -> np.ndarray:
    """The greatest η that counts at each row; infinite unless the link is the logarithm."""
    is_positive = data.y > 0
    if data.family.link != "log" or not is_positive.any():
        return np.full(len(rows.sites), np.inf)
    fitted_offset = np.broadcast_to(data.rows.predictors["mean"].offset, len(data.y))
    largest_rate = np.max(np.log(data.y[is_positive]) - fitted_offset[is_positive])
    return np.full(len(rows.sites), np.log(MULTIPLE) + largest_rate) + rows.predictors["mean"].offset


@np.errstate(all="ignore")
def _log_moment_parts(link: Mixture, ceiling: np.ndarray, power: int) -> tuple[np.ndarray, np.ndarray]:
    """The logarithms of the two parts of E min(e^η, c)^k: from below the ceiling, and from the ceiling itself.

    For η ~ N(m, s²) and a = (log c − m) / s they are exp(km + k²s²/2) Φ(a − ks) and c^k Φ(−a). Where ks > a the first
    is written as c^k exp(−a²/2) erfcx((ks − a) / √2) / 2, in which nothing overflows.
    """
    ceiling = ceiling[:, None]
    sds = np.sqrt(link.variances)
    distance = np.clip((ceiling - link.means) / (sds + 1e-300), -1e100, 1e100)
    excess = power * sds - distance
    mostly_below = power * link.means + 0.5 * power**2 * link.variances + special.log_ndtr(-excess)
    mostly_above = power * ceiling - 0.5 * distance**2 + np.log(0.5 * special.erfcx(excess / np.sqrt(2)))
    below = np.where(excess > 0, mostly_above, mostly_below)
    at_ceiling = np.where(np.isfinite(ceiling), power * ceiling + special.log_ndtr(-distance), -np.inf)
    log_weights = np.log(link.weights)
    return special.logsumexp(below + log_weights, axis=1), special.logsumexp(at_ceiling + log_weights, axis=1)


def log_moment(link: Mixture, ceiling: np.ndarray, power: int) -> np.ndarray:
    """log E min(e^η, c)^k at each row, for log c = `ceiling` and k = `power`."""
    return np.logaddexp(*_log_moment_parts(link, ceiling, power))


def rests_on_ceiling(link: Mixture, ceiling: np.ndarray) -> np.ndarray:
    """Which rows owe much of their mean to the ceiling."""
    if not np.isfinite(ceiling).any():
        return np.zeros(len(ceiling), bool)
    below, at_ceiling = _log_moment_parts(link, ceiling, 1)
    return special.expit(at_ceiling - below) > _ROW_SHARE


def warn_of_rows(is_resting: np.ndarray, among: np.ndarray | None = None, what: str = "") -> None:
    """Name the rows whose means rest on the ceiling. They are the true entries of the mask `among`, if it is given."""
    if is_resting.any():
        warn(f"the mean in {first_rows(_placed(is_resting, among))}{what} rests on {_RULE}. {_ADVICE}")


def _placed(mask: np.ndarray, among: np.ndarray | None) -> np.ndarray:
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
        """Both have shape (rows, draws)."""
        self.total += expected.sum(axis=1)
        rows = np.flatnonzero(is_capped.any(axis=1))
        self.at_ceiling[rows] += (expected[rows] * is_capped[rows]).sum(axis=1)
        self.draws_at_ceiling[rows] += is_capped[rows].sum(axis=1)

    def resting_rows(self) -> np.ndarray:
        return (self.at_ceiling > _ROW_SHARE * self.total) & (self.draws_at_ceiling >= _FEWEST_DRAWS)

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
