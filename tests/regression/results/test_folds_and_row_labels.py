"""Cutting rows into folds, and the labels of rows as a file holds them."""

import json

import numpy as np
import pandas as pd
import pytest

from pymc_blocknngp.regression.results.folds import dealt_folds, given_folds
from pymc_blocknngp.regression.results.index import decode_index, encode_index
from tests.datasets import dataset


def test_blocks_are_squares_from_the_lowest_corner_and_folds_are_balanced(rng):
    cells = np.indices((6, 4)).reshape(2, -1).T
    table = pd.DataFrame(cells + np.array([101.0, -7.0]), columns=["e", "n"]).assign(y=rng.normal(size=24))
    folds = dealt_folds(dataset("y ~ 1", table).rows.sites, 3, block_size=2, rng=rng)
    assert pd.Series(folds).groupby([*(cells // 2).T]).nunique().eq(1).all()
    assert np.bincount(folds).tolist() == [8, 8, 8]


@pytest.mark.parametrize("form", ["column", "all rows", "fitted rows", "shuffled"])
def test_given_folds_skip_the_rows_without_a_response(survey, form):
    table = survey.assign(y=survey.y.where(survey.index % 5 > 0))
    expected = table.soil[table.y.notna()]
    folds = {"column": "soil", "all rows": list(table.soil), "fitted rows": list(expected), "shuffled": expected[::-1]}
    assert list(given_folds(folds[form], dataset("y ~ 1", table), table.index, table)) == list(expected)


INDEXES = {
    "zoned": pd.DatetimeIndex(["2021-03-27", "2021-03-29"], tz="Europe/Paris", name="day"),
    "durations": pd.to_timedelta([1.5, 30, None], "h"),
    "periods": pd.period_range("2020-11", periods=3, freq="M"),
    "nullable": pd.Index([3, None, 3], dtype="Int64"),
    "booleans": pd.Index([True, False, True]),
    "levels": pd.MultiIndex.from_arrays([["b", "a", "b"], [0.5, 2, 1]], names=["plot", 7]),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_an_index_comes_back_with_its_type(kind):
    entries, arrays = encode_index(INDEXES[kind])
    pd.testing.assert_index_equal(decode_index(json.loads(json.dumps(entries)), arrays), INDEXES[kind])
