import numpy as np
import pytest
from scipy import special

from pymc_blocknngp.process.numerics.polygamma import polygamma


@pytest.mark.parametrize("order", range(6))
@pytest.mark.parametrize("x", [np.geomspace(1e-30, 1e30, 600), np.linspace(0.01, 30, 600), np.linspace(-3.3, 9, 600)])
def test_it_is_scipys(order, x):
    found = polygamma(np.array([[order]]), x.reshape(2, -1))
    np.testing.assert_allclose(found.ravel(), special.polygamma(order, x), rtol=1e-14)
