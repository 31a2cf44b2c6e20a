"""What a saved fit holds, and the checks that its parts agree. The format is set out in docs/fit.md."""

import json
import os
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_blocknngp.bridge.compat import Trace, groups_of, new_trace
from pymc_blocknngp.covariance.local import LocalVariance
from pymc_blocknngp.datasets.columns import Roles
from pymc_blocknngp.datasets.dataset import Dataset
from pymc_blocknngp.distribution.fields import fields_of
from pymc_blocknngp.engines.approximation import check_approximation
from pymc_blocknngp.families.catalogue import FAMILIES
from pymc_blocknngp.formulas.lists import Formulas
from pymc_blocknngp.formulas.safety import check_safe
from pymc_blocknngp.graph.blockgraph import BlockGraph, layout_of, scale_of, trusted_graph
from pymc_blocknngp.graph.layout import FACTOR, Ragged
from pymc_blocknngp.graph.sites import as_scale
from pymc_blocknngp.marginal.choice import check_backend
from pymc_blocknngp.regression.field import COVARIANCES, Field, sites_of
from pymc_blocknngp.regression.model import build_model
from pymc_blocknngp.regression.priors import Prior
from pymc_blocknngp.regression.specification import Specification, parts_of
from pymc_blocknngp.results.index import decode_index, encode_index
from pymc_blocknngp.results.netcdf import Groups, parsed, read_file, write_file
from pymc_blocknngp.runtime.memory import check_memory
from pymc_blocknngp.structure.predictor import size_of
from pymc_blocknngp.tables.labels import value_of
from pymc_blocknngp.tables.table import is_categorical

_FIELD = ("cov", "by", "time", "dynamics", "anisotropic")


def _check_formula(roles: Roles, columns: pd.DataFrame) -> None:
    """Categories that were numbers are kept as text, but the formula sees their values."""
    numeric = [name for name, kind in (roles.kinds or {}).items() if kind in ("number", "integer", "boolean")]
    values = {name: columns[name].cat.rename_categories(value_of) for name in numeric if is_categorical(columns[name])}
    for number, text in enumerate([roles.formula, *roles.others]):
        check_safe(text, columns.assign(**values), response=not number)


def _check_storable(data: Dataset, specification: Specification) -> None:
    _check_formula(data.roles, data.columns)
    if not all(isinstance(field.cov, str) for field in specification.fields.values()):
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


def _column_arrays(table: pd.DataFrame) -> tuple[dict[Any, Any], xr.Dataset]:
    """Each column's labels, or None; and its codes or numbers."""
    levels = {name: list(each.cat.categories) if is_categorical(each) else None for name, each in table.items()}
    arrays = [(each.cat.codes if is_categorical(each) else each).to_numpy() for _, each in table.items()]
    return levels, xr.Dataset({f"column_{number}": ("row", each) for number, each in enumerate(arrays)})


def _table(levels: dict[str, Any], stored: xr.Dataset, roles: Roles) -> pd.DataFrame:
    """The reverse, once the formulas are known to be safe on it."""
    is_plain = all(each.dims == ("row",) and each.dtype.kind in "biuf" for each in stored.values())
    _require(is_plain, "its columns are not one number a row")
    arrays = {name: stored[f"column_{number}"].to_numpy() for number, name in enumerate(levels)}
    table = pd.DataFrame(
        {n: e if levels[n] is None else pd.Categorical.from_codes(e, levels[n]) for n, e in arrays.items()}
    )
    _check_formula(roles, table)
    return table


def _graph_arrays(graph: BlockGraph) -> xr.Dataset:
    blocks, parents = layout_of(graph).blocks_and_parents()
    arrays = {
        "sites": (("site", "axis"), graph.sites),
        "scale": (("step", "axis")[-scale_of(graph).ndim :], scale_of(graph)),
        "block_rows": ("site", blocks.rows),
        "block_sizes": ("block", blocks.sizes),
        "parent_rows": ("parent", parents.rows),
        "parent_sizes": ("block", parents.sizes),
    }
    return xr.Dataset(arrays)


