"""The likelihoods that `fit` offers. Each function takes the mean μ on the response scale and the family's own a."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from scipy import special


class Family(NamedTuple):
    """`observe` adds the PyMC likelihood of (η, a, trials); `moments` and `simulate` describe a new observation."""

    parameter: str | None
    support: str
    supports: Callable[[np.ndarray, Any], np.ndarray]
    inverse_link: Callable[[np.ndarray], np.ndarray]
    observe: Callable[..., Any]
    moments: Callable[..., tuple[Any, Any]]
    simulate: Callable[..., np.ndarray]


def _is_count(y: np.ndarray, trials: Any) -> np.ndarray:
    return (y >= 0) & (y == np.round(y))


def _by_row(rng: np.random.Generator, draw: Callable[..., np.ndarray], *arguments: Any) -> np.ndarray:
    """Every row starts from the same random numbers, so its result depends neither on its place nor on the others."""
    start, rows = rng.bit_generator.state, []
    for row in zip(*np.broadcast_arrays(*map(np.atleast_2d, arguments)), strict=True):
        rng.bit_generator.state = start
        rows.append(draw(*row))
    return np.reshape(rows, np.broadcast(*arguments).shape)


def _poisson(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    return _by_row(rng, rng.poisson, np.minimum(mean, 1e18))


def _gamma_noise(rng: np.random.Generator, shape: np.ndarray) -> np.ndarray:
    """Mean-one gamma variates from evenly spread quantiles, shared by all sites."""
    return special.gammaincinv(shape, (rng.permutation(len(shape)) + 0.5) / len(shape)) / shape


_COUNTS = "whole numbers from 0 up"
_BINOMIAL = Family(
    None,
    "whole numbers from 0 to the number of trials",
    lambda y, trials: _is_count(y, trials) & (y <= trials),
    special.expit,
    lambda name, eta, a, trials, **options: pm.Binomial(name, trials, logit_p=eta, **options),
    lambda mu, a, trials: (trials * mu, trials * mu * (1 - mu)),
    lambda rng, mu, a, trials: _by_row(rng, rng.binomial, np.asarray(trials, np.int64), mu),
)
FAMILIES = {
    "gaussian": Family(
        "nugget",
        "finite numbers",
        lambda y, trials: np.isfinite(y),
        lambda eta: eta,
        lambda name, eta, a, trials, **options: pm.Normal(name, eta, pm.math.sqrt(a), **options),
        lambda mu, a, trials: (mu, a),
        lambda rng, mu, a, trials: _by_row(rng, rng.normal, mu, np.sqrt(a)),
    ),
    "gamma": Family(
        "shape",
        "positive numbers",
        lambda y, trials: y > 0,
        np.exp,
        lambda name, eta, a, trials, **options: pm.Gamma(name, a, a * pm.math.exp(-eta), **options),
        lambda mu, a, trials: (mu, mu**2 / a),
        lambda rng, mu, a, trials: mu * _gamma_noise(rng, a),
    ),
    "poisson": Family(
        None,
        _COUNTS,
        _is_count,
        np.exp,
        lambda name, eta, a, trials, **options: pm.Poisson(name, pm.math.exp(eta), **options),
        lambda mu, a, trials: (mu, mu),
        lambda rng, mu, a, trials: _poisson(rng, mu),
    ),
    "negative_binomial": Family(
        "alpha",
        _COUNTS,
        _is_count,
        np.exp,
        lambda name, eta, a, trials, **options: pm.NegativeBinomial(name, mu=pm.math.exp(eta), alpha=a, **options),
        lambda mu, a, trials: (mu, mu + mu**2 / a),
        lambda rng, mu, a, trials: _poisson(rng, mu * _gamma_noise(rng, a)),
    ),
    "bernoulli": _BINOMIAL._replace(
        support="0 or 1", observe=lambda name, eta, a, trials, **options: pm.Bernoulli(name, logit_p=eta, **options)
    ),
    "binomial": _BINOMIAL,
    "zero_inflated_poisson": Family(
        "psi",
        _COUNTS,
        _is_count,
        np.exp,
        lambda name, eta, a, trials, **options: pm.ZeroInflatedPoisson(name, psi=a, mu=pm.math.exp(eta), **options),
        lambda mu, a, trials: (a * mu, a * mu * (1 + (1 - a) * mu)),
        lambda rng, mu, a, trials: (rng.random(len(a)) < a) * _poisson(rng, mu),
    ),
}
