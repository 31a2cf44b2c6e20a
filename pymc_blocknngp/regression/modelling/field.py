"""`Field`: one spatial term of `fit`, and the covariance that it stands for."""

import dataclasses
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.process.covariance.functions import Matern, Spherical, Stretched
from pymc_blocknngp.process.covariance.paths import read_covariance
from pymc_blocknngp.process.graph.blockgraph import BlockGraph, check_graph
from pymc_blocknngp.regression.datasets.rows import Rows

COVARIANCES = {
    "matern12": pm.gp.cov.Matern12,
    "matern32": pm.gp.cov.Matern32,
    "matern52": pm.gp.cov.Matern52,
    "matern": Matern,
    "spherical": Spherical,
    "flexible": pm.gp.cov.Matern12,  # its long scale
}


@dataclasses.dataclass(frozen=True)
class Field:
    """A random field in the predictor of `fit`, for its ``fields=``.

    A field named ``a`` has the parameters ``a_variance`` and ``a_lengthscale``; and, as it needs them, ``a_nu``,
    ``a_short_strength``, ``a_short_ratio``, ``a_time_lengthscale``, ``a_rho`` and ``a_anisotropy``.

    Parameters
    ----------
    cov : str, pm.gp.cov object or function
        As in `fit`.
    by : str, optional
        A column of numbers that the field multiplies: a coefficient that varies in space. The field has mean zero,
        so put the column in the formula too.
    time : str, optional
        A column of numbers or datetimes, which count in days.
    dynamics : {None, "iid", "ar1"}
        With ``time``: one scaled distance in space and time; an independent copy for each time, with shared
        parameters; or a correlation of ``rho ** abs(t - u)`` between times, which need not be evenly spaced.
    anisotropic : bool
        Estimate a direction in which the range is longer, and by how much.
    graph : BlockGraph, optional
        On the data's sites, with the time as a last column. By default one is chosen by the family and the size.

    Examples
    --------
    >>> fields = {"space": Field(), "yearly": Field(time="year", dynamics="iid")}
    >>> fit("density ~ 0 + C(year) + s(depth)", tows, sites=["X", "Y"], family="tweedie", fields=fields)
    """

    cov: Any = "matern12"
    _: dataclasses.KW_ONLY
    by: str | None = None
    time: str | None = None
    dynamics: str | None = None
    anisotropic: bool = False
    graph: BlockGraph | None = None

    def __post_init__(self) -> None:
        if not (self.cov in COVARIANCES if isinstance(self.cov, str) else callable(self.cov)):
            raise ValueError(f"cov must be one of {list(COVARIANCES)}; got {self.cov!r}")
        for name, value in (("by", self.by), ("time", self.time)):
            if not isinstance(value, str | None):
                raise TypeError(f"{name}= takes a column's name, not values; got {type(value).__name__}")
        if not isinstance(self.dynamics, str | None) or self.dynamics not in (None, "iid", "ar1"):
            raise ValueError(f'dynamics must be None, "iid" or "ar1"; got {self.dynamics!r}')
        if self.dynamics is not None and self.time is None:
            raise ValueError(f'dynamics="{self.dynamics}" needs time=, the name of a column')
        if not isinstance(self.anisotropic, bool | np.bool_):
            raise TypeError(f"anisotropic must be True or False; got {self.anisotropic!r}")
        if not isinstance(self.cov, str) and (self.dynamics or self.anisotropic):
            raise ValueError("a covariance of your own takes no dynamics= or anisotropic=; write those into it")
        if self.graph is not None:
            check_graph(self.graph)


def sites_of(field: Field, rows: Rows) -> np.ndarray:
    return rows.sites if field.time is None else np.column_stack([rows.sites, rows.columns[field.time]])


def multiplier_of(field: Field, rows: Rows) -> Any:
    return 1.0 if field.by is None else rows.columns[field.by]


def least_gap(times: np.ndarray) -> float:
    return float(np.diff(np.unique(times)).min()) if np.ptp(times) else 1.0


