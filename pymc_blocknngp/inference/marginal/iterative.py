"""The back end that costs O(n): an approximate factor of H's sparse part, and a Schur complement for the rest.

With H = [A B; Bᵀ C] and X = A⁻¹B, the dense coefficients have precision S = C − BᵀX, and the sparse unknowns are −X
times them plus something independent with precision A. Solves and draws are iterated until they are right. log|A| and
the entries of A⁻¹ are those of the approximate factor, corrected by probes where it has several blocks.
"""

import collections
import contextlib
import functools
import itertools
from collections.abc import Iterator

import numpy as np
from scipy import linalg

from pymc_blocknngp.adapters.runtime.memory import check_memory
from pymc_blocknngp.inference.marginal.backend import Inverse, Precision
from pymc_blocknngp.inference.marginal.column_batches import by_columns
from pymc_blocknngp.inference.marginal.elimination import Coupling, Elimination
from pymc_blocknngp.inference.marginal.interface import Structure
from pymc_blocknngp.inference.marginal.partition import (
    Partition,
    Submatrix,
    joins_sites,
    levels_of_fill,
    ordered_blocks,
    partition,
)
from pymc_blocknngp.inference.marginal.probes import PROBES, Correction, corrected_row_covariances, remainders
from pymc_blocknngp.process.graph.blockgraph import layout_of
from pymc_blocknngp.process.graph.layout import FACTOR
from pymc_blocknngp.process.numerics.krylov import Map, NotConverged, conjugate_gradients

SCHUR_COEFFICIENTS = 2000  # the most dense coefficients, since each needs a solve for its column of X
_MOST_FACTOR_ENTRIES = 2**31  # places in a factor are 32-bit integers
_GROWTH_PER_FILL = 1.7  # a level of fill adds about two thirds to a factor's entries

_SOLVE_TOLERANCE = 1e-4  # the relative error of a solve
_SCHUR_TOLERANCE = 1e-3  # the error of log|S|, before its estimate is taken off
_MOST_FAILURES = 8  # factorisations with a failed pivot that are allowed among the last twice as many

# The model of the cost, in about seconds.
_ENTRIES_PER_LEVEL = 10  # a level of a grouping costs as much as so many entries of a factor
_FACTORING_COST = 2e-8  # for each entry
_SOLVING_COST = 4e-9  # for each entry and column
_COLUMN_COST_DOUBLING = 400  # so many dense coefficients double the cost of each one's column

# The model of the memory, in values of eight bytes.
_VALUES_PER_ENTRY = 5  # of the factor, in each factorisation
_SHARED_VALUES_PER_ENTRY = 4  # of the factor, that are allowed for once and not for each factorisation
_VALUES_PER_UNKNOWN = 10  # for each dense coefficient and each probe
_VALUES_PER_ROW = 3  # of M, for each dense coefficient and each probe


def factor_entries(structure: Structure, parts: Partition) -> list[float]:
    """Estimate the number of entries in the joint U of each block of fields."""
    sizes = []
    for fields in parts.fields:
        graph = structure.latent[fields[0]].graph
        of_one_field = float(layout_of(graph).table[-1, FACTOR])
        sizes.append(of_one_field * len(fields) ** 2 * _GROWTH_PER_FILL ** levels_of_fill(structure, fields))
    return sizes


def obstacle(structure: Structure) -> str | None:
    """Return what keeps this back end from serving a model, or None if nothing does."""
    if structure.observed:
        return "a variable in the response form"
    if not structure.latent:
        return "no latent field"
    if structure.likelihood.paired_rows:
        return "two linear predictors for one observation"
    rows = structure.rows()
    if joins_sites(structure, rows):
        return "a predictor that joins several sites, such as an areal average"
    parts = partition(structure, rows)
    if len(parts.dense) > SCHUR_COEFFICIENTS:
        return (
            f"{len(parts.dense):,} coefficients that are not the independent levels of a grouping, of which it takes "
            f"{SCHUR_COEFFICIENTS:,}"
        )
    if max(factor_entries(structure, parts)) >= _MOST_FACTOR_ENTRIES:
        return "a factor of more than 2³¹ entries"
    return None


