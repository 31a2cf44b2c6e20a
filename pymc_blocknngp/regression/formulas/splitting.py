"""Taking a formula's smooths, random terms and offsets out of its text. Nothing is evaluated here."""

import ast
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from pymc_blocknngp.regression.formulas.spelling import QUOTED, outline

_MOST_KNOTS, _MOST_EFFECTS = 500, 100
_NAME = r"`[^`]*`|[^\W\d]\w*"
_ADVICE = {
    "by": "for a curve in each group write g + g:cr(x, df=5, constraints='center'), and for an effect that varies "
    'in space give fields={"name": bn.Field(by="x")}',
    "bs": 'the basis is always a cubic regression spline. For bs="cc" give the period, as in s(month, cyclic=12); '
    'for bs="re" write (1 | g)',
}


class Smooth(NamedTuple):
    code: str
    k: int | None
    period: float | None


class Random(NamedTuple):
    """An intercept, or with a `slope` a coefficient of that term, for each combination of the columns' labels."""

    slope: str | None
    columns: tuple[str, ...]

    @property
    def label(self) -> str:
        return f"{unquoted(self.slope)}|" * bool(self.slope) + ":".join(self.columns)


class Parts(NamedTuple):
    """`fixed` is the right side that remains. Smooths and offsets are by label, and offsets are Python."""

    left: str
    fixed: str
    smooths: dict[str, Smooth]
    randoms: list[Random]
    offsets: dict[str, str]

    def singles(self) -> dict[str, str]:
        """By label, a formula for each term that needs one column of numbers."""
        codes = {label: each.code for label, each in self.smooths.items()} | self.offsets
        terms = {label: f"I({code})" for label, code in codes.items()}
        terms |= {each.label: each.slope for each in self.randoms if each.slope}
        return {label: f"1 ~ 0 + {term}" for label, term in terms.items()}


def unquoted(text: str | None) -> str:
    return (text or "").replace("`", "")


def _cut(text: str, marks: str) -> list[str]:
    """The pieces between the marks that are outside all brackets, with the marks between them."""
    pieces, start, depth = [], 0, 0
    for match in re.finditer(rf"{QUOTED}|[][(){{}}]|({marks})", text):
        depth += (match[0] in ("(", "[", "{")) - (match[0] in (")", "]", "}"))
        if match[1] and not depth:
            pieces += [text[start : match.start()], match[1]]
            start = match.end()
    return [*pieces, text[start:]]


def _summands(text: str) -> Iterator[tuple[str, str]]:
    """Each term of a sum, after its signs."""
    pieces, signs = ["+", *_cut(text, "[-+]")], ""
    for sign, term in zip(pieces[::2], pieces[1::2], strict=True):
        signs += sign
        if term.strip():
            yield signs, term
            signs = ""
    if signs:
        raise ValueError(f"formula must look like 'y ~ x1 + x2'; a term is missing from {text.strip()!r}")


def _inside(term: str, name: str = "") -> str | None:
    """What the brackets hold, if the term is name(...) and no more."""
    match = re.fullmatch(rf"{name}\s*\((.*)\)", term.strip(), re.S)
    depth = 0
    for token in re.findall(rf"{QUOTED}|[()]", match[1] if match else ""):
        if (depth := depth + (token == "(") - (token == ")")) < 0:
            return None
    return match[1] if match else None


def split(text: str) -> Parts:
    sides = _cut(text, "~")
    if len(sides) != 3 or not sides[0].strip():
        raise ValueError(f"formula must look like 'y ~ x1 + x2'; got {text!r}")
    left, _, right = sides
    fixed, smooths, randoms, offsets = "1 ", [], [], {}
    for signs, term in _summands(right):
        if (inside := _inside(term, "s")) is not None:
            smooths.append(_smooth(term.strip(), inside))
        elif (inside := _inside(term, "offset")) is not None:
            codes, options = _arguments(term, inside)
            if len(codes) != 1 or options:
                raise ValueError(f"{term.strip()} must hold one expression, as in offset(log(area))")
            offsets[f"offset({unquoted(codes[0])})"] = codes[0]
        elif len(halves := _cut(_inside(term) or "", r"\|\|?")) == 3:
            randoms += _randoms(term.strip(), *halves)
        else:
            fixed += signs.removeprefix("+") + term if "-" in signs else f"+{term}"
            continue
        if "-" in signs:
            raise ValueError(f"{term.strip()} cannot be subtracted in {text!r}; leave it out, or write offset(-x)")
    fixed = fixed if smooths or randoms or offsets else right
    parts = Parts(left.strip(), fixed, _labelled(smooths), list(dict.fromkeys(randoms)), offsets)
    for each in (left, fixed, *(random.slope or "" for random in randoms)):
        _refuse_leftovers(each, text)
    return parts


