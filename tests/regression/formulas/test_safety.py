import formulaic
import numpy as np
import pandas as pd
import pytest

from pymc_blocknngp.regression.results import safety
from pymc_blocknngp.regression.results.safety import check_safe

MANY = [f"v{k}" for k in range(300)]
FLAGS = [f"g{k}" for k in range(30)]


@pytest.fixture(scope="module")
def table():
    rng, n = np.random.default_rng(0), 3000
    columns = {name: rng.uniform(1, 9, n) for name in ("y", "x", "yield", "a b", "farmer's", "True", *MANY)}
    columns |= {name: pd.Categorical(rng.choice(["absent", "present"], n)) for name in ("seen", *FLAGS)}
    columns |= {"soil": pd.Categorical(rng.choice(list("abc"), n)), "class": rng.integers(1, 4, n).astype(float)}
    return pd.DataFrame(columns | {"k": pd.Categorical(rng.integers(3, size=n)), "id": pd.Categorical(np.arange(n))})


@pytest.mark.parametrize(
    "term",
    [
        "I(x / 10**3)", "C(x > 5)", "cr(x, df=4)", "log(`yield`) + C(`class`)", "I(seen == 'present')", "I(x^2)",
        "as.factor(`class`) + factor(soil)", "I(`a b` * (seen == 'a^b'))", "log(`farmer's`)", "C(x - x % 2)",
        "s(x, k=10) + s(v1, cyclic=12)", "(1 | id) + (0 + x | soil)", "offset(log(x))",
        "(x || soil/k) + (log(x) - 1 | `class`:soil)", "s(log(`a b`), cyclic=2 * np.pi)", "I((k == 2) | (x > 8))",
        "bs(x, knots=[2, np.pi, log(50)], degree=2)", "scale(poly(x, 3))", "C(soil, levels=['c', 'b', 'a'])",
        "C(soil, contr.treatment(base='b')) + C(seen, contr.sum)", "{x * 1e-300} + 2:x - 1", "x %in% soil", "I(k * 2)",
        pytest.param(" + ".join(MANY), id="300 covariates"), f"({'+'.join(MANY[:20])})**3", "*".join(FLAGS[:7]),
    ],
)  # fmt: skip
def test_reasonable_formulas_may_be_saved(table, term):
    assert check_safe(f"y ~ {term}", table) is None


@pytest.mark.parametrize(
    "term",
    [
        "bs(x, df=999999999)", "bs(x, 10**9)", "bs(x, degree=99999)", "bs(x, df=x)", "bs(x, knots=x)", "cc(x, 9^9)",
        "poly(x, 99999999)", "cr(x, df=1e9)", "s(x, k=10**6)", "poly(poly(x, 9), 9)", "bs(bs(x, df=99), df=99)",
        "bs(x, df=4, _state=[1])", "bs(x, **x)", "bs(*x)", "I(x + 9**9**9)", "I(x + 9^9^9)", "I(x ** 10**30)",
        "I(x + (10**300 * 10**300))", "I(soil * 999999999)", "I(x == 'a' * 999999999)", "I(x == '%999999999d' % 1)",
        "I(scale(soil, False, False) * 999999999)", "C(x, levels=[1] * 999999999)", "C(x)", "C(x + 1)", "id",
        "C(center(x))", "C(soil, levels=x)", "I(poly(x, 1) * scale(x))", "maximum(x, [[1], [2]])", "log(x, x)",
        "abs(x, dtype='U999999999')", "scale(x, center=100000000000000000000)", "I((`True` + `True`)**9999999999)",
        "bs(x, df=99):bs(v1, df=99)", "(x + v1)**40", "x**999999999", "(x + v1)**(9 + 1)", "(1 | open('f'))",
        "(0 + bs(x, df=10**9) | soil)", "(0 + open(x) | soil)", "s(open(x))", "s(x, k=open(x))", "{s(x)}",
        "offset(x.to_csv())", "s(x, cyclic=9**9**9)", "(1 | absent)", "+".join(f"s({v}, k=500)" for v in MANY[:5]),
        "offset(9**9**9)", "scale(x, '\"+x+\"')", "I(x # `\n)", ".", "x | v1",
        f"({'+'.join(MANY[:20])})**9", "*".join(MANY[:30]), ":".join(FLAGS), ":".join(FLAGS[:10]),
        pytest.param(f"bs(x, knots={list(range(900))})", id="knots"),
        pytest.param(f"C(soil, levels={list(range(9000))})", id="levels"),
        pytest.param("(" * 900 + "x" + ")" * 900, id="brackets"), pytest.param(f"I({'-' * 9000}x)", id="signs"),
        pytest.param("x + " * 10**6 + "x", id="long"),
    ],
)  # fmt: skip
def test_unbounded_formulas_are_refused(table, term):
    with pytest.raises(ValueError, match="formula"):
        check_safe(f"y ~ {term}", table)


def test_a_later_formula_needs_no_response(table):
    assert check_safe("presence ~ s(x) + (1 | id)", table, response=False) is None
    for text, response in [("presence ~ x", True), ("open(x) ~ x", False), ("phi ~ open(x)", False)]:
        with pytest.raises(ValueError, match="formula"):
            check_safe(text, table, response=response)


def test_levels_of_rows_without_a_response_do_not_count(table):
    assert check_safe("y ~ C(x)", table.assign(y=table.y.where(table.index < 20))) is None


def test_the_bound_is_never_below_formulaics_width(table, monkeypatch):
    rng, small = np.random.default_rng(1), table[["y", "x", "v1", "soil", "seen", "k"]][:200]
    factors = ["x", "soil", "seen", "k", "C(x > 5)", "bs(v1, df=4)", "poly(x, 2)", "cr(v1, df=3)", "bs(x, knots=[4])"]

    def terms(depth):
        if not depth:
            return rng.choice(factors)
        symbol = rng.choice(["+", "-", "*", ":", "/", "%in%", "**"])
        return f"({terms(depth - 1)} {symbol} {2 if symbol == '**' else terms(rng.integers(depth))})"

    for _ in range(40):
        text = f"y ~ x + {terms(2)}"
        width = formulaic.model_matrix(text, small).rhs.shape[1]
        monkeypatch.setattr(safety, "MOST_COLUMNS", width - 1)
        with pytest.raises(ValueError, match="formula"):
            check_safe(text, small)
