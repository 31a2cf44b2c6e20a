"""From the tables and formulas that `fit` was given to checked rows, for one response or several."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_blocknngp.arguments import first_rows
from pymc_blocknngp.cluster.client import is_dask
from pymc_blocknngp.cluster.sources import Source
from pymc_blocknngp.notices import map_responses, warn
from pymc_blocknngp.regression.datasets.columns import fitted_columns
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.datasets.declaration import DISPERSION, Declaration, Formulas, Functions, prefix_of
from pymc_blocknngp.regression.datasets.georeference import check_same_crs, crs_of_sites
from pymc_blocknngp.regression.datasets.responses import Response
from pymc_blocknngp.regression.datasets.roles import Roles
from pymc_blocknngp.regression.datasets.shared_formula import SharedFormula, shared_declaration
from pymc_blocknngp.regression.datasets.slips import (
    warn_of_degrees,
    warn_of_distant_tables,
    warn_of_heavy_weights,
    warn_of_ordinal_response,
    warn_of_point_pattern,
    warn_of_raw_offset,
)
from pymc_blocknngp.regression.datasets.study import Study
from pymc_blocknngp.regression.families.family import MEAN, Family
from pymc_blocknngp.regression.modelling.options import as_column_names, checked_family
from pymc_blocknngp.regression.tables.containers import GEOMETRY, has_geometry, with_geometry
from pymc_blocknngp.regression.tables.labels import warn_of_near_labels
from pymc_blocknngp.regression.terms.areal import Areal
from pymc_blocknngp.regression.terms.field import Field, check_sharing, fields_of_response


class Setting(NamedTuple):
    """The arguments of `fit` that hold for every response, and the `functions` that its caller can see."""

    fields: Mapping[str, Field]
    sites: Any
    lonlat: bool
    offset: str | None
    groups: Any
    method: str
    functions: Functions
    areas: Mapping[str, Areal]


def read_response(source: Source, response: Response, family: Family, setting: Setting, name: str = "") -> Dataset:
    """Return the checked rows of one response, whose table the `source` holds."""
    roles = _roles(source, response.data, setting)
    formulas = Formulas.read(response.formula, family, source.table.columns, setting.functions)
    crs = roles.crs or crs_of_sites(source.table, response.data, roles)
    roles = roles._replace(crs=crs, offset=setting.offset, trials=response.trials, noise_sd=response.noise_sd)
    fields = fields_of_response(setting.fields, name)
    return _read_rows(source, Declaration(formulas, family, fields, roles, prefix_of(name), setting.areas))


def _roles(source: Source, data: Any, setting: Setting) -> Roles:
    """Return the checked coordinates and groups. With no `sites`, the source's table gains the data's points."""
    sites = setting.sites
    lonlat = setting.lonlat
    has_fields = bool(setting.fields)
    crs = None
    if sites is None and (has_fields or (has_geometry(data) and not setting.areas)):
        source.table = with_geometry(source.table, data)
        sites = list(GEOMETRY)
        if data.crs:
            crs = data.crs.to_wkt()
            lonlat = lonlat or data.crs.is_geographic
    names = as_column_names(sites, "sites", source.table)
    group_names = as_column_names(setting.groups, "groups", source.table)
    are_names = all(isinstance(name, str) for name in names)
    if (has_fields and not names) or not are_names or (lonlat and len(names) != 2):
        raise ValueError(f"sites must be a list of column names, [longitude, latitude] with lonlat=True; got {names!r}")
    if has_fields and not lonlat:
        warn_of_degrees(names)
    return Roles(sites=names, lonlat=bool(lonlat), crs=crs, groups=group_names)


def _read_rows(source: Source, declaration: Declaration) -> Dataset:
    """Return the checked rows, with warnings of what looks like a slip."""
    roles = declaration.roles
    if declaration.formulas.mark_columns or declaration.formulas.weights:
        source.check_supports(["censored(...) or weighted(...)"])
    table = source.rows(declaration.formulas, [*roles.sites, *declaration.time_columns, roles.offset, roles.noise_sd])
    dataset = Dataset(declaration, *fitted_columns(table, declaration))
    features = [f"the term {term.label!r}" for term in dataset.predictors[MEAN].formula_terms]
    if DISPERSION in dataset.predictors:
        features.append("a formula for the nugget")
    source.check_supports(features)
    declaration.family.check_spread(dataset.y, dataset.label, bool(declaration.fields))
    warn_of_raw_offset(dataset)
    warn_of_ordinal_response(dataset, table)
    if declaration.fields:
        warn_of_point_pattern(dataset)
        warn_of_heavy_weights(dataset)
    warn_of_near_labels(dataset.encoder.levels)
    return dataset


def warn_of_missing(count: int) -> None:
    if count:
        warn(f"{count:,} row(s) with a missing response are left out of the fit")


def read_study(
    given: Mapping[Any, Any], defaults: Response, setting: Setting, shared: Any
) -> tuple[Study, dict[str, pd.DataFrame]]:
    """Return the checked rows of several responses, and each one's table. `defaults` has `fit`'s own arguments."""
    _check_responses(given)
    check_sharing(setting.fields, list(given))
    responses = {name: _completed(response, defaults) for name, response in given.items()}
    sources: dict[int, Source] = {}  # by the identity of the user's table, which is converted only once

    def read(name: str) -> Dataset:
        response = responses[name]
        if response.data is None:
            raise TypeError("there is no table; give one to fit, or to the Response")
        if is_dask(response.data):
            raise ValueError("several responses need all their rows on one machine: call .compute() on the table first")
        if id(response.data) not in sources:
            sources[id(response.data)] = Source(response.data, client=None)
        family = checked_family(response, setting.method, client=None)
        return read_response(sources[id(response.data)], response, family, setting, name)

    datasets = map_responses(read, responses)
    check_same_crs({name: data.roles for name, data in datasets.items()})
    for identity in sources:
        on_table = [datasets[name].kept for name, response in responses.items() if id(response.data) == identity]
        warn_of_missing(int((~np.any(on_table, axis=0)).sum()))
    tables = {name: sources[id(response.data)].table for name, response in responses.items()}
    shared_formula = None if shared is None else _read_shared(shared, tables, datasets, setting.functions)
    study = Study(datasets, setting.fields, shared_formula)
    warn_of_distant_tables(study)
    return study, tables


def _check_responses(given: Mapping[Any, Any]) -> None:
    if not given or not all(isinstance(response, Response | str | list | tuple) for response in given.values()):
        raise TypeError('the responses must be a dict such as {"zinc": bn.Response("log(zinc) ~ dist")}')
    bad_names = [name for name in given if not isinstance(name, str) or not name or "/" in name or "::" in name]
    if bad_names:
        raise ValueError(f"the names of responses must be text, with no slash or double colon; got {bad_names}")


def _completed(response: Any, defaults: Response) -> Response:
    """Return a response, or a bare formula, with whatever it takes from `fit`."""
    if not isinstance(response, Response):
        response = Response(response)
    data = defaults.data if response.data is None else response.data
    options = {name: getattr(response, name) for name in ("family", "link", "trials", "noise_sd")}
    if response.family is None:
        options = {name: getattr(defaults, name) if value is None else value for name, value in options.items()}
    return Response(response.formula, data, **options)


def _read_shared(
    text: Any, tables: Mapping[str, pd.DataFrame], datasets: Mapping[str, Dataset], functions: Functions
) -> SharedFormula:
    """Return the shared terms, after checking that every response has their columns in all its rows."""
    all_columns = list(dict.fromkeys(column for table in tables.values() for column in table.columns))
    declaration = shared_declaration(text, all_columns, functions)
    fitted_rows = []
    for name, table in tables.items():
        lacking = [column for column in declaration.needed_columns if column not in table.columns]
        if lacking:
            raise ValueError(f"shared={text!r} needs the column(s) {lacking}, which the table of '{name}' lacks")
        kept = datasets[name].kept
        is_missing = kept & table[declaration.needed_columns].isna().any(axis=1).to_numpy(bool)
        if is_missing.any():
            raise ValueError(
                f"shared={text!r} needs the column(s) {declaration.needed_columns}, but the table of '{name}' has a "
                f"missing value in {first_rows(is_missing)}; drop or fill those rows"
            )
        fitted_rows.append(table[kept])
    shared = SharedFormula.of(declaration, fitted_rows)
    warn_of_near_labels(shared.encoder.levels)
    return shared
