"""Two Gaussian Markov random fields that PyMC lacks: a chain on uneven times, and one with any sparse precision.

Each has a function that whitens it, which its log density and the fast engines both use. PyMC calls `support_point`
and `logp` without an instance, so they have no `self`.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.sparse as sp
from pymc.distributions.dist_math import check_parameters
from pytensor.tensor.random.op import RandomVariable
from scipy.sparse.linalg import splu

from pymc_blocknngp.adapters.bridge.symbolic import Tensor, as_real

Size = tuple[int, ...] | None

_LOG_2PI = np.log(2 * np.pi)
_SLACK = 0.05  # the sd, under NUTS, of a sum that should be zero, once it is divided by the root of its length


def chain_innovations(x: Tensor, coefficients: Tensor, sds: Tensor) -> Tensor:
    """Return the standard normal ε of the chain x[t] = coefficients[t] x[t − 1] + sds[t] ε[t], which starts from 0."""
    previous = pt.concatenate([pt.zeros(1, x.dtype), x[:-1]])
    return (x - coefficients * previous) / sds


def chain_draws(rng: np.random.Generator, coefficients: np.ndarray, sds: np.ndarray, size: Size = None) -> np.ndarray:
    """Draw that chain along the last axis."""
    shape = np.broadcast_shapes(coefficients.shape, sds.shape, (*(size or ()), 1))
    x = sds * rng.standard_normal(shape)
    for t in range(1, shape[-1]):
        x[..., t] += coefficients[..., t] * x[..., t - 1]
    return x


class MarkovChainRV(RandomVariable):
    name = "markov_chain"
    signature = "(t),(t)->(t)"
    dtype = "float64"

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, coefficients: np.ndarray, sds: np.ndarray, size: Size) -> np.ndarray:
        return chain_draws(rng, coefficients, sds, size)


class MarkovChain(pm.Continuous):
    """The chain of `chain_innovations`. A coefficient of zero starts an independent one."""

    rv_op = MarkovChainRV()

    @classmethod
    def dist(cls, coefficients: Tensor, sds: Tensor, **options: Any) -> Tensor:
        return super().dist([as_real(coefficients), as_real(sds)], **options)

    def support_point(rv: Tensor, size: Tensor, coefficients: Tensor, sds: Tensor) -> Tensor:
        return pt.zeros_like(rv)

    def logp(x: Tensor, coefficients: Tensor, sds: Tensor) -> Tensor:
        terms = -0.5 * (chain_innovations(x, coefficients, sds) ** 2 + _LOG_2PI) - pt.log(sds)
        return check_parameters(terms.sum(), sds > 0, msg="sds > 0")


def sparse_product(x: Tensor, rows: Tensor, columns: Tensor, values: Tensor, row_count: Tensor | int) -> Tensor:
    """Return R x, for the matrix R that has these entries."""
    return pt.inc_subtensor(pt.zeros((row_count,), "float64")[rows], values * x[columns])


def sparse_normal_draws(rng: np.random.Generator, root: sp.coo_matrix, groups: np.ndarray, count: int) -> np.ndarray:
    """Draw `count` rows from a `SparseNormal` with the sd 1, as (RᵀR)⁻¹Rᵀε less each group's mean."""
    factor = splu((root.T @ root).tocsc())
    draws = np.array([factor.solve(root.T @ rng.standard_normal(root.shape[0])) for _ in range(count)])
    for group in range(groups.max() + 1):
        draws[:, groups == group] -= draws[:, groups == group].mean(axis=1, keepdims=True)
    return draws


class SparseNormalRV(RandomVariable):
    name = "sparse_normal"
    signature = "(e),(e),(e),(n),(),()->(n)"
    dtype = "float64"

    @classmethod
    def rng_fn(
        cls, rng: np.random.Generator, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, groups: np.ndarray,
        log_det: np.ndarray, sd: np.ndarray, size: Size,
    ) -> np.ndarray:  # fmt: skip
        root = sp.coo_matrix((values.ravel(), (rows.ravel(), columns.ravel())))
        shape = size or np.shape(sd)
        draws = sparse_normal_draws(rng, root, groups.ravel(), int(np.prod(shape)))
        return np.expand_dims(sd, -1) * draws.reshape(*shape, -1)


class SparseNormal(pm.Continuous):
    """A normal vector with the precision RᵀR / sd², whose entries sum to zero within each of the `groups`.

    An entry's group is 0, 1, ..., or −1 for none. Each group's indicator must be an eigenvector of RᵀR, and `log_det`
    is the sum of the logarithms of the other eigenvalues. The fast engines hold the sums at zero exactly. NUTS cannot,
    so the log density penalises them.
    """

    rv_op = SparseNormalRV()

    @classmethod
    def dist(cls, root: sp.coo_matrix, groups: np.ndarray, log_det: float, sd: Tensor, **options: Any) -> Tensor:
        return super().dist([root.row, root.col, root.data, groups, as_real(log_det), as_real(sd)], **options)

    def support_point(rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        return pt.zeros_like(rv)

    def logp(
        x: Tensor, rows: Tensor, columns: Tensor, values: Tensor, groups: Tensor, log_det: Tensor, sd: Tensor
    ) -> Tensor:
        white = sparse_product(x, rows, columns, values, rows.max() + 1) / sd
        group_count = groups.max() + 1
        by_group = pt.zeros((group_count + 1,), "float64")[groups + 1]
        sums = pt.inc_subtensor(by_group, x)[1:]
        sizes = pt.inc_subtensor(by_group, pt.ones_like(x))[1:]
        penalty = (sums**2 / sizes).sum() / _SLACK**2
        rank = groups.shape[0] - group_count
        log_density = 0.5 * (log_det - (white**2).sum() - penalty - rank * _LOG_2PI) - rank * pt.log(sd)
        return check_parameters(log_density, sd > 0, msg="sd > 0")
