"""Evaluating one column or Python expression of a formula. Every call in it keeps what it learnt from the fitted rows.

For example, `scale(x)` keeps the mean and sd of the fitted x, and `C(g)` its levels, and both apply them to new rows.
"""

import ast
import copy
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues
from formulaic.transforms import TRANSFORMS

from pymc_blocknngp.regression.formulas import operators
from pymc_blocknngp.regression.formulas.operators import Operand
from pymc_blocknngp.regression.tables.labels import positions
from pymc_blocknngp.regression.tables.table import is_categorical, is_numeric

# What one call has learnt from the fitted rows, such as levels or knots. It is empty until it has seen them.
_CallState = dict[str, Any]

# The number under which a term keeps its levels if it gives labels without a C(...). Calls count from 1.
_IMPLICIT_FACTOR = -1

_MOST_LEVELS = 300  # the most labels that become dummy variables
_MOST_LABELS_SHOWN = 5  # how many unknown labels an error lists

_CUBIC_SPLINES = (TRANSFORMS["cr"], TRANSFORMS["cc"])
_DEFAULT_CUBIC_DF = 4  # the degrees of freedom of cr(x) and cc(x), given neither df nor knots

# A row's value counts as unchanged by the other rows if it moves by no more than the sum of these two tolerances.
_ROWWISE_RELATIVE_TOLERANCE = 1e-11  # relative to the value itself
_ROWWISE_SD_TOLERANCE = 1e-9  # relative to the sd of its column
_MOST_TRIAL_ROWS = 1000  # the most rows in a trial subset that would otherwise be a third of the table


def _numeric_if_possible(values: pd.Series) -> pd.Series:
    """Return a column whose categories are numbers or booleans as such, and any other column as it is."""
    if is_categorical(values) and is_numeric(values):
        return values.astype(values.cat.categories.dtype)
    return values


class Factor:
    """What C(...) gives. `codes` has the position of every row's label among the `levels`, or −1 if it is missing.

    The `contrasts` and `options` are the user's further arguments to C(...).
    """

    def __init__(self, codes: np.ndarray, levels: list[object], contrasts: object, options: dict[str, object]) -> None:
        self.codes = codes
        self.levels = levels
        self.contrasts = contrasts
        self.options = options

    def encoded(self) -> FactorValues:
        """Return the factor in the form from which formulaic makes dummy variables."""
        values = pd.Series(pd.Categorical.from_codes(self.codes, self.levels))
        return TRANSFORMS["C"](values, self.contrasts, **self.options)


# What a term gives: one column, labels, or several columns as a matrix, as a dict or in formulaic's wrapper.
TermValue: TypeAlias = pd.Series | Factor | np.ndarray | dict[Any, Any] | FactorValues


