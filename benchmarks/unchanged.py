"""Whether a change to the code leaves seeded answers as they were.

Run `python -m benchmarks.unchanged record FILE` before the change, and `compare FILE` after it. Names of cases may
follow. It uses only the public interface, so it also runs under an earlier release.
"""

import pickle
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special
from scipy.spatial import distance

import pymc_blocknngp as bn

QUIET = {"random_seed": 1, "progressbar": False}
TOLERANCE = 1e-6  # relative to an answer's largest entry; a different order of addition moves it by far less
YEARLY = {"space": bn.Field(), "yearly": bn.Field(time="year", dynamics="iid")}

REGRESSIONS = {
    "gaussian": ("real ~ x + s(depth) + (1 | g)", {"noise_sd": "noise"}),
    "student_t": ("real ~ x", {"family": "student_t"}),
    "gamma": (["positive ~ x", "shape ~ x"], {"family": "gamma"}),
    "lognormal": ("positive ~ x + (0 + x | g)", {"family": "lognormal", "cov": "matern32"}),
    "tweedie": ("catch ~ 0 + C(year) + s(depth)", {"family": "tweedie", "fields": YEARLY}),
    "beta": ("share ~ x", {"family": "beta", "fields": {}}),
    "poisson": ("count ~ x + offset(log(effort))", {"family": "poisson", "groups": "g"}),
    "negative_binomial": ("count ~ s(depth, cyclic=1)", {"family": "negative_binomial", "fields": {}}),
    "zero_inflated_poisson": ("count ~ x", {"family": "zero_inflated_poisson", "fields": {}}),
    "bernoulli": ("present ~ x", {"family": "bernoulli", "approximation": "ep"}),
    "binomial": ("successes ~ x", {"family": "binomial", "trials": "trials", "fields": {"slope": bn.Field(by="x")}}),
    "beta_binomial": ("successes ~ x", {"family": "beta_binomial", "trials": "trials", "fields": {}}),
    "hurdle_gamma": (["catch ~ x + (1 | g)", "presence ~ s(depth)"], {"family": "hurdle_gamma"}),
    "hurdle_lognormal": ("catch ~ x", {"family": "hurdle_lognormal", "fields": {}, "groups": "g"}),
    "hurdle_negative_binomial": ("count ~ x", {"family": "hurdle_negative_binomial", "fields": {}}),
    "ar1": ("real ~ x", {"fields": {"yearly": bn.Field(time="year", dynamics="ar1")}}),
    "time": (["real ~ x", "nugget ~ x"], {"time": "year", "cov": "matern"}),
    "anisotropic": ("real ~ 1", {"fields": {"space": bn.Field("spherical", anisotropic=True)}}),
    "flexible": ("real ~ x", {"cov": "flexible"}),
    "iterative": ("count ~ x", {"family": "poisson", "fields": YEARLY, "backend": "iterative"}),
    "collapsed": ("real ~ x", {"method": "collapsed"}),
    "full": ("real ~ x", {"method": "full"}),
}


def survey(n=170):
    """One table with a response for each family."""
    rng = np.random.default_rng(0)
    sites = rng.random((n, 2))
    field = np.linalg.cholesky(0.5 * np.exp(-distance.cdist(sites, sites) / 0.25)) @ rng.normal(size=n)
    table = pd.DataFrame(sites, columns=["e", "n"])
    table = table.assign(x=rng.normal(size=n), depth=rng.random(n), g=rng.choice(list("abcdef"), n))
    table = table.assign(year=rng.integers(2001, 2004, n), effort=rng.uniform(1, 2, n), trials=rng.integers(3, 9, n))
    eta = 0.3 + 0.4 * table.x + 0.5 * np.sin(6 * table.depth) + field
    probability = special.expit(eta)
    table["noise"] = rng.uniform(0.05, 0.2, n)
    table["real"] = eta + 0.4 * rng.normal(size=n)
    table["positive"] = np.exp(eta) * rng.gamma(4, 0.25, n)
    table["present"] = rng.random(n) < probability
    table["catch"] = table.positive * table.present
    table["count"] = rng.poisson(table.effort * np.exp(eta))
    table["share"] = rng.beta(8 * probability, 8 * (1 - probability))
    table["successes"] = rng.binomial(table.trials, probability)
    return table


