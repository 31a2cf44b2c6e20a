"""What a question to a `Fit` asks for, and the shape and warnings of its answer."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_blocknngp.datasets.rows import NewRows


def warn_of_fault(new: NewRows, stacklevel: int) -> None:
    if new.fault:
        warnings.warn(f"{new.fault}, which get NaN", stacklevel=stacklevel)


def warn_of_tails(columns: dict[str, np.ndarray], greatest: float) -> None:
    if count := (columns["mean"] > 10 * np.maximum(columns["upper"], greatest)).sum():
        warnings.warn(
            f"the mean of {count:,} row(s) lies far above both their interval and every fitted response. It rests on "
            "the tail of a very wide predictor, as far outside the covariates' fitted range: use the interval there",
            stacklevel=7,
        )


def coordinate(labels: pd.Index) -> np.ndarray:
    return labels.to_flat_index().to_numpy()


def check_scale(scale: str) -> None:
    if scale not in ("response", "mean", "link"):
        raise ValueError(f'scale must be "response", "mean" or "link"; got {scale!r}')


class Request(NamedTuple):
    """What `Fit.predict` was asked for."""

    names: list[str]
    scale: str
    prob: float
    threshold: Any

    def table(self, new: NewRows, values: np.ndarray | None) -> pd.DataFrame:
        warn_of_fault(new, 5)
        result = np.full((len(new.labels), len(self.names)), np.nan)
        if values is not None:
            result[new.complete] = values
        return pd.DataFrame(result, new.labels, self.names)
