"""Correcting the log-determinant and the covariances of an `Elimination`, by a few random probes.

log|H| = log|LLᵀ| + tr log K, and the trace is the mean of εᵀ(log K)ε over probes ε of ±1 (Hutchinson 1990), each by
Lanczos quadrature (Ubaru, Chen and Saad 2017). The probes are the same at every call, so the estimate is a smooth
function of the hyperparameters, and most of its noise cancels in differences.

The same Lanczos steps give draws x = L⁻ᵀK^−½ε from N(0, H⁻¹). Each has a twin x̃ = blockdiag(L_kk⁻ᵀ)ε, whose
covariances are known from Takahashi's recursion. So Σ ≈ those covariances + mean(xxᵀ − x̃x̃ᵀ), in which most of the
noise cancels too.

The first block's incomplete factor is close to exact, so it is probed only if it needed the remedy for a failed pivot.
"""

from typing import NamedTuple

import numpy as np

from pymc_blocknngp.inference.marginal.elimination import (
    Elimination,
    by_columns,
    draws_change,
    draws_have_settled,
    inverse_root,
)
from pymc_blocknngp.process.numerics.krylov import Lanczos, lanczos

PROBES = 16
_LOG_DET_TOLERANCE = 0.1  # of the change from one Lanczos step to the next; the error that is left is a fifth of it
_PROBE_TOLERANCE = 0.015  # the same for the draws of `Correction`, relative to ε; their noise is far greater
_NOISE_BOUNDS = (0.1, 0.75)  # see `_bounded_share`


def _has_settled(earlier: Lanczos, later: Lanczos) -> bool:
    change = later.quadratic_forms(np.log).mean() - earlier.quadratic_forms(np.log).mean()
    return abs(change) < _LOG_DET_TOLERANCE and draws_have_settled(earlier, later)


class _ShortRun:
    """A rule that stops Lanczos's method as soon as the draws are good enough for probes, and its quadrature.

    What the quadrature then lacks is smooth in the hyperparameters, and is corrected with the rest. A whole step more
    would make it jump, so the last step counts only up to the point at which the draws' change crossed the tolerance.
    """

    def __init__(self) -> None:
        self.changes: list[float] = []
        self.earlier: Lanczos | None = None

    def has_settled(self, earlier: Lanczos, later: Lanczos) -> bool:
        self.changes.append(draws_change(earlier, later))
        is_settled = len(self.changes) > 1 and self.changes[-1] < _PROBE_TOLERANCE
        self.earlier = earlier if is_settled else None
        return is_settled

    def log_forms(self, last: Lanczos) -> np.ndarray:
        """εᵀ(log K)ε for each probe."""
        forms = last.quadratic_forms(np.log)
        if self.earlier is None:  # the basis spans all that K does to the probes
            return forms
        before, after = self.changes[-2:]
        share = (before - _PROBE_TOLERANCE) / (before - after) if before > _PROBE_TOLERANCE else 0.0
        return share * forms + (1 - share) * self.earlier.quadratic_forms(np.log)


def _signs(size: int, count: int, seed: int) -> np.ndarray:
    return 2.0 * np.random.default_rng(seed).integers(2, size=(size, count), dtype=np.int8) - 1


def remainders(elimination: Elimination, count: int, seed: int) -> np.ndarray:
    """Unbiased estimates of tr log K over all the blocks. `Correction` has the probes of the seed 0."""

    def estimate(probes: np.ndarray) -> np.ndarray:
        return lanczos(elimination.whitened, probes, _has_settled).quadratic_forms(np.log)[None]

    return by_columns(estimate, _signs(elimination.size, count, seed))[0]


