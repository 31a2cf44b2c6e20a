"""Running a PyTensor graph on NumPy, without compiling it.

A fit evaluates some dozens of small graphs. PyTensor's own Python mode takes 0.1 s to prepare each, and ten times
as long as NumPy for each node, which together would be most of a small fit's time.
"""

import math
from collections.abc import Callable, Hashable, Sequence

import numpy as np
import pymc as pm
from pymc.util import RandomState
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.traversal import ancestors, toposort
from pytensor.link.c.op import COp
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.type import RandomType

from pymc_blocknngp.adapters.bridge.compat import CALLING, IfElse
from pymc_blocknngp.adapters.bridge.graph_steps import BatchPlan, Step, plan_batches, run_steps
from pymc_blocknngp.adapters.bridge.node_functions import NodeFunction, Value, is_tensor, node_function

# The most entries in the largest array of a batch of draws, which then takes 32 MB.
_MOST_BATCH_VALUES = 1 << 22
# The most entries in the largest array of a batch that should stay in the processor's cache.
_MOST_CACHED_VALUES = 1 << 16
# The fewest draws that are worth batching.
_FEWEST_BATCHED_DRAWS = 3


def _unbatched_op(node: Apply) -> Op:
    """Return a node's Op, or the Op inside it if it is a Blockwise with no axes to loop over."""
    if isinstance(node.op, Blockwise) and node.op.batch_ndim(node) == 0:
        return node.op.core_op
    return node.op


def _needs_pytensor(variable: Variable) -> bool:
    """Return whether only a function compiled by PyTensor can compute a variable.

    Random draws need their generators updated. Loops, batches of graphs and Ops with no `perform` need linking.
    """
    if isinstance(variable.type, RandomType):
        return True
    if variable.owner is None or isinstance(_unbatched_op(variable.owner), OpFromGraph | IfElse):
        return False
    op = variable.owner.op
    core_op = op.core_op if isinstance(op, Blockwise) else op
    if isinstance(core_op, HasInnerGraph):
        return True
    return type(op).make_thunk not in (Op.make_thunk, COp.make_thunk)


def _constant_key(constant: Constant) -> tuple[object, ...] | Constant:
    """Return a key that equal constants of one entry share. Any other constant is its own key."""
    data = constant.data
    if isinstance(data, np.ndarray | np.generic) and data.size == 1:
        return (type(constant.type), str(data.dtype), data.shape, data.tobytes())
    return constant


def _function_of(node: Apply) -> NodeFunction:
    """Return the function that computes a node. If the node holds a graph, that is interpreted in its turn."""
    op = _unbatched_op(node)
    if not isinstance(op, OpFromGraph):
        return node_function(node)
    inner = interpreted(op.inner_inputs, op.inner_outputs)
    if len(node.outputs) > 1:
        return inner
    return lambda *values: inner(*values)[0]


