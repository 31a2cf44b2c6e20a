"""Models with several fields, linear maps and random effects, against dense algebra and finite differences."""

import numpy as np
import pymc as pm
import pytensor.sparse as ps
import pytensor.tensor as pt
import pytest
import scipy.sparse as sp
from scipy import linalg, special, stats

import pymc_blocknngp as bn
from tests import cases, oracle

POINT = np.array([0.9, 0.35, 0.6])
rng = np.random.default_rng(11)
FIRST = bn.multiscale_graph(rng.random((40, 2)), block_size=6, n_neighbors=9)
SECOND = bn.multiscale_graph(rng.random((25, 2)), block_size=4, n_neighbors=7)
X, INDEX, CELLS = rng.normal(size=40), rng.integers(25, size=40), rng.integers(40, size=(40, 3))
PLOT, SITE, MAP = rng.integers(12, size=40), np.arange(12) // 4, sp.random(40, 40, 0.1, "csr", random_state=1)
Y = {"Normal": rng.normal(size=40), "Poisson": rng.poisson(2, 40)}
BY_INDEX, BY_PLOT, AVERAGES = np.eye(25)[INDEX], np.eye(12)[PLOT], np.eye(40)[CELLS].mean(axis=1)


def field(p, name="w", mu=0.0, **options):
    if name == "w":
        return bn.BlockNNGP("w", mu, cov_func=p[0] * pm.gp.cov.Matern12(2, p[1]), graph=FIRST, **options)
    return bn.BlockNNGP(name, mu, cov_func=pm.gp.cov.Matern32(2, p[2]), graph=SECOND, **options)


def first(p, nugget=0.0):
    return oracle.implied_covariance(FIRST, p[0] * oracle.matern(FIRST.sites, ls=p[1]) + nugget * np.eye(40))


def second(p):
    return BY_INDEX @ oracle.implied_covariance(SECOND, oracle.matern(SECOND.sites, nu=1.5, ls=p[2])) @ BY_INDEX.T


def through(matrix, covariance):
    return matrix @ covariance @ matrix.T


def lower(p, stack=np.stack):
    return stack([p[0], 0 * p[0], p[1] - 1, p[2]]).reshape((2, 2))


def slopes(p):
    return through(
        np.kron(BY_PLOT, [1, 0]) + X[:, None] * np.kron(BY_PLOT, [0, 1]),
        np.kron(np.eye(12), through(lower(p), np.eye(2))),
    )


def with_slopes(effects):
    return effects[PLOT, 0] + effects[PLOT, 1] * X


def centring(n):
    return np.eye(n) - 1 / n


