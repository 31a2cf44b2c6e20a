"""Which Python a saved formula may hold: arithmetic on columns, and listed functions with constant options."""

import ast
import math
import re
from collections.abc import Mapping
from typing import TypeGuard

import numpy as np
import pandas as pd

from pymc_blocknngp.regression.formulas.formula_bounds import (
    CODE_SHOWN,
    MOST_COLUMNS,
    NAME_SHOWN,
    Refused,
    ValueBound,
    column_bound,
)
from pymc_blocknngp.regression.formulas.operators import Operand
from pymc_blocknngp.regression.formulas.spelling import MATH_FUNCTIONS, QUOTED

_MOST_DEPTH = 150  # of an expression's syntax tree
_MOST_OF_OPTION = {"df": 500, "knots": 500, "degree": 50}  # the limits on a basis's options; knots are counted
_MOST_BITS = 1024  # of a power of two constants, which is where floats overflow
_LARGEST_CONSTANT = 1e308  # about the largest float

_FUNCTIONS = {prefix + name: getattr(np, name) for name in MATH_FUNCTIONS for prefix in ("", "np.")}

# The arguments of formulaic's transforms after the first, in their order. All must be constants.
_CUBIC_OPTIONS = ("df", "knots", "lower_bound", "upper_bound", "constraints", "cyclic", "extrapolation")
_FACTOR_OPTIONS = ("contrasts", "levels", "spans_intercept")
_TRANSFORMS = {
    "I": (),
    "C": _FACTOR_OPTIONS,
    "factor": _FACTOR_OPTIONS,
    "center": (),
    "scale": ("center", "scale", "ddof"),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound", "extrapolation"),
    "cr": _CUBIC_OPTIONS,
    "cc": _CUBIC_OPTIONS,
}
_LIST_NESTING = {"knots": 1, "levels": 1, "constraints": 2, "contrasts": 2}  # 1 for a vector, and 2 for a matrix

_CONTRASTS = ("contr.treatment", "contr.sum", "contr.helmert")
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Pow, ast.Mod, ast.BitAnd, ast.BitOr)
_SIGNS = (ast.USub, ast.UAdd, ast.Invert)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)

# The pieces of text that need attention before Python parses it: quotes, R's spellings, and the start of a comment.
_SPECIAL_PIECES = re.compile(rf"{QUOTED}|\bas\.factor\b|[#^]")
_PYTHON_SPELLINGS = {"^": "**", "as.factor": "factor"}

# Triple quotes, and the names that formulaic and this module put in place of backticks.
_AMBIGUOUS_TEXT = r"'''|\"\"\"|_formulaic_|_quoted_\d"


def vet_code(text: str, table: pd.DataFrame) -> tuple[ValueBound, set[str]]:
    """Vet a factor that is Python code. Return the bound on what it gives, and the columns that it uses."""
    code = _Code(text, table)
    bound = code.bound(code.tree, depth=0)
    if bound.kind == "constant" and not _is_number(bound.constant):
        raise Refused(f"has the term {text[:NAME_SHOWN]}, which is not a number")
    return bound, set(code.used.values())


def _is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, int | float | np.number | np.bool_)


def _exceeds_int64(value: object) -> bool:
    """Return whether NumPy may hold this whole number as an object, whose powers then have no bound."""
    return isinstance(value, int) and abs(value) >= 2**63


def _bits_of_power(base: float, exponent: float) -> float:
    """Return about how many binary digits base**exponent has, counting any base below 2 as 2."""
    bits_of_base = math.log2(abs(base)) if abs(base) > 2 else 1
    return abs(exponent) * bits_of_base


