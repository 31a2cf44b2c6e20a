import subprocess
import sys
import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import linalg, stats

import pymc_blocknngp as bn
from tests import cases, oracle
from tests.cases import quickly

COV = pm.gp.cov.Matern32(2, ls=0.3)


def logp(value, **kwargs):
    return quickly([], pm.logp(bn.BlockNNGP.dist(**kwargs), value))()


@pytest.fixture
def graph(rng):
    return bn.multiscale_graph(rng.random((30, 2)), block_size=4, n_neighbors=3)


def dense(graph):
    return oracle.matern(graph.sites, nu=1.5, ls=0.3)


def test_logp_agrees_with_the_authors_code():
    for table, graph, cov, expected in cases.authors_cases():
        assert logp(table.w.to_numpy(), cov_func=cov, graph=graph) == pytest.approx(expected["logp_w"], abs=1e-5)


@pytest.mark.parametrize(
    "build",
    [
        lambda s: bn.multiscale_graph(s, block_size=9, n_neighbors=100),
        lambda s: bn.multiscale_graph(s, block_size=100),
        lambda s: bn.regular_graph(s, n_blocks=9, n_neighbor_blocks=9),
        lambda s: bn.kdtree_graph(s, n_blocks=1),
        lambda s: bn.nngp_graph(s, n_neighbors=100),
    ],
)
@pytest.mark.parametrize("n", [1, 2, 61])
def test_a_complete_graph_gives_the_exact_process(build, n, rng):
    graph, y, mu = build(rng.random((n, 2))), rng.normal(size=n), rng.normal(size=n)
    expected = stats.multivariate_normal(mu, dense(graph) + 0.1 * np.eye(n)).logpdf(y)
    assert logp(y, mu=mu, cov_func=COV, graph=graph, nugget=0.1) == pytest.approx(expected, rel=1e-11)


def test_no_parents_gives_independent_blocks(rng):
    graph, y = bn.BlockGraph(rng.random((20, 2)), [range(8), range(8, 20)], [[], []]), rng.normal(size=20)
    expected = stats.multivariate_normal(cov=linalg.block_diag(dense(graph)[:8, :8], dense(graph)[8:, 8:]))
    assert logp(y, cov_func=COV, graph=graph) == pytest.approx(expected.logpdf(y))


@pytest.mark.parametrize("nuggets", [1, 30])
def test_compiled_gradient_for_value_mean_and_nugget(graph, nuggets, rng):
    x, point = pt.tensor(shape=(60 + nuggets,)), rng.uniform(0.1, 1, 60 + nuggets)
    density = pm.logp(bn.BlockNNGP.dist(x[30:60], cov_func=COV, graph=graph, nugget=x[60:]), x[:30])
    with warnings.catch_warnings(action="error"):  # such as the one for object mode
        function = pytensor.function([x], [density, pt.grad(density, x)], mode="NUMBA")
    assert sum("Density" in str(node.op) for node in function.maker.fgraph.apply_nodes) == 1

    def expected(x):
        return oracle.logp(graph, dense(graph) + x[60:] * np.eye(30), x[:30] - x[30:60])

    np.testing.assert_allclose(function(point)[0], expected(point))
    np.testing.assert_allclose(function(point)[1], oracle.gradient(expected, point), atol=1e-6)


def test_draws_have_the_inverse_precision_as_covariance(graph):
    field = bn.BlockNNGP.dist(2.0, cov_func=COV, graph=graph, nugget=0.2, size=40_000)
    draws = pm.draw(field, random_seed=1)
    white = (draws - 2) @ np.linalg.cholesky(oracle.precision(graph, dense(graph) + 0.2 * np.eye(30)))
    np.testing.assert_allclose(white.T @ white / 40_000, np.eye(30), atol=4.5 * np.sqrt(2 / 40_000))


