"""The tilted distributions of expectation propagation, by Gauss–Hermite quadrature.

Let q be the normal posterior of an observation's predictor, ℓ its log-likelihood, and t the quadratic that stands in
for ℓ, taken as zero at the mean of q. The tilted distribution is proportional to q exp(ℓ − t).
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from pymc_blocknngp.inference.marginal import paired
from pymc_blocknngp.inference.marginal.likelihood import LikelihoodPart, PairedPart, Psi

# The rules for expectations under q, in units of its sd: for one predictor, and for a pair.
_NODES, _WEIGHTS = hermegauss(16)
_PAIR_NODES, _PAIR_WEIGHTS = paired.product_rule(*hermegauss(9))

_VARIANCE_JITTER = 1e-16  # is added to the predictor's variances, so that an sd can be divided by
_VARIANCE_RATIO_RANGE = (0.1, 10)  # a tilted variance is clipped to these multiples of q's


class Marginals(NamedTuple):
    """The normal posterior N(m, v) of each entry of the predictor η, and its own log-likelihood ℓ near the mean.

    The `slope` is g = ℓ'(m), and the `curvature` is W = −ℓ''(m). All four arrays have shape (entries,).
    """

    mean: np.ndarray
    variance: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray

    def rows(self, rows: slice | np.ndarray) -> "Marginals":
        """Return the marginals of some of the entries."""
        return Marginals(self.mean[rows], self.variance[rows], self.slope[rows], self.curvature[rows])

    def quadratic(self, steps: np.ndarray) -> np.ndarray:
        """Return t = g s − ½ W s², at the `steps` s from the mean."""
        return steps * (self.slope - 0.5 * self.curvature * steps)


class Match(NamedTuple):
    """What must be added to the slope and the curvature of t to give q the tilted mean and variance.

    `divergence` is the Kullback–Leibler divergence between normals with those moments and with q's, summed over the
    observations. It is zero at convergence.
    """

    slope: np.ndarray
    curvature: np.ndarray
    divergence: float


class Tilted(NamedTuple):
    """The tilted distribution of each entry of η.

    `etas` holds the predictor at each node, and `weights` the probability that each distribution gives to each node.
    Both have a row for each node. `log_normalisers` has log E_q exp(ℓ − t) for each distribution.
    """

    etas: np.ndarray
    log_normalisers: np.ndarray
    weights: np.ndarray
    sds: np.ndarray

    def match(self) -> Match:
        """Match the moments.

        In units of q's sd σ, let a tilted distribution have mean m and variance v. The slope then gains m / (vσ), and
        the curvature (1 / v − 1) / σ².
        """
        mean = _NODES @ self.weights
        variance = np.clip(_NODES**2 @ self.weights - mean**2, *_VARIANCE_RATIO_RANGE)
        is_free = self.sds > paired.FIXED_SD
        return Match(
            slope=np.where(is_free, mean / (variance * self.sds), 0),
            curvature=np.where(is_free, (1 / variance - 1) / self.sds**2, 0),
            divergence=0.5 * float((mean**2 + variance - 1 - np.log(variance)).sum()),
        )


class TiltedPairs(NamedTuple):
    """The same as `Tilted`, for each pair of predictors. `roots` has the Cholesky factor L of its covariance in q."""

    etas: np.ndarray
    log_normalisers: np.ndarray
    weights: np.ndarray
    roots: np.ndarray

    def match(self) -> Match:
        """Match the moments.

        Where q is a standard normal, let a tilted distribution have mean m and covariance V. The gradient then gains
        L⁻ᵀV⁻¹m, and the curvature L⁻ᵀ(V⁻¹ − I)L⁻¹.
        """
        means = self.weights.T @ _PAIR_NODES
        products = _PAIR_NODES[:, :, None] * _PAIR_NODES[:, None]
        covariances = np.tensordot(self.weights.T, products, axes=1) - means[:, :, None] * means[:, None]
        variances, axes = np.linalg.eigh(np.nan_to_num(covariances))
        variances = np.clip(variances, *_VARIANCE_RATIO_RANGE)
        precisions = (axes / variances[:, None]) @ axes.mT
        whitening = paired.inverse_roots(self.roots)
        gradients = whitening.mT @ precisions @ means[..., None]
        return Match(
            slope=paired.slopes_on_rows(gradients[..., 0]),
            curvature=paired.weights_on_rows(whitening.mT @ (precisions - np.eye(2)) @ whitening),
            divergence=0.5 * float((means**2 + variances - 1 - np.log(variances)).sum()),
        )


def _normalised(rule_weights: np.ndarray, log_ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the log normalisers and the nodes' probabilities, given ℓ − t with a row for each node of the rule."""
    log_weights = np.log(rule_weights / rule_weights.sum())[:, None] + log_ratios
    log_weights[np.isnan(log_weights)] = -np.inf
    largest = log_weights.max(axis=0)
    weights = np.exp(log_weights - largest)
    total = weights.sum(axis=0)
    return largest + np.log(total), weights / total


def tilted_pairs(part: PairedPart, psi: Psi, marginals: Marginals) -> TiltedPairs:
    """Return the tilted distributions of a likelihood with two predictors, given the marginals of its rows."""
    roots = paired.covariance_roots(marginals.variance)
    steps = paired.coloured(roots, _PAIR_NODES[:, None])
    etas = marginals.mean + steps
    quadratics = marginals.quadratic(steps).reshape(len(steps), paired.ROWS_PER_PAIR, -1).sum(axis=1)
    log_normalisers, weights = _normalised(_PAIR_WEIGHTS, part.pointwise_at_each(etas, psi) - quadratics)
    return TiltedPairs(etas, log_normalisers, weights, roots)


def tilted(part: LikelihoodPart, psi: Psi, entries: np.ndarray, marginals: Marginals) -> Tilted | TiltedPairs:
    """Return the tilted distributions of one likelihood. Observations that have the same of the `entries` share one."""
    if isinstance(part, PairedPart):
        return tilted_pairs(part, psi, marginals)
    sds = np.sqrt(marginals.variance + _VARIANCE_JITTER)
    steps = _NODES[:, None] * sds
    etas = marginals.mean + steps
    by_entry = [np.bincount(entries, at_node, minlength=part.size) for at_node in part.pointwise_at_each(etas, psi)]
    log_normalisers, weights = _normalised(_WEIGHTS, by_entry - marginals.quadratic(steps))
    return Tilted(etas, log_normalisers, weights, sds)
