"""The rows of a saved fit: each response's columns and index, and the columns of any shared formula."""

from collections.abc import Sequence

import pandas as pd

from pymc_blocknngp.regression.datasets.columns import NUMERIC_KINDS, ColumnTypes
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.datasets.shared_formula import SharedFormula, stored_shared_declaration
from pymc_blocknngp.regression.datasets.study import Data, Study
from pymc_blocknngp.regression.results.arrays import decode_columns, encode_columns
from pymc_blocknngp.regression.results.header import (
    Header,
    column_types_in,
    declaration_in,
    fields_in_header,
    responses_in,
    stored_fields,
    stored_roles,
)
from pymc_blocknngp.regression.results.index import decode_index, encode_index
from pymc_blocknngp.regression.results.netcdf import Groups
from pymc_blocknngp.regression.results.safety import check_safe
from pymc_blocknngp.regression.results.schema import require, take_group
from pymc_blocknngp.regression.results.stored_geography import attach_stored_barriers, decode_areas, encode_geography
from pymc_blocknngp.regression.results.upgrades import with_old_rules
from pymc_blocknngp.regression.tables.labels import spelled_value
from pymc_blocknngp.regression.tables.table import is_categorical
from pymc_blocknngp.regression.terms.areal import Areal


def _check_formulas(texts: Sequence[str], columns: pd.DataFrame, types: ColumnTypes, has_response: bool = True) -> None:
    """Refuse formulas that are not safe to evaluate on these columns. Only the first may have a response."""
    as_formulas_see_them = {}
    for name, kind in types.kinds.items():
        if kind in NUMERIC_KINDS and is_categorical(columns[name]):  # they are kept as text
            try:
                as_formulas_see_them[name] = columns[name].cat.rename_categories(spelled_value)
            except ValueError:
                raise ValueError(f"the labels of its column '{name}' are not distinct numbers") from None
    table = columns.assign(**as_formulas_see_them)
    for number, text in enumerate(texts):
        check_safe(text, table, response=has_response and number == 0)


def encode_data(data: Data, indexes: Sequence[pd.Index], groups: Groups) -> Header:
    """Add the arrays of the rows to a file's `groups`, and return the header's entries for them and for the fields."""
    geography = encode_geography(data, groups)
    if isinstance(data, Dataset):
        fields = stored_fields(data.declaration.fields)
        return _encode_response(data, indexes[0], groups, suffix="") | {"fields": fields} | geography
    responses = {}
    for number, (name, dataset) in enumerate(data.by_name.items()):
        responses[name] = _encode_response(dataset, indexes[number], groups, suffix=f"_{number}")
    shared = None if data.shared is None else _encode_shared(data.shared, groups)
    return {"responses": responses, "shared": shared, "fields": stored_fields(data.named_fields)} | geography


def _encode_response(data: Dataset, index: pd.Index, groups: Groups, suffix: str) -> Header:
    formulas = data.declaration.formulas
    _check_formulas([formulas.text, *formulas.others], data.columns, data.encoder.types)
    index_labels, groups[f"fit_index{suffix}"] = encode_index(index)
    column_labels, groups[f"fit_columns{suffix}"] = encode_columns(data.columns)
    sample_labels = None
    if data.sample is not None:
        sample_labels, groups[f"fit_sample{suffix}"] = encode_columns(data.sample)
    return {"roles": stored_roles(data), "columns": column_labels, "sample": sample_labels, "index": index_labels}


def _encode_shared(shared: SharedFormula, groups: Groups) -> Header:
    types = shared.encoder.types
    _check_formulas([f"shared ~ {shared.text}"], shared.columns, types, has_response=False)
    labels, groups["fit_shared"] = encode_columns(shared.columns)
    return {
        "formula": shared.text,
        "columns": labels,
        "kinds": dict(types.kinds),
        "factors": list(types.factors),
        "times": dict(types.times),
    }


def decode_data(header: Header, groups: Groups) -> tuple[Data, list[pd.Index]]:
    """Take the rows' groups from a file's, and return the data and each response's index."""
    has_several = "responses" in header
    areas = decode_areas(header, groups)
    datasets = {}
    indexes = []
    for number, (name, stored) in enumerate(responses_in(header).items()):
        suffix = f"_{number}" if has_several else ""
        datasets[name] = _decode_response(header, name, areas, groups, suffix)
        arrays = {f"level_{level}": ("iuf", (1,)) for level in range(len(stored["index"]))}
        indexes.append(decode_index(stored["index"], take_group(groups, f"fit_index{suffix}", arrays)))
        require(len(indexes[-1]) == len(datasets[name].kept), "its index does not match its columns")
    shared = None
    if has_several and header.get("shared") is not None:
        shared = _decode_shared(header["shared"], groups, row_count=sum(len(data.y) for data in datasets.values()))
    data = Study(datasets, fields_in_header(header), shared) if has_several else datasets[""]
    attach_stored_barriers(data, header, groups)
    return data, indexes


def _decode_response(header: Header, name: str, areas: dict[str, Areal], groups: Groups, suffix: str) -> Dataset:
    """Return one response's fitted rows. No formula is parsed until it is known to be safe on them."""
    stored = responses_in(header)[name]
    types = column_types_in(stored)
    texts = [stored["roles"]["formula"], *stored["roles"]["others"]]
    table = decode_columns(stored["columns"], groups, f"fit_columns{suffix}")
    _check_formulas(texts, table, types)
    declaration = with_old_rules(declaration_in(header, name), types)._replace(areas=areas)
    used = {*declaration.needed_columns, *declaration.formulas.response_columns, *declaration.formulas.mark_columns}
    require(used <= set(table), "its roles name unknown columns")
    numeric = [*declaration.numeric_columns, *declaration.formulas.weight_columns, *declaration.formulas.time_columns]
    has_labels = any(is_categorical(table[column]) for column in numeric)
    require(not has_labels, "it has labels in place of numbers")
    if not stored.get("sample"):
        return Dataset(declaration, table, types)
    require(list(stored["sample"]) == list(table), "its sample does not match its columns")
    sample = decode_columns(stored["sample"], groups, f"fit_sample{suffix}")
    _check_formulas(texts, sample, types)
    return Dataset(declaration, sample, types).widened(table)


def _decode_shared(stored: Header, groups: Groups, row_count: int) -> SharedFormula:
    table = decode_columns(stored["columns"], groups, "fit_shared")
    fault = "its shared formula does not match its columns"
    require(set(stored["kinds"]) <= set(table) and (len(table) == row_count or not stored["columns"]), fault)
    types = ColumnTypes(stored["kinds"], stored["factors"], times=stored.get("times") or {})
    _check_formulas([f"shared ~ {stored['formula']}"], table, types, has_response=False)
    declaration = stored_shared_declaration(stored["formula"])
    require(set(declaration.needed_columns) <= set(table), fault)
    return SharedFormula(declaration, table, types, row_count)
