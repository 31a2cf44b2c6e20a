"""How many terms and columns a formula's operators make, found without letting formulaic expand them.

A short text such as (a + b + c + ...)**20 can ask for very many, so the work is counted before it is done.
"""

import itertools
import math
import re
from collections.abc import Mapping
from typing import NamedTuple

from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode
from formulaic.parser.types import Token as Leaf

from pymc_blocknngp.regression.formulas.formula_bounds import MOST_COLUMNS, NAME_SHOWN, Refused, ValueBound

_MOST_TOKENS = 5000  # of a formula
_MOST_BRACKETS = 50  # that are open at once
_MOST_POWER = 20  # to which terms are raised
_MOST_FACTORS = 50  # in one interaction
_MOST_SPANNING_FACTORS = 10  # in one interaction, of those that span the intercept: every one doubles its subterms

# The most products of two terms, while interactions are expanded: a few seconds of formulaic's time.
_MOST_PRODUCTS = 400_000
_SUMMANDS_PER_PRODUCT = 20  # adding or subtracting this many terms is counted as one product
_MERGES_PER_PRODUCT = 10  # this many steps of merging an interaction's subterms are counted as one product

_ALLOWED_OPERATOR = r"in|[-+*/:^~]{1,20}"
_ALLOWED_NUMBER = r"[0-9.]{1,30}"

# A set of terms. A term is the set of the names of its factors, so a:b is {"a", "b"}.
Terms = set[frozenset[str]]


class Token(NamedTuple):
    """A piece of a formula's text. formulaic's kinds are "name", "python", "operator", "value" and "context"."""

    kind: str
    text: str


class Skeleton(NamedTuple):
    """The syntax trees of a formula's two sides, with a plain name in place of every factor, and what those name."""

    left: ASTNode | Leaf
    right: ASTNode | Leaf
    factors: dict[str, Token]


def parse_skeleton(text: str) -> Skeleton:
    """Parse a formula of fixed terms, without letting the parser see any of the code in it."""
    tokens = [Token(token.kind.value if token.kind else "", token.token) for token in tokenize(text)]
    _check_tokens(tokens)
    distinct = dict.fromkeys(tokens)
    name_of_factor = {token: f"f{number}" for number, token in enumerate(distinct) if token.kind in ("name", "python")}

    words = []
    for token in tokens:
        if token in name_of_factor:
            words.append(name_of_factor[token])
        elif token.text == "in":
            words.append("%in%")
        else:
            words.append(token.text)
    tree = DefaultFormulaParser().get_ast(" ".join(words))
    if not isinstance(tree, ASTNode) or tree.operator.symbol != "~" or len(tree.args) != 2:
        raise Refused("must look like 'y ~ x1 + x2'")
    left, right = tree.args
    return Skeleton(left, right, factors={name: token for token, name in name_of_factor.items()})


def _check_tokens(tokens: list[Token]) -> None:
    """Refuse too many tokens, too many open brackets, and operators and literals of any but the usual kinds."""
    if len(tokens) > _MOST_TOKENS:
        raise Refused("has too many terms")
    depth = 0
    for token in tokens:
        if token.kind == "context":  # a bracket
            depth = depth + 1 if token.text in "([" else max(depth - 1, 0)
            if depth > _MOST_BRACKETS:
                raise Refused("is nested too deeply")
        elif token.kind == "operator" and not re.fullmatch(_ALLOWED_OPERATOR, token.text):
            raise Refused(f"uses the operator {token.text[:NAME_SHOWN]!r}")
        elif token.kind == "value" and not re.fullmatch(_ALLOWED_NUMBER, token.text):
            raise Refused(f"has the term {token.text[:NAME_SHOWN]}")


def expanded_terms(tree: ASTNode | Leaf) -> Terms:
    """Return the terms that formulaic will make of one side of a formula.

    A long sum is a deep tree, so this does not recurse. It lists the nodes from the root down, and works back up.
    """
    nodes = [tree]
    for node in nodes:  # the list grows as it is read
        if isinstance(node, ASTNode):
            nodes.extend(node.args)

    terms_of_node: dict[int, Terms] = {}
    work = 0
    for node in reversed(nodes):
        if not isinstance(node, ASTNode):
            terms_of_node[id(node)] = {frozenset([node.token])}
            continue
        symbol = node.operator.symbol
        operands = [terms_of_node[id(operand)] for operand in node.args]
        if len(operands) == 1:  # a sign, as in -1, has nothing on its left
            operands.insert(0, set())
        left, right = operands[-2:]
        power = _exponent(node) if symbol in ("**", "^") else None

        work += _work_of_operator(symbol, left, right, power)
        if work > _MOST_PRODUCTS:
            raise Refused("has too many interactions")
        terms = _apply_operator(symbol, left, right) if power is None else _raised(left, power)
        if len(terms) > MOST_COLUMNS or any(len(term) > _MOST_FACTORS for term in terms):
            raise Refused("has too many interactions")
        terms_of_node[id(node)] = terms
    return terms_of_node[id(tree)]


