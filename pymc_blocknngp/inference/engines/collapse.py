"""`collapse`: a model with its field and coefficients integrated out."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply

from pymc_blocknngp.adapters.bridge.compat import DifferentiableOp, register_object_mode
from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.inference.marginal.choice import marginal_of
from pymc_blocknngp.inference.marginal.interface import Marginal
from pymc_blocknngp.inference.structure.parsing import ParsedModel, parse_model
from pymc_blocknngp.process.numerics.threads import one_blas_thread
from pymc_blocknngp.process.ops.base import HasGradientPass

_TOLERANCE = 1e-9  # Newton's, and it starts cold, so that the Op is a smooth function of its inputs alone


class _MarginalOp(DifferentiableOp):
    def __init__(self, parsed_model: ParsedModel, marginal: Marginal) -> None:
        self.parsed_model, self.marginal = (
            parsed_model._replace(model=None, fields=[], responses=[], hyper=None, observations=[]),
            marginal,
        )

    def state(self, inputs: Any) -> Any:
        return self.marginal.evaluate(self.parsed_model.filled(inputs), None, _TOLERANCE)

    def __str__(self) -> str:
        return type(self).__name__


class MarginalWithGradient(_MarginalOp):
    def make_node(self, *inputs: Tensor) -> Apply:
        gradients = [pt.tensor(dtype="float64", shape=each.type.shape) for each in inputs]
        return Apply(self, list(inputs), [pt.dscalar(), *gradients])

    @one_blas_thread()
    @np.errstate(all="ignore")
    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        state = self.state(inputs)
        gradients = self.parsed_model.moving_gradients(self.marginal.gradient(state)) if state else [None] * len(inputs)
        outputs[0][0] = np.array(state.logp if state else -np.inf)
        for output, gradient, value in zip(outputs[1:], gradients, inputs, strict=True):
            output[0] = np.zeros(np.shape(value)) if gradient is None else np.array(gradient, float, order="C")


class MarginalDensity(_MarginalOp, HasGradientPass):
    """The log marginal likelihood, from the inputs that the hyperparameters move."""

    def __init__(self, parsed_model: ParsedModel, marginal: Marginal) -> None:
        super().__init__(parsed_model, marginal)
        self.twin = MarginalWithGradient(parsed_model, marginal)

    def gradient_pass(self) -> DifferentiableOp:
        return self.twin

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [pt.dscalar()])

    @one_blas_thread()
    @np.errstate(all="ignore")
    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = np.array(state.logp if (state := self.state(inputs)) else -np.inf)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        return [cotangents[0] * gradient for gradient in self.twin(*inputs)[1:]]


register_object_mode(_MarginalOp)


def collapsed_model(parsed_model: ParsedModel, marginal: Marginal) -> pm.Model:
    """Add the marginal likelihood to the reading's model of hyperparameters."""
    with parsed_model.hyper:
        name = [*(each.name for each in parsed_model.fields + parsed_model.responses), *parsed_model.observed][0]
        pm.Potential(f"{name}_marginal", MarginalDensity(parsed_model, marginal)(*parsed_model.moving()))
    return parsed_model.hyper


def collapse(model: pm.Model | None = None, *, backend: str = "auto") -> pm.Model:
    """Make a new model in which the fields and the linear coefficients are integrated out.

    Coefficients are the Normal, Flat, MvNormal, ZeroSumNormal and GaussianRandomWalk variables that enter a predictor
    linearly. The integral is exact for a Normal likelihood and for the response form, and is Laplace's
    approximation otherwise. Its gradient is exact, so ``pm.sample`` and ``pm.find_MAP`` work on the result.
    The result is a snapshot: a later ``pm.set_data`` does not reach it.

    Parameters
    ----------
    model : pm.Model, optional
        With any number of ``BlockNNGP`` fields, which reach each observation through one linear predictor.
    backend : {"auto", "builtin", "cholmod", "iterative"}
        Who factors the sparse matrix. "builtin" and "cholmod" are exact, and cost n^1.5; see `SparseCholesky`.
        "iterative" costs O(n), and its log-determinant is approximate. "auto" takes that where it can serve, if the
        exact factor would not fit in memory, or if it should be faster for one rough field of 20,000 sites or more.
    """
    parsed_model = parse_model(pm.modelcontext(model))
    return collapsed_model(parsed_model, marginal_of(parsed_model.structure, backend, is_for_sampler=True))