class CodeTerm:
    """A column or a Python expression in a formula, with the state of the calls in it.

    `text` is what errors call it, and `tree` is its syntax tree. `names` gives the table's column for every name in
    the tree that stands for one, and `context` has the functions that it may call besides formulaic's.

    Setting `in_floats` gives it the meaning that some saved fits need. Operators and functions then act
    as NumPy's do, and not as those of `operators`.
    """

    def __init__(self, text: str, tree: ast.expr, names: Mapping[str, str], context: Mapping[str, object]) -> None:
        self.text = text
        self.tree = tree
        self.names = names
        self.context = context
        self.in_floats = False
        self._states: dict[int, _CallState] = {}  # by the number that `_Rewriter` gives the call

    def evaluate(self, table: pd.DataFrame) -> TermValue:
        """Return the term's value in every row. The first table that it is given counts as the fitted one."""
        value = self._run(table)
        if isinstance(value, Factor | FactorValues | dict) or np.ndim(value) > 1:
            return value
        if np.ndim(value) == 0:
            value = [value] * len(table)
        column = pd.Series(value).reset_index(drop=True)
        if len(column) != len(table):
            raise ValueError(f"it gives {len(column):,} values for {len(table):,} rows")
        if is_categorical(column) or column.dtype.kind == "O":
            state = self._states.setdefault(_IMPLICIT_FACTOR, {})
            return self._factor(state, column)
        return column.astype(float)

    def _run(self, table: pd.DataFrame) -> Operand:
        """Rewrite the expression, run it on the table, and return whatever it gives."""
        rewriter = _Rewriter(self.names, self.in_floats)
        body = rewriter.visit_keeping_categories(copy.deepcopy(self.tree))
        tree = ast.fix_missing_locations(ast.Expression(body))
        scope = {
            **TRANSFORMS,
            **self.context,
            "_table": table,
            "_plain": _numeric_if_possible,
            "_call": self._call,
            "_do": operators,
        }
        return eval(compile(tree, "<formula>", "eval"), scope)

    def _call(self, number: int, function: Callable[..., Operand], /, *args: Operand, **options: Operand) -> Operand:
        """Make the call that has this `number` in the expression, giving it its state if it keeps one."""
        state = self._states.setdefault(number, {})
        if function is TRANSFORMS["I"]:
            return function(*args, **options)
        if function is TRANSFORMS["C"]:
            return self._factor(state, *args, **options)
        if function is TRANSFORMS["bs"] or any(function is spline for spline in _CUBIC_SPLINES):
            return _spline(function, state, *args, **options)
        if getattr(function, "__is_stateful_transform__", False):
            options["_state"] = state
        if self.in_floats:
            return function(*args, **options)
        return operators.call(function, *args, **options)

    def _factor(
        self, state: _CallState, data: Operand, contrasts: Operand = None, *, levels: Operand = None, **options: Operand
    ) -> Factor:
        """Return `C(data, contrasts, levels=...)`. The fitted rows fix the levels, and new rows must keep to them."""
        if isinstance(data, Factor):
            data = pd.Categorical.from_codes(data.codes, data.levels)
        categorical = pd.Categorical(data).remove_unused_categories()
        are_new_rows = bool(state)
        if not are_new_rows:
            levels = list(categorical.categories if levels is None else levels)
            _check_level_count(levels)
            _respell_base_level(contrasts, levels)
            state.update(levels=levels, contrasts=contrasts)

        level_of_category = positions(categorical.categories, state["levels"])
        unknown = categorical.categories[level_of_category < 0].tolist()[:_MOST_LABELS_SHOWN]
        allows_unknown = self.in_floats and levels is not None  # such labels then count as the first level
        if unknown and not allows_unknown:
            if are_new_rows:
                raise ValueError(f"{list(self.names.values())} has levels that the fit did not see: {unknown}")
            raise ValueError(f"levels= leaves out the labels {unknown}; add them, or drop their rows")

        # A missing value has the code −1, which picks the appended entry.
        codes = np.append(level_of_category, -1)[categorical.codes]
        return Factor(codes, levels=state["levels"], contrasts=state["contrasts"], options=options)

    def is_rowwise(self, table: pd.DataFrame) -> bool:
        """Return whether subsets of the fitted table, taken alone, get the values that they have in the whole."""
        whole = _as_array(self.evaluate(table))
        tolerance = _ROWWISE_SD_TOLERANCE * np.std(whole, axis=0)
        for rows in _trial_subsets(table):
            try:
                alone = _as_array(self.evaluate(table.iloc[rows].reset_index(drop=True)))
            except Exception:  # the user's own function, failing in any way
                return False
            if alone.shape != whole[rows].shape:
                return False
            if not np.allclose(alone, whole[rows], rtol=_ROWWISE_RELATIVE_TOLERANCE, atol=tolerance):
                return False
        return True


def _check_level_count(levels: list[object]) -> None:
    if len(levels) > _MOST_LEVELS:
        raise ValueError(
            f"it has {len(levels):,} different labels, such as {levels[0]!r}, too many for dummy variables. "
            "Write (1 | name), or give it as groups=, or convert it"
        )


def _respell_base_level(contrasts: object, levels: list[object]) -> None:
    """Replace the base in `contr.treatment(base)` by the level that has its value, such as 2 by "2"."""
    if hasattr(contrasts, "base") and not isinstance(contrasts, type | np.ndarray):
        position = positions([contrasts.base], levels)[0]
        if position >= 0:
            contrasts.base = levels[position]


