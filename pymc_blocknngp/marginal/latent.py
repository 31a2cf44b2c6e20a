"""The latent form with its field and coefficients integrated out, by Laplace's approximation.

With z = (w, β) at its mode and H = blockdiag(Q, Q_β) + AᵀWA,

    log p(y | θ) = ℓ + log p(z | θ) − ½ log|H| + (dim z / 2) log 2π,

which is exact for a Normal likelihood. β is part of the sparse matrix H, in its last rows.
"""

import hashlib
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pymc_blocknngp.distribution.fields import Field
from pymc_blocknngp.graph.blockgraph import BlockGraph, layout_of
from pymc_blocknngp.marginal.interface import Inputs, Sampler, coefficient_gradients, coefficient_logp
from pymc_blocknngp.marginal.likelihood import Derivatives, Likelihood
from pymc_blocknngp.marginal.newton import Objective, Point, maximise
from pymc_blocknngp.marginal.transport import needs_transport, transported
from pymc_blocknngp.numerics import cliques
from pymc_blocknngp.numerics.factors import block_factors, factors_pullback
from pymc_blocknngp.numerics.rows import add_curvature, times_covariance
from pymc_blocknngp.numerics.sparse.ordering import elimination_order
from pymc_blocknngp.numerics.sparse.pattern import Pattern
from pymc_blocknngp.runtime.memory import check_memory

_SMALLER = "Use a graph with a smaller block_size and n_neighbors, or, for Normal data, the response form."
_PROBES, _CARRIED = 3, 1 << 22  # members tried before all are carried; entries of their designs held at once
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)

# For each graph, its order of elimination and its latest patterns.
_ANALYSES: "weakref.WeakKeyDictionary[BlockGraph, tuple[np.ndarray, dict[Any, Pattern]]]" = weakref.WeakKeyDictionary()


def _pattern(graph: BlockGraph, columns: np.ndarray, count: int, backend: str) -> Pattern:
    """H's pattern: Q's entries, then each row of A's site with its slots, then all pairs of coefficients."""
    layout, n = layout_of(graph), len(graph.sites)
    key = (hashlib.sha256(columns).digest(), columns.shape, count, backend)
    if graph in _ANALYSES and key in _ANALYSES[graph][1]:
        return _ANALYSES[graph][1][key]
    entries = cliques.entry_count(layout.all_members().sizes)
    check_memory(
        160.0 * entries + 60.0 * count**2, f"the sparse factor for {n:,} sites and {count:,} coefficients", _SMALLER
    )
    pairs = cliques.clique_entries(layout.members, layout.table, entries)
    if graph not in _ANALYSES:
        _ANALYSES[graph] = elimination_order(n, *pairs), {}
    order, patterns = _ANALYSES[graph]
    slots = np.broadcast_to(columns[:, :1], columns.shape), columns + n * (np.arange(columns.shape[1]) > 0)
    rows, others = (
        np.concatenate([each.ravel() for each in parts], dtype=np.int32, casting="same_kind")
        for parts in zip(pairs, slots, n + np.indices((count, count)), strict=True)
    )
    if len(patterns) > 1:
        patterns.clear()
    pattern = Pattern(np.append(order, n + np.arange(count)), rows, others, backend)
    check_memory(8.0 * 4 * pattern.size, f"the sparse factor for {n:,} sites, with its inverse", _SMALLER)
    patterns[key] = pattern
    return pattern


class LatentState(NamedTuple):
    """Given the hyperparameters, z is about N(`point.z`, H⁻¹); `factor` is H's and `factors` are the blocks' U."""

    logp: float
    inputs: Inputs
    factors: np.ndarray
    point: Point
    factor: np.ndarray


