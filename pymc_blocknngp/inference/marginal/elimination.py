"""The sparse part of H, over several blocks, with a block-triangular preconditioner.

Write it as H = blockdiag(Q_k) + AᵀWA, with A = [A₁ … A_K]. Eliminating the first block leaves the same form for the
others, with W replaced by S = W − WA₁(Q₁ + A₁ᵀWA₁)⁻¹A₁ᵀW. That matrix is dense, so a diagonal s takes its place, and
the next block is again a prior precision plus a diagonal. The result is a factor L whose blocks are

    L_kk = the incomplete factor of Q_k + A_kᵀ s_k A_k,        L_jk = A_jᵀ s_k A_k L_kk⁻ᵀ  for j > k,

with s₁ = W. A field that is rough from row to row feels the diagonal of S, and a smooth one its row sums, so s is the
geometric mean of the two. K = L⁻¹HL⁻ᵀ is then near the identity, and a few Krylov steps make up the difference.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pymc_blocknngp.inference.marginal.backend import Precision
from pymc_blocknngp.inference.marginal.column_batches import by_columns
from pymc_blocknngp.inference.marginal.fieldblock import FieldBlock, LevelBlock
from pymc_blocknngp.inference.marginal.partition import Block
from pymc_blocknngp.process.numerics.krylov import Lanczos, conjugate_gradients, lanczos
from pymc_blocknngp.process.numerics.triplets import Triplets

_LEAST_ROUGH_SHARE = 1e-12  # the least diagonal entry of S, as a share of the weight before, so that it stays positive
_LEAST_SMOOTH_SHARE = 0.02  # the least row sum of S, as a share of its diagonal entry; single ones can be negative
_NOISE_ROUGHNESS = 0.75  # the weight of the rough share in the geometric mean that serves for posterior noise
_DRAW_TOLERANCE = 0.01  # the `draws_change` below which Lanczos's method has settled


def inverse_root(eigenvalues: np.ndarray) -> np.ndarray:
    """Return λ^−½, the function that Lanczos's method applies to K to make a draw."""
    return eigenvalues**-0.5


def draws_change(earlier: Lanczos, later: Lanczos) -> float:
    """Return the largest change in K^−½ε from one Lanczos step to the next, relative to ε."""
    earlier_weights = np.pad(earlier.weights(inverse_root), ((0, 0), (0, 1)))  # it lacks the last vector of the basis
    change = later.weights(inverse_root) - earlier_weights
    return float(np.linalg.norm(change, axis=1).max())


def draws_have_settled(earlier: Lanczos, later: Lanczos) -> bool:
    """Return whether the latest Lanczos step changed K^−½ε so little that it may be the last."""
    return draws_change(earlier, later) < _DRAW_TOLERANCE


def _cross_product(left: sp.csr_matrix, weights: np.ndarray, right: sp.csr_matrix) -> Triplets:
    """Return leftᵀ diag(weights) right, with its entries in the order of the rows."""
    weighted = left.T.tocsr()
    weighted.data *= weights[weighted.indices]
    return Triplets.of(weighted @ right)


def _joint_labels(block: Block, next_labels: np.ndarray, next_size: int) -> np.ndarray:
    """Number the rows so that two are alike if they share both their site in `block` and their next label.

    A next label of −1 marks a row that the next block does not reach, such as a prior's. That row stands alone.
    """
    pair_codes = (block.site_of_row + 1) * (next_size + 1) + next_labels + 1
    unique_codes = -1 - np.arange(len(pair_codes))
    _, labels = np.unique(np.where(next_labels < 0, unique_codes, pair_codes), return_inverse=True)
    return labels


