"""The registry of the terms that a formula may hold, and splitting a formula by it."""

from collections.abc import Sequence
from typing import NamedTuple

from pymc_blocknngp.regression.formulas.left_side import split_left_side
from pymc_blocknngp.regression.formulas.spelling import outline
from pymc_blocknngp.regression.formulas.splitting import cut, parse_call, summands, unquoted
from pymc_blocknngp.regression.terms.correlated_grouping import CorrelatedGrouping
from pymc_blocknngp.regression.terms.grouping import Grouping
from pymc_blocknngp.regression.terms.smooth import Smooth
from pymc_blocknngp.regression.terms.term import FormulaTerm
from pymc_blocknngp.regression.terms.trends import Autoregression, RandomWalk

TERM_KINDS: list[type[FormulaTerm]] = [
    Smooth,
    Grouping,
    CorrelatedGrouping,
    RandomWalk,
    Autoregression,
]


class SplitFormula(NamedTuple):
    """A formula's left side, the text of its fixed terms, its other terms, and its offsets' code by their labels.

    `left` is the response alone, without the column of its censoring `status` and the code of its `weights`.
    """

    left: str
    fixed: str
    terms: list[FormulaTerm]
    offsets: dict[str, str]
    status: str | None = None
    weights: str | None = None

    def by_formulas(self) -> dict[str, str]:
        """Return, by label, a formula for each term that needs several columns."""
        return {term.label: f"1 ~ {term.by_formula}" for term in self.terms if term.by_formula}

    def expressions(self) -> dict[str, str]:
        """Return, by label, a formula for each term or offset that needs one column of numbers."""
        texts = {term.label: term.expression for term in self.terms if term.is_covariate_effect}
        texts |= {label: f"I({code})" for label, code in self.offsets.items()}
        texts |= {term.label: term.expression for term in self.terms if not term.is_covariate_effect}
        return {label: f"1 ~ 0 + {text}" for label, text in texts.items() if text}


def arranged(terms: Sequence[FormulaTerm]) -> list[FormulaTerm]:
    """Return the terms without repeats, in the order of their kinds."""
    result: list[FormulaTerm] = []
    for kind in TERM_KINDS:
        result += kind.distinct([term for term in terms if type(term) is kind])
    return result


def split_formula(text: str) -> SplitFormula:
    """Take the registered terms and the offsets out of a formula. Nothing is evaluated."""
    sides = cut(text, "~")
    if len(sides) != 3 or not sides[0].strip():
        raise ValueError(f"formula must look like 'y ~ x1 + x2'; got {text!r}")
    left, status, weights = split_left_side(sides[0])
    right = sides[2]
    fixed = "1 "
    terms: list[FormulaTerm] = []
    offsets: dict[str, str] = {}
    for signs, summand in summands(right):
        parsed_terms = [term for kind in TERM_KINDS for term in kind.parse(summand.strip())]
        parsed_offsets = _offsets_in(summand.strip())
        is_subtracted = "-" in signs
        if not parsed_terms and not parsed_offsets:
            fixed += (signs.removeprefix("+") if is_subtracted else "+") + summand
        elif is_subtracted:
            raise ValueError(f"{summand.strip()} cannot be subtracted in {text!r}; leave it out, or write offset(-x)")
        terms += parsed_terms
        offsets |= parsed_offsets
    if not terms and not offsets:
        fixed = right
    terms = arranged(terms)
    slopes = [part or "" for term in terms for part in (term.expression, term.by_formula)]
    for part in (left, fixed, *slopes):
        _refuse_nested_terms(part, text)
    return SplitFormula(left, fixed, terms, offsets, status, weights)


def _offsets_in(summand: str) -> dict[str, str]:
    """Return {label: code} if the summand is offset(code), and otherwise nothing."""
    call = parse_call(summand, "offset")
    if call is None:
        return {}
    if len(call.arguments) != 1 or call.keywords:
        raise ValueError(f"{summand} must hold one expression, as in offset(log(area))")
    (code,) = call.arguments
    return {f"offset({unquoted(code)})": code}


def _refuse_nested_terms(part: str, text: str) -> None:
    """Raise if a part of the formula `text` holds a registered term or an offset inside another term."""
    advice = {"offset": ""} | {kind.function: kind.advice for kind in TERM_KINDS if kind.function}
    for match, is_in_code in outline(part):
        if is_in_code:
            continue
        if match[0] == "|":
            raise ValueError(f"a random term must be added alone and in brackets, as in x + (1 | g); got {text!r}")
        if match[1] in advice:
            raise ValueError(f"{match[1]}(...) must be added as a term of its own in {text!r}{advice[match[1]]}")
