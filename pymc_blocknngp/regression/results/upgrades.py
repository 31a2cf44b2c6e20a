"""Old saved fits, translated where they are read. No other file knows of an earlier format."""

import pandas as pd
import pymc as pm
import xarray as xr

from pymc_blocknngp.process.numerics.matern import SMOOTHNESS
from pymc_blocknngp.regression.datasets.columns import ColumnTypes
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.datasets.declaration import Declaration
from pymc_blocknngp.regression.results.header import Header, responses_in
from pymc_blocknngp.regression.results.index import encode_index
from pymc_blocknngp.regression.results.netcdf import Groups
from pymc_blocknngp.regression.results.schema import FORMAT_1, ONE_RESPONSE, SEVERAL_RESPONSES, check_schema, require
from pymc_blocknngp.regression.terms.fixed import with_dates
from pymc_blocknngp.regression.terms.persistence import extreme_step, step_name
from pymc_blocknngp.regression.terms.specification import Specification


def upgraded_header(header: Header, groups: Groups) -> Header:
    """Return a checked header of the present format, with every optional entry. The `groups` are changed to match."""
    if "cov" in header:
        header = _from_format_1(header, groups)
    check_schema(header, SEVERAL_RESPONSES if "responses" in header else ONE_RESPONSE, "its header")
    for response in responses_in(header).values():
        roles = response["roles"]
        for name in ("others", "multipliers", "copies"):
            roles[name] = roles.get(name) or []
        if roles.get("times") is None:
            roles["times"] = {} if roles["time"] is None else {roles["time"]: roles["time_kind"]}
    for name in ("backend", "approximation"):
        header[name] = header.get(name) or "auto"
    return header


def _from_format_1(header: Header, groups: Groups) -> Header:
    """Format 1 has one field, and counts its rows from zero."""
    check_schema(header, FORMAT_1, "its header")
    require({"fit_columns", "fit_graph"} <= set(groups), "it lacks its columns or its graph")
    field = {"cov": header.pop("cov"), "time": header["roles"]["time"]}
    index, groups["fit_index"] = encode_index(pd.RangeIndex(groups["fit_columns"].sizes.get("row", 0)))
    groups["fit_graph_0"] = groups.pop("fit_graph")
    return header | {"fields": {"": field}, "graphs": ["w"], "index": index}


def with_old_rules(declaration: Declaration, types: ColumnTypes) -> Declaration:
    """Return the declaration as it was meant by a fit that began in format 1, and so does not know its columns' kinds.

    Its terms were computed in floats, and it kept angles in its CRS's own unit.
    """
    if types.known:
        return declaration
    declaration.formulas.response.read_as_floats()
    return declaration._replace(roles=declaration.roles._replace(angles_in_degrees=False))


def upgraded_posterior(
    posterior: xr.Dataset, data: Dataset, specification: Specification, model: pm.Model
) -> xr.Dataset:
    """Bring a posterior from version 0.2 or earlier into line with the model that is built today.

    It gains the correlation across a step where the model samples that. Draws of ν that strayed beyond its bounds move
    back onto them, and coefficients are named by their dates.
    """

    def has_draws(name: str) -> bool:
        return name in specification.priors and name in posterior and posterior[name].dtype.kind == "f"

    for field in data.fields():
        rho = field.parameter("rho")
        if has_draws(rho) and step_name(rho) in model.named_vars and step_name(rho) not in posterior:
            step = extreme_step(specification.priors[rho])
            if step is not None:
                posterior = posterior.assign({step_name(rho): posterior[rho] ** step})
        nu = field.parameter("nu")
        if has_draws(nu):
            posterior = posterior.assign({nu: posterior[nu].clip(*SMOOTHNESS)})
    for dim in model.coords:
        if dim.endswith("coef") and dim in posterior.indexes:
            names = [str(name) for name in posterior.indexes[dim]]
            dated_names = with_dates(names, data.encoder.types.dated())
            if dated_names != names:
                posterior = posterior.assign_coords({dim: dated_names})
    return posterior
