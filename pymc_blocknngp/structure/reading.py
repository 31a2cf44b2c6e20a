"""Taking a model apart into its field, linear coefficients, hyperparameters and likelihood."""

import math
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_blocknngp.arguments import first_rows
from pymc_blocknngp.bridge.compat import double_precision, interpreted
from pymc_blocknngp.bridge.symbolic import Tensor, as_real, depends, is_fixed, shape_of, shared, substitute, value_of
from pymc_blocknngp.distribution.fields import Field, fields_of, find_field
from pymc_blocknngp.graph.blockgraph import layout_of
from pymc_blocknngp.marginal.interface import Inputs
from pymc_blocknngp.marginal.latent import LatentMarginal
from pymc_blocknngp.marginal.likelihood import Likelihood, read_likelihood
from pymc_blocknngp.marginal.response import ResponseMarginal
from pymc_blocknngp.structure.affine import Linear, affine_variables, linear_parts
from pymc_blocknngp.structure.cloning import clone_model, without_predictions
from pymc_blocknngp.structure.predictor import entries_of_observations, find_predictor

USE_NUTS = "pm.sample can fit this model."


class Reading(NamedTuple):
    """A model as the engines see it.

    `hyper` is a new model of all that is not integrated out, and `inputs` are expressions of its variables,
    or arrays where they are fixed. `coefficients` has the shapes of the variables that make up β, and
    `observed` the names of those whose likelihood the `marginal` holds.
    """

    model: Any
    field: Field
    hyper: Any
    coefficients: dict[str, tuple[int, ...]]
    observed: list[str]
    inputs: list[Any]
    marginal: LatentMarginal | ResponseMarginal

    def moving(self) -> list[Tensor]:
        return [each for each in self.inputs if isinstance(each, pt.Variable)]

    def filled(self, moving: Any) -> Inputs:
        """The inputs, given the values of those that move."""
        values = (np.require(each, requirements="C") for each in moving)
        return Inputs.of([next(values) if isinstance(each, pt.Variable) else each for each in self.inputs])

    def moving_gradients(self, gradient: Inputs) -> list[np.ndarray | None]:
        pairs = zip(gradient.flat(), self.inputs, strict=True)
        return [value for value, each in pairs if isinstance(each, pt.Variable)]

    def split(self, beta: np.ndarray) -> dict[str, np.ndarray]:
        """Each coefficient variable's part of draws of β."""
        ends = np.cumsum([math.prod(shape) for shape in self.coefficients.values()], dtype=int)
        parts = zip(self.coefficients.items(), np.split(beta, ends, axis=-1), strict=False)
        return {name: part.reshape((*beta.shape[:-1], *shape)) for (name, shape), part in parts}


@double_precision()
def read_model(model: Any, *, backend: str = "builtin", field_name: str | None = None) -> Reading:
    """Read a model. With a `field_name`, only that field is integrated out, given all else."""
    snapshot = without_predictions(model)
    if field_name is None and len(names := [each.name for each in fields_of(snapshot)]) > 1:
        raise ValueError(f"the model has several fields, {names}, and only one can be integrated out. {USE_NUTS}")
    field = find_field(snapshot, field_name)
    data = {rv: snapshot.rvs_to_values[rv] for rv in snapshot.observed_RVs}
    free = [each for each in snapshot.free_RVs if each is not field.variable and each is not field.white]

    def conditioned(rv: Tensor, replacements: dict[Tensor, Tensor]) -> Tensor:
        return substitute([rv], {other: data[other] for other in data if other is not rv} | replacements)[0]

    if field.data is None:
        observed = _children(snapshot, field)
        w = pt.tensor("w", dtype="float64", shape=(len(field.graph.sites),))
        likelihoods = [conditioned(rv, {field.variable: field.mu + w}) for rv in observed]
        latents, predictors = [w], [find_predictor(rv, w) for rv in likelihoods]
    else:
        observed, likelihoods = [field.variable], []
        latents, predictors = [], [conditioned(field.mu, {}) - field.data]
    others = [each for each in snapshot.observed_RVs if each not in observed] + snapshot.potentials
    elsewhere = [*others, *(each for rv in free for each in rv.owner.inputs), field.parameters, field.nugget]
    coefficients = [] if field_name else _coefficients(snapshot, free, latents, predictors, likelihoods, elsewhere)
    parameters = [each for each in free if each not in coefficients]

    shapes = {each.name: shape_of(each) or () for each in coefficients}
    count = sum(map(math.prod, shapes.values()))
    columns, weights = _design(linear_parts(predictors, latents + coefficients), field, observed)
    zeros = {each: pt.zeros(shape_of(each), dtype=each.dtype) for each in latents + coefficients}
    offset = pt.concatenate([as_real(each).ravel() for each in substitute(predictors, zeros)])
    likelihood = None
    psi: list[Tensor] = []
    if latents:
        likelihood, psi = read_likelihood(likelihoods, [data[rv] for rv in observed], predictors, parameters)
    expanded = field.covariance.expand(field.parameters, layout_of(field.graph), shared)
    inputs = Inputs(expanded, field.nugget, *_priors(coefficients), offset, weights, psi).flat()
    inputs = substitute([pt.as_tensor_variable(each) for each in inputs], data)

    gone = {field.variable, field.white, *coefficients, *observed}
    kept = [each for each in snapshot.deterministics if gone.isdisjoint(ancestors([each]))]
    hyper, inputs = clone_model(snapshot, parameters + others + kept, inputs, given=observed)
    values = iter(interpreted([], [each for each in inputs if is_fixed(each)])())
    inputs = [np.require(next(values), requirements="C") if is_fixed(each) else each for each in inputs]
    marginal = (
        LatentMarginal(field, columns, count, likelihood, backend)
        if likelihood
        else ResponseMarginal(field, columns, count)
    )
    reading = Reading(
        model, find_field(model, field.name), hyper, shapes, [rv.name for rv in observed], inputs, marginal
    )
    _check_start(reading, likelihood)
    return reading


