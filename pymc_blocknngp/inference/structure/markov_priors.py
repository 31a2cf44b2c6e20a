"""Whitening the Gaussian Markov random fields, with a sparse row for each step or each pair of neighbours.

Each function returns None for a variable that it cannot read, which then stays a hyperparameter.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.sparse as sp

from pymc_blocknngp.adapters.bridge.symbolic import Tensor, as_real, is_fixed, value_of
from pymc_blocknngp.inference.structure.predictor import size_of
from pymc_blocknngp.inference.structure.whitening import (
    MOST_JOINT,
    Gaussian,
    parameters_of,
    standardised,
    whiten_normal,
)
from pymc_blocknngp.process.distribution.markov_fields import chain_innovations, sparse_product

_LOG_2PI = np.log(2 * np.pi)
_TIGHT_MEAN_SD = 0.001  # PyMC's default for an ICAR's mean, which in a large model is taken as zero
# An intrinsic prior has no precision along the constant, which is then given this over n, so that it can be factored.
_RIDGE = 1e-4


def whiten_chain(rv: Tensor, x: Tensor) -> Gaussian:
    """Whiten a `MarkovChain` by its innovations."""
    coefficients, sds = parameters_of(rv)
    return Gaussian(white=chain_innovations(x, coefficients, sds), log_constant=-pt.log(sds).sum())


def whiten_sparse_normal(rv: Tensor, x: Tensor) -> Gaussian:
    """Whiten a `SparseNormal` as R x / sd, under the constraints that its groups sum to zero."""
    *structure, log_det, sd = rv.owner.op.dist_params(rv.owner)
    rows, columns, values, groups = map(value_of, structure)
    indicators = groups == np.arange(groups.max() + 1)[:, None]
    constraints = indicators / np.sqrt(indicators.sum(axis=1, keepdims=True))
    product = sparse_product(x, rows, columns, values, int(rows.max()) + 1)
    prior = standardised(product, sd, len(groups) - len(constraints))
    return Gaussian(prior.white, prior.log_constant + log_det / 2, constraints)


def _neighbour_matrix(matrix: Tensor, x: Tensor) -> sp.csr_matrix | None:
    """Return a constant matrix of weights between the entries of one vector, or None if it is no such thing."""
    if x.ndim != 1 or matrix.ndim != 2 or not is_fixed(matrix):
        return None
    weights = sp.csr_matrix(value_of(matrix), dtype=float)
    is_sound = (weights != weights.T).nnz == 0 and weights.min() >= 0
    return weights if is_sound else None


def whiten_icar(rv: Tensor, x: Tensor) -> Gaussian | None:
    """Whiten PyMC's ICAR by the differences between neighbours, and by its sum, which has a narrow normal prior.

    That sum joins all the entries, so in a large model it is held at zero instead. PyMC's density has no term in
    log σ, and neither has this one.
    """
    matrix, sigma, mean_sd = rv.owner.op.dist_params(rv.owner)
    weights = _neighbour_matrix(matrix, x)
    if weights is None:
        return None
    size = size_of(x)
    first, second = sp.tril(weights, k=-1).nonzero()
    inverse_sigma = pt.switch(sigma > 0, 1 / as_real(sigma), np.nan)
    differences = (x[first] - x[second]) * inverse_sigma
    sum_sd = size * as_real(mean_sd)
    log_constant = 0.5 * (size - 1) * _LOG_2PI - pt.log(sum_sd)
    if size <= MOST_JOINT:
        return Gaussian(pt.concatenate([differences, x.sum(keepdims=True) / sum_sd]), log_constant)
    if not is_fixed(mean_sd) or np.float32(value_of(mean_sd)) > np.float32(_TIGHT_MEAN_SD):
        return None
    white = pt.concatenate([differences, np.sqrt(_RIDGE / size) * inverse_sigma * x])
    return Gaussian(white, log_constant - 0.5 * _LOG_2PI, constraints=np.full((1, size), size**-0.5))


def whiten_car(rv: Tensor, x: Tensor) -> Gaussian | None:
    """Whiten PyMC's CAR, whose precision τ (D − αW) is τ (1 + α) / 2 (D − W) + τ (1 − α) / 2 (D + W).

    The first part has a row for the difference of each pair of neighbours, and the second for their sum. PyMC's
    density leaves out the terms in 2π and in log |D|, and so does this one.
    """
    mean, matrix, alpha, tau, *_ = rv.owner.op.dist_params(rv.owner)
    weights = _neighbour_matrix(matrix, x)
    if weights is None or weights.diagonal().any() or not weights.sum(axis=1).all():
        return None
    alpha = as_real(alpha).sum()
    tau = as_real(tau).sum()
    pairs = sp.tril(weights).tocoo()
    deviation = x - mean
    first = np.sqrt(pairs.data) * deviation[pairs.row]
    second = np.sqrt(pairs.data) * deviation[pairs.col]
    differences = (first - second) * pt.sqrt(tau * (1 + alpha) / 2)
    sums = (first + second) * pt.sqrt(tau * (1 - alpha) / 2)

    scaling = sp.diags(weights.sum(axis=1).A1 ** -0.5)
    eigenvalues = np.linalg.eigvalsh((scaling @ weights @ scaling).toarray())
    log_det = size_of(x) * pt.log(tau) + pt.log1p(-alpha * eigenvalues).sum()
    return Gaussian(pt.concatenate([differences, sums]), 0.5 * (log_det + size_of(x) * _LOG_2PI))


def whiten_autoregression(rv: Tensor, x: Tensor) -> Gaussian | None:
    """Whiten PyMC's AR along the last axis, by its first values, which must be normal, and its innovations."""
    op = rv.owner.op
    rhos, sigma, start_rv = rv.owner.inputs[:3]
    if not isinstance(start_rv.owner.op, pm.Normal):
        return None
    order = op.ar_order
    innovations = x[..., order:]
    if op.constant_term:
        innovations = innovations - rhos[..., :1]
        rhos = rhos[..., 1:]
    for lag in range(1, order + 1):
        innovations = innovations - rhos[..., lag - 1, None] * x[..., order - lag : -lag]
    start = whiten_normal(start_rv, x[..., :order])
    later = standardised(innovations, as_real(sigma)[..., None], size_of(innovations))
    return Gaussian(pt.concatenate([start.white, later.white], axis=-1), start.log_constant + later.log_constant)
