"""Expectation propagation (Minka 2001), in parallel over the rows, for likelihoods that Laplace's method serves badly.

Each entry of η has a Gaussian factor exp t, with t quadratic, in place of its likelihood exp ℓ. The literature calls
these factors "sites", which here are places. With q the normal posterior that results,

    log p(y | θ) ≈ log ∫ p(z | θ) exp Σt dz + Σ log E_q exp(ℓ − t),

and the factors move until each tilted distribution q exp(ℓ − t) has q's mean and variance. The value is then stationary
in them, so its gradient is that of a normal model. A state keeps the derivatives of t where Laplace's keeps those of ℓ.
"""

from typing import NamedTuple

import numpy as np

from pymc_blocknngp.inference.marginal.interface import Inputs
from pymc_blocknngp.inference.marginal.latent import LatentMarginal, LatentState
from pymc_blocknngp.inference.marginal.likelihood import Derivatives, GraphPart, PsiGradient, entries_of_observations
from pymc_blocknngp.inference.marginal.processes import Factored
from pymc_blocknngp.inference.marginal.tilted import Marginals, Tilted, TiltedPairs, tilted

_WIDEST_SD = 6.0  # of a predictor; beyond it the quadrature's nodes step over the bend of a likelihood
_FEW_WIDE = 0.02  # a smaller share of wider ones does less harm than Laplace's approximation would to all the rest

_CONCAVITY_CHECKS = (-2, 0, 2)  # posterior sds from the mean, at which ℓ is checked to be concave
_CURVATURE_ROUNDING = 1e-8  # by which a curvature may be negative in that check

_SECOND_MATCH_GROWTH = 2  # a sweep's second match is dropped if it multiplies the divergence by this much

MOST_SWEEPS = 40  # after the first; the best so far is then returned
_DIVERGENCE_PER_TOLERANCE = 10  # the error in log density at which sweeps stop, as a multiple of the tolerance
_LEVERAGE_MULTIPLE = 3  # the divergence is taken to show this times the mean leverage, as a share of that error
_LEAST_DIVERGENCE_SHARE = 0.05  # but it is taken to show at least this share

# A sweep moves the factors a share of the way to their matched values. The share grows after a sweep that cuts the
# divergence to under `_GOOD_PROGRESS` of what it was, and shrinks after one that helps less.
_GOOD_PROGRESS = 0.5
_SHARE_GROWTH = 1.2
_SHARE_SHRINKAGE = 0.9
LEAST_SHARE = 0.05  # below this the sweeps stop

_UNSETTLED_DIVERGENCE = 0.1  # above this, and above what the tolerance allows, a start from Laplace's mode is tried
_TRIAL_TOLERANCE = 0.005  # of the sweeps that show whether they settle; it asks for a divergence well under that
_LAPLACE_TOLERANCE = 0.1  # posterior sds to which that mode is found


class GaussianFactors(NamedTuple):
    """The factors exp t, where t(x) = slope (x − eta) − ½ curvature (x − eta)² for each entry of the predictor."""

    eta: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray

    @classmethod
    def of(cls, state: LatentState) -> "GaussianFactors":
        """Return a state's factors. For a state of Laplace's approximation, t is the Taylor expansion of ℓ."""
        derivatives = state.point.derivatives
        return cls(state.point.eta, derivatives.slope, derivatives.curvature)

    def derivatives_at(self, eta: np.ndarray) -> Derivatives:
        """Return t and its derivatives at another value of the predictor."""
        step = eta - self.eta
        slope = self.slope - self.curvature * step
        values = 0.5 * step * (self.slope + slope)
        return Derivatives(pointwise=values, slope=slope, curvature=self.curvature, skew=np.zeros(len(eta)))

    def toward(self, other: "GaussianFactors", share: float) -> "GaussianFactors":
        """Return the factors that lie a `share` of the way to the other ones, which must have the same `eta`."""
        return GaussianFactors(
            eta=self.eta,
            slope=self.slope + share * (other.slope - self.slope),
            curvature=self.curvature + share * (other.curvature - self.curvature),
        )


class Sweep(NamedTuple):
    """A state, and the Gaussian factors that would give it the tilted moments.

    `divergence` is that of a `Match`, summed over the likelihoods.
    """

    state: LatentState
    matched: GaussianFactors
    divergence: float


