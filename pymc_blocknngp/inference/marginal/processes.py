"""What each `BlockNNGP` adds to the joint density of z, whether it is a latent field or observed.

The precision of a process is Q = Σ UUᵀ, with one factor U for each block of its graph.
"""

from typing import NamedTuple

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
    """A process at some hyperparameters.

    `factors` has its blocks' U, and `clique_factors` has the factors that it adds to H, which for a latent field are
    the same. `log_normaliser` is the logarithm of its normalising constant.
    """

    covariance: Covariance
    residual: Affine | None
    factors: np.ndarray
    clique_factors: np.ndarray
    log_normaliser: float


class TermGradient(NamedTuple):
    """The gradient of the marginal for one process's inputs. A latent field has no `residual`."""

    covariance: Covariance
    residual: Affine | None


class LatentTerm:
    """The density N(w | 0, Q⁻¹) of the entries of z in `columns`. Its 2π cancels against that of Laplace's formula."""

    def __init__(self, process: Process, columns: slice) -> None:
        self.process = process
        self.columns = columns
        self.layout = layout_of(process.graph)
        self.diagonal = factor_diagonal(self.layout.table)
        self.cliques = Cliques(self.layout.members + columns.start, self.layout.table)

    def factored(self, covariance: Covariance, residual: Affine | None) -> Factored:
        """Factor the blocks under this covariance. The normalising constant is |Q|^½."""
        factors = block_factors(self.process.problem(covariance))
        half_log_det = float(np.log(factors[self.diagonal]).sum())
        return Factored(covariance, residual, factors, clique_factors=factors, log_normaliser=half_log_det)

    def _precision_times(self, factored: Factored, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return Uᵀw and Qw, for the `values` w at the sites."""
        return precision_times(self.layout.members, self.layout.table, factored.factors, values)

    def exponent(self, factored: Factored, z: np.ndarray, gradient: np.ndarray) -> float:
        """Return the exponent −½ wᵀQw, and add its gradient for z to `gradient`."""
        white, product = self._precision_times(factored, z[self.columns])
        gradient[self.columns] -= product
        return -0.5 * float(white @ white)

    def _covariance_gradient(
        self, factored: Factored, factor_gradient: np.ndarray, values: np.ndarray, shift: np.ndarray
    ) -> Covariance:
        """Return the gradient of the marginal for the covariance's parameters and nugget.

        `factor_gradient` comes in as the gradient of −½ log|H| for U, and is overwritten. With w the `values` and u the
        `shift`, it gains the gradients of −½ wᵀQw − uᵀQw and of ½ log|Q|.
        """
        layout = self.layout
        subtract_outer(layout.members, layout.table, factored.factors, values, 0.5 * values + shift, factor_gradient)
        factor_gradient[self.diagonal] += 1 / factored.factors[self.diagonal]
        return Covariance(*factors_pullback(self.process.problem(factored.covariance), factor_gradient))

    def gradient(
        self, factored: Factored, mode: np.ndarray, adjoint: np.ndarray, clique_gradient: np.ndarray
    ) -> TermGradient:
        """Return the gradient of the marginal for this process's inputs.

        `adjoint` is the u of `LatentMarginal.gradient`, and `clique_gradient` is −ΣU for this process's factors in H.
        """
        covariance = self._covariance_gradient(factored, clique_gradient, mode[self.columns], adjoint[self.columns])
        return TermGradient(covariance, residual=None)


class ObservedTerm(LatentTerm):
    """The density N(o + Bz | 0, Q⁻¹) of a residual in the response form, which adds BᵀQB to H.

    With B_k the rows of B for block k's members, that block's factor in H is B_kᵀU_k, on the unknowns that B_k touches.
    All these products are made at once. The U_k are stacked, padded with zeros to one width, and multiplied by a
    block-diagonal matrix of the B_kᵀ.
    """

    def __init__(self, process: Process) -> None:
        super().__init__(process, columns=slice(0, 0))
        assert process.residual is not None
        self.design: Design = process.residual
        size = self.design.shape[1]
        members = self.layout.all_members()
        block_of_member = members.owners()
        block_sizes = members.sizes - self.layout.table[:-1, PARENTS]
        width = block_sizes.max()
        self.is_stored = np.arange(width) < block_sizes[block_of_member, None]  # false for the padding

        # Take B's row for each member. Its entries are numbered from one, since a sparse matrix may drop zeros.
        entry_numbers = np.arange(1, len(self.design.columns) + 1)
        member_rows = self.design.filled(entry_numbers)[members.rows].tocoo()
        # The block-diagonal matrix has a row for each pair of a block and an unknown that it touches.
        pair_codes, pair_of_entry = np.unique(
            block_of_member[member_rows.row] * size + member_rows.col, return_inverse=True
        )
        block_of_pair, unknown_of_pair = np.divmod(pair_codes, size)
        self.design_entries = member_rows.data - 1
        self.pair_of_entry = pair_of_entry
        self.member_of_entry = member_rows.row
        self.transposes_shape = (len(pair_codes), len(members.rows))

        # The kernels take a factor's width to be its number of members less PARENTS, so that is set to give `width`.
        table = np.zeros_like(self.layout.table)
        table[1:, START] = np.cumsum(np.bincount(block_of_pair, minlength=len(block_sizes)))
        table[:-1, PARENTS] = np.diff(table[:, START]) - width
        table[:, FACTOR] = table[:, START] * width
        self.cliques = Cliques(unknown_of_pair, table)

    def _stacked(self, factors: np.ndarray) -> np.ndarray:
        """Return the blocks' U one above another, padded with zeros to one width."""
        stacked = np.zeros(self.is_stored.shape)
        stacked[self.is_stored] = factors
        return stacked

    def _block_transposes(self, residual: Affine) -> sp.csr_matrix:
        """Return the block-diagonal matrix of the B_kᵀ."""
        entries = self.design.matrix(residual).data[self.design_entries]
        return sp.csr_matrix((entries, (self.pair_of_entry, self.member_of_entry)), self.transposes_shape)

    def factored(self, covariance: Covariance, residual: Affine | None) -> Factored:
        """Factor the blocks, and form each B_kᵀU_k. The normalising constant is |Q / 2π|^½."""
        assert residual is not None
        factored = super().factored(covariance, residual)
        log_normaliser = factored.log_normaliser - 0.5 * self.design.shape[0] * np.log(2 * np.pi)
        clique_factors = self._block_transposes(residual) @ self._stacked(factored.factors)
        return factored._replace(clique_factors=clique_factors.ravel(), log_normaliser=log_normaliser)

    def exponent(self, factored: Factored, z: np.ndarray, gradient: np.ndarray) -> float:
        """Return the exponent −½ rᵀQr for r = o + Bz, and add its gradient for z to `gradient`."""
        assert factored.residual is not None
        matrix = self.design.matrix(factored.residual)
        white, product = self._precision_times(factored, factored.residual.offset + matrix @ z)
        gradient -= matrix.T @ product
        return -0.5 * float(white @ white)

    def gradient(
        self, factored: Factored, mode: np.ndarray, adjoint: np.ndarray, clique_gradient: np.ndarray
    ) -> TermGradient:
        """Return the gradient of the marginal for the covariance, and for the residual's offset o and design B.

        `clique_gradient` is for the products B_kᵀU_k, so the chain rule shares it out between B and U.
        """
        assert factored.residual is not None
        matrix = self.design.matrix(factored.residual)
        clique_gradient = clique_gradient.reshape(-1, self.is_stored.shape[1])
        values = factored.residual.offset + matrix @ mode
        shift = matrix @ adjoint
        slope = -self._precision_times(factored, values)[1]
        offset_gradient = -self._precision_times(factored, values + shift)[1]

        entry_gradient: np.ndarray | float = 0.0
        if self.design.moves:
            products = np.einsum(
                "ij,ij->i", clique_gradient[self.pair_of_entry], self._stacked(factored.factors)[self.member_of_entry]
            )
            entry_gradient = np.bincount(self.design_entries, weights=products, minlength=len(self.design.columns))
        factor_gradient = (self._block_transposes(factored.residual).T @ clique_gradient)[self.is_stored]
        residual_gradient = self.design.gradient(
            offset_gradient, (offset_gradient, mode), (slope, adjoint), entry_gradient=entry_gradient
        )
        return TermGradient(self._covariance_gradient(factored, factor_gradient, values, shift), residual_gradient)
