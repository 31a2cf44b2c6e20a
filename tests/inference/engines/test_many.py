"""Models with more hyperparameters than the interpolant takes."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_blocknngp as bn
from pymc_blocknngp.inference.engines.split_hmc import Normal
from tests import oracle

QUIET = {"random_seed": 0, "progressbar": False}


def test_a_normal_is_recovered_from_its_gradients_at_any_points(rng):
    root = np.eye(4) + 0.3 * rng.normal(size=(4, 4))
    centre = rng.normal(size=4)
    thetas = 30 * rng.normal(size=(200, 4))
    gradients = np.linalg.solve(root @ root.T, (centre - thetas).T).T
    refitted = Normal(np.zeros(4), np.eye(4)).refitted(thetas, gradients)
    np.testing.assert_allclose(refitted.root @ refitted.root.T, root @ root.T, atol=0.01)
    np.testing.assert_allclose(refitted.centre, centre, atol=0.02)


def test_fifty_skewed_hyperparameters_and_the_evidence_match_their_closed_form(rng):
    """Each precision has a Gamma posterior. Their mode, on the log scale, lies a sixth of an sd from their mean."""
    y = rng.normal(size=(12, 50)) * rng.uniform(0.5, 2, 50)
    with pm.Model():
        pm.Normal("y", 0, tau=pm.Gamma("precision", 2, 2, shape=50), observed=y)
        pm.Normal("other", pm.Normal("mean"), observed=0.0)  # so that there is something to integrate out
        posterior = bn.sample_inla(250, **QUIET).posterior
    truth = stats.gamma(2 + 6, scale=1 / (2 + (y**2).sum(axis=0) / 2))
    scores = (posterior["precision"].to_numpy() - truth.mean()) / truth.std()
    assert abs(scores.mean()) < 0.03 and scores.std() == pytest.approx(1, abs=0.03)
    assert stats.skew(scores, axis=None) == pytest.approx(2 / np.sqrt(8), abs=0.15)
    evidence = stats.multivariate_t(shape=np.eye(12), df=4).logpdf(y.T).sum() + stats.norm.logpdf(0, 0, 2**0.5)
    assert posterior.attrs["log_marginal_likelihood"] == pytest.approx(evidence, abs=0.7)


@pytest.mark.slow
@pytest.mark.parametrize("is_triangular", [True, False])
def test_hand_written_loadings_recover_their_covariance(rng, is_triangular):
    sites = rng.random((150, 2))
    loadings = rng.normal(size=(24, 2))
    fields = np.column_stack([oracle.simulate(rng, oracle.matern(sites, ls=0.1)) for _ in range(2)])
    y = fields @ loadings.T + rng.normal(size=(150, 24))
    graph = bn.multiscale_graph(sites)
    with pm.Model():
        covariance = pm.gp.cov.Matern12(2, pm.LogNormal("lengthscale", np.log(0.1), 0.5))
        factors = pt.stack([bn.BlockNNGP(f"w{number}", cov_func=covariance, graph=graph) for number in range(2)])
        weights = pm.Normal("free", shape=(24, 2)) * (np.tri(24, 2) if is_triangular else 1)
        pm.Deterministic("covariance", weights @ weights.T)
        pm.Normal("y", (weights @ factors).T, 1, observed=y)
        draws = bn.sample_inla(250, **QUIET).posterior["covariance"]
    scores = (draws.mean(("chain", "draw")) - loadings @ loadings.T) / draws.std(("chain", "draw"))
    assert 0.5 < np.sqrt((scores**2).mean()) < 1.5


def test_many_effects_with_a_learnt_scale_are_refused(rng):
    with pm.Model():
        effects = pm.StudentT("effects", 4, sigma=pm.HalfNormal("sd"), shape=50)
        pm.Normal("y", pm.Normal("mean") + effects, observed=rng.normal(size=50))
        with pytest.raises(ValueError, match=r"\['effects'\] make 50 hyperparameters.*sample_collapsed"):
            bn.sample_inla(**QUIET)
