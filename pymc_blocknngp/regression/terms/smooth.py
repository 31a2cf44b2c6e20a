"""s(x): a penalised spline of one covariate."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from pymc_blocknngp.regression.formulas.splines import Spline
from pymc_blocknngp.regression.formulas.splitting import constant_value, parse_call, unquoted
from pymc_blocknngp.regression.terms.penalised import BasisTerm
from pymc_blocknngp.regression.terms.term import Covariates

_MOST_KNOTS = 500
_USUAL_KNOTS = 10
_ADVICE = {
    "by": "for a curve in each group write g + g:cr(x, df=5, constraints='center'), and for an effect that varies "
    'in space give fields={"name": bn.Field(by="x")}',
    "bs": 'the basis is always a cubic regression spline. For bs="cc" give the period, as in s(month, cyclic=12); '
    'for bs="re" write (1 | g)',
}


class Smooth(BasisTerm):
    """A cubic regression spline of the Python expression `code`. Its straight line is one of the fixed effects."""

    function = "s"
    advice = f"; {_ADVICE['by']}"

    def __init__(self, code: str, knot_count: int | None, period: float | None) -> None:
        self.code = code
        self.knot_count = knot_count
        self.period = period
        self.label = f"s({unquoted(code)})"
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
        for name in sorted(call.keywords.keys() - {"k", "cyclic"}):
            raise ValueError(f"{text} cannot take {name}=; {_ADVICE.get(name, 'it takes only k= and cyclic=')}")
        numbers = {name: constant_value(node) for name, node in call.keywords.items()}
        knot_count = numbers.get("k")
        period = numbers.get("cyclic")
        if knot_count is not None and not (3 <= knot_count <= _MOST_KNOTS and knot_count % 1 == 0):
            raise ValueError(f"in {text}, k must be a whole number from 3 to {_MOST_KNOTS}")
        if period is not None and not 0 < period < math.inf:
            raise ValueError(f"in {text}, cyclic must be the period, a positive number, as in s(month, cyclic=12)")
        return [cls(call.arguments[0], None if knot_count is None else int(knot_count), period)]

    @classmethod
    def distinct(cls, terms: Sequence[Self]) -> list[Self]:
        """Drop repeats, after adding the period to any label that must tell a season from a trend."""
        for term in terms:
            has_namesake = any(
                unquoted(other.code) == unquoted(term.code) and other.period != term.period for other in terms
            )
            if term.period and has_namesake:
                term.label = f"s({unquoted(term.code)}, cyclic={term.period:g})"
        return super().distinct(terms)

    def learn(self, covariates: Covariates) -> None:
        values = covariates.values[self.label].to_numpy()
        self.spline = Spline(values, self.knot_count, self.period, f"'{unquoted(self.code)}'")

    def design(self, covariates: Covariates) -> np.ndarray:
        return self.spline.basis(covariates.values[self.label].to_numpy())

    def unpenalised(self, covariates: Covariates) -> np.ndarray | None:
        if self.period is not None:
            return None
        return self.spline.line(covariates.values[self.label].to_numpy())
