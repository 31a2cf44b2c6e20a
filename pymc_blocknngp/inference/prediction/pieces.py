"""Kriging a piece of the new sites, for one set of covariance parameters.

A `Piece` holds some new sites that lie together, in blocks, and the fitted sites that those blocks are conditioned on.
Its layout lists the fitted sites first.
"""

import numpy as np

from pymc_blocknngp.adapters.bridge.symbolic import is_fixed, value_of
from pymc_blocknngp.process.covariance.paths import BlockCovariance
from pymc_blocknngp.process.distribution.fields import ModelField
from pymc_blocknngp.process.graph.extension import NARROW, WIDE, Extension, Piece
from pymc_blocknngp.process.numerics.covariance import is_rough
from pymc_blocknngp.process.numerics.kriging import krige

TUNED_PIECE_SIZE = 16_384  # the most new sites in a piece, for a covariance on the tuned path
GENERAL_PIECE_SIZE = 2048  # the general path holds all of a piece's matrices at once, so its pieces are smaller


def piece_size(covariance: BlockCovariance) -> int:
    """Return the most new sites that one piece may hold under this covariance."""
    if covariance.template is None:
        return TUNED_PIECE_SIZE
    return GENERAL_PIECE_SIZE


def has_nugget(field: ModelField) -> bool:
    """Return whether the field's nugget is anything but a constant zero."""
    if not is_fixed(field.nugget):
        return True
    return bool(value_of(field.nugget).any())


def is_screened(field: ModelField) -> bool:
    """Return whether a few of the nearest fitted sites are enough to krige a draw of this field.

    A rough latent field without a nugget is known exactly at its sites in each draw, so the nearest of them leave the
    others little to add. This is the screening effect.
    """
    is_latent = field.data is None
    return is_latent and not has_nugget(field) and is_rough(field.covariance.program)


def joint_extension(field: ModelField) -> Extension:
    """Return the finder of new sites' parents for joint draws. It takes fewer parents if the field is screened."""
    neighbourhood = NARROW if is_screened(field) else WIDE
    return Extension(field.graph, "nearest", neighbourhood)


def piece_problem(
    piece: Piece, covariance: BlockCovariance, parameters: np.ndarray, nugget: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return the compiled kernels' input for a piece. The fitted sites carry the nugget, and the new ones do not.

    `nugget` has one value, or one for each fitted site of the whole graph.
    """
    nugget_by_site = np.zeros(len(piece.layout.sites))
    nugget_by_site[: len(piece.fitted)] = nugget_at(nugget, piece.fitted)
    return covariance.problem(piece.layout, parameters, nugget_by_site)


def nugget_at(nugget: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the nugget at some of the fitted sites. One value that all the sites share stays one value."""
    if len(nugget) > 1:
        return nugget[rows]
    return nugget


def check_factored(values: np.ndarray) -> None:
    """Raise an error if a kernel's result holds NaN, which is how it reports a failed Cholesky factorisation."""
    if np.isnan(values).any():
        raise ValueError("a draw's covariance is not positive definite: is this trace from this model?")


def local_variance(piece: Piece, covariance: BlockCovariance) -> np.ndarray:
    """Return what multiplies the kriging variance at the piece's new sites: one, unless there is a local sd.

    It is the same for every draw, so the piece keeps it.
    """
    if covariance.local is None:
        return np.ones(1)
    if piece.local_variance is None:
        new_sites = piece.layout.sites[len(piece.fitted) :]
        piece.local_variance = covariance.local(new_sites)
    return piece.local_variance


def krige_piece(
    piece: Piece, covariance: BlockCovariance, parameters: np.ndarray, nugget: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the means and variances of simple kriging at the piece's new sites.

    `values` has shape (fitted, q): q zero-mean fields at the piece's fitted sites. A new site s, whose block's parents
    P have the values v, has mean C_sP C_PP⁻¹ v and variance C_ss − C_sP C_PP⁻¹ C_Ps, where C_PP includes the nugget. A
    local variance multiplies only the latter. The means have shape (new, q), and the variances (new,).
    """
    problem = piece_problem(piece, covariance.without_local(), parameters, nugget)
    means, variances = krige(problem, np.ascontiguousarray(values))
    check_factored(variances)
    return means, variances * local_variance(piece, covariance)
