"""The NumPy function that computes one node of a PyTensor graph.

The commonest Ops call NumPy directly. All others go through their own `perform`.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.basic import Join
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from scipy import special

from pymc_blocknngp.adapters.bridge.compat import IfElse
from pymc_blocknngp.process.numerics.exponentials import softplus
from pymc_blocknngp.process.numerics.polygamma import polygamma

# The value of a graph's variable. It is usually an array, but may be a number, a slice, a sparse matrix or a generator.
Value = Any
# Takes the values of a node's inputs, and returns that of its output, or a list if it has several.
NodeFunction = Callable[..., Value]

# NumPy is slow along a last axis as short as a mixture's components. So a matrix with up to so many columns is kept in
# memory by columns.
_LONGEST_SHORT_ROW = 8


def _log1mexp(x: np.ndarray) -> np.ndarray:
    """Return log(1 − eˣ) for x < 0, by whichever of two formulas is accurate there (Mächler 2012)."""
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _broadcast_second(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the second array, broadcast against the first."""
    if np.shape(first) == np.shape(second):
        return second
    return np.full(np.broadcast(first, second).shape, second)


# Scalar Ops that name no NumPy function, and which PyTensor would call entry by entry.
_SCALAR_FUNCTIONS: dict[str, NodeFunction] = {
    "Add": lambda *terms: functools.reduce(np.add, terms),
    "Mul": lambda *factors: functools.reduce(np.multiply, factors),
    "Cast": lambda x: x,  # every elementwise result is cast afterwards
    "Clip": np.clip,
    "Identity": lambda x: x,
    "Log1mexp": _log1mexp,
    "Second": _broadcast_second,
    "Softplus": softplus,
    "PolyGamma": polygamma,
    "TriGamma": lambda x: polygamma(1, x),
}


def _scalar_function(op: ps.ScalarOp, n_inputs: int) -> NodeFunction | None:
    """Return the function that applies a scalar Op to whole arrays, or None if there is none."""
    op_name = type(op).__name__
    if op_name in _SCALAR_FUNCTIONS:
        return _SCALAR_FUNCTIONS[op_name]
    specification = getattr(op, "nfunc_spec", None)  # a function's name, and its numbers of inputs and outputs
    if specification is None or specification[1:] != (n_inputs, 1):
        return None
    module_name, _, function_name = specification[0].rpartition(".")
    module = special if module_name == "scipy.special" else np
    return getattr(module, function_name, None)


def elementwise_function(node: Apply) -> NodeFunction | None:
    """Return the function of an elementwise node, or None if the node is of another kind or NumPy has none for it."""
    if not isinstance(node.op, Elemwise):
        return None
    function = _scalar_function(node.op.scalar_op, n_inputs=len(node.inputs))
    if function is None:
        return None
    dtype = np.dtype(node.outputs[0].dtype)
    if dtype.kind == "f" and any(variable.dtype != dtype for variable in node.inputs):
        # The inputs are cast first, because NumPy would compute a function of int8 in float16.
        return lambda *values: np.asarray(function(*(np.asarray(value, dtype) for value in values)), dtype)
    return lambda *values: np.asarray(function(*values), dtype)


def node_function(node: Apply) -> NodeFunction:
    """Return the function that computes a node, whose Op must not hold a graph of its own."""
    op = node.op
    elementwise = elementwise_function(node)
    if elementwise is not None:
        if _has_short_rows(node):
            return lambda *values: elementwise(*(value.T for value in values)).T
        return elementwise
    if isinstance(op, DimShuffle) and not op.drop:
        return _shuffle_function(op)
    if isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf:
        return _checked_density
    if isinstance(op, CAReduce) and node.inputs[0].ndim == 0:  # PyMC's CAR sums a scalar along its "first" axis
        return lambda value: np.asarray(value, node.outputs[0].dtype)
    if isinstance(op, IfElse):
        return _choose_branch
    perform = _perform_function(node)
    if isinstance(op, Join) and _has_short_rows(node):
        return lambda *values: np.asfortranarray(perform(*values))
    return perform


def _has_short_rows(node: Apply) -> bool:
    """Return whether a node's result is known to be a matrix of a few columns, but more than one."""
    shape: tuple[int | None, ...] = getattr(node.outputs[0].type, "shape", ())
    if len(shape) != 2 or shape[1] is None:
        return False
    return 1 < shape[1] <= _LONGEST_SHORT_ROW


def is_new_axis(axis: int | str) -> bool:
    """Return whether an entry of a DimShuffle's `new_order` inserts an axis of length one."""
    return axis in ("x", -1)


def _shuffle_function(op: DimShuffle) -> NodeFunction:
    """Return the function that reorders axes and inserts new ones, for a DimShuffle that drops none."""
    order = op.shuffle
    axis_indices = [None if is_new_axis(axis) else slice(None) for axis in op.new_order]
    index = (*axis_indices, ...)  # with the ellipsis, an array of no dimensions stays an array
    return lambda value: value.transpose(order)[index]


def _checked_density(log_density: np.ndarray, *conditions: np.ndarray) -> np.ndarray:
    """Return a log density, or −inf throughout if its parameters break a condition."""
    if all(conditions):
        return log_density
    return np.full_like(log_density, -np.inf)


def _choose_branch(condition: np.ndarray, *values: Value) -> Value:
    """Compute `ifelse`, whose inputs are the values of one branch and then those of the other."""
    n_outputs = len(values) // 2
    chosen = values[:n_outputs] if condition else values[n_outputs:]
    return chosen[0] if n_outputs == 1 else list(chosen)


def is_tensor(variable: Variable) -> bool:
    """Return whether a variable is a tensor, and not a bare scalar, a slice or a generator."""
    return hasattr(variable, "broadcastable")


def _perform_function(node: Apply) -> NodeFunction:
    """Return the function that computes a node by its Op's `perform`, which writes each output into a list of one."""
    op = node.op
    # Preparing leaves closures on a node, so a copy is prepared.
    node_copy = Apply(op, node.inputs, [output.type() for output in node.outputs])
    op.prepare_node(node_copy, None, None, "py")

    def perform(*values: Value) -> Value:
        storage: list[list[Value]] = [[None] for _ in node_copy.outputs]
        op.perform(node_copy, values, storage)
        results = []
        for (result,), output in zip(storage, node_copy.outputs, strict=True):
            if np.isscalar(result) and is_tensor(output):
                result = np.asarray(result)
            results.append(result)
        return results if len(results) > 1 else results[0]

    return perform
