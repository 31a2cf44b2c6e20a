"""The predictive distribution of a sum of fields at new sites, streamed over the draws."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import cloudpickle
import numpy as np

from pymc_blocknngp.adapters.bridge.symbolic import Tensor, as_real, depends
from pymc_blocknngp.cluster.workers import Workers
from pymc_blocknngp.inference.engines.given import FieldsGivenDraws, read_given
from pymc_blocknngp.inference.prediction.mixture import Mixture, MixtureBuilder
from pymc_blocknngp.inference.prediction.pieces import krige_piece, piece_size
from pymc_blocknngp.process.distribution.clustering import DrawCluster, cluster_draws
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.process.distribution.fields import ModelField, fields_of
from pymc_blocknngp.process.distribution.sensitivity import is_sensitive, may_be_very_smooth
from pymc_blocknngp.process.graph.blockgraph import layout_of
from pymc_blocknngp.process.graph.extension import Extension, Piece
from pymc_blocknngp.process.numerics.factors import block_factors
from pymc_blocknngp.process.numerics.threads import one_blas_thread

KRIGING_BUDGET = 2.0  # cost of the factorisations for new sites, before like draws share one
REDRAWING_BUDGET = 1.6  # the same for a field that the trace lacks
KRIGING_CLUSTERS, REDRAWN_CLUSTERS = 16, 6  # the fewest; a redrawn field's groups each need a sparse factorisation
AMPLE_GROUPS, AMPLE_VALUES = 32, 20_000  # the most for a `Fit`, or groups × sites: more change sds by 0.2%
NARROW_SITES, NARROW_GROUPS = 10_000, 4  # so many sites leave the local covariance so little doubt that fewer serve
KRIGED_VALUES = 1 << 25  # draws × sites held at once: 256 MB

Values = Callable[[DrawCluster], dict[str, np.ndarray]]


class Summand(NamedTuple):
    """A zero-mean field at new `sites`, times a `multiplier` with one value or one a site."""

    field: ModelField
    sites: np.ndarray
    multiplier: Tensor = 1.0


class Target(NamedTuple):
    """`mean` + Σ `summands` + N(0, `noise`), at `size` new rows. The mean and noise have one value or one a row."""

    size: int
    mean: Tensor
    summands: list[Summand]
    noise: Tensor = 0.0

    def expressions(self) -> list[Tensor]:
        return [as_real(e).ravel() for e in (self.mean, self.noise, *(each.multiplier for each in self.summands))]


def fewest_clusters(fields: list[ModelField]) -> int:
    """Counts and presences say less of the covariance than measurements of the field itself do."""
    is_narrow = all(each.data is not None and len(each.graph.sites) >= NARROW_SITES for each in fields)
    return NARROW_GROUPS if fields and is_narrow else KRIGING_CLUSTERS


def ample_clusters(fields: list[ModelField]) -> int:
    """So many that more would change nothing. It depends on the fit alone, so a row's result does too."""
    if fewest_clusters(fields) == NARROW_GROUPS:
        return 2 * NARROW_GROUPS
    fewest_sites = min((len(each.graph.sites) for each in fields), default=NARROW_SITES)
    return max(AMPLE_GROUPS, AMPLE_VALUES // fewest_sites)


class FittedValues(NamedTuple):
    """The draws' `features`, and the `most` groups of them. `opened` takes the groups in the order of their use."""

    features: np.ndarray
    most: int
    opened: Callable[[list[DrawCluster]], Values]


def _needs_own_covariance(draws: Draws, field: ModelField, features: np.ndarray, most: int) -> bool:
    """Whether a stored field is so smooth that each draw of it must be kriged under its own covariance."""
    if field.data is not None or not may_be_very_smooth(field.covariance.program):
        return False
    layout = layout_of(field.graph)
    covariance_at = draws.evaluator([field.parameters, field.nugget])

    def factors_at(draw: int) -> np.ndarray:
        parameters, nugget = covariance_at([draw])
        return block_factors(field.covariance.problem(layout, parameters[0], nugget[0]))

    return is_sensitive(layout, factors_at, features, cluster_draws(features, most))


def fitted_values(
    draws: Draws,
    fields: list[ModelField],
    most: int,
    rng: np.random.Generator,
    beside: list[Tensor],
    paired: bool = True,
) -> FittedValues:
    """The zero-mean fields, or the residuals, at the fitted sites.

    If the trace lacks a field, all that share its data are redrawn together. The expressions `beside` them
    come from the trace, so they may not use what is redrawn.
    """
    residuals = [each.variable - each.mu for each in fields]
    if not draws.missing(residuals):
        evaluate, names = draws.evaluator(residuals), [each.name for each in fields]
        features = np.hstack([np.zeros((draws.count, 1)), *map(draws.covariance_features, fields)])

        def stored(group: DrawCluster) -> dict[str, np.ndarray]:
            return dict(zip(names, evaluate(group.members), strict=True))

        if any(_needs_own_covariance(draws, field, features, most) for field in fields):
            most = draws.count
        return FittedValues(features, most, lambda groups: stored)
    if not any(each.data is None and depends(residuals, each.variable) for each in fields_of(draws.model)):
        draws.evaluator(residuals)  # no field can be redrawn, and this names what is missing
    given = FieldsGivenDraws(draws, read_given(draws, fields))
    redrawn = {*given.parsed_model.coefficients, *(each.name for each in given.parsed_model.fields)}
    if stale := sorted(redrawn.intersection(draws.sources(beside))):
        raise ValueError(f"the trace has no draws of {stale} that go with its redrawn fields; keep all in var_names")
    affordable = int(REDRAWING_BUDGET / given.marginal.conditional_cost)
    return FittedValues(
        given.features(),
        max(REDRAWN_CLUSTERS, min(most, affordable, draws.count // 32)),
        functools.partial(given.sampler, rng, paired),
    )


class _Kriging:
    """The loop over the draws, for any of the cells. Its groups and batches depend on the whole job alone."""

    def __init__(self, draws: Draws, target: Target, cells: list["_Cell"], is_exact: bool) -> None:
        self.fields, self.sites = [each.field for each in target.summands], target.size
        cost = 1e-4 + sum(
            piece.layout.cost() * (1 if field.covariance.template is None else 10)
            for cell in cells
            for field, piece in zip(self.fields, cell.pieces, strict=True)
        )
        most = max(fewest_clusters(self.fields), int(KRIGING_BUDGET / cost))
        most = most if is_exact else min(most, ample_clusters(self.fields))
        rng = np.random.default_rng(0)  # results repeat
        features, most, self.values_for = fitted_values(draws, self.fields, most, rng, target.expressions())
        self.covariances_of = [draws.evaluator([each.parameters, each.nugget]) for each in self.fields]
        self.new_of, self.groups = draws.evaluator(target.expressions()), cluster_draws(features, most)
        held = self.sites + sum(len(each.graph.sites) for each in self.fields)
        self.batch = int(np.clip(KRIGED_VALUES // max(held, 1), 2, 64))
        width, self.labels = int(np.clip(2_000_000 // max(self.sites, 1), 8, 64)), np.arange(draws.count)
        if draws.count > width:
            for label, component in enumerate(cluster_draws(features, width)):
                self.labels[component.members] = label

    def run(self, cells: list["_Cell"], advance: Callable[[int], None]) -> Mixture:
        """The mixture at the cells' rows, in the cells' order."""
        starts = np.cumsum([0, *(len(cell.rows) for cell in cells)])
        builder, values_of = MixtureBuilder(starts[-1], self.labels), self.values_for(self.groups)
        for representative, members in self.groups:
            covariances = [[each[0] for each in evaluate([representative])] for evaluate in self.covariances_of]
            for some in np.array_split(members, -(-len(members) // self.batch)):
                values, new = values_of(DrawCluster(representative, some)), self.new_of(some)
                for start, (rows, pieces) in zip(starts, cells, strict=False):
                    mean, variance, *multipliers = ((e if e.shape[1] == 1 else e[:, rows]).T for e in new)
                    mean = np.broadcast_to(mean, (len(rows), len(some)))
                    for field, piece, own, scale in zip(self.fields, pieces, covariances, multipliers, strict=True):
                        kriged, spread = krige_piece(
                            piece, field.covariance, own[0], own[1], values[field.name][:, piece.fitted].T
                        )
                        mean, variance = mean + scale * kriged, variance + scale**2 * spread[:, None]
                    builder.add(start, some, mean, variance)
                advance(len(some))
        return builder.finish()


class _Cell(NamedTuple):
    """Some new rows that lie together, and each summand's piece for them."""

    rows: np.ndarray
    pieces: list[Piece]


def _cells(target: Target, rule: str) -> list[_Cell]:
    extensions = [Extension(each.field.graph, rule) for each in target.summands]
    if extensions:
        size = min(piece_size(each.field.covariance) for each in target.summands)
        parts = extensions[0].cells(target.summands[0].sites, size)
    else:
        parts = np.array_split(np.arange(target.size), 1 + target.size // 16_384) if target.size else []
    pairs = list(zip(extensions, target.summands, strict=True))
    return [_Cell(rows, [extension.piece(each.sites, rows) for extension, each in pairs]) for rows in parts]


def _run_remotely(job: bytes, cells: list[_Cell]) -> Mixture:
    """Each task opens a copy of its own, since redrawing a field moves a random generator on."""
    return cloudpickle.loads(job).run(cells, lambda steps: None)


@one_blas_thread()
def predictive_mixture(
    draws: Draws, target: Target, rule: str, workers: Workers, advance: Callable[[int], None], is_exact: bool = False
) -> Mixture:
    """`advance` is told of each draw. If it `is_exact`, draws share a covariance only to meet the budget."""
    cells = _cells(target, rule)
    job, tasks = _Kriging(draws, target, cells, is_exact), min(len(cells), workers.count())
    if tasks <= 1:
        mixture = job.run(cells, advance)
    else:
        shares = [[cells[i] for i in share] for share in np.array_split(range(len(cells)), tasks)]
        weights, means, variances = zip(*workers.mapper(cloudpickle.dumps(job))(_run_remotely, shares), strict=True)
        mixture = Mixture(weights[0], np.vstack(means), np.vstack(variances))
        advance(draws.count)
    return mixture.rows(np.argsort(np.concatenate([np.arange(0), *(cell.rows for cell in cells)])))