def write(
    path: str | os.PathLike[str], data: Dataset, specification: Specification, idata: Trace, index: pd.Index
) -> None:
    _check_storable(data, specification)
    trace = groups_of(idata)
    objects = {name: [str(key) for key in each if each[key].dtype.kind in "OT"] for name, each in trace.items()}
    groups = {
        name: _recoded(each.drop_attrs().drop_encoding(), objects[name], json.dumps) for name, each in trace.items()
    }
    labels, groups["fit_index"] = encode_index(index)
    levels, groups["fit_columns"] = _column_arrays(data.columns)
    if data.sample is not None:
        sampled, groups["fit_sample"] = _column_arrays(data.sample)
    groups |= {f"fit_graph_{i}": _graph_arrays(graph) for i, graph in enumerate(specification.graphs.values())}
    if local := specification.local:
        groups["fit_local"] = xr.Dataset({"squares": ("site", local.squares), "shrinkage": ("width", local.shrinkage)})
    contents = {
        "roles": data.roles._asdict(),
        "columns": levels,
        "sample": None if data.sample is None else sampled,
        "index": labels,
        "fields": {name: {key: getattr(each, key) for key in _FIELD} for name, each in specification.fields.items()},
        "graphs": list(specification.graphs),
        "method": specification.method,
        "latent": specification.latent,
        "backend": specification.backend,
        "approximation": specification.approximation,
        "priors": {name: [prior.name, prior.arguments] for name, prior in specification.priors.items()},
        "objects": objects,
        "attrs": {name: each.attrs for name, each in trace.items()},
    }
    write_file(path, contents, groups)


def _from_format_1(header: dict[str, Any], groups: Groups) -> None:
    """It has one field, and counts its rows from zero."""
    header |= {"fields": {"": {"cov": header.pop("cov"), "time": header["roles"]["time"]}}, "graphs": ["w"]}
    header["index"], groups["fit_index"] = encode_index(pd.RangeIndex(groups["fit_columns"].sizes["row"]))
    groups["fit_graph_0"] = groups.pop("fit_graph")


def read(path: str | os.PathLike[str]) -> tuple[Dataset, Specification, pm.Model, Trace, pd.Index]:
    header, groups = read_file(path)
    try:
        if "cov" in header:
            _from_format_1(header, groups)
        roles, index = Roles(**header["roles"]), decode_index(header["index"][:64], groups.pop("fit_index"))
        _check_header(header, roles)
        table = _table(header["columns"], groups.pop("fit_columns"), roles)
        _require(len(index) == len(table), "its index does not match its columns")
        first = _table(header["sample"], groups.pop("fit_sample"), roles) if header.get("sample") else table
        data = Dataset(first, roles, Formulas.stored(roles.formula, roles.others, FAMILIES[roles.family]))
        data = data if first is table else data.widened(table)
        specification = Specification(
            {
                name: Field(**{key: each[key] for key in _FIELD if key in each})
                for name, each in header["fields"].items()
            },
            {name: Prior(kind, arguments) for name, (kind, arguments) in header["priors"].items()},
            header["method"],
            header["latent"],
            {name: _graph(groups.pop(f"fit_graph_{i}")) for i, name in enumerate(header["graphs"])},
            header.get("backend", "auto"),
            header.get("approximation", "auto"),
        )
        if "fit_local" in groups:
            specification = specification._replace(local=_local(groups.pop("fit_local"), specification))
        groups = {name: _recoded(each, header["objects"][name], parsed) for name, each in groups.items()}
        _check_form(data, specification)
        _check_posterior(model := build_model(data, specification), groups["posterior"])
        trace = new_trace({name: each.assign_attrs(header["attrs"][name]) for name, each in groups.items()})
        return data, specification, model, trace, index
    except Exception as error:  # anyone can compute a checksum, so any part may be of any type
        reason = str(error) if type(error) is ValueError else repr(error)
        raise ValueError(f"{path} is damaged, or cannot be opened here: {reason:.1000}") from error


