"""A field that only takes up independent noise is named."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

from tests import cases, oracle


@pytest.fixture
def plots(rng):
    return pd.DataFrame(rng.random((400, 2)), columns=["e", "n"])


def test_overdispersion_without_a_pattern_is_named_and_the_advice_mends_it(plots, rng):
    plots["y"] = rng.poisson(np.exp(2 + rng.normal(size=400)))
    with pytest.warns(UserWarning, match="lengthscale is under .* independent noise at each site"):
        cases.fit("y ~ 1", plots, family="poisson")
    priors = {"lengthscale": pm.LogNormal.dist(-2.0, 0.3)}
    mended = cases.fit("y ~ 1", plots, family="negative_binomial", priors=priors).summary()
    assert mended.loc["sd", "mean"] < 0.4 and mended.loc["alpha", "upper"] < 2


@pytest.mark.filterwarnings("error:.*independent noise")
@pytest.mark.parametrize("field_sd", [0, 1])
def test_a_true_model_is_left_alone(plots, rng, field_sd):
    field = field_sd * oracle.simulate(rng, oracle.matern(plots.to_numpy(), ls=0.05))
    fit = cases.fit("y ~ 1", plots.assign(y=rng.poisson(np.exp(1 + field))), family="poisson")
    assert fit.summary().loc["lengthscale", "upper"] > 0.03


@pytest.mark.slow
def test_leukaemia_s_frailty_is_named():
    patients = cases.real_data("leuksurv.csv")
    patients["status"] = np.where(patients.cens == 1, "none", "right")
    with pytest.warns(UserWarning, match="independent noise at each site"):
        cases.fit("censored(time, status) ~ age + wbc", patients, sites=["xcoord", "ycoord"], family="weibull")
