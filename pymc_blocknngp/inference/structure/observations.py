"""Which observed variables the unknowns reach, and each one's likelihood as a function of its predictor."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from pymc_blocknngp.adapters.bridge.compat import stabilised
from pymc_blocknngp.adapters.bridge.symbolic import (
    Tensor,
    as_real,
    depends,
    frontier,
    shape_of,
    substitute,
    with_constant_parameters,
)
from pymc_blocknngp.inference.marginal.likelihood import LikelihoodPart, ModelPart, NormalPart
from pymc_blocknngp.inference.structure.opening import Opened
from pymc_blocknngp.inference.structure.predictor import find_predictor, nonlinear_error, observation_count, size_of


class Observation(NamedTuple):
    """An observed variable, and its opened `distribution`, which the unknowns reach through `predictor` alone."""

    variable: Tensor
    distribution: Tensor
    predictor: Tensor
    data: Tensor

    def is_normal(self) -> bool:
        node, eta = self.distribution.owner, self.predictor
        if not isinstance(node.op, pm.Normal) or node.inputs[2] is not eta:
            return False
        return shape_of(self.data) == shape_of(eta) and eta not in ancestors([node.inputs[3]])


def reached_observations(observed: list[Tensor], opened: Opened, fields: list[Tensor]) -> list[Observation]:
    """Those of the `observed` variables that depend on the fields."""
    found = []
    for variable in observed:
        if not set(ancestors([rv := opened.distribution(variable)])).isdisjoint(fields):
            if (predictor := find_predictor(rv, fields)) is None:
                raise nonlinear_error(variable.name, rv, fields)
            found.append(Observation(variable, rv, predictor, opened(variable)))
    return found


def side_observation(variable: Tensor, opened: Opened, candidates: list[Tensor], least: int) -> Observation | None:
    """An observed variable that no field reaches, if a predictor of more than `least` coefficients does."""
    rv, found = opened.distribution(variable), []
    used = [each for each in candidates if depends([rv], each)]
    for each in used:
        if (gate := find_predictor(rv, [each])) is not None and size_of(gate) == observation_count(rv):
            count = sum(size_of(other) for other in used if depends([gate], other))
            found.append((count, Observation(variable, rv, gate, opened(variable))))
    found = [(count, each) for count, each in found if count > least]
    return max(found, key=lambda pair: (pair[1].is_normal(), pair[0]))[1] if found else None


def _placeholder(variable: Tensor) -> Tensor:
    """An input of any length, so that one cached compilation serves other data too."""
    if not isinstance(variable.type, pt.TensorType):
        return variable.type()
    return pt.tensor(dtype=variable.dtype, shape=[1 if size == 1 else None for size in variable.type.shape])


def read_likelihood(observation: Observation, hyperparameters: set[Any]) -> tuple[LikelihoodPart, tuple[Tensor, ...]]:
    """The likelihood, and its further inputs ψ: all that it needs and that does not depend on the predictor."""
    _, rv, predictor, data = observation
    shape, size = shape_of(predictor) or (), size_of(predictor)
    if observation.is_normal():
        return NormalPart(size), (as_real(data).ravel(), as_real(pt.broadcast_to(rv.owner.inputs[3], shape)).ravel())

    eta = pt.dvector("eta")
    own = (eta if len(shape) == 1 and size > 1 else eta.reshape(shape)).astype(predictor.dtype)
    distribution = with_constant_parameters(substitute([rv], {predictor: own})[0])
    terms = stabilised(pm.logp(distribution, data).ravel())
    arrays = [each for each in ancestors([terms]) if isinstance(each, Constant) and np.size(each.data) > 16]
    holders = {each: _placeholder(each) for each in arrays}
    (terms,) = substitute([terms], holders)
    further = frontier([terms], [eta])
    psi = [_placeholder(each) for each in further]
    (terms,) = substitute([terms], dict(zip(further, psi, strict=True)))
    moving = [each.dtype.startswith("float") and not hyperparameters.isdisjoint(ancestors([each])) for each in further]
    originals = substitute(further, {new: old for old, new in holders.items()})
    return ModelPart(size, eta, psi, moving, terms), tuple(originals)
