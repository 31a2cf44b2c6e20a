"""What a field's parameters mean: its covariance, its default priors, and the quantities that are derived from them."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import linalg, stats
from scipy.spatial.distance import cdist

from pymc_blocknngp import Field
from pymc_blocknngp.adapters.bridge.interpreter import interpreted
from pymc_blocknngp.process.graph.sites import lonlat_to_xyz
from pymc_blocknngp.regression.priors import PredictorScale, Prior
from pymc_blocknngp.regression.terms.field_covariance import covariance_of, metric_of
from pymc_blocknngp.regression.terms.field_term import FieldTerm, extent
from pymc_blocknngp.regression.terms.persistence import add_rho, decay_rate
from pymc_blocknngp.regression.terms.rows import Rows
from tests import oracle

SPACE = np.random.default_rng(0).random((8, 2))
TIMES = np.array([0.0, 0, 0.5, 0.5, 2, 2, 3, 3])
PARAMETERS = {
    "variance": 1.7, "lengthscale": 0.6, "time_lengthscale": 2.5, "decay_rate": 0.4, "short_ratio": 0.3,
    "short_strength": 1.4,
}  # fmt: skip
DISTANCES = cdist(SPACE, SPACE) / 0.6
LAGS = np.abs(TIMES[:, None] - TIMES)
SCALED = np.column_stack([SPACE / 0.6, TIMES / 2.5])


def evaluated(expression):
    return interpreted([], [expression])()[0]


def spherical(distances):
    return np.where(distances < 1, 1 - 1.5 * distances + 0.5 * distances**3, 0)


def default_priors(field, sites=SPACE, **columns):
    rows = Rows(sites, columns, trials=1.0, noise_variance=0.0, offsets={}, designs={})
    return FieldTerm("", field, lonlat=False).default_priors(rows, PredictorScale(level=5, sd=7, residual_sd=3))


CORRELATIONS = {
    "continuous": (Field("matern52", time="t"), oracle.matern(SCALED, nu=2.5)),
    "ar1": (Field("matern32", time="t", dynamics="ar1"), oracle.matern(SPACE, nu=1.5, ls=0.6) * np.exp(-0.4 * LAGS)),
    "iid": (Field(time="t", dynamics="iid"), np.exp(-DISTANCES) * (LAGS == 0)),
    "spherical": (Field("spherical", time="t"), spherical(DISTANCES) * spherical(LAGS / 2.5)),
    "flexible": (Field("flexible", time="t"), oracle.matern(SCALED) + 0.42 * oracle.matern(SCALED, nu=1.5, ls=0.3)),
}


@pytest.mark.parametrize("kind", CORRELATIONS)
def test_covariances_in_space_and_time(kind):
    field, correlation = CORRELATIONS[kind]
    sites = np.column_stack([SPACE, TIMES])
    parameters = {name: pt.constant(value, dtype="float64") for name, value in PARAMETERS.items()}
    covariance = covariance_of(field, parameters, sites, lonlat=False)
    np.testing.assert_allclose(evaluated(covariance(sites)), 1.7 * correlation, atol=1e-5)


def test_the_metric_is_a_matrix_exponential_that_leaves_time_alone():
    metric = metric_of(np.array([0.8, -0.5]), SCALED, Field(time="t", anisotropic=True), lonlat=False)
    exponent = np.array([[0.8, -0.5, 0], [-0.5, -0.8, 0], [0, 0, 0]])
    np.testing.assert_allclose(evaluated(metric), linalg.expm(-exponent / 2), atol=1e-9)


def test_on_the_globe_an_angle_runs_from_east_toward_north():
    sites = lonlat_to_xyz([40, 40.01, 39.99], [60, 60.005, 59.995])  # at 60° these lie along a line to the north-east
    metric = evaluated(metric_of(np.array([0.0, 1.0]), sites, Field(anisotropic=True), lonlat=True))
    step = sites[1] - sites[2]
    np.testing.assert_allclose(metric @ step, np.exp(-0.5) * step, atol=1e-3)


def test_sites_all_over_the_globe_are_stretched_along_its_axis():
    sites = lonlat_to_xyz([0, 90, 180, 270], [30, -30, 30, -30])
    metric = evaluated(metric_of(np.array([0.6]), sites, Field(anisotropic=True), lonlat=True))
    np.testing.assert_allclose(metric, np.diag(np.exp([-0.3, -0.3, 0.3])), atol=1e-9)


@pytest.mark.parametrize("step", [1e-4, 1.0, 30.0, 8.64e13])
def test_the_correlation_decays_over_a_step_as_it_was_sampled(step):
    prior = Prior("Beta", {"alpha": step, "beta": 1.0})
    with pm.Model() as model:
        add_rho("f_rho", prior)
    (sampled,) = model.free_RVs
    value = 0.6 if sampled.name == "f_step_rho" else 0.6 ** (1 / step)
    (rate,) = interpreted([sampled], [decay_rate(model, "f_rho", prior)])(np.array(value))
    assert np.exp(-rate * step) == pytest.approx(0.6)


def test_the_prior_of_rho_has_its_jacobian():
    with pm.Model() as model:
        add_rho("rho", Prior("Beta", {"alpha": 2.0, "beta": 3.0}))
    (logp,) = interpreted(model.value_vars, [model.logp()])(np.array(0.4))
    (slope,) = oracle.gradient(lambda value: stats.beta.cdf(np.exp(-np.exp(value[0])), 2, 3), [0.4])
    assert np.exp(logp) == pytest.approx(-slope, rel=1e-6)


def test_the_extent_is_the_diagonal_of_a_rotated_box():
    box = (np.indices((30, 40)).reshape(2, -1).T + 0.5) / 10
    assert extent(box @ [[0.6, 0.8], [-0.8, 0.6]]) == pytest.approx(5, rel=1e-3)


@pytest.mark.parametrize(("name", "coordinates"), [("lengthscale", SPACE), ("time_lengthscale", TIMES)])
def test_a_lengthscale_is_under_a_hundredth_of_the_extent_one_time_in_twenty(name, coordinates):
    prior = default_priors(Field(time="t"), t=TIMES)[name]
    assert prior.name == "InverseGamma"
    law = stats.invgamma(prior.arguments["alpha"], scale=prior.arguments["beta"])
    assert law.cdf(extent(coordinates) / 100) == pytest.approx(0.05, abs=0.001)


def test_a_varying_coefficients_sd_is_in_units_of_its_covariate():
    prior = default_priors(Field(by="x"), x=np.tile([1.0, -7.0], 4))["variance"]  # the root mean square is 5
    law = stats.weibull_min(prior.arguments["alpha"], scale=prior.arguments["beta"])
    sds = np.array([0.1, 0.6, 2])
    np.testing.assert_allclose(law.sf(sds**2), stats.expon.sf(sds, scale=3 / 5))


@pytest.mark.parametrize(("times", "step"), [([0, 0, 0, 2, 4, 6, 15, 15], 2), (range(101), 5), ([3, 3], 1)])
def test_the_prior_of_rho_is_uniform_across_a_typical_step(times, step):
    priors = default_priors(Field(time="t", dynamics="ar1"), t=np.array(times, float))
    assert priors["rho"] == Prior("Beta", {"alpha": step, "beta": 1})


@pytest.mark.parametrize(
    ("cov", "expected"),
    [
        ("spherical", {"f_sd": 3, "f_range": 5}),
        ("flexible", {"f_sd": 3, "f_range": 10, "f_short_sd": 1.5, "f_short_range": 1}),
    ],
)
def test_sds_and_ranges(cov, expected):
    draws = pd.Series({"f_variance": 9, "f_lengthscale": 5, "f_short_ratio": 0.1, "f_short_strength": 2.5})
    assert FieldTerm("f", Field(cov), lonlat=False).derived_quantities(draws) == pytest.approx(expected)


@pytest.mark.parametrize("angles", [[20, 30, 45], [110, 120, 135], [170, 178, 184], [-4, 2, 10]])
def test_angles_do_not_jump_at_the_ends_of_their_range(angles):
    ratios = np.array([2.0, 3.0, 2.5])
    anisotropy = np.log(ratios) * np.exp(2j * np.radians(angles))
    draws = {"variance": 1, "lengthscale": 1, "anisotropy[cos]": anisotropy.real, "anisotropy[sin]": anisotropy.imag}
    quantities = FieldTerm("", Field(anisotropic=True), lonlat=False).derived_quantities(draws)
    np.testing.assert_allclose([quantities["ratio"], quantities["angle"]], [ratios, angles])
