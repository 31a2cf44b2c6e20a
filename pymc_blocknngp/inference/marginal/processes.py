"""What each `BlockNNGP` adds to the joint density of z, whether it is a latent field or observed."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pymc_blocknngp.inference.marginal.backend import Cliques
from pymc_blocknngp.inference.marginal.design import Affine, Design
from pymc_blocknngp.inference.marginal.interface import Covariance, Process
from pymc_blocknngp.process.graph.blockgraph import layout_of
from pymc_blocknngp.process.graph.layout import FACTOR, PARENTS, START
from pymc_blocknngp.process.numerics.cliques import factor_diagonal, precision_times, subtract_outer
from pymc_blocknngp.process.numerics.factors import block_factors, factors_pullback


class Factored(NamedTuple):
    """A process at some hyperparameters: its blocks' U, their image in H, and the log of its normalising constant."""

    covariance: Covariance
    residual: Affine | None
    factors: np.ndarray
    in_precision: np.ndarray
    log_root: float


class LatentTerm:
    """N(w | 0, Q⁻¹) for the entries of z in `columns`. Its 2π cancels against Laplace's."""

    def __init__(self, process: Process, columns: slice) -> None:
        self.process, self.layout, self.columns = process, layout_of(process.graph), columns
        self.diagonal = factor_diagonal(self.layout.table)
        self.cliques = Cliques(self.layout.members + columns.start, self.layout.table)

    def factored(self, covariance: Covariance, residual: Affine | None) -> Factored:
        factors = block_factors(self.process.problem(covariance))
        return Factored(covariance, residual, factors, factors, float(np.log(factors[self.diagonal]).sum()))

    def add(self, at: Factored, z: np.ndarray, gradient: np.ndarray) -> float:
        """The exponent at z. Its gradient is added to `gradient`."""
        white, pull = precision_times(*self.layout[1:], at.factors, z[self.columns])
        gradient[self.columns] -= pull
        return -0.5 * float(white @ white)

    def _pulled_back(self, at: Factored, by_factors: np.ndarray, value: np.ndarray, shift: np.ndarray) -> Covariance:
        subtract_outer(*self.layout[1:], at.factors, value, 0.5 * value + shift, by_factors)
        by_factors[self.diagonal] += 1 / at.factors[self.diagonal]
        return Covariance(*factors_pullback(self.process.problem(at.covariance), by_factors))

    def gradient(
        self, at: Factored, z: np.ndarray, u: np.ndarray, traced: np.ndarray
    ) -> tuple[Covariance, Affine | None]:
        """The marginal's, from the mode z, its movement u, and −ΣU for the factors in H."""
        return self._pulled_back(at, traced, z[self.columns], u[self.columns]), None


class ObservedTerm(LatentTerm):
    """N(o + Bz | 0, Q⁻¹), which adds BᵀQB to H: block k's factor there is B_kᵀU_k, on the unknowns that it touches."""

    def __init__(self, process: Process) -> None:
        super().__init__(process, slice(0, 0))
        assert process.residual is not None
        self.design: Design = process.residual
        members, size = self.layout.all_members(), self.design.shape[1]
        own = members.sizes - self.layout.table[:-1, PARENTS]
        self.is_stored = np.arange(own.max()) < own[members.owners(), None]  # of the factors, padded to one width
        touched = self.design.filled(np.arange(1, len(self.design.columns) + 1))[members.rows].tocoo()
        keys, local = np.unique(members.owners()[touched.row] * size + touched.col, return_inverse=True)
        self.entries, self.places, self.shape = touched.data - 1, (local, touched.row), (len(keys), len(members.rows))
        table = np.zeros_like(self.layout.table)
        table[1:, START] = np.cumsum(np.bincount(keys // size, minlength=len(own)))
        table[:-1, PARENTS], table[:, FACTOR] = np.diff(table[:, START]) - own.max(), table[:, START] * own.max()
        self.cliques = Cliques(keys % size, table)

    def _padded(self, factors: np.ndarray) -> np.ndarray:
        padded = np.zeros(self.is_stored.shape)
        padded[self.is_stored] = factors
        return padded

    def _gathering(self, residual: Affine) -> sp.csr_matrix:
        return sp.csr_matrix((self.design.matrix(residual).data[self.entries], self.places), self.shape)

    def factored(self, covariance: Covariance, residual: Affine | None) -> Factored:
        assert residual is not None
        at = super().factored(covariance, residual)
        log_root = at.log_root - 0.5 * self.design.shape[0] * np.log(2 * np.pi)
        return at._replace(
            in_precision=(self._gathering(residual) @ self._padded(at.factors)).ravel(), log_root=log_root
        )

    def add(self, at: Factored, z: np.ndarray, gradient: np.ndarray) -> float:
        assert at.residual is not None
        matrix = self.design.matrix(at.residual)
        white, pull = precision_times(*self.layout[1:], at.factors, at.residual.offset + matrix @ z)
        gradient -= matrix.T @ pull
        return -0.5 * float(white @ white)

    def gradient(self, at: Factored, z: np.ndarray, u: np.ndarray, traced: np.ndarray) -> tuple[Covariance, Affine]:
        assert at.residual is not None
        matrix, traced = self.design.matrix(at.residual), traced.reshape(-1, self.is_stored.shape[1])
        value, shift = at.residual.offset + matrix @ z, matrix @ u
        slope, by_rows = (-precision_times(*self.layout[1:], at.factors, each)[1] for each in (value, value + shift))
        by_entries: Any = 0.0
        if self.design.moves:
            products = np.einsum("ij,ij->i", traced[self.places[0]], self._padded(at.factors)[self.places[1]])
            by_entries = np.bincount(self.entries, products, len(self.design.columns))
        by_factors = (self._gathering(at.residual).T @ traced)[self.is_stored]
        by_residual = self.design.gradient(by_rows, (by_rows, z), (slope, u), rest=by_entries)
        return self._pulled_back(at, by_factors, value, shift), by_residual
