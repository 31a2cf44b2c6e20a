"""Any model's fields and coefficients integrated out, by Laplace's approximation.

Let M be the predictor's rows and then the prior's, whose weight is one. With z at its mode and H = Σ UUᵀ + MᵀWM,

    log p(y | θ) = ℓ + log p(z | θ) − ½ log|H| + (dim z / 2) log 2π,

which is exact for Normal likelihoods.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from pymc_blocknngp.adapters.runtime.parallel import parallel_count
from pymc_blocknngp.inference.marginal.backend import Backend, Constrained, Inverse, Precision
from pymc_blocknngp.inference.marginal.direct import Direct
from pymc_blocknngp.inference.marginal.interface import ALL, COSTLY_EVALUATION, Inputs, Member, Sampler, Structure
from pymc_blocknngp.inference.marginal.iterative import Iterative
from pymc_blocknngp.inference.marginal.likelihood import Derivatives
from pymc_blocknngp.inference.marginal.newton import Objective, Point, maximise
from pymc_blocknngp.inference.marginal.processes import Factored, LatentTerm, ObservedTerm
from pymc_blocknngp.inference.marginal.transport import Transport

CORRECTION = 0.02  # least cost of moving one from its mode to its mean, in some fifty calls of the likelihood
FEW_UNKNOWNS = 64  # when no more are kept, a solve for each gives their covariance, and draws need no solve
CARRIED_VALUES = 1 << 22  # the same when each draw has its own design, which takes several copies

BACKENDS = ("builtin", "cholmod", "iterative")
_BESIDE_PROBES = 0.15  # posterior sds by which a solve may be off in a gradient that has the probes' noise anyway
# Gauss–Hermite rules, by the largest sd of the predictor that each serves. They give E exp(η) to within 0.05%.
_RULES = {0.6: hermegauss(3), 1.3: hermegauss(5), np.inf: hermegauss(7)}


class LatentState(NamedTuple):
    """Given the hyperparameters, z is about N(`point.z`, H⁻¹), and `factor` is H's. EP keeps its `inverse`."""

    logp: float
    inputs: Inputs
    processes: list[Factored]
    point: Point
    factor: Any
    inverse: Inverse | None = None


