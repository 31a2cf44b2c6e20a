"""Quadrature rules, each made for one row from that row alone."""

from collections.abc import Callable

import numpy as np

_BOOLE, _ERROR = np.array([7, 32, 12, 32, 7]) / 90, np.array([1, -4, 6, -4, 1]) / 12
_TOLERANCE = 5e-4  # on the gap between two Simpson's rules; Boole's, which is returned, is far closer


def gauss_rule(draws: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights (rows, count) that match 2 count − 1 moments of each row of draws, by Lanczos's method."""
    centre = draws.mean(axis=1, keepdims=True)
    x, basis = draws - centre, [np.full(draws.shape, draws.shape[1] ** -0.5)]
    jacobi, floor = np.zeros((len(x), count, count)), 1e-7 * x.std(axis=1, keepdims=True)
    for k in range(count):
        vector = x * basis[k]
        jacobi[:, k, k] = (vector * basis[k]).sum(axis=1)
        if k + 1 < count:
            for each in basis[::-1]:
                vector -= each * (vector * each).sum(axis=1, keepdims=True)
            norm = np.linalg.norm(vector, axis=1, keepdims=True)
            alive = norm > floor + 1e-14 * np.abs(centre)  # else the draws have no more distinct values
            jacobi[:, k + 1, k] = (norm * alive)[:, 0]
            basis.append(vector / np.where(alive, norm, np.inf))
    nodes, vectors = np.linalg.eigh(jacobi)
    return np.clip(centre + nodes, draws.min(axis=1)[:, None], draws.max(axis=1)[:, None]), vectors[:, 0] ** 2


@np.errstate(all="ignore")
def log_integral(
    log_f: Callable[[np.ndarray, np.ndarray], np.ndarray], breaks: np.ndarray, floor: np.ndarray
) -> np.ndarray:
    """log ∫ f over each row of sorted `breaks`, halving panels until their error is small, or under exp(floor).

    `log_f(rows, x)` takes x of shape (len(rows), points). A narrow peak must be at a break, or the only one.
    """
    m, panels = len(breaks), breaks.shape[1] - 1
    rows, start, width = np.repeat(np.arange(m), panels), breaks[:, :-1].ravel(), np.diff(breaks).ravel()
    x = (start[:, None] + width[:, None] * np.arange(4) / 4).reshape(m, -1)
    logs = np.fmax(log_f(np.arange(m), np.hstack([x, breaks[:, -1:]])), -np.inf)
    logs = logs[:, 4 * np.arange(panels)[:, None] + np.arange(5)].reshape(-1, 5)
    result = np.empty(m)
    for level in range(60):
        top = np.full(m, -1e300)
        np.maximum.at(top, rows, logs.max(axis=1))
        values = np.exp(logs - top[rows, None]) * width[:, None]
        total = np.bincount(rows, (values * _BOOLE).sum(axis=1), m)
        result[rows] = (top + np.log(total))[rows]
        split = np.abs((values * _ERROR).sum(axis=1)) > (_TOLERANCE * total + np.exp(floor - top))[rows]
        if not split.any() or level == 59:
            break
        # A row's other panels stay, since its total may yet fall and their errors come to matter.
        stay = ~split & (np.bincount(rows[split], minlength=m) > 0)[rows]
        at, left, half = rows[split], start[split], width[split] / 2
        finer = np.empty((len(at), 9))
        finer[:, ::2] = logs[split]
        finer[:, 1::2] = np.fmax(log_f(at, left[:, None] + half[:, None] * np.arange(1, 8, 2) / 4), -np.inf)
        rows, start = np.concatenate([rows[stay], at, at]), np.concatenate([start[stay], left, left + half])
        width, logs = np.concatenate([width[stay], half, half]), np.vstack([logs[stay], finer[:, :5], finer[:, 4:]])
    return result
