"""Finding the observed variables that the unknowns reach, and each one's likelihood as a function of predictors."""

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
from pymc_blocknngp.inference.marginal.likelihood import LikelihoodPart, ModelPart, NormalPart, PairedPart
from pymc_blocknngp.inference.structure.opening import Opened
from pymc_blocknngp.inference.structure.predictor import (
    find_predictor,
    find_predictors,
    marked_pair,
    nonlinear_error,
    observation_count,
    size_of,
)

# A constant with more entries than this counts as data: it becomes an input of the likelihood's graph.
_MOST_ENTRIES_OF_CONSTANT = 16


class Observation(NamedTuple):
    """An observed variable, and its opened `distribution`, which the unknowns reach through one or two `predictors`."""

    variable: Tensor
    distribution: Tensor
    predictors: list[Tensor]
    data: Tensor

    def rows(self) -> list[Tensor]:
        """Return the expressions whose entries make up its part of η. A pair of predictors is followed by its sum."""
        if len(self.predictors) == 1:
            return self.predictors
        first, second = self.predictors
        return [first, second, as_real(first).ravel() + as_real(second).ravel()]

    def is_normal(self) -> bool:
        """Return whether each datum is normal about its own entry of the predictor, with an sd that is free of it."""
        node = self.distribution.owner
        if not isinstance(node.op, pm.Normal) or len(self.predictors) > 1:
            return False
        (predictor,) = self.predictors
        mean = node.inputs[2]
        sd = node.inputs[3]
        if mean is not predictor or shape_of(self.data) != shape_of(predictor):
            return False
        return predictor not in ancestors([sd])


def reached_observations(observed: list[Tensor], opened: Opened, fields: list[Tensor]) -> list[Observation]:
    """Return those of the `observed` variables that depend on the fields. Each must do so through predictors."""
    observations = []
    for variable in observed:
        rv = opened.distribution(variable)
        if set(ancestors([rv])).isdisjoint(fields):
            continue
        predictors = find_predictors(rv, fields)
        if not predictors:
            raise nonlinear_error(variable.name, rv, fields)
        observations.append(Observation(variable, distribution=rv, predictors=predictors, data=opened(variable)))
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
        predictors = marked_pair(rv) or [find_predictor(rv, [candidate])]
        if predictors[0] is None or size_of(predictors[0]) != observation_count(rv):
            continue
        n_coefficients = sum(size_of(coefficient) for coefficient in used if depends(predictors, coefficient))
        if n_coefficients > more_than:
            observation = Observation(variable, distribution=rv, predictors=predictors, data=opened(variable))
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
    size = sum(size_of(expression) for expression in observation.rows())
    if observation.is_normal():
        sd = pt.broadcast_to(observation.distribution.owner.inputs[3], shape_or_empty(observation.predictors[0]))
        return NormalPart(size), (as_real(observation.data).ravel(), as_real(sd).ravel())

    etas = [pt.dvector("eta") for _ in observation.predictors]
    terms = _log_likelihood_terms(observation, etas)

    # Placeholders hide the data for a while, so that what is computed from the data alone counts as part of ψ.
    data_placeholders = {constant: _placeholder(constant) for constant in _large_constants(terms)}
    (terms,) = substitute([terms], data_placeholders)
    further_inputs = frontier([terms], sources=etas)
    psi = [_placeholder(expression) for expression in further_inputs]
    (terms,) = substitute([terms], dict(zip(further_inputs, psi, strict=True)))

    is_moving = [_moves_with(expression, hyperparameters) for expression in further_inputs]
    restored_data = {placeholder: constant for constant, placeholder in data_placeholders.items()}
    psi_expressions = substitute(further_inputs, restored_data)
    kind = ModelPart if len(etas) == 1 else PairedPart
    return kind(size=size, etas=etas, psi=psi, moving=is_moving, terms=terms), tuple(psi_expressions)


def _log_likelihood_terms(observation: Observation, etas: list[Tensor]) -> Tensor:
    """Return the vector of pointwise log-likelihoods, with the flat vectors `etas` in place of the predictors."""
    replacements = {}
    for predictor, eta in zip(observation.predictors, etas, strict=True):
        shape = shape_or_empty(predictor)
        if len(shape) != 1 or shape[0] <= 1:  # a single entry is reshaped too, so that it can be broadcast
            eta = eta.reshape(shape)
        replacements[predictor] = eta.astype(predictor.dtype)
    (distribution,) = substitute([observation.distribution], replacements)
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
