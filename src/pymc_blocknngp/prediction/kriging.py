"""Kriging the pieces of an extension for one set of covariance parameters."""

import numpy as np

from pymc_blocknngp.covariance.reading import BlockCovariance
from pymc_blocknngp.graph.extension import Piece
from pymc_blocknngp.numerics.kriging import krige


def piece_size(covariance: BlockCovariance) -> int:
    """New sites to a piece. The general path holds all of a piece's matrices at once."""
    return 16_384 if covariance.template is None else 2048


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


def krige_piece(
    piece: Piece, covariance: BlockCovariance, parameters: np.ndarray, nugget: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Means (new, q) and variances (new,), from zero-mean `values` (fitted, q) at the piece's fitted sites."""
    means, variances = krige(piece_problem(piece, covariance, parameters, nugget), np.ascontiguousarray(values))
    check_factored(variances)
    return means, variances
