"""What a saved fit holds, and the checks that its parts agree. The format is set out in docs/fit.md."""

import json
import os
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_blocknngp.bridge.compat import Trace, groups_of, new_trace
from pymc_blocknngp.datasets.dataset import Dataset, Roles, group_variable
from pymc_blocknngp.formulas.formula import Formula
from pymc_blocknngp.formulas.safety import check_safe
from pymc_blocknngp.graph.blockgraph import BlockGraph, layout_of, scale_of, trusted_graph
from pymc_blocknngp.graph.layout import FACTOR, Ragged
from pymc_blocknngp.graph.sites import as_scale
from pymc_blocknngp.regression.model import COVARIANCES, Specification, build_model
from pymc_blocknngp.regression.priors import Prior
from pymc_blocknngp.results.netcdf import Groups, parsed, read_file, write_file
from pymc_blocknngp.runtime.memory import check_memory
from pymc_blocknngp.tables.labels import value_of
from pymc_blocknngp.tables.table import is_categorical

_OURS = ("fit_columns", "fit_graph")  # the other groups are the trace's


def _check_formula(roles: Roles, columns: pd.DataFrame) -> None:
    """Categories that were numbers are kept as text, but the formula sees their values."""
    numeric = [name for name, kind in (roles.kinds or {}).items() if kind in ("number", "integer", "boolean")]
    values = {name: columns[name].cat.rename_categories(value_of) for name in numeric if is_categorical(columns[name])}
    check_safe(roles.formula, columns.assign(**values))


def _check_storable(data: Dataset, specification: Specification) -> None:
    _check_formula(data.roles, data.columns)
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
    blocks, parents = layout_of(graph).blocks_and_parents()
    arrays = {
        "sites": (("site", "axis"), graph.sites),
        "scale": ("axis", scale_of(graph)),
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
    write_file(path, contents, groups)


def read(path: str | os.PathLike[str]) -> tuple[Dataset, Specification, pm.Model, Trace]:
    header, groups = read_file(path)
    try:
        roles, (stored, arrays) = Roles(**header["roles"]), (groups.pop(name) for name in _OURS)
        _check_header(header, roles, stored, arrays)
        columns = {}
        for number, (name, levels) in enumerate(header["columns"].items()):
            values = stored[f"column_{number}"].to_numpy()
            columns[name] = values if levels is None else pd.Categorical.from_codes(values, levels)
        table = pd.DataFrame(columns)
        _check_formula(roles, table)
        data = Dataset(table, roles, Formula(roles.formula))
        priors = {name: Prior(kind, arguments) for name, (kind, arguments) in header["priors"].items()}
        specification = Specification(header["cov"], priors, header["method"], header["latent"], _graph(arrays))
        groups = {name: _recoded(each, header["objects"][name], parsed) for name, each in groups.items()}
        _check_agreement(data, specification, groups)
        trace = new_trace({name: each.assign_attrs(header["attrs"][name]) for name, each in groups.items()})
        return data, specification, build_model(data, specification), trace
    except Exception as error:  # anyone can compute a checksum, so any part may be of any type
        reason = str(error) if type(error) is ValueError else repr(error)
        raise ValueError(f"{path} is damaged, or cannot be opened here: {reason:.1000}") from error


def _require(holds: Any, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def _check_header(header: dict[str, Any], roles: Roles, stored: xr.Dataset, arrays: xr.Dataset) -> None:
    """What could otherwise multiply the work of reading, or fail only when the fit is used."""
    for names in (roles.sites, roles.groups):
        _require(isinstance(names, list) and set(names) <= set(header["columns"]), "its roles name unknown columns")
    _require(isinstance(roles.kinds, dict | None) and isinstance(roles.factors, list | None), "its types are unknown")
    _require(len(set(roles.groups)) == len(roles.groups), "it repeats a group")
    _require(1 <= len(roles.sites) <= arrays["sites"].shape[1], "its graph does not match its sites")
    _require(roles.time is None or roles.time_kind in ("number", "naive", "aware"), "its kind of time is unknown")
    _require(isinstance(roles.crs, str | None) and isinstance(roles.lonlat, bool), "its coordinates are unknown")
    _require(
        header["cov"] in COVARIANCES and isinstance(header["method"], str) and isinstance(header["latent"], bool),
        "its covariance, method or form is unknown",
    )
    _require(
        all(each.dims == ("row",) and each.dtype.kind in "biuf" for each in stored.values()),
        "its columns are not one number a row",
    )
    _require(all(len(set(names)) == len(names) for names in header["objects"].values()), "it repeats a variable")
    for name, (_, arguments) in header["priors"].items():
        for value in map(np.asarray, arguments.values()):
            is_numbers = value.dtype.kind in "if" and value.ndim <= 1 and not np.isnan(value).any()
            _require(is_numbers, f"the prior of '{name}' has arguments that are not numbers")


def _graph(arrays: xr.Dataset) -> BlockGraph:
    lists = []
    for kind in ("block", "parent"):
        rows, sizes = arrays[f"{kind}_rows"].values, arrays[f"{kind}_sizes"].values
        _require(
            sizes.ndim == 1 and ((sizes >= 0) & (sizes <= len(rows))).all() and sizes.sum() == len(rows),
            f"its {kind} sizes do not add up",
        )
        lists.append(Ragged(rows, sizes).split())
    graph = BlockGraph(arrays["sites"].values, *lists)
    check_memory(8.0 * layout_of(graph).table[-1, FACTOR], "its graph's factors", "Open it where there is more memory.")
    scale = as_scale(arrays["scale"].values, graph.sites.shape[1])
    return trusted_graph(graph.sites, *layout_of(graph).blocks_and_parents(), scale)


def _check_agreement(data: Dataset, specification: Specification, groups: Groups) -> None:
    posterior, sites, own = groups["posterior"], specification.graph.sites, data.rows.sites
    _require(
        specification.latent or (sites.shape == own.shape and np.allclose(sites, own)),
        "its graph does not match its sites",
    )
    _require(specification.latent or data.roles.family == "gaussian", "its form does not match its family")
    _require(data.coefficients == list(posterior.coords.get("coef", [])), "its model does not match its posterior")
    sizes = dict.fromkeys(specification.priors, 1) | {
        name: len(sites) for name in ("w", "w_white") if name in posterior
    }
    sizes |= {group_variable(name, "effect"): len(data.levels[name]) for name in data.roles.groups}
    sizes |= {"beta": len(data.coefficients)} if data.coefficients else {}
    draws = posterior.sizes["chain"] * posterior.sizes["draw"]
    for name, size in sizes.items():
        _require(name in posterior, f"its posterior lacks '{name}', which has a prior")
        values = posterior[name]
        _require(
            {"chain", "draw"} <= set(values.dims) and values.dtype.kind == "f" and values.size == draws * size > 0,
            f"its model does not match its posterior of '{name}'",
        )
        _require(not np.isnan(values.to_numpy()).any(), f"its posterior of '{name}' has missing values")
