"""Starts that save work: a fit to patches of a large table, and the drift of the latent mode."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_blocknngp as bn
from pymc_blocknngp.inference.engines.hyperposterior import HyperPosterior
from pymc_blocknngp.inference.engines.mode import find_mode
from pymc_blocknngp.inference.structure.parsing import parse_model
from pymc_blocknngp.regression.modelling import guess
from tests import cases, oracle


def counts(n):
    rng = np.random.default_rng(3)
    sites = rng.random((n, 2))
    table = pd.DataFrame(sites, columns=["e", "n"]).assign(x=rng.normal(size=n))
    eta = 1.5 + 0.3 * table.x + 0.7 * oracle.simulate(rng, oracle.matern(sites, ls=0.1))
    return table.assign(y=rng.poisson(np.exp(eta)))


def test_the_drift_predicts_the_latent_mode_and_leaves_the_density_as_it_is():
    table = counts(300)
    graph = bn.multiscale_graph(table[["e", "n"]])
    with pm.Model() as model:
        cov = pm.LogNormal("variance", -0.7, 0.5) * pm.gp.cov.Matern12(2, pm.LogNormal("lengthscale", -2.3, 0.5))
        pm.Poisson("y", pm.math.exp(1.5 + bn.BlockNNGP("w", cov_func=cov, graph=graph)), observed=table.y)
    posterior = HyperPosterior(parse_model(model))
    mode = find_mode(posterior, lambda: None)
    step = mode.root @ [0.5, -0.5]

    from_scratch = posterior.evaluate(mode.at.theta + step)
    predicted = mode.at.drift.predicted(mode.at.state.point, step)

    true_mode = from_scratch.state.point.z
    assert np.linalg.norm(predicted.z - true_mode) < 0.2 * np.linalg.norm(mode.at.state.point.z - true_mode)
    assert posterior.evaluate(mode.at.theta + step, mode.at).logp == pytest.approx(from_scratch.logp, abs=2e-3)


def test_patches_are_compact_and_spread_over_the_domain():
    sites = np.random.default_rng(0).random((9600, 2))
    rows = guess.patches(sites)
    assert len(np.unique(rows)) == 800
    distances = np.linalg.norm(sites[rows, None] - sites, axis=2)
    neighbours = np.argpartition(distances, 1, axis=1)[:, 1]
    assert np.isin(neighbours, rows).mean() > 0.85
    assert (np.ptp(sites[rows], axis=0) > 0.5).all()


@pytest.mark.parametrize(("family", "formula"), [("gaussian", "log(1 + y) ~ x"), ("hurdle_gamma", "y ~ x")])
@pytest.mark.slow
def test_a_start_from_patches_leaves_the_posterior_as_it_is(monkeypatch, family, formula):
    table, guesses = counts(1500), []
    plain = cases.fit(formula, table, family=family).summary()
    from_patches = guess._from_patches

    def recorded(*arguments):
        guesses.append(from_patches(*arguments))
        return guesses[-1]

    monkeypatch.setattr(guess, "_FEWEST_ROWS", 1000)
    monkeypatch.setattr(guess, "_from_patches", recorded)
    started = cases.fit(formula, table, family=family).summary()

    assert guesses and all(start.root is not None for start in guesses)
    assert (np.abs(started["mean"] - plain["mean"]) < 0.15 * plain.sd).all()
