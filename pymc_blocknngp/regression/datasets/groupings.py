"""Rows' labels as whole numbers, for random terms and for a field's copies."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pymc_blocknngp.regression.tables.labels import labels, positions
from pymc_blocknngp.regression.tables.table import is_categorical


def level_codes(values: pd.Series, levels: pd.Index) -> np.ndarray:
    """Each row's place among the K levels. Other labels get K, K + 1, ... as they appear."""
    found = labels(values)
    codes = positions(found.categories, levels, not is_categorical(values))[found.codes]
    codes[codes < 0] = len(levels) + pd.factorize(found.codes[codes < 0])[0]
    return codes


class Crossing:
    """The combinations of some columns' labels that the fitted rows have. `levels` names them, as in "a1:b2"."""

    def __init__(self, table: pd.DataFrame, levels: Mapping[str, pd.Index]) -> None:
        self._own = levels
        self.levels, *others = levels.values()
        self._fitted = None
        if others:
            self._fitted = pd.MultiIndex.from_arrays(self._codes(table)).unique().sort_values()
            texts = [each[self._fitted.get_level_values(k)] for k, each in enumerate(levels.values())]
            self.levels = pd.Index(list(map(":".join, zip(*texts, strict=True))))
            if self.levels.has_duplicates:  # the labels have colons of their own
                self.levels = pd.Index([":".join(map(repr, each)) for each in zip(*texts, strict=True)])

    def _codes(self, table: pd.DataFrame) -> list[np.ndarray]:
        return [level_codes(table[name], each) for name, each in self._own.items()]

    def codes(self, table: pd.DataFrame) -> np.ndarray:
        """As in `Grouping`."""
        own, count = self._codes(table), len(self.levels)
        if self._fitted is None:
            return np.where(own[0] < count, own[0], count - 1 - own[0])
        found = pd.MultiIndex.from_arrays(own)
        codes = self._fitted.get_indexer(found)
        if (new := codes < 0).any():
            codes[new] = -1 - found[new].factorize()[0]
        return codes
