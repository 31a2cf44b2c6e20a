"""Times as numbers, however a table holds them."""

import numpy as np
import pandas as pd

from pymc_blocknngp.arguments import first_rows
from pymc_blocknngp.regression.tables.table import is_categorical, is_numeric, numbers, text_error

ISO = r"\d{4}-\d\d(-\d\d([T ]\d\d(:?\d\d(:?\d\d(\.\d+)?)?)? ?(Z|[-+]\d\d(:?\d\d)?)?)?)?"
WORDS = {"number": "numbers", "naive": "datetimes with no time zone", "aware": "datetimes with a time zone"}
_DAY = pd.Timedelta(days=1)


def times(values: pd.Series) -> tuple[np.ndarray, str]:
    """Numbers as they are, or datetimes as days since 1970; and which of `WORDS` they were."""
    if is_numeric(values):
        return numbers(values), "number"
    values = values.astype(object).infer_objects() if is_categorical(values) else values.infer_objects()
    if values.dtype.kind == "m":
        return numbers(values / _DAY), "number"
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.start_time
    elif values.dtype.kind != "M":
        values = _parsed(values)
    days = (values - pd.Timestamp("1970-01-01", tz=values.dt.tz and "UTC")) / _DAY
    return days.to_numpy(float, na_value=np.nan), "aware" if values.dt.tz else "naive"


def _parsed(values: pd.Series) -> pd.Series:
    """Dates and datetimes print as ISO 8601, so they are read as text is, and may be mixed with it."""
    text = values.astype(str).str.strip()
    text = text.where(values.notna().to_numpy() & (text != ""))  # pandas 2 would spell a null out
    present = text.dropna()
    if len(odd := present[present.str.match(r"\d{1,2}[-/. ]\d{1,2}[-/. ]\d{2,4}")]):
        raise ValueError(
            f"column '{values.name}' holds dates such as {odd.iloc[0]!r}, a form that is ambiguous: the day or the "
            "month may come first. Convert it with pd.to_datetime(..., format=...), or write 2021-04-03"
        )
    if not present.str.fullmatch(ISO).any():
        raise ValueError(f"{text_error(values)}; or, for dates, with pd.to_datetime")
    zoned = present.str.contains(r"[T ]\d.*[-+Z]")
    if zoned.any() and not zoned.all():
        raise ValueError(f"column '{values.name}' mixes times with and without a time zone; give all or none one")
    found = pd.to_datetime(
        text.where(text.str.fullmatch(ISO, na=False)), format="ISO8601", utc=zoned.any(), errors="coerce"
    )
    if (bad := (found.isna() & text.notna()).to_numpy()).any():
        raise ValueError(
            f"column '{values.name}' is not an ISO 8601 time in {first_rows(bad)}, such as {text[bad].iloc[0]!r}; "
            "mend them, or convert it with pd.to_datetime"
        )
    return found


def as_dates(days: list[str], kind: str) -> list[str]:
    """Days since 1970, written as numbers, as ISO 8601 text. Midnight is left out, so a date looks like a date."""
    stamps = pd.to_datetime(np.array(days, float), unit="D").round("ms")
    zone = "+00:00" if kind == "aware" else ""
    return [f"{stamp}{zone}".removesuffix(" 00:00:00") for stamp in stamps]
