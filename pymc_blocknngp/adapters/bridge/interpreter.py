"""Running a PyTensor graph on NumPy, at once.

A fit evaluates some dozens of small graphs. PyTensor's own Python mode takes 0.1 s to prepare each, and ten times
as long as NumPy for each node, which together was most of a small fit's time.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.traversal import ancestors, toposort
from pytensor.link.c.op import COp
from pytensor.tensor.basic import Join, ScalarFromTensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.type import TensorType
from scipy import special

from pymc_blocknngp.adapters.bridge.batching import batched_node, may_vary_in_shape, reads_only_shape
from pymc_blocknngp.adapters.bridge.compat import CALLING, IfElse
from pymc_blocknngp.process.numerics.exponentials import softplus
from pymc_blocknngp.process.numerics.polygamma import polygamma

# Scalar Ops that name no NumPy function, and which PyTensor would call entry by entry.
_SCALARS: dict[str, Callable[..., Any]] = {
    "Add": lambda *terms: functools.reduce(np.add, terms),
    "Mul": lambda *factors: functools.reduce(np.multiply, factors),
    "Cast": lambda x: x,
    "Clip": np.clip,
    "Identity": lambda x: x,
    "Log1mexp": lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    "Second": lambda x, y: y if np.shape(x) == np.shape(y) else np.full(np.broadcast(x, y).shape, y),
    "Softplus": softplus,
    "PolyGamma": polygamma,
    "TriGamma": lambda x: polygamma(1, x),
}
_BATCH_VALUES = 1 << 22  # in the largest array of a batch of draws: 32 MB
_CACHED_VALUES = 1 << 16  # the same where a batch should stay in the processor's cache
_FEWEST_DRAWS = 3  # that are worth batching
_SHORT = 8  # NumPy is slow along a last axis as short as a mixture's components, so such arrays are kept by columns


def _scalar_function(op: ps.ScalarOp, count: int) -> Callable[..., Any] | None:
    if (spec := getattr(op, "nfunc_spec", None)) is None or type(op).__name__ in _SCALARS or spec[1:] != (count, 1):
        return _SCALARS.get(type(op).__name__)
    module, _, name = spec[0].rpartition(".")
    return getattr(special if module == "scipy.special" else np, name, None)


def _elementwise(function: Callable[..., Any], node: Any) -> Callable[..., Any]:
    dtype = np.dtype(node.outputs[0].dtype)
    if dtype.kind == "f" and any(each.dtype != dtype for each in node.inputs):  # NumPy takes int8 to float16
        return lambda *values: np.asarray(function(*(np.asarray(each, dtype) for each in values)), dtype)
    return lambda *values: np.asarray(function(*values), dtype)


def _has_short_rows(node: Any) -> bool:
    shape: tuple[int | None, ...] = getattr(node.outputs[0].type, "shape", ())
    return len(shape) == 2 and 1 < (shape[1] or 0) <= _SHORT


def _branch(condition: np.ndarray, *values: Any) -> Any:
    """`ifelse`, whose inputs are the values of one branch and then those of the other."""
    count = len(values) // 2
    chosen = values[:count] if condition else values[count:]
    return chosen[0] if count == 1 else list(chosen)


def _function(node: Any) -> Callable[..., Any]:
    """What computes a node's output, or its list of outputs."""
    op = node.op
    if isinstance(op, Elemwise) and (function := _scalar_function(op.scalar_op, len(node.inputs))):
        direct = _elementwise(function, node)
        return (lambda *values: direct(*(each.T for each in values)).T) if _has_short_rows(node) else direct
    if isinstance(op, DimShuffle) and not op.drop:
        order, index = op.shuffle, (*(None if axis == "x" or axis == -1 else slice(None) for axis in op.new_order), ...)
        return lambda value: value.transpose(order)[index]
    if isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf:
        return lambda value, *holds: value if all(holds) else np.full_like(value, -np.inf)
    if isinstance(op, CAReduce) and not node.inputs[0].ndim:  # PyMC's CAR sums a scalar along its "first" axis
        return lambda value: np.asarray(value, node.outputs[0].dtype)
    if isinstance(op, IfElse):
        return _branch
    if isinstance(op, OpFromGraph):
        inner = interpreted(op.inner_inputs, op.inner_outputs)
        return inner if len(node.outputs) > 1 else lambda *values: inner(*values)[0]
    node = Apply(op, node.inputs, [each.type() for each in node.outputs])  # preparing leaves closures on a node
    op.prepare_node(node, None, None, "py")

    def perform(*values: Any) -> Any:
        cells: list[list[Any]] = [[None] for _ in node.outputs]
        op.perform(node, values, cells)
        found = [
            np.asarray(cell[0]) if hasattr(out, "broadcastable") and np.isscalar(cell[0]) else cell[0]
            for cell, out in zip(cells, node.outputs, strict=True)
        ]
        return found if len(found) > 1 else found[0]

    is_stacked = isinstance(op, Join) and _has_short_rows(node)
    return (lambda *values: np.asfortranarray(perform(*values))) if is_stacked else perform


