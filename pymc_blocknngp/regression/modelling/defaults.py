"""The default priors, which follow the scales of the data and shrink toward the simpler model.

An exponential prior on an sd, with mean s, is Weibull(½, s²) on the variance: P(sd > 3s) = 0.05. An exponential
prior on 1/lengthscale is InverseGamma(1, λ): here P(lengthscale < extent / 100) = 0.05. Both penalise complexity.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pymc_blocknngp.regression.datasets.dataset import Dataset, group_variable
from pymc_blocknngp.regression.datasets.rows import Rows, Terms
from pymc_blocknngp.regression.modelling.field import Field, multiplier_of, stretches
from pymc_blocknngp.regression.modelling.priors import Prior
from pymc_blocknngp.regression.modelling.specification import MEAN, Part, parts_of


class _Scale(NamedTuple):
    """A predictor's typical value, its sd, and that sd after least squares."""

    level: float = 0.0
    size: float = 1.0
    spread: float = 1.0


def extent(sites: np.ndarray) -> float:
    """The diagonal of a box that the sites would fill evenly. It does not change when they are rotated."""
    return float(np.sqrt(12 * sites.var(axis=0).sum())) or 1.0


def typical_step(times: np.ndarray) -> float:
    """The usual gap between surveys; or, where times are all but continuous, a twentieth of their span."""
    if not np.ptp(times):
        return 1.0
    return max(float(np.median(np.diff(np.unique(times)))), float(np.ptp(times)) / 20)


def _scale(link: str, y: np.ndarray, terms: Terms) -> _Scale:
    if link == "log":
        return _Scale(np.log(y.mean()) - np.mean(terms.offset))
    if link == "logit":
        return _Scale()
    y, unit = y - terms.offset, terms.x / np.maximum(np.linalg.norm(terms.x, axis=0), 1e-300)
    size, left = y.std() or 1.0, y - unit @ np.linalg.lstsq(unit, y)[0]
    return _Scale(y.mean(), size, max(float(np.sqrt(np.mean(left**2))), 1e-3 * size))


def _coefficients(x: np.ndarray, level: float, size: float, width: float, slack: float) -> Prior:
    """`width` sizes for one sd of a covariate. The intercept must be free to undo any uncentred one, such as a year."""
    constant = np.ptp(x, axis=0) == 0
    sds = width * (size if constant.any() else size + abs(level)) / np.where(constant, np.inf, x.std(axis=0))
    sds[constant] = slack * (size + np.abs(x.mean(axis=0)) @ sds) / np.abs(x[0, constant])
    return Prior(
        "Normal", {"mu": np.divide(level, x[0], where=constant, out=np.zeros(len(sds))).tolist(), "sigma": sds.tolist()}
    )


def _dispersion(x: np.ndarray, level: float) -> Prior:
    """A factor of e for one sd of a covariate, about a constant that may be e³ times the usual one."""
    sds = _coefficients(x, 0.0, 1.0, 1.0 if (np.ptp(x, axis=0) == 0).any() else 3.0, 3.0).arguments["sigma"]
    return Prior("Normal", {"mu": np.linalg.lstsq(x, np.full(len(x), level))[0].tolist(), "sigma": sds})


def _field(field: Field, rows: Rows, spread: float, lonlat: bool) -> dict[str, Prior]:
    if not isinstance(field.cov, str):
        return {}
    priors = {
        "variance": Prior(
            "Weibull", {"alpha": 0.5, "beta": spread**2 / float(np.mean(multiplier_of(field, rows) ** 2))}
        ),
        "lengthscale": Prior("InverseGamma", {"alpha": 1.0, "beta": 0.03 * extent(rows.sites)}),
    }
    if field.cov == "flexible":
        priors["short_strength"] = Prior("LogNormal", {"mu": -0.5, "sigma": 1.25})
        priors["short_ratio"] = Prior("Beta", {"alpha": 2.5, "beta": 16.0})
    if field.time is not None and field.dynamics is None:
        priors["time_lengthscale"] = Prior(
            "InverseGamma", {"alpha": 1.0, "beta": 0.03 * extent(rows.columns[field.time])}
        )
    if field.time is not None and field.dynamics == "ar1":  # uniform on the correlation across a typical step
        priors["rho"] = Prior("Beta", {"alpha": typical_step(rows.columns[field.time]), "beta": 1.0})
    if field.cov == "matern":
        priors["nu"] = Prior("LogNormal", {"mu": 0.0, "sigma": 0.7})
    if field.anisotropic:  # P(ratio > 3.4) = 0.05
        priors["anisotropy"] = Prior("Normal", {"mu": [0.0] * len(stretches(rows.sites, lonlat)), "sigma": 0.5})
    return priors


def _own(data: Dataset, y: np.ndarray, spread: float) -> dict[str, Prior]:
    """The family's parameters. One that has the response's units is sampled relative to the mean response."""
    family, priors = data.family, {}
    for name, (kind, arguments) in family.priors(y, spread).items():
        if name == family.dispersion and "dispersion" in data.predictors:
            level = np.log(spread) * (2 if name == "nugget" else 1)
            terms = data.rows.predictors["dispersion"]
            priors[f"{name}_beta"] = _dispersion(terms.x, level - np.mean(terms.offset))
        else:
            priors[f"relative_{name}" if name == family.dispersion and family.rescaled else name] = Prior(
                kind, arguments
            )
    return priors


def part_priors(data: Dataset, fields: Mapping[str, Field], part: Part) -> dict[str, Prior]:
    kept, terms = part.rows(data), data.rows.predictors[part.name]
    scale = (
        _scale(data.family.link, data.y[kept], data.rows.take(kept).predictors[part.name]) if part == MEAN else _Scale()
    )
    found = (
        [(part.variable("beta"), _coefficients(terms.x, scale.level, scale.size, 10, 100))] if terms.x.shape[1] else []
    )
    for name, field in fields.items():
        found += [
            (part.parameter(name, key), each)
            for key, each in _field(field, data.rows, scale.spread, data.roles.lonlat).items()
        ]
    found += _own(data, data.y[kept], scale.spread).items() if part == MEAN else []
    sizes = dict.fromkeys(terms.smooths, 1.0) | {
        label: np.mean(e.weights**2) ** 0.5 for label, e in terms.groups.items()
    }
    for label, size in sizes.items():
        found.append(
            (part.variable(group_variable(label, "sd")), Prior("Exponential", {"scale": scale.spread / float(size)}))
        )
    return dict(found)


def default_priors(data: Dataset, fields: Mapping[str, Field]) -> dict[str, Prior]:
    return {name: prior for part in parts_of(data) for name, prior in part_priors(data, fields, part).items()}


def with_given(defaults: dict[str, Prior], given: Mapping[str, Any]) -> dict[str, Prior]:
    """The defaults, with the user's in their place. A prior for `phi` takes that of `relative_phi`."""
    names = [name.removeprefix("relative_") if name.removeprefix("relative_") in given else name for name in defaults]
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"priors has {unknown}, but this model's parameters are {list(defaults)}")
    chosen = dict(zip(names, defaults.values(), strict=True))
    return chosen | {name: each if isinstance(each, Prior) else Prior.of(each, name) for name, each in given.items()}
