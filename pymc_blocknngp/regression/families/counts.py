"""The families of counts."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from pymc_blocknngp.regression.families.continuous import beta_shapes
from pymc_blocknngp.regression.families.family import HALF_NORMAL_VARIATION, Family, poisson_draws, shape_of_draws
from pymc_blocknngp.regression.families.likelihoods import (
    InflatedPoisson,
    LogitBetaBinomial,
    LogNegativeBinomial,
    PositiveNegativeBinomial,
    observe_counts,
)


def _is_count(y: np.ndarray, trials: Any) -> np.ndarray:
    return (y >= 0) & (y == np.round(y))


def _is_successes(y: np.ndarray, trials: Any) -> np.ndarray:
    return _is_count(y, trials) & (y <= trials)


def _counts(log_mass: Callable[..., Any], cdf: Callable[..., Any], least: int = 0, **entries: Any) -> Family:
    """A family from a mass and a cdf that need only be right on the support."""
    has_trials = entries["link"] == "logit"
    supports = _is_successes if has_trials else _is_count

    @np.errstate(all="ignore")
    def log_density(y: Any, eta: Any, own: dict[str, Any], trials: Any) -> np.ndarray:
        y = np.asarray(y, float)
        return np.where(supports(y, trials) & (y >= least), log_mass(y, eta, own, trials), -np.inf)

    @np.errstate(all="ignore")
    def whole_cdf(y: Any, eta: Any, own: dict[str, Any], trials: Any) -> np.ndarray:
        y, most = np.floor(np.asarray(y, float)), trials if has_trials else np.inf
        return np.where(y < least, 0.0, np.where(y >= most, 1.0, cdf(y, eta, own, trials)))

    support = "whole numbers from 0 to the number of trials" if has_trials else "whole numbers from 0 up"
    plain: dict[str, Any] = {"parameters": (), "dispersion": None, "priors": lambda y, spread: {}, "is_hurdle": False}
    kind = {"support": support, "supports": supports, "is_count": True, "has_trials": has_trials}
    return Family(**plain | kind | entries, log_density=log_density, cdf=whole_cdf)


def _log_choose(n: Any, k: Any) -> np.ndarray:
    return -np.log1p(n) - special.betaln(n - k + 1, k + 1)


POISSON = _counts(
    lambda y, eta, own, trials: y * eta - np.exp(eta) - special.gammaln(y + 1),
    lambda y, eta, own, trials: special.gammaincc(y + 1, np.exp(eta)),
    link="log",
    observe=lambda name, eta, own, trials, **options: observe_counts(pm.Poisson, name, pt.exp(eta), **options),
    moments=lambda eta, own, trials: (np.exp(eta),) * 2,
    simulate=lambda rng, eta, own, trials: poisson_draws(rng, np.exp(eta), shape_of_draws(eta, own, trials)),
)


def _inflated_log_mass(y: Any, eta: Any, own: dict[str, Any], trials: Any) -> np.ndarray:
    counted = np.log(own["psi"]) + POISSON.log_density(y, eta, own, trials)
    return np.where(y == 0, np.logaddexp(np.log1p(-own["psi"]), counted), counted)


ZERO_INFLATED_POISSON = _counts(
    _inflated_log_mass,
    lambda y, eta, own, trials: 1 - own["psi"] + own["psi"] * POISSON.cdf(y, eta, own, trials),
    link="log",
    parameters=("psi",),
    priors=lambda y, spread: {"psi": ("Beta", {"alpha": 1.0, "beta": 1.0})},
    observe=lambda name, eta, own, trials, **options: observe_counts(InflatedPoisson, name, eta, own["psi"], **options),
    moments=lambda eta, own, trials: (mean := own["psi"] * np.exp(eta), mean * (1 + (1 - own["psi"]) * np.exp(eta))),
    simulate=lambda rng, eta, own, trials: (
        POISSON.simulate(rng, eta, own, trials) * (rng.random(shape_of_draws(eta, own, trials)) < own["psi"])
    ),
)


def _zero_rate(eta: Any, alpha: Any) -> np.ndarray:
    """−log P(0) of the negative binomial."""
    return alpha * np.logaddexp(0, eta - np.log(alpha))


def _negative_log_mass(y: Any, eta: Any, own: dict[str, Any], trials: Any) -> np.ndarray:
    a = own["alpha"]
    return -np.log(y + a) - special.betaln(a, y + 1) - y * np.logaddexp(0, np.log(a) - eta) - _zero_rate(eta, a)


def _negative_cdf(y: Any, eta: Any, own: dict[str, Any], trials: Any) -> np.ndarray:
    return special.betainc(own["alpha"], y + 1, special.expit(np.log(own["alpha"]) - eta))


def _negative_draws(rng: Any, eta: Any, own: dict[str, Any], trials: Any) -> np.ndarray:
    size = shape_of_draws(eta, own, trials)
    return poisson_draws(rng, np.exp(eta) * (rng.standard_gamma(own["alpha"], size) / own["alpha"]), size)


_NEGATIVE: dict[str, Any] = {
    "link": "log",
    "parameters": ("alpha",),
    "dispersion": "alpha",
    "priors": lambda y, spread: {"alpha": HALF_NORMAL_VARIATION},
}
NEGATIVE_BINOMIAL = _counts(
    _negative_log_mass,
    _negative_cdf,
    **_NEGATIVE,
    observe=lambda name, eta, own, trials, **options: observe_counts(
        LogNegativeBinomial, name, eta, own["alpha"], **options
    ),
    moments=lambda eta, own, trials: (mu := np.exp(eta), mu + mu**2 / own["alpha"]),
    simulate=_negative_draws,
)


def _positive_share(eta: Any, own: dict[str, Any]) -> np.ndarray:
    return -np.expm1(-_zero_rate(eta, own["alpha"]))


def _truncated_cdf(y: Any, eta: Any, own: dict[str, Any], trials: Any) -> np.ndarray:
    """From whichever tail does not cancel."""
    eta = np.maximum(eta, -600)
    share = _positive_share(eta, own)
    above = special.betainc(y + 1, own["alpha"], special.expit(eta - np.log(own["alpha"]))) / share
    below = (_negative_cdf(y, eta, own, trials) - np.exp(-_zero_rate(eta, own["alpha"]))) / share
    return np.where(share < 0.5, 1 - above, below)


def _truncated_moments(eta: Any, own: dict[str, Any], trials: Any) -> tuple[Any, Any]:
    mu = np.exp(eta := np.maximum(eta, -600))
    mean = mu / _positive_share(eta, own)
    return mean, mean * np.maximum(1 + mu / own["alpha"] - mean * np.exp(-_zero_rate(eta, own["alpha"])), 0)


def _truncated_draws(rng: Any, eta: Any, own: dict[str, Any], trials: Any) -> np.ndarray:
    """As `PositiveNegativeBinomialRV`, on NumPy."""
    size, a = shape_of_draws(eta, own, trials), own["alpha"]
    first = np.expm1(-np.log1p(-rng.random(size) * _positive_share(eta, own)) / a)
    rate = rng.standard_gamma(a + 1, size) * np.maximum(np.exp(eta) / a - first, 0) / (1 + first)
    return 1 + poisson_draws(rng, rate, size)


HURDLE_NEGATIVE_BINOMIAL = _counts(
    lambda y, eta, own, trials: (
        _negative_log_mass(y, floored := np.maximum(eta, -600), own, trials) - np.log(_positive_share(floored, own))
    ),
    _truncated_cdf,
    least=1,
    **_NEGATIVE,
    is_hurdle=True,
    observe=lambda name, eta, own, trials, **options: observe_counts(
        PositiveNegativeBinomial, name, eta, own["alpha"], **options
    ),
    moments=_truncated_moments,
    simulate=_truncated_draws,
)


def _binomial_moments(eta: Any, own: dict[str, Any], trials: Any) -> tuple[Any, Any]:
    mean = trials * special.expit(eta)
    inflation = (own["precision"] + trials) / (own["precision"] + 1) if "precision" in own else 1
    return mean, mean * special.expit(-eta) * inflation


BINOMIAL = _counts(
    lambda y, eta, own, n: _log_choose(n, y) + y * special.log_expit(eta) + (n - y) * special.log_expit(-eta),
    lambda y, eta, own, trials: special.betainc(trials - y, y + 1, special.expit(-eta)),
    link="logit",
    observe=lambda name, eta, own, trials, **options: observe_counts(pm.Binomial, name, trials, logit_p=eta, **options),
    moments=_binomial_moments,
    simulate=lambda rng, eta, own, trials: rng.binomial(np.asarray(trials, np.int64), special.expit(eta)),
)
BERNOULLI = BINOMIAL._replace(
    support="0 or 1",
    has_trials=False,
    observe=lambda name, eta, own, trials, **options: pm.Bernoulli(name, logit_p=eta, **options),
)


def _beta_binomial_log_mass(y: Any, eta: Any, own: dict[str, Any], trials: Any) -> np.ndarray:
    a, b = beta_shapes(eta, own)
    return _log_choose(trials, y) + special.betaln(y + a, trials - y + b) - special.betaln(a, b)


def _beta_binomial_cdf(y: Any, eta: Any, own: dict[str, Any], trials: Any) -> np.ndarray:
    """The sum of the masses on the side of y that is away from the mean, each from its neighbour's."""
    arrays = np.broadcast_arrays(y, trials, *beta_shapes(eta, own))
    y, n, a, b = (np.array(each, float).ravel() for each in arrays)
    upper = y + 0.5 > n * a / (a + b)
    k, a, b = np.where(upper, n - y - 1, y), np.where(upper, b, a), np.where(upper, a, b)
    total, rows = np.zeros(len(k)), np.flatnonzero((k >= 0) & (k < n))
    k, n, a, b = k[rows], n[rows], a[rows], b[rows]
    term = _log_choose(n, k) + special.betaln(k + a, n - k + b) - special.betaln(a, b)
    while len(rows):
        total[rows] += (mass := np.exp(term))
        term = term + np.log(k * (n - k + b) / ((n - k + 1) * (k - 1 + a)))
        if not (going := (k > 0) & ((a < 1) | (mass > 1e-17 * total[rows]))).all():  # under 1, masses rise toward 0
            rows, term, k, n, a, b = (each[going] for each in (rows, term, k, n, a, b))
        k = k - 1
    return np.clip(np.where(upper, 1 - total, total), 0, 1).reshape(arrays[0].shape)


BETA_BINOMIAL = _counts(
    _beta_binomial_log_mass,
    _beta_binomial_cdf,
    link="logit",
    parameters=("precision",),
    dispersion="precision",
    priors=lambda y, spread: {"precision": HALF_NORMAL_VARIATION},
    observe=lambda name, eta, own, trials, **options: observe_counts(
        LogitBetaBinomial, name, trials, eta, own["precision"], **options
    ),
    moments=_binomial_moments,
    simulate=lambda rng, eta, own, trials: rng.binomial(
        np.asarray(trials, np.int64), rng.beta(*beta_shapes(eta, own), shape_of_draws(eta, own, trials))
    ),
)
