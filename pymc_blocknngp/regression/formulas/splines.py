"""Penalised cubic regression splines, as a line and a basis whose coefficients are independent.

A cubic spline f is fixed by its values β and its curvatures γ = f″ at the knots. These obey Dβ = Bγ, for two banded
matrices that depend on the gaps between the knots, and its roughness is ∫ f″² = γᵀBγ (Green and Silverman 1994).
Writing γ = Wu, with WᵀBW = I, makes the roughness uᵀu, so the penalty is that of independent coefficients u.
"""

import numpy as np
from scipy import linalg

_DEFAULT_KNOTS = 10  # the number of knots if k is not given, and x has as many distinct values
_FEWEST_VALUES = 4  # the fewest distinct values of x that a smooth takes

# Phases within a period are rounded to this many decimals, so that x and x + period count as one value.
_PHASE_DECIMALS = 9


class Spline:
    """The smooth f(x) = a line(x) + basis(x) u, where ∫ f″² is proportional to uᵀu.

    `x` has the fitted values of the covariate, and `name` is what errors call it. The `k` knots lie at quantiles of
    its distinct values. With a `period` the spline is cyclic, the knots are evenly spaced, and there is no line.

    Over the fitted rows, the basis is orthogonal to the constant and the line, and the mean square of the length of
    its rows is 1.
    """

    def __init__(self, x: np.ndarray, k: int | None, period: float | None, name: str) -> None:
        self.period = period
        self._origin = x.min()
        self._unit = period if period else np.ptp(x)
        if self._unit == 0:  # a constant, which is refused below
            self._unit = 1.0
        t = self._rescaled(x)

        distinct = np.unique(np.round(t, _PHASE_DECIMALS) % 1 if period else t)
        _check_enough_values(len(distinct), k, is_cyclic=bool(period), name=name)
        if not k:
            k = min(_DEFAULT_KNOTS, len(distinct))
        if period:
            self.knots = np.linspace(0, 1, k + 1)
            self._values, self._curvatures = _cyclic_basis_at_knots(np.diff(self.knots))
        else:
            self.knots = np.quantile(distinct, np.linspace(0, 1, k))
            self._values, self._curvatures = _natural_basis_at_knots(np.diff(self.knots))

        self._mean = t.mean()
        self._sd = t.std()
        raw = self._raw_basis(t)
        unpenalised = self._unpenalised_columns(t)
        # These are least-squares coefficients, since the unpenalised columns are orthonormal over the fitted rows.
        self._projection = unpenalised.T @ raw / len(t)
        self._scale = np.sqrt(np.sum((raw - unpenalised @ self._projection) ** 2) / len(t))

    def line(self, x: np.ndarray) -> np.ndarray:
        """Return x, of shape (n,), standardised by the mean and sd of the fitted rows."""
        return (self._rescaled(x) - self._mean) / self._sd

    def basis(self, x: np.ndarray) -> np.ndarray:
        """Return the penalised basis at x, of shape (n, k − 2), or (n, k − 1) if it is cyclic."""
        t = self._rescaled(x)
        return (self._raw_basis(t) - self._unpenalised_columns(t) @ self._projection) / self._scale

    def _rescaled(self, x: np.ndarray) -> np.ndarray:
        """Return t, which is x on a scale where the fitted range, or one period, runs from 0 to 1."""
        t = (x - self._origin) / self._unit
        return t % 1 if self.period else t

    def _unpenalised_columns(self, t: np.ndarray) -> np.ndarray:
        """Return the functions that have no roughness, as columns: the constant and, unless cyclic, the line."""
        columns = [np.ones(len(t))]
        if not self.period:
            columns.append((t - self._mean) / self._sd)
        return np.column_stack(columns)

    def _raw_basis(self, t: np.ndarray) -> np.ndarray:
        """Return the basis at t, interpolated from its values β and curvatures γ at the knots.

        Let t lie between the knots j and j + 1, which are h apart, at a share b of the way, and let a = 1 − b. Then

            f(t) = a β[j] + b β[j + 1] + h² / 6 ((a³ − a) γ[j] + (b³ − b) γ[j + 1]).
        """
        j = np.searchsorted(self.knots, t, side="right") - 1
        j = np.clip(j, 0, len(self.knots) - 2)
        h = np.diff(self.knots)[j, None]
        b = (t - self.knots[j])[:, None] / h
        a = 1 - b
        bends = _curvature_weight(a) * self._curvatures[j] + _curvature_weight(b) * self._curvatures[j + 1]
        return a * self._values[j] + b * self._values[j + 1] + h**2 / 6 * bends


