"""What the columns of a design can and cannot tell apart."""

from collections.abc import Sequence

import numpy as np

_LEAST_SINGULAR_VALUE = 1e-9  # as a share of the largest, for columns of unit length; smaller ones count as zero
_NEGLIGIBLE = 1e-6  # of a unit vector's entry, or of its part outside a span


def _unit_columns(design: np.ndarray) -> np.ndarray:
    """Return the design with its columns scaled to unit length. Columns of zeros stay."""
    return design / np.maximum(np.linalg.norm(design, axis=0), 1e-300)


def _null_space(unit_columns: np.ndarray) -> np.ndarray:
    """Return the combinations of coefficients, a row each, that have no effect on these rows."""
    _, singular_values, vectors = np.linalg.svd(np.linalg.qr(unit_columns, mode="r"))
    rank = (singular_values > _LEAST_SINGULAR_VALUE * singular_values[0]).sum()
    return vectors[rank:]


def is_spanned(column: np.ndarray, design: np.ndarray) -> bool:
    """Return whether a standardised column is a constant plus a linear combination of the design's."""
    centred = design - design.mean(axis=0)
    span = _unit_columns(np.column_stack([np.ones(len(design)), centred]))
    residuals = column - span @ np.linalg.lstsq(span, column, rcond=1e-12)[0]
    return bool(np.std(residuals) < 1e-7)


def spans_constant(design: np.ndarray) -> bool:
    """Return whether some linear combination of the design's columns is one in every row."""
    span = _unit_columns(design)
    ones = np.ones(len(design))
    return bool(np.abs(ones - span @ np.linalg.lstsq(span, ones)[0]).max() < _NEGLIGIBLE)


def collinear(design: np.ndarray, names: list[str]) -> list[str]:
    """Return the names of the coefficients that these rows cannot tell apart."""
    if not design.shape[1]:
        return []
    weights = np.abs(_null_space(_unit_columns(design))).max(axis=0, initial=0)
    return [name for name, weight in zip(names, weights, strict=True) if weight > _NEGLIGIBLE]


def collinear_given(design: np.ndarray, own_designs: Sequence[np.ndarray], names: list[str]) -> list[str]:
    """Return the names of the coefficients that cannot be told apart, when runs of rows have columns of their own too.

    Each of the `own_designs` has the next few rows, and is projected out of them.
    """
    if not design.shape[1]:
        return []
    runs = np.split(_unit_columns(design), np.cumsum([len(own) for own in own_designs])[:-1])
    residuals = []
    for run, own in zip(runs, map(_unit_columns, own_designs), strict=True):
        residuals.append(run - own @ np.linalg.lstsq(own, run)[0])
    _, singular_values, vectors = np.linalg.svd(np.linalg.qr(np.vstack(residuals), mode="r"))
    rank = (singular_values > _LEAST_SINGULAR_VALUE).sum()
    weights = np.abs(vectors[rank:]).max(axis=0, initial=0)
    return [name for name, weight in zip(names, weights, strict=True) if weight > _NEGLIGIBLE]


def outside_span(new: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Return which rows of a design are no linear combination of the fitted rows."""
    if not new.shape[1]:
        return np.zeros(len(new), bool)
    new, fitted = np.split(_unit_columns(np.vstack([new, fitted])), [len(new)])
    return np.linalg.norm(new @ _null_space(fitted).T, axis=1) > _NEGLIGIBLE * np.linalg.norm(new, axis=1)
