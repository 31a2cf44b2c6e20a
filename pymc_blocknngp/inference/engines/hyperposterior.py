"""The hyperparameters' marginal posterior, as a function of one unconstrained vector θ."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import IntervalTransform, LogTransform

from pymc_blocknngp.adapters.bridge.compat import stabilised
from pymc_blocknngp.adapters.bridge.interpreter import interpreted
from pymc_blocknngp.adapters.bridge.symbolic import substitute
from pymc_blocknngp.adapters.runtime.parallel import parallel_map
from pymc_blocknngp.inference.marginal.choice import marginal_of
from pymc_blocknngp.inference.marginal.drift import Drift
from pymc_blocknngp.inference.marginal.interface import Inputs, Marginal
from pymc_blocknngp.inference.marginal.latent import LatentMarginal
from pymc_blocknngp.inference.structure.cloning import initial_point
from pymc_blocknngp.inference.structure.parsing import ParsedModel
from pymc_blocknngp.inference.structure.predictor import USE_NUTS
from pymc_blocknngp.inference.structure.refusals import derivatives_of
from pymc_blocknngp.process.distribution.draws import Draws

LOOSE_TOLERANCE = (
    0.015  # in posterior sds; the log density is then off by about 0.02, well under the interpolant's error
)

_LINEAR_REACH = 6.0  # posterior sds


class Evaluation(NamedTuple):
    """`state` is the marginal's, and None where the density is zero. The `drift` of its mode may be known."""

    theta: np.ndarray
    logp: float
    state: Any
    drift: Drift | None = None


class Correction(NamedTuple):
    """A term of the log posterior that was measured about a `centre`, along the columns of `root`.

    It is linear near the centre. Nothing is known of it far away, so it levels off there.
    """

    centre: np.ndarray
    root: np.ndarray
    height: float
    slopes: np.ndarray

    def _levelled(self, theta: np.ndarray) -> np.ndarray:
        return np.tanh(np.linalg.solve(self.root, theta - self.centre) / _LINEAR_REACH)

    def value(self, theta: np.ndarray) -> float:
        return self.height + _LINEAR_REACH * float(self.slopes @ self._levelled(theta))

    def gradient(self, theta: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.root.T, self.slopes * (1 - self._levelled(theta) ** 2))


