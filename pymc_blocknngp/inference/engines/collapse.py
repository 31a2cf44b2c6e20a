"""`collapse`: a model with its field and coefficients integrated out."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply

from pymc_blocknngp.adapters.bridge.compat import ArrayShape, DifferentiableOp, HasGradientPass, register_object_mode
from pymc_blocknngp.inference.engines.hyperposterior import MarginalState
from pymc_blocknngp.inference.marginal.choice import marginal_of
from pymc_blocknngp.inference.marginal.interface import Marginal
from pymc_blocknngp.inference.structure.parsing import ParsedModel, parse_model
from pymc_blocknngp.process.numerics.threads import one_blas_thread

# The tolerance of Newton's method, in posterior sds. It is tight, and the method never starts from an earlier mode, so
# that the Op is a smooth function of its inputs alone.
_TOLERANCE = 1e-9

_OutputCells = list[list[np.ndarray | None]]  # PyTensor's storage: for each output, a list of one entry to fill


class _MarginalOp(DifferentiableOp):
    """An Op that evaluates a marginal. Its inputs are those of the marginal that the hyperparameters move."""

    def __init__(self, parsed_model: ParsedModel, marginal: Marginal) -> None:
        # The Op needs only the layout of the inputs, so it does not hold on to the PyMC models.
        self.parsed_model = parsed_model._replace(model=None, fields=[], responses=[], hyper=None, observations=[])
        self.marginal = marginal

    def state(self, inputs: Sequence[np.ndarray]) -> MarginalState:
        """Return the marginal's state at these inputs, or None where the density is zero."""
        return self.marginal.evaluate(self.parsed_model.filled(inputs), None, _TOLERANCE)

    def __str__(self) -> str:
        return type(self).__name__


class MarginalWithGradient(_MarginalOp):
    """The log marginal likelihood, followed by its gradient for each input. Where it is −inf, those are zero."""

    def make_node(self, *inputs: pt.TensorVariable) -> Apply:
        gradients = [pt.tensor(dtype="float64", shape=variable.type.shape) for variable in inputs]
        return Apply(self, list(inputs), [pt.dscalar(), *gradients])

    def output_shapes(self, structure: Sequence[np.ndarray], shapes: Sequence[ArrayShape]) -> list[ArrayShape]:
        return [(), *shapes]

    @one_blas_thread()
    @np.errstate(all="ignore")
    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: _OutputCells) -> None:
        logp_cell, *gradient_cells = outputs
        state = self.state(inputs)
        gradients: Sequence[np.ndarray | None]
        if state is None:
            logp_cell[0] = np.array(-np.inf)
            gradients = [None] * len(inputs)
        else:
            logp_cell[0] = np.array(state.logp)
            gradients = self.parsed_model.moving_gradients(self.marginal.gradient(state))
        for cell, gradient, value in zip(gradient_cells, gradients, inputs, strict=True):
            if gradient is None:
                cell[0] = np.zeros(np.shape(value))
            else:
                cell[0] = np.array(gradient, float, order="C")


class MarginalDensity(_MarginalOp, HasGradientPass):
    """The log marginal likelihood, from the inputs that the hyperparameters move."""

    def __init__(self, parsed_model: ParsedModel, marginal: Marginal) -> None:
        super().__init__(parsed_model, marginal)
        self.with_gradient = MarginalWithGradient(parsed_model, marginal)

    def gradient_pass(self) -> DifferentiableOp:
        return self.with_gradient

    def make_node(self, *inputs: pt.TensorVariable) -> Apply:
        return Apply(self, list(inputs), [pt.dscalar()])

    def output_shapes(self, structure: Sequence[np.ndarray], shapes: Sequence[ArrayShape]) -> list[ArrayShape]:
        return [()]

    @one_blas_thread()
    @np.errstate(all="ignore")
    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: _OutputCells) -> None:
        state = self.state(inputs)
        logp = -np.inf if state is None else state.logp
        outputs[0][0] = np.array(logp)

    def pullback(
        self,
        inputs: Sequence[pt.TensorVariable],
        outputs: Sequence[pt.TensorVariable],
        cotangents: Sequence[pt.TensorVariable],
    ) -> list[pt.TensorVariable]:
        """Return the gradient for each input, scaled by the cotangent of the one output."""
        gradients = self.with_gradient(*inputs)[1:]
        return [cotangents[0] * gradient for gradient in gradients]


register_object_mode(_MarginalOp)


def collapsed_model(parsed_model: ParsedModel, marginal: Marginal) -> pm.Model:
    """Add the marginal likelihood to the parsed model's own model of the hyperparameters, and return that model.

    It is a Potential, named after the first field, or after the first observed variable if there is no field.
    """
    field_names = [field.name for field in parsed_model.fields + parsed_model.responses]
    name = [*field_names, *parsed_model.observed][0]
    density = MarginalDensity(parsed_model, marginal)
    with parsed_model.hyper:
        pm.Potential(f"{name}_marginal", density(*parsed_model.moving()))
    return parsed_model.hyper


def collapse(model: pm.Model | None = None, *, backend: str = "auto") -> pm.Model:
    """Make a new model in which the fields and the linear coefficients are integrated out.

    Coefficients are the Gaussian variables, such as Normal, Flat, MvNormal, AR and CAR ones, that enter a predictor
    linearly. The integral is exact for a Normal likelihood and for the response form, and is Laplace's
    approximation otherwise. Its gradient is exact, so ``pm.sample`` and ``pm.find_MAP`` work on the result.
    The result is a snapshot: a later ``pm.set_data`` does not reach it.

    Parameters
    ----------
    model : pm.Model, optional
        With any number of ``BlockNNGP`` fields, which reach each observation through one linear predictor.
        With two, the integral and its gradient are those of expectation propagation.
    backend : {"auto", "builtin", "cholmod", "iterative"}
        Who factors the sparse matrix. "builtin" and "cholmod" are exact, and cost n^1.5; see `SparseCholesky`.
        "iterative" costs O(n), and its log-determinant is approximate. "auto" takes that where it can serve, if the
        exact factor would not fit in memory, or if it should be faster for one rough field of 20,000 sites or more.
    """
    parsed_model = parse_model(pm.modelcontext(model))
    marginal = marginal_of(parsed_model.structure, backend, is_for_sampler=True)
    return collapsed_model(parsed_model, marginal)
