"""Cutting the text of a formula into its terms and their arguments. Nothing is evaluated here."""

import ast
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from pymc_blocknngp.regression.formulas.spelling import QUOTED

COLUMN_NAME = r"`[^`]*`|[^\W\d]\w*"  # a pattern for one column, plain or in backticks


class Call(NamedTuple):
    """The arguments of a term such as s(log(x), k=5): the positional ones as evenly spaced text, and the keywords."""

    arguments: list[str]
    keywords: dict[str, ast.expr]
    keyword_texts: dict[str, str]


def unquoted(text: str | None) -> str:
    """Return the text without the backticks that quote its columns."""
    return (text or "").replace("`", "")


def cut(text: str, marks: str) -> list[str]:
    """Split at the matches of the pattern `marks` outside all brackets and quotes. The marks stay as odd pieces."""
    pieces = []
    start = 0
    depth = 0
    for match in re.finditer(rf"{QUOTED}|[][(){{}}]|({marks})", text):
        if match[0] in ("(", "[", "{"):
            depth += 1
        elif match[0] in (")", "]", "}"):
            depth -= 1
        elif match[1] and not depth:
            pieces += [text[start : match.start()], match[1]]
            start = match.end()
    return [*pieces, text[start:]]


def summands(text: str) -> Iterator[tuple[str, str]]:
    """Yield each term of a sum as (the signs before it, its text)."""
    pieces = ["+", *cut(text, "[-+]")]
    signs = ""
    for sign, term in zip(pieces[::2], pieces[1::2], strict=True):
        signs += sign
        if term.strip():
            yield signs, term
            signs = ""
    if signs:
        raise ValueError(f"formula must look like 'y ~ x1 + x2'; a term is missing from {text.strip()!r}")


def in_brackets(term: str, function: str = "") -> str | None:
    """Return what the brackets hold if the term is function(...) and no more, and otherwise None."""
    match = re.fullmatch(rf"{function}\s*\((.*)\)", term.strip(), re.S)
    if match is None:
        return None
    depth = 0
    for token in re.findall(rf"{QUOTED}|[()]", match[1]):
        if token == "(":
            depth += 1
        elif token == ")":
            depth -= 1
        if depth < 0:  # the first bracket closes early, as in s(x):(z)
            return None
    return match[1]


def parse_call(term: str, function: str) -> Call | None:
    """Return the arguments if the term is function(...) and no more, and otherwise None."""
    inside = in_brackets(term, function)
    if inside is None:
        return None
    quoted_columns: list[str] = []

    def as_python_name(match: re.Match[str]) -> str:
        if match[0][0] != "`":
            return match[0]
        quoted_columns.append(match[0])
        return f" _column_{len(quoted_columns) - 1}_ "

    def as_text(node: ast.expr) -> str:
        return re.sub(r"_column_(\d+)_", lambda match: quoted_columns[int(match[1])], ast.unparse(node))

    try:
        call = ast.parse(f"f({re.sub(QUOTED, as_python_name, inside)})", mode="eval").body
    except SyntaxError as error:
        raise ValueError(f"the formula's term {term.strip()} cannot be read: {error.msg}") from None
    if not isinstance(call, ast.Call) or re.search(r"_column_\d+_", inside):
        raise ValueError(f"the formula's term {term.strip()} cannot be read")
    keywords = {str(keyword.arg): keyword.value for keyword in call.keywords}
    keyword_texts = {name: as_text(node) for name, node in keywords.items()}
    return Call([as_text(node) for node in call.args], keywords, keyword_texts)


def constant_value(node: ast.expr) -> float:
    """Return the value of a constant such as 12, 365.25 / 7 or 2 * np.pi; NaN for anything else."""
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool) and abs(value) < 1e300:
            return float(value)
        case ast.BinOp(op=ast.Mult()):
            return constant_value(node.left) * constant_value(node.right)
        case ast.BinOp(op=ast.Div()):
            return constant_value(node.left) / (constant_value(node.right) or math.nan)
    return math.pi if ast.unparse(node) in ("np.pi", "pi") else math.nan