class _Code:
    """A factor that is Python. Only its constants, and then the inside of a vetted C(...), are ever evaluated.

    In the methods, `depth` is how far a node lies below the root of the syntax tree.
    """

    def __init__(self, text: str, table: pd.DataFrame) -> None:
        self.text = text
        self.table = table
        self.quoted: dict[str, str] = {}  # the column for every name that replaces one in backticks
        self.used: dict[str, str] = {}  # the column for every name that has been met in the tree
        if re.search(_AMBIGUOUS_TEXT, text, re.IGNORECASE) or ("`" in text and "\\" in text):
            raise self._ambiguous()
        python = _SPECIAL_PIECES.sub(self._as_python, text)
        self.tree = ast.parse(python.strip(), mode="eval").body

    def _ambiguous(self) -> Refused:
        """Return the refusal of text that formulaic, which rewrites names and quotes, might read as other code."""
        return Refused(f"has ambiguous quotes or names in {self.text[:CODE_SHOWN]}")

    def _refused(self, node: ast.AST, why: str = "") -> Refused:
        """Return a refusal that quotes a node, with its backticks put back."""
        text = re.sub(r"_quoted_\d+", lambda match: f"`{self.quoted.get(match[0])}`", ast.unparse(node))
        return Refused(f"uses {text[:CODE_SHOWN]}{why}")

    def _as_python(self, match: re.Match[str]) -> str:
        """Return Python's spelling of one of the `_SPECIAL_PIECES`. A name in backticks gets a plain one."""
        piece = match[0]
        if piece == "#":
            raise self._ambiguous()
        if not piece.startswith("`"):
            return _PYTHON_SPELLINGS.get(piece, piece)
        column = piece[1:-1]
        could_start_string = any(quote in column and self.text.count(quote) > 1 for quote in "'\"")
        if could_start_string or column in ("True", "False", "None", "not"):
            raise self._ambiguous()
        name = f"_quoted_{len(self.quoted)}"
        self.quoted[name] = column
        return f" {name} "

    def bound(self, node: ast.expr, depth: int) -> ValueBound:
        """Return the bound on what an expression gives. Any syntax that is not listed here is refused."""
        if depth > _MOST_DEPTH:
            raise Refused("is nested too deeply")
        match node:
            case ast.Constant(value=str(text)):
                if "`" in text or (self.quoted and "\\" in repr(text)):
                    raise self._ambiguous()
                return ValueBound("constant", constant=text)
            case ast.Constant(value=None | int() | float() as number):
                return ValueBound("constant", constant=number)
            case ast.Attribute(value=ast.Name(id="np"), attr="pi"):
                return ValueBound("constant", constant=np.pi)
            case ast.Name(id=name):
                self.used[name] = self.quoted.get(name, name)
                return column_bound(self.used[name], self.table)
            case ast.BinOp() if isinstance(node.op, _OPERATORS):
                return self._elementwise(node, [node.left, node.right], depth)
            case ast.UnaryOp() if isinstance(node.op, _SIGNS):
                return self._elementwise(node, [node.operand], depth)
            case ast.Compare() if all(isinstance(comparison, _COMPARISONS) for comparison in node.ops):
                return self._elementwise(node, [node.left, *node.comparators], depth)
            case ast.Call():
                name = ast.unparse(node.func)
                if name in _TRANSFORMS:
                    return self._transform(name, node, depth)
                if name not in _FUNCTIONS:
                    allowed = [*MATH_FUNCTIONS, *_TRANSFORMS, *_CONTRASTS]
                    raise self._refused(node.func, f", which is not among {allowed}")
                if not node.keywords and len(node.args) == _FUNCTIONS[name].nin:  # the others are out=, dtype=, ...
                    return self._elementwise(node, node.args, depth)
        raise self._refused(node)

    def _elementwise(self, node: ast.expr, operands: list[ast.expr], depth: int) -> ValueBound:
        """Return the bound for an operator, a comparison or a mathematical function, from those of its operands."""
        bounds = [self.bound(operand, depth + 1) for operand in operands]
        constants = [bound.constant for bound in bounds if bound.kind == "constant"]
        varying = [bound for bound in bounds if bound.kind != "constant"]
        operator = getattr(node, "op", None)
        is_comparison = isinstance(node, ast.Compare)

        if not is_comparison:  # text repeats when it is multiplied, so it may only be compared
            has_text_constant = not all(_is_number(constant) for constant in constants)
            if has_text_constant or any(map(self._is_text, operands, bounds)):
                raise self._refused(node, ", which is arithmetic on text")
        if not varying:
            return self._folded_constant(node, constants)

        allows_any_integer = is_comparison or isinstance(operator, ast.Div | ast.Mult)
        if not allows_any_integer and any(_exceeds_int64(constant) for constant in constants):
            raise self._refused(node, ", with too large a whole number")
        if any(bound.kind == "basis" for bound in varying):
            if len(varying) > 1:  # (n, 1) with (n,) broadcasts to (n, n)
                raise self._refused(node, ", which mixes a basis with other columns")
            return varying[0]
        if is_comparison:
            return ValueBound("numbers", size=2)
        n_combinations = math.prod(bound.size for bound in varying)
        return ValueBound("numbers", size=min(len(self.table), n_combinations))

    def _folded_constant(self, node: ast.expr, operands: list[Operand]) -> ValueBound:
        """Evaluate an operation whose operands are all constants, unless it would give a huge number."""
        is_power = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow)
        if is_power and _bits_of_power(base=operands[0], exponent=operands[1]) > _MOST_BITS:
            raise self._refused(node, ", too large a power")
        value = _evaluate_vetted(node, columns={})
        if not _is_number(value) or abs(value) > _LARGEST_CONSTANT:
            raise self._refused(node, ", which is not a finite number")
        return ValueBound("constant", constant=value)

    def _is_text(self, node: ast.expr, bound: ValueBound) -> bool:
        """Return whether an expression gives text. Labels do, unless they are a column whose categories are numbers."""
        if bound.kind != "labels":
            return False
        if not isinstance(node, ast.Name):
            return True
        dtype = self.table[self.used[node.id]].dtype
        has_numeric_categories = isinstance(dtype, pd.CategoricalDtype) and dtype.categories.dtype.kind in "biuf"
        return not has_numeric_categories

    def _constant(self, node: ast.expr, depth: int, nesting: int) -> Operand:
        """Return the value of an option, which must be a constant in at most `nesting` levels of lists."""
        if isinstance(node, ast.List | ast.Tuple) and nesting > 0:
            if len(node.elts) > MOST_COLUMNS:
                raise Refused(f"has a list of more than {MOST_COLUMNS:,} entries")
            return [self._constant(entry, depth + 1, nesting - 1) for entry in node.elts]
        bound = self.bound(node, depth + 1)
        if bound.kind != "constant":
            raise self._refused(node, " where a constant is needed")
        return bound.constant

    def _option(self, key: str, node: ast.expr, depth: int) -> Operand:
        """Return the value of a transform's option. One of the named `_CONTRASTS` is vetted, and gives None."""
        is_named_contrast = key == "contrasts" and ast.unparse(getattr(node, "func", node)) in _CONTRASTS
        if not is_named_contrast:
            return self._constant(node, depth, nesting=_LIST_NESTING.get(key, 0))
        if isinstance(node, ast.Call):
            for argument in (*node.args, *(keyword.value for keyword in node.keywords)):
                self._constant(argument, depth, nesting=0)
        return None

    def _arguments(self, name: str, node: ast.Call) -> tuple[ast.expr, dict[str, ast.expr]]:
        """Return a transform's first argument, and the others by their names."""
        option_names = _TRANSFORMS[name]
        arguments = dict(zip(("data", *option_names), node.args, strict=False))
        for keyword in node.keywords:
            if keyword.arg is None:  # **options, which gets a name that no transform takes
                arguments[""] = keyword.value
            elif keyword.arg == "x":
                arguments["data"] = keyword.value
            else:
                arguments[keyword.arg] = keyword.value

        has_extra_or_repeated = len(arguments) != len(node.args) + len(node.keywords)
        data = arguments.pop("data", None)
        if data is None or has_extra_or_repeated or not set(arguments) <= set(option_names):
            raise self._refused(node, ", with arguments that it does not take")
        return data, arguments

    def _transform(self, name: str, node: ast.Call, depth: int) -> ValueBound:
        """Return the bound for a call of one of the `_TRANSFORMS`."""
        data, arguments = self._arguments(name, node)
        options = {key: self._option(key, argument, depth) for key, argument in arguments.items()}
        bound = self.bound(data, depth + 1)
        if name == "I":
            return bound
        only_rescales = name in ("center", "scale")
        if bound.kind == "constant" or (bound.kind == "basis" and not only_rescales):
            raise self._refused(node, ", which needs one column")
        if name in ("C", "factor"):
            return self._factor(data, bound, options)

        if self._is_text(data, bound):
            raise self._refused(node, ", which is arithmetic on text")
        if re.search(r'["\\]', ast.unparse(node)):  # formulaic pastes such a call into code, between double quotes
            raise self._ambiguous()
        for option in options.values():
            if any(_exceeds_int64(entry) for entry in np.ravel(np.array(option, object))):
                raise self._refused(node, ", with too large a whole number")
        if not only_rescales:
            return self._basis(name, node, options)
        return bound if bound.kind == "basis" else ValueBound("numbers", size=bound.size)

    def _factor(self, data: ast.expr, bound: ValueBound, options: Mapping[str, Operand]) -> ValueBound:
        """Return the bound for C(data, ...). A matrix of contrasts can make it wider than its levels do."""
        levels = options.get("levels")
        size = self._count_levels(data, bound) if levels is None else len(levels)
        contrasts = options.get("contrasts")
        if contrasts:
            for entries in (contrasts, *contrasts):  # the matrix, and then its rows
                if isinstance(entries, list):
                    size = max(size, len(entries) + 1)
        return ValueBound("labels", size=size, spans_intercept=True)

    def _count_levels(self, node: ast.expr, bound: ValueBound) -> int:
        """Return the most distinct values of a vetted expression.

        They are counted if possible, as no bound from the text tells C(x - x % 10) from C(x - 10).
        """
        if bound.kind == "labels" or bound.size <= 2:
            return bound.size
        names = {inner.id for inner in ast.walk(node) if isinstance(inner, ast.Name) and inner.id in self.used}
        try:
            columns = {name: self.table[self.used[name]] for name in names}
            return pd.Series(_evaluate_vetted(node, columns)).nunique()
        except (NameError, TypeError, ValueError):  # such as center(), or & of whole numbers that are held as floats
            inputs = self.table[[self.used[name] for name in names]]
            return len(inputs.drop_duplicates())

    def _basis(self, name: str, node: ast.Call, options: Mapping[str, Operand]) -> ValueBound:
        """Return the bound for a polynomial or a spline, from its degree, its degrees of freedom and its knots."""
        sizes = {key: option for key, option in options.items() if option is not None}
        if "knots" in sizes:
            sizes["knots"] = len(sizes["knots"])
        for key, most in _MOST_OF_OPTION.items():
            if not 0 <= sizes.get(key, 0) <= most:
                raise self._refused(node, f", but {key} may be {most} at most")
        if name == "poly":
            return ValueBound("basis", size=int(sizes.get("degree", 1)))

        if name == "bs":
            width_from_knots = sizes.get("knots", 0) + sizes.get("degree", 3)
            spans_intercept = bool(options.get("include_intercept"))
        else:
            width_from_knots = sizes.get("knots", 0) + 2  # the two boundary knots
            spans_intercept = True
        width = max(sizes.get("df", 0), width_from_knots)
        return ValueBound("basis", size=int(width), spans_intercept=spans_intercept)


def _evaluate_vetted(node: ast.expr, columns: Mapping[str, pd.Series]) -> Operand:
    """Return the value of an expression that has been vetted, with none of Python's built-in functions in scope."""
    scope = {"__builtins__": {}, "np": np, "I": lambda x: x, **_FUNCTIONS, **columns}
    with np.errstate(all="ignore"):
        return eval(compile(ast.Expression(node), "formula", "eval"), scope)
