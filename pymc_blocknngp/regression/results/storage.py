"""What a saved fit holds, and the checks that its parts agree. The format is set out in docs/fit.md."""

import json
import os
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_blocknngp.adapters.bridge.compat import Trace, groups_of, new_trace
from pymc_blocknngp.adapters.runtime.memory import check_memory
from pymc_blocknngp.inference.engines.approximation import check_approximation
from pymc_blocknngp.inference.marginal.choice import check_backend
from pymc_blocknngp.inference.structure.predictor import size_of
from pymc_blocknngp.process.covariance.local import LocalVariance
from pymc_blocknngp.process.distribution.fields import fields_of
from pymc_blocknngp.process.graph.blockgraph import BlockGraph, layout_of, scale_of, trusted_graph
from pymc_blocknngp.process.graph.layout import FACTOR, Ragged
from pymc_blocknngp.process.graph.sites import as_scale
from pymc_blocknngp.regression.datasets.columns import Roles
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.families.catalogue import FAMILIES
from pymc_blocknngp.regression.formulas.lists import Formulas
from pymc_blocknngp.regression.formulas.safety import check_safe
from pymc_blocknngp.regression.modelling.defaults import default_priors
from pymc_blocknngp.regression.modelling.field import COVARIANCES, Field, sites_of
from pymc_blocknngp.regression.modelling.model import build_model
from pymc_blocknngp.regression.modelling.priors import Prior
from pymc_blocknngp.regression.modelling.specification import Specification, parts_of
from pymc_blocknngp.regression.results.index import decode_index, encode_index
from pymc_blocknngp.regression.results.netcdf import Groups, InvalidFile, parsed, read_file, write_file
from pymc_blocknngp.regression.results.schema import FORMAT_1, FORMAT_2, check_schema, require, take_group
from pymc_blocknngp.regression.results.upgrades import upgraded_posterior
from pymc_blocknngp.regression.tables.labels import spelled_value
from pymc_blocknngp.regression.tables.table import is_categorical

_FIELD = ("cov", "by", "time", "dynamics", "anisotropic")


def _check_formula(roles: Roles, columns: pd.DataFrame) -> None:
    """Categories that were numbers are kept as text, but the formula sees their values."""
    numeric = [name for name, kind in (roles.kinds or {}).items() if kind in ("number", "integer", "boolean")]
    values = {}
    for name in numeric:
        if is_categorical(columns[name]):
            try:
                values[name] = columns[name].cat.rename_categories(spelled_value)
            except ValueError:
                raise ValueError(f"the labels of its column '{name}' are not distinct numbers") from None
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


def _table(levels: dict[str, Any], groups: Groups, name: str, roles: Roles) -> pd.DataFrame:
    """The reverse, from the group of this name, once the formulas are known to be safe on it."""
    arrays = {f"column_{k}": ("biuf" if labels is None else "i", (1,)) for k, labels in enumerate(levels.values())}
    stored = take_group(groups, name, arrays)
    require(all(array.dims == ("row",) for array in stored.values()), "its columns are not one number a row")
    columns: dict[str, Any] = {}
    for (column, labels), key in zip(levels.items(), arrays, strict=True):
        columns[column] = stored[key].to_numpy()
        if labels is not None:
            check_schema(labels, [str], f"a label of its column '{column}'")
            codes = columns[column]
            is_sound = len(set(labels)) == len(labels) and ((codes >= -1) & (codes < len(labels))).all()
            require(is_sound, f"its column '{column}' does not match its labels")
            columns[column] = pd.Categorical.from_codes(codes, labels)
    table = pd.DataFrame(columns)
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
    check_schema(header, FORMAT_1, "its header")
    require({"fit_columns", "fit_graph"} <= set(groups), "it lacks its columns or its graph")
    header |= {"fields": {"": {"cov": header.pop("cov"), "time": header["roles"]["time"]}}, "graphs": ["w"]}
    header["index"], groups["fit_index"] = encode_index(pd.RangeIndex(groups["fit_columns"].sizes.get("row", 0)))
    groups["fit_graph_0"] = groups.pop("fit_graph")


def read(path: str | os.PathLike[str]) -> tuple[Dataset, Specification, pm.Model, Trace, pd.Index]:
    """Open a saved fit. Our checks raise ValueError, so any other exception is a bug, and is not blamed on the file."""
    header, groups = read_file(path)
    try:
        return _rebuild(header, groups)
    except ValueError as error:
        raise InvalidFile(f"{path} is damaged, or cannot be opened here: {error!s:.1000}") from error


