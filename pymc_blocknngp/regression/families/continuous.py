"""Families of measurements that are real or positive."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.process.numerics.tweedie_series import tweedie_log_cdf, tweedie_log_density
from pymc_blocknngp.process.ops.tail_ops import LogGammaTail, LogStudentTail
from pymc_blocknngp.regression.families.averaging import LOGARITHM, UNCHANGED, Transformation
from pymc_blocknngp.regression.families.conditional_law import (
    Generator,
    Parameters,
    Trials,
    poisson_draws,
    shape_of_draws,
)
from pymc_blocknngp.regression.families.family import HALF_NORMAL_VARIATION, Family, Variables
from pymc_blocknngp.regression.families.links import IDENTITY, LOG
from pymc_blocknngp.regression.families.probability_links import CLOGLOG, PROBIT
from pymc_blocknngp.regression.families.tweedie import Tweedie
from pymc_blocknngp.regression.priors import Prior


class StudentT(Family):
    """y = η + sigma t, where t has `df` degrees of freedom."""

    name = "student_t"
    link = IDENTITY
    parameters = ("sigma", "df")
    dispersion = "sigma"
    support = "finite numbers"
    can_be_censored = True

    def supports(self, y: np.ndarray, trials: Trials) -> np.ndarray:
        return np.isfinite(y)

    def priors(self, y: np.ndarray, residual_sd: float) -> dict[str, Prior]:
        return {
            "sigma": Prior("Exponential", {"scale": residual_sd}),
            "df": Prior("TruncatedNormal", {"mu": 20.0, "sigma": 20.0, "lower": 2.0, "upper": 100.0}),
        }

    def observe(self, name: str, eta: Tensor, parameters: Variables, trials: Trials, observed: np.ndarray) -> Tensor:
        return pm.StudentT(name, nu=parameters["df"], mu=eta, sigma=parameters["sigma"], observed=observed)

    def symbolic_log_tail(self, y: np.ndarray, eta: Tensor, parameters: Variables, side: np.ndarray) -> Tensor:
        return LogStudentTail()((y - eta) / parameters["sigma"], parameters["df"], side)

    @np.errstate(divide="ignore")
    def moments(self, eta: np.ndarray, parameters: Parameters, trials: Trials) -> tuple[np.ndarray, np.ndarray]:
        df = parameters["df"]
        return eta, parameters["sigma"] ** 2 * df / np.maximum(df - 2, 0)

    def log_density(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        df = parameters["df"]
        squared_width = df * parameters["sigma"] ** 2
        log_normaliser = special.betaln(df / 2, 0.5) + 0.5 * np.log(squared_width)
        return -(df + 1) / 2 * np.log1p((y - eta) ** 2 / squared_width) - log_normaliser

    def cdf(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        return special.stdtr(parameters["df"], (y - eta) / parameters["sigma"])

    def simulate(self, rng: Generator, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        """Draw a normal whose precision is Gamma distributed."""
        size = shape_of_draws(eta, parameters, trials)
        half_df = parameters["df"] / 2
        normal = parameters["sigma"] * rng.standard_normal(size)
        return eta + normal * np.sqrt(half_df / rng.standard_gamma(half_df, size))


class Gamma(Family):
    """A Gamma distribution with the mean exp(η)."""

    name = "gamma"
    link = LOG
    parameters = ("shape",)
    dispersion = "shape"
    support = "positive numbers"
    can_be_censored = True

    def supports(self, y: np.ndarray, trials: Trials) -> np.ndarray:
        return y > 0

    def priors(self, y: np.ndarray, residual_sd: float) -> dict[str, Prior]:
        return {"shape": HALF_NORMAL_VARIATION}

    def observe(self, name: str, eta: Tensor, parameters: Variables, trials: Trials, observed: np.ndarray) -> Tensor:
        shape = parameters["shape"]
        return pm.Gamma(name, shape, shape * pt.exp(-eta), observed=observed)

    def symbolic_log_tail(self, y: np.ndarray, eta: Tensor, parameters: Variables, side: np.ndarray) -> Tensor:
        shape = parameters["shape"]
        return LogGammaTail()(pt.log(shape) + np.log(y) - eta, shape, side)

    def moments(self, eta: np.ndarray, parameters: Parameters, trials: Trials) -> tuple[np.ndarray, np.ndarray]:
        return np.exp(eta), np.exp(2 * eta) / parameters["shape"]

    @np.errstate(divide="ignore", invalid="ignore")
    def log_density(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        shape = parameters["shape"]
        log_ratio = np.log(y) - eta
        free_of_eta = shape * np.log(shape) - special.gammaln(shape) - np.log(y)
        return np.where(y > 0, shape * (log_ratio - np.exp(log_ratio)) + free_of_eta, -np.inf)

    def cdf(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        shape = parameters["shape"]
        return special.gammainc(shape, shape * np.maximum(y, 0) * np.exp(-eta))

    def simulate(self, rng: Generator, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        shape = parameters["shape"]
        return np.exp(eta) * (rng.standard_gamma(shape, shape_of_draws(eta, parameters, trials)) / shape)


class LogNormal(Family):
    """log y ~ N(η − sigma² / 2, sigma²), so that the mean is exp(η)."""

    name = "lognormal"
    link = LOG
    parameters = ("sigma",)
    dispersion = "sigma"
    support = "positive numbers"
    can_be_censored = True

    def supports(self, y: np.ndarray, trials: Trials) -> np.ndarray:
        return y > 0

    def priors(self, y: np.ndarray, residual_sd: float) -> dict[str, Prior]:
        return {"sigma": Prior("Exponential", {"scale": 1.0})}

    def observe(self, name: str, eta: Tensor, parameters: Variables, trials: Trials, observed: np.ndarray) -> Tensor:
        sigma = parameters["sigma"]
        return pm.LogNormal(name, eta - sigma**2 / 2, sigma, observed=observed)

    def symbolic_log_tail(self, y: np.ndarray, eta: Tensor, parameters: Variables, side: np.ndarray) -> Tensor:
        sigma = parameters["sigma"]
        return PROBIT.symbolic_log_success(side * ((eta - np.log(y)) / sigma - sigma / 2))

    def moments(self, eta: np.ndarray, parameters: Parameters, trials: Trials) -> tuple[np.ndarray, np.ndarray]:
        return np.exp(eta), np.exp(2 * eta) * np.expm1(parameters["sigma"] ** 2)

    @np.errstate(divide="ignore")
    def _standardised(self, y: np.ndarray, eta: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        return (np.log(np.maximum(y, 0)) - eta) / sigma + sigma / 2

    def log_density(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        sigma = parameters["sigma"]
        normaliser = np.sqrt(2 * np.pi) * sigma * np.where(y > 0, y, 1)
        return -0.5 * self._standardised(y, eta, sigma) ** 2 - np.log(normaliser)

    def cdf(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        return special.ndtr(self._standardised(y, eta, parameters["sigma"]))

    def simulate(self, rng: Generator, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        sigma = parameters["sigma"]
        return np.exp(eta + sigma * (rng.standard_normal(shape_of_draws(eta, parameters, trials)) - sigma / 2))


class Weibull(Family):
    """A Weibull distribution with the mean exp(η), so that covariates stretch time, as in an accelerated failure model.

    Its cumulative hazard is H = (y / scale)^shape, where the scale is exp(η) / Γ(1 + 1 / shape).
    """

    name = "weibull"
    link = LOG
    parameters = ("shape",)
    dispersion = "shape"
    support = "positive numbers"
    can_be_censored = True

    def supports(self, y: np.ndarray, trials: Trials) -> np.ndarray:
        return y > 0

    def priors(self, y: np.ndarray, residual_sd: float) -> dict[str, Prior]:
        return {"shape": Prior("LogNormal", {"mu": 0.0, "sigma": 1.0})}

    def observe(self, name: str, eta: Tensor, parameters: Variables, trials: Trials, observed: np.ndarray) -> Tensor:
        shape = parameters["shape"]
        return pm.Weibull(name, shape, pt.exp(eta - pt.gammaln(1 + 1 / shape)), observed=observed)

    def symbolic_log_tail(self, y: np.ndarray, eta: Tensor, parameters: Variables, side: np.ndarray) -> Tensor:
        shape = parameters["shape"]
        log_hazard = shape * (np.log(y) - eta + pt.gammaln(1 + 1 / shape))
        return pt.switch(side > 0, -pt.exp(log_hazard), CLOGLOG.symbolic_log_success(log_hazard))

    def moments(self, eta: np.ndarray, parameters: Parameters, trials: Trials) -> tuple[np.ndarray, np.ndarray]:
        shape = parameters["shape"]
        relative_variance = np.expm1(special.gammaln(1 + 2 / shape) - 2 * special.gammaln(1 + 1 / shape))
        return np.exp(eta), np.exp(2 * eta) * relative_variance

    @np.errstate(divide="ignore")
    def _log_hazard(self, y: np.ndarray, eta: np.ndarray, shape: np.ndarray) -> np.ndarray:
        """Return log H."""
        return shape * (np.log(np.maximum(y, 0)) - eta + special.gammaln(1 + 1 / shape))

    @np.errstate(over="ignore")
    def log_density(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        log_hazard = self._log_hazard(y, eta, parameters["shape"])
        return np.log(parameters["shape"] / np.where(y > 0, y, 1)) + log_hazard - np.exp(log_hazard)

    @np.errstate(over="ignore")
    def cdf(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        return -np.expm1(-np.exp(self._log_hazard(y, eta, parameters["shape"])))

    def simulate(self, rng: Generator, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        shape = parameters["shape"]
        hazard = -np.log1p(-rng.random(shape_of_draws(eta, parameters, trials)))
        return np.exp(eta - special.gammaln(1 + 1 / shape)) * hazard ** (1 / shape)


class CompoundPoissonGamma(Family):
    """Tweedie's distribution, with the mean μ = exp(η) and the variance phi μ^power, for a power between 1 and 2."""

    name = "tweedie"
    link = LOG
    parameters = ("phi", "power")
    dispersion = "phi"
    dispersion_has_units = True
    support = "numbers from 0 up"
    cdf_nodes = (2, 3)  # fewer than usual, since each cdf is a long series

    def supports(self, y: np.ndarray, trials: Trials) -> np.ndarray:
        return y >= 0

    def priors(self, y: np.ndarray, residual_sd: float) -> dict[str, Prior]:
        return {
            "phi": Prior("Weibull", {"alpha": 0.5, "beta": 4.0}),  # the coefficient of variation has the mean 2
            "power": Prior("TruncatedNormal", {"mu": 1.5, "sigma": 0.25, "lower": 1.01, "upper": 1.99}),
        }

    def with_units(self, dispersion: Tensor, parameters: Variables, mean_response: float) -> Tensor:
        """Return phi, from the squared coefficient of variation at the mean response."""
        return dispersion * mean_response ** (2 - parameters["power"])

    def parameter_scales(self) -> dict[str, Transformation]:
        """Leave the power as it is: a change of units then moves log phi along a line, as the rule does."""
        return {"phi": LOGARITHM, "power": UNCHANGED}

    def observe(self, name: str, eta: Tensor, parameters: Variables, trials: Trials, observed: np.ndarray) -> Tensor:
        return Tweedie(name, pt.exp(eta), parameters["phi"], parameters["power"], observed=observed)

    def moments(self, eta: np.ndarray, parameters: Parameters, trials: Trials) -> tuple[np.ndarray, np.ndarray]:
        return np.exp(eta), parameters["phi"] * np.exp(parameters["power"] * eta)

    def log_density(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        return tweedie_log_density(y, eta, parameters["phi"], parameters["power"])

    def cdf(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        return np.exp(tweedie_log_cdf(y, eta, parameters["phi"], parameters["power"]))

    def simulate(self, rng: Generator, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        """Draw the sum of a Poisson number of Gamma variables."""
        size = shape_of_draws(eta, parameters, trials)
        phi = parameters["phi"]
        power = parameters["power"]
        expected_count = np.exp((2 - power) * eta) / (phi * (2 - power))
        count = poisson_draws(rng, expected_count, size)
        total_shape = count * ((2 - power) / (power - 1))
        return rng.standard_gamma(total_shape, size) * np.exp((power - 1) * eta) * (phi * (power - 1))
