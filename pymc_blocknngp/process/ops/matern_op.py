"""The tabulated Matérn correlation as an Op, for dense Gaussian processes and the general path."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.process.numerics.matern import correlations
from pymc_blocknngp.process.ops.base import KernelOp


class MaternCorrelation(KernelOp):
    """From r² and ν to ρ, dρ/dr² and dρ/dν. Only the first has a gradient."""

    gufunc_signature, fixed = "(n),(a)->(n),(n),(n)", 0

    @staticmethod
    def run(squared: Any, nu: Any) -> Any:
        return correlations(np.ascontiguousarray(squared), nu[0])

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [arguments[-1][0]] * 3

    def reverse(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        return [cotangents[0] * outputs[1], (cotangents[0] * outputs[2]).sum(keepdims=True)]


def matern_correlation(squared: Any, nu: Tensor) -> Tensor:
    squared = pt.as_tensor_variable(squared)
    return MaternCorrelation()(squared.ravel(), nu[None])[0].reshape(squared.shape, ndim=squared.ndim)
