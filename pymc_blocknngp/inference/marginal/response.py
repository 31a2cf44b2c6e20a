"""One variable in the response form, with a few coefficients integrated out by generalised least squares."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from pymc_blocknngp.adapters.runtime.memory import check_memory
from pymc_blocknngp.inference.marginal.design import Affine, Design
from pymc_blocknngp.inference.marginal.interface import ALL, Covariance, Inputs, Member, Sampler, Structure
from pymc_blocknngp.process.graph.blockgraph import layout_of
from pymc_blocknngp.process.numerics.density import quadratic_forms


class ResponseState(NamedTuple):
    """Given the hyperparameters, β is N(`mode`, root rootᵀ)."""

    logp: float
    inputs: Inputs
    mode: np.ndarray
    root: np.ndarray


class ResponseMarginal:
    """log ∫ N(η | 0, Q⁻¹) p(β) dβ, where η = offset + Xβ is the mean less the data."""

    exact, parallelism = True, 1  # its kernels share each evaluation out

    def __init__(self, structure: Structure) -> None:
        self.structure, self.count, (self.process,) = structure, structure.size, structure.observed
        assert self.process.residual is not None
        self.design: Design = self.process.residual
        layout, self.rows = layout_of(self.process.graph), self.design.shape[0]
        check_memory(
            8.0 * (self.count + 1) * (len(layout.members) + 4 * self.rows + 128 * self.count),
            f"the response form with {self.count:,} coefficients",
            "Use the latent form, which keeps them sparse.",
        )
        self.cost = layout.cost() * (1 + self.count / 50) * (1 if len(self.process.program) else 10)
        self.conditional_cost = self.cost
        self._prepared: tuple[Any, ...] = (None, None)

    def values(self, inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
        """(η, X) at the least-squares β, and that β. Large means would otherwise cancel in the Gram matrix."""
        (multipliers, offset, *result), (residual,) = self._prepared, inputs.residuals
        if offset is not residual.offset or multipliers is not residual.multipliers:
            x = self.design.matrix(residual).toarray()
            scale = np.sqrt((x**2).sum(axis=0)) + 1e-300
            normal = np.nan_to_num((x / scale).T @ np.column_stack([x / scale, residual.offset]))
            start = -np.linalg.lstsq(normal[:, :-1], normal[:, -1], rcond=1e-13)[0] / scale
            result = [np.column_stack([residual.offset + x @ start, x]), start]
            self._prepared = (*residual, *result)
        return result[0], result[1]

    def start(self, inputs: Inputs) -> np.ndarray:
        return self.values(inputs)[1]

    def forms(self, inputs: Inputs, mix: np.ndarray | None) -> tuple[Any, ...]:
        """`quadratic_forms` of the values; with a `mix`, of their product with it, and with the gradient."""
        problem, values = self.process.problem(inputs.covariances[0]), self.values(inputs)[0]
        return quadratic_forms(problem, values if mix is None else values @ mix, mix is not None)

    def _given(self, inputs: Inputs, beta: np.ndarray, gram: np.ndarray, pull: np.ndarray) -> tuple[np.ndarray, ...]:
        """The Cholesky factor of β's precision, its inverse's root, and the step from `beta` to the mode."""
        prior = self.structure.prior.matrix(inputs.prior).toarray()
        lower = linalg.cholesky(gram + prior.T @ prior, lower=True)
        root = linalg.solve_triangular(lower, np.eye(self.count), lower=True).T
        return lower, root, -root @ (root.T @ (prior.T @ (inputs.prior.offset + prior @ beta) + pull))

    def evaluate(self, inputs: Inputs, start: Any = None, tolerance: float = 0.0) -> ResponseState | None:
        beta, (log_det, gram, *_) = self.start(inputs), self.forms(inputs, None)
        try:
            lower, root, step = self._given(inputs, beta, gram[1:, 1:], gram[0, 1:])
        except ValueError:  # not positive definite, or not finite
            return None
        mix, white = np.append(1, step), inputs.prior.offset + self.structure.prior.matrix(inputs.prior) @ (beta + step)
        logp = -0.5 * (log_det + mix @ gram @ mix + self.rows * np.log(2 * np.pi) + white @ white)
        logp += inputs.log_constant - np.log(np.diag(lower)).sum()
        return ResponseState(float(logp), inputs, beta + step, root) if np.isfinite(logp) else None

    def gradient(self, state: ResponseState) -> Inputs:
        """That of the density with S = E[ηηᵀ] = η̂η̂ᵀ + (X root)(X root)ᵀ, and likewise for the prior's rows."""
        _, inputs, mode, root = state
        mix, moments = linalg.block_diag(1.0, root), np.vstack([mode, root.T])
        mix[1:, 0] = mode - self.start(inputs)
        *_, by_parameters, by_nugget, by_values = self.forms(inputs, mix)
        by_white = -(self.structure.prior.matrix(inputs.prior) @ moments.T)
        by_white[:, 0] -= inputs.prior.offset

        def pulled_back(design: Design, by_rows: np.ndarray | None) -> Affine:
            if by_rows is None:  # on a cluster, where the offset and X are fixed
                return Affine(None, None)
            rest = (by_rows @ moments)[design.rows(), design.columns] if design.moves else 0.0
            return design.gradient(by_rows[:, 0], rest=rest)

        return inputs._replace(
            covariances=(Covariance(by_parameters, by_nugget),),
            residuals=(pulled_back(self.design, by_values),),
            prior=pulled_back(self.structure.prior, by_white),
            log_constant=np.ones(()),
        )

    def sampler(self, state: ResponseState, rng: np.random.Generator) -> Sampler:
        """Its draws come in opposite pairs, for an exact mean."""

        def draw(count: int, member: Member | None = None, wanted: Any = ALL) -> np.ndarray:
            white = rng.normal(size=((count + 1) // 2, self.count))
            white = np.vstack([white, -white])[:count]
            if member is None or not self.count or member(0).has_predictor_of(state.inputs):
                return (state.mode + white @ state.root.T)[:, wanted]
            carry = self._carrier(state)
            return np.array([carry(member(k), white[k])[wanted] for k in range(count)])

        return draw

    def _carrier(self, state: ResponseState) -> Callable[[Inputs, np.ndarray], np.ndarray]:
        """Draws β for other inputs. While X is the state's with its columns scaled, its products with Q serve."""
        (residual,), columns = state.inputs.residuals, self.design.columns
        _, gram, _, _, weighted = self.forms(state.inputs, np.eye(self.count + 1))
        start, entries = self.start(state.inputs), self.design.matrix(residual).data
        norms = np.bincount(columns, entries**2, self.count) + 1e-300

        def carry(inputs: Inputs, white: np.ndarray) -> np.ndarray:
            (own,), scale = inputs.residuals, np.ones(self.count)
            if self.design.moves:
                others = self.design.matrix(own).data
                scale = np.bincount(columns, entries * others, self.count) / norms
                if not np.allclose(entries * scale[columns], others, rtol=1e-9, atol=0):
                    if (found := self.evaluate(inputs)) is None:
                        raise RuntimeError("the coefficients have no posterior at one of the draws; try pm.sample")
                    return found.mode + found.root @ white
            pull = gram[1:, 0] + gram[1:, 1:] @ (scale * state.mode - start)
            if own.offset is not residual.offset:
                pull -= (own.offset - residual.offset) @ weighted[:, 1:]
            _, root, step = self._given(inputs, state.mode, scale[:, None] * gram[1:, 1:] * scale, scale * pull)
            return state.mode + step + root @ white

        return carry