def _totals_by_label(labels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return for each row the sum of the values of all the rows that have its label."""
    return np.bincount(labels, weights=values)[labels]


class Coupling(NamedTuple):
    """Labels for the rows that have the same site in one block, and that the next block moves together.

    Rows with one label in `same_site` also share a site of the next block. Rows with one label in `same_neighbourhood`
    share a block of its graph.
    """

    same_site: np.ndarray
    same_neighbourhood: np.ndarray

    @classmethod
    def of(cls, block: Block, next_block: Block) -> "Coupling":
        """Return the labels for two blocks that follow each other in the order of elimination."""
        return cls(
            same_site=_joint_labels(block, next_block.site_of_row, next_block.size),
            same_neighbourhood=_joint_labels(block, next_block.neighbourhood_of_row, next_block.size),
        )


class Stage:
    """One block's step of the elimination, under the row `weights` s_k that the earlier blocks left.

    `span` is the block's slice of the sparse unknowns, `design` is A_k, and `factor` is L_kk. `kept_share` is the share
    of the next block's posterior noise in each row that this block does not take up.

    Raises `LinAlgError` if there is no factor.
    """

    def __init__(self, block: Block, span: slice, precision: Precision, weights: np.ndarray) -> None:
        self.block = block
        self.span = span
        self.weights = weights
        self.design = block.design.filled(precision.entries)
        self._transposed = self.design.T
        # A row reaches one site, and this holds its entry for each field at that site.
        self._row_entries = np.zeros((len(weights), block.width))
        self._row_entries[block.design.rows, self.design.indices % block.width] = self.design.data
        self.factor = self._factorize(precision)
        self.kept_share = np.ones(len(weights))
        self._row_covariances: np.ndarray | None = None

    def _factorize(self, precision: Precision) -> FieldBlock | LevelBlock:
        """Return the factor of Q_k + A_kᵀ s_k A_k. The second term joins only the unknowns of one site."""
        diagonal = self._transposed @ (self.weights[:, None] * self._row_entries)
        pattern = self.block.pattern
        factor: FieldBlock | LevelBlock | None
        if pattern is None:
            factor = LevelBlock.of(diagonal)
        else:
            joint_factors = pattern.joined([precision.factors[field] for field in self.block.fields])
            factor = FieldBlock.of(pattern, joint_factors, diagonal)
        if factor is None:
            raise np.linalg.LinAlgError("a block is not positive definite")
        return factor

    def row_covariances(self) -> np.ndarray:
        """Return the covariance of each entry's unknown with this block's part of its row, given the later blocks."""
        if self._row_covariances is None:
            covariances = self.factor.covariances()[self.design.indices]
            self._row_covariances = (covariances * self._row_entries[self.block.design.rows]).sum(axis=1)
        return self._row_covariances

    def variances(self) -> np.ndarray:
        """Return the variance of this block's part of each row, given the later blocks."""
        products = self.row_covariances() * self.design.data
        return np.bincount(self.block.design.rows, weights=products, minlength=len(self.weights))

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Overwrite B with (L_kk L_kkᵀ)⁻¹B, and return it."""
        return self.factor.solve_upper(self.factor.solve_lower(right))

    def next_weights(self, coupling: Coupling, is_reached: np.ndarray) -> np.ndarray:
        """Return the weights s for the next block, which reaches the marked rows. This also sets `kept_share`.

        If that block moves some rows by one, this block follows and takes up a share of the move. The share that is
        left is `kept_roughly` if only one site moves, and `kept_smoothly` if all do.
        """
        leverages = self.weights * self.variances()
        kept_roughly = np.maximum(1 - _totals_by_label(coupling.same_site, leverages), _LEAST_ROUGH_SHARE)
        if self.block.pattern is None:  # a level's rows may lie far apart, and then do not move together
            taken_smoothly = _totals_by_label(coupling.same_neighbourhood, leverages)
        else:
            reached_weights = np.where(is_reached, self.weights, 0)
            response = self.solve(self._transposed @ reached_weights[:, None])
            taken_smoothly = (self.design @ response)[:, 0]
        kept_smoothly = np.clip(1 - taken_smoothly, _LEAST_SMOOTH_SHARE * kept_roughly, kept_roughly)
        # The next block's posterior noise is rough, so for it the rough share counts for more.
        self.kept_share = kept_roughly**_NOISE_ROUGHNESS * kept_smoothly ** (1 - _NOISE_ROUGHNESS)
        return self.weights * np.sqrt(kept_roughly * kept_smoothly)


class Elimination:
    """The sparse part of H and its factor L. `log_det` is log|LLᵀ|.

    Arrays have a row for each unknown, with the blocks one after another, and any number of columns. The factor
    `is_safe` if some block needed the remedy for a failed pivot.

    Raises `LinAlgError` if there is no factor.
    """

    def __init__(self, blocks: list[Block], couplings: list[Coupling], precision: Precision) -> None:
        self.stages: list[Stage] = []
        self.size = 0
        weights = precision.weights
        for k, block in enumerate(blocks):
            stage = Stage(block, slice(self.size, self.size + block.size), precision, weights)
            self.stages.append(stage)
            self.size += block.size
            if k < len(couplings):
                weights = stage.next_weights(couplings[k], is_reached=blocks[k + 1].site_of_row >= 0)
        self.weights = precision.weights
        self.log_det = sum(stage.factor.log_det for stage in self.stages)
        self.is_safe = any(stage.factor.is_safe for stage in self.stages)
        self.design = sp.hstack([stage.design for stage in self.stages], format="csr")
        self._row_precision = _cross_product(self.design, self.weights, self.design)  # AᵀWA
        self._cross_products = [  # A_kᵀ s_k [A_k+1 … A_K], for each block but the last
            _cross_product(stage.design, stage.weights, self.design[:, stage.span.stop :]) for stage in self.stages[:-1]
        ]

    def to_rows(self, columns: np.ndarray) -> np.ndarray:
        """Return AV."""
        return self.design @ columns

    def from_rows(self, rows: np.ndarray) -> np.ndarray:
        """Return AᵀR."""
        return self.design.T @ rows

    def times(self, columns: np.ndarray) -> np.ndarray:
        """Return HV."""
        result = np.zeros(columns.shape)
        for stage in self.stages:
            stage.factor.add_prior_times(columns[stage.span], result[stage.span])
        self._row_precision.add_product(1.0, columns, result)
        return result

    def solve_lower(self, columns: np.ndarray) -> np.ndarray:
        """Overwrite B with L⁻¹B, by forward substitution over the blocks, and return it."""
        *earlier, last = self.stages
        for stage, cross_product in zip(earlier, self._cross_products, strict=True):
            block_columns = stage.factor.solve_lower(columns[stage.span])
            solved = stage.factor.solve_upper(block_columns.copy())
            cross_product.transposed().add_product(-1.0, solved, columns[stage.span.stop :])
        last.factor.solve_lower(columns[last.span])
        return columns

    def solve_upper(self, columns: np.ndarray) -> np.ndarray:
        """Overwrite B with L⁻ᵀB, by back substitution over the blocks, and return it."""
        *earlier, last = self.stages
        last.factor.solve_upper(columns[last.span])
        for stage, cross_product in zip(reversed(earlier), reversed(self._cross_products), strict=True):
            block_columns = columns[stage.span]
            from_later = np.zeros(block_columns.shape)
            cross_product.add_product(1.0, columns[stage.span.stop :], from_later)
            block_columns -= stage.factor.solve_lower(from_later)
            stage.factor.solve_upper(block_columns)
        return columns

    def precondition(self, columns: np.ndarray) -> np.ndarray:
        """Return (LLᵀ)⁻¹B, which is near H⁻¹B."""
        return self.solve_upper(self.solve_lower(columns.copy()))

    def whitened(self, columns: np.ndarray) -> np.ndarray:
        """Return KV, where K = L⁻¹HL⁻ᵀ."""
        return self.solve_lower(self.times(self.solve_upper(columns.copy())))

    def solve(self, right: np.ndarray, relative: float, absolute: float) -> np.ndarray:
        """Return H⁻¹B by conjugate gradients, to whichever of two errors in H's norm is the larger."""

        def solve_batch(columns: np.ndarray) -> np.ndarray:
            iterates = conjugate_gradients(self.times, self.precondition, columns, None)
            initial_error = next(iterates).error  # these errors are squared
            allowed_error = np.maximum(relative**2 * initial_error, absolute**2)
            return next(iterate.solution for iterate in iterates if not (iterate.error > allowed_error).any())

        return by_columns(solve_batch, right)

    def coloured(self, white: np.ndarray) -> np.ndarray:
        """Return L⁻ᵀK^−½ε for white noise ε, by Lanczos's method. Its covariance is H⁻¹, and not just (LLᵀ)⁻¹."""

        def colour_batch(columns: np.ndarray) -> np.ndarray:
            corrected_noise = lanczos(self.whitened, columns, draws_have_settled).applied(inverse_root)
            return self.solve_upper(corrected_noise)

        return by_columns(colour_batch, white)
