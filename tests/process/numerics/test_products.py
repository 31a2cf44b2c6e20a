"""The small matrix product and the exponentials on vector registers, against NumPy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pymc_blocknngp.process.numerics.exponentials import exponential, softplus
from pymc_blocknngp.process.numerics.products import MOST_TERMS, multiply_small


@given(st.integers(0, 30), st.integers(0, 30), st.integers(0, MOST_TERMS), st.booleans(), st.booleans(), st.booleans())
def test_a_small_product(m, n, k, turn_a, turn_b, is_added):
    rng = np.random.default_rng(m + n + k)
    a, b, before = rng.normal(size=(m, k)), rng.normal(size=(k, n)), rng.normal(size=m * n + 8)
    result = before.copy()
    stored_a, stored_b = (a.T if turn_a else a).ravel(), (b.T if turn_b else b).ravel()
    multiply_small(turn_a, turn_b, m, n, k, -0.5, stored_a, stored_b, float(is_added), result)
    np.testing.assert_allclose(result[: m * n], is_added * before[: m * n] - 0.5 * (a @ b).ravel(), atol=1e-12)
    np.testing.assert_array_equal(result[m * n :], before[m * n :])


def test_the_exponential_keeps_its_digits_up_to_overflow():
    x = np.concatenate([np.linspace(-800, 800, 50_001), np.linspace(-40, 40, 50_000), [np.inf, -np.inf, np.nan, 0]])
    columns = x.reshape(5, -1).T
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(exponential(columns), np.exp(columns), rtol=1e-12)


def test_softplus_keeps_its_digits_in_both_tails():
    x = np.concatenate([np.linspace(-800, 800, 5001), np.linspace(-40, 40, 5000), [np.inf, -np.inf, np.nan, 0]])
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(softplus(x), np.logaddexp(0, x), rtol=1e-12)
