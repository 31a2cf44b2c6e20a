"""Expectation propagation, in parallel over the rows, for likelihoods that Laplace's approximation serves badly.

Each entry of η has a parabola t in place of its log-likelihood ℓ. With q the normal posterior that results,

    log p(y | θ) ≈ log ∫ p(z | θ) exp Σt dz + Σ log E_q exp(ℓ − t),

and the parabolas move until each q exp(ℓ − t) has q's mean and variance. The value is then stationary in them, so its
gradient is that of a normal model. A state keeps the parabolas where Laplace's keeps ℓ's own derivatives.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_blocknngp.inference.marginal.interface import Inputs
from pymc_blocknngp.inference.marginal.latent import LatentMarginal, LatentState
from pymc_blocknngp.inference.marginal.likelihood import Derivatives, ModelPart, entries_of_observations

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
_LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum())[:, None]
_MOST_SWEEPS = 40
_WIDEST = 6.0  # a predictor's sd beyond which these nodes step over the bend of a likelihood


class Parabolas(NamedTuple):
    """Their slopes at `eta`, where they are zero, and their curvatures."""

    eta: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray

    @classmethod
    def of(cls, state: LatentState) -> "Parabolas":
        return cls(state.point.eta, state.point.derivatives.slope, state.point.derivatives.curvature)

    def at(self, eta: np.ndarray) -> Derivatives:
        step = eta - self.eta
        slope = self.slope - self.curvature * step
        return Derivatives(0.5 * step * (self.slope + slope), slope, self.curvature, np.zeros(len(eta)))

    def toward(self, other: "Parabolas", share: float) -> "Parabolas":
        return Parabolas(self.eta, *(a + share * (b - a) for a, b in zip(self[1:], other[1:], strict=True)))


class _Sweep(NamedTuple):
    """A state, the parabolas that would match its moments, and the divergence of those moments from its own."""

    state: LatentState
    matched: Parabolas
    divergence: float


class Propagation(LatentMarginal):
    """It shares the back end of a Laplace marginal, at one of whose states it finds out how the rows use η."""

    def __init__(self, laplace: LatentMarginal, state: LatentState) -> None:
        vars(self).update(vars(laplace), cost=2 * laplace.cost, conditional_cost=2 * laplace.cost)
        parts = self.likelihood.each(state.inputs.psi)
        self.entries = [entries_of_observations(part, state.point.eta[rows], psi) for part, rows, psi in parts]

    def obstacle(self) -> str | None:
        return "an observation that has several predictors" if any(each is None for each in self.entries) else None

    def is_safe(self, state: LatentState) -> bool:
        """Whether ℓ is concave over the posterior's range, so that the sweeps settle, and the nodes resolve it."""
        sds = np.sqrt(self.variances(state))
        found = [self.likelihood.derivatives(state.point.eta + step * sds, state.inputs.psi) for step in (-2, 0, 2)]
        return sds.max(initial=0) < _WIDEST and all((each.curvature > -1e-8).all() for each in found)

    def _tilted(self, state: LatentState, sds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """log E_q exp(ℓ − t), with t taken as zero at the mean; and the nodes' weights under q exp(ℓ − t)."""
        (eta, slope, curvature), steps = Parabolas.of(state), _NODES[:, None] * sds
        logs = _LOG_WEIGHTS - steps * (slope - 0.5 * curvature * steps)
        for (part, rows, psi), entries in zip(self.likelihood.each(state.inputs.psi), self.entries, strict=True):
            terms = part.pointwise_at_each(eta[rows] + steps[:, rows], psi)
            logs[:, rows] += [np.bincount(entries, at_node, part.size) for at_node in terms]  # type: ignore[arg-type]
        logs[np.isnan(logs)] = -np.inf
        weights = np.exp(logs - (top := logs.max(axis=0)))
        return top + np.log(total := weights.sum(axis=0)), weights / total

    def _matched(
        self, at: LatentState, parabolas: Parabolas, sds: np.ndarray, constant: float, tolerance: float
    ) -> _Sweep | None:
        """The state's factor and `sds` must be those of these parabolas' curvatures."""
        objective = self._objective(at.inputs, at.processes, parabolas.at)
        step = self.backend.solve(at.factor, objective.at(at.point.z).gradient, np.sqrt(tolerance))
        point = objective.at(at.point.z + step)
        logs, weights = self._tilted(state := at._replace(point=point), sds)
        mean = _NODES @ weights
        variance = np.clip(_NODES**2 @ weights - mean**2, 0.1, 10)
        eta, slope, curvature = Parabolas.of(state)
        moves = sds > 1e-6  # the other entries are all but fixed, and rounding would decide their moments
        matched = Parabolas(
            eta, slope + moves * mean / (variance * sds), curvature + moves * (1 / variance - 1) / sds**2
        )
        logp = point.value - point.derivatives.pointwise.sum() + logs.sum() + constant
        divergence = 0.5 * float((mean**2 + variance - 1 - np.log(variance)).sum())
        return _Sweep(state._replace(logp=float(logp)), matched, divergence) if np.isfinite(logp) else None

    def _sweep(self, at: LatentState, parabolas: Parabolas, log_root: float, tolerance: float) -> _Sweep | None:
        """One factorisation. Neighbours' slopes err together, so they get a second match, which needs only a solve."""
        precision = self._precision(at.inputs, at.processes, parabolas.curvature)
        if (factor := self.backend.factorize(precision, at.factor)) is None:
            return None
        log_det = self.backend.log_det(factor)
        if not np.isfinite(log_det):
            return None
        point = at.point._replace(derivatives=parabolas.at(at.point.eta))
        at = self.with_inverse(at._replace(point=point, factor=factor, inverse=None))
        sds, constant = np.sqrt(self.variances(at) + 1e-16), log_root - 0.5 * log_det
        first = self._matched(at, parabolas, sds, constant, tolerance)
        if first is None:
            return None
        second = self._matched(
            first.state, first.matched._replace(curvature=parabolas.curvature), sds, constant, tolerance
        )
        return second if second is not None and second.divergence < 2 * first.divergence else first

    def _independence(self, state: LatentState) -> float:
        """About the divergence as a share of the error in the log density.

        The divergence counts each row alone. Where a row says little, many share each degree of freedom of the field,
        and their errors add up. The mean leverage Wv is the number of degrees of freedom for each row.
        """
        leverages = np.abs(state.point.derivatives.curvature) * self.variances(state)
        return float(np.clip(3 * leverages.mean(), 0.05, 1))

    def _settled(self, at: LatentState, log_root: float, tolerance: float) -> _Sweep | None:
        """Steps are halved while they do harm."""
        best, share = self._sweep(at, Parabolas.of(at), log_root, tolerance), 1.0
        for _ in range(_MOST_SWEEPS):
            if best is None or best.divergence < 10 * tolerance * self._independence(best.state) or share < 0.05:
                break
            new = self._sweep(best.state, Parabolas.of(best.state).toward(best.matched, share), log_root, tolerance)
            if new is not None and new.divergence < best.divergence:
                best, share = new, min(1, share * (1.2 if new.divergence < 0.5 * best.divergence else 0.9))
            else:
                share /= 2
        return best

    def evaluate(self, inputs: Inputs, start: LatentState | None = None, tolerance: float = 1e-3) -> LatentState | None:
        """From an earlier state's parabolas; or, if there is none or they do not settle, from Laplace's."""
        processes, log_root = self._factored(inputs)
        if not np.isfinite(log_root):
            return None
        found = start and self._settled(start._replace(inputs=inputs, processes=processes), log_root, tolerance)
        if found is None or found.divergence > max(0.1, 10 * tolerance):
            laplace = super().evaluate(inputs, start, 0.1)
            again = laplace and self._settled(laplace, log_root, tolerance)
            found = min(filter(None, (found, again)), key=lambda each: each.divergence, default=None)
        return found and found.state

    def _by_psi(self, state: LatentState, v: np.ndarray, shift: np.ndarray) -> tuple[Any, ...]:
        """The expectation of ∂ℓ/∂ψ under q exp(ℓ − t)."""
        sds, eta, weights, found = np.sqrt(v + 1e-16), state.point.eta, None, []
        for (part, rows, psi), entries in zip(self.likelihood.each(state.inputs.psi), self.entries, strict=True):
            if not isinstance(part, ModelPart) or not any(part.moving):
                found.append(tuple(part.pullback(eta[rows], psi, v[rows], shift[rows])))
                continue
            weights = self._tilted(state, sds)[1] if weights is None else weights
            etas = eta[rows] + _NODES[:, None] * sds[rows]
            found.append(tuple(part.weighted_pullback(etas, psi, weights[:, rows][:, entries])))
        return tuple(found)

    def corrected(self, state: LatentState) -> LatentState:
        return state
