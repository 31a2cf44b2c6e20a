"""What `Fit.predict` is asked for, and its answer."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_blocknngp.adapters.runtime.progress import progress
from pymc_blocknngp.arguments import as_floats
from pymc_blocknngp.cluster.workers import Workers
from pymc_blocknngp.inference.diagnostics.alignment import aligned
from pymc_blocknngp.notices import warn
from pymc_blocknngp.regression.families.family import MEAN
from pymc_blocknngp.regression.families.ordinal_predictive import OrdinalPredictive
from pymc_blocknngp.regression.results.ceiling import warn_of_rows
from pymc_blocknngp.regression.results.fitted import Fitted
from pymc_blocknngp.regression.tables.containers import as_table, has_index
from pymc_blocknngp.regression.terms.rows import NewRows, Rows

SUMMARY_COLUMNS = ("mean", "sd", "lower", "upper")


def warn_of_fault(new: NewRows) -> None:
    """Warn if some new rows are incomplete."""
    if new.fault:
        warn(f"{new.fault}, which get NaN")


def coordinate(labels: pd.Index) -> np.ndarray:
    """Return a table's index as the coordinate of an xarray dimension."""
    return labels.to_flat_index().to_numpy()


def check_scale(scale: str) -> None:
    if scale not in ("response", "mean", "link"):
        raise ValueError(f'scale must be "response", "mean" or "link"; got {scale!r}')


def answer_table(names: Sequence[str | int], new: NewRows, values: np.ndarray | None) -> pd.DataFrame:
    """Return the complete rows' values under the user's index, with NaN in the other rows."""
    warn_of_fault(new)
    table = np.full((len(new.labels), len(names)), np.nan)
    if values is not None:
        table[new.complete] = values
    return pd.DataFrame(table, new.labels, names)


def class_table(fitted: Fitted, new: NewRows, progressbar: bool) -> pd.DataFrame:
    """Return the answer of `Fit.probabilities`."""
    classes = fitted.data.family.classes
    if new.rows is None:
        return answer_table(classes, new, None)
    draws = fitted.draws(new.rows.size)
    with progress("Kriging", draws.count, progressbar) as advance:
        predictive = fitted.predictive(draws, new.rows, Workers(), advance)
    assert isinstance(predictive, OrdinalPredictive)
    return answer_table(classes, new, predictive.class_probabilities(np.unique(fitted.data.y)))


class Request(NamedTuple):
    """The checked arguments of `Fit.predict`. The threshold is one number, or one for each row."""

    scale: str
    prob: float
    threshold: np.ndarray | None

    @classmethod
    def of(cls, new_data: Any, scale: str, prob: float, threshold: Any) -> "Request":
        if threshold is None:
            return cls(scale, prob, None)
        shape: tuple[int, ...] = ()
        if np.ndim(threshold):
            index = as_table(new_data, "new_data").index
            shape = index.shape
            if has_index(new_data):
                threshold = aligned(threshold, index, "threshold")
        limits = as_floats(threshold, "threshold")
        if np.isnan(limits).any() or limits.shape not in ((), shape):
            raise ValueError("threshold must be a number or, for a table in memory, a number for each row")
        return cls(scale, prob, limits)

    @property
    def names(self) -> list[str]:
        """The answer's columns."""
        if self.threshold is None:
            return list(SUMMARY_COLUMNS)
        return [*SUMMARY_COLUMNS, "exceedance"]

    def table(self, new: NewRows, values: np.ndarray | None) -> pd.DataFrame:
        return answer_table(self.names, new, values)

    def values(
        self, fitted: Fitted, rows: Rows, workers: Workers, progressbar: bool = False, among: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the answer's columns for complete rows, which are the true entries of `among` in the user's table."""
        threshold = self.threshold
        if threshold is not None:
            if threshold.ndim and among is not None:
                threshold = threshold[among]
            threshold = np.broadcast_to(threshold, rows.size)
        draws = fitted.draws(rows.size)
        passes = 1 if self.scale == "link" else len(fitted.data.family.predictor_sums)
        with progress("Kriging", draws.count * passes, progressbar) as advance:
            if self.scale == "link":
                mixture = fitted.mixture(draws, rows, [MEAN], workers, advance)
                columns = mixture.summary(self.prob)
                if threshold is not None:
                    columns["exceedance"] = mixture.exceedance(threshold)
            else:
                if self.scale == "response":
                    predictive = fitted.predictive(draws, rows, workers, advance)
                else:
                    predictive = fitted.predictive_of_mean(draws, rows, workers, advance)
                columns = predictive.summary(self.scale, self.prob, threshold)
                warn_of_rows(predictive.rests_on_ceiling(), among)
        return np.column_stack([columns[name] for name in self.names])
