"""The predictive distribution of ordered classes.

The data fix the predictor only in relation to the cutpoints, so in the posterior the two stretch together. They cannot
be taken as independent, as other families' parameters are. So each component of the predictor's mixture has cutpoints
of its own.
"""

import numpy as np
from scipy import special

from pymc_blocknngp.process.numerics.points import SharedPoints
from pymc_blocknngp.regression.families.averaging import ParameterRule
from pymc_blocknngp.regression.families.conditional_law import Parameters
from pymc_blocknngp.regression.families.predictive import MOMENT_NODES, Predictive

# The trapezoidal rule for a standard normal. Its even steps also resolve a link that is steep beside the normal's sd.
_SCORES = np.linspace(-4.8, 4.8, 33)
_WEIGHTS = special.softmax(-0.5 * _SCORES**2)


class OrdinalPredictive(Predictive):
    """Its `parameters` have the shape (1, components)."""

    def _nodes(self) -> tuple[np.ndarray, Parameters, np.ndarray]:
        """Return η, the parameters and the weights, which broadcast to (rows, components, nodes)."""
        eta = self.predictor.means[..., None] + np.sqrt(self.predictor.variances)[..., None] * _SCORES
        parameters = {name: values[..., None] for name, values in self.parameters.items()}
        return eta, parameters, np.outer(self.predictor.weights, _WEIGHTS)

    def class_probabilities(self, scores: np.ndarray) -> np.ndarray:
        """Return an array of shape (rows, classes), for all the classes' scores in their order."""

        def up_to_each(chunk: OrdinalPredictive, values: np.ndarray, rule: ParameterRule) -> list[np.ndarray]:
            return [chunk._probability_up_to(np.array([score]), rule) for score in scores[:-1]]

        up_to = self._by_chunk(up_to_each, len(scores) - 1, 0.0, MOMENT_NODES).clip(0, 1)
        return np.diff(up_to, axis=0, prepend=0, append=1).T

    def _moments(self, scale: str, rule: ParameterRule) -> tuple[np.ndarray, np.ndarray]:
        eta, parameters, weights = self._nodes()
        means, variances = self.family.moments(eta, parameters, 1)
        mean = (means * weights).sum(axis=(1, 2))
        noise = variances if scale == "response" else 0.0
        return mean, (((means - mean[:, None, None]) ** 2 + noise) * weights).sum(axis=(1, 2))

    def _log_density(self, y: np.ndarray, rule: ParameterRule) -> np.ndarray:
        eta, parameters, weights = self._nodes()
        log_densities = self.family.log_density(y[:, None, None], eta, parameters, 1)
        return special.logsumexp(log_densities + np.log(weights), axis=(1, 2))

    def _probability_up_to(self, y: np.ndarray, rule: ParameterRule) -> np.ndarray:
        eta, parameters, weights = self._nodes()
        return (self.family.cdf(y[:, None, None], eta, parameters, 1) * weights).sum(axis=(1, 2))

    def _components_at(self, points: SharedPoints) -> np.ndarray:
        """Return a component for each point. They are dealt out in the points' order, so every call gives the same."""
        levels = (np.arange(points.count) + 0.5) / points.count
        return np.searchsorted(np.cumsum(self.predictor.weights)[:-1], levels)

    def _capped_predictor_at(self, points: SharedPoints) -> np.ndarray:
        components = self._components_at(points)
        sds = np.sqrt(self.predictor.variances)
        return self.predictor.means[:, components] + sds[:, components] * points.standard_normal()

    def _parameters_at(self, points: SharedPoints) -> Parameters:
        components = self._components_at(points)
        return {name: values[:, components] for name, values in self.parameters.items()}
