"""A log-likelihood ℓ and its derivatives in the predictor η, which come from the model itself.

The further inputs of a likelihood, such as its data and its dispersion, are called ψ.
"""

import abc
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_blocknngp.adapters.bridge.compat import double_precision, stabilised
from pymc_blocknngp.adapters.bridge.interpreter import interpreted
from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.inference.marginal import paired

Psi = Sequence[np.ndarray]  # the inputs ψ of one observed variable's likelihood
PsiGradient = tuple[np.ndarray | None, ...]  # a gradient for each input in ψ, or None for one that nothing moves

_NUDGE_RANGE = (0.05, 0.2)  # of the random steps in η that show which observations depend on an entry
_ROUNDING = 1e-13  # a relative change in ℓ up to this is taken for rounding, and not for dependence


def consecutive_slices(sizes: list[int]) -> list[slice]:
    """Return slices of these sizes that follow one another, starting from zero."""
    ends = np.cumsum([0, *sizes]).tolist()
    return [slice(start, stop) for start, stop in itertools.pairwise(ends)]


class Derivatives(NamedTuple):
    """ℓ for each observation; then g = dℓ/dη, W = −d²ℓ/dη² and dW/dη for each entry of η."""

    pointwise: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    skew: np.ndarray


class NormalPart:
    """The likelihood N(y | η, σ²), for which Laplace's approximation is exact. Its further inputs ψ are y and σ."""

    quadratic = True

    def __init__(self, size: int) -> None:
        self.size = size

    def pointwise(self, eta: np.ndarray, psi: Psi) -> np.ndarray:
        """Return ℓ for each observation."""
        y, sigma = psi
        return -0.5 * (((y - eta) / sigma) ** 2 + np.log(2 * np.pi)) - np.log(sigma)

    def pointwise_at_each(self, etas: np.ndarray, psi: Psi) -> np.ndarray:
        """Return `pointwise` for each row of `etas`."""
        return self.pointwise(etas, psi)

    def slope(self, eta: np.ndarray, psi: Psi) -> np.ndarray:
        """Return g = dℓ/dη."""
        return self.derivatives(eta, psi).slope

    def derivatives(self, eta: np.ndarray, psi: Psi) -> Derivatives:
        """Return ℓ and its first three derivatives in η."""
        y, sigma = psi
        curvature = sigma**-2
        return Derivatives(
            pointwise=self.pointwise(eta, psi),
            slope=(y - eta) * curvature,
            curvature=curvature,
            skew=np.zeros(len(eta)),
        )

    def pullback(self, eta: np.ndarray, psi: Psi, variances: np.ndarray, shift: np.ndarray) -> PsiGradient:
        """Return the gradient for ψ of ℓ − ½ variances·W + shift·g. The data y have none."""
        y, sigma = psi
        residual = y - eta
        return None, (residual * (residual - 2 * shift) + variances) / sigma**3 - 1 / sigma


