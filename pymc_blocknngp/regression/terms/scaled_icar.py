"""The intrinsic conditional autoregression of Besag, York and Mollié (1991), scaled to a typical variance of one.

Its precision is the graph's Laplacian. As Freni-Sterrantino, Ventrucci and Rue (2018) advise, each connected component
sums to zero and is scaled on its own, so that the geometric mean of its variances is 1, and an island is N(0, 1).
"""

import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy import linalg
from scipy.sparse import csgraph

from pymc_blocknngp.process.numerics.sparse.ordering import elimination_order
from pymc_blocknngp.process.numerics.sparse.pattern import Pattern
from pymc_blocknngp.regression.terms.adjacency import Adjacency

# An exact constraint costs a solve in every evaluation. So only a few large components get one, and the sums of the
# others get a prior with this sd, once they are divided by the root of their length.
_MOST_CONSTRAINED = 20
_SUM_SD = 0.01
_RIDGE = 1e-3  # over n, on the diagonal of a constrained component, so that its precision can be factored

_MOST_EIGENVALUES = 500  # of a larger graph, the spectrum is estimated by Lanczos's method
_PROBES = (4, 64)  # the fewest and the most
_PROBED_ENTRIES = 50_000  # probes × districts, on which the estimate's error depends
_LANCZOS_STEPS = 30
_BREAKDOWN = 1e-6  # a shorter Lanczos vector shows that the probe has no further eigenvalues


class ScaledICAR:
    """The `root`, `groups` and `log_det` that a `SparseNormal` takes, and the `spectrum` of its covariance."""

    def __init__(self, adjacency: Adjacency) -> None:
        self.size = len(adjacency.labels)
        self._pairs = adjacency.pairs
        first, second = self._pairs.T
        graph = sp.coo_matrix((np.ones(len(first)), (first, second)), shape=(self.size, self.size))
        _, self._component = csgraph.connected_components(graph, directed=False)
        self._sizes = np.bincount(self._component)
        self._is_island = self._sizes[self._component] == 1
        self._averaging = sp.csr_matrix((1 / self._sizes[self._component], (self._component, np.arange(self.size))))

        pattern, factor = self._grounded_laplacian()
        grounded_variances = pattern.selected_inverse(factor)[pattern.diagonal][pattern.rank]
        row_means = pattern.solve(factor, 1 / self._sizes[self._component])
        variances = grounded_variances - 2 * row_means + self._component_means(row_means)
        self._scales = np.exp(self._averaging @ np.log(np.where(self._is_island, 1, variances)))

        largest = np.argsort(-self._sizes, kind="stable")[:_MOST_CONSTRAINED]
        constrained = largest[self._sizes[largest] > 1]
        group_of_component = np.full(len(self._sizes), -1)
        group_of_component[constrained] = np.arange(len(constrained))
        self.groups = group_of_component[self._component]
        is_penalised = (group_of_component < 0) & (self._sizes > 1)
        self.root = self._root(is_penalised)
        # By the matrix-tree theorem, a Laplacian's positive eigenvalues multiply to n times the grounded determinant.
        of_laplacians = pattern.log_det(factor) + np.log(self._sizes).sum()
        of_scales = (self._sizes - 1) @ np.log(self._scales)
        self.log_det = float(of_laplacians + of_scales - 2 * is_penalised.sum() * np.log(_SUM_SD))

    def _component_means(self, values: np.ndarray) -> np.ndarray:
        """Return for each district the mean of the values over its component."""
        return (self._averaging @ values)[self._component]

    def _grounded_laplacian(self) -> tuple[Pattern, np.ndarray]:
        """Factor the Laplacian with 1 added for one district of each component. Centred, its inverse is the ICAR's."""
        first, second = self._pairs.T
        diagonal = np.bincount(self._pairs.ravel(), minlength=self.size).astype(float)
        diagonal[np.unique(self._component, return_index=True)[1]] += 1
        rows, columns = (np.append(ends, np.arange(self.size)).astype(np.int32) for ends in (first, second))
        pattern = Pattern(elimination_order(self.size, first, second), rows, columns)
        values = np.zeros(pattern.size)
        values[pattern.positions] = np.append(-np.ones(len(first)), diagonal)
        return pattern, pattern.factorize(values)

    def _root(self, is_penalised: np.ndarray) -> sp.coo_matrix:
        """Return R, with a row for each pair of neighbours, each island, each penalised sum, and the ridge."""
        first, second = self._pairs.T
        identity = sp.identity(self.size, format="csr")
        differences = sp.diags(np.sqrt(self._scales[self._component[first]])) @ (identity[first] - identity[second])
        sums = (sp.diags(np.sqrt(self._sizes) / _SUM_SD) @ self._averaging).tocsr()[is_penalised]
        ridge = np.sqrt(_RIDGE / self.size) * identity[self.groups >= 0]
        return sp.vstack([differences, identity[self._is_island], sums, ridge]).tocoo()

    @functools.cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """Eigenvalues of the covariance, and how many each stands for. Those of the zero sums are counted as 1."""
        pattern, factor = self._grounded_laplacian()
        inverse_scales = 1 / self._scales[self._component, None]

        def times_covariance(vectors: np.ndarray) -> np.ndarray:
            means = self._component_means(vectors)
            solved = pattern.solve(factor, vectors - means)
            return inverse_scales * (solved - self._component_means(solved)) + means

        if self.size <= _MOST_EIGENVALUES:
            return np.linalg.eigvalsh(times_covariance(np.eye(self.size))), np.ones(self.size)
        probe_count = int(np.clip(_PROBED_ENTRIES // self.size, *_PROBES))
        probes = np.random.default_rng(0).standard_normal((probe_count, self.size, 1))
        rules = [_lanczos_rule(times_covariance, probe) for probe in probes]
        nodes, weights = np.hstack(rules)
        return nodes, weights * self.size / probe_count


def _lanczos_rule(multiply: Callable[[np.ndarray], np.ndarray], probe: np.ndarray) -> np.ndarray:
    """Return the nodes and weights, as two rows, of the Gauss rule for a matrix's spectrum as one probe sees it."""
    vector = probe / np.linalg.norm(probe)
    previous = np.zeros_like(vector)
    diagonal = []
    lengths = [0.0]
    for _ in range(_LANCZOS_STEPS):
        product = multiply(vector)
        diagonal.append(np.vdot(vector, product))
        residual = product - diagonal[-1] * vector - lengths[-1] * previous
        lengths.append(float(np.linalg.norm(residual)))
        if lengths[-1] < _BREAKDOWN:
            break
        previous, vector = vector, residual / lengths[-1]
    nodes, vectors = linalg.eigh_tridiagonal(diagonal, lengths[1:-1])
    return np.array([nodes, vectors[0] ** 2])