def _rebuild(header: dict[str, Any], groups: Groups) -> tuple[Dataset, Specification, pm.Model, Trace, pd.Index]:
    if "cov" in header:
        _from_format_1(header, groups)
    check_schema(header, FORMAT_2, "its header")
    stored_roles = {name: header["roles"].get(name) for name in Roles._fields}
    roles = Roles(**{k: v for k, v in stored_roles.items() if v is not None or k not in Roles._field_defaults})
    _check_header(header, roles)
    data = _dataset(header, groups, roles)
    levels = {f"level_{number}": ("iuf", (1,)) for number in range(len(header["index"]))}
    index = decode_index(header["index"], take_group(groups, "fit_index", levels))
    require(len(index) == len(data.kept), "its index does not match its columns")
    specification = _specification(header, groups)
    _check_form(data, specification)
    model = build_model(data, specification)
    trace = _trace_groups(header, groups)
    trace["posterior"] = upgraded_posterior(trace["posterior"], data, specification, model)
    _check_posterior(model, trace["posterior"])
    return data, specification, model, new_trace(trace), index


def _dataset(header: dict[str, Any], groups: Groups, roles: Roles) -> Dataset:
    table = _table(header["columns"], groups, "fit_columns", roles)
    formulas = Formulas.stored(roles.formula, roles.others, FAMILIES[roles.family])
    used = {*formulas.covariate_columns, *formulas.response_columns, *roles.numeric(), *roles.time_kinds()}
    require(used <= set(table), "its roles name unknown columns")
    require(not any(is_categorical(table[name]) for name in roles.numeric()), "it has labels in place of numbers")
    if not header.get("sample"):
        return Dataset(table, roles, formulas)
    require(list(header["sample"]) == list(table), "its sample does not match its columns")
    return Dataset(_table(header["sample"], groups, "fit_sample", roles), roles, formulas).widened(table)


def _specification(header: dict[str, Any], groups: Groups) -> Specification:
    fields = {}
    for name, stored in header["fields"].items():
        fields[name] = Field(**{key: stored[key] for key in _FIELD if stored.get(key) is not None})
    specification = Specification(
        fields=fields,
        priors={name: Prior(kind, arguments) for name, (kind, arguments) in header["priors"].items()},
        method=header["method"],
        latent=header["latent"],
        graphs={name: _graph(groups, f"fit_graph_{i}") for i, name in enumerate(header["graphs"])},
        backend=header.get("backend") or "auto",
        approximation=header.get("approximation") or "auto",
    )
    if "fit_local" in groups:
        return specification._replace(local=_local(groups, specification))
    return specification


def _trace_groups(header: dict[str, Any], groups: Groups) -> Groups:
    """The groups that are left, with their objects and attributes restored."""
    require("posterior" in groups, "it has no posterior")
    trace = {}
    for name, group in groups.items():
        require(name in header["objects"] and name in header["attrs"], f"its header does not describe '{name}'")
        objects = header["objects"][name]
        is_text = all(key in group and group[key].dtype.kind in "OTU" for key in objects)
        require(is_text, f"its group '{name}' does not match its header")
        trace[name] = _recoded(group, objects, parsed).assign_attrs(header["attrs"][name])
    return trace


def _check_header(header: dict[str, Any], roles: Roles) -> None:
    """What could otherwise multiply the work of reading, or fail only when the fit is used."""
    for names in (roles.sites, roles.groups, roles.multipliers, roles.time_kinds(), roles.kinds or ()):
        require(set(names) <= set(header["columns"]), "its roles name unknown columns")
    require(roles.family in FAMILIES, "its family is unknown")
    require(len(set(roles.groups)) == len(roles.groups), "it repeats a group")
    require(len(set(roles.sites)) == len(roles.sites), "it repeats a coordinate")
    require(len(roles.sites) == 2 or not (roles.lonlat or roles.crs), "it has a CRS, but not two coordinates")
    require(len(roles.others) <= 2, "it has too many formulas")
    require(0 < len(header["index"]) <= 64, "its index has too many levels, or none")
    require(len(header["fields"]) <= len(header["graphs"]), "its graphs do not match its fields")
    require(roles.time is None or roles.time_kind in ("number", "naive", "aware"), "its kind of time is unknown")
    kinds = [kind for name, kind in (roles.times or {}).items() if name not in roles.copies]
    require(set(kinds) <= {"number", "naive", "aware"}, "its kind of time is unknown")
    for field in header["fields"].values():
        is_known = field.get("time") in (None, *roles.time_kinds()) and field.get("by") in (None, *roles.multipliers)
        require(is_known and roles.sites, "its fields name unknown columns")
    check_approximation(header.get("approximation") or "auto")
    check_backend(header.get("backend") or "auto")
    require(all(len(set(names)) == len(names) for names in header["objects"].values()), "it repeats a variable")
    for name, (_, arguments) in header["priors"].items():
        for value in arguments.values():
            entries = value if isinstance(value, list) else [value]
            is_numbers = all(type(entry) is float or (type(entry) is int and abs(entry) < 2**63) for entry in entries)
            require(
                is_numbers and not np.isnan(entries).any(), f"the prior of '{name}' has arguments that are not numbers"
            )