# Each: the predictor from the hyperparameters, and its prior covariance. Its mean is zero.
MODELS = {
    "varying coefficient": (
        lambda p: field(p) + X * field(p, "v")[INDEX],
        lambda p: first(p) + np.outer(X, X) * second(p),
    ),
    "loadings": (
        lambda p: p[2] * field(p, noncentered=True) - field(p, "v", noncentered=True)[INDEX] / p[0],
        lambda p: p[2] ** 2 * first(p) + second(p) / p[0] ** 2,
    ),
    "field as a mean": (lambda p: field(p, mu=p[1] * field(p, "v")[INDEX]), lambda p: first(p) + p[1] ** 2 * second(p)),
    "dense map": (lambda p: MAP.toarray() @ (p[2] * field(p)), lambda p: p[2] ** 2 * through(MAP.toarray(), first(p))),
    "sparse map": (lambda p: ps.dot(MAP, field(p)), lambda p: through(MAP.toarray(), first(p))),
    "structured map": (
        lambda p: ps.structured_dot(MAP, field(p)[:, None])[:, 0],
        lambda p: through(MAP.toarray(), first(p)),
    ),
    "averages": (lambda p: field(p)[CELLS].mean(axis=1), lambda p: through(AVERAGES, first(p))),
    "einsum": (
        lambda p: pt.einsum("ij,j->i", field(p)[CELLS], np.full(3, 1 / 3)),
        lambda p: through(AVERAGES, first(p)),
    ),
    "differences": (
        lambda p: pt.diff(pt.concatenate([[0.0], field(p)])),
        lambda p: through(np.diff(np.eye(41), axis=0)[:, 1:], first(p)),
    ),
    "sums by area": (
        lambda p: pt.zeros(12)[PLOT].inc(field(p))[PLOT] / 4,
        lambda p: through(BY_PLOT @ BY_PLOT.T / 4, first(p)),
    ),
    "mask": (lambda p: pt.where(X > 0, field(p), 0.0), lambda p: np.outer(X > 0, X > 0) * first(p)),
    "nested and crossed": (
        lambda p: (
            field(p)
            + pm.Normal("plot", pm.Normal("site", 0, p[1], shape=3)[SITE], p[2], shape=12)[PLOT]
            + (p[0] * pm.Normal("observer", shape=25))[INDEX]
        ),
        lambda p: (
            first(p)
            + through(BY_PLOT, p[1] ** 2 * (SITE[:, None] == SITE) + p[2] ** 2 * np.eye(12))
            + p[0] ** 2 * BY_INDEX @ BY_INDEX.T
        ),
    ),
    "noise about a field": (lambda p: pm.Normal("rough", field(p), p[2]), lambda p: first(p) + p[2] ** 2 * np.eye(40)),
    "centred slopes": (
        lambda p: field(p) + with_slopes(pm.MvNormal("u", np.zeros(2), chol=lower(p, pt.stack), shape=(12, 2))),
        lambda p: first(p) + slopes(p),
    ),
    "non-centred slopes": (
        lambda p: field(p) + with_slopes(pm.Normal("u", shape=(12, 2)) @ lower(p, pt.stack).T),
        lambda p: first(p) + slopes(p),
    ),
    "zero sum": (
        lambda p: field(p) + pm.ZeroSumNormal("u", p[2], shape=12)[PLOT],
        lambda p: first(p) + p[2] ** 2 * through(BY_PLOT, centring(12)),
    ),
    "zero sums on two axes": (
        lambda p: field(p) + p[0] * pm.ZeroSumNormal("u", p[2], n_zerosum_axes=2, shape=(3, 4)).ravel()[PLOT],
        lambda p: first(p) + (p[0] * p[2]) ** 2 * through(BY_PLOT, np.kron(centring(3), centring(4))),
    ),
    "random walk": (
        lambda p: field(p) + pm.GaussianRandomWalk("u", 0, p[2], init_dist=pm.Normal.dist(0, p[0]), shape=12)[PLOT],
        lambda p: first(p) + through(BY_PLOT, p[0] ** 2 + p[2] ** 2 * np.minimum.outer(range(12), range(12))),
    ),
    "cumulative sum": (
        lambda p: field(p) + pt.cumsum(p[2] * pm.Normal("u", shape=12))[PLOT],
        lambda p: first(p) + p[2] ** 2 * through(BY_PLOT @ np.tri(12), np.eye(12)),
    ),
    "no field": (lambda p: pm.Normal("u", 0, p[2], shape=12)[PLOT], lambda p: p[2] ** 2 * BY_PLOT @ BY_PLOT.T),
}


def laplace(covariance, counts, known=None):
    """For Poisson counts on the last entries, after Normal data `known` on the others."""
    mean, earlier = 0.0, 0.0
    if known is not None:
        earlier = stats.multivariate_normal(cov=covariance[: len(known), : len(known)]).logpdf(known)
        mean, covariance = oracle.krige(covariance, known)
    eta, size = np.zeros(len(counts)), len(counts)
    for _ in range(40):
        rate = np.exp(mean + eta)
        pull = np.linalg.solve(np.eye(size) + rate[:, None] * covariance, rate * eta + counts - rate)
        eta = covariance @ pull
    fit = (counts * (mean + eta) - rate - special.gammaln(counts + 1)).sum()
    return earlier + fit - 0.5 * pull @ eta - 0.5 * np.linalg.slogdet(np.eye(size) + rate[:, None] * covariance)[1]


