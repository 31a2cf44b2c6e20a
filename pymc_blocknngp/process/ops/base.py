"""An Op made of one function that both Python and Numba can run."""

from collections.abc import Callable
from typing import Any, ClassVar

import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.rewriting.basic import in2out, node_rewriter

from pymc_blocknngp.adapters.bridge.compat import DifferentiableOp, register_numba
from pymc_blocknngp.adapters.bridge.jax import refuse_under_jax
from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.process.numerics.compiled import fingerprint


class KernelOp(DifferentiableOp):
    """A stateless Op whose `run` maps arrays to float64 arrays of the ranks in `gufunc_signature`.

    Its first `fixed` inputs describe a structure and have no gradient; `reverse` gives the others'.
    """

    __props__ = ()
    gufunc_signature: ClassVar[str]
    run: ClassVar[Callable[..., Any]]
    fixed: ClassVar[int]

    def make_node(self, *inputs: Any) -> Apply:
        outputs = self.gufunc_signature.split("->")[1][1:-1].split("),(")
        shapes = [(None,) * len(names.split(",")) if names else () for names in outputs]
        tensors = [pt.as_tensor_variable(each) for each in inputs]
        tensors[self.fixed :] = [each.astype("float64") for each in tensors[self.fixed :]]
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        results = self.run(*inputs)
        for output, result in zip(outputs, results if len(outputs) > 1 else [results], strict=True):
            output[0] = result

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index >= self.fixed] * len(node.outputs) for index in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        return [DisconnectedType()() for _ in range(self.fixed)] + self.reverse(inputs, outputs, cotangents)

    def reverse(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        note = "second derivatives are not available"
        return [grad_not_implemented(self, i, inputs[i], note) for i in range(self.fixed, len(inputs))]


register_numba(KernelOp, lambda op: (op.run, f"{type(op).__name__}_{fingerprint(op.run)}"))


class HasGradientPass(DifferentiableOp):
    """An Op with a twin that takes the same inputs and gives the same output, then its gradients."""

    def gradient_pass(self) -> DifferentiableOp:
        raise NotImplementedError


@node_rewriter([HasGradientPass])
def share_the_forward_pass(fgraph: Any, node: Apply) -> list[Tensor] | None:
    """Where the gradient is computed too, take the value from that pass."""
    for client, _ in fgraph.clients[node.inputs[-1]]:
        if client.op == node.op.gradient_pass() and client.inputs == node.inputs:
            return client.outputs[:1]
    return None


# After the merges of canonicalisation, which make equal inputs the same variable.
optdb.register(
    "blocknngp_forward_pass",
    in2out(share_the_forward_pass),
    "fast_run",
    "fast_compile",
    position=1.95,
    overwrite_existing=True,
)


refuse_under_jax(DifferentiableOp)
