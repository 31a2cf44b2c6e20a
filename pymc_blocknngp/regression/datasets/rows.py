"""A regression's arrays, with one entry for each row."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Grouping(NamedTuple):
    """Each row's fitted level, or −1 − k for the k-th distinct label that was not fitted; and a slope's covariate."""

    codes: np.ndarray
    weights: np.ndarray | float


class Terms(NamedTuple):
    """One linear predictor: its fixed design, its offset, and by label its penalised bases and its groupings."""

    x: np.ndarray
    offset: np.ndarray | float
    smooths: dict[str, np.ndarray]
    groups: dict[str, Grouping]


class Rows(NamedTuple):
    """`sites` are in space only. `columns` has the fields' times and multipliers."""

    sites: np.ndarray
    columns: dict[str, np.ndarray]
    trials: np.ndarray | float
    noise_variance: np.ndarray | float
    predictors: dict[str, Terms]

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        """One part after another. Labels that were not fitted keep their codes, which agree only within one table."""
        return _mapped(np.concatenate, parts)

    def take(self, rows: Any) -> "Rows":
        return _mapped(lambda arrays: arrays[0][rows], [self])


class NewRows(NamedTuple):
    """A new table's index, which rows are complete, their arrays if there are any, and what the others lack."""

    labels: pd.Index
    complete: np.ndarray
    rows: Rows | None
    fault: str | None


def _mapped(function: Callable[[Any], np.ndarray], parts: Sequence[Any]) -> Any:
    """The function of the parts' matching arrays, however they are nested. Scalars stay."""
    first = parts[0]
    if isinstance(first, dict):
        return {key: _mapped(function, [each[key] for each in parts]) for key in first}
    if isinstance(first, tuple):
        return type(first)(*(_mapped(function, each) for each in zip(*parts, strict=True)))
    return function(parts) if np.ndim(first) else first
