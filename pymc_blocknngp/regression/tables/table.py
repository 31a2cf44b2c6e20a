"""Finding a table's columns, and reading them as numbers."""

import difflib
import re

import numpy as np
import pandas as pd

from pymc_blocknngp.regression.tables.containers import without_arrow

_NUMBER = r"\s*[<>≤≥~]?\s*[-+−]?(\d[\d.,' \xa0]*|[.,]\d+)([eE][-+]?\d+)?\s*%?\s*"
_LIMIT = r"\s*([<>≤≥]|(bdl|bql|lod|loq|n\.?d\.?)\s*$)"  # as laboratories write a value beyond a detection limit
_KINDS = {"integer": "integer", "boolean": "boolean"} | dict.fromkeys(
    ("floating", "mixed-integer-float", "integer-na", "decimal", "empty"), "number"
)


def column(table: pd.DataFrame, name: str) -> pd.Series:
    if table.columns.nlevels > 1:
        raise ValueError(
            f"the table's columns have a second header row, so '{name}' names no one column; "
            "keep one row of names, with droplevel(..., axis=1)"
        )
    if name not in table.columns:
        raise ValueError(f"the table has no column '{name}'; {_why_absent(table, name)}")
    return without_arrow(table[name])


def _why_absent(table: pd.DataFrame, name: str) -> str:
    top = table.head(10)
    for row, (label, cells) in enumerate(zip(top.index, top.to_numpy(object), strict=True)):
        # Under a title with fewer fields than the rows, pandas puts the first columns in the index.
        texts = [each for each in (*(label if isinstance(label, tuple) else [label]), *cells) if isinstance(each, str)]
        if any(name == part.strip(" \"'") for text in texts for part in (text, *re.split("[,;\t]", text))):
            return (
                f"that name stands in row {row}, so a title line or a second header row is in the way. "
                "Read the file again with skiprows= or header="
            )
    names = [str(each) for each in table.columns]
    close = difflib.get_close_matches(str(name), names, 1)
    hint = f"did you mean {close[0]!r}?" if close else f"it has {names[:20]}"
    return hint + "; was the file read with the wrong separator or header?" * (len(names) == 1)


def is_categorical(values: pd.Series | pd.Categorical | np.ndarray) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype)


def kind_of(values: pd.Series) -> str:
    """What the values are, whatever holds them: "number", "integer", "boolean", "text" or "ordered" text."""
    present = values.cat.remove_unused_categories().cat.categories if is_categorical(values) else values.dropna()
    text = "ordered" if is_categorical(values) and values.cat.ordered else "text"
    return _KINDS.get(pd.api.types.infer_dtype(present), text) if len(present) else "number"


def is_numeric(values: pd.Series) -> bool:
    return kind_of(values) not in ("text", "ordered")


def looks_numeric(values: pd.Series) -> bool:
    return pd.Series(values.dropna().unique()).astype(str).str.fullmatch(_NUMBER).mean() >= 0.5


def text_error(values: pd.Series) -> ValueError:
    present = values.reset_index(drop=True).dropna().astype(str)
    odd = present[pd.to_numeric(present, errors="coerce").isna()]
    remedy = "Convert it, with pd.to_numeric or with decimal= and na_values= when reading the file"
    limits = odd[odd.str.match(_LIMIT, case=False)]
    if len(limits):
        odd = limits
        remedy = (
            "Such a value is censored: it says only that the measurement lay beyond a limit. Making it missing, or "
            "putting the limit in its place, biases the fit. Model it with pm.Censored and a BlockNNGP"
        )
    elif is_categorical(values) and values.cat.ordered:
        remedy = "It is an ordered categorical: for an ordinal model use pm.OrderedLogistic with a BlockNNGP"
    elif 0 < len(odd) < len(present) and odd.index[-1] == len(odd) - 1 < 3:
        remedy += "; if that is a second header row, such as units, leave it out with skiprows="
    return ValueError(
        f"column '{values.name}' holds text, such as {(odd if len(odd) else present).iloc[0]!r}, where numbers are "
        f"needed. {remedy}"
    )


def numbers(values: pd.Series) -> np.ndarray:
    """A column as float64, with NaN for what is missing."""
    if values.isna().all():
        return np.full(len(values), np.nan)
    if values.dtype.kind in "mM":
        raise TypeError(
            f"column '{values.name}' holds times, where numbers are needed; give it as time=, or convert it"
        )
    if not is_numeric(values):
        raise text_error(values)
    return (values.astype(object) if is_categorical(values) else values).to_numpy(float, na_value=np.nan)
