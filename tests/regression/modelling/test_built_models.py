"""The models and graphs that are built for a regression, without fitting them."""

import numpy as np
import pytest
from scipy import stats

import pymc_blocknngp as bn
from pymc_blocknngp.adapters.bridge.interpreter import interpreted
from pymc_blocknngp.process.covariance.local import LocalVariance
from pymc_blocknngp.process.distribution.fields import find_field
from pymc_blocknngp.process.graph.blockgraph import scale_of
from pymc_blocknngp.regression.modelling.choices import is_latent, with_graphs
from pymc_blocknngp.regression.modelling.guess import first_guess
from pymc_blocknngp.regression.modelling.model import build_model
from pymc_blocknngp.regression.terms.specification import Specification
from tests.datasets import dataset


def specification_of(data, latent=False, scales=None):
    return with_graphs(data, Specification(data.default_priors(), "inla", latent, graphs={}), scales or {})


@pytest.mark.parametrize("is_local", [False, True])
def test_known_noise_keeps_its_variance_under_a_local_variance(survey, is_local):
    known_sds = np.linspace(0.1, 0.5, len(survey))
    data = dataset("y ~ 1", survey.assign(error=known_sds), fields={"": bn.Field("flexible")}, noise_sd="error")
    specification = specification_of(data)
    multiplier = 1.0
    if is_local:
        local = LocalVariance(specification.graphs["w"], np.exp(3 * survey.e.to_numpy()), shrinkage=np.ones(3))
        specification = specification._replace(local=local)
        multiplier = local.fitted
    model = build_model(data, specification)
    (nugget,) = interpreted([model["nugget"]], [find_field(model, None).nugget])(np.array(0.2))
    np.testing.assert_allclose(multiplier * nugget, multiplier * 0.2 + known_sds**2)


def test_a_tweedies_relative_dispersion_is_its_squared_variation_at_the_mean(survey):
    table = survey.assign(y=np.exp(survey.x))
    data = dataset("y ~ 1", table, family="tweedie", fields={})
    model = build_model(data, specification_of(data, latent=True))
    (phi,) = interpreted([model["relative_phi"], model["power"]], [model["phi"]])(np.array(0.8), np.array(1.3))
    assert phi * table.y.mean() ** 1.3 / table.y.mean() ** 2 == pytest.approx(0.8)


@pytest.mark.parametrize(("level_count", "expected"), [(100, False), (101, True)])
def test_many_levels_take_the_latent_form(survey, level_count, expected):
    data = dataset("y ~ (1 | g)", survey.assign(g=np.arange(len(survey)) % level_count))
    assert is_latent(data, "inla") == expected


def test_independent_copies_keep_the_shape_of_their_axes_and_have_no_parents_in_other_times(survey):
    years = np.arange(len(survey)) % 2
    data = dataset("y ~ 1", survey.assign(year=years), fields={"f": bn.Field(time="year", dynamics="iid")})
    axes = np.array([[0.4, 0.4, 0], [-0.05, 0.05, 0], [0, 0, 1]])
    graph = specification_of(data, scales={"f": axes}).graphs["f"]
    for block, parents in zip(graph.blocks, graph.parents, strict=True):
        assert len({*years[block], *years[parents]}) == 1
    plane = scale_of(graph)[:2, :2]
    np.testing.assert_allclose(plane / plane[0, 0], axes[:2, :2] / 0.4)


def test_several_fields_start_at_their_priors_medians(survey):
    data = dataset("y ~ 1", survey, fields={"a": bn.Field(), "b": bn.Field(by="x")})
    specification = specification_of(data, latent=True)
    start, *_ = first_guess(data, specification, data.outcomes())
    assert len(start) == 4
    for name, law in (("b_variance", stats.weibull_min), ("a_lengthscale", stats.invgamma)):
        arguments = specification.priors[name].arguments
        median = np.exp(start[f"{name}_log__"])
        assert law.cdf(median, arguments["alpha"], scale=arguments["beta"]) == pytest.approx(0.5)
