"""The response form with its coefficients integrated out, by generalised least squares."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy import linalg

from pymc_blocknngp.fields import Field
from pymc_blocknngp.inference.marginal import Inputs, coefficient_gradients, coefficient_logp
from pymc_blocknngp.memory import check_memory
from pymc_blocknngp.numerics.density import quadratic_forms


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
            field.graph._layout,
            field.covariance.program,
            columns,
            count,
        )
        check_memory(
            8.0 * (count + 1) * (len(self.layout.members) + 4 * len(columns) + 128 * count),
            f"the response form with {count:,} coefficients",
            "Use the latent form, which keeps them sparse.",
        )
        self.cost = self.layout.cost() * (1 + count / 50) * (1 if len(self.program) else 10)
        self._prepared: tuple[Any, ...] = (None, None)

    def _values(self, inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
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

    def _forms(self, inputs: Inputs, values: np.ndarray, with_gradient: bool) -> tuple[Any, ...]:
        return quadratic_forms((*self.layout, self.program, inputs.parameters, inputs.nugget), values, with_gradient)

    def evaluate(self, inputs: Inputs, start: Any = None, tolerance: float = 0.0) -> ResponseState | None:
        values, beta = self._values(inputs)
        log_det, gram, *_ = self._forms(inputs, values, False)
        try:
            lower = linalg.cholesky(gram[1:, 1:] + np.diag(inputs.prior_precision), lower=True)
        except ValueError:  # not positive definite, or not finite
            return None
        root = linalg.solve_triangular(lower, np.eye(self.count), lower=True).T
        step = root @ (root.T @ (inputs.prior_precision * (inputs.prior_mean - beta) - gram[0, 1:]))
        mix = np.append(1, step)
        logp = -0.5 * (log_det + mix @ gram @ mix + len(values) * np.log(2 * np.pi))
        logp += coefficient_logp(inputs, beta + step) - np.log(np.diag(lower)).sum()
        return ResponseState(float(logp), inputs, beta + step, root) if np.isfinite(logp) else None

    def gradient(self, state: ResponseState) -> Inputs:
        """That of the density with S = E[ηηᵀ] = η̂η̂ᵀ + (X root)(X root)ᵀ."""
        _, inputs, mode, root = state
        values, start = self._values(inputs)
        mix = linalg.block_diag(1.0, root)
        mix[1:, 0] = mode - start
        *_, by_parameters, by_nugget, by_values = self._forms(inputs, values @ mix, True)
        by_x = by_values @ np.vstack([mode, root.T])
        by_prior = coefficient_gradients(inputs, mode, (root**2).sum(axis=1))
        by_weights = np.take_along_axis(by_x, self.columns, axis=1)
        return Inputs(by_parameters, by_nugget, *by_prior, by_values[:, 0], by_weights)

    def sampler(self, state: ResponseState, rng: np.random.Generator) -> Callable[[int], np.ndarray]:
        """A function that gives so many draws of β, a row each."""
        return lambda count: state.mode + rng.normal(size=(count, self.count)) @ state.root.T
