"""The density as an Op. Inputs: sites, members, table, program; parameters, nugget, residual."""

from typing import Any

import numpy as np

from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.process.numerics.density import log_density
from pymc_blocknngp.process.ops.base import HasGradientPass, KernelOp
from pymc_blocknngp.process.ops.factor_ops import PROBLEM, as_problem


class Density(KernelOp, HasGradientPass):
    gufunc_signature, fixed = f"{PROBLEM},(n)->()", 4

    @staticmethod
    def run(*inputs: Any) -> Any:
        return np.asarray(log_density(as_problem(inputs), np.ascontiguousarray(inputs[6]), False)[0])

    def gradient_pass(self) -> KernelOp:
        return DensityWithGradient()

    def reverse(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        return [cotangents[0] * gradient for gradient in self.gradient_pass()(*inputs)[1:]]


class DensityWithGradient(KernelOp):
    gufunc_signature, fixed = f"{PROBLEM},(n)->(),(p),(g),(n)", 4

    @staticmethod
    def run(*inputs: Any) -> Any:
        result = log_density(as_problem(inputs), np.ascontiguousarray(inputs[6]), True)
        return np.asarray(result[0]), result[1], result[2], result[3]
