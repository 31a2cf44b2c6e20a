"""The table of a fit's parameters, and of what people publish about its fields."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_blocknngp.process.distribution.fields import fields_of
from pymc_blocknngp.regression.datasets.dataset import group_variable
from pymc_blocknngp.regression.modelling.persistence import step_name
from pymc_blocknngp.regression.modelling.specification import parts_of
from pymc_blocknngp.regression.results.fitted import Fitted


def _parameters(fitted: Fitted) -> dict[str, np.ndarray]:
    data, _, model, idata = fitted
    hidden = {each.name for field in fields_of(model) for each in (field.variable, field.white) if each is not None}
    for part in parts_of(data):
        terms = data.rows.predictors[part.name]
        labels = (*terms.smooths, *terms.groups)
        hidden |= {part.variable(group_variable(label, each)) for label in labels for each in ("effect", "white")}
    columns: dict[str, np.ndarray] = {}
    shown = []
    rhos = {step_name(name): name for name in fitted.specification.priors if name.endswith("rho")}
    for name in (variable.name for variable in model.free_RVs if variable.name not in hidden):
        if name in rhos and name not in fitted.specification.priors:
            shown.append(rhos[name])
        shown.append(name.removeprefix("relative_") if name == f"relative_{data.family.dispersion}" else name)
    for name in shown:
        values = idata.posterior[name].transpose("chain", "draw", ...).to_numpy()
        flat, dims = values.reshape(values.shape[0] * values.shape[1], -1), model.named_vars_to_dims.get(name)
        names = (dims and len(dims) == 1 and model.coords[dims[0]]) or range(flat.shape[1])
        columns |= dict(zip([f"{name}[{e}]" for e in names] if values.ndim > 2 else [name], flat.T, strict=True))
    return columns


def _published(fitted: Fitted, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A Matérn's practical range, √(8ν)/κ, is twice its lengthscale. The angle is that of the longer range."""
    found: dict[str, np.ndarray] = {}
    for part in parts_of(fitted.data):
        for name, field in fitted.specification.fields.items():
            if not isinstance(field.cov, str):
                continue
            own = {"sd": columns[part.parameter(name, "variance")] ** 0.5}
            own["range"] = columns[part.parameter(name, "lengthscale")] * (1 if field.cov == "spherical" else 2)
            if field.cov == "flexible":
                ratio, strength = (columns[part.parameter(name, each)] for each in ("short_ratio", "short_strength"))
                own["short_sd"], own["short_range"] = own["sd"] * np.sqrt(ratio * strength), own["range"] * ratio
            if field.anisotropic:
                cos, sin = (columns.get(part.parameter(name, f"anisotropy[{each}]"), 0) for each in ("cos", "sin"))
                turned = cos + 1j * sin
                middle = np.angle(np.mean(turned)) % (2 * np.pi)  # the interval may then pass 0° or 180°, but not jump
                own["ratio"] = np.exp(np.abs(turned))
                own["angle"] = np.degrees(middle + np.angle(turned * np.exp(-1j * middle))) / 2
            found |= {part.parameter(name, key): each for key, each in own.items()}
    return found


def summarise(draws: pd.DataFrame, prob: float) -> pd.DataFrame:
    """A row for each column of the draws."""
    ends = {"lower": draws.quantile((1 - prob) / 2), "upper": draws.quantile((1 + prob) / 2)}
    return pd.DataFrame({"mean": draws.mean(), "sd": draws.std(), **ends})


def parameter_table(fitted: Fitted, prob: float) -> pd.DataFrame:
    columns = _parameters(fitted)
    return summarise(pd.DataFrame(columns | _published(fitted, columns)), prob)


def description(fitted: Fitted, size: str) -> str:
    (fields, priors, method, latent, graphs, *_, local), roles = fitted.specification, fitted.data.roles
    lines = [f"Fit: {'; '.join([roles.formula, *roles.others])}"]
    lines += [f"  {size}, {roles.family} family, {'latent' if latent else 'response'} form, by {method}"]
    for part in parts_of(fitted.data):
        for name, field in fields.items():
            words: list[Any] = [
                f"{field.cov if isinstance(field.cov, str) else 'own'} covariance",
                field.anisotropic and "anisotropic",
                local and "local sd from {:.2f} to {:.2f}".format(*np.quantile(local.fitted, [0.01, 0.99]) ** 0.5),
            ]
            words += [
                field.by and f"times {field.by}",
                field.time and f"{field.dynamics or 'continuous'} in {field.time}",
            ]
            words += [str(graphs[part.field(name)]), roles.lonlat and "distances in km"]
            lines += [f"  {part.variable(name or 'field')}: {', '.join(str(each) for each in words if each)}"]
    lines += ["Priors:", *(f"  {name} ~ {prior}" for name, prior in priors.items()), "Posterior:"]
    return "\n".join([*lines, parameter_table(fitted, 0.95).to_string(float_format="{:.4g}".format)])
