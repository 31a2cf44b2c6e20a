"""The iterative back end against dense algebra, finite differences and the exact one."""

import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import pymc_blocknngp as bn
from pymc_blocknngp.inference.engines.hyperposterior import HyperPosterior
from pymc_blocknngp.inference.marginal import choice, iterative
from pymc_blocknngp.inference.marginal.backend import Precision
from pymc_blocknngp.inference.marginal.elimination import Coupling, Elimination
from pymc_blocknngp.inference.marginal.fieldblock import FieldBlock, FieldPattern
from pymc_blocknngp.inference.marginal.partition import Block
from pymc_blocknngp.inference.marginal.probes import Correction, remainders
from pymc_blocknngp.inference.structure.parsing import parse_model
from pymc_blocknngp.process.distribution.matrices import checked_factors
from pymc_blocknngp.process.graph.blockgraph import layout_of
from pymc_blocknngp.process.graph.builders import THIN_GRAPH
from pymc_blocknngp.process.numerics import krylov, threads
from tests import cases, oracle

POINT = np.array([0.9, 0.35, 0.6])


def model_of(kind, n=90, **options):
    rng = np.random.default_rng(3)
    graph = bn.multiscale_graph(rng.random((n, 2)), **{"block_size": 6, "n_neighbors": 12} | options)
    index, x, plot = rng.integers(n - 5, size=2 * n), rng.normal(size=2 * n), rng.integers(7, size=2 * n)
    with pm.Model() as model:
        p = pm.HalfFlat("p", shape=3, default_transform=None, initval=POINT)
        eta = bn.BlockNNGP("w", cov_func=p[0] * pm.gp.cov.Matern12(2, p[1]), graph=graph)[index]
        if kind == "two fields":
            eta += x * bn.BlockNNGP("v", cov_func=0.3 * pm.gp.cov.Matern32(2, p[2]), graph=graph)[index]
        if kind != "field alone":
            effects = pm.ZeroSumNormal if kind == "zero sum" else pm.Normal
            eta += pm.Flat("level") + p[2] * pm.Normal("slope") * x + effects("u", sigma=p[2], shape=7)[plot]
        if kind == "normal":
            pm.Normal("y", eta, p[2], observed=rng.normal(size=2 * n))
        else:
            pm.Poisson("y", pt.exp(eta), observed=rng.poisson(2, 2 * n))
    return model


def posterior_of(model, backend):
    parsed_model = parse_model(model)
    return HyperPosterior(parsed_model, choice.marginal_of(parsed_model.structure, backend))


