"""Making PyTensor variables, and asking questions about their graphs."""

import uuid
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.rewriting.shape import ShapeFeature

from pymc_blocknngp.adapters.bridge.interpreter import interpreted

Tensor = Any  # a PyTensor variable


def as_real(value: Any) -> Tensor:
    """A float64 tensor. PyTensor would store a Python 0.5 as float32, and compute with it so."""
    return pt.as_tensor_variable(value).astype("float64")


def is_input(variable: Tensor) -> bool:
    return variable.owner is None and not isinstance(variable, Constant | SharedVariable)


def is_fixed(variable: Tensor, given: Iterable[Tensor] = ()) -> bool:
    """Whether a variable depends on constants, data and the `given` variables only."""
    stops = set(given)
    others = (each for each in ancestors([variable], stops) if each not in stops)
    return not any(isinstance(each.type, RandomType) or is_input(each) for each in others)


def value_of(variable: Tensor) -> np.ndarray:
    """The present value of a variable that `is_fixed`."""
    if isinstance(variable, Constant):
        return variable.data
    return interpreted([], [variable])()[0]


def shape_of(variable: Tensor) -> tuple[int, ...] | None:
    """A variable's present shape, found without drawing it; None if it depends on a graph's inputs."""
    if None not in variable.type.shape:
        return variable.type.shape
    if not isinstance(variable.shape, pt.Variable):  # a variable of pymc.dims
        variable = variable.values
    graph = FunctionGraph(outputs=[variable.shape], features=[ShapeFeature()], clone=True, copy_inputs=False)
    (shape,) = rewrite_graph(graph, include=("canonicalize",)).outputs
    if any(map(is_input, ancestors([shape]))):
        return None
    return tuple(int(size) for size in value_of(shape))


def descendants(outputs: Iterable[Tensor], is_source: Callable[[Tensor], bool]) -> set[Tensor]:
    """The sources among the ancestors of `outputs`, and all that is computed from them on the way."""
    reached: dict[Tensor, bool] = {}
    stack = list(outputs)
    while stack:
        variable = stack[-1]
        source = is_source(variable)
        inputs = variable.owner.inputs if variable.owner is not None and not source else []
        if waiting := [each for each in inputs if each not in reached]:
            stack.extend(waiting)
        else:
            reached[stack.pop()] = source or any(reached[each] for each in inputs)
    return {variable for variable, yes in reached.items() if yes}


def _as_type_of(old: Tensor, new: Tensor) -> Tensor:
    """`new`, with the static shape of the variable that it replaces, if only that differs."""
    if old.type.is_super(new.type) or not isinstance(new.type, pt.TensorType):
        return new
    converted = old.type.convert_variable(new)
    if converted is None and (old.dtype, old.ndim) == (new.dtype, new.ndim):
        return pt.specify_shape(new, old.type.shape)
    return new if converted is None else converted


def with_constant_parameters(rv: Tensor) -> Tensor:
    """A random variable whose fixed scalar parameters are constants, by which PyMC recognises an infinite bound."""
    constants = {}
    for parameter in rv.owner.inputs:
        is_scalar = isinstance(parameter.type, pt.TensorType) and all(parameter.type.broadcastable)
        if is_scalar and parameter.owner is not None and is_fixed(parameter):
            constants[parameter] = pt.constant(value_of(parameter), dtype=parameter.dtype)
    return substitute([rv], constants)[0]


def substitute(outputs: list[Tensor], replacements: dict[Tensor, Tensor], copy_all: bool = False) -> list[Tensor]:
    """`outputs` with variables replaced. Unlike in `clone_replace`, what is not affected keeps its identity."""
    new = dict(replacements)
    for node in toposort(outputs, blockers=list(replacements)):
        if copy_all or any(each in new for each in node.inputs):
            inputs = [new.get(each, each) for each in node.inputs]
            if isinstance(node.op, HasInnerGraph):  # such as a CustomDist, which was made for just these types
                inputs = [_as_type_of(old, value) for old, value in zip(node.inputs, inputs, strict=True)]
            copy = node.clone_with_new_inputs(inputs, strict=False)
            for old, fresh in zip(node.outputs, copy.outputs, strict=True):
                new.setdefault(old, fresh)
    return [new.get(each, each) for each in outputs]


def depends(outputs: Iterable[Tensor], source: Tensor, blockers: Iterable[Tensor] = ()) -> bool:
    """Whether some path leads from `source` to `outputs` without passing one of the `blockers`."""
    return any(each is source for each in ancestors(outputs, list(blockers)))


def frontier(outputs: list[Tensor], sources: list[Tensor]) -> list[Tensor]:
    """The last variables before `outputs` that do not depend on `sources`, other than fixed ones."""
    inside = descendants(outputs, set(sources).__contains__)
    moving = descendants(outputs, lambda each: each.owner is None and not isinstance(each, Constant))
    feeding = [
        each
        for variable in ancestors(outputs, blockers=sources)
        if variable in inside and variable not in sources
        for each in variable.owner.inputs
    ]
    return [each for each in dict.fromkeys([*feeding, *outputs]) if each in moving and each not in inside]


def shared(array: np.ndarray) -> Tensor:
    """An array as a graph's input. As a constant it would be compiled in, and defeat PyTensor's cache."""
    name = f"blocknngp_{uuid.uuid4().hex}"  # nutpie tells shared variables apart by name, up to its version 0.16.8
    return pytensor.shared(array, name, borrow=True, shape=(None, *array.shape[1:]))
