"""The response form with its coefficients integrated out, by generalised least squares."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy import linalg

from pymc_blocknngp.distribution.fields import Field
from pymc_blocknngp.graph.blockgraph import layout_of
from pymc_blocknngp.marginal.interface import Inputs, Sampler, coefficient_gradients, coefficient_logp, same_predictor
from pymc_blocknngp.numerics.density import quadratic_forms
from pymc_blocknngp.runtime.memory import check_memory


class ResponseState(NamedTuple):
    """Given the hyperparameters, β is N(`mode`, root rootᵀ)."""

    logp: float
    inputs: Inputs
    mode: np.ndarray
    root: np.ndarray


class ResponseMarginal:
    """log ∫ N(η | 0, Q⁻¹) p(β) dβ, where η = offset + Xβ is the mean less the data."""

    exact, sites = True, 0

    def __init__(self, field: Field, columns: np.ndarray, count: int) -> None:
        self.layout, self.program, self.columns, self.count = (
            layout_of(field.graph),
            field.covariance.program,
            columns,
            count,
        )
        check_memory(
            8.0 * (count + 1) * (len(self.layout.members) + 4 * len(columns) + 128 * count),
            f"the response form with {count:,} coefficients",
            "Use the latent form, which keeps them sparse.",
        )
        self.cost = self.conditional_cost = self.layout.cost() * (1 + count / 50) * (1 if len(self.program) else 10)
        self.rows = len(columns)
        self._prepared: tuple[Any, ...] = (None, None)

    def values(self, inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
        """(η, X) at the least-squares β, and that β. Large means would otherwise cancel in the Gram matrix."""
        offset, weights, *result = self._prepared
        if offset is not inputs.offset or weights is not inputs.weights:
            n, k = self.columns.shape
            entries = inputs.weights.ravel(), self.columns.ravel(), np.arange(n + 1) * k
            x = sp.csr_matrix(entries, (n, self.count)).toarray()
            scale = np.sqrt((x**2).sum(axis=0)) + 1e-300
            normal = np.nan_to_num((x / scale).T @ np.column_stack([x / scale, inputs.offset]))
            start = -np.linalg.lstsq(normal[:, :-1], normal[:, -1], rcond=1e-13)[0] / scale
            result = [np.column_stack([inputs.offset + x @ start, x]), start]
            self._prepared = (inputs.offset, inputs.weights, *result)
        return result[0], result[1]

    def _start(self, inputs: Inputs) -> np.ndarray:
        return self.values(inputs)[1]

    def _forms(self, inputs: Inputs, mix: np.ndarray | None) -> tuple[Any, ...]:
        """`quadratic_forms` of the values; with a `mix`, of their product with it, and with the gradient."""
        problem, values = (*self.layout, self.program, inputs.parameters, inputs.nugget), self.values(inputs)[0]
        return quadratic_forms(problem, values if mix is None else values @ mix, mix is not None)

    def evaluate(self, inputs: Inputs, start: Any = None, tolerance: float = 0.0) -> ResponseState | None:
        beta, (log_det, gram, *_) = self._start(inputs), self._forms(inputs, None)
        try:
            lower = linalg.cholesky(gram[1:, 1:] + np.diag(inputs.prior_precision), lower=True)
        except ValueError:  # not positive definite, or not finite
            return None
        root = linalg.solve_triangular(lower, np.eye(self.count), lower=True).T
        step = root @ (root.T @ (inputs.prior_precision * (inputs.prior_mean - beta) - gram[0, 1:]))
        mix = np.append(1, step)
        logp = -0.5 * (log_det + mix @ gram @ mix + self.rows * np.log(2 * np.pi))
        logp += coefficient_logp(inputs, beta + step) - np.log(np.diag(lower)).sum()
        return ResponseState(float(logp), inputs, beta + step, root) if np.isfinite(logp) else None

    def gradient(self, state: ResponseState) -> Inputs:
        """That of the density with S = E[ηηᵀ] = η̂η̂ᵀ + (X root)(X root)ᵀ."""
        _, inputs, mode, root = state
        mix = linalg.block_diag(1.0, root)
        mix[1:, 0] = mode - self._start(inputs)
        *_, by_parameters, by_nugget, by_values = self._forms(inputs, mix)
        by_prior = coefficient_gradients(inputs, mode, (root**2).sum(axis=1))
        if by_values is None:  # on a cluster, where the offset and X are fixed
            return Inputs(by_parameters, by_nugget, *by_prior, None, None)
        by_weights = np.take_along_axis(by_values @ np.vstack([mode, root.T]), self.columns, axis=1)
        return Inputs(by_parameters, by_nugget, *by_prior, by_values[:, 0], by_weights)

    def sampler(self, state: ResponseState, rng: np.random.Generator) -> Sampler:
        """Its draws come in opposite pairs, for an exact mean."""

        def draw(count: int, member: Callable[[int], Inputs] | None = None) -> np.ndarray:
            white = rng.normal(size=((count + 1) // 2, self.count))
            white, first = np.vstack([white, -white])[:count], member(0) if member else state.inputs
            if member is None or not self.count or same_predictor(first, state.inputs):
                return state.mode + white @ state.root.T
            carry = self._carrier(state)
            return np.array([carry(member(k), white[k]) for k in range(count)])

        return draw

    def _carrier(self, state: ResponseState) -> Callable[[Inputs, np.ndarray], np.ndarray]:
        """Draws β for other inputs. While X is the state's with its columns scaled, the state's QX serves."""
        values = self.values(state.inputs)[0]
        x, weighted = values[:, 1:], -self._forms(state.inputs, np.eye(self.count + 1))[-1][:, 1:]
        gram, weights = x.T @ weighted, state.inputs.weights
        norms = np.bincount(self.columns.ravel(), weights.ravel() ** 2, self.count)

        def carry(inputs: Inputs, white: np.ndarray) -> np.ndarray:
            scale = np.bincount(self.columns.ravel(), (weights * inputs.weights).ravel(), self.count) / (norms + 1e-300)
            if not np.allclose(weights * scale[self.columns], inputs.weights, rtol=1e-9, atol=0):
                if (own := self.evaluate(inputs)) is None:
                    raise RuntimeError("the coefficients have no posterior at one of the draws; try pm.sample")
                return own.mode + own.root @ white
            lower = linalg.cholesky(scale[:, None] * gram * scale + np.diag(inputs.prior_precision), lower=True)
            pull = inputs.prior_precision * (inputs.prior_mean - state.mode)
            pull -= scale * ((inputs.offset + x @ (scale * state.mode)) @ weighted)
            return state.mode + np.linalg.solve(lower.T, np.linalg.solve(lower, pull) + white)

        return carry
