"""Formulas: which columns they use, and their design matrices."""

import ast
import contextlib
import re
from collections.abc import Iterator, Mapping
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError

from pymc_blocknngp.notices import ignored_warnings
from pymc_blocknngp.regression.formulas.spelling import aliased
from pymc_blocknngp.regression.formulas.terms import Factor, Term
from pymc_blocknngp.regression.tables.table import is_numeric, looks_numeric, text_error

_MATH = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "tan", "tanh", "arcsin", "arctan")
_MATH += ("arcsinh", "square", "minimum", "maximum", "radians", "deg2rad")  # type: ignore[assignment]
_FUNCTIONS = {name: getattr(np, name) for name in _MATH}
_RESERVED = {*_MATH, "np", "contr", "C", "I", "center", "scale", "poly", "bs", "cr", "cc"}


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Values that are not finite are reported later, with their rows."""
    with np.errstate(all="ignore"), ignored_warnings():
        yield


def _is_factor(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and ast.unparse(node.func) == "C" and bool(node.args)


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
        """The columns that stand alone in C(...)."""
        firsts = [node.args[0] for node in ast.walk(self.tree) if _is_factor(node)]  # type: ignore[attr-defined]
        return [name for node in firsts if isinstance(node, ast.Name) for name in self.columns(node)]

    def labels(self) -> list[str]:
        """The columns anywhere in C(...), and those that are compared with text."""

        def compares_text(node: ast.AST) -> bool:
            is_test = isinstance(node, ast.Compare) or ast.unparse(getattr(node, "func", node)).endswith(".isin")
            return is_test and any(isinstance(getattr(each, "value", 0), str) for each in ast.walk(node))

        nodes = [node for node in ast.walk(self.tree) if _is_factor(node) or compares_text(node)]
        return [name for node in nodes for name in self.columns(node)]


class Formula:
    """A parsed formula. `context` holds the caller's functions, which cannot replace the listed ones.

    It has only fixed terms. Errors quote `source`, the user's formula that it was taken from.
    """

    def __init__(self, text: str, context: Mapping[str, Any] | None = None, source: str | None = None) -> None:
        self.text, self.has_labels = source or text, False
        used = set(re.findall(r"\w+", text)) - _RESERVED
        self.context = {name: each for name, each in (context or {}).items() if name in used} | _FUNCTIONS
        plain, self._aliases = aliased(text)
        try:
            parsed = formulaic.Formula(plain)
            self._specs: list[Any] = [parsed.lhs, parsed.rhs]  # type: ignore[attr-defined]
            sides = [
                [factor for term in side for factor in term.factors if factor.eval_method.value != "literal"]
                for side in self._specs
            ]
            self.expressions = {
                factor.expr: _Expression(self._restored(factor.expr, "`"))
                for side in sides
                for factor in side
                if factor.eval_method.value == "python"
            }
        except (FormulaicError, AttributeError, SyntaxError) as error:
            raise ValueError(f"formula must look like 'y ~ x1 + x2'; got {self.text!r}: {error}") from None
        self._terms = [{factor.expr: self._term(factor.expr) for factor in side} for side in sides]
        for factor in (*sides[0], *sides[1]):
            factor.eval_method = "lookup"  # formulaic only lays out the values: it loses the state of some calls
        self.response_columns, self.covariate_columns = (
            list(dict.fromkeys(name for expr in side for name in self._columns(expr))) for side in self._terms
        )
        expressions = self.expressions.values()
        self.bare_columns = {
            self._restored(expr) for side in self._terms for expr in side if expr not in self.expressions
        }
        self.factor_columns = {name for each in expressions for name in each.factors()}
        self.label_columns = {name for each in expressions for name in each.labels()}
        self.computed_columns = {name for each in expressions for name in each.columns() if name not in each.factors()}

    def _restored(self, text: str, quote: str = "") -> str:
        for alias, name in self._aliases.items():
            text = text.replace(alias, f"{quote}{name}{quote}")
        return text

    def _columns(self, expr: str) -> list[str]:
        return self.expressions[expr].columns() if expr in self.expressions else [self._restored(expr)]

    def _term(self, expr: str) -> Term:
        text = self._restored(expr)
        if expr not in self.expressions:
            return Term(text, ast.Name("column", ast.Load()), {"column": text}, {})
        expression = self.expressions[expr]
        names = {name: name for name in expression.columns() if name not in expression.quoted.values()}
        return Term(text, expression.tree, names | expression.quoted, self.context)

    def read_as_floats(self) -> None:
        """Give the terms the meaning that a format 1 file was fitted with."""
        for side in self._terms:
            for term in side.values():
                term.floats = True

    def matrix(self, side: int, table: pd.DataFrame) -> pd.DataFrame:
        """The response (side 0) or the design (side 1). The first call fixes levels, knots and centres."""
        values, absent = {}, np.zeros(len(table), bool)
        with _quietly():
            for expr, term in self._terms[side].items():
                values[expr] = value = self._evaluate(expr, term, table)
                if isinstance(value, Factor):
                    self.has_labels = True
                    values[expr], absent = value.encoded(), absent | ((value.codes < 0) & (not term.floats))
            try:
                result = formulaic.model_matrix(self._specs[side], table[[]], context=values, na_action="ignore")
            except (FormulaicError, ValueError) as error:
                raise ValueError(f"the formula {self.text!r} cannot be evaluated: {error}") from None
        self._specs[side] = result.model_spec
        names = [self._restored(name).replace("`", "") for name in result.model_spec.column_names]
        matrix = np.array(result, float).reshape(len(table), len(names))
        matrix[np.ix_(absent, [name != "Intercept" for name in names])] = np.nan
        return pd.DataFrame(matrix, columns=names)

    def term_columns(self) -> dict[str, list[int]]:
        """Each term's columns of the design, once that has been made."""
        found, start = {}, 0
        for term, _, columns in self._specs[1].structure:
            label = self._restored(":".join(factor.expr for factor in term.factors)).replace("`", "")
            found["Intercept" if label == "1" else label] = list(range(start, start := start + len(columns)))
        return found

    def _evaluate(self, expr: str, term: Term, table: pd.DataFrame) -> Any:
        try:
            return term.evaluate(table)
        except Exception as error:  # a term may call anything
            texts = [table[name] for name in self._columns(expr) if not is_numeric(table[name])]
            hints = [f"; {text_error(each)}" for each in texts if isinstance(error, TypeError) or looks_numeric(each)]
            hint = hints[0] if hints and not isinstance(error, ValueError) else ""
            raise ValueError(f"the formula's term '{term.text}' cannot be evaluated: {error}{hint}") from None

    def check_rowwise(self, side: int, table: pd.DataFrame) -> None:
        """Refuse a term whose value in a row depends on the other rows, as it would change with each new table."""
        for expr, term in self._terms[side].items():
            with _quietly():
                if expr not in self.expressions or term.is_rowwise(table[list(dict.fromkeys(self._columns(expr)))]):
                    continue
            raise ValueError(
                f"the formula's term '{term.text}' depends on the other rows of the table, so it would mean something "
                "else for new rows. Write center(x) or scale(x), which keep the fitted mean and sd; or put in the "
                "statistic as a number; or compute the term as a column"
            )
