"""All of a fit's formulas: one for each linear predictor."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pymc_blocknngp.regression.formulas.formula import Formula
from pymc_blocknngp.regression.formulas.spelling import from_r, quote_columns
from pymc_blocknngp.regression.formulas.splitting import Parts, split


class Side:
    """One predictor's `parts`, parsed: its `fixed` terms, and by label the `singles` that the others need."""

    def __init__(self, text: str, parts: Parts, functions: Mapping[str, Any]) -> None:
        self.parts = parts
        self.fixed = Formula(f"{parts.left} ~ {parts.fixed}", functions, text)
        self.singles = {label: Formula(each, functions, text) for label, each in parts.singles().items()}


class Formulas:
    """`sides` has "mean", and maybe "presence" and "dispersion". `family` is an entry of `FAMILIES`.

    `computed_covariates` are the columns that terms are computed from; `covariate_columns` adds those that group.
    """

    def __init__(self, text: str, others: Sequence[str], family: Any, functions: Mapping[str, Any]) -> None:
        self.text, self.others = text, list(others)
        first = split(text)
        later = _later(others, family)
        if family.is_hurdle:
            later = {"presence": (text, first._replace(offsets={}))} | later
        self.sides = {"mean": Side(text, first, functions)}
        self.sides |= {key: Side(own, parts._replace(left="1"), functions) for key, (own, parts) in later.items()}
        every = [each for side in self.sides.values() for each in (side.fixed, *side.singles.values())]
        self.response = self.sides["mean"].fixed
        self.response_columns = self.response.response_columns
        self.computed_covariates = list(dict.fromkeys(name for each in every for name in each.covariate_columns))
        randoms = [each for side in self.sides.values() for each in side.parts.randoms]
        self.group_columns = list(dict.fromkeys(name for each in randoms for name in each.columns))
        self.covariate_columns = list(dict.fromkeys([*self.computed_covariates, *self.group_columns]))
        self.bare_columns = {name for each in every for name in each.bare_columns}
        self.factor_columns = {name for each in every for name in each.factor_columns}
        self.label_columns = {name for each in every for name in each.label_columns}
        self.computed_columns = {name for each in every for name in each.computed_columns}

    @classmethod
    def read(
        cls, formula: str | Sequence[str], family: Any, columns: Iterable[Any], functions: Mapping[str, Any]
    ) -> "Formulas":
        """What a user wrote, for a table with these columns."""
        texts = list(formula) if isinstance(formula, list | tuple) else [formula]
        if not texts or not all(isinstance(each, str) for each in texts):
            raise TypeError(f"formula must be text like 'y ~ x', or a list of such; got {type(formula).__name__}")
        names = list(columns)
        text, *others = (from_r(quote_columns(str(each), names), names, functions) for each in texts)
        return cls(text, others, family, functions)

    @classmethod
    def stored(cls, text: str, others: Sequence[str], family: Any) -> "Formulas":
        """What a file holds, once `check_safe` has passed each text."""
        return cls(text, others, family, {})


def _later(texts: Sequence[str], family: Any) -> dict[str, tuple[str, Parts]]:
    keys = {"presence": "presence"} if family.is_hurdle else {}
    keys |= dict.fromkeys((family.dispersion, "dispersion"), "dispersion") if family.dispersion else {}
    takes = f"takes later formulas for {list(keys)}" if keys else "takes no later formula"
    found: dict[str, tuple[str, Parts]] = {}
    for text in texts:
        parts = split(text)
        if (key := keys.get(parts.left)) is None:
            raise ValueError(f"the formula {text!r} cannot model '{parts.left}'; this family {takes}")
        if key in found:
            raise ValueError(
                f"the formula {text!r} is the second for the {key}; this family {takes}, one for each part"
            )
        if key == "dispersion" and (refused := [*parts.smooths, *(each.label for each in parts.randoms)]):
            raise ValueError(
                f"the formula {text!r} cannot hold the smooth or random terms {refused}; a dispersion takes only fixed "
                "terms, such as C(g) or cr(x, df=4)"
            )
        found[key] = text, parts
    return dict(sorted(found.items(), reverse=True))