def _require(holds: Any, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def _check_header(header: dict[str, Any], roles: Roles) -> None:
    """What could otherwise multiply the work of reading, or fail only when the fit is used."""
    for names in (roles.sites, roles.groups, [*roles.multipliers], [*(roles.times or ())]):
        _require(isinstance(names, list) and set(names) <= set(header["columns"]), "its roles name unknown columns")
    _require(isinstance(roles.kinds, dict | None) and isinstance(roles.factors, list | None), "its types are unknown")
    _require(len(set(roles.groups)) == len(roles.groups), "it repeats a group")
    _require(len(set(roles.sites)) == len(roles.sites), "it repeats a coordinate")
    _require(len(roles.others) <= 2 and len(header["index"]) <= 64, "it has too many formulas or levels of its index")
    _require(len(header["fields"]) <= len(header["graphs"]), "its graphs do not match its fields")
    _require(roles.time is None or roles.time_kind in ("number", "naive", "aware"), "its kind of time is unknown")
    kinds = [kind for name, kind in (roles.times or {}).items() if name not in roles.copies]
    _require(set(kinds) <= {"number", "naive", "aware"}, "its kind of time is unknown")
    _require(isinstance(roles.crs, str | None) and isinstance(roles.lonlat, bool), "its coordinates are unknown")
    _require(isinstance(header["method"], str) and isinstance(header["latent"], bool), "its method or form is unknown")
    check_approximation(header.get("approximation", "auto"))
    check_backend(header.get("backend", "auto"))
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


def _local(arrays: xr.Dataset, specification: Specification) -> LocalVariance:
    (graph,), squares, shrinkage = specification.graphs.values(), arrays["squares"].values, arrays["shrinkage"].values
    is_sound = squares.shape == (len(graph.sites),) and np.isfinite(squares.sum() + shrinkage.sum())
    is_sound = is_sound and squares.min() >= 0 < squares.max() and shrinkage.min() > 0
    _require(is_sound and not specification.latent, "its local sd does not match its field")
    return LocalVariance(graph, squares, shrinkage)


def _check_form(data: Dataset, specification: Specification) -> None:
    fields, graphs = specification.fields, specification.graphs
    expected = [part.field(name) for part in parts_of(data) for name in fields]
    _require(list(graphs) == expected, "its graphs do not match its fields")
    if not specification.latent:
        _require(data.roles.family == "gaussian" and len(fields) == 1, "its form does not match its family")
        sites, own = graphs[expected[0]].sites, sites_of(next(iter(fields.values())), data.rows)
        _require(sites.shape == own.shape and np.allclose(sites, own), "its graph does not match its sites")


def _check_posterior(model: pm.Model, posterior: xr.Dataset) -> None:
    draws = posterior.sizes["chain"] * posterior.sizes["draw"]
    optional = {each for field in fields_of(model) for each in (field.variable, field.white)}
    for dim in (dim for dim in model.coords if dim.endswith("coef")):
        _require(
            list(model.coords[dim]) == list(posterior.coords.get(dim, [])), "its model does not match its posterior"
        )
    for variable in (each for each in model.unobserved_RVs if each not in optional or each.name in posterior):
        _require((name := variable.name) in posterior, f"its posterior lacks '{name}', which has a prior")
        values, size = posterior[name], size_of(variable)
        _require(
            {"chain", "draw"} <= set(values.dims) and values.dtype.kind == "f" and values.size == draws * size > 0,
            f"its model does not match its posterior of '{name}'",
        )
        _require(not np.isnan(values.to_numpy()).any(), f"its posterior of '{name}' has missing values")
