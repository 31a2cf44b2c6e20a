"""Draws of sums of fields that are joint over the new sites, streamed a few at a time.

By Matheron's rule a posterior draw is u + K(v − u): u is a prior draw at the fitted and new sites together, v the
fitted values, and K the kriging of `predict`. So the draws have `predict`'s mean, and the covariance of its actual
errors. A rough latent field is kriged from fewer sites, which adds little to those errors. u comes from one
coarse-to-fine graph of all the sites, which keeps the long-range correlation of a fine grid. A local sd multiplies the
error u − Ku.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_blocknngp.adapters.bridge.symbolic import Tensor, as_real, value_of
from pymc_blocknngp.adapters.runtime.parallel import parallel_count, parallel_map
from pymc_blocknngp.inference.prediction.pieces import (
    check_factored,
    is_screened,
    joint_extension,
    krige_piece,
    local_variance,
    piece_size,
)
from pymc_blocknngp.inference.prediction.streaming import (
    KRIGING_BUDGET,
    KRIGING_CLUSTERS,
    Summand,
    Target,
    fitted_values,
)
from pymc_blocknngp.process.distribution.clustering import CONDITIONAL_RANGE, DrawCluster, cluster_draws
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.process.graph.blockgraph import layout_of, scale_of
from pymc_blocknngp.process.graph.builders import THIN_GRAPH, multiscale_graph
from pymc_blocknngp.process.graph.sites import unique_sites
from pymc_blocknngp.process.numerics.cliques import colour_columns
from pymc_blocknngp.process.numerics.factors import block_factors
from pymc_blocknngp.process.numerics.triplets import Triplets

JOINT_BATCH = 1 << 24  # draws × sites of joint draws made at once: 128 MB, of which there are a few copies

_COPIES = 6  # of a batch's values that are held while it is made


class Regressors(NamedTuple):
    """A term `design` @ `coefficients` of a predictor. It takes one matrix product for a whole batch of draws."""

    design: np.ndarray
    coefficients: Tensor


class _Simulator:
    """One field at its distinct new sites. Only the fitted sites that kriging uses take part."""

    def __init__(self, summand: Summand) -> None:
        self.field, graph, size = summand.field, summand.field.graph, piece_size(summand.field.covariance)
        self.multiplier = value_of(as_real(summand.multiplier))  # in a regression it is a column of the data
        new, self.rows = unique_sites(summand.sites)
        self.pieces = joint_extension(self.field).pieces(new, size)
        self.used = np.unique(np.concatenate([each.fitted for each in self.pieces]))
        sites, index = unique_sites(np.vstack([graph.sites[self.used], new]))
        self.at_used, self.at_new, self.size = index[: len(self.used)], index[len(self.used) :], len(sites)
        options = THIN_GRAPH if is_screened(self.field) else {}
        layout = layout_of(multiscale_graph(sites, scale=scale_of(graph), **options))
        runs = np.array_split(np.arange(len(layout.table) - 1), -(-len(sites) // (4 * size)))
        self.runs = [layout.part(blocks) for blocks in runs]  # so that only a few factors are held at once
        self.cost = layout.cost() + sum(each.layout.cost() for each in self.pieces)

    def add_draws(
        self,
        parameters: np.ndarray,
        nugget: np.ndarray,
        values: np.ndarray,
        rng: np.random.Generator,
        total: np.ndarray,
    ) -> None:
        """Add the field times its multiplier to the `total`, of shape (rows, draws)."""
        at_sites = self._draw(parameters, nugget, values, rng)
        Triplets.one_in_each_row(self.at_new[self.rows], self.multiplier).add_product(1.0, at_sites, total)

    def _draw(
        self, parameters: np.ndarray, nugget: np.ndarray, values: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Shape (sites, draws), from zero-mean `values` of shape (draws, fitted sites). Only the new sites count."""
        covariance, prior = self.field.covariance.without_local(), rng.standard_normal((self.size, len(values)))
        for layout, rows in self.runs:
            check_factored(factors := block_factors(covariance.problem(layout, parameters, np.zeros(1))))
            colour_columns(rows[layout.members], layout.table, factors, prior)
        left = prior[self.at_used]
        if nugget.any():
            left += np.sqrt(nugget[self.used] if len(nugget) > 1 else nugget)[:, None] * rng.standard_normal(left.shape)
        for piece in self.pieces:  # in place, since a fresh array of this size costs more than the kriging
            given, own = values[:, piece.fitted].T, left[np.searchsorted(self.used, piece.fitted)]
            new = self.at_new[piece.new]
            if self.field.covariance.local is None:
                kriged = krige_piece(piece, covariance, parameters, nugget, given - own)[0]
                Triplets.one_in_each_row(new, 1.0).transposed().add_product(1.0, kriged, prior)
                continue
            mean, kriged = np.hsplit(krige_piece(piece, covariance, parameters, nugget, np.hstack([given, own]))[0], 2)
            sds = np.sqrt(local_variance(piece, self.field.covariance))
            prior[new] = mean + sds[:, None] * (prior[new] - kriged)
        return prior