def regression_answers(formula, options):
    table = survey()
    fitted, new = table[:150], table[150:].assign(g=list("abcz") * 5)
    fit = bn.fit(formula, fitted, sites=["e", "n"], draws=50, **options, **QUIET)
    answers = {"repr": repr(fit), "summary": fit.summary()}
    for scale in ("response", "mean", "link"):
        answers[scale] = fit.predict(new, scale=scale, threshold=1.0, progressbar=False)
    answers["draws"] = fit.draws(new, 20, scale="response", **QUIET)
    answers["components"] = fit.components(new, progressbar=False).to_dataframe()
    answers["residuals"] = fit.residuals(**QUIET)
    if " x" in str(formula):
        answers["effect"] = fit.effect("x", "response")
    if options.get("family", "gaussian") in ("gaussian", "poisson", "hurdle_lognormal") and "method" not in options:
        answers["total"] = fit.aggregate(new, by="year", **QUIET)
        answers["folds"] = fit.cross_validate(2, **QUIET)
        answers["waic"] = repr(fit.waic(progressbar=False))
    with tempfile.TemporaryDirectory() as folder:
        fit.save(f"{folder}/fit.nc")
        answers["loaded"] = bn.load(f"{folder}/fit.nc").predict(new, progressbar=False)
    return answers


def handwritten_answers():
    """A covariance on the general path, and coefficients that sum to zero."""
    table = survey()
    sites = table[["e", "n"]].to_numpy()
    with pm.Model():
        cov_func = pm.HalfNormal("variance") * pm.gp.cov.RatQuad(2, 1.0, pm.LogNormal("lengthscale", -3, 0.3))
        field = bn.BlockNNGP("w", cov_func=cov_func, graph=bn.multiscale_graph(sites[:150]), nugget=0.05)
        years = pm.ZeroSumNormal("years", shape=3)[table.year.to_numpy()[:150] - 2001]
        pm.Poisson("y", pm.math.exp(pm.Normal("intercept") + years + field), observed=table["count"][:150])
        idata = bn.sample_inla(50, **QUIET)
        bn.compute_log_likelihood(idata, progressbar=False)
    return {"w": idata.posterior["w"], "years": idata.posterior["years"], "pointwise": idata.log_likelihood["y"]}


def answers_of(case):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        answers = handwritten_answers() if case == "handwritten" else regression_answers(*REGRESSIONS[case])
    messages = {str(warning.message) for warning in caught if warning.category is UserWarning}
    return answers | {"warnings": "\n".join(sorted(messages))}


def difference(before, after):
    """The largest relative difference between two answers; infinite if their text, labels or shapes differ."""
    if isinstance(before, str):
        return 0.0 if before == after else np.inf
    if before.shape != after.shape or (isinstance(before, pd.DataFrame) and not before.index.equals(after.index)):
        return np.inf
    before, after = np.asarray(before, float), np.asarray(after, float)
    is_same = (before == after) | (np.isnan(before) & np.isnan(after))
    changes = np.nan_to_num(np.abs(before - after)[~is_same], nan=np.inf)
    return changes.max(initial=0) / np.abs(before[np.isfinite(before)]).max(initial=1e-300)


def main(action, path, *cases):
    cases = cases or (*REGRESSIONS, "handwritten")
    if action == "record":
        Path(path).write_bytes(pickle.dumps({case: answers_of(case) for case in cases}))
        return 0
    recorded = pickle.loads(Path(path).read_bytes())
    has_changed = False
    for case in cases:
        answers = answers_of(case)
        differences = {name: difference(before, answers[name]) for name, before in recorded[case].items()}
        changed = {name: f"{size:.2g}" for name, size in differences.items() if size > TOLERANCE}
        print(case, changed or f"is the same, to {max(differences.values()):.1g}", flush=True)
        has_changed |= bool(changed)
    return int(has_changed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
