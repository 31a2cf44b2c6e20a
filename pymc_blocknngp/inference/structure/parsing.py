"""Parsing a model: taking it apart, and checking that the engines can fit the result."""

from collections.abc import Collection

import pymc as pm

from pymc_blocknngp.adapters.bridge.compat import double_precision
from pymc_blocknngp.adapters.bridge.interpreter import interpreted
from pymc_blocknngp.inference.structure.cloning import initial_point
from pymc_blocknngp.inference.structure.limits import check_likelihoods, check_structure
from pymc_blocknngp.inference.structure.model_parts import ModelParts
from pymc_blocknngp.inference.structure.parsed_model import ParsedModel
from pymc_blocknngp.inference.structure.refusals import check_variables
from pymc_blocknngp.inference.structure.verification import TrialPoint, check_against_pymc, random_points_near
from pymc_blocknngp.process.distribution.fields import fields_of, find_field


@double_precision()
def parse_model(model: pm.Model, *, only: Collection[str] | None = None, laplace: bool = True) -> ParsedModel:
    """Parse a PyMC model as a latent Gaussian model, or raise a ValueError that says why it is not one.

    With `only`, just the variables of those names are integrated out, given the others. Without `laplace`, a
    likelihood that no field reaches is integrated only if that is exact.
    """
    check_variables(model)
    parts = ModelParts(model, only)
    observations = parts.observations(laplace)
    coefficients = parts.coefficients(observations)
    structure, opened_inputs = parts.structure(observations, coefficients)
    hyper, inputs = parts.hyperparameter_model(observations, coefficients, opened_inputs)
    parsed_model = ParsedModel(
        model=model,
        fields=[find_field(model, field.name) for field in parts.latent],
        responses=[find_field(model, field.name) for field in parts.responses],
        coefficients={coefficient.name: coefficient.type.shape for coefficient in coefficients},
        observed=[observation.variable.name for observation in observations],
        hyper=hyper,
        structure=structure,
        inputs=inputs,
        observations=observations,
    )

    check_structure(parsed_model)
    start, *random_points = _trial_points(parsed_model)
    check_likelihoods(parsed_model, start.inputs)
    check_against_pymc(parts.original_terms(observations, coefficients), structure, random_points)
    return parsed_model


def _trial_points(parsed_model: ParsedModel) -> list[TrialPoint]:
    """Return the hyperparameters and the inputs at the initial point, and then at some random points near it.

    The inputs' covariances are left out, as they can be costly.
    """
    hyper = parsed_model.hyper
    without_covariances = parsed_model._replace(inputs=parsed_model.inputs._replace(covariances=()))
    unobserved_fields = [field.variable for field in fields_of(hyper) if field.data is None]
    variables = list(dict.fromkeys([*hyper.free_RVs, *unobserved_fields]))
    outputs = hyper.replace_rvs_by_values([*variables, *without_covariances.moving()])
    evaluate = interpreted(hyper.value_vars, outputs)

    start = initial_point(hyper)
    trial_points = []
    for point in (start, *random_points_near(start)):
        values = evaluate(*(point[value_variable.name] for value_variable in hyper.value_vars))
        hyperparameters = {variable.name: value for variable, value in zip(variables, values, strict=False)}
        inputs = without_covariances.filled(values[len(variables) :])
        trial_points.append(TrialPoint(hyperparameters, inputs))
    return trial_points
