"""The priors under which a variable can be integrated out, each written as the map that whitens it.

To whiten a Gaussian variable is to map it, affinely, to independent standard normals. Throughout this file `rv` is a
random variable with its parameters, and `x` is the stand-in for its value.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.timeseries import RandomWalkRV
from pymc.logprob.transforms import Transform
from scipy import linalg

from pymc_blocknngp.adapters.bridge.compat import cholesky_or_nan
from pymc_blocknngp.adapters.bridge.symbolic import Tensor, as_real, shape_or_empty
from pymc_blocknngp.inference.structure.predictor import size_of

# The most sums to zero in a ZeroSumNormal that is integrated out. Each costs a solve in every factorisation.
MOST_CONSTRAINTS = 200
# The most entries in one vector of an MvNormal that is integrated out. Its prior is a dense block.
MOST_JOINT = 1000


class Gaussian(NamedTuple):
    """A Gaussian prior for x, on the subspace where `constraints @ x` is zero.

    With d the dimension of that subspace, the log density is `log_constant` − ½ ‖`white`‖² − ½ d log 2π.
    `white` is affine in x, and the rows of `constraints` are orthonormal.
    """

    white: Tensor
    log_constant: Tensor
    constraints: np.ndarray | None = None


def _parameters(rv: Tensor) -> list[Tensor]:
    """Return the parameters of a random variable's distribution, in double precision."""
    return [as_real(parameter) for parameter in rv.owner.op.dist_params(rv.owner)]


def _standardised(deviation: Tensor, sd: Tensor, degrees_of_freedom: int) -> Gaussian:
    """Whiten independent deviations from a mean, by dividing them by their sd.

    The log constant is −degrees_of_freedom × mean(log sd). An sd that is not positive gives NaN.
    """
    inverse_sd = pt.switch(sd > 0, 1 / sd, np.nan)
    return Gaussian(white=deviation * inverse_sd, log_constant=degrees_of_freedom * pt.log(inverse_sd).mean())


def _whiten_flat(rv: Tensor, x: Tensor) -> Gaussian:
    """Write a flat prior as a Gaussian with nothing to whiten, whose constant cancels the term in 2π."""
    log_constant = 0.5 * math.prod(x.type.shape) * np.log(2 * np.pi)
    return Gaussian(white=pt.zeros(0, dtype="float64"), log_constant=as_real(log_constant))


def _whiten_normal(rv: Tensor, x: Tensor) -> Gaussian:
    """Whiten independent normals as (x − mean) / sd."""
    mean, sd = _parameters(rv)
    return _standardised(x - mean, sd, size_of(x))


def _whiten_multivariate(rv: Tensor, x: Tensor) -> Gaussian | None:
    """Whiten multivariate normals as L⁻¹ (x − mean), where L is the lower Cholesky factor of the covariance.

    `x` has shape (..., size), and each of its vectors adds −Σ log Lᵢᵢ to the log constant. Returns None if the
    vectors are too long.
    """
    mean, covariance = _parameters(rv)
    size = x.type.shape[-1]
    if size > MOST_JOINT:
        return None
    batch_shape = shape_or_empty(covariance)[:-2]
    if math.prod(batch_shape) == 1:
        covariance = covariance.reshape((size, size))
    lower = cholesky_or_nan(covariance)
    inverse_lower = pt.linalg.solve_triangular(lower, np.eye(size), lower=True, check_finite=False)
    log_diagonal = pt.log(pt.diagonal(lower, axis1=-2, axis2=-1))
    log_constant = -math.prod(x.type.shape) * log_diagonal.mean()
    deviation = x - mean
    white = (deviation[..., None, :] * inverse_lower).sum(axis=-1)
    return Gaussian(white=white, log_constant=log_constant)


def _whiten_random_walk(rv: Tensor, x: Tensor) -> Gaussian | None:
    """Whiten a random walk along the last axis, by its first value and its increments.

    Returns None unless both of these are normal.
    """
    start_rv, increments_rv = rv.owner.inputs[:2]
    if not isinstance(start_rv.owner.op, pm.Normal) or not isinstance(increments_rv.owner.op, pm.Normal):
        return None
    by_time = pt.moveaxis(x, -1, 0)  # as PyMC lays out the parameters of the start and of the increments
    start = _whiten_normal(start_rv, by_time[:1])
    increments = _whiten_normal(increments_rv, by_time[1:] - by_time[:-1])
    return Gaussian(
        white=pt.concatenate([start.white, increments.white]),
        log_constant=start.log_constant + increments.log_constant,
    )


def _whiten_zero_sum(rv: Tensor, x: Tensor) -> Gaussian | None:
    """Whiten a ZeroSumNormal as x / sd, under the constraints that it sums to zero along its last axes.

    Returns None if there are too many such sums.
    """
    shape = x.type.shape
    size = math.prod(shape)
    summed_axes = range(len(shape) - rv.owner.op.ndim_supp, len(shape))
    n_sums = sum(size // shape[axis] for axis in summed_axes)
    if n_sums > MOST_CONSTRAINTS:
        return None
    # Sums along different axes are linearly dependent, so the basis may have fewer rows than there are sums.
    constraints = linalg.orth(_sums_along(summed_axes, shape).T).T
    sd = _parameters(rv)[0]  # it has an axis of length one for each axis that sums to zero
    prior = _standardised(x, sd, size - len(constraints))
    return prior._replace(constraints=constraints)


def _sums_along(axes: range, shape: tuple[int, ...]) -> np.ndarray:
    """Return the matrix of zeros and ones that takes a flattened array to all its sums along each of the axes."""
    positions = np.arange(math.prod(shape)).reshape(shape)
    rows = []
    for axis in axes:
        for summed_positions in np.moveaxis(positions, axis, -1).reshape(-1, shape[axis]):
            rows.append(np.bincount(summed_positions, minlength=positions.size))
    return np.array(rows, float)


_WHITENING_BY_DISTRIBUTION: dict[type, Callable[[Tensor, Tensor], Gaussian | None]] = {
    pm.Flat: _whiten_flat,
    pm.Normal: _whiten_normal,
    pm.MvNormal: _whiten_multivariate,
    RandomWalkRV: _whiten_random_walk,
    pm.ZeroSumNormal: _whiten_zero_sum,
}


def gaussian_prior(rv: Tensor, x: Tensor, transform: Transform | None) -> Gaussian | None:
    """Return the prior of an opened variable at its stand-in x, or None if it cannot be integrated out.

    A transform changes a variable's support. So a ZeroSumNormal must have its own, and the others must have none.
    """
    if isinstance(rv.owner.op, pm.ZeroSumNormal):
        if type(transform).__name__ != "ZeroSumTransform":
            return None
    elif transform is not None:
        return None
    for distribution, whiten in _WHITENING_BY_DISTRIBUTION.items():
        if isinstance(rv.owner.op, distribution):
            return whiten(rv, x)
    return None