def assert_marginal(build, expected, tolerance):
    with pm.Model():
        build(pm.HalfFlat("p", shape=3, default_transform=None, initval=POINT))
        small = bn.collapse()
    assert [each.name for each in small.free_RVs] == ["p"]
    logp, value = small.logp(), small.value_vars[0]
    found, gradient = cases.quickly([value], [logp, pt.grad(logp, value)])(POINT)
    assert found == pytest.approx(expected(POINT), abs=tolerance)
    np.testing.assert_allclose(gradient, oracle.gradient(expected, POINT), atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_normal_data(name):
    predictor, covariance = MODELS[name]
    assert_marginal(
        lambda p: pm.Normal("y", predictor(p), p[1], observed=Y["Normal"]),
        lambda p: stats.multivariate_normal(cov=covariance(p) + p[1] ** 2 * np.eye(40)).logpdf(Y["Normal"]),
        1e-8,
    )


@pytest.mark.parametrize("name", MODELS)
def test_counts_with_the_effects_as_sparse_unknowns(name, monkeypatch):
    monkeypatch.setattr("pymc_blocknngp.inference.marginal.direct.DENSE_COEFFICIENTS", 0)
    monkeypatch.setattr("pymc_blocknngp.inference.marginal.choice.DENSE_COEFFICIENTS", 0)
    predictor, covariance = MODELS[name]
    assert_marginal(
        lambda p: pm.Poisson("y", pt.exp(predictor(p)), observed=Y["Poisson"]),
        lambda p: laplace(covariance(p), Y["Poisson"]),
        1e-7,
    )


@pytest.mark.parametrize("form", ["latent", "response"])
def test_a_normal_and_a_count_outcome_share_a_field(form):
    def build(p):
        shared = field(p, "v")[INDEX] + pm.Normal("level", 0, 2)
        if form == "latent":
            pm.Normal("height", p[0] * X * shared + field(p), p[1] ** 0.5, observed=Y["Normal"])
        else:
            field(p, mu=p[0] * X * shared, nugget=p[1], observed=Y["Normal"])
        pm.Poisson("count", pt.exp(p[1] * shared), observed=Y["Poisson"])

    def expected(p):
        own = first(p) + p[1] * np.eye(40) if form == "latent" else first(p, p[1])
        shared = through(np.vstack([p[0] * np.diag(X), p[1] * np.eye(40)]), second(p) + 4)
        return laplace(shared + linalg.block_diag(own, np.zeros((40, 40))), Y["Poisson"], Y["Normal"])

    assert_marginal(build, expected, 1e-7)


@pytest.mark.parametrize("name", ["zero sum", "random walk", "centred slopes", "nested and crossed"])
def test_effects_in_the_response_form(name, monkeypatch):
    predictor, covariance, make = *MODELS[name], field

    def build(p):
        monkeypatch.setitem(globals(), "field", lambda p: 0.0)
        make(p, mu=predictor(p), nugget=p[1], observed=Y["Normal"])

    assert_marginal(
        build,
        lambda p: stats.multivariate_normal(cov=covariance(p) - first(p) + first(p, p[1])).logpdf(Y["Normal"]),
        1e-8,
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda w, v: pm.Normal("y", w * v, observed=X), r"'y'.*\['w', 'v'\].*a product"),
        (lambda w, v: pm.Poisson("y", pt.exp(w) + pt.exp(v), observed=Y["Poisson"]), "'y'.*sum of nonlinear"),
        (lambda w, v: pm.Normal("y", w * pt.exp(v), observed=X), "'y'.*a product"),
        (
            lambda w, v: pm.Normal("y", w, pt.exp(v[:7])[np.arange(len(X)) % 7], observed=X),
            "'y'.*index inside the link",
        ),
        (
            lambda w, v: pm.StudentT("y", nu=pt.exp(field(POINT, "u")), mu=w, sigma=pt.exp(v), observed=X),
            "'y'.*more than two ways",
        ),
        (
            lambda w, v: pm.Poisson("y", pt.exp(w + v)[CELLS].sum(axis=1), observed=Y["Poisson"]),
            "'y'.*sum of exponentials",
        ),
        (
            lambda w, v: field(POINT, "y", w[:25], nugget=pt.exp(v[:25]), observed=X[:25]),
            "covariance of 'y'.*field 'v'",
        ),
        (lambda w, v: field(POINT, "y", pt.exp(w[:25]), nugget=1.0, observed=X[:25]), "mean of 'y'.*field 'w'"),
        (lambda w, v: pm.Normal("y", w.mean() + v, observed=X), "'y' is linear in 41 sites.*limit is 30"),
    ],
)
def test_other_models_are_refused_with_the_reason(build, message, monkeypatch):
    monkeypatch.setattr("pymc_blocknngp.inference.structure.limits.MOST_CLIQUE", 30)
    with pm.Model(), pytest.raises(ValueError, match=message + r".*pm\.sample"):
        build(field(POINT), field(POINT, "v")[INDEX])
        bn.sample_inla()
