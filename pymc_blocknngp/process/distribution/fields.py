"""Finding the `BlockNNGP` variables of a model."""

from typing import Any, NamedTuple

from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.process.covariance.paths import BlockCovariance
from pymc_blocknngp.process.distribution.variables import BlockNNGPRV, NoncenteredField
from pymc_blocknngp.process.graph.blockgraph import BlockGraph


class ModelField(NamedTuple):
    """One `BlockNNGP` of a model. `data` is set in the response form, and `white` in the non-centred one."""

    variable: Tensor
    graph: BlockGraph
    covariance: BlockCovariance
    mu: Tensor
    parameters: Tensor
    nugget: Tensor
    data: Tensor | None
    white: Tensor | None

    @property
    def name(self) -> str:
        return self.variable.name


def fields_of(model: Any) -> list[ModelField]:
    found = []
    for variable in model.basic_RVs + model.deterministics:
        node = variable.owner
        if variable in model.deterministics and node.inputs[0].name is None:
            node = node.inputs[0].owner  # a Deterministic is a named view of its value
        if node is not None and isinstance(node.op, BlockNNGPRV | NoncenteredField):
            data = model.rvs_to_values[variable] if variable in model.observed_RVs else None
            white = node.inputs[1] if isinstance(node.op, NoncenteredField) else None
            mu, parameters, nugget = node.inputs[2:]
            found.append(ModelField(variable, node.op.graph, node.op.covariance, mu, parameters, nugget, data, white))
    return found


def find_field(model: Any, field: str | Tensor | None) -> ModelField:
    """The field of this name or variable, or the model's only one."""
    fields = fields_of(model)
    if not fields:
        raise ValueError("the model has no BlockNNGP variable")
    names = [each.name for each in fields]
    if field is None and len(fields) > 1:
        raise ValueError(f"the model has several fields, {names}; choose one with field=")
    for each in fields:
        if field is None or (field == each.name if isinstance(field, str) else field is each.variable):
            if each.variable.ndim != 1:
                raise ValueError(f"'{each.name}' is a batch of fields; give each its own BlockNNGP")
            return each
    raise ValueError(f"'{field}' is not a BlockNNGP variable of this model, which has {names}")
