"""A log-likelihood ℓ and its derivatives in the predictor η, which come from the model itself."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_blocknngp.adapters.bridge.compat import double_precision, stabilised
from pymc_blocknngp.adapters.bridge.interpreter import interpreted
from pymc_blocknngp.adapters.bridge.symbolic import Tensor


class Derivatives(NamedTuple):
    """ℓ for each observation; then g = dℓ/dη, W = −d²ℓ/dη² and dW/dη for each entry of η."""

    pointwise: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    skew: np.ndarray


class NormalPart:
    """N(y | η, σ²), for which Laplace's approximation is exact. Its further inputs ψ are y and σ."""

    quadratic = True

    def __init__(self, size: int) -> None:
        self.size = size

    def pointwise(self, eta: np.ndarray, psi: Sequence[np.ndarray]) -> np.ndarray:
        return -0.5 * (((psi[0] - eta) / psi[1]) ** 2 + np.log(2 * np.pi)) - np.log(psi[1])

    pointwise_at_each = pointwise

    def derivatives(self, eta: np.ndarray, psi: Sequence[np.ndarray]) -> Derivatives:
        curvature = psi[1] ** -2
        return Derivatives(self.pointwise(eta, psi), (psi[0] - eta) * curvature, curvature, np.zeros(len(eta)))

    def pullback(self, eta: np.ndarray, psi: Sequence[np.ndarray], v: np.ndarray, shift: np.ndarray) -> list[Any]:
        """The gradient for ψ of ℓ − ½ v·W + shift·g."""
        y, sigma = psi
        return [None, ((y - eta) * (y - eta - 2 * shift) + v) / sigma**3 - 1 / sigma]


class ModelPart:
    """Any other likelihood: a graph of η, which has `size` entries, and of ψ, some of which are `moving`."""

    quadratic = False

    def __init__(self, size: int, eta: Tensor, psi: list[Tensor], moving: list[bool], terms: Tensor) -> None:
        self.size, self.eta, self.psi, self.moving, self.terms = size, eta, psi, moving, terms

    def __reduce__(self) -> tuple[Any, ...]:
        return ModelPart, (self.size, self.eta, self.psi, self.moving, self.terms)

    @double_precision()
    def _function(self, more: list[Tensor], outputs: list[Tensor]) -> interpreted:
        """On NumPy: compiling can take minutes, and would save a few percent of an evaluation."""
        return interpreted([self.eta, *more, *self.psi], outputs)

    @functools.cached_property
    def _symbolic(self) -> list[Tensor]:
        # The Hessian is diagonal, so the gradient of a sum gives each entry's derivative.
        outputs = [self.terms, stabilised(pt.grad(self.terms.sum(), self.eta, disconnected_inputs="ignore"))]
        for sign in (-1, 1):
            outputs.append(sign * pt.grad(outputs[-1].sum(), self.eta, disconnected_inputs="ignore"))
        return outputs

    @functools.cached_property
    def _value(self) -> interpreted:
        return self._function([], [self.terms])

    @functools.cached_property
    def _forward(self) -> interpreted:
        return self._function([], self._symbolic)

    @functools.cached_property
    def _reverse(self) -> interpreted:
        (pointwise, slope, curvature, _), v, shift = self._symbolic, pt.dvector(), pt.dvector()
        total = pointwise.sum() - 0.5 * (v * curvature).sum() + (shift * slope).sum()
        wanted = [each for each, moves in zip(self.psi, self.moving, strict=True) if moves]
        return self._function([v, shift], pt.grad(total, wanted, disconnected_inputs="ignore"))

    @functools.cached_property
    def _weighted(self) -> interpreted:
        weights, wanted = pt.dvector(), [each for each, moves in zip(self.psi, self.moving, strict=True) if moves]
        return self._function([weights], pt.grad((weights * self.terms).sum(), wanted, disconnected_inputs="ignore"))

    def differentiate(self) -> list[Tensor]:
        """Build the derivatives in η, so that a missing one is found before any long work."""
        return self._symbolic

    def weighted_pullback(self, etas: np.ndarray, psi: Sequence[np.ndarray], weights: np.ndarray) -> list[Any]:
        """The gradient for ψ of a weighted sum of ℓ, over the observations and over several rows of `etas`."""
        gradients = iter(self._weighted.for_each([etas, weights], psi))
        return [np.nansum(next(gradients), axis=0) if moves else None for moves in self.moving]

    def pointwise(self, eta: np.ndarray, psi: Sequence[np.ndarray]) -> np.ndarray:
        return self._value(eta, *psi)[0]

    def pointwise_at_each(self, etas: np.ndarray, psi: Sequence[np.ndarray]) -> np.ndarray:
        """`pointwise` for each row of `etas`."""
        return self._value.for_each([etas], psi)[0]

    def derivatives(self, eta: np.ndarray, psi: Sequence[np.ndarray]) -> Derivatives:
        return Derivatives(*(np.ascontiguousarray(each, float) for each in self._forward(eta, *psi)))

    def pullback(self, eta: np.ndarray, psi: Sequence[np.ndarray], v: np.ndarray, shift: np.ndarray) -> list[Any]:
        """The gradient for ψ of ℓ − ½ v·W + shift·g; None for the inputs that no parameter moves."""
        gradients = iter(self._reverse(eta, v, shift, *psi) if any(self.moving) else ())
        return [next(gradients) if moves else None for moves in self.moving]