def _graph(groups: Groups, name: str) -> BlockGraph:
    indices = {f"{kind}_{part}": ("iu", (1,)) for kind in ("block", "parent") for part in ("rows", "sizes")}
    arrays = take_group(groups, name, {"sites": ("f", (2,)), "scale": ("f", (1, 2)), **indices})
    lists = []
    for kind in ("block", "parent"):
        rows, sizes = arrays[f"{kind}_rows"].values, arrays[f"{kind}_sizes"].values
        require(
            sizes.ndim == 1 and ((sizes >= 0) & (sizes <= len(rows))).all() and sizes.sum() == len(rows),
            f"its {kind} sizes do not add up",
        )
        lists.append(Ragged(rows, sizes).split())
    graph = BlockGraph(arrays["sites"].values, *lists)
    check_memory(8.0 * layout_of(graph).table[-1, FACTOR], "its graph's factors", "Open it where there is more memory.")
    scale = as_scale(arrays["scale"].values, graph.sites.shape[1])
    return trusted_graph(graph.sites, *layout_of(graph).blocks_and_parents(), scale)


def _local(groups: Groups, specification: Specification) -> LocalVariance:
    arrays = take_group(groups, "fit_local", {"squares": ("f", (1,)), "shrinkage": ("f", (1,))})
    require(len(specification.graphs) == 1 and arrays["shrinkage"].size == 3, "its local sd does not match its field")
    (graph,), squares, shrinkage = specification.graphs.values(), arrays["squares"].values, arrays["shrinkage"].values
    is_sound = squares.shape == (len(graph.sites),) and np.isfinite(squares.sum() + shrinkage.sum())
    is_sound = is_sound and squares.min() >= 0 < squares.max() and shrinkage.min() > 0
    require(is_sound and not specification.latent, "its local sd does not match its field")
    return LocalVariance(graph, squares, shrinkage)


def _check_form(data: Dataset, specification: Specification) -> None:
    fields, graphs = specification.fields, specification.graphs
    expected = [part.field(name) for part in parts_of(data) for name in fields]
    require(list(graphs) == expected, "its graphs do not match its fields")
    for name in default_priors(data, fields):
        has_prior = name in specification.priors or name.removeprefix("relative_") in specification.priors
        require(has_prior, f"it has no prior for '{name}'")
    if not specification.latent:
        require(data.roles.family == "gaussian" and len(fields) == 1, "its form does not match its family")
        sites, own = graphs[expected[0]].sites, sites_of(next(iter(fields.values())), data.rows)
        require(sites.shape == own.shape and np.allclose(sites, own), "its graph does not match its sites")


def _check_posterior(model: pm.Model, posterior: xr.Dataset) -> None:
    require({"chain", "draw"} <= set(posterior.dims), "its posterior has no chains or draws")
    draws = posterior.sizes["chain"] * posterior.sizes["draw"]
    optional = {each for field in fields_of(model) for each in (field.variable, field.white)}
    for dim in (dim for dim in model.coords if dim.endswith("coef")):
        require(
            list(model.coords[dim]) == list(posterior.coords.get(dim, [])), "its model does not match its posterior"
        )
    for variable in (each for each in model.unobserved_RVs if each not in optional or each.name in posterior):
        require((name := variable.name) in posterior, f"its posterior lacks '{name}', which has a prior")
        values, size = posterior[name], size_of(variable)
        require(
            {"chain", "draw"} <= set(values.dims) and values.dtype.kind == "f" and values.size == draws * size > 0,
            f"its model does not match its posterior of '{name}'",
        )
        require(not np.isnan(values.to_numpy()).any(), f"its posterior of '{name}' has missing values")
