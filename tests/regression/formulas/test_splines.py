"""Smooths, against SciPy's splines and the exact integral of their squared curvature."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from pymc_blocknngp.regression.formulas.splines import Spline

X = np.random.default_rng(0).gamma(2, 3, 200).round(1)


@pytest.mark.parametrize("period", [None, 12])
@pytest.mark.parametrize("k", [3, 10, 40])
def test_the_basis_is_a_spline_whose_penalty_is_a_sum_of_squares(k, period):
    spline = Spline(X, k, period, "x")
    knots = X.min() + np.linspace(0, 12, k + 1) if period else np.quantile(np.unique(X), np.linspace(0, 1, k))
    at_knots, z = spline.basis(knots), spline.basis(X)
    if period:
        at_knots[-1] = at_knots[0]
    oracle = CubicSpline(knots, at_knots, bc_type="periodic" if period else "natural")
    assert z.shape == (200, k - (1 if period else 2))
    np.testing.assert_allclose(z, oracle(X), atol=1e-10)
    a, b, h = oracle(knots[:-1], 2), oracle(knots[1:], 2), np.diff(knots)[:, None]
    penalty = (a.T @ (h * (2 * a + b)) + b.T @ (h * (a + 2 * b))) / 6
    np.testing.assert_allclose(penalty / penalty[0, 0], np.eye(len(penalty)), atol=1e-8)
    np.testing.assert_allclose(np.vander(X, 1 if period else 2).T @ z, 0, atol=1e-9)
    assert np.sum(z**2) == pytest.approx(200)
    if period:
        np.testing.assert_allclose(spline.basis(X - 36), z, atol=1e-10)
        return
    for end, step in [(knots[0], -0.01), (knots[0], -50), (knots[-1], 0.01), (knots[-1], 50)]:
        np.testing.assert_allclose(
            spline.basis(np.array([end + step]))[0], oracle(end) + step * oracle(end, 1), 0, 1e-9
        )


@pytest.mark.parametrize("period", [None, 12])
@pytest.mark.parametrize(("unit", "origin"), [(1e-9, 0), (1.8, 32), (86400, 1.7e9)])
def test_units_and_origin_change_nothing(period, unit, origin):
    plain, moved = Spline(X, None, period, "x"), Spline(unit * X + origin, None, period and unit * period, "x")
    new = np.linspace(-5, 40, 50)
    np.testing.assert_allclose(moved.basis(unit * new + origin), plain.basis(new), atol=1e-9)
    if not period:
        np.testing.assert_allclose(moved.line(unit * new + origin), (new - X.mean()) / X.std(), atol=1e-9)
