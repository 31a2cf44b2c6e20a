"""The columns that a fit uses: kept as float64 or as text labels, and shown to its formula in their true types."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_blocknngp.regression.formulas.lists import Formulas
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

_NUMERIC = ("number", "integer", "boolean")


class Roles(NamedTuple):
    """What each column of a table is for. `crs` is that of a GeoDataFrame's points.

    `kinds` has each column's `kind_of`, and `factors` names those that were not plain numbers. Format 1 has neither.
    `others` are the later formulas. `times` has the fields' time columns, each with one of `WORDS` or "label", and
    `multipliers` their `by` columns. `copies` are the times that only tell copies of a field apart, so may be labels.
    """

    formula: str
    family: str
    sites: list[str]
    lonlat: bool
    crs: str | None
    time: str | None
    time_kind: str | None
    offset: str | None
    trials: str | None
    noise_sd: str | None
    groups: list[str]
    kinds: dict[str, str] | None = None
    factors: list[str] | None = None
    others: Sequence[str] = ()
    times: dict[str, str | None] | None = None
    multipliers: Sequence[str] = ()
    copies: Sequence[str] = ()

    def numeric(self) -> list[str]:
        named = (name for name in (self.offset, self.trials, self.noise_sd) if name is not None)
        return [*self.sites, *named, *self.multipliers]

    def time_kinds(self) -> dict[str, str | None]:
        """`times`, which format 1 lacks."""
        if self.times is not None:
            return self.times
        return {} if self.time is None else {self.time: self.time_kind}


def fitted_columns(table: pd.DataFrame, roles: Roles, formula: Formulas) -> tuple[pd.DataFrame, Roles]:
    """The columns that are used, with rows numbered from zero; and the roles, with what the columns held."""
    clean, kinds, factors, time_kinds = {}, {}, [], dict(roles.time_kinds())
    in_formula = [*formula.computed_covariates, *formula.response_columns]
    for name in dict.fromkeys(
        [*formula.covariate_columns, *roles.groups, *roles.numeric(), *formula.response_columns, *time_kinds]
    ):
        values = column(table, name)
        kinds[name] = kind = kind_of(values)
        is_response = name in formula.response_columns
        if (is_categorical(values) or kind not in _NUMERIC) and not is_response and values.dtype.kind not in "mM":
            factors.append(name)
        if name in (*roles.groups, *formula.group_columns, *formula.factor_columns):
            warn_of_lost_digits(values)
        if name in roles.multipliers and (kind not in _NUMERIC or (is_categorical(values) and kind != "boolean")):
            raise ValueError(
                f"a field's by='{name}' must hold numbers or booleans, not labels or times. Convert it; for a field "
                f'for each label, give time="{name}" and dynamics="iid"'
            )
        if name in time_kinds:
            clean[name], time_kinds[name] = _times_or_labels(values, name in roles.copies)
            kinds[name] = kind if kind in _NUMERIC or time_kinds[name] == "label" else "number"
        elif name in roles.numeric() or (is_response and name in formula.bare_columns):
            clean[name] = numbers(values)
        elif name not in in_formula or (is_categorical(values) and not (is_response and kind in _NUMERIC)):
            clean[name] = labels(values)
        elif kind in _NUMERIC:
            clean[name] = numbers(values)
            if kind == "integer" and (np.abs(clean[name]) >= 2**53).any():  # ids, which float64 would merge
                clean[name] = labels(values)
        else:
            clean[name] = _text_covariate(values, formula)
        if time_kinds.get(name) == "label" and name in in_formula and not is_categorical(values):
            _text_covariate(values, formula)
    time_kind = None if roles.time is None else time_kinds.get(roles.time)
    return pd.DataFrame(clean), roles._replace(time_kind=time_kind, times=time_kinds, kinds=kinds, factors=factors)


def _times_or_labels(values: pd.Series, may_be_labels: bool) -> tuple[np.ndarray | pd.Categorical, str]:
    if may_be_labels and kind_of(values) == "integer" and (np.abs(numbers(values)) >= 2**53).any():
        return labels(values), "label"  # ids, which float64 would merge
    try:
        return times(values)
    except ValueError:
        if not may_be_labels:
            raise
        return labels(values), "label"


def _text_covariate(values: pd.Series, formula: Formulas) -> np.ndarray | pd.Categorical:
    """Times, and text that looks like numbers, are refused unless the formula treats them as labels."""
    if values.name not in formula.label_columns:
        if values.dtype.kind in "mM":
            return numbers(values)
        if looks_numeric(values):
            raise ValueError(f"{text_error(values)}; or write C({values.name}) if they are categories")
    return labels(values)


def new_columns(
    table: pd.DataFrame, names: list[str], fitted: pd.DataFrame, roles: Roles, labelled: set[str]
) -> pd.DataFrame:
    """Other rows' columns in the form of the `fitted` ones. Those that are `labelled` may spell numbers as text."""
    clean, time_kinds = {}, roles.time_kinds()
    for name in dict.fromkeys(names):
        values, was_numeric = column(table, name), (roles.kinds or {}).get(name) in _NUMERIC
        if name in labelled:
            warn_of_lost_digits(values)
        if time_kinds.get(name, "label") != "label":
            clean[name], kind = times(values)
            if kind != time_kinds[name] and values.notna().any():
                raise ValueError(
                    f"column '{name}' holds {WORDS[kind]}, but was fitted as {WORDS[str(time_kinds[name])]}"
                )
        elif is_categorical(fitted[name]):
            clean[name] = respelled(labels(values), fitted[name].cat.categories, was_numeric or is_numeric(values))
        elif name in labelled and not is_numeric(values):
            found = labels(values)
            clean[name] = np.append(_spelled_numbers(found.categories, name), np.nan)[found.codes]
        else:
            clean[name] = numbers(values)
    return pd.DataFrame(clean, pd.RangeIndex(len(table)))


def _spelled_numbers(text: pd.Index, name: str) -> pd.Index:
    try:
        return pd.Index([spelled_value(each) for each in text])
    except ValueError as error:
        raise ValueError(f"column '{name}' was fitted as numbers, but holds other labels: {error}") from None


def typed(table: pd.DataFrame, names: list[str], roles: Roles, formula: Formulas) -> pd.DataFrame:
    """Complete rows of kept columns, as the user had them. Integers are 64-bit, so that small types do not wrap."""
    result = {}
    for name in names:
        values, kind = table[name], (roles.kinds or {}).get(name)
        if is_categorical(values) and kind not in _NUMERIC:
            result[name] = values.cat.as_ordered() if kind == "ordered" else values
            continue
        codes = None
        if is_categorical(values):
            codes, held = values.cat.codes.to_numpy(), _spelled_numbers(values.cat.categories, name).to_numpy()
        else:
            held = values.to_numpy()
        # A boolean in C(...) is named 0 or 1, and a whole number 2, not 2.0.
        only_a_factor = name in formula.factor_columns and name not in formula.computed_columns
        if kind == "boolean" and (name in (roles.factors or ()) or not only_a_factor) and np.isin(held, (0, 1)).all():
            held = held.astype(bool)
        elif held.dtype == float and (
            kind in ("integer", "boolean") or name in formula.label_columns or name in (roles.factors or ())
        ):
            held = held.astype(np.int64) if ((held % 1 == 0) & (np.abs(held) < 2**63)).all() else held
        if name not in (roles.factors or ()):
            result[name] = held if codes is None else held[codes]
        else:
            result[name] = pd.Categorical(held) if codes is None else pd.Categorical(held[codes], pd.unique(held))
    return pd.DataFrame(result, table.index).reset_index(drop=True)
