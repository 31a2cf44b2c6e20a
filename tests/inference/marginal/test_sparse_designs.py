"""Designs that the hyperparameters move, and sharing out the columns of a solve."""

import numpy as np
import pytest
import scipy.sparse as sp

from pymc_blocknngp.inference.marginal.column_batches import by_columns
from pymc_blocknngp.inference.marginal.design import Affine, Design
from tests import oracle


def test_a_designs_gradient_adds_outer_products_and_entries(rng):
    pattern = sp.csr_matrix(np.triu(np.ones((3, 4))))
    design = Design(pattern, sp.csr_matrix(rng.normal(size=(pattern.nnz, 3))))
    pairs = [(rng.normal(size=3), rng.normal(size=4)) for _ in range(2)]
    by_entry = rng.normal(size=pattern.nnz)

    def value(multipliers):
        matrix = design.matrix(Affine(multipliers, 0.0))
        return by_entry @ matrix.data + sum(left @ (matrix @ right) for left, right in pairs)

    gradient = design.gradient(np.zeros(3), *pairs, entry_gradient=by_entry)
    np.testing.assert_allclose(gradient.multipliers, oracle.gradient(value, [1, 0.3, -2]), rtol=1e-7)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("count", [21, 37])
def test_batches_of_columns_come_back_in_order(count, threads, rng, monkeypatch):
    monkeypatch.setattr("pymc_blocknngp.inference.marginal.column_batches.threads_for_task", lambda: threads)
    columns = rng.normal(size=(5000, count))
    np.testing.assert_array_equal(by_columns(lambda batch: batch.cumsum(axis=0), columns), columns.cumsum(axis=0))
