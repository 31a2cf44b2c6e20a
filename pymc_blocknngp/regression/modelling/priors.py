"""Priors as data, which can be shown and stored."""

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


def _stored_arguments(name: str) -> set[str]:
    return {"alpha", "beta"} if name == "Gamma" else {key for key in _ARGUMENTS[name] if key}


class Prior(NamedTuple):
    """A listed distribution with numbers as `arguments`, or else a `custom` one, which cannot be stored."""

    name: str
    arguments: dict[str, Any]
    custom: Tensor | None = None

    @classmethod
    def of(cls, dist: Any, parameter: str) -> "Prior":
        if not isinstance(dist, pt.Variable) or not hasattr(getattr(dist.owner, "op", None), "dist_params"):
            raise TypeError(f"the prior of '{parameter}' must be like pm.Gamma.dist(2, 1); got {dist!r}")
        op, values = dist.owner.op, dist.owner.op.dist_params(dist.owner)
        for name, keys in _ARGUMENTS.items():
            if type(op) is getattr(pm, name).rv_type and all(map(is_fixed, values)):
                found = {
                    key: np.squeeze(value_of(each)).astype(float) for key, each in zip(keys, values, strict=True) if key
                }
                if name == "Gamma":
                    found["beta"] = 1 / found.pop("scale")
                return cls(name, {key: value.tolist() for key, value in found.items()})
        return cls(distribution_name(op), {}, dist)

    def add(self, name: str, dims: str | None = None, **options: Any) -> Tensor:
        """Make it a variable of the present model."""
        model = pm.modelcontext(None)
        if self.custom is None:
            if self.name not in _ARGUMENTS or set(self.arguments) != _stored_arguments(self.name):
                raise ValueError(f"the prior {self} is not one that can be stored")
            size = len(model.coords[dims]) if dims else 1
            if any(np.size(value) not in (1, size) for value in self.arguments.values()):
                raise ValueError(f"the prior of '{name}' must have {size} value(s) for each argument; got {self}")
            return getattr(pm, self.name)(
                name, **{key: np.asarray(v, float) for key, v in self.arguments.items()}, dims=dims, **options
            )
        shape = (len(model.coords[dims]),) if dims and not self.custom.owner.op.ndim_supp else ()
        return model.register_rv(change_dist_size(self.custom, shape), name, dims=dims and (dims,))

    def __str__(self) -> str:
        def show(value: Any) -> str:
            return f"[{', '.join(map(show, value))}]" if isinstance(value, list) else f"{value:.3g}"

        return f"{self.name}({', '.join(f'{key}={show(value)}' for key, value in self.arguments.items())})"