def _needs_pytensor(variable: Any) -> bool:
    """Random draws need their generators updated. Loops, batches of graphs and Ops with no `perform` need linking."""
    if isinstance(variable.type, RandomType):
        return True
    if variable.owner is None or isinstance(variable.owner.op, OpFromGraph | IfElse):
        return False
    op = variable.owner.op
    is_nested = isinstance(op.core_op if isinstance(op, Blockwise) else op, HasInnerGraph)
    return is_nested or type(op).make_thunk not in (Op.make_thunk, COp.make_thunk)


def _identity(constant: Constant) -> Any:
    data = constant.data
    is_small = isinstance(data, np.ndarray | np.generic) and data.size == 1
    return (type(constant.type), str(data.dtype), data.shape, data.tobytes()) if is_small else constant


class _Step(NamedTuple):
    """One node's work on a list of slots. Those that are `spent` are not needed afterwards."""

    function: Callable[..., Any]
    sources: list[int]
    target: int | slice
    spent: list[int]
    node: Apply

    def targets(self) -> Sequence[int]:
        return range(self.target.start, self.target.stop) if isinstance(self.target, slice) else [self.target]


@np.errstate(all="ignore")
def _run_steps(steps: list[_Step], values: list[Any]) -> None:
    """Fill in the slots `values`."""
    for function, sources, target, spent, _ in steps:
        values[target] = function(*[values[slot] for slot in sources])
        for slot in spent:
            values[slot] = None


class _Batches(NamedTuple):
    """The steps for many draws at once, the slots whose values are then batched, and the most draws to take."""

    steps: list[_Step]
    slots: set[int]
    size: int

    def run(self, values: list[Any], results: list[int], count: int) -> list[np.ndarray]:
        """The `results` for a batch of `count` draws."""
        _run_steps(self.steps, values)
        return [values[slot] if slot in self.slots else np.repeat([values[slot]], count, axis=0) for slot in results]