def _predicted_cost(structure: Structure, parts: Partition) -> float:
    """Return the cost of a factorisation and its solves.

    Several blocks need about four times as many steps, and the probes.
    """
    entries = sum(factor_entries(structure, parts)) + _ENTRIES_PER_LEVEL * parts.level_count
    columns = len(parts.dense) * (1 + len(parts.dense) / _COLUMN_COST_DOUBLING)
    if parts.has_several_blocks:
        columns = 2 * columns + PROBES
    return entries * (_FACTORING_COST + _SOLVING_COST * columns)


def _checked_memory(structure: Structure, parts: Partition, row_count: int) -> float:
    """Return the bytes that one factorisation is predicted to take, after checking that they are to be had."""
    entries = sum(factor_entries(structure, parts))
    columns = len(parts.dense)
    if parts.has_several_blocks:
        columns += PROBES
    values_per_column = _VALUES_PER_UNKNOWN * structure.size + _VALUES_PER_ROW * row_count
    memory = 8 * (_VALUES_PER_ENTRY * entries + values_per_column * columns)
    shared_memory = 8 * _SHARED_VALUES_PER_ENTRY * entries
    what = f"the incomplete factor for {structure.sites:,} sites and {structure.size - structure.sites:,} coefficients"
    check_memory(memory + shared_memory, what, "Use a graph with a smaller block_size and n_neighbors.")
    return memory


@contextlib.contextmanager
def _advice_if_not_converged() -> Iterator[None]:
    """Turn the failure of a Krylov method into an error that tells the user what to do."""
    try:
        yield
    except NotConverged as error:
        raise RuntimeError(f'{error}. The iterative back end does not suit this model: use backend="builtin"') from None


class SchurFactor:
    """The iterative back end's factor of H.

    `sparse` is A with its approximate factor, `regression` is X, and `schur_lower` is the lower Cholesky factor of S.
    `dense_design` holds the dense coefficients' columns of M. The iterations for X begin at `start`, if it is given.
    """

    def __init__(self, sparse: Elimination, dense_design: np.ndarray, start: np.ndarray | None) -> None:
        self.sparse = sparse
        self.dense_design = dense_design
        weighted = sparse.weights[:, None] * dense_design
        border = sparse.from_rows(weighted)
        corner = dense_design.T @ weighted
        self.regression, self.schur_lower = _schur_complement(sparse, border, corner, start)
        self._correction: Correction | None = None

    def correction(self) -> Correction:
        """Return the probes' correction. It is made only when asked for, as most factors only precondition."""
        if self._correction is None:
            self._correction = Correction.of(self.sparse)
        return self._correction

    def dense_covariance_root(self) -> np.ndarray:
        """Return an R with RRᵀ = S⁻¹, the covariance of the dense coefficients."""
        return np.linalg.inv(self.schur_lower).T


def _symmetrised_cholesky(matrix: np.ndarray) -> np.ndarray:
    return linalg.cholesky(0.5 * (matrix + matrix.T), lower=True)


