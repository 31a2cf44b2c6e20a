"""The ceiling on an expected response, and counting the draws that reach it."""

import numpy as np
import pandas as pd

from pymc_blocknngp.regression.results.ceiling import Tally, log_ceiling
from tests.datasets import dataset


def test_the_ceiling_is_thirty_times_the_largest_rate_at_each_rows_exposure():
    table = pd.DataFrame({"y": [0, 6, 20, 3], "area": [0.1, 2, 10, 5]})
    data = dataset("y ~ offset(log(area))", table, family="poisson", fields={}, sites=())
    np.testing.assert_allclose(np.exp(log_ceiling(data, data.rows)), 30 * 3 * table.area)


def test_a_row_rests_on_the_ceiling_by_its_share_and_its_number_of_draws():
    expected = np.array([[9.0, 9, 9, 20, 20, 20], [9, 9, 9, 30, 30, 30], [1, 9, 9, 1, 1, 1]])
    tally = Tally(3)
    for batch in np.array_split(expected, 3, axis=1):
        tally.add(batch, is_capped=batch == 9)
    assert tally.resting_rows().tolist() == [True, False, False]