class GraphPart(abc.ABC):
    """Any other likelihood, as a PyTensor graph that is differentiated on first use.

    `terms` is the graph of ℓ for each observation. Its inputs are the predictors `etas`, and `psi`. `moving` tells for
    each input in ψ whether a hyperparameter moves it. The part takes up `size` entries of η.
    """

    quadratic = False

    def __init__(self, size: int, etas: list[Tensor], psi: list[Tensor], moving: list[bool], terms: Tensor) -> None:
        self.size = size
        self.etas = etas
        self.psi = psi
        self.moving = moving
        self.terms = terms

    def __reduce__(self) -> tuple[type["GraphPart"], tuple[object, ...]]:
        """Pickle the graph alone, without the functions that were made from it."""
        return type(self), (self.size, self.etas, self.psi, self.moving, self.terms)

    @abc.abstractmethod
    def predictors_in(self, eta: np.ndarray) -> list[np.ndarray]:
        """Return the values of `etas`, from the part's entries of η, which lie along the last axis."""

    @abc.abstractmethod
    def differentiate(self) -> list[Tensor]:
        """Return the graphs of ℓ, g and W, and maybe more. Building them early shows if a derivative is missing."""

    @double_precision()
    def _function(self, extra_inputs: list[Tensor], outputs: list[Tensor]) -> interpreted:
        """Return a function of the predictors, the extra inputs and ψ, in that order.

        It runs on NumPy, because compiling can take minutes, and would save a few percent of an evaluation.
        """
        return interpreted([*self.etas, *extra_inputs, *self.psi], outputs)

    def _gradient_for_moving_psi(self, total: Tensor) -> list[Tensor]:
        """Return the gradient of a scalar for those inputs in ψ that a hyperparameter moves."""
        moving_psi = list(itertools.compress(self.psi, self.moving))
        return pt.grad(total, moving_psi, disconnected_inputs="ignore")

    def _aligned_with_psi(self, moving_gradients: Iterable[np.ndarray]) -> PsiGradient:
        """Return the gradients of the moving inputs in their places in ψ, with None in the others."""
        gradients = iter(moving_gradients)
        return tuple([next(gradients) if moves else None for moves in self.moving])

    @functools.cached_property
    def _pointwise_function(self) -> interpreted:
        return self._function([], [self.terms])

    @functools.cached_property
    def _slope_function(self) -> interpreted:
        _, slope, *_ = self.differentiate()
        return self._function([], [slope])

    @functools.cached_property
    def _derivatives_function(self) -> interpreted:
        return self._function([], self.differentiate())

    @functools.cached_property
    def _pullback_function(self) -> interpreted:
        pointwise, slope, curvature, *_ = self.differentiate()
        variances = pt.dvector()
        shift = pt.dvector()
        total = pointwise.sum() - 0.5 * (variances * curvature).sum() + (shift * slope).sum()
        return self._function([variances, shift], self._gradient_for_moving_psi(total))

    @functools.cached_property
    def _weighted_pullback_function(self) -> interpreted:
        weights = pt.dvector()
        total = (weights * self.terms).sum()
        return self._function([weights], self._gradient_for_moving_psi(total))

    def pointwise(self, eta: np.ndarray, psi: Psi) -> np.ndarray:
        """Return ℓ for each observation."""
        return self._pointwise_function(*self.predictors_in(eta), *psi)[0]

    def pointwise_at_each(self, etas: np.ndarray, psi: Psi) -> np.ndarray:
        """Return `pointwise` for each row of `etas`."""
        return self._pointwise_function.for_each(self.predictors_in(etas), psi)[0]

    def slope(self, eta: np.ndarray, psi: Psi) -> np.ndarray:
        """Return g = dℓ/dη alone, which takes a small part of the time of all the derivatives."""
        return self._slope_function(*self.predictors_in(eta), *psi)[0]

    def _derivative_values(self, eta: np.ndarray, psi: Psi) -> list[np.ndarray]:
        """Return the values of the graphs that `differentiate` gives."""
        outputs = self._derivatives_function(*self.predictors_in(eta), *psi)
        return [np.ascontiguousarray(output, float) for output in outputs]

    def pullback(self, eta: np.ndarray, psi: Psi, variances: np.ndarray, shift: np.ndarray) -> PsiGradient:
        """Return the gradient for ψ of ℓ − ½ variances·W + shift·g."""
        if not any(self.moving):
            return self._aligned_with_psi([])
        return self._aligned_with_psi(self._pullback_function(*self.predictors_in(eta), variances, shift, *psi))

    def weighted_pullback(self, etas: np.ndarray, psi: Psi, weights: np.ndarray) -> PsiGradient:
        """Return the gradient for ψ of a weighted sum of ℓ, over the observations and over the rows of `etas`.

        `weights` has a row for each row of `etas`, and a column for each observation. NaN terms are left out.
        """
        gradients_by_row = self._weighted_pullback_function.for_each([*self.predictors_in(etas), weights], psi)
        return self._aligned_with_psi(np.nansum(gradients, axis=0) for gradients in gradients_by_row)


