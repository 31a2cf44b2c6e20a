"""The sparse part of H, over several blocks, with a block-triangular preconditioner.

Write it as H = blockdiag(Q_k) + AᵀWA, with A = [A₁ … A_K]. Eliminating the first block leaves the same form for the
others, with W replaced by S = W − WA₁(Q₁ + A₁ᵀWA₁)⁻¹A₁ᵀW. That matrix is dense, so a diagonal s takes its place, and
the next block is again a prior precision plus a diagonal. The result is a factor L whose blocks are

    L_kk = the incomplete factor of Q_k + A_kᵀ s_k A_k,        L_jk = A_jᵀ s_k A_k L_kk⁻ᵀ  for j > k,

with s₁ = W. A field that is rough from row to row feels the diagonal of S, and a smooth one its row sums, so s is the
geometric mean of the two. K = L⁻¹HL⁻ᵀ is then near the identity, and a few Krylov steps make up the difference.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pymc_blocknngp.inference.marginal.backend import Precision
from pymc_blocknngp.inference.marginal.fieldblock import FieldBlock, LevelBlock
from pymc_blocknngp.inference.marginal.partition import Block
from pymc_blocknngp.process.numerics.krylov import Lanczos, conjugate_gradients, lanczos
from pymc_blocknngp.process.numerics.threads import threads_for_task
from pymc_blocknngp.process.numerics.triplets import Triplets

_COLUMNS = 16  # that a thread takes at once; it is fixed, so that no result depends on the number of threads
_FEWEST_SHARED = 100_000  # values; with fewer, most of the time is Python's, which threads cannot share
_LEAST_SMOOTH_SHARE = 0.02  # a row sum of S, as a share of its diagonal entry; single ones can be negative
_DRAW_TOLERANCE = 0.01  # of `draws_change`


def by_columns(function: Callable[[np.ndarray], np.ndarray], columns: np.ndarray) -> np.ndarray:
    """A function of independent columns, with groups of them shared out between the threads."""
    size, count = columns.shape
    if count <= _COLUMNS // 2 or size * count < _FEWEST_SHARED:
        return function(np.ascontiguousarray(columns))
    width = _COLUMNS if count > _COLUMNS * 3 // 2 else _COLUMNS // 2  # the kernels work on strips of eight
    parts = np.split(columns, range(width, count, width), axis=1)
    if threads_for_task() == 1:
        return np.hstack([function(np.ascontiguousarray(part)) for part in parts])
    with ThreadPoolExecutor(threads_for_task()) as pool:
        return np.hstack(list(pool.map(lambda part: function(np.ascontiguousarray(part)), parts)))


def inverse_root(values: np.ndarray) -> np.ndarray:
    return values**-0.5


def draws_change(earlier: Lanczos, later: Lanczos) -> float:
    """The largest change in K^−½ε from one Lanczos step to the next, relative to ε."""
    change = later.weights(inverse_root) - np.pad(earlier.weights(inverse_root), ((0, 0), (0, 1)))
    return float(np.linalg.norm(change, axis=1).max())


def draws_have_settled(earlier: Lanczos, later: Lanczos) -> bool:
    return draws_change(earlier, later) < _DRAW_TOLERANCE


def _cross_product(left: sp.csr_matrix, weights: np.ndarray, right: sp.csr_matrix) -> Triplets:
    """Aᵀ diag(weights) B, with its entries in the order of the rows."""
    weighted = left.T.tocsr()
    weighted.data *= weights[weighted.indices]
    return Triplets.of(weighted @ right)


class Coupling(NamedTuple):
    """Labels that rows share if they have the same site in one block, and the next block moves them together."""

    same_site: np.ndarray
    same_neighbourhood: np.ndarray

    @classmethod
    def of(cls, block: Block, following: Block) -> "Coupling":
        labels = []
        for of_following in (following.site_of_row, following.neighbourhood_of_row):
            pairs = (block.site_of_row + 1) * (following.size + 1) + of_following + 1
            alone = -1 - np.arange(len(pairs))  # a row that the next block does not reach, such as a prior's
            labels.append(np.unique(np.where(of_following < 0, alone, pairs), return_inverse=True)[1])
        return cls(*labels)


class Stage:
    """One block's step of the elimination, under the row `weights` s_k that the earlier blocks left."""

    def __init__(self, block: Block, span: slice, precision: Precision, weights: np.ndarray) -> None:
        self.block, self.span, self.weights = block, span, weights
        self.design = block.design.filled(precision.entries)
        self.transposed = self.design.T
        rows, unknowns = block.design.rows, self.design.indices
        self._row_entries = np.zeros((len(weights), block.width))  # a row's entry for each field at its site
        self._row_entries[rows, unknowns % block.width] = self.design.data
        diagonal = self.transposed @ (weights[:, None] * self._row_entries)
        factor: FieldBlock | LevelBlock | None
        if block.pattern is None:
            factor = LevelBlock.of(diagonal)
        else:
            factors = block.pattern.joined([precision.factors[number] for number in block.fields])
            factor = FieldBlock.of(block.pattern, factors, diagonal)
        if factor is None:
            raise np.linalg.LinAlgError("a block is not positive definite")
        self.factor = factor
        self._spread: np.ndarray | None = None
        self.kept = np.ones(len(weights))

    def spread(self) -> np.ndarray:
        """Given the later blocks, the covariance of each entry's unknown with this block's part of its row."""
        if self._spread is None:
            covariances = self.factor.covariances()[self.design.indices]
            self._spread = (covariances * self._row_entries[self.block.design.rows]).sum(axis=1)
        return self._spread

    def variances(self) -> np.ndarray:
        """Those of this block's part of each row, given the later blocks."""
        return np.bincount(self.block.design.rows, self.spread() * self.design.data, len(self.weights))

    def solve(self, right: np.ndarray) -> np.ndarray:
        """(L_kk L_kkᵀ)⁻¹B, in place."""
        return self.factor.solve_upper(self.factor.solve_lower(right))

    def pass_on(self, coupling: Coupling, is_reached: np.ndarray) -> np.ndarray:
        """The weights s for the next block, which reaches the marked rows.

        If that block moves some rows by one, this block follows and takes up a share of the move. The share that is
        left is `kept_roughly` if only one site moves, and `kept_smoothly` if all do.
        """
        taken = self.weights * self.variances()
        kept_roughly = np.maximum(1 - np.bincount(coupling.same_site, taken)[coupling.same_site], 1e-12)
        if self.block.pattern is None:  # a level's rows may lie far apart, and then do not move together
            taken_smoothly = np.bincount(coupling.same_neighbourhood, taken)[coupling.same_neighbourhood]
        else:
            taken_smoothly = (self.design @ self.solve(self.transposed @ (self.weights * is_reached)[:, None]))[:, 0]
        kept_smoothly = np.clip(1 - taken_smoothly, _LEAST_SMOOTH_SHARE * kept_roughly, kept_roughly)
        self.kept = kept_roughly**0.75 * kept_smoothly**0.25  # of the next block's posterior noise, which is rough
        return self.weights * np.sqrt(kept_roughly * kept_smoothly)


