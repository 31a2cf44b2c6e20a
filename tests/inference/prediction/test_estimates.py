"""Prediction from a point estimate and from a variational approximation, against dense kriging."""

import numpy as np
import pymc as pm
import pytest

import pymc_blocknngp as bn
from tests import oracle

RNG = np.random.default_rng(0)
SITES, NEW = RNG.random((15, 2)), RNG.random((4, 2))
Y = 1 + np.sin(3 * SITES[:, 0]) + 0.3 * RNG.normal(size=15)
GRAPH = bn.BlockGraph(SITES, [np.arange(15)], [np.arange(0)])


def model_of(is_latent):
    with pm.Model() as model:
        cov = pm.HalfNormal("variance") * pm.gp.cov.Matern12(2, 0.4)
        if is_latent:
            pm.Normal("y", 1 + bn.BlockNNGP("w", cov_func=cov, graph=GRAPH), 0.3, observed=Y)
        else:
            bn.BlockNNGP("y", 1.0, cov_func=cov, graph=GRAPH, nugget=0.09, observed=Y)
    return model


def kriged(variance):
    covariance = variance * oracle.matern(np.vstack([SITES, NEW]), ls=0.4) + np.diag([0.09] * 15 + [0] * 4)
    mean, given = oracle.krige(covariance, Y - 1)
    return 1 + mean, np.sqrt(np.diag(given))


@pytest.mark.parametrize("is_latent", [False, True])
def test_a_point_is_kriged_with_its_parameters(is_latent):
    """The latent field is not in the point, so it is integrated over, by Monte Carlo."""
    found = bn.predict({"variance": np.array(0.7)}, NEW, mu=1.0, model=model_of(is_latent), progressbar=False)
    mean, sd = kriged(0.7)
    np.testing.assert_allclose(found["mean"], mean, atol=0.005 if is_latent else 1e-6)
    np.testing.assert_allclose(found["sd"], sd, rtol=0.03 if is_latent else 1e-6)


@pytest.mark.slow
def test_what_find_map_and_fit_return():
    with model_of(is_latent=False):
        point = pm.find_MAP(progressbar=False)
        approximation = pm.fit(2000, random_seed=0, progressbar=False)
        draws = approximation.sample(1000, random_seed=0)
        at_mode, from_draws, from_fit = (
            bn.predict(result, NEW, mu=1.0, progressbar=False) for result in (point, draws, approximation)
        )
    np.testing.assert_allclose([at_mode["mean"], at_mode["sd"]], kriged(point["variance"]), rtol=1e-6)
    expected = np.mean([kriged(variance)[0] for variance in draws.posterior["variance"].to_numpy().ravel()], axis=0)
    np.testing.assert_allclose([from_draws["mean"], from_fit["mean"]], [expected, expected], rtol=1e-4)


@pytest.mark.parametrize(
    ("point", "message"), [({"other": 1.0}, "not variables of this model"), ({"variance": [1, 2]}, "one value of each")]
)
def test_a_bad_point_names_its_cause(point, message):
    with pytest.raises(ValueError, match=message):
        bn.predict(point, NEW, model=model_of(is_latent=False))
