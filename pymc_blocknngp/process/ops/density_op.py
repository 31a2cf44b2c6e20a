"""The log density of a block nearest-neighbour Gaussian process, as an Op.

The inputs are the six arrays of a problem (see `factor_ops`), and then the residual: the field minus its mean.
"""

import numpy as np

from pymc_blocknngp.adapters.bridge.compat import HasGradientPass
from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.process.numerics.density import log_density
from pymc_blocknngp.process.ops.base import KernelOp, Tensors
from pymc_blocknngp.process.ops.factor_ops import N_FIXED_IN_PROBLEM, PROBLEM, as_problem


class Density(KernelOp, HasGradientPass):
    """Computes log N(residual | 0, Q⁻¹), where Q is the process's sparse precision."""

    gufunc_signature = f"{PROBLEM},(n)->()"
    n_fixed = N_FIXED_IN_PROBLEM

    @staticmethod
    def run(*inputs: np.ndarray) -> np.ndarray:
        residual = np.ascontiguousarray(inputs[-1])
        with_gradient = False
        value, _, _, _ = log_density(as_problem(inputs), residual, with_gradient)
        return np.asarray(value)

    def gradient_pass(self) -> KernelOp:
        return DensityWithGradient()

    def reverse(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> list[Tensor]:
        _, *gradients = self.gradient_pass()(*inputs)
        return [cotangents[0] * gradient for gradient in gradients]


class DensityWithGradient(KernelOp):
    """Computes the log density and, in the same pass, its gradients in the parameters, the nugget and the residual."""

    gufunc_signature = f"{PROBLEM},(n)->(),(p),(g),(n)"
    n_fixed = N_FIXED_IN_PROBLEM

    @staticmethod
    def run(*inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        residual = np.ascontiguousarray(inputs[-1])
        with_gradient = True
        value, by_parameters, by_nugget, by_residual = log_density(as_problem(inputs), residual, with_gradient)
        return np.asarray(value), by_parameters, by_nugget, by_residual
