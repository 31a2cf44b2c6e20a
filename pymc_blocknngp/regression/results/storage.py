"""Writing a fit to a file, and reading it with checks that its parts agree. docs/fit.md sets out the format."""

import json
import os
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_blocknngp.adapters.bridge.compat import groups_of, new_trace
from pymc_blocknngp.inference.structure.predictor import size_of
from pymc_blocknngp.process.distribution.fields import fields_of
from pymc_blocknngp.regression.datasets.columns import NUMERIC_KINDS, ColumnTypes
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.modelling.model import build_model
from pymc_blocknngp.regression.priors import RELATIVE, Prior
from pymc_blocknngp.regression.results.arrays import (
    decode_columns,
    decode_graph,
    decode_local_variance,
    encode_columns,
    encode_graph,
    encode_local_variance,
    recoded,
)
from pymc_blocknngp.regression.results.fitted import Fitted
from pymc_blocknngp.regression.results.header import (
    Header,
    check_header,
    column_types_in,
    declaration_in,
    stored_fields,
    stored_roles,
)
from pymc_blocknngp.regression.results.index import decode_index, encode_index
from pymc_blocknngp.regression.results.netcdf import Groups, InvalidFile, parsed, read_file, write_file
from pymc_blocknngp.regression.results.safety import check_safe
from pymc_blocknngp.regression.results.schema import require, take_group
from pymc_blocknngp.regression.results.upgrades import upgraded_header, upgraded_posterior, with_old_rules
from pymc_blocknngp.regression.tables.labels import spelled_value
from pymc_blocknngp.regression.tables.table import is_categorical
from pymc_blocknngp.regression.terms.field import COVARIANCES
from pymc_blocknngp.regression.terms.specification import Specification

Path = str | os.PathLike[str]


def _check_formulas(texts: Sequence[str], columns: pd.DataFrame, types: ColumnTypes) -> None:
    """Refuse formulas that are not safe to evaluate on these columns. The first has the response."""
    as_formulas_see_them = {}
    for name, kind in types.kinds.items():
        if kind in NUMERIC_KINDS and is_categorical(columns[name]):  # they are kept as text
            try:
                as_formulas_see_them[name] = columns[name].cat.rename_categories(spelled_value)
            except ValueError:
                raise ValueError(f"the labels of its column '{name}' are not distinct numbers") from None
    table = columns.assign(**as_formulas_see_them)
    for number, text in enumerate(texts):
        check_safe(text, table, response=number == 0)


def _check_storable(data: Dataset, specification: Specification) -> None:
    """Refuse a formula, covariance or prior that a file could not hold as plain data."""
    formulas = data.declaration.formulas
    _check_formulas([formulas.text, *formulas.others], data.columns, data.encoder.types)
    if not all(isinstance(field.cov, str) for field in data.declaration.fields.values()):
        raise ValueError(f"a covariance of your own (cov=) cannot be saved as data; only {list(COVARIANCES)} can")
    for name, prior in specification.priors.items():
        if prior.custom is not None:
            raise ValueError(
                f"the prior of '{name}', {prior.name}, cannot be saved as data; use a common distribution "
                "with numbers as its arguments"
            )


def write(path: Path, fitted: Fitted, index: pd.Index) -> None:
    """Save a fit, and the `index` of its table."""
    data = fitted.data
    specification = fitted.specification
    _check_storable(data, specification)
    trace = groups_of(fitted.idata)
    objects = {}
    groups = {}
    for name, group in trace.items():
        objects[name] = [str(key) for key in group if group[key].dtype.kind in "OT"]
        groups[name] = recoded(group.drop_attrs().drop_encoding(), objects[name], json.dumps)
    index_labels, groups["fit_index"] = encode_index(index)
    column_labels, groups["fit_columns"] = encode_columns(data.columns)
    sample_labels = None
    if data.sample is not None:
        sample_labels, groups["fit_sample"] = encode_columns(data.sample)
    for number, graph in enumerate(specification.graphs.values()):
        groups[f"fit_graph_{number}"] = encode_graph(graph)
    if specification.local:
        groups["fit_local"] = encode_local_variance(specification.local)
    header = {
        "roles": stored_roles(data),
        "columns": column_labels,
        "sample": sample_labels,
        "index": index_labels,
        "fields": stored_fields(data),
        "graphs": list(specification.graphs),
        "method": specification.method,
        "latent": specification.latent,
        "backend": specification.backend,
        "approximation": specification.approximation,
        "priors": {name: [prior.name, prior.arguments] for name, prior in specification.priors.items()},
        "objects": objects,
        "attrs": {name: group.attrs for name, group in trace.items()},
    }
    write_file(path, header, groups)


def read(path: Path) -> tuple[Fitted, pd.Index]:
    """Open a saved fit. Our checks raise ValueError, so any other exception is a bug, and is not blamed on the file."""
    header, groups = read_file(path)
    try:
        return _rebuilt(upgraded_header(header, groups), groups)
    except ValueError as error:
        raise InvalidFile(f"{path} is damaged, or cannot be opened here: {error!s:.1000}") from error


