"""The back end that costs O(n): an incomplete factor of the fields' block, and a Schur complement for the rest.

With H = [A B; Bᵀ C] and X = A⁻¹B, the coefficients have precision S = C − BᵀX, and the fields are −X times them plus
something independent with precision A. Solves and draws are iterated until they are right. Only log|A| and the
entries of A⁻¹ are those of the incomplete factor.
"""

import collections
import contextlib
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy import linalg

from pymc_blocknngp import budgets
from pymc_blocknngp.graph.blockgraph import BlockGraph, layout_of
from pymc_blocknngp.graph.layout import FACTOR
from pymc_blocknngp.marginal.backend import Cliques, Inverse, Precision, remembered
from pymc_blocknngp.marginal.corner import SplitRows
from pymc_blocknngp.marginal.fieldblock import FieldBlock, FieldPattern, by_columns
from pymc_blocknngp.marginal.interface import Form
from pymc_blocknngp.numerics.incomplete import incomplete_inverse
from pymc_blocknngp.numerics.krylov import Map, NotConverged, conjugate_gradients
from pymc_blocknngp.runtime.memory import check_memory

_SOLVE, _STEP = 1e-4, 0.03  # relative errors of a solve, and of one that will be corrected or added to noise
_MOST_FAILURES = 8  # among the last twice as many factorisations
_SCHUR = 1e-5  # the relative error of S, in its average direction


def obstacle(form: Form) -> str | None:
    """What keeps this back end from serving a model, if anything does."""
    if form.observed or not form.latent:
        return "a variable in the response form" if form.observed else "no latent field"
    first, *others = (layout_of(each.graph) for each in form.latent)
    if not all(np.array_equal(a, b) for each in others for a, b in zip(first[1:], each[1:], strict=True)):
        return "fields on different graphs"
    if (count := form.size - form.sites) > budgets.SCHUR_COEFFICIENTS:
        return f"{count:,} coefficients and levels, of which it takes {budgets.SCHUR_COEFFICIENTS:,}"
    if first.table[-1, FACTOR] * len(form.latent) ** 2 >= 2**31:
        return "a factor of more than 2³¹ entries"
    for design in (form.predictor, form.prior):
        rows, sites = (each[design.columns < form.sites] for each in (design.rows(), design.columns % len(first.sites)))
        if ((np.diff(rows) == 0) & (np.diff(sites) != 0)).any():
            return "a predictor that joins several sites, such as an areal average"
    return None


def predicted_cost(entries: float, coefficients: int) -> float:
    """That of a factorisation and its solves, for so many entries of the joint U."""
    return entries * (2e-8 + 4e-9 * coefficients * (1 + coefficients / 400))


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except NotConverged as error:
        raise RuntimeError(f'{error}. The iterative back end does not suit this model: use backend="builtin"') from None


class Factor(NamedTuple):
    """A, X, and the lower Cholesky factor of S."""

    fields: FieldBlock
    x: np.ndarray
    root: np.ndarray


