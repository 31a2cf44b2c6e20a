"""s(x): a penalised spline of one covariate."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from pymc_blocknngp.regression.formulas.splines import Spline
from pymc_blocknngp.regression.formulas.splitting import constant_value, parse_call, unquoted
from pymc_blocknngp.regression.terms.multipliers import check_by, level_columns, parse_by
from pymc_blocknngp.regression.terms.penalised import BasisTerm
from pymc_blocknngp.regression.terms.rows import Rows
from pymc_blocknngp.regression.terms.term import Covariates

_MOST_KNOTS = 500
_USUAL_KNOTS = 10
_ADVICE = {
    "bs": 'the basis is always a cubic regression spline. For bs="cc" give the period, as in s(month, cyclic=12); '
    'for bs="re" write (1 | g)',
}


class Smooth(BasisTerm):
    """A cubic regression spline of the Python expression `code`. Its straight line is one of the fixed effects.

    With `by`, there is a curve for each label, and all are equally smooth; or one curve that multiplies a number.
    """

    function = "s"
    advice = '; for a curve in each group write s(x, by=g), and for an effect that varies in space bn.Field(by="x")'

    def __init__(self, code: str, knot_count: int | None, period: float | None, by: str | None) -> None:
        self.code = code
        self.knot_count = knot_count
        self.period = period
        self.by_formula = None if by is None else f"0 + {by}"
        self.label = f"s({unquoted(code)}, by={unquoted(by)})" if by else f"s({unquoted(code)})"
        self.expression = f"I({code})"
        self.width = knot_count or _USUAL_KNOTS

    @classmethod
    def parse(cls, text: str) -> list[Self]:
        call = parse_call(text, "s")
        if call is None:
            return []
        if len(call.arguments) != 1:
            raise ValueError(
                f"{text} must smooth one variable, as in s(x) or s(x, k=10). Add a smooth of each; a surface over the "
                "sites is a field, bn.Field()"
            )
        for name in sorted(call.keywords.keys() - {"k", "cyclic", "by"}):
            raise ValueError(f"{text} cannot take {name}=; {_ADVICE.get(name, 'it takes only k=, cyclic= and by=')}")
        numbers = {name: constant_value(node) for name, node in call.keywords.items()}
        knot_count = numbers.get("k")
        period = numbers.get("cyclic")
        if knot_count is not None and not (3 <= knot_count <= _MOST_KNOTS and knot_count % 1 == 0):
            raise ValueError(f"in {text}, k must be a whole number from 3 to {_MOST_KNOTS}")
        if period is not None and not 0 < period < math.inf:
            raise ValueError(f"in {text}, cyclic must be the period, a positive number, as in s(month, cyclic=12)")
        return [cls(call.arguments[0], None if knot_count is None else int(knot_count), period, parse_by(call))]

    @classmethod
    def distinct(cls, terms: Sequence[Self]) -> list[Self]:
        """Drop repeats, after adding the period to any label that must tell a season from a trend."""
        for term in terms:
            has_namesake = any(
                unquoted(other.code) == unquoted(term.code) and other.period != term.period for other in terms
            )
            if term.period and has_namesake and "cyclic=" not in term.label:
                term.label = f"{term.label.removesuffix(')')}, cyclic={term.period:g})"
        return super().distinct(terms)

    def learn(self, covariates: Covariates) -> None:
        values = covariates.values[self.label].to_numpy()
        self.spline = Spline(values, self.knot_count, self.period, f"'{unquoted(self.code)}'")
        if self.by_formula:
            check_by(covariates.by[self.label], self.label)

    def design(self, covariates: Covariates) -> np.ndarray:
        basis = self.spline.basis(covariates.values[self.label].to_numpy())
        if not self.by_formula:
            return basis
        by = covariates.by[self.label].to_numpy()
        return (by[:, :, None] * basis[:, None]).reshape(len(basis), -1)

    def typical_weight(self, rows: Rows) -> float:
        if not self.by_formula:
            return 1.0
        return float(np.mean(np.sum(self.basis(rows) ** 2, axis=1)) ** 0.5) or 1.0

    def unpenalised(self, covariates: Covariates) -> dict[str, np.ndarray]:
        """Return the straight line; or with by=, each curve's level and line."""
        levels = level_columns(covariates.by[self.label]) if self.by_formula else {}
        if self.period is not None:
            return levels
        line = self.spline.line(covariates.values[self.label].to_numpy())
        if not levels:
            return {self.label: line}
        return levels | {f"s({unquoted(self.code)}):{name}": column * line for name, column in levels.items()}
