"""The leave-one-out record, its warning, and the calibration that rests on it."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_blocknngp as bn
from pymc_blocknngp.regression.families.catalogue import family_with_link
from pymc_blocknngp.regression.results.calibration import Calibration
from pymc_blocknngp.regression.results.record import Record
from tests import cases

QUIET = {"random_seed": 0, "progressbar": False}


def record_of(rng, true_rate, n=4000, sd=1.2):
    """Negative binomial catches at unequal efforts, whose true rate is a function of the expected one."""
    rates, offset = np.exp(1 + sd * rng.normal(size=n)), rng.normal(size=n) * 0.5
    observed = rng.poisson(true_rate(rates) * np.exp(offset) * rng.gamma(3, 1 / 3, n))
    return Record(observed.astype(float), rates * np.exp(offset), offset)


def factors(calibration, rates, count=4000):
    return next(calibration.applied([np.ones((len(rates), count))], rates, np.random.default_rng(0)))


def test_the_curve_recovers_an_upper_tail_that_is_too_high(rng):
    def true_rate(rates):
        return 2 * rates / (1 + rates / 10) ** 0.7

    rates = np.array([0.7, 2, 6, 20, 60])
    found = factors(Calibration.of(record_of(rng, true_rate)), rates)
    assert (np.abs(found.mean(axis=1) - true_rate(rates) / rates) < 3 * found.std(axis=1)).all()
    assert (found.std(axis=1) < 0.1 * found.mean(axis=1)).all()


def test_the_uncertainty_of_a_total_is_that_over_repeated_surveys():
    rates = np.exp(1 + 1.2 * np.random.default_rng(0).normal(size=300))
    estimates, sds = [], []
    for seed in range(150):
        calibration = Calibration.of(record_of(np.random.default_rng(seed), lambda r: 1.5 * r**0.6, n=500))
        totals = rates @ factors(calibration, rates, 200)
        estimates.append(totals.mean())
        sds.append(totals.std())
    assert abs(np.mean(estimates) / np.sum(1.5 * rates**0.6) - 1) < 0.02
    assert 0.85 < np.mean(sds) / np.std(estimates) < 1.15


def test_errors_beyond_the_models_variance_widen_a_total(rng):
    record = record_of(rng, lambda rates: rates, n=300)
    squares = (record.observed - record.expected) ** 2
    rates = record.expected * np.exp(-record.offset)

    def relative_variance(variance):
        totals = rates @ factors(Calibration.of(record._replace(variance=variance)), rates, 20_000)
        return totals.var() / totals.mean() ** 2

    assert relative_variance(2 * squares) == relative_variance(squares)
    added = relative_variance(squares / 4) - relative_variance(squares)
    np.testing.assert_allclose(added, 0.75 * squares.sum() / record.observed.sum() ** 2, rtol=0.05)


def test_a_true_model_is_left_nearly_alone(rng):
    record = record_of(rng, lambda rates: rates, n=500)
    found = factors(Calibration.of(record), np.array([0.3, 3, 30])).mean(axis=1)
    np.testing.assert_allclose(found, 1 / record.ratio(), rtol=0.04)


@given(st.integers(0, 2**32 - 1), st.floats(-1, 2), st.floats(0, 3), st.floats(-8, 8))
def test_any_curve_increases_matches_the_total_and_has_no_unit(seed, power, sd, log_unit):
    record = record_of(np.random.default_rng(seed), lambda rates: np.minimum(3 * rates**power, 1e5), n=150, sd=sd)
    calibration = Calibration.of(record)
    certain = calibration._replace(root=0 * calibration.root)
    rates = record.expected * np.exp(-record.offset)
    found = factors(certain, rates, 1)[:, 0]
    np.testing.assert_allclose(found @ record.expected, record.observed.sum())
    assert (np.diff(np.log(rates * found)[np.argsort(rates)]) > -1e-9).all()
    unit = 10.0**log_unit
    scaled = Calibration.of(Record(unit * record.observed, unit * record.expected, record.offset))
    np.testing.assert_allclose(scaled.curve, calibration.curve, atol=1e-4)


@pytest.mark.parametrize(
    ("family", "link", "factor", "advice"),
    [
        ("poisson", None, 0.7, 'correct it, fit with link="softplus", and give aggregate calibrate=True$'),
        ("poisson", "softplus", 0.7, "correct it, give aggregate calibrate=True$"),
        ("poisson", None, 1.4, "correct it, give aggregate calibrate=True$"),
        ("binomial", None, 0.7, "shows where$"),
    ],
)
def test_the_warning_recommends_only_what_can_help(family, link, factor, advice, rng):
    record = record_of(rng, lambda rates: factor * rates)
    with pytest.warns(
        UserWarning, match=f"expects {record.expected.sum() / record.observed.sum():.2f} times.*{advice}"
    ):
        record.warn_if_biased(family_with_link(family, link))


def test_a_miss_that_is_small_or_within_chance_is_no_bias():
    expected = np.full(100, 10.0)
    assert not Record(expected * 0.97, expected, np.zeros(100)).is_biased()
    assert not Record(np.append(expected[1:], 500), expected, np.zeros(100)).is_biased()
    assert Record(expected * 0.9, expected, np.zeros(100)).is_biased()


@pytest.mark.slow
def test_calibration_mends_a_fit_whose_field_is_far_too_rough(rng, tmp_path):
    table = pd.DataFrame({"e": rng.random(300), "n": rng.random(300), "x": rng.normal(size=300)})
    table["y"] = rng.poisson(np.exp(1 + 0.5 * table.x))
    cells = table.assign(e=rng.random(300), half=table.x > 0)
    priors = {"variance": pm.Gamma.dist(3000, 1500), "lengthscale": pm.Gamma.dist(3000, 3e6)}
    graph = bn.multiscale_graph(table[["e", "n"]].to_numpy(), block_size=8, n_neighbors=8)
    fit = cases.fit("y ~ x", table, family="poisson", priors=priors, graph=graph, draws=30)
    observed = table.y.groupby(cells.half).sum()
    with pytest.warns(UserWarning, match="times the total that was observed"):
        assert fit.draws(cells, 50, **QUIET).sum("row").mean() > 1.5 * observed.sum()
    fit.save(tmp_path / "fit.nc")
    with warnings.catch_warnings(action="error", category=UserWarning):
        found = bn.load(tmp_path / "fit.nc").aggregate(cells, by="half", calibrate=True, **QUIET)
    np.testing.assert_allclose(found["mean"], observed, rtol=0.06)

    axes = bn.plot_residuals(fit)
    assert axes.shape == (2, 2)
    (panel,) = [ax for ax in axes[0, 0].figure.axes if "expected" in ax.get_title()]
    expected, observed = panel.lines[0].get_data()
    order = np.argsort(fit._left_out(False).expected())
    np.testing.assert_allclose(observed[-1], table.y[order[291:]].mean())
    assert (expected > observed).mean() > 0.8

    with pytest.raises(ValueError, match=r'calibrate=True.*"mean" or "response"'):
        fit.aggregate(cells, scale="link", calibrate=True)
    with pytest.raises(TypeError, match="True or False"):
        fit.aggregate(cells, calibrate="yes")
    with pytest.raises(ValueError, match=r'calibrate=True.*family="gaussian" has the identity link'):
        cases.fit("y ~ x", table, fields={}).aggregate(cells, calibrate=True)
    with pytest.raises(ValueError, match="needs 10 fitted rows with a positive response"):
        Calibration.of(Record(np.arange(5.0), np.ones(5), np.zeros(5)))