KINDS = ["field alone", "counts", "normal", "zero sum", "two fields"]


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_exact_when_no_fill_is_dropped(kind):
    model, found = model_of(kind, 40, n_neighbors=40), []
    for each in (posterior_of(model, backend) for backend in ("iterative", "builtin")):
        state = each.marginal.evaluate(each.inputs(POINT), None, 1e-8)
        at = each.evaluate(POINT)._replace(state=state)
        found.append([state.logp, *each.gradient(at), *state.point.z, *each.marginal.variances(state)])
    np.testing.assert_allclose(*found, atol=2e-4, rtol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_the_gradient_is_that_of_the_incomplete_density_which_is_near_the_exact_one(kind, monkeypatch):
    monkeypatch.setattr(iterative, "_SCHUR_TOLERANCE", 1e-12)  # differences need more digits than a fit does
    ours, exact = (posterior_of(model_of(kind), backend) for backend in ("iterative", "builtin"))
    at = ours.evaluate(POINT)
    expected = oracle.gradient(lambda p: ours.marginal.evaluate(ours.inputs(p), None, 1e-8).logp, POINT, 1e-3)
    np.testing.assert_allclose(ours.gradient(at), expected, atol=5e-3, rtol=1e-3)
    there = exact.evaluate(POINT)
    assert at.logp == pytest.approx(there.logp, abs=0.3)
    errors = np.sqrt(ours.marginal.variances(at.state) / exact.marginal.variances(there.state)) - 1
    assert np.sqrt(np.mean(errors**2)) < 0.03 and np.abs(errors).max() < 0.1


def eliminated(seed, n, size, neighbors, weight, nu=0.5, blocks=1):
    """An `Elimination` of fields on different graphs and of levels, and the dense H in its order."""
    rng, kind = np.random.default_rng(seed), {0.5: pm.gp.cov.Matern12, 2.5: pm.gp.cov.Matern52}[nu]
    sizes = [n, n // 2 + 1, n // 3 + 1][:blocks]
    graphs = [bn.multiscale_graph(rng.random((k, 2)), block_size=size, n_neighbors=neighbors) for k in sizes[:2]]
    rows = sp.hstack([sp.identity(k, format="csr")[np.arange(n) % k] for k in sizes], format="csr")
    weights = weight * rng.exponential(size=n)
    priors = [oracle.precision(graph, oracle.matern(graph.sites, nu=nu, ls=0.2)) for graph in graphs]
    if blocks == 3:  # the levels' prior is among the rows
        rows = sp.vstack([rows, sp.identity(sum(sizes), format="csr")[-sizes[2] :]], format="csr")
        weights, priors = np.append(weights, np.ones(sizes[2])), [*priors, np.zeros((sizes[2], sizes[2]))]
    dense = linalg.block_diag(*priors) + (rows.T @ sp.diags(weights) @ rows).toarray()
    made = []
    for number, columns in enumerate(np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])):
        if number < 2:
            pattern = FieldPattern(layout_of(graphs[number]), 1)
            made.append(Block(rows, columns[np.argsort(pattern.rank)], [number], pattern))
        else:
            made.append(Block(rows, columns, [], None))
    precision = Precision([checked_factors(graph, kind(2, 0.2)) for graph in graphs], rows.data, weights)
    order = np.concatenate([block.design.columns for block in made])
    couplings = [Coupling.of(*pair) for pair in itertools.pairwise(made)]
    return Elimination(made, couplings, precision), dense[np.ix_(order, order)]


@given(
    st.integers(0, 999), st.integers(1, 70), st.integers(1, 9), st.integers(1, 14), st.sampled_from([0, 0.1, 50]),
    st.integers(1, 3),
)  # fmt: skip
def test_products_and_solves_on_any_graphs(seed, n, size, neighbors, weight, blocks):
    found, dense = eliminated(seed, n, size, neighbors, weight, blocks=blocks)
    columns = np.random.default_rng(seed).normal(size=(len(dense), 7))
    np.testing.assert_allclose(found.times(columns), dense @ columns, atol=1e-5 * np.abs(dense).max())
    np.testing.assert_allclose(dense @ found.solve(columns, 1e-9, 0), columns, atol=1e-4)
    lower = np.linalg.inv(found.solve_lower(np.eye(len(dense))))
    np.testing.assert_allclose(found.solve_upper(lower.T.copy()), np.eye(len(dense)), atol=1e-6)
    assert found.log_det == pytest.approx(2 * np.linalg.slogdet(lower)[1], abs=1e-6)
    if not weight:  # U is then the exact factor
        assert found.log_det == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-4)


@pytest.mark.parametrize("blocks", [1, 2, 3])
def test_draws_and_probes_make_up_for_a_poor_factor(blocks):
    found, dense = eliminated(1, 150, 2, 3, 5.0, blocks=blocks)
    identity = np.eye(len(dense))
    root = found.coloured(identity)
    assert np.abs(root @ root.T @ dense - identity).max() < 0.01
    assert np.abs(found.precondition(dense) - identity).max() > 0.05
    left, estimates = np.linalg.slogdet(dense)[1] - found.log_det, remainders(found, 4000, seed=1)
    assert abs(estimates.mean() - left) < 4 * estimates.std() / np.sqrt(4000) < abs(left)


