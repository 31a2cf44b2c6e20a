"""The priors under which a variable can be integrated out, each as the map that whitens it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.timeseries import RandomWalkRV
from scipy import linalg

from pymc_blocknngp.adapters.bridge.compat import cholesky_or_nan
from pymc_blocknngp.adapters.bridge.symbolic import Tensor, as_real, shape_of

MOST_CONSTRAINTS = 200  # sums to zero; each costs a solve in every factorisation
MOST_JOINT = 1000  # entries of one MvNormal, whose prior is a dense block


class Gaussian(NamedTuple):
    """The density of x is exp(`log_constant`) N(`white` | 0, I), where `constraints` @ x is zero."""

    white: Tensor
    log_constant: Tensor
    constraints: np.ndarray | None = None


def _parameters(rv: Tensor) -> list[Tensor]:
    return [as_real(each) for each in rv.owner.op.dist_params(rv.owner)]


def _scaled(distance: Tensor, sd: Tensor, count: int) -> Gaussian:
    """With `count` degrees of freedom. An sd that is not positive gives NaN."""
    inverse = pt.switch(sd > 0, 1 / sd, np.nan)
    return Gaussian(distance * inverse, count * pt.log(inverse).mean())


def _flat(rv: Tensor, x: Tensor) -> Gaussian:
    return Gaussian(pt.zeros(0, dtype="float64"), as_real(0.5 * math.prod(x.type.shape) * np.log(2 * np.pi)))


def _normal(rv: Tensor, x: Tensor) -> Gaussian:
    mean, sd = _parameters(rv)
    return _scaled(x - mean, sd, math.prod(shape_of(x) or ()))


def _multivariate(rv: Tensor, x: Tensor) -> Gaussian | None:
    (mean, covariance), size = _parameters(rv), x.type.shape[-1]
    if size > MOST_JOINT:
        return None
    batch = (shape_of(covariance) or ())[:-2]
    lower = cholesky_or_nan(covariance.reshape((size, size)) if math.prod(batch) == 1 else covariance)
    inverse = pt.linalg.solve_triangular(lower, np.eye(size), lower=True, check_finite=False)
    log_constant = -math.prod(x.type.shape) * pt.log(pt.diagonal(lower, axis1=-2, axis2=-1)).mean()
    return Gaussian(((x - mean)[..., None, :] * inverse).sum(axis=-1), log_constant)


def _random_walk(rv: Tensor, x: Tensor) -> Gaussian | None:
    first, steps = rv.owner.inputs[:2]
    if not all(isinstance(each.owner.op, pm.Normal) for each in (first, steps)):
        return None
    by_time = pt.moveaxis(x, -1, 0)  # as PyMC lays out the parameters of the start and of the steps
    start = _normal(first, by_time[:1])
    increments = _normal(steps, by_time[1:] - by_time[:-1])
    return Gaussian(pt.concatenate([start.white, increments.white]), start.log_constant + increments.log_constant)


def _zero_sum(rv: Tensor, x: Tensor) -> Gaussian | None:
    shape = x.type.shape
    axes, numbers = range(len(shape) - rv.owner.op.ndim_supp, len(shape)), np.arange(math.prod(shape)).reshape(shape)
    if sum(numbers.size // shape[axis] for axis in axes) > MOST_CONSTRAINTS:
        return None
    lines = [line for axis in axes for line in np.moveaxis(numbers, axis, -1).reshape(-1, shape[axis])]
    constraints = linalg.orth(np.array([np.bincount(line, minlength=numbers.size) for line in lines], float).T).T
    sd = _parameters(rv)[0]  # it has an axis of length one for each axis that sums to zero
    return _scaled(x, sd, numbers.size - len(constraints))._replace(constraints=constraints)


_READERS: dict[Any, Callable[[Tensor, Tensor], Gaussian | None]] = {
    pm.Flat: _flat,
    pm.Normal: _normal,
    pm.MvNormal: _multivariate,
    RandomWalkRV: _random_walk,
    pm.ZeroSumNormal: _zero_sum,
}


def gaussian_prior(rv: Tensor, x: Tensor, transform: Any) -> Gaussian | None:
    """The prior of an opened variable at its stand-in x, or None if it is not one of the table's."""
    if transform is not None and type(transform).__name__ != "ZeroSumTransform":
        return None
    if (transform is None) == isinstance(rv.owner.op, pm.ZeroSumNormal):
        return None
    return next((read(rv, x) for kind, read in _READERS.items() if isinstance(rv.owner.op, kind)), None)
