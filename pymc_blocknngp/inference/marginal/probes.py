"""Correcting the log-determinant and the covariances of an `Elimination`, by a few random probes.

log|H| = log|LLᵀ| + tr log K, and the trace is the mean of εᵀ(log K)ε over probes ε of ±1 (Hutchinson 1990), each by
Lanczos quadrature (Ubaru, Chen and Saad 2017). The probes are the same at every call, so the estimate is a smooth
function of the hyperparameters, and most of its noise cancels in differences.

The same Lanczos steps give draws x = L⁻ᵀK^−½ε from N(0, H⁻¹). Each has a twin x̃ = blockdiag(L_kk⁻ᵀ)ε, whose
covariances are known from Takahashi's recursion. So Σ ≈ those covariances + mean(xxᵀ − x̃x̃ᵀ), in which most of the
noise cancels too: the twins are control variates.

The first block's incomplete factor is close to exact, so it is probed only if it needed the remedy for a failed pivot.
"""

from typing import NamedTuple

import numpy as np

from pymc_blocknngp.inference.marginal.column_batches import by_columns
from pymc_blocknngp.inference.marginal.elimination import Elimination, draws_change, draws_have_settled, inverse_root
from pymc_blocknngp.process.numerics.krylov import Lanczos, lanczos

PROBES = 16  # that correct every evaluation

# `remainders` stops when a Lanczos step changes its estimate by less than this. A fifth of it is left as error.
_LOG_DET_TOLERANCE = 0.1
# `Correction` stops when a Lanczos step changes its draws by less than this, relative to ε. Their noise is far greater.
_PROBE_TOLERANCE = 0.015

# Probes may move a row's variance only part of the way to its bounds, so that their noise cannot make it impossible.
_LEAST_SHARE_LEFT = 0.1  # of the distance to the lower bound, that must remain
_MOST_SHARE_TAKEN = 0.75  # of the distance to the upper bound, that may be covered


def _log_det_has_settled(earlier: Lanczos, later: Lanczos) -> bool:
    """Return whether the latest Lanczos step left both the estimate of tr log K and the draws about as they were."""
    change = later.quadratic_forms(np.log).mean() - earlier.quadratic_forms(np.log).mean()
    return abs(change) < _LOG_DET_TOLERANCE and draws_have_settled(earlier, later)


class _EarlyStopping:
    """A rule that stops Lanczos's method as soon as the draws are good enough for probes, and its quadrature.

    What the quadrature then lacks is smooth in the hyperparameters, and is corrected with the rest. A whole step more
    would make it jump, so the last step counts only up to the point at which the draws' change crossed the tolerance.
    """

    def __init__(self) -> None:
        self.changes: list[float] = []
        self.next_to_last: Lanczos | None = None

    def has_settled(self, earlier: Lanczos, later: Lanczos) -> bool:
        """Record how much the latest step changed the draws, and return whether to stop."""
        self.changes.append(draws_change(earlier, later))
        is_settled = len(self.changes) > 1 and self.changes[-1] < _PROBE_TOLERANCE
        self.next_to_last = earlier if is_settled else None
        return is_settled

    def log_forms(self, last: Lanczos) -> np.ndarray:
        """Return εᵀ(log K)ε for each probe, interpolated between the last two steps."""
        forms = last.quadratic_forms(np.log)
        if self.next_to_last is None:  # the method stopped because its basis spans all that K does to the probes
            return forms
        change_before, last_change = self.changes[-2:]
        share = 0.0
        if change_before > _PROBE_TOLERANCE:
            share = (change_before - _PROBE_TOLERANCE) / (change_before - last_change)
        return share * forms + (1 - share) * self.next_to_last.quadratic_forms(np.log)


def _random_signs(size: int, count: int, seed: int) -> np.ndarray:
    """Return `count` probes as columns, whose entries are −1 or 1 with equal probability."""
    bits = np.random.default_rng(seed).integers(2, size=(size, count), dtype=np.int8)
    return 2.0 * bits - 1


