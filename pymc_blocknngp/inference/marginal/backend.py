"""What the latent marginal asks of a sparse back end, and how constraints on z are added to any of them.

A back end does linear algebra with H = Σ UUᵀ + MᵀWM, the precision of z given the data and the hyperparameters. The U
are the factors of the processes' blocks, M has the predictor's rows and then the prior's, and W is diagonal.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import scipy.sparse as sp
from scipy import linalg

from pymc_blocknngp.process.numerics.cliques import subtract_outer

FactorT = TypeVar("FactorT")  # a back end's own kind of factor of H

# A factor of H from whichever back end was chosen at run time. Other code only hands it back to that back end.
OpaqueFactor = Any


class Cliques(NamedTuple):
    """The blocks of one process's sum Σ UUᵀ, as in a `Layout`, but with `members` that are entries of z."""

    members: np.ndarray
    table: np.ndarray


class Precision(NamedTuple):
    """The values in H = Σ UUᵀ + MᵀWM.

    `factors` has the U of each set of cliques, `entries` the stored entries of M, and `weights` the diagonal of W.
    """

    factors: list[np.ndarray]
    entries: np.ndarray
    weights: np.ndarray


class Inverse(NamedTuple):
    """The parts of Σ = H⁻¹ that variances and gradients need.

    `row_covariances` is MΣ on the pattern of M: for each stored entry, the covariance of its unknown with its row of
    Mz. `factor_gradients` computes −ΣU for each set of cliques, which is the gradient of −½ log|H| for U.
    """

    row_covariances: np.ndarray
    factor_gradients: Callable[[], list[np.ndarray]]


