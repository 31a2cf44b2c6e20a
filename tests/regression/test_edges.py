"""Refusals and defaults at the edges of `fit`, each against a value that is known beforehand."""

import numpy as np
import pandas as pd
import pytest

import pymc_blocknngp as bn
from pymc_blocknngp.regression.tables.times import times
from tests import cases
from tests.datasets import dataset


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((60, 4)), columns=["e", "n", "x", "y"])
    return table.assign(count=rng.poisson(5, 60), area=1000.0)


def test_a_duration_keeps_its_fraction_of_a_day():
    days, kind = times(pd.Series(pd.to_timedelta([6, 36], "h"), name="elapsed"))
    assert list(days) == [0.25, 1.5] and kind == "number"


def test_the_intercepts_prior_is_centred_on_the_rate_for_each_unit_of_exposure(table):
    priors = dataset("count ~ offset(log(area))", table, family="poisson").default_priors()
    assert priors["beta"].arguments["mu"] == pytest.approx([np.log(table["count"].mean() / 1000)])


def test_a_local_variance_multiplies_the_nugget_and_not_the_known_noise(table):
    data = dataset("y ~ 1", table.assign(error=0.5), noise_sd="error")
    model = cases.fit("y ~ 1", table, fields={}).model
    nugget = data.outcomes()[0].family_parameters(model, data.rows, np.full(60, 4.0))["nugget"]
    np.testing.assert_allclose(cases.quickly([model["nugget"]], nugget)(0.1), 4 * 0.1 + 0.25)


@pytest.mark.parametrize("method", ["nuts", "collapsed", "full"])
def test_only_inla_takes_a_client(table, method):
    with pytest.raises(ValueError, match='client= is for method="inla"'):
        cases.fit("y ~ x", table, method=method, client=object())


def test_compare_checks_the_data_of_every_fit(table):
    fit, other = (cases.fit("y ~ x", rows, fields={}) for rows in (table, table.assign(y=table.y + 1)))
    with pytest.raises(ValueError, match="'a' and 'c' are of different data"):
        bn.compare({"a": fit, "b": fit, "c": other})


def test_rho_is_the_correlation_across_one_unit_of_time_however_long_a_step_is(table):
    visits = table.assign(time=0.01 * (np.arange(60) % 4))
    posterior = cases.fit("y ~ 1", visits, fields={"f": bn.Field(time="time", dynamics="ar1")}).idata.posterior
    np.testing.assert_allclose(posterior["f_rho"], posterior["f_step_rho"] ** 100, rtol=1e-9, atol=1e-300)