class _Batch(NamedTuple):
    """Some draws that share their `covariances`. They have their own generator, so batches can run side by side."""

    numbers: np.ndarray
    covariances: dict[_Simulator, list[np.ndarray]]
    values: dict[str, np.ndarray]
    rng: np.random.Generator


def joint_draws(
    draws: Draws, targets: list[Target], regressors: list[Regressors], count: int, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
    """Batches of `count` draws in all: their numbers in the trace, and each target's values, shape (rows, batch).

    Each target has its `regressors` added. The targets' independent noise is left out. Like draws come together, so
    the order is not random.
    """
    simulators = [[_Simulator(each) for each in target.summands] for target in targets]
    flat = [each for own in simulators for each in own]
    expressions = [[target.mean, each.coefficients] for target, each in zip(targets, regressors, strict=True)]
    cost = 1e-3 + sum(each.cost for each in flat)
    most = max(KRIGING_CLUSTERS, int(KRIGING_BUDGET / cost))
    most = min(most, CONDITIONAL_RANGE[1])
    beside = [each for own in expressions for each in own]
    features, most, values_for = fitted_values(draws, [each.field for each in flat], most, rng, beside, paired=False)
    covariances = {each: draws.evaluator([each.field.parameters, each.field.nugget]) for each in flat}
    evaluators, chosen = list(map(draws.evaluator, expressions)), np.resize(rng.permutation(draws.count), count)
    held = max([targets[0].size, *(each.size + len(each.field.graph.sites) for each in flat)])
    batch = int(np.clip(JOINT_BATCH // max(held, 1), 1, 128))
    found_groups = cluster_draws(features[chosen], most)
    values_of = values_for(
        groups := [
            DrawCluster(int(chosen[representative]), chosen[members]) for representative, members in found_groups
        ]
    )

    def batches() -> Iterator[_Batch]:
        """In order, as redrawn fields must be."""
        for representative, members in groups:
            shared = {key: [each[0] for each in evaluate([representative])] for key, evaluate in covariances.items()}
            for some in np.array_split(members, -(-len(members) // batch)):
                values = values_of(DrawCluster(representative, some))
                yield _Batch(some, shared, values, np.random.Generator(np.random.SFC64(rng.integers(2**63))))

    def simulate(batch: _Batch) -> tuple[np.ndarray, list[np.ndarray]]:
        sums = []
        for (design, _), own, evaluate in zip(regressors, simulators, evaluators, strict=True):
            mean, coefficients = evaluate(batch.numbers)
            total = design @ coefficients.T
            if mean.any():
                total += mean.T
            for simulator in own:
                parameters, nugget = batch.covariances[simulator]
                simulator.add_draws(parameters, nugget, batch.values[simulator.field.name], batch.rng, total)
            sums.append(total)
        return batch.numbers, sums

    parallelism = parallel_count(cost, 8.0 * _COPIES * held * batch)
    return parallel_map(simulate, batches(), parallelism, ahead=parallelism + 1)
