"""The predictive distribution of a sum of fields at new sites, streamed over the draws.

Given one draw, kriging makes each new row normal. Those normals are merged into a small mixture as they are made, so
memory does not grow with draws × rows. Draws with nearly equal covariance parameters form a cluster, and are all kriged
under the covariance of its representative.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import cloudpickle
import numpy as np

from pymc_blocknngp.adapters.bridge.symbolic import Tensor, as_real
from pymc_blocknngp.cluster.workers import Workers
from pymc_blocknngp.inference.prediction.fitted_values import DrawCovariance, covariance_reader, fitted_values
from pymc_blocknngp.inference.prediction.mixture import Mixture, MixtureBuilder
from pymc_blocknngp.inference.prediction.pieces import krige_piece, piece_size
from pymc_blocknngp.process.distribution.clustering import DrawCluster, cluster_draws
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.process.distribution.fields import ModelField
from pymc_blocknngp.process.graph.extension import Extension, Piece
from pymc_blocknngp.process.numerics.threads import one_blas_thread

KRIGING_BUDGET = 2.0  # what the factorisations for new sites may cost, in about seconds, before draws share them
KRIGING_CLUSTERS = 16  # the clusters of draws that are allowed whatever they cost
_FIXED_COST = 1e-4  # charged for each cluster, however few the new sites
_GENERAL_PATH_COST = 10  # a factorisation on the general path is charged as so many on the tuned one

# In the response form, so many fitted sites leave the local covariance so little doubt that fewer clusters serve.
NARROW_POSTERIOR_SITES = 10_000
NARROW_POSTERIOR_CLUSTERS = 4

# A `Fit` takes at most so many clusters, since more change the sds by only 0.2%. A small fit may take more, until
# clusters × fitted sites reaches the second number.
AMPLE_CLUSTERS = 32
AMPLE_CLUSTERS_TIMES_SITES = 20_000

KRIGED_VALUES = 1 << 25  # draws × sites that are held at once: 256 MB
_BATCH_RANGE = (2, 64)  # the fewest and the most draws in a batch, whatever that allows

_MIXTURE_VALUES = 2_000_000  # rows × components of the mixture that is returned
_COMPONENT_RANGE = (8, 64)  # the bounds on its number of components, whatever that allows

_ROWS_WITHOUT_FIELDS = 16_384  # the most new rows in a cell, if there is no field whose pieces decide that


class Summand(NamedTuple):
    """A zero-mean field at new `sites`, times a `multiplier` with one value or one for each site."""

    field: ModelField
    sites: np.ndarray
    multiplier: Tensor = 1.0


class Target(NamedTuple):
    """What is to be predicted at `size` new rows: `mean` + Σ `summands` + N(0, `noise`).

    The mean and the noise's variance have one value, or one for each row. `components` may say which component of the
    mixture each draw is to go into; otherwise draws with like covariances go together.
    """

    size: int
    mean: Tensor
    summands: list[Summand]
    noise: Tensor = 0.0
    components: np.ndarray | None = None

    def plus(self, other: "Target") -> "Target":
        """Return the sum of two targets at the same rows, whose noises are independent."""
        return Target(self.size, self.mean + other.mean, self.summands + other.summands, self.noise + other.noise)

    def expressions(self) -> list[Tensor]:
        """Return the mean, the noise's variance and then each summand's multiplier, all as vectors."""
        multipliers = [summand.multiplier for summand in self.summands]
        return [as_real(expression).ravel() for expression in (self.mean, self.noise, *multipliers)]


def _has_narrow_posterior(fields: list[ModelField]) -> bool:
    """Return whether there are fields, and each is in the response form at many sites.

    A latent field never counts, since counts and presences say less of the covariance than measurements of the field.
    """
    if not fields:
        return False
    return all(field.data is not None and len(field.graph.sites) >= NARROW_POSTERIOR_SITES for field in fields)


def fewest_clusters(fields: list[ModelField]) -> int:
    """Return the number of clusters of draws that these fields are allowed whatever the cost."""
    if _has_narrow_posterior(fields):
        return NARROW_POSTERIOR_CLUSTERS
    return KRIGING_CLUSTERS


def ample_clusters(fields: list[ModelField]) -> int:
    """Return so many clusters of draws that more would change nothing.

    The number depends on the fit alone, so a row's result does not depend on the rows that are predicted with it.
    """
    if _has_narrow_posterior(fields):
        return 2 * NARROW_POSTERIOR_CLUSTERS
    fewest_sites = min((len(field.graph.sites) for field in fields), default=NARROW_POSTERIOR_SITES)
    return max(AMPLE_CLUSTERS, AMPLE_CLUSTERS_TIMES_SITES // fewest_sites)


class _Cell(NamedTuple):
    """Some new rows that lie together, and each summand's piece for them."""

    rows: np.ndarray
    pieces: list[Piece]


