"""Formulas: which columns they use, and their design matrices.

formulaic parses a formula into terms, such as `x:C(g)`, and those into factors, such as `x` and `C(g)`. Here every
factor is evaluated by a `CodeTerm`, and formulaic then lays out the columns of the design from their values.
"""

import ast
import contextlib
import re
from collections.abc import Iterator, Mapping
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor as ParsedFactor

from pymc_blocknngp.notices import ignored_warnings
from pymc_blocknngp.regression.formulas.code_terms import CodeTerm, Factor, TermValue
from pymc_blocknngp.regression.formulas.spelling import MATH_FUNCTIONS, aliased
from pymc_blocknngp.regression.tables.table import is_numeric, looks_numeric, text_error

_FUNCTIONS = {name: getattr(np, name) for name in MATH_FUNCTIONS}

# The names that a caller's functions cannot replace.
_RESERVED = {*MATH_FUNCTIONS, "np", "contr", "C", "I", "center", "scale", "poly", "bs", "cr", "cc"}

_RIGHT_SIDE = 1  # and the left side, which is the response, is 0


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Silence warnings while terms are evaluated. Values that are not finite are reported later, with their rows."""
    with np.errstate(all="ignore"), ignored_warnings():
        yield


def _factor_argument(node: ast.AST) -> ast.expr | None:
    """Return the first argument if the node is a call C(...), and otherwise None."""
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "C" and node.args:
        return node.args[0]
    return None


def _compares_with_text(node: ast.AST) -> bool:
    """Return whether the node is a comparison or a call of `.isin`, with a string somewhere in it."""
    called = getattr(node, "func", node)
    is_comparison = isinstance(node, ast.Compare) or ast.unparse(called).endswith(".isin")
    if not is_comparison:
        return False
    return any(isinstance(inner, ast.Constant) and isinstance(inner.value, str) for inner in ast.walk(node))


class _Expression:
    """A factor that is Python code, parsed but not evaluated.

    Names in backticks are replaced by plain ones in the `tree`, and `quoted` gives the column for every such name.
    """

    def __init__(self, text: str) -> None:
        self.text = text
        self.quoted: dict[str, str] = {}
        code = re.sub(r"`([^`]*)`", self._name_for_quoted, text)
        self.tree = ast.parse(code.strip(), mode="eval").body

    def _name_for_quoted(self, match: re.Match[str]) -> str:
        name = f"quoted_{len(self.quoted)}_"
        self.quoted[name] = match[1]
        return name

    def columns(self) -> list[str]:
        """Return the columns that the expression uses, in order and with repeats."""
        return self._columns_in(self.tree)

    def _columns_in(self, node: ast.AST) -> list[str]:
        """Return the columns that a node names. Functions, and the modules np and contr, are not columns."""
        if isinstance(node, ast.Name):
            return [self.quoted.get(node.id, node.id)]
        if isinstance(node, ast.Attribute) and ast.unparse(node).split(".")[0] in ("np", "contr"):
            return []
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name), *_]):
                return [str(name)]

        columns = []
        for child in ast.iter_child_nodes(node):
            is_function_name = isinstance(node, ast.Call) and child is node.func and isinstance(child, ast.Name)
            if not is_function_name:
                columns += self._columns_in(child)
        return columns

    def factor_columns(self) -> list[str]:
        """Return the columns that stand alone in C(...)."""
        columns = []
        for node in ast.walk(self.tree):
            argument = _factor_argument(node)
            if isinstance(argument, ast.Name):
                columns += self._columns_in(argument)
        return columns

    def label_columns(self) -> list[str]:
        """Return the columns anywhere in C(...), and those that are compared with text."""
        columns = []
        for node in ast.walk(self.tree):
            if _factor_argument(node) is not None or _compares_with_text(node):
                columns += self._columns_in(node)
        return columns


def _variable_factors(side: formulaic.SimpleFormula) -> list[ParsedFactor]:
    """Return the factors of one side of a formula, without literals such as the 1 of the intercept."""
    return [factor for term in side for factor in term.factors if factor.eval_method.value != "literal"]


class Formula:
    """A parsed formula that has only fixed terms.

    `context` holds the caller's functions, which cannot replace the listed ones. Errors quote `source`, the user's
    formula that this one was taken from. In the methods, `side` is 0 for the response and 1 for the covariates.

    Attributes
    ----------
    response_columns, covariate_columns
        The columns that the left and the right side use, in order.
    bare_columns
        The columns that stand as factors by themselves, outside any code.
    factor_columns
        The columns that stand alone in C(...).
    label_columns
        The columns anywhere in C(...), and those that are compared with text.
    computed_columns
        The columns that an expression uses, unless they stand alone in a C(...) of that expression.
    has_labels
        Whether any factor has given labels, and not numbers, in a call of `matrix`.
    """

    def __init__(self, text: str, context: Mapping[str, object] | None = None, source: str | None = None) -> None:
        self.text = source if source else text
        self.has_labels = False
        self.context = _functions_for(text, context)
        aliased_text, self._aliases = aliased(text)

        # A factor is known by its `code`: formulaic's text for it, in which awkward column names have aliases.
        self.expressions: dict[str, _Expression] = {}
        try:
            parsed = formulaic.Formula(aliased_text)
            # For a side this is formulaic's list of terms, and its ModelSpec once `matrix` has been called.
            self._specs: list[Any] = [parsed.lhs, parsed.rhs]  # type: ignore[attr-defined]
            left, right = (_variable_factors(side) for side in self._specs)
            for factor in (*left, *right):
                if factor.eval_method.value == "python":
                    self.expressions[factor.expr] = _Expression(self._without_aliases(factor.expr, quote="`"))
        except (FormulaicError, AttributeError, SyntaxError) as error:
            raise ValueError(f"formula must look like 'y ~ x1 + x2'; got {self.text!r}: {error}") from None

        self._terms = [{factor.expr: self._code_term(factor.expr) for factor in side} for side in (left, right)]
        for factor in (*left, *right):
            # formulaic only lays out the values, since it loses the state of some calls.
            factor.eval_method = "lookup"
        self._classify_columns()

    def _classify_columns(self) -> None:
        """Set the attributes that say which columns the formula uses, and how."""
        left, right = self._terms
        self.response_columns = list(dict.fromkeys(name for code in left for name in self._columns_of(code)))
        self.covariate_columns = list(dict.fromkeys(name for code in right for name in self._columns_of(code)))
        self.bare_columns = {self._without_aliases(code) for code in (*left, *right) if code not in self.expressions}
        self.factor_columns: set[str] = set()
        self.label_columns: set[str] = set()
        self.computed_columns: set[str] = set()
        for expression in self.expressions.values():
            factor_columns = expression.factor_columns()
            self.factor_columns.update(factor_columns)
            self.label_columns.update(expression.label_columns())
            self.computed_columns.update(name for name in expression.columns() if name not in factor_columns)

    def _without_aliases(self, text: str, quote: str = "") -> str:
        """Return text with every alias replaced by the name of its column, between two of `quote`."""
        for alias, name in self._aliases.items():
            text = text.replace(alias, f"{quote}{name}{quote}")
        return text

    def _label(self, text: str) -> str:
        """Return formulaic's name for a term or a column as the user should see it."""
        return self._without_aliases(text).replace("`", "")

    def _columns_of(self, code: str) -> list[str]:
        """Return the columns that one factor uses."""
        if code in self.expressions:
            return self.expressions[code].columns()
        return [self._without_aliases(code)]

    def _code_term(self, code: str) -> CodeTerm:
        """Return the object that evaluates one factor."""
        text = self._without_aliases(code)
        if code not in self.expressions:
            return CodeTerm(text, tree=ast.Name("column", ast.Load()), names={"column": text}, context={})
        expression = self.expressions[code]
        unquoted = {name: name for name in expression.columns() if name not in expression.quoted.values()}
        return CodeTerm(text, tree=expression.tree, names=unquoted | expression.quoted, context=self.context)

    def read_as_floats(self) -> None:
        """Compute the terms in floats, as some saved fits did."""
        for side in self._terms:
            for term in side.values():
                term.in_floats = True

    def matrix(self, side: int, table: pd.DataFrame) -> pd.DataFrame:
        """Return the response (side 0) or the design (side 1). The first call fixes levels, knots and centres.

        A row that lacks a label is NaN in all columns but the intercept.
        """
        with _quietly():
            values, lacks_label = self._factor_values(side, table)
            try:
                design = formulaic.model_matrix(self._specs[side], table[[]], context=values, na_action="ignore")
            except (FormulaicError, ValueError) as error:
                raise ValueError(f"the formula {self.text!r} cannot be evaluated: {error}") from None
        self._specs[side] = design.model_spec

        names = [self._label(name) for name in design.model_spec.column_names]
        matrix = np.array(design, float).reshape(len(table), len(names))
        is_covariate = [name != "Intercept" for name in names]
        matrix[np.ix_(lacks_label, is_covariate)] = np.nan
        return pd.DataFrame(matrix, columns=names)

    def _factor_values(self, side: int, table: pd.DataFrame) -> tuple[dict[str, TermValue], np.ndarray]:
        """Return the value of every factor of one side, by its code, and a mask of the rows that lack a label."""
        values = {}
        lacks_label = np.zeros(len(table), bool)
        for code, term in self._terms[side].items():
            value = self._evaluate(code, term, table)
            if isinstance(value, Factor):
                self.has_labels = True
                if not term.in_floats:
                    lacks_label |= value.codes < 0
                value = value.encoded()
            values[code] = value
        return values, lacks_label

    def term_columns(self) -> dict[str, list[int]]:
        """Return the positions of every term's columns in the design, once `matrix` has made that."""
        columns_of_term = {}
        start = 0
        for encoded in self._specs[_RIGHT_SIDE].structure:
            label = self._label(":".join(factor.expr for factor in encoded.term.factors))
            if label == "1":
                label = "Intercept"
            stop = start + len(encoded.columns)
            columns_of_term[label] = list(range(start, stop))
            start = stop
        return columns_of_term

    def _evaluate(self, code: str, term: CodeTerm, table: pd.DataFrame) -> TermValue:
        """Return one factor's value, or raise a ValueError that names it."""
        try:
            return term.evaluate(table)
        except Exception as error:  # a term may call anything
            hint = self._hint_of_text(code, table, error)
            raise ValueError(f"the formula's term '{term.text}' cannot be evaluated: {error}{hint}") from None

    def _hint_of_text(self, code: str, table: pd.DataFrame, error: Exception) -> str:
        """Return an addition to a factor's error if a column of text is its likely cause, and otherwise ""."""
        text_columns = [table[name] for name in self._columns_of(code) if not is_numeric(table[name])]
        if isinstance(error, ValueError):
            return ""
        for values in text_columns:
            if isinstance(error, TypeError) or looks_numeric(values):
                return f"; {text_error(values)}"
        return ""

    def check_rowwise(self, side: int, table: pd.DataFrame) -> None:
        """Refuse a term whose value in a row depends on the other rows, as it would change with every new table."""
        for code, term in self._terms[side].items():
            if code not in self.expressions:
                continue
            columns = list(dict.fromkeys(self._columns_of(code)))
            with _quietly():
                is_rowwise = term.is_rowwise(table[columns])
            if not is_rowwise:
                raise ValueError(
                    f"the formula's term '{term.text}' depends on the other rows of the table, so it would mean "
                    "something else for new rows. Write center(x) or scale(x), which keep the fitted mean and sd; or "
                    "put in the statistic as a number; or compute the term as a column"
                )


def _functions_for(text: str, context: Mapping[str, object] | None) -> dict[str, object]:
    """Return the functions that a formula may call: those of the caller's that it names, and the mathematical ones."""
    if context is None:
        return dict(_FUNCTIONS)
    named = set(re.findall(r"\w+", text)) - _RESERVED
    callers = {name: function for name, function in context.items() if name in named}
    return callers | _FUNCTIONS
