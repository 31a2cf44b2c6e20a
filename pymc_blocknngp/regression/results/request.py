"""What a question to a `Fit` asks for, and the shape and warnings of its answer."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_blocknngp.notices import warn
from pymc_blocknngp.regression.datasets.rows import NewRows


def warn_of_fault(new: NewRows) -> None:
    if new.fault:
        warn(f"{new.fault}, which get NaN")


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
        warn_of_fault(new)
        result = np.full((len(new.labels), len(self.names)), np.nan)
        if values is not None:
            result[new.complete] = values
        return pd.DataFrame(result, new.labels, self.names)
