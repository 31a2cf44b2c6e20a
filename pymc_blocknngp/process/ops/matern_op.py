"""The tabulated Matérn correlation as an Op, for dense Gaussian processes and the general path."""

import numpy as np
import pytensor.tensor as pt

from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.process.numerics.matern import correlations
from pymc_blocknngp.process.ops.base import KernelOp, Shape, Tensors


class MaternCorrelation(KernelOp):
    """Computes the correlation ρ and its derivatives dρ/dr² and dρ/dν. Only ρ has a gradient.

    The inputs are a vector of squared distances r², and the smoothness ν as a vector of length one.
    """

    gufunc_signature = "(n),(a)->(n),(n),(n)"
    n_fixed = 0

    @staticmethod
    def run(squared: np.ndarray, nu: np.ndarray) -> tuple[np.ndarray, ...]:
        return correlations(np.ascontiguousarray(squared), nu[0])

    def infer_shape(self, *arguments: list[Shape]) -> list[Shape]:
        shape, _ = arguments[-1]  # the inputs' shapes are the last argument in every version of PyTensor
        return [shape, shape, shape]

    def reverse(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> list[Tensor]:
        _, by_squared, by_nu = outputs
        cotangent = cotangents[0]
        return [cotangent * by_squared, (cotangent * by_nu).sum(keepdims=True)]


def matern_correlation(squared: Tensor | np.ndarray, nu: Tensor) -> Tensor:
    """Return the Matérn correlation of scalar smoothness `nu`, at squared scaled distances of any shape."""
    tensor = pt.as_tensor_variable(squared)
    correlation, _, _ = MaternCorrelation()(tensor.ravel(), nu[None])
    return correlation.reshape(tensor.shape, ndim=tensor.ndim)
