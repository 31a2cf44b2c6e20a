"""Copying the part of a model that inference needs."""

from collections.abc import Sequence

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
    """Return a constant to replace each shape that the outputs use, where that shape is known."""
    constants = {}
    for variable in ancestors(outputs):
        node = variable.owner
        if node is None or not isinstance(node.op, Shape | Shape_i):
            continue
        shape = shape_of(node.inputs[0])
        if shape is None:
            continue
        if isinstance(node.op, Shape):
            constants[variable] = pt.constant(shape, dtype="int64")
        else:
            constants[variable] = pt.constant(shape[node.op.i], dtype="int64")
    return constants


def _frozen_data(outputs: list[Tensor]) -> dict[Tensor, Tensor]:
    """Return a constant to replace each named shared tensor, such as a `pm.Data`, that the outputs use."""
    constants = {}
    for variable in ancestors(outputs):
        if isinstance(variable, SharedVariable) and isinstance(variable.type, pt.TensorType) and variable.name:
            constants[variable] = pt.constant(variable.get_value(), dtype=variable.dtype)
    return constants


def clone_model(
    model: pm.Model, keep: list[Tensor], extra: Sequence[Tensor] = (), given: Sequence[Tensor] = ()
) -> tuple[pm.Model, list[Tensor]]:
    """Return a new model of the variables in `keep`, and copies of the `extra` expressions that refer to it.

    The `given` observed variables are replaced by their data.

    Data and shapes become constants, so the copy is a snapshot, and a variable's shape no longer looks like
    a use of its value. PyMC's own `fgraph_from_model` refuses any model with an `initval`.
    """
    symbolic_initvals = [
        initval
        for rv, initval in model.rvs_to_initial_values.items()
        if isinstance(initval, pt.Variable) and rv in keep
    ]
    originals = [*keep, *symbolic_initvals, *extra]
    constants = {rv: model.rvs_to_values[rv] for rv in given}
    constants.update(frozen_shapes(originals))
    constants.update(_frozen_data(originals))
    copies = dict(zip(originals, substitute(originals, constants, copy_all=True), strict=True))

    clone = pm.Model(model=None, check_bounds=model.check_bounds)
    for dim, length in model.dim_lengths.items():
        clone.add_coord(dim, model.coords.get(dim), length=int(value_of(length)))
    for variable in keep:
        _register_copy(variable, copies, model=model, clone=clone)
    return clone, [copies[expression] for expression in extra]


def _register_copy(variable: Tensor, copies: dict[Tensor, Tensor], model: pm.Model, clone: pm.Model) -> None:
    """Give a variable's copy the same name, dimensions and role in the `clone` as the variable has in the `model`."""
    copy = copies[variable]
    name = variable.name
    dims = model.named_vars_to_dims.get(name)
    if variable in model.observed_RVs:
        observe(clone, copy, name, data=value_of(model.rvs_to_values[variable]), dims=dims)
    elif variable in model.free_RVs:
        initval = model.rvs_to_initial_values[variable]
        if isinstance(initval, pt.Variable):
            initval = copies[initval]
        transform = model.rvs_to_transforms[variable]
        clone.register_rv(copy, name, dims=dims, default_transform=transform, initval=initval)
    else:
        copy.name = name
        if variable in model.potentials:
            clone.potentials.append(copy)
        else:
            clone.deterministics.append(copy)
        clone.add_named_variable(copy, dims)


def initial_point(model: pm.Model) -> dict[str, np.ndarray]:
    """Return what `model.initial_point` gives, without compiling."""
    expressions = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=True,
    )
    expressions = substitute(expressions, frozen_shapes(expressions))
    values = interpreted([], expressions, seed=0)()
    return {model.rvs_to_values[rv].name: np.array(value) for rv, value in zip(model.free_RVs, values, strict=True)}


def predictive_variables(model: pm.Model) -> list[Tensor]:
    """Return the free variables that serve only for prediction, which inference leaves out.

    No data depend on such a variable. It either depends on a field, or is or depends on a variable that is tagged
    `for_prediction`.
    """
    fields = [field.variable for field in fields_of(model)]
    needed_by_data = set(ancestors([*model.observed_RVs, *model.potentials]))
    candidates = [rv for rv in model.free_RVs if rv not in needed_by_data and rv not in fields]
    tagged = [rv for rv in candidates if getattr(rv.tag, "for_prediction", False)]
    sources = fields + tagged
    return [rv for rv in candidates if any(depends([rv], source) for source in sources)]


def without_predictions(model: pm.Model) -> pm.Model:
    """Return a snapshot of a model without its predictive variables, or anything that is computed from them."""
    predictive = set(predictive_variables(model))
    with_random_data = [rv.name for rv in model.observed_RVs if not is_fixed(model.rvs_to_values[rv])]
    if with_random_data:
        raise ValueError(f"the data of {with_random_data} are random, as in a minibatch; the engines need all the data")
    variables = [*model.basic_RVs, *model.potentials, *model.deterministics]
    kept = [variable for variable in variables if predictive.isdisjoint(ancestors([variable]))]
    snapshot, _ = clone_model(model, keep=kept)
    return snapshot
