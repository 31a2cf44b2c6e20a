"""The rows of M, split between the sparse part of H and its dense corner.

The corner is the block of H among the few unknowns that are in many rows, such as an intercept.
"""

import numpy as np
import scipy.sparse as sp

from pymc_blocknngp.inference.marginal.backend import Precision
from pymc_blocknngp.inference.marginal.design import entry_rows
from pymc_blocknngp.process.numerics.curvature import add_curvature, pair_count, row_pairs, times_covariance


class SplitRows:
    """The pattern of M, with each row's sparse entries first and its entries in the corner last.

    Row i begins at `starts[i]`, and its entries in the corner begin at `splits[i]`. A sparse entry makes a pair with
    itself and with each later entry of its row, and each pair adds to one entry of MᵀWM. A back end keeps these
    entries at `positions` of its own choice.
    """

    def __init__(self, rows: sp.csr_matrix, is_dense: np.ndarray) -> None:
        self.corner_size = int(is_dense.sum())
        self.starts = rows.indptr.astype(np.int64)
        row_of_entry = entry_rows(rows)
        is_in_corner = is_dense[rows.indices]
        # Sort the entries by their row, and within a row put the sparse ones first.
        self.entry_order = np.argsort(2 * row_of_entry + is_in_corner, kind="stable")
        self.columns = rows.indices[self.entry_order].astype(np.int32)
        sparse_counts = np.bincount(row_of_entry[~is_in_corner], minlength=rows.shape[0])
        self.splits = self.starts[:-1] + sparse_counts
        place_in_corner = np.cumsum(is_dense, dtype=np.int32) - 1
        self.corner_columns = place_in_corner[self.columns]
        self.pair_count = pair_count(self.starts, self.splits)

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the first and the second unknown of each pair."""
        return row_pairs(self.starts, self.splits, self.columns, self.pair_count)

    def add_weighted_products(self, precision: Precision, positions: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Add MᵀWM to `out`, except for the corner, and return a matrix that has the corner's upper triangle."""
        entries = precision.entries[self.entry_order]
        return add_curvature(
            self.starts, self.splits, self.corner_columns, positions, entries, precision.weights, self.corner_size, out
        )

    def row_covariances(
        self, precision: Precision, positions: np.ndarray, covariance: np.ndarray, corner_covariance: np.ndarray
    ) -> np.ndarray:
        """Return MΣ on the pattern of M, given Σ's corner, and its entries for the pairs at `covariance[positions]`."""
        result = np.empty(len(self.entry_order))
        entries = precision.entries[self.entry_order]
        result[self.entry_order] = times_covariance(
            self.starts, self.splits, self.corner_columns, positions, entries, covariance, corner_covariance
        )
        return result
