"""Quadrature rules for many rows at once. Each row's rule is made from that row alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# The log of an integrand. It takes the numbers of some rows, and points of shape (those rows, points).
LogIntegrand = Callable[[np.ndarray, np.ndarray], np.ndarray]

# Lanczos's method has used up a row's distinct values once a new vector's norm is within rounding of zero. The limit is
# this share of the draws' sd, plus the next share of the size of their mean.
_BREAKDOWN_PER_SD = 1e-7
_BREAKDOWN_PER_MEAN = 1e-14

# Boole's rule, on five equally spaced points of an interval of width 1.
_BOOLE_WEIGHTS = np.array([7, 32, 12, 32, 7]) / 90
# The difference between Simpson's rule on that interval, and Simpson's rule on its two halves.
_ERROR_WEIGHTS = np.array([1, -4, 6, -4, 1]) / 12
# The limit on that difference, relative to the row's integral. Boole's rule, which is returned, is far closer.
_TOLERANCE = 5e-4
# The most times that an interval is halved.
_MOST_HALVINGS = 59
# A finite stand-in for log 0, so that subtracting it from −∞ gives no NaN.
_LOWEST_LOG = -1e300


def gauss_rule(draws: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and weights, of shape (rows, count), that match the first 2 count − 1 moments of each row of draws.

    This is Gauss's rule for the row's empirical distribution. The nodes are the eigenvalues of its Jacobi matrix, and
    the weights are the squared first components of the eigenvectors (Golub and Welsch 1969).
    """
    mean = draws.mean(axis=1, keepdims=True)
    centred_nodes, eigenvectors = np.linalg.eigh(_jacobi_matrices(draws - mean, mean, count))
    nodes = np.clip(mean + centred_nodes, draws.min(axis=1)[:, None], draws.max(axis=1)[:, None])
    return nodes, eigenvectors[:, 0] ** 2


def _jacobi_matrices(centred: np.ndarray, mean: np.ndarray, count: int) -> np.ndarray:
    """Return the lower triangle of each row's tridiagonal Jacobi matrix, with shape (rows, count, count).

    It comes from Lanczos's method on the diagonal matrix of the row's centred draws, started from a constant vector and
    fully reorthogonalised. If a row has fewer than `count` distinct values, the rest of its matrix is zero.
    """
    n_rows, n_draws = centred.shape
    smallest_norm = _BREAKDOWN_PER_SD * centred.std(axis=1, keepdims=True) + _BREAKDOWN_PER_MEAN * np.abs(mean)
    basis = [np.full(centred.shape, n_draws**-0.5)]
    jacobi = np.zeros((n_rows, count, count))
    for step in range(count):
        vector = centred * basis[step]
        jacobi[:, step, step] = (vector * basis[step]).sum(axis=1)
        if step + 1 == count:
            break
        for earlier in reversed(basis):
            vector -= earlier * (vector * earlier).sum(axis=1, keepdims=True)
        norm = np.linalg.norm(vector, axis=1, keepdims=True)
        is_exhausted = norm <= smallest_norm
        jacobi[:, step + 1, step] = np.where(is_exhausted, 0.0, norm)[:, 0]
        basis.append(vector / np.where(is_exhausted, np.inf, norm))
    return jacobi


class _Intervals(NamedTuple):
    """The intervals of all the unfinished integrals, with one entry for each interval."""

    rows: np.ndarray  # the row whose integral it is a part of
    starts: np.ndarray
    widths: np.ndarray
    log_values: np.ndarray  # log f at five equally spaced points, including both ends, with shape (intervals, 5)


@np.errstate(all="ignore")
def log_integral(log_f: LogIntegrand, breaks: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Return log ∫ f from the first to the last of each row of sorted `breaks`, by an adaptive Boole's rule.

    The intervals between the breaks are halved until each one's error is small beside the row's integral, or is under
    the row's exp(floor). A narrow peak of f must be at a break, or be the only peak.

    `log_f(rows, x)` takes x of shape (len(rows), points). Where it gives NaN, f counts as zero.
    """
    n_rows = len(breaks)
    intervals = _intervals_between(log_f, breaks)
    log_integrals = np.empty(n_rows)
    for n_halvings in range(_MOST_HALVINGS + 1):
        rows = intervals.rows
        # Each row's values are taken relative to its largest, so that they cannot overflow.
        log_largest = np.full(n_rows, _LOWEST_LOG)
        np.maximum.at(log_largest, rows, intervals.log_values.max(axis=1))
        areas = np.exp(intervals.log_values - log_largest[rows, None]) * intervals.widths[:, None]
        totals = np.bincount(rows, weights=(areas * _BOOLE_WEIGHTS).sum(axis=1), minlength=n_rows)
        log_integrals[rows] = (log_largest + np.log(totals))[rows]

        allowed_errors = _TOLERANCE * totals + np.exp(floor - log_largest)
        needs_halving = np.abs((areas * _ERROR_WEIGHTS).sum(axis=1)) > allowed_errors[rows]
        if not needs_halving.any() or n_halvings == _MOST_HALVINGS:
            break
        intervals = _refined(log_f, intervals, needs_halving, n_rows)
    return log_integrals


def _log_values(log_f: LogIntegrand, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Evaluate log f, with −∞ in place of NaN."""
    return np.fmax(log_f(rows, points), -np.inf)


def _intervals_between(log_f: LogIntegrand, breaks: np.ndarray) -> _Intervals:
    """Return the intervals between each row's breaks. An end that two intervals share is evaluated once."""
    n_rows = len(breaks)
    n_intervals = breaks.shape[1] - 1
    starts = breaks[:, :-1].ravel()
    widths = np.diff(breaks).ravel()

    # Each interval supplies its first four points. Its fifth is the next one's first, or the row's last break.
    points = (starts[:, None] + widths[:, None] * np.arange(4) / 4).reshape(n_rows, -1)
    log_values = _log_values(log_f, np.arange(n_rows), np.hstack([points, breaks[:, -1:]]))
    five_points = 4 * np.arange(n_intervals)[:, None] + np.arange(5)
    return _Intervals(
        rows=np.repeat(np.arange(n_rows), n_intervals),
        starts=starts,
        widths=widths,
        log_values=log_values[:, five_points].reshape(-1, 5),
    )


def _refined(log_f: LogIntegrand, intervals: _Intervals, needs_halving: np.ndarray, n_rows: int) -> _Intervals:
    """Halve the chosen intervals, and drop the rows that have none to halve.

    An unfinished row keeps its other intervals, since its total may yet fall and their errors come to matter.
    """
    rows = intervals.rows[needs_halving]
    starts = intervals.starts[needs_halving]
    half_widths = intervals.widths[needs_halving] / 2
    is_row_unfinished = np.bincount(rows, minlength=n_rows) > 0
    is_kept = ~needs_halving & is_row_unfinished[intervals.rows]

    # The two halves have nine points between them: the five old ones, and the four midpoints.
    midpoints = starts[:, None] + half_widths[:, None] * np.arange(1, 8, 2) / 4
    nine_values = np.empty((len(rows), 9))
    nine_values[:, ::2] = intervals.log_values[needs_halving]
    nine_values[:, 1::2] = _log_values(log_f, rows, midpoints)
    return _Intervals(
        rows=np.concatenate([intervals.rows[is_kept], rows, rows]),
        starts=np.concatenate([intervals.starts[is_kept], starts, starts + half_widths]),
        widths=np.concatenate([intervals.widths[is_kept], half_widths, half_widths]),
        log_values=np.vstack([intervals.log_values[is_kept], nine_values[:, :5], nine_values[:, 4:]]),
    )
