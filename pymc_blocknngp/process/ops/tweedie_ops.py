"""The Tweedie distribution's two series as Ops."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply

from pymc_blocknngp.adapters.bridge.compat import DifferentiableOp, register_object_mode
from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.process.numerics.tweedie_series import log_normaliser, tweedie_log_cdf
from pymc_blocknngp.process.ops.base import KernelOp


class TweedieNormaliser(KernelOp):
    """From y, φ and p to log a and its derivatives in φ and p. Only the first has a gradient."""

    gufunc_signature, fixed = "(n),(n),(n)->(n),(n),(n)", 0

    @staticmethod
    def run(y: Any, phi: Any, power: Any) -> Any:
        return log_normaliser(np.ascontiguousarray(y), np.ascontiguousarray(phi), np.ascontiguousarray(power))

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [arguments[-1][0]] * 3

    def reverse(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        y, phi, power = inputs
        by_y = pt.switch(y > 0, ((power - 2) * phi * outputs[1] - 1) / y, 0)  # y a depends on φ y^(p−2) alone
        return [cotangents[0] * each for each in (by_y, outputs[1], outputs[2])]


class TweedieLogCdf(DifferentiableOp):
    """From y, log μ, φ and p, of one length, to log P(Y ≤ y). Its gradient is by central differences."""

    __props__ = ()

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [pt.dvector()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = tweedie_log_cdf(*inputs)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        y, _, phi, p = inputs
        gradients = []
        for i, scale in enumerate([y, 1.0, phi, (p - 1) * (2 - p)]):
            up, down = (self(*inputs[:i], inputs[i] + h * scale, *inputs[i + 1 :]) for h in (1e-5, -1e-5))
            gradients.append(cotangents[0] * pt.switch(pt.eq(up, down), 0, (up - down) / (2e-5 * scale)))
        return gradients


register_object_mode(TweedieLogCdf)


def _entrywise(op: Any, *arguments: Any) -> Tensor:
    arrays = pt.broadcast_arrays(*(pt.as_tensor_variable(each).astype("float64") for each in arguments))
    result = op.make_node(*(each.ravel() for each in arrays)).outputs[0]
    return pt.specify_shape(result.reshape(arrays[0].shape, ndim=arrays[0].ndim), arrays[0].type.shape)


def normaliser(y: Any, phi: Any, power: Any) -> Tensor:
    return _entrywise(TweedieNormaliser(), y, phi, power)


def log_cdf(y: Any, eta: Any, phi: Any, power: Any) -> Tensor:
    return _entrywise(TweedieLogCdf(), y, eta, phi, power)
