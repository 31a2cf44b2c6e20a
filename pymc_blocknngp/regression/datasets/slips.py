"""Warnings about tables that can be fitted, but probably not as their owner means."""

import re

import numpy as np
import pandas as pd
from scipy import special

from pymc_blocknngp.notices import warn
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.tables.table import column, is_categorical

_LONGITUDE, _LATITUDE = (
    re.compile(rf"(.*[ _.]|decimal)?({name})([ _.].*)?", re.I) for name in ("lon|long|lng|longitude", "lat|latitude")
)
_TINY_EXPOSURE = 1e-3  # of the zeros' median exposure. In a survey the rows with a catch have more effort, not less


def warn_of_degrees(sites: list[str]) -> None:
    if all(any(pattern.fullmatch(str(name)) for name in sites) for pattern in (_LONGITUDE, _LATITUDE)):
        warn(
            f"sites={sites} look like longitude and latitude, but are taken as plane coordinates. "
            "Give lonlat=True for distances on the globe, in km"
        )


def warn_of_raw_offset(data: Dataset) -> None:
    """An exposure as it stands is never negative; and its exponential is vast, or fits far worse than no offset."""
    if data.family.link != "log":
        return
    total, y = data.rows.predictors["mean"].offset, data.y

    def deviance(offset: np.ndarray) -> float:
        exposure = np.exp(offset - offset.max())
        return special.kl_div(y, exposure * y.sum() / exposure.sum()).sum()

    for name, offset in data.offsets.items():
        if offset.min() < 0 or re.match(r"offset\((np\.)?log\(", name):
            continue
        if offset.max() > 30 or (np.ptp(offset) > 3 and deviance(np.asarray(total)) > 2 * deviance(total - offset)):
            warn(
                f"the offset '{name}' runs from {offset.min():.3g} to {offset.max():.3g}, and looks like an exposure "
                "that was not logged. An offset is on the link scale: write offset(log(exposure)) in the formula"
            )


def warn_of_point_pattern(data: Dataset) -> None:
    """Points given as presences with a tiny area, among quadrature nodes with none, give a field no upper bound."""
    if data.family.link != "log" or data.y.all():
        return
    offset = np.broadcast_to(data.rows.predictors["mean"].offset, len(data.y))
    if np.median(offset[data.y > 0]) < np.median(offset[data.y == 0]) + np.log(_TINY_EXPOSURE):
        warn(
            "the rows with a positive response have a far smaller exposure than the zeros, as when a point pattern is "
            "written as points among quadrature nodes. A field can then rise without limit at each point, and its "
            "posterior is meaningless. Count the points in the cells of a grid, with log(area) as the offset"
        )


def warn_of_ordinal_response(data: Dataset, table: pd.DataFrame) -> None:
    for name in data.formula.response_columns:
        values = column(table, name)
        if is_categorical(values) and values.cat.ordered and values.nunique() > 2:
            warn(
                f"the response '{name}' is an ordered categorical, but is fitted as the numbers "
                f"{list(values.cat.categories[:5])}. For an ordinal model use pm.OrderedLogistic with a BlockNNGP; "
                "if they are measurements, convert the column with astype(float)"
            )


def check_positive_spread(data: Dataset, has_fields: bool) -> None:
    """Equal positive values send a hurdle's dispersion to zero. Beside a field, no mode can then be found."""
    positive = data.y[data.y > 0]
    if not data.family.is_hurdle or data.family.is_count or len(positive) < 2 or np.ptp(positive):
        return
    message = (
        f"all the positive values of the response '{data.response}' are {positive[0]:g}, so their spread cannot be "
        'estimated. Model presence alone, with family="bernoulli"'
    )
    if has_fields:
        raise ValueError(message)
    warn(message)
