"""Finding the `BlockNNGP` variables of a model."""

from typing import NamedTuple

import pymc as pm

from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.process.covariance.paths import BlockCovariance
from pymc_blocknngp.process.distribution.variables import BlockNNGPRV, NoncenteredField
from pymc_blocknngp.process.graph.blockgraph import BlockGraph


class ModelField(NamedTuple):
    """One `BlockNNGP` of a model, with the inputs of its distribution.

    `data` holds the observed values in the response form, and `white` is the white noise in the non-centred form.
    Otherwise they are None.
    """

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


def fields_of(model: pm.Model) -> list[ModelField]:
    """Return all of a model's `BlockNNGP`s: first the random variables, and then the non-centred fields."""
    fields = []
    for variable in model.basic_RVs + model.deterministics:
        node = variable.owner
        if variable in model.deterministics and node.inputs[0].name is None:
            node = node.inputs[0].owner  # it is a view of a value that has no name, and so is no alias of a field
        if node is None or not isinstance(node.op, BlockNNGPRV | NoncenteredField):
            continue
        mu, parameters, nugget = node.inputs[2:]  # both Ops have these after two other inputs
        field = ModelField(
            variable=variable,
            graph=node.op.graph,
            covariance=node.op.covariance,
            mu=mu,
            parameters=parameters,
            nugget=nugget,
            data=model.rvs_to_values[variable] if variable in model.observed_RVs else None,
            white=node.inputs[1] if isinstance(node.op, NoncenteredField) else None,
        )
        fields.append(field)
    return fields


def _is_requested(candidate: ModelField, request: str | Tensor | None) -> bool:
    """Return whether a field has the requested name or variable. None requests any field."""
    if request is None:
        return True
    if isinstance(request, str):
        return request == candidate.name
    return request is candidate.variable


def find_field(model: pm.Model, field: str | Tensor | None) -> ModelField:
    """Return the field of this name or variable or, for None, the model's only one. A batch of fields is refused."""
    candidates = fields_of(model)
    if not candidates:
        raise ValueError("the model has no BlockNNGP variable")
    names = [candidate.name for candidate in candidates]
    if field is None and len(candidates) > 1:
        raise ValueError(f"the model has several fields, {names}; choose one with field=")
    for candidate in candidates:
        if _is_requested(candidate, field):
            if candidate.variable.ndim != 1:
                raise ValueError(f"'{candidate.name}' is a batch of fields; give each its own BlockNNGP")
            return candidate
    raise ValueError(f"'{field}' is not a BlockNNGP variable of this model, which has {names}")
