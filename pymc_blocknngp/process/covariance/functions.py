"""Covariance functions that PyMC lacks. They also work in PyMC's own Gaussian processes."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_blocknngp.adapters.bridge.symbolic import Tensor, as_real
from pymc_blocknngp.process.numerics.matern import SMOOTHNESS
from pymc_blocknngp.process.ops.matern_op import matern_correlation

# What `pm.gp.cov` adds and multiplies: a covariance object, or else a scalar, which may also be a plain number.
Operand: TypeAlias = "pm.gp.cov.BaseCovariance | Tensor"

_TINY = 1e-280  # added under a root, it keeps the gradient finite at a distance of zero


class _ExactStationary(pm.gp.cov.Stationary):
    """A stationary covariance that takes its distances from differences of coordinates.

    PyMC takes them from dot products, which lose digits that a rough covariance needs.
    """

    def square_dist(self, X: Tensor, Xs: Tensor | None) -> Tensor:
        """Return the squared distances, in lengthscales, between the rows of `X` and those of `Xs`."""
        if Xs is None:
            Xs = X
        differences = (X[:, None] - Xs[None]) / as_real(self.ls)
        return (differences**2).sum(axis=-1)


class Matern(_ExactStationary):
    """The Matérn correlation of any smoothness, fixed or estimated.

    ``k = 2**(1 - nu) / Gamma(nu) * x**nu * K_nu(x)``, with ``x = sqrt(2 nu) d / ls`` as in PyMC's own Matérns.
    It is tabulated to an absolute error of 1e-10. Distances under 3e-11 lengthscales count as zero.

    Parameters
    ----------
    input_dim, ls, ls_inv, active_dims
        As in ``pm.gp.cov.Matern32``.
    nu : scalar
        From 0.05 to 25. Outside that range a ``BlockNNGP`` has density zero.
    phi : scalar or one a column, optional
        In place of ``ls``: the paper's decay, ``x = phi d``.
    """

    def __init__(
        self, input_dim: int, ls: Any = None, *, nu: Any, ls_inv: Any = None, phi: Any = None,
        active_dims: Sequence[int] | None = None,
    ) -> None:  # fmt: skip
        given_scales = [scale for scale in (ls, ls_inv, phi) if scale is not None]
        if len(given_scales) != 1:
            raise ValueError("give exactly one of ls, ls_inv and phi")
        least_nu, greatest_nu = SMOOTHNESS
        if not isinstance(nu, pt.Variable) and not least_nu <= nu <= greatest_nu:
            raise ValueError(f"nu must lie between {least_nu} and {greatest_nu}; got {nu}")
        self.nu = as_real(nu).reshape(())
        if phi is not None:
            ls = pt.sqrt(2 * self.nu) / as_real(phi)
        super().__init__(input_dim, ls, ls_inv, active_dims)

    def full_from_distance(self, dist: Tensor, squared: bool = False) -> Tensor:
        """Return the correlation at distances in lengthscales, which may be given `squared`."""
        squared_distance = dist if squared else dist**2
        return matern_correlation(squared_distance, self.nu)


class Spherical(_ExactStationary):
    """The spherical correlation ``1 - 1.5 r + 0.5 r**3``, with ``r = d / ls``; zero from the range ``ls`` on.

    Parameters
    ----------
    input_dim, ls, ls_inv, active_dims
        As in ``pm.gp.cov.Matern32``. It is valid on at most three columns.
    """

    def __init__(
        self, input_dim: int, ls: Any = None, *, ls_inv: Any = None, active_dims: Sequence[int] | None = None
    ) -> None:
        super().__init__(input_dim, ls, ls_inv, active_dims)
        if self.n_dims > 3:
            raise ValueError(f"Spherical is not positive definite on {self.n_dims} columns; use at most three")

    def full_from_distance(self, dist: Tensor, squared: bool = False) -> Tensor:
        """Return the correlation at distances in lengthscales, which may be given `squared`."""
        distance = pt.sqrt(dist + _TINY) if squared else dist
        r = pt.minimum(distance, 1.0)
        return 1 - 1.5 * r + 0.5 * r**3


class Gneiting(Matern):
    """Gneiting's non-separable space-time correlation. Time is the last of the active columns.

    ``k = psi**-(1 + beta d / 2) * Matern(h / psi**(beta / 2))``, with ``psi = 1 + |u / ls_time|**(2 alpha)``,
    for a distance ``h`` in ``d`` dimensions of space and a lag ``u``.

    Parameters
    ----------
    input_dim, active_dims
        As in ``pm.gp.cov.Matern32``.
    ls : scalar or one a column of space
    ls_time : scalar
    beta : scalar
        The interaction, from 0 (separable) to 1.
    alpha : scalar
        The smoothness in time, above 0 and up to 1.
    nu : scalar
        The smoothness in space, as in `Matern`.
    """

    def __init__(
        self, input_dim: int, ls: Any, *, ls_time: Any, beta: Any, alpha: Any = 0.5, nu: Any = 0.5,
        active_dims: Sequence[int] | None = None,
    ) -> None:  # fmt: skip
        super().__init__(input_dim, ls, nu=nu, active_dims=active_dims)
        if self.n_dims < 2:
            raise ValueError("Gneiting needs at least one column of space, and then one of time")
        self.ls_time = as_real(ls_time).reshape(())
        self.beta = as_real(beta).reshape(())
        self.alpha = as_real(alpha).reshape(())
        self.power = 1 + self.beta * (self.n_dims - 1) / 2

    def full(self, X: Any, Xs: Any = None) -> Tensor:
        """Return the correlations between the rows of `X` and those of `Xs`."""
        if Xs is None:
            Xs = X
        X, Xs = self._slice(X, Xs)
        lag = (X[:, -1, None] - Xs[None, :, -1]) / self.ls_time
        psi = 1 + (lag**2 + _TINY) ** self.alpha
        squared_distance = self.square_dist(X[:, :-1], Xs[:, :-1])
        return psi**-self.power * matern_correlation(squared_distance / psi**self.beta, self.nu)

    def full_from_distance(self, dist: Tensor, squared: bool = False) -> Tensor:
        raise NotImplementedError("Gneiting's covariance depends on two distances")


class Rotated(pm.gp.cov.Covariance):
    """A covariance on turned axes, for anisotropy in any direction.

    Parameters
    ----------
    cov_func : pm.gp.cov object
        With one lengthscale a column. Its first axis then points along ``angle``.
    angle : scalar
        In radians, anticlockwise from the sites' first column toward their second.

    Examples
    --------
    >>> Rotated(pm.gp.cov.Matern32(2, ls=[major, minor]), angle)
    """

    def __init__(self, cov_func: pm.gp.cov.Covariance, angle: Any) -> None:
        if getattr(cov_func, "input_dim", 0) < 2:
            raise ValueError("Rotated needs a pm.gp.cov object with an input_dim of at least 2")
        super().__init__(cov_func.input_dim)
        self.cov_func = cov_func
        self.angle = as_real(angle).reshape(())

    def rotation(self) -> Tensor:
        """Return the matrix that takes a site to its turned coordinates. Only the first two columns turn."""
        shape = (self.input_dim, self.input_dim)
        plane = np.zeros(shape)
        plane[:2, :2] = np.eye(2)
        quarter_turn = np.zeros(shape)
        quarter_turn[:2, :2] = [[0, 1], [-1, 0]]
        return np.eye(self.input_dim) + (pt.cos(self.angle) - 1) * plane + pt.sin(self.angle) * quarter_turn

    def _turned(self, X: Tensor | None) -> Tensor | None:
        """Return the turned coordinates of the rows of `X`, or None if there is no `X`."""
        if X is None:
            return None
        sites = as_real(X)[:, None, : self.input_dim]
        return (sites * self.rotation()).sum(axis=-1)

    def full(self, X: Any, Xs: Any = None) -> Tensor:
        """Return the covariances between the rows of `X` and those of `Xs`."""
        return self.cov_func(self._turned(X), self._turned(Xs))

    def diag(self, X: Any) -> Tensor:
        """Return the variance at each row of `X`."""
        return self.cov_func(self._turned(X), diag=True)


class Stretched(Rotated):
    """A covariance on any linear map of the sites, whose `matrix` stands where the rotation would.

    If `cov_func` holds `IndependentCopies`, the matrix must leave the last column alone. The tuned path compares that
    column as it is in the sites.
    """

    def __init__(self, cov_func: pm.gp.cov.Covariance, matrix: Tensor) -> None:
        super().__init__(cov_func, angle=0.0)
        self.matrix = matrix

    def rotation(self) -> Tensor:
        return self.matrix


class BetweenLabels(pm.gp.cov.Covariance):
    """The covariance `matrix[l, l′]` of two sites whose last columns hold the labels l and l′, such as their responses.

    This is `pm.gp.cov.Coregion` for the tuned path, which takes no more labels than the sites have columns. The kernels
    trust that every label is one of 0, 1, ....
    """

    def __init__(self, input_dim: int, matrix: Tensor) -> None:
        super().__init__(input_dim, active_dims=[input_dim - 1])
        self.matrix = as_real(matrix)

    def full(self, X: Any, Xs: Any = None) -> Tensor:
        """Return the covariances between the rows of `X` and those of `Xs`."""
        first, second = (as_real(sites)[:, -1].astype("int64") for sites in (X, X if Xs is None else Xs))
        return self.matrix[first[:, None], second[None, :]]

    def diag(self, X: Any) -> Tensor:
        """Return the variance at each row of `X`."""
        return pt.diag(self.matrix)[as_real(X)[:, -1].astype("int64")]


class IndependentCopies(pm.gp.cov.Covariance):
    """Independent copies of a field, one for each value in the last column of the sites, such as a year.

    The covariance is `cov_func` between two sites whose last columns are equal, and exactly zero between any others.
    `cov_func` counts that column in its `input_dim`, and leaves it out of its `active_dims`.
    """

    def __init__(self, cov_func: pm.gp.cov.Covariance) -> None:
        if getattr(cov_func, "input_dim", 0) < 2:
            raise ValueError("IndependentCopies needs a pm.gp.cov object with an input_dim of at least 2")
        # The last column is active: the covariance falls along it, so a graph is right to take it for a distance.
        last_column = cov_func.input_dim - 1
        super().__init__(cov_func.input_dim, active_dims=np.union1d(cov_func.active_dims, [last_column]))
        self.cov_func = cov_func

    def within_copies(self, matrix: Tensor, X: Tensor, Xs: Tensor) -> Tensor:
        """Return `matrix` with zeros where a row of `X` and a row of `Xs` belong to different copies."""
        last_column = self.input_dim - 1
        is_same_copy = pt.eq(as_real(X)[:, last_column, None], as_real(Xs)[None, :, last_column])
        return pt.switch(is_same_copy, matrix, 0.0)

    def full(self, X: Any, Xs: Any = None) -> Tensor:
        """Return the covariances between the rows of `X` and those of `Xs`."""
        matrix = self.cov_func(X, Xs)
        return self.within_copies(matrix, X, X if Xs is None else Xs)

    def diag(self, X: Any) -> Tensor:
        """Return the variance at each row of `X`."""
        return self.cov_func(X, diag=True)
