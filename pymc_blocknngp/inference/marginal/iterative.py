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
from pymc_blocknngp.inference.marginal.elimination import Coupling, Elimination, by_columns
from pymc_blocknngp.inference.marginal.interface import Structure
from pymc_blocknngp.inference.marginal.partition import (
    Partition,
    Submatrix,
    joins_sites,
    levels_of_fill,
    ordered_blocks,
    partition,
)
from pymc_blocknngp.inference.marginal.probes import PROBES, Correction, corrected_spreads, remainders
from pymc_blocknngp.process.graph.blockgraph import layout_of
from pymc_blocknngp.process.graph.layout import FACTOR
from pymc_blocknngp.process.numerics.krylov import Map, NotConverged, conjugate_gradients

SCHUR_COEFFICIENTS = 2000  # the iterative back end solves for a column of the field for each

_SOLVE = 1e-4  # the relative error of a solve
_MOST_FAILURES = 8  # among the last twice as many factorisations
_SCHUR = 1e-3  # the error of log|S|, before its estimate is taken off


def factor_entries(structure: Structure, parts: Partition) -> list[float]:
    """About the size of each block of fields' joint U. A level of fill adds two thirds."""
    sizes = []
    for fields in parts.fields:
        own = float(layout_of(structure.latent[fields[0]].graph).table[-1, FACTOR])
        sizes.append(own * len(fields) ** 2 * 1.7 ** levels_of_fill(structure, fields))
    return sizes


def obstacle(structure: Structure) -> str | None:
    """What keeps this back end from serving a model, if anything does."""
    if structure.observed or not structure.latent:
        return "a variable in the response form" if structure.observed else "no latent field"
    rows = structure.rows()
    if joins_sites(structure, rows):
        return "a predictor that joins several sites, such as an areal average"
    parts = partition(structure, rows)
    if len(parts.dense) > SCHUR_COEFFICIENTS:
        return (
            f"{len(parts.dense):,} coefficients that are not the independent levels of a grouping, of which it takes "
            f"{SCHUR_COEFFICIENTS:,}"
        )
    if max(factor_entries(structure, parts)) >= 2**31:
        return "a factor of more than 2³¹ entries"
    return None


def predicted_cost(structure: Structure, parts: Partition) -> float:
    """That of a factorisation and its solves. Several blocks need about four times as many steps, and the probes."""
    entries = sum(factor_entries(structure, parts)) + 10 * sum(map(len, parts.levels))
    columns = len(parts.dense) * (1 + len(parts.dense) / 400)
    if len(parts.fields) + len(parts.levels) > 1:
        columns = 2 * columns + PROBES
    return entries * (2e-8 + 4e-9 * columns)


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except NotConverged as error:
        raise RuntimeError(f'{error}. The iterative back end does not suit this model: use backend="builtin"') from None


class Factor:
    """A, X, and the lower Cholesky factor of S. `dense` holds the dense coefficients' columns of M."""

    def __init__(self, sparse: Elimination, dense: np.ndarray, start: np.ndarray | None) -> None:
        self.sparse, self.dense = sparse, dense
        weighted = sparse.weights[:, None] * dense
        self.x, self.root = _schur(sparse, sparse.from_rows(weighted), dense.T @ weighted, start)
        self._correction: Correction | None = None

    def correction(self) -> Correction:
        """It is made only when asked for: most factors serve only as preconditioners."""
        if self._correction is None:
            self._correction = Correction.of(self.sparse)
        return self._correction

    def inverse_root(self) -> np.ndarray:
        """An R with RRᵀ = S⁻¹."""
        return np.linalg.inv(self.root).T


