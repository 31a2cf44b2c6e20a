"""`Field`: what a user says of one spatial term of `fit`."""

import dataclasses
from typing import Any

import numpy as np
import pymc as pm

from pymc_blocknngp.process.covariance.functions import Matern, Spherical
from pymc_blocknngp.process.graph.blockgraph import BlockGraph, check_graph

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
        is_known = self.cov in COVARIANCES if isinstance(self.cov, str) else callable(self.cov)
        if not is_known:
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
