"""The table of a fit's parameters, and its description in words."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from pytensor.graph.traversal import ancestors

from pymc_blocknngp.process.distribution.fields import fields_of
from pymc_blocknngp.regression.families.catalogue import has_default_link
from pymc_blocknngp.regression.priors import RELATIVE, owning_prefix
from pymc_blocknngp.regression.results.fitted import Fitted
from pymc_blocknngp.regression.terms.term import Term, distinct_terms

Naming = Callable[[str], str]  # from the model's name for a parameter to the one that the user sees


def summarise(draws: pd.DataFrame, prob: float) -> pd.DataFrame:
    """Return the mean, sd and central interval of each column of draws, as a row."""
    lower = draws.quantile((1 - prob) / 2)
    upper = draws.quantile((1 + prob) / 2)
    return pd.DataFrame({"mean": draws.mean(), "sd": draws.std(), "lower": lower, "upper": upper})


def _shown_variables(responses: Sequence[Fitted]) -> list[str]:
    """Return the names of the model's variables that the summary of these responses shows."""
    model = responses[0].model
    hidden = set()
    for field in fields_of(model):
        hidden |= {variable.name for variable in (field.variable, field.white) if variable is not None}
    in_place_of: dict[str, list[str]] = {}
    observed = []
    for fitted in responses:
        dispersion = f"{fitted.data.prefix}{fitted.data.family.dispersion}"
        in_place_of[RELATIVE + dispersion] = [dispersion]
        observed += [model[outcome.variable] for outcome in fitted.data.outcomes()]
        for term in fitted.data.terms():
            hidden |= term.hidden_variables()
            for name, substitutes in term.summary_names(fitted.specification).items():
                in_place_of[name] = list(dict.fromkeys(in_place_of.get(name, []) + substitutes))
    used = set(ancestors(observed))
    shown: list[str] = []
    for variable in model.free_RVs:
        is_relevant = variable in used or responses[0].study is None
        if is_relevant and variable.name not in hidden:
            shown += in_place_of.get(variable.name, [variable.name])
    return shown


class Place(NamedTuple):
    """Where a row of the summary lies in the trace: its variable, and its position among that variable's entries."""

    variable: str
    entry: int


def parameter_places(responses: Sequence[Fitted]) -> dict[str, Place]:
    """Return the summary's rows for the model's variables. A scalar has its own name, and an entry name[label]."""
    fitted = responses[0]
    places = {}
    for name in _shown_variables(responses):
        shape = fitted.idata.posterior[name].isel(chain=0, draw=0).shape
        if not shape:
            places[name] = Place(name, 0)
            continue
        dims = fitted.model.named_vars_to_dims.get(name) or []
        labels = fitted.model.coords[dims[0]] if len(dims) == 1 else None
        for entry, label in enumerate(labels or range(math.prod(shape))):
            places[f"{name}[{label}]"] = Place(name, entry)
    return places


def parameter_draws(responses: Sequence[Fitted]) -> dict[str, np.ndarray]:
    """Return the draws behind each of those rows, over all chains."""
    places = parameter_places(responses)
    by_variable = {}
    for variable in {place.variable for place in places.values()}:
        values = responses[0].idata.posterior[variable].transpose("chain", "draw", ...).to_numpy()
        by_variable[variable] = values.reshape(values.shape[0] * values.shape[1], -1)
    return {name: by_variable[place.variable][:, place.entry] for name, place in places.items()}


def terms_of(responses: Sequence[Fitted]) -> list[Term]:
    """Return the responses' terms, each once."""
    return distinct_terms(term for fitted in responses for term in fitted.data.terms())


def family_draws(responses: Sequence[Fitted], parameters: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the draws that the families derive from the parameters."""
    derived: dict[str, np.ndarray] = {}
    for fitted in responses:
        prefix = fitted.data.prefix
        own = {name.removeprefix(prefix): draws for name, draws in parameters.items() if name.startswith(prefix)}
        derived |= {prefix + name: draws for name, draws in fitted.data.family.derived_quantities(own).items()}
    return derived


def derived_draws(responses: Sequence[Fitted], parameters: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the draws behind the summary's other rows, which the families and terms derive from the parameters."""
    derived = family_draws(responses, parameters)
    for term in terms_of(responses):
        derived |= term.derived_quantities(parameters)
    return derived


def parameter_table(responses: Sequence[Fitted], naming: Naming, prob: float) -> pd.DataFrame:
    """Return the answer of `Fit.summary`."""
    parameters = parameter_draws(responses)
    return summarise(pd.DataFrame(parameters | derived_draws(responses, parameters)), prob).rename(index=naming)


def _heading(fitted: Fitted, size: str) -> list[str]:
    """Return two lines: one response's formulas, and how it was fitted."""
    specification = fitted.specification
    formulas = fitted.data.declaration.formulas
    family = fitted.data.family
    name = f" of {fitted.data.prefix.removesuffix('_')}" if fitted.data.prefix else ""
    form = "latent" if specification.latent else "response"
    link = "" if has_default_link(family) else f", {family.link_name} link"
    return [
        f"Fit{name}: {'; '.join([formulas.text, *formulas.others])}",
        f"  {size}, {family.name} family{link}, {form} form, by {specification.method}",
    ]


def description(responses: Sequence[Fitted], sizes: Sequence[str], naming: Naming) -> str:
    """Return a fit's repr, given each response's size in words."""
    first = responses[0]
    specification = first.specification
    terms = terms_of(responses)
    lines = [line for fitted, size in zip(responses, sizes, strict=True) for line in _heading(fitted, size)]
    if first.data.shared is not None:
        lines.append(f"  shared: {first.data.shared.text}")
    for term in terms:
        line = term.description(specification)
        if line is not None:
            lines.append(f"  {line}")
    lines.append("Priors:")
    prefixes = first.whole.prefixes()
    shown_prefixes = {term.parameter_prefix for term in terms} | {fitted.data.prefix for fitted in responses}
    for name, prior in specification.priors.items():
        if owning_prefix(name, prefixes) in shown_prefixes:
            lines.append(f"  {name} ~ {prior}")
    lines.append("Posterior:")
    lines.append(parameter_table(responses, naming, 0.95).to_string(float_format="{:.4g}".format))
    return "\n".join(lines)