def test_a_batch_of_values_gets_a_density_each(graph, rng):
    values = rng.normal(size=(3, 30))
    expected = [oracle.logp(graph, dense(graph), value) for value in values]
    np.testing.assert_allclose(logp(values, cov_func=COV, graph=graph, shape=(3, 30)), expected)


def test_two_fields_with_dims_support_point_and_predictive_draws(graph, rng):
    other, y = bn.nngp_graph(graph.sites, n_neighbors=2), rng.normal(size=30)
    with pm.Model(coords={"site": range(30)}) as model:
        w = bn.BlockNNGP("w", 3.0, cov_func=COV, graph=graph, dims="site")
        bn.BlockNNGP("y", w, cov_func=1e-6 * COV, graph=other, observed=y, dims="site")
        prior = pm.sample_prior_predictive(5, random_seed=1)
        again = pm.sample_posterior_predictive(cases.posterior(w=[y]), random_seed=1, progressbar=False)
    np.testing.assert_array_equal(model.initial_point()["w"], np.full(30, 3.0))
    assert prior.prior["w"].dims == ("chain", "draw", "site") and prior.prior["w"].std("draw").min() > 0
    np.testing.assert_allclose(again.posterior_predictive["y"][0, 0], y, atol=0.01)
    expected = oracle.logp(graph, dense(graph), y - 3) + oracle.logp(other, 1e-6 * dense(other), 0 * y)
    np.testing.assert_allclose(model.compile_logp(mode="FAST_COMPILE")({"w": y}), expected)


@pytest.mark.parametrize("cov", [pm.gp.cov.ExpQuad(2, 50.0), pm.gp.cov.Matern52(2, 1e3), COV])
def test_nearly_singular_covariances_get_a_finite_density(cov, rng):
    sites = rng.random((100, 2))
    graph = bn.multiscale_graph(np.vstack([sites, sites + 1e-8]))
    assert np.isfinite(logp(np.zeros(200), cov_func=cov, graph=graph))


def test_what_cannot_be_factored_gives_minus_infinity(graph):
    assert logp(np.ones(30), cov_func=pm.gp.cov.Cosine(2, 0.1), graph=graph) == -np.inf
    assert logp(np.ones(30), cov_func=0 * COV, graph=graph) == -np.inf
    assert logp(np.ones(30), cov_func=COV, graph=graph, nugget=-1e-9) == -np.inf
    assert logp(np.full(30, np.nan), cov_func=COV, graph=graph) == -np.inf


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mu": np.zeros(29)}, r"mu must be a scalar or have shape \(30,\)"),
        ({"mu": np.zeros((30, 1))}, "mu must be"),
        ({"mu": np.full(30, np.nan)}, "mu is missing"),
        ({"nugget": np.ones(2)}, "nugget must be"),
        ({"observed": np.ones(31)}, r"observed must have shape \(30,\)"),
        ({"observed": np.r_[np.ones(29), np.nan]}, "row 29.*predict"),
        ({"observed": np.ma.masked_equal(np.arange(30), 4)}, "row 4.*predict"),
        ({"dims": "short"}, "give 3 values, but the graph has 30"),
        ({"cov_func": pm.gp.cov.Matern12(3, 1.0)}, "input_dim=3"),
        ({"cov_func": pm.gp.cov.Matern12(2, [1, 2, 3])}, "lengthscale of Matern12"),
        ({"cov_func": COV * np.eye(30)}, "a variance that scales"),
        ({"cov_func": np.eye(30)}, "pm.gp.cov object"),
        ({"graph": np.zeros((30, 2))}, "must be a BlockGraph"),
        ({"graph": bn.multiscale_graph([[0, 1], [1, 1], [0, 1]])}, "rows 0, 2.*unique_sites"),
    ],
)
def test_bad_arguments_are_refused_at_once(graph, arguments, message):
    with pm.Model(coords={"short": range(3)}), pytest.raises((ValueError, TypeError), match=message):
        bn.BlockNNGP("w", **{"cov_func": COV, "graph": graph, **arguments})