class HyperPosterior:
    """Runs the small graphs of priors and transforms on NumPy: compiling them would take longer than a fit."""

    def __init__(self, parsed_model: ParsedModel, marginal: Marginal | None = None) -> None:
        model = parsed_model.hyper
        if discrete := [each.name for each in model.discrete_value_vars]:
            raise ValueError(f"{discrete} are discrete, and this engine needs continuous hyperparameters. {USE_NUTS}")
        self.parsed_model, self.marginal = parsed_model, marginal or marginal_of(parsed_model.structure)
        self.tolerance = 1e-3  # of the marginal's inner iterations, in posterior sds
        self.correction: Correction | None = None  # of an approximate log-determinant
        self.evaluated: list[None] = []  # an entry for each, as threads can append safely
        point = initial_point(model)
        self.shapes = {each.name: point[each.name].shape for each in model.value_vars}
        self.start = self.vector(point)
        transforms = [model.rvs_to_transforms[model.values_to_rvs[each]] for each in model.value_vars]
        is_log = np.array([isinstance(each, LogTransform | IntervalTransform) for each in transforms], bool)
        self._is_log = np.repeat(is_log, [point[name].size for name in self.shapes])
        self._theta = pt.tensor("theta", dtype="float64", shape=(len(self.start),))
        values = {
            each: value.astype(each.dtype)
            for each, value in zip(model.value_vars, self.point(self._theta).values(), strict=True)
        }
        log_prior = model.logp()
        if model.observed_RVs or model.potentials:  # a likelihood, such as a logit's, may overflow as it is written
            log_prior = stabilised(log_prior)
        self._outputs = substitute([log_prior, *model.replace_rvs_by_values(parsed_model.moving())], values)
        self._constrain = interpreted([self._theta], substitute(model.replace_rvs_by_values(model.free_RVs), values))
        self._forward = interpreted([self._theta], self._outputs)

    @property
    def evaluations(self) -> int:
        return len(self.evaluated)

    def each(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """`map`, for independent tasks that evaluate the posterior and have small results."""
        return parallel_map(function, items, self.marginal.parallelism)

    def start_from(self, point: dict[str, np.ndarray | float]) -> None:
        """Begin the search for the mode at these values of some of the value variables."""
        self.start = self.vector(self.point(self.start) | point)
        if self.has_noisy_gradient:  # more digits would be lost in the probes' noise
            self.tolerance = LOOSE_TOLERANCE

    def vector(self, point: dict[str, Any]) -> np.ndarray:
        return np.concatenate([np.empty(0), *(np.ravel(point[name]) for name in self.shapes)])

    def point(self, theta: Any) -> dict[str, Any]:
        """θ as PyMC's value variables."""
        result, start = {}, 0
        for name, shape in self.shapes.items():
            result[name] = theta[start : (start := start + int(np.prod(shape)))].reshape(shape)
        return result

    def strides(self, theta: np.ndarray) -> np.ndarray:
        """A fair step in each entry. It grows with a large value, but not with a logarithm, which units only shift."""
        return np.where(self._is_log, 1, np.maximum(1, 0.1 * np.abs(theta)))

    def constrained(self, thetas: np.ndarray) -> dict[str, np.ndarray]:
        """The model's own variables, for a θ in each row."""
        values = self._constrain.for_draws([thetas], np.arange(len(thetas)))
        return {rv.name: value for rv, value in zip(self.parsed_model.hyper.free_RVs, values, strict=True)}

    def unconstrained(self, values: dict[str, np.ndarray]) -> np.ndarray:
        """The reverse of `constrained`."""
        model, count = self.parsed_model.hyper, len(next(iter(values.values())))
        transforms = [(rv, model.rvs_to_transforms[rv]) for rv in model.free_RVs]
        outputs = [(rv if each is None else each.forward(rv, *rv.owner.inputs)).ravel() for rv, each in transforms]
        return np.hstack([np.empty((count, 0)), *Draws(model, values, (1, count)).evaluator(outputs)(range(count))])

    def inputs(self, theta: np.ndarray) -> Inputs:
        return self.parsed_model.filled(self._forward(theta)[1:])

    @np.errstate(all="ignore")
    def evaluate(self, theta: np.ndarray, near: Evaluation | None = None) -> Evaluation:
        """The log posterior. Newton's method starts from the mode that was found for `near`, moved by its drift."""
        prior, *moving = self._forward(theta)
        state = None
        if np.isfinite(prior):
            self.evaluated.append(None)
            start = near and near.state
            if near is not None and near.drift is not None:
                start = near.state._replace(point=near.drift.predicted(near.state.point, theta - near.theta))
            state = self.marginal.evaluate(self.parsed_model.filled(moving), start, self.tolerance)
        if state is None:
            return Evaluation(theta, -np.inf, None)
        correction = self.correction.value(theta) if self.correction else 0.0
        return Evaluation(theta, float(prior) + state.logp + correction, state, near and near.drift)

    def gradient(self, at: Evaluation) -> np.ndarray:
        with np.errstate(all="ignore"), derivatives_of(f"the density in {list(self.shapes)}"):
            gradients = self.parsed_model.moving_gradients(self.marginal.gradient(at.state))
            gradient = self._reverse(at.theta, *(each for each in gradients if each is not None))[0]
        return gradient + self.correction.gradient(at.theta) if self.correction else gradient

    @property
    def has_noisy_gradient(self) -> bool:
        """Whether probes estimate the gradient, which may then be off by most of a posterior sd."""
        return isinstance(self.marginal, LatentMarginal) and self.marginal.backend.is_stochastic

    @np.errstate(all="ignore")
    def is_in_support(self, theta: np.ndarray, near: Evaluation) -> bool:
        """Whether θ lies in the domain of its prior, the covariances and the likelihoods. It needs no factorisation."""
        prior, *moving = self._forward(theta)
        inputs = self.parsed_model.filled(moving)
        if not np.isfinite(prior + inputs.log_constant):
            return False
        for parameters, nugget in inputs.covariances:
            if np.isnan(parameters).any() or not (nugget >= 0).all():
                return False
        for (part, rows, psi), at_near in zip(
            self.marginal.structure.likelihood.each(inputs.psi), near.state.inputs.psi, strict=True
        ):
            has_moved = any(new is not old for new, old in zip(psi, at_near, strict=True))
            if has_moved and not np.isfinite(part.pointwise(near.state.point.eta[rows], psi).sum()):
                return False
        return True

    @functools.cached_property
    def _reverse(self) -> Any:
        smooth = [each for each in self._outputs[1:] if each.dtype.startswith("float")]
        given = [each.type.clone(dtype="float64")() for each in smooth]
        total = self._outputs[0] + sum((value * weight).sum() for value, weight in zip(smooth, given, strict=True))
        return interpreted([self._theta, *given], [pt.grad(total, self._theta, disconnected_inputs="ignore")])
