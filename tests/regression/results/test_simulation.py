"""`Fit.simulate`: its moments against the model's definition, and refits against the parameters that were given."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_blocknngp as bn
from tests import cases, oracle

N = 120
GIVEN = {"beta[Intercept]": 3.0, "beta[x]": -1.0, "space_sd": 2.0, "space_range": 0.6, "nugget": 0.25}


def table_of(n=N):
    rng = np.random.default_rng(2)
    table = pd.DataFrame({"e": rng.random(n), "n": rng.random(n), "x": rng.normal(size=n), "g": np.arange(n) % 12})
    table["year"] = np.arange(n) % 3
    table["y"] = 1 + table.x + np.sin(5 * table.e) + 0.3 * rng.normal(size=n)
    return table.assign(count=rng.poisson(np.exp(0.5 * table.y))).set_axis(np.arange(n) + 100)


@pytest.fixture(scope="module")
def result():
    table = table_of()
    table.loc[100, "y"] = np.nan
    with pytest.warns(UserWarning, match="missing response"):
        return cases.fit("y ~ x + (1 | g)", table, fields={"space": bn.Field()})


def assert_covariance(simulated, expected):
    """Each entry within five standard errors."""
    errors = np.sqrt((np.outer(np.diag(expected), np.diag(expected)) + expected**2) / len(simulated))
    assert np.abs((np.cov(simulated.T) - expected) / errors).max() < 5


def test_by_default_the_fitted_rows_are_simulated_from_the_posterior(result):
    one = result.simulate(random_seed=0)
    assert one.dims == ("draw", "row") and one.shape == (1, N - 1) and list(one.row[:2]) == [101, 102]
    xr.testing.assert_identical(one, result.simulate(random_seed=0))
    simulated = result.simulate(count=2000, random_seed=1)
    predicted = cases.predict(result, table_of()[1:])
    assert np.abs((simulated.mean("draw") - predicted["mean"]) / predicted.sd).max() < 0.1
    np.testing.assert_allclose(simulated.std("draw"), predicted.sd, rtol=0.07)


def test_new_fields_have_the_given_mean_and_covariance(result):
    new = table_of()[:30]
    simulated = result.simulate(new, 4000, fields="new", parameters=GIVEN | {"g_sd": 0.0}, random_seed=0).to_numpy()
    assert np.abs(simulated.mean(axis=0) - (3 - new.x)).max() < 0.13
    covariance = 4 * oracle.matern(new[["e", "n"]].to_numpy(), ls=0.3) + 0.25 * np.eye(30)
    assert_covariance(simulated, covariance)

    without_field = GIVEN | {"space_sd": 0.0, "g_sd": 1.5}
    simulated = result.simulate(new, 400, fields="new", parameters=without_field, random_seed=0).to_numpy()
    assert_covariance(simulated, 2.25 * np.equal.outer(*[new.g.to_numpy()] * 2) + 0.25 * np.eye(30))


@pytest.mark.parametrize("is_stored", [True, False])
def test_a_fitted_field_does_not_make_up_for_a_coefficient_that_is_changed(is_stored, monkeypatch):
    if not is_stored:
        monkeypatch.setattr("pymc_blocknngp.regression.modelling.sampling.STORED_FIELD", 0)
    table = table_of(80)
    fit = cases.fit("count ~ x", table, family="poisson", draws=25)
    assert ("w" in fit.idata.posterior) == is_stored
    simulated = fit.simulate(count=200, parameters={"beta[Intercept]": 8.0}, random_seed=0)  # far above the ceiling
    log_rates = np.log(simulated).mean("draw") - 8 + fit.summary().loc["beta[Intercept]", "mean"]
    predicted = cases.predict(fit, table, scale="link")
    assert np.abs((log_rates - predicted["mean"]) / predicted.sd).max() < 0.6


@pytest.mark.slow
def test_the_published_parameters_of_every_kind_of_field_can_be_given():
    table = table_of(90).assign(year=lambda t: t.year * 1e7)
    fields = {"a": bn.Field(anisotropic=True, by="x"), "b": bn.Field(time="year", dynamics="ar1")}
    fit = cases.fit("y ~ 1", table, fields=fields, draws=10)
    given = {"beta[Intercept]": 0.0, "nugget": 0.0, "a_sd": 1.0, "a_range": 0.8, "a_ratio": 4.0, "a_angle": 30.0}
    given |= {"b_variance": 2.0, "b_lengthscale": 0.5, "b_rho": 0.6**1e-7}
    new = table[:25]
    sites = new[["e", "n"]].to_numpy()
    cos, sin = np.cos(np.pi / 6), np.sin(np.pi / 6)
    stretched = sites @ np.array([[cos, -sin], [sin, cos]]) * [0.5, 2]
    covariance = np.outer(new.x, new.x) * oracle.matern(stretched, ls=0.4)
    covariance += 2 * oracle.matern(sites, ls=0.5) * 0.6 ** np.abs(np.subtract.outer(*[new.year.to_numpy() / 1e7] * 2))
    assert_covariance(fit.simulate(new, 6000, fields="new", parameters=given, random_seed=0).to_numpy(), covariance)


def test_a_dispersion_with_units_is_given_in_them():
    table = table_of().assign(y=lambda t: 100.0 * t["count"])
    fit = cases.fit("y ~ 1", table, family="tweedie", fields={}, draws=10)
    given = {"beta[Intercept]": np.log(50), "phi": 3.0, "power": 1.3}
    simulated = fit.simulate(count=300, parameters=given, random_seed=0)
    np.testing.assert_allclose([simulated.mean(), simulated.var()], [50, 3 * 50**1.3], rtol=0.03)
    with pytest.raises(ValueError, match=r"'power' 2\.5, which is outside its range"):
        fit.simulate(parameters={"power": 2.5})


def test_a_raster_and_a_saved_fit(result, tmp_path):
    raster = xr.Dataset({"x": (("n", "e"), [[0.0, 1], [np.nan, 2]]), "g": 3}, {"n": [0.2, 0.4], "e": [0.1, 0.3]})
    options = {"fields": "new", "parameters": GIVEN, "random_seed": 0}
    maps = result.simulate(raster, 3, **options)
    assert maps.dims == ("draw", "n", "e") and int(maps.isnull().sum()) == 3
    result.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(bn.load(tmp_path / "fit.nc").simulate(raster, 3, **options), maps)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fields": "prior"}, '"fitted" or "new"'),
        ({"count": 0}, "count"),
        ({"parameters": [1.0]}, "must be a dict"),
        ({"parameters": {"sd": 1.0}}, r"\['sd'\].*'space_sd'"),
        ({"parameters": {"nugget": np.nan}}, "finite number"),
        ({"parameters": {"nugget": -1}}, "'nugget' -1, which is outside"),
        ({"parameters": {"space_sd": 2.0}}, 'already fitted; give fields="new"'),
        ({"parameters": {"space_sd": -2.0}, "fields": "new"}, "sd negative"),
        ({"parameters": {"space_range": 0}, "fields": "new"}, "'space_lengthscale' 0, which is outside"),
        ({"parameters": {"space_sd": 2.0, "space_variance": 1.0}, "fields": "new"}, "'space_variance'.* twice"),
    ],
)
def test_bad_requests_name_their_cause(result, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        result.simulate(**options)


@pytest.mark.slow
def test_refitting_recovers_the_parameters_that_were_given():
    fields = {"space": bn.Field(), "yearly": bn.Field(time="year", dynamics="iid")}
    options = {"family": "negative_binomial", "fields": fields}
    formula = "count ~ x + (1 | g)"
    given = {"beta[Intercept]": 2.0, "beta[x]": -0.5, "alpha": 6.0, "g_sd": 0.4}
    given |= {"space_sd": 1.0, "space_range": 0.2, "yearly_sd": 0.6, "yearly_range": 0.4}
    design = table_of(1200).assign(g=np.arange(1200) % 40)
    small = cases.fit(formula, design[:N], draws=10, **options)
    simulated = small.simulate(design, fields="new", parameters=given, random_seed=0)
    found = cases.fit(formula, design.assign(count=simulated[0].to_numpy()), **options).summary(0.99).loc[list(given)]
    assert ((found.lower < pd.Series(given)) & (pd.Series(given) < found.upper)).all(), found
    assert (found.sd < 0.6 * pd.Series(given).abs()).all(), found
