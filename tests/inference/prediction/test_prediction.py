import tracemalloc

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import optimize, stats

import pymc_blocknngp as bn
from pymc_blocknngp.adapters.bridge.compat import new_trace
from tests import cases, oracle

FORMS = ["response", "latent"]


class Small:
    """A model on a few sites, with a made-up posterior and dense kriging for each of its draws."""

    def __init__(self, form, rng, n=40, m=6, draws=3, graph=bn.multiscale_graph, cov=pm.gp.cov.Matern32):
        self.structure, self.sites, self.new = form, rng.random((n, 2)), 0.4 + 0.3 * rng.random((m, 2))
        self.x, self.x_new = rng.normal(size=n), rng.normal(size=m)
        smooth = np.sin(6 * self.sites).sum(axis=1)
        self.y = smooth + 0.3 * rng.normal(size=n)
        self.draws = {name: rng.uniform(0.2, 0.4, draws) for name in ("beta", "ls", "tau2")}
        self.draws["w"] = smooth * rng.uniform(0.5, 1.5, (draws, 1)) + np.outer(self.draws["beta"], self.x)
        self.idata, self.graph = cases.posterior(**self.draws), graph(self.sites)
        with pm.Model() as self.model:
            self.beta, tau2 = pm.Normal("beta"), pm.HalfNormal("tau2")
            common = {
                "cov_func": cov(2, pm.HalfNormal("ls")),
                "graph": self.graph,
                "mu": self.beta * pm.Data("x", self.x),
            }
            if form == "response":
                self.field = bn.BlockNNGP("y", nugget=tau2, observed=pm.Data("data", self.y), **common)
            else:
                self.field = bn.BlockNNGP("w", **common)
                pm.Normal("y", self.field, tau2**0.5, observed=pm.Data("data", self.y))

    def krige(self, s, rows=slice(None)):
        sites = self.sites[rows]
        covariance = oracle.matern(np.vstack([sites, self.new]), nu=1.5, ls=self.draws["ls"][s])
        if self.structure == "response":
            covariance[: len(sites), : len(sites)] += self.draws["tau2"][s] * np.eye(len(sites))
        values = self.y if self.structure == "response" else self.draws["w"][s]
        return oracle.krige(covariance, (values - self.draws["beta"][s] * self.x)[rows])

    def predict(self, sites=None, **options):
        return bn.predict(
            self.idata, self.new if sites is None else sites, model=self.model, progressbar=False, **options
        )

    def sample_new(self, idata, **options):
        bn.conditional("w_new", self.field, self.new, model=self.model, **options)
        if isinstance(idata, xr.Dataset):
            idata = new_trace({"posterior": idata, "constant_data": xr.Dataset({"x": ("x_dim_0", self.x)})})
        result = pm.sample_posterior_predictive(
            idata, self.model, var_names=["w_new"], random_seed=1, progressbar=False
        )
        return result.posterior_predictive["w_new"].to_numpy()[0]


class Subclass(pm.gp.cov.Matern32):
    """Takes the general path."""


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("noise", "cov"), [(False, pm.gp.cov.Matern32), (True, Subclass)])
def test_predict_is_the_mixture_of_dense_kriging(form, noise, cov, rng):
    case = Small(form, rng, cov=cov)
    result = case.predict(mu=case.beta * case.x_new, pred_noise=noise, prob=0.8)
    means = np.array([case.krige(s)[0] + case.draws["beta"][s] * case.x_new for s in range(3)])
    sds = np.sqrt([np.diag(case.krige(s)[1]) + noise * case.draws["tau2"][s] for s in range(3)])
    np.testing.assert_allclose(result["mean"], means.mean(axis=0), atol=1e-9)
    np.testing.assert_allclose(result["sd"] ** 2, (sds**2).mean(axis=0) + means.var(axis=0), atol=1e-9)
    for name, level in (("lower", 0.1), ("upper", 0.9)):
        np.testing.assert_allclose(stats.norm.cdf(result[name], means, sds).mean(axis=0), level, atol=1e-7)


def test_a_multiplier_scales_the_mean_and_the_sd(rng):
    case = Small("latent", rng, draws=1)
    result, (mean, covariance) = case.predict(field={"w": case.x_new}), case.krige(0)
    np.testing.assert_allclose(result["mean"], case.x_new * mean, atol=1e-9)
    np.testing.assert_allclose(result["sd"] ** 2, case.x_new**2 * np.diag(covariance), atol=1e-9)


@pytest.mark.parametrize("gap", [0, 0.15])
def test_neighbours_come_close_to_exact_kriging(gap, rng):
    def outside_gap(sites):
        sites[:] = [s for s in rng.random((3000, 2)) if np.hypot(*(s - 0.55)) > gap][: len(sites)]
        return bn.multiscale_graph(sites)

    case = Small("response", rng, n=1500, m=300, draws=1, graph=outside_gap)
    case.draws["beta"][0], case.draws["ls"][0], case.draws["tau2"][0] = 0, 0.2, 0.1
    case.y = oracle.simulate(rng, oracle.matern(case.sites, nu=1.5, ls=0.2) + 0.1 * np.eye(1500))
    pm.set_data({"data": case.y}, model=case.model)
    result, (mean, covariance) = case.predict(), case.krige(0)
    sd = np.sqrt(np.diag(covariance))
    assert np.sqrt(np.mean(((result["mean"] - mean) / sd) ** 2)) < 0.2
    np.testing.assert_allclose(result["sd"], sd, rtol=0.04)


