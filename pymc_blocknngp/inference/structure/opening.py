"""A model's expressions as plain functions, with a stand-in for each free variable.

In a PyMC graph a free variable is a random draw, which leads on to its own parameters. To open an expression is to
replace each such draw by a stand-in: a plain input of the same name and shape. To close it is to put the draws back.
"""

import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import toposort

from pymc_blocknngp.adapters.bridge.symbolic import Tensor, shape_of, substitute
from pymc_blocknngp.inference.structure.cloning import frozen_shapes
from pymc_blocknngp.process.distribution.fields import ModelField, fields_of


class Opened:
    """Opens a model's expressions. A `latent` field becomes its mean plus a stand-in, an observed variable its data.

    `fields` holds the latent fields' stand-ins, which thus have mean zero. The fields must come in the order in which
    they were made, as one's mean may hold another.
    """

    def __init__(self, model: pm.Model, latent: list[ModelField]) -> None:
        unobserved_fields = [field.variable for field in fields_of(model) if field.data is None]
        variables = dict.fromkeys([*model.free_RVs, *unobserved_fields])
        self.stand_ins = {variable: _stand_in(variable) for variable in variables}
        self.fields = [self.stand_ins[field.variable] for field in latent]

        data = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        self.replacements = self.stand_ins | data
        for field, stand_in in zip(latent, self.fields, strict=True):
            self.replacements[field.variable] = self(field.mu) + stand_in

    def __call__(self, expression: Tensor) -> Tensor:
        """Return an expression as a function of the stand-ins."""
        (opened,) = substitute([expression], self.replacements)
        return _inlined(opened)

    def distribution(self, rv: Tensor) -> Tensor:
        """Return a random variable that is still random, but whose parameters are functions of the stand-ins."""
        replacements = {old: new for old, new in self.replacements.items() if old is not rv}
        (opened,) = substitute([rv], replacements)
        return _inlined(opened)

    def closed(self, expressions: list[Tensor]) -> list[Tensor]:
        """Return opened expressions as functions of the model's own variables again."""
        originals = {}
        for variable, stand_in in self.stand_ins.items():
            if variable.type == stand_in.type:
                originals[stand_in] = variable
            else:
                originals[stand_in] = pt.specify_shape(variable, stand_in.type.shape)
        return substitute(expressions, originals)


def _stand_in(variable: Tensor) -> Tensor:
    """Return a plain input with a variable's name, dtype and present shape."""
    # Not pt.tensor, which tries to read a name as a dtype, and fails on one such as "1|g".
    tensor_type = pt.TensorType(variable.dtype, shape_of(variable))
    return tensor_type(variable.name)


def _inlined(expression: Tensor) -> Tensor:
    """Return an expression in which Ops such as `einsum` are replaced by the graphs that they hold."""
    while True:
        node = next(filter(_can_be_inlined, toposort([expression])), None)
        if node is None:
            return expression
        replacements = dict(zip(node.outputs, _inner_outputs(node), strict=True))
        (expression,) = substitute([expression], replacements)


def _can_be_inlined(node: Apply) -> bool:
    """Return whether a node holds a graph. A distribution may hold one too, but must stay recognisable."""
    return isinstance(node.op, OpFromGraph) and not hasattr(node.op, "dist_params")


def _inner_outputs(node: Apply) -> list[Tensor]:
    """Return a node's outputs, rebuilt from its inputs by the steps of the graph that it holds."""
    rebuilt = dict(zip(node.op.inner_inputs, node.inputs, strict=True))
    for inner_node in toposort(node.op.inner_outputs):
        inputs = [rebuilt.get(variable, variable) for variable in inner_node.inputs]
        new_node = inner_node.op.make_node(*inputs)  # an inner graph's own nodes cannot be cloned
        rebuilt.update(zip(inner_node.outputs, new_node.outputs, strict=True))
    outputs = [rebuilt[output] for output in node.op.inner_outputs]
    return substitute(outputs, frozen_shapes(outputs))