def _plan_batches(steps: list[_Step], trial: list[Any], inputs: set[int], most_values: int) -> _Batches:
    """The steps for batches of these `inputs`. A `trial` on the slots of one draw shows how many can go at once."""
    planned, batched, largest = [], set(inputs), 1
    for step in steps:
        _run_steps([step._replace(spent=[])], trial)
        node = step.node
        is_batched = [slot in batched for slot in step.sources]
        if not any(is_batched):
            planned.append(step)
            continue
        gives_arrays = all(isinstance(output.type, TensorType) for output in node.outputs)
        if not (gives_arrays or isinstance(node.op, ScalarFromTensor)) or may_vary_in_shape(node, is_batched):
            return _Batches([], set(), 1)
        scalar = _scalar_function(node.op.scalar_op, len(step.sources)) if isinstance(node.op, Elemwise) else None
        function = _elementwise(scalar, node) if scalar else batched_node(node, step.function, is_batched)
        planned.append(step._replace(function=function))
        if not reads_only_shape(node):
            batched.update(step.targets())
            largest = max(largest, *(np.size(trial[slot]) for slot in step.targets()))
    return _Batches(planned, batched, most_values // largest)


class interpreted:
    """A function of `inputs` that gives the list of `outputs`. Equal nodes run once, and constant ones beforehand."""

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any], seed: Any = None) -> None:
        self.inputs, self.outputs, self.compiled = list(inputs), list(outputs), None
        self._batches: dict[int, _Batches] = {}  # by the number of inputs that are batched
        variables = list(ancestors(outputs, inputs))
        if any(_needs_pytensor(each) for each in variables if each not in self.inputs):
            options = {"random_seed": seed, "mode": "FAST_COMPILE", "on_unused_input": "ignore"}
            self.compiled = pm.compile(self.inputs, self.outputs, **options)
            return
        self.shared = [each for each in variables if isinstance(each, SharedVariable)]
        self.start: list[Any] = [None] * (len(self.inputs) + len(self.shared))  # the constants are filled in
        self.steps: list[_Step] = []
        slots = {each: i for i, each in enumerate([*self.inputs, *self.shared])}
        seen: dict[Any, list[int]] = {}
        for each in variables:
            if isinstance(each, Constant):
                if (key := _identity(each)) not in seen:
                    seen[key] = self._keep([each.data])
                (slots[each],) = seen[key]
        with np.errstate(all="ignore"):
            for node in toposort(outputs, blockers=inputs):
                sources = [slots[each] for each in node.inputs]
                if (key := (node.op, *sources, *(each.type for each in node.outputs))) not in seen:
                    seen[key] = self._plan(node, sources)
                slots.update(zip(node.outputs, seen[key], strict=True))
        self.results = [slots[each] for each in outputs]
        needed = set(self.results)
        for step in reversed(self.steps):  # a large array is freed after its last use
            step.spent.extend(set(step.sources) - needed)
            needed.update(step.sources)
        self.start = [value if slot in needed else None for slot, value in enumerate(self.start)]

    def _keep(self, values: Sequence[Any]) -> list[int]:
        self.start += values
        return list(range(len(self.start) - len(values), len(self.start)))

    def _plan(self, node: Any, sources: list[int]) -> list[int]:
        function, count = _function(node), len(node.outputs)
        if all(self.start[slot] is not None for slot in sources):
            found = function(*(self.start[slot] for slot in sources))
            return self._keep(found if count > 1 else [found])
        targets = self._keep([None] * count)
        target = targets[0] if count == 1 else slice(targets[0], targets[-1] + 1)
        self.steps.append(_Step(function, sources, target, [], node))
        return targets

    def __reduce__(self) -> tuple[Any, ...]:
        return interpreted, (self.inputs, self.outputs)

    def _slots(self, arguments: Sequence[Any]) -> list[Any]:
        """The values that are known before the first step."""
        values = self.start.copy()
        for slot, (value, variable) in enumerate(zip(arguments, self.inputs, strict=True)):
            values[slot] = np.asarray(value, variable.dtype) if hasattr(variable, "broadcastable") else value
        values[len(arguments) : len(arguments) + len(self.shared)] = [e.get_value(borrow=True) for e in self.shared]
        return values

    def __call__(self, *arguments: Any) -> list[np.ndarray]:
        if self.compiled is not None:
            with np.errstate(all="ignore"), CALLING:
                return self.compiled(*arguments)
        values = self._slots(arguments)
        _run_steps(self.steps, values)
        return [values[slot] for slot in self.results]

    def for_draws(self, columns: Sequence[np.ndarray], numbers: np.ndarray) -> list[np.ndarray]:
        """Each output for these `numbers` of draws, from inputs whose first axis is the draw."""
        return self._in_batches(columns, numbers, (), _BATCH_VALUES)

    def for_each(self, stacks: Sequence[np.ndarray], fixed: Sequence[Any]) -> list[np.ndarray]:
        """Each output for several values of the first inputs, stacked along a first axis. The others are `fixed`."""
        return self._in_batches(stacks, np.arange(len(stacks[0])), fixed, _CACHED_VALUES)

    def _in_batches(
        self, columns: Sequence[np.ndarray], numbers: np.ndarray, fixed: Sequence[Any], most_values: int
    ) -> list[np.ndarray]:
        batches = self._batches.get(len(columns))
        if batches is None and self.compiled is None and len(numbers) >= _FEWEST_DRAWS:
            trial = self._slots([*(column[numbers[0], ...] for column in columns), *fixed])
            batches = _plan_batches(self.steps, trial, set(range(len(columns))), most_values)
            self._batches[len(columns)] = batches
        if batches is None or min(batches.size, len(numbers)) < _FEWEST_DRAWS:
            results = [self(*(column[number, ...] for column in columns), *fixed) for number in numbers]
            return [np.stack(each) for each in zip(*results, strict=True)]
        parts = []
        for some in np.array_split(numbers, -(-len(numbers) // batches.size)):
            values = self._slots([*(column[some] for column in columns), *fixed])
            parts.append(batches.run(values, self.results, len(some)))
        if len(parts) == 1:
            return [np.require(each, requirements=["C", "W"]) for each in parts[0]]
        return [np.concatenate(each) for each in zip(*parts, strict=True)]
