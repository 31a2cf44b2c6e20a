"""A model's log-likelihood ℓ and its derivatives in the predictor η, which come from the model itself."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from pymc_blocknngp.bridge.compat import CALLING, double_precision
from pymc_blocknngp.bridge.symbolic import Tensor, frontier, shape_of, substitute


@double_precision()
def _compile(inputs: list[Tensor], outputs: list[Tensor]) -> Any:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Numba will use object mode")  # for polygamma; the user can do nothing
        return pm.compile(inputs, outputs, mode="NUMBA", on_unused_input="ignore")


class Derivatives(NamedTuple):
    """ℓ for each observation; then g = dℓ/dη, W = −d²ℓ/dη² and dW/dη for each entry of η."""

    pointwise: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    skew: np.ndarray


class NormalLikelihood:
    """N(y | η, σ²), for which Laplace's approximation is exact. Its further inputs ψ are y and σ."""

    quadratic = True

    def derivatives(self, eta: np.ndarray, psi: Sequence[np.ndarray]) -> Derivatives:
        y, sigma = psi
        z = (y - eta) / sigma
        return Derivatives(-0.5 * (z**2 + np.log(2 * np.pi)) - np.log(sigma), z / sigma, sigma**-2, np.zeros(len(y)))

    def pullback(self, eta: np.ndarray, psi: Sequence[np.ndarray], v: np.ndarray, shift: np.ndarray) -> list[Any]:
        """The gradient for ψ of ℓ − ½ v·W + shift·g, where `shift` is zero."""
        y, sigma = psi
        return [None, ((y - eta) ** 2 + v) / sigma**3 - 1 / sigma]


class ModelLikelihood:
    """Any other likelihood, compiled in Numba mode on first use."""

    quadratic = False

    def __init__(self, eta: Tensor, psi: list[Tensor], moving: list[bool], pointwise: Tensor) -> None:
        self.eta, self.psi, self.moving, self.pointwise = eta, psi, moving, pointwise

    def __reduce__(self) -> tuple[Any, ...]:
        return ModelLikelihood, (self.eta, self.psi, self.moving, self.pointwise)

    @functools.cached_property
    def _symbolic(self) -> list[Tensor]:
        outputs = [self.pointwise]
        for sign in (1, -1, 1):  # the Hessian is diagonal, so the gradient of a sum gives each entry's derivative
            outputs.append(sign * pt.grad(outputs[-1].sum(), self.eta, disconnected_inputs="ignore"))
        return outputs

    @functools.cached_property
    def _forward(self) -> Any:
        return _compile([self.eta, *self.psi], self._symbolic)

    @functools.cached_property
    def _reverse(self) -> Any:
        (pointwise, slope, curvature, _), v, shift = self._symbolic, pt.dvector(), pt.dvector()
        total = pointwise.sum() - 0.5 * (v * curvature).sum() + (shift * slope).sum()
        wanted = [each for each, moves in zip(self.psi, self.moving, strict=True) if moves]
        gradients = pt.grad(total, wanted, disconnected_inputs="ignore")
        return _compile([self.eta, *self.psi, v, shift], gradients)

    def derivatives(self, eta: np.ndarray, psi: Sequence[np.ndarray]) -> Derivatives:
        with CALLING:
            return Derivatives(*(np.ascontiguousarray(each, float) for each in self._forward(eta, *psi)))

    def pullback(self, eta: np.ndarray, psi: Sequence[np.ndarray], v: np.ndarray, shift: np.ndarray) -> list[Any]:
        """The gradient for ψ of ℓ − ½ v·W + shift·g; None for the inputs that no parameter moves."""
        with CALLING:
            gradients = iter(self._reverse(eta, *psi, v, shift) if any(self.moving) else ())
        return [next(gradients) if moves else None for moves in self.moving]


Likelihood = NormalLikelihood | ModelLikelihood


def _placeholder(variable: Tensor) -> Tensor:
    """An input of any length, so that one cached compilation serves other data too."""
    if not isinstance(variable.type, pt.TensorType):
        return variable.type()
    return pt.tensor(dtype=variable.dtype, shape=[1 if size == 1 else None for size in variable.type.shape])


def read_likelihood(
    observed: list[Tensor], data: list[Tensor], predictors: list[Tensor], parameters: list[Tensor]
) -> tuple[Likelihood, list[Tensor]]:
    """The likelihood of `observed` variables that depend on their `predictors`, and its further inputs ψ."""
    shapes = [shape_of(each) or () for each in predictors]
    if all(
        isinstance(rv.owner.op, pm.Normal) and rv.owner.inputs[2] is eta and shape_of(y) == shape
        and eta not in ancestors([rv.owner.inputs[3]])
        for rv, y, eta, shape in zip(observed, data, predictors, shapes, strict=True)
    ):  # fmt: skip
        sigmas = [pt.broadcast_to(rv.owner.inputs[3], shape) for rv, shape in zip(observed, shapes, strict=True)]
        return NormalLikelihood(), [
            pt.concatenate([each.astype("float64").ravel() for each in group]) for group in (data, sigmas)
        ]

    joined, start, terms = pt.dvector("eta"), 0, []
    inputs = {each: each.type() for each in parameters}
    for rv, y, eta, shape in zip(observed, data, predictors, shapes, strict=True):
        size = int(np.prod(shape))
        own = joined if len(observed) == 1 else joined[start : start + size]
        own = own if len(shape) == 1 and size > 1 else own.reshape(shape)
        terms.append(pm.logp(substitute([rv], inputs | {eta: own.astype(eta.dtype)})[0], y).ravel())
        start += size
    pointwise = rewrite_pregrad(pt.concatenate(terms) if len(terms) > 1 else terms[0])

    arrays = [each for each in ancestors([pointwise]) if isinstance(each, Constant) and np.size(each.data) > 16]
    holders = {each: _placeholder(each) for each in arrays}
    (pointwise,) = substitute([pointwise], holders)
    further = frontier([pointwise], [joined])
    psi = [_placeholder(each) for each in further]
    (pointwise,) = substitute([pointwise], dict(zip(further, psi, strict=True)))
    moving = [
        each.dtype.startswith("float") and not set(ancestors([each])).isdisjoint(inputs.values()) for each in further
    ]
    originals = substitute(further, {new: old for old, new in (holders | inputs).items()})
    return ModelLikelihood(joined, psi, moving, pointwise), originals
