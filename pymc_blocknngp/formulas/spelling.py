"""A formula's text: awkward column names, and R's spellings."""

import keyword
import re
import unicodedata
from collections.abc import Container, Iterable
from typing import Any

_QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_OPERATORS = {"and", "or", "not", "in", "is", "if", "else", "for", "True", "False", "None"}
_SAME = {"as.factor": "C", "factor": "C"}
_OTHERWISE = {
    "offset": 'put the offset in a column, on the link scale, and give its name as offset="log_area"',
    "cbind": 'model the successes, with family="binomial" and trials="name"',
    "ifelse": "write np.where(condition, a, b)",
    "relevel": "write C(name, contr.treatment('level'))",
    **dict.fromkeys(("s", "te", "ti", "ns"), "write a spline as cr(x, df=5) or bs(x, df=5)"),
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
    pattern = rf"{_QUOTED}|(?<![\w.])({choices})(?![\w.(])"
    return re.sub(pattern, lambda match: f"`{match[1]}`" if match[1] else match[0], formula)


def from_r(formula: str, columns: Container[Any], functions: Container[str]) -> str:
    """Our spelling of what R means, or an error that gives it. The caller's own `functions` keep their names."""
    in_code: list[bool] = []  # for each open bracket; outside code, ^ and | are the formula's own operators

    def ours(match: re.Match[str]) -> str:
        token, name, inside = match[0], match[1], any(in_code)
        if name is not None:
            in_code.append(True)
            if name in _OTHERWISE and name not in functions:
                raise ValueError(f"{name}(...) cannot stand in the formula {formula!r}; {_OTHERWISE[name]}")
            return f"{name if name in functions else _SAME.get(name, name)}("
        if token in ("(", "[", "{"):
            in_code.append(token == "{")
        elif token in (")", "]", "}"):
            del in_code[-1:]
        elif token == "|" and not inside:
            group = re.match(r"[|\s`]*([^()`]*)", formula[match.end() :])[1].strip()  # type: ignore[index]
            raise ValueError(f'(1 | {group}) cannot stand in a formula; give groups="{group}" for an effect of each')
        elif inside and token not in columns:
            return {"^": "**", "TRUE": "True", "FALSE": "False"}.get(token, token)
        return token

    return re.sub(rf"{_QUOTED}|([^\W\d][\w.]*) *\(|[\w.]+|[][(){{}}^|]", ours, formula)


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

    return re.sub(_QUOTED, alias, formula), {each: name for name, each in aliases.items()}
