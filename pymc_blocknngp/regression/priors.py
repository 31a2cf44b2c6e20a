"""Priors as data, and the defaults, which follow the scales of the data."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size

from pymc_blocknngp.bridge.compat import distribution_name
from pymc_blocknngp.bridge.symbolic import Tensor, is_fixed, value_of
from pymc_blocknngp.datasets.dataset import Dataset, group_variable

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

    def add(self, name: str, dims: str | None = None) -> Tensor:
        """Make it a variable of the present model."""
        model = pm.modelcontext(None)
        if self.custom is None:
            if self.name not in _ARGUMENTS or not set(self.arguments) <= {*_ARGUMENTS[self.name], "beta"}:
                raise ValueError(f"the prior {self} is not one that can be stored")
            size = len(model.coords[dims]) if dims else 1
            if any(np.size(value) not in (1, size) for value in self.arguments.values()):
                raise ValueError(f"the prior of '{name}' must have {size} value(s) for each argument; got {self}")
            return getattr(pm, self.name)(
                name, **{key: np.asarray(v, float) for key, v in self.arguments.items()}, dims=dims
            )
        shape = (len(model.coords[dims]),) if dims and not self.custom.owner.op.ndim_supp else ()
        return model.register_rv(change_dist_size(self.custom, shape), name, dims=dims and (dims,))

    def __str__(self) -> str:
        def show(value: Any) -> str:
            return f"[{', '.join(map(show, value))}]" if isinstance(value, list) else f"{value:.3g}"

        return f"{self.name}({', '.join(f'{key}={show(value)}' for key, value in self.arguments.items())})"


def _extent(sites: np.ndarray) -> float:
    """The diagonal of a box that the sites would fill evenly. It does not change when they are rotated."""
    return float(np.sqrt(12 * sites.var(axis=0).sum())) or 1.0


def default_priors(data: Dataset, cov: Any) -> dict[str, Prior]:
    """Penalised-complexity priors for the field, and weak ones for the rest.

    An exponential prior on an sd, with mean s, is Weibull(½, s²) on the variance: P(sd > 3s) = 0.05. An
    exponential prior on 1/lengthscale is InverseGamma(1, λ): here P(lengthscale < extent / 100) = 0.05.
    """
    rows, roles, priors = data.rows, data.roles, {}
    spread, level, size = 1.0, 0.0, 1.0
    if roles.family == "gaussian":
        y = data.y - rows.offset
        unit = rows.x / np.linalg.norm(rows.x, axis=0)
        size, level = y.std() or 1.0, y.mean()
        spread = max(float(np.sqrt(np.mean((y - unit @ np.linalg.lstsq(unit, y)[0]) ** 2))), 1e-3 * size)
    elif data.family.inverse_link is np.exp:
        level = np.log(data.y.mean()) - np.mean(rows.offset)

    if data.coefficients:
        constant = np.ptp(rows.x, axis=0) == 0
        sds = 10 * (size if constant.any() else size + abs(level)) / np.where(constant, np.inf, rows.x.std(axis=0))
        # The intercept must be free to undo any uncentred covariate, such as a year.
        sds[constant] = 100 * (size + np.abs(rows.x.mean(axis=0)) @ sds) / np.abs(rows.x[0, constant])
        means = np.divide(level, rows.x[0], where=constant, out=np.zeros(len(sds)))
        priors["beta"] = Prior("Normal", {"mu": means.tolist(), "sigma": sds.tolist()})
    variance = Prior("Weibull", {"alpha": 0.5, "beta": spread**2})
    if isinstance(cov, str):
        space = rows.sites if roles.time is None else rows.sites[:, :-1]
        priors |= {
            "variance": variance,
            "lengthscale": Prior("InverseGamma", {"alpha": 1.0, "beta": 0.03 * _extent(space)}),
        }
        if roles.time is not None:
            priors["time_lengthscale"] = Prior(
                "InverseGamma", {"alpha": 1.0, "beta": 0.03 * _extent(rows.sites[:, -1:])}
            )
        if cov == "matern":
            priors["nu"] = Prior("LogNormal", {"mu": 0.0, "sigma": 0.7})
    dispersion = Prior("InverseGamma", {"alpha": 0.5, "beta": 0.5})  # HalfNormal(1) on the coefficient of variation
    own = {
        "nugget": variance,
        "shape": dispersion,
        "alpha": dispersion,
        "psi": Prior("Beta", {"alpha": 1.0, "beta": 1.0}),
    }
    if data.family.parameter:
        priors[data.family.parameter] = own[data.family.parameter]
    return priors | {group_variable(name, "sd"): Prior("Exponential", {"scale": spread}) for name in roles.groups}
