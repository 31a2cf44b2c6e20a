"""The fixed effects of a linear predictor: one design matrix, with the coefficients `beta`."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm

from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.inference.prediction.joint import Regressors
from pymc_blocknngp.inference.prediction.streaming import Target
from pymc_blocknngp.regression.formulas.formula import Formula
from pymc_blocknngp.regression.priors import PredictorScale, Prior
from pymc_blocknngp.regression.tables.times import as_dates
from pymc_blocknngp.regression.terms.collinearity import is_spanned, spans_constant
from pymc_blocknngp.regression.terms.rows import Rows
from pymc_blocknngp.regression.terms.specification import Specification
from pymc_blocknngp.regression.terms.term import Covariates, Dimension, FormulaTerm, Term

_INTERCEPT = "Intercept"  # its name, and it comes first
_SLOPE_WIDTH = 10  # the prior sd of the effect of one sd of a covariate, in sds of the predictor
# The same in a community, whose rarest members the data alone hardly bound (Gelman, Jakulin, Pittau and Su 2008).
COMMUNITY_SLOPE_WIDTH = 2.5
_INTERCEPT_WIDTH = 100  # the same for the intercept, once it has undone the means of the covariates


def with_dates(coefficients: list[str], dated: Mapping[str, str]) -> list[str]:
    """Return the names with dates in place of days, where the levels of C(...) are those of a `dated` column."""
    for column, kind in dated.items():
        level = re.compile(rf"(C\({re.escape(str(column))}(?:,[^:]*)?\)\[(?:[A-Z]\.)?)(-?[\d.]+)\]")

        def as_date(match: re.Match[str], kind: str = kind) -> str:
            return f"{match[1]}{as_dates([match[2]], kind)[0]}]"

        renamed = [level.sub(as_date, name) for name in coefficients]
        if len(set(renamed)) == len(set(coefficients)):
            coefficients = renamed
    return coefficients


def _prior_sds(design: np.ndarray, size: float, slope_width: float, intercept_width: float) -> np.ndarray:
    """Return the coefficients' prior sds, such that one sd of a covariate may move the predictor by width × size.

    The intercept must be free to undo the mean of any covariate that is not centred, such as a year.
    """
    is_constant = np.ptp(design, axis=0) == 0
    sds = slope_width * size / np.where(is_constant, np.inf, design.std(axis=0))
    of_means = np.abs(design.mean(axis=0)) @ sds
    sds[is_constant] = intercept_width * (size + of_means) / np.abs(design[0, is_constant])
    return sds


def _has_intercept(design: np.ndarray) -> bool:
    """Return whether some column is constant."""
    return bool((np.ptp(design, axis=0) == 0).any())


class FixedEffects(Term):
    """The formula's plain terms, and the unpenalised columns of the `others` that those do not span.

    `coefficients` names the design's columns, and `columns_by_label` has those of each term as the user wrote it.
    """

    label = "beta"
    slope_width: float = _SLOPE_WIDTH
    _first_column = 0  # of the formula's design that has a coefficient

    def __init__(self, formula: Formula, others: Sequence[FormulaTerm]) -> None:
        self.formula = formula
        self.others = others

    @property
    def variable(self) -> str:
        return f"{self.prefix}beta"

    def learn(self, covariates: Covariates) -> None:
        """Name the coefficients, and adopt the unpenalised columns of the `others`, which have learnt already."""
        names = list(covariates.fixed)
        self.columns_by_label = self.formula.term_columns()
        self._adopted: dict[FormulaTerm, list[str]] = {}
        columns = [covariates.fixed.to_numpy()]
        for term in self.others:
            for name, column in term.unpenalised(covariates).items():
                if not is_spanned(column, np.column_stack(columns)):
                    self._adopted.setdefault(term, []).append(name)
                    self.columns_by_label.setdefault(term.label, []).append(len(names))
                    names.append(name)
                    columns.append(column)
        self.coefficients = with_dates(names, covariates.dated)

    def design(self, covariates: Covariates) -> np.ndarray:
        columns = [covariates.fixed.to_numpy()]
        for term, names in self._adopted.items():
            unpenalised = term.unpenalised(covariates)
            columns += [unpenalised[name] for name in names]
        return np.column_stack(columns)

    def matrix(self, rows: Rows) -> np.ndarray:
        return np.asarray(rows.designs[self.key])[:, self._first_column :]

    @property
    def has_intercept(self) -> bool:
        return self.coefficients[:1] == [_INTERCEPT]

    def spans_constant(self, rows: Rows) -> bool:
        """Return whether its columns can add up to one in every row, as do an intercept or all of a factor's levels."""
        return spans_constant(self.matrix(rows))

    def drop_intercept(self) -> None:
        """Give up the intercept, for which terms that it shares with other responses stand in."""
        self._first_column = 1
        self.coefficients = self.coefficients[1:]
        self.columns_by_label = {
            label: [column - 1 for column in columns]
            for label, columns in self.columns_by_label.items()
            if 0 not in columns
        }

    def default_priors(self, rows: Rows, scale: PredictorScale) -> dict[str, Prior]:
        """Return wide normals. With no intercept, each must be able to reach the predictor's level."""
        design = self.matrix(rows)
        if not design.shape[1]:
            return {}
        size = scale.sd if _has_intercept(design) else scale.sd + abs(scale.level)
        sds = _prior_sds(design, size, self.slope_width, _INTERCEPT_WIDTH)
        means = np.divide(scale.level, design[0], where=np.ptp(design, axis=0) == 0, out=np.zeros(len(sds)))
        return {self.variable: Prior("Normal", {"mu": means.tolist(), "sigma": sds.tolist()})}

    def dispersion_prior(self, rows: Rows, level: float) -> Prior:
        """Return the prior for a log dispersion: a factor of e for one sd of a covariate, and of e³ about `level`."""
        design = self.matrix(rows)
        slope_width = 1.0 if _has_intercept(design) else 3.0
        sds = _prior_sds(design, size=1.0, slope_width=slope_width, intercept_width=3.0)
        means = np.linalg.lstsq(design, np.full(len(design), level))[0]
        return Prior("Normal", {"mu": means.tolist(), "sigma": sds.tolist()})

    def dimensions(self, rows: Rows) -> dict[str, Dimension]:
        return {self.variable: Dimension(f"{self.prefix}coef", self.coefficients)}

    def value(self, model: pm.Model, rows: Rows) -> Tensor | None:
        return self.matrix(rows) @ model[self.variable] if self.coefficients else None

    def regressors(self, model: pm.Model, rows: Rows) -> Regressors | None:
        return Regressors(self.matrix(rows), model[self.variable]) if self.coefficients else None

    def add_components(
        self, components: dict[str, Target], model: pm.Model, specification: Specification, rows: Rows
    ) -> None:
        for label, columns in self.columns_by_label.items():
            mean = self.matrix(rows)[:, columns] @ model[self.variable][np.array(columns, int)]
            components[label] = Target(rows.size, mean, [])
