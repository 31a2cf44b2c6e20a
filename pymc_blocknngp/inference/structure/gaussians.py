"""The priors under which a variable can be integrated out, each with a function that whitens it."""

import math
from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pymc.logprob.transforms import Transform
from scipy import linalg

from pymc_blocknngp.adapters.bridge.compat import cholesky_or_nan
from pymc_blocknngp.adapters.bridge.symbolic import Tensor, as_real, shape_or_empty
from pymc_blocknngp.inference.structure import markov_priors
from pymc_blocknngp.inference.structure.whitening import (
    MOST_JOINT,
    Gaussian,
    parameters_of,
    standardised,
    whiten_normal,
)
from pymc_blocknngp.process.distribution.markov_fields import MarkovChainRV, SparseNormalRV

# The most sums to zero in a ZeroSumNormal that is integrated out. Each costs a solve in every factorisation.
MOST_CONSTRAINTS = 200


def _whiten_flat(rv: Tensor, x: Tensor) -> Gaussian:
    """Write a flat prior as a Gaussian with nothing to whiten, whose constant cancels the term in 2π."""
    log_constant = 0.5 * math.prod(x.type.shape) * np.log(2 * np.pi)
    return Gaussian(white=pt.zeros(0, dtype="float64"), log_constant=as_real(log_constant))


def _whiten_multivariate(rv: Tensor, x: Tensor) -> Gaussian | None:
    """Whiten multivariate normals as L⁻¹ (x − mean), where L is the lower Cholesky factor of the covariance.

    `x` has shape (..., size), and each of its vectors adds −Σ log Lᵢᵢ to the log constant. Returns None if the
    vectors are too long.
    """
    mean, covariance = parameters_of(rv)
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
    start = whiten_normal(start_rv, by_time[:1])
    increments = whiten_normal(increments_rv, by_time[1:] - by_time[:-1])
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
    sd = parameters_of(rv)[0]  # it has an axis of length one for each axis that sums to zero
    prior = standardised(x, sd, size - len(constraints))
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
    pm.Normal: whiten_normal,
    pm.MvNormal: _whiten_multivariate,
    RandomWalkRV: _whiten_random_walk,
    pm.ZeroSumNormal: _whiten_zero_sum,
    pm.ICAR: markov_priors.whiten_icar,
    pm.CAR: markov_priors.whiten_car,
    AutoRegressiveRV: markov_priors.whiten_autoregression,
    MarkovChainRV: markov_priors.whiten_chain,
    SparseNormalRV: markov_priors.whiten_sparse_normal,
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
