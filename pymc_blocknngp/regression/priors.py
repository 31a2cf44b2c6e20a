"""Priors as data, which can be shown and stored.

The default priors follow the scales of the data, and shrink toward the simpler model (Simpson et al. 2017). Each term
and each family gives its own. An exponential prior on an sd, with mean s, is Weibull(½, s²) on the variance, so that
P(sd > 3s) = 0.05.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size

from pymc_blocknngp.adapters.bridge.compat import distribution_name
from pymc_blocknngp.adapters.bridge.symbolic import Tensor, is_fixed, value_of

# The distributions that can be stored, with the arguments that their Ops' parameters stand for.
_ARGUMENTS = {
    "Beta": ("alpha", "beta"),
    "Cauchy": ("alpha", "beta"),
    "Exponential": ("scale",),
    "Flat": (),
    "Gamma": ("alpha", "scale"),
    "HalfCauchy": ("beta",),
    "HalfFlat": (),
    "HalfNormal": (None, "sigma"),
    "HalfStudentT": ("nu", "sigma"),
    "InverseGamma": ("alpha", "beta"),
    "Laplace": ("mu", "b"),
    "LogNormal": ("mu", "sigma"),
    "Normal": ("mu", "sigma"),
    "StudentT": ("nu", "mu", "sigma"),
    "TruncatedNormal": ("mu", "sigma", "lower", "upper"),
    "Uniform": ("lower", "upper"),
    "Weibull": ("alpha", "beta"),
}
POSITIVE_PRIORS = (
    "Exponential", "Gamma", "HalfCauchy", "HalfFlat", "HalfNormal", "HalfStudentT", "InverseGamma", "LogNormal",
    "Weibull",
)  # fmt: skip
RELATIVE = "relative_"  # starts the name of a parameter that is sampled without the response's units


class PredictorScale(NamedTuple):
    """What the data suggest of a linear predictor: its typical value, its sd, and its sd about the fixed effects.

    For a term that several predictors share, `residual_sds` has that last number for each of them.
    """

    level: float = 0.0
    sd: float = 1.0
    residual_sd: float = 1.0
    residual_sds: tuple[float, ...] = ()


class Prior(NamedTuple):
    """A listed distribution with numbers as `arguments`, or else a `custom` one, which cannot be stored."""

    name: str
    arguments: dict[str, Any]  # numbers or lists of numbers, as JSON holds them
    custom: Tensor | None = None

    @classmethod
    def of(cls, dist: Any, parameter: str) -> "Prior":
        """Convert what a user gave as the prior of this parameter."""
        if not isinstance(dist, pt.Variable) or not hasattr(getattr(dist.owner, "op", None), "dist_params"):
            raise TypeError(f"the prior of '{parameter}' must be like pm.Gamma.dist(2, 1); got {dist!r}")
        op = dist.owner.op
        values = op.dist_params(dist.owner)
        for name in _ARGUMENTS:
            if type(op) is getattr(pm, name).rv_type and all(map(is_fixed, values)):
                return cls(name, _as_arguments(name, values))
        return cls(distribution_name(op), {}, dist)

    def add(self, name: str, dims: str | None = None, **options: object) -> Tensor:
        """Make it a variable of the present model. The `options` go to a listed distribution's constructor."""
        model = pm.modelcontext(None)
        size = len(model.coords[dims]) if dims else 1
        if self.custom is not None:
            is_elementwise = not self.custom.owner.op.ndim_supp
            shape = (size,) if dims and is_elementwise else ()
            return model.register_rv(change_dist_size(self.custom, shape), name, dims=(dims,) if dims else None)
        if self.name not in _ARGUMENTS or set(self.arguments) != _stored_arguments(self.name):
            raise ValueError(f"the prior {self} is not one that can be stored")
        if any(np.size(value) not in (1, size) for value in self.arguments.values()):
            raise ValueError(f"the prior of '{name}' must have {size} value(s) for each argument; got {self}")
        arguments = {key: np.asarray(value, float) for key, value in self.arguments.items()}
        return getattr(pm, self.name)(name, **arguments, dims=dims, **options)

    def __str__(self) -> str:
        arguments = ", ".join(f"{key}={_rounded(value)}" for key, value in self.arguments.items())
        return f"{self.name}({arguments})"


def _rounded(value: float | list[float]) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_rounded, value))}]"
    return f"{value:.3g}"


def _stored_arguments(name: str) -> set[str]:
    """Return the names of the arguments by which a listed distribution is stored."""
    if name == "Gamma":
        return {"alpha", "beta"}
    return {key for key in _ARGUMENTS[name] if key}


def _as_arguments(name: str, values: list[Tensor]) -> dict[str, Any]:
    """Turn the constant parameters of a listed distribution's Op into the arguments of its PyMC class."""
    arguments = {}
    for key, value in zip(_ARGUMENTS[name], values, strict=True):
        if key is not None:
            arguments[key] = np.squeeze(value_of(value)).astype(float)
    if name == "Gamma":
        arguments["beta"] = 1 / arguments.pop("scale")
    return {key: value.tolist() for key, value in arguments.items()}


def owning_prefix(name: str, prefixes: Sequence[str]) -> str:
    """Return the longest of the prefixes that a parameter's name starts with. It tells whose parameter that is."""
    plain_name = name.removeprefix(RELATIVE)
    return max((prefix for prefix in prefixes if plain_name.startswith(prefix)), key=len, default="")


def for_each_response(
    given: Mapping[str, Any], defaults: Mapping[str, Prior], prefixes: Sequence[str]
) -> dict[str, Any]:
    """Return the user's priors, with one that names no response repeated for each response that has its parameter."""
    names = {*defaults, *(name.removeprefix(RELATIVE) for name in defaults)}
    general: dict[str, Any] = {}
    specific = {}
    for name, prior in given.items():
        holders = [f"{prefix}{name}" for prefix in prefixes if f"{prefix}{name}" in names]
        if name in names or not holders:
            specific[name] = prior
        else:
            general |= dict.fromkeys(holders, prior)
    return general | specific


def with_given(defaults: dict[str, Prior], given: Mapping[str, Any]) -> dict[str, Prior]:
    """Return the defaults, with the user's priors in their place. A prior for `phi` takes that of `relative_phi`."""
    priors = {}
    for name, prior in defaults.items():
        plain_name = name.removeprefix(RELATIVE)
        priors[plain_name if plain_name in given else name] = prior
    unknown = [name for name in given if name not in priors]
    if unknown:
        raise ValueError(f"priors has {unknown}, but this model's parameters are {list(defaults)}")
    for name, prior in given.items():
        priors[name] = prior if isinstance(prior, Prior) else Prior.of(prior, name)
    return priors
