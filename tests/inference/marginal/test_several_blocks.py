"""The iterative back end for fields on different graphs and for many levels, against the exact one."""

import functools

import numpy as np
import pandas as pd
import pytest

import pymc_blocknngp as bn
from tests import cases, oracle

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
YEARS, HAULS = 5, 120


def survey(is_revisited):
    """Counts from a lasting field, a yearly one and 60 vessels."""
    rng = np.random.default_rng(8)
    sites = rng.random((HAULS if is_revisited else YEARS * HAULS, 2))
    station, year = np.arange(YEARS * HAULS) % len(sites), np.arange(YEARS * HAULS) // HAULS
    lasting = 0.7 * oracle.simulate(rng, oracle.matern(sites, ls=0.3))
    yearly = np.array([0.5 * oracle.simulate(rng, oracle.matern(sites, ls=0.15)) for _ in range(YEARS)])
    table = pd.DataFrame(sites[station], columns=["e", "n"])
    table = table.assign(year=year, x=rng.normal(size=len(year)), vessel=rng.integers(60, size=len(year)))
    eta = 1 + 0.3 * table.x + lasting[station] + yearly[year, station] + 0.3 * rng.normal(size=60)[table.vessel]
    return table.assign(y=rng.poisson(np.exp(eta)))


def assert_same_means_and_coefficients(ours, exact):
    assert ours.idata.posterior.attrs["backend"] == "iterative"
    found, expected = ours.summary(), exact.summary()
    assert (np.abs(found["mean"] - expected["mean"]) < 0.2 * expected.sd).all()
    betas = found.index.str.startswith("beta")
    np.testing.assert_allclose((found.upper - found.lower)[betas], (expected.upper - expected.lower)[betas], rtol=0.15)


def assert_same_spread_of_hyperparameters(ours, exact):
    """The widths of all intervals, and the sds on the log scale, which do not follow a positive parameter's mean."""
    found, expected = ours.summary(), exact.summary()
    np.testing.assert_allclose(found.upper - found.lower, expected.upper - expected.lower, rtol=0.15)
    for name, draws in exact.idata.posterior.data_vars.items():
        if draws.ndim == 2:
            assert float(np.log(ours.idata.posterior[name]).std()) == pytest.approx(float(np.log(draws).std()), rel=0.1)


def assert_same_posterior(ours, exact):
    assert_same_means_and_coefficients(ours, exact)
    assert_same_spread_of_hyperparameters(ours, exact)


@functools.cache
def both_fits(is_revisited, dynamics, formula, approximation):
    fields = {"space": bn.Field(), "yearly": bn.Field(time="year", dynamics=dynamics)}
    options = {"family": "poisson", "fields": fields, "approximation": approximation, "draws": 4000}
    return [cases.fit(formula, survey(is_revisited), backend=name, **options) for name in ("iterative", "builtin")]


def surveys(*marks_of_ar1):
    return pytest.mark.parametrize(
        ("is_revisited", "dynamics", "formula", "approximation"),
        [
            (False, "iid", "y ~ x", "ep"),
            pytest.param(True, "ar1", "y ~ s(x)", "laplace", marks=marks_of_ar1),
            pytest.param(False, "ar1", "y ~ x", "laplace", marks=marks_of_ar1),
            (True, "iid", "y ~ x + (1 | vessel)", "ep"),
        ],
    )


@pytest.mark.slow
@surveys(pytest.mark.xfail(reason="far tails of weakly identified parameters come out short: see docs/choosing.md"))
def test_the_spread_of_two_fields_parameters(is_revisited, dynamics, formula, approximation):
    assert_same_spread_of_hyperparameters(*both_fits(is_revisited, dynamics, formula, approximation))


@pytest.mark.slow
@surveys()
def test_a_lasting_field_beside_a_yearly_one(is_revisited, dynamics, formula, approximation):
    table = survey(is_revisited)
    ours, exact = both_fits(is_revisited, dynamics, formula, approximation)
    assert_same_means_and_coefficients(ours, exact)

    cells = table[::3].assign(e=table.e[::3] + 0.01)
    found, expected = (cases.predict(fit, cells, scale="link") for fit in (ours, exact))
    assert np.abs((found["mean"] - expected["mean"]) / expected.sd).max() < 0.2
    assert np.mean(found.sd / expected.sd) == pytest.approx(1, abs=0.03)
    found, expected = (fit.aggregate(cells, by="year", random_seed=0, progressbar=False) for fit in (ours, exact))
    assert np.abs((found["mean"] - expected["mean"]) / expected.sd).max() < 0.2
    np.testing.assert_allclose(found.sd, expected.sd, rtol=0.1)
    assert ours.lpml(progressbar=False).value == pytest.approx(exact.lpml(progressbar=False).value, rel=0.005)


@pytest.mark.slow
def test_one_field_beside_many_levels():
    table = survey(False)
    options = {"family": "poisson", "approximation": "laplace", "draws": 1000}
    fits = (cases.fit("y ~ x + (1 | vessel)", table, backend=name, **options) for name in ("iterative", "builtin"))
    assert_same_posterior(*fits)


@pytest.mark.slow
def test_dense_presences_under_a_smooth_covariance():
    rng = np.random.default_rng(2)
    table = pd.DataFrame(rng.random((2500, 2)), columns=["e", "n"])
    field = 1.5 * oracle.simulate(rng, oracle.matern(table.to_numpy(), nu=1.5, ls=0.3))
    table["y"] = rng.logistic(size=len(table)) < field
    graph = bn.multiscale_graph(table[["e", "n"]], block_size=16, n_neighbors=32)
    options = {"family": "bernoulli", "cov": "matern32", "graph": graph, "approximation": "laplace", "draws": 1000}
    assert_same_posterior(*(cases.fit("y ~ 1", table, backend=name, **options) for name in ("iterative", "builtin")))