class Elimination:
    """The sparse part of H and its factor L. Arrays have the blocks' unknowns one after another, and any columns.

    Raises `LinAlgError` if there is no factor.
    """

    def __init__(self, blocks: list[Block], couplings: list[Coupling], precision: Precision) -> None:
        self.stages: list[Stage] = []
        self.size, weights = 0, precision.weights
        for k, block in enumerate(blocks):
            stage = Stage(block, slice(self.size, self.size + block.size), precision, weights)
            self.stages.append(stage)
            self.size += block.size
            if k < len(couplings):
                weights = stage.pass_on(couplings[k], blocks[k + 1].site_of_row >= 0)
        self.weights = precision.weights
        self.log_det = sum(stage.factor.log_det for stage in self.stages)
        self.is_safe = any(stage.factor.is_safe for stage in self.stages)
        self.design = sp.hstack([stage.design for stage in self.stages], format="csr")
        self._of_rows = _cross_product(self.design, self.weights, self.design)
        self._with_later = [  # A_kᵀ s_k [A_k+1 … A_K]
            _cross_product(stage.design, stage.weights, self.design[:, stage.span.stop :]) for stage in self.stages[:-1]
        ]

    def to_rows(self, columns: np.ndarray) -> np.ndarray:
        """AV."""
        return self.design @ columns

    def from_rows(self, rows: np.ndarray) -> np.ndarray:
        """AᵀR."""
        return self.design.T @ rows

    def times(self, columns: np.ndarray) -> np.ndarray:
        """HV."""
        result = np.zeros(columns.shape)
        for stage in self.stages:
            stage.factor.add_prior_times(columns[stage.span], result[stage.span])
        self._of_rows.add_product(1.0, columns, result)
        return result

    def solve_lower(self, columns: np.ndarray) -> np.ndarray:
        """L⁻¹B, in place."""
        *earlier, last = self.stages
        for stage, with_later in zip(earlier, self._with_later, strict=True):
            own = stage.factor.solve_lower(columns[stage.span])
            solved = stage.factor.solve_upper(own.copy())
            with_later.transposed().add_product(-1.0, solved, columns[stage.span.stop :])
        last.factor.solve_lower(columns[last.span])
        return columns

    def solve_upper(self, columns: np.ndarray) -> np.ndarray:
        """L⁻ᵀB, in place."""
        *earlier, last = self.stages
        last.factor.solve_upper(columns[last.span])
        for stage, with_later in zip(earlier[::-1], self._with_later[::-1], strict=True):
            own = columns[stage.span]
            pull = np.zeros(own.shape)
            with_later.add_product(1.0, columns[stage.span.stop :], pull)
            own -= stage.factor.solve_lower(pull)
            stage.factor.solve_upper(own)
        return columns

    def precondition(self, columns: np.ndarray) -> np.ndarray:
        return self.solve_upper(self.solve_lower(columns.copy()))

    def whitened(self, columns: np.ndarray) -> np.ndarray:
        """KV."""
        return self.solve_lower(self.times(self.solve_upper(columns.copy())))

    def solve(self, right: np.ndarray, relative: float, absolute: float) -> np.ndarray:
        """H⁻¹B, to whichever of two errors in H's norm is the larger."""

        def solved(columns: np.ndarray) -> np.ndarray:
            iterates = conjugate_gradients(self.times, self.precondition, columns, None)
            allowed = np.maximum(relative**2 * next(iterates).error, absolute**2)
            return next(iterate.solution for iterate in iterates if not (iterate.error > allowed).any())

        return by_columns(solved, right)

    def coloured(self, white: np.ndarray) -> np.ndarray:
        """L⁻ᵀK^−½ε, whose covariance is H⁻¹ and not just (LLᵀ)⁻¹."""

        def colour(columns: np.ndarray) -> np.ndarray:
            return self.solve_upper(lanczos(self.whitened, columns, draws_have_settled).applied(inverse_root))

        return by_columns(colour, white)