def _split_into_cells(target: Target, rule: str) -> list[_Cell]:
    """Split the new rows into cells that are compact at the first summand's sites, and find every summand's parents."""
    summands = target.summands
    if not summands:
        if target.size == 0:
            return []
        n_cells = 1 + target.size // _ROWS_WITHOUT_FIELDS
        return [_Cell(rows, pieces=[]) for rows in np.array_split(np.arange(target.size), n_cells)]

    extensions = [Extension(summand.field.graph, rule) for summand in summands]
    cell_size = min(piece_size(summand.field.covariance) for summand in summands)
    cells = []
    for rows in extensions[0].cells(summands[0].sites, cell_size):
        pieces = [extension.piece(summand.sites, rows) for extension, summand in zip(extensions, summands, strict=True)]
        cells.append(_Cell(rows, pieces))
    return cells


def _cost_of_cluster(fields: list[ModelField], cells: list[_Cell]) -> float:
    """Return the cost, in about seconds, of factorising every piece once."""
    costs = []
    for cell in cells:
        for field, piece in zip(fields, cell.pieces, strict=True):
            cost = piece.layout.cost()
            if field.covariance.template is not None:
                cost *= _GENERAL_PATH_COST
            costs.append(cost)
    return _FIXED_COST + sum(costs)


