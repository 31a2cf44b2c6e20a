"""The hyperparameters' marginal posterior, as a function of one unconstrained vector θ.

    log p(θ | y) = log p(θ) + log p(y | θ) + a constant.

The prior comes from the PyMC model of the hyperparameters, and includes the Jacobians of their transforms. A `Marginal`
gives log p(y | θ), with the fields and the coefficients integrated out.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import IntervalTransform, LogTransform

from pymc_blocknngp.adapters.bridge.compat import stabilised
from pymc_blocknngp.adapters.bridge.interpreter import interpreted
from pymc_blocknngp.adapters.bridge.symbolic import substitute
from pymc_blocknngp.adapters.runtime.parallel import parallel_map
from pymc_blocknngp.inference.engines.evaluation_counter import EvaluationCounter
from pymc_blocknngp.inference.marginal.choice import marginal_of
from pymc_blocknngp.inference.marginal.drift import Drift
from pymc_blocknngp.inference.marginal.interface import Inputs, Marginal
from pymc_blocknngp.inference.marginal.latent import LatentMarginal
from pymc_blocknngp.inference.structure.cloning import initial_point
from pymc_blocknngp.inference.structure.parsing import ParsedModel
from pymc_blocknngp.inference.structure.predictor import USE_NUTS
from pymc_blocknngp.inference.structure.refusals import derivatives_of
from pymc_blocknngp.process.distribution.draws import Draws

# The tolerance of the marginal's inner iterations, in posterior sds, unless an engine loosens it.
_TIGHT_TOLERANCE = 1e-3
# The tolerance for evaluations that are costly or noisy. The log density is then off by about 0.02, which is well under
# the error of INLA's interpolant.
LOOSE_TOLERANCE = 0.015
# The distance from its centre, in posterior sds, over which a `Correction` levels off.
_LINEAR_REACH = 6.0
# A fair step in a large entry of θ that is not a logarithm, as a share of the entry's size.
_RELATIVE_STRIDE = 0.1

# What a `Marginal` keeps of an evaluation. Each kind of marginal has its own class, which has `logp` and `inputs`.
MarginalState = Any

Item = TypeVar("Item")
Result = TypeVar("Result")


class Evaluation(NamedTuple):
    """The log posterior `logp` at `theta`.

    `state` is None where the density is zero. `drift`, if it is known, says how the latent mode moves with θ.
    """

    theta: np.ndarray
    logp: float
    state: MarginalState
    drift: Drift | None = None


class Correction(NamedTuple):
    """A term of the log posterior that was measured about a `centre`, along the columns of `root`.

    With z = root⁻¹(θ − centre) and R = `_LINEAR_REACH`, the term is height + R · slopesᵀ tanh(z / R). It is linear near
    the centre. Nothing is known of it far away, so it levels off there.
    """

    centre: np.ndarray
    root: np.ndarray
    height: float
    slopes: np.ndarray

    def _levelled(self, theta: np.ndarray) -> np.ndarray:
        """Return tanh(z / R)."""
        return np.tanh(np.linalg.solve(self.root, theta - self.centre) / _LINEAR_REACH)

    def value(self, theta: np.ndarray) -> float:
        return self.height + _LINEAR_REACH * float(self.slopes @ self._levelled(theta))

    def gradient(self, theta: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.root.T, self.slopes * (1 - self._levelled(theta) ** 2))


class HyperPosterior:
    """The log posterior of θ and its gradient, and the maps between θ and the model's variables.

    The small graphs of the priors and transforms run on NumPy, because compiling them would take longer than a fit.

    Attributes
    ----------
    shapes : the shape of each of PyMC's value variables, in the order in which θ holds them.
    start : the θ from which the search for the mode begins.
    tolerance : the tolerance of the marginal's inner iterations, in posterior sds.
    correction : a term that makes up for an approximate log-determinant, once it has been measured.
    counter : counts the evaluations of the marginal. A shallow copy of the posterior shares it.
    """

    def __init__(self, parsed_model: ParsedModel, marginal: Marginal | None = None) -> None:
        model = parsed_model.hyper
        discrete = [variable.name for variable in model.discrete_value_vars]
        if discrete:
            raise ValueError(f"{discrete} are discrete, and this engine needs continuous hyperparameters. {USE_NUTS}")
        if marginal is None:
            marginal = marginal_of(parsed_model.structure)
        self.parsed_model = parsed_model
        self.marginal = marginal
        self.tolerance = _TIGHT_TOLERANCE
        self.correction: Correction | None = None
        self.counter = EvaluationCounter()

        point = initial_point(model)
        self.shapes = {variable.name: point[variable.name].shape for variable in model.value_vars}
        self.start = self.vector(point)

        transforms = [model.rvs_to_transforms[model.values_to_rvs[variable]] for variable in model.value_vars]
        is_log = np.array([isinstance(transform, LogTransform | IntervalTransform) for transform in transforms], bool)
        self._is_log = np.repeat(is_log, [point[name].size for name in self.shapes])
        self._build_graphs()

    def _build_graphs(self) -> None:
        """Make two functions of θ.

        `_forward` gives the log prior, followed by the marginal's inputs that θ moves. `_constrain` gives the
        hyperparameters on their own scales.
        """
        model = self.parsed_model.hyper
        self._theta = pt.tensor("theta", dtype="float64", shape=(len(self.start),))
        pieces = self.point(self._theta).values()
        replacements = {
            variable: piece.astype(variable.dtype) for variable, piece in zip(model.value_vars, pieces, strict=True)
        }
        log_prior = model.logp()
        if model.observed_RVs or model.potentials:  # a likelihood, such as a logit's, may overflow as it is written
            log_prior = stabilised(log_prior)
        moving_inputs = model.replace_rvs_by_values(self.parsed_model.moving())
        self._outputs = substitute([log_prior, *moving_inputs], replacements)
        constrained = substitute(model.replace_rvs_by_values(model.free_RVs), replacements)
        self._constrain = interpreted([self._theta], constrained)
        self._forward = interpreted([self._theta], self._outputs)

    @functools.cached_property
    def _reverse(self) -> interpreted:
        """The function from θ, and the marginal's gradients for its moving inputs, to the gradient for θ.

        By the chain rule, that is the gradient of log p(θ) + Σ inputᵀ cotangent, with the cotangents held fixed.
        """
        log_prior, *moving_inputs = self._outputs
        smooth_inputs = [moving for moving in moving_inputs if moving.dtype.startswith("float")]
        cotangents = [moving.type.clone(dtype="float64")() for moving in smooth_inputs]
        products = [(moving * cotangent).sum() for moving, cotangent in zip(smooth_inputs, cotangents, strict=True)]
        gradient = pt.grad(log_prior + sum(products), self._theta, disconnected_inputs="ignore")
        return interpreted([self._theta, *cotangents], [gradient])

    @property
    def evaluations(self) -> int:
        """The number of times that the marginal has been evaluated."""
        return self.counter.count

    @property
    def has_noisy_gradient(self) -> bool:
        """Whether random probes estimate the gradient, which may then be off by most of a posterior sd."""
        return isinstance(self.marginal, LatentMarginal) and self.marginal.backend.is_stochastic

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Apply a function to the items, in parallel if that pays, and give the results in order.

        The calls must be independent. Their results should be small, since all of them may be held at once.
        """
        return parallel_map(function, items, self.marginal.parallelism)

    def start_from(self, point: dict[str, np.ndarray | float]) -> None:
        """Begin the search for the mode at these values of some of the value variables."""
        self.start = self.vector(self.point(self.start) | point)
        if self.has_noisy_gradient:  # more digits would be lost in the probes' noise
            self.tolerance = LOOSE_TOLERANCE

    def vector(self, point: Mapping[str, np.ndarray | float]) -> np.ndarray:
        """Join the values of PyMC's value variables into θ."""
        pieces = [np.ravel(point[name]) for name in self.shapes]
        return np.concatenate([np.empty(0), *pieces])  # the empty array serves a model with no hyperparameters

    def point(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """Split θ into the values of PyMC's value variables. A symbolic θ is split in the same way."""
        point = {}
        start = 0
        for name, shape in self.shapes.items():
            stop = start + int(np.prod(shape))
            point[name] = theta[start:stop].reshape(shape)
            start = stop
        return point

    def strides(self, theta: np.ndarray) -> np.ndarray:
        """Return a fair step in each entry of θ.

        The step grows with a large value, but not with a logarithm, which a change of units only shifts.
        """
        return np.where(self._is_log, 1, np.maximum(1, _RELATIVE_STRIDE * np.abs(theta)))

    def constrained(self, thetas: np.ndarray) -> dict[str, np.ndarray]:
        """Return draws of the hyperparameters on their own scales, by name, given a θ in each row."""
        values = self._constrain.for_draws([thetas], np.arange(len(thetas)))
        return {rv.name: value for rv, value in zip(self.parsed_model.hyper.free_RVs, values, strict=True)}

    def unconstrained(self, values: dict[str, np.ndarray]) -> np.ndarray:
        """Return a θ in each row, given draws of the hyperparameters. This is the inverse of `constrained`."""
        model = self.parsed_model.hyper
        count = len(next(iter(values.values())))
        outputs = []
        for rv in model.free_RVs:
            transform = model.rvs_to_transforms[rv]
            transformed = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
            outputs.append(transformed.ravel())
        evaluate = Draws(model, values, (1, count)).evaluator(outputs)
        return np.hstack([np.empty((count, 0)), *evaluate(range(count))])

    def inputs(self, theta: np.ndarray) -> Inputs:
        """Return the marginal's inputs at θ."""
        _, *moving_inputs = self._forward(theta)
        return self.parsed_model.filled(moving_inputs)

    @np.errstate(all="ignore")
    def evaluate(self, theta: np.ndarray, near: Evaluation | None = None) -> Evaluation:
        """Evaluate the log posterior at θ. An evaluation that is `near` gives Newton's method a better start."""
        log_prior, *moving_inputs = self._forward(theta)
        if not np.isfinite(log_prior):
            return Evaluation(theta, logp=-np.inf, state=None)
        self.counter.increment()
        start = _starting_state(near, theta)
        state = self.marginal.evaluate(self.parsed_model.filled(moving_inputs), start, self.tolerance)
        if state is None:
            return Evaluation(theta, logp=-np.inf, state=None)
        correction = 0.0 if self.correction is None else self.correction.value(theta)
        drift = None if near is None else near.drift
        return Evaluation(theta, logp=float(log_prior) + state.logp + correction, state=state, drift=drift)

    def gradient(self, evaluation: Evaluation) -> np.ndarray:
        """Return the gradient of the log posterior for θ, at an evaluation where the density is not zero."""
        with np.errstate(all="ignore"), derivatives_of(f"the density in {list(self.shapes)}"):
            by_inputs = self.parsed_model.moving_gradients(self.marginal.gradient(evaluation.state))
            cotangents = [by_input for by_input in by_inputs if by_input is not None]
            gradient = self._reverse(evaluation.theta, *cotangents)[0]
        if self.correction is None:
            return gradient
        return gradient + self.correction.gradient(evaluation.theta)

    @np.errstate(all="ignore")
    def is_in_support(self, theta: np.ndarray, near: Evaluation) -> bool:
        """Say whether θ lies in the domains of its prior, the covariances and the likelihoods.

        This needs no factorisation, because the likelihoods are tried at the predictor of the evaluation `near`.
        """
        log_prior, *moving_inputs = self._forward(theta)
        inputs = self.parsed_model.filled(moving_inputs)
        if not np.isfinite(log_prior + inputs.log_constant):
            return False
        for covariance in inputs.covariances:
            if np.isnan(covariance.parameters).any() or not (covariance.nugget >= 0).all():
                return False
        likelihoods = self.marginal.structure.likelihood.each(inputs.psi)
        for (likelihood, rows, psi), near_psi in zip(likelihoods, near.state.inputs.psi, strict=True):
            # An input that θ does not move is always the same array.
            has_moved = any(new is not old for new, old in zip(psi, near_psi, strict=True))
            if has_moved and not np.isfinite(likelihood.pointwise(near.state.point.eta[rows], psi).sum()):
                return False
        return True


def _starting_state(near: Evaluation | None, theta: np.ndarray) -> MarginalState:
    """Return the state from which to seek the latent mode at θ: that of `near`, moved by its drift if that is known."""
    if near is None:
        return None
    if near.drift is None:
        return near.state
    predicted = near.drift.predicted(near.state.point, theta - near.theta)
    return near.state._replace(point=predicted)
