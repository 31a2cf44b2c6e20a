"""Which formulas a file may hold. Opening a fit expands and `eval`s its formula, so that is vetted and costed first.

`term_expansion` bounds the terms and columns that the formula's operators make, and `code_vetting` the Python in it.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd
from formulaic.errors import FormulaicError

from pymc_blocknngp.adapters.runtime.memory import check_memory
from pymc_blocknngp.regression.formulas.code_vetting import vet_code
from pymc_blocknngp.regression.formulas.formula_bounds import MOST_COLUMNS, Refused, ValueBound, column_bound
from pymc_blocknngp.regression.formulas.term_expansion import (
    Terms,
    Token,
    design_width,
    expanded_terms,
    parse_skeleton,
)
from pymc_blocknngp.regression.terms.registry import split_formula

_MOST_CHARACTERS = 100_000  # of a formula's text
_MOST_SPECIAL_TERMS = 200  # of smooths and offsets together, and also of random terms
_BYTES_PER_ENTRY = 32.0  # the memory allowed for an entry of the design while it is built: four floats
_TEXT_SHOWN = 200  # how many characters of a formula, or of a parser's error, a refusal quotes

# A fit's design has full rank, so it is no wider than it is long. Our bound on its width is an overestimate, so it is
# allowed this many columns for every row, and this many more.
_COLUMNS_PER_ROW = 2
_SPARE_COLUMNS = 100


class _Pieces(NamedTuple):
    """What has to be vetted of a formula, once its smooths, random terms and offsets are taken out."""

    left: str  # the left side
    fixed: str  # the fixed terms of the right side
    single_formulas: list[str]  # a formula for every smooth, offset and slope that needs one column of numbers
    basis_width: int  # the columns of all the smooths' bases
    by_formulas: list[tuple[str, int]]  # of by= and of correlated effects, with the columns that each column makes
    n_random_terms: int
    group_columns: set[str]  # the columns that the random terms group by


def _pieces_of(text: str) -> _Pieces:
    """Split a formula. The texts that are vetted are the very ones that `RightSide` parses."""
    parts = split_formula(text)
    groupings = [term for term in parts.terms if term.grouping_columns]
    weights = [] if parts.weights is None else [f"1 ~ 0 + I({parts.weights})"]
    return _Pieces(
        left=parts.left,
        fixed=parts.fixed,
        single_formulas=[*parts.expressions().values(), *weights],
        by_formulas=[(f"1 ~ {term.by_formula}", term.width + 2) for term in parts.terms if term.by_formula],
        basis_width=sum(term.width for term in parts.terms),
        n_random_terms=len(groupings),
        group_columns={name for term in groupings for name in term.grouping_columns},
    )


def check_safe(text: str, table: pd.DataFrame, *, response: bool = True) -> None:
    """Refuse a formula that could do more than a bounded amount of arithmetic on this table's columns.

    The later formulas of a list have no `response`: their left side is a word, and is never evaluated.
    """
    try:
        _check_formula(text, table, response)
    except Refused as reason:
        fault = str(reason)
    except (FormulaicError, SyntaxError, ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
        fault = f"cannot be read ({str(error)[:_TEXT_SHOWN]})"
    except (RecursionError, MemoryError):  # Python's parser raises both
        fault = "is nested too deeply"
    else:
        return
    raise ValueError(
        f"the formula {str(text)[:_TEXT_SHOWN]!r} {fault}. A saved fit may not hold that, as opening it could run "
        "code, or take too much memory or time. Simplify it, or compute the term as a column of the table"
    )


def _check_formula(text: str, table: pd.DataFrame, has_response: bool) -> None:
    """Vet every piece of a formula, and bound the size of the design that they make together."""
    if len(text) > _MOST_CHARACTERS:
        raise Refused(f"has more than {_MOST_CHARACTERS:,} characters")
    if len(re.findall(r"\b(?:s|offset|rw|ar1)\s*\(", text)) > _MOST_SPECIAL_TERMS:
        raise Refused("has too many terms")
    pieces = _pieces_of(text)
    if pieces.n_random_terms > _MOST_SPECIAL_TERMS:
        raise Refused("has too many terms")
    if not has_response and not pieces.left.isidentifier():
        raise Refused("must have one word on its left")

    left = pieces.left if has_response else "1"
    fitted_rows, width = _check_fixed_terms(f"{left} ~ {pieces.fixed}", table)
    for name in pieces.group_columns:
        column_bound(name, fitted_rows)  # refuses a name that is not a column
    for single in pieces.single_formulas:
        _, single_width = _check_fixed_terms(single, fitted_rows)
        width += single_width
    for by_formula, multiple in pieces.by_formulas:
        width += multiple * _check_fixed_terms(by_formula, fitted_rows)[1]
    width += pieces.basis_width
    if width > MOST_COLUMNS:
        raise Refused(f"asks for more than {MOST_COLUMNS:,} columns")
    _check_design_memory(width + pieces.n_random_terms, len(fitted_rows))


def _check_fixed_terms(text: str, table: pd.DataFrame) -> tuple[pd.DataFrame, int]:
    """Vet a formula of fixed terms. Return the rows that have a response, and the most columns of the design."""
    skeleton = parse_skeleton(text)
    bounds: dict[str, ValueBound] = {}

    response_terms = expanded_terms(skeleton.left)
    response_factors = _factors_in(response_terms, skeleton.factors)
    response_columns = set()
    for name, factor in response_factors.items():
        bounds[name], columns = _vet_factor(factor, table)
        response_columns |= columns
    _checked_width(response_terms, bounds, len(table))
    if response_columns:  # rows without a response are not fitted, so their levels do not count
        has_response = table[list(response_columns)].notna().all(axis=1)
        table = table[has_response]

    # The factors of the design are vetted first, and then all others, such as those that were subtracted.
    design_terms = expanded_terms(skeleton.right)
    design_factors = _factors_in(design_terms, skeleton.factors)
    for name, factor in (design_factors | skeleton.factors).items():
        if name not in bounds:
            bounds[name], _ = _vet_factor(factor, table)
    return table, _checked_width(design_terms, bounds, len(table))


def _factors_in(terms: Terms, factors: Mapping[str, Token]) -> dict[str, Token]:
    """Return those of a formula's factors that these terms use, in the formula's order."""
    used = set().union(*terms)
    return {name: factor for name, factor in factors.items() if name in used}


def _vet_factor(factor: Token, table: pd.DataFrame) -> tuple[ValueBound, set[str]]:
    """Vet one factor of a term. Return the bound on what it gives, and the columns that it uses."""
    if factor.kind == "name":
        return column_bound(factor.text, table), {factor.text}
    return vet_code(factor.text, table)


def _checked_width(terms: Terms, bounds: Mapping[str, ValueBound], n_rows: int) -> int:
    """Return the most columns that one side of a formula makes, and refuse too many for the rows or the memory."""
    width = design_width(terms, bounds)
    if width > _COLUMNS_PER_ROW * n_rows + _SPARE_COLUMNS:
        raise Refused(f"asks for {width:,} columns from {n_rows:,} rows")
    _check_design_memory(width, n_rows)
    return width


def _check_design_memory(width: int, n_rows: int) -> None:
    try:
        check_memory(_BYTES_PER_ENTRY * width * n_rows, "its design", "Use fewer terms")
    except ValueError as error:
        raise Refused(f"is too large: {error}") from None
