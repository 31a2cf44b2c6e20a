"""Which districts are neighbours, from polygons, a dict of lists, or a libpysal graph."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_blocknngp.notices import warn
from pymc_blocknngp.regression.tables.containers import has_geometry
from pymc_blocknngp.regression.tables.labels import labels, positions

_SUSPECT_ISLAND_SHARE = 0.5  # of polygons with no neighbour, above which there are probably gaps between them


class Adjacency(NamedTuple):
    """The districts' `labels`, as text, and the `pairs` of neighbours: a row of two numbers each, the lower first."""

    labels: pd.Index
    pairs: np.ndarray


def read_adjacency(neighbors: Any) -> Adjacency:
    """Return the checked graph from what a user gave."""
    if isinstance(neighbors, Adjacency):
        return neighbors
    if has_geometry(neighbors):
        adjacency = _from_polygons(neighbors.geometry)
    else:
        lists = neighbors if isinstance(neighbors, Mapping) else getattr(neighbors, "neighbors", None)
        if not isinstance(lists, Mapping):
            raise TypeError(
                "neighbors must be a GeoDataFrame or GeoSeries indexed by the districts' labels, a dict of lists such "
                f'as {{"a": ["b"], "b": ["a"]}}, or a libpysal graph; got {type(neighbors).__name__}'
            )
        adjacency = _from_lists(lists)
    if not len(adjacency.pairs):
        raise ValueError("no two districts are neighbours; for independent effects write (1 | g) in the formula")
    return adjacency


def _distinct_labels(names: list[object]) -> pd.Index:
    """Return the districts' labels as text, none of which may be missing or repeated."""
    texts = pd.Index(np.asarray(labels(pd.Series(names, dtype=object, name="neighbors")), object))
    if texts.hasnans:
        raise ValueError("neighbors has a district whose label is missing")
    if texts.has_duplicates:
        raise ValueError(
            f"neighbors has the district {texts[texts.duplicated()][0]!r} twice; join its polygons with dissolve"
        )
    return texts


def _from_polygons(shapes: Any) -> Adjacency:
    """Join the polygons of a GeoSeries that touch, even at one point."""
    import shapely

    districts = _distinct_labels(list(shapes.index))
    polygons = shapely.make_valid(shapes.to_numpy())
    has_no_area = ~(shapely.area(polygons) > 0)
    if has_no_area.any():
        raise ValueError(f"the districts {list(districts[has_no_area][:5])} of neighbors are not polygons")
    pairs = shapely.STRtree(polygons).query(polygons, predicate="intersects").T
    pairs = np.unique(pairs[pairs[:, 0] < pairs[:, 1]], axis=0)
    island_count = len(districts) - len(np.unique(pairs))
    if len(pairs) and island_count > _SUSPECT_ISLAND_SHARE * len(districts):
        warn(
            f"{island_count:,} of the {len(districts):,} polygons touch no other, and are fitted as islands. If there "
            "are slivers between them, widen them a little with buffer"
        )
    return Adjacency(districts, pairs)


def _from_lists(lists: Mapping[Any, Any]) -> Adjacency:
    """Join each district to those in its list. A pair that only one of the two lists counts too, with a warning."""
    districts = _distinct_labels(list(lists))
    for district, others in lists.items():
        if isinstance(others, str | bytes) or not np.iterable(others):
            raise TypeError(f"the neighbours of {district!r} must be a list of labels; got {others!r:.80}")
    listed = [other for others in lists.values() for other in others]
    firsts = np.repeat(np.arange(len(lists)), [len(others) for others in lists.values()])
    seconds = positions(listed, districts)
    if (seconds < 0).any():
        place = int(np.argmin(seconds))
        raise ValueError(
            f"neighbors lists {listed[place]!r} beside {districts[firsts[place]]!r}, but has no entry for it; give "
            "every district a list, even an empty one"
        )
    directed = np.unique(np.column_stack([firsts, seconds])[firsts != seconds], axis=0)
    pairs, counts = np.unique(np.sort(directed, axis=1), axis=0, return_counts=True)
    if (counts == 1).any():
        first, second = districts[pairs[np.argmin(counts)]]
        warn(
            f"{(counts == 1).sum():,} pair(s) of districts, such as {first!r} and {second!r}, are listed as neighbours "
            "by only one of the two. They are taken as neighbours of each other"
        )
    return Adjacency(districts, pairs)
