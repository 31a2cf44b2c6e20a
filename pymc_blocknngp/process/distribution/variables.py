"""The Ops that stand for a field in a model's graph, and what PyMC asks of them."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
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

# The shape of a batch of fields, as PyMC gives it: a tensor of lengths, or a sequence of them, or none.
_Size: TypeAlias = "Tensor | Sequence[Tensor | int]"


class BlockNNGPRV(PrintedAsBlockNNGP, SymbolicRandomVariable):
    """The random variable of a `BlockNNGP` on a `graph` of n sites.

    Its inputs are a generator, a size, the mean (n,), the parameters of its `covariance`, and the nugget (1 or n).
    """

    name = "block_nngp"
    extended_signature = "[rng],[size],(n),(p),(g)->[rng],(n)"
    graph: BlockGraph
    covariance: BlockCovariance

    @classmethod
    def rv_op(
        cls, mu: Tensor, parameters: Tensor, nugget: Tensor, *, graph: BlockGraph, covariance: BlockCovariance,
        size: _Size = None, rng: Tensor = None,
    ) -> Tensor:  # fmt: skip
        """Return a random field, which is drawn as mu + (I − B)⁻¹ chol(F) z for white noise z."""
        rng = normalize_rng_param(rng)
        size = normalize_size_param(size)
        inputs = [rng, size, mu, parameters, nugget]

        # The Op's inner graph is built on placeholders of the same types as the inputs.
        placeholders = [variable.type() for variable in inputs]
        inner_rng, inner_size, inner_mu, inner_parameters, inner_nugget = placeholders
        n_sites = len(graph.sites)
        batch_shape = () if rv_size_is_none(size) else tuple(inner_size)
        next_rng, white = standard_normal(inner_rng, (*batch_shape, n_sites))
        problem = covariance.op_inputs(layout_of(graph), inner_parameters, inner_nugget, wrap=pt.constant)
        unknown_lengths = [None] * len(batch_shape)
        draws = pt.specify_shape(inner_mu + coloured(problem, white), (*unknown_lengths, n_sites))

        op = cls(inputs=placeholders, outputs=[next_rng, draws])
        op.graph = graph
        op.covariance = covariance
        return op(*inputs)


class NoncenteredField(DifferentiableOp):
    """Marks a non-centred field in a model's graph, so that it can be found again.

    Its inputs are the field's value, white noise, mean, parameters and nugget. Its output is the value, unchanged.
    """

    __props__ = ("graph", "covariance")

    def __init__(self, graph: BlockGraph, covariance: BlockCovariance) -> None:
        self.graph = graph
        self.covariance = covariance
        self.view_map = {0: [0]}  # the output shares the memory of the first input

    def __str__(self) -> str:
        return "NoncenteredField"

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list[np.ndarray | None]]) -> None:
        outputs[0][0] = inputs[0]

    def infer_shape(self, *arguments: Sequence[tuple[Tensor, ...]]) -> Sequence[tuple[Tensor, ...]]:
        """Return the shape of the first input. In every version of PyTensor the inputs' shapes come last."""
        input_shapes = arguments[-1]
        return input_shapes[:1]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Say that the output depends on the first input only."""
        return [[index == 0] for index in range(len(node.inputs))]

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        """Pass the gradient on to the first input, and to no other."""
        disconnected = [DisconnectedType()() for _ in inputs[1:]]
        return [cotangents[0], *disconnected]


def _first_input(*inputs: np.ndarray) -> np.ndarray:
    return inputs[0]


register_numba(NoncenteredField, lambda op: (_first_input, "blocknngp_first"))


@register_logp(BlockNNGPRV)
def _logp(op: BlockNNGPRV, values: list[Tensor], *inputs: Tensor, **kwargs: object) -> Tensor:
    """Return the log density of one field, or of each field in a batch."""
    (value,) = values
    _rng, _size, mu, parameters, nugget = inputs
    n_sites = len(op.graph.sites)
    if value.ndim == 0 or value.type.shape[-1] not in (None, n_sites):
        raise ValueError(f"the value has shape {value.type.shape}, but the graph has {n_sites} sites")
    problem = op.covariance.op_inputs(layout_of(op.graph), parameters, nugget, wrap=shared)
    density = Blockwise(Density()) if value.ndim > 1 else Density()
    return density(*problem, value - mu)


@register_support_point(BlockNNGPRV)
def _support_point(op: BlockNNGPRV, rv: Tensor, rng: Tensor, size: _Size, mu: Tensor, *others: Tensor) -> Tensor:
    """Return the mean, which is where PyMC starts a sampler."""
    if rv_size_is_none(size):
        return mu
    return pt.broadcast_to(mu, (*size, len(op.graph.sites)))


@register_resize(BlockNNGPRV)
def _resize(op: BlockNNGPRV, rv: Tensor, new_size: _Size, expand: bool = False) -> Tensor:
    """Return the same distribution for a batch of `new_size`, which with `expand` goes before the present size."""
    _rng, old_size, mu, parameters, nugget = rv.owner.inputs
    size = tuple(new_size)
    if expand and not rv_size_is_none(old_size):
        size += tuple(old_size)
    return op.rv_op(mu, parameters, nugget, graph=op.graph, covariance=op.covariance, size=size)
