"""Penalised cubic regression splines, as a line and a basis whose coefficients are independent."""

import numpy as np
from scipy import linalg

_KNOTS, _FEWEST = 10, 4


class Spline:
    """f(x) = a line(x) + basis(x) u, where ∫ f″² is proportional to uᵀu. With a `period` there is no line.

    A spline's values β and curvatures γ at the knots obey Dβ = Bγ, and ∫ f″² = γᵀBγ (Green and Silverman 1994).
    Saved coefficients must meet the same basis on any machine, so B is whitened by its unique Cholesky factor.
    """

    def __init__(self, x: np.ndarray, k: int | None, period: float | None, name: str) -> None:
        self.period, self._origin, self._unit = period, x.min(), period or np.ptp(x) or 1.0
        t = self._place(x)
        distinct = np.unique(np.round(t, 9) % 1 if period else t)
        if len(distinct) < max(_FEWEST, k or 0):
            remedy = "lower k" if len(distinct) >= _FEWEST else "use it as a plain term, or in C(...)"
            raise ValueError(
                f"{name} has {len(distinct)} distinct value(s){' in a period' * bool(period)}, but its smooth needs "
                f"{max(_FEWEST, k or 0)}; {remedy}"
            )
        k = k or min(_KNOTS, len(distinct))
        self.knots = np.linspace(0, 1, k + 1) if period else np.quantile(distinct, np.linspace(0, 1, k))
        self._values, self._curvatures = (_cyclic if period else _natural)(np.diff(self.knots))
        self._centre, self._sd = t.mean(), t.std()
        raw, free = self._raw(t), self._unpenalised(t)
        self._shift = free.T @ raw / len(t)  # the columns of `free` are orthonormal over the fitted rows
        self._scale = np.sqrt(np.sum((raw - free @ self._shift) ** 2) / len(t))

    def line(self, x: np.ndarray) -> np.ndarray:
        return (self._place(x) - self._centre) / self._sd

    def basis(self, x: np.ndarray) -> np.ndarray:
        t = self._place(x)
        return (self._raw(t) - self._unpenalised(t) @ self._shift) / self._scale

    def _place(self, x: np.ndarray) -> np.ndarray:
        t = (x - self._origin) / self._unit
        return t % 1 if self.period else t

    def _unpenalised(self, t: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(t)), (t - self._centre) / self._sd][: 1 if self.period else 2])

    def _raw(self, t: np.ndarray) -> np.ndarray:
        j = np.clip(np.searchsorted(self.knots, t, "right") - 1, 0, len(self.knots) - 2)
        h = np.diff(self.knots)[j, None]
        b = (t - self.knots[j])[:, None] / h
        a = 1 - b
        # Beyond an end, the cubes give way to their tangents.
        left, right = (np.where(each < 0, 0, each**3) - each for each in (np.minimum(a, 1), np.minimum(b, 1)))
        bends = left * self._curvatures[j] + right * self._curvatures[j + 1]
        return a * self._values[j] + b * self._values[j + 1] + h**2 / 6 * bends


def _tridiagonal(diagonal: np.ndarray, beside: np.ndarray) -> np.ndarray:
    return np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1)


def _whitener(matrix: np.ndarray) -> np.ndarray:
    return linalg.solve_triangular(linalg.cholesky(matrix), np.eye(len(matrix)))


def _natural(h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """β and γ, (k, k − 2), from the gaps between the knots. Both are zero at the ends."""
    b = _tridiagonal((h[:-1] + h[1:]) / 3, h[1:-1] / 6)
    d = _tridiagonal(-1 / h[:-1] - 1 / h[1:], 1 / h[1:-1])
    curvatures, ends = _whitener(b), ((1, 1), (0, 0))
    return np.pad(np.linalg.solve(d, b @ curvatures), ends), np.pad(curvatures, ends)


def _cyclic(h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """β and γ, (k + 1, k − 1), from even gaps. The last knot is the first, where β is zero; and γ sums to zero."""
    eye = np.eye(len(h))
    beside = np.roll(eye, 1, 0) + np.roll(eye, -1, 0)
    b, d = h[0] * (4 * eye + beside) / 6, (beside - 2 * eye) / h[0]
    balanced = eye[:, 1:] - eye[:, :1]
    curvatures = balanced @ _whitener(balanced.T @ b @ balanced)
    values = np.pad(np.linalg.solve(d[1:, 1:], (b @ curvatures)[1:]), ((1, 1), (0, 0)))
    return values, np.vstack([curvatures, curvatures[:1]])
