"""Making PyTensor variables, and asking questions about their graphs."""

import uuid
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.rewriting.shape import ShapeFeature

from pymc_blocknngp.adapters.bridge.interpreter import interpreted

# A PyTensor variable, usually a `pt.TensorVariable`. Type checking skips PyTensor, whose annotations differ between
# the supported versions, so this name serves the reader.
Tensor = Any


def as_real(value: Tensor | ArrayLike) -> Tensor:
    """Return a value as a float64 tensor. PyTensor would store a Python 0.5 as float32, and compute with it so."""
    return pt.as_tensor_variable(value).astype("float64")


def shared(array: np.ndarray) -> Tensor:
    """Return an array as a graph's shared variable, whose first axis may have any length.

    As a constant it would be compiled in, and defeat PyTensor's cache.
    """
    name = f"blocknngp_{uuid.uuid4().hex}"  # nutpie tells shared variables apart by name, up to its version 0.16.8
    return pytensor.shared(array, name, borrow=True, shape=(None, *array.shape[1:]))


def is_input(variable: Tensor) -> bool:
    """Return whether a variable needs a value from the caller: it is not computed, constant or shared."""
    return variable.owner is None and not isinstance(variable, Constant | SharedVariable)


def is_fixed(variable: Tensor, given: Iterable[Tensor] = ()) -> bool:
    """Return whether a variable depends only on constants, data and the `given` variables."""
    blockers = set(given)
    for ancestor in ancestors([variable], blockers=blockers):
        if ancestor in blockers:
            continue
        if isinstance(ancestor.type, RandomType) or is_input(ancestor):
            return False
    return True


def value_of(variable: Tensor) -> np.ndarray:
    """Return the present value of a variable that `is_fixed`."""
    if isinstance(variable, Constant):
        return variable.data
    (value,) = interpreted([], [variable])()
    return value


def shape_of(variable: Tensor) -> tuple[int, ...] | None:
    """Return a variable's present shape, without drawing it; or None if that depends on a graph's inputs."""
    if None not in variable.type.shape:
        return variable.type.shape
    if not isinstance(variable.shape, pt.Variable):  # a variable of pymc.dims
        variable = variable.values
    # These rewrites express the shape by the shapes of the variable's ancestors, in place of its value.
    graph = FunctionGraph(outputs=[variable.shape], features=[ShapeFeature()], clone=True, copy_inputs=False)
    (shape,) = rewrite_graph(graph, include=("canonicalize",)).outputs
    if any(is_input(ancestor) for ancestor in ancestors([shape])):
        return None
    return tuple(int(length) for length in value_of(shape))


def shape_or_empty(variable: Tensor) -> tuple[int, ...]:
    """Return a variable's present shape, or that of a scalar if it is not known."""
    shape = shape_of(variable)
    return () if shape is None else shape


def depends(outputs: Iterable[Tensor], source: Tensor, blockers: Iterable[Tensor] = ()) -> bool:
    """Return whether some path leads from `source` to `outputs` without passing one of the `blockers`."""
    return any(ancestor is source for ancestor in ancestors(outputs, blockers=list(blockers)))


def descendants(outputs: Iterable[Tensor], is_source: Callable[[Tensor], bool]) -> set[Tensor]:
    """Return the sources among the ancestors of `outputs`, and all that is computed from them on the way.

    The search is depth-first. A variable stays on the stack until the answer is known for all its inputs.
    """
    is_descendant: dict[Tensor, bool] = {}
    stack = list(outputs)
    while stack:
        variable = stack[-1]
        if is_source(variable):
            is_descendant[stack.pop()] = True
            continue
        inputs = [] if variable.owner is None else variable.owner.inputs
        undecided = [parent for parent in inputs if parent not in is_descendant]
        if undecided:
            stack.extend(undecided)
        else:
            is_descendant[stack.pop()] = any(is_descendant[parent] for parent in inputs)
    return {variable for variable in is_descendant if is_descendant[variable]}


def frontier(outputs: list[Tensor], sources: list[Tensor]) -> list[Tensor]:
    """Return the last variables on the way to `outputs` that do not depend on `sources`, other than constant ones.

    The outputs can be computed from the sources, these variables and constants alone.
    """
    source_set = set(sources)
    dependent = descendants(outputs, is_source=lambda variable: variable in source_set)
    not_constant = descendants(outputs, is_source=_is_input_or_shared)
    candidates = []
    for variable in ancestors(outputs, blockers=sources):
        if variable in dependent and variable not in source_set:
            candidates.extend(variable.owner.inputs)
    candidates.extend(outputs)
    return [
        variable for variable in dict.fromkeys(candidates) if variable in not_constant and variable not in dependent
    ]


def _is_input_or_shared(variable: Tensor) -> bool:
    return variable.owner is None and not isinstance(variable, Constant)


def substitute(outputs: list[Tensor], replacements: dict[Tensor, Tensor], copy_all: bool = False) -> list[Tensor]:
    """Return the `outputs` with some variables replaced.

    Unlike in `clone_replace`, what is not affected keeps its identity. With `copy_all`, every node is copied.
    """
    replaced = dict(replacements)
    for node in toposort(outputs, blockers=list(replacements)):
        if not copy_all and not any(variable in replaced for variable in node.inputs):
            continue
        inputs = [replaced.get(variable, variable) for variable in node.inputs]
        if isinstance(node.op, HasInnerGraph):  # such as a CustomDist, which was made for just these types
            inputs = [_as_type_of(old, new) for old, new in zip(node.inputs, inputs, strict=True)]
        copy = node.clone_with_new_inputs(inputs, strict=False)
        for old, new in zip(node.outputs, copy.outputs, strict=True):
            replaced.setdefault(old, new)
    return [replaced.get(output, output) for output in outputs]


def _as_type_of(old: Tensor, new: Tensor) -> Tensor:
    """Return `new` with the static shape of the `old` variable that it replaces, if only that differs."""
    if old.type.is_super(new.type) or not isinstance(new.type, pt.TensorType):
        return new
    converted = old.type.convert_variable(new)
    if converted is not None:
        return converted
    if old.dtype == new.dtype and old.ndim == new.ndim:
        return pt.specify_shape(new, old.type.shape)
    return new


def with_constant_parameters(rv: Tensor) -> Tensor:
    """Return a random variable with constants for its fixed scalar parameters.

    PyMC recognises an infinite bound only if it is a constant.
    """
    constants = {}
    for parameter in rv.owner.inputs:
        is_scalar = isinstance(parameter.type, pt.TensorType) and all(parameter.type.broadcastable)
        if is_scalar and parameter.owner is not None and is_fixed(parameter):
            constants[parameter] = pt.constant(value_of(parameter), dtype=parameter.dtype)
    return substitute([rv], constants)[0]
