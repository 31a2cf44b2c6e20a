"""A valid PyMC model gets the right posterior, or a refusal that names the true obstacle."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_blocknngp as bn
from pymc_blocknngp.inference.engines.hyperposterior import HyperPosterior
from pymc_blocknngp.inference.structure import gaussians, linear
from pymc_blocknngp.inference.structure.parsing import parse_model

RNG = np.random.default_rng(3)
SITES, X = RNG.random((24, 2)), RNG.normal(size=24)
Y = 1 + np.sin(3 * SITES[:, 0]) + 0.3 * RNG.normal(size=24)
COUNTS, LEVEL = RNG.poisson(np.exp(Y)), np.arange(24) % 4
RING = np.roll(np.eye(4, dtype=int), 1, axis=0) + np.roll(np.eye(4, dtype=int), -1, axis=0)


def model_of(observe):
    with pm.Model() as model:
        cov = pm.HalfNormal("1|site") * pm.gp.cov.Matern32(2, 0.4)
        observe(pm.Normal("a", 1, 2) + bn.BlockNNGP("w", cov_func=cov, graph=bn.multiscale_graph(SITES)))
    return model


def plus(make):
    return lambda eta: pm.Normal("y", eta + make()[LEVEL], 0.3, observed=Y)


def normal_by_hand(y, mu, sd):
    return pm.logp(pm.Normal.dist(mu, sd), y)


def scanned():
    steps = pm.Laplace("steps", 0.1, 0.1, shape=4)
    return pytensor.scan(lambda step, level: 0.5 * level + step, steps, pt.zeros((), "float64"), return_updates=False)


FITTED = {
    "CustomDist of a distribution": lambda eta: pm.CustomDist(
        "y", eta, pm.HalfNormal("s"), dist=lambda mu, sd, size: pm.Gumbel.dist(mu, sd, size=size), observed=Y
    ),
    "CustomDist of a transform": lambda eta: pm.CustomDist(
        "y", eta, dist=lambda mu, size: pt.exp(pm.Normal.dist(mu, 0.3, size=size)), observed=np.exp(Y)
    ),
    "CustomDist of a density": lambda eta: pm.CustomDist("y", eta, 0.3, logp=normal_by_hand, observed=Y),
    "truncated above": lambda eta: pm.TruncatedNormal("y", eta, pm.HalfNormal("s"), upper=4, observed=Y),
    "truncated counts": lambda eta: pm.Truncated(
        "y", pm.Geometric.dist(pt.sigmoid(-eta)), upper=99, observed=COUNTS + 1
    ),
    "censored": lambda eta: pm.Censored("y", pm.Normal.dist(eta, 0.3), lower=1.2, upper=None, observed=Y.clip(1.2)),
    "mixture": lambda eta: pm.Mixture("y", [0.9, 0.1], [pm.Normal.dist(eta, 0.3), pm.Normal.dist(eta, 1)], observed=Y),
    "ordered": lambda eta: pm.OrderedLogistic("y", eta, np.array([1.0, 2.0]), observed=COUNTS.clip(0, 8) // 4),
    "hurdle": lambda eta: pm.HurdlePoisson("y", pm.Beta("psi", 2, 2), pt.exp(eta), observed=COUNTS),
    "ifelse": lambda eta: pm.Normal("y", eta, pytensor.ifelse((s := pm.HalfNormal("s")) > 0.05, s, 2 * s), observed=Y),
    "CAR": plus(lambda: pm.CAR("u", np.zeros(4), RING, pm.Beta("alpha", 2, 2), 9.0)),
    "ICAR": plus(lambda: pm.ICAR("u", RING, 0.3)),
    "AR": plus(lambda: pm.AR("u", [0.5], 0.3, init_dist=pm.Normal.dist(), shape=4)),
    "scan": plus(scanned),
    "Dirichlet": plus(lambda: pm.Dirichlet("u", np.ones(4))),
    "MvNormal with one mean": plus(lambda: pm.MvNormal("u", 0, pm.HalfNormal("s") * (RING + 3 * np.eye(4)), shape=4)),
    "MvNormal by its precision": plus(lambda: pm.MvNormal("u", np.ones(4), tau=RING + 3.0 * np.eye(4))),
    "LKJ": plus(
        lambda: pm.MvNormal(
            "u", 0, chol=pm.LKJCholeskyCov("L", n=2, eta=2, sd_dist=pm.HalfNormal.dist(shape=2))[0], shape=(4, 2)
        )[:, 0]
    ),
    "a sure success beside the field": lambda eta: (
        pm.Normal("y", eta, 0.3, observed=Y),
        pm.Bernoulli("k", logit_p=pm.Normal("b", 2, 1) * np.append(X, 900), observed=np.append(X > 0, True)),
    ),
}


@pytest.mark.parametrize("name", FITTED)
def test_the_marginal_has_the_right_gradient(name):
    posterior = HyperPosterior(parse_model(model_of(FITTED[name])))
    theta = posterior.start + 0.01
    direction = np.random.default_rng(0).normal(size=len(theta))
    at = posterior.evaluate(theta)

    def logp(theta):
        prior = posterior._forward(theta)[0]
        return prior + posterior.marginal.evaluate(posterior.inputs(theta), None, 1e-8).logp

    difference = (logp(theta + 1e-5 * direction) - logp(theta - 1e-5 * direction)) / 2e-5
    assert posterior.gradient(at) @ direction == pytest.approx(difference, rel=2e-3, abs=2e-3)


def with_dims(eta):
    pm.modelcontext(None).add_coord("level", range(4))
    pm.Normal("y", eta + pytest.importorskip("pymc.dims").Normal("u", dims="level").values[LEVEL], observed=Y)


REFUSED = {
    "pymc.dims": with_dims,
    "total_size": lambda eta: pm.Poisson("y", pt.exp(eta), observed=COUNTS, total_size=240),
    "smooth in its predictor": lambda eta: pm.AsymmetricLaplace("y", mu=eta, b=4, q=0.3, observed=Y),
    "support depends on the predictor": lambda eta: pm.Uniform("y", eta - 0.1, eta + 0.1, observed=Y),
    "several|one linear predictor": lambda eta: pm.MvNormal("y", eta, 0.1 * np.eye(24) + 0.01, observed=Y),
    "discrete": lambda eta: pm.Normal("y", eta + pm.Bernoulli("on", 0.5) * X, observed=Y),
    "derivatives": lambda eta: pm.Censored("y", pm.Gamma.dist(pt.exp(eta), 1), lower=1, upper=None, observed=Y.clip(1)),
}


@pytest.mark.filterwarnings("ignore:The `pymc.dims`")
@pytest.mark.parametrize("reason", REFUSED)
def test_a_refusal_names_the_obstacle(reason):
    with pytest.raises(ValueError, match=reason):
        bn.sample_inla(5, model=model_of(REFUSED[reason]), progressbar=False)


SDS, STARTS = np.array([0.1, 1.0, 3.0]), np.array([-2.0, 0.0, 5.0])
CENTRING, EARLIER = np.eye(3) - 1 / 3, np.minimum.outer(range(3), range(3))
BATCHES = {  # each with the mean and covariance of its three rows of three
    "zero sum": (
        lambda: pm.ZeroSumNormal("u", SDS[:, None], shape=(3, 3)),
        np.zeros(9),
        np.kron(np.diag(SDS**2), CENTRING),
    ),
    "random walk": (
        lambda: pm.GaussianRandomWalk("u", SDS / 2, SDS, init_dist=pm.Normal.dist(STARTS, 2 * SDS), shape=(3, 3)),
        (STARTS[:, None] + np.outer(SDS / 2, range(3))).ravel(),
        np.kron(np.diag(SDS**2), 4 + EARLIER),
    ),
}


def batched_model(name):
    with pm.Model() as model:
        pm.Normal("y", BATCHES[name][0]().ravel(), 0.5, observed=Y[:9])
    return model


@pytest.mark.parametrize("name", BATCHES)
def test_batched_priors_give_the_evidence_of_dense_algebra(name):
    _, mean, covariance = BATCHES[name]
    found = bn.sample_inla(5, model=batched_model(name), progressbar=False).posterior.attrs["log_marginal_likelihood"]
    assert found == pytest.approx(stats.multivariate_normal(mean, covariance + 0.25 * np.eye(9)).logpdf(Y[:9]))


def test_a_misread_prior_or_predictor_is_refused_by_name(monkeypatch):
    scaled, times = gaussians.standardised, linear.LinearReader._multiply_rows
    with monkeypatch.context() as patch:
        patch.setattr(gaussians, "standardised", lambda distance, sd, count: scaled(distance, sd.T, count))
        with pytest.raises(ValueError, match="cannot read the distribution of 'u'"):
            parse_model(batched_model("zero sum"))
    with pm.Model() as model:
        pm.Poisson("counts", pt.exp(pm.Flat("b") * X), observed=COUNTS)
    monkeypatch.setattr(linear.LinearReader, "_multiply_rows", lambda *arguments: 1.01 * times(*arguments))
    with pytest.raises(ValueError, match="cannot read the distribution of 'counts'"):
        parse_model(model)
