"""censored(...) and weighted(...), against SciPy, R's survival package and repeated rows."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.special import gammaln

import pymc_blocknngp as bn
from pymc_blocknngp.adapters.bridge.interpreter import interpreted
from pymc_blocknngp.regression.families.marks import Marks
from tests import oracle
from tests.cases import assert_answers_everything, fit, predict, real_data, reference
from tests.regression.families.definitions import FAMILIES, definition, typical


@pytest.fixture(scope="module")
def table():
    """Two rows at each site, which tell the noise from the field."""
    rng = np.random.default_rng(6)
    table = pd.DataFrame(np.tile(rng.random((35, 2)), (2, 1)), columns=["e", "n"]).assign(x=rng.normal(size=70))
    eta = 0.5 * table.x + oracle.simulate(rng, oracle.matern(table[["e", "n"]].to_numpy(), ls=0.3))
    y = eta + 0.4 * rng.normal(size=70)
    status = np.select([y < -0.8, y > 1.5], ["left", "right"], "none")
    table = table.assign(y=y, limited=np.exp(y.clip(-0.8, 1.5)), status=status, w=rng.integers(1, 3, 70))
    return table.assign(k=rng.poisson(np.exp(eta)), catch=np.exp(y) * (rng.random(70) < 0.7))


@pytest.mark.parametrize("name", [name for name, family in FAMILIES.items() if family.can_be_censored])
def test_the_likelihood_and_its_derivatives(name, rng):
    family = FAMILIES[name]
    own = typical(family)
    at = np.linspace(-1.5, 3, 90)
    y = rng.uniform(0.5, 3, 90)
    marks = Marks(weights=rng.uniform(0, 3, 90), sides=np.tile([-1.0, 0.0, 1.0], 30))
    eta = pt.dvector()
    parameters = {key: pt.dscalar() for key in own}
    with pm.Model():
        rv = family.add_marked_likelihood("y", [eta], np.zeros(90), parameters, 1, y, marks)
    terms = [pm.pytensorf.rewrite_pregrad(pm.logp(rv, y))]
    for _ in range(3):
        terms.append(pt.grad(terms[-1].sum(), eta))
    by_parameters = pt.stack(pt.grad(terms[0].sum(), list(parameters.values())))
    function = interpreted([eta, *parameters.values()], [*terms, by_parameters])

    def expected(values):
        exact = definition(name, at, dict(zip(own, values, strict=True)), 1)
        return marks.weights * np.choose(
            marks.sides.astype(int) + 1, [exact.logcdf(y), exact.logpdf(y), exact.logsf(y)]
        )

    values = np.array(list(own.values()))
    found, up, down = (function(at + step, *values) for step in (0, 1e-4, -1e-4))
    np.testing.assert_allclose(found[0], expected(values), rtol=1e-7, atol=1e-10)
    for order in range(3):
        np.testing.assert_allclose(found[order + 1], (up[order] - down[order]) / 2e-4, rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(found[4], oracle.gradient(lambda point: expected(point).sum(), values), rtol=1e-5)
    assert all(np.isfinite(term).all() for term in function(np.linspace(-30, 30, 90), *values))


@pytest.mark.parametrize(
    ("response", "family"),
    [("y", "gaussian"), ("k", "poisson"), pytest.param("catch", "hurdle_gamma", marks=pytest.mark.slow)],
)
def test_a_weight_of_two_is_the_row_entered_twice(response, family, table):
    priors = dict.fromkeys(["beta", "presence_beta"] if "hurdle" in family else ["beta"], pm.Normal.dist(0, 3))
    options = {"family": family, "draws": 4000, "priors": priors, "approximation": "laplace"}
    weighted = fit(f"weighted({response}, w) ~ x", table, **options)
    repeated = fit(f"{response} ~ x", table.loc[table.index.repeat(table.w)], **options)
    new = table[:8].assign(e=np.linspace(0, 1, 8))
    for found, expected in (
        (weighted.summary().filter(like="[x]", axis=0), repeated.summary().filter(like="[x]", axis=0)),
        (predict(weighted, new, scale="link"), predict(repeated, new, scale="link")),
    ):
        np.testing.assert_array_less(np.abs(found["mean"] - expected["mean"]), 0.06 * expected.sd)
        np.testing.assert_allclose(found.sd, expected.sd, rtol=0.05)
    evidences = [result.idata.posterior.attrs["log_marginal_likelihood"] for result in (weighted, repeated)]
    assert evidences[0] == pytest.approx(evidences[1], abs=0.05)


def test_weights_that_remove_the_noise_are_named(table):
    single_visits = table[:35].assign(w=[2] * 6 + [1] * 29)
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="weights of 35 rows add up to 82"):
        fit("weighted(y, 2 * w) ~ x", single_visits)
    with pytest.raises(ValueError, match="the fit failed: the weights of 35 rows add up to 41"):
        fit("weighted(y, w) ~ x", single_visits)


def test_leukaemia_matches_survreg():
    """R's intercept is that of the Weibull's scale, and ours is that of its mean."""
    patients = real_data("leuksurv.csv")
    patients["status"] = np.where(patients.cens == 1, "none", "right")
    formula = "censored(time, status) ~ age + sex + wbc + tpi"
    posterior = fit(formula, patients, sites=None, fields={}, family="weibull", draws=4000).idata.posterior
    shape = posterior["shape"].to_numpy().ravel()
    draws = np.column_stack([posterior["beta"].to_numpy().reshape(len(shape), -1), -np.log(shape)])
    draws[:, 0] -= gammaln(1 + 1 / shape)
    expected = reference("r_fits")["leukaemia"]
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - expected["estimate"]), 0.25 * np.array(expected["se"]))
    np.testing.assert_allclose(draws.std(axis=0), expected["se"], rtol=0.05)


@pytest.mark.slow
def test_censoring_and_weights_work_with_everything(table, tmp_path):
    result = fit("weighted(censored(log(limited), status), w) ~ x", table)
    assert abs(result.summary().loc["beta[x]", "mean"] - 0.5) < 0.2
    assert_answers_everything(result, table[["e", "n", "x"]][:9], tmp_path)


@pytest.mark.slow
def test_one_of_several_responses_may_be_censored(table):
    responses = {"a": bn.Response("censored(limited, status) ~ x", family="gamma"), "b": bn.Response("y ~ x")}
    together = fit(responses, table, fields={"own": bn.Field()}, draws=1000)["a"]
    alone = fit("censored(limited, status) ~ x", table, family="gamma", draws=1000)
    found, expected = (predict(result, table[:9], scale="link") for result in (together, alone))
    np.testing.assert_array_less(np.abs(found["mean"] - expected["mean"]), 0.15 * expected.sd)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("censored(y, w) ~ x", {}, 'a status must be "none"'),
        ("censored(y) ~ x", {}, r"must be like censored\(y, status\)"),
        ("censored(y, left) ~ x", {}, "every row is censored"),
        ("censored(k, status) ~ x", {"family": "poisson"}, "censored"),
        ("censored(y, status) ~ x", {"method": "full"}, "full"),
        ("weighted(y, x) ~ 1", {}, "negative or not finite"),
        ("weighted(y, 0 * w) ~ 1", {}, "every weight is zero"),
        ("text ~ x", {}, r"censored\("),
    ],
)
def test_bad_input_names_its_cause(formula, options, message, table):
    text = table.limited.round(2).astype(str).mask(table.status == "left", "<0.45")
    with pytest.raises(ValueError, match=message):
        fit(formula, table.assign(left="left", text=text), **options)