class Iterative:
    """H's entries are the diagonal blocks that the rows add to A, and then B; both are in the pattern's order."""

    is_exact = False

    def __init__(self, cliques: list[Cliques], rows: sp.csr_matrix, sites: int, owner: BlockGraph) -> None:
        self.sites, width, p = sites, len(cliques), rows.shape[1] - sites
        entries = float(cliques[0].table[-1, FACTOR]) * width**2
        what = f"the incomplete factor for {sites:,} sites and {p:,} coefficients"
        self.memory = 8 * (5 * entries + 12 * sites * p)
        check_memory(self.memory + 32 * entries, what, "Use a graph with a smaller block_size and n_neighbors.")
        make = functools.partial(FieldPattern, layout_of(owner), width)
        self.pattern: FieldPattern = remembered(owner, "incomplete", [np.array([width])], make)
        self.rows, rank = SplitRows(rows, np.arange(rows.shape[1]) >= sites), self.pattern.rank
        first, second = self.rows.pairs()
        first, other = rank[first], rank[np.minimum(second, sites - 1)]
        in_a = np.maximum(first, other) * width + np.minimum(first, other) % width
        self.positions = np.where(second < sites, in_a, sites * width + first * p + (second - sites))
        self.failures: collections.deque[bool] = collections.deque(maxlen=2 * _MOST_FAILURES)
        self.cost = predicted_cost(entries, p) / 2

    def factorize(self, precision: Precision, near: Factor | None = None) -> Factor | None:
        n, width, p = self.sites, self.pattern.width, self.rows.width
        values = np.zeros(n * (width + p))
        corner = self.rows.add(precision, self.positions, values)
        diagonal, border = values[: n * width].reshape(n, width).copy(), values[n * width :].reshape(n, p)
        if width > 1:
            squares = diagonal.reshape(-1, width, width)
            squares += np.tril(squares, -1).transpose(0, 2, 1)
        try:
            if (fields := FieldBlock.of(self.pattern, self.pattern.joined(precision.factors), diagonal)) is None:
                return None
            self._count(fields.is_safe)
            return _with_schur(fields, border, corner + np.triu(corner, 1).T, near and near.x)
        except (NotConverged, ValueError):  # H is not positive definite, or is too far from its factor
            return None

    def _count(self, has_failed: bool) -> None:
        """The remedy for a failed pivot is slow and noisy, so it is for the odd trial point."""
        self.failures.append(has_failed)
        if self.failures.count(True) > _MOST_FAILURES:
            raise RuntimeError(
                "the iterative back end's pivots keep failing, as they may under a smooth covariance and weak data. "
                'Use backend="builtin", a rougher covariance, or a graph with a larger block_size and n_neighbors'
            )

    def log_det(self, factor: Factor) -> float:
        return factor.fields.log_det + 2 * float(np.log(np.diag(factor.root)).sum())

    def _joined(self, factor: Factor, fields: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        return np.vstack([(fields - np.dot(factor.x, coefficients)).take(self.pattern.rank, axis=0), coefficients])

    def _eliminated(self, factor: Factor, right: np.ndarray, solve: Map) -> np.ndarray:
        columns = right.reshape(len(right), -1)
        own = columns.take(self.pattern.order, axis=0)
        rest = columns[self.sites :] - factor.x.T @ own
        rest = linalg.cho_solve((factor.root, True), rest, check_finite=False) if len(rest) else rest
        if not (is_finite := np.isfinite(own).all(axis=0)).all():
            own[:, ~is_finite] = 0
        with _explained():
            result = self._joined(factor, solve(own), rest)
        result[:, ~is_finite] = np.nan
        return result.reshape(right.shape)

    def solve(self, factor: Factor, right: np.ndarray, roughly: bool = False) -> np.ndarray:
        return self._eliminated(factor, right, lambda own: factor.fields.solve(own, _STEP if roughly else _SOLVE))

    def precondition(self, factor: Factor, right: np.ndarray) -> np.ndarray:
        return self._eliminated(factor, right, factor.fields.precondition)

    def noise(self, factor: Factor, count: int, rng: np.random.Generator) -> np.ndarray:
        with _explained():
            fields = factor.fields.coloured(rng.standard_normal((self.sites, count)))
        return self._joined(factor, fields, _inverse_root(factor) @ rng.standard_normal((self.rows.width, count)))

    def inverse(self, factor: Factor, precision: Precision, for_factors: bool) -> Inverse:
        (fields, x, _), root, width = factor, _inverse_root(factor), self.pattern.width
        extra, diagonal = np.ascontiguousarray(x @ root), np.empty((self.sites, width))
        by_factors = np.empty(len(fields.lower) * for_factors)
        incomplete_inverse(self.pattern.arrays, fields.lower, fields.factors, extra, diagonal, by_factors)
        by_site = extra.reshape(self.sites // width, width, self.rows.width)
        diagonal += np.einsum("sip,sjp->sij", by_site, by_site).reshape(-1, width)
        spread = self.rows.spread(precision, self.positions, np.append(diagonal, -extra @ root.T), root @ root.T)
        return Inverse(spread, self.pattern.parted(by_factors) if for_factors else [])

    def log_det_errors(self, factor: Factor) -> np.ndarray:
        with _explained():
            return factor.fields.remainders(8) - (factor.fields.remainders(16).mean() if factor.fields.is_safe else 0)


def _inverse_root(factor: Factor) -> np.ndarray:
    return np.linalg.inv(factor.root).T


def _with_schur(fields: FieldBlock, border: np.ndarray, corner: np.ndarray, start: np.ndarray | None) -> Factor:
    """For any X, ZᵀHZ with Z = [−X; I] exceeds S by the square of X's error, so X need not be exact."""
    times, precondition = (functools.partial(by_columns, each) for each in (fields.times, fields.precondition))
    for x, residual, correction, _ in conjugate_gradients(times, precondition, border, start) if len(corner) else ():
        schur = corner - border.T @ x - x.T @ residual
        root = linalg.cholesky(0.5 * (schur + schur.T), lower=True)
        if np.trace(linalg.cho_solve((root, True), residual.T @ correction)) < _SCHUR * len(root):
            return Factor(fields, x, root)
    return Factor(fields, border, corner)
