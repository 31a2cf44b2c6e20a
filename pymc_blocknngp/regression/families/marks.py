"""What censored(...) and weighted(...) say of each observation, and the likelihood that follows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point, support_point
from pymc.logprob.abstract import _logprob

from pymc_blocknngp.adapters.bridge.symbolic import Tensor, as_real
from pymc_blocknngp.regression.families.predictive import Predictive

SIDES = {"left": -1.0, "none": 0.0, "right": 1.0}  # by status: the side of its limit on which a value lies


class Marks(NamedTuple):
    """Each observation's weight, and its entry of `SIDES`. Either is None if the formula does not give it."""

    weights: np.ndarray | None = None
    sides: np.ndarray | None = None

    @property
    def are_absent(self) -> bool:
        return self.weights is None and self.sides is None

    @property
    def has_censoring(self) -> bool:
        return self.sides is not None and bool(self.sides.any())

    def filled(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights and the sides of so many observations, whether or not they were given."""
        weights = np.ones(size) if self.weights is None else self.weights
        sides = np.zeros(size) if self.sides is None else self.sides
        return weights, sides

    def take(self, positions: np.ndarray | slice) -> "Marks":
        return Marks(*(None if values is None else values[positions] for values in self))

    def cdf_range(self, predictive: Predictive, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the ends of the range of the predictive cdf that each observation stands for."""
        below, up_to = predictive.cdf(y)
        _, sides = self.filled(len(y))
        return np.where(sides < 0, 0, below), np.where(sides > 0, 1, up_to)

    @np.errstate(divide="ignore")
    def log_density(self, predictive: Predictive, y: np.ndarray) -> np.ndarray:
        """Return each observation's log predictive density, or a censored one's log probability, without weights."""
        log_densities = predictive.log_density(y)
        if not self.has_censoring:
            return log_densities
        below, up_to = self.cdf_range(predictive, y)
        return np.where(self.sides == 0, log_densities, np.log(up_to - below))


class MarkedRV(SymbolicRandomVariable):
    """A variable that is drawn as its first input is, but whose log density has weights and censored terms."""

    name = "marked"
    extended_signature = "(),(),(),()->()"


def marked(plain: Tensor, weights: np.ndarray, is_censored: np.ndarray, log_tails: Tensor) -> Tensor:
    """Return a distribution whose log density is the weights times the `log_tails`, or else the `plain` one's."""
    inputs = [plain, as_real(weights), pt.as_tensor_variable(is_censored), log_tails]
    placeholders = [value.type() for value in inputs]
    return MarkedRV(inputs=placeholders, outputs=[placeholders[0].copy()])(*inputs)


@_logprob.register(MarkedRV)
def _marked_logp(
    op: MarkedRV, values: Sequence[Tensor], plain: Tensor, weights: Tensor, is_censored: Tensor, log_tails: Tensor,
    **options: object,
) -> Tensor:  # fmt: skip
    return weights * pt.switch(is_censored, log_tails, pm.logp(plain, values[0], warn_rvs=False))


@_support_point.register(MarkedRV)
def _marked_support_point(op: MarkedRV, rv: Tensor, plain: Tensor, *others: Tensor) -> Tensor:
    return support_point(plain)
