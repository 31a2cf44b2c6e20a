"""What a user declares of a regression before any row is read: its formulas, family, fields and columns."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from pymc_blocknngp.regression.datasets.roles import Roles
from pymc_blocknngp.regression.families.family import MEAN, Family
from pymc_blocknngp.regression.formulas.formula import Formula
from pymc_blocknngp.regression.formulas.spelling import from_r, quote_columns
from pymc_blocknngp.regression.terms.areal import Areal
from pymc_blocknngp.regression.terms.field import Field
from pymc_blocknngp.regression.terms.registry import SplitFormula, split_formula

DISPERSION = "dispersion"  # the name of the linear predictor of a log dispersion
Functions = Mapping[str, Callable[..., object]]  # the user's, which a formula may call


class RightSide:
    """The parsed right side of one linear predictor's formula, whose whole `text` is quoted in errors."""

    def __init__(self, text: str, parts: SplitFormula, functions: Functions) -> None:
        self.text = text
        self.terms = parts.terms
        self.offsets = list(parts.offsets)
        self.fixed = Formula(f"{parts.left} ~ {parts.fixed}", functions, text)
        self.expressions = {label: Formula(code, functions, text) for label, code in parts.expressions().items()}
        self.by = {label: Formula(code, functions, text) for label, code in parts.by_formulas().items()}
        self.labels = {*self.expressions, *self.by}
        self.status = parts.status
        self.weights = None if parts.weights is None else Formula(f"I({parts.weights}) ~ 1", functions, text)

    def formulas(self) -> list[Formula]:
        """Return every parsed formula that the side evaluates."""
        return [self.fixed, *self.expressions.values(), *self.by.values()]


class Formulas:
    """The first formula `text` and the `others`, parsed into one of the `sides` for each linear predictor.

    `computed_covariates` are the columns that terms are computed from, and `covariate_columns` adds those that group.
    `bare_columns` stand outside any code, and `computed_columns` inside some. `factor_columns` stand alone in C(...),
    and `label_columns` anywhere in it, or are compared with text. `response` is the formula that has the left side.
    `mark_columns` give its censoring `status` and its `weights`, and `time_columns` the times of trends.
    """

    def __init__(self, text: str, others: Sequence[str], family: Family, functions: Functions) -> None:
        self.text = text
        self.others = list(others)
        self.sides = _right_sides(text, others, family, functions)
        self.response = self.sides[MEAN].fixed
        self.response_columns = self.response.response_columns
        self.status = self.sides[MEAN].status
        self.weights = self.sides[MEAN].weights
        self.weight_columns = [] if self.weights is None else self.weights.response_columns
        self.mark_columns = self.weight_columns if self.status is None else [*self.weight_columns, self.status]
        formulas = [formula for side in self.sides.values() for formula in side.formulas()]
        terms = [term for side in self.sides.values() for term in side.terms]
        self.computed_covariates = _distinct(name for formula in formulas for name in formula.covariate_columns)
        self.group_columns = _distinct(name for term in terms for name in term.grouping_columns)
        self.time_columns = _distinct(name for term in terms for name in term.time_columns)
        self.covariate_columns = _distinct([*self.computed_covariates, *self.group_columns, *self.time_columns])
        self.bare_columns = {name for formula in formulas for name in formula.bare_columns}
        self.factor_columns = {name for formula in formulas for name in formula.factor_columns}
        self.label_columns = {name for formula in formulas for name in formula.label_columns}
        self.computed_columns = {name for formula in formulas for name in formula.computed_columns}

    @classmethod
    def read(cls, formula: Any, family: Family, columns: Iterable[Any], functions: Functions) -> "Formulas":
        """Parse what a user wrote, for a table with these columns."""
        texts = list(formula) if isinstance(formula, list | tuple) else [formula]
        if not texts or not all(isinstance(text, str) for text in texts):
            raise TypeError(f"formula must be text like 'y ~ x', or a list of such; got {type(formula).__name__}")
        names = list(columns)
        first, *others = (from_r(quote_columns(str(text), names), names, functions) for text in texts)
        return cls(first, others, family, functions)

    @classmethod
    def stored(cls, text: str, others: Sequence[str], family: Family) -> "Formulas":
        """Parse what a file holds, without any function of the user's, once `check_safe` has passed each text."""
        return cls(text, others, family, {})


def _distinct(names: Iterable[str]) -> list[str]:
    """Return the names without repeats, in their first order."""
    return list(dict.fromkeys(names))


