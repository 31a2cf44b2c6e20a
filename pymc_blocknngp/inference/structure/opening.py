"""A model's expressions as plain functions, with a stand-in for each free variable."""

from typing import Any

import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.traversal import toposort

from pymc_blocknngp.adapters.bridge.symbolic import Tensor, shape_of, substitute
from pymc_blocknngp.inference.structure.cloning import frozen_shapes
from pymc_blocknngp.process.distribution.fields import ModelField, fields_of


class Opened:
    """A `latent` field becomes its mean plus a stand-in, and an observed variable its data.

    The fields must come in the order in which they were made, as one's mean may hold another.
    """

    def __init__(self, model: Any, latent: list[ModelField]) -> None:
        variables = dict.fromkeys([*model.free_RVs, *(each.variable for each in fields_of(model) if each.data is None)])
        # Not pt.tensor, which tries to read a name as a dtype, and fails on one such as "1|g".
        self.stand_ins = {each: pt.TensorType(each.dtype, shape_of(each))(each.name) for each in variables}
        self.replacements = self.stand_ins | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        self.fields = [self.stand_ins[each.variable] for each in latent]
        for field, w in zip(latent, self.fields, strict=True):
            self.replacements[field.variable] = self(field.mu) + w

    def __call__(self, expression: Tensor) -> Tensor:
        return _inlined(substitute([expression], self.replacements)[0])

    def distribution(self, rv: Tensor) -> Tensor:
        """A variable itself, with its parameters opened."""
        return _inlined(substitute([rv], {key: each for key, each in self.replacements.items() if key is not rv})[0])

    def closed(self, expressions: list[Tensor]) -> list[Tensor]:
        """Expressions of the model's own variables again."""
        back = {
            new: old if old.type == new.type else pt.specify_shape(old, new.type.shape)
            for old, new in self.stand_ins.items()
        }
        return substitute(expressions, back)


def _inlined(expression: Tensor) -> Tensor:
    """With Ops such as `einsum` replaced by the graphs that they hold."""
    while True:
        nodes = [
            e for e in toposort([expression]) if isinstance(e.op, OpFromGraph) and not hasattr(e.op, "dist_params")
        ]
        if not nodes:
            return expression
        op = nodes[0].op
        new = dict(zip(op.inner_inputs, nodes[0].inputs, strict=True))
        for node in toposort(op.inner_outputs):  # an inner graph's own nodes cannot be cloned
            new.update(zip(node.outputs, node.op.make_node(*(new.get(e, e) for e in node.inputs)).outputs, strict=True))
        inner = [new[each] for each in op.inner_outputs]
        inner = substitute(inner, frozen_shapes(inner))
        (expression,) = substitute([expression], dict(zip(nodes[0].outputs, inner, strict=True)))
