"""Finding the observed variables that the unknowns reach, and each one's likelihood as a function of its predictor."""

from typing import NamedTuple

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
    shape_or_empty,
    substitute,
    with_constant_parameters,
)
from pymc_blocknngp.inference.marginal.likelihood import LikelihoodPart, ModelPart, NormalPart
from pymc_blocknngp.inference.structure.opening import Opened
from pymc_blocknngp.inference.structure.predictor import find_predictor, nonlinear_error, observation_count, size_of

# A constant with more entries than this counts as data: it becomes an input of the likelihood's graph.
_MOST_ENTRIES_OF_CONSTANT = 16


class Observation(NamedTuple):
    """An observed variable, and its opened `distribution`, which the unknowns reach through `predictor` alone."""

    variable: Tensor
    distribution: Tensor
    predictor: Tensor
    data: Tensor

    def is_normal(self) -> bool:
        """Return whether each datum is normal about its own entry of the predictor, with an sd that is free of it."""
        node = self.distribution.owner
        if not isinstance(node.op, pm.Normal):
            return False
        mean = node.inputs[2]
        sd = node.inputs[3]
        if mean is not self.predictor or shape_of(self.data) != shape_of(self.predictor):
            return False
        return self.predictor not in ancestors([sd])


def reached_observations(observed: list[Tensor], opened: Opened, fields: list[Tensor]) -> list[Observation]:
    """Return those of the `observed` variables that depend on the fields. Each must do so through one predictor."""
    observations = []
    for variable in observed:
        rv = opened.distribution(variable)
        if set(ancestors([rv])).isdisjoint(fields):
            continue
        predictor = find_predictor(rv, fields)
        if predictor is None:
            raise nonlinear_error(variable.name, rv, fields)
        observations.append(Observation(variable, distribution=rv, predictor=predictor, data=opened(variable)))
    return observations


class _PredictorOption(NamedTuple):
    """One choice of a predictor for an observed variable, and the number of coefficients that enter it."""

    observation: Observation
    n_coefficients: int


def side_observation(variable: Tensor, opened: Opened, candidates: list[Tensor], more_than: int) -> Observation | None:
    """Return an observed variable that no field reaches, with a predictor of coefficients alone; or None.

    The `candidates` are the variables with Gaussian priors. A predictor must hold `more_than` so many of their
    entries, and have an entry for each observation. Of several such predictors, a normal's mean is preferred, and
    then the one with the most coefficients.
    """
    rv = opened.distribution(variable)
    used = [candidate for candidate in candidates if depends([rv], candidate)]
    options = []
    for candidate in used:
        predictor = find_predictor(rv, [candidate])
        if predictor is None or size_of(predictor) != observation_count(rv):
            continue
        n_coefficients = sum(size_of(coefficient) for coefficient in used if depends([predictor], coefficient))
        if n_coefficients > more_than:
            observation = Observation(variable, distribution=rv, predictor=predictor, data=opened(variable))
            options.append(_PredictorOption(observation, n_coefficients))
    if not options:
        return None
    best = max(options, key=lambda option: (option.observation.is_normal(), option.n_coefficients))
    return best.observation


def read_likelihood(
    observation: Observation, hyperparameters: set[Tensor]
) -> tuple[LikelihoodPart, tuple[Tensor, ...]]:
    """Return the log-likelihood as a function of the predictor η and of further inputs ψ, and the expressions for ψ.

    ψ is all that the likelihood needs and that does not depend on η. For a normal it is the data and the sds.
    """
    size = size_of(observation.predictor)
    if observation.is_normal():
        sd = pt.broadcast_to(observation.distribution.owner.inputs[3], shape_or_empty(observation.predictor))
        return NormalPart(size), (as_real(observation.data).ravel(), as_real(sd).ravel())

    eta = pt.dvector("eta")
    terms = _log_likelihood_terms(observation, eta)

    # Placeholders hide the data for a while, so that what is computed from the data alone counts as part of ψ.
    data_placeholders = {constant: _placeholder(constant) for constant in _large_constants(terms)}
    (terms,) = substitute([terms], data_placeholders)
    further_inputs = frontier([terms], sources=[eta])
    psi = [_placeholder(expression) for expression in further_inputs]
    (terms,) = substitute([terms], dict(zip(further_inputs, psi, strict=True)))

    is_moving = [_moves_with(expression, hyperparameters) for expression in further_inputs]
    restored_data = {placeholder: constant for constant, placeholder in data_placeholders.items()}
    psi_expressions = substitute(further_inputs, restored_data)
    return ModelPart(size=size, eta=eta, psi=psi, moving=is_moving, terms=terms), tuple(psi_expressions)


def _log_likelihood_terms(observation: Observation, eta: Tensor) -> Tensor:
    """Return the vector of pointwise log-likelihoods, with the flat vector `eta` in place of the predictor."""
    shape = shape_or_empty(observation.predictor)
    if len(shape) != 1 or shape[0] <= 1:  # a single entry is reshaped too, so that it can be broadcast
        eta = eta.reshape(shape)
    replacement = eta.astype(observation.predictor.dtype)
    (distribution,) = substitute([observation.distribution], {observation.predictor: replacement})
    distribution = with_constant_parameters(distribution)
    return stabilised(pm.logp(distribution, observation.data).ravel())


def _large_constants(expression: Tensor) -> list[Tensor]:
    """Return the constants in an expression that are large enough to count as data."""
    constants = [variable for variable in ancestors([expression]) if isinstance(variable, Constant)]
    return [constant for constant in constants if np.size(constant.data) > _MOST_ENTRIES_OF_CONSTANT]


def _placeholder(variable: Tensor) -> Tensor:
    """Return an input like the variable, but of any length, so that one cached compilation serves other data too."""
    if not isinstance(variable.type, pt.TensorType):
        return variable.type()
    shape = [1 if length == 1 else None for length in variable.type.shape]
    return pt.tensor(dtype=variable.dtype, shape=shape)


def _moves_with(expression: Tensor, hyperparameters: set[Tensor]) -> bool:
    """Return whether an expression is real and depends on the hyperparameters, so that it needs a gradient."""
    return expression.dtype.startswith("float") and not hyperparameters.isdisjoint(ancestors([expression]))
