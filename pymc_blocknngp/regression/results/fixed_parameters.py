"""Putting a user's values in place of some of a fit's draws, by the names that the summary gives them."""

import numbers
from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_blocknngp.adapters.bridge.symbolic import value_of
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.regression.priors import RELATIVE
from pymc_blocknngp.regression.results.fitted import Fitted
from pymc_blocknngp.regression.results.summary import (
    Naming,
    derived_draws,
    family_draws,
    parameter_draws,
    parameter_places,
    terms_of,
)

_MAY_BE_ZERO = ("variance", "_sd", "nugget")  # the endings of the names of those that switch a term off at zero


def with_fixed_parameters(
    responses: Sequence[Fitted], naming: Naming, draws: Draws, parameters: object, rng: np.random.Generator
) -> tuple[Draws, set[str]]:
    """Return the draws with the given `parameters` in them, and the names of the model's variables that changed."""
    if parameters is None:
        return draws, set()
    rows = parameter_draws(responses)
    model_names = {naming(name): name for name in (*rows, *derived_draws(responses, rows))}
    given = {model_names[name]: value for name, value in _checked(parameters, list(model_names)).items()}
    of_families = sorted(given.keys() & family_draws(responses, rows).keys())
    if of_families:
        raise ValueError(
            f"parameters= cannot set {of_families}; set the intercept and the gaps, from which they follow"
        )
    places = parameter_places(responses)
    changed = {name: np.full(draws.count, value) for name, value in given.items() if name in places}
    for term in terms_of(responses):
        implied = term.implied_parameters(given, rows | changed, responses[0].specification)
        twice = sorted(implied.keys() & changed.keys())
        if twice:
            raise ValueError(f"parameters= sets {twice} twice: by that name, and by one that follows from it")
        changed |= implied

    values = dict(draws.values)
    variables = {places[name].variable for name in changed}
    for variable in variables:
        values[variable] = np.array(values[variable], float, order="C")
    for name, column in changed.items():
        variable, entry = places[name]
        values[variable].reshape(draws.count, -1)[:, entry] = column
    for variable in variables:
        _check_range(draws.model, variable, values[variable])

    # Without the unit-free dispersion that was sampled, the model reads the one that the summary shows.
    for fitted in responses:
        values.pop(f"{RELATIVE}{fitted.data.prefix}{fitted.data.family.dispersion}", None)
    changed_draws = Draws(draws.model, values, draws.shape, draws.backend)
    for term in terms_of(responses):
        term.redraw_effects(changed_draws, variables, rng)
    return changed_draws, variables


def _checked(parameters: object, names: list[str]) -> dict[str, float]:
    """Return the user's parameters, which must be finite numbers under some of these names."""
    if not isinstance(parameters, Mapping):
        raise TypeError(f'parameters must be a dict such as {{"{names[-1]}": 2.0}}; got {type(parameters).__name__}')
    unknown = [name for name in parameters if name not in names]
    if unknown:
        raise ValueError(f"parameters has {unknown}, but the names in this fit's summary are {names}")
    for name, value in parameters.items():
        if not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
            raise ValueError(f"parameters['{name}'] must be one finite number; got {value!r:.80}")
    return {name: float(value) for name, value in parameters.items()}


@np.errstate(all="ignore")
def _check_range(model: pm.Model, name: str, values: np.ndarray) -> None:
    """Refuse draws that lie outside the range on which a variable is sampled. Those that are derived are positive."""
    variable = model[name]
    if name.endswith(_MAY_BE_ZERO):
        is_inside = np.isfinite(values) & (values >= 0)
    elif variable not in model.free_RVs:
        is_inside = values > 0
    elif model.rvs_to_transforms[variable] is None:
        is_inside = np.isfinite(values)
    else:
        unconstrained = model.rvs_to_transforms[variable].forward(pt.constant(values), *variable.owner.inputs)
        is_inside = np.isfinite(value_of(unconstrained))
    if not is_inside.all():
        raise ValueError(f"parameters= makes '{name}' {values[~is_inside][0]:g}, which is outside its range")