def _rebuilt(header: Header, groups: Groups) -> tuple[Fitted, pd.Index]:
    """Return the fit and its index. Each step takes its own groups away, which leaves the trace's."""
    check_header(header)
    data = _dataset(header, groups)
    index_arrays = {f"level_{number}": ("iuf", (1,)) for number in range(len(header["index"]))}
    index = decode_index(header["index"], take_group(groups, "fit_index", index_arrays))
    require(len(index) == len(data.kept), "its index does not match its columns")
    specification = _specification(header, groups)
    _check_specification(data, specification)
    model = build_model(data, specification)
    trace = _trace_groups(header, groups)
    trace["posterior"] = upgraded_posterior(trace["posterior"], data, specification, model)
    _check_posterior(model, trace["posterior"])
    return Fitted(data, specification, model, new_trace(trace)), index


def _dataset(header: Header, groups: Groups) -> Dataset:
    """Return the fitted rows. No formula is parsed until it is known to be safe on them."""
    types = column_types_in(header)
    texts = [header["roles"]["formula"], *header["roles"]["others"]]
    table = decode_columns(header["columns"], groups, "fit_columns")
    _check_formulas(texts, table, types)
    declaration = with_old_rules(declaration_in(header), types)
    used = {*declaration.needed_columns, *declaration.formulas.response_columns}
    require(used <= set(table), "its roles name unknown columns")
    has_labels = any(is_categorical(table[name]) for name in declaration.numeric_columns)
    require(not has_labels, "it has labels in place of numbers")
    if not header.get("sample"):
        return Dataset(declaration, table, types)
    require(list(header["sample"]) == list(table), "its sample does not match its columns")
    sample = decode_columns(header["sample"], groups, "fit_sample")
    _check_formulas(texts, sample, types)
    return Dataset(declaration, sample, types).widened(table)


def _specification(header: Header, groups: Groups) -> Specification:
    """Return the stored priors, graphs, method and any local sd."""
    specification = Specification(
        priors={name: Prior(kind, arguments) for name, (kind, arguments) in header["priors"].items()},
        method=header["method"],
        latent=header["latent"],
        graphs={name: decode_graph(groups, f"fit_graph_{number}") for number, name in enumerate(header["graphs"])},
        backend=header["backend"],
        approximation=header["approximation"],
    )
    if "fit_local" in groups:
        return specification._replace(local=decode_local_variance(groups, specification))
    return specification


def _trace_groups(header: Header, groups: Groups) -> Groups:
    """Return the groups that are left, with their objects and attributes restored."""
    require("posterior" in groups, "it has no posterior")
    trace = {}
    for name, group in groups.items():
        require(name in header["objects"] and name in header["attrs"], f"its header does not describe '{name}'")
        objects = header["objects"][name]
        is_text = all(key in group and group[key].dtype.kind in "OTU" for key in objects)
        require(is_text, f"its group '{name}' does not match its header")
        trace[name] = recoded(group, objects, parsed).assign_attrs(header["attrs"][name])
    return trace


def _check_specification(data: Dataset, specification: Specification) -> None:
    """Refuse graphs, priors or a form that do not match the data's terms."""
    fields = data.fields()
    require(list(specification.graphs) == [field.variable for field in fields], "its graphs do not match its fields")
    for name in data.default_priors():
        has_prior = name in specification.priors or name.removeprefix(RELATIVE) in specification.priors
        require(has_prior, f"it has no prior for '{name}'")
    if not specification.latent:
        require(data.family.noise is not None and len(fields) == 1, "its form does not match its family")
        in_graph = specification.graphs[fields[0].variable].sites
        in_rows = fields[0].sites(data.rows)
        require(
            in_graph.shape == in_rows.shape and np.allclose(in_graph, in_rows), "its graph does not match its sites"
        )


def _check_posterior(model: pm.Model, posterior: xr.Dataset) -> None:
    """Refuse a posterior that lacks sound draws of any variable but a latent field."""
    require({"chain", "draw"} <= set(posterior.dims), "its posterior has no chains or draws")
    draw_count = posterior.sizes["chain"] * posterior.sizes["draw"]
    for dim, labels in model.coords.items():
        if dim.endswith("coef"):
            require(list(labels) == list(posterior.coords.get(dim, [])), "its model does not match its posterior")
    optional = {variable for field in fields_of(model) for variable in (field.variable, field.white)}
    for variable in model.unobserved_RVs:
        name = variable.name
        if variable in optional and name not in posterior:
            continue
        require(name in posterior, f"its posterior lacks '{name}', which has a prior")
        values = posterior[name]
        has_shape = {"chain", "draw"} <= set(values.dims) and values.size == draw_count * size_of(variable) > 0
        require(has_shape and values.dtype.kind == "f", f"its model does not match its posterior of '{name}'")
        require(not np.isnan(values.to_numpy()).any(), f"its posterior of '{name}' has missing values")
