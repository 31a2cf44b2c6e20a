"""Any model's fields and coefficients integrated out, by Laplace's approximation.

Let M have the predictor's rows A and then the prior's rows R, whose weight in W is one. With z at its mode and
H = Σ UUᵀ + MᵀWM,

    log p(y | θ) = ℓ + log p(z | θ) − ½ log|H| + (dim z / 2) log 2π,

which is exact for Normal likelihoods.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from pymc_blocknngp.adapters.runtime.parallel import parallel_count
from pymc_blocknngp.inference.marginal.backend import Backend, Constrained, Inverse, OpaqueFactor, Precision
from pymc_blocknngp.inference.marginal.design import Affine
from pymc_blocknngp.inference.marginal.direct import Direct
from pymc_blocknngp.inference.marginal.interface import COSTLY_EVALUATION, Inputs, Sampler, Structure
from pymc_blocknngp.inference.marginal.iterative import Iterative
from pymc_blocknngp.inference.marginal.latent_sampler import LatentSampler
from pymc_blocknngp.inference.marginal.likelihood import Derivatives, PsiGradient
from pymc_blocknngp.inference.marginal.newton import Objective, Optimum, Point, maximise
from pymc_blocknngp.inference.marginal.processes import Factored, LatentTerm, ObservedTerm
from pymc_blocknngp.inference.marginal.transport import Transport, TrialCount

BACKENDS = ("builtin", "cholmod", "iterative")

# What the costs assume under a likelihood that is not Normal.
_FACTORISATIONS_PER_MODE = 3
_EVALUATIONS_PER_CONDITIONAL = 5
_LEAST_CORRECTION_COST = (
    0.02  # of moving a conditional from its mode to its mean, in some fifty calls of the likelihood
)

# The posterior sds to which a conditional mean is found, in a model whose evaluations are cheap and in a costly one.
_MEAN_TOLERANCE = 0.03
_COSTLY_MEAN_TOLERANCE = 0.15

_INEXACT_SOLVES = 3  # Newton's steps for a Normal likelihood if solves are iterated; each refines the one before
_PROBED_SOLVE_ERROR = 0.15  # posterior sds by which a solve may be off in a gradient that has the probes' noise anyway

# Gauss–Hermite rules, by the largest sd of the predictor that each serves. They give E exp(η) to within 0.05%.
_RULES = {0.6: hermegauss(3), 1.3: hermegauss(5), np.inf: hermegauss(7)}


class LatentState(NamedTuple):
    """One evaluation. Given the hyperparameters, z is about N(`point.z`, H⁻¹), and `factor` is that of H.

    Expectation propagation also keeps the `inverse`, which it has needed already.
    """

    logp: float
    inputs: Inputs
    processes: list[Factored]
    point: Point
    factor: OpaqueFactor
    inverse: Inverse | None = None


def _make_backend(name: str, structure: Structure, terms: list[LatentTerm]) -> Backend:
    """Return the back end of this name, conditioned on the model's constraints if it has any."""
    rows = structure.rows()
    cliques = [term.cliques for term in terms]
    backend: Backend
    if name == "iterative":
        backend = Iterative(structure)
    else:
        graph = terms[0].process.graph if terms else None
        backend = Direct(name, cliques, rows, structure.sites, graph)
    if len(structure.constraints):
        return Constrained(backend, structure.constraints, cliques, rows)
    return backend


