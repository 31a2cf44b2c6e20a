"""The Tweedie normaliser's gradients, against differences of a Poisson sum of Gamma densities."""

import numpy as np
import pytensor.tensor as pt
import pytest

from pymc_blocknngp.adapters.bridge.interpreter import interpreted
from pymc_blocknngp.process.ops.tweedie_ops import normaliser
from tests import oracle
from tests.regression.families.definitions import CompoundPoisson


def log_normaliser(point):
    """Return the log density at a mean of one, less its exponential-family part."""
    y, phi, power = point
    return CompoundPoisson(1.0, phi, power).logpdf(y) - (y / (1 - power) - 1 / (2 - power)) / phi


@pytest.mark.parametrize("point", [(2.0, 1.5, 1.4), (0.3, 0.7, 1.8)])
def test_the_gradient_in_the_value_the_dispersion_and_the_power(point):
    inputs = pt.dscalars("y", "phi", "power")
    gradient = interpreted(inputs, pt.grad(normaliser(*inputs), inputs))(*np.array(point))
    np.testing.assert_allclose(gradient, oracle.gradient(log_normaliser, point), rtol=1e-6)
