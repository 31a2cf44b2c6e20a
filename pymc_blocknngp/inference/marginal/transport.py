"""Carrying draws from one point's conditional to those of nearby points, at which the predictor differs.

A cluster of nearby draws of θ shares the factorisation of its representative. Where a hyperparameter multiplies a field
or adds to the predictor, a field drawn for the representative would not fit the data under another member's own value.
So each member gets the mean of its own conditional, and noise H⁻¹b, where b has covariance H. Conjugate gradients on
the representative's factor make the solves. Only the covariances of the `BlockNNGP` variables stay the
representative's. Arrays have a row for each member.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_blocknngp.inference.marginal.backend import Backend, OpaqueFactor
from pymc_blocknngp.inference.marginal.interface import Inputs, Member, Structure
from pymc_blocknngp.inference.marginal.member_terms import QuadraticTerm, RowMap, quadratic_terms
from pymc_blocknngp.inference.marginal.newton import Point
from pymc_blocknngp.inference.marginal.processes import Factored

_SOLVE_TOLERANCE = 0.05  # the error of a solve in the whole of z, in posterior sds
_CHORD_TOLERANCE = 0.5  # the chord method stops when its steps are no longer than so many posterior sds
_MOST_STEPS = 40  # of conjugate gradients or the chord method; a member that needs more has failed
_DIVERGED_GRADIENT = 1e50  # so has one whose gradient passes this, and which would make an iterated solve overflow
_FEW_TRIALS, _MANY_TRIALS = 2, 10  # members that are examined to decide whether all must be carried
_NOTICEABLE_SHIFT = 3.0  # posterior sds by which a likelihood's own parameters must move z for draws to be carried


def _with_nan_where_not_finite(values: np.ndarray, source: np.ndarray) -> np.ndarray:
    """Return the values with NaN wherever `source` is NaN or infinite, so that a member's failure is not lost."""
    return values + 0 * source


class TrialCount:
    """How many members of a cluster to examine. One marginal's clusters share it.

    Each costs a solve, but a few may all lie near their representative by chance. So the first cluster gets many, and
    so do all the others once a likelihood's parameters have been seen to move z.
    """

    def __init__(self) -> None:
        self.members = _MANY_TRIALS
        self.has_seen_shift = False

    def record(self, has_shift: bool) -> None:
        self.has_seen_shift |= has_shift
        self.members = _MANY_TRIALS if self.has_seen_shift else _FEW_TRIALS