def _right_sides(text: str, others: Sequence[str], family: Family, functions: Functions) -> dict[str, RightSide]:
    """Return the family's predictors, and then any dispersion's. One with no formula has the mean's terms."""
    first = split_formula(text)
    if first.status is not None and not family.can_be_censored:
        raise ValueError(
            f'censored(...) cannot go with family="{family.name}"; it is for "gaussian", "student_t", "gamma", '
            '"lognormal" and "weibull"'
        )
    later = _later_formulas(others, family)
    without_offsets = first._replace(offsets={})
    sides = {}
    for name in (*family.predictors, DISPERSION):
        if name == DISPERSION and name not in later:
            continue
        own_text, parts = later.get(name, (text, without_offsets))
        if name == family.exposed_predictor:
            if parts.offsets:
                raise ValueError(
                    f'under link="{family.link_name}" one effort serves both parts, so the formula {own_text!r} '
                    "cannot have an offset; write it in the first formula"
                )
            parts = parts._replace(offsets=first.offsets)
        sides[name] = RightSide(own_text, parts if name == MEAN else parts._replace(left="1"), functions)
    return sides


def _later_formulas(texts: Sequence[str], family: Family) -> dict[str, tuple[str, SplitFormula]]:
    """Return each later formula's text and parts, by the name of the linear predictor that it is for."""
    predictor_by_left_side = {name: name for name in family.predictors[1:]}
    if family.dispersion:
        predictor_by_left_side |= {family.dispersion: DISPERSION, DISPERSION: DISPERSION}
    allowed = "takes no later formula"
    if predictor_by_left_side:
        allowed = f"takes later formulas for {list(predictor_by_left_side)}"
    later: dict[str, tuple[str, SplitFormula]] = {}
    for text in texts:
        parts = split_formula(text)
        name = predictor_by_left_side.get(parts.left)
        if name is None or parts.status or parts.weights:
            raise ValueError(f"the formula {text!r} cannot model '{parts.left}'; this family {allowed}")
        if name in later:
            raise ValueError(
                f"the formula {text!r} is the second for the {name}; this family {allowed}, one for each part"
            )
        if name == DISPERSION and parts.terms:
            raise ValueError(
                f"the formula {text!r} cannot hold the smooth or random terms {[term.label for term in parts.terms]}; "
                "a dispersion takes only fixed terms, such as C(g) or cr(x, df=4)"
            )
        later[name] = text, parts
    return later


def prefix_of(response: str) -> str:
    """Return what the names of a response's variables start with. The only response has no name, and no prefix."""
    return f"{response}_" if response else ""


class Declaration(NamedTuple):
    """All that a regression is but its rows, and which columns that takes for what.

    If it is one of several responses, the names of its variables start with a `prefix`.
    """

    formulas: Formulas
    family: Family
    fields: Mapping[str, Field]
    roles: Roles
    prefix: str = ""
    areas: Mapping[str, Areal] = {}

    @property
    def time_columns(self) -> list[str]:
        of_fields = [field.time for field in self.fields.values() if field.time is not None]
        return _distinct([*of_fields, *self.formulas.time_columns])

    @property
    def district_columns(self) -> list[str]:
        return _distinct(areal.column for areal in self.areas.values())

    @property
    def copy_columns(self) -> list[str]:
        """The times that only tell independent copies of fields apart, and so may be labels."""
        ordered = {field.time for field in self.fields.values() if field.dynamics != "iid"}
        ordered.update(self.formulas.time_columns)
        return [name for name in self.time_columns if name not in ordered]

    @property
    def multiplier_columns(self) -> list[str]:
        return _distinct(field.by for field in self.fields.values() if field.by is not None)

    @property
    def numeric_columns(self) -> list[str]:
        """The columns outside the formulas that must hold numbers."""
        roles = self.roles
        named = [name for name in (roles.offset, roles.trials, roles.noise_sd) if name is not None]
        return [*roles.sites, *named, *self.multiplier_columns]

    @property
    def labelled_columns(self) -> set[str]:
        """The columns that are taken as labels, even if they hold numbers."""
        formulas = self.formulas
        return {*self.roles.groups, *formulas.group_columns, *formulas.factor_columns, *self.district_columns}

    @property
    def needed_columns(self) -> list[str]:
        """The columns that new rows may have to hold."""
        labelled = [*self.roles.groups, *self.district_columns]
        return _distinct([*self.formulas.covariate_columns, *labelled, *self.numeric_columns, *self.time_columns])
