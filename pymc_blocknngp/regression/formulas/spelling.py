"""A formula's text: awkward column names, and R's spellings."""

import keyword
import re
import unicodedata
from collections.abc import Container, Iterable, Iterator
from typing import Any

QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_OPERATORS = {"and", "or", "not", "in", "is", "if", "else", "for", "True", "False", "None"}
_SAME = {"as.factor": "C", "factor": "C"}
_OTHERWISE = {
    "cbind": 'model the successes, with family="binomial" and trials="name"',
    "ifelse": "write np.where(condition, a, b)",
    "relevel": "write C(name, contr.treatment('level'))",
    "ns": "write a spline as s(x), cr(x, df=5) or bs(x, df=5)",
    **dict.fromkeys(("te", "ti", "t2"), "add a smooth s(x) of each; a surface over the sites is a field, bn.Field()"),
}


def _is_plain(name: str) -> bool:
    """Whether Python reads the name as it stands."""
    return name.isidentifier() and not keyword.iskeyword(name) and unicodedata.is_normalized("NFKC", name)


def quote_columns(formula: str, columns: Iterable[Any]) -> str:
    """Put backticks around keywords and names with spaces or dots, which Python would take for something else."""
    names = [c for c in columns if isinstance(c, str) and not _is_plain(c) and c not in _OPERATORS]
    names = [name for name in names if re.fullmatch(r"[^\W\d]([\w. ]*\w)?", name)]
    if not names:
        return formula
    choices = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    pattern = rf"{QUOTED}|(?<![\w.])({choices})(?![\w.(])"
    return re.sub(pattern, lambda match: f"`{match[1]}`" if match[1] else match[0], formula)


def outline(formula: str) -> Iterator[tuple[re.Match[str], bool]]:
    """Each word, bracket, ^ and |, and whether it is in Python code. Group 1 is the name of a call that opens."""
    opened: list[bool] = []  # outside code, ^ and | are the formula's own operators
    for match in re.finditer(rf"{QUOTED}|([^\W\d][\w.]*) *\(|[\w.]+|[][(){{}}^|]", formula):
        in_code = bool(opened) and opened[-1]
        if match[1] is not None or match[0] in ("(", "[", "{"):
            opened.append(in_code or match[0] not in ("(", "["))
        elif match[0] in (")", "]", "}"):
            del opened[-1:]
            in_code = bool(opened) and opened[-1]
        yield match, in_code


def from_r(formula: str, columns: Container[Any], functions: Container[str]) -> str:
    """Our spelling of what R means, or an error that gives it. The caller's own `functions` keep their names.

    A caller's own s(...) or offset(...) goes in braces, so that the text alone tells it from ours.
    """
    pieces, end, is_braced = [], 0, False
    for match, in_code in outline(formula):
        token, name = match[0], match[1]
        if name is not None and name in functions:
            opens = name in ("s", "offset") and not in_code
            token, is_braced = "{" * opens + f"{name}(", is_braced or opens
        elif name in _OTHERWISE:
            raise ValueError(f"{name}(...) cannot stand in the formula {formula!r}; {_OTHERWISE[name]}")
        elif name in ("s", "offset") and in_code:
            raise ValueError(f"{name}(...) must be added as a term of its own in {formula!r}")
        elif name is not None:
            token = f"{_SAME.get(name, name)}("
        elif is_braced and not in_code:
            token, is_braced = token + "}", False
        elif in_code and token not in columns:
            token = {"^": "**", "TRUE": "True", "FALSE": "False"}.get(token, token)
        pieces += [formula[end : match.start()], token]
        end = match.end()
    return "".join(pieces) + formula[end:]


def aliased(formula: str) -> tuple[str, dict[str, str]]:
    """The formula with plain names for those in backticks, which formulaic mishandles; and what each stands for."""
    stem = "column"
    aliases: dict[str, str] = {}
    while stem in unicodedata.normalize("NFKC", formula):
        stem += "x"

    def alias(match: re.Match[str]) -> str:
        if not match[0].startswith("`"):
            return match[0]
        name = match[0][1:-1]
        return f" {name if _is_plain(name) else aliases.setdefault(name, f'{stem}{len(aliases)}_')} "

    return re.sub(QUOTED, alias, formula), {each: name for name, each in aliases.items()}
