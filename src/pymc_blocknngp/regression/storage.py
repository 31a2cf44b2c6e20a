"""A fit as one netCDF file. The format is set out in docs/fit.md."""

import hashlib
import json
import os
import uuid
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_blocknngp.bridge.compat import Trace, groups_of, new_trace
from pymc_blocknngp.graph.blockgraph import BlockGraph
from pymc_blocknngp.graph.layout import Ragged
from pymc_blocknngp.graph.sites import as_scale
from pymc_blocknngp.regression.dataset import Dataset, Roles
from pymc_blocknngp.regression.formula import Formula
from pymc_blocknngp.regression.model import COVARIANCES, Specification
from pymc_blocknngp.regression.priors import Prior

FORMAT, VERSION = "pymc-blocknngp fit", 1
_OURS = ("fit_columns", "fit_graph")  # the other groups are the trace's


def _checksum(header: str, groups: dict[str, xr.Dataset]) -> str:
    digest = hashlib.sha256(header.encode())
    for name in sorted(groups):
        for key in sorted(map(str, groups[name].variables)):
            values = groups[name][key].to_numpy()
            digest.update(f"{name}/{key}{values.shape}".encode())
            is_number = values.dtype.kind in "biuf"
            digest.update(
                np.ascontiguousarray(values + 0.0, "<f8") if is_number else "\0".join(map(str, values.flat)).encode()
            )
    return digest.hexdigest()


def _check_storable(data: Dataset, specification: Specification) -> None:
    data.formula.check_safe(data.columns)
    if not isinstance(specification.cov, str):
        raise ValueError(f"a covariance of your own (cov=) cannot be saved as data; only {list(COVARIANCES)} can")
    for name, prior in specification.priors.items():
        if prior.custom is not None:
            raise ValueError(
                f"the prior of '{name}', {prior.name}, cannot be saved as data; use a common distribution "
                "with numbers as its arguments"
            )


def _recoded(dataset: xr.Dataset, names: list[str], code: Any) -> xr.Dataset:
    """netCDF has no type for objects, such as a sampler's messages or None, so those are kept as JSON text."""
    return dataset.assign(
        {name: dataset[name].copy(data=np.vectorize(code, [object])(dataset[name].values)) for name in names}
    )


def write(path: str | os.PathLike[str], data: Dataset, specification: Specification, idata: Trace) -> None:
    _check_storable(data, specification)
    trace, graph, columns, levels = groups_of(idata), specification.graph, {}, {}
    for number, (name, values) in enumerate(data.columns.items()):
        is_label = isinstance(values.dtype, pd.CategoricalDtype)
        levels[name] = list(values.cat.categories) if is_label else None
        columns[f"column_{number}"] = ("row", (values.cat.codes if is_label else values).to_numpy())
    blocks, parents = graph._layout.blocks_and_parents()
    arrays = {
        "sites": (("site", "axis"), graph.sites),
        "scale": ("axis", graph._scale),
        "block_rows": ("site", blocks.rows),
        "block_sizes": ("block", blocks.sizes),
        "parent_rows": ("parent", parents.rows),
        "parent_sizes": ("block", parents.sizes),
    }
    objects = {name: [str(key) for key in each if each[key].dtype.kind in "OT"] for name, each in trace.items()}
    groups = {
        name: _recoded(each.drop_attrs().drop_encoding(), objects[name], json.dumps) for name, each in trace.items()
    }
    groups |= dict(zip(_OURS, (xr.Dataset(columns), xr.Dataset(arrays)), strict=True))
    contents = {
        "roles": data.roles._asdict(),
        "columns": levels,
        "cov": specification.cov,
        "method": specification.method,
        "latent": specification.latent,
        "priors": {name: [prior.name, prior.arguments] for name, prior in specification.priors.items()},
        "objects": objects,
        "attrs": {name: each.attrs for name, each in trace.items()},
    }
    header = json.dumps(contents, default=lambda value: value.tolist() if hasattr(value, "tolist") else str(value))
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = {"format": FORMAT, "format_version": VERSION, "header": header, "sha256": _checksum(header, groups)}

    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: the folder {target.parent} does not exist")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        tree.to_netcdf(partial, engine="h5netcdf")
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _open(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    """The header and groups of an intact file."""
    Path(path).open("rb").close()  # a missing or unreadable file keeps its own error
    damaged = f"{path} is damaged, or is not a saved fit"
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_times=False) as tree:
            attrs, groups = dict(tree.attrs), {name: node.to_dataset().load() for name, node in tree.children.items()}
        version = int(attrs["format_version"]) if attrs["format"] == FORMAT else 0
    except Exception as error:  # HDF5 reports damage in many ways
        raise ValueError(f"{damaged}: {error!r}") from error
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than this package's {VERSION}; upgrade pymc-blocknngp"
        )
    if version < 1 or attrs.get("sha256") != _checksum(str(attrs.get("header")), groups):
        raise ValueError(f"{damaged}: its contents do not match its checksum")
    return json.loads(attrs["header"]), groups


def read(path: str | os.PathLike[str]) -> tuple[Dataset, Specification, Trace]:
    header, groups = _open(path)
    try:
        roles, (stored, arrays) = Roles(**header["roles"]), (groups.pop(name) for name in _OURS)
        formula = Formula(roles.formula)
        formula.check_safe(header["columns"])
        columns = {}
        for number, (name, levels) in enumerate(header["columns"].items()):
            values = stored[f"column_{number}"].to_numpy()
            columns[name] = values if levels is None else pd.Categorical.from_codes(values, levels)
        lists = (
            Ragged(arrays[f"{kind}_rows"].values, arrays[f"{kind}_sizes"].values).split()
            for kind in ("block", "parent")
        )
        graph = BlockGraph(arrays["sites"].values, *lists)
        graph.__setstate__((graph._layout, as_scale(arrays["scale"].values, graph.sites.shape[1])))
        priors = {name: Prior(kind, arguments) for name, (kind, arguments) in header["priors"].items()}
        data = Dataset(pd.DataFrame(columns), roles, formula)
        if header["cov"] not in COVARIANCES or data.coefficients != list(groups["posterior"].coords.get("coef", [])):
            raise KeyError("its model does not match its posterior")
        groups = {name: _recoded(each, header["objects"][name], json.loads) for name, each in groups.items()}
        trace = new_trace({name: each.assign_attrs(header["attrs"][name]) for name, each in groups.items()})
        return data, Specification(header["cov"], priors, header["method"], header["latent"], graph), trace
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged: {error!r}") from error