def _check_enough_values(n_distinct: int, k: int | None, is_cyclic: bool, name: str) -> None:
    """Refuse a covariate that has too few distinct values for any smooth, or for one with k knots."""
    needed = _FEWEST_VALUES if k is None else max(_FEWEST_VALUES, k)
    if n_distinct >= needed:
        return
    where = " in a period" if is_cyclic else ""
    remedy = "lower k" if n_distinct >= _FEWEST_VALUES else "use it as a plain term, or in C(...)"
    raise ValueError(f"{name} has {n_distinct} distinct value(s){where}, but its smooth needs {needed}; {remedy}")


def _curvature_weight(share: np.ndarray) -> np.ndarray:
    """Return s³ − s for a share s from 0 to 1, continued so that the spline is a straight line beyond the end knots.

    Below 0 the cubic gives way to its tangent, −s. Above 1 the weight is that of an end knot, whose curvature is zero.
    """
    s = np.minimum(share, 1)
    return np.where(s < 0, 0, s**3) - s


def _symmetric_tridiagonal(diagonal: np.ndarray, off_diagonal: np.ndarray) -> np.ndarray:
    return np.diag(diagonal) + np.diag(off_diagonal, 1) + np.diag(off_diagonal, -1)


def _whitener(matrix: np.ndarray) -> np.ndarray:
    """Return the inverse W of the upper Cholesky factor of a matrix B, so that WᵀBW = I.

    Saved coefficients must meet the same basis on any machine, and the Cholesky factor is unique.
    """
    return linalg.solve_triangular(linalg.cholesky(matrix), np.eye(len(matrix)))


def _natural_basis_at_knots(h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the values β and curvatures γ of a natural spline's basis, from the k − 1 gaps h between the knots.

    Both have the shape (k, k − 2), and are zero at the two end knots. At the inner knots γ = W and β = D⁻¹Bγ.
    """
    b = _symmetric_tridiagonal((h[:-1] + h[1:]) / 3, h[1:-1] / 6)
    d = _symmetric_tridiagonal(-1 / h[:-1] - 1 / h[1:], 1 / h[1:-1])
    curvatures = _whitener(b)
    values = np.linalg.solve(d, b @ curvatures)
    return _with_zero_end_rows(values), _with_zero_end_rows(curvatures)


def _cyclic_basis_at_knots(h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the values β and curvatures γ of a cyclic spline's basis, from the k equal gaps h between the knots.

    Both have the shape (k + 1, k − 1), as the last knot is the first again. B and D wrap around. The slope must come
    back to where it started, so γ sums to zero. Dβ = Bγ leaves a constant free, so β is set to zero at the first knot.
    """
    identity = np.eye(len(h))
    neighbours = np.roll(identity, 1, axis=0) + np.roll(identity, -1, axis=0)
    b = h[0] * (4 * identity + neighbours) / 6
    d = (neighbours - 2 * identity) / h[0]
    zero_sum = identity[:, 1:] - identity[:, :1]  # its columns span the vectors that sum to zero
    curvatures = zero_sum @ _whitener(zero_sum.T @ b @ zero_sum)
    values = np.linalg.solve(d[1:, 1:], (b @ curvatures)[1:])
    return _with_zero_end_rows(values), np.vstack([curvatures, curvatures[:1]])


def _with_zero_end_rows(matrix: np.ndarray) -> np.ndarray:
    return np.pad(matrix, ((1, 1), (0, 0)))