class LatentMarginal:
    """`columns` has a row for each entry of η: its site, then its coefficients."""

    def __init__(self, field: Field, columns: np.ndarray, count: int, likelihood: Likelihood, backend: str) -> None:
        self.layout, self.program = layout_of(field.graph), field.covariance.program
        self.columns, self.count, self.sites, self.likelihood = columns, count, len(field.graph.sites), likelihood
        self.pattern, self.exact = _pattern(field.graph, columns, count, backend), likelihood.quadratic
        end = len(self.pattern.positions) - count**2
        self.slots = self.pattern.positions[end - columns.size : end].reshape(columns.shape)
        self.corner = self.pattern.positions[end:].reshape(count, count)
        self.diagonal = cliques.factor_diagonal(self.layout.table)
        self.indices = (columns + self.sites * (np.arange(columns.shape[1]) > 0)).astype(np.int32)
        self.cost = 2 * self.layout.cost() + (self.pattern.flops / 5e10 + self.pattern.size / 3e8) * (
            1 if self.exact else 3
        )

    @property
    def conditional_cost(self) -> float:
        """The cost of an evaluation and of correcting its mean."""
        return self.cost * (1 if self.exact else 5)

    def design(self, inputs: Inputs) -> sp.csr_matrix:
        n, k = self.columns.shape
        entries = inputs.weights.ravel(), self.indices.ravel(), np.arange(n + 1, dtype=np.int32) * k
        return sp.csr_matrix(entries, (n, self.sites + self.count))

    def _problem(self, inputs: Inputs) -> tuple[np.ndarray, ...]:
        return (*self.layout, self.program, inputs.parameters, inputs.nugget)

    def _objective(
        self, inputs: Inputs, factors: np.ndarray, derivatives: Callable[[np.ndarray], Derivatives]
    ) -> Objective:
        design, n = self.design(inputs), self.sites

        def at(z: np.ndarray) -> Point:
            eta = inputs.offset + design @ z
            found = derivatives(eta)
            white, pull = cliques.precision_times(self.layout.members, self.layout.table, factors, z[:n])
            value = found.pointwise.sum() - 0.5 * white @ white + coefficient_logp(inputs, z[n:])
            gradient = design.T @ found.slope - np.append(pull, inputs.prior_precision * (z[n:] - inputs.prior_mean))
            return Point(z, float(value), gradient, eta, found)

        def factorize(curvature: np.ndarray) -> np.ndarray | None:
            values = np.zeros(self.pattern.size)
            cliques.add_precision(self.layout.table, factors, self.pattern.positions, values)
            add_curvature(self.columns, inputs.weights, curvature, self.slots, self.corner, values)
            values[np.diag(self.corner)] += inputs.prior_precision
            return values if np.isfinite(self.pattern.log_det(self.pattern.factorize(values))) else None

        return Objective(at, factorize, self.pattern.solve, design.dot)

    def evaluate(self, inputs: Inputs, start: LatentState | None = None, tolerance: float = 1e-3) -> LatentState | None:
        """Find the mode, to `tolerance` posterior sds, from an earlier state's if one is given."""
        factors = block_factors(self._problem(inputs))
        log_root = np.log(factors[self.diagonal]).sum()
        if not np.isfinite(log_root):
            return None
        objective = self._objective(inputs, factors, lambda eta: self.likelihood.derivatives(eta, inputs.psi))
        origin = np.append(np.zeros(self.sites), inputs.prior_mean)
        if self.exact:
            point = objective.at(origin)
            if (factor := objective.factorize(point.derivatives.curvature)) is None:
                return None
            point = objective.at(origin + self.pattern.solve(factor, point.gradient))
        else:
            found = start and maximise(objective, start.point.z, start.factor, tolerance)
            if (found := found or maximise(objective, origin, None, tolerance)) is None:
                return None
            point, factor = found
        logp = point.value + log_root - 0.5 * self.pattern.log_det(factor)
        return LatentState(float(logp), inputs, factors, point, factor) if np.isfinite(logp) else None

    def variances(self, state: LatentState) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The selected inverse of H, AH⁻¹ on A's pattern, and v = diag(AH⁻¹Aᵀ)."""
        inverse, weights = self.pattern.selected_inverse(state.factor), state.inputs.weights
        spread = times_covariance(self.columns, weights, self.slots, self.corner, inverse)
        return inverse, spread, (spread * weights).sum(axis=1)

    def gradient(self, state: LatentState) -> Inputs:
        """u = −½H⁻¹Aᵀ(v ∘ dW/dη) carries the effect that moving the mode has on log|H|."""
        inputs, (z, _, _, eta, (_, slope, curvature, skew)), n = state.inputs, state.point, self.sites
        design, (inverse, spread, v) = self.design(inputs), self.variances(state)
        u = np.zeros(len(z)) if self.exact else self.pattern.solve(state.factor, design.T @ (-0.5 * v * skew))
        shift, pair = design @ u, np.stack([z[:n], 0.5 * z[:n] + u[:n]])
        by_factors = cliques.expected_gradient(*self.layout[1:], state.factors, self.pattern.positions, inverse, pair)
        by_factors[self.diagonal] += 1 / state.factors[self.diagonal]
        by_eta = slope - 0.5 * v * skew - curvature * shift
        by_parameters, by_nugget = factors_pullback(self._problem(inputs), by_factors)
        return Inputs(
            by_parameters,
            by_nugget,
            *coefficient_gradients(inputs, z[n:], inverse[np.diag(self.corner)], u[n:]),
            offset=by_eta,
            weights=by_eta[:, None] * z[self.indices] + slope[:, None] * u[self.indices] - curvature[:, None] * spread,
            psi=self.likelihood.pullback(eta, inputs.psi, v, shift),
        )

    def corrected(self, state: LatentState) -> LatentState:
        """The state moved from the mode to the mean, which differ under a skewed likelihood.

        The mean maximises the prior plus E ℓ(η + √v ε), the variational bound at Laplace's variances.
        """
        if self.exact:
            return state
        sds = np.sqrt(np.maximum(self.variances(state)[2], 0))

        def expected(eta: np.ndarray) -> Derivatives:
            parts = [self.likelihood.derivatives(eta + node * sds, state.inputs.psi) for node in _NODES]
            return Derivatives(*(_WEIGHTS @ np.array(each) / _WEIGHTS.sum() for each in zip(*parts, strict=True)))

        found = maximise(self._objective(state.inputs, state.factors, expected), state.point.z, state.factor, 0.03)
        return state if found is None else state._replace(point=found[0], factor=found[1])

    def noise(self, state: LatentState, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws from N(0, H⁻¹), a row each."""
        return self.pattern.draw(state.factor, rng.normal(size=(len(state.point.z), count))).T

    def sampler(self, state: LatentState, rng: np.random.Generator) -> Sampler:
        state = self.corrected(state)

        def draw(count: int, member: Callable[[int], Inputs] | None = None) -> np.ndarray:
            return self.drawn(state, self.noise(state, count, rng), member, rng)

        return draw

    def drawn(
        self, state: LatentState, noise: np.ndarray, member: Callable[[int], Inputs] | None, rng: np.random.Generator
    ) -> np.ndarray:
        """Draws of z from the state's `noise`, each for the inputs of its own `member`, if those differ."""
        if member is None or not needs_transport(self, state, [member(k) for k in range(len(noise))[:_PROBES]]):
            return state.point.z + noise

        def own(inputs: Inputs) -> np.ndarray:
            if (found := self.evaluate(inputs, state)) is None:
                raise RuntimeError("the field has no posterior mode at one of the draws; try pm.sample")
            return self.sampler(found, rng)(1, None)[0]

        parts = np.array_split(np.arange(len(noise)), -(-len(noise) * self.columns.size // _CARRIED))
        return np.vstack(
            [transported(self, state, [member(k) for k in part], noise[part], own, rng) for part in parts if len(part)]
        )
