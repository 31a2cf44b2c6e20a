"""The table of a fit's parameters, and its description in words."""

import numpy as np
import pandas as pd

from pymc_blocknngp.process.distribution.fields import fields_of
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


def _scalar_draws(fitted: Fitted, name: str) -> dict[str, np.ndarray]:
    """Return a variable's draws over all chains: under its name, or for each entry under name[label]."""
    values = fitted.idata.posterior[name].transpose("chain", "draw", ...).to_numpy()
    by_entry = values.reshape(values.shape[0] * values.shape[1], -1).T
    if values.ndim == 2:
        return {name: by_entry[0]}
    dims = fitted.model.named_vars_to_dims.get(name) or []
    labels = fitted.model.coords[dims[0]] if len(dims) == 1 else None
    return {f"{name}[{label}]": draws for label, draws in zip(labels or range(len(by_entry)), by_entry, strict=True)}


def parameter_table(fitted: Fitted, prob: float) -> pd.DataFrame:
    """Return the answer of `Fit.summary`: the parameters, and then what the terms derive from them."""
    parameters: dict[str, np.ndarray] = {}
    for name in _shown_variables(fitted):
        parameters |= _scalar_draws(fitted, name)
    derived: dict[str, np.ndarray] = {}
    for term in fitted.data.terms():
        derived |= term.derived_quantities(parameters)
    return summarise(pd.DataFrame(parameters | derived), prob)


def description(fitted: Fitted, size: str) -> str:
    """Return a fit's repr, given its `size` in words."""
    specification = fitted.specification
    formulas = fitted.data.declaration.formulas
    form = "latent" if specification.latent else "response"
    lines = [
        f"Fit: {'; '.join([formulas.text, *formulas.others])}",
        f"  {size}, {fitted.data.family.name} family, {form} form, by {specification.method}",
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
