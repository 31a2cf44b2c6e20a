"""Dense NumPy versions of what the package computes, written from the definitions."""

import numpy as np
from scipy import special, stats
from scipy.spatial.distance import cdist


def matern(sites, others=None, *, nu=0.5, ls=1.0):
    """The Matérn correlation in PyMC's scaling, from Bessel's K; `nu=np.inf` is the squared exponential."""
    r = cdist((sites - sites[0]) / ls, ((sites if others is None else others) - sites[0]) / ls)
    if np.isinf(nu):
        return np.exp(-0.5 * r**2)
    x = np.sqrt(2 * nu) * np.where(r > 0, r, 1)
    return np.where(r > 0, 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x), 1.0)


def factors(graph, covariance):
    """(I − B, F), block by block."""
    lower, conditional = np.eye(len(covariance)), np.zeros_like(covariance)
    for block, parents in zip(graph.blocks, graph.parents, strict=True):
        cross = covariance[np.ix_(parents, block)]
        weights = np.linalg.solve(covariance[np.ix_(parents, parents)], cross).T
        lower[np.ix_(block, parents)] = -weights
        conditional[np.ix_(block, block)] = covariance[np.ix_(block, block)] - weights @ cross
    return lower, conditional


def precision(graph, covariance):
    lower, conditional = factors(graph, covariance)
    return lower.T @ np.linalg.solve(conditional, lower)


def implied_covariance(graph, covariance):
    return np.linalg.inv(precision(graph, covariance))


def logp(graph, covariance, residual):
    lower, conditional = factors(graph, covariance)
    return stats.multivariate_normal(cov=conditional).logpdf(lower @ residual)


def krige(covariance, values):
    """The mean and covariance of the remaining sites, given `values` at the first ones."""
    n = len(values)
    weights = np.linalg.solve(covariance[:n, :n], covariance[:n, n:])
    return weights.T @ values, covariance[n:, n:] - covariance[n:, :n] @ weights


def gradient(function, point, step=1e-5):
    """Central finite differences."""
    point = np.asarray(point, float)
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in step * np.eye(len(point))])


def simulate(rng, covariance):
    return np.linalg.cholesky(covariance + 1e-10 * np.eye(len(covariance))) @ rng.normal(size=len(covariance))
