"""The covariance between pairs of sites."""

import numpy as np

from pymc_blocknngp.process.covariance.paths import BlockCovariance
from pymc_blocknngp.process.graph.layout import Layout, Ragged
from pymc_blocknngp.process.numerics.kriging import krige


def pair_covariances(
    covariance: BlockCovariance, parameters: np.ndarray, first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """C(a, b), C(a, a) and C(b, b) for each pair of rows, on either path.

    Kriging b from a value v at a, under a vast nugget v, gives the mean C(a, b) and the variance C(b, b).
    """
    rows, vast = np.arange(2 * len(first)), 1e60
    ones = np.ones_like(rows)
    layout = Layout.of(np.vstack([first, second, second, first]), Ragged(rows + len(rows), ones), Ragged(rows, ones))
    problem = covariance.without_local().problem(layout, parameters, np.repeat([vast, 0.0], len(rows)))
    means, variances = krige(problem, vast * ones[:, None])
    if np.isnan(variances).any():
        raise ValueError("a draw's covariance is not positive definite: is this trace from this model?")
    return means[: len(first), 0], variances[len(first) :], variances[: len(first)]
