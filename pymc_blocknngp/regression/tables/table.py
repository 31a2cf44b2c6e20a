"""Finding a table's columns, and reading them as numbers."""

import difflib
import re

import numpy as np
import pandas as pd

from pymc_blocknngp.regression.tables.containers import without_arrow

# A number as people write one: perhaps with a bound before it, separators or a decimal comma in it, or % after it.
_WRITTEN_NUMBER = r"\s*[<>≤≥~]?\s*[-+−]?(\d[\d.,' \xa0]*|[.,]\d+)([eE][-+]?\d+)?\s*%?\s*"

# A value beyond a detection limit, as laboratories write it.
_CENSORED_VALUE = r"\s*([<>≤≥]|(bdl|bql|lod|loq|n\.?d\.?)\s*$)"

# The kind of column for every answer of pandas' `infer_dtype` that does not mean text.
_NUMERIC_KINDS = {
    "integer": "integer",
    "boolean": "boolean",
    "floating": "number",
    "mixed-integer-float": "number",
    "integer-na": "number",
    "decimal": "number",
    "empty": "number",
}

_ROWS_SEARCHED = 10  # how many of the first rows are searched for a header that was read as data
_MOST_NAMES_SHOWN = 20  # how many of a table's column names an error lists
_NUMERIC_SHARE = 0.5  # text is taken to be meant as numbers if this share of its distinct values look like them
_MOST_EXTRA_HEADERS = 3  # text in up to this many first rows, above numbers, may be further header rows


def column(table: pd.DataFrame, name: str) -> pd.Series:
    """Return a table's column, or raise an error that suggests why it is not there."""
    if table.columns.nlevels > 1:
        raise ValueError(
            f"the table's columns have a second header row, so '{name}' names no one column; "
            "keep one row of names, with droplevel(..., axis=1)"
        )
    if name not in table.columns:
        raise ValueError(f"the table has no column '{name}'; {_why_absent(table, name)}")
    return without_arrow(table[name])


def _row_holding_name(table: pd.DataFrame, name: str) -> int | None:
    """Return the first of the top rows that holds a column's name as data, alone or between separators; or None."""
    top = table.head(_ROWS_SEARCHED)
    for row, (label, cells) in enumerate(zip(top.index, top.to_numpy(object), strict=True)):
        # Under a title with fewer fields than the rows, pandas puts the first columns in the index.
        index_cells = label if isinstance(label, tuple) else (label,)
        for cell in (*index_cells, *cells):
            if not isinstance(cell, str):
                continue
            candidates = [cell, *re.split("[,;\t]", cell)]
            if any(name == candidate.strip(" \"'") for candidate in candidates):
                return row
    return None


def _why_absent(table: pd.DataFrame, name: str) -> str:
    """Return a guess at why a table lacks a column, as the end of an error message."""
    row = _row_holding_name(table, name)
    if row is not None:
        return (
            f"that name stands in row {row}, so a title line or a second header row is in the way. "
            "Read the file again with skiprows= or header="
        )
    names = [str(label) for label in table.columns]
    similar = difflib.get_close_matches(str(name), names, n=1)
    hint = f"did you mean {similar[0]!r}?" if similar else f"it has {names[:_MOST_NAMES_SHOWN]}"
    if len(names) == 1:
        hint += "; was the file read with the wrong separator or header?"
    return hint


def is_categorical(values: pd.Series | pd.Categorical | np.ndarray) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype)


def _is_ordered(values: pd.Series) -> bool:
    return is_categorical(values) and values.cat.ordered


def kind_of(values: pd.Series) -> str:
    """Return what the values are, whatever holds them: "number", "integer", "boolean", "text" or "ordered" text."""
    present = values.cat.remove_unused_categories().cat.categories if is_categorical(values) else values.dropna()
    if len(present) == 0:
        return "number"
    inferred = pd.api.types.infer_dtype(present)
    if inferred in _NUMERIC_KINDS:
        return _NUMERIC_KINDS[inferred]
    return "ordered" if _is_ordered(values) else "text"


def is_numeric(values: pd.Series) -> bool:
    """Return whether a column holds numbers or booleans, even as categories or objects."""
    return kind_of(values) not in ("text", "ordered")


def looks_numeric(values: pd.Series) -> bool:
    """Return whether a column of text seems to be meant as numbers."""
    distinct = pd.Series(values.dropna().unique()).astype(str)
    return distinct.str.fullmatch(_WRITTEN_NUMBER).mean() >= _NUMERIC_SHARE


def _may_be_headers(unreadable: pd.Series, n_present: int) -> bool:
    """Return whether the entries that are not numbers, indexed by row number, are just the first few of a column."""
    if not 0 < len(unreadable) < n_present:
        return False
    are_first_rows = unreadable.index[-1] == len(unreadable) - 1
    return are_first_rows and len(unreadable) <= _MOST_EXTRA_HEADERS


def text_error(values: pd.Series) -> ValueError:
    """Return the error for a column of text where numbers are needed, with an example and the likeliest remedy."""
    present = values.reset_index(drop=True).dropna().astype(str)
    unreadable = present[pd.to_numeric(present, errors="coerce").isna()]
    censored = unreadable[unreadable.str.match(_CENSORED_VALUE, case=False)]

    examples = unreadable if len(unreadable) else present
    remedy = "Convert it, with pd.to_numeric or with decimal= and na_values= when reading the file"
    if len(censored):
        examples = censored
        remedy = (
            "Such a value is censored: it says only that the measurement lay beyond a limit. Making it missing, or "
            "putting the limit in its place, biases the fit. For a response, put the limit in the column, add a column "
            f'status that holds "left" below a limit, "right" above one and "none" elsewhere, and write '
            f"censored({values.name}, status) ~ ..."
        )
    elif _is_ordered(values):
        remedy = 'It is an ordered categorical: for an ordinal response give family="ordinal"'
    elif _may_be_headers(unreadable, len(present)):
        remedy += "; if that is a second header row, such as units, leave it out with skiprows="
    return ValueError(
        f"column '{values.name}' holds text, such as {examples.iloc[0]!r}, where numbers are needed. {remedy}"
    )


def numbers(values: pd.Series) -> np.ndarray:
    """Return a column as float64, with NaN for what is missing. Times and text are refused."""
    if values.isna().all():
        return np.full(len(values), np.nan)
    if values.dtype.kind in "mM":
        raise TypeError(
            f"column '{values.name}' holds times, where numbers are needed; give it as time=, or convert it"
        )
    if not is_numeric(values):
        raise text_error(values)
    if is_categorical(values):
        values = values.astype(object)
    return values.to_numpy(float, na_value=np.nan)