def _schur_complement(
    sparse: Elimination, border: np.ndarray, corner: np.ndarray, start: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return X = A⁻¹B and the lower Cholesky factor of S = C − BᵀX, given the `border` B and the `corner` C.

    X comes from conjugate gradients. For any X, ZᵀHZ with Z = [−X; I] exceeds S by the square of X's error in A's norm.
    The preconditioned residual estimates that excess. The iterations stop when its effect on log|S| is small, and it
    is then taken off.
    """
    if not len(corner):
        return border, corner
    times = functools.partial(by_columns, sparse.times)
    precondition = functools.partial(by_columns, sparse.precondition)
    for iterate in conjugate_gradients(times, precondition, border, start):
        x = iterate.solution
        schur = corner - border.T @ x - x.T @ iterate.residual
        excess = iterate.residual.T @ iterate.correction
        log_det_error = np.trace(linalg.cho_solve((_symmetrised_cholesky(schur), True), excess))
        if log_det_error < _SCHUR_TOLERANCE:
            break
    schur -= excess
    return x, _symmetrised_cholesky(schur)


class Iterative:
    """The `Backend` that iterates with an incomplete factor.

    `order` lists the entries of z as the blocks have them, and then the dense coefficients. `rank` is its inverse.
    """

    is_exact = False

    def __init__(self, structure: Structure) -> None:
        rows = structure.rows()
        parts = partition(structure, rows)
        self.memory = _checked_memory(structure, parts, row_count=rows.shape[0])
        self.cost = _predicted_cost(structure, parts) / 2
        self.blocks = ordered_blocks(structure, rows, parts)
        self.couplings = [Coupling.of(block, next_block) for block, next_block in itertools.pairwise(self.blocks)]
        self.is_stochastic = parts.has_several_blocks
        self.dense = Submatrix(rows, parts.dense)
        self.order = np.concatenate([*(block.design.columns for block in self.blocks), parts.dense])
        self.rank = np.argsort(self.order)
        self.recent_failures: collections.deque[bool] = collections.deque(maxlen=2 * _MOST_FAILURES)

    def factorize(self, precision: Precision, near: SchurFactor | None = None) -> SchurFactor | None:
        """Return a factor of H, or None if H is not positive definite, or is too far from its incomplete factor."""
        start = None if near is None else near.regression
        try:
            sparse = Elimination(self.blocks, self.couplings, precision)
            self._record_pivots(has_failed=sparse.is_safe)
            return SchurFactor(sparse, self.dense.filled(precision.entries).toarray(), start)
        except (NotConverged, ValueError):
            return None

    def _record_pivots(self, has_failed: bool) -> None:
        """Note whether a factorisation had a failed pivot, and raise an error if that keeps happening.

        The remedy for a failed pivot is slow and noisy, so it is meant for the odd trial point.
        """
        self.recent_failures.append(has_failed)
        if self.recent_failures.count(True) > _MOST_FAILURES:
            raise RuntimeError(
                "the iterative back end's pivots keep failing, as they may under a very smooth covariance. "
                'Use backend="builtin", a rougher covariance, or a graph with a larger block_size and n_neighbors'
            )

    def log_det(self, factor: SchurFactor) -> float:
        """Estimate log|H| = log|A| + log|S|. The result is NaN if the probes show that H is not positive definite."""
        try:
            correction = factor.correction().log_det
        except NotConverged:
            return np.nan
        schur_log_det = 2 * float(np.log(np.diag(factor.schur_lower)).sum())
        return factor.sparse.log_det + correction + schur_log_det

    def log_det_errors(self, factor: SchurFactor, batch: int = 0) -> np.ndarray:
        """Return estimates of what `log_det` leaves out, from new probes of all the blocks."""
        count = PROBES if len(self.blocks) > 1 else PROBES // 2
        with _advice_if_not_converged():
            return remainders(factor.sparse, count, seed=1 + batch) - factor.correction().log_det

    def _assembled(self, factor: SchurFactor, independent: np.ndarray, dense: np.ndarray) -> np.ndarray:
        """Return columns of z, from their dense coefficients and the `independent` part of their sparse unknowns."""
        return np.vstack([independent - np.dot(factor.regression, dense), dense]).take(self.rank, axis=0)

    def _block_solve(self, factor: SchurFactor, right: np.ndarray, solve_sparse: Map) -> np.ndarray:
        """Return H⁻¹B by block elimination, given a function that applies A⁻¹.

        A column whose sparse part is not finite would stop the iterations for all, so it is set aside and gives NaN.
        """
        columns = right.reshape(len(right), -1).take(self.order, axis=0)
        sparse, dense = np.split(columns, [factor.sparse.size])
        dense = dense - factor.regression.T @ sparse
        if len(dense):
            dense = linalg.cho_solve((factor.schur_lower, True), dense, check_finite=False)
        is_finite = np.isfinite(sparse).all(axis=0)
        sparse[:, ~is_finite] = 0
        with _advice_if_not_converged():
            result = self._assembled(factor, solve_sparse(sparse), dense)
        result[:, ~is_finite] = np.nan
        return result.reshape(right.shape)

    def solve(self, factor: SchurFactor, right: np.ndarray, error: float = 0.0) -> np.ndarray:
        """Return H⁻¹B, with conjugate gradients for the sparse part."""
        solve_sparse = functools.partial(factor.sparse.solve, relative=_SOLVE_TOLERANCE, absolute=error)
        return self._block_solve(factor, right, solve_sparse)

    def precondition(self, factor: SchurFactor, right: np.ndarray) -> np.ndarray:
        """Estimate H⁻¹b, with the incomplete factor alone for the sparse part."""
        return self._block_solve(factor, right, factor.sparse.precondition)

    def noise(self, factor: SchurFactor, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return draws from N(0, H⁻¹), in an array of shape (size, count)."""
        with _advice_if_not_converged():
            independent = factor.sparse.coloured(rng.standard_normal((factor.sparse.size, count)))
        dense = factor.dense_covariance_root() @ rng.standard_normal((len(factor.schur_lower), count))
        return self._assembled(factor, independent, dense)

    def inverse(self, factor: SchurFactor, precision: Precision) -> Inverse:
        """Return the parts of H⁻¹ that variances and gradients need.

        H⁻¹ is A⁻¹, padded with zeros, plus GGᵀ for the dense coefficients, where G = [−X; I]R and RRᵀ = S⁻¹.
        """
        sparse = factor.sparse
        dense_loadings = factor.dense_covariance_root()  # the dense coefficients' rows of G
        with _advice_if_not_converged():
            correction = factor.correction()
        sparse_loadings = -factor.regression @ dense_loadings  # the other rows of G
        row_loadings = factor.dense_design @ dense_loadings + sparse.to_rows(sparse_loadings)  # MG

        row_covariances = np.empty(len(precision.entries))
        dense_entries = (self.dense.rows, self.dense.pattern.indices)
        row_covariances[self.dense.positions] = (row_loadings @ dense_loadings.T)[dense_entries]
        for stage, given_dense in zip(sparse.stages, corrected_row_covariances(sparse, correction), strict=True):
            design = stage.block.design
            block_loadings = sparse_loadings[stage.span]
            through_dense = np.einsum("ij,ij->i", row_loadings[design.rows], block_loadings[design.pattern.indices])
            row_covariances[design.positions] = given_dense + through_dense
        return Inverse(row_covariances, functools.partial(_factor_gradients, factor, sparse_loadings))


def _factor_gradients(factor: SchurFactor, loadings: np.ndarray) -> list[np.ndarray]:
    """Return −ΣU for each field, in the order of the fields.

    Σ is the inverse of the block's incomplete factor, plus the outer products of the dense coefficients' `loadings` and
    of the probes' draws, less those of the draws' twins.
    """
    correction = factor.correction()
    low_rank_parts = (loadings, correction.draws, correction.twins)
    signs = np.repeat([1.0, 1.0, -1.0], [part.shape[1] for part in low_rank_parts])
    gradient_of_field: dict[int, np.ndarray] = {}
    for stage in factor.sparse.stages:
        low_rank = np.hstack([part[stage.span] for part in low_rank_parts])
        gradients = stage.factor.factor_gradients(low_rank, signs)
        gradient_of_field.update(zip(stage.block.fields, gradients, strict=True))
    return [gradient_of_field[field] for field in sorted(gradient_of_field)]
