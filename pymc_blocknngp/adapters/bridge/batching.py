"""Running one node of a graph for many draws at once. A batched value has the draws along an extra first axis.

PyTensor's own `vectorize_graph` wraps most Ops in `Blockwise`, which loops in Python unless it is compiled.
Throughout, `is_batched` says which of a node's inputs are batched.
"""

import functools

import numpy as np
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply
from pytensor.scalar import AND
from pytensor.tensor import subtensor
from pytensor.tensor.basic import Alloc, ARange, Join, MakeVector, Nonzero, ScalarFromTensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import Unique
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.type import TensorType

from pymc_blocknngp.adapters.bridge.node_functions import NodeFunction, Value, elementwise_function, is_new_axis

# The Ops that index an array, of which not every version of PyTensor has all.
_INDEXING_OPS = tuple(
    getattr(subtensor, name)
    for name in ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
    if hasattr(subtensor, name)
)
# Ops whose results have shapes that do not depend on the values of their inputs.
_FIXED_SHAPE_OPS = (Elemwise, DimShuffle, CAReduce, MakeVector, ScalarFromTensor, CheckParameterValue, Shape, Shape_i)


def reads_only_shape(node: Apply) -> bool:
    """Return whether a node reads only its input's shape, so that its result is the same for every draw."""
    return isinstance(node.op, Shape | Shape_i)


def can_be_batched(node: Apply, is_batched: list[bool]) -> bool:
    """Return whether a node's results for several draws can be stacked into arrays."""
    gives_arrays = all(isinstance(output.type, TensorType) for output in node.outputs)
    if not gives_arrays and not isinstance(node.op, ScalarFromTensor):
        return False
    return not _may_vary_in_shape(node, is_batched)


def _may_vary_in_shape(node: Apply, is_batched: list[bool]) -> bool:
    """Return whether the shape of a result can depend on the draw, as that of `x[x > 0]` does."""
    if isinstance(node.op, Nonzero | ARange | Unique):
        return True
    if isinstance(node.op, _FIXED_SHAPE_OPS):
        return False
    # A boolean or an integer that varies between draws may be a mask, a bound of a slice or a length.
    batched_inputs = [variable for variable, varies in zip(node.inputs, is_batched, strict=True) if varies]
    return any(variable.dtype.startswith(("bool", "int", "uint")) for variable in batched_inputs)


def batched_node(node: Apply, for_one_draw: NodeFunction, is_batched: list[bool]) -> NodeFunction:
    """Return a node's function for batched inputs, given its function for one draw.

    An Op that has no rule here is run in a loop over the draws.
    """
    elementwise = elementwise_function(node)
    if elementwise is not None:
        return elementwise  # NumPy broadcasts the inputs that are not batched

    op = node.op
    only_first_is_batched = is_batched[0] and not any(is_batched[1:])
    if reads_only_shape(node):
        return lambda value: for_one_draw(value[0, ...])
    if isinstance(op, ViewOp | SpecifyShape | ScalarFromTensor) and only_first_is_batched:
        return lambda value, *shape: value
    if isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf and is_batched[0]:
        return _checked_densities
    if isinstance(op, CAReduce) and isinstance(op.scalar_op, AND) and op.axis is None:
        return lambda value: value.reshape(len(value), -1).all(axis=1)
    if isinstance(op, DimShuffle):
        return functools.partial(_shuffled, op)
    if isinstance(op, Reshape) and only_first_is_batched:
        return lambda value, shape: value.reshape(len(value), *shape)
    if isinstance(op, Alloc) and only_first_is_batched:
        return _broadcast_draws
    if isinstance(op, Sum):
        return _sum_function(node)
    if isinstance(op, _INDEXING_OPS) and only_first_is_batched:
        return functools.partial(_indexed, for_one_draw)
    if isinstance(op, MakeVector):
        return lambda *values: np.stack(np.broadcast_arrays(*values), axis=1, dtype=op.dtype)
    if isinstance(op, Join) and node.outputs[0].ndim == 1:
        return functools.partial(_joined_vectors, node)
    if _is_fixed_matrix_times_vector(node, is_batched):
        return _matrix_times_vectors
    return functools.partial(_looped, for_one_draw, is_batched, len(node.outputs))


