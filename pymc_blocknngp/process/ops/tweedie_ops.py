"""The Tweedie distribution's two series as Ops: the normaliser of its density, and its distribution function."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply

from pymc_blocknngp.adapters.bridge.compat import DifferentiableOp, register_object_mode
from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.process.numerics.tweedie_series import log_normaliser, tweedie_log_cdf
from pymc_blocknngp.process.ops.base import KernelOp, OutputStorage, Shape, Tensors

# The step of the central differences in `TweedieLogCdf`, relative to each input's scale.
_RELATIVE_STEP = 1e-5

# An argument that PyTensor can turn into a tensor.
_TensorLike = Tensor | np.ndarray | float


class TweedieNormaliser(KernelOp):
    """Computes log a(y, φ, p) and its derivatives in φ and p, for vectors of one length. Only log a has a gradient.

    a is the factor of the density that does not depend on the mean.
    """

    gufunc_signature = "(n),(n),(n)->(n),(n),(n)"
    n_fixed = 0

    @staticmethod
    def run(y: np.ndarray, phi: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, ...]:
        return log_normaliser(np.ascontiguousarray(y), np.ascontiguousarray(phi), np.ascontiguousarray(power))

    def infer_shape(self, *arguments: list[Shape]) -> list[Shape]:
        shape, _, _ = arguments[-1]  # the inputs' shapes are the last argument in every version of PyTensor
        return [shape, shape, shape]

    def reverse(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> list[Tensor]:
        """Return the gradients in y, φ and p.

        The product y a depends on y and φ only through φ y^(p−2), so ∂ log a/∂y = ((p − 2) φ ∂ log a/∂φ − 1) / y.
        """
        y, phi, power = inputs
        _, by_phi, by_power = outputs
        by_y = pt.switch(y > 0, ((power - 2) * phi * by_phi - 1) / y, 0)
        return [cotangents[0] * derivative for derivative in (by_y, by_phi, by_power)]


class TweedieLogCdf(DifferentiableOp):
    """Computes log P(Y ≤ y) from vectors y, log μ, φ and p of one length."""

    __props__ = ()

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [pt.dvector()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: OutputStorage) -> None:
        outputs[0][0] = tweedie_log_cdf(*inputs)

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> list[Tensor]:
        """Return the gradients by central differences, with steps that keep y and φ positive and p between 1 and 2."""
        y, _, phi, power = inputs
        scales = [y, 1.0, phi, (power - 1) * (2 - power)]
        gradients = []
        for index, scale in enumerate(scales):
            above = self._with_input_moved(inputs, index, _RELATIVE_STEP * scale)
            below = self._with_input_moved(inputs, index, -_RELATIVE_STEP * scale)
            # Equal values give zero, also where they are infinite or the step is zero.
            derivative = pt.switch(pt.eq(above, below), 0, (above - below) / (2 * _RELATIVE_STEP * scale))
            gradients.append(cotangents[0] * derivative)
        return gradients

    def _with_input_moved(self, inputs: Tensors, index: int, step: Tensor | float) -> Tensor:
        """Apply the Op again, with `step` added to one of its inputs."""
        moved = list(inputs)
        moved[index] = inputs[index] + step
        return self(*moved)


register_object_mode(TweedieLogCdf)


def _apply_entrywise(op: DifferentiableOp, *arguments: _TensorLike) -> Tensor:
    """Apply an Op on vectors to arguments that broadcast together, and return its first output in their shape."""
    tensors = pt.broadcast_arrays(*(pt.as_tensor_variable(argument).astype("float64") for argument in arguments))
    flat_result = op.make_node(*(tensor.ravel() for tensor in tensors)).outputs[0]
    template = tensors[0]
    result = flat_result.reshape(template.shape, ndim=template.ndim)
    return pt.specify_shape(result, template.type.shape)


def normaliser(y: _TensorLike, phi: _TensorLike, power: _TensorLike) -> Tensor:
    """Return log a(y, φ, p), the term of the Tweedie log density that does not depend on the mean."""
    return _apply_entrywise(TweedieNormaliser(), y, phi, power)


def log_cdf(y: _TensorLike, eta: _TensorLike, phi: _TensorLike, power: _TensorLike) -> Tensor:
    """Return log P(Y ≤ y) for a Tweedie variable with mean exp(η)."""
    return _apply_entrywise(TweedieLogCdf(), y, eta, phi, power)
