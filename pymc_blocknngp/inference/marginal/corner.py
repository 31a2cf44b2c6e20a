"""The rows of M, with each one's sparse entries first and those of H's dense corner last."""

import numpy as np
import scipy.sparse as sp

from pymc_blocknngp.inference.marginal.backend import Precision
from pymc_blocknngp.process.numerics.curvature import add_curvature, pair_count, row_pairs, times_covariance


class SplitRows:
    """A back end keeps each of the `count` pairs of a sparse entry and a later one at some position of its own."""

    def __init__(self, rows: sp.csr_matrix, is_dense: np.ndarray) -> None:
        self.width, self.starts = int(is_dense.sum()), rows.indptr.astype(np.int64)
        owners = np.repeat(np.arange(rows.shape[0]), np.diff(self.starts))
        self.moved = np.argsort(2 * owners + is_dense[rows.indices], kind="stable")
        self.columns = rows.indices[self.moved].astype(np.int32)
        self.splits = self.starts[:-1] + np.bincount(owners[~is_dense[rows.indices]], minlength=rows.shape[0])
        self.corner = (np.cumsum(is_dense, dtype=np.int32) - 1)[self.columns]
        self.count = pair_count(self.starts, self.splits)

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        return row_pairs(self.starts, self.splits, self.columns, self.count)

    def add(self, precision: Precision, positions: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Add MᵀWM to `out`, but for the corner, whose upper triangle is returned."""
        entries = precision.entries[self.moved]
        return add_curvature(
            self.starts, self.splits, self.corner, positions, entries, precision.weights, self.width, out
        )

    def spread(
        self, precision: Precision, positions: np.ndarray, covariance: np.ndarray, dense: np.ndarray
    ) -> np.ndarray:
        """MΣ on the pattern of M."""
        result, entries = np.empty(len(self.moved)), precision.entries[self.moved]
        result[self.moved] = times_covariance(
            self.starts, self.splits, self.corner, positions, entries, covariance, dense
        )
        return result