def _refuse_leftovers(part: str, text: str) -> None:
    for match, in_code in outline(part):
        if not in_code and match[0] == "|":
            raise ValueError(f"a random term must be added alone and in brackets, as in x + (1 | g); got {text!r}")
        if not in_code and match[1] in ("s", "offset"):
            advice = f"; {_ADVICE['by']}" * (match[1] == "s")
            raise ValueError(f"{match[1]}(...) must be added as a term of its own in {text!r}{advice}")


def _arguments(term: str, inside: str) -> tuple[list[str], dict[str, ast.expr]]:
    """A call's positional arguments, as evenly spaced text, and its keywords."""
    quoted: list[str] = []

    def alias(match: re.Match[str]) -> str:
        if match[0][0] != "`":
            return match[0]
        quoted.append(match[0])
        return f" _column_{len(quoted) - 1}_ "

    try:
        call = ast.parse(f"f({re.sub(QUOTED, alias, inside)})", mode="eval").body
    except SyntaxError as error:
        raise ValueError(f"the formula's term {term.strip()} cannot be read: {error.msg}") from None
    if not isinstance(call, ast.Call) or re.search(r"_column_\d+_", inside):
        raise ValueError(f"the formula's term {term.strip()} cannot be read")
    codes = [re.sub(r"_column_(\d+)_", lambda match: quoted[int(match[1])], ast.unparse(each)) for each in call.args]
    return codes, {str(each.arg): each.value for each in call.keywords}


def _number(node: ast.expr) -> float:
    """The value of a constant such as 12, 365.25 / 7 or 2 * np.pi; NaN for anything else."""
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool) and abs(value) < 1e300:
            return float(value)
        case ast.BinOp(op=ast.Mult()):
            return _number(node.left) * _number(node.right)
        case ast.BinOp(op=ast.Div()):
            return _number(node.left) / (_number(node.right) or math.nan)
    return math.pi if ast.unparse(node) in ("np.pi", "pi") else math.nan


def _smooth(term: str, inside: str) -> Smooth:
    codes, options = _arguments(term, inside)
    if len(codes) != 1:
        raise ValueError(
            f"{term} must smooth one variable, as in s(x) or s(x, k=10). Add a smooth of each; a surface over the "
            "sites is a field, bn.Field()"
        )
    for name in sorted(options.keys() - {"k", "cyclic"}):
        raise ValueError(f"{term} cannot take {name}=; {_ADVICE.get(name, 'it takes only k= and cyclic=')}")
    k, period = (_number(options[name]) if name in options else None for name in ("k", "cyclic"))
    if k is not None and not (3 <= k <= _MOST_KNOTS and k % 1 == 0):
        raise ValueError(f"in {term}, k must be a whole number from 3 to {_MOST_KNOTS}")
    if period is not None and not 0 < period < math.inf:
        raise ValueError(f"in {term}, cyclic must be the period, a positive number, as in s(month, cyclic=12)")
    return Smooth(codes[0], None if k is None else int(k), period)


def _labelled(smooths: list[Smooth]) -> dict[str, Smooth]:
    """A period is in the label only where it must tell a season from a trend."""
    found: dict[str, Smooth] = {}
    for each in smooths:
        shared = each.period and any(other.code == each.code and other.period != each.period for other in smooths)
        label = f"s({unquoted(each.code)}{f', cyclic={each.period:g}' if shared else ''})"
        if found.setdefault(label, each) != each:
            raise ValueError(f"the formula has {label} twice, with different arguments; keep one")
    return found


def _randoms(term: str, effects: str, bar: str, groups: str) -> list[Random]:
    slopes: list[str | None] = []
    intercept = True
    for signs, each in _summands(effects):
        each, is_added = each.strip(), signs.count("-") % 2 == 0
        if each in ("0", "1"):
            intercept = (each == "1") == is_added
        elif not is_added:
            raise ValueError(f"only 1 can be subtracted in {term}")
        else:
            slopes.append(each)
    slopes = list(dict.fromkeys([None] * intercept + slopes))
    if not slopes:
        raise ValueError(f"{term} has no effect in it; write (1 |{groups}) or (0 + x |{groups})")
    if len(slopes) > 1 and bar == "|":
        ours = " + ".join(f"({f'0 + {each}' if each else 1} | {groups.strip()})" for each in slopes)
        raise ValueError(
            f"{term} asks for correlated effects, which are not offered; for independent ones write {ours}"
        )
    if len(slopes) * (groups.count("/") + 1) > _MOST_EFFECTS:
        raise ValueError(f"the formula's term {term[:100]} has more than {_MOST_EFFECTS} effects")
    nested, columns = [], []
    for level in _cut(groups, "/")[::2]:
        for each in _cut(level, ":")[::2]:
            if not re.fullmatch(_NAME, name := (_inside(each, "C") or each).strip()):
                raise ValueError(f"{term} must group by columns, as in (1 | g), (1 | a:b) or (1 | a/b)")
            columns.append(unquoted(name))
        nested.append(tuple(dict.fromkeys(columns)))
    return [Random(slope, each) for each in nested for slope in slopes]
