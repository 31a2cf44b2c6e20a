"""A regression's arrays, with one entry for each row."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

Design = np.ndarray | tuple[np.ndarray | float, ...]  # what a term needs of some rows; arrays have a row for each


class TermKey(NamedTuple):
    """What tells a term from all others: the `prefix` of its linear predictor, its class's name, and its label."""

    prefix: str
    kind: str
    label: str


def embedded_column(field: str) -> str:
    """Return the key of `Rows.columns` under which a field with a barrier has its coordinates, as a matrix."""
    return f"the coordinates of the field {field}"


class Rows(NamedTuple):
    """All that a model needs of some rows, but their responses. A scalar stands for the same value in every row.

    `sites` are in space only, and `columns` has the fields' times and multipliers. `offsets` are by linear predictor.
    """

    sites: np.ndarray
    columns: dict[str, np.ndarray]
    trials: np.ndarray | float
    noise_variance: np.ndarray | float
    offsets: dict[str, np.ndarray | float]
    designs: dict[TermKey, Design]

    @property
    def size(self) -> int:
        return len(self.sites)

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        """Return one part after another. Codes of labels that were not fitted agree only within one table."""
        return _mapped(np.concatenate, parts)

    @classmethod
    def stacked(cls, parts: Sequence["Rows"]) -> "Rows":
        """Return the rows of several responses one after another, with what all of them have for a shared term."""
        first, *others = parts
        if not others:
            return first
        names = [name for name in first.columns if all(name in part.columns for part in others)]
        keys = [key for key in first.designs if all(key in part.designs for part in others)]
        reduced = []
        for part in parts:
            columns = {name: part.columns[name] for name in names}
            designs = {key: part.designs[key] for key in keys}
            reduced.append(cls(part.sites, columns, trials=1.0, noise_variance=0.0, offsets={}, designs=designs))
        return cls.joined(reduced)

    def take(self, positions: np.ndarray | slice | list[int]) -> "Rows":
        """Return the arrays of some of the rows."""
        return _mapped(lambda arrays: arrays[0][positions], [self])


class NewRows(NamedTuple):
    """A new table's index, which rows are complete, their arrays if there are any, and what the others lack."""

    labels: pd.Index
    complete: np.ndarray
    rows: Rows | None
    fault: str | None

    @staticmethod
    def complete_in_all(encodings: Sequence["NewRows"]) -> list["NewRows"]:
        """Return several encodings of one table, each without the rows that any of them finds incomplete."""
        complete = np.all([new.complete for new in encodings], axis=0)
        fault = "; and ".join(dict.fromkeys(new.fault for new in encodings if new.fault)) or None
        results = []
        for new in encodings:
            rows = None if new.rows is None or not complete.any() else new.rows.take(complete[new.complete])
            results.append(NewRows(new.labels, complete, rows, fault))
        return results


def _mapped(function: Callable[[Sequence[np.ndarray]], np.ndarray], parts: Sequence[Any]) -> Any:
    """Apply a function to the parts' matching arrays, which dicts and named tuples may nest. Scalars stay."""
    first = parts[0]
    if isinstance(first, dict):
        return {key: _mapped(function, [part[key] for part in parts]) for key in first}
    if isinstance(first, tuple):
        return type(first)(*(_mapped(function, entries) for entries in zip(*parts, strict=True)))
    if np.ndim(first):
        return function(parts)
    return first
