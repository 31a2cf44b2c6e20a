"""The default priors of the families' parameters, as the distributions that they imply on a natural scale."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_blocknngp.adapters.bridge.interpreter import interpreted
from pymc_blocknngp.regression.families.catalogue import FAMILIES
from tests import oracle


@pytest.mark.parametrize(
    ("family", "name", "power", "law"),
    [
        ("gaussian", "nugget", 0.5, stats.expon(scale=3)),
        ("student_t", "sigma", 1, stats.expon(scale=3)),
        ("lognormal", "sigma", 1, stats.expon()),
        ("gamma", "shape", -0.5, stats.halfnorm()),
        ("negative_binomial", "alpha", -0.5, stats.halfnorm()),
        ("tweedie", "phi", 0.5, stats.expon(scale=2)),
        ("zero_inflated_poisson", "psi", 1, stats.uniform()),
    ],
)
def test_a_power_of_the_parameter_has_a_simple_law(family, name, power, law):
    with pm.Model():
        variable = FAMILIES[family].priors(np.arange(5.0), residual_sd=3.0)[name].add(name)
    for value in (0.2, 0.9):
        (logp,) = interpreted([], [pm.logp(variable, np.float64(value))])()
        (slope,) = oracle.gradient(lambda point: law.cdf(point[0] ** power), [value])
        assert np.exp(logp) == pytest.approx(abs(slope), rel=1e-5)
