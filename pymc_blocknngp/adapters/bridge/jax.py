"""A clear error for JAX's samplers, which cannot run Numba kernels."""

from collections.abc import Sequence

from pytensor.compile import optdb
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter

_REWRITE_POSITION = 100  # where the replacement comes in PyTensor's sequence of rewrites, which is late


class _NotForJax(Op):
    """Stands in for one of our Ops under JAX, whose error for an unknown Op shows only that Op's name."""

    def __str__(self) -> str:
        return 'BlockNNGP, which runs on Numba kernels. Use pm.sample(nuts_sampler="nutpie") or "pymc", or sample_inla'

    def perform(self, node: Apply, inputs: Sequence[object], outputs: list[list[object]]) -> None:
        raise NotImplementedError(f"JAX cannot run {self}")

    def do_constant_folding(self, fgraph: FunctionGraph, node: Apply) -> bool:
        return False


def refuse_under_jax(op_type: type[Op]) -> None:
    """Make the compilation of an Op for JAX fail with advice, by replacing it with an Op whose name is that advice."""

    @node_rewriter([op_type])
    def explain_to_jax(fgraph: FunctionGraph, node: Apply) -> list[Variable]:
        outputs = [output.type() for output in node.outputs]
        return Apply(_NotForJax(), node.inputs, outputs).outputs

    optdb.register("blocknngp_jax", in2out(explain_to_jax), "jax", position=_REWRITE_POSITION, overwrite_existing=True)
