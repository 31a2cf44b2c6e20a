"""Covariance functions that PyMC lacks. They also work in PyMC's own Gaussian processes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_blocknngp.adapters.bridge.symbolic import Tensor, as_real
from pymc_blocknngp.process.numerics.matern import SMOOTHNESS
from pymc_blocknngp.process.ops.matern_op import matern_correlation

_TINY = 1e-280  # under a root, it keeps the gradient finite at a distance of zero


class _Exact(pm.gp.cov.Stationary):
    """Takes distances from differences. PyMC's dot products lose digits that a rough covariance needs."""

    def square_dist(self, X: Tensor, Xs: Tensor | None) -> Tensor:
        return (((X[:, None] - (X if Xs is None else Xs)[None]) / as_real(self.ls)) ** 2).sum(axis=-1)


class Matern(_Exact):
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
        if sum(each is not None for each in (ls, ls_inv, phi)) != 1:
            raise ValueError("give exactly one of ls, ls_inv and phi")
        if not isinstance(nu, pt.Variable) and not SMOOTHNESS[0] <= nu <= SMOOTHNESS[1]:
            raise ValueError(f"nu must lie between {SMOOTHNESS[0]} and {SMOOTHNESS[1]}; got {nu}")
        self.nu = as_real(nu).reshape(())
        super().__init__(input_dim, ls if phi is None else pt.sqrt(2 * self.nu) / as_real(phi), ls_inv, active_dims)

    def full_from_distance(self, dist: Tensor, squared: bool = False) -> Tensor:
        return matern_correlation(dist if squared else dist**2, self.nu)


class Spherical(_Exact):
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
        r = pt.minimum(pt.sqrt(dist + _TINY) if squared else dist, 1.0)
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
        self.ls_time, self.beta, self.alpha = (as_real(each).reshape(()) for each in (ls_time, beta, alpha))
        self.power = 1 + self.beta * (self.n_dims - 1) / 2

    def full(self, X: Any, Xs: Any = None) -> Tensor:
        X, Xs = self._slice(X, X if Xs is None else Xs)
        psi = 1 + (((X[:, -1, None] - Xs[None, :, -1]) / self.ls_time) ** 2 + _TINY) ** self.alpha
        return psi**-self.power * matern_correlation(self.square_dist(X[:, :-1], Xs[:, :-1]) / psi**self.beta, self.nu)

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

    def __init__(self, cov_func: Any, angle: Any) -> None:
        if getattr(cov_func, "input_dim", 0) < 2:
            raise ValueError("Rotated needs a pm.gp.cov object with an input_dim of at least 2")
        super().__init__(cov_func.input_dim)
        self.cov_func, self.angle = cov_func, as_real(angle).reshape(())

    def rotation(self) -> Tensor:
        """The matrix that takes a site to its turned coordinates."""
        plane, turn = np.zeros((2, self.input_dim, self.input_dim))
        plane[:2, :2], turn[:2, :2] = np.eye(2), [[0, 1], [-1, 0]]
        return np.eye(self.input_dim) + (pt.cos(self.angle) - 1) * plane + pt.sin(self.angle) * turn

    def _turned(self, X: Any) -> Tensor | None:
        return None if X is None else (as_real(X)[:, None, : self.input_dim] * self.rotation()).sum(axis=-1)

    def full(self, X: Any, Xs: Any = None) -> Tensor:
        return self.cov_func(self._turned(X), self._turned(Xs))

    def diag(self, X: Any) -> Tensor:
        return self.cov_func(self._turned(X), diag=True)


class Stretched(Rotated):
    """A covariance on any linear map of the sites, which stands where the rotation would."""

    def __init__(self, cov_func: Any, matrix: Tensor) -> None:
        super().__init__(cov_func, 0.0)
        self.matrix = matrix

    def rotation(self) -> Tensor:
        return self.matrix
