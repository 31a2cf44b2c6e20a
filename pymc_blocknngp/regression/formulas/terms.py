"""Evaluating one term of a formula. Each call in it keeps what it learnt from the fitted rows."""

import ast
import copy
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues
from formulaic.transforms import TRANSFORMS

from pymc_blocknngp.regression.formulas import operators
from pymc_blocknngp.regression.tables.labels import positions
from pymc_blocknngp.regression.tables.table import is_categorical, is_numeric

_MOST_LEVELS = 300
_CUBIC = (TRANSFORMS["cr"], TRANSFORMS["cc"])


def plain(values: pd.Series) -> pd.Series:
    """Categories that are numbers or booleans, as such."""
    return values.astype(values.cat.categories.dtype) if is_categorical(values) and is_numeric(values) else values


class Factor:
    """What C(...) gives: each row's level, or −1 for none."""

    def __init__(self, codes: np.ndarray, levels: list[Any], contrasts: Any, options: dict[str, Any]) -> None:
        self.codes, self.levels, self.contrasts, self.options = codes, levels, contrasts, options

    def encoded(self) -> Any:
        values = pd.Series(pd.Categorical.from_codes(self.codes, self.levels))
        return TRANSFORMS["C"](values, self.contrasts, **self.options)


class Term:
    """`names` gives the column for each name in the tree. With `floats`, it reads as in a format 1 file."""

    def __init__(self, text: str, tree: ast.expr, names: Mapping[str, str], context: Mapping[str, Any]) -> None:
        self.text, self.tree, self.names, self.context = text, tree, names, context
        self.floats = False
        self._states: dict[int, dict[str, Any]] = {}

    def evaluate(self, table: pd.DataFrame) -> Any:
        rewriter = _Rewriter(self.names, self.floats)
        tree = ast.fix_missing_locations(ast.Expression(rewriter.as_given(copy.deepcopy(self.tree))))
        scope = {**TRANSFORMS, **self.context, "_table": table, "_plain": plain, "_call": self._call, "_do": operators}
        value = eval(compile(tree, "<formula>", "eval"), scope)
        if isinstance(value, Factor | FactorValues | dict) or np.ndim(value) > 1:
            return value
        value = pd.Series(value if np.ndim(value) else [value] * len(table)).reset_index(drop=True)
        if len(value) != len(table):
            raise ValueError(f"it gives {len(value):,} values for {len(table):,} rows")
        if is_categorical(value) or value.dtype.kind == "O":
            return self._factor(self._states.setdefault(-1, {}), value)
        return value.astype(float)

    def _call(self, number: int, function: Callable[..., Any], /, *args: Any, **options: Any) -> Any:
        state = self._states.setdefault(number, {})
        if function is TRANSFORMS["I"]:
            return function(*args, **options)
        if function is TRANSFORMS["C"]:
            return self._factor(state, *args, **options)
        if function is TRANSFORMS["bs"] or any(function is each for each in _CUBIC):
            return _spline(function, state, *args, **options)
        if getattr(function, "__is_stateful_transform__", False):
            options["_state"] = state
        return function(*args, **options) if self.floats else operators.call(function, *args, **options)

    def _factor(
        self, state: dict[str, Any], data: Any, contrasts: Any = None, *, levels: Any = None, **options: Any
    ) -> Factor:
        if isinstance(data, Factor):
            data = pd.Categorical.from_codes(data.codes, data.levels)
        found, is_new = pd.Categorical(data).remove_unused_categories(), bool(state)
        if not is_new:
            levels = list(found.categories if levels is None else levels)
            if len(levels) > _MOST_LEVELS:
                raise ValueError(
                    f"it has {len(levels):,} different labels, such as {levels[0]!r}, too many for dummy variables. "
                    "Write (1 | name), or give it as groups=, or convert it"
                )
            if hasattr(contrasts, "base") and not isinstance(contrasts, type | np.ndarray):
                place = positions([contrasts.base], levels)[0]
                contrasts.base = contrasts.base if place < 0 else levels[place]
            state.update(levels=levels, contrasts=contrasts)
        places = positions(found.categories, state["levels"])
        unknown = found.categories[places < 0].tolist()[:5]
        if unknown and not (self.floats and levels is not None):  # format 1 took such labels for the first level
            raise ValueError(
                f"{list(self.names.values())} has levels that the fit did not see: {unknown}"
                if is_new
                else f"levels= leaves out the labels {unknown}; add them, or drop their rows"
            )
        return Factor(np.append(places, -1)[found.codes], state["levels"], state["contrasts"], options)

    def is_rowwise(self, table: pd.DataFrame) -> bool:
        """Whether parts of the fitted table, taken alone, get the values that they have in the whole."""
        whole = _as_array(self.evaluate(table))
        tolerance = 1e-9 * np.std(whole, axis=0)
        for rows in _parts(table):
            try:
                part = _as_array(self.evaluate(table.iloc[rows].reset_index(drop=True)))
            except Exception:  # the user's own function, failing in any way
                return False
            if part.shape != whole[rows].shape or not np.allclose(part, whole[rows], 1e-11, tolerance):
                return False
        return True


