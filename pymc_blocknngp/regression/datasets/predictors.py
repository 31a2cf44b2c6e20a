"""One linear predictor: what its terms learnt from the fitted rows, and their arrays for any rows."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_blocknngp.regression.datasets.groupings import Crossing
from pymc_blocknngp.regression.datasets.rows import Grouping, Terms
from pymc_blocknngp.regression.formulas.lists import Side
from pymc_blocknngp.regression.formulas.splines import Spline
from pymc_blocknngp.regression.formulas.splitting import Random, unquoted


class Values(NamedTuple):
    """A side's fixed design, and by label what its smooths, slopes and offsets hold. Some may not be finite."""

    fixed: pd.DataFrame
    singles: pd.DataFrame

    @classmethod
    def of(cls, side: Side, typed: pd.DataFrame, wanted: Iterable[str] | None = None) -> "Values":
        singles = {}
        for label in side.singles if wanted is None else wanted:
            matrix = side.singles[label].matrix(1, typed)
            if matrix.shape[1] != 1 or side.singles[label].has_labels:
                raise ValueError(
                    f"the term '{label}' needs one column of numbers, but gets labels or several columns from "
                    f"{side.singles[label].covariate_columns}. For an effect of each label write (1 | g) or (1 | g:h)"
                )
            singles[label] = matrix.to_numpy()[:, 0]
        return cls(side.fixed.matrix(1, typed), pd.DataFrame(singles, pd.RangeIndex(len(typed)), dtype=float))

    def finite(self) -> pd.DataFrame:
        return pd.concat([np.isfinite(each) for each in self], axis=1).astype(bool)

    def take(self, rows: np.ndarray) -> "Values":
        return Values(self.fixed[rows], self.singles[rows])


class Predictor:
    """`coefficients` names the fixed design's columns, and `terms` has each term's. `levels` has each grouping's.

    `columns` are those of the table that the fixed terms and smooths use. A smooth with no line has no entries in
    `terms`' list: it is cyclic, or the other terms hold its line.
    """

    def __init__(
        self, side: Side, values: Values, table: pd.DataFrame, levels: Mapping[str, pd.Index], groups: Iterable[str]
    ) -> None:
        self.side, self.coefficients, self.terms = side, list(values.fixed), side.fixed.term_columns()
        used = [side.fixed, *(side.singles[label] for label in side.parts.smooths)]
        self.columns = list(dict.fromkeys(name for each in used for name in each.covariate_columns))
        self._splines, span = {}, [np.ones(len(table)), values.fixed.to_numpy()]
        for label, (code, k, period) in side.parts.smooths.items():
            x = values.singles[label].to_numpy()
            self._splines[label] = spline = Spline(x, k, period, f"'{unquoted(code)}'")
            self.terms[label] = []
            if period is None and not _spans(np.column_stack(span), spline.line(x)):
                span.append(spline.line(x))
                self.terms[label].append(len(self.coefficients))
                self.coefficients.append(label)
        self.randoms = _distinct([*(Random(None, (name,)) for name in groups), *side.parts.randoms])
        self._crossings = {
            columns: Crossing(table, {name: levels[name] for name in columns})
            for columns in dict.fromkeys(each.columns for each in self.randoms)
        }
        self.levels = {each.label: self._crossings[each.columns].levels for each in self.randoms}

    def curves(self, values: Values, offset: np.ndarray | float) -> Terms:
        """The fixed terms and the smooths, with this offset and no groups."""
        x = {label: values.singles[label].to_numpy() for label in self._splines}
        lines = [each.line(x[label]) for label, each in self._splines.items() if self.terms[label]]
        smooths = {label: each.basis(x[label]) for label, each in self._splines.items()}
        return Terms(np.column_stack([values.fixed.to_numpy(), *lines]), offset, smooths, {})

    def arrays(self, values: Values, table: pd.DataFrame, offset: np.ndarray | float) -> Terms:
        """All the terms, whose offsets add to this one."""
        offset = sum((values.singles[label].to_numpy() for label in self.side.parts.offsets), offset)
        codes = {columns: each.codes(table) for columns, each in self._crossings.items()}
        groups = {
            each.label: Grouping(codes[each.columns], values.singles[each.label].to_numpy() if each.slope else 1.0)
            for each in self.randoms
        }
        return self.curves(values, offset)._replace(groups=groups)


def _distinct(randoms: list[Random]) -> list[Random]:
    """a:b is b:a."""
    found: dict[tuple[str, frozenset[str]], Random] = {}
    for each in randoms:
        found.setdefault(("".join(unquoted(each.slope).split()), frozenset(each.columns)), each)
    names = pd.Index([each.label for each in found.values()])
    if names.has_duplicates:
        raise ValueError(f"two random terms are both named '{names[names.duplicated()][0]}'; rename that column")
    return list(found.values())


def _unit_columns(x: np.ndarray) -> np.ndarray:
    return x / np.maximum(np.linalg.norm(x, axis=0), 1e-300)


def _spans(x: np.ndarray, line: np.ndarray) -> bool:
    x = _unit_columns(np.column_stack([x[:, 0], x[:, 1:] - x[:, 1:].mean(axis=0)]))  # the first is the constant
    return bool(np.std(line - x @ np.linalg.lstsq(x, line, rcond=1e-12)[0]) < 1e-7)


def _null_space(unit_columns: np.ndarray) -> np.ndarray:
    """The combinations of coefficients, a row each, that have no effect on these rows."""
    _, singular, vectors = np.linalg.svd(np.linalg.qr(unit_columns, mode="r"))
    return vectors[(singular > 1e-9 * singular[0]).sum() :]


def collinear(x: np.ndarray, names: list[str]) -> list[str]:
    """The coefficients that these rows cannot tell apart."""
    if not x.shape[1]:
        return []
    weights = np.abs(_null_space(_unit_columns(x))).max(axis=0, initial=0)
    return [name for name, weight in zip(names, weights, strict=True) if weight > 1e-6]


def outside_span(new: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Which rows of a design are no linear combination of the fitted rows."""
    if not new.shape[1]:
        return np.zeros(len(new), bool)
    new, fitted = np.split(_unit_columns(np.vstack([new, fitted])), [len(new)])
    return np.linalg.norm(new @ _null_space(fitted).T, axis=1) > 1e-6 * np.linalg.norm(new, axis=1)
