"""The log tail probabilities of the Gamma and Student's t distributions, for censored data.

PyTensor has the probabilities, but they underflow, and it finds their gradients for the shape by a loop over each
entry, which without a compiler takes seconds.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from scipy import special

from pymc_blocknngp.adapters.bridge.compat import DifferentiableOp, register_object_mode
from pymc_blocknngp.adapters.bridge.symbolic import Tensor, as_real
from pymc_blocknngp.process.ops.base import OutputStorage, Shape, Tensors

_TINY = 1e-280  # a smaller probability is about to underflow, and the first term of its series is used
_LOG_STEP = 1e-5  # of the central difference in the logarithm of the shape


class LogTail(DifferentiableOp):
    """log P(X > x) where `side` is 1, and log P(X < x) where it is −1, for three vectors x, `shape` and `side`.

    It has every derivative in x, and the first in the shape, which the same Op gives with `by_shape`.
    """

    __props__ = ("by_shape",)

    def __init__(self, by_shape: bool = False) -> None:
        self.by_shape = by_shape

    @staticmethod
    def log_tail(x: np.ndarray, shape: np.ndarray, side: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    @staticmethod
    def log_density(x: Tensor, shape: Tensor) -> Tensor:
        raise NotImplementedError

    def make_node(self, *inputs: Tensor) -> Apply:
        tensors = pt.broadcast_arrays(*map(as_real, inputs))
        return Apply(self, list(tensors), [tensors[0].type()])

    @np.errstate(all="ignore")
    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: OutputStorage) -> None:
        x, shape, side = inputs
        if not self.by_shape:
            outputs[0][0] = self.log_tail(x, shape, side)
            return
        above, below = (self.log_tail(x, shape * np.exp(step), side) for step in (_LOG_STEP, -_LOG_STEP))
        outputs[0][0] = (above - below) / (2 * _LOG_STEP * shape)

    def infer_shape(self, *arguments: list[Shape]) -> list[Shape]:
        return arguments[-1][:1]  # the inputs' shapes are the last argument in every version of PyTensor

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [True], [False]]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> list[Tensor]:
        if self.by_shape:
            raise NotImplementedError("second derivatives of a tail probability in its shape")
        x, shape, side = inputs
        by_x = -side * pt.exp(self.log_density(x, shape) - outputs[0])
        by_shape = type(self)(by_shape=True)(x, shape, side)
        return [cotangents[0] * by_x, cotangents[0] * by_shape, DisconnectedType()()]


class LogGammaTail(LogTail):
    """X is the logarithm of a Gamma variable with the scale 1."""

    @staticmethod
    def log_tail(x: np.ndarray, shape: np.ndarray, side: np.ndarray) -> np.ndarray:
        value = np.exp(x)
        tail = np.where(side > 0, special.gammaincc(shape, value), special.gammainc(shape, value))
        log_density = shape * x - value - special.gammaln(shape)
        slope = np.where(side > 0, value - shape + 1, shape * (1 - value / (shape + 1)))
        return np.where(tail > _TINY, np.log(tail), log_density - np.log(slope))

    @staticmethod
    def log_density(x: Tensor, shape: Tensor) -> Tensor:
        return shape * x - pt.exp(x) - pt.gammaln(shape)


class LogStudentTail(LogTail):
    """X has Student's t distribution, whose `shape` is its degrees of freedom."""

    @staticmethod
    def log_tail(x: np.ndarray, shape: np.ndarray, side: np.ndarray) -> np.ndarray:
        return np.log(special.stdtr(shape, -side * x))

    @staticmethod
    def log_density(x: Tensor, shape: Tensor) -> Tensor:
        log_normaliser = pt.gammaln(shape / 2) - pt.gammaln((shape + 1) / 2) + 0.5 * pt.log(np.pi * shape)
        return -(shape + 1) / 2 * pt.log1p(x**2 / shape) - log_normaliser


register_object_mode(LogTail)