def _component_labels(features: np.ndarray, n_rows: int) -> np.ndarray:
    """Return the component of the mixture that each draw goes into. Draws with similar `features` go together."""
    n_draws = len(features)
    n_components = int(np.clip(_MIXTURE_VALUES // max(n_rows, 1), *_COMPONENT_RANGE))
    labels = np.arange(n_draws)
    if n_draws > n_components:
        for label, component in enumerate(cluster_draws(features, n_components)):
            labels[component.members] = label
    return labels


def _at_rows(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Take some rows from values of shape (draws, all rows) or (draws, 1), and put the draws on the last axis."""
    if values.shape[1] == 1:
        return values.T
    return values[:, rows].T


class _Batch(NamedTuple):
    """All that kriging needs of some draws from one cluster."""

    draw_numbers: np.ndarray
    covariances: list[DrawCovariance]  # the representative's, for each summand
    fitted_values: dict[str, np.ndarray]  # by the field's name, with shape (draws, fitted sites)
    expressions: list[np.ndarray]  # the values of `Target.expressions`, with shape (draws, rows) or (draws, 1)


class _KrigingJob:
    """The loop over the draws, which can be run for any of the cells.

    Its clusters, batches and components depend on the whole job alone, so the result is the same however the cells are
    shared among workers.
    """

    def __init__(self, draws: Draws, target: Target, cells: list[_Cell], is_exact: bool) -> None:
        self.fields = [summand.field for summand in target.summands]

        affordable = int(KRIGING_BUDGET / _cost_of_cluster(self.fields, cells))
        max_clusters = max(fewest_clusters(self.fields), affordable)
        if not is_exact:
            max_clusters = min(max_clusters, ample_clusters(self.fields))
        rng = np.random.default_rng(0)  # a fixed seed, so that results repeat
        fitted = fitted_values(draws, self.fields, max_clusters, rng, target.expressions())

        self.reader_for = fitted.reader_for
        self.covariance_readers = [covariance_reader(draws, field) for field in self.fields]
        self.evaluate_expressions = draws.evaluator(target.expressions())
        self.clusters = cluster_draws(fitted.features, fitted.max_clusters)
        self.labels = (
            _component_labels(fitted.features, target.size) if target.components is None else target.components
        )

        values_per_draw = target.size + sum(len(field.graph.sites) for field in self.fields)
        self.batch_size = int(np.clip(KRIGED_VALUES // max(values_per_draw, 1), *_BATCH_RANGE))

    def run(self, cells: list[_Cell], advance: Callable[[int], None]) -> Mixture:
        """Return the mixture at the cells' rows, in the cells' order."""
        starts = np.cumsum([0, *(len(cell.rows) for cell in cells)])
        builder = MixtureBuilder(n_sites=starts[-1], labels=self.labels)
        read_values = self.reader_for(self.clusters)
        for cluster in self.clusters:
            covariances = [covariance_at(cluster.representative) for covariance_at in self.covariance_readers]
            n_batches = math.ceil(len(cluster.members) / self.batch_size)
            for draw_numbers in np.array_split(cluster.members, n_batches):
                batch = _Batch(
                    draw_numbers=draw_numbers,
                    covariances=covariances,
                    fitted_values=read_values(DrawCluster(cluster.representative, draw_numbers)),
                    expressions=self.evaluate_expressions(draw_numbers),
                )
                for start, cell in zip(starts[:-1], cells, strict=True):
                    means, variances = self._krige_cell(cell, batch)
                    builder.add(start, draw_numbers, means, variances)
                advance(len(draw_numbers))
        return builder.finish()

    def _krige_cell(self, cell: _Cell, batch: _Batch) -> tuple[np.ndarray, np.ndarray]:
        """Return the target's means and variances in a cell, given each draw. Both broadcast to (rows, draws).

        Given their fitted values, the fields are independent. If field j has the multiplier a_j, the kriging mean m_j
        and the kriging variance v_j, the target has the mean `mean` + Σ a_j m_j and the variance `noise` + Σ a_j² v_j.
        """
        means, variances, *multipliers = (_at_rows(values, cell.rows) for values in batch.expressions)
        means = np.broadcast_to(means, (len(cell.rows), len(batch.draw_numbers)))
        summands = zip(self.fields, cell.pieces, batch.covariances, multipliers, strict=True)
        for field, piece, (parameters, nugget), multiplier in summands:
            at_parents = batch.fitted_values[field.name][:, piece.fitted].T
            field_means, field_variances = krige_piece(piece, field.covariance, parameters, nugget, at_parents)
            means = means + multiplier * field_means
            variances = variances + multiplier**2 * field_variances[:, None]
        return means, variances


def _run_remotely(pickled_job: bytes, cells: list[_Cell]) -> Mixture:
    """Run a job on a worker. Each task opens its own copy, since redrawing a field moves a random generator on."""
    job = cloudpickle.loads(pickled_job)
    return job.run(cells, advance=lambda steps: None)


def _run_on_workers(job: _KrigingJob, cells: list[_Cell], workers: Workers, n_tasks: int) -> Mixture:
    """Give each task some consecutive cells, and return the mixture in the cells' order."""
    cells_by_task = [[cells[i] for i in numbers] for numbers in np.array_split(range(len(cells)), n_tasks)]
    map_on_workers = workers.mapper(cloudpickle.dumps(job))
    parts = list(map_on_workers(_run_remotely, cells_by_task))
    return Mixture(
        weights=parts[0].weights,
        means=np.vstack([part.means for part in parts]),
        variances=np.vstack([part.variances for part in parts]),
    )


@one_blas_thread()
def predictive_mixture(
    draws: Draws, target: Target, rule: str, workers: Workers, advance: Callable[[int], None], is_exact: bool = False
) -> Mixture:
    """Return the target's posterior predictive distribution at each new row.

    `rule` chooses the new sites' parents, as in `predict`. `advance` is told how many more draws are done. If
    `is_exact`, draws share a covariance only to meet the budget; otherwise there are at most `ample_clusters`.
    """
    cells = _split_into_cells(target, rule)
    job = _KrigingJob(draws, target, cells, is_exact)
    n_tasks = min(len(cells), workers.count())
    if n_tasks <= 1:
        mixture = job.run(cells, advance)
    else:
        mixture = _run_on_workers(job, cells, workers, n_tasks)
        advance(draws.count)
    no_rows = np.arange(0)  # so that there is something to join even if there are no cells
    rows_in_cell_order = np.concatenate([no_rows, *(cell.rows for cell in cells)])
    return mixture.rows(np.argsort(rows_in_cell_order))
