"""The Gaussian family, whose predictive distribution is a mixture of normals."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.inference.prediction.mixture import Mixture
from pymc_blocknngp.regression.families.averaging import SQUARE_ROOT, ParameterRule, Transformation, log_sum
from pymc_blocknngp.regression.families.conditional_law import Generator, Parameters, Trials, shape_of_draws
from pymc_blocknngp.regression.families.family import Family, Variables
from pymc_blocknngp.regression.families.links import IDENTITY
from pymc_blocknngp.regression.families.predictive import LawFunction, Predictive
from pymc_blocknngp.regression.families.probability_links import PROBIT
from pymc_blocknngp.regression.priors import Prior

_NUGGETS = 4  # that stand for many draws in an interval, since each multiplies the mixture's components


def _few_nuggets(nuggets: np.ndarray) -> np.ndarray:
    """Replace each row's draws by the means of a few equal bins, stretched to keep the roots' mean and variance."""
    roots = np.sort(np.sqrt(nuggets), axis=1)
    edges = np.arange(_NUGGETS + 1) * nuggets.shape[1] // _NUGGETS
    deviations = np.add.reduceat(roots, edges[:-1], axis=1) / np.diff(edges)
    deviations -= deviations.mean(axis=1, keepdims=True)
    deviations *= roots.std(axis=1, keepdims=True) / (deviations.std(axis=1, keepdims=True) + 1e-300)
    return (roots.mean(axis=1, keepdims=True) + deviations) ** 2


class GaussianPredictive(Predictive):
    """The nugget adds to the variance of each of the predictor's components, so nothing needs simulation."""

    def _with_noise(self) -> Mixture:
        """Return the mixture of a new observation."""
        nuggets = self.parameters["nugget"]
        if nuggets.shape[1] > 2 * _NUGGETS:
            nuggets = _few_nuggets(nuggets)
        count = nuggets.shape[1]
        weights, means, variances = self.predictor
        variances = (variances[..., None] + nuggets[:, None]).reshape(len(means), -1)
        return Mixture(np.repeat(weights / count, count), np.repeat(means, count, axis=1), variances)

    def _response_tails(self, levels: np.ndarray, threshold: np.ndarray | None, mean: np.ndarray) -> list[np.ndarray]:
        observation = self._with_noise()
        tails = [observation.quantile(level) for level in levels]
        if threshold is not None:
            tails.append(observation.exceedance(threshold))
        return tails

    def _by_component(self, function: LawFunction, y: np.ndarray, rule: ParameterRule) -> tuple[np.ndarray, np.ndarray]:
        """Return a density or cdf for each pair of a component and a nugget, and the pairs' weights."""
        variances = self.predictor.variances[..., None] + rule.values["nugget"][:, None]
        values = function(y[:, None, None], self.predictor.means[..., None], {"nugget": variances}, 1)
        weights = self.predictor.weights[:, None] * rule.weights[:, None]
        return values.reshape(len(y), -1), weights.reshape(len(rule.weights), -1)

    def _log_density(self, y: np.ndarray, rule: ParameterRule) -> np.ndarray:
        return log_sum(*self._by_component(self.family.log_density, y, rule))

    @np.errstate(all="ignore")
    def _probability_up_to(self, y: np.ndarray, rule: ParameterRule) -> np.ndarray:
        cdf, weights = self._by_component(self.family.cdf, y, rule)
        return (cdf * weights).sum(axis=1)


class Gaussian(Family):
    """y ~ N(η, nugget), where the nugget is a variance."""

    name = "gaussian"
    link = IDENTITY
    parameters = ("nugget",)
    dispersion = "nugget"
    noise = "nugget"
    support = "finite numbers"
    can_be_censored = True
    predictive_class = GaussianPredictive

    def supports(self, y: np.ndarray, trials: Trials) -> np.ndarray:
        return np.isfinite(y)

    def priors(self, y: np.ndarray, residual_sd: float) -> dict[str, Prior]:
        return {"nugget": Prior("Weibull", {"alpha": 0.5, "beta": residual_sd**2})}

    def typical_log_dispersion(self, residual_sd: float) -> float:
        return 2 * np.log(residual_sd)

    def parameter_scales(self) -> dict[str, Transformation]:
        return {"nugget": SQUARE_ROOT}

    def observe(self, name: str, eta: Tensor, parameters: Variables, trials: Trials, observed: np.ndarray) -> Tensor:
        return pm.Normal(name, eta, pt.sqrt(parameters["nugget"]), observed=observed)

    def symbolic_log_tail(self, y: np.ndarray, eta: Tensor, parameters: Variables, side: np.ndarray) -> Tensor:
        return PROBIT.symbolic_log_success(side * (eta - y) / pt.sqrt(parameters["nugget"]))

    def moments(self, eta: np.ndarray, parameters: Parameters, trials: Trials) -> tuple[np.ndarray, np.ndarray]:
        return eta, parameters["nugget"]

    def log_density(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        return stats.norm.logpdf(y, eta, np.sqrt(parameters["nugget"]))

    def cdf(self, y: np.ndarray, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        return special.ndtr((y - eta) / np.sqrt(parameters["nugget"]))

    def simulate(self, rng: Generator, eta: np.ndarray, parameters: Parameters, trials: Trials) -> np.ndarray:
        return eta + np.sqrt(parameters["nugget"]) * rng.standard_normal(shape_of_draws(eta, parameters, trials))
