"""`Field`: what a user says of one spatial term of `fit`."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_blocknngp.arguments import as_count
from pymc_blocknngp.process.covariance.functions import Matern, Spherical
from pymc_blocknngp.process.graph.blockgraph import BlockGraph, check_graph
from pymc_blocknngp.regression.barriers.water import check_polygons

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
    dynamics : {None, "iid", "ar1", "rw"}
        With ``time``: one scaled distance in space and time; an independent copy for each time, with shared
        parameters; a correlation of ``rho ** abs(t - u)`` between times; or a random walk, whose ``a_variance`` is
        that of its change in one unit of time. The times need not be evenly spaced.
    anisotropic : bool
        Estimate a direction in which the range is longer, and by how much.
    graph : BlockGraph, optional
        On the data's sites, with the time as a last column. By default one is chosen by the family and the size.
    factors : int, optional
        For several responses: so many independent fields of unit variance, with a loading for each response. They
        have one lengthscale. The prior of ``a_loadings`` takes the place of the variance's.
    shared : bool
        For several responses: one field that enters each unchanged. With neither this nor ``factors``, each response
        gets an independent field with parameters of its own.
    responses : list of str, optional
        For several responses: only these get the field.
    barrier : shapely polygon, GeoSeries or GeoDataFrame, optional
        Where no site can lie, such as the land in a survey of fish. Distances then go round it.
    domain : shapely polygon, GeoSeries or GeoDataFrame, optional
        In place of ``barrier``: where all the sites lie, such as a lake.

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
    factors: int | None = None
    shared: bool = False
    responses: Sequence[str] | None = None
    barrier: Any = dataclasses.field(default=None, repr=False, hash=False)
    domain: Any = dataclasses.field(default=None, repr=False, hash=False)

    def __post_init__(self) -> None:
        is_known = self.cov in COVARIANCES if isinstance(self.cov, str) else callable(self.cov)
        if not is_known:
            raise ValueError(f"cov must be one of {list(COVARIANCES)}; got {self.cov!r}")
        for name, value in (("by", self.by), ("time", self.time)):
            if not isinstance(value, str | None):
                raise TypeError(f"{name}= takes a column's name, not values; got {type(value).__name__}")
        if not isinstance(self.dynamics, str | None) or self.dynamics not in (None, "iid", "ar1", "rw"):
            raise ValueError(f'dynamics must be None, "iid", "ar1" or "rw"; got {self.dynamics!r}')
        if self.dynamics is not None and self.time is None:
            raise ValueError(f'dynamics="{self.dynamics}" needs time=, the name of a column')
        if not isinstance(self.anisotropic, bool | np.bool_):
            raise TypeError(f"anisotropic must be True or False; got {self.anisotropic!r}")
        if not isinstance(self.cov, str) and (self.dynamics or self.anisotropic):
            raise ValueError("a covariance of your own takes no dynamics= or anisotropic=; write those into it")
        if self.graph is not None:
            check_graph(self.graph)
            if self.dynamics == "rw":
                raise ValueError('dynamics="rw" takes no graph=, as it works on a time scale of its own')
        self._check_sharing()
        self._check_barrier()

    def _check_barrier(self) -> None:
        """Refuse what cannot go with the coordinates that a barrier adds."""
        check_polygons(self.barrier, self.domain)
        is_given = {
            "anisotropic=True": self.anisotropic,
            "graph=": self.graph is not None,
            'cov="spherical"': isinstance(self.cov, str) and self.cov == "spherical",
            "a covariance of your own": not isinstance(self.cov, str),
        }
        clashes = [argument for argument in is_given if is_given[argument]]
        if clashes and (self.barrier is not None or self.domain is not None):
            raise ValueError(f"a barrier or a domain adds coordinates, so it cannot go with {' or '.join(clashes)}")

    def _check_sharing(self) -> None:
        """Check the arguments for several responses, and keep them as plain Python values."""
        if not isinstance(self.shared, bool | np.bool_):
            raise TypeError(f"shared must be True or False; got {self.shared!r}")
        if self.factors is not None:
            object.__setattr__(self, "factors", as_count(self.factors, "factors", 1))
            if self.shared:
                raise ValueError("a field is either shared=True, and enters unchanged, or has factors=; not both")
        if self.responses is not None:
            names = (self.responses,) if isinstance(self.responses, str) else self.responses
            names = tuple(names) if np.iterable(names) else ()
            if not names or not all(isinstance(name, str) for name in names):
                raise TypeError(f"responses= must list the names of some responses; got {self.responses!r:.80}")
            object.__setattr__(self, "responses", tuple(map(str, names)))


def is_common(field: Field) -> bool:
    """Return whether responses have this field in common, and not a copy each."""
    return bool(field.shared) or field.factors is not None


def fields_of_response(fields: Mapping[str, Field], response: str) -> dict[str, Field]:
    """Return those of the fields that one response gets."""
    return {name: field for name, field in fields.items() if field.responses is None or response in field.responses}


def check_sharing(fields: Mapping[str, Field], responses: Sequence[str] | None) -> None:
    """Refuse fields that these responses cannot share. None stands for a fit to one formula."""
    for name, field in fields.items():
        if responses is None:
            if is_common(field) or field.responses is not None:
                raise ValueError(
                    f"the field '{name}' has factors=, shared= or responses=, which are for several responses; "
                    "give fit a dict of bn.Response in place of the formula"
                )
            continue
        holders = set(field.responses or responses)
        unknown = sorted(holders.difference(responses))
        if unknown:
            raise ValueError(f"the field '{name}' names the responses {unknown}, but there are only {list(responses)}")
        if (field.factors or 0) > len(holders):
            raise ValueError(
                f"the field '{name}' has {field.factors} factors, which is more than its {len(holders)} response(s); "
                "further factors would add nothing"
            )
        if is_common(field) and not name:
            raise ValueError("a field that responses have in common needs a name")
