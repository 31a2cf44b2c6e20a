"""Writing a fit to a file, and reading it with checks that its parts agree. docs/file_format.md has the format."""

import json
import os
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_blocknngp.adapters.bridge.compat import groups_of, new_trace
from pymc_blocknngp.inference.structure.predictor import size_of
from pymc_blocknngp.process.distribution.fields import fields_of
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.datasets.study import Data, Study
from pymc_blocknngp.regression.modelling.model import build_model
from pymc_blocknngp.regression.priors import RELATIVE, Prior
from pymc_blocknngp.regression.results.arrays import (
    decode_graph,
    decode_local_variance,
    encode_graph,
    encode_local_variance,
    recoded,
)
from pymc_blocknngp.regression.results.fitted import Fitted
from pymc_blocknngp.regression.results.header import Header, check_header
from pymc_blocknngp.regression.results.netcdf import Groups, InvalidFile, parsed, read_file, write_file
from pymc_blocknngp.regression.results.schema import require, take_group
from pymc_blocknngp.regression.results.stored_data import decode_data, encode_data
from pymc_blocknngp.regression.results.upgrades import upgraded_header, upgraded_posterior
from pymc_blocknngp.regression.terms.factor_term import FactorTerm
from pymc_blocknngp.regression.terms.field import COVARIANCES
from pymc_blocknngp.regression.terms.specification import Specification

Path = str | os.PathLike[str]


class Saved(NamedTuple):
    """What a file holds: the fit's responses, the index of each one's table, and the one that was `chosen`, if any."""

    responses: list[Fitted]
    indexes: list[pd.Index]
    chosen: str | None = None


def _check_storable(data: Data, specification: Specification) -> None:
    """Refuse a covariance or a prior that a file could not hold as plain data."""
    if not all(isinstance(term.field.cov, str) for term in data.fields()):
        raise ValueError(f"a covariance of your own (cov=) cannot be saved as data; only {list(COVARIANCES)} can")
    for name, prior in specification.priors.items():
        if prior.custom is not None:
            raise ValueError(
                f"the prior of '{name}', {prior.name}, cannot be saved as data; use a common distribution "
                "with numbers as its arguments"
            )


def write(path: Path, saved: Saved) -> None:
    """Save a fit."""
    fitted = saved.responses[0]
    specification = fitted.specification
    groups: Groups = {}
    header = encode_data(fitted.whole, saved.indexes, groups)
    _check_storable(fitted.whole, specification)
    trace = groups_of(fitted.idata)
    objects = {}
    for name, group in trace.items():
        objects[name] = [str(key) for key in group if group[key].dtype.kind in "OT"]
        groups[name] = recoded(group.drop_attrs().drop_encoding(), objects[name], json.dumps)
    for number, graph in enumerate(specification.graphs.values()):
        groups[f"fit_graph_{number}"] = encode_graph(graph)
    if specification.local:
        groups["fit_local"] = encode_local_variance(specification.local)
    for number, term in enumerate(_factor_terms(fitted.whole)):
        groups[f"fit_axes_{number}"] = xr.Dataset({"axes": (("predictor", "axis"), specification.axes[term.variable])})
    if saved.chosen is not None:
        header["chosen"] = saved.chosen
    header |= {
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


def read(path: Path) -> Saved:
    """Open a saved fit. Our checks raise ValueError, so any other exception is a bug, and is not blamed on the file."""
    header, groups = read_file(path)
    try:
        return _rebuilt(upgraded_header(header, groups), groups)
    except ValueError as error:
        raise InvalidFile(f"{path} is damaged, or cannot be opened here: {error!s:.1000}") from error


def _rebuilt(header: Header, groups: Groups) -> Saved:
    """Return the fit. Each step takes its own groups away, which leaves the trace's."""
    check_header(header)
    data, indexes = decode_data(header, groups)
    specification = _specification(header, groups)._replace(axes=_axes(data, groups))
    _check_specification(data, specification)
    model = build_model(data, specification)
    trace = _trace_groups(header, groups)
    if isinstance(data, Dataset):
        trace["posterior"] = upgraded_posterior(trace["posterior"], data, specification, model)
    _check_posterior(model, trace["posterior"])
    idata = new_trace(trace)
    study = data if isinstance(data, Study) else None
    responses = [Fitted(dataset, specification, model, idata, study) for dataset in data.datasets]
    return Saved(responses, indexes, header.get("chosen"))


def _factor_terms(data: Data) -> list[FactorTerm]:
    return [term for term in data.fields() if isinstance(term, FactorTerm)]


def _axes(data: Data, groups: Groups) -> dict[str, np.ndarray]:
    """Return the orthogonal matrix that fixes the rotation of each field of factors."""
    by_variable = {}
    for number, term in enumerate(_factor_terms(data)):
        axes = take_group(groups, f"fit_axes_{number}", {"axes": ("f", (2,))})["axes"].to_numpy()
        identity = np.eye(len(term.loaded))
        require(axes.shape == identity.shape and np.allclose(axes.T @ axes, identity), "its factors' axes are unsound")
        by_variable[term.variable] = axes
    return by_variable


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


def _check_specification(data: Data, specification: Specification) -> None:
    """Refuse graphs, priors or a form that do not match the data's terms."""
    fields = data.fields()
    variables = sorted(field.variable for field in fields)
    require(sorted(specification.graphs) == variables, "its graphs do not match its fields")
    for name in data.default_priors():
        has_prior = name in specification.priors or name.removeprefix(RELATIVE) in specification.priors
        require(has_prior, f"it has no prior for '{name}'")
    if not specification.latent:
        if isinstance(data, Study) or data.family.noise is None or len(fields) != 1:
            raise ValueError("its form does not match its family")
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
