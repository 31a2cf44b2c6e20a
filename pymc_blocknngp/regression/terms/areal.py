"""`Areal`: what a user says of a spatial effect on districts."""

import functools
from typing import Any

from pymc_blocknngp.notices import keeps_warning_filters
from pymc_blocknngp.regression.terms.adjacency import Adjacency, read_adjacency
from pymc_blocknngp.regression.terms.scaled_icar import ScaledICAR


class Areal:
    """An effect for each district, which is like those of its neighbours, for the ``fields=`` of `fit`.

    One that is named ``a`` has the parameters ``a_sd`` and, under "bym2", ``a_mixing``: the share of its variance that
    is spatial. Each response, and each part of a hurdle, gets an independent copy.

    Parameters
    ----------
    column : str
        The column that holds each row's district.
    neighbors : GeoDataFrame, GeoSeries, dict of lists or libpysal graph
        All the districts, even those with no rows, by their labels. Polygons are neighbours if they touch. A graph's
        weights are not used.
    model : {"bym2", "icar"}
        A scaled intrinsic autoregression plus independent effects (Riebler et al. 2016), or the first alone.

    Examples
    --------
    >>> fields = {"district": Areal("code", districts.set_index("code"))}
    >>> fit("cases ~ poverty + offset(log(expected))", counts, family="poisson", fields=fields)
    """

    @keeps_warning_filters
    def __init__(self, column: str, neighbors: Any, model: str = "bym2") -> None:
        if not isinstance(column, str):
            raise TypeError(f"Areal takes the name of the districts' column, not values; got {type(column).__name__}")
        if not isinstance(model, str) or model not in ("bym2", "icar"):
            raise ValueError(f'model must be "bym2" or "icar"; got {model!r:.80}')
        self.column = str(column)
        self.model = str(model)
        self._adjacency = read_adjacency(neighbors)

    @functools.cached_property
    def _icar(self) -> ScaledICAR:
        return ScaledICAR(self._adjacency)

    def __repr__(self) -> str:
        return f"Areal({self.column!r}, {len(self._adjacency.labels):,} districts, model={self.model!r})"


def adjacency_of(areal: Areal) -> Adjacency:
    return areal._adjacency


def icar_of(areal: Areal) -> ScaledICAR:
    return areal._icar
