"""`barrier_coordinates`: a barrier for a model that is written by hand."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_blocknngp.arguments import first_rows
from pymc_blocknngp.notices import keeps_warning_filters, warn
from pymc_blocknngp.process.graph.sites import as_sites, lonlat_to_xyz
from pymc_blocknngp.regression.barriers.embedding import Embedding
from pymc_blocknngp.regression.barriers.water import check_polygons, polygons_of


@keeps_warning_filters
def barrier_coordinates(
    sites: ArrayLike, new_sites: ArrayLike | None = None, *, barrier: Any = None, domain: Any = None,
    lonlat: bool = False,
) -> Any:  # fmt: skip
    """Give sites the coordinates of ``Field(barrier=)``, in which straight distances go round the barrier.

    Build the graph on them, and use a Matérn covariance with one lengthscale for all their columns.

    Parameters
    ----------
    sites : array of shape (n, 2)
        The fitted sites, east and then north. They decide the further axes, so give the same ones in every call.
    new_sites : array of shape (m, 2), optional
        Sites to predict at. One that lies well inside the barrier gets NaN, with a warning.
    barrier, domain : shapely polygon, GeoSeries or GeoDataFrame
        One of the two: where no site can lie, or where all of them do.
    lonlat : bool
        The sites are longitudes and latitudes in degrees. The coordinates are then in km.

    Returns
    -------
    array of shape (n, d), or with ``new_sites`` a pair of arrays
        The sites' own two coordinates, or three on the globe, and as many more as the barrier calls for.
    """
    check_polygons(barrier, domain)
    if barrier is None and domain is None:
        raise ValueError("give barrier= or domain=")
    polygons = polygons_of(domain if barrier is None else barrier, "EPSG:4326" if lonlat else None)
    embedding = Embedding.around(_in_space(sites, "sites", lonlat), polygons, barrier is None, lonlat)
    if new_sites is None:
        return embedding.coordinates
    new_coordinates = embedding(_in_space(new_sites, "new_sites", lonlat))
    is_inland = np.isnan(new_coordinates[:, 0])
    if is_inland.any():
        warn(f"new_sites lie well inside the barrier, or outside the domain, in {first_rows(is_inland)}, which get NaN")
    return embedding.coordinates, new_coordinates


def _in_space(sites: ArrayLike, name: str, lonlat: bool) -> np.ndarray:
    array = as_sites(sites, name)
    if array.shape[1] != 2:
        raise ValueError(f"{name} must have two columns; got shape {array.shape}")
    return lonlat_to_xyz(*array.T) if lonlat else array
