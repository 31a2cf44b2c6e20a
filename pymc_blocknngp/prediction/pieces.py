"""Kriging the pieces of an extension for one set of covariance parameters."""

import numpy as np

from pymc_blocknngp.bridge.symbolic import is_fixed, value_of
from pymc_blocknngp.covariance.paths import BlockCovariance
from pymc_blocknngp.distribution.fields import Field
from pymc_blocknngp.graph.extension import NARROW, WIDE, Extension, Piece
from pymc_blocknngp.graph.layout import Layout, Ragged
from pymc_blocknngp.numerics.covariance import is_rough
from pymc_blocknngp.numerics.kriging import krige


def piece_size(covariance: BlockCovariance) -> int:
    """New sites to a piece. The general path holds all of a piece's matrices at once."""
    return 16_384 if covariance.template is None else 2048


def is_screened(field: Field) -> bool:
    """A rough latent field is known exactly at its sites in each draw, so the nearest of them screen off the others."""
    has_nugget = not is_fixed(field.nugget) or value_of(field.nugget).any()
    return field.data is None and not has_nugget and is_rough(field.covariance.program)


def joint_extension(field: Field) -> Extension:
    return Extension(field.graph, "nearest", NARROW if is_screened(field) else WIDE)


def piece_problem(
    piece: Piece, covariance: BlockCovariance, parameters: np.ndarray, nugget: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The kernels' input. The fitted sites carry the nugget; the new ones do not."""
    padded = np.zeros(len(piece.layout.sites))
    padded[: len(piece.fitted)] = nugget[piece.fitted] if len(nugget) > 1 else nugget
    return covariance.problem(piece.layout, parameters, padded)


def check_factored(values: np.ndarray) -> None:
    if np.isnan(values).any():
        raise ValueError("a draw's covariance is not positive definite: is this trace from this model?")


def local_variance(piece: Piece, covariance: BlockCovariance) -> np.ndarray:
    """At the piece's new sites. It is the same for every draw, so the piece keeps it."""
    if covariance.local is None:
        return np.ones(1)
    if piece.local_variance is None:
        piece.local_variance = covariance.local(piece.layout.sites[len(piece.fitted) :])
    return piece.local_variance


def krige_piece(
    piece: Piece, covariance: BlockCovariance, parameters: np.ndarray, nugget: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Means (new, q) and variances (new,), from zero-mean `values` (fitted, q) at the piece's fitted sites."""
    problem = piece_problem(piece, covariance.without_local(), parameters, nugget)
    means, variances = krige(problem, np.ascontiguousarray(values))
    check_factored(variances)
    return means, variances * local_variance(piece, covariance)


def pair_covariances(
    covariance: BlockCovariance, parameters: np.ndarray, first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """C(a, b), C(a, a) and C(b, b) for each pair of rows, on either path.

    Kriging b from a value v at a, under a vast nugget v, gives the mean C(a, b) and the variance C(b, b).
    """
    rows, vast = np.arange(2 * len(first)), 1e60
    ones = np.ones_like(rows)
    layout = Layout.of(np.vstack([first, second, second, first]), Ragged(rows + len(rows), ones), Ragged(rows, ones))
    means, variances = krige_piece(
        Piece(layout, rows, rows), covariance.without_local(), parameters, np.array([vast]), vast * ones[:, None]
    )
    return means[: len(first), 0], variances[len(first) :], variances[: len(first)]