def _row_dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the inner product of each row of one matrix with the same row of another."""
    return np.einsum("ij,ij->i", first, second)


def remainders(elimination: Elimination, count: int, seed: int) -> np.ndarray:
    """Return `count` unbiased estimates of tr log K over all the blocks. `Correction` has the probes of the seed 0."""

    def estimate(probes: np.ndarray) -> np.ndarray:
        forms = lanczos(elimination.whitened, probes, _log_det_has_settled).quadratic_forms(np.log)
        return forms[None, :]

    return by_columns(estimate, _random_signs(elimination.size, count, seed))[0]


class Correction(NamedTuple):
    """The estimate `log_det` of tr log K, with the draws and their twins.

    Those have shape (size, probes), and are divided by the root of their number, so that their products are means.
    """

    log_det: float
    draws: np.ndarray
    twins: np.ndarray

    @classmethod
    def of(cls, elimination: Elimination) -> "Correction":
        """Probe the blocks that need it. If none does, the correction is zero and has no draws."""
        first_stage = elimination.stages[0]
        unprobed = 0 if first_stage.factor.is_safe else first_stage.span.stop  # the number of unknowns left out
        if unprobed == elimination.size:
            no_draws = np.empty((elimination.size, 0))
            return cls(log_det=0.0, draws=no_draws, twins=no_draws)

        def padded(columns: np.ndarray) -> np.ndarray:
            """Return the columns with zeros for the unknowns that are not probed."""
            return np.vstack([np.zeros((unprobed, columns.shape[1])), columns])

        def whitened(columns: np.ndarray) -> np.ndarray:
            """Multiply by the part of K among the probed unknowns."""
            return elimination.whitened(padded(columns))[unprobed:]

        def run_probes(probes: np.ndarray) -> np.ndarray:
            """Return a column for each probe, which has εᵀ(log K)ε, then the draw, and then its twin."""
            stopping = _EarlyStopping()
            last_step = lanczos(whitened, probes, stopping.has_settled)
            draws = elimination.solve_upper(padded(last_step.applied(inverse_root)))
            twins = padded(probes)
            for stage in elimination.stages:
                if stage.span.start >= unprobed:
                    stage.factor.solve_upper(twins[stage.span])
            return np.vstack([stopping.log_forms(last_step), draws, twins])

        results = by_columns(run_probes, _random_signs(elimination.size - unprobed, PROBES, seed=0))
        draws, twins = np.split(results[1:] / np.sqrt(PROBES), 2)
        return cls(log_det=float(results[0].mean()), draws=draws, twins=twins)


class _LocalModel(NamedTuple):
    """The twins under a model in which a block takes up the share 1 − `kept_share` of the later blocks' part of a row.

    For each block, `entry_twins` has the twins of each entry's unknown. `row_covariances` has that unknown's covariance
    with the part of its row that lies in this block and the later ones. `row_twins` and `row_variances` are those of
    the whole sparse part of each row.
    """

    row_covariances: list[np.ndarray]
    entry_twins: list[np.ndarray]
    row_variances: np.ndarray
    row_twins: np.ndarray


def _local_model(elimination: Elimination, twins: np.ndarray) -> _LocalModel:
    """Return the local model, by a recursion from the last block to the first."""
    later_variances = np.zeros(len(elimination.weights))  # of the later blocks' part of each row
    later_twins = np.zeros((len(later_variances), twins.shape[1]))
    row_covariances: list[np.ndarray] = []
    entry_twins: list[np.ndarray] = []
    for stage in reversed(elimination.stages):
        rows = stage.block.design.rows
        variances = stage.variances()
        block_twins = twins[stage.span]
        # Each entry's unknown moves back by this much when the later blocks' part of its row rises by one.
        taken_per_variance = (1 - stage.kept_share) / np.where(variances > 0, variances, 1)
        response = stage.row_covariances() * taken_per_variance[rows]
        row_covariances.insert(0, stage.row_covariances() - response * (stage.kept_share * later_variances)[rows])
        entry_twins.insert(
            0, block_twins.take(stage.design.indices, axis=0) - response[:, None] * later_twins.take(rows, axis=0)
        )
        later_variances = variances + stage.kept_share**2 * later_variances
        later_twins = stage.design @ block_twins + stage.kept_share[:, None] * later_twins
    return _LocalModel(row_covariances, entry_twins, row_variances=later_variances, row_twins=later_twins)


def corrected_row_covariances(elimination: Elimination, correction: Correction) -> list[np.ndarray]:
    """Return, for each block, the covariance of each entry's unknown with the sparse part of its row.

    The draws are compared with their twins under the local model. That model's covariances are known, and it is close,
    so the draws have little left to correct.
    """
    stages = elimination.stages
    if not correction.draws.size:
        return [stage.row_covariances() for stage in stages]
    local = _local_model(elimination, correction.twins)
    row_draws = elimination.to_rows(correction.draws)
    variance_change = _row_dots(row_draws, row_draws) - _row_dots(local.row_twins, local.row_twins)
    share = _allowed_share(variance_change, local.row_variances, stages[0].variances(), elimination.weights)

    corrected = []
    kept_by_earlier = np.ones(len(local.row_variances))  # the share of a block's part that the earlier blocks leave
    for stage, local_covariances, entry_twins in zip(stages, local.row_covariances, local.entry_twins, strict=True):
        rows = stage.block.design.rows
        entry_draws = correction.draws[stage.span].take(stage.design.indices, axis=0)
        of_draws = _row_dots(row_draws.take(rows, axis=0), entry_draws)
        of_twins = _row_dots(local.row_twins.take(rows, axis=0), entry_twins)
        corrected.append(kept_by_earlier[rows] * local_covariances + share[rows] * (of_draws - of_twins))
        kept_by_earlier = kept_by_earlier * stage.kept_share
    return corrected


def _allowed_share(
    change: np.ndarray, variance: np.ndarray, given_later: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return the share of the probes' `change` that each row's variance may take, so that it stays possible.

    The variance is above the one `given_later` blocks, and under 1 / W. It may move only part of the way to either.
    Where it is not above the first to begin with, zero serves as the lower bound.
    """
    least = given_later + _LEAST_SHARE_LEFT * (variance - given_later)
    least = np.where(variance > given_later, least, _LEAST_SHARE_LEFT * variance)
    room_above = np.maximum(1 / np.maximum(weights, 1e-300) - variance, 0)
    allowed_change = np.clip(change, least - variance, _MOST_SHARE_TAKEN * room_above)
    return np.divide(allowed_change, change, out=np.ones(len(change)), where=change != 0)
