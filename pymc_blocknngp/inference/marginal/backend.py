"""What the latent marginal asks of a sparse back end, and how constraints on z are added to any of them."""

import functools
import hashlib
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp
from scipy import linalg

from pymc_blocknngp.process.numerics.cliques import subtract_outer

# The latest orders of elimination and patterns, which prediction and checking need again, for as long as a graph lives.
_ANALYSES: "weakref.WeakKeyDictionary[Any, dict[str, dict[bytes, Any]]]" = weakref.WeakKeyDictionary()


def remembered(owner: Any, kind: str, arrays: list[Any], make: Callable[[], Any]) -> Any:
    known = {} if owner is None else _ANALYSES.setdefault(owner, {}).setdefault(kind, {})
    key = b"".join(hashlib.sha256(np.ascontiguousarray(each)).digest() for each in arrays)
    if key not in known:
        if len(known) > 1:
            known.clear()
        known[key] = make()
    return known[key]


class Cliques(NamedTuple):
    """The blocks of one sum Σ UUᵀ, whose `members` are entries of z."""

    members: np.ndarray
    table: np.ndarray


class Precision(NamedTuple):
    """H = Σ UUᵀ + MᵀWM: the `factors` U of each set of cliques, and the `entries` and `weights` of M's rows."""

    factors: list[np.ndarray]
    entries: np.ndarray
    weights: np.ndarray


class Inverse(NamedTuple):
    """With Σ = H⁻¹: MΣ on the pattern of M, and a function that gives −ΣU for each set of cliques."""

    spread: np.ndarray
    by_factors: Callable[[], list[np.ndarray]]


class Backend(Protocol):
    """It is made from the cliques and the pattern of M. `cost` and `memory` are those of a factorisation.

    `memory` is infinite if two cannot be made at once. It `is_stochastic` if probes estimate its log-determinant and
    its inverse, so that a gradient is not quite that of the value.
    """

    cost: float
    memory: float
    is_exact: bool
    is_stochastic: bool

    def factorize(self, precision: Precision, near: Any = None) -> Any:
        """A factor of H, or None if it is not positive definite. That of a matrix `near` it may save work."""

    def log_det(self, factor: Any) -> float: ...

    def log_det_errors(self, factor: Any, batch: int = 0) -> np.ndarray:
        """Independent estimates of what `log_det` leaves out. Each `batch` has probes of its own."""

    def solve(self, factor: Any, right: np.ndarray, error: float = 0.0) -> np.ndarray:
        """H⁻¹B, for B of shape (size,) or (size, q). Each column may be off by `error` posterior sds."""

    def precondition(self, factor: Any, right: np.ndarray) -> np.ndarray:
        """The cheapest estimate of H⁻¹b."""

    def noise(self, factor: Any, count: int, rng: np.random.Generator) -> np.ndarray:
        """Columns with covariance H⁻¹."""

    def inverse(self, factor: Any, precision: Precision) -> Inverse: ...


class _Conditioned(NamedTuple):
    """With LLᵀ = CH⁻¹Cᵀ and V = H⁻¹CᵀL⁻ᵀ, the covariance given Cz = 0 is H⁻¹ − VVᵀ."""

    factor: Any
    lower: np.ndarray
    v: np.ndarray


class Constrained:
    """A back end on the subspace Cz = 0. A sum to zero would fill the factor, so it is conditioned on afterwards."""

    def __init__(self, free: Backend, constraints: np.ndarray, cliques: list[Cliques], rows: sp.csr_matrix) -> None:
        self.free, self.constraints, self.cliques, self.rows, self.cost = free, constraints, cliques, rows, free.cost
        self.memory, self.is_exact, self.is_stochastic = free.memory, free.is_exact, free.is_stochastic

    def factorize(self, precision: Precision, near: _Conditioned | None = None) -> _Conditioned | None:
        if (factor := self.free.factorize(precision, near and near.factor)) is None:
            return None
        solved = self.free.solve(factor, self.constraints.T)
        try:
            lower = linalg.cholesky(self.constraints @ solved, lower=True)
        except ValueError:
            return None
        return _Conditioned(factor, lower, linalg.solve_triangular(lower, solved.T, lower=True).T)

    def log_det(self, factor: _Conditioned) -> float:
        return self.free.log_det(factor.factor) + 2 * float(np.log(np.diag(factor.lower)).sum())

    def log_det_errors(self, factor: _Conditioned, batch: int = 0) -> np.ndarray:
        return self.free.log_det_errors(factor.factor, batch)

    def _projected(self, factor: _Conditioned, z: np.ndarray) -> np.ndarray:
        return z - factor.v @ linalg.solve_triangular(
            factor.lower, self.constraints @ z, lower=True, check_finite=False
        )

    def solve(self, factor: _Conditioned, right: np.ndarray, error: float = 0.0) -> np.ndarray:
        right = right - self.constraints.T @ (self.constraints @ right)  # that part has no effect, but costs digits
        return self._projected(factor, self.free.solve(factor.factor, right, error))

    def precondition(self, factor: _Conditioned, right: np.ndarray) -> np.ndarray:
        if self.is_exact:
            return self.solve(factor, right)
        pull = linalg.solve_triangular(factor.lower, factor.v.T @ right, trans="T", lower=True, check_finite=False)
        return self._projected(factor, self.free.precondition(factor.factor, right - self.constraints.T @ pull))

    def noise(self, factor: _Conditioned, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._projected(factor, self.free.noise(factor.factor, count, rng))

    def inverse(self, factor: _Conditioned, precision: Precision) -> Inverse:
        free, rows = self.free.inverse(factor.factor, precision), self.rows
        matrix = sp.csr_matrix((precision.entries, rows.indices, rows.indptr), rows.shape)
        spread = free.spread
        for v in factor.v.T:
            spread -= np.repeat(matrix @ v, np.diff(rows.indptr)) * v[rows.indices]
        return Inverse(spread, functools.partial(self._by_factors, factor, precision, free))

    def _by_factors(self, factor: _Conditioned, precision: Precision, free: Inverse) -> list[np.ndarray]:
        by_factors = free.by_factors()
        for v in np.ascontiguousarray(factor.v.T):
            for cliques, factors, out in zip(self.cliques, precision.factors, by_factors, strict=True):
                subtract_outer(*cliques, factors, v, -0.5 * v, out)
        return by_factors