def _parts(table: pd.DataFrame) -> Iterator[np.ndarray]:
    rows, few = np.arange(len(table)), min(max(len(table) // 3, 1), 1000)
    yield from (rows[:1], rows[-1:], rows[::-1], np.repeat(rows[:few], 2))
    for name in table:
        order = np.asarray(table[name].argsort())
        yield from (order[:1], order[-1:], order[len(order) // 2 :][:1], order[:few], order[-few:])


def _as_array(value: Any) -> np.ndarray:
    value = value.codes if isinstance(value, Factor) else getattr(value, "__wrapped__", value)
    if isinstance(value, dict):
        return np.column_stack([_as_array(each) for key, each in value.items() if not str(key).startswith("__")])
    array = np.asarray(value)
    return array.astype(float) if array.dtype.kind in "biuf" else pd.util.hash_array(array.ravel()).astype(float)


def _spline(function: Any, state: dict[str, Any], x: Any, *args: Any, **options: Any) -> Any:
    """New rows that the spline cannot take get NaN, where formulaic would stop at them."""
    x, is_cubic = np.asarray(x, float), function is not TRANSFORMS["bs"]
    if is_cubic and not args and not {"df", "knots"} & set(options):
        options["df"] = 4
    bad = ~np.isfinite(x)
    if state and options.get("extrapolation", "extend" if is_cubic else "raise") == "raise":
        bad |= (x < state["lower_bound"]) | (x > state["upper_bound"])
    filler = state["lower_bound"] if state else np.median(x[~bad])
    basis = function(np.where(bad, filler, x), *args, **options, _state=state)
    columns = {key: np.where(bad, np.nan, each) for key, each in basis.items()}
    # Without constraints a cubic basis sums to one, so it must lose a column beside an intercept.
    spans = {"spans_intercept": True, "drop_field": 1} if is_cubic and state["constraints"] is None else {}
    return FactorValues(columns, metadata=basis.__formulaic_metadata__, **spans)


def _node(function: str, *args: ast.expr) -> ast.Call:
    return ast.Call(ast.parse(function, mode="eval").body, list(args), [])


class _Rewriter(ast.NodeTransformer):
    """Sends names to the table, calls to `Term._call` with a number each, and operators to `operators`."""

    def __init__(self, names: Mapping[str, str], floats: bool) -> None:
        self.names, self.floats, self.calls = names, floats, 0

    def as_given(self, node: ast.expr) -> ast.expr:
        """A column that stands alone keeps its categories."""
        found = self.visit(node)
        return found.args[0] if isinstance(found, ast.Call) and ast.unparse(found.func) == "_plain" else found

    def _column(self, name: str) -> ast.expr:
        return _node("_plain", _node("_table.__getitem__", ast.Constant(name)))

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._column(self.names[node.id]) if node.id in self.names else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        return node if ast.unparse(node.value) in ("np", "contr") else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = ast.unparse(node.func)
        if name == "Q" and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        function = node.func if isinstance(node.func, ast.Name) else self.visit(node.func)
        args = [self.as_given(each) if name in ("C", "I") else self.visit(each) for each in node.args]
        self.calls += 1
        result = _node("_call", ast.Constant(self.calls), function, *args)
        result.keywords = [self.visit(each) for each in node.keywords]
        return result

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if self.floats or (name := type(node.op).__name__) not in operators.ARITHMETIC:
            return node
        return _node("_do.arithmetic", ast.Constant(name), node.left, node.right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        return _node("_do.negative", node.operand) if isinstance(node.op, ast.USub) and not self.floats else node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        if self.floats or len(node.ops) > 1 or not isinstance(node.ops[0], ast.Eq | ast.NotEq):
            return node
        return _node("_do.equal" if isinstance(node.ops[0], ast.Eq) else "_do.unequal", node.left, *node.comparators)
