"""The density as an Op. Inputs: sites, members, table, program; parameters, nugget, residual."""

from typing import Any

import numpy as np
from pytensor.compile import optdb
from pytensor.graph.rewriting.basic import in2out, node_rewriter

from pymc_blocknngp.numerics.density import log_density
from pymc_blocknngp.ops.base import KernelOp
from pymc_blocknngp.ops.factors import PROBLEM, as_problem
from pymc_blocknngp.symbolic import Tensor


class Density(KernelOp):
    gufunc_signature, fixed = f"{PROBLEM},(n)->()", 4

    @staticmethod
    def run(*inputs: Any) -> Any:
        return np.asarray(log_density(as_problem(inputs), np.ascontiguousarray(inputs[6]), False)[0])

    def reverse(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        return [cotangents[0] * gradient for gradient in DensityWithGradient()(*inputs)[1:]]


class DensityWithGradient(KernelOp):
    gufunc_signature, fixed = f"{PROBLEM},(n)->(),(p),(g),(n)", 4

    @staticmethod
    def run(*inputs: Any) -> Any:
        result = log_density(as_problem(inputs), np.ascontiguousarray(inputs[6]), True)
        return np.asarray(result[0]), result[1], result[2], result[3]


@node_rewriter([Density])
def share_the_forward_pass(fgraph: Any, node: Any) -> list[Tensor] | None:
    """Where the gradient is computed too, take the density from that pass."""
    for client, _ in fgraph.clients[node.inputs[-1]]:
        if isinstance(client.op, DensityWithGradient) and client.inputs == node.inputs:
            return client.outputs[:1]
    return None


# After the merges of canonicalisation, which make equal inputs the same variable.
optdb.register(
    "blocknngp_density",
    in2out(share_the_forward_pass),
    "fast_run",
    "fast_compile",
    position=1.95,
    overwrite_existing=True,
)
