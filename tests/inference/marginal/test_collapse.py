"""The collapsed density against dense algebra, the authors' code and finite differences."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import linalg, optimize, special, stats

import pymc_blocknngp as bn
from pymc_blocknngp.adapters.bridge.compat import PYMC6
from pymc_blocknngp.inference.structure.parsing import parse_model
from pymc_blocknngp.process.numerics.sparse.pattern import Pattern
from tests import cases, oracle
from tests.cases import BACKENDS, quickly

POINT = np.array([0.9, 0.35, 0.6])


def collapsed(model, **options):
    """The collapsed density and its gradient, as a function of the model's Flat-like vector `p`."""
    small = bn.collapse(model, **options)
    assert [each.name for each in small.free_RVs] == ["p"]
    logp, value = small.logp(), small.value_vars[0]
    return quickly([value], [logp, pt.grad(logp, value)])


class Data:
    """Sixty observations on fifty sites, some repeated and some without data."""

    def __init__(self, rng):
        self.graph = bn.multiscale_graph(rng.random((50, 2)), block_size=6, n_neighbors=9)
        self.index, self.group = rng.integers(45, size=60), rng.integers(4, size=60)
        self.x, self.y = np.column_stack([np.ones(60), rng.normal(size=60)]), rng.normal(size=60)
        self.select, self.dummies = np.eye(50)[self.index], np.eye(4)[self.group]
        self.eta = self.x @ [0.3, 0.4] + oracle.simulate(rng, self.covariance(POINT))[self.index]

    def covariance(self, p):
        return oracle.implied_covariance(self.graph, p[0] * oracle.matern(self.graph.sites, ls=p[1]))

    def start(self, **options):
        p = pm.HalfFlat("p", shape=3, default_transform=None, initval=POINT)
        return p, bn.BlockNNGP("w", cov_func=p[0] * pm.gp.cov.Matern12(2, p[1]), graph=self.graph, **options)


@pytest.fixture
def data(rng):
    return Data(rng)


