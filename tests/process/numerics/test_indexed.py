"""The products that read and write indexed rows in place, against NumPy."""

import numpy as np
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from pymc_blocknngp.process.numerics.indexed import gather_product, scatter_product
from pymc_blocknngp.process.numerics.triplets import Triplets

SHAPES = {"size": st.integers(1, 50), "own": st.integers(1, 40), "width": st.integers(0, 20)}
SHAPES["after"] = st.sampled_from([0, 20])  # entries that follow the factor


def block(size, own, width, after):
    """A factor between others whose entries must not count, its members, and a tall matrix."""
    rng = np.random.default_rng([size, own, width])
    factor, members = rng.normal(size=(size, own)), rng.permutation(60)[: size + 2]
    factors = np.concatenate([np.full(5, np.nan), factor.ravel(), np.full(after, np.nan)])
    return factor, members[2:], rng.normal(size=(60, width)), (factors, members, (5, 2, size, own))


@given(**SHAPES)
def test_a_product_with_gathered_rows(size, own, width, after):
    factor, rows, values, place = block(size, own, width, after)
    out = np.full(own * width + 8, 7.0)
    gather_product(*place, values.ravel(), width, out)
    np.testing.assert_allclose(out[:-8], (factor.T @ values[rows]).ravel(), atol=1e-12)
    assert (out[-8:] == 7).all()


@given(**SHAPES)
def test_a_product_that_is_added_to_scattered_rows(size, own, width, after):
    factor, rows, values, place = block(size, own, width, after)
    small = np.random.default_rng(0).normal(size=(own, width))
    expected = values.copy()
    expected[rows] += factor @ small
    scatter_product(*place, small.ravel(), width, values.ravel())
    np.testing.assert_allclose(values, expected, atol=1e-12)


@given(st.integers(1, 30), st.integers(1, 30), st.integers(1, 20), st.sampled_from([-1.0, 1.0]))
def test_a_sparse_product_is_added_in_place(height, depth, width, sign):
    rng = np.random.default_rng([height, depth, width])
    matrix = rng.normal(size=(height, depth)) * (rng.random((height, depth)) < 0.2)
    values, out = rng.normal(size=(depth, width)), rng.normal(size=(height, width))
    expected = out + sign * matrix @ values
    Triplets.of(sp.csr_matrix(matrix.T)).transposed().add_product(sign, values, out)
    np.testing.assert_allclose(out, expected, atol=1e-12)
