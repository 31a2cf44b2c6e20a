"""An order of elimination that keeps the factor sparse."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu


def adjacency(n: int, rows: np.ndarray, columns: np.ndarray) -> sp.csr_matrix:
    """The symmetric pattern of these entries, without its diagonal."""
    pattern = sp.csr_matrix((rows != columns, (rows, columns)), (n, n))
    return pattern + pattern.T


def elimination_order(n: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """METIS's nested dissection, or minimum degree where PyMetis has no wheel, as on Windows and Linux for ARM."""
    pattern = adjacency(n, rows, columns)
    if not pattern.nnz:
        return np.arange(n)
    try:
        import pymetis
    except ImportError:
        return _minimum_degree(pattern)
    arrays = (each.astype(pymetis.zero_copy_dtype()) for each in (pattern.indptr, pattern.indices))
    return np.array(pymetis.nested_dissection(pymetis.CSRAdjacency(*arrays))[0], np.int64)


def _minimum_degree(pattern: sp.csr_matrix) -> np.ndarray:
    """SciPy gives SuperLU's order only with a factorisation, so it gets one in which every entry is dropped."""
    matrix = (1e-9 * pattern + sp.identity(pattern.shape[0])).tocsc()
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    return np.argsort(spilu(matrix, drop_tol=1, fill_factor=1, permc_spec="MMD_AT_PLUS_A", **options).perm_c)
