"""The families of measurements: real, positive, or between 0 and 1."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from pymc_blocknngp.process.numerics.tweedie_series import tweedie_log_cdf, tweedie_log_density
from pymc_blocknngp.regression.families.family import HALF_NORMAL_VARIATION, Family, poisson_draws, shape_of_draws
from pymc_blocknngp.regression.families.likelihoods import LogitBeta
from pymc_blocknngp.regression.families.tweedie import Tweedie

_MEASURED: dict[str, Any] = {"is_count": False, "is_hurdle": False, "has_trials": False}
_REAL: dict[str, Any] = _MEASURED | {
    "link": "identity",
    "support": "finite numbers",
    "supports": lambda y, trials: np.isfinite(y),
}
_POSITIVE: dict[str, Any] = _MEASURED | {
    "link": "log",
    "support": "positive numbers",
    "supports": lambda y, trials: y > 0,
}
FROM_ZERO: dict[str, Any] = {"support": "numbers from 0 up", "supports": lambda y, trials: y >= 0}

GAUSSIAN = Family(
    **_REAL,
    parameters=("nugget",),
    dispersion="nugget",
    priors=lambda y, spread: {"nugget": ("Weibull", {"alpha": 0.5, "beta": spread**2})},
    observe=lambda name, eta, own, trials, **options: pm.Normal(name, eta, pt.sqrt(own["nugget"]), **options),
    moments=lambda eta, own, trials: (eta, own["nugget"]),
    log_density=lambda y, eta, own, trials: stats.norm.logpdf(y, eta, np.sqrt(own["nugget"])),
    cdf=lambda y, eta, own, trials: special.ndtr((y - eta) / np.sqrt(own["nugget"])),
    simulate=lambda rng, eta, own, trials: (
        eta + np.sqrt(own["nugget"]) * rng.standard_normal(shape_of_draws(eta, own, trials))
    ),
)


def _student_draws(rng: Any, eta: Any, own: dict[str, Any], trials: Any) -> np.ndarray:
    size, half = shape_of_draws(eta, own, trials), own["df"] / 2
    return eta + own["sigma"] * rng.standard_normal(size) * np.sqrt(half / rng.standard_gamma(half, size))


def _student_moments(eta: Any, own: dict[str, Any], trials: Any) -> tuple[Any, Any]:
    with np.errstate(divide="ignore"):
        return eta, own["sigma"] ** 2 * own["df"] / np.maximum(own["df"] - 2, 0)


def _student_log_density(y: Any, eta: Any, own: dict[str, Any], trials: Any) -> np.ndarray:
    df, spread = own["df"], own["df"] * own["sigma"] ** 2
    return -(df + 1) / 2 * np.log1p((y - eta) ** 2 / spread) - (special.betaln(df / 2, 0.5) + 0.5 * np.log(spread))


STUDENT_T = Family(
    **_REAL,
    parameters=("sigma", "df"),
    dispersion="sigma",
    priors=lambda y, spread: {
        "sigma": ("Exponential", {"scale": spread}),
        "df": ("TruncatedNormal", {"mu": 20.0, "sigma": 20.0, "lower": 2.0, "upper": 100.0}),
    },
    observe=lambda name, eta, own, trials, **options: pm.StudentT(
        name, nu=own["df"], mu=eta, sigma=own["sigma"], **options
    ),
    moments=_student_moments,
    log_density=_student_log_density,
    cdf=lambda y, eta, own, trials: special.stdtr(own["df"], (y - eta) / own["sigma"]),
    simulate=_student_draws,
)


@np.errstate(divide="ignore", invalid="ignore")
def _gamma_log_density(y: Any, eta: Any, own: dict[str, Any], trials: Any) -> np.ndarray:
    a, ratio = own["shape"], np.log(y) - eta
    return np.where(y > 0, a * (ratio - np.exp(ratio)) + (a * np.log(a) - special.gammaln(a) - np.log(y)), -np.inf)


GAMMA = Family(
    **_POSITIVE,
    parameters=("shape",),
    dispersion="shape",
    priors=lambda y, spread: {"shape": HALF_NORMAL_VARIATION},
    observe=lambda name, eta, own, trials, **options: pm.Gamma(
        name, own["shape"], own["shape"] * pt.exp(-eta), **options
    ),
    moments=lambda eta, own, trials: (np.exp(eta), np.exp(2 * eta) / own["shape"]),
    log_density=_gamma_log_density,
    cdf=lambda y, eta, own, trials: special.gammainc(own["shape"], own["shape"] * np.maximum(y, 0) * np.exp(-eta)),
    simulate=lambda rng, eta, own, trials: (
        np.exp(eta) * (rng.standard_gamma(own["shape"], shape_of_draws(eta, own, trials)) / own["shape"])
    ),
)


@np.errstate(divide="ignore")
def _log_score(y: Any, eta: Any, sigma: Any) -> np.ndarray:
    return (np.log(np.maximum(y, 0)) - eta) / sigma + sigma / 2


LOGNORMAL = Family(
    **_POSITIVE,
    parameters=("sigma",),
    dispersion="sigma",
    priors=lambda y, spread: {"sigma": ("Exponential", {"scale": 1.0})},
    observe=lambda name, eta, own, trials, **options: pm.LogNormal(
        name, eta - own["sigma"] ** 2 / 2, own["sigma"], **options
    ),
    moments=lambda eta, own, trials: (np.exp(eta), np.exp(2 * eta) * np.expm1(own["sigma"] ** 2)),
    log_density=lambda y, eta, own, trials: (
        -0.5 * _log_score(y, eta, own["sigma"]) ** 2 - np.log(np.sqrt(2 * np.pi) * own["sigma"] * np.where(y > 0, y, 1))
    ),
    cdf=lambda y, eta, own, trials: special.ndtr(_log_score(y, eta, own["sigma"])),
    simulate=lambda rng, eta, own, trials: np.exp(
        eta + own["sigma"] * (rng.standard_normal(shape_of_draws(eta, own, trials)) - own["sigma"] / 2)
    ),
)


def _tweedie_draws(rng: Any, eta: Any, own: dict[str, Any], trials: Any) -> np.ndarray:
    size, phi, p = shape_of_draws(eta, own, trials), own["phi"], own["power"]
    count = poisson_draws(rng, np.exp((2 - p) * eta) / (phi * (2 - p)), size)
    return rng.standard_gamma(count * ((2 - p) / (p - 1)), size) * np.exp((p - 1) * eta) * (phi * (p - 1))


TWEEDIE = Family(
    **_POSITIVE | FROM_ZERO,
    parameters=("phi", "power"),
    dispersion="phi",
    priors=lambda y, spread: {
        "phi": ("Weibull", {"alpha": 0.5, "beta": 4.0}),  # exponential, with mean 2, on the coefficient of variation
        "power": ("TruncatedNormal", {"mu": 1.5, "sigma": 0.25, "lower": 1.01, "upper": 1.99}),
    },
    observe=lambda name, eta, own, trials, **options: Tweedie(name, pt.exp(eta), own["phi"], own["power"], **options),
    moments=lambda eta, own, trials: (np.exp(eta), own["phi"] * np.exp(own["power"] * eta)),
    log_density=lambda y, eta, own, trials: tweedie_log_density(y, eta, own["phi"], own["power"]),
    cdf=lambda y, eta, own, trials: np.exp(tweedie_log_cdf(y, eta, own["phi"], own["power"])),
    simulate=_tweedie_draws,
    rescaled=lambda phi, own, typical: phi * typical ** (2 - own["power"]),
)


def beta_shapes(eta: Any, own: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    eta = np.clip(eta, -600, 600)  # a shape of exactly 0 is refused
    return own["precision"] * special.expit(eta), own["precision"] * special.expit(-eta)


BETA = Family(
    **_MEASURED,
    link="logit",
    parameters=("precision",),
    dispersion="precision",
    priors=lambda y, spread: {"precision": HALF_NORMAL_VARIATION},
    support="numbers strictly between 0 and 1",
    supports=lambda y, trials: (y > 0) & (y < 1),
    observe=lambda name, eta, own, trials, **options: LogitBeta(name, eta, own["precision"], **options),
    moments=lambda eta, own, trials: (
        special.expit(eta),
        special.expit(eta) * special.expit(-eta) / (1 + own["precision"]),
    ),
    log_density=lambda y, eta, own, trials: stats.beta.logpdf(y, *beta_shapes(eta, own)),
    cdf=lambda y, eta, own, trials: special.betainc(*beta_shapes(eta, own), np.clip(y, 0, 1)),
    simulate=lambda rng, eta, own, trials: rng.beta(*beta_shapes(eta, own), shape_of_draws(eta, own, trials)),
)
