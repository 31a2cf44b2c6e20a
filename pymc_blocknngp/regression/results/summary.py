"""The table of a fit's parameters, and its description in words."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_blocknngp.process.distribution.fields import fields_of
from pymc_blocknngp.regression.families.catalogue import has_default_link
from pymc_blocknngp.regression.priors import RELATIVE
from pymc_blocknngp.regression.results.fitted import Fitted


def summarise(draws: pd.DataFrame, prob: float) -> pd.DataFrame:
    """Return the mean, sd and central interval of each column of draws, as a row."""
    lower = draws.quantile((1 - prob) / 2)
    upper = draws.quantile((1 + prob) / 2)
    return pd.DataFrame({"mean": draws.mean(), "sd": draws.std(), "lower": lower, "upper": upper})


def _shown_variables(fitted: Fitted) -> list[str]:
    """Return the names of the model's variables that the summary shows."""
    hidden = set()
    for field in fields_of(fitted.model):
        hidden |= {variable.name for variable in (field.variable, field.white) if variable is not None}
    dispersion = str(fitted.data.family.dispersion)
    in_place_of = {RELATIVE + dispersion: [dispersion]}
    for term in fitted.data.terms():
        hidden |= term.hidden_variables()
        in_place_of |= term.summary_names(fitted.specification)
    shown: list[str] = []
    for variable in fitted.model.free_RVs:
        if variable.name not in hidden:
            shown += in_place_of.get(variable.name, [variable.name])
    return shown


class Place(NamedTuple):
    """Where a row of the summary lies in the trace: its variable, and its position among that variable's entries."""

    variable: str
    entry: int


def parameter_places(fitted: Fitted) -> dict[str, Place]:
    """Return the summary's rows for the model's variables. A scalar has its own name, and an entry name[label]."""
    places = {}
    for name in _shown_variables(fitted):
        shape = fitted.idata.posterior[name].isel(chain=0, draw=0).shape
        if not shape:
            places[name] = Place(name, 0)
            continue
        dims = fitted.model.named_vars_to_dims.get(name) or []
        labels = fitted.model.coords[dims[0]] if len(dims) == 1 else None
        for entry, label in enumerate(labels or range(math.prod(shape))):
            places[f"{name}[{label}]"] = Place(name, entry)
    return places


def parameter_draws(fitted: Fitted) -> dict[str, np.ndarray]:
    """Return the draws behind each of those rows, over all chains."""
    places = parameter_places(fitted)
    by_variable = {}
    for variable in {place.variable for place in places.values()}:
        values = fitted.idata.posterior[variable].transpose("chain", "draw", ...).to_numpy()
        by_variable[variable] = values.reshape(values.shape[0] * values.shape[1], -1)
    return {name: by_variable[place.variable][:, place.entry] for name, place in places.items()}


def derived_draws(fitted: Fitted, parameters: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the draws behind the summary's other rows, which the terms derive from the parameters."""
    derived: dict[str, np.ndarray] = {}
    for term in fitted.data.terms():
        derived |= term.derived_quantities(parameters)
    return derived


def parameter_table(fitted: Fitted, prob: float) -> pd.DataFrame:
    """Return the answer of `Fit.summary`."""
    parameters = parameter_draws(fitted)
    return summarise(pd.DataFrame(parameters | derived_draws(fitted, parameters)), prob)


def description(fitted: Fitted, size: str) -> str:
    """Return a fit's repr, given its `size` in words."""
    specification = fitted.specification
    formulas = fitted.data.declaration.formulas
    form = "latent" if specification.latent else "response"
    family = fitted.data.family
    link = "" if has_default_link(family) else f", {family.link_name} link"
    lines = [
        f"Fit: {'; '.join([formulas.text, *formulas.others])}",
        f"  {size}, {family.name} family{link}, {form} form, by {specification.method}",
    ]
    for term in fitted.data.terms():
        line = term.description(specification)
        if line is not None:
            lines.append(f"  {line}")
    lines.append("Priors:")
    lines += [f"  {name} ~ {prior}" for name, prior in specification.priors.items()]
    lines.append("Posterior:")
    lines.append(parameter_table(fitted, 0.95).to_string(float_format="{:.4g}".format))
    return "\n".join(lines)
