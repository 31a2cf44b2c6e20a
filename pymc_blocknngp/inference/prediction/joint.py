"""Draws of sums of fields that are joint over the new sites, streamed a few at a time.

By Matheron's rule a posterior draw is u + K(v − u): u is a prior draw at the fitted and new sites together, v the
fitted values, and K the kriging of `predict`. So the draws have `predict`'s mean, and the covariance of its actual
errors. A rough latent field is kriged from fewer sites, which adds little to those errors. u comes from one
coarse-to-fine graph of all the sites, which keeps the long-range correlation of a fine grid. A local sd multiplies the
error u − Ku.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.adapters.runtime.parallel import parallel_count, parallel_map
from pymc_blocknngp.inference.prediction.fitted_values import (
    DrawCovariance,
    FittedValues,
    covariance_reader,
    fitted_values,
)
from pymc_blocknngp.inference.prediction.pieces import (
    is_screened,
    joint_extension,
    krige_piece,
    local_variance,
    nugget_at,
    piece_size,
)
from pymc_blocknngp.inference.prediction.placement import Placement, placements_of
from pymc_blocknngp.inference.prediction.prior_fields import FIXED_COST, JOINT_BATCH, PriorField
from pymc_blocknngp.inference.prediction.streaming import KRIGING_BUDGET, KRIGING_CLUSTERS, Target
from pymc_blocknngp.process.distribution.clustering import CONDITIONAL_RANGE, DrawCluster, cluster_draws
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.process.graph.builders import THIN_GRAPH
from pymc_blocknngp.process.graph.extension import Piece
from pymc_blocknngp.process.graph.sites import unique_sites
from pymc_blocknngp.process.numerics.triplets import Triplets

_MAX_BATCH_SIZE = 128  # the most draws in a batch, however few the sites
_BATCH_COPIES = 6  # copies of a batch's values that are held while it is made


class Regressors(NamedTuple):
    """A term `design` @ `coefficients` of a predictor. It takes one matrix product for a whole batch of draws."""

    design: np.ndarray
    coefficients: Tensor


class _Simulator:
    """Draws one field at its new sites, by Matheron's rule.

    The prior draw u is made at the *simulated* sites: the distinct new sites, and those fitted sites that kriging uses
    as parents. A new site that coincides with such a parent is simulated only once.
    """

    def __init__(self, placement: Placement) -> None:
        self.placement = placement
        self.field = placement.field
        graph = self.field.graph
        sites_per_piece = piece_size(self.field.covariance)

        new_sites = placement.sites
        self.pieces = joint_extension(self.field).pieces(new_sites, sites_per_piece)
        self.parents = np.unique(np.concatenate([piece.fitted for piece in self.pieces]))

        # Where the parents and the new sites lie among the simulated sites.
        simulated_sites, positions = unique_sites(np.vstack([graph.sites[self.parents], new_sites]))
        self.parent_positions = positions[: len(self.parents)]
        self.new_positions = positions[len(self.parents) :]
        self.n_simulated = len(simulated_sites)

        graph_options = THIN_GRAPH if is_screened(self.field) else {}
        self.prior = PriorField(self.field, simulated_sites, graph_options)
        self.cost = self.prior.cost + sum(piece.layout.cost() for piece in self.pieces)

    def posterior_draws(self, covariance: DrawCovariance, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return an array of shape (simulated sites, draws) that holds u + K(v − u) at the new sites.

        Its other rows are left as the prior's. `values` is v, with shape (draws, fitted sites).
        """
        simulated = self.prior.draws(covariance.parameters, len(values), rng)

        # The fitted values v include the nugget's noise, so what is subtracted from them must include such noise too.
        prior_at_parents = simulated[self.parent_positions]
        if covariance.nugget.any():
            noise_sds = np.sqrt(nugget_at(covariance.nugget, self.parents))
            prior_at_parents += noise_sds[:, None] * rng.standard_normal(prior_at_parents.shape)

        for piece in self.pieces:
            fitted = values[:, piece.fitted].T
            prior = prior_at_parents[np.searchsorted(self.parents, piece.fitted)]
            self._condition_piece(piece, covariance, fitted, prior, simulated)
        return simulated

    def _condition_piece(
        self, piece: Piece, covariance: DrawCovariance, fitted: np.ndarray, prior: np.ndarray, simulated: np.ndarray
    ) -> None:
        """Turn `simulated` from u into a posterior draw at one piece's new sites.

        `fitted` and `prior` are v and u at the piece's fitted sites, with shape (sites, draws). The result is
        u + K(v − u), or Kv + s (u − Ku) under a local sd s. It is written in place, since a fresh array of this size
        costs more than the kriging.
        """
        without_local = self.field.covariance.without_local()
        parameters, nugget = covariance
        positions = self.new_positions[piece.new]
        if self.field.covariance.local is None:
            correction, _ = krige_piece(piece, without_local, parameters, nugget, fitted - prior)
            to_simulated = Triplets.one_in_each_row(positions, 1.0).transposed()
            to_simulated.add_product(1.0, correction, simulated)
        else:
            kriged, _ = krige_piece(piece, without_local, parameters, nugget, np.hstack([fitted, prior]))
            kriged_fitted, kriged_prior = np.hsplit(kriged, 2)
            local_sds = np.sqrt(local_variance(piece, self.field.covariance))
            simulated[positions] = kriged_fitted + local_sds[:, None] * (simulated[positions] - kriged_prior)