def test_a_failed_pivot_is_remedied():
    tried = (eliminated(seed, 200, 2, 6, 300.0, nu=2.5) for seed in range(40))
    found, dense = next(each for each in tried if each[0].is_safe)
    np.testing.assert_allclose(dense @ found.solve(np.ones((200, 1)), 1e-9, 0), 1, atol=1e-3)
    corrected = found.log_det + Correction.of(found).log_det
    assert corrected == pytest.approx(np.linalg.slogdet(dense)[1], abs=remainders(found, 16, seed=1).std())


def test_pivots_that_keep_failing_are_an_error(counts, monkeypatch):
    made = FieldBlock.of
    monkeypatch.setattr(FieldBlock, "of", lambda *arguments: made(*arguments)._replace(is_safe=True))
    with pytest.raises(RuntimeError, match=r'pivots keep failing.*backend="builtin"'):
        cases.fit("y ~ x", counts[:100], family="poisson", backend="iterative")


def test_a_matrix_that_is_not_positive_has_no_factor():
    with pytest.raises(np.linalg.LinAlgError):
        eliminated(0, 50, 4, 8, -50.0)


def test_iterations_that_do_not_converge_say_so(monkeypatch):
    posterior = posterior_of(model_of("field alone"), "iterative")
    factor = posterior.evaluate(POINT).state.factor
    monkeypatch.setattr(krylov, "MOST_STEPS", 1)
    with pytest.raises(RuntimeError, match=r'did not converge.*backend="builtin"'):
        posterior.marginal.backend.solve(factor, np.ones(90))


def test_no_result_depends_on_the_threads(counts, monkeypatch):
    monkeypatch.setattr("pymc_blocknngp.adapters.runtime.parallel.LEAST_PARALLEL_COST", 0)
    found, before = [], threads.thread_count()
    try:
        for count in (1, 2):
            threads.set_thread_count(count)
            posterior = posterior_of(model_of("counts", 3000), "iterative")
            at = posterior.evaluate(POINT)
            noise = posterior.marginal.backend.noise(at.state.factor, 40, np.random.default_rng(0))
            result = cases.fit("y ~ x", counts, family="poisson", backend="iterative", draws=5)
            found.append(np.r_[at.logp, posterior.gradient(at), noise.ravel(), result.summary().sd])
    finally:
        threads.set_thread_count(before)
    np.testing.assert_array_equal(*found)


@pytest.mark.parametrize("reason", ["several sites", "no latent field", "coefficients"])
def test_what_it_cannot_serve_is_named_and_auto_is_then_exact(reason, rng, monkeypatch):
    monkeypatch.setattr("pymc_blocknngp.inference.marginal.iterative.SCHUR_COEFFICIENTS", 5)
    monkeypatch.setattr(choice, "_FEWEST_SITES", 0)
    monkeypatch.setattr(choice, "_BREAK_EVEN", 0)

    def field(name):
        graph = bn.multiscale_graph(rng.random((20, 2)), block_size=3, n_neighbors=4)
        return bn.BlockNNGP(name, cov_func=pm.gp.cov.Matern12(2, 0.3), graph=graph)

    with pm.Model() as model:
        eta = {
            "several sites": lambda: (w := field("w")) + w[::-1],
            "no latent field": lambda: pm.Normal("u", shape=20),
            "coefficients": lambda: field("w") + pm.Normal("u", shape=20),
        }[reason]()
        pm.Poisson("y", pt.exp(eta), observed=np.arange(20))
    with pytest.raises(ValueError, match=reason):
        bn.collapse(model, backend="iterative")
    assert choice.backend_for(parse_model(model).structure, "auto") == "builtin"