def _derivative(values: Tensor, eta: Tensor) -> Tensor:
    """Return the derivative for each entry of a predictor. Each value depends on one entry, so a sum can be used."""
    return pt.grad(values.sum(), eta, disconnected_inputs="ignore")


class ModelPart(GraphPart):
    """A likelihood in which each observation has one predictor."""

    def predictors_in(self, eta: np.ndarray) -> list[np.ndarray]:
        return [eta]

    @functools.cached_property
    def _derivative_graphs(self) -> list[Tensor]:
        """The graphs of ℓ, g, W and dW/dη, in the order of `Derivatives`."""
        (eta,) = self.etas
        slope = stabilised(_derivative(self.terms, eta))
        curvature = -1 * _derivative(slope, eta)
        return [self.terms, slope, curvature, _derivative(curvature, eta)]

    def differentiate(self) -> list[Tensor]:
        return self._derivative_graphs

    def derivatives(self, eta: np.ndarray, psi: Psi) -> Derivatives:
        """Return ℓ and its first three derivatives in η."""
        return Derivatives(*self._derivative_values(eta, psi))


class PairedPart(GraphPart):
    """A likelihood in which each observation has two predictors. They take three entries of η, as paired.py says."""

    def predictors_in(self, eta: np.ndarray) -> list[np.ndarray]:
        return np.split(eta, paired.ROWS_PER_PAIR, axis=-1)[:2]

    @functools.cached_property
    def _derivative_graphs(self) -> list[Tensor]:
        """The graphs of ℓ, and of g and W on the three rows of each pair."""
        first, second = self.etas
        first_slope = stabilised(_derivative(self.terms, first))
        second_slope = stabilised(_derivative(self.terms, second))
        cross = -1 * _derivative(first_slope, second)
        slopes = [first_slope, second_slope, pt.zeros_like(first)]
        weights = [-1 * _derivative(first_slope, first) - cross, -1 * _derivative(second_slope, second) - cross, cross]
        return [self.terms, pt.concatenate(slopes), pt.concatenate(weights)]

    def differentiate(self) -> list[Tensor]:
        return self._derivative_graphs

    def derivatives(self, eta: np.ndarray, psi: Psi) -> Derivatives:
        """Return ℓ, g and W. Only Laplace's approximation needs the skew, and it does not serve pairs."""
        pointwise, slope, curvature = self._derivative_values(eta, psi)
        return Derivatives(pointwise, slope, curvature, skew=np.zeros(self.size))


LikelihoodPart = NormalPart | ModelPart | PairedPart