class LatentMarginal:
    def __init__(self, structure: Structure, backend: str) -> None:
        self.structure, self.likelihood, self.exact = structure, structure.likelihood, structure.likelihood.quadratic
        self.backend_name = backend
        self.terms = [
            *map(LatentTerm, structure.latent, structure.field_columns()),
            *map(ObservedTerm, structure.observed),
        ]
        rows, cliques = structure.rows(), [term.cliques for term in self.terms]
        owner = self.terms[0].process.graph if self.terms else None
        self.backend: Backend = (
            Iterative(structure) if backend == "iterative" else Direct(backend, cliques, rows, structure.sites, owner)
        )
        if len(structure.constraints):
            self.backend = Constrained(self.backend, structure.constraints, cliques, rows)
        self.cost = 2 * sum(each.layout.cost() for each in self.terms) + self.backend.cost * (1 if self.exact else 3)
        self.conditional_cost = self.cost if self.exact else 5 * self.cost + CORRECTION

    @property
    def parallelism(self) -> int:
        return parallel_count(self.cost, self.backend.memory + 1)

    @property
    def tolerance_of_means(self) -> float:
        """In posterior sds. It bounds the error of every linear function of z, and that of most is far smaller."""
        return 0.15 if self.cost > COSTLY_EVALUATION else 0.03

    def _precision(self, inputs: Inputs, processes: list[Factored], curvature: np.ndarray) -> Precision:
        entries = np.append(
            self.structure.predictor.matrix(inputs.predictor).data, self.structure.prior.matrix(inputs.prior).data
        )
        weights = np.append(curvature, np.ones(self.structure.prior.shape[0]))
        return Precision([each.in_precision for each in processes], entries, weights)

    def _objective(
        self, inputs: Inputs, processes: list[Factored], derivatives: Callable[[np.ndarray], Derivatives]
    ) -> Objective:
        design, prior = self.structure.predictor.matrix(inputs.predictor), self.structure.prior.matrix(inputs.prior)
        design_t, prior_t = design.T, prior.T

        def at(z: np.ndarray) -> Point:
            eta, white = inputs.predictor.offset + design @ z, inputs.prior.offset + prior @ z
            found = derivatives(eta)
            gradient = design_t @ found.slope - prior_t @ white
            value = sum(term.add(each, z, gradient) for term, each in zip(self.terms, processes, strict=True))
            return Point(z, float(value + found.pointwise.sum() - 0.5 * white @ white), gradient, eta, found)

        def factorize(curvature: np.ndarray, near: Any) -> Any:
            return self.backend.factorize(self._precision(inputs, processes, curvature), near)

        solve = None if self.backend.is_exact else self.backend.solve
        return Objective(at, factorize, self.backend.precondition, solve, design.dot)

    def _origin(self, inputs: Inputs) -> np.ndarray:
        """The prior mean, if the coefficients are independent, and otherwise a step toward it."""
        prior, constraints = self.structure.prior.matrix(inputs.prior), self.structure.constraints
        z = -(prior.T @ inputs.prior.offset) / (np.bincount(prior.indices, prior.data**2, self.structure.size) + 1e-300)
        return z - constraints.T @ (constraints @ z)

    def _factored(self, inputs: Inputs) -> tuple[list[Factored], float]:
        """The processes, and the logarithm of the prior's normalising constant."""
        residuals = [None] * len(self.structure.latent) + [*inputs.residuals]
        processes = [term.factored(c, r) for term, c, r in zip(self.terms, inputs.covariances, residuals, strict=True)]
        return processes, sum(each.log_root for each in processes) + inputs.log_constant

    def evaluate(self, inputs: Inputs, start: LatentState | None = None, tolerance: float = 1e-3) -> LatentState | None:
        """Find the mode, to `tolerance` posterior sds, from an earlier state's if one is given."""
        processes, log_root = self._factored(inputs)
        if not np.isfinite(log_root):
            return None
        objective = self._objective(inputs, processes, lambda eta: self.likelihood.derivatives(eta, inputs.psi))
        if self.exact:
            point = objective.at(self._origin(inputs))
            if (factor := objective.factorize(point.derivatives.curvature, start and start.factor)) is None:
                return None
            for _ in range(1 if self.backend.is_exact else 3):
                point = objective.at(point.z + self.backend.solve(factor, point.gradient))
        else:
            found = start and maximise(objective, start.point.z, start.factor, tolerance)
            if (found := found or maximise(objective, self._origin(inputs), None, tolerance)) is None:
                return None
            point, factor = found
        logp = point.value + log_root - 0.5 * self.backend.log_det(factor)
        return LatentState(float(logp), inputs, processes, point, factor) if np.isfinite(logp) else None

    @np.errstate(all="ignore")
    def has_rough_likelihood(self, inputs: Inputs) -> bool:
        """For inputs with no mode: whether the likelihood's shape is to blame, and not its support or the prior."""
        processes, log_root = self._factored(inputs)
        if self.exact or not np.isfinite(log_root):
            return False
        objective = self._objective(inputs, processes, lambda eta: self.likelihood.derivatives(eta, inputs.psi))
        point = objective.at(self._origin(inputs))
        return bool(np.isfinite(point.value)) and objective.factorize(np.ones(len(point.eta)), None) is not None

    def with_inverse(self, state: LatentState) -> LatentState:
        """The state with the back end's parts of H⁻¹, so that they are computed only once."""
        if state.inverse is not None:
            return state
        precision = self._precision(state.inputs, state.processes, state.point.derivatives.curvature)
        return state._replace(inverse=self.backend.inverse(state.factor, precision))

    def _inverse(self, state: LatentState) -> tuple[Inverse, np.ndarray]:
        """The back end's parts of H⁻¹, and v = diag(AH⁻¹Aᵀ)."""
        inverse, design = self.with_inverse(state).inverse, self.structure.predictor
        assert inverse is not None
        entries = design.matrix(state.inputs.predictor).data
        return inverse, design.filled(inverse.spread[: len(entries)] * entries) @ np.ones(self.structure.size)

    def variances(self, state: LatentState) -> np.ndarray:
        """The predictor's."""
        return np.maximum(self._inverse(state)[1], 0)

    def gradient(self, state: LatentState) -> Inputs:
        """u = −½H⁻¹Aᵀ(v ∘ dW/dη) carries the effect that moving the mode has on log|H|."""
        structure, inputs, (z, _, _, _, (_, slope, curvature, skew)) = self.structure, state.inputs, state.point
        design, prior = structure.predictor.matrix(inputs.predictor), structure.prior.matrix(inputs.prior)
        inverse, v = self._inverse(state)
        spread, traced = inverse.spread, inverse.by_factors()
        u = np.zeros(len(z))
        if skew.any():
            error = _BESIDE_PROBES if self.backend.is_stochastic else 0.0
            u = self.backend.solve(state.factor, design.T @ (-0.5 * v * skew), error)
        shift, white = design @ u, inputs.prior.offset + prior @ z
        by_eta, by_white = slope - 0.5 * v * skew - curvature * shift, -white - prior @ u
        found = [
            term.gradient(at, z, u, each) for term, at, each in zip(self.terms, state.processes, traced, strict=True)
        ]
        by_design = -curvature[structure.predictor.rows()] * spread[: design.nnz] if structure.predictor.moves else 0.0
        return Inputs(
            covariances=tuple(each for each, _ in found),
            predictor=structure.predictor.gradient(by_eta, (by_eta, z), (slope, u), rest=by_design),
            residuals=tuple(each for _, each in found if each is not None),
            prior=structure.prior.gradient(by_white, (by_white, z), (-white, u), rest=-spread[design.nnz :]),
            log_constant=np.ones(()),
            psi=self._by_psi(state, v, shift),
        )

    def _by_psi(self, state: LatentState, v: np.ndarray, shift: np.ndarray) -> tuple[Any, ...]:
        return self.likelihood.pullback(state.point.eta, state.inputs.psi, v, shift)

    def corrected(self, state: LatentState) -> LatentState:
        """The state moved from the mode to the mean, which differ under a skewed likelihood.

        The mean maximises the prior plus E ℓ(η + √v ε), the variational bound at Laplace's variances.
        """
        if self.exact:
            return state
        sds = np.sqrt(self.variances(state))
        nodes, weights = next(rule for widest, rule in _RULES.items() if not sds.max(initial=0) > widest)

        def expected(eta: np.ndarray) -> Derivatives:
            parts = [self.likelihood.derivatives(eta + node * sds, state.inputs.psi) for node in nodes]
            return Derivatives(*(weights @ np.array(each) / weights.sum() for each in zip(*parts, strict=True)))

        objective = self._objective(state.inputs, state.processes, expected)
        found = maximise(objective, state.point.z, state.factor, self.tolerance_of_means)
        return state if found is None else state._replace(point=found[0], factor=found[1], inverse=None)

    def transport(self, state: LatentState) -> Transport:
        return Transport(self.structure, self.backend, state.inputs, state.processes, state.point, state.factor)

    def sampler(self, state: LatentState, rng: np.random.Generator) -> Sampler:
        return self.drawing(self.corrected(state), rng)

    def drawing(self, state: LatentState, rng: np.random.Generator, paired: bool = False) -> Sampler:
        """Draws about a corrected state. `paired` noise comes in opposite pairs, and adds nothing to a mean."""
        transport = self.transport(state)

        def representatives(count: int) -> np.ndarray:
            found = self.backend.noise(state.factor, (count + 1) // 2 if paired else count, rng).T
            return np.vstack([found, -found])[:count] if paired else found

        def carried(members: list[Inputs]) -> np.ndarray:
            means, own = transport.draw(members, rng)
            result = means + (representatives(len(members)) if own is None else own)
            for k in np.flatnonzero(~np.isfinite(result).all(axis=1)):  # too far from the leader to be carried
                if (found := self.evaluate(members[k], state)) is None:
                    raise RuntimeError("the fields have no posterior mode at one of the draws; try pm.sample")
                result[k] = self.sampler(found, rng)(1)[0]
            return result

        @functools.cache
        def root_at(entries: tuple[int, ...]) -> np.ndarray:
            units = np.zeros((self.structure.size, len(entries)))
            units[entries, np.arange(len(entries))] = 1
            covariance = self.backend.solve(state.factor, units)[list(entries)]
            sds = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
            values, vectors = np.linalg.eigh(covariance / np.outer(sds, sds))  # singular, if some sum to zero
            return sds[:, None] * (vectors * np.sqrt(np.where(values > 1e-13, values, 0))) @ vectors.T

        def draw(count: int, member: Member | None = None, wanted: Any = ALL) -> np.ndarray:
            if member is None or not transport.is_needed(member, count):
                if isinstance(wanted, slice) or len(wanted) > FEW_UNKNOWNS:
                    return (state.point.z + representatives(count))[:, wanted]
                noise = rng.normal(size=(count, len(wanted)))
                return state.point.z[wanted] + (noise @ root_at(tuple(wanted)).T if len(wanted) else noise)
            work = count * (self.structure.size + len(self.structure.predictor.columns))
            parts = np.array_split(np.arange(count), min(count, -(-work // CARRIED_VALUES)))
            return np.vstack([carried([member(k) for k in part.tolist()])[:, wanted] for part in parts])

        return draw
