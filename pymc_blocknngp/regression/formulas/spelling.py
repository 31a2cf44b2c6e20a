"""A formula's text: awkward column names, and R's spellings."""

import keyword
import re
import unicodedata
from collections.abc import Container, Hashable, Iterable, Iterator

# A name in backticks, or a string in double or single quotes.
QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""

# The functions of NumPy that a formula may call without "np.", and that a saved fit may hold.
MATH_FUNCTIONS = (
    "log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "tan", "tanh", "arcsin", "arctan",
    "arcsinh", "square", "minimum", "maximum", "radians", "deg2rad",
)  # fmt: skip

# Quoted text; a name and the bracket that opens its call, with the name as group 1; a word; or a bracket, ^ or |.
_TOKEN = rf"{QUOTED}|([^\W\d][\w.]*) *\(|[\w.]+|[][(){{}}^|]"

# The keywords that keep their meaning in an expression, even if a column has the same name.
_EXPRESSION_KEYWORDS = {"and", "or", "not", "in", "is", "if", "else", "for", "True", "False", "None"}

# A column's name that can be found in a formula without backticks: words, joined by spaces or dots.
_FINDABLE_NAME = r"[^\W\d]([\w. ]*\w)?"

# The calls that `splitting` takes out of a formula, as terms of their own.
_SPECIAL_TERMS = ("s", "offset", "rw", "ar1")
_LEFT_SIDE_CALLS = ("censored", "weighted")  # these may hold each other

_R_FUNCTIONS = {"as.factor": "C", "factor": "C"}
_R_TOKENS = {"^": "**", "TRUE": "True", "FALSE": "False"}

# What to write in place of R's functions that have no equivalent here.
_ADVICE = {
    "cbind": 'model the successes, with family="binomial" and trials="name"',
    "ifelse": "write np.where(condition, a, b)",
    "Surv": 'write censored(time, status), where status is "none" for an event and "right" otherwise',
    "relevel": "write C(name, contr.treatment('level'))",
    "ns": "write a spline as s(x), cr(x, df=5) or bs(x, df=5)",
    **dict.fromkeys(("te", "ti", "t2"), "add a smooth s(x) of each; a surface over the sites is a field, bn.Field()"),
}


def _is_plain(name: str) -> bool:
    """Return whether Python reads the name as it stands."""
    return name.isidentifier() and not keyword.iskeyword(name) and unicodedata.is_normalized("NFKC", name)


def _needs_backticks(name: str) -> bool:
    """Return whether Python would misread a column's name, and it can be found in a formula's text."""
    if _is_plain(name) or name in _EXPRESSION_KEYWORDS:
        return False
    return re.fullmatch(_FINDABLE_NAME, name) is not None


def quote_columns(formula: str, columns: Iterable[Hashable]) -> str:
    """Put backticks around keywords and names with spaces or dots, which Python would take for something else."""
    names = [name for name in columns if isinstance(name, str) and _needs_backticks(name)]
    if not names:
        return formula
    longest_first = sorted(names, key=len, reverse=True)
    any_name = "|".join(re.escape(name) for name in longest_first)

    def in_backticks(match: re.Match[str]) -> str:
        if match[1] is None:  # text that is quoted already
            return match[0]
        return f"`{match[1]}`"

    return re.sub(rf"{QUOTED}|(?<![\w.])({any_name})(?![\w.(])", in_backticks, formula)


def outline(formula: str) -> Iterator[tuple[re.Match[str], bool]]:
    """Yield the match of every word, bracket, ^ and |, and whether it stands in Python code.

    Group 1 of a match is the name of a call that opens there. Code is what stands in a call or in braces. Outside
    it, ^ and | are the formula's own operators.
    """
    holds_code = [False]  # for the formula itself, and then for every bracket that is open
    for match in re.finditer(_TOKEN, formula):
        token = match[0]
        in_code = holds_code[-1]
        if match[1] is not None or token == "{":
            holds_code.append(True)
        elif token in ("(", "["):
            holds_code.append(in_code)
        elif token in (")", "]", "}"):
            if len(holds_code) > 1:
                holds_code.pop()
            in_code = holds_code[-1]
        yield match, in_code


def from_r(formula: str, columns: Container[Hashable], functions: Container[str]) -> str:
    """Return the formula with our spelling of what R means, or raise an error that gives it.

    The caller's own `functions` keep their names. A caller's own s(...) or offset(...) goes in braces, so that the
    text alone tells it from ours.
    """
    pieces = []
    copied_to = 0
    is_brace_open = False
    for match, in_code in outline(formula):
        token = match[0]
        called = match[1]
        if called is not None and called in functions:
            token = f"{called}("
            if called in (*_SPECIAL_TERMS, *_LEFT_SIDE_CALLS) and not in_code:
                token = "{" + token
                is_brace_open = True
        elif called is not None:
            token = f"{_our_function(called, in_code, formula)}("
        elif is_brace_open and not in_code:  # the bracket that closes the caller's function
            token += "}"
            is_brace_open = False
        elif in_code and token not in columns:
            token = _R_TOKENS.get(token, token)
        pieces.append(formula[copied_to : match.start()])
        pieces.append(token)
        copied_to = match.end()
    return "".join(pieces) + formula[copied_to:]


def _our_function(name: str, in_code: bool, formula: str) -> str:
    """Return our name for a function that the formula calls, or raise an error if it cannot stand there."""
    if name in _ADVICE:
        raise ValueError(f"{name}(...) cannot stand in the formula {formula!r}; {_ADVICE[name]}")
    if name in _SPECIAL_TERMS and in_code:
        raise ValueError(f"{name}(...) must be added as a term of its own in {formula!r}")
    return _R_FUNCTIONS.get(name, name)


def aliased(formula: str) -> tuple[str, dict[str, str]]:
    """Return the formula with plain aliases for the names in backticks, and the name that every alias stands for.

    formulaic mishandles backticks. The aliases start with a stem that is nowhere else in the formula.
    """
    stem = "column"
    while stem in unicodedata.normalize("NFKC", formula):
        stem += "x"
    alias_of_name: dict[str, str] = {}

    def without_backticks(match: re.Match[str]) -> str:
        if not match[0].startswith("`"):
            return match[0]
        name = match[0][1:-1]
        if _is_plain(name):
            return f" {name} "
        if name not in alias_of_name:
            alias_of_name[name] = f"{stem}{len(alias_of_name)}_"
        return f" {alias_of_name[name]} "

    text = re.sub(QUOTED, without_backticks, formula)
    return text, {alias: name for name, alias in alias_of_name.items()}
