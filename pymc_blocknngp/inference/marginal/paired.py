"""The algebra of observations that have two linear predictors each, such as a mean and a log dispersion.

Such an observation has a 2 × 2 matrix of curvatures, but the sparse algebra takes one weight for each row of the
design. So a pair (η₁, η₂) is given three rows: η₁, η₂ and their sum. Any quadratic form can then be written

    a η₁² + 2c η₁η₂ + b η₂² = (a − c) η₁² + (b − c) η₂² + c (η₁ + η₂)²,

and the three rows' variances give the pair's covariance. For n observations, a vector over the rows has all the first
predictors, then all the second ones, and then the sums. The functions here convert between such vectors and arrays of
shape (n, 2) or (n, 2, 2).
"""

import numpy as np

ROWS_PER_PAIR = 3
FIXED_SD = 1e-6  # a predictor with no larger an sd is all but fixed, and rounding would decide its moments
_MOST_CORRELATION = 0.9  # between the two predictors' curvatures, in a matrix that must be positive definite


def _thirds(rows: np.ndarray) -> list[np.ndarray]:
    """Return the parts of a vector over the rows that belong to the first predictors, the second ones, and the sums."""
    return np.split(rows, ROWS_PER_PAIR, axis=-1)


def _symmetric(first: np.ndarray, second: np.ndarray, cross: np.ndarray) -> np.ndarray:
    """Return 2 × 2 matrices with the diagonal (`first`, `second`), and `cross` off it."""
    return np.stack([first, cross, cross, second], axis=-1).reshape(-1, 2, 2)


def values_on_rows(pairs: np.ndarray) -> np.ndarray:
    """Return η₁, η₂ and η₁ + η₂, from an array of shape (..., n, 2)."""
    first, second = np.moveaxis(pairs, -1, 0)
    return np.concatenate([first, second, first + second], axis=-1)


def slopes_on_rows(gradients: np.ndarray) -> np.ndarray:
    """Return slopes for the rows that give each pair this gradient. The sums get none."""
    return np.concatenate([*gradients.T, np.zeros(len(gradients))])


def gradients_of(slopes: np.ndarray) -> np.ndarray:
    """Return each pair's gradient, from the rows' slopes. That of a sum counts for both predictors."""
    first, second, total = _thirds(slopes)
    return np.column_stack([first + total, second + total])


def weights_on_rows(curvatures: np.ndarray) -> np.ndarray:
    """Return the weights a − c, b − c and c, for the matrices [[a, c], [c, b]]."""
    cross = curvatures[:, 0, 1]
    return np.concatenate([curvatures[:, 0, 0] - cross, curvatures[:, 1, 1] - cross, cross])


def curvatures_of(weights: np.ndarray) -> np.ndarray:
    """Return each pair's matrix of curvatures. This is the inverse of `weights_on_rows`."""
    first, second, cross = _thirds(weights)
    return _symmetric(first + cross, second + cross, cross)


def variances_on_rows(covariances: np.ndarray) -> np.ndarray:
    """Return the variances of η₁, η₂ and η₁ + η₂."""
    return np.concatenate([covariances[:, 0, 0], covariances[:, 1, 1], covariances.sum(axis=(1, 2))])


def covariance_roots(variances: np.ndarray) -> np.ndarray:
    """Return the Cholesky factor of each pair's covariance, which may be singular, from the rows' variances."""
    first, second, total = _thirds(variances)
    return _lower_roots(_symmetric(first, second, cross=(total - first - second) / 2))


def _lower_roots(matrices: np.ndarray) -> np.ndarray:
    """Return lower triangular L for which LLᵀ is each matrix. Unlike NumPy's Cholesky, it takes singular ones."""
    first_sd = np.sqrt(np.maximum(matrices[:, 0, 0], 0))
    second_sd = np.sqrt(np.maximum(matrices[:, 1, 1], 0))
    correlation = np.clip(matrices[:, 0, 1] / (first_sd * second_sd + 1e-300), -1, 1)
    roots = np.zeros(matrices.shape)
    roots[:, 0, 0] = first_sd
    roots[:, 1, 0] = second_sd * correlation
    roots[:, 1, 1] = second_sd * np.sqrt(1 - correlation**2)
    return roots


def inverse_roots(roots: np.ndarray) -> np.ndarray:
    """Return the inverse of each Cholesky factor, with a row of zeros for a direction that is all but fixed."""
    diagonal = np.diagonal(roots, axis1=1, axis2=2)
    reciprocals = np.divide(1, diagonal, out=np.zeros(diagonal.shape), where=diagonal > FIXED_SD)
    inverses = np.zeros(roots.shape)
    inverses[:, [0, 1], [0, 1]] = reciprocals
    inverses[:, 1, 0] = -roots[:, 1, 0] * reciprocals.prod(axis=1)
    return inverses


def coloured(roots: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return Lu on the rows, for each root L. The `scores` u have shape (..., n, 2), or (..., 1, 2) if shared."""
    return values_on_rows(roots[..., 0] * scores[..., :1] + roots[..., 1] * scores[..., 1:])


def positive_weights(weights: np.ndarray) -> np.ndarray:
    """Return the weights of positive definite matrices that are like these, whatever the predictors' units."""
    first, second, cross = _thirds(weights)
    first_curvature = np.abs(first + cross)
    second_curvature = np.abs(second + cross)
    limit = _MOST_CORRELATION * np.sqrt(first_curvature * second_curvature)
    return weights_on_rows(_symmetric(first_curvature, second_curvature, np.clip(cross, -limit, limit)))


def noisy_slopes(weights: np.ndarray, white: np.ndarray) -> np.ndarray:
    """Turn rows of `white` noise into slopes whose gradients have the `positive_weights`' matrices as covariances."""
    roots = _lower_roots(curvatures_of(positive_weights(weights)))
    first, second, _ = _thirds(white)
    slopes = coloured(roots, np.stack([first, second], axis=-1))
    slopes[..., 2 * len(roots) :] = 0
    return slopes


def product_rule(nodes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a quadrature rule for the plane, with nodes of shape (count², 2), from a rule for the line."""
    grid = np.stack(np.meshgrid(nodes, nodes, indexing="ij"), axis=-1)
    return grid.reshape(-1, 2), np.outer(weights, weights).ravel()
