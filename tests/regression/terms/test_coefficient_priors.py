"""The default priors of fixed and random effects, and which coefficients a design can tell apart."""

import numpy as np
import pandas as pd
import pytest

from pymc_blocknngp.regression.priors import PredictorScale
from pymc_blocknngp.regression.terms.collinearity import collinear, is_spanned, outside_span
from pymc_blocknngp.regression.terms.grouping import Grouping
from tests.datasets import dataset

SCALE = PredictorScale(level=-5.0, sd=2.0, residual_sd=0.5)
# x has the mean 3, the sd 4 and the root mean square 5.
TABLE = pd.DataFrame({"x": np.tile([-1.0, 7.0], 6), "g": list("abc") * 4, "y": np.sin(np.arange(12))})


def dataset_of(formula):
    return dataset(formula, TABLE, fields={}, sites=())


@pytest.mark.parametrize(
    ("formula", "means", "sds"), [("y ~ x", [-5, 0], [100 * (2 + 3 * 5), 5]), ("y ~ 0 + x", [0], [10 * (2 + 5) / 4])]
)
def test_fixed_effects_can_reach_the_predictors_level(formula, means, sds):
    data = dataset_of(formula)
    arguments = data.predictors["mean"].fixed.default_priors(data.rows, SCALE)["beta"].arguments
    np.testing.assert_allclose([arguments["mu"], arguments["sigma"]], [means, sds])


def test_a_dispersions_slope_allows_a_factor_of_e_for_one_sd():
    data = dataset_of("y ~ x")
    arguments = data.predictors["mean"].fixed.dispersion_prior(data.rows, level=-2.0).arguments
    np.testing.assert_allclose([arguments["mu"], arguments["sigma"]], [[-2, 0], [3 * (1 + 3 / 4), 1 / 4]], atol=1e-12)


def test_without_an_intercept_every_levels_dispersion_is_centred_on_the_typical_one():
    data = dataset_of("y ~ 0 + g")
    assert data.predictors["mean"].fixed.dispersion_prior(data.rows, -2.0).arguments["mu"] == pytest.approx([-2] * 3)


@pytest.mark.parametrize(("formula", "mean_sd"), [("y ~ (1 | g)", 0.5), ("y ~ (0 + x | g)", 0.5 / 5)])
def test_a_random_effects_sd_is_in_units_of_its_covariate(formula, mean_sd):
    data = dataset_of(formula)
    (term,) = (term for term in data.terms() if isinstance(term, Grouping))
    (prior,) = term.default_priors(data.rows, SCALE).values()
    assert (prior.name, prior.arguments) == ("Exponential", {"scale": pytest.approx(mean_sd)})


def test_only_the_dependent_columns_are_named_whatever_their_units(rng):
    a, b, c = rng.normal(size=(3, 20))
    assert collinear(np.column_stack([1e8 * a, b, 1e-12 * c, a - b]), list("abcd")) == ["a", "b", "d"]


def test_a_column_is_spanned_up_to_a_constant(rng):
    x = rng.normal(size=20)
    assert is_spanned(x, 1e6 + 3 * x[:, None])
    assert not is_spanned(x + 1e-3 * x**2, x[:, None])


def test_rows_that_break_a_dependence_are_outside_the_span():
    fitted = np.array([[1.0, 2, 0], [2, 4, 0], [3, 6, 0]])
    assert outside_span(np.array([[-5.0, -10, 0], [1, 1, 0], [1, 2, 1]]), fitted).tolist() == [False, True, True]
