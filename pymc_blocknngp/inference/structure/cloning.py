"""Copying the part of a model that inference needs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.shape import Shape, Shape_i

from pymc_blocknngp.adapters.bridge.compat import observe
from pymc_blocknngp.adapters.bridge.interpreter import interpreted
from pymc_blocknngp.adapters.bridge.symbolic import Tensor, depends, is_fixed, shape_of, substitute, value_of
from pymc_blocknngp.process.distribution.fields import fields_of


def frozen_shapes(outputs: list[Tensor]) -> dict[Tensor, Tensor]:
    """A constant for each shape that the outputs use, and that is known."""
    frozen = {}
    for variable in ancestors(outputs):
        op = variable.owner.op if variable.owner else None
        if isinstance(op, Shape | Shape_i) and (shape := shape_of(variable.owner.inputs[0])) is not None:
            frozen[variable] = pt.constant(shape if isinstance(op, Shape) else shape[op.i], dtype="int64")
    return frozen


def clone_model(
    model: Any, keep: list[Tensor], extra: Sequence[Tensor] = (), given: Sequence[Tensor] = ()
) -> tuple[Any, list[Tensor]]:
    """A new model of the variables in `keep`, and copies of `extra` expressions that refer to it.

    The `given` observed variables are replaced by their data.

    Data and shapes become constants, so the copy is a snapshot, and a variable's shape no longer looks like
    a use of its value. PyMC's own `fgraph_from_model` refuses any model with an `initval`.
    """
    initial = {rv: value for rv, value in model.rvs_to_initial_values.items() if isinstance(value, pt.Variable)}
    outputs = [*keep, *(value for rv, value in initial.items() if rv in keep), *extra]
    frozen = {rv: model.rvs_to_values[rv] for rv in given} | frozen_shapes(outputs)
    for variable in ancestors(outputs):
        if isinstance(variable, SharedVariable) and isinstance(variable.type, pt.TensorType) and variable.name:
            frozen[variable] = pt.constant(variable.get_value(), dtype=variable.dtype)
    copies = dict(zip(outputs, substitute(outputs, frozen, copy_all=True), strict=True))

    new = pm.Model(model=None, check_bounds=model.check_bounds)
    for dim, length in model.dim_lengths.items():
        new.add_coord(dim, model.coords.get(dim), length=int(value_of(length)))
    for variable in keep:
        copy, name, dims = copies[variable], variable.name, model.named_vars_to_dims.get(variable.name)
        if variable in model.observed_RVs:
            observe(new, copy, name, value_of(model.rvs_to_values[variable]), dims)
        elif variable in model.free_RVs:
            initval = copies[initial[variable]] if variable in initial else model.rvs_to_initial_values[variable]
            transform = model.rvs_to_transforms[variable]
            new.register_rv(copy, name, dims=dims, default_transform=transform, initval=initval)
        else:
            copy.name = name
            (new.potentials if variable in model.potentials else new.deterministics).append(copy)
            new.add_named_variable(copy, dims)
    return new, [copies[each] for each in extra]


def initial_point(model: Any) -> dict[str, np.ndarray]:
    """What `model.initial_point` gives, without compiling."""
    values = make_initial_point_expression(
        free_rvs=model.free_RVs, rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values, return_transformed=True,
    )  # fmt: skip
    values = interpreted([], substitute(values, frozen_shapes(values)), seed=0)()
    return {model.rvs_to_values[rv].name: np.array(each) for rv, each in zip(model.free_RVs, values, strict=True)}


def predictive_variables(model: Any) -> list[Tensor]:
    """Free variables that come after the field and on which no data depend. Inference leaves them out."""
    fields = [field.variable for field in fields_of(model)]
    needed = set(ancestors([*model.observed_RVs, *model.potentials]))
    after = [each for each in model.free_RVs if each not in needed and each not in fields]
    sources = [*fields, *(each for each in after if getattr(each.tag, "for_prediction", False))]
    return [each for each in after if any(depends([each], source) for source in sources)]


def without_predictions(model: Any) -> Any:
    """A snapshot of a model without its predictive variables."""
    left_out = set(predictive_variables(model))
    variables = [*model.basic_RVs, *model.potentials, *model.deterministics]
    if random := [each.name for each in model.observed_RVs if not is_fixed(model.rvs_to_values[each])]:
        raise ValueError(f"the data of {random} are random, as in a minibatch; the engines need all the data")
    return clone_model(model, [each for each in variables if left_out.isdisjoint(ancestors([each]))])[0]
