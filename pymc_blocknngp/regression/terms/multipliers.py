"""by=: what multiplies a smooth or a trend. It is one column of numbers, or an indicator for each label."""

import re

import numpy as np
import pandas as pd

from pymc_blocknngp.regression.formulas.splitting import COLUMN_NAME, Call, in_brackets


def parse_by(call: Call) -> str | None:
    """Return a term's by= as a formula must spell it, or None if it has none."""
    code = call.keyword_texts.get("by")
    if code is None or in_brackets(code, "C") is not None or re.fullmatch(COLUMN_NAME, code):
        return code
    return f"I({code})"


def level_columns(by: pd.DataFrame) -> dict[str, np.ndarray]:
    """Return its columns by name. The first comes last, so that beside an intercept it becomes the reference level."""
    first, *others = by.columns
    return {str(name): by[name].to_numpy() for name in (*others, first)}


def check_by(by: pd.DataFrame, label: str) -> None:
    """Refuse a multiplier that gives a row several numbers, or that is always zero."""
    counts = np.count_nonzero(by.to_numpy(), axis=1)
    if counts.max() != 1:
        raise ValueError(f"in {label}, by= must give each row one number or one label, and not only zeros")
