"""The interpreter's less common rules, for one draw and for a batch, against NumPy and SciPy."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_blocknngp.adapters.bridge.compat import IfElse
from pymc_blocknngp.adapters.bridge.interpreter import interpreted

MATRIX = np.arange(6.0).reshape(2, 3)
# For each rule: an expression of a vector, and the same in NumPy.
RULES = {
    "a check of some draws": (
        lambda x: pm.logp(pm.Normal.dist(0, x[0]), x),
        lambda x: stats.norm.logpdf(x, 0, x[0]) if x[0] > 0 else np.full(3, -np.inf),
    ),
    "all": (lambda x: pt.all(x[:, None] * x > 0), lambda x: np.all(np.outer(x, x) > 0)),
    "a matrix times a column": (lambda x: pt.dot(MATRIX, x[:, None]), lambda x: MATRIX @ x[:, None]),
    "two branches": (
        lambda x: pt.sub(*IfElse(n_outs=2)(x[0] > 0, x, 3 * x, x**2, -x)),
        lambda x: -2 * x if x[0] > 0 else x**2 + x,
    ),
    "a length that varies": (lambda x: pt.arange((x > 0).sum()).sum(), lambda x: np.arange((x > 0).sum()).sum()),
    "two outputs": (
        lambda x: pt.linalg.eigh(pt.diag(x) + 1)[0],
        lambda x: np.linalg.eigvalsh(np.diag(x) + 1),
    ),
    "trigamma": (lambda x: pt.tri_gamma(x**2), lambda x: special.polygamma(1, x**2)),
}


@pytest.mark.parametrize("rule", RULES)
def test_a_rule_alone_and_in_a_batch(rule):
    symbolic, plain = RULES[rule]
    vector = pt.dvector()
    function = interpreted([vector], [symbolic(vector)])
    draws = np.array([[0.5, 2, 1], [-1, 0.3, 2], [1.5, -2, -0.7], [-3, -1, -2]])
    expected = [plain(draw) for draw in draws]
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose([function(draw)[0] for draw in draws], expected, rtol=1e-7, atol=1e-12)
        np.testing.assert_allclose(function.for_draws([draws], np.arange(4))[0], expected, rtol=1e-7, atol=1e-12)


def test_log1mexp_keeps_its_digits_in_both_tails():
    vector = pt.dvector()
    with np.errstate(divide="ignore"):
        (values,) = interpreted([vector], [pt.log1mexp(vector)])(np.array([-1e-20, -50.0]))
    np.testing.assert_allclose(values, [np.log(1e-20), -np.exp(-50)], rtol=1e-14)
