"""What the two forms share: their numeric inputs, and the prior of the coefficients."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np


class Inputs(NamedTuple):
    """All that the hyperparameters decide, or a gradient for it.

    The predictor is η = offset + Az, with z = (field, coefficients) and `weights` the entries of A. A flat
    coefficient has precision zero. `psi` holds the likelihood's further inputs.
    """

    parameters: Any
    nugget: Any
    prior_mean: Any
    prior_precision: Any
    offset: Any
    weights: Any
    psi: Sequence[Any] = ()

    @classmethod
    def of(cls, flat: Sequence[Any]) -> "Inputs":
        return cls(*flat[:6], psi=tuple(flat[6:]))  # type: ignore[misc]

    def flat(self) -> list[Any]:
        return [*self[:6], *self.psi]


# Gives so many draws of z, a row each. With a function from a draw's number to its own inputs, each is for those.
Sampler = Callable[[int, Callable[[int], Inputs] | None], np.ndarray]


def same_predictor(first: Inputs, second: Inputs) -> bool:
    """Whether no hyperparameter enters the predictor: inputs that none moves are always the same arrays."""
    return all(getattr(first, name) is getattr(second, name) for name in ("offset", "weights", "prior_mean"))


def coefficient_logp(inputs: Inputs, beta: np.ndarray) -> float:
    """log p(β) + (p/2) log 2π, with density one for a flat coefficient."""
    precision = inputs.prior_precision
    constants = np.log(np.where(precision == 0, 2 * np.pi, precision))
    return 0.5 * float((constants - precision * (beta - inputs.prior_mean) ** 2).sum())


def coefficient_gradients(
    inputs: Inputs, beta: np.ndarray, variance: np.ndarray, shift: np.ndarray | float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The marginal's gradient for the prior's mean and precision, from β's mode, variance and skew `shift`."""
    precision, distance = inputs.prior_precision, beta - inputs.prior_mean
    by_precision = 0.5 * (1 / np.where(precision == 0, np.inf, precision) - distance**2 - variance) - shift * distance
    return precision * (distance + shift), by_precision