def _children(model: Any, field: Field) -> list[Tensor]:
    """The observed variables that depend on a latent field. Nothing else may."""
    free = [each for each in model.free_RVs if each is not field.variable and each is not field.white]
    source = field.variable if field.white is None else field.white
    for kind, variables in (("Potential", model.potentials), ("free variable", free)):
        for each in variables:
            if depends([each], source, model.observed_RVs):
                raise ValueError(
                    f"the {kind} '{each.name}' depends on the field '{field.name}', which can be integrated "
                    f"out only if observed variables alone do. {USE_NUTS}"
                )
    if model.rvs_to_transforms.get(field.variable) is not None:
        raise ValueError(f"the field '{field.name}' has a transform, so it is not Gaussian. {USE_NUTS}")
    observed = [rv for rv in model.observed_RVs if depends(rv.owner.inputs, field.variable, model.observed_RVs)]
    if not observed:
        raise ValueError(f"no observed variable depends on the field '{field.name}'. {USE_NUTS}")
    return observed


def _coefficients(
    model: Any, free: list[Tensor], latents: list[Tensor], predictors: list[Tensor], likelihoods: list[Tensor],
    elsewhere: list[Tensor],
) -> list[Tensor]:  # fmt: skip
    """The Normal and Flat variables in which the predictors are jointly affine, and that nothing else uses."""
    found: list[Tensor] = []
    plain, observed = [each for each in free if model.rvs_to_transforms[each] is None], model.observed_RVs
    candidates = [each for each in plain if isinstance(each.owner.op, pm.Normal | pm.Flat)]
    for each in sorted(candidates, key=lambda each: -math.prod(shape_of(each) or ())):
        users = [eta for eta in predictors if depends([eta], each, free)]
        bypassed = any(depends([rv], each, [eta, *free]) for rv, eta in zip(likelihoods, predictors, strict=False))
        used = any(
            depends(other.owner.inputs if other in observed else [other], each, free + observed) for other in elsewhere
        )
        if users and not bypassed and not used and set(users) <= set(affine_variables(users, [*latents, *found, each])):
            found.append(each)
    return [each for each in free if each in found]


def _priors(coefficients: list[Tensor]) -> tuple[Tensor, Tensor]:
    """β's prior mean and precision. The precision is NaN for an sd that is not positive."""
    means, precisions = [np.empty(0)], [np.empty(0)]
    for each in coefficients:
        mean, sd = each.owner.inputs[2:] if isinstance(each.owner.op, pm.Normal) else pt.constant([0.0, np.inf])
        sd = sd.astype("float64")
        means.append(pt.broadcast_to(mean.astype("float64"), shape_of(each)).ravel())
        precisions.append(pt.broadcast_to(pt.switch(sd > 0, sd**-2, np.nan), shape_of(each)).ravel())
    return pt.concatenate(means), pt.concatenate(precisions)


def coupled_error(field: Field, observed: list[str]) -> ValueError:
    return ValueError(
        f"an observation of {observed} depends on several entries of the field '{field.name}', which can be "
        f"integrated out only if each touches one. {USE_NUTS}"
    )


def _design(linear: Linear, field: Field, observed: list[Tensor]) -> tuple[np.ndarray, Tensor]:
    """A's columns and weights: in the latent form one site a row, and then in both the coefficients."""
    columns, weights = linear
    if fixed := is_fixed(weights):
        weights = value_of(weights)
        columns = np.where(weights == 0, -1, columns)
    n = len(field.graph.sites) if field.data is None else 0
    is_site, is_coefficient = (columns >= 0) & (columns < n), columns >= n
    # Each row's coefficients move to its first slots, so that a design of dummy variables becomes narrow.
    slots = np.argsort(~is_coefficient, axis=1, kind="stable")[:, : is_coefficient.sum(axis=1).max()]
    picked = np.arange(len(columns))[:, None], slots
    result = np.maximum(columns[picked] - n, 0), (weights * is_coefficient)[picked]
    if not n:
        return result
    sites = np.where(is_site, columns, 0).max(axis=1, keepdims=True)
    if (is_site & (columns != sites)).any():
        raise coupled_error(field, [rv.name for rv in observed])
    join = np.concatenate if fixed else pt.concatenate
    return np.hstack([sites, result[0]]), join([(weights * is_site).sum(axis=1, keepdims=True), result[1]], axis=1)


def _check_start(reading: Reading, likelihood: Likelihood | None) -> None:
    """Refuse missing covariates, and a likelihood in which an observation has several predictors."""
    fixed = Inputs.of(reading.inputs)
    for name, values in (("offset", fixed.offset), ("covariates", fixed.weights)):
        if isinstance(values, np.ndarray) and not np.isfinite(values).all():
            rows = first_rows(~np.isfinite(values.reshape(len(values), -1)).all(axis=1))
            raise ValueError(f"the predictor's {name} are missing or infinite in {rows}")
    if likelihood is None or likelihood.quadratic:
        return
    hyper, point = reading.hyper, reading.hyper.initial_point(random_seed=0)
    function = interpreted(hyper.value_vars, hyper.replace_rvs_by_values(reading.moving()))
    inputs = reading.filled(function(*(point[each.name] for each in hyper.value_vars)))
    eta = np.random.default_rng(0).uniform(0.1, 0.3, len(inputs.offset))
    with np.errstate(all="ignore"):
        if entries_of_observations(lambda at: likelihood.derivatives(at, inputs.psi).pointwise, eta) is None:
            raise coupled_error(reading.field, reading.observed)