def _exponent(node: ASTNode) -> int:
    """Return the power to which a node such as (a + b)**2 raises its terms."""
    text = getattr(node.args[1], "token", "")
    if not text.isdigit() or not 1 <= int(text) <= _MOST_POWER:
        raise Refused(f"raises terms to a power that is not a whole number from 1 to {_MOST_POWER}")
    return int(text)


def _work_of_operator(symbol: str, left: Terms, right: Terms, power: int | None) -> int:
    """Return what formulaic spends on one operator, counted in products of two terms."""
    n_terms = len(left) + len(right)
    if power is not None:
        return n_terms + power * len(left) ** power  # formulaic tries every ordered choice
    if symbol in ("*", ":"):
        return n_terms + len(left) * len(right)
    if symbol in ("+", "-"):
        return n_terms // _SUMMANDS_PER_PRODUCT
    return n_terms


def _apply_operator(symbol: str, left: Terms, right: Terms) -> Terms:
    """Return the terms that any operator but a power makes of those on its two sides."""
    match symbol:
        case "+":
            return left | right
        case "-":
            return left - right
        case ":":
            return _interactions(left, right)
        case "*":
            return _interactions(left, right) | left | right
        case "/":
            return _nested(outer=left, inner=right)
        case "in":
            return _nested(outer=right, inner=left)
    raise Refused(f"misplaces {symbol!r}")


def _interactions(left: Terms, right: Terms) -> Terms:
    """Return left:right, the interaction of every term on the left with every term on the right."""
    return {first | second for first in left for second in right}


def _raised(terms: Terms, power: int) -> Terms:
    """Return terms**power, the interactions of up to `power` of the terms."""
    product = terms
    for _ in range(power - 1):
        product = _interactions(product, terms)
    return product


def _nested(outer: Terms, inner: Terms) -> Terms:
    """Return outer / inner. For example, (a + b) / c is a + b + a:b:c."""
    all_outer_factors = frozenset[str]().union(*outer)
    return outer | _interactions({all_outer_factors}, inner)


def design_width(terms: Terms, bounds: Mapping[str, ValueBound]) -> int:
    """Return the most columns of the design, given the bound of every factor by its name.

    A factor with L levels spans the intercept and L − 1 contrasts. So a term spans a subterm for every choice of such
    factors to leave out: g:x spans x, and x times the contrasts of g. No subterm is coded twice.
    """
    n_columns = {name: _columns_of_factor(bound) for name, bound in bounds.items()}
    coded: Terms = set()
    width = 0
    work = 0
    for term in sorted(terms, key=lambda term: (len(term), sorted(term))):
        subterms = _subterms(term, bounds)
        new_subterms = subterms - coded
        coded |= new_subterms
        for subterm in new_subterms:
            width += math.prod(n_columns.get(name, 1) for name in subterm)
        # formulaic merges the new subterms again, in about cubic time.
        work += len(subterms) + len(new_subterms) ** 3 // _MERGES_PER_PRODUCT
        if width > MOST_COLUMNS:
            raise Refused(f"asks for more than {MOST_COLUMNS:,} columns")
        if work > _MOST_PRODUCTS:
            raise Refused("has an interaction of too many factors")
    return width


def _columns_of_factor(bound: ValueBound) -> int:
    """Return the most columns that a factor has beside an intercept."""
    if bound.kind == "numbers":
        return 1
    if bound.kind == "labels":
        return max(1, bound.size - 1)
    return max(1, bound.size)


def _subterms(term: frozenset[str], bounds: Mapping[str, ValueBound]) -> Terms:
    """Return the term, and what remains of it without any choice of its factors that span the intercept."""
    spanning = [name for name in term if name in bounds and bounds[name].spans_intercept]
    if len(spanning) > _MOST_SPANNING_FACTORS:
        raise Refused("has an interaction of too many factors")
    subterms = set()
    for count in range(len(spanning) + 1):
        for left_out in itertools.combinations(spanning, count):
            subterms.add(term.difference(left_out))
    return subterms