class Transport(NamedTuple):
    """The conditional of a cluster's representative, with the likelihood made normal at its `point`."""

    structure: Structure
    backend: Backend
    inputs: Inputs
    processes: list[Factored]
    point: Point
    factor: OpaqueFactor
    trial_count: TrialCount

    def _solve_shared(self, right: np.ndarray) -> np.ndarray:
        """Return H⁻¹b for each row b, with the representative's H. Members that have finished have rows of zeros."""
        is_nonzero = right.any(axis=1)
        solutions = np.zeros(right.shape)
        if is_nonzero.any():
            solutions[is_nonzero] = self.backend.solve(self.factor, right[is_nonzero].T).T
        return solutions

    @np.errstate(all="ignore")
    def is_needed(self, member: Member, count: int) -> bool:
        """Return whether the members' predictors differ, or a parameter of a likelihood acts like a part of one."""
        trials = [member(number) for number in range(min(count, _FEW_TRIALS))]
        if not all(trial.has_predictor_of(self.inputs) for trial in trials):
            return True
        psi_pairs = zip(itertools.chain(*self.inputs.psi), itertools.chain(*trials[0].psi), strict=True)
        if self.structure.likelihood.quadratic or all(first is second for first, second in psi_pairs):
            return False
        trials += [member(number) for number in range(len(trials), min(count, self.trial_count.members))]
        has_shift = bool(self._squared_shifts_from_psi(trials).max() > _NOTICEABLE_SHIFT**2)
        if has_shift or len(trials) == _MANY_TRIALS:  # a small cluster that shows none proves nothing
            self.trial_count.record(has_shift)
        return has_shift

    def _squared_shifts_from_psi(self, members: Sequence[Inputs]) -> np.ndarray:
        """Return the squared distance, in posterior sds, by which each member's ψ would move z in a Newton step.

        A dispersion pulls each row of its likelihood its own way, in proportion to the slope there. That does not
        count, so the part of a member's slopes that is proportional to the representative's is taken out.
        """
        likelihood = self.structure.likelihood
        slopes = likelihood.slope(self.point.eta, self.inputs.psi)
        changes = np.array([likelihood.slope(self.point.eta, member.psi) for member in members])
        for rows in likelihood.rows:
            part_slopes = slopes[rows]
            multiples = changes[:, rows] @ part_slopes / (part_slopes @ part_slopes + 1e-300)
            changes[:, rows] -= np.outer(multiples, part_slopes)
        gradients = changes @ self.structure.predictor.matrix(self.inputs.predictor)
        return (gradients * self._solve_shared(gradients)).sum(axis=1)

    def _solve_per_member(self, terms: list[QuadraticTerm], right: np.ndarray) -> np.ndarray:
        """Return H⁻¹b for each row b, with that member's own H, or NaN where this fails.

        The method is conjugate gradients, preconditioned by the representative's H. A member stops being active once
        it has converged.
        """
        residual = right
        solution = np.zeros(right.shape)
        direction = np.zeros(right.shape)
        previous_error = np.full(len(right), np.inf)
        is_active = np.ones(len(right), bool)
        for _ in range(_MOST_STEPS):
            preconditioned = np.zeros_like(residual)
            preconditioned[is_active] = self._solve_shared(residual[is_active])
            error = (preconditioned * residual).sum(axis=1)  # about the squared error in H's norm
            is_active = is_active & (error > _SOLVE_TOLERANCE**2)
            if not is_active.any():
                return _with_nan_where_not_finite(solution + preconditioned, residual)
            direction = preconditioned + np.where(is_active, error / previous_error, 0)[:, None] * direction
            product = sum(term.precision_times(direction) for term in terms)
            curvature = (direction * product).sum(axis=1)
            positive_curvature = np.where(curvature > 0, curvature, np.nan)
            length = np.where(is_active, error / positive_curvature, 0)[:, None]
            solution = solution + length * direction
            residual = residual - length * product
            previous_error = error
        return np.where(is_active[:, None], np.nan, solution)

    def _differs_only_in_offsets(self, member: Inputs) -> bool:
        """Return whether only offsets move the member's predictor, so that it can take the representative's H."""
        if member.predictor.multipliers is not self.inputs.predictor.multipliers:
            return False
        for residual, shared_residual in zip(member.residuals, self.inputs.residuals, strict=True):
            if residual.multipliers is not shared_residual.multipliers:
                return False
        if not self.structure.prior.moves:
            return True
        return not (member.prior.offset != self.inputs.prior.offset).any()

    @np.errstate(all="ignore")
    def draw(self, members: Sequence[Inputs], rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray | None]:
        """Return each member's mean, and its noise, or None if the representative's noise serves.

        Both are NaN for a member for which they fail.
        """
        likelihood = self.structure.likelihood
        shares_precision = self._differs_only_in_offsets(members[0])
        if likelihood.quadratic and not shares_precision:
            expansions = [likelihood.derivatives(self.point.eta, member.psi) for member in members]
        else:
            expansions = [self.point.derivatives]
        slope = np.array([expansion.slope for expansion in expansions])
        curvature = np.array([expansion.curvature for expansion in expansions])
        if shares_precision:
            shared_prior = self.inputs.prior
            members = [member._replace(prior=shared_prior._replace(offset=member.prior.offset)) for member in members]

        terms = quadratic_terms(self.structure, self.processes, members, curvature)
        solve: RowMap = self._solve_shared
        if not shares_precision:
            solve = functools.partial(self._solve_per_member, terms)
        means = np.tile(self.point.z, (len(members), 1))
        means += solve(self._gradients(terms, slope, curvature, means))
        if not likelihood.quadratic:
            self._refine_means(members, terms[0], means, solve)
        if shares_precision:
            return means, None

        first_term, *other_terms = terms
        perturbation = first_term.noise(means, rng)
        for term in other_terms:
            perturbation = perturbation + term.noise(means, rng)
        return means, solve(perturbation)

    def _gradients(
        self, terms: list[QuadraticTerm], slope: np.ndarray, curvature: np.ndarray, z: np.ndarray
    ) -> np.ndarray:
        """Return the gradient of each member's log density at z.

        The likelihood is taken as normal, with this `slope` and `curvature` at the representative's η.
        """
        predictor_term, *other_terms = terms
        predictor = predictor_term.design
        of_likelihood = predictor.transposed(
            slope + curvature * (self.point.eta - predictor.offset - predictor.times(z))
        )
        return of_likelihood - sum(term.negative_gradient(z) for term in other_terms)

    def shifted(self, members: Sequence[Inputs]) -> np.ndarray:
        """Return, to first order, the means for the members' offsets and the representative's other inputs."""
        derivatives = self.point.derivatives
        with_offsets = [self.inputs.with_offsets_of(member) for member in members]
        terms = quadratic_terms(self.structure, self.processes, with_offsets, derivatives.curvature)
        means = np.tile(self.point.z, (len(members), 1))
        return means + self._solve_shared(self._gradients(terms, derivatives.slope, derivatives.curvature, means))

    def _refine_means(
        self, members: Sequence[Inputs], predictor_term: QuadraticTerm, means: np.ndarray, solve: RowMap
    ) -> None:
        """Correct the `means` in place for what the normal likelihood misses of each member's own.

        This is the chord method: Newton's method with a fixed H. A step balances the gradient of the normal model, so
        the next gradient has only the change in the slope that this model misses. Where a member's own curvature is
        larger than H, full steps would overshoot, so their length follows the secant along the last one. A member that
        does not settle gets NaN.
        """
        likelihood = self.structure.likelihood
        eta = self.point.eta
        representative_slope = likelihood.slope(eta, self.inputs.psi)
        slopes = np.zeros((len(members), len(eta)))
        missed_before: np.ndarray | float = 0.0
        gradients, directions = np.zeros((2, *means.shape))
        lengths = np.ones((len(members), 1))
        is_active = np.ones(len(members), bool)
        for _ in range(_MOST_STEPS):
            etas = np.nan_to_num(predictor_term.residual(means))
            for number in np.flatnonzero(is_active).tolist():
                slopes[number] = likelihood.slope(etas[number], members[number].psi)
            missed = slopes - representative_slope + predictor_term.weigh(etas - eta)
            earlier_gradients = gradients
            gradients = (1 - lengths) * gradients + predictor_term.design.transposed(missed - missed_before)
            gradients[~(np.abs(gradients).max(axis=1) < _DIVERGED_GRADIENT)] = np.nan
            gradients[~is_active] = 0
            lengths = _secant_lengths(lengths, directions, earlier_gradients, gradients)
            directions = _with_nan_where_not_finite(solve(np.nan_to_num(gradients)), gradients)
            means += lengths * directions
            decrements = (directions * gradients).sum(axis=1)
            is_active = decrements > _SOLVE_TOLERANCE**2
            is_unsettled = decrements > _CHORD_TOLERANCE**2
            if not is_unsettled.any():
                return
            missed_before = missed
        means[is_unsettled] = np.nan


def _secant_lengths(lengths: np.ndarray, directions: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return the lengths at which the last steps would have brought each gradient along them to zero, up to one.

    The steps were `lengths` times `directions`, and changed the gradients from `before` to `after`. This is the step
    length of Barzilai and Borwein.
    """
    slope = (directions * before).sum(axis=1, keepdims=True)
    decrease = slope - (directions * after).sum(axis=1, keepdims=True)
    is_measured = (slope > 0) & (decrease > 0)
    return np.where(is_measured, np.minimum(lengths * slope / decrease, 1), lengths)
