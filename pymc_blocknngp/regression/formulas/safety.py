"""Which formulas a file may hold. formulaic expands and `eval`s a formula, so its text is vetted and costed first."""

import ast
import itertools
import math
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode

from pymc_blocknngp.adapters.runtime.memory import check_memory
from pymc_blocknngp.regression.formulas.splitting import split

_MOST_TEXT, _MOST_TOKENS, _MOST_BRACKETS, _MOST_DEPTH = 100_000, 5000, 50, 150
_MOST_COLUMNS = 2000  # of the design; also the most terms, levels and entries of a list
_MOST_SPECIAL = 200  # smooths, random terms and offsets
_MOST_PRODUCTS = 400_000  # of two terms, while interactions are expanded: a few seconds of formulaic's time
_MOST = {"df": 500, "knots": 500, "degree": 50}

_MATH = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "tan", "tanh", "arcsin", "arctan")
_MATH += ("arcsinh", "square", "minimum", "maximum", "radians", "deg2rad")  # type: ignore[assignment]
_FUNCTIONS = {prefix + name: getattr(np, name) for name in _MATH for prefix in ("", "np.")}
_CUBIC = ("df", "knots", "lower_bound", "upper_bound", "constraints", "cyclic", "extrapolation")
_FACTOR = ("contrasts", "levels", "spans_intercept")
# The arguments after the first, in their order. All must be constants.
_TRANSFORMS = {
    "I": (),
    "C": _FACTOR,
    "factor": _FACTOR,
    "center": (),
    "scale": ("center", "scale", "ddof"),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound", "extrapolation"),
    "cr": _CUBIC,
    "cc": _CUBIC,
}
_CONTRASTS = ("contr.treatment", "contr.sum", "contr.helmert")
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Pow, ast.Mod, ast.BitAnd, ast.BitOr)
_SIGNS = (ast.USub, ast.UAdd, ast.Invert)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_PIECES = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|\bas\.factor\b|[#^]""")

_Terms = set[frozenset[str]]


class _Refused(Exception):
    """Completes the sentence "the formula ..."."""


class _Value(NamedTuple):
    """What an expression gives: a "constant", a column of "numbers" or of "labels", or a "basis" of columns.

    `size` is the most levels of a column, or the most columns of a basis.
    """

    kind: str
    size: int = 1
    constant: Any = None
    spans_intercept: bool = False


def check_safe(text: str, table: pd.DataFrame, *, response: bool = True) -> None:
    """Refuse a formula that could do more than a bounded amount of arithmetic on this table's columns.

    The later formulas of a list have no `response`: their left side is a word, and is never evaluated.
    """
    try:
        _check_parts(text, table, response)
    except _Refused as reason:
        fault = str(reason)
    except (FormulaicError, SyntaxError, ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
        fault = f"cannot be read ({str(error)[:200]})"
    except (RecursionError, MemoryError):  # Python's parser raises both
        fault = "is nested too deeply"
    else:
        return
    raise ValueError(
        f"the formula {str(text)[:200]!r} {fault}. A saved fit may not hold that, as opening it could run code, or "
        "take too much memory or time. Simplify it, or compute the term as a column of the table"
    )


def _check_parts(text: str, table: pd.DataFrame, response: bool) -> None:
    """The texts that are vetted are the very ones that `Side` parses."""
    if len(text) > _MOST_TEXT:
        raise _Refused(f"has more than {_MOST_TEXT:,} characters")
    if len(re.findall(r"\b(?:s|offset)\s*\(", text)) > _MOST_SPECIAL:
        raise _Refused("has too many terms")
    parts = split(text)
    if len(parts.randoms) > _MOST_SPECIAL:
        raise _Refused("has too many terms")
    if not response and not parts.left.isidentifier():
        raise _Refused("must have one word on its left")
    table, width = _check(f"{parts.left if response else 1} ~ {parts.fixed}", table)
    for name in {name for each in parts.randoms for name in each.columns}:
        _column(name, table)
    width += sum(_check(each, table)[1] for each in parts.singles().values())
    width += sum(each.k or 10 for each in parts.smooths.values())
    if width > _MOST_COLUMNS:
        raise _Refused(f"asks for more than {_MOST_COLUMNS:,} columns")
    try:
        check_memory(32.0 * (width + len(parts.randoms)) * len(table), "its design", "Use fewer terms")
    except ValueError as error:
        raise _Refused(f"is too large: {error}") from None


def _check(text: str, table: pd.DataFrame) -> tuple[pd.DataFrame, int]:
    """Of fixed terms. Gives the rows that have a response, and the most columns of the design."""
    outline, factors = _outline(text)
    tree = DefaultFormulaParser().get_ast(outline)
    if not isinstance(tree, ASTNode) or tree.operator.symbol != "~" or len(tree.args) != 2:
        raise _Refused("must look like 'y ~ x1 + x2'")
    values: dict[str, _Value] = {}
    for side in tree.args:
        terms, used = _expanded(side), set()
        named = set().union(*terms)
        for name in sorted(factors, key=lambda name: name not in named):
            if name not in values and (name in named or side is tree.args[1]):
                values[name], columns = _factor(*factors[name], table)
                used |= columns
        width = _width(terms, values)
        # A fit's design has full rank, so it is no wider than it is long. The slack is for our overestimates.
        if width > 2 * len(table) + 100:
            raise _Refused(f"asks for {width:,} columns from {len(table):,} rows")
        try:
            check_memory(32.0 * width * len(table), "its design", "Use fewer terms")
        except ValueError as error:
            raise _Refused(f"is too large: {error}") from None
        if side is tree.args[0] and used:  # rows without a response are not fitted, so their levels do not count
            table = table[table[list(used)].notna().all(axis=1)]
    return table, width


def _outline(text: str) -> tuple[str, dict[str, tuple[str, str]]]:
    """The formula with a plain name for each factor; and each name's kind and text."""
    tokens = [(each.kind.value if each.kind else "", each.token) for each in tokenize(text)]
    if len(tokens) > _MOST_TOKENS:
        raise _Refused("has too many terms")
    depth = 0
    for kind, token in tokens:
        if kind == "context":
            depth = depth + 1 if token in "([" else max(depth - 1, 0)
            if depth > _MOST_BRACKETS:
                raise _Refused("is nested too deeply")
        elif kind == "operator" and not re.fullmatch(r"in|[-+*/:^~]{1,20}", token):
            raise _Refused(f"uses the operator {token[:50]!r}")
        elif kind == "value" and not re.fullmatch(r"[0-9.]{1,30}", token):
            raise _Refused(f"has the term {token[:50]}")
    names = {each: f"f{k}" for k, each in enumerate(dict.fromkeys(tokens)) if each[0] in ("name", "python")}
    words = (names.get(each, "%in%" if each[1] == "in" else each[1]) for each in tokens)
    return " ".join(words), {name: each for each, name in names.items()}


def _expanded(tree: Any) -> _Terms:
    """The terms that formulaic will make of one side. A long sum is a deep tree, so this does not recurse."""
    nodes, found, work = [tree], {}, 0
    for node in nodes:
        nodes += getattr(node, "args", [])

    def crossed(left: _Terms, right: _Terms) -> _Terms:
        return {a | b for a in left for b in right}

    for node in reversed(nodes):
        if not isinstance(node, ASTNode):
            found[id(node)] = {frozenset([node.token])}
            continue
        symbol, (left, right) = node.operator.symbol, [set(), *(found[id(each)] for each in node.args)][-2:]
        power = 0
        if symbol in ("**", "^"):
            if not getattr(node.args[1], "token", "").isdigit() or not 1 <= (power := int(node.args[1].token)) <= 20:
                raise _Refused("raises terms to a power that is not a whole number from 1 to 20")
            work += power * len(left) ** power  # formulaic tries every ordered choice
        elif symbol in ("*", ":"):
            work += len(left) * len(right)
        work += (len(left) + len(right)) // (20 if symbol in "+-" else 1)
        if work > _MOST_PRODUCTS:
            raise _Refused("has too many interactions")
        if power:
            terms = left
            for _ in range(power - 1):
                terms = crossed(terms, left)
        elif symbol in ("/", "in"):
            outer, inner = (left, right) if symbol == "/" else (right, left)
            terms = outer | crossed({frozenset().union(*outer)}, inner)
        elif symbol in ("*", ":"):
            terms = crossed(left, right) | (left | right if symbol == "*" else set())
        elif symbol in ("+", "-"):
            terms = left | right if symbol == "+" else left - right
        else:
            raise _Refused(f"misplaces {symbol!r}")
        if len(terms) > _MOST_COLUMNS or max(map(len, terms), default=0) > 50:
            raise _Refused("has too many interactions")
        found[id(node)] = terms
    return found[id(tree)]


def _width(terms: _Terms, values: dict[str, _Value]) -> int:
    """The most columns of the design. A factor spans the intercept and its contrasts, and no part is coded twice."""
    sizes = {
        name: max(1, each.size - (each.kind == "labels")) for name, each in values.items() if each.kind != "numbers"
    }
    seen: _Terms = set()
    width = work = 0
    for term in sorted(terms, key=lambda term: (len(term), sorted(term))):
        spanning = [name for name in term if name in values and values[name].spans_intercept]
        if len(spanning) > 10:
            raise _Refused("has an interaction of too many factors")
        parts = {term.difference(out) for k in range(len(spanning) + 1) for out in itertools.combinations(spanning, k)}
        new = parts - seen
        seen |= new
        width += sum(math.prod(sizes.get(name, 1) for name in part) for part in new)
        work += len(parts) + len(new) ** 3 // 10  # formulaic merges the new parts again, in about cubic time
        if width > _MOST_COLUMNS:
            raise _Refused(f"asks for more than {_MOST_COLUMNS:,} columns")
        if work > _MOST_PRODUCTS:
            raise _Refused("has an interaction of too many factors")
    return width


def _column(name: str, table: pd.DataFrame) -> _Value:
    if name not in table.columns:
        raise _Refused(f"uses {name[:50]}, which is not a column")
    if table[name].dtype.kind in "biuf":
        return _Value("numbers", len(table))
    return _Value("labels", table[name].nunique(), spans_intercept=True)


def _factor(kind: str, text: str, table: pd.DataFrame) -> tuple[_Value, set[str]]:
    """What one factor of a term gives, and the columns that it uses."""
    if kind == "name":
        return _column(text, table), {text}
    code = _Code(text, table)
    value = code.value(code.tree, 0)
    if value.kind == "constant" and not _is_number(value.constant):
        raise _Refused(f"has the term {text[:50]}, which is not a number")
    return value, set(code.used.values())


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number | np.bool_)


class _Code:
    """A factor that is Python. Only its constants, and then the inside of a vetted C(...), are ever evaluated."""

    def __init__(self, text: str, table: pd.DataFrame) -> None:
        self.table, self.text = table, text
        self.quoted: dict[str, str] = {}
        self.used: dict[str, str] = {}
        if re.search(r"'''|\"\"\"|_formulaic_|_quoted_\d", text, re.I) or ("`" in text and "\\" in text):
            raise self._ambiguous()
        self.tree = ast.parse(_PIECES.sub(self._python, text).strip(), mode="eval").body

    def _ambiguous(self) -> _Refused:
        """formulaic rewrites names and quotes as text, and might then read other code than we did."""
        return _Refused(f"has ambiguous quotes or names in {self.text[:100]}")

    def _python(self, match: re.Match[str]) -> str:
        piece = match[0]
        if piece == "#":
            raise self._ambiguous()
        if piece[0] != "`":
            return {"^": "**", "as.factor": "factor"}.get(piece, piece)
        pairs_up = any(quote in piece and self.text.count(quote) > 1 for quote in "'\"")
        if pairs_up or piece[1:-1] in ("True", "False", "None", "not"):
            raise self._ambiguous()
        self.quoted[name := f"_quoted_{len(self.quoted)}"] = piece[1:-1]
        return f" {name} "

    def _refused(self, node: ast.AST, why: str = "") -> _Refused:
        text = re.sub(r"_quoted_\d+", lambda match: f"`{self.quoted.get(match[0])}`", ast.unparse(node))
        return _Refused(f"uses {text[:100]}{why}")

    def value(self, node: ast.expr, depth: int) -> _Value:
        if depth > _MOST_DEPTH:
            raise _Refused("is nested too deeply")
        match node:
            case ast.Constant(value=str(text)):
                if "`" in text or (self.quoted and "\\" in repr(text)):
                    raise self._ambiguous()
                return _Value("constant", constant=text)
            case ast.Constant(value=None | int() | float() as number):
                return _Value("constant", constant=number)
            case ast.Attribute(value=ast.Name(id="np"), attr="pi"):
                return _Value("constant", constant=np.pi)
            case ast.Name(id=name):
                self.used[name] = self.quoted.get(name, name)
                return _column(self.used[name], self.table)
            case ast.BinOp() if isinstance(node.op, _OPERATORS):
                return self._elementwise(node, [node.left, node.right], depth)
            case ast.UnaryOp() if isinstance(node.op, _SIGNS):
                return self._elementwise(node, [node.operand], depth)
            case ast.Compare() if all(isinstance(each, _COMPARISONS) for each in node.ops):
                return self._elementwise(node, [node.left, *node.comparators], depth)
            case ast.Call():
                name = ast.unparse(node.func)
                if name in _TRANSFORMS:
                    return self._transform(name, node, depth)
                if name not in _FUNCTIONS:
                    raise self._refused(node.func, f", which is not among {[*_MATH, *_TRANSFORMS, *_CONTRASTS]}")
                if not node.keywords and len(node.args) == _FUNCTIONS[name].nin:  # the others are out=, dtype=, ...
                    return self._elementwise(node, node.args, depth)
        raise self._refused(node)

    def _elementwise(self, node: ast.expr, operands: list[ast.expr], depth: int) -> _Value:
        values = [self.value(each, depth + 1) for each in operands]
        constants = [each.constant for each in values if each.kind == "constant"]
        varying = [each for each in values if each.kind != "constant"]
        op, compares = getattr(node, "op", None), isinstance(node, ast.Compare)
        # Text repeats when it is multiplied.
        if not compares and (not all(map(_is_number, constants)) or any(map(self._is_text, operands, values))):
            raise self._refused(node, ", which is arithmetic on text")
        if not varying:
            if isinstance(op, ast.Pow) and abs(constants[1]) * max(1, math.log2(abs(constants[0]) or 1)) > 1024:
                raise self._refused(node, ", too large a power")
            result = self._evaluated(node, {})
            if not _is_number(result) or abs(result) > 1e308:
                raise self._refused(node, ", which is not a finite number")
            return _Value("constant", constant=result)
        # NumPy may hold a whole number beyond 64 bits as an object, and its powers then have no bound.
        if not (compares or isinstance(op, ast.Div | ast.Mult)) and any(map(_is_long, constants)):
            raise self._refused(node, ", with too large a whole number")
        if any(each.kind == "basis" for each in varying):
            if len(varying) > 1:  # (n, 1) with (n,) broadcasts to (n, n)
                raise self._refused(node, ", which mixes a basis with other columns")
            return varying[0]
        return _Value("numbers", 2 if compares else min(len(self.table), math.prod(each.size for each in varying)))

    def _is_text(self, node: ast.expr, value: _Value) -> bool:
        """Labels are text, unless they are a column whose categories are numbers."""
        if value.kind != "labels" or not isinstance(node, ast.Name):
            return value.kind == "labels"
        dtype = self.table[self.used[node.id]].dtype
        return getattr(dtype, "categories", pd.Index([""])).dtype.kind not in "biuf"

    def _evaluated(self, node: ast.expr, columns: dict[str, Any]) -> Any:
        """Of a vetted expression."""
        names = {"__builtins__": {}, "np": np, "I": lambda x: x} | _FUNCTIONS | columns
        with np.errstate(all="ignore"):
            return eval(compile(ast.Expression(node), "formula", "eval"), names)

    def _option(self, node: ast.expr, depth: int, lists: int) -> Any:
        """A constant, in at most so many levels of lists."""
        if isinstance(node, ast.List | ast.Tuple) and lists:
            if len(node.elts) > _MOST_COLUMNS:
                raise _Refused(f"has a list of more than {_MOST_COLUMNS:,} entries")
            return [self._option(each, depth + 1, lists - 1) for each in node.elts]
        value = self.value(node, depth + 1)
        if value.kind != "constant":
            raise self._refused(node, " where a constant is needed")
        return value.constant

    def _contrasts(self, node: ast.expr, depth: int) -> Any:
        if ast.unparse(getattr(node, "func", node)) not in _CONTRASTS:
            return self._option(node, depth, 2)
        if isinstance(node, ast.Call):
            for each in (*node.args, *(keyword.value for keyword in node.keywords)):
                self._option(each, depth, 0)
        return None

    def _transform(self, name: str, node: ast.Call, depth: int) -> _Value:
        given = dict(zip(("data", *_TRANSFORMS[name]), node.args, strict=False))
        given |= {"data" if each.arg == "x" else each.arg or "": each.value for each in node.keywords}
        data = given.pop("data", None)
        if data is None or len(given) + 1 != len(node.args) + len(node.keywords) or set(given) - {*_TRANSFORMS[name]}:
            raise self._refused(node, ", with arguments that it does not take")
        lists = {"knots": 1, "levels": 1, "constraints": 2}
        options = {
            key: self._contrasts(each, depth) if key == "contrasts" else self._option(each, depth, lists.get(key, 0))
            for key, each in given.items()
        }
        value = self.value(data, depth + 1)
        if name == "I":
            return value
        if value.kind == "constant" or (value.kind == "basis" and name not in ("center", "scale")):
            raise self._refused(node, ", which needs one column")
        if name in ("C", "factor"):
            listed, matrix = options.get("levels"), options.get("contrasts") or []
            levels = self._levels(data, value) if listed is None else len(listed)
            coded = (len(each) + 1 for each in (matrix, *matrix) if isinstance(each, list))
            return _Value("labels", max([levels, *coded]), spans_intercept=True)
        if self._is_text(data, value):
            raise self._refused(node, ", which is arithmetic on text")
        if re.search(r'["\\]', ast.unparse(node)):  # formulaic pastes such a call into code, between double quotes
            raise self._ambiguous()
        if any(_is_long(each) for option in options.values() for each in np.ravel(np.array(option, object))):
            raise self._refused(node, ", with too large a whole number")
        if name in ("center", "scale"):
            return value if value.kind == "basis" else _Value("numbers", value.size)
        return self._basis(name, node, options)

    def _levels(self, node: ast.expr, value: _Value) -> int:
        """Counted if possible, as no bound from the text tells C(x - x % 10) from C(x - 10)."""
        if value.kind == "labels" or value.size <= 2:
            return value.size
        used = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)} & set(self.used)
        try:
            return pd.Series(self._evaluated(node, {name: self.table[self.used[name]] for name in used})).nunique()
        except (NameError, TypeError, ValueError):  # such as center(), or & of whole numbers that are held as floats
            return len(self.table[[self.used[name] for name in used]].drop_duplicates())

    def _basis(self, name: str, node: ast.Call, options: dict[str, Any]) -> _Value:
        sizes = {key: len(each) if key == "knots" else each for key, each in options.items() if each is not None}
        for key, most in _MOST.items():
            if not 0 <= sizes.get(key, 0) <= most:
                raise self._refused(node, f", but {key} may be {most} at most")
        if name == "poly":
            return _Value("basis", int(sizes.get("degree", 1)))
        from_knots = sizes.get("knots", 0) + (sizes.get("degree", 3) if name == "bs" else 2)
        spans = name != "bs" or bool(options.get("include_intercept"))
        return _Value("basis", int(max(sizes.get("df", 0), from_knots)), spans_intercept=spans)


def _is_long(value: Any) -> bool:
    return isinstance(value, int) and abs(value) >= 2**63
