"""The rows that terms are given for labels that were not fitted, and for the plot of an effect."""

import numpy as np
import pandas as pd

from pymc_blocknngp.regression.terms.levels import Crossing
from tests.datasets import arrays, dataset

TABLE = pd.DataFrame(
    {"x": [0.5, 1.5, 2.5, 9.5, 4.5, 0.25], "k": [1, 8, 2, 4, 1, 9], "g": list("abbbab"), "y": [3.0, 1, 4, 1, 5, 9]}
)


def test_unseen_combinations_share_a_code_only_if_they_are_the_same():
    fitted = pd.DataFrame({"a": list("ppq"), "b": list("uvu")})
    crossing = Crossing(fitted, {"a": pd.Index(["p", "q"]), "b": pd.Index(["u", "v"])})
    assert list(crossing.levels) == ["p:u", "p:v", "q:u"]
    assert crossing.codes(pd.DataFrame({"a": list("qqrqsp"), "b": list("uvuvuv")})).tolist() == [2, -1, -2, -1, -3, 1]


def test_other_columns_take_their_mode_or_an_observed_median():
    values, rows = dataset("y ~ x + k + g", TABLE, fields={}, sites=()).varied("x", count=3)
    np.testing.assert_allclose(values, [0.25, 4.875, 9.5])
    np.testing.assert_allclose(arrays(rows).x, [[1, value, 2, 1] for value in values])


def test_a_few_whole_numbers_are_shown_one_by_one_at_the_median_offset():
    values, rows = dataset("y ~ k + offset(x)", TABLE, fields={}, sites=()).varied("k")
    assert list(values) == [1, 2, 4, 8, 9]
    np.testing.assert_allclose(arrays(rows).offset, 2.0)