def _trial_subsets(table: pd.DataFrame) -> Iterator[np.ndarray]:
    """Yield sets of rows on which a term that uses an order, a count or a statistic of its column would change."""
    rows = np.arange(len(table))
    third = max(len(table) // 3, 1)
    size = min(third, _MOST_TRIAL_ROWS)
    yield rows[:1]
    yield rows[-1:]
    yield rows[::-1]
    yield np.repeat(rows[:size], 2)
    for name in table:
        ascending = np.asarray(table[name].argsort())
        middle = len(ascending) // 2
        yield ascending[:1]
        yield ascending[-1:]
        yield ascending[middle : middle + 1]
        yield ascending[:size]
        yield ascending[-size:]


def _as_array(value: TermValue) -> np.ndarray:
    """Return a term's value as floats that can be compared. Labels become their codes, or their hashes."""
    unwrapped = value.codes if isinstance(value, Factor) else getattr(value, "__wrapped__", value)
    if isinstance(unwrapped, dict):
        columns = [_as_array(column) for key, column in unwrapped.items() if not str(key).startswith("__")]
        return np.column_stack(columns)
    array = np.asarray(unwrapped)
    if array.dtype.kind in "biuf":
        return array.astype(float)
    return pd.util.hash_array(array.ravel()).astype(float)


def _spline(
    function: Callable[..., Operand], state: _CallState, x: Operand, *args: Operand, **options: Operand
) -> FactorValues:
    """Return formulaic's B-spline (`bs`), natural cubic (`cr`) or cyclic cubic (`cc`) basis at x.

    Rows that the spline cannot take get NaN, where formulaic would stop at them.
    """
    x = np.asarray(x, float)
    is_cr_or_cc = function is not TRANSFORMS["bs"]
    has_size = bool(args) or "df" in options or "knots" in options
    if is_cr_or_cc and not has_size:
        options["df"] = _DEFAULT_CUBIC_DF

    is_unusable = ~np.isfinite(x)
    default_extrapolation = "extend" if is_cr_or_cc else "raise"
    if state and options.get("extrapolation", default_extrapolation) == "raise":
        is_unusable |= (x < state["lower_bound"]) | (x > state["upper_bound"])

    stand_in = state["lower_bound"] if state else np.median(x[~is_unusable])
    basis = function(np.where(is_unusable, stand_in, x), *args, **options, _state=state)
    columns = {key: np.where(is_unusable, np.nan, column) for key, column in basis.items()}
    metadata = basis.__formulaic_metadata__
    if is_cr_or_cc and state["constraints"] is None:
        # Without constraints a cubic basis sums to one, so it must lose a column beside an intercept.
        return FactorValues(columns, metadata=metadata, spans_intercept=True, drop_field=1)
    return FactorValues(columns, metadata=metadata)


def _call_node(function: str, *args: ast.expr) -> ast.Call:
    """Return the syntax tree of `function(*args)`."""
    return ast.Call(func=ast.parse(function, mode="eval").body, args=list(args), keywords=[])


class _Rewriter(ast.NodeTransformer):
    """Rewrites an expression for the scope that `CodeTerm._run` sets up.

    - A column `x` becomes `_plain(_table["x"])`.
    - A call `f(x)` becomes `_call(number, f, x)`, with a number of its own under which it keeps its state.
    - `a + b`, `-a`, `a == b` and the like become calls of `_do`, the module `operators`, except `in_floats`.
    """

    def __init__(self, names: Mapping[str, str], in_floats: bool) -> None:
        self.names = names
        self.in_floats = in_floats
        self.n_calls = 0

    def visit_keeping_categories(self, node: ast.expr) -> ast.expr:
        """Rewrite an expression, but let it keep its categories if it is a column that stands alone."""
        rewritten = self.visit(node)
        if isinstance(rewritten, ast.Call) and ast.unparse(rewritten.func) == "_plain":
            return rewritten.args[0]
        return rewritten

    def _column(self, name: str) -> ast.expr:
        lookup = _call_node("_table.__getitem__", ast.Constant(name))
        return _call_node("_plain", lookup)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self.names:
            return self._column(self.names[node.id])
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if ast.unparse(node.value) in ("np", "contr"):
            return node
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = ast.unparse(node.func)
        if name == "Q" and isinstance(node.args[0], ast.Constant):  # Q("name") quotes a column's name
            return self._column(str(node.args[0].value))

        # A bare name that is called is a function, even if a column has the same name.
        function = node.func if isinstance(node.func, ast.Name) else self.visit(node.func)
        visit_argument = self.visit_keeping_categories if name in ("C", "I") else self.visit
        args = [visit_argument(argument) for argument in node.args]
        self.n_calls += 1
        call = _call_node("_call", ast.Constant(self.n_calls), function, *args)
        call.keywords = [self.visit(keyword) for keyword in node.keywords]
        return call

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        name = type(node.op).__name__
        if self.in_floats or name not in operators.ARITHMETIC:
            return node
        return _call_node("_do.arithmetic", ast.Constant(name), node.left, node.right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if self.in_floats or not isinstance(node.op, ast.USub):
            return node
        return _call_node("_do.negative", node.operand)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        if self.in_floats or len(node.ops) > 1:
            return node
        if isinstance(node.ops[0], ast.Eq):
            return _call_node("_do.equal", node.left, *node.comparators)
        if isinstance(node.ops[0], ast.NotEq):
            return _call_node("_do.unequal", node.left, *node.comparators)
        return node
