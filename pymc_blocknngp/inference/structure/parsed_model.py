"""The parsed latent Gaussian model, which is all that the engines know of a PyMC model."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.inference.marginal.interface import Inputs, Structure
from pymc_blocknngp.inference.structure.observations import Observation
from pymc_blocknngp.process.distribution.fields import ModelField


class ParsedModel(NamedTuple):
    """A model as the engines see it. The unknowns z are the latent `fields`, and then the `coefficients`.

    An input is said to move if it depends on the hyperparameters.
    """

    model: pm.Model  # the model that was parsed
    fields: list[ModelField]  # the latent fields that are integrated out
    responses: list[ModelField]  # the observed variables in the response form
    coefficients: dict[str, tuple[int, ...]]  # the shape of each other variable that is integrated out, by name
    observed: list[str]  # the names of the variables in the structure's likelihood
    hyper: pm.Model  # a new model of all that is not integrated out
    structure: Structure  # all that the hyperparameters leave alone
    inputs: Inputs  # expressions of the variables of `hyper`, or arrays where they are fixed
    observations: list[Observation]  # the distribution, predictor and data of each of the `observed`

    def has_factors(self) -> bool:
        """Return whether the model has the loadings of `fit`, which scale only fields, and whose rotation is fixed."""
        return any(getattr(rv.tag, "has_one_mode", False) for rv in self.model.free_RVs)

    def moving(self) -> list[Tensor]:
        """Return the expressions for the inputs that move, in the order of `Inputs.flat`."""
        return [value for value in self.inputs.flat() if isinstance(value, pt.Variable)]

    def filled(self, moving: Iterable[ArrayLike]) -> Inputs:
        """Return all the inputs as arrays, given the values of those that move."""
        moving_values = iter(moving)
        arrays = []
        for value in self.inputs.flat():
            if isinstance(value, pt.Variable):
                arrays.append(np.require(next(moving_values), requirements="C"))
            else:
                arrays.append(value)
        return self.inputs.like(arrays)

    def moving_gradients(self, gradient: Inputs) -> list[np.ndarray | None]:
        """Return the parts of a gradient that belong to the inputs that move."""
        pairs = zip(gradient.flat(), self.inputs.flat(), strict=True)
        return [derivative for derivative, value in pairs if isinstance(value, pt.Variable)]