class Backend(Protocol[FactorT]):
    """Linear algebra with the matrices H that share one set of cliques and one pattern of M.

    `cost` and `memory` are those of a factorisation, and `memory` is infinite if two cannot be made at once. A back
    end `is_stochastic` if probes estimate its log-determinant and its inverse, so that a gradient is not quite that of
    the value.
    """

    cost: float
    memory: float
    is_exact: bool
    is_stochastic: bool

    def factorize(self, precision: Precision, near: FactorT | None = None) -> FactorT | None:
        """Return a factor of H, or None if H is not positive definite. That of a matrix `near` it may save work."""

    def log_det(self, factor: FactorT) -> float:
        """Return log|H|, or the back end's estimate of it."""

    def log_det_errors(self, factor: FactorT, batch: int = 0) -> np.ndarray:
        """Return independent estimates of what `log_det` leaves out. Each `batch` has probes of its own."""

    def solve(self, factor: FactorT, right: np.ndarray, error: float = 0.0) -> np.ndarray:
        """Return H⁻¹B, for B of shape (size,) or (size, q). Each column may be off by `error` posterior sds."""

    def precondition(self, factor: FactorT, right: np.ndarray) -> np.ndarray:
        """Return the cheapest estimate of H⁻¹b."""

    def noise(self, factor: FactorT, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return draws from N(0, H⁻¹), in an array of shape (size, count)."""

    def inverse(self, factor: FactorT, precision: Precision) -> Inverse:
        """Return the parts of H⁻¹ that variances and gradients need. The factor must be that of this precision."""


class _ConstrainedFactor(NamedTuple):
    """The `free` back end's factor of H, and what conditions it on Cz = 0.

    `lower` is the L with LLᵀ = CH⁻¹Cᵀ, and `downdate` is V = H⁻¹CᵀL⁻ᵀ. The covariance given Cz = 0 is H⁻¹ − VVᵀ.
    """

    free: OpaqueFactor
    lower: np.ndarray
    downdate: np.ndarray


class Constrained:
    """A back end on the subspace Cz = 0, made from a `free` one that knows no constraints.

    A sum to zero would fill the factor, so it is conditioned on afterwards. This is "conditioning by kriging" (Rue and
    Held 2005). The methods are those of `Backend`, with the conditional covariance in place of H⁻¹.
    """

    def __init__(self, free: Backend, constraints: np.ndarray, cliques: list[Cliques], rows: sp.csr_matrix) -> None:
        self.free = free
        self.constraints = constraints
        self.cliques = cliques
        self.rows = rows
        self.cost = free.cost
        self.memory = free.memory
        self.is_exact = free.is_exact
        self.is_stochastic = free.is_stochastic

    def factorize(self, precision: Precision, near: _ConstrainedFactor | None = None) -> _ConstrainedFactor | None:
        """Return the factor, or None if H or CH⁻¹Cᵀ is not positive definite."""
        free_factor = self.free.factorize(precision, None if near is None else near.free)
        if free_factor is None:
            return None
        solved = self.free.solve(free_factor, self.constraints.T)
        try:
            lower = linalg.cholesky(self.constraints @ solved, lower=True)
        except ValueError:
            return None
        downdate = linalg.solve_triangular(lower, solved.T, lower=True).T
        return _ConstrainedFactor(free_factor, lower, downdate)

    def log_det(self, factor: _ConstrainedFactor) -> float:
        """Return log|H| + log|CH⁻¹Cᵀ|, the log-determinant of H on the subspace."""
        return self.free.log_det(factor.free) + 2 * float(np.log(np.diag(factor.lower)).sum())

    def log_det_errors(self, factor: _ConstrainedFactor, batch: int = 0) -> np.ndarray:
        return self.free.log_det_errors(factor.free, batch)

    def _projected(self, factor: _ConstrainedFactor, z: np.ndarray) -> np.ndarray:
        """Return z − VL⁻¹Cz, the point of the subspace that is nearest to z in H's norm."""
        violation = linalg.solve_triangular(factor.lower, self.constraints @ z, lower=True, check_finite=False)
        return z - factor.downdate @ violation

    def solve(self, factor: _ConstrainedFactor, right: np.ndarray, error: float = 0.0) -> np.ndarray:
        """Return (H⁻¹ − VVᵀ)B."""
        # The part of B along the constraints has no effect on the result, but would cost digits.
        right = right - self.constraints.T @ (self.constraints @ right)
        return self._projected(factor, self.free.solve(factor.free, right, error))

    def precondition(self, factor: _ConstrainedFactor, right: np.ndarray) -> np.ndarray:
        """Estimate (H⁻¹ − VVᵀ)b. An approximate H⁻¹ is projected on both sides, which keeps it symmetric."""
        if self.is_exact:
            return self.solve(factor, right)
        lagrange_multipliers = linalg.solve_triangular(
            factor.lower, factor.downdate.T @ right, trans="T", lower=True, check_finite=False
        )
        projected_right = right - self.constraints.T @ lagrange_multipliers
        return self._projected(factor, self.free.precondition(factor.free, projected_right))

    def noise(self, factor: _ConstrainedFactor, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._projected(factor, self.free.noise(factor.free, count, rng))

    def inverse(self, factor: _ConstrainedFactor, precision: Precision) -> Inverse:
        """Return the free back end's parts of H⁻¹, less those of vvᵀ for each column v of V."""
        free_inverse = self.free.inverse(factor.free, precision)
        rows = self.rows
        matrix = sp.csr_matrix((precision.entries, rows.indices, rows.indptr), rows.shape)
        row_covariances = free_inverse.row_covariances
        for v in factor.downdate.T:
            row_covariances -= np.repeat(matrix @ v, np.diff(rows.indptr)) * v[rows.indices]
        return Inverse(row_covariances, functools.partial(self._factor_gradients, factor, precision, free_inverse))

    def _factor_gradients(
        self, factor: _ConstrainedFactor, precision: Precision, free_inverse: Inverse
    ) -> list[np.ndarray]:
        """Return −(H⁻¹ − VVᵀ)U for each set of cliques, by adding vvᵀU for each column v of V."""
        gradients = free_inverse.factor_gradients()
        for v in np.ascontiguousarray(factor.downdate.T):
            for cliques, factors, gradient in zip(self.cliques, precision.factors, gradients, strict=True):
                subtract_outer(cliques.members, cliques.table, factors, v, -0.5 * v, gradient)
        return gradients