class Propagation(LatentMarginal):
    """The `Marginal` of expectation propagation, made from a Laplace marginal and any one of its states.

    The state serves to find the entry of η on which each observation depends. A subclass may do that later.
    """

    def __init__(self, laplace: LatentMarginal, state: LatentState | None) -> None:
        # The base class's constructor would build the terms and the back end again, so they are shared instead.
        self.structure = laplace.structure
        self.likelihood = laplace.likelihood
        self.exact = laplace.exact
        self.terms = laplace.terms
        self.trial_count = laplace.trial_count
        self.backend_name = laplace.backend_name
        self.backend = laplace.backend
        self.cost = 2 * laplace.cost
        self.conditional_cost = self.cost  # the mean needs no correction
        self.observation_entries: list[np.ndarray | None] = []
        if state is not None:
            self._find_entries(state)

    def _find_entries(self, state: LatentState) -> None:
        self.observation_entries = [
            entries_of_observations(part, state.point.eta[rows], psi)
            for part, rows, psi in self.likelihood.each(state.inputs.psi)
        ]

    def obstacle(self) -> str | None:
        """Return what keeps expectation propagation from serving the model, or None if nothing does."""
        if any(entries is None for entries in self.observation_entries):
            return "an observation that has several predictors"
        return None

    def resolves(self, state: LatentState) -> bool:
        """Return whether every predictor is narrow enough for the quadrature's nodes to resolve its likelihood."""
        return bool(np.sqrt(self.variances(state).max(initial=0)) < _WIDEST_SD)

    def nearly_resolves(self, state: LatentState) -> bool:
        """Return whether the predictors that are too wide are a few among several likelihoods, as of a rare species."""
        is_wide = self.variances(state) >= _WIDEST_SD**2
        return len(self.likelihood.parts) > 1 and bool(is_wide.mean() < _FEW_WIDE)

    def is_concave(self, state: LatentState) -> bool:
        """Return whether ℓ is concave over the posterior's range, so that the sweeps are sure to settle."""
        sds = np.sqrt(self.variances(state))
        curvatures = [
            self.likelihood.derivatives(state.point.eta + step * sds, state.inputs.psi).curvature
            for step in _CONCAVITY_CHECKS
        ]
        return all((curvature > -_CURVATURE_ROUNDING).all() for curvature in curvatures)

    def settles(self, state: LatentState) -> bool:
        """Return whether the sweeps converge from a state, whatever the shape of ℓ."""
        _, log_normaliser = self._factored(state.inputs)
        best = self._iterate(state, log_normaliser, _TRIAL_TOLERANCE)
        return best is not None and best.divergence < _UNSETTLED_DIVERGENCE

    def _tilted(self, state: LatentState, variances: np.ndarray) -> list[Tilted | TiltedPairs]:
        """Return each likelihood's tilted distributions, given the predictor's `variances` under q."""
        derivatives = state.point.derivatives
        marginals = Marginals(state.point.eta, variances, derivatives.slope, derivatives.curvature)
        by_part = []
        parts = self.likelihood.each(state.inputs.psi)
        for (part, rows, psi), entries in zip(parts, self.observation_entries, strict=True):
            assert entries is not None
            by_part.append(tilted(part, psi, entries, marginals.rows(rows)))
        return by_part

    def _match_moments(
        self, state: LatentState, factors: GaussianFactors, variances: np.ndarray, log_constant: float, tolerance: float
    ) -> Sweep | None:
        """Move the state to the mean of q under these Gaussian factors, and match the tilted moments there.

        The state's factor of H and the predictor's `variances` must be those of these factors' curvatures.
        `log_constant` is the part of the log density that does not depend on z. The result is None if the density is
        not finite.
        """
        objective = self._objective(state.inputs, state.processes, factors.derivatives_at)
        step = self.backend.solve(state.factor, objective.point_at(state.point.z).gradient, np.sqrt(tolerance))
        point = objective.point_at(state.point.z + step)
        state = state._replace(point=point)

        by_part = self._tilted(state, variances)
        matches = [distributions.match() for distributions in by_part]
        matched = GaussianFactors(
            eta=point.eta,
            slope=point.derivatives.slope + np.concatenate([match.slope for match in matches]),
            curvature=point.derivatives.curvature + np.concatenate([match.curvature for match in matches]),
        )

        # The normalisers take each t as zero at the mean, so Σt is taken out of the point's value too.
        log_normaliser = sum(distributions.log_normalisers.sum() for distributions in by_part)
        logp = point.value - point.derivatives.pointwise.sum() + log_normaliser + log_constant
        if not np.isfinite(logp):
            return None
        divergence = sum(match.divergence for match in matches)
        return Sweep(state._replace(logp=float(logp)), matched, divergence)

    def _sweep(
        self, state: LatentState, factors: GaussianFactors, log_normaliser: float, tolerance: float
    ) -> Sweep | None:
        """Factor H under these Gaussian factors and match the moments, or return None if that fails.

        Neighbours' slopes err together, so they get a second match, which needs only a solve.
        """
        precision = self._precision(state.inputs, state.processes, factors.curvature)
        precision_factor = self.backend.factorize(precision, near=state.factor)
        if precision_factor is None:
            return None
        log_det = self.backend.log_det(precision_factor)
        if not np.isfinite(log_det):
            return None
        point = state.point._replace(derivatives=factors.derivatives_at(state.point.eta))
        state = self.with_inverse(state._replace(point=point, factor=precision_factor, inverse=None))
        variances = self.variances(state)
        log_constant = log_normaliser - 0.5 * log_det

        first = self._match_moments(state, factors, variances, log_constant, tolerance)
        if first is None:
            return None
        with_matched_slopes = first.matched._replace(curvature=factors.curvature)
        second = self._match_moments(first.state, with_matched_slopes, variances, log_constant, tolerance)
        if second is not None and second.divergence < _SECOND_MATCH_GROWTH * first.divergence:
            return second
        return first

    def _has_converged(self, sweep: Sweep, tolerance: float) -> bool:
        """Return whether the error in the log density, as estimated from the divergence, is small enough.

        The divergence counts each row alone. Where a row says little, many share each degree of freedom of the field,
        and their errors add up, so the divergence shows only a share of the error. That share is estimated from the
        mean leverage Wv, which is the number of degrees of freedom for each row.
        """
        leverages = np.abs(sweep.state.point.derivatives.curvature) * self.variances(sweep.state)
        share_shown = float(np.clip(_LEVERAGE_MULTIPLE * leverages.mean(), _LEAST_DIVERGENCE_SHARE, 1))
        return sweep.divergence < _DIVERGENCE_PER_TOLERANCE * tolerance * share_shown

    def _iterate(self, start: LatentState, log_normaliser: float, tolerance: float) -> Sweep | None:
        """Sweep from a state's Gaussian factors until they settle, and return the best sweep.

        The updates are damped, and their steps are halved while they do harm. If the first sweep fails, there is none.
        """
        best = self._sweep(start, GaussianFactors.of(start), log_normaliser, tolerance)
        if best is None:
            return None
        share = 1.0
        for _ in range(MOST_SWEEPS):
            if self._has_converged(best, tolerance) or share < LEAST_SHARE:
                break
            factors = GaussianFactors.of(best.state).toward(best.matched, share)
            trial = self._sweep(best.state, factors, log_normaliser, tolerance)
            if trial is not None and trial.divergence < best.divergence:
                is_good_progress = trial.divergence < _GOOD_PROGRESS * best.divergence
                share *= _SHARE_GROWTH if is_good_progress else _SHARE_SHRINKAGE
                share = min(1, share)
                best = trial
            else:
                share /= 2
        return best

    def evaluate(self, inputs: Inputs, start: LatentState | None = None, tolerance: float = 1e-3) -> LatentState | None:
        """Return the state of expectation propagation at these inputs, or None if it has no finite value.

        The sweeps start from an earlier state's Gaussian factors. If there is none, or they do not settle, they start
        from scratch, and the result with the smaller divergence is kept.
        """
        processes, log_normaliser = self._factored(inputs)
        if not np.isfinite(log_normaliser):
            return None
        best = None
        if start is not None:
            best = self._iterate(start._replace(inputs=inputs, processes=processes), log_normaliser, tolerance)
        if best is None or best.divergence > max(_UNSETTLED_DIVERGENCE, _DIVERGENCE_PER_TOLERANCE * tolerance):
            retry = self._from_scratch(inputs, processes, start, log_normaliser, tolerance)
            if retry is not None and (best is None or retry.divergence < best.divergence):
                best = retry
        return None if best is None else best.state

    def _from_scratch(
        self,
        inputs: Inputs,
        processes: list[Factored],
        near: LatentState | None,
        log_normaliser: float,
        tolerance: float,
    ) -> Sweep | None:
        """Sweep from Laplace's approximation, whose mode is sought from a state `near` it, if there is one."""
        laplace_state = super().evaluate(inputs, near, _LAPLACE_TOLERANCE)
        if laplace_state is None:
            return None
        return self._iterate(laplace_state, log_normaliser, tolerance)

    def _psi_gradient(self, state: LatentState, variances: np.ndarray, shift: np.ndarray) -> tuple[PsiGradient, ...]:
        """Return the gradient for each likelihood's ψ: the expectation of ∂ℓ/∂ψ under the tilted distributions."""
        eta = state.point.eta
        by_part = None  # they are computed only if some part needs them
        gradients = []
        for number, (part, rows, psi) in enumerate(self.likelihood.each(state.inputs.psi)):
            if isinstance(part, GraphPart) and any(part.moving):
                if by_part is None:
                    by_part = self._tilted(state, variances)
                observation_weights = by_part[number].weights[:, self.observation_entries[number]]
                gradients.append(part.weighted_pullback(by_part[number].etas, psi, observation_weights))
            else:  # Laplace's formula is exact for a Normal part, and a part whose ψ is fixed has no gradient
                gradients.append(part.pullback(eta[rows], psi, variances[rows], shift[rows]))
        return tuple(gradients)

    def corrected(self, state: LatentState) -> LatentState:
        """Return the state as it is, since it is at the mean already."""
        return state