def assert_matches(function, expected, tolerance=1e-6):
    value, gradient = function(POINT)
    np.testing.assert_allclose(value, expected(POINT), atol=tolerance)
    np.testing.assert_allclose(gradient, oracle.gradient(lambda p: function(p)[0], POINT), atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_authors_collapsed_densities(backend):
    for table, graph, cov, expected in cases.authors_cases():
        with pm.Model() as model:
            w = bn.BlockNNGP("w", cov_func=cov, graph=graph)
            pm.Normal("y", 1 + 5 * table.x.to_numpy() + w, np.sqrt(0.1), observed=table.y.to_numpy())
        logp = quickly([], bn.collapse(model, backend=backend).logp())()
        assert logp == pytest.approx(expected["logp_collapsed"], abs=1e-5)


SPELLINGS = {
    "matmul": lambda x, beta: x @ beta,
    "dot": lambda x, beta: pt.dot(beta, x.T),
    "data": lambda x, beta: pm.Deterministic("linear", pm.math.dot(pm.Data("x", x), beta)),
    "entries": lambda x, beta: beta[0] - (-beta[1] * x[:, 1] * 2) / 2,
    "sum": lambda x, beta: (x * beta).sum(axis=-1),
    "joined": lambda x, beta: x @ pt.concatenate([beta[:1], pt.stack([beta[1]])]),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_normal_likelihood_with_coefficients_and_noise_by_row(data, spelling):
    noise = np.linspace(0.5, 1.5, 60)
    with pm.Model() as model:
        p, w = data.start()
        beta = pm.Normal("beta", p[2], 2 * p[0], shape=2)
        pm.Normal("y", SPELLINGS[spelling](data.x, beta) + w[data.index], p[2] * noise, observed=data.y)

    def expected(p):
        covariance = data.select @ data.covariance(p) @ data.select.T + 4 * p[0] ** 2 * data.x @ data.x.T
        return stats.multivariate_normal(data.x.sum(axis=1) * p[2], covariance + np.diag((p[2] * noise) ** 2)).logpdf(
            data.y
        )

    assert_matches(collapsed(model), expected)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("noncentered", [False, True])
def test_scaled_field_with_a_mean_group_effects_and_two_likelihoods(data, noncentered, backend):
    with pm.Model() as model:
        p, w = data.start(mu=pm.Normal("level", 0, 3), noncentered=noncentered)
        eta = p[2] * w[data.index] + (p[0] * pm.Normal("effect", shape=4))[data.group] + p[1] ** 2
        pm.Normal("first", eta[:25], 0.5, observed=data.y[:25])
        pm.Normal("second", eta[25:], 0.5, observed=data.y[25:])

    def expected(p):
        covariance = p[2] ** 2 * (data.select @ data.covariance(p) @ data.select.T + 9) + 0.25 * np.eye(60)
        return stats.multivariate_normal(cov=covariance + p[0] ** 2 * data.dummies @ data.dummies.T).logpdf(
            data.y - p[1] ** 2
        )

    assert_matches(collapsed(model, backend=backend), expected)


def test_a_row_may_use_one_coefficient_twice(data, rng):
    """Each row belongs to two groups, which are sometimes the same one."""
    other = rng.integers(4, size=60)
    with pm.Model() as model:
        p, w = data.start()
        effect = pm.Normal("effect", 0, p[2], shape=4)
        pm.Normal("y", w[data.index] + effect[data.group] + 0.5 * effect[other], 0.5, observed=data.y)

    def expected(p):
        design = p[2] * (data.dummies + 0.5 * np.eye(4)[other])
        covariance = data.select @ data.covariance(p) @ data.select.T + design @ design.T + 0.25 * np.eye(60)
        return stats.multivariate_normal(cov=covariance).logpdf(data.y)

    assert_matches(collapsed(model), expected)


@pytest.mark.parametrize("general", [False, True])
def test_response_form_with_flat_and_normal_coefficients(data, general):
    x, y, dummies = data.x[:50], data.y[:50], data.dummies[:50]
    with pm.Model() as model:
        p = pm.HalfFlat("p", shape=3, default_transform=None, initval=POINT)
        mu = (
            x @ pm.Flat("beta", shape=2)
            + p[1] * pm.Normal("effect", p[0] * np.arange(4), p[2], shape=4)[data.group[:50]]
        )
        cov = pm.gp.cov.Matern12(2, 2 * p[1]) ** 2 if general else pm.gp.cov.Matern12(2, p[1])
        bn.BlockNNGP("y", mu, cov_func=p[0] * cov, graph=data.graph, nugget=p[2], observed=y)

    def expected(p):
        covariance = oracle.implied_covariance(
            data.graph, p[0] * oracle.matern(data.graph.sites, ls=p[1]) + p[2] * np.eye(50)
        )
        covariance += (p[1] * p[2]) ** 2 * dummies @ dummies.T
        residual, weighted = y - p[0] * p[1] * data.group[:50], np.linalg.solve(covariance, x)
        residual -= x @ np.linalg.solve(x.T @ weighted, weighted.T @ residual)
        return (
            stats.multivariate_normal(cov=covariance).logpdf(residual)
            - 0.5 * np.linalg.slogdet(x.T @ weighted / (2 * np.pi))[1]
        )

    assert_matches(collapsed(model), expected)


EXPOSURE, expit = np.linspace(1, 4, 60), special.expit

# Each: the PyMC likelihood of (η, a, data), its SciPy log density, and how to make data.
FAMILIES = {
    "Gamma": (
        lambda e, a, y: pm.Gamma("y", 9 * a, 9 * a / pt.exp(e), observed=y),
        lambda e, a, y: stats.gamma.logpdf(y, 9 * a, scale=np.exp(e) / (9 * a)),
        lambda e, rng: rng.gamma(5, np.exp(e) / 5),
    ),
    "Poisson": (
        lambda e, a, y: pm.Poisson("y", pt.exp(e + a * np.log(EXPOSURE)), observed=y),
        lambda e, a, y: stats.poisson.logpmf(y, np.exp(e) * EXPOSURE**a),
        lambda e, rng: rng.poisson(np.exp(e) * EXPOSURE),
    ),
    "negative binomial": (
        lambda e, a, y: pm.NegativeBinomial("y", mu=pt.exp(e), alpha=5 * a, observed=y),
        lambda e, a, y: stats.nbinom.logpmf(y, 5 * a, 5 * a / (5 * a + np.exp(e))),
        lambda e, rng: rng.poisson(np.exp(e)),
    ),
    "Bernoulli": (
        lambda e, a, y: pm.Bernoulli("y", logit_p=a * e, observed=y),
        lambda e, a, y: stats.bernoulli.logpmf(y, expit(a * e)),
        lambda e, rng: rng.binomial(1, expit(e)),
    ),
    "binomial probit": (
        lambda e, a, y: pm.Binomial("y", 7, pm.math.invprobit(e), observed=y),
        lambda e, a, y: stats.binom.logpmf(y, 7, special.ndtr(e)),
        lambda e, rng: rng.binomial(7, special.ndtr(e)),
    ),
    "zero-inflated Poisson": (
        lambda e, a, y: pm.ZeroInflatedPoisson("y", psi=a, mu=pt.exp(e), observed=y),
        lambda e, a, y: np.log(a * stats.poisson.pmf(y, np.exp(e)) + (1 - a) * (y == 0)),
        lambda e, rng: rng.poisson(np.exp(e + 0.5)) * rng.binomial(1, 0.6, 60),
    ),
    "Beta": (
        lambda e, a, y: pm.Beta("y", mu=pm.math.invlogit(e), nu=20 * a, observed=y),
        lambda e, a, y: stats.beta.logpdf(y, 20 * a * expit(e), 20 * a * expit(-e)),
        lambda e, rng: rng.beta(12 * expit(e), 12 * expit(-e)),
    ),
    "Student-t": (
        lambda e, a, y: pm.StudentT("y", nu=7 * a, mu=e, sigma=a, observed=y),
        lambda e, a, y: stats.t.logpdf(y, 7 * a, e, a),
        lambda e, rng: e + 0.6 * rng.standard_t(4, 60) + 6 * (np.arange(60) == 3),
    ),
    "censored Normal": (
        lambda e, a, y: pm.Censored("y", pm.Normal.dist(e, a), lower=0, upper=None, observed=y),
        lambda e, a, y: np.where(y > 0, stats.norm.logpdf(y, e, a), stats.norm.logcdf(0, e, a)),
        lambda e, rng: np.maximum(0, e + 0.6 * rng.normal(size=60)),
    ),
    "censored Poisson": (
        lambda e, a, y: pm.Censored("y", pm.Poisson.dist(pt.exp(e)), lower=None, upper=3, observed=y),
        lambda e, a, y: np.where(y < 3, stats.poisson.logpmf(y, np.exp(e)), stats.poisson.logsf(2, np.exp(e))),
        lambda e, rng: np.minimum(3, rng.poisson(np.exp(e))),
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", FAMILIES)
def test_laplace_approximation_for_any_likelihood(data, name, rng):
    build, log_density, simulate = FAMILIES[name]
    y = simulate(data.eta, rng)
    with pm.Model() as model:
        p, w = data.start()
        build(data.x @ pm.Normal("beta", p[2], p[0], shape=2) + w[data.index], p[2], y)

    def expected(p):
        root = np.hstack([data.select, data.x]) @ np.linalg.cholesky(
            linalg.block_diag(data.covariance(p), p[0] ** 2 * np.eye(2))
        )

        def around(z):
            return [log_density(p[2] * data.x.sum(axis=1) + root @ z + h, p[2], y) for h in (-3e-4, 0, 3e-4)]

        def objective(z):
            low, middle, high = around(z)
            return 0.5 * z @ z - middle.sum(), z - root.T @ (high - low) / 6e-4

        found = optimize.minimize(objective, np.zeros(52), jac=True, method="BFGS", options={"gtol": 1e-7})
        low, middle, high = around(found.x)
        return -found.fun - 0.5 * np.linalg.slogdet(np.eye(52) + root.T * (2 * middle - low - high) / 9e-8 @ root)[1]

    assert_matches(collapsed(model), expected, tolerance=1e-4)


def test_what_is_not_linear_stays_a_hyperparameter(data):
    with pm.Model() as model:
        _, w = data.start()
        linear, curved, twice, parent = (pm.Normal(name) for name in ("linear", "curved", "twice", "parent"))
        child, robust = pm.Normal("child", parent), pm.StudentT("robust", nu=3)
        pm.Potential("penalty", -((held := pm.Normal("held")) ** 2))
        eta = linear + curved**2 + twice + parent + child + robust + held + w[data.index]
        pm.Normal("y", eta, pt.exp(twice), observed=data.y)
    assert list(parse_model(model).coefficients) == ["linear", "parent", "child"]
    small = bn.collapse(model)
    assert "penalty" in small.named_vars
    np.testing.assert_array_equal(small.initial_point()["p"], POINT)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda w, d: pm.Normal("y", pt.exp(w).cumsum(), observed=d.y[:50]), "several entries of the field 'w'"),
        (lambda w, d: pm.Potential("pull", w.sum()), "Potential 'pull'"),
        (lambda w, d: pm.Normal("y", pm.Gamma("v", 2, pt.exp(w)), observed=d.y[:50]), "free variable 'v'"),
        (lambda w, d: pm.Normal("y", observed=d.y), "no observed variable"),
    ],
)
def test_refusals_name_the_part_and_an_engine(data, build, message):
    with pm.Model() as model:
        build(data.start()[1], data)
    with pytest.raises(ValueError, match=message + r".*pm\.sample"):
        bn.collapse(model)


@pytest.mark.slow
def test_find_map_and_nuts_work_on_the_collapsed_model():
    with bn.collapse(cases.paper_model(cases.simulation("sim1")[0][:200], "latent")):
        point = pm.find_MAP(progressbar=False)
        idata = pm.sample(150, tune=150, chains=2, cores=2, nuts_sampler="nutpie", random_seed=1, progressbar=False)
    for name in ("sigma2", "tau2", "phi"):
        assert abs(idata.posterior[name].mean() - point[name]) < 1.5 * idata.posterior[name].std()


@pytest.mark.skipif(not PYMC6, reason="only PyMC 6 compiles by Numba")
def test_compiling_does_not_copy_the_factor_into_the_code(rng, monkeypatch):
    def refuse(self):
        raise AssertionError("the analysed pattern was pickled")

    with pm.Model():
        cov = pm.HalfNormal("variance") * pm.gp.cov.Matern12(2, 0.3)
        w = bn.BlockNNGP("w", cov_func=cov, graph=bn.multiscale_graph(rng.random((30, 2))))
        pm.Poisson("y", pm.math.exp(w), observed=rng.poisson(2, 30))
        small = bn.collapse(backend="builtin")
    monkeypatch.setattr(Pattern, "__reduce__", refuse, raising=False)
    assert np.isfinite(small.compile_dlogp()(small.initial_point())).all()
