"""Kriging the pieces of an extension for one set of covariance parameters."""

import numpy as np

from pymc_blocknngp.adapters.bridge.symbolic import is_fixed, value_of
from pymc_blocknngp.process.covariance.paths import BlockCovariance
from pymc_blocknngp.process.distribution.fields import ModelField
from pymc_blocknngp.process.graph.extension import NARROW, WIDE, Extension, Piece
from pymc_blocknngp.process.numerics.covariance import is_rough
from pymc_blocknngp.process.numerics.kriging import krige


def piece_size(covariance: BlockCovariance) -> int:
    """New sites to a piece. The general path holds all of a piece's matrices at once."""
    return 16_384 if covariance.template is None else 2048


def is_screened(field: ModelField) -> bool:
    """A rough latent field is known exactly at its sites in each draw, so the nearest of them screen off the others."""
    has_nugget = not is_fixed(field.nugget) or value_of(field.nugget).any()
    return field.data is None and not has_nugget and is_rough(field.covariance.program)


def joint_extension(field: ModelField) -> Extension:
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