class Likelihood:
    """The likelihoods of several observed variables, whose predictors lie one after another in η.

    `rows` has each part's slice of η, and `paired_rows` those of the parts with two predictors. The methods take a
    `psi` that has each part's ψ.
    """

    def __init__(self, parts: list[LikelihoodPart]) -> None:
        self.parts = parts
        self.rows = consecutive_slices([part.size for part in parts])
        self.paired_rows = [rows for part, rows in zip(parts, self.rows, strict=True) if isinstance(part, PairedPart)]
        self.quadratic = all(part.quadratic for part in parts)

    def each(self, psi: Sequence[Psi]) -> Iterator[tuple[LikelihoodPart, slice, Psi]]:
        """Yield each part with its slice of η and its ψ."""
        return zip(self.parts, self.rows, psi, strict=True)

    def slope(self, eta: np.ndarray, psi: Sequence[Psi]) -> np.ndarray:
        """Return g = dℓ/dη, with the parts one after another."""
        return np.concatenate([part.slope(eta[rows], part_psi) for part, rows, part_psi in self.each(psi)])

    def derivatives(self, eta: np.ndarray, psi: Sequence[Psi]) -> Derivatives:
        """Return ℓ and its first three derivatives in η, with the parts one after another."""
        of_parts = [part.derivatives(eta[rows], part_psi) for part, rows, part_psi in self.each(psi)]
        if not of_parts:  # η is then empty, and so is every derivative
            return Derivatives(eta, eta, eta, eta)
        if len(of_parts) == 1:
            return of_parts[0]
        return Derivatives(*(np.concatenate(arrays) for arrays in zip(*of_parts, strict=True)))

    def pullback(
        self, eta: np.ndarray, psi: Sequence[Psi], variances: np.ndarray, shift: np.ndarray
    ) -> tuple[PsiGradient, ...]:
        """Return the gradient of ℓ − ½ variances·W + shift·g for each part's ψ."""
        return tuple(
            part.pullback(eta[rows], part_psi, variances[rows], shift[rows]) for part, rows, part_psi in self.each(psi)
        )

    def positive_curvature(self, curvature: np.ndarray) -> np.ndarray:
        """Return weights of the size of these, with which no observation takes precision away."""
        positive = np.abs(curvature)
        for rows in self.paired_rows:
            positive[rows] = paired.positive_weights(curvature[rows])
        return positive

    def colouring(self, curvature: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return what turns rows of white noise into slopes whose covariance is the `positive_curvature`.

        The `curvature` has one row, or if every part is normal, one for each row of the noise.
        """
        root_curvature = np.sqrt(np.abs(curvature))

        def colour(white: np.ndarray) -> np.ndarray:
            slopes = root_curvature * white
            for rows in self.paired_rows:
                slopes[:, rows] = paired.noisy_slopes(curvature.ravel()[rows], white[:, rows])
            return slopes

        return colour


def entries_of_observations(part: LikelihoodPart, eta: np.ndarray, psi: Psi) -> np.ndarray | None:
    """Return the entry of η on which each observation depends, or None if some observation has several.

    They differ from the observations' own numbers when an index or a broadcast stands outside the link. Pairs of
    predictors must be in the observations' own order.
    """
    if part.quadratic:
        return np.arange(len(eta))
    if not isinstance(part, PairedPart):
        return _entries_used(functools.partial(part.pointwise, psi=psi), eta)

    first, second = part.predictors_in(eta)

    def with_first(values: np.ndarray) -> np.ndarray:
        return part.pointwise(paired.values_on_rows(np.column_stack([values, second])), psi)

    def with_second(values: np.ndarray) -> np.ndarray:
        return part.pointwise(paired.values_on_rows(np.column_stack([first, values])), psi)

    numbers = np.arange(len(first))
    for entries in (_entries_used(with_first, first), _entries_used(with_second, second)):
        if entries is None or not np.array_equal(entries, numbers):
            return None
    return numbers


def _entries_used(pointwise: Callable[[np.ndarray], np.ndarray], eta: np.ndarray) -> np.ndarray | None:
    """Return the entry of one predictor on which each value of `pointwise` depends, or None if some value has several.

    The binary digits of the entries' numbers are found one at a time, by nudging first the entries in whose number that
    digit is one, and then the others. An observation that responds both times depends on several entries.
    """
    numbers = np.arange(len(eta))
    before = pointwise(eta)
    nudged = eta + np.random.default_rng(0).uniform(*_NUDGE_RANGE, len(eta))

    @np.errstate(all="ignore")
    def responds_to(is_nudged: np.ndarray) -> np.ndarray:
        """Mark the observations whose ℓ changes when the marked entries of η are nudged."""
        after = pointwise(np.where(is_nudged, nudged, eta))
        has_moved = np.abs(after - before) > _ROUNDING * np.abs(before)
        return has_moved | (np.isfinite(after) != np.isfinite(before))

    entries = np.zeros(len(before), np.int64)
    has_responded = np.zeros(len(before), bool)
    digit_count = max(len(eta) - 1, 1).bit_length()
    for digit in range(digit_count):
        has_digit = ((numbers >> digit) & 1) == 1
        responds_to_ones = responds_to(has_digit)
        responds_to_zeros = responds_to(~has_digit)
        if (responds_to_ones & responds_to_zeros).any():
            return None
        entries[responds_to_ones] += 1 << digit
        has_responded |= responds_to_ones | responds_to_zeros

    # An observation that never responded shows no entry. If all the others have their own, it is given its own too.
    if len(before) == len(eta) and (entries == numbers)[has_responded].all():
        return numbers
    return entries