LikelihoodPart = NormalPart | ModelPart


class Likelihood:
    """The likelihoods of several observed variables, whose predictors lie one after another in η."""

    def __init__(self, parts: list[LikelihoodPart]) -> None:
        ends = np.cumsum([0, *(each.size for each in parts)]).tolist()
        self.parts, self.rows = parts, list(map(slice, ends, ends[1:]))
        self.quadratic = all(each.quadratic for each in parts)

    def each(self, psi: Sequence[Any]) -> Any:
        return zip(self.parts, self.rows, psi, strict=True)

    def derivatives(self, eta: np.ndarray, psi: Sequence[Any]) -> Derivatives:
        found = [part.derivatives(eta[rows], own) for part, rows, own in self.each(psi)] or [Derivatives(*[eta] * 4)]
        return found[0] if len(found) == 1 else Derivatives(*map(np.concatenate, zip(*found, strict=True)))

    def pullback(self, eta: np.ndarray, psi: Sequence[Any], v: np.ndarray, shift: np.ndarray) -> tuple[Any, ...]:
        return tuple(tuple(part.pullback(eta[rows], own, v[rows], shift[rows])) for part, rows, own in self.each(psi))


def entries_of_observations(part: LikelihoodPart, eta: np.ndarray, psi: Sequence[np.ndarray]) -> np.ndarray | None:
    """The entry of η on which each observation depends, or None if some observation has several.

    They differ from the observations' own numbers when an index or a broadcast stands outside the link. Each binary
    digit of the entries' numbers is tried in turn, by moving those that have it and those that do not.
    """
    numbers = np.arange(len(eta))
    if part.quadratic:
        return numbers
    base, nudged = part.pointwise(eta, psi), eta + np.random.default_rng(0).uniform(0.05, 0.2, len(eta))
    entries, moves = np.zeros(len(base), np.int64), np.zeros(len(base), bool)

    @np.errstate(all="ignore")
    def changed(some: np.ndarray) -> np.ndarray:
        found = part.pointwise(np.where(some, nudged, eta), psi)
        return (np.abs(found - base) > 1e-13 * np.abs(base)) | (np.isfinite(found) != np.isfinite(base))

    for digit in range(max(len(eta) - 1, 1).bit_length()):
        ones, zeros = (changed((numbers >> digit) & 1 == bit) for bit in (1, 0))
        if (ones & zeros).any():
            return None
        entries |= ones.astype(np.int64) << digit
        moves |= ones | zeros
    return numbers if len(base) == len(eta) and (entries == numbers)[moves].all() else entries
