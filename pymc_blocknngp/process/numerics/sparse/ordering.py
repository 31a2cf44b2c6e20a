"""An order of elimination that keeps the Cholesky factor sparse."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

# The off-diagonal value of the matrix that SuperLU orders. Beside a unit diagonal, it is small enough to be dropped.
_NEGLIGIBLE_ENTRY = 1e-9


def adjacency(n: int, rows: np.ndarray, columns: np.ndarray) -> sp.csr_matrix:
    """Return the symmetric (n, n) pattern of these entries, without its diagonal."""
    is_off_diagonal = rows != columns
    pattern = sp.csr_matrix((is_off_diagonal, (rows, columns)), shape=(n, n))
    return pattern + pattern.T


def elimination_order(n: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the n columns of a symmetric matrix with these entries, in an order that causes little fill.

    It is METIS's nested dissection (Karypis and Kumar 1998). Where PyMetis has no wheel, as on Windows and on Linux
    for ARM, it is minimum degree.
    """
    pattern = adjacency(n, rows, columns)
    if pattern.nnz == 0:
        return np.arange(n)
    try:
        import pymetis
    except ImportError:
        return _minimum_degree(pattern)
    index_type = pymetis.zero_copy_dtype()
    graph = pymetis.CSRAdjacency(pattern.indptr.astype(index_type), pattern.indices.astype(index_type))
    order, _ = pymetis.nested_dissection(graph)
    return np.array(order, np.int64)


def _minimum_degree(pattern: sp.csr_matrix) -> np.ndarray:
    """Return SuperLU's minimum degree order.

    SciPy gives that order only with a factorisation, so it is asked for an incomplete one that drops every entry.
    """
    matrix = (_NEGLIGIBLE_ENTRY * pattern + sp.identity(pattern.shape[0])).tocsc()
    factor = spilu(
        matrix,
        drop_tol=1,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return np.argsort(factor.perm_c)