def _schur(
    sparse: Elimination, border: np.ndarray, corner: np.ndarray, start: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """X, and the Cholesky factor of S. For any X, ZᵀHZ with Z = [−X; I] exceeds S by the square of X's error."""
    if not len(corner):
        return border, corner
    times, precondition = (functools.partial(by_columns, each) for each in (sparse.times, sparse.precondition))
    for x, residual, correction, _ in conjugate_gradients(times, precondition, border, start):
        schur = corner - border.T @ x - x.T @ residual
        excess = residual.T @ correction
        root = linalg.cholesky(0.5 * (schur + schur.T), lower=True)
        if np.trace(linalg.cho_solve((root, True), excess)) < _SCHUR:
            break
    schur -= excess
    return x, linalg.cholesky(0.5 * (schur + schur.T), lower=True)


class Iterative:
    """`order` lists the entries of z as the blocks have them, and then the dense coefficients."""

    is_exact = False

    def __init__(self, structure: Structure) -> None:
        rows = structure.rows()
        parts = partition(structure, rows)
        entries, count = sum(factor_entries(structure, parts)), len(parts.dense)
        probes = PROBES * (len(parts.fields) + len(parts.levels) > 1)
        self.memory = 8 * (5 * entries + (10 * structure.size + 3 * rows.shape[0]) * (count + probes))
        what = (
            f"the incomplete factor for {structure.sites:,} sites and {structure.size - structure.sites:,} coefficients"
        )
        check_memory(self.memory + 32 * entries, what, "Use a graph with a smaller block_size and n_neighbors.")
        self.blocks = ordered_blocks(structure, rows, parts)
        self.couplings = [Coupling.of(*pair) for pair in itertools.pairwise(self.blocks)]
        self.is_stochastic = len(self.blocks) > 1
        self.dense = Submatrix(rows, parts.dense)
        self.order = np.concatenate([*(block.design.columns for block in self.blocks), parts.dense])
        self.rank = np.argsort(self.order)
        self.failures: collections.deque[bool] = collections.deque(maxlen=2 * _MOST_FAILURES)
        self.cost = predicted_cost(structure, parts) / 2

    def factorize(self, precision: Precision, near: Factor | None = None) -> Factor | None:
        try:
            sparse = Elimination(self.blocks, self.couplings, precision)
            self._count(sparse.is_safe)
            return Factor(sparse, self.dense.filled(precision.entries).toarray(), near.x if near else None)
        except (NotConverged, ValueError):  # H is not positive definite, or is too far from its factor
            return None

    def _count(self, has_failed: bool) -> None:
        """The remedy for a failed pivot is slow and noisy, so it is for the odd trial point."""
        self.failures.append(has_failed)
        if self.failures.count(True) > _MOST_FAILURES:
            raise RuntimeError(
                "the iterative back end's pivots keep failing, as they may under a very smooth covariance. "
                'Use backend="builtin", a rougher covariance, or a graph with a larger block_size and n_neighbors'
            )

    def log_det(self, factor: Factor) -> float:
        try:
            correction = factor.correction().log_det
        except NotConverged:  # H is not positive definite after all
            return np.nan
        return factor.sparse.log_det + correction + 2 * float(np.log(np.diag(factor.root)).sum())

    def _joined(self, factor: Factor, sparse: np.ndarray, dense: np.ndarray) -> np.ndarray:
        return np.vstack([sparse - np.dot(factor.x, dense), dense]).take(self.rank, axis=0)

    def _eliminated(self, factor: Factor, right: np.ndarray, solve: Map) -> np.ndarray:
        columns = right.reshape(len(right), -1).take(self.order, axis=0)
        sparse, dense = np.split(columns, [factor.sparse.size])
        dense = dense - factor.x.T @ sparse
        if len(dense):
            dense = linalg.cho_solve((factor.root, True), dense, check_finite=False)
        is_finite = np.isfinite(sparse).all(axis=0)
        sparse[:, ~is_finite] = 0
        with _explained():
            result = self._joined(factor, solve(sparse), dense)
        result[:, ~is_finite] = np.nan
        return result.reshape(right.shape)

    def solve(self, factor: Factor, right: np.ndarray, error: float = 0.0) -> np.ndarray:
        return self._eliminated(factor, right, lambda sparse: factor.sparse.solve(sparse, _SOLVE, error))

    def precondition(self, factor: Factor, right: np.ndarray) -> np.ndarray:
        return self._eliminated(factor, right, factor.sparse.precondition)

    def noise(self, factor: Factor, count: int, rng: np.random.Generator) -> np.ndarray:
        with _explained():
            sparse = factor.sparse.coloured(rng.standard_normal((factor.sparse.size, count)))
        return self._joined(factor, sparse, factor.inverse_root() @ rng.standard_normal((len(factor.root), count)))

    def inverse(self, factor: Factor, precision: Precision) -> Inverse:
        sparse, root = factor.sparse, factor.inverse_root()
        with _explained():
            correction = factor.correction()
        # The dense coefficients add the covariance GGᵀ, with G = [−X; I]R. It reaches the rows as MG.
        loadings = -factor.x @ root
        row_loadings = factor.dense @ root + sparse.to_rows(loadings)
        spread = np.empty(len(precision.entries))
        spread[self.dense.positions] = (row_loadings @ root.T)[self.dense.rows, self.dense.pattern.indices]
        for stage, own in zip(sparse.stages, corrected_spreads(sparse, correction), strict=True):
            design = stage.block.design
            shared = np.einsum("ij,ij->i", row_loadings[design.rows], loadings[stage.span][design.pattern.indices])
            spread[design.positions] = own + shared
        return Inverse(spread, functools.partial(_by_factors, factor, loadings))

    def log_det_errors(self, factor: Factor, batch: int = 0) -> np.ndarray:
        with _explained():
            count = PROBES if len(self.blocks) > 1 else PROBES // 2
            return remainders(factor.sparse, count, 1 + batch) - factor.correction().log_det


def _by_factors(factor: Factor, loadings: np.ndarray) -> list[np.ndarray]:
    """−ΣU for each field, in the order of the fields."""
    correction = factor.correction()
    signs = np.repeat([1.0, 1.0, -1.0], [loadings.shape[1], correction.draws.shape[1], correction.twins.shape[1]])
    by_field: dict[int, np.ndarray] = {}
    for stage in factor.sparse.stages:
        extra = np.hstack([columns[stage.span] for columns in (loadings, correction.draws, correction.twins)])
        by_field.update(zip(stage.block.fields, stage.factor.by_factors(extra, signs), strict=True))
    return [by_field[number] for number in sorted(by_field)]