def test_the_papers_rule_uses_the_own_block(rng):
    case = Small("latent", rng, draws=1, graph=lambda sites: bn.regular_graph(sites, n_blocks=4))
    result = case.predict(rule="own_block")
    for i, site in enumerate(case.new):
        nearest = np.hypot(*(case.sites - site).T).argmin()
        mean, covariance = case.krige(0, next(rows for rows in case.graph.blocks if nearest in rows))
        np.testing.assert_allclose([result["mean"][i], result["sd"][i] ** 2], [mean[i], covariance[i, i]], atol=1e-9)


def test_sharing_weights_between_like_draws_changes_little(rng, monkeypatch):
    case = Small("response", rng, draws=400)
    exact = case.predict(pred_noise=True)
    monkeypatch.setattr("pymc_blocknngp.inference.prediction.streaming.KRIGING_BUDGET", 0)
    shared = case.predict(pred_noise=True)
    assert 0 < abs(shared - exact).to_dataarray().max() < 0.02 * exact["sd"].min()
    means, sds = np.array(
        [(m[0], np.sqrt(c[0, 0] + t)) for s, t in enumerate(case.draws["tau2"]) for m, c in [case.krige(s)]]
    ).T
    upper = optimize.brentq(lambda x: stats.norm.cdf(x, means, sds).mean() - 0.975, -9, 9)
    assert abs(exact["upper"][0] - upper) < 0.002 * exact["sd"][0]


def test_memory_does_not_grow_with_the_draws(rng, monkeypatch):
    monkeypatch.setattr("pymc_blocknngp.inference.prediction.streaming.KRIGING_BUDGET", 0)
    peaks = []
    for draws in (1024, 1024, 4096):
        case = Small("response", rng, m=5000, draws=draws)
        tracemalloc.start()
        case.predict(mu=case.beta * case.x_new)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1] < 8 * 4096 * 5000 / 3


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("joint", "n"), [(False, 40), (True, 40), (True, 600)])
def test_conditional_draws_from_dense_kriging(form, joint, n, rng):
    case = Small(form, rng, n=n, draws=1)
    draws = case.sample_new(case.idata.isel(draw=np.zeros(1500, int)).assign_coords(draw=range(1500)), joint=joint)
    mean, covariance = case.krige(0)
    root = np.linalg.cholesky(covariance if joint else np.diag(np.diag(covariance)))
    white = np.linalg.solve(root, (draws - mean).T)
    np.testing.assert_allclose(white @ white.T / 1500, np.eye(6), atol=4 * np.sqrt(2 / 1500))


@pytest.mark.parametrize(("form", "missing"), [("latent", "w"), ("response", "ls")])
def test_conditional_never_takes_from_the_prior(form, missing, rng):
    case = Small(form, rng)
    with pytest.raises(ValueError, match=f"'{missing}'.*from the prior"):
        case.sample_new(case.idata.drop_vars(missing))
    assert np.isfinite(pm.sample_prior_predictive(2, case.model, random_seed=1).prior["w_new"]).all()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("name", "length"), [("x", 40), ("data", 40), ("x", 6)])
def test_changed_data_are_refused(form, name, length, rng):
    case = Small(form, rng)
    case.idata = pm.to_inference_data(prior={key: values[None] for key, values in case.draws.items()}, model=case.model)
    case.idata["posterior"] = cases.posterior(**case.draws)
    case.predict()
    pm.set_data({name: np.ones(length)}, model=case.model)
    with pytest.raises(ValueError, match=r"have changed.*predict"):
        case.predict()
    with pytest.raises(ValueError, match=r"have changed.*predict" if length == 40 else None):
        case.sample_new(case.idata)


@pytest.mark.parametrize("n", [40, 700])
def test_fitted_sites_a_fine_grid_and_no_sites(n, rng):
    case = Small("latent", rng, n=n, draws=1)
    on_top = case.predict(case.sites, mu=case.beta * case.x)
    np.testing.assert_allclose(on_top["mean"], case.draws["w"][0], atol=1e-5)
    assert on_top["sd"].max() < 1e-4
    case.new = case.sites[0] + 1e-7 * np.indices((30, 30)).reshape(2, -1).T
    assert np.isfinite(case.predict().to_dataarray()).all()
    assert np.ptp(case.sample_new(case.idata, joint=True)) < 1e-2
    assert case.predict(np.empty((0, 2))).sizes["site"] == 0


def test_bad_requests(rng):
    case = Small("response", rng)
    for options, message in [
        ({"sites": np.ones((3, 3))}, r"shape \(m, 2\)"),
        ({"sites": [[0, np.nan]]}, "new_sites has missing.*row 0"),
        ({"mu": case.beta * case.x}, r"shape \(6,\), one value a new site"),
        ({"mu": pm.Normal.dist()}, "not in this model"),
        ({"rule": "all"}, "rule must be"),
        ({"prob": 95}, "prob must"),
        ({"field": "beta"}, "not a BlockNNGP"),
    ]:
        with pytest.raises(ValueError, match=message):
            case.predict(**options)
    with pytest.warns(UserWarning, match="far outside"):
        case.predict(1000 * case.new)
