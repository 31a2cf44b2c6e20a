"""A graph as a list of steps, for one draw or for a batch of draws.

The values of a graph's variables are kept in one list, whose places are called slots. A step reads some slots, calls a
node's function, and writes the result to others.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Apply

from pymc_blocknngp.adapters.bridge.batching import batched_node, can_be_batched, reads_only_shape
from pymc_blocknngp.adapters.bridge.node_functions import NodeFunction, Value


class Step(NamedTuple):
    """One node's work on the list of slots."""

    function: NodeFunction
    sources: list[int]  # the slots of the node's inputs
    target: int | slice  # the slot of its output, or the adjacent slots of several
    spent: list[int]  # the slots that no later step needs
    node: Apply

    def targets(self) -> Sequence[int]:
        """Return the slots that the step writes."""
        if isinstance(self.target, slice):
            return range(self.target.start, self.target.stop)
        return [self.target]


@np.errstate(all="ignore")
def run_steps(steps: list[Step], values: list[Value]) -> None:
    """Fill in the slots `values`, and empty each after its last use, so that large arrays are freed."""
    for function, sources, target, spent, _ in steps:  # the innermost loop, in which unpacking beats reading fields
        values[target] = function(*[values[slot] for slot in sources])
        for slot in spent:
            values[slot] = None


class BatchPlan(NamedTuple):
    """The steps that run a graph for many draws at once."""

    steps: list[Step]
    batched_slots: set[int]  # those whose values have the draws along a first axis
    most_draws: int  # in one batch

    def run(self, values: list[Value], output_slots: list[int], n_draws: int) -> list[np.ndarray]:
        """Return the outputs for one batch. One that is the same in every draw is repeated."""
        run_steps(self.steps, values)
        outputs = []
        for slot in output_slots:
            if slot in self.batched_slots:
                outputs.append(values[slot])
            else:
                outputs.append(np.repeat([values[slot]], n_draws, axis=0))
        return outputs


def plan_batches(steps: list[Step], trial_values: list[Value], batched_inputs: set[int], most_values: int) -> BatchPlan:
    """Return the plan for batches in which the slots `batched_inputs` vary between draws.

    The steps are tried on `trial_values`, the slots of one draw, to find the largest array. A batch then has as many
    draws as keep that array within `most_values` entries. If some node cannot be batched, the plan allows only one.
    """
    batched_steps = []
    batched_slots = set(batched_inputs)
    largest_size = 1
    for step in steps:
        run_steps([step._replace(spent=[])], trial_values)
        is_batched = [slot in batched_slots for slot in step.sources]
        if not any(is_batched):
            batched_steps.append(step)
            continue
        if not can_be_batched(step.node, is_batched):
            return BatchPlan(steps=[], batched_slots=set(), most_draws=1)
        function = batched_node(step.node, step.function, is_batched)
        batched_steps.append(step._replace(function=function))
        if not reads_only_shape(step.node):
            for slot in step.targets():
                batched_slots.add(slot)
                largest_size = max(largest_size, np.size(trial_values[slot]))
    return BatchPlan(steps=batched_steps, batched_slots=batched_slots, most_draws=most_values // largest_size)
