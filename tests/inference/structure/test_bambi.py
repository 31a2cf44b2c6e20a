"""Bambi's models, as it builds them, under the fast engine."""

import numpy as np
import pymc as pm
import pytest

import pymc_blocknngp as bn
from tests.cases import fit

bmb = pytest.importorskip("bambi")


@pytest.mark.slow
@pytest.mark.parametrize("noncentered", [True, False])
def test_group_terms_and_a_field_give_the_posterior_of_fit(noncentered, survey):
    table = survey.assign(site=np.arange(len(survey)), g=np.arange(len(survey)) % 8)
    graph = bn.multiscale_graph(table[["e", "n"]])

    def field(name, variance, dims):
        return bn.BlockNNGP(name, cov_func=variance * pm.gp.cov.Matern12(2, 0.3), graph=graph, dims=dims)

    half_normal = bmb.Prior("HalfNormal", sigma=1)
    priors = {
        "1|site": bmb.Prior("BlockNNGP", dist=field, variance=half_normal, noncentered=False),
        "1|g": bmb.Prior("Normal", mu=0, sigma=half_normal),
        "sigma": half_normal,
    }
    model = bmb.Model("y ~ x + (1|g) + (1|site)", table, priors=priors, noncentered=noncentered)
    model.build()
    found = bn.sample_inla(model=model.backend.model, random_seed=0, progressbar=False).posterior

    same_priors = {"g_sd": pm.HalfNormal.dist(), "nugget": pm.Gamma.dist(0.5, 0.5)}
    fields = {"f": bn.Field(lambda: pm.HalfNormal("variance") * pm.gp.cov.Matern12(2, 0.3))}
    expected = fit("y ~ x + (1|g)", table, fields=fields, priors=same_priors, draws=500).summary()
    for name, draws in {"beta[x]": found["x"], "g_sd": found["1|g_sigma"], "nugget": found["sigma"] ** 2}.items():
        assert abs(draws.mean() - expected.loc[name, "mean"]) < 0.2 * expected.loc[name, "sd"], name