def _checked_densities(log_density: np.ndarray, *conditions: np.ndarray) -> np.ndarray:
    """Return a log density, with −inf for each draw whose parameters break a condition."""
    is_valid = functools.reduce(np.logical_and, conditions, np.ones(len(log_density), bool))
    if is_valid.all():
        return log_density
    trailing_axes = (1,) * (log_density.ndim - 1)
    return np.where(is_valid.reshape(-1, *trailing_axes), log_density, -np.inf)


def _shuffled(op: DimShuffle, value: np.ndarray) -> np.ndarray:
    """Reorder, drop and insert axes as the Op does, behind the axis of the draws."""
    order = [axis + 1 for axis in (*op.shuffle, *op.drop)]
    shape = [1 if is_new_axis(axis) else value.shape[axis + 1] for axis in op.new_order]
    return value.transpose(0, *order).reshape(len(value), *shape)


def _broadcast_draws(value: np.ndarray, *shape: np.ndarray) -> np.ndarray:
    """Broadcast each draw to a shape, which gives an array of shape (draws, *shape)."""
    n_draws, *draw_shape = value.shape
    new_axes = (1,) * (len(shape) - len(draw_shape))
    padded = value.reshape(n_draws, *new_axes, *draw_shape)
    return np.broadcast_to(padded, (n_draws, *map(int, shape)))


def _sum_function(node: Apply) -> NodeFunction:
    """Return the function that sums each draw along the node's axes."""
    ndim = node.inputs[0].ndim
    axes = node.op.axis
    if axes is None or ndim == 0:
        axes = range(ndim)
    batched_axes = tuple(axis + 1 for axis in axes)
    dtype = node.outputs[0].dtype
    return lambda value: value.sum(axis=batched_axes, dtype=dtype)


def _indexed(index_one_draw: NodeFunction, value: np.ndarray, *indices: Value) -> np.ndarray:
    """Index every draw alike. The axis of the draws goes last for a while, where the indices do not reach it."""
    draws_last = np.moveaxis(value, 0, -1)
    return np.moveaxis(index_one_draw(draws_last, *indices), -1, 0)


def _joined_vectors(node: Apply, *values: np.ndarray) -> np.ndarray:
    """Join vectors end to end in each draw. Those that are not batched are repeated for every draw."""
    vectors = [value for value, variable in zip(values, node.inputs, strict=True) if variable.ndim > 0]  # not the axis
    n_draws = next(len(vector) for vector in vectors if vector.ndim == 2)
    batches = [np.broadcast_to(vector, (n_draws, vector.shape[-1])) for vector in vectors]
    return np.concatenate(batches, axis=1, dtype=node.outputs[0].dtype)


def _is_fixed_matrix_times_vector(node: Apply, is_batched: list[bool]) -> bool:
    """Return whether a node multiplies a matrix that is not batched by a batched vector or single column."""
    op = node.op.core_op if isinstance(node.op, Blockwise) else node.op
    if not isinstance(op, Dot) or is_batched != [False, True]:
        return False
    matrix, vector = node.inputs
    return matrix.ndim == 2 and (vector.ndim == 1 or vector.type.shape[1:] == (1,))


def _matrix_times_vectors(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply a matrix (m, n) by vectors (draws, n) or (draws, n, 1), to give (draws, m) or (draws, m, 1)."""
    n_draws = len(vectors)
    products = vectors.reshape(n_draws, -1) @ matrix.T
    return products.reshape(n_draws, len(matrix), *vectors.shape[2:])


def _looped(for_one_draw: NodeFunction, is_batched: list[bool], n_outputs: int, *values: Value) -> Value:
    """Run a node once for each draw, and stack the results."""
    n_draws = len(values[is_batched.index(True)])
    results = []
    for draw in range(n_draws):
        inputs = [value[draw, ...] if varies else value for value, varies in zip(values, is_batched, strict=True)]
        results.append(for_one_draw(*inputs))
    if n_outputs == 1:
        return np.stack(results)
    return [np.stack(output_by_draw) for output_by_draw in zip(*results, strict=True)]