class LatentMarginal:
    """The `Marginal` that finds the mode of z by Newton's method, and factors H there with a sparse back end."""

    def __init__(self, structure: Structure, backend: str) -> None:
        self.structure = structure
        self.likelihood = structure.likelihood
        self.exact = structure.likelihood.quadratic
        self.terms = [
            LatentTerm(process, columns)
            for process, columns in zip(structure.latent, structure.field_columns(), strict=True)
        ]
        self.terms += [ObservedTerm(process) for process in structure.observed]
        self.trial_count = TrialCount()
        self.backend_name = backend
        self.backend = _make_backend(backend, structure, self.terms)

        cost_of_blocks = 2 * sum(term.layout.cost() for term in self.terms)
        if self.exact:
            self.cost = cost_of_blocks + self.backend.cost
            self.conditional_cost = self.cost
        else:
            self.cost = cost_of_blocks + self.backend.cost * _FACTORISATIONS_PER_MODE
            self.conditional_cost = _EVALUATIONS_PER_CONDITIONAL * self.cost + _LEAST_CORRECTION_COST

    @property
    def parallelism(self) -> int:
        """How many evaluations to run at once."""
        return parallel_count(self.cost, self.backend.memory + 1)

    @property
    def tolerance_of_means(self) -> float:
        """The posterior sds to which a conditional mean is found.

        It bounds the error of every linear function of z, and that of most is far smaller.
        """
        return _COSTLY_MEAN_TOLERANCE if self.cost > COSTLY_EVALUATION else _MEAN_TOLERANCE

    def _precision(self, inputs: Inputs, processes: list[Factored], curvature: np.ndarray) -> Precision:
        """Return the values in H, given the likelihood's `curvature` for each entry of η."""
        predictor = self.structure.predictor.matrix(inputs.predictor)
        prior = self.structure.prior.matrix(inputs.prior)
        return Precision(
            factors=[process.clique_factors for process in processes],
            entries=np.append(predictor.data, prior.data),
            weights=np.append(curvature, np.ones(prior.shape[0])),
        )

    def _objective(
        self, inputs: Inputs, processes: list[Factored], derivatives_at: Callable[[np.ndarray], Derivatives]
    ) -> Objective:
        """Return the log posterior of z, up to a constant, under the log-likelihood that `derivatives_at` gives."""
        predictor = self.structure.predictor.matrix(inputs.predictor)
        prior = self.structure.prior.matrix(inputs.prior)
        predictor_transposed = predictor.T
        prior_transposed = prior.T

        def point_at(z: np.ndarray) -> Point:
            eta = inputs.predictor.offset + predictor @ z
            white = inputs.prior.offset + prior @ z
            derivatives = derivatives_at(eta)
            gradient = predictor_transposed @ derivatives.slope - prior_transposed @ white
            # Each term also adds its part to the gradient.
            exponents = [
                term.exponent(process, z, gradient) for term, process in zip(self.terms, processes, strict=True)
            ]
            value = sum(exponents) + derivatives.pointwise.sum() - 0.5 * white @ white
            return Point(z, float(value), gradient, eta, derivatives)

        def factorize(curvature: np.ndarray, near: OpaqueFactor) -> OpaqueFactor:
            return self.backend.factorize(self._precision(inputs, processes, curvature), near)

        return Objective(
            point_at=point_at,
            factorize=factorize,
            precondition=self.backend.precondition,
            solve=None if self.backend.is_exact else self.backend.solve,
            predictor=predictor.dot,
            positive=self.likelihood.positive_curvature,
        )

    def _true_objective(self, inputs: Inputs, processes: list[Factored]) -> Objective:
        """Return the log posterior of z under the model's own likelihood."""
        return self._objective(inputs, processes, functools.partial(self.likelihood.derivatives, psi=inputs.psi))

    def _default_start(self, inputs: Inputs) -> np.ndarray:
        """Return the prior mean of z if the coefficients are independent, and otherwise a step toward it.

        With the prior N(Rz + r | 0, I), that is −Rᵀr / diag(RᵀR), projected onto the constraints.
        """
        prior = self.structure.prior.matrix(inputs.prior)
        prior_diagonal = np.bincount(prior.indices, weights=prior.data**2, minlength=self.structure.size)
        z = -(prior.T @ inputs.prior.offset) / (prior_diagonal + 1e-300)
        constraints = self.structure.constraints
        return z - constraints.T @ (constraints @ z)

    def _factored(self, inputs: Inputs) -> tuple[list[Factored], float]:
        """Return the factored processes, and the logarithm of the prior's normalising constant."""
        residuals: list[Affine | None] = [None for _ in self.structure.latent]
        residuals.extend(inputs.residuals)
        processes = [
            term.factored(covariance, residual)
            for term, covariance, residual in zip(self.terms, inputs.covariances, residuals, strict=True)
        ]
        log_normaliser = sum(process.log_normaliser for process in processes) + inputs.log_constant
        return processes, log_normaliser

    def _normal_mode(self, objective: Objective, inputs: Inputs, start: LatentState | None) -> Optimum | None:
        """Return the mode under a Normal likelihood. H is constant, so one factor and one exact step find it."""
        point = objective.point_at(self._default_start(inputs))
        factor = objective.factorize(point.derivatives.curvature, None if start is None else start.factor)
        if factor is None:
            return None
        for _ in range(1 if self.backend.is_exact else _INEXACT_SOLVES):
            point = objective.point_at(point.z + self.backend.solve(factor, point.gradient))
        return Optimum(point, factor)

    def _searched_mode(
        self, objective: Objective, inputs: Inputs, start: LatentState | None, tolerance: float
    ) -> Optimum | None:
        """Search for the mode from an earlier state's. If there is none, or that fails, search from the prior mean."""
        if start is not None:
            optimum = maximise(objective, start.point.z, start.factor, tolerance)
            if optimum is not None:
                return optimum
        return maximise(objective, self._default_start(inputs), factor=None, tolerance=tolerance)

    def evaluate(self, inputs: Inputs, start: LatentState | None = None, tolerance: float = 1e-3) -> LatentState | None:
        """Return Laplace's approximation at these inputs, or None if it has no finite value.

        The mode is found to `tolerance` posterior sds, from an earlier state's if one is given.
        """
        processes, log_normaliser = self._factored(inputs)
        if not np.isfinite(log_normaliser):
            return None
        objective = self._true_objective(inputs, processes)
        if self.exact:
            optimum = self._normal_mode(objective, inputs, start)
        else:
            optimum = self._searched_mode(objective, inputs, start, tolerance)
        if optimum is None:
            return None
        logp = optimum.point.value + log_normaliser - 0.5 * self.backend.log_det(optimum.factor)
        if not np.isfinite(logp):
            return None
        return LatentState(float(logp), inputs, processes, optimum.point, optimum.factor)

    @np.errstate(all="ignore")
    def has_rough_likelihood(self, inputs: Inputs) -> bool:
        """Return whether inputs have no mode because of the likelihood's shape, and not its support or the prior."""
        processes, log_normaliser = self._factored(inputs)
        if self.exact or not np.isfinite(log_normaliser):
            return False
        objective = self._true_objective(inputs, processes)
        point = objective.point_at(self._default_start(inputs))
        if not np.isfinite(point.value):
            return False
        return objective.factorize(np.ones(len(point.eta)), None) is not None

    def _inverse(self, state: LatentState) -> Inverse:
        """Return the back end's parts of H⁻¹, which are computed unless the state keeps them."""
        if state.inverse is not None:
            return state.inverse
        precision = self._precision(state.inputs, state.processes, state.point.derivatives.curvature)
        return self.backend.inverse(state.factor, precision)

    def with_inverse(self, state: LatentState) -> LatentState:
        """Return the state with the back end's parts of H⁻¹, so that they are computed only once."""
        return state._replace(inverse=self._inverse(state))

    def _unclipped_variances(self, state: LatentState, inverse: Inverse) -> np.ndarray:
        """Return diag(AH⁻¹Aᵀ), as the row sums of A ∘ AH⁻¹."""
        design = self.structure.predictor
        entries = design.matrix(state.inputs.predictor).data
        return design.filled(inverse.row_covariances[: len(entries)] * entries) @ np.ones(self.structure.size)

    def variances(self, state: LatentState) -> np.ndarray:
        """Return the posterior variance of each entry of the predictor."""
        return np.maximum(self._unclipped_variances(state, self._inverse(state)), 0)

    def gradient(self, state: LatentState) -> Inputs:
        """Return the gradient of the state's `logp` with respect to its inputs.

        The log posterior is stationary at the mode, but log|H| is not, since W depends on η. With v the predictor's
        variances, the adjoint u = −½H⁻¹Aᵀ(v ∘ dW/dη) carries the effect that moving the mode has on it. So each input
        gets the gradient, at a fixed z, of the log posterior, of −½ log|H|, and of uᵀ times the gradient for z.
        """
        structure = self.structure
        inputs = state.inputs
        mode = state.point.z
        derivatives = state.point.derivatives
        predictor = structure.predictor.matrix(inputs.predictor)
        prior = structure.prior.matrix(inputs.prior)
        inverse = self._inverse(state)
        variances = self._unclipped_variances(state, inverse)
        clique_gradients = inverse.factor_gradients()

        log_det_slope = -0.5 * variances * derivatives.skew  # the gradient of −½ log|H| for η
        adjoint = np.zeros(len(mode))
        if derivatives.skew.any():
            error = _PROBED_SOLVE_ERROR if self.backend.is_stochastic else 0.0
            adjoint = self.backend.solve(state.factor, predictor.T @ log_det_slope, error)
        shift = predictor @ adjoint

        term_gradients = [
            term.gradient(process, mode, adjoint, clique_gradient)
            for term, process, clique_gradient in zip(self.terms, state.processes, clique_gradients, strict=True)
        ]

        # The gradient of −½ log|H| for the entries of M is −WMΣ.
        eta_gradient = derivatives.slope + log_det_slope - derivatives.curvature * shift
        entry_gradient: np.ndarray | float = 0.0
        if structure.predictor.moves:
            entry_gradient = (
                -derivatives.curvature[structure.predictor.rows()] * inverse.row_covariances[: predictor.nnz]
            )
        predictor_gradient = structure.predictor.gradient(
            eta_gradient, (eta_gradient, mode), (derivatives.slope, adjoint), entry_gradient=entry_gradient
        )

        white = inputs.prior.offset + prior @ mode
        white_gradient = -white - prior @ adjoint
        prior_entry_gradient = -inverse.row_covariances[predictor.nnz :]
        prior_gradient = structure.prior.gradient(
            white_gradient, (white_gradient, mode), (-white, adjoint), entry_gradient=prior_entry_gradient
        )

        return Inputs(
            covariances=tuple(gradient.covariance for gradient in term_gradients),
            predictor=predictor_gradient,
            residuals=tuple(gradient.residual for gradient in term_gradients if gradient.residual is not None),
            prior=prior_gradient,
            log_constant=np.ones(()),
            psi=self._psi_gradient(state, variances, shift),
        )

    def _psi_gradient(self, state: LatentState, variances: np.ndarray, shift: np.ndarray) -> tuple[PsiGradient, ...]:
        """Return the gradient for each likelihood's ψ, given the predictor's variances and the `shift` Au."""
        return self.likelihood.pullback(state.point.eta, state.inputs.psi, variances, shift)

    def corrected(self, state: LatentState) -> LatentState:
        """Return the state moved from the mode to the mean, which differ under a skewed likelihood.

        The mean maximises the log prior plus E ℓ(η + √v ε), the variational bound at Laplace's variances v. The
        expectation over ε ~ N(0, 1) is by Gauss–Hermite quadrature. If the search fails, the state is left as it is.
        """
        if self.exact:
            return state
        sds = np.sqrt(self.variances(state))
        largest_sd = sds.max(initial=0)
        nodes, weights = next(rule for widest, rule in _RULES.items() if not largest_sd > widest)

        def expected_derivatives(eta: np.ndarray) -> Derivatives:
            at_nodes = [self.likelihood.derivatives(eta + node * sds, state.inputs.psi) for node in nodes]
            means = [weights @ np.array(over_nodes) / weights.sum() for over_nodes in zip(*at_nodes, strict=True)]
            return Derivatives(*means)

        objective = self._objective(state.inputs, state.processes, expected_derivatives)
        optimum = maximise(objective, state.point.z, state.factor, self.tolerance_of_means)
        if optimum is None:
            return state
        return state._replace(point=optimum.point, factor=optimum.factor, inverse=None)

    def transport(self, state: LatentState) -> Transport:
        """Return what carries draws from this state's conditional to those of nearby hyperparameters."""
        return Transport(
            self.structure, self.backend, state.inputs, state.processes, state.point, state.factor, self.trial_count
        )

    def sampler(self, state: LatentState, rng: np.random.Generator) -> Sampler:
        """Return a function that draws z about its conditional mean at the state's hyperparameters."""
        return self.drawing(self.corrected(state), rng)

    def drawing(self, state: LatentState, rng: np.random.Generator, paired: bool = False) -> Sampler:
        """Return a function that draws z about a state that is already `corrected`.

        `paired` noise comes in opposite pairs, and so adds nothing to a mean.
        """

        def draw_separately(inputs: Inputs) -> np.ndarray:
            separate_state = self.evaluate(inputs, state)
            if separate_state is None:
                raise RuntimeError("the fields have no posterior mode at one of the draws; try pm.sample")
            return self.sampler(separate_state, rng)(1)[0]

        return LatentSampler(self.transport(state), draw_separately, rng, paired)
