"""Warnings about tables that can be fitted, but probably not as their owner means."""

import contextlib
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from pymc_blocknngp.notices import warn
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.datasets.study import Data, Study
from pymc_blocknngp.regression.tables.table import column, is_categorical
from pymc_blocknngp.regression.terms.field import is_common

_LONGITUDE = re.compile(r"(.*[ _.]|decimal)?(lon|long|lng|longitude)([ _.].*)?", re.I)
_LATITUDE = re.compile(r"(.*[ _.]|decimal)?(lat|latitude)([ _.].*)?", re.I)
_TINY_EXPOSURE = 1e-3  # of the zeros' median exposure. In a survey the rows with a catch have more effort, not less
_VAST_OFFSET = 30  # as a logarithm it would be an exposure of 1e13
_HEAVY_MEAN_WEIGHT = 1.25  # weights that were scaled to a mean of 1 stay below it, even in part of the table
_WIDE_OFFSET = 3  # a range from which an offset is tried against the data


def warn_of_degrees(sites: list[str]) -> None:
    """Warn of plane coordinates that are named like longitude and latitude."""
    has_longitude = any(_LONGITUDE.fullmatch(str(name)) for name in sites)
    has_latitude = any(_LATITUDE.fullmatch(str(name)) for name in sites)
    if has_longitude and has_latitude:
        warn(
            f"sites={sites} look like longitude and latitude, but are taken as plane coordinates. "
            "Give lonlat=True for distances on the globe, in km"
        )


def warn_of_distant_tables(study: Study) -> None:
    """Warn of responses that have a field in common, but whose sites lie far apart, as if in different units."""
    for label, field in study.named_fields.items():
        if not is_common(field):
            continue
        sites = {name: data.rows.sites for name, data in study.by_name.items() if label in data.declaration.fields}
        first, *others = sites
        for other in others:
            lows = np.maximum(sites[first].min(axis=0), sites[other].min(axis=0))
            highs = np.minimum(sites[first].max(axis=0), sites[other].max(axis=0))
            gap = np.linalg.norm(np.maximum(lows - highs, 0))
            spans = [np.linalg.norm(np.ptp(sites[name], axis=0)) for name in (first, other)]
            if gap > max(spans):
                warn(
                    f"the sites of '{first}' and '{other}' lie {gap:.3g} apart, further than either table spans, so "
                    f"the field '{label}' can hardly join them. Are their coordinates in the same unit and order?"
                )
                return


def _poisson_deviance(y: np.ndarray, offset: np.ndarray) -> float:
    """Return half the deviance of a Poisson model with this offset and an intercept."""
    exposure = np.exp(offset - offset.max())
    return special.kl_div(y, exposure * y.sum() / exposure.sum()).sum()


def warn_of_raw_offset(data: Dataset) -> None:
    """Warn of an exposure that was not logged: it is never negative, and is vast or fits far worse than no offset."""
    if not data.family.link.has_log_exposure:
        return
    total = data.offset(data.rows)
    for name, offset in data.offsets.items():
        if offset.min() < 0 or re.match(r"offset\((np\.)?log\(", name):
            continue
        is_suspect = offset.max() > _VAST_OFFSET
        if not is_suspect and np.ptp(offset) > _WIDE_OFFSET:
            is_suspect = _poisson_deviance(data.y, total) > 2 * _poisson_deviance(data.y, total - offset)
        if is_suspect:
            warn(
                f"the offset '{name}' runs from {offset.min():.3g} to {offset.max():.3g}, and looks like an exposure "
                "that was not logged. An offset is on the link scale: write offset(log(exposure)) in the formula"
            )


def warn_of_point_pattern(data: Dataset) -> None:
    """Warn of points with a tiny area among quadrature nodes with none, which give a field no upper bound."""
    if not data.family.link.is_multiplicative or data.y.all():
        return
    offset = data.offset(data.rows)
    if np.median(offset[data.y > 0]) < np.median(offset[data.y == 0]) + np.log(_TINY_EXPOSURE):
        warn(
            "the rows with a positive response have a far smaller exposure than the zeros, as when a point pattern is "
            "written as points among quadrature nodes. A field can then rise without limit at each point, and its "
            "posterior is meaningless. Count the points in the cells of a grid, with log(area) as the offset"
        )


def _repeating_weights(data: Dataset, least_mean: float) -> str | None:
    """Describe weights that repeat continuous values, if their mean is above this. A field can fit those exactly."""
    weights = data.marks.weights
    if weights is None or data.family.is_count or not data.fields():
        return None
    row_count = np.count_nonzero(weights)
    if weights.sum() <= least_mean * row_count:
        return None
    site_count = len(np.unique(data.rows.sites, axis=0))
    if site_count <= row_count / 2:
        return None
    return (
        f"the weights of {row_count:,} rows add up to {weights.sum():,.0f}, so some values count as if they had been "
        "measured again with exactly the same result. A field can pass through all of them, and the noise then shrinks "
        "to nothing. Divide the weights by their mean, or give known errors as noise_sd="
    )


def warn_of_heavy_weights(data: Dataset) -> None:
    description = _repeating_weights(data, _HEAVY_MEAN_WEIGHT)
    if description:
        warn(description)


@contextlib.contextmanager
def blaming_weights(data: Data) -> Iterator[None]:
    """Name such weights as the cause if an engine fails, even those that were too light for a warning."""
    try:
        yield
    except RuntimeError as error:
        for dataset in data.datasets:
            description = _repeating_weights(dataset, 1 + 1e-9)
            if description:
                raise ValueError(f"the fit failed: {description}") from error
        raise


def warn_of_ordinal_response(data: Dataset, table: pd.DataFrame) -> None:
    """Warn if the user's `table` has ordered classes where numbers are fitted, or classes that were never seen."""
    for name in data.declaration.formulas.response_columns:
        values = column(table, name)
        if not is_categorical(values) or not values.cat.ordered:
            continue
        unseen = list(values.cat.categories.difference(values.dropna().unique(), sort=False))
        if data.family.has_classes and unseen:
            warn(
                f"no row has the classes {unseen} of '{name}', so they are left out, and are not counted in its scores"
            )
        if not data.family.has_classes and values.nunique() > 2:
            warn(
                f"the response '{name}' is an ordered categorical, but is fitted as the numbers "
                f'{list(values.cat.categories[:5])}. For an ordinal model give family="ordinal"; '
                "if they are measurements, convert the column with astype(float)"
            )