class _Batch(NamedTuple):
    """Some draws from one cluster. They have their own generator, so that batches can run side by side."""

    draw_numbers: np.ndarray
    covariances: dict[_Simulator, DrawCovariance]  # those of the cluster's representative
    fitted_values: dict[str, np.ndarray]  # by the field's name, with shape (draws, fitted sites)
    rng: np.random.Generator


def _choose_draws(fitted: FittedValues, count: int, rng: np.random.Generator) -> list[DrawCluster]:
    """Choose `count` of the trace's draws at random, and cluster them. None is repeated until all have been used."""
    chosen = np.resize(rng.permutation(len(fitted.features)), count)
    clusters = cluster_draws(fitted.features[chosen], fitted.max_clusters)
    return [DrawCluster(int(chosen[cluster.representative]), chosen[cluster.members]) for cluster in clusters]


def _affordable_clusters(cost: float) -> int:
    """Return how many clusters of draws to allow, if the factorisations for each have this cost."""
    _, most_that_help = CONDITIONAL_RANGE
    affordable = max(KRIGING_CLUSTERS, int(KRIGING_BUDGET / cost))
    return min(affordable, most_that_help)


def joint_draws(
    draws: Draws, targets: list[Target], regressors: list[Regressors], count: int, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
    """Return an iterator over batches of joint draws, `count` in all.

    A batch is its draws' numbers in the trace, and each target's values, with shape (rows, draws). Each target has its
    `regressors` added, and its independent noise left out. Targets that have the same field get the same draws of it.
    The draws of a cluster come together, so the order is not random.
    """
    simulators = [_Simulator(placement) for placement in placements_of(draws, targets)]
    expressions_by_target = [[target.mean, term.coefficients] for target, term in zip(targets, regressors, strict=True)]
    cost = FIXED_COST + sum(simulator.cost for simulator in simulators)

    fitted = fitted_values(
        draws,
        fields=[simulator.field for simulator in simulators],
        max_clusters=_affordable_clusters(cost),
        rng=rng,
        other_expressions=[expression for of_target in expressions_by_target for expression in of_target],
        antithetic=False,
    )
    covariance_readers = {simulator: covariance_reader(draws, simulator.field) for simulator in simulators}
    evaluators = [draws.evaluator(expressions) for expressions in expressions_by_target]
    clusters = _choose_draws(fitted, count, rng)
    read_values = fitted.reader_for(clusters)

    sites_by_simulator = [simulator.n_simulated + len(simulator.field.graph.sites) for simulator in simulators]
    values_per_draw = max([sum(target.size for target in targets), *sites_by_simulator])
    batch_size = int(np.clip(JOINT_BATCH // max(values_per_draw, 1), 1, _MAX_BATCH_SIZE))

    def batches() -> Iterator[_Batch]:
        """Yield the batches in the clusters' order, which is the only order in which fields can be redrawn."""
        for representative, members in clusters:
            covariances = {simulator: read(representative) for simulator, read in covariance_readers.items()}
            for draw_numbers in np.array_split(members, math.ceil(len(members) / batch_size)):
                values = read_values(DrawCluster(representative, draw_numbers))
                batch_rng = np.random.Generator(np.random.SFC64(rng.integers(2**63)))
                yield _Batch(draw_numbers, covariances, values, batch_rng)

    def simulate(batch: _Batch) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return a batch's draw numbers, and each target's sum of its regressors, its mean and its fields."""
        totals = []
        for term, evaluate in zip(regressors, evaluators, strict=True):
            mean, coefficients = evaluate(batch.draw_numbers)
            total = term.design @ coefficients.T
            if mean.any():
                total += mean.T
            totals.append(total)
        for simulator in simulators:
            values = batch.fitted_values[simulator.field.name]
            simulated = simulator.posterior_draws(batch.covariances[simulator], values, batch.rng)
            simulator.placement.add(simulated, simulator.new_positions, batch.draw_numbers, totals)
        return batch.draw_numbers, totals

    bytes_per_batch = 8.0 * _BATCH_COPIES * values_per_draw * batch_size
    parallelism = parallel_count(cost, bytes_per_batch)
    return parallel_map(simulate, batches(), parallelism, ahead=parallelism + 1)
