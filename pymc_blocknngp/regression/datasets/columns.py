"""The columns that a fit uses: kept as float64 or as text labels, and shown to its formulas in their true types."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pymc_blocknngp.regression.datasets.declaration import Declaration, Formulas
from pymc_blocknngp.regression.tables.labels import labels, respelled, spelled_value, warn_of_lost_digits
from pymc_blocknngp.regression.tables.table import (
    column,
    is_categorical,
    is_numeric,
    kind_of,
    looks_numeric,
    numbers,
    text_error,
)
from pymc_blocknngp.regression.tables.times import WORDS, times

NUMERIC_KINDS = ("number", "integer", "boolean")
_LARGEST_EXACT_INTEGER = 2**53  # float64 would merge larger ones, which are therefore ids

KeptColumn: TypeAlias = np.ndarray | pd.Categorical


class ColumnTypes(NamedTuple):
    """What the user's columns held.

    `kinds` has each one's `kind_of`, and `factors` names those that were not plain numbers. `times` has the fields'
    time columns, each with a key of `WORDS`, or "label". A file may not have recorded the kinds, so that they are not
    `known`: its terms were then computed in floats, and were not checked for depending on other rows.
    """

    kinds: Mapping[str, str]
    factors: Sequence[str]
    times: Mapping[str, str]
    known: bool = True

    def dated(self) -> dict[str, str]:
        """Return the fields' times that were given as datetimes, and are kept as days since 1970."""
        return {name: kind for name, kind in self.times.items() if kind in ("naive", "aware")}


def fitted_columns(table: pd.DataFrame, declaration: Declaration) -> tuple[pd.DataFrame, ColumnTypes]:
    """Return the columns that are used, with the rows numbered from zero, and what they held."""
    formulas = declaration.formulas
    names = [*formulas.covariate_columns, *declaration.roles.groups, *declaration.numeric_columns]
    names += [*formulas.response_columns, *declaration.time_columns, *formulas.mark_columns]
    names += declaration.district_columns
    kept: dict[str, KeptColumn] = {}
    kinds = {}
    factors = []
    time_kinds = {}
    for name in dict.fromkeys(names):
        values = column(table, name)
        kind = kinds[name] = kind_of(values)
        if declaration.family.has_classes and _has_named_classes(values, formulas):
            kinds[name] = "ordered"
            kept[name] = labels(values)
            continue
        has_labels = is_categorical(values) or kind not in NUMERIC_KINDS
        if has_labels and name not in formulas.response_columns and values.dtype.kind not in "mM":
            factors.append(name)
        if name in declaration.labelled_columns:
            warn_of_lost_digits(values)
        if name in declaration.multiplier_columns and has_labels and kind != "boolean":
            raise ValueError(
                f"a field's by='{name}' must hold numbers or booleans, not labels or times. Convert it; for a field "
                f'for each label, give time="{name}" and dynamics="iid"'
            )
        if name not in declaration.time_columns:
            kept[name] = _kept_column(values, name, kind, declaration)
            continue
        kept[name], time_kinds[name] = _times_or_labels(values, may_be_labels=name in declaration.copy_columns)
        if time_kinds[name] != "label" and kind not in NUMERIC_KINDS:
            kinds[name] = "number"
        if time_kinds[name] == "label" and _is_computed_with(name, formulas) and not is_categorical(values):
            _text_covariate(values, formulas)  # for its refusals
    in_order = {name: time_kinds[name] for name in declaration.time_columns}
    return pd.DataFrame(kept), ColumnTypes(kinds, factors, in_order)


def _has_named_classes(values: pd.Series, formulas: Formulas) -> bool:
    """Return whether a column is the response, and has ordered classes that no increasing numbers stand for."""
    if values.name not in formulas.response_columns or values.name not in formulas.bare_columns:
        return False
    if is_categorical(values) and values.cat.ordered:
        return not (is_numeric(values) and values.cat.categories.is_monotonic_increasing)
    if not is_numeric(values):
        raise ValueError(
            f"the classes in column '{values.name}' have no order; give them one, as in "
            'pd.Categorical(values, ["low", "medium", "high"], ordered=True)'
        )
    return False


def _is_computed_with(name: str, formulas: Formulas) -> bool:
    """Return whether a term or the response is computed from this column, and not only grouped by it."""
    return name in formulas.computed_covariates or name in formulas.response_columns


def _has_ids(values: np.ndarray) -> bool:
    """Return whether some whole numbers are too large for a float to tell apart."""
    return bool((np.abs(values) >= _LARGEST_EXACT_INTEGER).any())


