"""Running one node of a graph for many draws at once. A batched value has the draws along an extra first axis.

PyTensor's own `vectorize_graph` wraps most Ops in `Blockwise`, which loops in Python unless it is compiled.
"""

import functools
from collections.abc import Callable
from typing import Any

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

Function = Callable[..., Any]

_INDEXING = tuple(getattr(subtensor, name, ()) for name in ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"))
# Their results have shapes that do not depend on the values of their inputs.
_SHAPE_KEEPING = (Elemwise, DimShuffle, CAReduce, MakeVector, ScalarFromTensor, CheckParameterValue, Shape, Shape_i)


def reads_only_shape(node: Apply) -> bool:
    """Its result is then the same for every draw."""
    return isinstance(node.op, Shape | Shape_i)


def may_vary_in_shape(node: Apply, is_batched: list[bool]) -> bool:
    """Whether the shape of a result can depend on the draw, as that of `x[x > 0]` does."""
    has_varying_index = any(
        flag and variable.dtype[0] in "biu" for variable, flag in zip(node.inputs, is_batched, strict=True)
    )
    return isinstance(node.op, Nonzero | ARange | Unique) or (
        has_varying_index and not isinstance(node.op, _SHAPE_KEEPING)
    )


def batched_node(node: Apply, single: Function, is_batched: list[bool]) -> Function:
    """The node's function for inputs of which the marked ones are batched, given the one for a `single` draw."""
    op = node.op
    is_first_alone = is_batched[0] and not any(is_batched[1:])
    if reads_only_shape(node):
        return lambda value: single(value[0, ...])
    if isinstance(op, ViewOp | SpecifyShape | ScalarFromTensor) and is_first_alone:
        return lambda value, *shape: value
    if isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf and is_batched[0]:
        return _checked
    if isinstance(op, CAReduce) and isinstance(op.scalar_op, AND) and op.axis is None:
        return lambda value: value.reshape(len(value), -1).all(axis=1)
    if isinstance(op, DimShuffle):
        return functools.partial(_shuffled, op)
    if isinstance(op, Reshape) and is_first_alone:
        return lambda value, shape: value.reshape(len(value), *shape)
    if isinstance(op, Alloc) and is_first_alone:
        return _allocated
    if isinstance(op, Sum):
        axes = range(node.inputs[0].ndim) if op.axis is None or not node.inputs[0].ndim else op.axis
        return lambda value: value.sum(axis=tuple(axis + 1 for axis in axes), dtype=node.outputs[0].dtype)
    if isinstance(op, _INDEXING) and is_first_alone:
        return lambda value, *indices: np.moveaxis(single(np.moveaxis(value, 0, -1), *indices), -1, 0)
    if isinstance(op, MakeVector):
        return lambda *values: np.stack(np.broadcast_arrays(*values), axis=1, dtype=op.dtype)
    if isinstance(op, Join) and node.outputs[0].ndim == 1:
        return functools.partial(_joined_vectors, node)
    if _is_fixed_matrix_times_vector(node, is_batched):
        return lambda matrix, vectors: (vectors.reshape(len(vectors), -1) @ matrix.T).reshape(
            len(vectors), len(matrix), *vectors.shape[2:]
        )
    return functools.partial(_looped, single, is_batched, len(node.outputs))


def _checked(value: np.ndarray, *conditions: np.ndarray) -> np.ndarray:
    """A log density, with −inf for each draw whose parameters break a condition."""
    holds = functools.reduce(np.logical_and, conditions, np.ones(len(value), bool))
    return value if holds.all() else np.where(holds.reshape(-1, *[1] * (value.ndim - 1)), value, -np.inf)


def _shuffled(op: DimShuffle, value: np.ndarray) -> np.ndarray:
    moved = value.transpose(0, *(axis + 1 for axis in (*op.shuffle, *op.drop)))
    shape = [1 if axis in ("x", -1) else value.shape[axis + 1] for axis in op.new_order]
    return moved.reshape(len(value), *shape)


def _allocated(value: np.ndarray, *shape: np.ndarray) -> np.ndarray:
    padded = value.reshape(len(value), *[1] * (len(shape) + 1 - value.ndim), *value.shape[1:])
    return np.broadcast_to(padded, (len(value), *map(int, shape)))


def _joined_vectors(node: Apply, *values: np.ndarray) -> np.ndarray:
    vectors = [value for value, variable in zip(values, node.inputs, strict=True) if variable.ndim]  # not the axis
    count = next(len(vector) for vector in vectors if vector.ndim == 2)
    rows = [np.broadcast_to(vector, (count, vector.shape[-1])) for vector in vectors]
    return np.concatenate(rows, axis=1, dtype=node.outputs[0].dtype)


def _is_fixed_matrix_times_vector(node: Apply, is_batched: list[bool]) -> bool:
    op = node.op.core_op if isinstance(node.op, Blockwise) else node.op
    if not isinstance(op, Dot) or is_batched != [False, True]:
        return False
    matrix, vector = node.inputs
    return matrix.ndim == 2 and (vector.ndim == 1 or vector.type.shape[1:] == (1,))


def _looped(single: Function, is_batched: list[bool], outputs: int, *values: Any) -> Any:
    count = len(values[is_batched.index(True)])
    results = []
    for draw in range(count):
        results.append(
            single(*(value[draw, ...] if flag else value for value, flag in zip(values, is_batched, strict=True)))
        )
    return np.stack(results) if outputs == 1 else [np.stack(each) for each in zip(*results, strict=True)]