class interpreted:
    """A function of `inputs` that returns the list of `outputs`. Equal nodes run once, and constant ones beforehand.

    The graph becomes a list of steps on a list of slots. The inputs take the first slots, and the shared variables the
    next. A graph that cannot run so is `compiled` by PyTensor instead, and `seed` then seeds its random draws.
    """

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable], seed: RandomState = None) -> None:
        self.inputs = list(inputs)
        self.outputs = list(outputs)
        self.compiled: Callable[..., list[np.ndarray]] | None = None
        self._batch_plans: dict[int, BatchPlan] = {}  # by the number of inputs that are batched

        variables = list(ancestors(outputs, blockers=inputs))
        if any(_needs_pytensor(variable) for variable in variables if variable not in self.inputs):
            self.compiled = pm.compile(
                self.inputs, self.outputs, random_seed=seed, mode="FAST_COMPILE", on_unused_input="ignore"
            )
            return

        self._shared = [variable for variable in variables if isinstance(variable, SharedVariable)]
        arguments = [*self.inputs, *self._shared]
        self._constant_values: list[Value] = [None] * len(arguments)  # by slot; None where the value is not constant
        self._steps: list[Step] = []
        slot_of = {variable: slot for slot, variable in enumerate(arguments)}
        self._place_constants(variables, slot_of)
        self._place_nodes(slot_of)
        self._output_slots = [slot_of[output] for output in outputs]
        self._release_unused_slots()

    def _add_slots(self, values: Sequence[Value]) -> list[int]:
        """Add a slot for each of these values, and return the new slots."""
        first = len(self._constant_values)
        self._constant_values += values
        return list(range(first, len(self._constant_values)))

    def _place_constants(self, variables: list[Variable], slot_of: dict[Variable, int]) -> None:
        """Give each constant among the variables a slot, and record it in `slot_of`. Equal scalars share one."""
        slot_by_key: dict[Hashable, int] = {}
        for variable in variables:
            if isinstance(variable, Constant):
                key = _constant_key(variable)
                if key not in slot_by_key:
                    (slot_by_key[key],) = self._add_slots([variable.data])
                slot_of[variable] = slot_by_key[key]

    def _place_nodes(self, slot_of: dict[Variable, int]) -> None:
        """Give each node's outputs their slots, and record them in `slot_of`. Equal nodes share theirs."""
        targets_by_key: dict[Hashable, list[int]] = {}
        with np.errstate(all="ignore"):
            for node in toposort(self.outputs, blockers=self.inputs):
                sources = [slot_of[variable] for variable in node.inputs]
                key = (node.op, *sources, *(output.type for output in node.outputs))
                if key not in targets_by_key:
                    targets_by_key[key] = self._add_node(node, sources)
                slot_of.update(zip(node.outputs, targets_by_key[key], strict=True))

    def _add_node(self, node: Apply, sources: list[int]) -> list[int]:
        """Compute a node now if its inputs are constant, or else add a step for it. Return its outputs' slots."""
        function = _function_of(node)
        n_outputs = len(node.outputs)
        source_values = [self._constant_values[slot] for slot in sources]
        if all(value is not None for value in source_values):
            result = function(*source_values)
            return self._add_slots(result if n_outputs > 1 else [result])
        targets = self._add_slots([None] * n_outputs)
        target = targets[0] if n_outputs == 1 else slice(targets[0], targets[-1] + 1)
        self._steps.append(Step(function=function, sources=sources, target=target, spent=[], node=node))
        return targets

    def _release_unused_slots(self) -> None:
        """Tell each step which slots it is the last to read, and drop the constants that nothing reads."""
        needed = set(self._output_slots)
        for step in reversed(self._steps):
            step.spent.extend(set(step.sources) - needed)
            needed.update(step.sources)
        for slot in range(len(self._constant_values)):
            if slot not in needed:
                self._constant_values[slot] = None

    def __reduce__(self) -> tuple[object, ...]:
        return interpreted, (self.inputs, self.outputs)

    def _starting_values(self, arguments: Sequence[Value]) -> list[Value]:
        """Return the slots before the first step, which hold the arguments, the shared values and the constants."""
        values = self._constant_values.copy()
        for slot, (argument, variable) in enumerate(zip(arguments, self.inputs, strict=True)):
            values[slot] = np.asarray(argument, variable.dtype) if is_tensor(variable) else argument
        for slot, variable in enumerate(self._shared, start=len(arguments)):
            values[slot] = variable.get_value(borrow=True)
        return values

    def __call__(self, *arguments: Value) -> list[np.ndarray]:
        """Return the outputs at these values of the inputs."""
        if self.compiled is not None:
            with np.errstate(all="ignore"), CALLING:
                return self.compiled(*arguments)
        values = self._starting_values(arguments)
        run_steps(self._steps, values)
        return [values[slot] for slot in self._output_slots]

    def for_draws(self, columns: Sequence[np.ndarray], numbers: np.ndarray) -> list[np.ndarray]:
        """Return each output for the draws of these `numbers`, stacked along a first axis.

        `columns` has an array for each input, whose first axis is the draw.
        """
        return self._in_batches(columns, numbers, fixed=(), most_values=_MOST_BATCH_VALUES)

    def for_each(self, stacks: Sequence[np.ndarray], fixed: Sequence[Value]) -> list[np.ndarray]:
        """Return each output for several values of the first inputs, while the other inputs are `fixed`.

        The values in `stacks`, and the results, are stacked along a first axis.
        """
        draws = np.arange(len(stacks[0]))
        return self._in_batches(stacks, draws, fixed=fixed, most_values=_MOST_CACHED_VALUES)

    def _in_batches(
        self, stacks: Sequence[np.ndarray], draws: np.ndarray, fixed: Sequence[Value], most_values: int
    ) -> list[np.ndarray]:
        """Return each output for these draws: in batches where the graph allows it, and otherwise draw by draw."""
        if self.compiled is not None or len(draws) < _FEWEST_BATCHED_DRAWS:
            return self._draw_by_draw(stacks, draws, fixed)
        plan = self._batch_plan(stacks, draws[0], fixed, most_values)
        if plan.most_draws < _FEWEST_BATCHED_DRAWS:
            return self._draw_by_draw(stacks, draws, fixed)

        n_batches = math.ceil(len(draws) / plan.most_draws)
        outputs_by_batch = []
        for batch in np.array_split(draws, n_batches):
            values = self._starting_values([*(stack[batch] for stack in stacks), *fixed])
            outputs_by_batch.append(plan.run(values, self._output_slots, n_draws=len(batch)))
        if n_batches == 1:  # an output is copied only if it is not already contiguous and writable
            return [np.require(output, requirements=["C", "W"]) for output in outputs_by_batch[0]]
        return [np.concatenate(pieces) for pieces in zip(*outputs_by_batch, strict=True)]

    def _batch_plan(
        self, stacks: Sequence[np.ndarray], trial_draw: int, fixed: Sequence[Value], most_values: int
    ) -> BatchPlan:
        """Return the plan for batches of the first `len(stacks)` inputs. It is made on first use, from one draw."""
        n_batched = len(stacks)
        if n_batched not in self._batch_plans:
            trial_values = self._starting_values([*(stack[trial_draw, ...] for stack in stacks), *fixed])
            self._batch_plans[n_batched] = plan_batches(
                self._steps, trial_values, batched_inputs=set(range(n_batched)), most_values=most_values
            )
        return self._batch_plans[n_batched]

    def _draw_by_draw(
        self, stacks: Sequence[np.ndarray], draws: np.ndarray, fixed: Sequence[Value]
    ) -> list[np.ndarray]:
        """Run the graph once for each of the draws, and return each output stacked along a first axis."""
        outputs_by_draw = [self(*(stack[draw, ...] for stack in stacks), *fixed) for draw in draws]
        return [np.stack(pieces) for pieces in zip(*outputs_by_draw, strict=True)]
