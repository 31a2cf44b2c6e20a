"""A fit's columns, graphs, local sd and trace as groups of arrays in a file: writing them, and checking them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_blocknngp.adapters.runtime.memory import check_memory
from pymc_blocknngp.process.covariance.local import LocalVariance
from pymc_blocknngp.process.graph.blockgraph import BlockGraph, layout_of, scale_of, trusted_graph
from pymc_blocknngp.process.graph.layout import FACTOR, Ragged
from pymc_blocknngp.process.graph.sites import as_scale
from pymc_blocknngp.regression.results.netcdf import Groups
from pymc_blocknngp.regression.results.schema import check_schema, require, take_group
from pymc_blocknngp.regression.tables.table import is_categorical
from pymc_blocknngp.regression.terms.specification import Specification

Labels = dict[str, list[str] | None]  # by column: its categories, or None for numbers


def recoded(group: xr.Dataset, names: list[str], code: Callable[[Any], object]) -> xr.Dataset:
    """Apply `code` to each entry of the named variables. netCDF has no type for objects, so those are kept as JSON."""
    return group.assign(
        {name: group[name].copy(data=np.vectorize(code, [object])(group[name].values)) for name in names}
    )


def encode_columns(table: pd.DataFrame) -> tuple[Labels, xr.Dataset]:
    """Return each column's labels, and its codes or numbers."""
    labels: Labels = {}
    arrays = {}
    for number, (name, values) in enumerate(table.items()):
        labels[name] = None
        if is_categorical(values):
            labels[name] = list(values.cat.categories)
            values = values.cat.codes
        arrays[f"column_{number}"] = ("row", values.to_numpy())
    return labels, xr.Dataset(arrays)


def decode_columns(labels: Labels, groups: Groups, group_name: str) -> pd.DataFrame:
    """Take the named group from a file's, and reverse `encode_columns`."""
    expected = {}
    for number, categories in enumerate(labels.values()):
        expected[f"column_{number}"] = ("biuf" if categories is None else "i", (1,))
    stored = take_group(groups, group_name, expected)
    require(all(array.dims == ("row",) for array in stored.values()), "its columns are not one number a row")
    columns = {}
    for (name, categories), key in zip(labels.items(), expected, strict=True):
        values = stored[key].to_numpy()
        if categories is None:
            columns[name] = values
            continue
        check_schema(categories, [str], f"a label of its column '{name}'")
        is_sound = len(set(categories)) == len(categories) and ((values >= -1) & (values < len(categories))).all()
        require(is_sound, f"its column '{name}' does not match its labels")
        columns[name] = pd.Categorical.from_codes(values, categories)
    return pd.DataFrame(columns)


def encode_graph(graph: BlockGraph) -> xr.Dataset:
    """Return a graph's sites, scale, blocks and parents as one group of arrays."""
    blocks, parents = layout_of(graph).blocks_and_parents()
    scale = scale_of(graph)
    arrays = {
        "sites": (("site", "axis"), graph.sites),
        "scale": (("axis",) if scale.ndim == 1 else ("step", "axis"), scale),
        "block_rows": ("site", blocks.rows),
        "block_sizes": ("block", blocks.sizes),
        "parent_rows": ("parent", parents.rows),
        "parent_sizes": ("block", parents.sizes),
    }
    return xr.Dataset(arrays)


def decode_graph(groups: Groups, group_name: str) -> BlockGraph:
    """Take the named group from a file's, and return its graph, checked as a user's own would be."""
    indices = {f"{kind}_{part}": ("iu", (1,)) for kind in ("block", "parent") for part in ("rows", "sizes")}
    arrays = take_group(groups, group_name, {"sites": ("f", (2,)), "scale": ("f", (1, 2)), **indices})

    def lists_of(kind: str) -> list[np.ndarray]:
        rows = arrays[f"{kind}_rows"].values
        sizes = arrays[f"{kind}_sizes"].values
        is_sound = ((sizes >= 0) & (sizes <= len(rows))).all() and sizes.sum() == len(rows)
        require(is_sound, f"its {kind} sizes do not add up")
        return Ragged(rows, sizes).split()

    graph = BlockGraph(arrays["sites"].values, lists_of("block"), lists_of("parent"))
    layout = layout_of(graph)
    check_memory(8.0 * layout.table[-1, FACTOR], "its graph's factors", "Open it where there is more memory.")
    scale = as_scale(arrays["scale"].values, graph.sites.shape[1])
    return trusted_graph(graph.sites, *layout.blocks_and_parents(), scale)


def encode_local_variance(local: LocalVariance) -> xr.Dataset:
    return xr.Dataset({"squares": ("site", local.squares), "shrinkage": ("width", local.shrinkage)})


def decode_local_variance(groups: Groups, specification: Specification) -> LocalVariance:
    """Take the local sd's group from a file's, and check it against the one graph of the response form."""
    fault = "its local sd does not match its field"
    arrays = take_group(groups, "fit_local", {"squares": ("f", (1,)), "shrinkage": ("f", (1,))})
    squares = arrays["squares"].values
    shrinkage = arrays["shrinkage"].values
    require(len(specification.graphs) == 1 and not specification.latent and shrinkage.size == 3, fault)
    (graph,) = specification.graphs.values()
    require(squares.shape == (len(graph.sites),) and np.isfinite(squares.sum() + shrinkage.sum()), fault)
    require(squares.min() >= 0 and squares.max() > 0 and shrinkage.min() > 0, fault)
    return LocalVariance(graph, squares, shrinkage)
