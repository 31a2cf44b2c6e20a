"""Draws of fields from their priors, at any sites."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from pymc_blocknngp.inference.prediction.fitted_values import covariance_reader
from pymc_blocknngp.inference.prediction.pieces import check_factored, piece_size
from pymc_blocknngp.inference.prediction.placement import Placement, placements_of
from pymc_blocknngp.inference.prediction.streaming import KRIGING_BUDGET, KRIGING_CLUSTERS, Target
from pymc_blocknngp.process.covariance.pairwise import pair_covariances
from pymc_blocknngp.process.distribution.clustering import cluster_draws
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.process.distribution.fields import ModelField
from pymc_blocknngp.process.graph.blockgraph import layout_of, scale_of
from pymc_blocknngp.process.graph.builders import multiscale_graph
from pymc_blocknngp.process.numerics.cliques import colour_columns
from pymc_blocknngp.process.numerics.factors import block_factors

JOINT_BATCH = 1 << 24  # draws × sites of joint draws that are made at once: 128 MB, of which there are a few copies
FIXED_COST = 1e-3  # charged for each cluster of draws, in about seconds, however few the sites

# The graph is factorised in stages, so that only a few factors are held at once. A stage has about as many sites as so
# many pieces.
_PIECES_PER_STAGE = 4


class PriorField:
    """A field at some distinct sites, on a coarse-to-fine graph of their own, without its nugget or local sd."""

    def __init__(self, field: ModelField, sites: np.ndarray, graph_options: Mapping[str, int]) -> None:
        self.covariance = field.covariance.without_local()
        self.n_sites = len(sites)
        layout = layout_of(multiscale_graph(sites, scale=scale_of(field.graph), **graph_options))
        n_blocks = len(layout.table) - 1
        n_stages = math.ceil(self.n_sites / (_PIECES_PER_STAGE * piece_size(field.covariance)))
        self.stages = [layout.part(blocks) for blocks in np.array_split(np.arange(n_blocks), n_stages)]
        self.cost = layout.cost()

    def draws(self, parameters: np.ndarray, n_draws: int, rng: np.random.Generator) -> np.ndarray:
        """Return draws under the covariance with these parameters, with shape (sites, draws)."""
        no_nugget = np.zeros(1)
        simulated = rng.standard_normal((self.n_sites, n_draws))
        for layout, positions in self.stages:  # each turns the white noise at its blocks into the field
            factors = block_factors(self.covariance.problem(layout, parameters, no_nugget))
            check_factored(factors)
            colour_columns(positions[layout.members], layout.table, factors, simulated)
        return simulated


class _FreshField:
    """Draws one field from its prior, at the sites where any target needs it."""

    def __init__(self, draws: Draws, placement: Placement) -> None:
        self.placement = placement
        self.prior = PriorField(placement.field, placement.sites, graph_options={})
        self.covariance_at = covariance_reader(draws, placement.field)

    def add_draws(
        self, representative: int, numbers: np.ndarray, rng: np.random.Generator, totals: list[np.ndarray]
    ) -> None:
        """Add to each target's total, under the covariance of one draw. That may have no variance at all."""
        sites = self.placement.sites
        parameters = self.covariance_at(representative).parameters
        variance = pair_covariances(self.prior.covariance, parameters, sites[:1], sites[:1])[0]
        if not variance.any():
            return
        values = self.prior.draws(parameters, len(numbers), rng)
        local = self.placement.field.covariance.local
        if local is not None:
            values *= np.sqrt(local(sites))[:, None]
        self.placement.add(values, np.arange(len(sites)), numbers, totals)


def fresh_fields(
    draws: Draws, targets: list[Target], count: int, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
    """Yield batches as `joint_draws` does, but of the targets' fields alone, and drawn without regard to the data."""
    fields = [_FreshField(draws, placement) for placement in placements_of(draws, targets)]
    cost = FIXED_COST + sum(field.prior.cost for field in fields)
    features = [draws.covariance_features(field.placement.field) for field in fields]
    chosen = np.resize(rng.permutation(draws.count), count)
    chosen_features = np.hstack([np.zeros((draws.count, 1)), *features])[chosen]
    n_rows = sum(target.size for target in targets)
    for cluster in cluster_draws(chosen_features, max(KRIGING_CLUSTERS, int(KRIGING_BUDGET / cost))):
        n_batches = min(len(cluster.members), math.ceil(len(cluster.members) * n_rows / JOINT_BATCH))
        for draw_numbers in np.array_split(chosen[cluster.members], n_batches):
            totals = [np.zeros((target.size, len(draw_numbers))) for target in targets]
            for field in fields:
                field.add_draws(int(chosen[cluster.representative]), draw_numbers, rng, totals)
            yield draw_numbers, totals