RESIZING = """
import numpy as np, pymc as pm, pytest
import pymc_blocknngp as bn

graph = bn.multiscale_graph(np.random.default_rng(0).random((30, 2)))
with pm.Model() as model:
    bn.BlockNNGP("y", cov_func=pm.gp.cov.Matern32(2, 0.3), graph=graph, observed=pm.Data("data", np.ones(30)))
    function = model.compile_logp(mode="NUMBA")
    for length in (29, 31):
        pm.set_data({"data": np.ones(length)})
        with pytest.raises((ValueError, AssertionError)):
            function({})
"""


def test_data_resized_later_is_never_read_out_of_bounds():
    """In a new process: after many other compilations, Numba can fail to build an exception's message."""
    done = subprocess.run([sys.executable, "-c", RESIZING], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        lambda: {"nuts_sampler": "nutpie"},
        lambda: {"nuts_sampler": "pymc", "mp_ctx": "fork"},
        lambda: {"nuts_sampler": "pymc", "mp_ctx": "spawn"},
        lambda: {"step": pm.Metropolis(), "mp_ctx": "fork"},
    ],
    ids=["nutpie", "fork", "spawn", "Metropolis"],
)
def test_samplers_run_chains_at_once(options, rng, two_threads):
    graph = bn.multiscale_graph(rng.random((2500, 2)))  # enough work for the kernels to start threads
    y = 3 + pm.draw(bn.BlockNNGP.dist(cov_func=COV, graph=graph, nugget=0.5), random_seed=1)
    precision = bn.precision(graph, COV + pm.gp.cov.WhiteNoise(0.5**0.5))
    with pm.Model():
        bn.BlockNNGP("y", pm.Flat("mu"), cov_func=COV, graph=graph, nugget=0.5, observed=y)
        idata = pm.sample(1000, tune=300, chains=2, cores=2, random_seed=1, progressbar=False, **options())
    draws, sd = idata.posterior["mu"].to_numpy(), precision.sum() ** -0.5
    assert abs(draws.mean() - (precision @ y).sum() * sd**2) < 0.25 * sd and 0.8 < draws.std() / sd < 1.2


@pytest.mark.slow
def test_noncentered_field_and_its_compiled_gradient(graph, rng):
    with pm.Model() as model:
        p = pm.Flat("p", shape=3)
        cov = pm.gp.cov.Matern32(2, p[0])
        w = bn.BlockNNGP("w", p[1], cov_func=cov, graph=graph, nugget=p[2], noncentered=True)
        pm.Potential("pull", (w**3).sum())
    function = pytensor.function(model.value_vars, [model.logp(), model.dlogp()], mode="NUMBA")
    point = np.r_[0.3, 0.5, 0.1, rng.normal(size=30)]

    def expected(x):
        lower, conditional = oracle.factors(graph, oracle.matern(graph.sites, nu=1.5, ls=x[0]) + x[2] * np.eye(30))
        order, noise = np.concatenate(graph.blocks), np.empty(30)
        noise[order] = np.linalg.cholesky(conditional[np.ix_(order, order)]) @ x[3:][order]
        return stats.norm.logpdf(x[3:]).sum() + ((x[1] + np.linalg.solve(lower, noise)) ** 3).sum()

    value, gradient = function(point[:3], point[3:])
    np.testing.assert_allclose(value, expected(point))
    np.testing.assert_allclose(gradient, oracle.gradient(expected, point), rtol=1e-6, atol=1e-6)


def test_the_gradient_allows_for_the_jitter():
    """At zero the density is −(n/2) log variance plus a constant, with or without jitter."""
    graph, variance = bn.multiscale_graph([[0, 0], [1e-9, 0], [1, 0]]), pt.dscalar()
    density = pm.logp(bn.BlockNNGP.dist(cov_func=variance * COV, graph=graph), np.zeros(3))
    assert quickly([variance], pt.grad(density, variance))(2.0) == pytest.approx(-0.75, abs=1e-4)
