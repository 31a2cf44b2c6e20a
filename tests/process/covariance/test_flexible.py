"""Two scales, a local sd, a field scaled by site, and graphs that follow anisotropy."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pymc_blocknngp as bn
from pymc_blocknngp.process.covariance.local import LocallyScaled, LocalVariance, learn_local_variance
from pymc_blocknngp.process.covariance.paths import read_covariance
from pymc_blocknngp.process.graph.blockgraph import layout_of, scale_of
from tests import cases, oracle
from tests.cases import fit, predict

POINT = np.array([0.9, 0.35, 0.6, -0.8])


def two_scales(p):
    return p[0] * pm.gp.cov.Matern12(2, p[1]) + pm.gp.cov.Matern32(2, 0.1)


def dense(p, sites):
    return p[0] * oracle.matern(sites, ls=p[1]) + oracle.matern(sites, nu=1.5, ls=0.1)


def assert_density(cov_of, graph, y, expected, nugget=1.0):
    p = pt.dvector("p", shape=(4,))
    logp = pm.logp(bn.BlockNNGP.dist(cov_func=cov_of(p), graph=graph, nugget=p[2] * nugget), y)
    value, gradient = cases.quickly([p], [logp, pt.grad(logp, p)])(POINT)
    assert value == pytest.approx(expected(POINT), abs=1e-8)
    np.testing.assert_allclose(gradient, oracle.gradient(expected, POINT), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("nugget", [1.0, np.linspace(0.5, 2, 70)], ids=["one nugget", "one a site"])
def test_a_scaled_field_takes_the_tuned_path(rng, nugget):
    graph, y = bn.multiscale_graph(rng.random((70, 2)), block_size=7, n_neighbors=12), rng.normal(size=70)

    def cov_of(p):
        return 2.0 * pm.gp.cov.ScaledCov(2, two_scales(p), lambda x, a: pt.exp(a * x[:, 0]), (p[3],))

    def expected(p):
        scale = np.exp(p[3] * graph.sites[:, 0])
        return oracle.logp(graph, 2 * np.outer(scale, scale) * dense(p, graph.sites) + p[2] * nugget * np.eye(70), y)

    assert read_covariance(cov_of(POINT), 2)[0].template is None
    assert_density(cov_of, graph, y, expected, nugget)


def test_a_scaled_latent_field_collapses_and_predicts(rng):
    sites, y = rng.random((60, 2)), rng.normal(size=50)
    with pm.Model():
        slope = pm.Normal("slope")
        cov = pm.gp.cov.ScaledCov(2, two_scales(POINT), lambda x: pt.exp(slope * x[:, 0]))
        w = bn.BlockNNGP("w", cov_func=cov, graph=bn.multiscale_graph(sites[:50]))
        pm.Normal("y", w, 0.5, observed=y)
        small, found = bn.collapse(), bn.predict(cases.posterior(slope=[0.7], w=[y]), sites[50:], progressbar=False)

    def covariance(slope):
        return np.exp(slope * (sites[:, :1] + sites[:, 0])) * dense(POINT, sites)

    def expected(p):
        return stats.multivariate_normal(cov=covariance(p[0])[:50, :50] + 0.25 * np.eye(50)).logpdf(y) - p[0] ** 2 / 2

    gradient = cases.quickly(small.value_vars, pt.grad(small.logp(), small.value_vars[0]))(0.7)
    assert gradient == pytest.approx(oracle.gradient(expected, [0.7])[0], abs=1e-5)
    mean, spread = oracle.krige(covariance(0.7), y)
    np.testing.assert_allclose([found["mean"], found["sd"]], [mean, np.diag(spread) ** 0.5], atol=1e-7)


def test_a_local_variance_multiplies_each_blocks_conditional_covariance(rng):
    graph, y = bn.multiscale_graph(rng.random((200, 2)), block_size=7, n_neighbors=12), rng.normal(size=200)
    local = LocalVariance(graph, np.exp(3 * graph.sites[:, 0]) * rng.chisquare(1, 200))
    scales = np.empty(200)
    for block, value in zip(graph.blocks, local.by_block(layout_of(graph)), strict=True):
        scales[block] = value

    def expected(p):
        lower, conditional = oracle.factors(graph, dense(p, graph.sites) + p[2] * np.eye(200))
        return stats.multivariate_normal(cov=scales * conditional).logpdf(lower @ y) + 0 * p[3]

    assert np.ptp(np.log(scales)) > 1
    assert_density(lambda p: LocallyScaled(two_scales(p), local), graph, y, expected)


def test_a_local_variance_is_found_where_there_is_one_and_fades_in_gaps(rng):
    graph, white = bn.multiscale_graph(rng.random((5000, 2))), rng.normal(size=5000)
    assert learn_local_variance(graph, white) is None
    truth = np.exp(1.5 * np.sin(9 * graph.sites[:, 0]))
    found = learn_local_variance(graph, np.sqrt(truth) * white)
    assert np.std(np.log(found.fitted / truth)) < 0.35 and found(np.array([[3.0, 3.0]])) == pytest.approx(1)


@given(st.integers(0, 99), st.integers(1, 3), st.integers(1, 200))
def test_a_sites_own_square_never_reaches_its_local_variance(seed, d, distinct):
    rng = np.random.default_rng(seed)
    graph, squares = bn.multiscale_graph(np.resize(rng.random((distinct, d)), (200, d))), rng.chisquare(1, 200)
    before, after = (LocalVariance(graph, e, np.ones(3)).fitted for e in (squares, squares + 50 * np.eye(200)[seed]))
    assert before[seed] == pytest.approx(after[seed]) and (after > 0).all()


@pytest.fixture(scope="module")
def patchy():
    """Calm in the west and rough in the east."""
    rng = np.random.default_rng(0)
    sites = rng.random((2400, 2))
    long, short = (oracle.simulate(rng, oracle.matern(sites, nu=nu, ls=ls)) for nu, ls in ((0.5, 0.5), (1.5, 0.03)))
    y = 0.3 * long + np.exp(3 * sites[:, 0] - 1.5) * (short + 0.3 * rng.normal(size=2400))
    table = pd.DataFrame({"e": sites[:, 0], "n": sites[:, 1], "y": y, "known": 0.02})
    return table[:1400], table[1400:], fit("y ~ 1", table[:1400], cov="flexible", noise_sd="known")


def test_intervals_hold_in_calm_and_in_rough_places(patchy):
    table, new, result = patchy
    plain, found = predict(fit("y ~ 1", table), new), predict(result, new)
    held, before = (new.y.between(e.lower, e.upper).groupby(pd.qcut(new.e, 3)).mean() for e in (found, plain))
    assert held.between(0.91, 0.99).all() and before.iloc[0] > 0.995 and before.iloc[-1] < 0.9
    assert np.corrcoef(np.log(result.local_sd(new).local_sd), new.e)[0, 1] > 0.9
    residuals = result.residuals(progressbar=False)
    assert residuals.groupby(pd.qcut(table.e, 3)).std().between(0.8, 1.15).all()
    assert {"short_sd", "short_range"} < set(result.summary().index) and "local sd from" in repr(result)
    assert bn.plot_map(new[["e", "n"]], result.local_sd(new)).figure.axes[-1].get_ylabel() == "local_sd"


def test_the_residual_plot_shows_a_stationary_fits_miscalibration(patchy):
    title = bn.plot_residuals(fit("y ~ 1", patchy[0]))[1, 0].get_title()
    _, calm, rough = (int(word[:-1]) for word in title.split() if word.endswith("%"))
    assert calm >= 99 and rough < 88


@pytest.mark.slow
def test_it_draws_saves_and_validates_like_any_other(patchy, tmp_path):
    _, new, result = patchy
    found = predict(result, new[:150])
    drawn = result.draws(new[:150], 1000, scale="response", random_seed=0, progressbar=False)
    np.testing.assert_allclose(drawn.std("draw"), found.sd, rtol=0.15)
    assert np.abs((drawn.mean("draw").values - found["mean"]) / found.sd).max() < 0.2
    result.save(tmp_path / "fit.nc")
    for twin in (bn.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(result))):
        pd.testing.assert_frame_equal(predict(twin, new[:150]), found)
    folds = result.cross_validate(2, random_seed=0, progressbar=False)
    assert folds.pit.between(0.025, 0.975).groupby(pd.qcut(patchy[0].e, 3)).mean().between(0.9, 0.995).all()
    with pytest.raises(ValueError, match=r"kind=.field.*flexible"):
        result.waic(kind="field", progressbar=False)


@pytest.mark.parametrize("dynamics", [None, "iid"])
def test_the_graph_follows_a_fitted_anisotropy(rng, dynamics, tmp_path):
    sites, axes = rng.random((600, 2)), np.array([[0.4, 0.4], [-0.05, 0.05]])
    y = oracle.simulate(rng, oracle.matern(sites @ np.linalg.inv(axes)) + 0.01 * np.eye(600))
    table = pd.DataFrame({"e": sites[:, 0], "n": sites[:, 1], "y": y, "year": np.arange(600) % 2})
    result = fit("y ~ 1", table, fields={"a": bn.Field(anisotropic=True, time=dynamics and "year", dynamics=dynamics)})
    _, lengths, directions = np.linalg.svd(scale_of(result.graph)[:2, :2])
    assert 4 < lengths[0] / lengths[1] < 12 and abs(directions[0].sum()) > 1.4
    result.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(predict(bn.load(tmp_path / "fit.nc"), table[:9]), predict(result, table[:9]))