def stretches(space: np.ndarray, lonlat: bool) -> np.ndarray:
    """The symmetric matrices that the anisotropy's entries multiply.

    On the globe they act in the plane that touches it at the sites' centre, east and then north. Sites that are
    spread over more than about a hemisphere have no centre, so only the ratio of east-west to north-south is left.
    """
    east, north = np.eye(space.shape[1])[:2]
    if lonlat:
        up = space.mean(axis=0)
        if np.linalg.norm(up) < 0.5 * np.linalg.norm(space[0]):
            return np.diag([1.0, 1.0, -1.0])[None]
        east = np.array([-up[1], up[0], 0.0]) if np.hypot(*up[:2]) > 1e-9 * abs(up[2]) else east
        east, north = (each / np.linalg.norm(each) for each in (east, np.cross(up, east)))
    return np.array([np.outer(east, east) - np.outer(north, north), np.outer(east, north) + np.outer(north, east)])


def _metric(anisotropy: Tensor, generators: np.ndarray, d: int) -> Tensor:
    """exp(−V/2), with V = Σ v_i G_i. For v = (r cos 2α, r sin 2α) the range is eʳ times longer along α than across."""
    generators = np.pad(generators, [(0, 0), *[(0, d - generators.shape[1])] * 2])
    size, matrix = pt.sqrt((anisotropy**2).sum() + 1e-12), (anisotropy[:, None, None] * generators).sum(axis=0)
    return np.eye(d) + (pt.cosh(size / 2) - 1) * (generators[0] @ generators[0]) - pt.sinh(size / 2) / size * matrix


def metric_of(anisotropy: Any, sites: np.ndarray, field: Field, lonlat: bool) -> Tensor:
    d = sites.shape[1]
    return _metric(pt.as_tensor_variable(anisotropy), stretches(sites[:, : d - (field.time is not None)], lonlat), d)


def _correlation(kind: Any, field: Field, own: dict[str, Tensor], sites: np.ndarray, ratio: Any = 1.0) -> Any:
    """The `ratio` multiplies the lengthscales in space and in continuous time."""
    d, ls, options = sites.shape[1], ratio * own["lengthscale"], {"nu": own["nu"]} if "nu" in own else {}
    if field.time is None:
        return kind(d, ls=ls, **options)
    if field.dynamics == "ar1":
        in_time = pm.gp.cov.Matern12(d, ls_inv=own["decay_rate"], active_dims=[d - 1])
        return kind(d, ls=ls, active_dims=range(d - 1), **options) * in_time
    # Copies are so many lengthscales apart that their covariance is exactly zero.
    span = 1e-6 * least_gap(sites[:, -1]) if field.dynamics == "iid" else ratio * own["time_lengthscale"]
    if kind is Spherical:  # it is valid in three dimensions at most, so time gets a factor of its own
        return kind(d, ls=ls, active_dims=range(d - 1)) * kind(d, ls=span, active_dims=[d - 1])
    return kind(d, ls=pt.stack([ls] * (d - 1) + [pt.as_tensor_variable(span).astype("float64")]), **options)


def covariance_of(field: Field, own: dict[str, Tensor], sites: np.ndarray, lonlat: bool) -> Any:
    """From the field's `own` parameters, by their short names, for a graph on these sites."""
    if not isinstance(field.cov, str):
        return _own_covariance(field.cov, sites.shape[1])
    found = own["variance"] * _correlation(COVARIANCES[field.cov], field, own, sites)
    if field.cov == "flexible":
        # Data bound a scale's variance over its lengthscale, so in these terms the posterior has no curved wall.
        variance = own["variance"] * own["short_ratio"] * own["short_strength"]
        found += variance * _correlation(pm.gp.cov.Matern32, field, own, sites, own["short_ratio"])
    return Stretched(found, metric_of(own["anisotropy"], sites, field, lonlat)) if field.anisotropic else found


def _own_covariance(cov: Any, d: int) -> Any:
    """The user's covariance, or the one that their function makes, with its random parameters in the model."""
    model = pm.modelcontext(None)
    if callable(cov) and not isinstance(cov, pm.gp.cov.BaseCovariance):
        cov = cov()
    for each in list(ancestors([read_covariance(cov, d)[1]]))[::-1]:
        is_random = each.owner and hasattr(each.owner.op, "dist_params") and each is each.owner.default_output()
        if is_random and each not in model.free_RVs:
            model.register_rv(each, each.name or f"cov_{len(model.free_RVs)}")
    return cov
