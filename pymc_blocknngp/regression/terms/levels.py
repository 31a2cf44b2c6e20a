"""Rows' labels as whole numbers, for groupings and for a field's copies."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pymc_blocknngp.regression.tables.labels import labels, positions
from pymc_blocknngp.regression.tables.table import is_categorical


def level_codes(values: pd.Series, levels: pd.Index) -> np.ndarray:
    """Return each row's place among the K levels. Other labels get K, K + 1, ... as they appear."""
    categorical = labels(values)
    codes = positions(categorical.categories, levels, not is_categorical(values))[categorical.codes]
    is_new = codes < 0
    codes[is_new] = len(levels) + pd.factorize(categorical.codes[is_new])[0]
    return codes


class Crossing:
    """The combinations of some columns' labels that the fitted rows have. `levels` names them, as in "a1:b2"."""

    def __init__(self, table: pd.DataFrame, levels_by_column: Mapping[str, pd.Index]) -> None:
        self._levels_by_column = levels_by_column
        self._combinations: pd.MultiIndex | None = None
        if len(levels_by_column) == 1:
            (self.levels,) = levels_by_column.values()
            return
        self._combinations = pd.MultiIndex.from_arrays(self._codes_by_column(table)).unique().sort_values()
        texts = [
            levels[self._combinations.get_level_values(number)]
            for number, levels in enumerate(levels_by_column.values())
        ]
        combinations = list(zip(*texts, strict=True))
        self.levels = pd.Index([":".join(combination) for combination in combinations])
        if self.levels.has_duplicates:  # the labels have colons of their own
            self.levels = pd.Index([":".join(map(repr, combination)) for combination in combinations])

    def _codes_by_column(self, table: pd.DataFrame) -> list[np.ndarray]:
        """Return the `level_codes` of each of its columns."""
        return [level_codes(table[name], levels) for name, levels in self._levels_by_column.items()]

    def codes(self, table: pd.DataFrame) -> np.ndarray:
        """Return each row's place among the `levels`, or −1 − k for the k-th combination that was not fitted."""
        by_column = self._codes_by_column(table)
        if self._combinations is None:
            (codes,) = by_column
            return np.where(codes < len(self.levels), codes, len(self.levels) - 1 - codes)
        combinations = pd.MultiIndex.from_arrays(by_column)
        codes = self._combinations.get_indexer(combinations)
        is_new = codes < 0
        if is_new.any():
            codes[is_new] = -1 - combinations[is_new].factorize()[0]
        return codes