def _kept_column(values: pd.Series, name: str, kind: str, declaration: Declaration) -> KeptColumn:
    """Return a column that is no field's time, as numbers or as labels."""
    formulas = declaration.formulas
    is_response = name in formulas.response_columns
    is_bare_response = is_response and name in formulas.bare_columns
    if is_bare_response or name in (*declaration.numeric_columns, *formulas.weight_columns):
        return numbers(values)
    if not _is_computed_with(name, formulas):
        return labels(values)
    if is_categorical(values) and not (is_response and kind in NUMERIC_KINDS):
        return labels(values)
    if kind not in NUMERIC_KINDS:
        return _text_covariate(values, formulas)
    as_numbers = numbers(values)
    return labels(values) if kind == "integer" and _has_ids(as_numbers) else as_numbers


def _times_or_labels(values: pd.Series, may_be_labels: bool) -> tuple[KeptColumn, str]:
    """Return a field's time column, and its kind of time."""
    if may_be_labels and kind_of(values) == "integer" and _has_ids(numbers(values)):
        return labels(values), "label"
    try:
        return times(values)
    except ValueError:
        if not may_be_labels:
            raise
        return labels(values), "label"


def _text_covariate(values: pd.Series, formulas: Formulas) -> KeptColumn:
    """Return text as labels. Times, and text that looks like numbers, are refused unless a formula says so."""
    if values.name not in formulas.label_columns:
        if values.dtype.kind in "mM":
            return numbers(values)
        if looks_numeric(values):
            raise ValueError(f"{text_error(values)}; or write C({values.name}) if they are categories")
    return labels(values)


def new_columns(
    table: pd.DataFrame, names: list[str], fitted: pd.DataFrame, types: ColumnTypes, labelled: set[str]
) -> pd.DataFrame:
    """Return other rows' columns in the form of the `fitted` ones. `labelled` ones may spell numbers as text."""
    kept: dict[str, KeptColumn] = {}
    for name in dict.fromkeys(names):
        values = column(table, name)
        if name in labelled:
            warn_of_lost_digits(values)
        fitted_time = types.times.get(name, "label")
        if fitted_time != "label":
            kept[name], time = times(values)
            if time != fitted_time and values.notna().any():
                raise ValueError(f"column '{name}' holds {WORDS[time]}, but was fitted as {WORDS[fitted_time]}")
        elif is_categorical(fitted[name]):
            has_numbers = types.kinds.get(name) in NUMERIC_KINDS or is_numeric(values)
            kept[name] = respelled(labels(values), fitted[name].cat.categories, has_numbers)
        elif name in labelled and not is_numeric(values):
            text = labels(values)
            kept[name] = np.append(_spelled_numbers(text.categories, name), np.nan)[text.codes]
        else:
            kept[name] = numbers(values)
    return pd.DataFrame(kept, pd.RangeIndex(len(table)))


def _spelled_numbers(text: pd.Index, name: str) -> pd.Index:
    """Return the numbers that a column's labels spell."""
    try:
        return pd.Index([spelled_value(label) for label in text])
    except ValueError as error:
        raise ValueError(f"column '{name}' was fitted as numbers, but holds other labels: {error}") from None


def typed(table: pd.DataFrame, names: list[str], types: ColumnTypes, formulas: Formulas) -> pd.DataFrame:
    """Return complete rows of kept columns as the user had them."""
    columns = {name: _typed_column(table[name], name, types, formulas) for name in names}
    return pd.DataFrame(columns, table.index).reset_index(drop=True)


def _typed_column(values: pd.Series, name: str, types: ColumnTypes, formulas: Formulas) -> pd.Series | KeptColumn:
    """Return one kept column in the type that the user gave it, as categories if it was a factor."""
    kind = types.kinds.get(name)
    is_factor = name in types.factors
    if not is_categorical(values):
        restored = _in_true_type(values.to_numpy(), name, types, formulas)
        return pd.Categorical(restored) if is_factor else restored
    if kind not in NUMERIC_KINDS:
        return values.cat.as_ordered() if kind == "ordered" else values
    levels = _in_true_type(_spelled_numbers(values.cat.categories, name).to_numpy(), name, types, formulas)
    restored = levels[values.cat.codes.to_numpy()]
    return pd.Categorical(restored, pd.unique(levels)) if is_factor else restored


def _in_true_type(values: np.ndarray, name: str, types: ColumnTypes, formulas: Formulas) -> np.ndarray:
    """Return numbers as booleans, or as 64-bit integers that do not wrap as small types would, if they were such.

    A boolean in C(...) is named 0 or 1, and a whole number there 2, not 2.0.
    """
    kind = types.kinds.get(name)
    is_factor = name in types.factors
    is_only_in_factor_call = name in formulas.factor_columns and name not in formulas.computed_columns
    if kind == "boolean" and (is_factor or not is_only_in_factor_call) and np.isin(values, (0, 1)).all():
        return values.astype(bool)
    may_be_whole = kind in ("integer", "boolean") or name in formulas.label_columns or is_factor
    if values.dtype == float and may_be_whole and ((values % 1 == 0) & (np.abs(values) < 2**63)).all():
        return values.astype(np.int64)
    return values
