"""(1 | g) and (0 + x | g): a random intercept or slope for each level of some labels."""

import re
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import pymc as pm

from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.inference.prediction.streaming import Target
from pymc_blocknngp.regression.formulas.splitting import COLUMN_NAME, cut, in_brackets, summands, unquoted
from pymc_blocknngp.regression.tables.times import as_dates
from pymc_blocknngp.regression.terms.levels import Crossing
from pymc_blocknngp.regression.terms.penalised import PenalisedTerm
from pymc_blocknngp.regression.terms.rows import Rows
from pymc_blocknngp.regression.terms.specification import Specification
from pymc_blocknngp.regression.terms.term import Covariates, NewLevels

_MOST_EFFECTS = 100  # that one summand of a formula may stand for


class GroupDesign(NamedTuple):
    """Each row's fitted level, or −1 − k for the k-th label that was not fitted; and a slope's covariate, or 1."""

    codes: np.ndarray
    weights: np.ndarray | float


class Grouping(PenalisedTerm):
    """An intercept, or with a `slope` a coefficient of that term, for each combination of the columns' labels."""

    is_covariate_effect = False

    def __init__(self, columns: tuple[str, ...], slope: str | None = None) -> None:
        self.grouping_columns = columns
        self.expression = slope
        self.label = ":".join(columns)
        if slope:
            self.label = f"{unquoted(slope)}|{self.label}"

    @classmethod
    def parse(cls, text: str) -> list[Self]:
        term = parse_random_term(text)
        if term is None or term.is_correlated:
            return []
        return [cls(columns, slope) for columns in term.groupings for slope in term.slopes]

    @classmethod
    def distinct(cls, terms: Sequence[Self]) -> list[Self]:
        """Drop repeats. Neither the order of the columns nor the spacing of a slope makes a new term."""
        by_meaning: dict[tuple[str, frozenset[str]], Self] = {}
        for term in terms:
            slope = "".join(unquoted(term.expression).split())
            by_meaning.setdefault((slope, frozenset(term.grouping_columns)), term)
        names = pd.Index([term.label for term in by_meaning.values()])
        if names.has_duplicates:
            raise ValueError(f"two random terms are both named '{names[names.duplicated()][0]}'; rename that column")
        return list(by_meaning.values())

    def learn(self, covariates: Covariates) -> None:
        self.crossing = Crossing(covariates.table, {name: covariates.levels[name] for name in self.grouping_columns})
        self._labels = list(self.crossing.levels)
        first, *others = self.grouping_columns
        if first in covariates.dated and not others:
            dates = as_dates(self._labels, covariates.dated[first])
            if len(set(dates)) == len(self._labels):
                self._labels = dates

    def design(self, covariates: Covariates) -> GroupDesign:
        weights = covariates.values[self.label].to_numpy() if self.expression else 1.0
        return GroupDesign(self.crossing.codes(covariates.table), weights)

    def _design_in(self, rows: Rows) -> GroupDesign:
        design = rows.designs[self.key]
        assert isinstance(design, GroupDesign)
        return design

    def effect_labels(self, rows: Rows) -> list[str]:
        return self._labels

    def level_count(self) -> int:
        return len(self._labels)

    def typical_weight(self, rows: Rows) -> float:
        return float(np.mean(self._design_in(rows).weights ** 2) ** 0.5)

    def value(self, model: pm.Model, rows: Rows) -> Tensor:
        """Return each row's effect. A level that was not fitted gets none here; see `new_levels`."""
        codes, weights = self._design_in(rows)
        is_fitted = codes >= 0
        return model[self.variable("effect")][np.maximum(codes, 0)] * (weights * is_fitted)

    def new_levels(self, model: pm.Model, rows: Rows) -> list[NewLevels]:
        codes, weights = self._design_in(rows)
        is_new = codes < 0
        if not is_new.any():
            return []
        return [NewLevels(self.key, model[self.variable("sd")] * (weights * is_new), codes)]

    @property
    def shown_label(self) -> str:
        """The term as a formula would have it."""
        slope, _, group = self.label.rpartition("|")
        return f"(0 + {slope} | {group})" if slope else f"(1 | {group})"

    def add_components(
        self, components: dict[str, Target], model: pm.Model, specification: Specification, rows: Rows
    ) -> None:
        variance = sum((levels.sd**2 for levels in self.new_levels(model, rows)), 0.0)
        components[self.shown_label] = Target(rows.size, self.value(model, rows), [], variance)


class RandomTerm(NamedTuple):
    """The parts of a summand such as (1 + x | a/b): slopes, with None for the intercept, and groupings of columns."""

    slopes: list[str | None]
    groupings: list[tuple[str, ...]]
    is_correlated: bool


def parse_random_term(text: str) -> RandomTerm | None:
    """Return the parts of a summand, or None if it has no bar."""
    pieces = cut(in_brackets(text) or "", r"\|\|?")
    if len(pieces) != 3:
        return None
    effects, bar, groups = pieces
    slopes = _slopes(text, effects)
    if not slopes:
        raise ValueError(f"{text} has no effect in it; write (1 |{groups}) or (0 + x |{groups})")
    if len(slopes) * (groups.count("/") + 1) > _MOST_EFFECTS:
        raise ValueError(f"the formula's term {text[:100]} has more than {_MOST_EFFECTS} effects")
    return RandomTerm(slopes, _nested_columns(text, groups), is_correlated=len(slopes) > 1 and bar == "|")


def _slopes(text: str, effects: str) -> list[str | None]:
    """Return the distinct slopes left of the bar, after None for the intercept if there is one."""
    slopes: list[str | None] = []
    has_intercept = True
    for signs, effect in summands(effects):
        effect = effect.strip()
        is_added = signs.count("-") % 2 == 0
        if effect in ("0", "1"):
            has_intercept = (effect == "1") == is_added
        elif is_added:
            slopes.append(effect)
        else:
            raise ValueError(f"only 1 can be subtracted in {text}")
    if has_intercept:
        slopes.insert(0, None)
    return list(dict.fromkeys(slopes))


def _nested_columns(text: str, groups: str) -> list[tuple[str, ...]]:
    """Return the columns of each grouping right of the bar: a/b stands for a, and then a:b."""
    nested = []
    columns = []
    for level in cut(groups, "/")[::2]:
        for factor in cut(level, ":")[::2]:
            name = (in_brackets(factor, "C") or factor).strip()
            if not re.fullmatch(COLUMN_NAME, name):
                raise ValueError(f"{text} must group by columns, as in (1 | g), (1 | a:b) or (1 | a/b)")
            columns.append(unquoted(name))
        nested.append(tuple(dict.fromkeys(columns)))
    return nested
