"""The three engines and the step methods."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_blocknngp as bn
from pymc_blocknngp.adapters.bridge.compat import group
from pymc_blocknngp.inference.engines import inla
from pymc_blocknngp.inference.engines.surrogate import Surrogate
from tests import cases, oracle

QUIET = {"random_seed": 1, "progressbar": False}
CHAINS = {"chains": 2, "cores": 1, "tune": 150}
ENGINES = {
    "inla": lambda draws, **options: bn.sample_inla(draws // 2, **QUIET | options),
    "collapsed": lambda draws, **options: bn.sample_collapsed(draws, **CHAINS | QUIET | options),
    "full": lambda draws, **options: bn.sample_full(draws, **CHAINS | QUIET | options),
}


class Small:
    """Thirty sites and one hyperparameter, whose posterior dense quadrature gives."""

    def __init__(self, rng, noncentered=False):
        self.sites, self.new, self.x = rng.random((30, 2)), rng.random((4, 2)), rng.normal(size=30)
        correlation = oracle.matern(np.vstack([self.sites, self.new]), ls=0.3)
        self.y = oracle.simulate(rng, correlation[:30, :30]) + self.x + 0.5 * rng.normal(size=30)
        with pm.Model(coords={"site": [f"s{i}" for i in range(30)]}) as self.model:
            cov = pm.LogNormal("variance", 0, 1) * pm.gp.cov.Matern12(2, 0.3)
            graph, level = bn.multiscale_graph(self.sites), pm.Normal("level", 0, 2)
            w = bn.BlockNNGP("w", level, cov_func=cov, graph=graph, noncentered=noncentered, dims="site")
            eta = pm.Deterministic("eta", w + pm.Normal("slope", 0, 2) * pm.Data("x", self.x, dims="site"), dims="site")
            pm.Normal("y", eta, 0.5, observed=self.y, dims="site")

        grid, logs, means, squares = np.linspace(-6, 6, 300), [], [], []
        for log_variance in grid:
            field = np.exp(log_variance) * correlation + 4
            total = field[:30, :30] + 4 * np.outer(self.x, self.x) + 0.25 * np.eye(30)
            mean, covariance = oracle.krige(np.block([[total, field[:30]], [field[:, :30], field]]), self.y)
            logs.append(stats.multivariate_normal(cov=total).logpdf(self.y) + stats.norm.logpdf(log_variance))
            means.append(np.append(mean, log_variance))
            squares.append(means[-1] ** 2 + np.append(np.diag(covariance), 0))
        self.evidence = special.logsumexp(logs) + np.log(grid[1] - grid[0])
        self.mean = special.softmax(logs) @ means  # the field at the 30 sites and the 4 new, then log variance
        self.sd = np.sqrt(special.softmax(logs) @ squares - self.mean**2)

    def assert_close(self, mean, sd, rows, effective=600):
        assert np.abs((mean - self.mean[rows]) / self.sd[rows]).max() < 4 / np.sqrt(effective)
        assert np.abs(sd / self.sd[rows] - 1).max() < 4 / np.sqrt(2 * effective)

    def assert_posterior(self, idata, effective=600):
        for values, rows in ((idata.posterior["w"], slice(30)), (np.log(idata.posterior["variance"]), -1)):
            self.assert_close(
                values.mean(("chain", "draw")).values, values.std(("chain", "draw")).values, rows, effective
            )


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("noncentered", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_posterior_and_predictions_match_dense_algebra(engine, noncentered, rng):
    case = Small(rng, noncentered)
    with case.model as model:
        pm.Deterministic("new", model["level"] + bn.conditional("w_new", model["w"], case.new))
        idata = ENGINES[engine](600)
        result = bn.predict(idata, case.new, mu=model["level"], progressbar=False)
        new = pm.sample_posterior_predictive(idata, var_names=["new"], **QUIET).posterior_predictive["new"]
    case.assert_posterior(idata)
    case.assert_close(result["mean"].values, result["sd"].values, slice(30, 34))
    case.assert_close(new.mean(("chain", "draw")).values, new.std(("chain", "draw")).values, slice(30, 34))

    posterior = idata.posterior
    assert set(posterior.data_vars) == {"variance", "level", "slope", "w", "eta", *["w_white"] * noncentered}
    assert posterior["eta"].dims == ("chain", "draw", "site") and posterior["site"][3] == "s3"
    np.testing.assert_allclose(
        posterior["eta"], posterior["w"] + posterior["slope"] * group(idata, "constant_data")["x"]
    )
    np.testing.assert_array_equal(group(idata, "observed_data")["y"], case.y)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.slow
def test_a_field_left_out_is_redrawn_or_refused_and_a_seed_repeats(engine, rng):
    case = Small(rng)
    with case.model as model:
        idata, again = (ENGINES[engine](600, var_names=["variance", "level", "slope"]) for _ in range(2))
        assert group(idata, "posterior").equals(group(again, "posterior")) and "w" not in idata.posterior
        result = bn.predict(idata, case.new, mu=model["level"], progressbar=False)
        case.assert_close(result["mean"].values, result["sd"].values, slice(30, 34))
        bn.conditional("w_new", "w", case.new)
        with pytest.raises(ValueError, match="from the prior"):
            pm.sample_posterior_predictive(idata, var_names=["w_new"], **QUIET)
        pm.set_data({"x": -case.x})
        with pytest.raises(ValueError, match="have changed"):
            bn.predict(idata, case.new)


def test_inla_gives_distinct_draws_and_the_evidence(rng):
    case = Small(rng)
    idata = bn.sample_inla(500, model=case.model, **QUIET)
    assert idata.posterior["variance"].shape == (4, 500) and len(np.unique(idata.posterior["variance"])) == 2000
    assert idata.posterior.attrs["log_marginal_likelihood"] == pytest.approx(case.evidence, abs=0.01)
    assert float(az.ess(idata, var_names=["variance"])["variance"]) > 1500


@pytest.mark.parametrize("engine", ["inla", "full"])
def test_missing_responses_are_imputed(engine, rng):
    sites = rng.random((30, 2))
    with pm.Model(), pytest.warns(UserWarning, match="imputed"):
        w = bn.BlockNNGP("w", cov_func=pm.gp.cov.Matern12(2, pm.Gamma("ls", 9, 9)), graph=bn.multiscale_graph(sites))
        pm.Normal("y", w, 0.1, observed=np.r_[np.nan, sites[1:, 0]])
        posterior = ENGINES[engine](400).posterior
    assert float((posterior["y"][..., 0] - posterior["w"][..., 0]).std()) == pytest.approx(0.1, rel=0.15)


def test_inla_copes_with_a_nugget_near_zero(rng):
    sites = rng.random((300, 2))
    y, graph = oracle.simulate(rng, oracle.matern(sites, ls=0.3)), bn.multiscale_graph(sites)
    with pm.Model():
        cov = pm.HalfNormal("variance", 2) * pm.gp.cov.Matern12(2, 0.3)
        bn.BlockNNGP("y", cov_func=cov, graph=graph, nugget=pm.HalfNormal("noise", 1) ** 2, observed=y)
        idata = bn.sample_inla(2000, **QUIET)
    variance, noise = np.meshgrid(np.linspace(0.5, 1.6, 45), np.linspace(0.002, 0.25, 63))
    values, vectors = np.linalg.eigh(oracle.matern(sites, ls=0.3))
    spectrum = variance[..., None] * values + noise[..., None] ** 2
    weights = special.softmax(
        -0.5 * (np.log(spectrum) + (y @ vectors) ** 2 / spectrum).sum(axis=2) - variance**2 / 8 - noise**2 / 2
    )
    mean = (weights * noise).sum()
    sd = np.sqrt((weights * noise**2).sum() - mean**2)
    assert abs(idata.posterior["noise"].mean() - mean) < 0.1 * sd and abs(idata.posterior["noise"].std() / sd - 1) < 0.1


def test_the_surrogate_raises_no_mode_far_from_its_points(rng):
    """The posterior is slightly twisted, and that trend, carried on, would outgrow the logarithm."""
    points = 1.5 * rng.normal(size=(80, 3))
    differences = 5 * np.expm1(np.log1p((points**2).sum(axis=1) / 10) + 0.02 * points.prod(axis=1))
    far = rng.normal(size=(2000, 3))
    far *= rng.uniform(10, 30, (2000, 1)) / np.linalg.norm(far, axis=1, keepdims=True)
    assert Surrogate(points, differences, lambda z: 0.0).difference(far).min() > differences.max()


def test_inla_leaves_a_low_mode_for_a_higher_one(rng):
    """It starts at a range so short that no two sites are correlated, where only the prior has a slope."""
    sites = rng.random((60, 2))

    def covariance(ls):
        return oracle.matern(sites, nu=1.5, ls=ls) + 0.1 * np.eye(60)

    y, grid = oracle.simulate(rng, covariance(0.6)), np.linspace(-4, 3, 400)
    with pm.Model():
        cov = pm.gp.cov.Matern32(2, pm.LogNormal("ls", -8, 2, initval=np.exp(-8)))
        bn.BlockNNGP("y", cov_func=cov, graph=bn.multiscale_graph(sites), nugget=0.1, observed=y)
        found = bn.sample_inla(**QUIET).posterior
    logs = stats.norm.logpdf(grid, -8, 2)
    logs += [stats.multivariate_normal(cov=covariance(ls)).logpdf(y) for ls in np.exp(grid)]
    evidence = special.logsumexp(logs, b=grid[1] - grid[0])
    assert float(np.log(found["ls"]).mean()) == pytest.approx(special.softmax(logs) @ grid, abs=0.02)
    assert found.attrs["log_marginal_likelihood"] == pytest.approx(evidence, abs=0.05)
    assert found.attrs["integration_error"] < 0.4


def test_inla_checks_its_draws_against_the_true_density(rng, monkeypatch):
    integrate = inla.integrate

    def astray(*arguments):
        integral = integrate(*arguments)
        return integral._replace(thetas=integral.thetas + 2)

    monkeypatch.setattr(inla, "integrate", astray)
    with pytest.warns(UserWarning, match="integration is poor"):
        bn.sample_inla(50, model=Small(rng).model, **QUIET)


def test_inla_corrects_the_mean_for_skew():
    """Sites so far apart that each posterior is a one-dimensional integral."""
    counts, w = np.array([0, 1, 3]), np.linspace(-12, 8, 4001)[:, None]
    with pm.Model():
        field = bn.BlockNNGP("w", cov_func=2.0 * pm.gp.cov.Matern12(1, 1e-3), graph=bn.multiscale_graph([0, 1, 2]))
        pm.Poisson("y", pm.math.exp(field), observed=counts)
        found, laplace = (
            bn.sample_inla(5000, approximation=each, **QUIET).posterior["w"].mean(("chain", "draw"))
            for each in ("auto", "laplace")
        )
    weights = special.softmax(counts * w - np.exp(w) - w**2 / 4, axis=0)
    np.testing.assert_allclose(found, (weights * w).sum(axis=0), atol=0.05)  # the modes lie 0.15 to 0.25 higher
    # Laplace's correction holds the variances at the mode's, and takes away about three quarters of that or more.
    modes = w[weights.argmax(axis=0), 0]
    assert (abs(laplace - found) < 0.3 * abs(modes - found)).all()


def test_inla_warns_of_an_improper_posterior(rng):
    case = Small(rng)
    with case.model, pytest.warns(UserWarning, match="INLA.*priors are proper"):
        pm.Flat("unused")
        bn.sample_inla(10, **QUIET)


def test_refusals_name_the_part_and_an_engine(rng):
    case = Small(rng)
    with case.model as model:
        for engine in ENGINES.values():
            with pytest.raises(ValueError, match="var_names has"):
                engine(10, var_names=["nothing"])
        pm.StudentT("many", nu=3, shape=1001)
        with pytest.raises(ValueError, match=r"'many'.*sample_collapsed"):
            bn.sample_inla()
        pm.Poisson("count", 3)
        with pytest.raises(ValueError, match=r"'count'.*discrete.*pm\.sample"):
            bn.sample_collapsed()
        pm.Poisson("z", pm.math.exp(model["w"]), observed=np.ones(30))
        with pytest.raises(ValueError, match=r"'z'.*not Normal.*sample_inla"):
            bn.sample_full()


def test_an_interrupted_chain_keeps_its_draws(rng, monkeypatch):
    from pymc_blocknngp.inference.engines.metropolis import AdaptiveProposals

    sweep, calls = AdaptiveProposals.sweep, iter(range(80, -1, -1))

    def interrupted(*arguments):
        if not next(calls):
            raise KeyboardInterrupt
        return sweep(*arguments)

    monkeypatch.setattr(AdaptiveProposals, "sweep", interrupted)
    idata = bn.sample_collapsed(100, tune=50, chains=1, model=Small(rng).model, **QUIET)
    assert idata.posterior["w"].shape == (1, 30, 30)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noncentered", "sample"),
    [
        (False, lambda: pm.sample(1500, step=bn.JointMetropolis(), chains=2, cores=2, mp_ctx="spawn", **QUIET)),
        (False, lambda: pm.sample(1500, step=bn.FieldGibbs(), chains=2, cores=2, **QUIET)),
        (False, lambda: bn.sample_collapsed(600, tune=200, chains=2, sampler="nuts", **QUIET)),
        (True, lambda: pm.sample(1500, nuts_sampler="nutpie", chains=2, cores=2, **QUIET)),
    ],
    ids=["JointMetropolis", "FieldGibbs", "collapsed NUTS", "non-centred NUTS"],
)
def test_other_ways_to_sample(noncentered, sample, rng):
    case = Small(rng, noncentered)
    with case.model:
        case.assert_posterior(sample(), effective=300)


NAMES = ["beta", "phi", "sigma2", "tau2"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sim1", "sim3"])
@pytest.mark.parametrize("sample", [bn.sample_collapsed, bn.sample_full])
def test_the_samplers_reproduce_the_exact_posterior(sample, name):
    model = cases.paper_model(cases.simulation(name)[0], "latent")
    cases.assert_matches_reference(sample(700, tune=300, chains=2, model=model, var_names=NAMES, **QUIET), name)


@pytest.mark.parametrize("name", ["sim1", "sim3"])
@pytest.mark.parametrize("form", ["response", pytest.param("latent", marks=pytest.mark.slow)])
def test_inla_reproduces_the_exact_posterior(form, name):
    idata = bn.sample_inla(5000, model=cases.paper_model(cases.simulation(name)[0], form), var_names=NAMES, **QUIET)
    for parameter, draws in cases.paper_draws(idata).items():
        expected = cases.reference(f"{name}_posterior")[parameter]
        assert abs(draws.mean() - expected["mean"]) < 0.15 * expected["sd"], parameter
        if "q025" in expected:
            errors = np.quantile(draws, [0.025, 0.975]) - [expected["q025"], expected["q975"]]
            assert np.abs(errors).max() < 0.3 * expected["sd"], parameter
