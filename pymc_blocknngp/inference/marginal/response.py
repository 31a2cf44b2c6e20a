"""One variable in the response form, with a few coefficients integrated out by generalised least squares.

The residual e = offset + Xβ is the mean less the data, and has precision Q. The prior of β is N(Rβ + r | 0, I). All
that the data say of β is in the Gram matrix (e, X)ᵀQ(e, X), which is a sum over the blocks of the graph.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from pymc_blocknngp.adapters.runtime.memory import check_memory
from pymc_blocknngp.inference.marginal.design import Affine, Design
from pymc_blocknngp.inference.marginal.interface import ALL, Covariance, Inputs, Member, Sampler, Selection, Structure
from pymc_blocknngp.process.graph.blockgraph import layout_of
from pymc_blocknngp.process.numerics.density import quadratic_forms

# For columns V: −log|Q|, VᵀQV, and the log density's gradients for the covariance's parameters, the nugget and V. The
# first is a number and the others are arrays, except that on a cluster the last is None.
QuadraticForms = tuple[Any, ...]

# The check of memory allows for so many copies of (e, X) at the sites, and so many of the Gram matrix.
_DESIGN_COPIES = 4
_GRAM_COPIES = 128

_COST_DOUBLING = 50  # so many coefficients double the cost of an evaluation
_GENERAL_PATH_COST = 10  # of a covariance on the general path, as a multiple of one on the tuned path

_RANK_TOLERANCE = 1e-13  # least squares ignores singular values of XᵀX below this share of the largest
_SCALING_TOLERANCE = 1e-9  # the relative error within which one design counts as another with its columns scaled


class ResponseState(NamedTuple):
    """One evaluation. Given the hyperparameters, β is N(`mode`, root rootᵀ)."""

    logp: float
    inputs: Inputs
    mode: np.ndarray
    root: np.ndarray


class _Centred(NamedTuple):
    """The columns (e, X) at the least-squares `beta`, and the `residual` for which they were computed."""

    residual: Affine
    columns: np.ndarray
    beta: np.ndarray


class _Conditional(NamedTuple):
    """The posterior of β: the Cholesky factor of its precision, a root of its covariance, and the step to its mode."""

    lower: np.ndarray
    root: np.ndarray
    step: np.ndarray


class ResponseMarginal:
    """The `Marginal` log ∫ N(e | 0, Q⁻¹) p(β) dβ, for `count` coefficients and so many `rows` of data."""

    exact = True
    parallelism = 1  # its kernels share each evaluation out between the threads

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.count = structure.size
        (self.process,) = structure.observed
        assert self.process.residual is not None
        self.design: Design = self.process.residual
        self.rows = self.design.shape[0]
        layout = layout_of(self.process.graph)
        values_per_column = len(layout.members) + _DESIGN_COPIES * self.rows + _GRAM_COPIES * self.count
        check_memory(
            8.0 * (self.count + 1) * values_per_column,
            f"the response form with {self.count:,} coefficients",
            "Use the latent form, which keeps them sparse.",
        )
        self.cost = layout.cost() * (1 + self.count / _COST_DOUBLING)
        if not len(self.process.program):
            self.cost *= _GENERAL_PATH_COST
        self.conditional_cost = self.cost
        self._prepared: _Centred | None = None  # the latest result of `values`

    def values(self, inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
        """Return the columns (e, X) at the least-squares β, and that β.

        Large means would otherwise cancel in the Gram matrix. The result is kept for as long as the residual's offset
        and multipliers are the same arrays.
        """
        (residual,) = inputs.residuals
        centred = self._prepared
        if centred is None or not _is_same_arrays(centred.residual, residual):
            centred = self._centred(residual)
            self._prepared = centred
        return centred.columns, centred.beta

    def _centred(self, residual: Affine) -> _Centred:
        """Minimise |offset + Xβ|² by the normal equations, with X's columns scaled to unit length."""
        x = self.design.matrix(residual).toarray()
        scale = np.sqrt((x**2).sum(axis=0)) + 1e-300
        equations = np.nan_to_num((x / scale).T @ np.column_stack([x / scale, residual.offset]))
        scaled_solution = np.linalg.lstsq(equations[:, :-1], equations[:, -1], rcond=_RANK_TOLERANCE)[0]
        beta = -scaled_solution / scale
        return _Centred(residual, columns=np.column_stack([residual.offset + x @ beta, x]), beta=beta)

    def start(self, inputs: Inputs) -> np.ndarray:
        """Return the β at which `forms` takes e."""
        _, beta = self.values(inputs)
        return beta

    def forms(self, inputs: Inputs, mix: np.ndarray | None) -> QuadraticForms:
        """Return the quadratic forms of (e, X). With a `mix`, they are those of (e, X) mix, and have the gradients."""
        problem = self.process.problem(inputs.covariances[0])
        columns, _ = self.values(inputs)
        with_gradients = mix is not None
        if mix is not None:
            columns = columns @ mix
        return quadratic_forms(problem, columns, with_gradients)

    def _conditional(self, inputs: Inputs, beta: np.ndarray, gram: np.ndarray, score: np.ndarray) -> _Conditional:
        """Return the posterior of β, given `gram` = XᵀQX, and `score` = XᵀQe at the coefficients `beta`.

        Its precision is P = XᵀQX + RᵀR, and the step from `beta` to its mode is −P⁻¹(Rᵀ(Rβ + r) + XᵀQe).
        """
        prior = self.structure.prior.matrix(inputs.prior).toarray()
        lower = linalg.cholesky(gram + prior.T @ prior, lower=True)
        root = linalg.solve_triangular(lower, np.eye(self.count), lower=True).T
        total_score = prior.T @ (inputs.prior.offset + prior @ beta) + score
        return _Conditional(lower, root, step=-root @ (root.T @ total_score))

    def evaluate(
        self, inputs: Inputs, start: ResponseState | None = None, tolerance: float = 0.0
    ) -> ResponseState | None:
        """Return the state at these inputs, or None if the density is not finite. It needs no start or tolerance.

        The marginal is the joint density at the mode of β, divided by the root of the determinant of β's precision.
        """
        beta = self.start(inputs)
        covariance_log_det, gram, *_ = self.forms(inputs, None)
        try:
            conditional = self._conditional(inputs, beta, gram=gram[1:, 1:], score=gram[0, 1:])
        except ValueError:  # the precision is not positive definite, or not finite
            return None
        mode = beta + conditional.step
        mix = np.append(1, conditional.step)  # e at the mode is (e, X) mix
        white = inputs.prior.offset + self.structure.prior.matrix(inputs.prior) @ mode
        logp = -0.5 * (covariance_log_det + mix @ gram @ mix + self.rows * np.log(2 * np.pi) + white @ white)
        logp += inputs.log_constant - np.log(np.diag(conditional.lower)).sum()
        if not np.isfinite(logp):
            return None
        return ResponseState(float(logp), inputs, mode, conditional.root)

    def gradient(self, state: ResponseState) -> Inputs:
        """Return the gradient of `logp`, as the posterior expectation of the joint density's (Fisher's identity).

        That density is quadratic in e, and with ê its value at the mode, E[eeᵀ] = êêᵀ + (X root)(X root)ᵀ. So the
        gradient is that for the columns (ê, X root). The prior's rows are treated in the same way.
        """
        inputs = state.inputs
        mix = linalg.block_diag(1.0, state.root)  # (e, X) mix = (ê, X root)
        mix[1:, 0] = state.mode - self.start(inputs)
        _, _, parameter_gradient, nugget_gradient, residual_gradient = self.forms(inputs, mix)

        coefficients = np.vstack([state.mode, state.root.T])  # a design multiplies these rows to give those columns
        white_gradient = -(self.structure.prior.matrix(inputs.prior) @ coefficients.T)
        white_gradient[:, 0] -= inputs.prior.offset
        return inputs._replace(
            covariances=(Covariance(parameter_gradient, nugget_gradient),),
            residuals=(_design_gradient(self.design, residual_gradient, coefficients),),
            prior=_design_gradient(self.structure.prior, white_gradient, coefficients),
            log_constant=np.ones(()),
        )

    def sampler(self, state: ResponseState, rng: np.random.Generator) -> Sampler:
        """Return a function that draws β. Its draws come in opposite pairs, so that their mean is exact."""

        def draw(count: int, member: Member | None = None, wanted: Selection = ALL) -> np.ndarray:
            half = rng.normal(size=((count + 1) // 2, self.count))
            white = np.vstack([half, -half])[:count]
            if member is None or self.count == 0 or member(0).has_predictor_of(state.inputs):
                return (state.mode + white @ state.root.T)[:, wanted]
            draw_member = self._member_sampler(state)
            return np.array([draw_member(member(number), white[number])[wanted] for number in range(count)])

        return draw

    def _member_sampler(self, state: ResponseState) -> Callable[[Inputs, np.ndarray], np.ndarray]:
        """Return a function that turns white noise into a draw of β for other inputs, near the state's.

        While their X is the state's with its columns scaled, the state's products with Q serve. Otherwise the inputs
        get an evaluation of their own.
        """
        (residual,) = state.inputs.residuals
        _, gram, _, _, column_gradients = self.forms(state.inputs, np.eye(self.count + 1))  # the last is −Q(e, X)
        start = self.start(state.inputs)
        columns = self.design.columns
        entries = self.design.matrix(residual).data
        squared_lengths = np.bincount(columns, weights=entries**2, minlength=self.count) + 1e-300

        def column_scales(member_residual: Affine) -> np.ndarray | None:
            """Return the multiples of the state's columns of X that give the member's, or None if there are none."""
            if not self.design.moves:
                return np.ones(self.count)
            member_entries = self.design.matrix(member_residual).data
            scales = np.bincount(columns, weights=entries * member_entries, minlength=self.count) / squared_lengths
            if not np.allclose(entries * scales[columns], member_entries, rtol=_SCALING_TOLERANCE, atol=0):
                return None
            return scales

        def draw_member(inputs: Inputs, white: np.ndarray) -> np.ndarray:
            (member_residual,) = inputs.residuals
            scales = column_scales(member_residual)
            if scales is None:
                member_state = self.evaluate(inputs)
                if member_state is None:
                    raise RuntimeError("the coefficients have no posterior at one of the draws; try pm.sample")
                return member_state.mode + member_state.root @ white
            # This is XᵀQe for the state's X, and for the member's e at the state's mode.
            score = gram[1:, 0] + gram[1:, 1:] @ (scales * state.mode - start)
            if member_residual.offset is not residual.offset:
                score -= (member_residual.offset - residual.offset) @ column_gradients[:, 1:]
            scaled_gram = scales[:, None] * gram[1:, 1:] * scales
            conditional = self._conditional(inputs, state.mode, gram=scaled_gram, score=scales * score)
            return state.mode + conditional.step + conditional.root @ white

        return draw_member


def _is_same_arrays(first: Affine, second: Affine) -> bool:
    return first.offset is second.offset and first.multipliers is second.multipliers


def _design_gradient(design: Design, column_gradients: np.ndarray | None, coefficients: np.ndarray) -> Affine:
    """Return the gradient for a design's multipliers and offset, from that for the columns A coefficientsᵀ.

    The offset is added to the first of those columns only.
    """
    if column_gradients is None:  # on a cluster, where the offset and X are fixed
        return Affine(multipliers=None, offset=None)
    entry_gradient: np.ndarray | float = 0.0
    if design.moves:
        entry_gradient = (column_gradients @ coefficients)[design.rows(), design.columns]
    return design.gradient(column_gradients[:, 0], entry_gradient=entry_gradient)
