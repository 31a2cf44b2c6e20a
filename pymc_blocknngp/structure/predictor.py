"""Finding the linear predictor through which a latent field reaches an observed variable."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_blocknngp.bridge.symbolic import Tensor, depends, shape_of, substitute
from pymc_blocknngp.distribution.fields import Field
from pymc_blocknngp.structure.affine import affine_variables, linear_parts


def _size(variable: Tensor) -> int:
    return math.prod(shape_of(variable) or ())


def find_predictor(rv: Tensor, w: Tensor) -> Tensor:
    """The last expression that is affine in the field and through which alone the field reaches `rv`.

    It may not be wider than the observations, as `cutpoints - eta` is in an ordered likelihood.
    """
    gates = [each for each in affine_variables([rv], [w]) if each is w or not depends([rv], w, [each])]
    shape = shape_of(rv) or ()
    widest = max(math.prod(shape[: len(shape) - rv.owner.op.ndim_supp]), min(map(_size, gates)))
    return next(each for each in reversed(gates) if _size(each) <= widest)


def field_multiplier(model: Any, field: Field) -> Tensor | None:
    """What multiplies a latent field in each entry of its predictors, as one vector; None if nothing does."""
    w = pt.tensor("w", dtype="float64", shape=(len(field.graph.sites),))
    observed = [rv for rv in model.observed_RVs if depends(rv.owner.inputs, field.variable, model.observed_RVs)]
    if field.data is not None or not observed:
        return None
    columns, weights = linear_parts([find_predictor(rv, w) for rv in substitute(observed, {field.variable: w})], [w])
    return (weights * (columns >= 0)).sum(axis=1)[np.flatnonzero((columns >= 0).any(axis=1))]


def entries_of_observations(pointwise: Callable[[np.ndarray], np.ndarray], eta: np.ndarray) -> np.ndarray | None:
    """The entry of η on which each observation depends, −1 for none, or None if some observation has several.

    Each binary digit of the entries' numbers is tried in turn, by moving those that have it and those that do not.
    """
    numbers, base = np.arange(len(eta)), pointwise(eta)
    entries, moves = np.zeros(len(base), np.int64), np.zeros(len(base), bool)
    nudged = eta + np.random.default_rng(0).uniform(0.05, 0.2, len(eta))

    def changed(some: np.ndarray) -> np.ndarray:
        found = pointwise(np.where(some, nudged, eta))
        return (np.abs(found - base) > 1e-13 * np.abs(base)) | (np.isfinite(found) != np.isfinite(base))

    for digit in range(max(len(eta) - 1, 1).bit_length()):
        ones, zeros = (changed((numbers >> digit) & 1 == bit) for bit in (1, 0))
        if (ones & zeros).any():
            return None
        entries |= ones.astype(np.int64) << digit
        moves |= ones | zeros
    return np.where(moves, entries, -1)
