"""Formulas: which columns they use, their design matrices, and which of them are safe to store."""

import ast
import re
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError

_MATH = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "tan", "tanh", "arcsin", "arctan")
_MATH += ("arcsinh", "square", "minimum", "maximum", "radians", "deg2rad")  # type: ignore[assignment]
_FUNCTIONS = {name: getattr(np, name) for name in _MATH}
# formulaic evaluates a term with `eval`, so a stored formula may hold only these names, and only this syntax.
_CALLS = {*_MATH, *(f"np.{name}" for name in _MATH), "C", "I", "center", "scale", "poly", "bs", "cr", "cc"}
_CALLS |= {"contr.treatment", "contr.sum", "contr.helmert"}
_SYNTAX = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Constant, ast.keyword, ast.Load)
_SYNTAX += (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.Mod, ast.USub, ast.UAdd, ast.BitAnd, ast.BitOr)  # type: ignore[assignment]
_SYNTAX += (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)  # type: ignore[assignment]
_RESERVED = {name.split(".")[0] for name in _CALLS}


def quote_columns(formula: str, columns: Iterable[Any]) -> str:
    """Put backticks around the names with spaces or dots, which Python would take for something else."""
    names = [c for c in columns if isinstance(c, str) and not c.isidentifier() and re.fullmatch(r"[^\W\d][\w. ]*\w", c)]
    if not names:
        return formula
    choices = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    pattern = rf"""`[^`]*`|"[^"]*"|'[^']*'|(?<![\w.])({choices})(?![\w.(])"""
    return re.sub(pattern, lambda match: f"`{match[1]}`" if match[1] else match[0], formula)


class _Expression:
    """One Python term of a formula, parsed but not evaluated."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.quoted: dict[str, str] = {}

        def alias(match: re.Match[str]) -> str:
            self.quoted[name := f"quoted_{len(self.quoted)}_"] = match[1]
            return name

        self.tree = ast.parse(re.sub(r"`([^`]*)`", alias, text).strip(), mode="eval").body

    def columns(self, node: ast.AST | None = None) -> list[str]:
        node = node or self.tree
        if isinstance(node, ast.Name):
            return [self.quoted.get(node.id, node.id)]
        if isinstance(node, ast.Attribute) and ast.unparse(node).split(".")[0] in ("np", "contr"):
            return []
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "Q" and isinstance(node.args[0], ast.Constant):
            return [str(node.args[0].value)]
        skipped = node.func if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None
        return [name for child in ast.iter_child_nodes(node) if child is not skipped for name in self.columns(child)]

    def factors(self) -> list[str]:
        """The columns inside C(...)."""
        calls = [node for node in ast.walk(self.tree) if isinstance(node, ast.Call) and ast.unparse(node.func) == "C"]
        return [name for call in calls for name in self.columns(call)]

    def unsafe_part(self, columns: Iterable[str], node: ast.AST | None = None) -> str | None:
        node = node or self.tree
        children = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Name):
            return None if self.quoted.get(node.id, node.id) in columns else node.id
        if isinstance(node, ast.Attribute):
            return None if ast.unparse(node) in {"np.pi", *_CALLS} else ast.unparse(node)
        if isinstance(node, ast.Call):
            if ast.unparse(node.func) not in _CALLS:
                return ast.unparse(node.func)
            children.remove(node.func)
        elif not isinstance(node, _SYNTAX) or (isinstance(node, ast.BinOp) and not self._is_bounded(node)):
            return ast.unparse(node) or type(node).__name__
        return next(filter(None, (self.unsafe_part(columns, child) for child in children)), None)

    def _is_bounded(self, node: ast.BinOp) -> bool:
        """Powers of whole numbers, and repeated lists or text, could take all the memory."""
        sides = (node.left, node.right)
        if any(
            isinstance(each, ast.List | ast.Tuple) or isinstance(getattr(each, "value", 0), str | bytes)
            for each in sides
        ):
            return False
        return not isinstance(node.op, ast.Pow) or bool(self.columns(node))


class Formula:
    """A parsed formula. `context` holds the caller's functions, which cannot replace the listed ones."""

    def __init__(self, text: str, context: Mapping[str, Any] | None = None) -> None:
        self.text = text
        self.context = {
            name: each for name, each in (context or {}).items() if name in text and name not in _RESERVED
        } | _FUNCTIONS
        try:
            parsed = formulaic.Formula(text)
            self.sides = [parsed.lhs, parsed.rhs]  # type: ignore[attr-defined]
            factors = [[factor for term in side for factor in term.factors] for side in self.sides]
            kinds = [[(factor.eval_method.value, factor.expr) for factor in side] for side in factors]
            self.expressions = {expr: _Expression(expr) for side in kinds for kind, expr in side if kind == "python"}
        except (FormulaicError, AttributeError, SyntaxError) as error:
            raise ValueError(f"formula must look like 'y ~ x1 + x2'; got {text!r}: {error}") from None

        def columns(side: list[tuple[str, str]]) -> list[str]:
            lists = (
                self.expressions[expr].columns() if kind == "python" else [expr]
                for kind, expr in side
                if kind != "literal"
            )
            return list(dict.fromkeys(name for names in lists for name in names))

        self.response_columns, self.covariate_columns = map(columns, kinds)
        self.factor_columns = {name for each in self.expressions.values() for name in each.factors()}
        self._specs: list[Any] = list(self.sides)

    def check_safe(self, columns: Iterable[str]) -> None:
        """Refuse a formula that could do more than arithmetic on these columns."""
        for expression in self.expressions.values():
            if re.search(r"""`[^`]*["'#\\\n]|["'][^"']*`""", expression.text) and re.search(
                r"""["'#\\\n]""", expression.text
            ):
                part: str | None = "quotes together with backticks"  # formulaic might split such text differently
            else:
                part = expression.unsafe_part(set(columns))
            if part:
                raise ValueError(
                    f"the formula's term {expression.text!r} uses {part}, which a saved fit may not hold, as opening "
                    f"it would run code. Compute the term as a column of the table. Allowed functions: {sorted(_CALLS)}"
                )

    def matrix(self, side: int, table: pd.DataFrame) -> pd.DataFrame:
        """The response (side 0) or the design (side 1). The first call fixes levels, knots and centres."""
        whole = [name for name in self.factor_columns if name in table and table[name].dtype == float]
        table = table.astype({name: int for name in whole if (table[name] % 1 == 0).all()})  # level 2, not 2.0
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                result = formulaic.model_matrix(self._specs[side], table, context=self.context, na_action="ignore")
        except FormulaicError as error:
            raise ValueError(f"the formula {self.text!r} cannot be evaluated: {error}") from None
        self._specs[side] = result.model_spec
        return pd.DataFrame(
            np.asarray(result, float), columns=[name.replace("`", "") for name in result.model_spec.column_names]
        )
