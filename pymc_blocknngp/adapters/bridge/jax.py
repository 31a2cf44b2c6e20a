"""A clear error for JAX's samplers, which cannot run Numba kernels."""

from typing import Any

from pytensor.compile import optdb
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter


class _NotForJax(Op):
    """Stands in for one of our Ops under JAX, whose error for an unknown Op shows only that Op's name."""

    def __str__(self) -> str:
        return 'BlockNNGP, which runs on Numba kernels. Use pm.sample(nuts_sampler="nutpie") or "pymc", or sample_inla'

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        raise NotImplementedError(f"JAX cannot run {self}")

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False


def refuse_under_jax(op_type: type) -> None:
    @node_rewriter([op_type])
    def explain_to_jax(fgraph: Any, node: Apply) -> list[Any]:
        return Apply(_NotForJax(), node.inputs, [each.type() for each in node.outputs]).outputs

    optdb.register("blocknngp_jax", in2out(explain_to_jax), "jax", position=100, overwrite_existing=True)
