"""Our Ops under JAX: each calls back into its own `perform`, and takes its gradient from its own `pullback`.

So the kernels are written once, and run on the CPU whatever device JAX uses. Importing this file registers them.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np
import pytensor.tensor as pt
from pymc.sampling.jax import get_jaxified_graph
from pytensor.graph.basic import Apply
from pytensor.link.jax.dispatch import jax_funcify

from pymc_blocknngp.adapters.bridge.compat import DifferentiableOp, HasGradientPass
from pymc_blocknngp.adapters.bridge.symbolic import is_fixed, value_of

Arrays = Sequence[jax.Array]
Gradients = tuple[jax.Array | None, ...]


class _Callback:
    """A node as a function of its operands: the inputs after its `structure`, which never passes through JAX."""

    def __init__(self, node: Apply) -> None:
        self.node = node
        self.op = node.op
        fixed = node.inputs[: self.op.n_fixed]
        if not all(is_fixed(variable) for variable in fixed):
            raise NotImplementedError(f'JAX cannot run {self.op} inside a loop or a batch; use nuts_sampler="nutpie"')
        self.structure = [np.array(value_of(variable)) for variable in fixed]

    def _perform(self, *operands: jax.Array) -> list[np.ndarray]:
        storage: list[list[np.ndarray | None]] = [[None] for _ in self.node.outputs]
        writable = [np.array(operand) for operand in operands]
        self.op.perform(self.node, [*self.structure, *writable], storage)
        return [np.asarray(value, output.dtype) for (value,), output in zip(storage, self.node.outputs, strict=True)]

    def __call__(self, *operands: jax.Array) -> Arrays:
        shapes = self.op.output_shapes(self.structure, [operand.shape for operand in operands])
        types = [jax.ShapeDtypeStruct(shape, out.dtype) for shape, out in zip(shapes, self.node.outputs, strict=True)]
        return jax.pure_callback(self._perform, types, *operands, vmap_method="sequential")

    @functools.cached_property
    def pullback(self) -> Callable[..., Arrays]:
        """The function from the operands, the outputs and their cotangents to the operands' gradients."""
        structure = [pt.constant(array) for array in self.structure]
        operands = [variable.type() for variable in self.node.inputs[len(structure) :]]
        outputs = [variable.type() for variable in self.node.outputs]
        cotangents = [variable.type() for variable in self.node.outputs]
        gradients = self.op.pullback([*structure, *operands], outputs, cotangents)[len(structure) :]
        for place, (gradient, is_connected) in enumerate(zip(gradients, self._connections(), strict=True)):
            if not is_connected:
                gradients[place] = pt.zeros_like(operands[place])
            elif not isinstance(gradient.type, pt.TensorType):
                raise NotImplementedError(f"{self.op} has no gradient: second derivatives are not available")
        return get_jaxified_graph([*operands, *outputs, *cotangents], gradients)

    def _connections(self) -> list[bool]:
        """Return for each operand whether any output has a gradient for it."""
        if not hasattr(self.op, "connection_pattern"):
            return [True] * len(self.node.inputs)
        return [any(row) for row in self.op.connection_pattern(self.node)[len(self.structure) :]]


# A custom gradient's forward pass, which also returns what it saves, and its backward pass.
Passes = tuple[Callable[..., tuple[Arrays, Arrays]], Callable[[Arrays, Arrays], Gradients]]


def _passes_by_pullback(callback: _Callback) -> Passes:
    def forward(*operands: jax.Array) -> tuple[Arrays, Arrays]:
        outputs = callback(*operands)
        return outputs, [*operands, *outputs]

    def backward(saved: Arrays, cotangents: Arrays) -> Gradients:
        return tuple(callback.pullback(*saved, *cotangents))

    return forward, backward


def _passes_by_twin(callback: _Callback) -> Passes:
    """Return the passes of a log density, whose twin gives its value and its gradients in one call."""
    node = callback.node
    twin = _Callback(callback.op.gradient_pass().make_node(*node.inputs))
    is_real = [variable.dtype.startswith("float") for variable in node.inputs[len(callback.structure) :]]

    def forward(*operands: jax.Array) -> tuple[Arrays, Arrays]:
        value, *gradients = twin(*operands)
        return [value], gradients

    def backward(gradients: Arrays, cotangents: Arrays) -> Gradients:
        pairs = zip(gradients, is_real, strict=True)
        return tuple(cotangents[0] * gradient if has_gradient else None for gradient, has_gradient in pairs)

    return forward, backward


@jax_funcify.register(DifferentiableOp)
def _jax_function(op: DifferentiableOp, node: Apply, **options: object) -> Callable[..., jax.Array | Arrays]:
    if op.view_map:  # it only marks its first input
        return lambda value, *others: value
    callback = _Callback(node)
    passes = _passes_by_twin(callback) if isinstance(op, HasGradientPass) else _passes_by_pullback(callback)
    differentiable = jax.custom_vjp(lambda *operands: callback(*operands))
    differentiable.defvjp(*passes)

    def function(*inputs: jax.Array) -> jax.Array | Arrays:
        pairs = list(zip(inputs, node.inputs, strict=True))[op.n_fixed :]
        outputs = differentiable(*(jax.numpy.asarray(value, variable.dtype) for value, variable in pairs))
        return outputs[0] if len(outputs) == 1 else tuple(outputs)

    return function
