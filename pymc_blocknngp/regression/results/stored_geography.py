"""A fit's districts and barriers as groups of arrays in a file: writing them, and checking them."""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_blocknngp.regression.barriers.embedding import Embedding
from pymc_blocknngp.regression.barriers.water import Plane
from pymc_blocknngp.regression.datasets.study import Data
from pymc_blocknngp.regression.results.header import Header
from pymc_blocknngp.regression.results.netcdf import Groups
from pymc_blocknngp.regression.results.schema import require, take_group
from pymc_blocknngp.regression.terms.adjacency import Adjacency
from pymc_blocknngp.regression.terms.areal import Areal, adjacency_of

_MATRICES = ("frame", "vertices", "axes", "sites", "coordinates")
_MOST_AXES = 20


def encode_geography(data: Data, groups: Groups) -> Header:
    """Add the arrays to a file's `groups`, and return the header's entries for them."""
    areas = {}
    for number, (name, areal) in enumerate(data.datasets[0].declaration.areas.items()):
        districts, pairs = adjacency_of(areal)
        areas[name] = {"column": areal.column, "model": areal.model, "labels": list(districts)}
        groups[f"fit_areas_{number}"] = xr.Dataset({"pairs": (("pair", "end"), pairs)})
    embeddings = {name: value for dataset in data.datasets for name, value in dataset.encoder.embeddings.items()}
    for number, embedding in enumerate(embeddings.values()):
        groups[f"fit_barrier_{number}"] = _encode_embedding(embedding)
    return {"areas": areas, "barriers": list(embeddings)}


def decode_areas(header: Header, groups: Groups) -> dict[str, Areal]:
    """Take the districts' groups from a file's, and return the areal fields by name."""
    areas = {}
    for number, (name, stored) in enumerate((header.get("areas") or {}).items()):
        districts = pd.Index(stored["labels"], dtype=object)
        pairs = take_group(groups, f"fit_areas_{number}", {"pairs": ("i", (2,))})["pairs"].to_numpy()
        fault = f"its neighbours of '{name}' are unsound"
        require(len(pairs) and pairs.shape[1] == 2 and districts.is_unique, fault)
        require(pairs.min() >= 0 and pairs.max() < len(districts) and (pairs[:, 0] < pairs[:, 1]).all(), fault)
        require(len(np.unique(pairs, axis=0)) == len(pairs), fault)
        areas[name] = Areal(stored["column"], Adjacency(districts, pairs), stored["model"])
    return areas


def _encode_embedding(embedding: Embedding) -> xr.Dataset:
    import shapely

    rings, polygon_of_ring = shapely.get_rings(shapely.get_parts(embedding.water), return_index=True)
    vertices, ring_of_vertex = shapely.get_coordinates(rings, return_index=True)
    matrices = embedding._asdict() | {"vertices": vertices}
    # An axis of length zero would not survive in netCDF, so the nodes' own places come before their further axes.
    matrices["axes"] = np.hstack([embedding.nodes, embedding.axes])
    arrays = {name: ((f"{name}_row", f"{name}_column"), matrices[name]) for name in _MATRICES}
    numbers = [embedding.plane.meridian, embedding.plane.squeeze, embedding.spacing, embedding.reach]
    return xr.Dataset(arrays).assign(
        numbers=("number", numbers), ring=("vertices_row", ring_of_vertex), polygon=("rings", polygon_of_ring)
    )


def _decode_embedding(groups: Groups, group_name: str, lonlat: bool) -> Embedding:
    try:
        import shapely
    except ImportError:
        raise ImportError('this fit has a barrier, which needs shapely: install the extra "geo"') from None

    expected = dict.fromkeys(_MATRICES, ("f", (2,))) | {
        "numbers": ("f", (1,)),
        "ring": ("i", (1,)),
        "polygon": ("i", (1,)),
    }
    group = take_group(groups, group_name, expected)
    arrays = {name: group[name].to_numpy() for name in expected}
    fault = "its barrier is unsound"
    require(all(array.size and np.isfinite(array).all() for array in arrays.values()), fault)
    require(arrays["numbers"].shape == (4,) and arrays["numbers"][1:3].min() > 0, fault)
    require(arrays["frame"].shape == (2, 2) and arrays["vertices"].shape == (len(arrays["ring"]), 2), fault)
    nodes, axes = np.hsplit(arrays["axes"], [2])
    sites = arrays["sites"]
    require(nodes.shape[1] == 2 and axes.shape[1] <= _MOST_AXES and sites.shape[1] == (3 if lonlat else 2), fault)
    require(arrays["coordinates"].shape == (len(sites), sites.shape[1] + axes.shape[1]), fault)
    for numbering in (arrays["ring"], arrays["polygon"]):
        require(numbering[0] == 0 and np.isin(np.diff(numbering), (0, 1)).all(), fault)
    require(arrays["ring"][-1] + 1 == len(arrays["polygon"]) and np.bincount(arrays["ring"]).min() > 3, fault)
    rings = shapely.linearrings(arrays["vertices"], indices=arrays["ring"])
    water = shapely.multipolygons(shapely.polygons(rings, indices=arrays["polygon"]))
    meridian, squeeze, spacing, reach = arrays["numbers"].tolist()
    plane = Plane(lonlat, meridian, squeeze)
    return Embedding(plane, arrays["frame"], water, spacing, reach, nodes, axes, sites, arrays["coordinates"])


def attach_stored_barriers(data: Data, header: Header, groups: Groups) -> None:
    """Take the barriers' groups from a file's, and give each to the responses that have its field."""
    for number, name in enumerate(header.get("barriers") or []):
        holders = [dataset for dataset in data.datasets if name in dataset.declaration.fields]
        require(holders, "its barriers do not match its fields")
        embedding = _decode_embedding(groups, f"fit_barrier_{number}", holders[0].roles.lonlat)
        for dataset in holders:
            require(dataset.rows.sites.shape[1] == embedding.sites.shape[1], "its barrier does not match its sites")
            dataset.use_embedding(name, embedding)
