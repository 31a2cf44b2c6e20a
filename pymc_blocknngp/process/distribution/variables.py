"""The Ops that stand for a field in a model's graph, and what PyMC asks of them."""

from typing import Any

import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.utils import normalize_size_param

from pymc_blocknngp.adapters.bridge.compat import (
    DifferentiableOp,
    PrintedAsBlockNNGP,
    register_logp,
    register_numba,
    register_resize,
    register_support_point,
    standard_normal,
)
from pymc_blocknngp.adapters.bridge.symbolic import Tensor, shared
from pymc_blocknngp.process.covariance.paths import BlockCovariance
from pymc_blocknngp.process.graph.blockgraph import BlockGraph, layout_of
from pymc_blocknngp.process.ops.density_op import Density
from pymc_blocknngp.process.ops.factor_ops import coloured


class BlockNNGPRV(PrintedAsBlockNNGP, SymbolicRandomVariable):
    """Inputs: generator, size, mean (n,), covariance parameters, nugget (1 or n)."""

    name = "block_nngp"
    extended_signature = "[rng],[size],(n),(p),(g)->[rng],(n)"
    graph: BlockGraph
    covariance: BlockCovariance

    @classmethod
    def rv_op(
        cls, mu: Tensor, parameters: Tensor, nugget: Tensor, *, graph: BlockGraph, covariance: BlockCovariance,
        size: Any = None, rng: Any = None,
    ) -> Tensor:  # fmt: skip
        inputs = [normalize_rng_param(rng), normalize_size_param(size), mu, parameters, nugget]
        rng, size, mu, parameters, nugget = inner = [each.type() for each in inputs]
        batch = () if rv_size_is_none(inputs[1]) else tuple(size)
        next_rng, white = standard_normal(rng, (*batch, len(graph.sites)))
        problem = covariance.op_inputs(layout_of(graph), parameters, nugget, pt.constant)
        draws = pt.specify_shape(mu + coloured(problem, white), (*[None] * len(batch), len(graph.sites)))
        op = cls(inputs=inner, outputs=[next_rng, draws])
        op.graph, op.covariance = graph, covariance
        return op(*inputs)


class NoncenteredField(DifferentiableOp):
    """The identity on a field's value, which keeps beside it the mean, parameters, nugget and white noise."""

    __props__ = ("graph", "covariance")

    def __init__(self, graph: BlockGraph, covariance: BlockCovariance) -> None:
        self.graph, self.covariance, self.view_map = graph, covariance, {0: [0]}

    def __str__(self) -> str:
        return "NoncenteredField"

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = inputs[0]

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return arguments[-1][:1]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index == 0] for index in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        return [cotangents[0], *(DisconnectedType()() for _ in inputs[1:])]


def _first(*inputs: Any) -> Any:
    return inputs[0]


register_numba(NoncenteredField, lambda op: (_first, "blocknngp_first"))


@register_logp(BlockNNGPRV)
def _logp(op: BlockNNGPRV, values: list[Tensor], *inputs: Tensor, **kwargs: Any) -> Tensor:
    (value,), (mu, parameters, nugget), n = values, inputs[2:], len(op.graph.sites)
    if value.ndim == 0 or value.type.shape[-1] not in (None, n):
        raise ValueError(f"the value has shape {value.type.shape}, but the graph has {n} sites")
    problem = op.covariance.op_inputs(layout_of(op.graph), parameters, nugget, shared)
    return (Blockwise(Density()) if value.ndim > 1 else Density())(*problem, value - mu)


@register_support_point(BlockNNGPRV)
def _mean(op: BlockNNGPRV, rv: Tensor, rng: Any, size: Any, mu: Tensor, *others: Tensor) -> Tensor:
    return mu if rv_size_is_none(size) else pt.broadcast_to(mu, (*size, len(op.graph.sites)))


@register_resize(BlockNNGPRV)
def _resize(op: BlockNNGPRV, rv: Tensor, new_size: Any, expand: bool = False) -> Tensor:
    _, size, *parameters = rv.owner.inputs
    kept = tuple(size) if expand and not rv_size_is_none(size) else ()
    return op.rv_op(*parameters, graph=op.graph, covariance=op.covariance, size=(*new_size, *kept))
