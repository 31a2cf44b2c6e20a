"""Times as numbers, however a table holds them."""

import numpy as np
import pandas as pd

from pymc_blocknngp.arguments import first_rows
from pymc_blocknngp.regression.tables.table import is_categorical, is_numeric, numbers, text_error

# ISO 8601 text: a year and a month, then perhaps a day, a time of day and a time zone.
ISO = r"\d{4}-\d\d(-\d\d([T ]\d\d(:?\d\d(:?\d\d(\.\d+)?)?)? ?(Z|[-+]\d\d(:?\d\d)?)?)?)?"

# The kinds of time, and what messages call them.
WORDS = {"number": "numbers", "naive": "datetimes with no time zone", "aware": "datetimes with a time zone"}

_AMBIGUOUS_DATE = r"\d{1,2}[-/. ]\d{1,2}[-/. ]\d{2,4}"  # such as 03/04/2021
_TIME_WITH_ZONE = r"[T ]\d.*[-+Z]"
_DAY = pd.Timedelta(days=1)


def times(values: pd.Series) -> tuple[np.ndarray, str]:
    """Return a column of times as numbers, and the key of `WORDS` that says what kind they were.

    Numbers stay as they are, durations become days, and datetimes become days since 1970.
    """
    if is_numeric(values):
        return numbers(values), "number"
    if is_categorical(values):
        values = values.astype(object)
    values = values.infer_objects()
    if values.dtype.kind == "m":
        return numbers(values / _DAY), "number"

    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.start_time
    elif values.dtype.kind != "M":
        values = _parsed_datetimes(values)
    has_zone = values.dt.tz is not None
    epoch = pd.Timestamp("1970-01-01", tz="UTC" if has_zone else None)
    days = (values - epoch) / _DAY
    kind = "aware" if has_zone else "naive"
    return days.to_numpy(float, na_value=np.nan), kind


def _parsed_datetimes(values: pd.Series) -> pd.Series:
    """Return a column of ISO 8601 text as datetimes, and refuse any other text.

    Python's dates and datetimes print as ISO 8601, so they are read as text is, and may be mixed with it.
    """
    text = values.astype(str).str.strip()
    text = text.where(values.notna().to_numpy() & (text != ""))  # pandas 2 would spell a null out
    present = text.dropna()

    ambiguous = present[present.str.match(_AMBIGUOUS_DATE)]
    if len(ambiguous):
        raise ValueError(
            f"column '{values.name}' holds dates such as {ambiguous.iloc[0]!r}, a form that is ambiguous: the day or "
            "the month may come first. Convert it with pd.to_datetime(..., format=...), or write 2021-04-03"
        )
    if not present.str.fullmatch(ISO).any():
        raise ValueError(f"{text_error(values)}; or, for dates, with pd.to_datetime")
    has_zone = present.str.contains(_TIME_WITH_ZONE)
    if has_zone.any() and not has_zone.all():
        raise ValueError(f"column '{values.name}' mixes times with and without a time zone; give all or none one")

    is_iso = text.str.fullmatch(ISO, na=False)
    datetimes = pd.to_datetime(text.where(is_iso), format="ISO8601", utc=has_zone.any(), errors="coerce")
    is_unreadable = (datetimes.isna() & text.notna()).to_numpy()
    if is_unreadable.any():
        raise ValueError(
            f"column '{values.name}' is not an ISO 8601 time in {first_rows(is_unreadable)}, such as "
            f"{text[is_unreadable].iloc[0]!r}; mend them, or convert it with pd.to_datetime"
        )
    return datetimes


def as_dates(days: list[str], kind: str) -> list[str]:
    """Return labels that spell days since 1970 as ISO 8601 text. `kind` is a key of `WORDS`.

    Midnight is left out where there is no time zone, so that a date looks like a date.
    """
    stamps = pd.to_datetime(np.array(days, float), unit="D").round("ms")
    zone = "+00:00" if kind == "aware" else ""
    return [f"{stamp}{zone}".removesuffix(" 00:00:00") for stamp in stamps]