class Correction(NamedTuple):
    """The estimate of tr log K; and the draws and their twins, divided by the root of their number."""

    log_det: float
    draws: np.ndarray
    twins: np.ndarray

    @classmethod
    def of(cls, elimination: Elimination) -> "Correction":
        first = elimination.stages[0]
        start = 0 if first.factor.is_safe else first.span.stop
        if start == elimination.size:
            return cls(0.0, np.empty((start, 0)), np.empty((start, 0)))

        def padded(columns: np.ndarray) -> np.ndarray:
            return np.vstack([np.zeros((start, columns.shape[1])), columns])

        def probe(probes: np.ndarray) -> np.ndarray:
            run = _ShortRun()
            steps = lanczos(lambda columns: elimination.whitened(padded(columns))[start:], probes, run.has_settled)
            draws = elimination.solve_upper(padded(steps.applied(inverse_root)))
            twins = padded(probes)
            for stage in elimination.stages:
                if stage.span.start >= start:
                    stage.factor.solve_upper(twins[stage.span])
            return np.vstack([run.log_forms(steps), draws, twins])

        found = by_columns(probe, _signs(elimination.size - start, PROBES, seed=0))
        draws, twins = np.split(found[1:] / np.sqrt(PROBES), 2)
        return cls(float(found[0].mean()), draws, twins)


def corrected_spreads(elimination: Elimination, correction: Correction) -> list[np.ndarray]:
    """For each block, the covariance of each entry's unknown with the sparse part of its row.

    The twins are compared under a local model, in which a block takes up the share 1 − `kept` of the later blocks' part
    of the same row. That model's covariances are known, and it is close, so the draws have little left to correct.
    """
    stages = elimination.stages
    if not correction.draws.size:
        return [stage.spread() for stage in stages]
    later_variance = np.zeros(len(elimination.weights))
    later_twins = np.zeros((len(later_variance), correction.twins.shape[1]))
    local_spreads: list[np.ndarray] = []
    local_twins: list[np.ndarray] = []
    for stage in reversed(stages):
        rows, variances = stage.block.design.rows, stage.variances()
        response = stage.spread() * ((1 - stage.kept) / np.where(variances > 0, variances, 1))[rows]
        twins = correction.twins[stage.span]
        local_spreads.insert(0, stage.spread() - response * (stage.kept * later_variance)[rows])
        local_twins.insert(
            0, twins.take(stage.design.indices, axis=0) - response[:, None] * later_twins.take(rows, axis=0)
        )
        later_variance = variances + stage.kept**2 * later_variance
        later_twins = stage.design @ twins + stage.kept[:, None] * later_twins

    row_draws = elimination.to_rows(correction.draws)
    change = np.einsum("ij,ij->i", row_draws, row_draws) - np.einsum("ij,ij->i", later_twins, later_twins)
    share = _bounded_share(change, later_variance, stages[0].variances(), elimination.weights)
    spreads, kept_before = [], np.ones(len(later_variance))
    for stage, local, twins in zip(stages, local_spreads, local_twins, strict=True):
        rows = stage.block.design.rows
        draws = correction.draws[stage.span].take(stage.design.indices, axis=0)
        of_draws = np.einsum("ij,ij->i", row_draws.take(rows, axis=0), draws)
        difference = of_draws - np.einsum("ij,ij->i", later_twins.take(rows, axis=0), twins)
        spreads.append(kept_before[rows] * local + share[rows] * difference)
        kept_before = kept_before * stage.kept
    return spreads


def _bounded_share(
    change: np.ndarray, variance: np.ndarray, given_later: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """How much of the probes' `change` each row's variance may take, so that noise cannot make it impossible.

    The variance is above the one `given_later` blocks, and under 1 / W. It may move only part of the way to either.
    """
    least = given_later + _NOISE_BOUNDS[0] * (variance - given_later)
    least = np.where(variance > given_later, least, _NOISE_BOUNDS[0] * variance)
    room = np.maximum(1 / np.maximum(weights, 1e-300) - variance, 0)
    allowed = np.clip(change, least - variance, _NOISE_BOUNDS[1] * room)
    return np.divide(allowed, change, out=np.ones(len(change)), where=change != 0)
