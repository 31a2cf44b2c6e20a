"""An Op made of one function that both Python and Numba can run.

Gradients are taken in reverse mode. A "cotangent" is the gradient of the final scalar with respect to an Op's output,
and a "pullback" turns the cotangents into gradients with respect to its inputs.
"""

import re
from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter

from pymc_blocknngp.adapters.bridge.compat import ArrayShape, DifferentiableOp, HasGradientPass, register_numba
from pymc_blocknngp.adapters.bridge.jax import register_when_jax_compiles
from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.process.numerics.compiled import fingerprint

# A node's symbolic inputs, outputs or cotangents.
Tensors = Sequence[Tensor]
# A symbolic shape, with one scalar for each axis.
Shape = tuple[Tensor, ...]
# Where `perform` leaves its results: a list of length one for each output.
OutputStorage = list[list[np.ndarray | None]]
# The function behind a `KernelOp`. It returns one array, or a tuple if the Op has several outputs.
ArrayFunction = Callable[..., np.ndarray | tuple[np.ndarray, ...]]

# Where `share_the_forward_pass` runs among PyTensor's rewrites: after the merges of canonicalisation, which make equal
# inputs the same variable.
_REWRITE_POSITION = 1.95


class KernelOp(DifferentiableOp):
    """A stateless Op whose static method `run` maps arrays to float64 arrays.

    A subclass gives the ranks of its inputs and outputs in `gufunc_signature`, in NumPy's notation. `reverse` gives the
    gradients of the inputs that are not fixed.
    """

    __props__ = ()
    gufunc_signature: ClassVar[str]
    run: ClassVar[ArrayFunction]

    def make_node(self, *inputs: Tensor | np.ndarray) -> Apply:
        """Apply the Op, after casting to float64 the inputs that have a gradient."""
        tensors = [pt.as_tensor_variable(value) for value in inputs]
        fixed = tensors[: self.n_fixed]
        differentiable = [tensor.astype("float64") for tensor in tensors[self.n_fixed :]]
        _, output_axes = _axis_names(self.gufunc_signature)
        outputs = [pt.tensor(dtype="float64", shape=(None,) * len(axes)) for axes in output_axes]
        return Apply(self, fixed + differentiable, outputs)

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: OutputStorage) -> None:
        """Call `run` from Python, and store its results."""
        returned = self.run(*inputs)
        results = returned if isinstance(returned, tuple) else (returned,)
        for output, result in zip(outputs, results, strict=True):
            output[0] = result

    def output_shapes(self, structure: Sequence[np.ndarray], shapes: Sequence[ArrayShape]) -> list[ArrayShape]:
        input_axes, output_axes = _axis_names(self.gufunc_signature)
        lengths: dict[str, int] = {}
        for axes, shape in zip(input_axes[self.n_fixed :], shapes, strict=True):
            lengths.update(zip(axes, shape, strict=True))
        return [tuple(lengths[axis] for axis in axes) for axes in output_axes]

    def do_constant_folding(self, fgraph: FunctionGraph, node: Apply) -> bool:
        return False

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Tell PyTensor that no output has a gradient with respect to the fixed inputs."""
        pattern = []
        for index in range(len(node.inputs)):
            is_connected = index >= self.n_fixed
            pattern.append([is_connected for _ in node.outputs])
        return pattern

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> list[Tensor]:
        """Return a gradient for every input, marking those of the fixed ones as disconnected."""
        disconnected = [DisconnectedType()() for _ in range(self.n_fixed)]
        return disconnected + self.reverse(inputs, outputs, cotangents)

    def reverse(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> list[Tensor]:
        """Return the gradients of the inputs that are not fixed. Ops that compute gradients have none themselves."""
        note = "second derivatives are not available"
        return [grad_not_implemented(self, index, inputs[index], note) for index in range(self.n_fixed, len(inputs))]


def _axis_names(gufunc_signature: str) -> tuple[list[list[str]], list[list[str]]]:
    """Return the axes of each input and of each output. "(n)->(),(n,q)" gives [["n"]] and [[], ["n", "q"]]."""
    inputs, outputs = (re.findall(r"\((.*?)\)", side) for side in gufunc_signature.split("->"))
    return [re.findall(r"\w+", axes) for axes in inputs], [re.findall(r"\w+", axes) for axes in outputs]


def _numba_function_and_key(op: KernelOp) -> tuple[ArrayFunction, str]:
    """Return the function that Numba compiles for an Op, and a cache key that changes with all that it calls."""
    return op.run, f"{type(op).__name__}_{fingerprint(op.run)}"


register_numba(KernelOp, _numba_function_and_key)


@node_rewriter([HasGradientPass])
def share_the_forward_pass(fgraph: FunctionGraph, node: Apply) -> list[Tensor] | None:
    """Take an Op's value from its twin if the graph computes the gradient too, so that the work is done once."""
    for client, _ in fgraph.clients[node.inputs[-1]]:
        if client.op == node.op.gradient_pass() and client.inputs == node.inputs:
            return client.outputs[:1]
    return None


optdb.register(
    "blocknngp_forward_pass",
    in2out(share_the_forward_pass),
    "fast_run",
    "fast_compile",
    position=_REWRITE_POSITION,
    overwrite_existing=True,
)


register_when_jax_compiles()