def test_auto_follows_time_and_memory(monkeypatch):
    form = parse_model(model_of("counts")).structure
    assert choice.backend_for(form, "auto") == "builtin"
    monkeypatch.setattr(choice, "_FEWEST_SITES", 0)
    assert choice.backend_for(form, "auto") == "builtin"
    with monkeypatch.context() as patch:
        patch.setattr(choice, "memory_limit", lambda: 1000)
        assert choice.backend_for(form, "auto") == "iterative"
    monkeypatch.setattr(choice, "_BREAK_EVEN", 0)
    assert choice.backend_for(form, "auto") == "iterative"
    assert choice.backend_for(form, "auto", is_for_sampler=True) == "builtin"
    monkeypatch.setattr(choice, "levels_of_fill", lambda form, fields: 2)  # as under a very smooth covariance
    assert choice.backend_for(form, "auto") == "builtin"


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(5)
    table = pd.DataFrame(rng.random((700, 3)), columns=["e", "n", "x"]).assign(plot=rng.integers(6, size=700))
    w = oracle.simulate(rng, oracle.matern(table[["e", "n"]].to_numpy(), ls=0.2))
    return table.assign(y=rng.poisson(np.exp(1 + np.sin(4 * table.x) + w)))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.slow
def test_a_fit_agrees_with_the_exact_one_and_keeps_its_back_end(counts, tmp_path):
    options = {"family": "poisson", "graph": bn.multiscale_graph(counts[:600][["e", "n"]], **THIN_GRAPH)}
    ours, exact = (cases.fit("y ~ s(x)", counts[:600], backend=e, **options) for e in ("iterative", "auto"))
    assert (np.abs(ours.summary()["mean"] - exact.summary()["mean"]) < 0.2 * exact.summary().sd).all()
    ours.save(tmp_path / "fit.nc")
    loaded = bn.load(tmp_path / "fit.nc")
    assert [each.idata.posterior.attrs["backend"] for each in (loaded, exact)] == ["iterative", "builtin"]
    assert loaded._specification.backend == "iterative" and loaded.idata.posterior.attrs["backend_error"] < 0.1
    found, expected = (cases.predict(each, counts[600:], scale="link") for each in (loaded, exact))
    assert np.abs((found["mean"] - expected["mean"]) / expected.sd).max() < 0.2
    assert np.mean(found.sd / expected.sd) == pytest.approx(1, abs=0.03)
    assert loaded.lpml(progressbar=False).value == pytest.approx(exact.lpml(progressbar=False).value, abs=2)


def misstate_log_det(monkeypatch, share):
    """Make the incomplete factor's log-determinant wrong by a share of itself, which probes then find."""
    true_log_det, true_errors = iterative.Iterative.log_det, iterative.Iterative.log_det_errors

    def log_det(self, factor):
        return true_log_det(self, factor) + share * factor.sparse.log_det

    def log_det_errors(self, factor, batch=0):
        return true_errors(self, factor, batch) - share * factor.sparse.log_det

    monkeypatch.setattr(iterative.Iterative, "log_det", log_det)
    monkeypatch.setattr(iterative.Iterative, "log_det_errors", log_det_errors)


@pytest.mark.filterwarnings("error::UserWarning")
def test_an_error_in_the_log_determinant_is_taken_off(counts, monkeypatch):
    exact = cases.fit("y ~ x", counts[:300], family="poisson").summary()
    misstate_log_det(monkeypatch, 0.03)
    ours = cases.fit("y ~ x", counts[:300], family="poisson", backend="iterative").summary()
    assert (np.abs(ours["mean"] - exact["mean"]) < 0.2 * exact.sd).all()


@pytest.mark.filterwarnings("ignore:INLA")
def test_an_error_too_large_to_take_off_draws_a_warning(counts, monkeypatch):
    def log_det_errors(self, factor, batch=0):
        return np.full(8, 0.5 * factor.sparse.log_det)

    monkeypatch.setattr(iterative.Iterative, "log_det_errors", log_det_errors)
    with pytest.warns(UserWarning, match="log-determinant may move"):
        cases.fit("y ~ x", counts[:300], family="poisson", backend="iterative", draws=10)
